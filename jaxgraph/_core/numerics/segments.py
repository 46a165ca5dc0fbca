"""Sums over segments of an axis, and moves within arrays whose shapes must stay fixed.

A GPU adds floats into one place by a compare-and-swap loop, which is very slow on a long segment
and gives other roundings in every run. A scan that restarts at each segment has neither fault.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

from jaxgraph._core.deferred import deferred
from jaxgraph._core.target import by_platform
from jaxgraph._core.types import AnyArray, Array


def segment_sums(values: Array, segment: AnyArray, count: int, *, ordered: bool = True) -> Array:
    """For each of `count` segments, the sum of its `values` along their leading axis.

    `segment` numbers each value's own, and must ascend if it is `ordered`.
    """
    by_scatter = partial(jax.ops.segment_sum, num_segments=count, indices_are_sorted=ordered)
    if not jnp.issubdtype(values.dtype, jnp.floating):
        return by_scatter(values, segment)
    by_scan = partial(_by_scan, count, ordered)
    return deferred(partial(by_platform, cpu=by_scatter, default=by_scan))(values, segment)


def running_sums(values: Array, segment: Array) -> Array:
    """Cumulative sums along the leading axis, which restart wherever `segment` changes."""
    place = jnp.arange(len(values))

    # After each step, every value holds the sum of twice as long a stretch of its segment.
    def double(step: Array, sums: Array) -> Array:
        earlier = place - 2**step
        same = (earlier >= 0) & (segment[earlier.clip(0)] == segment)
        return sums + jnp.where(same, sums[earlier.clip(0)].T, 0).T

    return lax.fori_loop(0, (len(values) - 1).bit_length(), double, values)  # type: ignore[no-any-return]


def _by_scan(count: int, ordered: bool, values: Array, segment: Array) -> Array:
    if not ordered:
        order = jnp.argsort(segment)
        values, segment = values[order], segment[order]
    sums = running_sums(values, segment)
    last = jnp.append(segment[1:] != segment[:-1], True)
    totals = jnp.zeros_like(values, shape=(count, *values.shape[1:]))
    return totals.at[jnp.where(last, segment, count)].set(sums, mode="drop")


def compact(keep: Array, size: int) -> Array:
    """The first `size` positions at which `keep` holds, padded with `len(keep)`."""
    slot = jnp.where(keep, jnp.cumsum(keep, dtype=jnp.int32) - 1, size)
    empty = jnp.full(size, len(keep), jnp.int32)
    return empty.at[slot].set(jnp.arange(len(keep), dtype=jnp.int32), mode="drop")


def shift(values: Array, by: int) -> Array:
    """`values[i + by]`, with zeros past either end."""
    by = max(min(by, len(values)), -len(values))
    return jax.lax.pad(values, jnp.zeros((), values.dtype), [(-by, by, 0)])


def ahead(values: Array, width: Array, combine: Callable[[Array, Array], Array]) -> Array:
    """Combine `values[i : i + width]` for each i, by doubling. Zero must be neutral."""
    place = jnp.arange(len(values))

    def later(array: Array, by: Array) -> Array:
        return array.at[place + by].get(mode="fill", fill_value=0)

    def double(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        span, spans, total = state
        total = jnp.where(width & span, combine(spans, later(total, span)), total)
        return 2 * span, combine(spans, later(spans, span)), total

    return lax.while_loop(lambda s: s[0] <= width, double, (jnp.int32(1), values, 0 * values))[2]


@custom_vmap
def common_count(count: Array) -> Array:
    """`count`, but under `vmap` the largest of all replicates' counts.

    Given a trip count for each replicate, `vmap` copies a loop's whole state at every step, so a
    loop that fills a long array takes quadratic time. With one count for all, it stays linear.
    """
    return count


@common_count.def_vmap
def _largest(size: int, batched: list[bool], count: Array) -> tuple[Array, bool]:
    return common_count(count.max(0) if batched[0] else count), False
