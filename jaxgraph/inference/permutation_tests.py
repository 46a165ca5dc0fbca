"""Permutation tests of whole networks and of single variables.

All work on normal scores within each group, so only the dependence can differ. No one statistic
finds every kind of difference. Several are therefore put on one scale and combined, and the
combination is judged against the same relabellings.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np

from jaxgraph._core.launch import (
    as_array,
    in_stages,
    is_plain_call,
    launched,
    namespace,
    padded,
    progress,
    side_by_side,
)
from jaxgraph._core.launch.threads import threads_for_nodes
from jaxgraph._core.types import AnyArray, Array, HostArray, Layout, replace
from jaxgraph.data.sample import Rows
from jaxgraph.inference.common_network import Pooled
from jaxgraph.inference.comparison import Compared, compare_in_rounds
from jaxgraph.inference.group_tests import CAUTIOUS_FREEING_RATE, prepare
from jaxgraph.inference.measured import as_normal_scores
from jaxgraph.inference.network_tests import marginal_spread, partial_spread, strength_sums
from jaxgraph.inference.permutation import Relabelling, Spread, joined, studentised
from jaxgraph.inference.relabelling import relabel

Statistic = Literal["structure", "strength"]
ByVariable = Annotated[AnyArray, Layout("p")]

# The same split in another order must count as a tie, though rounding differs by up to this.
_TIE = 1e-3
# Few units have few splits, so two quantiles of the draws may coincide.
_LEAST_STEP = 0.005
# The weights of four statistics: the sum of squared differences, as they are and in units of their
# variances; the largest such sum for one variable; and the largest difference.
_MARGINAL_WEIGHTS, _PARTIAL_WEIGHTS = (0.8, 0, 0.08, 0.07), (0, 0, 0, 0.05)
_FEW_WEIGHTS, _MANY_WEIGHTS = (0, 0.5, 0.2, 0.3), (0, 0, 0.6, 0.4)
# With fewer rows in all, one pair or variable can hardly stand out, so the first statistic decides.
_ROWS_FOR_ONE_PAIR = 100
# Residuals' sums over the pairs of more variables than this pick up the regressions' overfit.
_FEW_VARIABLES = 25
# Their pairs take about a second.
_VARIABLES_A_ROUND = 600


class Outcome(NamedTuple):
    """One test, or one for each variable along the last axis."""

    statistic: Array
    p_value: Array
    estimate: Array | None = None  # (k,) or (k, p) strengths


def _compare(rows: Rows, n: Array, p: int, rate: float) -> tuple[Rows, Pooled, Compared]:
    # EM's estimates vary less than the rows' scores show, so relabellings could not match them.
    missing = rows.method.missing.replace("em", "pairwise")
    rows = launched(as_normal_scores)(
        replace(rows, method=rows.method._replace(missing=missing)), p
    )
    data = prepare(rows, n, p)
    return rows, data, launched(compare_in_rounds)(data, n, n.dtype.type(rate))


def _in_shares(p: int, spread: Callable[..., Spread], *arguments: Any) -> Array:
    """Each thread takes a share of the pairs. Many pairs go in rounds, so that Ctrl-C is heard."""
    threads = threads_for_nodes(p)
    count = threads * (1 + (p // _VARIABLES_A_ROUND) ** 2 * is_plain_call())
    shares = np.array([(i, count) for i in range(count)], np.int32).reshape(-1, threads, 2)
    found: list[Spread] = []
    for own in progress(shares, "Permuting"):
        found = [launched(joined)(found)] if found else []
        found += side_by_side(partial(launched(spread), *arguments), list(own))
    return launched(studentised)(found)


@padded
@in_stages
def _whole_draws(
    rows: Rows, n: Array, chosen: ByVariable, relabelling: Relabelling
) -> tuple[ByVariable, ByVariable]:
    rows, data, compared = _compare(rows, n, len(chosen), 0)
    rest = n, chosen, relabelling
    marginal = _in_shares(len(chosen), marginal_spread, data, rows, *rest)
    return marginal, _in_shares(len(chosen), partial_spread, data, compared, *rest, False)


@padded
@in_stages
def _partial_draws(
    rows: Rows, n: Array, chosen: ByVariable, relabelling: Relabelling
) -> ByVariable:
    _, data, compared = _compare(rows, n, len(chosen), CAUTIOUS_FREEING_RATE)
    return _in_shares(len(chosen), partial_spread, data, compared, n, chosen, relabelling, True)


@padded
@in_stages
def _strength_draws(
    rows: Rows, n: Array, chosen: ByVariable, relabelling: Relabelling
) -> tuple[ByVariable, ByVariable]:
    _, data, compared = _compare(rows, n, len(chosen), CAUTIOUS_FREEING_RATE)
    return launched(strength_sums)(data, compared, n, chosen, relabelling)


def _evened(rows: Rows, n: Array) -> AnyArray:
    """Effective sizes in proportion to the rows.

    A group's own would tilt the pooled regressions towards whichever has the steadier subjects.
    """
    counts = np.array([len(own) for own in rows.scores])
    return namespace(n).asarray(n).sum() * (counts / counts.sum()).astype(n.dtype)  # type: ignore[no-any-return]


def _arguments(
    rows: Rows, n: Array, chosen: AnyArray, key: Array | None, count: int
) -> tuple[Any, ...]:
    return rows, _evened(rows, n), chosen.astype(n.dtype), relabel(rows, key, count)


def _minus_log_p(draws: AnyArray) -> AnyArray:
    """Roughly −log p of each draw along the leading axis, continued past the largest."""
    xp = namespace(draws)
    ordered = xp.sort(draws, 0)
    middle, high = ordered[len(draws) // 2], ordered[min(len(draws) * 9 // 10, len(draws) - 1)]
    step = xp.maximum(high - middle, _LEAST_STEP * xp.abs(ordered[-1]) + 1e-30)
    return (draws - middle) * (math.log(5) / step) + math.log(2)  # type: ignore[no-any-return]


def combined(parts: list[tuple[Any, AnyArray]]) -> AnyArray:
    """−log of the weighted harmonic mean of some statistics' rough p-values."""
    xp = namespace(parts)
    each = xp.stack([_minus_log_p(x) + xp.log(xp.asarray(weight, x.dtype)) for weight, x in parts])
    return each.max(0) + xp.log(xp.exp(each - each.max(0)).sum(0))  # type: ignore[no-any-return]


