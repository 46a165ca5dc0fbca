"""Tests and intervals for edges, from the residuals of node-wise regressions.

Groups are on axis −3, so everything here also works on a stack of replicates.
"""

import math
from typing import Annotated, NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import erfc, ndtri

from jaxgraph._core.deferred import jit
from jaxgraph._core.numerics.arguments import as_given, like, per_group, regression_units
from jaxgraph._core.numerics.distributions import as_chi_square, chi_square_tail, student_quantile
from jaxgraph._core.numerics.linalg import average_with_transpose, outer, residuals, with_diagonal
from jaxgraph._core.types import Array, Layout, Number, Pairwise, PerVariable, exportable

# The bias correction can overshoot ±1. This much inside stays inside after rounding.
NEARLY_ONE = 1 - 1e-6
# Between these, a measured correlation between groups is more than noise and less than identity.
_FAINT_OVERLAP, _MOST_OVERLAP = 0.05, 0.98


@exportable
class DebiasedEstimates(NamedTuple):
    """Bias-corrected partial correlations, and how many observations stand behind each."""

    estimate: Pairwise  # (k, p, p), zero on the diagonal
    freedom: PerVariable  # (k, p); a pair has the mean of its two nodes' values
    # (k, p, p) each estimate's variance over that for independent Gaussian rows, if it was measured
    inflation: Annotated[Array, Layout("pp", fill=1)] | None = None
    inflation_freedom: Array | None = None  # (k, 1, 1) the degrees of freedom of that measurement
    # (k, k, p) if the groups share subjects, how their estimates of each variable's pairs correlate
    overlap: Annotated[Array, Layout("p")] | None = None

    @property
    def pair_freedom(self) -> Array:
        """Degrees of freedom of each pair, shaped like `estimate`."""
        return (self.freedom[..., :, None] + self.freedom[..., None, :]) / 2

    @property
    def scores(self) -> Array:
        """Standard normal where there is no edge."""
        return normal_scores(self.estimate, self.pair_freedom, *self[2:4])

    @property
    def pair_overlap(self) -> Array | None:
        """`overlap` for each pair."""
        overlap = self.overlap
        return None if overlap is None else overlap_of(overlap, overlap, overlap)

    def fisher(self) -> tuple[Array, Array]:
        """Fisher's transform of the estimate, and the inverse of its variance."""
        transformed = jnp.arctanh(jnp.clip(self.estimate, -NEARLY_ONE, NEARLY_ONE))
        weight = jnp.maximum(self.pair_freedom - 2, 1)
        return transformed, weight if self.inflation is None else weight / self.inflation


def normal_scores(
    estimate: Array, freedom: Array, inflation: Array | None, inflation_freedom: Array | None
) -> Array:
    """`DebiasedEstimates.scores`, for any pairs with these degrees of freedom."""
    scores = jnp.sqrt(freedom) * estimate
    if inflation is None or inflation_freedom is None:
        return scores
    return jnp.sign(scores) * jnp.sqrt(as_chi_square(scores**2 / inflation, 1, inflation_freedom))


def overlap_of(here: Array, there: Array, everyone: Array) -> Array:
    """(k, k, m, m') how groups' estimates of each pair correlate, through shared subjects.

    It is the product of the overlaps of the pair's two variables, over the mean overlap of all.
    """
    real = jnp.diagonal(everyone, axis1=-3, axis2=-2)[..., :1].mT[..., None, :, :]
    typical = everyone.sum(-1, keepdims=True) / real.sum(-1, keepdims=True)
    product = here.clip(0)[..., None] * there.clip(0)[..., None, :]
    product /= jnp.maximum(typical, _FAINT_OVERLAP)[..., None]
    same = jnp.eye(here.shape[-2], dtype=bool)[..., None, None]
    return jnp.where(same, 1, jnp.minimum(product, _MOST_OVERLAP))


def summed_squares(scores: Array, overlap: Array | None) -> Array:
    """The sum of k squared normal scores, made to follow χ²(k) even if they are correlated.

    The tail of such a sum is set by the largest eigenvalue of their correlations, for which the
    largest row sum stands. The sum's deviance from k is divided by it, and turned back into a sum.
    """
    squared, k = (scores**2).sum(-3), scores.shape[-3]
    if overlap is None:
        return squared
    ratio = jnp.maximum(squared / k, 1)
    deviance = (ratio - 1 - jnp.log(ratio)) / overlap.sum(-3).max(-3)
    guess = 1 + deviance + jnp.log1p(deviance + jnp.sqrt(2 * deviance))
    return jnp.minimum(squared, k * (1 + deviance + jnp.log(guess)))


def freedom_left(coefficients: Array, n: Array, finite_sample: bool) -> Array:
    """The (k, m) degrees of freedom that some regressions leave."""
    spent = 1 + (coefficients != 0).sum(-1)
    return jnp.maximum(n[:, None] - (spent if finite_sample else 0 * spent).astype(n.dtype), 1)


@exportable
class EdgeStatistics(NamedTuple):
    """Each is (p, p) or (k, p, p), and zero on the diagonal."""

    estimate: Array
    standard_error: Array


