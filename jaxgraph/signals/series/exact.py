"""The exact minimum of `Σ (value − level)² + penalty·changes`, by functional pruning.

Dynamic programming keeps one cost for each place where the last segment might have begun, as a
quadratic in that segment's level. A place is dropped once there is no level at which it is the
cheapest (Maidstone et al. 2017). That leaves a few dozen at a time, in a buffer of fixed size. If
the buffer never overflows, no place that could matter was lost, and the answer is the minimum.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxgraph.runtime.types import Array, Number
from jaxgraph.signals.indexing import ahead, common_count


class _Places(NamedTuple):
    """Starts of the last segment. Each costs `cost + weight·(level − centre)²`; a free slot, ∞."""

    weight: Array
    centre: Array
    cost: Array
    low: Array  # a later place is cheaper at levels outside [low, high]
    high: Array
    hole_low: Array  # an earlier place is cheaper at levels inside [hole_low, hole_high]
    hole_high: Array

    def cost_with(self, size: Array, mean: Array) -> Array:
        """The least costs, if the segments take in `size` more values with this mean."""
        return self.cost + self.weight * size / (self.weight + size) * (self.centre - mean) ** 2


def _merge(first: Array, second: Array) -> Array:
    """Join rows of (size, mean, sum of squares about the mean), with no cancellation."""
    size, gap = first[:, 0] + second[:, 0], second[:, 1] - first[:, 1]
    share = second[:, 0] / jnp.maximum(size, 1)
    squares = first[:, 2] + second[:, 2] + first[:, 0] * share * gap**2
    return jnp.stack([size, first[:, 1] + share * gap, squares], 1)


def _admit(places: _Places, cost: Array, level: Array) -> tuple[_Places, Array, Array]:
    """Add a place that costs `cost` at every level, and drop those that it makes useless.

    Returns the places, the slot that it took, and whether a useful place had to make way.
    """
    alive = places.cost <= cost
    reach = jnp.sqrt(jnp.where(alive, cost - places.cost, 0) / jnp.maximum(places.weight, 1))
    low, high = places.centre - reach, places.centre + reach
    # The newcomer is beaten on all of these ranges. Those that meet the cheapest place's form one.
    best = places.cost.argmin()
    joined = alive & (low <= high[best]) & (high >= low[best])
    hole = jnp.where(joined, low, jnp.inf).min(), jnp.where(joined, high, -jnp.inf).max()
    low, high = jnp.maximum(low, places.low), jnp.minimum(high, places.high)
    alive &= (low <= high) & ((low < places.hole_low) | (high > places.hole_high))
    kept = places._replace(cost=jnp.where(alive, places.cost, jnp.inf), low=low, high=high)
    slot, wanted = kept.cost.argmax(), jnp.isfinite(cost)
    fresh = _Places(0 * level, level, cost, level - jnp.inf, level + jnp.inf, *hole)
    taken = (jnp.arange(len(low)) == slot) & wanted
    admitted = _Places(
        *(
            jnp.where(taken, new, jnp.where(wanted, pruned, old))
            for new, pruned, old in zip(fresh, kept, places, strict=True)
        )
    )
    return admitted, taken, wanted & alive[slot]


def optimal_partition(
    size: Array, mean: Array, penalty: Array, buffer: int, min_blocks: Number | None = None
) -> tuple[Array, Array]:
    """At which blocks a new segment starts, and whether the buffer overflowed.

    Blocks have a `size` and a `mean`; unused ones come last, with size 0. A segment holds at least
    `min_blocks`. The costs then run that many blocks behind, since a place may be dropped only in
    favour of one that can already be used.
    """
    total, count = len(size), (size > 0).sum(dtype=jnp.int32)
    blocks = jnp.stack([size, mean, 0 * mean], 1)
    lag = jnp.int32(1) if min_blocks is None else jnp.minimum(min_blocks, total).astype(jnp.int32)
    windows = blocks if min_blocks is None else ahead(blocks, lag, _merge)
    trips = common_count(count)
    Carry = tuple[Array, Array, Array, Array, Array, Array]

    def visit(b: Array, carry: Carry) -> Carry:
        packed, names, base, past, parents, overflow = carry
        # Costs are kept small by taking off a running `base`, which is held in two floats.
        earlier = past[jnp.maximum(b - lag, 0) % len(past)]
        before = earlier[0] + ((earlier[1] - base[0]) + (earlier[2] - base[1]))
        price = jnp.where(b == 0, 0, jnp.where(b < lag, jnp.inf, before + penalty))
        places, taken, evicted = _admit(_Places(*packed), price, mean[b])
        names = jnp.where(taken, b, names).astype(jnp.int32)

        ahead_costs = places.cost_with(jnp.maximum(windows[b, 0], 1), windows[b, 1])
        parents = lax.dynamic_update_index_in_dim(parents, names[ahead_costs.argmin()], b, 0)
        record = jnp.stack([ahead_costs.min() + windows[b, 2], *base])
        past = lax.dynamic_update_index_in_dim(past, record, b % len(past), 0)

        more = jnp.maximum(size[b], 1)
        cost, weight = places.cost_with(more, mean[b]), places.weight + more
        centre = places.centre + more / weight * (mean[b] - places.centre)
        least = cost.min()
        coarse = base[0] + least
        base = jnp.stack([coarse, base[1] + (least - (coarse - base[0]))])
        packed = jnp.stack(places._replace(weight=weight, centre=centre, cost=cost - least))
        return packed, names, base, past, parents, overflow | (evicted & (b + lag <= count))

    zero = jnp.zeros(buffer, mean.dtype)
    empty = jnp.stack(_Places(zero, zero, zero + jnp.inf, zero, zero, zero, zero))
    past = jnp.zeros((1 if min_blocks is None else total, 3), mean.dtype)
    start = empty, zero.astype(jnp.int32), past[0, :2], past, jnp.zeros(total, jnp.int32), count < 0
    *_, parents, overflow = lax.fori_loop(0, trips, visit, start)

    def trace_back(step: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (first, starts), b = state, trips - step
        starts = lax.dynamic_update_index_in_dim(starts, first == b, b, 0)
        return jnp.where(first == b, parents[b - lag], first), starts

    last = jnp.where(count >= lag, parents[count - lag], 0)
    return lax.fori_loop(1, trips, trace_back, (last, jnp.zeros(total, bool)))[1], overflow
