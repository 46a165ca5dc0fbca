"""Permutation tests of whole networks and of single variables.

All work on normal scores within each group, so only the dependence can differ. No one statistic
finds every kind of difference. Several are therefore put on one scale and combined, and the
combination is judged against the same relabellings.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Annotated, Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgraph._core.launch import (
    as_array,
    compiled,
    in_stages,
    is_plain_call,
    namespace,
    padded,
    progress,
    side_by_side,
)
from jaxgraph._core.launch.threads import threads_for_nodes
from jaxgraph._core.numerics.distributions import chi_square_tail
from jaxgraph._core.numerics.linalg import outer, with_diagonal
from jaxgraph._core.types import AnyArray, Array, HostArray, Layout, replace
from jaxgraph.data.correlations.pair_scores import PairScores
from jaxgraph.data.sample import Rows
from jaxgraph.inference import common_network
from jaxgraph.inference.common_network import Pooled
from jaxgraph.inference.comparison import (
    CAUTIOUS_FREEING_RATE,
    CommonResiduals,
    Compared,
    compare_in_rounds,
)
from jaxgraph.inference.measured import as_normal_scores
from jaxgraph.inference.multiplicity import rejections
from jaxgraph.inference.permutation import (
    Contrast,
    RelabelledGroups,
    Relabelling,
    SquaredDifferences,
    joined,
    squares_by_variable,
    studentised,
    sums_by_variable,
)
from jaxgraph.inference.relabelling import relabel

Statistic = Literal["structure", "strength"]
ByVariable = Annotated[AnyArray, Layout("p")]

# The pairs of this many variables take about a second.
_VARIABLES_A_ROUND = 600


def _contrast(data: Pooled, maps: Any, r: Any, freed: Any = None) -> Contrast:
    rows, _, influences = data.measured

    def of_group(own: Rows, *arguments: Any) -> tuple[PairScores, Array | None]:
        scores = PairScores.of(own, *arguments)
        return scores, scores.noise(own)

    scores, noises = zip(*rows.each_group(of_group, influences, maps, r), strict=True)
    return Contrast(list(scores), None if noises[0] is None else jnp.stack(noises), freed)


def _of_residuals(data: Pooled, compared: Compared, n: Array) -> Contrast:
    maps, pairs = CommonResiduals.of(data, compared.network, compared.freed, n)
    return _contrast(data, maps, pairs.r, (compared.freed, compared.differences.estimate))


def _among(chosen: Array) -> Array:
    return with_diagonal(outer(chosen), 0)


@compiled("summed")
def _partial_squares(
    data: Pooled,
    compared: Compared,
    n: Array,
    chosen: Any,
    relabelling: Relabelling,
    summed: bool,
    share: Any,
) -> SquaredDifferences:
    """The squared differences of the groups' partial correlations, by draw and variable.

    Unless they are to be `summed`, the largest stands for all three summaries, which spares the
    sums.
    """
    relabelled = RelabelledGroups.of(data.measured.rows, relabelling)
    contrast = _of_residuals(data, compared, n)
    squares = squares_by_variable(relabelled, contrast, _among(chosen), share)
    return squares if summed else squares._replace(total=squares.largest, raw=squares.largest[0])


@compiled()
def _marginal_squares(
    data: Pooled, rows: Rows, n: Array, chosen: Any, relabelling: Relabelling, share: Any
) -> SquaredDifferences:
    """The same for their plain correlations."""
    k, pooled = len(n), jnp.tensordot(n / n.sum(), data.definite, 1)
    if rows.method.plain:  # unweighted, since a change in the tails of all columns is a change too
        data = data._replace(measured=data.measured._replace(rows=rows))
    contrast = _contrast(data, [None] * k, [pooled] * k)
    return squares_by_variable(
        RelabelledGroups.of(rows, relabelling), contrast, _among(chosen), share
    )


@compiled()
def _strength_sums(
    data: Pooled, compared: Compared, n: Array, chosen: Any, relabelling: Relabelling
) -> tuple[Array, Array]:
    """The (k, p) strengths, and their (k, draws, p) deviations from the groups' mean."""
    estimate, shares, rows = compared.differences.estimate, n / n.sum(), data.measured.rows
    contrast = _of_residuals(data, compared, n)
    # Weighted by precision, the mean that picks the pairs tells nothing of the groups' differences.
    weights = shares[:, None, None] / (1 if contrast.noise is None else outer(contrast.noise))
    pooled = (weights * estimate).sum(0) / weights.sum(0)
    # A pair counts if the pooled groups show it at a false discovery rate of 5%.
    present = rejections(chi_square_tail(n.sum() * pooled**2, 1), 0.05, "fdr", rows.size)
    signs = jnp.where(pooled < 0, -1, 1) * (present & data.used | compared.freed) * _among(chosen)
    # A freed pair may have either sign in each group.
    estimate = jnp.where(compared.freed, signs * jnp.abs(estimate), estimate)
    contrast = contrast._replace(freed=(compared.freed, estimate))
    sums = sums_by_variable(RelabelledGroups.of(rows, relabelling), contrast, signs).mT
    # Shared slopes suit the test, but draw the groups together. So each is measured by its own.
    free = compared.freed | (signs != 0)
    network = common_network.refit(compared.network, data.definite, data.used, free, n)
    apart = CommonResiduals.of(data, network, free, n).pairs.estimate
    return jnp.where(compared.freed, jnp.abs(signs * apart), signs * apart).sum(2), sums


