"""Scalar loops at the speed of compiled C, on a CPU.

XLA runs each operation of a loop as a kernel of its own, at about 50 ns a launch. A call that is
marked as small is compiled whole instead. The mark is only a hint, and changes no result. Code
under it must keep to slices, gathers, elementwise operations and loops: no product, sort or
scatter, and no sum of floats over a long axis, since those are handed to libraries.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxgraph._core import marks
from jaxgraph._core.marks import separate_call, small_call
from jaxgraph._core.target import by_hardware
from jaxgraph._core.types import Array

Output = TypeVar("Output")
Carry = TypeVar("Carry")
Index = Array | int

# Past this many groups, writing out a loop over them costs more in compilation than it saves.
_MOST_WRITTEN_OUT = 4
# The longest vector that XLA reduces as it stands.
WINDOW = 32

# Whether the trace is inside `as_one_kernel`, where shared helpers must avoid the libraries.
in_kernel = jax.make_user_context(False)


def as_one_kernel(function: Callable[[], Output]) -> Output:
    """Call `function`, compiled with all its loops into one kernel."""
    with in_kernel(True):
        return small_call(function) if marks.are_safe() else function()


def finish_reads(function: Callable[[], Output]) -> Output:
    """Call `function`, and finish its reads before the writes that use its answer.

    Otherwise XLA repeats a cheap read inside each write, and copies the array to keep it valid.
    """
    return separate_call(function) if marks.are_safe() else function()


def computed_once(values: Output) -> Output:
    """`values`, computed once, so that comparing them with themselves is exact.

    XLA may otherwise compute them again for each use, each time with other roundings. Its own
    barrier does not prevent that on a CPU.
    """

    def by_call(values: Output) -> Output:
        if marks.are_safe():
            return separate_call(lambda: jax.tree.map(lambda x: x + 0, values))
        # Nothing is fused across a loop whose length XLA cannot see.
        turns = lax.optimization_barrier(jnp.uint32(1))
        return repeat(turns, lambda _, same: lax.optimization_barrier(same), values)

    return by_hardware(values, cpu=by_call, default=lax.optimization_barrier)


def read(array: Array, index: Index, axis: int = -1) -> Array:
    """`array` at one index along `axis`."""
    return lax.dynamic_index_in_dim(
        array, index, axis % array.ndim, keepdims=False, allow_negative_indices=False
    )


def write(array: Array, value: Any, index: Index, axis: int = -1) -> Array:
    """`array` with `value` at one index along `axis`."""
    return lax.dynamic_update_index_in_dim(
        array, value, index, axis % array.ndim, allow_negative_indices=False
    )


def window(array: Array, index: Array, length: int = WINDOW) -> Array:
    """`array[..., index * length : (index + 1) * length]`."""
    return lax.dynamic_slice_in_dim(array, index * length, length, -1, allow_negative_indices=False)


def take(array: Array, indices: Array) -> Array:
    """`array[..., indices]`, for indices that are known to be in range."""
    return array.at[..., indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def repeat(count: Index, body: Callable[[Array, Carry], Carry], start: Carry) -> Carry:
    """`lax.fori_loop` from zero. The counter is unsigned, which halves the checks on an index."""
    return lax.while_loop(
        lambda state: state[0] < jnp.uint32(count),
        lambda state: (state[0] + 1, body(*state)),
        (jnp.uint32(0), start),
    )[1]


def across_groups(combine: Callable[[Array, Array], Array], values: Array) -> Array:
    """Reduce the leading axis, in a loop that XLA cannot hand to a library."""
    if len(values) <= _MOST_WRITTEN_OUT:
        return functools.reduce(combine, values)
    return repeat(len(values) - 1, lambda t, rest: combine(rest, read(values, t, 0)), values[-1])


def as_bits(values: Array) -> Array:
    """Floats as integers of the same width. Those that are not negative keep their order."""
    return lax.bitcast_convert_type(values, jnp.dtype(f"i{values.dtype.itemsize}"))


def largest(values: Array) -> Array:
    """The largest magnitude in a vector, to float32's precision.

    Magnitudes are ordered as their bits are, and a maximum of integers can be vectorised.
    """
    bits = _maximum(
        values, lambda x: lax.bitcast_convert_type(jnp.abs(x).astype(jnp.float32), jnp.uint32)
    )
    return lax.bitcast_convert_type(bits, jnp.float32).astype(values.dtype)


def _maximum(values: Array, as_integers: Callable[[Array], Array] = lambda x: x) -> Array:
    """The maximum, a window at a time. XLA's own would read a long vector one value at a time."""
    if len(values) <= WINDOW:
        return as_integers(values).max()
    last = as_integers(values[-WINDOW:])  # it may overlap the one before
    firsts = range(0, len(values) - WINDOW, WINDOW)
    if len(firsts) <= _MOST_WRITTEN_OUT:
        windows = (as_integers(values[first : first + WINDOW]) for first in firsts)
        return functools.reduce(jnp.maximum, windows, last).max()

    def widen(index: Array, best: Array) -> Array:
        return jnp.maximum(best, as_integers(window(values, index)))

    return repeat(len(firsts), widen, last).max()


