"""Noise whose size changes along a series.

The series is stretched where it is quiet and shrunk where it is loud, in such a way that every step
keeps its size in standard errors. Any method for even noise then judges each by the noise around
it.
"""

import jax.numpy as jnp
from jax import lax

from jaxgraph._core.deferred import jit
from jaxgraph._core.numerics.segments import shift
from jaxgraph._core.types import Array
from jaxgraph.solvers.segmentation.exact import optimal_partition
from jaxgraph.solvers.segmentation.pieces import Pieces, Series

# The long-run variance of the logarithm of a Gaussian step's size, and the mean of that logarithm.
_LOG_VARIANCE, _LOG_MEAN = 1.3, -0.25
_TILE, _SCALES, _BEYOND_CHANCE = 16, 5, 2
_MOST_LOOKED_AT = 2**17
# A smaller ratio of standard deviations costs little power. The second bounds it, for float32.
_LEAST_RATIO, _MOST_RATIO = 1.8, 3e3
# Counts and coarse readings have no noise to measure where they stand still.
_MOST_TIED = 0.04
_SHORTEST, _PRICE, _STEP_PRICE, _BUFFER = 20, 3, 2.5, 32
# A loud stretch is widened by this much, since one of its values would be wild in a quiet one.
_OVERHANG = 5


def _log_sizes(steps: Array, count: Array, floor: Array) -> Array:
    """Of each value's step from the last, about their mean. A tiny one is raised."""
    size = jnp.abs(steps)
    logs = jnp.log(jnp.maximum(size, (shift(size, 1) + shift(size, -1)) / 32) + floor)
    counted = (jnp.arange(len(size)) < count) & (jnp.arange(len(size)) > 0)
    mean = jnp.where(counted, logs, 0).sum() / counted.sum().clip(1).astype(size.dtype)
    return jnp.where(counted, logs - mean, 0)


def looks_uneven(series: Series) -> Array:
    """Whether the noise in some window is plainly unlike that in the whole."""
    # In a long series, every few values say enough.
    stride = max(len(series.values) // _MOST_LOOKED_AT, 1)
    steps = series.steps[::stride]
    count = -(-series.length // stride)
    sums, n = _log_sizes(steps, count, series.floor), count.astype(steps.dtype)
    limit, found = jnp.sqrt(2 * jnp.log(jnp.maximum(n / _TILE, 2))) + _BEYOND_CHANCE, n < 0
    for scale in range(_SCALES):
        side, width = 4 if scale else _TILE, 2 * _TILE * 4**scale
        sums = jnp.pad(sums, (0, -len(sums) % side)).reshape(-1, side) @ jnp.ones(side, n.dtype)
        largest = jnp.abs(sums + shift(sums, 1)).max()
        error = jnp.sqrt(_LOG_VARIANCE * width * jnp.maximum(1 - width / n, 0.4))
        found |= (largest > limit * error) & (largest > width * jnp.log(_LEAST_RATIO) / 2)
    return found & ((steps != 0).sum() > (1 - _MOST_TIED) * (n - 1))


@jit()
def even_out(series: Series) -> tuple[Array, Array]:
    """The series with even noise, in the data's units, and each place's relative noise."""
    values, valid, n = series.values, series.valid, series.length.astype(series.values.dtype)
    capacity, logs, ones = (
        len(values),
        _log_sizes(series.steps, series.length, series.floor),
        valid.astype(n.dtype),
    )
    price = _PRICE * _LOG_VARIANCE * jnp.log(n)
    stretches = Pieces.of(
        logs, valid, optimal_partition(ones, logs, price, _BUFFER, _SHORTEST)[0], capacity
    )
    level = lax.reduce_window(
        stretches.fitted, -jnp.inf, lax.max, (2 * _OVERHANG + 1,), (1,), "SAME"
    )
    weights = jnp.exp(2 * (level.max() - level).clip(max=jnp.log(_MOST_RATIO)))
    weights = jnp.where(weights.max() > _LEAST_RATIO**2, weights, 1)
    relative = lax.rsqrt(weights * (ones @ (1 / weights) / n))

    sizes = jnp.abs(series.steps) * jnp.sqrt(weights) + series.floor
    loudest = jnp.exp(
        2 * (ones @ jnp.log(jnp.where(valid, sizes, 1)).at[0].set(0) / (n - 1) - _LOG_MEAN)
    )
    starts, _ = optimal_partition(
        ones * weights, values, _STEP_PRICE * jnp.log(n) * loudest, _BUFFER
    )
    segments, counts = (Pieces.of(values, x, starts, capacity) for x in (ones * weights, valid))
    even, actual = (
        1 / x + 1 / shift(x, -1) for x in (counts.size, segments.size * (ones @ (1 / weights) / n))
    )
    jumps = (segments.mean - shift(segments.mean, -1)) * jnp.sqrt(even / actual)
    levels = jnp.where(jnp.isfinite(jumps), jumps, 0).cumsum()
    evened = (values - segments.fitted) / relative + levels[segments.member]
    return jnp.where(
        series.observed, series.spread_out(evened) * series.unit, jnp.nan
    ), series.spread_out(relative)


def weighted_levels(y: Array, relative: Array, jumps: Array, outliers: Array) -> Array:
    """The mean of `y` between the `jumps`, with each value weighted by its precision."""
    weights = jnp.where(
        jnp.isnan(y), 0, (relative.max() / relative) ** 2 * jnp.where(outliers, 1e-6, 1)
    )
    return Pieces.of(jnp.nan_to_num(y), weights, jnp.append(False, jumps != 0), len(y)).fitted
