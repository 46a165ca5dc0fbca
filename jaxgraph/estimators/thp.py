"""THP: graphs for k groups, with a test for every edge."""

from typing import Any, Self

import jax.numpy as jnp
from jax import lax

from jaxgraph._core.launch import compiled, is_traced
from jaxgraph._core.numerics.arguments import forbidden
from jaxgraph._core.numerics.derivatives import no_derivative
from jaxgraph._core.settings import (
    COUNT,
    LEVELS,
    PENALTY,
    POSITIVE,
    PROBABILITY,
    number,
    option,
    settings,
    size,
)
from jaxgraph._core.status import Status, flag
from jaxgraph._core.types import Array, Number, PairPenalty, Route, replace
from jaxgraph.data.sample import Sample
from jaxgraph.data.serial import whitened
from jaxgraph.data.study import read_study
from jaxgraph.data.summary import Needs, Summary
from jaxgraph.data.table import About
from jaxgraph.estimators.base import ManyGroupEstimator, summarised, with_status
from jaxgraph.estimators.nodewise import (
    check_sparse,
    needs_of,
    outcome_of,
    regress,
    sparse_result,
    with_room,
)
from jaxgraph.inference import sparse_tests
from jaxgraph.inference.edge_tests import (
    chi,
    debias,
    debias_robustly,
    default_penalty,
    refit_supports,
    rejections,
)
from jaxgraph.inference.multiplicity import Correction
from jaxgraph.inference.neighbourhoods import estimate_all
from jaxgraph.results.sparse import SparseResult
from jaxgraph.results.thp import THPResult, precision_on_edges
from jaxgraph.solvers.nodewise.debiased import DebiasedEstimates
from jaxgraph.solvers.nodewise.from_rows import SparseNeighbourhoods
from jaxgraph.solvers.nodewise.sqrt_lasso import PenaltyRule, SqrtLassoSolution

_DENSE_NEEDS = Needs(
    distinct_columns=True,
    semidefinite=True,
    arrays=14,
    copies=8,
    tested=True,
    reads_rows=True,
    counts_rows=True,
)


@compiled()
def _if_crowded(crowded: Array) -> Array:
    return flag(crowded, Status.CAPACITY_EXCEEDED)


@settings
class THP(ManyGroupEstimator[THPResult]):
    """Tuning-free heterogeneity pursuit (Ren, Kang, Fan and Lv).

    Each variable is regressed on the others in all groups at once, as in `HGSL`. The residuals
    give a test for each pair, and the precision is estimated on the pairs that the chi test
    rejects, so all groups have the same edges.

    Args:
        correlation: `"pearson"`; `"spearman"` or `"kendall"` for skewed columns; `"polychoric"` for
            ordered answers.
        missing: `"error"`, or `"pairwise"` or `"em"` to accept NaN.
        center: `"subject"` removes each subject's own mean, for the graph within subjects.
        penalty: By default set by `penalty_rule`, from the sample sizes and p alone. In a matrix,
            0 keeps a pair in the regressions, and `inf` keeps it out of them and of the graph.
        tol: The largest optimality violation accepted, on the correlation scale.
        max_iter: The most steps for any node.
        sparse: Work from the rows, in memory that grows linearly with p. The result is a
            `SparseResult`.
        capacity: The most neighbours of a node in a sparse fit. By default it grows as needed, or
            is 127 under `jit` or `vmap`.
        alpha: The level at which edges are kept.
        correction: `"fdr"` (Benjamini–Hochberg), `"by"` (Benjamini–Yekutieli), `"holm"` (for the
            chance of any false edge), `"support"` (level alpha/p², for recovering the graph
            exactly) or `"none"`.
        refit: Refit each node by least squares before testing. Without it, tests lose power.
        finite_sample: Subtract the fitted coefficients from each test's sample size.
        penalty_rule: `"quantile"` for the paper's (35), `"bound"` for its Theorem 5.
        robust: Make the tests and intervals valid for skewed and heavy-tailed rows, and the
            estimates for missed neighbours. `False` gives the paper's statistics and estimates,
            which assume Gaussian rows; so do the tests of `Moments`, having no rows. It has no
            effect on paired or weighted rows, or with `correlation` or `missing`.

    >>> import jax, jaxgraph as jg
    >>> truth = jg.simulate.thp_model(jax.random.key(0), k=3, p=16)
    >>> fit = jg.THP().fit(jg.simulate.gaussian(jax.random.key(1), truth, 200))
    >>> fit.precision.shape, fit.chi_test().p_value.shape
    ((3, 16, 16), (16, 16))
    """

    penalty: PairPenalty = number(None, PENALTY)
    tol: Number = number(1e-4, POSITIVE)
    max_iter: Number = number(10_000, COUNT)
    sparse: bool = option(False)
    capacity: int | None = size(None, 1)
    alpha: Number = number(0.05, PROBABILITY, grid=LEVELS)
    correction: Correction = option("fdr")
    refit: bool = option(True)
    finite_sample: bool = option(True)
    penalty_rule: PenaltyRule = option("quantile")
    robust: bool = option(True)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_sparse(self)

    @property
    def _needs(self) -> Needs:
        return needs_of(self, _DENSE_NEEDS)

    def _read(self, data: Any, about: About) -> tuple[Self, Summary]:
        return summarised(self, whitened(read_study(data, about, self._method, self.center)))

    def _compute(self, sample: Sample, route: Route, start: None) -> THPResult:
        if self.penalty is None:
            self = replace(self, penalty=default_penalty(sample.n, sample.p, self.penalty_rule))
        if self.sparse and is_traced(self, sample):
            self, sample = no_derivative((self, sample), "a sparse fit")
        solution = regress(self, sample, route)
        if isinstance(solution, SparseNeighbourhoods):
            return sparse_result(_from_lists, self, sample, route, solution)
        return _from_solution(self, sample, route, solution)


