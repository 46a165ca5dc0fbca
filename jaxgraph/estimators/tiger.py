"""TIGER: one graph from square-root lassos, with no tuning."""

from collections.abc import Sequence
from typing import Any, Literal, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgraph._core.launch import as_array, compiled, is_plain_call, is_traced, namespace
from jaxgraph._core.numerics.derivatives import no_derivative
from jaxgraph._core.numerics.linalg import (
    average_with_transpose,
    inner,
    keep_smaller,
    outer,
    regression_precision,
    variance_floor,
)
from jaxgraph._core.settings import (
    COUNT,
    PENALTY,
    POSITIVE,
    PROBABILITY,
    number,
    option,
    settings,
    size,
)
from jaxgraph._core.sharding import own_parts, replicate
from jaxgraph._core.types import Array, Number, PairPenalty, Route, replace
from jaxgraph.data.sample import Sample
from jaxgraph.data.summary import Needs, Summary
from jaxgraph.estimators.base import OneGroupEstimator, with_status
from jaxgraph.estimators.nodewise import (
    Solution,
    assembled,
    check_sparse,
    needs_of,
    outcome_of,
    regress,
    sparse_result,
)
from jaxgraph.inference.edge_tests import refit_supports
from jaxgraph.results.graph import NodewiseResult
from jaxgraph.results.sparse import SparseResult
from jaxgraph.select.chance import PAPER_ZETA, factor_for_chance, penalty_at
from jaxgraph.select.estimator import finish
from jaxgraph.solvers.nodewise.from_rows import SparseNeighbourhoods
from jaxgraph.solvers.nodewise.least_squares import refit_with_residuals
from jaxgraph.solvers.nodewise.sqrt_lasso import SqrtLassoSolution


@settings
class TIGER(OneGroupEstimator[NodewiseResult]):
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

    penalty: PairPenalty = number(None, PENALTY)
    tol: Number = number(1e-4, POSITIVE)
    max_iter: Number = number(10_000, COUNT)
    sparse: bool = option(False)
    capacity: int | None = size(None, 1)
    zeta: Number | None = number(None, POSITIVE, grid=(1, 0.6, PAPER_ZETA))  # as in section 3.4
    chance: Number = number(0.1, PROBABILITY)
    rule: Literal["and", "or"] = option("and")
    refit: Literal[True, False, None] = option(None)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_sparse(self)

    @property
    def _needs(self) -> Needs:
        return needs_of(self, Needs(distinct_columns=True, semidefinite=True, arrays=7))

    def _compute(self, sample: Sample, route: Route, start: None) -> NodewiseResult:
        if self.sparse and is_traced(self, sample):
            self, sample = no_derivative((self, sample), "a sparse fit")
        chooses = self.penalty is None and self.zeta is None
        self = replace(self, refit=chooses if self.refit is None else self.refit)
        if chooses:
            penalty, solution = _choose_zeta(self, sample, route)
            self = replace(self, penalty=penalty)
        else:
            if self.penalty is None and self.zeta is not None:
                self = replace(self, penalty=penalty_at(self.zeta, sample.n, sample.p))
            solution = regress(self, sample, route)
        if isinstance(solution, SparseNeighbourhoods):
            return sparse_result(_from_lists, self, sample, route, solution)
        result = assembled(_assemble, self, sample, route, solution=solution)
        moments = (as_array(sample.correlation), as_array(sample.n)) if chooses else None
        return replace(result, _moments=moments)

    def _settled(self, summary: Summary, keep: Sequence[str] = ()) -> Self:
        """It fixes ζ, since the penalty must still follow a resample's size."""
        if (
            self.zeta is not None
            or self.penalty is not None
            or {"zeta", "penalty", "chance"} & {*keep}
        ):
            return self
        xp, sample = namespace(chosen := finish(self, summary).penalty), summary.sample
        zeta = xp.asarray(chosen) / xp.asarray(penalty_at(1.0, sample.n, sample.p))
        return replace(self, zeta=zeta, refit=self.refit in (None, True))


def _assemble(
    estimator: TIGER, sample: Sample, route: Route, solution: SqrtLassoSolution
) -> NodewiseResult:
    coefficients, variance = solution.coefficients, solution.variance
    if estimator.refit:
        coefficients, variance, _ = refit_supports(
            sample.correlation, coefficients, sample.n, mesh=route.mesh
        )
    rows = regression_precision(coefficients[0], variance[0]) / outer(sample.scale[0])
    result = NodewiseResult(
        precision=keep_smaller(rows) if estimator.rule == "and" else average_with_transpose(rows),
        coefficients=solution.coefficients[0],
        penalty=jnp.asarray(estimator.penalty),
        residual=solution.residual,
        iterations=solution.iterations,
        _code=solution.status,
    )
    return with_status(estimator, result, sample, route)


@compiled()
def _from_lists(
    estimator: TIGER, sample: Sample, route: Route, columns: Array, fit: SparseNeighbourhoods
) -> SparseResult:
    lists, variance = fit.lists, fit.variance
    if estimator.refit:
        lists, left = own_parts(route.mesh, refit_with_residuals, lists, columns, sample.n)
        variance = inner(left, left)
    variance = jnp.maximum(variance, variance_floor(variance.dtype))
    scale = sample.scale[:, lists.members[0]]
    units = variance * scale * scale[..., :1]
    return SparseResult(
        **outcome_of(fit),
        penalty=jnp.asarray(estimator.penalty),
        _code=jnp.int32(0),
        _rows_of_precision=lists._replace(values=-lists.values / units),
        _diagonal=1 / units[..., :1],
        _rule=estimator.rule,
        _dimensions=sample.scale.shape[1:],
    )


def _choose_zeta(estimator: TIGER, sample: Sample, route: Route) -> tuple[Array, Solution]:
    """The penalty and its regressions: from a fit at the paper's ζ, and again if ζ must rise."""

    def solve(penalty: Array) -> Solution:
        return regress(replace(estimator, penalty=penalty), sample, route)

    def choose(pilot: Solution) -> Array:
        return _chosen(estimator, sample._replace(rows=None), route, pilot, lowest)

    lowest = penalty_at(PAPER_ZETA, sample.n, sample.p)
    if is_plain_call():
        penalty = choose(solution := solve(lowest))
        if np.asarray(penalty) != np.asarray(lowest):
            del solution  # before its successor needs the room
            solution = solve(penalty)
        return penalty, solution

    # Two turns of one loop, so that the solver is compiled once.
    def turn(state: tuple[Array, Solution], first: Array) -> tuple[Any, None]:
        penalty, last = state
        found = lax.cond(first | (penalty != lowest), solve, lambda _: last, penalty)
        return (lax.cond(first, choose, lambda _: penalty, found), found), None

    solve = jax.jit(solve)  # traced once, for the shapes and for the loop
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(solve, lowest))
    (penalty, solution), _ = lax.scan(turn, (lowest, blank), jnp.array([True, False]))
    return penalty, solution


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
