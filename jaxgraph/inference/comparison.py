"""Tests of whether the groups' networks differ: pair by pair, and as a whole.

Both use residuals from regressions that the groups share. Fitted to each group apart, regressions
follow that group's own outliers and subjects, which hides the very variation that a test needs.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgraph.correlations.pair_scores import mean_scores, score_variance
from jaxgraph.inference import common_network
from jaxgraph.inference.common_network import Network
from jaxgraph.inference.distributions import as_chi_square, chi_square_tail
from jaxgraph.inference.edge_tests import NEARLY_ONE
from jaxgraph.inference.multiplicity import rejections
from jaxgraph.inference.robust import OWN_SHARE, mean_over_pairs
from jaxgraph.numerics.linalg import (
    average_with_transpose,
    diagonal,
    outer,
    variance_floor,
    with_diagonal,
)
from jaxgraph.runtime.budget import within_budget
from jaxgraph.runtime.padding import Pairwise, padded
from jaxgraph.runtime.program import compiled, in_stages
from jaxgraph.runtime.types import Array
from jaxgraph.sample import Rows, correlate
from jaxgraph.solvers import least_squares

# A shared slope that truly differs biases the tests of the pairs around it. So pairs that differ
# even at this generous false discovery rate get slopes of their own, and are all tested again.
_FREEING_RATE = 0.6
# With fewer units than this, a group's own slope follows single subjects, so few pairs are freed.
_MANY_UNITS, _FREEING_RATE_FOR_FEW = 30, 0.1
# Later rounds free hardly any more pairs.
_MOST_ROUNDS = 4
# The global statistic is a likelihood ratio for a world in which this share of the pairs differ.
# It then responds both to one large difference and to many small ones (Xie and Siegmund 2013).
_DIFFERING_SHARE = 0.1
# The same split in another order must count as a tie, though rounding differs by up to this share.
_TIE = 1e-4
# A larger correction for skew comes from a few wild units, where the expansion fails.
_MOST_SKEW = 0.1
# A group's own level of variance is taken at half its logarithm if it has only this many units.
_UNITS_FOR_A_LEVEL = 4


class Differences(NamedTuple):
    """For each pair, the groups' estimates and a test that they are equal."""

    estimate: Pairwise  # (k, p, p)
    statistic: Pairwise  # (p, p), χ²(k − 1) where they are
    p_value: Pairwise


def _standardized_maps(
    coefficients: Array, covariance: Array, shares: Array
) -> tuple[Array, Array]:
    """The maps from columns to residuals of pooled variance 1, and the residuals' covariances."""
    residual_map = with_diagonal(-coefficients, 1)
    left = average_with_transpose(residual_map @ covariance @ residual_map.mT)
    factor = lax.rsqrt(jnp.maximum(shares @ diagonal(left), variance_floor(left.dtype)))
    return factor[:, None] * residual_map, left * outer(factor)


def _wald(estimate: Array, variance: Array, units: Array, size: Array | None) -> Array:
    """Welch's statistic for equal means, from variances that are partly pooled."""
    k, units = len(units), units[:, None, None]
    per_unit = variance * units + variance_floor(variance.dtype) ** 2
    share = (units - 1) / (units - 1).sum()
    # A group whose tails are heavier in all pairs is expected to vary more in each.
    level = mean_over_pairs(per_unit / (share * per_unit).sum(0), size) + variance_floor(
        variance.dtype
    )
    level **= units / (units + _UNITS_FOR_A_LEVEL)
    pooled = level * (share * per_unit / level).sum(0)
    weight = units / (pooled + OWN_SHARE * (per_unit - pooled))
    leverage = weight / weight.sum(0)
    statistic = (weight * (estimate - (leverage * estimate).sum(0)) ** 2).sum(0)
    return as_chi_square(statistic, k - 1, (units - 1).sum())


@compiled()
def _test_pairs(
    rows: Rows, correlation: Array, network: Network, own: Array, n: Array
) -> Differences:
    shares = n / n.sum()
    maps, left = _standardized_maps(
        network.coefficients, correlation * outer(network.scale), shares
    )
    spread = jnp.sqrt(jnp.maximum(diagonal(left), variance_floor(n.dtype)))
    r = jnp.where(own, left / outer(spread), jnp.tensordot(shares, left, 1))
    ratio = jnp.where(own, spread[:, None, :] / spread[:, :, None], 1)
    slopes = average_with_transpose(with_diagonal(-maps / diagonal(maps)[:, None, :], 0) * ratio)
    # Under a shared slope, a group's estimate is the pooled one plus its mean score. A freed pair
    # is judged by its slopes: they carry a real difference in full, but only part of a chance one.
    shift = mean_scores(left, r)
    estimate = with_diagonal(jnp.where(own, slopes, r + 2 * slopes + shift), 0)

    def of_group(own: Rows, scale: Array, residual_map: Array, r: Array) -> Array:
        return score_variance(own, 0, (scale * own.scores[0]) @ residual_map.T, r)

    variance = jnp.stack(rows.each_group(of_group, network.scale, maps, r))
    # A freed pair's variance is taken about its own estimate, which Fisher's transform offsets.
    bounded = jnp.clip(estimate, -NEARLY_ONE, NEARLY_ONE)
    variance /= jnp.where(own, jnp.maximum(1 - r**2, 1 - NEARLY_ONE) ** 2, 1)
    # For the others, the second-order term of that transform removes the skew of a correlation.
    skew = jnp.clip(r * shift / jnp.maximum(1 - r**2, 1 - NEARLY_ONE), -_MOST_SKEW, _MOST_SKEW)
    compared = with_diagonal(jnp.where(own, jnp.arctanh(bounded), shift * (1 + skew)), 0)
    statistic = _wald(compared, variance, jnp.array(rows.sizes, n.dtype), rows.size)
    return Differences(bounded, statistic, chi_square_tail(statistic, len(n) - 1))