@jit("finite_sample")
def edge_statistics(
    correlation: Array, coefficients: Array, n: Number, *, finite_sample: bool = True
) -> EdgeStatistics:
    """THP's bias-corrected `estimate` of each partial correlation, and its `standard_error`.

    The standard error is that of Gaussian rows, (1 − estimate²) / √n.

    Args:
        correlation: A (p, p) or (k, p, p) correlation or covariance, in any units.
        coefficients: Of that shape: row j regresses variable j, as from `least_squares`.
        n: The number of observations: one number, or one for each group.
        finite_sample: Subtract the fitted coefficients from n.

    >>> found = edge_statistics(jnp.array([[1.0, 0.6], [0.6, 1.0]]), jnp.zeros((2, 2)), 101)
    >>> [round(float(x[0, 1]), 3) for x in found]
    [0.6, 0.064]
    """
    matrices, _, slopes = regression_units(correlation, None)
    given = like(matrices, coefficients).reshape(slopes.shape) / slopes
    variance = residuals(matrices, jnp.arange(given.shape[-1]), given)[1][..., 0]
    found = debias(matrices, given, variance, per_group(matrices, n), finite_sample)
    error = jnp.maximum(1 - found.estimate**2, 1 - NEARLY_ONE) * lax.rsqrt(found.pair_freedom)
    statistics = EdgeStatistics(found.estimate, with_diagonal(error, 0))
    return as_given(correlation, statistics, *statistics._fields)


@jit("finite_sample")
def debias(
    correlation: Array, coefficients: Array, variance: Array, n: Array, finite_sample: bool
) -> DebiasedEstimates:
    """Ren et al.'s statistic (9), scaled to estimate the partial correlation."""
    covariance = _residual_covariance(correlation, coefficients)
    corrected = average_with_transpose(covariance + 2 * coefficients * variance[:, None, :])
    estimate = with_diagonal(corrected * outer(lax.rsqrt(variance)), 0)
    return DebiasedEstimates(estimate, freedom_left(coefficients, n, finite_sample))


def residual_correlation(correlation: Array, coefficients: Array, variance: Array) -> Array:
    """The correlations of the nodes' residuals."""
    covariance = average_with_transpose(_residual_covariance(correlation, coefficients))
    return covariance * outer(lax.rsqrt(variance))


def _residual_covariance(correlation: Array, coefficients: Array) -> Array:
    residual_map = with_diagonal(-coefficients, 1)
    return residual_map @ correlation @ residual_map.mT


def within_bounds(estimate: Array, of_residuals: Array, mutual: Array) -> Array:
    """Replace estimates beyond ±1, which (9) gives when two regressions disagree.

    If each node uses the other, the correlation `of_residuals` is minus the partial correlation.
    If only one does, the estimate e is a ratio like a t statistic's, whose correlation is
    e / √(1 + e²).
    """
    size = jnp.minimum(jnp.abs(of_residuals), NEARLY_ONE)
    bounded = jnp.where(mutual, jnp.sign(estimate) * size, estimate * lax.rsqrt(1 + estimate**2))
    return jnp.where(jnp.abs(estimate) < NEARLY_ONE, estimate, bounded)


def from_slopes(
    debiased: DebiasedEstimates, coefficients: Array, variance: Array
) -> DebiasedEstimates:
    """Where two nodes select each other, estimate from their two slopes alone.

    This varies less than (9) but is biased by about the same amount in every group, which
    suits a comparison between groups and not an interval.
    """
    slopes = coefficients * jnp.sqrt(variance[:, None, :] / variance[:, :, None])
    mutual = (coefficients != 0) & (coefficients.mT != 0)
    estimate = jnp.where(mutual, average_with_transpose(slopes), debiased.estimate)
    return debiased._replace(estimate=estimate)


@jit()
def chi(debiased: DebiasedEstimates) -> tuple[Pairwise, Pairwise]:
    """The statistic U of (11), chi-distributed where no group has the edge, and its p-value."""
    squared = summed_squares(debiased.scores, debiased.pair_overlap)
    return jnp.sqrt(squared), chi_square_tail(squared, debiased.estimate.shape[-3])


@jit("alternative")
def linear(
    debiased: DebiasedEstimates, signs: Annotated[Array, Layout("pp", fill=1)], alternative: str
) -> tuple[Pairwise, Pairwise]:
    """−V/√k of (19), which is standard normal and grows with Σ_t signs[t]·ω_t, and its p-value."""
    signs = (signs[:, None, None] if signs.ndim == 1 else signs).astype(debiased.estimate.dtype)
    variance = (signs**2).sum(-3)
    if (overlap := debiased.pair_overlap) is not None:
        variance = (signs[:, None] * signs * overlap).sum((-4, -3)).clip(1 - _MOST_OVERLAP)
    statistic = with_diagonal(-(signs * debiased.scores).sum(-3) / jnp.sqrt(variance), 0)
    if alternative == "two-sided":
        return statistic, erfc(jnp.abs(statistic) / math.sqrt(2))
    toward = statistic if alternative == "greater" else -statistic
    return statistic, with_diagonal(erfc(toward / math.sqrt(2)) / 2, 1)


@jit()
def difference(debiased: DebiasedEstimates) -> tuple[Pairwise, Pairwise]:
    """Cochran's Q for equal partial correlations in all groups, and its p-value."""
    values, weights = debiased.fisher()
    pooled = (weights * values).sum(-3, keepdims=True) / weights.sum(-3, keepdims=True)
    statistic = (weights * (values - pooled) ** 2).sum(-3)
    return statistic, chi_square_tail(statistic, values.shape[-3] - 1)


@jit()
def interval(debiased: DebiasedEstimates, level: Number) -> tuple[Pairwise, Pairwise]:
    """Lower and upper confidence limits for each partial correlation."""
    values, weights = debiased.fisher()
    quantile = -ndtri(jnp.asarray((1 - level) / 2, values.dtype))
    if debiased.inflation_freedom is not None:
        quantile = student_quantile(quantile, debiased.inflation_freedom)
    margin = quantile * lax.rsqrt(weights)
    return with_diagonal(jnp.tanh(values - margin), 1), with_diagonal(jnp.tanh(values + margin), 1)
