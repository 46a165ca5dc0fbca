"""Find the values of a series that should be set aside."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxgraph._core.kernel import computed_once
from jaxgraph._core.launch import compiled
from jaxgraph._core.numerics.linalg import count_of
from jaxgraph._core.numerics.segments import shift
from jaxgraph._core.types import Array
from jaxgraph.solvers.case.thresholds import robust_scale, typical_size
from jaxgraph.solvers.segmentation.pieces import Series

# A running median of 7 follows any level that lasts 4 values, and no shorter excursion.
_REACH = 3
# Outliers lie this many standard deviations from it.
_CUTOFF = 3


def fill_codes(y: Array, length: Array | None) -> Array:
    """Where `y` holds a code for a missing value, such as −999.

    That is an extreme value 100 standard deviations from all others. If it fills over a tenth of
    the series, it is taken instead for a state of the process, such as "off". Up to four
    different codes are found.
    """
    noise = robust_scale(shift(y, 1) - y, count_of(length, len(y), jnp.int32) - 1) / 2**0.5
    most_codes, most_filled = 4, jnp.maximum(0.1 * (~jnp.isnan(y)).sum(), 1)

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
            (scale > 0)
            & (apart > 100 * scale)
            & (high >= low)
            & ((y == extreme).sum() <= most_filled)
        )
        return codes | (found & (y == extreme)), jnp.where(found, rounds + 1, most_codes)

    start = jnp.zeros(len(y), bool), jnp.int32(0)
    return lax.while_loop(lambda state: state[1] < most_codes, peel, start)[0]


class Cleaned(NamedTuple):
    """A series with its outliers replaced by the running median."""

    series: Series
    outliers: Array
    largest: Array  # the furthest that any other value lies from that median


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


def winsorized(series: Series, limit: float, beyond: float = math.inf) -> Array:
    """The values, clipped to `limit` standard deviations of a running median unless `beyond`."""
    median, noise = _running_medians(series)[0], series.short_run_noise
    away, noise = series.values - median, jnp.where(noise > 0, noise, jnp.inf)
    kept = jnp.where(jnp.abs(away) > beyond * noise, away, away.clip(-limit * noise, limit * noise))
    return jnp.where(series.valid, median + kept, 0)


def _local_noise(series: Series, overall: Array) -> Array:
    """The noise near each value, from a clipped mean of |steps|; at least the `overall` noise."""
    n, window = len(series.values), 32
    steps = jnp.pad(jnp.abs(series.steps), (0, -n % window)).reshape(-1, window)
    seen = jnp.clip(series.length - window * jnp.arange(len(steps)), window // 2, window)

    def reestimate(_: Array, local: Array) -> Array:
        mean = jnp.minimum(steps, _CUTOFF * local[:, None]).sum(1) / seen.astype(steps.dtype)
        return jnp.maximum(0.8 * mean * jnp.pi**0.5 / 2, overall)  # shrunk, to allow for its error

    # Each round of clipping lets the estimate rise up to twofold.
    local = lax.fori_loop(0, 6, reestimate, jnp.full(len(steps), overall))
    local = jnp.maximum(local, jnp.maximum(shift(local, -1), shift(local, 1)))
    return jnp.repeat(local, window)[:n]


@compiled()
def remove_outliers(series: Series) -> Cleaned:
    """Replace the values far from a running median, if the tails are heavier than Gaussian."""
    values, (median, before, after) = series.values, _running_medians(series)
    away = jnp.abs(values - median)
    # Slow noise strays further from the median than its steps suggest, and a slope the reverse.
    # An independent value lies 1.1 standard deviations from the mean of the medians beside it.
    noise = robust_scale(values - (before + after) / 2, series.length) / 1.1
    noise = jnp.maximum(noise, series.short_run_noise)
    # Among counts most deviations are zero, and a typical one of the others is an ordinary event.
    counts = (series.valid & (shift(series.steps, 1) == 0)).sum() > 0.25 * series.length
    smallest = jnp.nan_to_num(away.min(where=away > 0, initial=jnp.inf), posinf=0)
    event = jnp.maximum(smallest, typical_size(away, series.span))
    noise = jnp.maximum(noise, jnp.where(counts, event, series.floor))
    noise = jnp.maximum(_local_noise(series, noise), series.floor)
    # Beside a step the median is off centre, and a value need only be near the level on one side.
    left, right = shift(median, -_REACH), shift(median, _REACH)
    inside = (jnp.arange(len(away)) >= _REACH) & shift(series.valid, _REACH)
    at_step = inside & (jnp.abs(right - left) > 2 * noise)
    nearest = jnp.minimum(jnp.abs(values - left), jnp.abs(values - right))
    away = jnp.where(at_step, jnp.minimum(away, nearest), away)
    # Tails are heavy if some value passes the largest that Gaussian noise would give. Slow noise
    # can also leave its median, but seldom the medians on both of its sides.
    gaussian = jnp.sqrt(2 * jnp.log(series.n))
    between = jnp.clip(values, jnp.minimum(before, after), jnp.maximum(before, after))
    outside = jnp.minimum(away, jnp.abs(values - between))
    heavy = ((outside / noise).max() > gaussian + 0.5) | ((away / noise).max() > 2 * gaussian)
    outliers = heavy & (away > _CUTOFF * noise)
    cleaned = series._replace(values=jnp.where(outliers, median, values))
    return Cleaned(cleaned, outliers, jnp.where(outliers, 0, away).max())
