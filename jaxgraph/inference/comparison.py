"""The test of whether each pair's partial correlation differs between the groups.

It uses residuals from regressions that the groups share. Fitted to each group apart, regressions
follow that group's own outliers and subjects, which hides the very variation that a test needs.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxgraph._core.deferred import jit
from jaxgraph._core.numerics.distributions import chi_square_tail
from jaxgraph._core.numerics.linalg import (
    average_with_transpose,
    diagonal,
    outer,
    variance_floor,
    with_diagonal,
)
from jaxgraph._core.types import Array, Number, Pairwise
from jaxgraph.data.correlations.pair_scores import (
    Explained,
    PairScores,
    from_offsets,
    offsets_for,
    overlap,
)
from jaxgraph.inference import common_network
from jaxgraph.inference.common_network import Network, Pooled
from jaxgraph.inference.confounders import Confounders
from jaxgraph.inference.multiplicity import rejections
from jaxgraph.inference.robust import mean_over_pairs
from jaxgraph.inference.wald import Covariances, Pairs, relative_variances, wald

# Later rounds free hardly any more pairs.
MOST_ROUNDS = 4


class Differences(NamedTuple):
    """For each pair, the groups' estimates and a test that they are equal."""

    estimate: Pairwise  # (k, p, p)
    statistic: Pairwise  # (p, p), χ²(k − 1) where they are
    p_value: Pairwise


class Residuals(NamedTuple):
    """The groups' residuals from a common network."""

    maps: Array  # (k, p, p) from the columns to residuals of pooled variance 1
    pairs: Pairs

    @classmethod
    def of(cls, data: Pooled, network: Network, own: Array, n: Array) -> "Residuals":
        """For a `network` in which the `own` pairs have slopes of their own."""
        shares, floor = n / n.sum(), variance_floor(n.dtype)
        maps = with_diagonal(-network.coefficients, 1) * network.scale[:, None, :]
        fitted = average_with_transpose(maps @ data.definite @ maps.mT)
        factor = lax.rsqrt(jnp.maximum(shares @ diagonal(fitted), floor))
        maps, fitted = factor[:, None] * maps, fitted * outer(factor)
        left = fitted
        if data.measured.influences[0] is not None:
            left = average_with_transpose(maps @ data.measured.correlation @ maps.mT)
        both = (
            Covariances(x, diagonal(x)[:, :, None], diagonal(x)[:, None]) for x in (fitted, left)
        )
        slopes = network.coefficients * factor[:, None] / factor
        return cls(maps, Pairs.of(next(both), next(both), (slopes, slopes.mT), own, shares))


def _test_pairs(data: Pooled, residuals: Residuals, held: Confounders | None) -> Differences:
    (rows, _, influences), (maps, pairs) = data.measured, residuals
    scores = rows.each_group(PairScores.of, influences, maps, pairs.r)
    if held is not None:
        slopes = average_with_transpose(held.slopes(lambda t, weights: scores[t].summed(weights)))
        pairs = pairs.adjusted(held, slopes)
        scores = [
            x._replace(explained=Explained(own, slopes))
            for x, own in zip(scores, held.basis, strict=True)
        ]
    variances, noises = zip(
        *rows.each_group(lambda own, x: (x.variance(own), x.noise(own)), scores), strict=True
    )
    noise = 1 if noises[0] is None else outer(jnp.stack(noises))
    variance, shared = pairs.on_compared_scale(jnp.stack(variances)), None
    if rows.links is not None:
        offsets = offsets_for(maps.shape[-1])
        shared = from_offsets(lax.map(lambda d: overlap(rows, [x.at(d) for x in scores]), offsets))
    level = mean_over_pairs(relative_variances(variance / noise, rows), rows.size)
    statistic = with_diagonal(wald(pairs.compared, variance, rows, level, noise, shared, held), 0)
    estimate = with_diagonal(pairs.estimate, 0)
    return Differences(estimate, statistic, chi_square_tail(statistic, len(maps) - 1))


class Compared(NamedTuple):
    """The outcome of the last round."""

    differences: Differences
    network: Network
    own: Array  # the pairs that had slopes of their own


@jit()
def compare_in_rounds(data: Pooled, n: Array, rate: Number) -> Compared:
    """Test all pairs, free those that differ at this false discovery `rate`, and repeat."""
    State = tuple[Array, Array, Compared]
    held = Confounders.between_units(data.measured.rows)

    def test_again(state: State) -> State:
        rounds, own, last = state
        network = common_network.refit(last.network, data.definite, data.used, own, n)
        tested = _test_pairs(data, Residuals.of(data, network, own, n), held)
        found = own | rejections(tested.p_value, rate, "fdr", data.measured.rows.size) & (rate > 0)
        rounds = jnp.where((found == own).all(), MOST_ROUNDS, rounds + 1)
        return rounds, found, Compared(tested, network, own)

    zero = jnp.zeros_like(data.definite)
    blank = Compared(
        Differences(zero, zero[0], zero[0]), Network(zero, zero[:, 0] + 1), zero[0] > 0
    )
    start = jnp.int32(0), blank.own, blank
    return lax.while_loop(lambda state: state[0] < MOST_ROUNDS, test_again, start)[2]
