"""MPE and CLIME: precision matrices by constrained ℓ1 minimisation."""

import math
from abc import abstractmethod
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial

from jaxgraph._core.launch import compiled, is_traced, quick_first, side_by_side
from jaxgraph._core.launch.program import sees_failures
from jaxgraph._core.numerics.driver import only_if
from jaxgraph._core.numerics.factor import gaussian_loss
from jaxgraph._core.numerics.linalg import (
    average_with_transpose,
    diagonal,
    group_norm,
    keep_smaller,
    on_real_pairs,
    outer,
    regression_precision,
    with_diagonal,
)
from jaxgraph._core.settings import (
    COUNT,
    NON_NEGATIVE,
    PENALTY,
    POSITIVE,
    number,
    option,
    settings,
    tuned,
    tuned_names,
)
from jaxgraph._core.status import Status
from jaxgraph._core.target import ACCELERATOR, by_platform
from jaxgraph._core.types import Array, Number, PairPenalty, Route, replace
from jaxgraph.data.faults import warn_if_determined
from jaxgraph.data.sample import Sample
from jaxgraph.data.summary import Needs, Summary
from jaxgraph.estimators.base import Chosen
from jaxgraph.estimators.by_nodes import ByNodes, assembled, threads_of
from jaxgraph.estimators.gaussian import Fit, ManyGroupEstimator, OneGroupEstimator
from jaxgraph.inference.edge_tests import refit_supports
from jaxgraph.results.graph import ConstrainedResult, MPEResult
from jaxgraph.select.criteria import TIE, information
from jaxgraph.select.host_search import search
from jaxgraph.select.search import Choice, Stride
from jaxgraph.solvers.constrained.constrained_l1 import (
    ConstrainedSolution,
    Warm,
    cold_start,
    rounding_in_gap,
    solve_columns,
    suits_working_sets,
)

_IF_DETERMINED = (
    "Only a large penalty is then feasible, which hides edges among the other columns too."
)
# Along the path only the support matters, and it settles long before the last digits do.
_PATH_TOL = 5e-3
_PATH_STEPS = 4_000
# Where rounding is over this share of the tolerance, a certificate passes by luck, on one device
# and not on another. Such a level counts as failed on all. The share is empirical.
_MOST_ROUNDING = 0.8
# Common-support thresholds to try, as shares of the penalty: none, then ever more pruning.
_THRESHOLDS = (0, 0.02, 0.15, 0.3, 0.5, 0.9)
# Scoring a threshold holds about this many arrays. An accelerator scores all at once if they fit.
_SCORING_ARRAYS = 16
# Finer than the lassos' path, because the useful penalties lie in a narrow range above the
# smallest feasible one. Below the lowest level the answer is the plain inverse, where there is one.
_STRIDE = Stride(ratio=0.92, patience=3, margin=TIE, smallest=0.005)
# The BIC keeps an edge from about √(log n / n). This many times higher, MPE takes long steps.
_FAR_ABOVE = 2
# A column with entries for over this share of the rows is close to interpolating them.
_SATURATED = 0.5


