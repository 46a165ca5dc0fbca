"""Tests of lagged links: does what is new in a source go with what is left of a target?

Arrays are (sources or targets, rows), with the rows in order of time.
"""

import math

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtri

from jaxgraph._core.launch import compiled
from jaxgraph._core.numerics.distributions import as_chi_square, student_quantile
from jaxgraph._core.numerics.linalg import inner
from jaxgraph._core.types import Array, Number

# Residuals are clipped at so many standard deviations, or one wild row would make a discovery.
_SOURCE_CLIP, _TARGET_CLIP = 3, 2.5
# If most of the variance lies beyond, as an alarm's does, a size that so many rows reach is kept.
_REPEATED = 5
# Clipped heavy tails have a kurtosis under this. More than it comes from rare events.
_TAME = 5
# Memory that the lags miss is underestimated, and misleads the lassos too, so it counts this often.
_MARGIN = 3


def _mean(values: Array, weights: Array) -> Array:
    return (values * weights).sum(1, keepdims=True) / jnp.maximum(weights.sum(1, keepdims=True), 1)


def _clipped(values: Array, weights: Array, at: float) -> tuple[Array, Array]:
    """Clipped and centred, with zeros for blanks; and which were within the limit."""
    variance = _mean(values**2, weights)
    limit, repeated = at * jnp.sqrt(variance), lax.top_k(jnp.abs(values) * (weights > 0), _REPEATED)
    rare = _mean(values**2 * (jnp.abs(values) > limit), weights) > variance / 2
    limit = jnp.maximum(limit, rare * repeated[0][:, -1:])
    inside = values.clip(-limit, limit)
    return (inside - _mean(inside, weights)) * (weights > 0), inside == values


def _later(values: Array, steps: Array | int) -> Array:
    n = values.shape[1]
    return jnp.where(jnp.arange(n) < n - steps, jnp.roll(values, -steps, 1), 0)


def _memory(new: Array, left: Array, n: Array) -> Array:
    """Bartlett's factor on the variance, for the autocorrelation that the lags have not removed."""
    lags = jnp.arange(1, math.isqrt(new.shape[1]) + 1)

    def autocorrelations(lag: Array) -> list[Array]:
        return [inner(x, _later(x, lag))[:, 0] / (inner(x, x)[:, 0] + 1e-30) for x in (new, left)]

    sources, targets = lax.map(autocorrelations, lags)
    # Centring alone gives some, which the degrees of freedom allow for.
    targets += (jnp.maximum(1 - lags / n, 0) / (n - 1))[:, None]
    return jnp.maximum(1 + 2 * _MARGIN * (sources.T * (lags**2 <= n)) @ targets, 1)


def _kurtosis(values: Array, weights: Array) -> Array:
    return (_mean(values**4, weights) / (_mean(values**2, weights) ** 2 + 1e-30) - _TAME).clip(0)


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
        sources: Their values, `seen` where they are not blank.
        new: What the rest of the past leaves of them.
        left: What the `coefficients` leave of the targets, on rows with these `weights`.
    """
    known, n = seen * weights.max(0), weights.sum(1)
    new = _clipped(new, known, _SOURCE_CLIP)[0]
    left, within = _clipped(left, weights, _TARGET_CLIP)
    # The mean holds later values, so centring ties a residual to the sources after it
    # (Nickell 1981). Adding those back cancels the bias.
    probe = new + sum(_later(new, step) for step in range(1, len(new) // len(left) + 2)) / n.max()
    gain = (probe * sources) @ (weights * within).T
    total = probe @ (left * weights).T + coefficients * gain
    usual = (new**2 @ weights.T) * _mean(left**2, weights).T + 1e-30
    # Sources and targets may be volatile together. One pair says too little of that, so each
    # borrows from its row and its column.
    excess = new**2 @ (left**2 * weights).T / usual
    excess = jnp.fmax(excess.mean(0) * excess.mean(1, keepdims=True) / excess.mean(), 1)
    freedom = jnp.maximum(n - 1 - (coefficients != 0).sum(0), 1e-30)
    variance = usual * excess * _memory(new, left, n.max()) * n / freedom
    student = total**2 / variance
    # Where the link was fitted, its part is gone from the residual, and the statistic is Student's.
    squared = jnp.where(coefficients != 0, as_chi_square(student, 1, freedom), student)
    # Coincidences of rare events are few, and their count has a longer tail than a normal's.
    skewness = jnp.sqrt(_kurtosis(new, known) * _kurtosis(left, weights).T / (n * excess))
    statistic = jnp.sign(total) * jnp.sqrt(_as_poisson(squared, skewness))
    sound, gain = (variance > 0) & (freedom > 1), jnp.maximum(gain, 1e-15)
    return jnp.where(sound, statistic, 0), total / gain, jnp.sqrt(variance) / gain


@compiled()
def student_interval(
    estimate: Array, error: Array, freedom: Array, level: Number
) -> tuple[Array, Array]:
    """Lower and upper confidence limits, from standard errors with these degrees of freedom."""
    margin = error * student_quantile(ndtri((1 + level) / 2), freedom)
    return estimate - margin, estimate + margin
