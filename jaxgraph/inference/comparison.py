"""The test of whether each pair's partial correlation differs between the groups.

It uses residuals from regressions that the groups share. Fitted to each group apart, regressions
follow that group's own outliers and subjects, which hides the very variation that a test needs.

A shared slope that truly differs biases the tests of the pairs around it. So pairs that seem to
differ are freed, to have a slope for each group, and all are tested again.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxgraph._core.launch import compiled, in_stages, namespace, padded
from jaxgraph._core.numerics.distributions import as_chi_square, chi_square_tail
from jaxgraph._core.numerics.linalg import (
    average_with_transpose,
    diagonal,
    outer,
    sum_groups,
    variance_floor,
    with_diagonal,
)
from jaxgraph._core.numerics.segments import segment_sums
from jaxgraph._core.types import Array, Number, Pairwise, PerVariable
from jaxgraph.data.correlations.pair_scores import (
    Explained,
    PairScores,
    from_offsets,
    offsets_for,
    overlap,
)
from jaxgraph.data.sample import Rows
from jaxgraph.inference import common_network
from jaxgraph.inference.common_network import Network, Pooled
from jaxgraph.inference.confounders import Confounders
from jaxgraph.inference.measured import without_ranks
from jaxgraph.inference.multiplicity import rejections
from jaxgraph.inference.robust import OWN_SHARE, mean_over_pairs
from jaxgraph.solvers.nodewise.debiased import NEARLY_ONE

# Later rounds free hardly any more pairs.
MOST_ROUNDS = 4
CAUTIOUS_FREEING_RATE = 0.1


class Covariances(NamedTuple):
    """The covariances of m nodes' residuals with m' others', in k groups."""

    between: Array  # (k, m, m')
    here: Array  # (k, m, 1) variances
    there: Array  # (k, 1, m')


class Pairs(NamedTuple):
    """A block of pairs, in (k, m, m') arrays. The residuals have a pooled variance of 1."""

    r: Array  # their correlation: pooled, or each group's if the pair is freed
    shift: Array  # their mean score about that
    slopes: Array  # the mean of the two ends' slopes on each other
    freed: Array  # (m, m') whether the pair has a slope for each group

    @classmethod
    def of(
        cls,
        fitted: Covariances,
        observed: Covariances,
        slopes: tuple[Array, Array],
        freed: Array,
        shares: Array,
    ) -> "Pairs":
        """From the residuals' covariances under the `fitted` correlations, and as `observed`.

        They differ only if the correlations had to be made definite. The `slopes` are those of the
        first ends on the second, and of the second on the first.
        """
        floor = variance_floor(shares.dtype)
        here, there = (jnp.sqrt(jnp.maximum(x, floor)) for x in fitted[1:])
        r = jnp.where(
            freed, fitted.between / (here * there), jnp.tensordot(shares, fitted.between, 1)
        )
        ratio = jnp.where(freed, there / here, 1)
        shift = observed.between - r * (observed.here + observed.there) / 2
        return cls(r, shift, (slopes[0] * ratio + slopes[1] / ratio) / 2, freed)

    @property
    def estimate(self) -> Array:
        """The partial correlations.

        Under a shared slope, a group's is the pooled one plus its mean score. A freed pair is
        judged by its slopes: they carry a real difference in full, but only part of a chance one.
        """
        found = jnp.where(self.freed, self.slopes, self.r + 2 * self.slopes + self.shift)
        return jnp.clip(found, -NEARLY_ONE, NEARLY_ONE)

    def adjusted(self, held: Confounders, slopes: Array) -> "Pairs":
        """As they would be if all groups had the same covariates, given the scores' `slopes`."""
        due = jnp.tensordot(held.gaps, slopes, 1)
        return self._replace(shift=self.shift - due, slopes=self.slopes - self.freed * due)

    @property
    def _unexplained(self) -> Array:
        return jnp.maximum(1 - self.r**2, 1 - NEARLY_ONE)

    @property
    def compared(self) -> Array:
        """Fisher's transform if the pair is freed, or else its mean score corrected for skew."""
        # A larger correction comes from a few wild units, where the expansion fails.
        skew = jnp.clip(self.r * self.shift / self._unexplained, -0.1, 0.1)
        return jnp.where(self.freed, jnp.arctanh(self.estimate), self.shift * (1 + skew))

    def on_compared_scale(self, variance: Array) -> Array:
        """The variance of `compared`, from that of the mean scores."""
        return variance / jnp.where(self.freed, self._unexplained**2, 1)


