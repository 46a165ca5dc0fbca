"""TIGER: one graph from square-root lassos, with no tuning."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Literal, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgraph._core.launch import as_array, compiled, is_plain_call, namespace
from jaxgraph._core.numerics.linalg import (
    average_with_transpose,
    inner,
    keep_smaller,
    outer,
    regression_precision,
    variance_floor,
)
from jaxgraph._core.settings import POSITIVE, PROBABILITY, number, option, settings
from jaxgraph._core.sharding import own_parts, replicate
from jaxgraph._core.types import Array, Number, Route, replace
from jaxgraph.data.sample import Sample
from jaxgraph.data.summary import Needs
from jaxgraph.estimators.by_nodes import assembled
from jaxgraph.estimators.gaussian import OneGroupEstimator
from jaxgraph.estimators.sparse import Regressions, Solution, outcome_of
from jaxgraph.inference.edge_tests import refit_supports
from jaxgraph.results.graph import NodewiseResult
from jaxgraph.results.sparse import SparseResult
from jaxgraph.select.chance import PAPER_ZETA, factor_for_chance
from jaxgraph.solvers.nodewise.from_rows import SparseNeighbourhoods
from jaxgraph.solvers.nodewise.least_squares import refit_with_residuals
from jaxgraph.solvers.nodewise.sqrt_lasso import SqrtLassoSolution


@compiled()
def _penalty_at(zeta: Number, n: Array, p: Array) -> Array:
    return jnp.sqrt(jnp.log(p) / (2 * n[0])) * math.pi * zeta


@settings
class TIGER(Regressions[NodewiseResult], OneGroupEstimator[NodewiseResult]):
    """Tuning-insensitive graph estimation and regression (Liu and Wang 2017).

    Each standardised variable is regressed on the others, minimising the standard deviation of
    its residual plus `penalty·||β||_1`.

    Args:
        correlation: `"pearson"`; `"spearman"` or `"kendall"` for skewed columns; `"polychoric"` for
            ordered answers.
        missing: `"error"`, or `"pairwise"` or `"em"` to accept NaN.
        center: `"subject"` removes each subject's own mean, for the graph within subjects.
        penalty: By default `zeta·π·√(log p / 2n)`. It may be a matrix, as in `GraphicalLasso`.
        tol: The largest optimality violation accepted, on the correlation scale.
        max_iter: The most steps for any node.
        sparse: Work from the rows, in memory that grows linearly with p. The result is a
            `SparseResult`.
        capacity: The most neighbours of a node in a sparse fit. By default it grows as needed, or
            is 127 under `jit` or `vmap`.
        zeta: By default the least in the paper's range, √2/π to 1, at which few edges are chance.
            The paper's own tables use √2/π.
        chance: The largest share of chance edges that the default `zeta` allows.
        rule: `"and"` keeps an edge that both of its nodes select, at the smaller magnitude;
            `"or"` keeps one that either selects, at the average.
        refit: Remove the shrinkage by least squares on each node's selected neighbours. By
            default it does so unless `zeta` or `penalty` is given.

    >>> import jax, jaxgraph as jg
    >>> truth = jg.simulate.tiger_model(jax.random.key(0), "hub", 40)
    >>> fit = jg.TIGER().fit(jg.simulate.gaussian(jax.random.key(1), truth, 400))
    >>> fit.status.name, fit.precision.shape
    ('CONVERGED', (40, 40))
    """

    _dense_needs = Needs(distinct_columns=True, semidefinite=True, arrays=7)
    _usual_grid = "zeta", (1, 0.6, PAPER_ZETA)  # the paper's section 3.4
    zeta: Number | None = number(None, POSITIVE)
    chance: Number = number(0.1, PROBABILITY)
    rule: Literal["and", "or"] = option("and")
    refit: Literal[True, False, None] = option(None)

    def _with_defaults(self, sample: Sample) -> Self:
        if self.refit is None:
            self = replace(self, refit=self.penalty is None and self.zeta is None)
        if self.penalty is not None or self.zeta is None:
            return self
        return replace(self, penalty=_penalty_at(self.zeta, sample.n, sample.p))

    def _settled(
        self, fit: Callable[[], NodewiseResult], sample: Sample, keep: Sequence[str]
    ) -> Self:
        if (
            self.penalty is not None
            or self.zeta is not None
            or {"zeta", "penalty", "chance"} & set(keep)
        ):
            return self
        xp = namespace(chosen := fit().penalty)
        zeta = xp.asarray(chosen) / xp.asarray(_penalty_at(1.0, sample.n, sample.p))
        return replace(self._with_defaults(sample), zeta=zeta)

    def _solve(self, sample: Sample, route: Route, start: None) -> NodewiseResult:
        result = super()._solve(sample, route, start)
        if self.sparse or self.penalty is not None:
            return result
        return replace(result, _moments=(as_array(sample.correlation), as_array(sample.n)))

    def _with_solution(self, sample: Sample, route: Route) -> tuple[Self, Solution]:
        """Choose ζ from a fit at the paper's, and fit again if it is larger."""
        if self.penalty is not None:
            return super()._with_solution(sample, route)

        def solve(penalty: Array) -> Solution:
            return replace(self, penalty=penalty)._with_solution(sample, route)[1]

        def choose(pilot: Solution) -> Array:
            return _chosen(self, sample._replace(rows=None), route, pilot, lowest)

        lowest = _penalty_at(PAPER_ZETA, sample.n, sample.p)
        if is_plain_call():
            penalty = choose(solution := solve(lowest))
            if np.asarray(penalty) != np.asarray(lowest):
                del solution  # before its successor needs the room
                solution = solve(penalty)
            return replace(self, penalty=penalty), solution

        # Two turns of one loop, so that the solver is compiled once.
        def turn(state: tuple[Array, Solution], first: Array) -> tuple[Any, None]:
            penalty, last = state
            found = lax.cond(first | (penalty != lowest), solve, lambda _: last, penalty)
            return (lax.cond(first, choose, lambda _: penalty, found), found), None

        solve = jax.jit(solve)  # traced once, for the shapes and for the loop
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(solve, lowest))
        (penalty, solution), _ = lax.scan(turn, (lowest, blank), jnp.array([True, False]))
        return replace(self, penalty=penalty), solution

    @compiled()
    def _from_lists(
        self, sample: Sample, route: Route, columns: Array, fit: SparseNeighbourhoods
    ) -> SparseResult:
        lists, variance = fit.lists, fit.variance
        if self.refit:
            lists, left = own_parts(route.mesh, refit_with_residuals, lists, columns, sample.n)
            variance = inner(left, left)
        variance = jnp.maximum(variance, variance_floor(variance.dtype))
        scale = sample.scale[:, lists.members[0]]
        units = variance * scale * scale[..., :1]
        return SparseResult(
            **outcome_of(fit),
            penalty=jnp.asarray(self.penalty),
            _code=jnp.int32(0),
            _rows_of_precision=lists._replace(values=-lists.values / units),
            _diagonal=1 / units[..., :1],
            _rule=self.rule,
            _dimensions=sample.scale.shape[1:],
        )

    def _from_solution(
        self, sample: Sample, route: Route, solution: SqrtLassoSolution
    ) -> NodewiseResult:
        return assembled(TIGER._assemble, self, sample, route, solution)

    def _assemble(
        self, sample: Sample, route: Route, solution: SqrtLassoSolution
    ) -> NodewiseResult:
        coefficients, variance = solution.coefficients, solution.variance
        if self.refit:
            coefficients, variance, _ = refit_supports(
                sample.correlation, coefficients, sample.n, mesh=route.mesh
            )
        rows = regression_precision(coefficients[0], variance[0]) / outer(sample.scale[0])
        return NodewiseResult(
            precision=keep_smaller(rows) if self.rule == "and" else average_with_transpose(rows),
            coefficients=solution.coefficients[0],
            penalty=jnp.asarray(self.penalty),
            residual=solution.residual,
            iterations=solution.iterations,
            _code=solution.status,
        )


@compiled()
def _chosen(
    estimator: TIGER, sample: Sample, route: Route, pilot: Solution, lowest: Array
) -> Array:
    pilot, p = lax.stop_gradient(replicate(route.mesh, pilot)), sample.scale.shape[1]
    slopes = (
        pilot.lists.at(slice(p)) if isinstance(pilot, SparseNeighbourhoods) else pilot.coefficients
    )
    fixed = lax.stop_gradient((lowest, sample.n, estimator.chance))
    factor = factor_for_chance(slopes, pilot.variance[:, :p], *fixed, sample.size, estimator.rule)
    return factor * lowest
