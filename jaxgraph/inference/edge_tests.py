"""Tests and intervals for edges, from the residuals of node-wise regressions.

Groups are on axis −3, so everything here also works on a stack of replicates.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import erfc, ndtri

from jaxgraph.core.compiled import compiled
from jaxgraph.core.linalg import average_with_transpose, outer, with_diagonal
from jaxgraph.core.types import Array, Number
from jaxgraph.inference.distributions import chi_square_tail


class Evidence(NamedTuple):
    """Bias-corrected partial correlations, and how many observations stand behind each."""

    estimate: Array  # (k, p, p), zero on the diagonal
    freedom: Array  # (k, p); a pair has the mean of its two nodes' values

    @property
    def pair_freedom(self) -> Array:
        """Degrees of freedom of each pair, shaped like `estimate`."""
        return (self.freedom[..., :, None] + self.freedom[..., None, :]) / 2

    @property
    def scores(self) -> Array:
        """Standard normal where there is no edge."""
        return jnp.sqrt(self.pair_freedom) * self.estimate

    def fisher(self) -> tuple[Array, Array]:
        """Fisher's transform of the estimate, and the inverse of its variance."""
        limit = 1 - 1e-6  # the bias correction can overshoot ±1
        transformed = jnp.arctanh(jnp.clip(self.estimate, -limit, limit))
        return transformed, jnp.maximum(self.pair_freedom - 2, 1)


def weigh_evidence(
    correlation: Array, coefficients: Array, variance: Array, n: Array, finite_sample: bool
) -> Evidence:
    """Ren et al.'s statistic (9), scaled to estimate the partial correlation."""
    residual_map = with_diagonal(-coefficients, 1)
    covariance = residual_map @ correlation @ residual_map.mT
    corrected = average_with_transpose(covariance + 2 * coefficients * variance[:, None, :])
    estimate = with_diagonal(corrected * outer(lax.rsqrt(variance)), 0)
    spent = 1 + (coefficients != 0).sum(-1) if finite_sample else jnp.zeros_like(variance)
    return Evidence(estimate, jnp.maximum(n[:, None] - spent, 1))


def from_slopes(evidence: Evidence, coefficients: Array, variance: Array) -> Evidence:
    """Where two nodes select each other, estimate from their two slopes alone.

    This varies less than (9) but is biased by about the same amount in every group, which
    suits a comparison between groups and not an interval.
    """
    slopes = coefficients * jnp.sqrt(variance[:, None, :] / variance[:, :, None])
    mutual = (coefficients != 0) & (coefficients.mT != 0)
    estimate = jnp.where(mutual, average_with_transpose(slopes), evidence.estimate)
    return evidence._replace(estimate=estimate)


@compiled()
def chi(evidence: Evidence) -> tuple[Array, Array]:
    """The statistic U of (11), chi-distributed where no group has the edge, and its p-value."""
    squared = (evidence.scores**2).sum(-3)
    return jnp.sqrt(squared), chi_square_tail(squared, evidence.estimate.shape[-3])


@compiled("alternative")
def linear(evidence: Evidence, signs: Array, alternative: str) -> tuple[Array, Array]:
    """−V/√k of (19), which is standard normal and grows with Σ_t signs[t]·ω_t, and its p-value."""
    signs = signs.astype(evidence.estimate.dtype)
    statistic = -(signs * evidence.scores).sum(-3) / jnp.sqrt((signs**2).sum(-3))
    statistic = with_diagonal(statistic, 0)
    if alternative == "two-sided":
        return statistic, erfc(jnp.abs(statistic) / math.sqrt(2))
    toward = statistic if alternative == "greater" else -statistic
    return statistic, with_diagonal(erfc(toward / math.sqrt(2)) / 2, 1)


@compiled()
def difference(evidence: Evidence) -> tuple[Array, Array]:
    """Cochran's Q for equal partial correlations in all groups, and its p-value."""
    values, weights = evidence.fisher()
    pooled = (weights * values).sum(-3, keepdims=True) / weights.sum(-3, keepdims=True)
    statistic = (weights * (values - pooled) ** 2).sum(-3)
    return statistic, chi_square_tail(statistic, values.shape[-3] - 1)


@compiled()
def interval(evidence: Evidence, level: Number) -> tuple[Array, Array]:
    """Lower and upper confidence limits for each partial correlation."""
    values, weights = evidence.fisher()
    margin = -ndtri(jnp.asarray((1 - level) / 2, values.dtype)) * lax.rsqrt(weights)
    return with_diagonal(jnp.tanh(values - margin), 1), with_diagonal(jnp.tanh(values + margin), 1)