def _units(rows: Rows) -> tuple[Array, Array]:
    """(k, 1, 1) each group's effective units, and their degrees of freedom."""
    each = jnp.array(rows.each_group(lambda own: own.effective_units(0)))
    return each[:, 0, None, None], each[:, 1, None, None]


def relative_variances(variance: Array, rows: Rows) -> Array:
    """The variance of one unit's score in each group, over that in all groups."""
    units, degrees = _units(rows)
    per_unit = variance * units + variance_floor(variance.dtype) ** 2
    return per_unit * degrees.sum() / sum_groups(degrees * per_unit)


def welch_statistic(
    estimate: Array,
    variance: Array,
    rows: Rows,
    level: Array,
    noise: Number,
    overlap: Array | None,
    held: Confounders | None,
) -> Array:
    """Welch's statistic for equal means, from variances that are partly pooled.

    Args:
        estimate: (k, m, m'), as is its `variance`.
        level: (k, 1, 1) the mean `relative_variances`, which is high in a group with heavy tails.
        noise: The factor by which gaps or coarse answers raise each variance.
        overlap: (k, k, m, m') the estimates' correlations, if the groups share subjects.
        held: The covariates that the estimates and their variances were adjusted for.
    """
    k, (units, degrees), floor = len(estimate), _units(rows), variance_floor(variance.dtype)
    per_unit, share = variance * units + floor**2, degrees / degrees.sum()
    kept = 1 if held is None else jnp.maximum(1 - held.rank / (sum(rows.sizes) - k), floor)
    per_unit /= kept
    # A group's level is shrunk towards 1: with four units, to half its logarithm.
    expected = noise * (level + floor) ** (units / (units + 4))
    pooled = expected * sum_groups(share * per_unit / expected)
    blend, identity = pooled + OWN_SHARE * (per_unit - pooled), jnp.eye(k, dtype=share.dtype)
    # The error of the covariates' slopes moves the groups in proportion to their gaps.
    of_slopes: Any = 0
    if held is not None:
        shares = jnp.stack([own.sum() for own in held.weights])[:, None, None]
        of_slopes = (held.gaps @ held.gaps.T)[..., None, None] * sum_groups(
            shares**2 * blend / units
        )
    if overlap is None:
        weight = units / blend
        leverage = weight / sum_groups(weight)
        statistic = sum_groups(weight * (estimate - sum_groups(leverage * estimate)) ** 2)[0]
        if held is not None:
            statistic = _against_first(estimate, identity[..., None, None] / weight + of_slopes)
        return as_chi_square(statistic, k - 1, jnp.maximum(kept * degrees.sum(), 1))
    # Differences within a subject have no skew to offset, so only the other units' part is pooled.
    alone, subjects = _unpaired(rows)
    spread = jnp.sqrt(per_unit * (blend / per_unit) ** alone / units)
    ridge = 1e-4 * identity[..., None, None]  # groups that are copies still differ by rounding
    covariance = (overlap + ridge) * spread[:, None] * spread + of_slopes
    statistic, paired = _against_first(estimate, covariance), 1 - (share * alone).sum()
    subjects *= (degrees + 1).sum() / sum(rows.sizes)
    freedom = jnp.maximum(kept * (subjects - 1 - (k - 1) * (1 - paired)), 1)
    left = jnp.maximum(freedom - (k - 2) * paired, 1)  # as for Hotelling's T²
    return as_chi_square(statistic * left / freedom, k - 1, left)


def _unpaired(rows: Rows) -> tuple[Array, Array]:
    """(k, 1, 1) the share of each group's subjects that are in no other, and the number of all."""
    assert rows.links is not None
    taken = [rows.multiplicity(t) for t in range(len(rows.links))]
    subject = jnp.concatenate(rows.links)
    visits = segment_sums(jnp.concatenate(taken), subject, len(subject), ordered=False)
    alone = [x @ (visits[own] == 1) / x.sum() for x, own in zip(taken, rows.links, strict=True)]
    return jnp.stack(alone)[:, None, None], (visits > 0).sum(dtype=visits.dtype)


def _against_first(estimate: Array, covariance: Array) -> Array:
    """The squared Mahalanobis length of the groups' differences from the first, by elimination."""
    State = tuple[Array, Array, Array]
    covariance = covariance[1:] - covariance[:1]
    covariance = covariance[:, 1:] - covariance[:, :1]

    def eliminate(t: Array, state: State) -> State:
        total, left, covariance = state
        pivot = covariance[t, t]
        slope = jnp.where(pivot > 0, covariance[t] / pivot, 0)
        total += jnp.where(pivot > 0, left[t] ** 2 / pivot, 0)
        return total, left - slope * left[t], covariance - slope[:, None] * covariance[t]

    start = jnp.zeros_like(estimate[0]), estimate[1:] - estimate[:1], covariance
    return lax.fori_loop(0, len(estimate) - 1, eliminate, start)[0]  # type: ignore[no-any-return]