class _Constrained(ByNodes[Fit, ConstrainedSolution]):
    """What MPE and CLIME share."""

    _needs = Needs(distinct_columns=False, semidefinite=False, arrays=22, decomposes=True)
    penalty: Number | None
    standardize: bool
    tol: Number
    max_iter: Number

    @abstractmethod
    def _assemble(self, sample: Sample, route: Route, solution: ConstrainedSolution) -> Fit:
        """Make a result of the columns."""

    def _warn_if_unsuited(self, summary: Summary) -> None:
        super()._warn_if_unsuited(summary)
        sample = summary.sample
        if self.penalty is None and not is_traced(sample):
            warn_if_determined(summary.dataset, sample.correlation, sample.n, _IF_DETERMINED)

    def _thresholds(self, penalty: Number) -> list[Number]:
        """The common-support thresholds that a search may choose from."""
        return [0]

    def _covariance(self, sample: Sample) -> Array:
        return sample.correlation if self.standardize else sample.covariance

    @compiled()
    def _solve_nodes(
        self, sample: Sample, start: Warm | None, route: Route, nodes: Array | None
    ) -> ConstrainedSolution:
        return solve_columns(
            self._covariance(sample),
            jnp.asarray(self.penalty),
            weights=sample.n / sample.n.sum(),
            nodes=nodes,
            start=start if nodes is None else jax.tree.map(lambda x: x[:, nodes], start),
            tol=self.tol,
            max_iter=self.max_iter,
            route=route,
            size=sample.size,
            most_entries=_SATURATED * sample.n[0] if route.searches else None,
        )

    def _solve(self, sample: Sample, route: Route, start: Warm | ConstrainedSolution | None) -> Fit:
        if isinstance(start, ConstrainedSolution):
            solution = start
        elif len(sample.n) == 1:
            solution = quick_first(partial(self._solve_all, sample, start), route)
        else:
            solution = self._in_two_stages(sample, start, route, to_the_end=True)
        return assembled(type(self)._assemble, self, sample, route, solution._replace(warm=None))  # type: ignore[arg-type]

    def _in_two_stages(
        self, sample: Sample, start: Warm | None, route: Route, *, to_the_end: bool
    ) -> ConstrainedSolution:
        """A CPU's own method; then the splitting, which is compiled only if it is needed.

        Unless it goes `to_the_end`, a column that has run out of steps settles the matter.
        """
        if not (
            (route.searches or suits_working_sets(*sample.scale.shape)) and sees_failures(route)
        ):
            return self._solve_all(sample, start, route)
        first = self._solve_all(sample, start, replace(route, quick=True))
        spent = int(first.iterations) >= int(self.max_iter) and not to_the_end
        if int(first.status) != Status.MAX_ITER or spent:
            return first
        return self._solve_all(sample, first.warm, replace(route, resumes=True))

    def _tune(self, sample: Sample, route: Route) -> Choice[Chosen]:
        """Minimise the BIC (6) of a least-squares refit on each support."""
        largest, far, cold = _set_out(self, sample)
        # A level fails in MPE for want of steps, and the next would need more.
        stride = _STRIDE._replace(long_above=far, failures=1) if len(sample.n) > 1 else _STRIDE
        route = replace(route, searches=len(sample.n) == 1)
        return search(Partial(_bic, self, sample, route, largest), (cold, np.False_), stride)


@settings
class MPE(_Constrained[MPEResult], ManyGroupEstimator[MPEResult]):
    """Joint estimation of multiple precision matrices (Cai, Li, Liu and Xie 2016).

    Column j minimises `max_t ||β_t||_1` subject to `√Σ_t (n_t/Σn)·(S_t β_t − e_j)_i² ≤ penalty`
    for every i. Ties go to small norms in every group. Of entries (i, j) and (j, i), the smaller
    is kept.

    Args:
        correlation: `"pearson"`; `"spearman"` or `"kendall"` for skewed columns; `"polychoric"` for
            ordered answers.
        missing: `"error"`, or `"pairwise"` or `"em"` to accept NaN.
        center: `"subject"` removes each subject's own mean, for the graph within subjects.
        penalty: Below 1, or the answer is zero. By default, chosen by the BIC of a refit. A matrix
            bounds each entry of the constraint, and `inf` holds that pair at zero instead.
        threshold: If positive, keep only the pairs whose `√Σ_t (n_t/Σn)·ω_tij²` on the correlation
            scale exceeds it (the common support of section 3.2), and there average the two
            entries of any group in which one is zero. By default it is chosen along with the
            penalty, or is zero if the penalty is given.
        standardize: Let S be the correlation matrix; otherwise the covariance, as in the paper.
        tol: The largest relative constraint violation and duality gap accepted in any column.
        max_iter: The most steps for any column, at one penalty. A CPU takes up to three times as
            many of its cheap ones.

    >>> import jax, numpy as np, jaxgraph as jg
    >>> groups = np.random.default_rng(0).normal(size=(2, 100, 6)).cumsum(2)
    >>> jg.MPE(penalty=0.2).fit(groups).precision.shape
    (2, 6, 6)
    """

    penalty: PairPenalty = tuned(PENALTY)
    threshold: Number | None = tuned(NON_NEGATIVE)
    standardize: bool = option(True)
    tol: Number = number(5e-4, POSITIVE)
    max_iter: Number = number(20_000, COUNT)

    def _thresholds(self, penalty: Number) -> list[Number]:
        if self.threshold is not None:
            return [self.threshold]
        return [penalty * share for share in _THRESHOLDS]

    def _solve_all(self, sample: Sample, start: Warm | None, route: Route) -> ConstrainedSolution:
        # The columns do not depend on the threshold, so one program serves with it and without.
        return _Constrained._solve_all(replace(self, threshold=None), sample, start, route)

    def _assemble(self, sample: Sample, route: Route, solution: ConstrainedSolution) -> MPEResult:
        result, threshold = _stacked(self, sample, solution, self.threshold)
        return MPEResult(**vars(result), threshold=threshold)


