"""Find the length of a series' strongest cycle, from the peaks of its periodogram.

Steps, drifts and dependent noise all have smooth spectra. A cycle stands out from the frequencies
around it, whatever their level.

Find the cycles and the shifts of level in several series, so that they can be removed.

Each series has its own sizes and phases, but a term that any one of them needs is fitted to all.
Arrays are (series, times).
"""

from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgraph._core.deferred import jit
from jaxgraph._core.numerics.driver import Progress, begin, iterate, only_if, pick
from jaxgraph._core.numerics.linalg import inner
from jaxgraph._core.numerics.segments import segment_sums
from jaxgraph._core.types import AnyArray, Array, Layout, Length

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
Grid = Annotated[AnyArray, Layout("s")]

# The search takes at most so many turns. Each adds a sine wave, in four terms, or one shift.
_MOST_TURNS, _TERMS = 16, 4
# It also ends once its terms are this share of the times.
_MOST_SHARE = 0.25
# One shift of several may not pay for itself alone, so the search tries so many beyond the best.
_PATIENCE = 3
# Cycles are sought in about so many of the series.
_MOST_SEARCHED = 32
# A cycle is compared with those that come round so many times more or less.
_BESIDE = np.arange(2, 8)
# Projections that make up for the blanks.
_SWEEPS = 5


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


class _Search(NamedTuple):
    basis: Array  # (turns, terms, times), orthonormal or zero
    fit: Array
    turn: Array
    cycling: Array  # whether the last search for a cycle found one
    best: Array  # of the fits
    misfit: Array  # of the best
    beyond: Array  # the shifts that were added since


def _log_innovations(values: Array) -> Array:
    """For each series, the log of the sum of squares that its own last two values leave."""
    now, last, before = values[:, 2:], values[:, 1:-1], values[:, :-2]

    def less(x: Array, term: Array) -> Array:
        return x - term * inner(x, term) / (inner(term, term) + 1e-20)

    left = less(less(now, last), less(before, last))
    return jnp.log(inner(left, left)[:, 0] + 1e-20)


@jit()
def cycles_and_shifts(sums: Grid, counts: Grid, length: Length = None) -> Grid:
    """Their fitted values, with a straight trend, from the sums of so many values at each time.

    A cycle must stand out from the frequencies around it. Shifts must improve an autoregression by
    more than chance would, so the wanderings of a slow series are not taken for any.
    """
    (p, size), dtype = sums.shape, sums.dtype
    span = jnp.asarray(size if length is None else length)
    root, time = jnp.sqrt(jnp.max(counts, 0)), jnp.arange(size, dtype=dtype)
    values, seen = jnp.divide(sums, jnp.maximum(root, 1)), counts / jnp.maximum(root, 1) ** 2
    n, line = (root > 0).sum(dtype=dtype), time / span.astype(dtype) - 0.5
    threshold = jnp.log(n * p) + MARGIN

    def with_terms(state: _Search, terms: Array) -> _Search:
        def add(j: Array, basis: Array) -> Array:
            flat, term = basis.reshape(-1, size), terms[j] * root
            new = lax.fori_loop(0, 2, lambda _, x: x - (flat @ x) @ flat, term)  # for rounding
            new *= jnp.where(new @ new > 1e-4 * (term @ term), lax.rsqrt(new @ new), 0)
            return basis.at[state.turn, j].set(new)

        basis = lax.fori_loop(0, _TERMS, add, state.basis)
        flat, share = basis.reshape(-1, size), seen.sum(1, keepdims=True) / n

        def sweep(_: Array, fit: Array) -> Array:
            return fit + (values - seen * fit) @ flat.T @ flat * 2 / (1 + share)

        fit = lax.fori_loop(0, _SWEEPS, sweep, state.fit)
        return state._replace(basis=basis, fit=fit, turn=state.turn + 1)

    def best_shift(left: Array, basis: Array) -> Array:
        def onwards(x: Array) -> Array:
            return lax.cumsum(x * root, x.ndim - 1, reverse=True)

        room = onwards(root) - (onwards(basis[0, :2]) ** 2).sum(0)
        gain = (onwards(left) ** 2 / (inner(left, left) + 1e-20)).sum(0) / jnp.maximum(room, 0.5)
        return (time >= gain.argmax()) * jnp.eye(_TERMS, 1, dtype=dtype)

    def turn(state: _Search, _: Array) -> Progress[_Search]:
        left, first = values - seen * state.fit, state.turn == 0

        def best_cycle(_: tuple[Array, Array]) -> tuple[Array, Array]:
            some = left[:: -(-p // _MOST_SEARCHED)]
            heights = jax.vmap(lambda x: peak_heights(x, span)[0])(some)
            top = jnp.where(heights > threshold, heights, 0).sum(0).argmax()
            period = 2 * (heights.shape[1] - 1)
            angle = 2 * jnp.pi / period * (top * jnp.arange(size) % period).astype(dtype)
            # The edge of a filter's band stands out from the frequencies on one side only.
            angles = angle + 2 * jnp.pi * line * np.array([0, *_BESIDE, *-_BESIDE], dtype)[:, None]
            power = (jnp.cos(angles) @ some.T) ** 2 + (jnp.sin(angles) @ some.T) ** 2
            sides = power[1:].reshape(2, -1, len(some)).mean(1).max(0)
            stands_out = ((heights[:, top] > threshold) & (power[0] > threshold * sides)).any()
            # The terms that grow with time make up for a frequency that lies between two places.
            waves = jnp.stack([jnp.cos(angle), jnp.sin(angle)])
            return stands_out, jnp.vstack([waves, waves * line])

        none = jnp.zeros_like(first), 0 * state.basis[0]
        cycling, waves = only_if(state.cycling & ~first, best_cycle, none)
        trend = jnp.stack([1 + 0 * line, line, 0 * line, 0 * line])
        state = with_terms(
            state, pick(first, trend, pick(cycling, waves, best_shift(left, state.basis)))
        )
        misfit, beyond = _log_innovations(values - seen * state.fit), state.beyond + 1
        better = first | cycling | (n * (state.misfit - misfit).max() > 2 * threshold * beyond)
        best, misfit, beyond = pick(
            better, (state.fit, misfit, 0 * beyond), (state.best, state.misfit, beyond)
        )
        state = state._replace(cycling=cycling | first, best=best, misfit=misfit, beyond=beyond)
        return Progress(state, _PATIENCE - beyond, jnp.int32(1))

    zero, count = 0 * values, jnp.zeros_like(n, jnp.int32)
    basis = jnp.zeros_like(values, shape=(_MOST_TURNS, _TERMS, size))
    start = _Search(basis, zero, count, count == 0, zero, zero[:, 0], count)

    def full(state: _Search) -> Array:
        return (state.basis**2).sum() > _MOST_SHARE * n

    end = iterate(turn, begin(start, count + _PATIENCE), tol=0, max_iter=_MOST_TURNS, halt=full)
    return end.state.best / jnp.maximum(root, 1)