@padded
@in_stages
def differences(rows: Rows, n: Array) -> Differences:
    """Test each pair for equal partial correlations. `n` holds the groups' effective sizes."""
    return _test_in_rounds(*common_network.prepare(rows, n), n)


@compiled()
def _test_in_rounds(rows: Rows, correlation: Array, used: Array, n: Array) -> Differences:
    rate = jnp.where(
        jnp.array(rows.sizes).min() >= _MANY_UNITS, _FREEING_RATE, _FREEING_RATE_FOR_FEW
    )
    State = tuple[Array, Network, Array, Differences]

    def test_again(state: State) -> State:
        rounds, network, own, _ = state
        network = common_network.refit(network, correlation, used, own, n)
        tested = _test_pairs(rows, correlation, network, own, n)
        found = own | rejections(tested.p_value, rate, "fdr", rows.size)
        return jnp.where((found == own).all(), _MOST_ROUNDS, rounds + 1), network, found, tested

    zero = jnp.zeros_like(correlation)
    start = (
        jnp.int32(0),
        Network(zero, zero[:, 0] + 1),
        zero[0] > 0,
        Differences(zero, zero[0], zero[0]),
    )
    return lax.while_loop(lambda state: state[0] < _MOST_ROUNDS, test_again, start)[3]


def permutation_test(
    rows: Rows, n: Array, key: Array | None, permutations: int
) -> tuple[Array, Array]:
    """The global statistic, and the share of relabellings of the units that reach it.

    Every relabelling standardises its groups afresh, as the true labels did. The statistic sums
    over so many pairs that it would otherwise pick up even that small difference in treatment.
    """
    rows, _, used = common_network.prepare(rows, n)
    return _permute(rows, used, n, key, permutations)


@compiled("permutations")
def _permute(
    rows: Rows, used: Array, n: Array, key: Array | None, permutations: int
) -> tuple[Array, Array]:
    key = jax.random.key(0) if key is None else key
    pooled, k = rows.pooled(), len(n)
    scores, dtype = jnp.asarray(pooled.scores[0]), n.dtype
    (count, p), total = scores.shape, scores.T @ scores
    slopes = least_squares(total[None] / count, 1e-12 * used[None].astype(dtype), n.sum()[None])[0]
    (residual_map,), (r,) = _standardized_maps(slopes, total[None] / count, jnp.ones(1, dtype))
    variance = score_variance(pooled, 0, scores @ residual_map.T, r) + variance_floor(dtype) ** 2
    labels = np.repeat(np.arange(k, dtype=np.int32), rows.unit_counts)
    shares = jnp.array(rows.unit_counts, dtype) / len(labels)
    ends = np.cumsum(rows.unit_counts)[:-1]

    def relabel(places: Array) -> Array:
        """The groups' covariances of residuals, once unit i has taken the label at `places[i]`."""
        group = pooled.per_row(0, jnp.asarray(labels)[places])
        members = (group == jnp.arange(k)[:, None]).astype(dtype)
        members /= members.sum(1, keepdims=True)
        centred = scores - (members @ scores)[group]
        spread = jnp.maximum(members @ centred**2, variance_floor(dtype))
        left = (centred * lax.rsqrt(spread)[group]) @ residual_map.T
        if rows.units is not None:  # the groups' numbers of rows vary, so each is a set of weights
            return (left.T * members[:, None]) @ left
        ordered = left[jnp.zeros_like(places).at[places].set(jnp.arange(count, dtype=places.dtype))]
        return jnp.stack([correlate(part) for part in jnp.split(ordered, ends)])

    def statistic(turn: Array) -> Array:
        shuffled = jax.random.permutation(jax.random.fold_in(key, turn), len(labels))
        means = mean_scores(relabel(jnp.where(turn == 0, jnp.arange(len(labels)), shuffled)), r)
        wald = jnp.tensordot(shares, (means - jnp.tensordot(shares, means, 1)) ** 2, 1) / variance
        odds = (wald - (k - 2)) / 2 + math.log(_DIFFERING_SHARE / (1 - _DIFFERING_SHARE))
        return with_diagonal(jax.nn.softplus(odds), 0).sum() / 2

    def statistics(together: int) -> Array:
        turns = jnp.arange(together * math.ceil((permutations + 1) / together))
        return lax.map(jax.vmap(statistic), turns.reshape(-1, together)).ravel()[: permutations + 1]

    values = within_budget(
        lambda budget: min(budget.how_many_fit(k * p * (count + p)), permutations + 1), statistics
    )
    reached = (values >= values[0] * (1 - _TIE)).mean(dtype=dtype)
    return values[0], jnp.where(jnp.isnan(values[0]), jnp.nan, reached)