@settings
class CLIME(_Constrained[ConstrainedResult], OneGroupEstimator[ConstrainedResult]):
    """Constrained ℓ1 minimisation for one precision matrix (Cai, Liu and Luo 2011).

    Column j minimises `||β||_1` subject to `||Sβ − e_j||_∞ ≤ penalty`.

    Args:
        correlation: `"pearson"`; `"spearman"` or `"kendall"` for skewed columns; `"polychoric"` for
            ordered answers.
        missing: `"error"`, or `"pairwise"` or `"em"` to accept NaN.
        center: `"subject"` removes each subject's own mean, for the graph within subjects.
        penalty: Below 1, or the answer is zero. By default, chosen by the BIC of a refit. A matrix
            bounds each entry of the constraint, and `inf` holds that pair at zero instead.
        standardize: Let S be the correlation matrix; otherwise the covariance, with divisor n.
        tol: The largest relative constraint violation and duality gap accepted in any column.
        max_iter: The most steps for any column, at one penalty.

    >>> import jax, numpy as np, jaxgraph as jg
    >>> rows = np.random.default_rng(0).normal(size=(100, 6)).cumsum(1)
    >>> jg.CLIME(penalty=0.2).fit(rows).precision.shape
    (6, 6)
    """

    penalty: PairPenalty = tuned(PENALTY)
    standardize: bool = option(True)
    tol: Number = number(5e-4, POSITIVE)
    max_iter: Number = number(20_000, COUNT)

    def _assemble(
        self, sample: Sample, route: Route, solution: ConstrainedSolution
    ) -> ConstrainedResult:
        stacked, _ = _stacked(self, sample, solution, 0)
        return replace(
            stacked, precision=stacked.precision[0], coefficients=stacked.coefficients[0]
        )


def _stacked(
    estimator: _Constrained[Fit],
    sample: Sample,
    solution: ConstrainedSolution,
    threshold: Number | None,
) -> tuple[ConstrainedResult, Array]:
    penalty = jnp.asarray(estimator.penalty)
    threshold = jnp.asarray(0 if threshold is None else threshold, sample.n.dtype)
    precision = _symmetrize(estimator, sample, solution.coefficients, threshold)
    result = ConstrainedResult(
        precision=precision / outer(sample.scale),
        coefficients=solution.coefficients,
        penalty=penalty,
        violation=solution.violation,
        gap=solution.gap,
        residual=solution.residual,
        iterations=solution.iterations,
        _code=solution.status,
    )
    return result, threshold


def _symmetrize(
    estimator: _Constrained[Fit], sample: Sample, columns: Array, threshold: Array
) -> Array:
    """Turn the solved columns into a symmetric precision, on the correlation scale."""
    columns = columns if estimator.standardize else columns * outer(sample.scale)
    columns = on_real_pairs(columns, sample.size, 1)
    smaller = keep_smaller(columns)
    size = group_norm(jnp.sqrt(sample.n / sample.n.sum())[:, None, None] * smaller)
    filled = jnp.where(smaller == 0, average_with_transpose(columns), smaller)
    common = jnp.where(with_diagonal(size > threshold, True), filled, 0)
    return jnp.where(threshold > 0, common, smaller)


@compiled()
def _set_out(estimator: _Constrained[Fit], sample: Sample) -> tuple[Array, Array, Warm]:
    """The largest penalty, the level above which steps are long, and the first start."""
    covariance, weights = estimator._covariance(sample), sample.n / sample.n.sum()
    # An edge needs both of its columns, and a column is diagonal until slope·(1 − λ) exceeds λ.
    slopes = with_diagonal(covariance / diagonal(covariance)[..., None], 0)
    slopes = group_norm(jnp.sqrt(weights)[:, None, None] * slopes)
    steepest = jnp.minimum(slopes, slopes.mT).max()
    # The path starts 1% above that, at the empty graph, and never at zero.
    largest, n = jnp.maximum(1.01 * steepest / (1 + steepest), 0.01), sample.n.sum()
    return largest, _FAR_ABOVE * jnp.sqrt(jnp.log(n) / n) / largest, cold_start(covariance)


