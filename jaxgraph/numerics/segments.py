"""Sums over segments of an axis.

A GPU adds floats into one place by a compare-and-swap loop, which is very slow on a long segment
and gives other roundings in every run. A scan that restarts at each segment has neither fault.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax

from jaxgraph.backend.deferred import deferred
from jaxgraph.backend.target import by_platform
from jaxgraph.backend.types import AnyArray, Array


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
