"""Find the length of a series' strongest cycle, from the peaks of its periodogram.

Steps, drifts and dependent noise all have smooth spectra. A cycle stands out from the frequencies
around it, whatever their level.
"""

from typing import Annotated, Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxgraph.backend.axes import Layout
from jaxgraph.backend.types import AnyArray, Array
from jaxgraph.numerics.segments import segment_sums

# The periodogram is taken at least this many times as finely as the series resolves; past the last
# length, half as finely.
_FINER, _SHORTEST, _LONG = 4, 1024, 2**15
_FEWEST_CYCLES = 1.9
# The background starts this many resolved frequencies away, and has a width within these limits.
_CLEAR, _NARROWEST, _WIDEST = 2, 6, 48
# The highest peak may be any of so many harmonics. Each line that one explains gains up to the
# second number, and each that it predicts costs the third.
_MOST_MULTIPLE, _LINE_GAIN, _LINE_COST = 32, 20, 4
# A peak counts at log n plus this, times its background. Noise passes in about one series of 100.
MARGIN = 8


class Calendar(NamedTuple):
    """What the dates of a series say, in usual steps between them."""

    times: Annotated[Any, Layout("s")]  # of each place; None if they are even
    hints: AnyArray  # likely periods


class Peak(NamedTuple):
    """The strongest cycle."""

    height: Array  # above 1 if it stands out
    period: Array


def peak_heights(values: Array, span: Array) -> tuple[Array, Array]:
    """The periodogram over its background, and how many of its places one cycle more moves on."""
    size = _FINER * max(1 << (len(values) - 1).bit_length(), _SHORTEST) >> (len(values) > _LONG)
    power, step = jnp.abs(jnp.fft.rfft(values, size)) ** 2, size / span.astype(values.dtype)
    power = power / (power.mean() + 1e-30) + 1e-9
    place = jnp.arange(len(power)).astype(values.dtype)

    def at(array: Array, places: Array) -> Array:
        return array[places.round().astype(jnp.int32).clip(0, len(power) - 1)]

    # Averaging with the neighbours first fills the troughs in a single step's spectrum.
    smooth = jnp.log((at(power, place - step) + power + at(power, place + step)) / 3)
    redness = 2 * jnp.log(jnp.maximum(place, step) / len(power))
    running = jnp.stack([smooth - smooth.mean(), redness + 2], 1).cumsum(0)
    near = _CLEAR * step
    far = near + jnp.clip(place / 3, _NARROWEST * step, _WIDEST * step)
    ends = [jnp.clip(place + x, step, len(power) - 1).round() for x in (-far, -near, near, far)]
    sums = at(running, ends[1]) - at(running, ends[0]) + at(running, ends[3]) - at(running, ends[2])
    level, tilt = sums.T / (ends[1] - ends[0] + ends[3] - ends[2]).clip(1)
    # The background may be flat, or fall as steps make it do. The higher of the two is taken.
    background = jnp.exp(level + smooth.mean() + jnp.maximum(tilt - 2 - redness, 0))
    return jnp.where(place >= _FEWEST_CYCLES * step, power / (1.2 * background), 0), step


def strongest_peak(values: Array, span: Array, times: Any) -> Peak:
    """Of the first `span` values, which are centred, and zero at the gaps."""
    width: Any = 1
    if times is not None:  # each value joins the nearest of some even times
        width = jnp.maximum(times.max() / (_FINER * span - 1).astype(values.dtype), 1)
        places = (times / width).round().astype(jnp.int32)
        values = segment_sums(values, places, _FINER * len(values), ordered=False)
        span = places.max() + 1
    heights, step = peak_heights(values, span)
    top, last = heights.argmax(), len(heights) - 1
    multiple, harmonic = (
        np.arange(1, _MOST_MULTIPLE + 1)[:, None],
        np.arange(1, 5 * _MOST_MULTIPLE // 2),
    )
    lines = top.astype(values.dtype) * (harmonic / multiple).astype(values.dtype)
    found = (
        heights[lines.round().astype(jnp.int32).clip(max=last)].clip(max=_LINE_GAIN) - _LINE_COST
    )
    merit = jnp.where((harmonic <= 2.5 * multiple) & (lines <= last + step), found, 0).sum(1)
    best = jnp.where(lines[:, 0] >= _FEWEST_CYCLES * step, merit, -jnp.inf).argmax()
    period = 2 * last * width / lines[best, 0].clip(1)
    return Peak(heights.max() / (jnp.log(span.astype(values.dtype)) + MARGIN), period)