class Outcome(NamedTuple):
    """One test, or one for each variable along the last axis."""

    statistic: Array
    p_value: Array
    estimate: Array | None = None  # (k,) or (k, p) strengths


def _fit_normal_scores(rows: Rows, n: Array, p: int, rate: float) -> tuple[Rows, Pooled, Compared]:
    # EM's estimates vary less than the rows' scores show, so relabellings could not match them.
    missing = rows.method.missing.replace("em", "pairwise")
    rows = as_normal_scores(replace(rows, method=rows.method._replace(missing=missing)), p)
    data = common_network.prepare(rows, n, p)
    return rows, data, compare_in_rounds(data, n, n.dtype.type(rate))


def _over_threads(p: int, squares: Callable[..., SquaredDifferences], *arguments: Any) -> Array:
    """Each thread takes a share of the pairs. Many pairs go in rounds, so that Ctrl-C works."""
    threads = threads_for_nodes(p)
    count = threads * (1 + (p // _VARIABLES_A_ROUND) ** 2 * is_plain_call())
    shares = np.array([(i, count) for i in range(count)], np.int32).reshape(-1, threads, 2)
    found: list[SquaredDifferences] = []
    for own in progress(shares, "Permuting"):
        found = [joined(found)] if found else []
        found += side_by_side(partial(squares, *arguments), list(own))
    return studentised(found)


@padded
@in_stages
def _whole_draws(
    rows: Rows, n: Array, chosen: ByVariable, relabelling: Relabelling
) -> tuple[ByVariable, ByVariable]:
    rows, data, compared = _fit_normal_scores(rows, n, len(chosen), 0)
    rest = n, chosen, relabelling
    marginal = _over_threads(len(chosen), _marginal_squares, data, rows, *rest)
    return marginal, _over_threads(len(chosen), _partial_squares, data, compared, *rest, False)


@padded
@in_stages
def _partial_draws(
    rows: Rows, n: Array, chosen: ByVariable, relabelling: Relabelling
) -> ByVariable:
    _, data, compared = _fit_normal_scores(rows, n, len(chosen), CAUTIOUS_FREEING_RATE)
    return _over_threads(
        len(chosen), _partial_squares, data, compared, n, chosen, relabelling, True
    )


@padded
@in_stages
def _strength_draws(
    rows: Rows, n: Array, chosen: ByVariable, relabelling: Relabelling
) -> tuple[ByVariable, ByVariable]:
    _, data, compared = _fit_normal_scores(rows, n, len(chosen), CAUTIOUS_FREEING_RATE)
    return _strength_sums(data, compared, n, chosen, relabelling)


def _arguments(
    rows: Rows, n: Array, chosen: AnyArray, key: Array | None, count: int
) -> tuple[Rows, Any, Any, Relabelling]:
    """What each of the three kinds of draws takes.

    The effective sizes are put in proportion to the rows. A group's own would tilt the pooled
    regressions towards whichever has the steadier subjects.
    """
    counts = np.array([len(own) for own in rows.scores])
    sizes = jax.device_get(n).sum() * (counts / counts.sum()).astype(n.dtype)
    return rows, sizes, chosen.astype(n.dtype), relabel(rows, key, count)


def _minus_log_p(draws: AnyArray) -> AnyArray:
    """Roughly −log p of each draw along the leading axis, even far beyond the others.

    It is linear in the draw, and exact at the median and the 90th percentile.
    """
    xp = namespace(draws)
    ordered = xp.sort(draws, 0)
    middle, high = ordered[len(draws) // 2], ordered[min(len(draws) * 9 // 10, len(draws) - 1)]
    # Few units have few splits, so the two quantiles may coincide.
    step = xp.maximum(high - middle, 0.005 * xp.abs(ordered[-1]) + 1e-30)
    return (draws - middle) * (math.log(5) / step) + math.log(2)  # type: ignore[no-any-return]


def combine(parts: list[tuple[Any, AnyArray]]) -> AnyArray:
    """−log of the weighted harmonic mean of some statistics' rough p-values."""
    xp = namespace(parts)
    each = xp.stack([_minus_log_p(x) + xp.log(xp.asarray(weight, x.dtype)) for weight, x in parts])
    return each.max(0) + xp.log(xp.exp(each - each.max(0)).sum(0))  # type: ignore[no-any-return]


def permutation_test(draws: AnyArray, estimate: Any = None) -> Outcome:
    """The p-value of the first of some (draws, ...) statistics, among all of them."""
    xp = namespace(draws)
    # A variable with no pair to compare has one value in every draw, which would dilute the rest.
    varies = (draws != draws[0]).any(0)
    pool = xp.sort(xp.where(varies, draws, -np.inf).ravel())
    # The same split in another order must count as a tie, though its rounding differs.
    reached = draws.size - xp.searchsorted(pool, draws[0] - 1e-3)
    share = xp.where(varies, reached / xp.maximum(len(draws) * varies.sum(), 1), 1)
    share = xp.where(xp.isnan(draws[0]), np.nan, share)
    statistic, p_value = (as_array(xp.asarray(x)) for x in (draws[0], share.astype(draws.dtype)))
    return Outcome(statistic, p_value, None if estimate is None else as_array(estimate))


def _strength_differences(sums: AnyArray, n: AnyArray) -> AnyArray:
    """Roughly −log p of the variance between groups of some (k, draws, m) sums."""
    shares = (n / n.sum())[:, None, None]
    return _minus_log_p((shares * (sums - (shares * sums).sum(0)) ** 2).sum(0))


def compare_networks(
    rows: Rows, n: Array, chosen: HostArray, *, key: Array | None, permutations: int, statistic: str
) -> Outcome:
    """Test the pairs among the `chosen` variables as a whole."""
    arguments = _arguments(rows, n, chosen, key, permutations)
    n = arguments[1]
    if statistic == "strength":
        strengths, sums = jax.device_get(_strength_draws(*arguments))
        draws = _strength_differences(sums.sum(2, keepdims=True), n)[:, 0]
        return permutation_test(draws, strengths.sum(1) / 2)

    def summaries(squares: AnyArray, weights: tuple[float, ...]) -> list[tuple[float, AnyArray]]:
        """Weigh four statistics of the squared differences.

        They are the plain sum; the sum in units of each pair's variance; the largest such sum for
        one variable; and the largest for one pair.
        """
        total, largest, raw = jax.device_get(squares)[..., chosen]
        each = raw[:, 0], total.sum(1), _minus_log_p(total).max(1), largest.max(1)
        return [pair for pair in zip(weights, each, strict=True) if pair[0]]

    if not chosen.all():
        # A sum over the pairs of more than 25 variables picks up the regressions' overfit.
        weights = (0, 0.5, 0.2, 0.3) if chosen.sum() <= 25 else (0, 0, 0.6, 0.4)
        return permutation_test(combine(summaries(_partial_draws(*arguments), weights)))
    marginal, direct = _whole_draws(*arguments)
    whole, *parts = summaries(marginal, (0.8, 0, 0.08, 0.07)) + summaries(direct, (0, 0, 0, 0.05))
    # With under 100 rows in all, one pair or variable can hardly stand out, so the sum decides.
    trust = (n.sum() / 100).clip(max=1) ** 2
    return permutation_test(combine([whole, *((trust * weight, draws) for weight, draws in parts)]))


def compare_variables(
    rows: Rows, n: Array, chosen: HostArray, *, key: Array | None, permutations: int, statistic: str
) -> Outcome:
    """Test each variable's pairs.

    Once on one scale, all variables' draws serve each. A p-value can then be small enough to
    survive the correction for testing them all.
    """
    arguments = _arguments(rows, n, chosen, key, permutations)
    if statistic == "strength":
        strengths, sums = jax.device_get(_strength_draws(*arguments))
        return permutation_test(_strength_differences(sums, arguments[1]), strengths)
    total, largest, _ = jax.device_get(_partial_draws(*arguments))
    return permutation_test(combine([(0.5, total), (0.5, largest)]))