class Differences(NamedTuple):
    """For each pair, the groups' estimates and a test that they are equal."""

    estimate: Pairwise  # (k, p, p)
    statistic: Pairwise  # (p, p), χ²(k − 1) where they are equal
    p_value: Pairwise


class CommonResiduals(NamedTuple):
    """The groups' residuals from the regressions that they share."""

    maps: Array  # (k, p, p) from the columns to residuals of pooled variance 1
    pairs: Pairs

    @classmethod
    def of(cls, data: Pooled, network: Network, freed: Array, n: Array) -> "CommonResiduals":
        """For a `network` in which the `freed` pairs have a slope for each group."""
        shares, floor = n / n.sum(), variance_floor(n.dtype)
        maps = with_diagonal(-network.coefficients, 1) * network.scale[:, None, :]
        fitted = average_with_transpose(maps @ data.definite @ maps.mT)
        factor = lax.rsqrt(jnp.maximum(shares @ diagonal(fitted), floor))
        maps, fitted = factor[:, None] * maps, fitted * outer(factor)
        observed = fitted
        if data.measured.influences[0] is not None:
            observed = average_with_transpose(maps @ data.measured.correlation @ maps.mT)
        both = (
            Covariances(x, diagonal(x)[:, :, None], diagonal(x)[:, None])
            for x in (fitted, observed)
        )
        slopes = network.coefficients * factor[:, None] / factor
        return cls(maps, Pairs.of(next(both), next(both), (slopes, slopes.mT), freed, shares))


def _test_pairs(data: Pooled, residuals: CommonResiduals, held: Confounders | None) -> Differences:
    """One round of tests, with the variances that the units' scores show."""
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
    statistic = with_diagonal(
        welch_statistic(pairs.compared, variance, rows, level, noise, shared, held), 0
    )
    estimate = with_diagonal(pairs.estimate, 0)
    return Differences(estimate, statistic, chi_square_tail(statistic, len(maps) - 1))


class Compared(NamedTuple):
    """The outcome of the last round."""

    differences: Differences
    network: Network
    freed: Array  # the pairs that had a slope for each group


@compiled()
def compare_in_rounds(data: Pooled, n: Array, rate: Number) -> Compared:
    """Test all pairs, free those that differ at this false discovery `rate`, and repeat."""
    State = tuple[Array, Array, Compared]
    held = Confounders.between_units(data.measured.rows)

    def test_again(state: State) -> State:
        rounds, freed, last = state
        network = common_network.refit(last.network, data.definite, data.used, freed, n)
        tested = _test_pairs(data, CommonResiduals.of(data, network, freed, n), held)
        found = freed | rejections(tested.p_value, rate, "fdr", data.measured.rows.size) & (
            rate > 0
        )
        rounds = jnp.where((found == freed).all(), MOST_ROUNDS, rounds + 1)
        return rounds, found, Compared(tested, network, freed)

    zero = jnp.zeros_like(data.definite)
    blank = Compared(
        Differences(zero, zero[0], zero[0]), Network(zero, zero[:, 0] + 1), zero[0] > 0
    )
    start = jnp.int32(0), blank.freed, blank
    return lax.while_loop(lambda state: state[0] < MOST_ROUNDS, test_again, start)[2]


def freeing_rate(rows: Rows) -> Number:
    """The false discovery rate at which pairs get a slope for each group.

    It is generous. But a freed pair's statistic shrinks, so paired groups get the lower rate at
    which they keep the power of swapping each subject's rows. With under 30 units, a group's own
    slope follows single subjects, so few pairs are freed.
    """
    xp, usual = namespace(rows.sizes), 0.6 if rows.links is None else 0.35
    rate = xp.where(xp.array(rows.sizes).min() >= 30, usual, CAUTIOUS_FREEING_RATE)
    return rate.astype(rows.variance_correction.dtype)  # type: ignore[no-any-return]


@padded
@in_stages
def differences(rows: Rows, n: Array, variables: PerVariable) -> Differences:
    """Test each pair for equal partial correlations.

    `n` holds the groups' effective sizes, and `variables` has an entry for each variable.
    """
    data = common_network.prepare(without_ranks(rows, len(variables)), n, len(variables))
    return compare_in_rounds(data, n, freeing_rate(rows)).differences
