"""The loop that counts iterations and decides when to stop, for every solver."""

from collections.abc import Callable
from functools import partial
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgraph._core.target import by_platform
from jaxgraph._core.types import Array, Number

State = TypeVar("State")


class Progress(NamedTuple, Generic[State]):
    """A solver's state, the optimality violation of that state, and the work done so far."""

    state: State
    residual: Array
    iterations: Array


def begin(state: State, residual: Array) -> Progress[State]:
    """Progress before the first step."""
    return Progress(state, residual, jnp.zeros((), jnp.int32))


def iterate(
    advance: Callable[[State, Array], Progress[State]],
    start: Progress[State],
    *,
    tol: Number,
    max_iter: Number,
    halt: Callable[[State], Array] | None = None,
) -> Progress[State]:
    """Call `advance(state, budget)` until the residual is within `tol`.

    `advance` takes at most `budget` steps and reports how many it took. The loop also ends at
    `max_iter` steps, at a NaN residual, and when `halt(state)` holds. Every call counts as at
    least one step, so it always ends.
    """
    limit = jnp.asarray(max_iter, jnp.int32)

    def unfinished(progress: Progress[State]) -> Array:
        going = (progress.residual > tol) & (progress.iterations < limit)
        return going if halt is None else going & ~halt(progress.state)

    def step(progress: Progress[State]) -> Progress[State]:
        state, residual, steps = advance(progress.state, limit - progress.iterations)
        return Progress(state, residual, progress.iterations + jnp.maximum(steps, 1))

    return lax.while_loop(unfinished, step, start)


def only_if(needed: Array, update: Callable[[State], State], state: State) -> State:
    """Apply `update` to `state` if `needed`, and otherwise return `state`.

    Under `vmap`, `lax.cond` always runs both branches. This runs `update` only if some replicate
    needs it.
    """
    return lax.while_loop(
        lambda carry: carry[0],
        lambda carry: (jnp.zeros_like(needed), update(carry[1])),
        (needed, state),
    )[1]


def pick(first: Array, one: State, other: State) -> State:
    """Leaf by leaf, `one` where `first` holds and `other` elsewhere."""
    if isinstance(first, np.bool_):
        return one if first else other
    return jax.tree.map(lambda a, b: jnp.where(first, a, b), one, other)


def fixed_steps(
    count: int, step: Callable[[Array, State], State], start: State, *, written_out: int
) -> State:
    """`lax.fori_loop` from zero, with `written_out` steps in each turn on an accelerator.

    There a turn launches kernels of its own, to count and to copy, and nothing fuses across turns.
    """
    loop = partial(lax.fori_loop, 0, count, jax.jit(step))  # traced once for both
    return by_platform(start, cpu=loop, default=partial(loop, unroll=written_out))
