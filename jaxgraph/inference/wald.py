"""From a block of pairs' residual correlations to the statistic that compares the groups."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxgraph._core.numerics.distributions import as_chi_square
from jaxgraph._core.numerics.linalg import variance_floor
from jaxgraph._core.numerics.segments import segment_sums
from jaxgraph._core.types import Array, Number
from jaxgraph.data.sample import Rows
from jaxgraph.inference.confounders import Confounders
from jaxgraph.inference.robust import OWN_SHARE
from jaxgraph.solvers.nodewise.debiased import NEARLY_ONE

# A larger correction for skew comes from a few wild units, where the expansion fails.
_MOST_SKEW = 0.1
# A group's own level of variance is taken at half its logarithm if it has only this many units.
_UNITS_FOR_A_LEVEL = 4
# Groups that are copies of each other differ by rounding, against this share of their variance.
_RIDGE = 1e-4


class Covariances(NamedTuple):
    """Of m residuals with m' others, in k groups."""

    between: Array  # (k, m, m')
    here: Array  # (k, m, 1) variances
    there: Array  # (k, 1, m')


class Pairs(NamedTuple):
    """(k, m, m') arrays for residuals of pooled variance 1."""

    r: Array  # their correlation: pooled, or a group's own if the pair has its own slopes
    shift: Array  # their mean score about that
    slopes: Array  # the mean of the two ends' slopes on each other
    own: Array  # (m, m')

    @classmethod
    def of(
        cls,
        fitted: Covariances,
        left: Covariances,
        slopes: tuple[Array, Array],
        own: Array,
        shares: Array,
    ) -> "Pairs":
        """From the residuals' covariances as `fitted`, and as they are `left` in the rows.

        The `slopes` are those of the first ends on the second, and of the second on the first.
        """
        floor = variance_floor(shares.dtype)
        here, there = (jnp.sqrt(jnp.maximum(x, floor)) for x in fitted[1:])
        r = jnp.where(
            own, fitted.between / (here * there), jnp.tensordot(shares, fitted.between, 1)
        )
        ratio = jnp.where(own, there / here, 1)
        shift = left.between - r * (left.here + left.there) / 2
        return cls(r, shift, (slopes[0] * ratio + slopes[1] / ratio) / 2, own)

    @property
    def estimate(self) -> Array:
        """The partial correlations.

        Under a shared slope, a group's is the pooled one plus its mean score. A freed pair is
        judged by its slopes: they carry a real difference in full, but only part of a chance one.
        """
        found = jnp.where(self.own, self.slopes, self.r + 2 * self.slopes + self.shift)
        return jnp.clip(found, -NEARLY_ONE, NEARLY_ONE)

    def adjusted(self, held: Confounders, slopes: Array) -> "Pairs":
        """As they would be if all groups had the same covariates, given the scores' `slopes`."""
        due = jnp.tensordot(held.gaps, slopes, 1)
        return self._replace(shift=self.shift - due, slopes=self.slopes - self.own * due)

    @property
    def _room(self) -> Array:
        return jnp.maximum(1 - self.r**2, 1 - NEARLY_ONE)

    @property
    def compared(self) -> Array:
        """Fisher's transform of a freed pair; of the others, its term that removes their skew."""
        skew = jnp.clip(self.r * self.shift / self._room, -_MOST_SKEW, _MOST_SKEW)
        return jnp.where(self.own, jnp.arctanh(self.estimate), self.shift * (1 + skew))

    def on_compared_scale(self, variance: Array) -> Array:
        """The variance of `compared`, from that of the mean scores."""
        return variance / jnp.where(self.own, self._room**2, 1)


def _units(rows: Rows) -> tuple[Array, Array]:
    """(k, 1, 1) each group's effective units, and their degrees of freedom."""
    each = jnp.array(rows.each_group(lambda own: own.effective_units(0)))
    return each[:, 0, None, None], each[:, 1, None, None]


def relative_variances(variance: Array, rows: Rows) -> Array:
    """A unit's variance in each group, over that in all."""
    units, degrees = _units(rows)
    per_unit = variance * units + variance_floor(variance.dtype) ** 2
    return per_unit * degrees.sum() / (degrees * per_unit).sum(0)


def wald(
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
        noise: What else is known to scale each variance.
        overlap: (k, k, m, m') the estimates' correlations, if the groups share subjects.
        held: The covariates that the estimates and their variances were adjusted for.
    """
    k, (units, degrees), floor = len(estimate), _units(rows), variance_floor(variance.dtype)
    per_unit, share = variance * units + floor**2, degrees / degrees.sum()
    kept = 1 if held is None else jnp.maximum(1 - held.rank / (sum(rows.sizes) - k), floor)
    per_unit /= kept
    expected = noise * (level + floor) ** (units / (units + _UNITS_FOR_A_LEVEL))
    pooled = expected * (share * per_unit / expected).sum(0)
    blend, identity = pooled + OWN_SHARE * (per_unit - pooled), jnp.eye(k, dtype=share.dtype)
    # The error of the covariates' slopes moves the groups in proportion to their gaps.
    of_slopes: Any = 0
    if held is not None:
        shares = jnp.stack([own.sum() for own in held.weights])[:, None, None]
        of_slopes = (held.gaps @ held.gaps.T)[..., None, None] * (shares**2 * blend / units).sum(0)
    if overlap is None:
        weight = units / blend
        leverage = weight / weight.sum(0)
        statistic = (weight * (estimate - (leverage * estimate).sum(0)) ** 2).sum(0)
        if held is not None:
            statistic = _against_first(estimate, identity[..., None, None] / weight + of_slopes)
        return as_chi_square(statistic, k - 1, jnp.maximum(kept * degrees.sum(), 1))
    # Differences within a subject have no skew to offset, so only the other units' part is pooled.
    alone, subjects = _unpaired(rows)
    spread = jnp.sqrt(per_unit * (blend / per_unit) ** alone / units)
    covariance = (overlap + _RIDGE * identity[..., None, None]) * spread[
        :, None
    ] * spread + of_slopes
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
