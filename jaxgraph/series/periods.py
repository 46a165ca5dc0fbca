"""Find cycles from the peaks of a periodogram, in one series or in several at once.

Steps, drifts and dependent noise all have smooth spectra. A cycle stands out from the frequencies
around it, whatever their level.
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

# The periodogram is taken at least this many times as finely as the series resolves.
_FINER = 4
# A cycle must be seen about twice.
_FEWEST_CYCLES = 1.9
# A peak counts at log n plus this, times its background. Noise passes in about one series of 100.
_MARGIN = 8

Grid = Annotated[AnyArray, Layout("s")]  # (series, times)


class Calendar(NamedTuple):
    """What the dates of a series say, in usual steps between them."""

    times: Annotated[Any, Layout("s")]  # of each place; None if they are even
    hints: AnyArray  # likely periods

    def extent(self, span: Array) -> Array:
        """The time that a series of `span` places covers."""
        return span.astype(self.hints.dtype) if self.times is None else self.times.max() + 1


class Peak(NamedTuple):
    """The strongest cycle."""

    height: Array  # above 1 if it stands out
    period: Array


def _peak_heights(values: Array, span: Array) -> tuple[Array, Array]:
    """The periodogram over its local background, and its places for each Fourier frequency."""
    # A long series gets half the resolution, to save time.
    size = _FINER * max(1 << (len(values) - 1).bit_length(), 1024) >> (len(values) > 2**15)
    power, step = jnp.abs(jnp.fft.rfft(values, size)) ** 2, size / span.astype(values.dtype)
    power = power / (power.mean() + 1e-30) + 1e-9
    place = jnp.arange(len(power)).astype(values.dtype)

    def at(array: Array, places: Array) -> Array:
        return array[places.round().astype(jnp.int32).clip(0, len(power) - 1)]

    # Averaging with the neighbours first fills the troughs in a single step's spectrum.
    smooth = jnp.log((at(power, place - step) + power + at(power, place + step)) / 3)
    log_decay = 2 * jnp.log(jnp.maximum(place, step) / len(power))
    running = jnp.stack([smooth - smooth.mean(), log_decay + 2], 1).cumsum(0)
    # The background is the mean over 6 to 48 Fourier frequencies a side, from 2 away.
    near = 2 * step
    far = near + jnp.clip(place / 3, 6 * step, 48 * step)
    ends = [jnp.clip(place + x, step, len(power) - 1).round() for x in (-far, -near, near, far)]
    sums = at(running, ends[1]) - at(running, ends[0]) + at(running, ends[3]) - at(running, ends[2])
    level, mean_decay = sums.T / (ends[1] - ends[0] + ends[3] - ends[2]).clip(1)
    # The background may be flat, or fall as steps make it do. The higher of the two is taken.
    background = jnp.exp(level + smooth.mean() + jnp.maximum(mean_decay - 2 - log_decay, 0))
    return jnp.where(place >= _FEWEST_CYCLES * step, power / (1.2 * background), 0), step


def strongest_peak(values: Array, span: Array, times: Any) -> Peak:
    """The strongest cycle in the first `span` values, which are centred, and zero at the gaps."""
    width: Any = 1
    if times is not None:  # each value joins the nearest of some even times
        width = jnp.maximum(times.max() / (_FINER * span - 1).astype(values.dtype), 1)
        places = (times / width).round().astype(jnp.int32)
        values = segment_sums(values, places, _FINER * len(values), ordered=False)
        span = places.max() + 1
    heights, step = _peak_heights(values, span)
    top, last = heights.argmax(), len(heights) - 1
    # The highest peak may be any of 32 harmonics. Each choice predicts other lines, which gain up
    # to 20 if they are there and cost 4 each.
    multiple, harmonic = np.arange(1, 33)[:, None], np.arange(1, 80)
    lines = top.astype(values.dtype) * (harmonic / multiple).astype(values.dtype)
    found = heights[lines.round().astype(jnp.int32).clip(max=last)].clip(max=20) - 4
    merit = jnp.where((harmonic <= 2.5 * multiple) & (lines <= last + step), found, 0).sum(1)
    best = jnp.where(lines[:, 0] >= _FEWEST_CYCLES * step, merit, -jnp.inf).argmax()
    period = 2 * last * width / lines[best, 0].clip(1)
    return Peak(heights.max() / (jnp.log(span.astype(values.dtype)) + _MARGIN), period)


class _Search(NamedTuple):
    basis: Array  # (steps, terms, times), orthonormal or zero
    fit: Array
    step: Array
    cycling: Array  # whether the last search for a cycle found one
    best: Array  # of the fits
    misfit: Array  # of the best
    beyond: Array  # the shifts that were added since the best


def _log_innovations(values: Array) -> Array:
    """For each series, the log of the sum of squares that an AR(2) leaves."""
    now, last, before = values[:, 2:], values[:, 1:-1], values[:, :-2]

    def less(x: Array, term: Array) -> Array:
        return x - term * inner(x, term) / (inner(term, term) + 1e-20)

    residuals = less(less(now, last), less(before, last))
    return jnp.log(inner(residuals, residuals)[:, 0] + 1e-20)


def _best_cycle(
    residuals: Array, line: Array, span: Array, threshold: Array
) -> tuple[Array, Array]:
    """Whether some series has a cycle that stands out, and the four terms that fit the best."""
    (p, size), dtype = residuals.shape, residuals.dtype
    some = residuals[:: -(-p // 32)]  # about 32 of the series, to save time
    heights = jax.vmap(lambda x: _peak_heights(x, span)[0])(some)
    top = jnp.where(heights > threshold, heights, 0).sum(0).argmax()
    period = 2 * (heights.shape[1] - 1)
    angle = 2 * jnp.pi / period * (top * jnp.arange(size) % period).astype(dtype)
    # The edge of a filter's band stands out on one side only. So a cycle must beat both those that
    # come round 2 to 7 times more, and those that come round as many times less.
    beside = np.arange(2, 8)
    angles = angle + 2 * jnp.pi * line * np.array([0, *beside, *-beside], dtype)[:, None]
    power = (jnp.cos(angles) @ some.T) ** 2 + (jnp.sin(angles) @ some.T) ** 2
    sides = power[1:].reshape(2, -1, len(some)).mean(1).max(0)
    stands_out = ((heights[:, top] > threshold) & (power[0] > threshold * sides)).any()
    # The terms that grow with time make up for a frequency that lies between two places.
    waves = jnp.stack([jnp.cos(angle), jnp.sin(angle)])
    return stands_out, jnp.vstack([waves, waves * line])


@jit()
def cycles_and_shifts(sums: Grid, counts: Grid, length: Length = None) -> Grid:
    """Fit a line, cycles and shifts of level to several series, given as sums of `counts` values.

    It is a forward selection. Each series has its own coefficients, but a term that any one of them
    needs is fitted to all. A cycle must stand out from the frequencies around it. Shifts must
    improve an autoregression by more than chance, so that a slow series' wanderings are not taken
    for them.
    """
    # Each step adds a line, a shift, or a sine wave in four terms. One shift of several may not pay
    # for itself alone, so the search goes a few steps beyond its best fit.
    most_steps, width, patience = 16, 4, 3
    (p, size), dtype = sums.shape, sums.dtype
    span = jnp.asarray(size if length is None else length)
    root, time = jnp.sqrt(jnp.max(counts, 0)), jnp.arange(size, dtype=dtype)
    values, seen = jnp.divide(sums, jnp.maximum(root, 1)), counts / jnp.maximum(root, 1) ** 2
    n, line = (root > 0).sum(dtype=dtype), time / span.astype(dtype) - 0.5
    threshold = jnp.log(n * p) + _MARGIN

    def with_terms(state: _Search, terms: Array) -> _Search:
        """Add them to the basis by Gram–Schmidt, and fit again."""

        def add(j: Array, basis: Array) -> Array:
            flat, term = basis.reshape(-1, size), terms[j] * root
            new = lax.fori_loop(0, 2, lambda _, x: x - (flat @ x) @ flat, term)  # for rounding
            new *= jnp.where(new @ new > 1e-4 * (term @ term), lax.rsqrt(new @ new), 0)
            return basis.at[state.step, j].set(new)

        basis = lax.fori_loop(0, width, add, state.basis)
        flat, share = basis.reshape(-1, size), seen.sum(1, keepdims=True) / n

        def sweep(_: Array, fit: Array) -> Array:
            return fit + (values - seen * fit) @ flat.T @ flat * 2 / (1 + share)

        fit = lax.fori_loop(0, 5, sweep, state.fit)  # with gaps, it takes several projections
        return state._replace(basis=basis, fit=fit, step=state.step + 1)

    def best_shift(residuals: Array, basis: Array) -> Array:
        """The step that explains most, given the line."""

        def onwards(x: Array) -> Array:
            return lax.cumsum(x * root, x.ndim - 1, reverse=True)

        step_squares = onwards(root) - (onwards(basis[0, :2]) ** 2).sum(0)
        explained = onwards(residuals) ** 2 / (inner(residuals, residuals) + 1e-20)
        gain = explained.sum(0) / jnp.maximum(step_squares, 0.5)
        return (time >= gain.argmax()) * jnp.eye(width, 1, dtype=dtype)

    def advance(state: _Search, _: Array) -> Progress[_Search]:
        residuals, first = values - seen * state.fit, state.step == 0
        none = jnp.zeros_like(first), 0 * state.basis[0]
        cycling, waves = only_if(
            state.cycling & ~first, lambda _: _best_cycle(residuals, line, span, threshold), none
        )
        trend = jnp.stack([1 + 0 * line, line, 0 * line, 0 * line])
        terms = pick(first, trend, pick(cycling, waves, best_shift(residuals, state.basis)))
        state = with_terms(state, terms)
        misfit, beyond = _log_innovations(values - seen * state.fit), state.beyond + 1
        better = first | cycling | (n * (state.misfit - misfit).max() > 2 * threshold * beyond)
        best, misfit, beyond = pick(
            better, (state.fit, misfit, 0 * beyond), (state.best, state.misfit, beyond)
        )
        state = state._replace(cycling=cycling | first, best=best, misfit=misfit, beyond=beyond)
        return Progress(state, patience - beyond, jnp.int32(1))

    zero, count = 0 * values, jnp.zeros_like(n, jnp.int32)
    basis = jnp.zeros_like(values, shape=(most_steps, width, size))
    start = _Search(basis, zero, count, count == 0, zero, zero[:, 0], count)

    def full(state: _Search) -> Array:
        """Whether there is a term for every four times."""
        return (state.basis**2).sum() > 0.25 * n

    end = iterate(advance, begin(start, count + patience), tol=0, max_iter=most_steps, halt=full)
    return end.state.best / jnp.maximum(root, 1)
