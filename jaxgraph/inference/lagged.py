"""Tests of one series' lagged links, by the debiased lasso.

A link is tested by the covariance of two residuals: the source's, given the rest of the past, and
the target's. Arrays are (sources or targets, rows), with the rows in order of time.
"""

import math

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtri

from jaxgraph._core.launch import compiled
from jaxgraph._core.numerics.distributions import as_chi_square, student_quantile
from jaxgraph._core.numerics.linalg import inner
from jaxgraph._core.types import Array, Number


def _mean(values: Array, weights: Array) -> Array:
    return (values * weights).sum(1, keepdims=True) / jnp.maximum(weights.sum(1, keepdims=True), 1)


def _clipped(values: Array, weights: Array, at: float) -> tuple[Array, Array]:
    """Clip `at` so many standard deviations and centre; also say which values were within."""
    variance = _mean(values**2, weights)
    limit = at * jnp.sqrt(variance)
    # If most of the variance lies beyond, as an alarm's does, keep any size that five rows reach.
    rare = _mean(values**2 * (jnp.abs(values) > limit), weights) > variance / 2
    # Without the barrier, XLA turns this into a whole sort.
    largest, _ = lax.optimization_barrier(lax.top_k(jnp.abs(values) * (weights > 0), 5))
    limit = jnp.maximum(limit, rare * largest[:, -1:])
    inside = values.clip(-limit, limit)
    return (inside - _mean(inside, weights)) * (weights > 0), inside == values


def _lead(values: Array, steps: Array | int) -> Array:
    n = values.shape[1]
    return jnp.where(jnp.arange(n) < n - steps, jnp.roll(values, -steps, 1), 0)


def _bartlett_factor(new: Array, left: Array, n: Array) -> Array:
    """The factor on the variance, for the autocorrelation that the lags have not removed."""
    lags = jnp.arange(1, math.isqrt(new.shape[1]) + 1)

    def autocorrelations(lag: Array) -> list[Array]:
        return [inner(x, _lead(x, lag))[:, 0] / (inner(x, x)[:, 0] + 1e-30) for x in (new, left)]

    sources, targets = lax.map(autocorrelations, lags)
    # Centring alone gives some, which the degrees of freedom allow for.
    targets += (jnp.maximum(1 - lags / n, 0) / (n - 1))[:, None]
    # It counts three times, since it is underestimated and misleads the lassos too.
    return jnp.maximum(1 + 2 * 3 * (sources.T * (lags**2 <= n)) @ targets, 1)


def _kurtosis(values: Array, weights: Array) -> Array:
    """Kurtosis beyond 5, which clipped heavy tails do not reach, but rare events do."""
    return (_mean(values**4, weights) / (_mean(values**2, weights) ** 2 + 1e-30) - 5).clip(0)


def _as_poisson(squared: Array, skewness: Array) -> Array:
    """A Poisson count's likelihood ratio, from its squared score and skewness (Bennett 1962)."""
    excess = jnp.maximum(skewness * jnp.sqrt(squared), 0.01)
    return squared * 2 * ((1 + excess) * jnp.log1p(excess) - excess) / excess**2


def lagged_statistic(
    sources: Array, new: Array, seen: Array, left: Array, weights: Array, coefficients: Array
) -> tuple[Array, Array, Array]:
    """(sources, targets) statistics, standard normal where there is no link.

    The links' estimates and standard errors follow.

    Args:
        sources: The lagged values, `seen` where they are not missing.
        new: Their residuals, from regressions on the rest of the past.
        left: The targets' residuals under the `coefficients`, on rows with these `weights`.
    """
    known, n = seen * weights.max(0), weights.sum(1)
    # Without clipping, one wild row would make a discovery.
    new = _clipped(new, known, 3)[0]
    left, within = _clipped(left, weights, 2.5)
    # The mean holds later values, so centring ties a residual to the sources after it
    # (Nickell 1981). Adding those back cancels the bias.
    instrument = (
        new + sum(_lead(new, step) for step in range(1, len(new) // len(left) + 2)) / n.max()
    )
    denominator = (instrument * sources) @ (weights * within).T
    total = instrument @ (left * weights).T + coefficients * denominator
    usual = (new**2 @ weights.T) * _mean(left**2, weights).T + 1e-30
    # Sources and targets may be volatile together. One pair says too little of that, so each
    # borrows from its row and its column.
    excess = new**2 @ (left**2 * weights).T / usual
    excess = jnp.fmax(excess.mean(0) * excess.mean(1, keepdims=True) / excess.mean(), 1)
    freedom = jnp.maximum(n - 1 - (coefficients != 0).sum(0), 1e-30)
    variance = usual * excess * _bartlett_factor(new, left, n.max()) * n / freedom
    student = total**2 / variance
    # Where the link was fitted, its part is gone from the residual, and the statistic is Student's.
    squared = jnp.where(coefficients != 0, as_chi_square(student, 1, freedom), student)
    # Coincidences of rare events are few, and their count has a longer tail than a normal's.
    skewness = jnp.sqrt(_kurtosis(new, known) * _kurtosis(left, weights).T / (n * excess))
    statistic = jnp.sign(total) * jnp.sqrt(_as_poisson(squared, skewness))
    sound, denominator = (variance > 0) & (freedom > 1), jnp.maximum(denominator, 1e-15)
    return jnp.where(sound, statistic, 0), total / denominator, jnp.sqrt(variance) / denominator


@compiled()
def student_interval(
    estimate: Array, error: Array, freedom: Array, level: Number
) -> tuple[Array, Array]:
    """Lower and upper confidence limits, from standard errors with these degrees of freedom."""
    margin = error * student_quantile(ndtri((1 + level) / 2), freedom)
    return estimate - margin, estimate + margin