def _bic(
    estimator: _Constrained[Fit],
    sample: Sample,
    route: Route,
    largest: Array,
    _: Array,
    level: Array,
    warm: tuple[Warm, Array],
) -> tuple[Chosen, Array, tuple[Warm, Array]]:
    """Score one level. `warm` also says whether a larger penalty was infeasible already."""
    start, infeasible = warm
    rough, tighter = _on_path(estimator, sample.n, largest, level, infeasible)
    solution = tighter._in_two_stages(sample, start, route, to_the_end=False)
    places = np.arange(len(estimator._thresholds(0.0)), dtype=np.int32)
    scores = side_by_side(
        partial(_scores, rough, sample, solution.coefficients, solution.status),
        np.split(places, math.gcd(len(places), threads_of(sample, route))),
    )
    chosen, score, infeasible = _best(rough, sample, scores, solution, infeasible)
    # One group's level is solved in full, so the best of them is the answer.
    final = solution.warm if len(sample.n) > 1 else solution._replace(warm=None)  # type: ignore[arg-type]
    return Chosen(chosen, final), score, (solution.warm, infeasible)


@compiled()
def _on_path(
    estimator: _Constrained[Fit], n: Array, largest: Array, level: Array, infeasible: Array
) -> tuple[_Constrained[Fit], _Constrained[Fit]]:
    """The settings at a level; and with room for error, so that a solution proves it feasible."""
    steps = jnp.where(infeasible, 0, jnp.minimum(estimator.max_iter, _PATH_STEPS))
    # The simplex is exact, so a rough tolerance would save it nothing.
    tol = jnp.maximum(estimator.tol, _PATH_TOL if len(n) > 1 else 0)
    rough = replace(estimator, penalty=level * largest, tol=tol, max_iter=steps)
    return rough, replace(rough, penalty=level * largest / (1 + tol - estimator.tol))


def _thresholds_of(estimator: _Constrained[Fit]) -> Array:
    penalty = jnp.asarray(estimator.penalty)
    return jnp.array(estimator._thresholds(penalty), penalty.dtype)


@compiled()
def _scores(
    estimator: _Constrained[Fit], sample: Sample, columns: Array, status: Array, places: Array
) -> Array:
    """The BIC at some of the thresholds, unless the solve has failed."""

    def score_at(threshold: Array) -> Array:
        precision = _symmetrize(estimator, sample, columns, threshold)
        losses = gaussian_loss(sample.correlation, _refit(sample, precision)) - precision.shape[-1]
        return information(losses, precision, sample.n, gamma=0)

    in_turn = partial(lax.map, score_at)
    fits = ACCELERATOR.how_many_fit(_SCORING_ARRAYS * columns.size) >= len(places)
    score = partial(by_platform, cpu=in_turn, default=jax.vmap(score_at)) if fits else in_turn
    return only_if(status == 0, score, _thresholds_of(estimator)[places])


@compiled()
def _best(
    estimator: _Constrained[Fit],
    sample: Sample,
    parts: list[Array],
    solution: ConstrainedSolution,
    infeasible: Array,
) -> tuple[dict[str, Array], Array, Array]:
    scores, penalty = jnp.concatenate(parts), jnp.asarray(estimator.penalty)
    infeasible |= solution.status == Status.INFEASIBLE
    usable = solution.status == 0
    if len(sample.n) == 1:
        rounding = rounding_in_gap(estimator._covariance(sample), penalty, solution.warm)
        usable &= rounding < _MOST_ROUNDING * estimator.tol
    best = (scores <= scores.min() + TIE).argmax()
    # Past the last feasible penalty there is nothing to try, so that is no end of the grid.
    failure = jnp.where(infeasible, jnp.inf, jnp.nan)
    found = {"penalty": penalty, "threshold": _thresholds_of(estimator)[best]}
    chosen = {name: found[name] for name in tuned_names(estimator)}
    return chosen, jnp.where(usable, scores[best], failure), infeasible


def _refit(sample: Sample, precision: Array) -> Array:
    """Refit each column by least squares on its support: the paper's section 2.3, steps 2 to 4."""
    own = diagonal(precision)[..., None]
    start = with_diagonal(-precision / jnp.where(own > 0, own, 1), 0)
    coefficients, variance, refitted = refit_supports(sample.correlation, start, sample.n)
    rows = jnp.where(refitted[..., None], regression_precision(coefficients, variance), precision)
    return keep_smaller(rows)