def short_sum(values: Array) -> Array:
    """Sum a last axis whose length is a small multiple of `WINDOW`, and keep it with length one."""
    windows = jnp.split(values, values.shape[-1] // WINDOW, -1)
    return functools.reduce(jnp.add, windows).sum(-1, keepdims=True)


def place_of_largest(values: Array) -> Array:
    """The argmax of a vector with no negative entries."""
    places = jnp.arange(len(values), dtype=jnp.uint32)
    rounded = finish_reads(lambda: values.astype(jnp.float32))
    return _maximum(jnp.where(rounded == largest(rounded), places, 0))


def add_rows(
    matrix: Array, rows: Array | None, weights: Array, count: Array, *, by_row: bool = False
) -> Array:
    """Σ weights[..., a]·matrix[..., rows[a], :] over a < `count`.

    With no `rows`, they are the first ones. `by_row` says that the weights are at rows[a] instead.
    """

    batch = 4  # few passes over the sum, and still few enough rows for the registers

    def term(a: Array) -> tuple[Array, Array]:
        row = a if rows is None else read(rows, a)
        weight = read(weights, row if by_row else a)
        return jnp.where(a < count, row, 0), jnp.where(a < count, weight, 0)

    def add_some(step: Array, total: Array) -> Array:
        for row, weight in finish_reads(lambda: [term(step * batch + a) for a in range(batch)]):
            total += weight[..., None] * read(matrix, row, -2)
        return total

    return repeat((count + batch - 1) // batch, add_some, jnp.zeros_like(matrix[..., 0, :]))


def spread(array: Array, places: Array, values: Array, count: Array) -> Array:
    """`array.at[..., places[:count]].set(values[..., :count])`, as a loop."""
    return repeat(count, lambda a, array: write(array, read(values, a), read(places, a)), array)


def subtract_outer(matrix: Array, left: Array, right: Array, size: Array) -> Array:
    """`matrix` less the outer product of two vectors, in its first `size` rows."""

    def update(a: Array, matrix: Array) -> Array:
        return write(matrix, read(matrix, a, 0) - read(left, a) * right, a, 0)

    return repeat(size, update, matrix)


def close_gap(array: Array, gap: Array, last: Array, axis: int) -> Array:
    """Delete the entry at `gap` by moving the `last` one there, and leave zero in its place."""
    moved = finish_reads(lambda: read(array, last, axis))
    return write(write(array, moved, gap, axis), jnp.zeros_like(moved), last, axis)


def draw(order: Array, seed: Array, done: Array, count: Index) -> tuple[Array, Array, Array]:
    """One step of a Fisher–Yates shuffle of `order[:count]`, whose first `done` are drawn.

    Returns the entry drawn, the new order and the new seed.
    """

    def choose() -> tuple[Array, ...]:
        # A linear congruential generator modulo 2³² (Press et al., Numerical Recipes), whose high
        # bits are its good ones. Past 2¹⁶ entries, the draw is only uneven.
        other = done + ((seed >> 16) * (jnp.uint32(count) - done) >> 16)
        return read(order, other), read(order, done), other, seed * 1_664_525 + 1_013_904_223

    drawn, displaced, other, next_seed = finish_reads(choose)
    return drawn, write(write(order, displaced, other), drawn, done), next_seed