def _from_lists(
    estimator: THP, sample: Sample, route: Route, columns: Array, fit: SparseNeighbourhoods
) -> SparseResult:
    assert sample.rows is not None
    robust = estimator.robust or not sample.rows.suit_the_paper
    options = {"refit": estimator.refit, "robust": robust, "finite_sample": estimator.finite_sample}
    ready = sparse_tests.prepare(
        fit.lists, columns, sample.rows, sample.n, **options, mesh=route.mesh
    )

    def attempt(width: int, _: object) -> tuple[sparse_tests.Tested, Array]:
        tested = sparse_tests.examine_pairs(
            ready, estimator.alpha, correction=estimator.correction, width=width, mesh=route.mesh
        )
        return tested, tested.crowded

    tested = with_room(estimator, attempt, sample, max(sample.scale.shape[1] // 2, 1))
    found = sparse_tests.estimate_edges(
        ready, tested, sample.scale, enlarge=robust, mesh=route.mesh
    )
    return SparseResult(
        **outcome_of(fit),
        penalty=estimator.penalty,  # type: ignore[arg-type]
        _code=_if_crowded(tested.crowded),
        _rows_of_precision=found.precision,
        _diagonal=found.diagonal,
        _statistic=tested.statistic,
        _enlarged=found.enlarged,
        _rule="once",
        _correction=estimator.correction,
        _dimensions=sample.scale.shape,
    )


def _from_solution(
    estimator: THP, sample: Sample, route: Route, solution: SqrtLassoSolution
) -> THPResult:
    correlation, n = sample.correlation, sample.n
    coefficients, variance = solution.coefficients, solution.variance
    if estimator.refit:
        coefficients, variance, _ = refit_supports(correlation, coefficients, n, mesh=route.mesh)
    paper = not estimator.robust and (sample.rows is None or sample.rows.suit_the_paper)
    if sample.rows is not None and not paper:
        debiased, measured, coefficients = debias_robustly(
            sample.rows,
            n,
            coefficients,
            variance,
            refit=estimator.refit,
            finite_sample=estimator.finite_sample,
            mesh=route.mesh,
        )
        # Other kinds of correlation can be indefinite, which a regression cannot bear.
        correlation = measured if sample.rows.method.plain else correlation
    else:
        debiased = debias(correlation, coefficients, variance, n, estimator.finite_sample)
    sample = sample._replace(rows=None)
    tested = _test(estimator, debiased, sample.size)
    reported = debiased
    if not paper:
        given = debiased, tested, correlation, coefficients, n, sample.size
        reported = estimate_all(*given, finite_sample=estimator.finite_sample, mesh=route.mesh)
    return _assemble(estimator, sample, route, solution, debiased, reported, tested[1], variance)


@compiled()
def _test(
    estimator: THP, debiased: DebiasedEstimates, size: Array | None
) -> tuple[Array, Array, Array]:
    """The pairs' p-values, the edges, and the pairs that are forbidden."""
    p_value, penalty = chi(lax.stop_gradient(debiased))[1], jnp.asarray(estimator.penalty)
    ruled_out = forbidden(penalty) if penalty.ndim else jnp.array(False)
    p_value = jnp.where(ruled_out, 1, p_value)
    edges = rejections(p_value, lax.stop_gradient(estimator.alpha), estimator.correction, size)
    return p_value, edges, ruled_out


@compiled()
def _assemble(
    estimator: THP,
    sample: Sample,
    route: Route,
    solution: SqrtLassoSolution,
    debiased: DebiasedEstimates,
    reported: DebiasedEstimates,
    edges: Array,
    variance: Array,
) -> THPResult:
    result = THPResult(
        precision=precision_on_edges(reported.estimate, 1 / (variance * sample.scale**2), edges),
        coefficients=solution.coefficients,
        penalty=jnp.asarray(estimator.penalty),
        residual=solution.residual,
        iterations=solution.iterations,
        _code=solution.status,
        _debiased=debiased,
        _reported=DebiasedEstimates(*reported[:2]),
        _correlation=sample.correlation,
        _n=sample.n,
        _correction=estimator.correction,
        _finite_sample=estimator.finite_sample,
    )
    return with_status(estimator, result, sample, route)
