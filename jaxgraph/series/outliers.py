"""Find the values of a series that should be set aside."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxgraph._core.deferred import jit
from jaxgraph._core.kernel import computed_once
from jaxgraph._core.numerics.linalg import count_of
from jaxgraph._core.numerics.segments import shift
from jaxgraph._core.types import Array
from jaxgraph.solvers.case.thresholds import robust_scale, typical_size
from jaxgraph.solvers.segmentation.pieces import Series

# One value this many times the noise away from all others is a code, such as −999, and no reading.
_WILD = 100
# If it fills more than this share of the series, it is a state of the process, such as "off".
_MOST_FILLED = 0.1
_MOST_CODES = 4
# A running median of 7 follows any level that lasts 4 values, and no shorter excursion.
_REACH = 3
# Outliers lie this many standard deviations from it. None is set aside unless some value passes
# the largest that Gaussian noise would give, √(2 log n), by the second number.
_CUTOFF, _BEYOND_GAUSSIAN = 3, 0.5
# Medians either side of a value differ by this many standard deviations only at a step.
_STEP = 2
# The standard deviation of an independent value about the mean of the medians on its two sides.
_BETWEEN_MEDIANS = 1.1
# If more than this share of steps are zero, the values are counts or coarsely rounded.
_MANY_TIES = 0.25
# The local noise is a mean over this many steps. It overrides the series' own where, shrunk by the
# second number to allow for its error, it is still larger.
_WINDOW, _LOCAL_SHARE = 32, 0.8
# Each round of clipping lets that mean rise up to twofold.
_CLIPPING_ROUNDS = 6


def fill_codes(y: Array, length: Array | None) -> Array:
    """Where `y` holds a single extreme value that stands far apart from the rest."""
    noise = robust_scale(shift(y, 1) - y, count_of(length, len(y), jnp.int32) - 1) / 2**0.5
    most = jnp.maximum(_MOST_FILLED * (~jnp.isnan(y)).sum(), 1)

    def peel(state: tuple[Array, Array]) -> tuple[Array, Array]:
        codes, rounds = state
        usable = ~(codes | jnp.isnan(y))
        top, bottom = y.max(where=usable, initial=-jnp.inf), y.min(where=usable, initial=jnp.inf)
        high = y.max(where=usable & (y < top), initial=-jnp.inf)
        low = y.min(where=usable & (y > bottom), initial=jnp.inf)
        upward = top - high >= low - bottom
        extreme, apart = jnp.where(upward, top, bottom), jnp.maximum(top - high, low - bottom)
        scale = jnp.where(noise > 0, noise, jnp.where(upward, high - bottom, top - low))
        found = (
            (scale > 0) & (apart > _WILD * scale) & (high >= low) & ((y == extreme).sum() <= most)
        )
        return codes | (found & (y == extreme)), jnp.where(found, rounds + 1, _MOST_CODES)

    start = jnp.zeros(len(y), bool), jnp.int32(0)
    return lax.while_loop(lambda state: state[1] < _MOST_CODES, peel, start)[0]


class Cleaned(NamedTuple):
    """A series with its outliers replaced by the running median."""

    series: Series
    outliers: Array
    largest: Array  # the furthest that any value left lies from that median


def _median(window: list[Array]) -> Array:
    """The entrywise median of an odd number of arrays."""
    middle = len(window) // 2
    for done in range(middle + 1):  # each pass of a bubble sort settles the largest value left
        for i in range(2 * middle - done):
            pair = window[i], window[i + 1]
            window[i], window[i + 1] = jnp.minimum(*pair), jnp.maximum(*pair)
    return window[middle]


def _running_medians(series: Series) -> tuple[Array, ...]:
    """The medians of the values around each place, of those before it, and of those after."""
    place, last = jnp.arange(-_REACH, len(series.values) + _REACH), series.length - 1
    mirrored = computed_once(series.values[jnp.maximum(last - jnp.abs(last - jnp.abs(place)), 0)])
    window = [mirrored[i : i + len(series.values)] for i in range(2 * _REACH + 1)]
    parts = window[:], window[:_REACH], window[_REACH + 1 :]
    return tuple(jnp.where(series.valid, _median(part), 0) for part in parts)


def brought_in(series: Series, limit: float, beyond: float = math.inf) -> Array:
    """The values, within `limit` standard deviations of a running median unless `beyond` that."""
    median, noise = _running_medians(series)[0], series.short_run_noise
    away, noise = series.values - median, jnp.where(noise > 0, noise, jnp.inf)
    kept = jnp.where(jnp.abs(away) > beyond * noise, away, away.clip(-limit * noise, limit * noise))
    return jnp.where(series.valid, median + kept, 0)


def _local_noise(series: Series, overall: Array) -> Array:
    """The noise near each value, where it exceeds the `overall` noise."""
    n = len(series.values)
    steps = jnp.pad(jnp.abs(series.steps), (0, -n % _WINDOW)).reshape(-1, _WINDOW)
    seen = jnp.clip(series.length - _WINDOW * jnp.arange(len(steps)), _WINDOW // 2, _WINDOW)

    def tighten(_: Array, local: Array) -> Array:
        mean = jnp.minimum(steps, _CUTOFF * local[:, None]).sum(1) / seen.astype(steps.dtype)
        return jnp.maximum(_LOCAL_SHARE * mean * jnp.pi**0.5 / 2, overall)

    local = lax.fori_loop(0, _CLIPPING_ROUNDS, tighten, jnp.full(len(steps), overall))
    local = jnp.maximum(local, jnp.maximum(shift(local, -1), shift(local, 1)))
    return jnp.repeat(local, _WINDOW)[:n]


@jit()
def remove_outliers(series: Series) -> Cleaned:
    """Replace the values far from a running median, if the tails are heavier than Gaussian."""
    median, before, after = _running_medians(series)
    away, steps = jnp.abs(series.values - median), shift(series.steps, 1)
    # Slow noise strays further from the median than its steps suggest, and a slope the reverse.
    astray = robust_scale(series.values - (before + after) / 2, series.length) / _BETWEEN_MEDIANS
    noise = jnp.maximum(astray, series.short_run_noise)
    # Among counts most deviations are zero, and a typical one of the others is an ordinary event.
    tied = (series.valid & (steps == 0)).sum() > _MANY_TIES * series.length
    smallest = jnp.nan_to_num(away.min(where=away > 0, initial=jnp.inf), posinf=0)
    noise = jnp.maximum(
        noise, jnp.where(tied, jnp.maximum(smallest, typical_size(away, series.span)), series.floor)
    )
    noise = jnp.maximum(_local_noise(series, noise), series.floor)
    # Beside a step the median is off centre, and a value need only be near the level on one side.
    left, right = shift(median, -_REACH), shift(median, _REACH)
    inside = (jnp.arange(len(away)) >= _REACH) & shift(series.valid, _REACH)
    nearest = jnp.minimum(jnp.abs(series.values - left), jnp.abs(series.values - right))
    away = jnp.where(
        inside & (jnp.abs(right - left) > _STEP * noise), jnp.minimum(away, nearest), away
    )
    gaussian = jnp.sqrt(2 * jnp.log(series.length.astype(away.dtype)))
    # Slow noise can also leave its median, but seldom the medians on both of its sides.
    between = jnp.clip(series.values, jnp.minimum(before, after), jnp.maximum(before, after))
    debiased = (jnp.minimum(away, jnp.abs(series.values - between)) / noise).max()
    heavy = (debiased > gaussian + _BEYOND_GAUSSIAN) | ((away / noise).max() > 2 * gaussian)
    outliers = heavy & (away > _CUTOFF * noise)
    values = jnp.where(outliers, median, series.values)
    return Cleaned(series._replace(values=values), outliers, jnp.where(outliers, 0, away).max())
