"""TIGER: one graph from square-root lassos, with no tuning."""

import math
from typing import Literal, Self

import jax.numpy as jnp

from jaxgraph.backend.records import replace
from jaxgraph.backend.route import Route
from jaxgraph.backend.sharding import own_parts
from jaxgraph.backend.types import Array, Number
from jaxgraph.estimators.by_nodes import assembled
from jaxgraph.estimators.gaussian import AnyGraphResult, OneGroupEstimator
from jaxgraph.estimators.sparse import Regressions, outcome_of
from jaxgraph.inputs.checking.chance import warn_if_chance
from jaxgraph.inputs.settings import POSITIVE, number, option, settings
from jaxgraph.inputs.summarising.summary import Needs, Summary
from jaxgraph.launch.concrete import is_traced
from jaxgraph.launch.program import compiled
from jaxgraph.numerics.linalg import (
    average_with_transpose,
    inner,
    keep_smaller,
    outer,
    regression_precision,
    variance_floor,
)
from jaxgraph.results.graph import NodewiseResult
from jaxgraph.results.sparse import SparseResult
from jaxgraph.sample import Sample
from jaxgraph.solvers.nodewise.from_rows import Listed
from jaxgraph.solvers.nodewise.least_squares import refit_with_residuals
from jaxgraph.solvers.nodewise.sqrt_lasso import SqrtLassoSolution
from jaxgraph.stages.evidence import (
    refit_supports,
)


@compiled()
def _default_penalty(zeta: Number, n: Array, p: Array) -> Array:
    return jnp.sqrt(jnp.log(p) / (2 * n[0])) * math.pi * zeta


@settings
class TIGER(Regressions[NodewiseResult], OneGroupEstimator[NodewiseResult]):
    """Tuning-insensitive graph estimation and regression (Liu and Wang 2017).

    Each standardised variable is regressed on the others, minimising the standard deviation of
    its residual plus `penalty·||β||_1`.

    Args:
        penalty: By default `zeta·π·√(log p / 2n)`. It may be a matrix, as in `GraphicalLasso`.
        zeta: Scales the default penalty. The paper advises values from √2/π to 1.
        rule: `"and"` keeps an edge that both of its nodes select, at the smaller magnitude;
            `"or"` keeps one that either selects, at the average.
        refit: Remove the shrinkage by least squares on each node's selected neighbours.
        tol: The largest optimality violation accepted, on the correlation scale.
        max_iter: The most steps for any node.
        sparse: Work from the rows, in memory that grows linearly with p. The result is a
            `SparseResult`.
        capacity: The most neighbours of a node in a sparse fit. By default it grows as needed, or
            is 127 under `jit` or `vmap`.

    >>> import jax, jaxgraph as jg
    >>> truth = jg.simulate.tiger_model(jax.random.key(0), "hub", 40)
    >>> fit = jg.TIGER().fit(jg.simulate.gaussian(jax.random.key(1), truth, 400))
    >>> fit.status.name, fit.precision.shape
    ('CONVERGED', (40, 40))
    """

    _dense_needs = Needs(distinct_columns=True, semidefinite=True, arrays=5)
    _usual_grid = "zeta", (1, 0.6, math.sqrt(2) / math.pi)  # the paper's section 3.4
    zeta: Number = number(math.sqrt(2) / math.pi, POSITIVE)
    rule: Literal["and", "or"] = option("and")
    refit: bool = option(False)

    def _with_defaults(self, sample: Sample) -> Self:
        if self.penalty is not None:
            return self
        return replace(self, penalty=_default_penalty(self.zeta, sample.n, sample.p))

    def _report(self, result: AnyGraphResult, summary: Summary) -> AnyGraphResult:
        result = super()._report(result, summary)
        finished = not is_traced(result) and getattr(result, "_is_local", True) and result.converged
        if finished and self.penalty is None:
            warn_if_chance(summary.sample, float(result.penalty), lambda: result._entries()[1:3])
        return result

    @compiled()
    def _from_lists(
        self, sample: Sample, route: Route, columns: Array, fit: Listed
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
