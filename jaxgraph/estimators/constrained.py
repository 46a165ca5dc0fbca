"""MPE and CLIME as one problem: its columns, their symmetrising, and the choice of penalty."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial

from jaxgraph._core.launch import compiled, quick_first, side_by_side
from jaxgraph._core.launch.program import sees_failures
from jaxgraph._core.launch.threads import threads_for_nodes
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
)
from jaxgraph._core.status import Status
from jaxgraph._core.target import ACCELERATOR, by_platform
from jaxgraph._core.types import Array, Number, PairPenalty, Route, replace
from jaxgraph.data.sample import Sample
from jaxgraph.estimators.base import with_status
from jaxgraph.estimators.nodewise import all_nodes, assembled
from jaxgraph.inference.edge_tests import refit_supports
from jaxgraph.results.penalized import ConstrainedResult, MPEResult
from jaxgraph.select.criteria import TIE, information
from jaxgraph.select.search import Chosen, search
from jaxgraph.select.walk import Choice, Stride
from jaxgraph.solvers.constrained.constrained_l1 import (
    ConstrainedSolution,
    Warm,
    cold_start,
    rounding_in_gap,
    solve_columns,
    suits_working_sets,
)

# Common-support thresholds to try, as shares of the penalty: none, then ever more pruning.
_THRESHOLDS = (0, 0.02, 0.15, 0.3, 0.5, 0.9)


@settings
class Constrained:
    """The settings of MPE, for `several` groups, or else of CLIME."""

    penalty: PairPenalty = tuned(PENALTY)
    threshold: Number | None = tuned(NON_NEGATIVE)
    several: bool = option(False)
    standardize: bool = option(True)
    tol: Number = number(None, POSITIVE)
    max_iter: Number = number(None, COUNT)


def _covariance(problem: Constrained, sample: Sample) -> Array:
    return sample.correlation if problem.standardize else sample.covariance


@compiled()
def _solve_nodes(
    problem: Constrained, sample: Sample, start: Warm | None, route: Route, nodes: Array | None
) -> ConstrainedSolution:
    return solve_columns(
        _covariance(problem, sample),
        jnp.asarray(problem.penalty),
        weights=sample.n / sample.n.sum(),
        nodes=nodes,
        start=start if nodes is None else jax.tree.map(lambda x: x[:, nodes], start),
        tol=problem.tol,
        max_iter=problem.max_iter,
        route=route,
        size=sample.size,
        # A column with entries for over half the rows is close to interpolating them.
        most_entries=sample.n[0] / 2 if route.searches else None,
    )


def _solve_all(
    problem: Constrained, sample: Sample, start: Warm | None, route: Route
) -> ConstrainedSolution:
    # The columns do not depend on the threshold, so one program serves with it and without.
    problem = replace(problem, threshold=None)
    return all_nodes(partial(_solve_nodes, problem, sample, start, route), sample, route)


def _in_two_stages(
    problem: Constrained, sample: Sample, start: Warm | None, route: Route, *, to_the_end: bool
) -> ConstrainedSolution:
    """A CPU's own method; then the splitting, which is compiled only if it is needed.

    Unless it goes `to_the_end`, a column that has run out of steps settles the matter.
    """
    if not ((route.searches or suits_working_sets(*sample.scale.shape)) and sees_failures(route)):
        return _solve_all(problem, sample, start, route)
    first = _solve_all(problem, sample, start, replace(route, quick=True))
    spent = int(first.iterations) >= int(problem.max_iter) and not to_the_end
    if int(first.status) != Status.MAX_ITER or spent:
        return first
    return _solve_all(problem, sample, first.warm, replace(route, resumes=True))


def solve(
    problem: Constrained, sample: Sample, route: Route, start: Warm | ConstrainedSolution | None
) -> Any:
    """The result at the penalty as it stands. A search may have left the solution itself."""
    if isinstance(start, ConstrainedSolution):
        solution = start
    elif len(sample.n) == 1:
        solution = quick_first(partial(_solve_all, problem, sample, start), route)
    else:
        solution = _in_two_stages(problem, sample, start, route, to_the_end=True)
    return assembled(_assemble, problem, sample, route, solution=solution._replace(warm=None))  # type: ignore[arg-type]


def _assemble(
    problem: Constrained, sample: Sample, route: Route, solution: ConstrainedSolution
) -> ConstrainedResult:
    threshold = jnp.asarray(0 if problem.threshold is None else problem.threshold, sample.n.dtype)
    precision = _symmetrize(problem, sample, solution.coefficients, threshold) / outer(sample.scale)
    result = ConstrainedResult(
        precision=precision if problem.several else precision[0],
        coefficients=solution.coefficients if problem.several else solution.coefficients[0],
        penalty=jnp.asarray(problem.penalty),
        violation=solution.violation,
        gap=solution.gap,
        residual=solution.residual,
        iterations=solution.iterations,
        _code=solution.status,
    )
    result = MPEResult(**vars(result), threshold=threshold) if problem.several else result
    return with_status(problem, result, sample, route)


def _symmetrize(problem: Constrained, sample: Sample, columns: Array, threshold: Array) -> Array:
    """Turn the solved columns into a symmetric precision, on the correlation scale."""
    columns = columns if problem.standardize else columns * outer(sample.scale)
    columns = on_real_pairs(columns, sample.size, 1)
    smaller = keep_smaller(columns)
    size = group_norm(jnp.sqrt(sample.n / sample.n.sum())[:, None, None] * smaller)
    filled = jnp.where(smaller == 0, average_with_transpose(columns), smaller)
    common = jnp.where(with_diagonal(size > threshold, True), filled, 0)
    return jnp.where(threshold > 0, common, smaller)


def choose(problem: Constrained, sample: Sample, route: Route) -> Choice[Chosen]:
    """Minimise the BIC (6) of a least-squares refit on each support."""
    largest, far, cold = _set_out(problem, sample)
    # Finer than the lassos' path, because the useful penalties lie in a narrow range above the
    # smallest feasible one. Below the lowest level the answer is the plain inverse, if any.
    stride = Stride(ratio=0.92, patience=3, margin=TIE, smallest=0.005)
    if len(sample.n) > 1:  # a level fails for want of steps, and the next would need more
        stride = stride._replace(long_above=far, failures=1)
    route = replace(route, searches=len(sample.n) == 1)
    return search(Partial(_bic, problem, sample, route, largest), (cold, np.False_), stride)


@compiled()
def _set_out(problem: Constrained, sample: Sample) -> tuple[Array, Array, Warm]:
    """The largest penalty, the level above which steps are long, and the first start."""
    covariance, weights = _covariance(problem, sample), sample.n / sample.n.sum()
    # An edge needs both of its columns, and a column is diagonal until slope·(1 − λ) exceeds λ.
    slopes = with_diagonal(covariance / diagonal(covariance)[..., None], 0)
    slopes = group_norm(jnp.sqrt(weights)[:, None, None] * slopes)
    steepest = jnp.minimum(slopes, slopes.mT).max()
    # The path starts 1% above that, at the empty graph, and never at zero.
    largest, n = jnp.maximum(1.01 * steepest / (1 + steepest), 0.01), sample.n.sum()
    # The BIC keeps an edge from about √(log n / n), so steps are long down to twice that.
    return largest, 2 * jnp.sqrt(jnp.log(n) / n) / largest, cold_start(covariance)


def _bic(
    problem: Constrained,
    sample: Sample,
    route: Route,
    largest: Array,
    _: Array,
    level: Array,
    warm: tuple[Warm, Array],
) -> tuple[Chosen, Array, tuple[Warm, Array]]:
    """Score one level. `warm` also says whether a larger penalty was infeasible already."""
    start, infeasible = warm
    rough, tighter = _on_path(problem, sample.n, largest, level, infeasible)
    solution = _in_two_stages(tighter, sample, start, route, to_the_end=False)
    places = np.arange(len(_THRESHOLDS) if problem.threshold is None else 1, dtype=np.int32)
    scores = side_by_side(
        partial(_scores, rough, sample, solution.coefficients, solution.status),
        np.split(
            places,
            math.gcd(len(places), 1 if route.mesh else threads_for_nodes(sample.scale.shape[1])),
        ),
    )
    chosen, score, infeasible = _best(rough, sample, scores, solution, infeasible)
    # One group's level is solved in full, so the best of them is the answer.
    final = solution.warm if len(sample.n) > 1 else solution._replace(warm=None)  # type: ignore[arg-type]
    return Chosen(chosen, final), score, (solution.warm, infeasible)


@compiled()
def _on_path(
    problem: Constrained, n: Array, largest: Array, level: Array, infeasible: Array
) -> tuple[Constrained, Constrained]:
    """The settings at a level; and with room for error, so that a solution proves it feasible."""
    # Along the path only the support matters, and it settles long before the last digits do.
    steps = jnp.where(infeasible, 0, jnp.minimum(problem.max_iter, 4_000))
    # The simplex is exact, so a rough tolerance would save it nothing.
    tol = jnp.maximum(problem.tol, 5e-3 if len(n) > 1 else 0)
    rough = replace(problem, penalty=level * largest, tol=tol, max_iter=steps)
    return rough, replace(rough, penalty=level * largest / (1 + tol - problem.tol))


def _thresholds_of(problem: Constrained) -> Array:
    penalty = jnp.asarray(problem.penalty)
    if problem.threshold is not None:
        return jnp.array([problem.threshold], penalty.dtype)
    return jnp.array([penalty * share for share in _THRESHOLDS], penalty.dtype)


@compiled()
def _scores(
    problem: Constrained, sample: Sample, columns: Array, status: Array, places: Array
) -> Array:
    """The BIC at some of the thresholds, unless the solve has failed."""

    def score_at(threshold: Array) -> Array:
        precision = _symmetrize(problem, sample, columns, threshold)
        losses = gaussian_loss(sample.correlation, _refit(sample, precision)) - precision.shape[-1]
        return information(losses, precision, sample.n, gamma=0)

    in_turn = partial(lax.map, score_at)
    # A score holds about 16 arrays. An accelerator scores all thresholds at once if they fit.
    fits = ACCELERATOR.how_many_fit(16 * columns.size) >= len(places)
    score = partial(by_platform, cpu=in_turn, default=jax.vmap(score_at)) if fits else in_turn
    return only_if(status == 0, score, _thresholds_of(problem)[places])


@compiled()
def _best(
    problem: Constrained,
    sample: Sample,
    parts: list[Array],
    solution: ConstrainedSolution,
    infeasible: Array,
) -> tuple[dict[str, Array], Array, Array]:
    scores, penalty = jnp.concatenate(parts), jnp.asarray(problem.penalty)
    infeasible |= solution.status == Status.INFEASIBLE
    usable = solution.status == 0
    if len(sample.n) == 1:
        rounding = rounding_in_gap(_covariance(problem, sample), penalty, solution.warm)
        # Nearer to the tolerance, a certificate passes by luck, on one device and not another.
        usable &= rounding < 0.8 * problem.tol
    best = (scores <= scores.min() + TIE).argmax()
    # Past the last feasible penalty there is nothing to try, so that is no end of the grid.
    failure = jnp.where(infeasible, jnp.inf, jnp.nan)
    chosen = {"penalty": penalty, "threshold": _thresholds_of(problem)[best]}
    return chosen, jnp.where(usable, scores[best], failure), infeasible


def _refit(sample: Sample, precision: Array) -> Array:
    """Refit each column by least squares on its support: the paper's section 2.3, steps 2 to 4."""
    own = diagonal(precision)[..., None]
    start = with_diagonal(-precision / jnp.where(own > 0, own, 1), 0)
    coefficients, variance, refitted = refit_supports(sample.correlation, start, sample.n)
    rows = jnp.where(refitted[..., None], regression_precision(coefficients, variance), precision)
    return keep_smaller(rows)
