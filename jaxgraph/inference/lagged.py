"""Tests of lagged links: does what is new in a source go with what is left of a target?

Arrays are (sources or targets, rows), with the rows in order of time.
"""

import math

import jax.numpy as jnp
from jax import lax

from jaxgraph.backend.types import Array
from jaxgraph.inference.distributions import as_chi_square

# Residuals are clipped at so many standard deviations, or one wild row would make a discovery.
_SOURCE_CLIP, _TARGET_CLIP = 3, 2.5
# Memory that the lags miss is underestimated, and misleads the lassos too, so it counts this often.
_MARGIN = 3


def _mean(values: Array, weights: Array) -> Array:
    return (values * weights).sum(1, keepdims=True) / jnp.maximum(weights.sum(1, keepdims=True), 1)


def _clipped(values: Array, weights: Array, at: float) -> tuple[Array, Array]:
    """Clipped and centred, with zeros for blanks; and which were within the limit."""
    limit = at * jnp.sqrt(_mean(values**2, weights))
    inside = values.clip(-limit, limit)
    return (inside - _mean(inside, weights)) * (weights > 0), inside == values


def _later(values: Array, steps: Array | int, subject: Array) -> Array:
    n = values.shape[1]
    same = (jnp.arange(n) < n - steps) & (jnp.roll(subject, -steps) == subject)
    return jnp.where(same, jnp.roll(values, -steps, 1), 0)


def _memory(new: Array, left: Array, subject: Array, n: Array, share: Array) -> Array:
    """Bartlett's factor on the variance, for the autocorrelation that the lags have not removed."""
    lags = jnp.arange(1, math.isqrt(new.shape[1]) + 1)

    def autocorrelations(lag: Array) -> list[Array]:
        return [
            (x * _later(x, lag, subject)).sum(1) / ((x * x).sum(1) + 1e-30) for x in (new, left)
        ]

    sources, targets = lax.map(autocorrelations, lags)
    # Centring alone gives some, which the degrees of freedom allow for.
    targets += (share * jnp.maximum(1 - lags * share, 0) / (1 - share))[:, None]
    return jnp.maximum(1 + 2 * _MARGIN * (sources.T * (lags**2 <= n)) @ targets, 1)


def lagged_statistic(
    sources: Array,
    new: Array,
    seen: Array,
    left: Array,
    weights: Array,
    coefficients: Array,
    subject: Array,
    centring: Array,
) -> Array:
    """(sources, targets) statistics, standard normal where there is no link.

    Args:
        sources: Their values, `seen` where they are not blank.
        new: What the rest of the past leaves of them.
        left: What the `coefficients` leave of the targets, on rows with these `weights`.
        centring: Each row's share in the mean of its `subject`, which was taken from it.
    """
    new = _clipped(new, seen * weights.max(0), _SOURCE_CLIP)[0]
    left, within = _clipped(left, weights, _TARGET_CLIP)
    # A subject's mean holds its later values, so centring ties a residual to the sources after it
    # (Nickell 1981). Adding those back cancels the bias.
    steps = range(1, len(new) // len(left) + 2)
    probe = new + centring * sum(_later(new, step, subject) for step in steps)
    total = probe @ (left * weights).T + coefficients * ((probe * sources) @ (weights * within).T)
    usual = (new**2 @ weights.T) * _mean(left**2, weights).T + 1e-30
    # Sources and targets may be volatile together. One pair says too little of that, so each
    # borrows from its row and its column.
    excess = new**2 @ (left**2 * weights).T / usual
    excess = jnp.fmax(excess.mean(0) * excess.mean(1, keepdims=True) / excess.mean(), 1)
    n = weights.sum(1)
    freedom = jnp.maximum(n - weights @ centring - (coefficients != 0).sum(0), 1e-30)
    share = (weights @ centring).sum() / n.sum()
    variance = usual * excess * _memory(new, left, subject, n.max(), share) * n / freedom
    student = total**2 / variance
    # Where the link was fitted, its part is gone from the residual, and the statistic is Student's.
    squared = jnp.where(coefficients != 0, as_chi_square(student, 1, freedom), student)
    return jnp.where((variance > 0) & (freedom > 1), jnp.sign(total) * jnp.sqrt(squared), 0)
