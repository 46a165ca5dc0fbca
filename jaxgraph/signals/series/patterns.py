"""Find the cycles and the shifts of level in several series, so that they can be removed.

Each series has its own sizes and phases, but a term that any one of them needs is fitted to all.
Arrays are (series, times).
"""

from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgraph.backend.axes import Layout, Length
from jaxgraph.backend.deferred import jit
from jaxgraph.backend.types import AnyArray, Array
from jaxgraph.numerics.driver import Progress, begin, iterate, only_if, pick
from jaxgraph.numerics.linalg import inner
from jaxgraph.signals.series.periods import MARGIN, peak_heights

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