def judged(draws: AnyArray, estimate: Any = None) -> Outcome:
    """The first of some (draws, ...) statistics, against all of them."""
    xp = namespace(draws)
    # A variable with no pair to compare has one value in every draw, which would dilute the rest.
    varies = (draws != draws[0]).any(0)
    pool = xp.sort(xp.where(varies, draws, -np.inf).ravel())
    reached = draws.size - xp.searchsorted(pool, draws[0] - _TIE)
    share = xp.where(varies, reached / xp.maximum(len(draws) * varies.sum(), 1), 1)
    share = xp.where(xp.isnan(draws[0]), np.nan, share)
    statistic, p_value = (as_array(xp.asarray(x)) for x in (draws[0], share.astype(draws.dtype)))
    return Outcome(statistic, p_value, None if estimate is None else as_array(estimate))


def _strength_differences(sums: AnyArray, n: Array) -> AnyArray:
    """How far apart the groups' (k, draws, ...) `sums` lie, in each draw."""
    xp = namespace(sums, n)
    shares = xp.asarray(n) / xp.asarray(n).sum()
    return xp.tensordot(shares, (sums - xp.tensordot(shares, sums, 1)) ** 2, 1)  # type: ignore[no-any-return]


def compare_networks(
    rows: Rows, n: Array, chosen: HostArray, *, key: Array | None, permutations: int, statistic: str
) -> Outcome:
    """Test the pairs among the `chosen` variables as a whole."""
    arguments = _arguments(rows, n, chosen, key, permutations)
    xp = namespace(arguments)
    if statistic == "strength":
        strengths, sums = map(xp.asarray, _strength_draws(*arguments))
        return judged(
            _minus_log_p(_strength_differences(sums.sum(2), arguments[1])), strengths.sum(1) / 2
        )

    def summaries(spread: AnyArray, weights: tuple[float, ...]) -> list[tuple[float, AnyArray]]:
        total, largest, raw = xp.asarray(spread)[..., chosen]
        each = raw[:, 0], total.sum(1), _minus_log_p(total).max(1), largest.max(1)
        return [pair for pair in zip(weights, each, strict=True) if pair[0]]

    if not chosen.all():
        weights = _FEW_WEIGHTS if chosen.sum() <= _FEW_VARIABLES else _MANY_WEIGHTS
        return judged(combined(summaries(_partial_draws(*arguments), weights)))
    marginal, direct = _whole_draws(*arguments)
    whole, *parts = summaries(marginal, _MARGINAL_WEIGHTS) + summaries(direct, _PARTIAL_WEIGHTS)
    trust = xp.minimum(xp.asarray(arguments[1]).sum() / _ROWS_FOR_ONE_PAIR, 1) ** 2
    return judged(combined([whole, *((trust * weight, draws) for weight, draws in parts)]))


def compare_variables(
    rows: Rows, n: Array, chosen: HostArray, *, key: Array | None, permutations: int, statistic: str
) -> Outcome:
    """Test each variable's pairs.

    Once on one scale, all variables' draws serve each. A p-value can then be small enough to
    survive the correction for testing them all.
    """
    arguments = _arguments(rows, n, chosen, key, permutations)
    xp = namespace(arguments)
    if statistic == "strength":
        strengths, sums = map(xp.asarray, _strength_draws(*arguments))
        return judged(_minus_log_p(_strength_differences(sums, arguments[1])), strengths)
    total, largest, _ = xp.asarray(_partial_draws(*arguments))
    return judged(combined([(0.5, total), (0.5, largest)]))
