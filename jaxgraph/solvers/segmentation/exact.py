"""The exact minimum of `Σ (value − level)² + penalty·changes`, by functional pruning.

Dynamic programming keeps one cost for each place where the last segment might have begun, as a
quadratic in that segment's level. A place is dropped once there is no level at which it is the
cheapest (Maidstone et al. 2017). That leaves a few dozen at a time, in a buffer of fixed size. If
the buffer never overflows, no place that could matter was lost, and the answer is the minimum.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxgraph._core.kernel import as_one_kernel, finish_reads, read, repeat, write
from jaxgraph._core.numerics.driver import pick
from jaxgraph._core.numerics.segments import ahead, common_count
from jaxgraph._core.target import by_platform, never_batched
from jaxgraph._core.types import Array, Number


class _Starts(NamedTuple):
    """Possible starts of the last segment. Each costs `cost + weight·(level − centre)²`."""

    weight: Array
    centre: Array
    cost: Array
    low: Array  # a later place is cheaper at levels outside [low, high]
    high: Array
    hole_low: Array  # an earlier place is cheaper at levels inside [hole_low, hole_high]
    hole_high: Array

    @classmethod
    def new(cls, bound: Array, level: Array, hole: tuple[Array, Array]) -> "_Starts":
        """One that costs `bound` at every level."""
        return cls(0 * level, level, bound, level - jnp.inf, level + jnp.inf, *hole)

    def levels_below(self, bound: Array) -> tuple[Array, Array]:
        """The levels at which they cost less than `bound`, if there are any."""
        reach = jnp.sqrt(
            jnp.where(self.cost < bound, bound - self.cost, 0) / jnp.maximum(self.weight, 1)
        )
        return self.centre - reach, self.centre + reach

    def pruned_by(
        self, bound: Array, cheapest: tuple[Array, Array]
    ) -> tuple["_Starts", Array, tuple[Array, Array]]:
        """Compare these places with a new one, which costs `bound` at every level.

        Returns them with narrower ranges, which of them are still cheapest at some level, and the
        ranges on which they beat the new one. Only ranges that overlap the `cheapest` place's are
        returned, so that their union is one interval: the new place's hole.
        """
        (low, high), alive = self.levels_below(bound), self.cost <= bound
        joined = alive & (low <= cheapest[1]) & (high >= cheapest[0])
        hole = jnp.where(joined, low, jnp.inf), jnp.where(joined, high, -jnp.inf)
        low, high = jnp.maximum(low, self.low), jnp.minimum(high, self.high)
        alive &= (low <= high) & ((low < self.hole_low) | (high > self.hole_high))
        return self._replace(low=low, high=high), alive, hole

    def absorb(self, size: Array, mean: Array) -> "_Starts":
        """With `size` more values of this mean in their segments."""
        weight, gap = self.weight + size, mean - self.centre
        step = size / weight * gap
        return self._replace(
            weight=weight, centre=self.centre + step, cost=self.cost + self.weight * step * gap
        )


class _Step(NamedTuple):
    """What the dynamic programme knows when it reaches a block."""

    number: Array  # of the block
    bound: Array  # the cost of starting a segment here; infinite if none may start
    least: Array  # comes off every cost first, to keep them small
    block: tuple[Array, Array]  # its size and mean
    window: tuple[Array, Array] | None  # those of the shortest allowed segment from here


class _Outcome(NamedTuple):
    least: Array  # of the costs
    ahead: Array  # and of the costs at the end of the window
    parent: Array  # the place that has that one
    evicted: Array  # whether a useful place had to make way


def _vector_step(held: tuple[Array, Array], step: _Step) -> tuple[Any, _Outcome]:
    """Add a block, for all slots of the buffer at once. A free slot costs ∞."""
    places, wanted = _Starts(*held[0]), jnp.isfinite(step.bound)
    places = places._replace(cost=places.cost - step.least)
    cheapest = _Starts(*(x[places.cost.argmin()] for x in places)).levels_below(step.bound)
    kept, alive, (low, high) = places.pruned_by(step.bound, cheapest)
    kept = kept._replace(cost=jnp.where(alive, kept.cost, jnp.inf))
    slot = kept.cost.argmax()
    fresh = _Starts.new(step.bound, step.block[1], (low.min(), high.max()))
    taken = (jnp.arange(len(low)) == slot) & wanted
    places = pick(taken, fresh, pick(wanted, kept, places))
    numbers = jnp.where(taken, step.number, held[1])
    costs = places.absorb(*(step.window or step.block)).cost
    places = places.absorb(*step.block)
    outcome = _Outcome(
        places.cost.min(), costs.min(), numbers[costs.argmin()], wanted & alive[slot]
    )
    return (jnp.stack(places), numbers), outcome


class _Pass(NamedTuple):
    """What a pass over the places in use has found so far."""

    rows: Array  # (buffer, 7) with those places first
    numbers: Array
    used: Array
    cheapest: tuple[Array, Array, Array]  # its weight, centre and cost
    ahead: tuple[Array, Array]  # the least such cost, and its place


def _scalar_step(held: _Pass, step: _Step) -> tuple[Any, _Outcome]:
    """Add a block, in a scalar loop over the places in use. This suits a CPU."""
    wanted, never = jnp.isfinite(step.bound), 0 * step.least + jnp.inf
    weight, centre, cost = held.cheapest
    cheapest = _Starts(weight, centre, cost - step.least, *[never] * 4).levels_below(step.bound)

    def keep(state: _Pass, place: _Starts, number: Array, alive: Array) -> _Pass:
        new = place.absorb(*step.block)
        later = new.cost if step.window is None else place.absorb(*step.window).cost
        return _Pass(
            write(state.rows, jnp.stack(new), state.used, 0),
            write(state.numbers, number, state.used),
            state.used + alive,
            pick(alive & (new.cost < state.cheapest[2]), new[:3], state.cheapest),
            pick(alive & (later < state.ahead[0]), (later, number), state.ahead),
        )

    def visit(i: Array, carry: tuple[_Pass, Array, Array]) -> tuple[_Pass, Array, Array]:
        state, low, high = carry
        row, number = finish_reads(lambda: (read(state.rows, i, 0), read(state.numbers, i)))
        place = _Starts(*row)._replace(cost=row[2] - step.least)
        kept, alive, hole = place.pruned_by(step.bound, cheapest)
        state = keep(state, pick(wanted, kept, place), number, alive | ~wanted)
        return state, jnp.minimum(low, hole[0]), jnp.maximum(high, hole[1])

    empty = held._replace(
        used=0 * held.used, cheapest=(weight, centre, never), ahead=(never, step.number)
    )
    state, low, high = repeat(held.used, visit, (empty, never, -never))
    # In a full buffer the newcomer takes the last slot, which is that of the youngest place.
    evicted = wanted & (state.used == len(state.numbers) - 1)
    fresh = _Starts.new(step.bound, step.block[1], (low, high))
    state = keep(state._replace(used=state.used - evicted), fresh, step.number, wanted)
    return state, _Outcome(state.cheapest[2], *state.ahead, evicted)


def _merge(first: Array, second: Array) -> Array:
    """Join rows of (size, mean, sum of squares about the mean), with no cancellation."""
    size, gap = first[:, 0] + second[:, 0], second[:, 1] - first[:, 1]
    share = second[:, 0] / jnp.maximum(size, 1)
    squares = first[:, 2] + second[:, 2] + first[:, 0] * share * gap**2
    return jnp.stack([size, first[:, 1] + share * gap, squares], 1)


class _Blocks(NamedTuple):
    size: Array
    mean: Array
    used: Array
    penalty: Array
    lag: Array  # the fewest blocks in a segment
    windows: Array | None  # (blocks, 3) each one merged with the next, up to that many


def _dynamic_programme(
    blocks: _Blocks, trips: Array, advance: Callable[..., Any], held: Any
) -> tuple[Array, Array]:
    size, mean, count, penalty, lag, windows = blocks
    zero = jnp.zeros((), mean.dtype)

    def visit(b: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        held, least, base, past, parents, overflow = carry
        b = b.astype(jnp.int32)
        # Costs are kept small by taking off a running `base`, which is held in two floats.
        before, window, squares = zero, None, zero
        if windows is not None:
            earlier, own = finish_reads(
                lambda: (read(past, jnp.maximum(b - lag, 0), 0), read(windows, b, 0))
            )
            before = earlier[0] + ((earlier[1] - base[0]) + (earlier[2] - base[1]))
            window, squares = (jnp.maximum(own[0], 1), own[1]), own[2]
        bound = jnp.where(b == 0, 0, jnp.where(b < lag, jnp.inf, before + penalty))
        block = jnp.maximum(read(size, b), 1), read(mean, b)
        held, found = advance(held, _Step(b, bound, least, block, window))
        if windows is not None:
            past = write(past, jnp.stack([found.ahead + squares, *base]), b, 0)
        coarse = base[0] + found.least
        base = coarse, base[1] + (found.least - (coarse - base[0]))
        overflow |= found.evicted & (b + lag <= count)
        return held, found.least, base, past, write(parents, found.parent, b), overflow

    past = None if windows is None else jnp.zeros_like(windows)
    start = held, zero, (zero, zero), past, jnp.zeros(len(size), jnp.int32), count < 0
    *_, parents, overflow = repeat(trips, visit, start)

    def trace_back(step: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (first, starts), b = state, trips - 1 - step.astype(jnp.int32)
        earlier = read(parents, jnp.maximum(b - lag, 0))
        return jnp.where(first == b, earlier, first), write(starts, first == b, b)

    last = jnp.where(count >= lag, read(parents, jnp.maximum(count - lag, 0)), 0)
    _, starts = repeat(jnp.maximum(trips - 1, 0), trace_back, (last, jnp.zeros(len(size), bool)))
    return starts, overflow


def optimal_partition(
    size: Array, mean: Array, penalty: Array, buffer: int = 32, min_blocks: Number | None = None
) -> tuple[Array, Array]:
    """At which blocks a new segment starts, and whether the buffer overflowed.

    Blocks have a `size` of 1 or more and a `mean`; unused ones come last, with size 0. A segment
    holds at least `min_blocks`. The costs then run that many blocks behind, since a place may be
    dropped only in favour of one that can already be used. The default `buffer` is enough for an
    answer that need not be certified.
    """
    lag, windows = jnp.int32(1), None
    if min_blocks is not None:
        lag = jnp.minimum(min_blocks, len(size)).astype(jnp.int32)
        windows = ahead(jnp.stack([size, mean, 0 * mean], 1), lag, _merge)

    def on_cpu(blocks: _Blocks) -> tuple[Array, Array]:
        def run() -> tuple[Array, Array]:
            rows, zero = jnp.zeros((buffer + 1, 7), mean.dtype), jnp.zeros((), mean.dtype)
            numbers = jnp.zeros(buffer + 1, jnp.int32)
            held = _Pass(rows, numbers, jnp.uint32(0), (zero, zero, zero), (zero, jnp.int32(0)))
            return _dynamic_programme(blocks, blocks.used, _scalar_step, held)

        return as_one_kernel(run)

    def elsewhere(blocks: _Blocks) -> tuple[Array, Array]:
        held = jnp.zeros((7, buffer), mean.dtype).at[2].set(jnp.inf), jnp.zeros(buffer, jnp.int32)
        return _dynamic_programme(blocks, common_count(blocks.used), _vector_step, held)

    blocks = _Blocks(
        size, mean, (size > 0).sum(dtype=jnp.int32), jnp.asarray(penalty, mean.dtype), lag, windows
    )
    return by_platform(blocks, cpu=never_batched(on_cpu), default=elsewhere)
