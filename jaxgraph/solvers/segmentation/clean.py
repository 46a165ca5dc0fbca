"""The ℓ0 fit (2.20) for change points: dynamic programming along the candidates.

It minimises `Σ size·(mean − level)² + penalty·changes`, where every jump is at least `min_jump` in
magnitude. Where that bound is active it ties two levels together, so the best cost so far is not
a number but a function of the current level: the least of several quadratics.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxgraph._core.kernel import as_one_kernel
from jaxgraph._core.numerics.driver import Progress, begin, iterate, pick
from jaxgraph._core.numerics.segments import common_count, segment_sums, shift
from jaxgraph._core.target import by_platform, never_batched
from jaxgraph._core.types import Array, Number
from jaxgraph.solvers.segmentation.pieces import Pieces

# A candidate starts four kinds of history: two with a free jump, and two tied at ±min_jump.
_TIES = (0, 0, 1, -1)
# Histories kept of each kind. Eight match brute force on small components.
_KEPT = 8


class _Histories(NamedTuple):
    """Ways to segment the series so far, each with its cost as a function of the current level.

    That cost is `cost + weight·(level − centre)²`. The level must be at least `min_jump` away from
    `previous`, the level of the segment before.
    """

    weight: Array
    centre: Array
    cost: Array
    previous: Array

    def absorb(self, size: Array) -> "_Histories":
        """Add a block whose mean is the origin."""
        share = self.weight / (self.weight + size)
        cost = self.cost + share * size * self.centre**2
        return _Histories(self.weight + size, share * self.centre, cost, self.previous)

    def best(self, min_jump: Array) -> tuple[Array, Array]:
        """The best allowed level, and its cost."""
        away = self.centre - self.previous
        short = jnp.maximum(min_jump - jnp.abs(away), 0)
        return self.centre + jnp.where(away < 0, -short, short), self.cost + self.weight * short**2


def partition(
    blocks: Pieces, penalty: Array, min_jump: Array, min_length: Number | None = None
) -> tuple[Array, Array]:
    """At which blocks a new segment starts, and the sign of each such jump that is tied."""

    def on_cpu(*arguments: Any) -> tuple[Array, Array]:
        return as_one_kernel(lambda: _partition(*arguments))

    ends, count = jnp.cumsum(blocks.size.astype(jnp.int32)), (blocks.size > 0).sum(dtype=jnp.int32)
    arguments = blocks.size, blocks.mean, ends, count, penalty, min_jump, min_length
    return by_platform(*arguments, cpu=never_batched(on_cpu), default=_partition)


def _partition(
    sizes: Array,
    means: Array,
    ends: Array,
    count: Array,
    penalty: Array,
    min_jump: Array,
    min_length: Number | None,
) -> tuple[Array, Array]:
    """A history's id is `kinds · block + kind`, for the block that starts its last segment."""
    kinds, dtype = len(_TIES), means.dtype
    ties = jnp.array(_TIES, dtype)[:, None]
    kind, slots = jnp.arange(kinds, dtype=jnp.int32)[:, None], jnp.arange(_KEPT)
    trips = common_count(count)

    def too_short(ids: Array, b: Array) -> Array:
        """Infinite for the histories whose last segment is too short to end before block b."""
        if min_length is None:
            return jnp.zeros((), dtype)
        began = jnp.where(ids < kinds, 0, ends[ids // kinds - 1])
        return jnp.where(ends[b - 1] - began >= min_length, jnp.zeros((), dtype), jnp.inf).ravel()

    def visit(b: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        packed, ids, parents = carry
        old = _Histories(*packed.reshape(4, 1, -1))
        rise, size = means[b] - means[b - 1], sizes[b]
        old = old._replace(centre=old.centre - rise, previous=old.previous - rise)
        level, cost = old.best(min_jump)
        tied = _Histories(
            old.weight, old.centre + ties * min_jump, old.cost, old.previous + ties * min_jump
        )
        free = _Histories(jnp.zeros_like(cost), jnp.zeros_like(cost), cost, level)
        started = _Histories(*(jnp.where(ties == 0, f, t) for f, t in zip(free, tied, strict=True)))
        started = started.absorb(size)
        started = started._replace(cost=started.cost + penalty + too_short(ids, b))
        # The first kind follows the cheapest history; the others, the cheapest after this block.
        merit = jnp.where(kind == 0, cost + too_short(ids, b), started.best(min_jump)[1])
        parent = merit.argmin(1)
        children = jnp.take_along_axis(jnp.stack(started), parent[None, :, None], 2)

        stayed = old.absorb(size)
        costs = stayed.best(min_jump)[1].ravel()
        if min_length is not None:  # some history must always be able to end here
            costs = costs.at[(costs + too_short(ids, b + 1)).argmin()].set(-jnp.inf)
        evict = slots == costs.reshape(kinds, _KEPT).argmax(1)[:, None]
        new = jnp.where(evict, children, jnp.stack(stayed).reshape(4, kinds, _KEPT))
        new = new.at[2].add(-cost.min())
        parents = lax.dynamic_update_index_in_dim(parents, ids.ravel()[parent], b, 0)
        renamed = jnp.where(evict, kinds * b + kind, ids).astype(jnp.int32)
        return *pick(b < count, (new, renamed), (packed, ids)), parents

    zero = jnp.zeros((kinds, _KEPT), dtype) * means[0]
    unused = (zero + jnp.inf).at[0, 0].set(0)
    far = 1e15  # a level that no data come near, yet whose square is finite in float32
    packed = jnp.stack([zero + sizes[0], zero, unused, zero + far])
    start = packed, zero.astype(jnp.int32), jnp.zeros((len(sizes), kinds), jnp.int32)
    packed, ids, parents = lax.fori_loop(1, trips, visit, start)

    def trace_back(step: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (name, chosen), b = state, trips - step
        here = name // kinds == b
        chosen = lax.dynamic_update_index_in_dim(chosen, jnp.where(here, name % kinds, -1), b, 0)
        return jnp.where(here, parents[b, name % kinds], name), chosen

    costs = _Histories(*packed).best(min_jump)[1].ravel() + too_short(ids, count)
    none = jnp.full(len(sizes), -1, jnp.int32)
    _, chosen = lax.fori_loop(1, trips, trace_back, (ids.ravel()[costs.argmin()], none))
    return chosen >= 0, jnp.where(chosen >= 0, ties[chosen, 0], 0)


def fit_levels(
    segments: Pieces, ties: Array, min_jump: Array, *, tol: Number, max_iter: Number
) -> Progress[tuple[Array, Array]]:
    """The best levels whose jumps are at least `min_jump`, by a primal–dual active set on `ties`.

    The residual is the largest violation of the optimality conditions, in standard errors.
    """
    size, count = segments.size, len(segments.size)
    weight = jnp.sqrt(size * shift(size, -1) / jnp.maximum(size + shift(size, -1), 1))

    def advance(state: tuple[Array, Array], _: Array) -> Progress[tuple[Array, Array]]:
        _, ties = state
        stairs = jnp.cumsum(ties)
        starts = segments.has_jump & (ties == 0)
        run = jnp.cumsum(starts, dtype=jnp.int32)

        def within_run(totals: Array) -> Array:
            return totals - segment_sums(jnp.where(starts, totals, 0), run, count)[run]

        stairs = min_jump * within_run(stairs)
        runs = Pieces.of(segments.mean - stairs, size, starts, count)
        levels = runs.mean[run] + stairs
        jumps = levels - shift(levels, -1)
        # The residuals before a tie sum to its multiplier. If that has the wrong sign, it opens.
        multiplier = within_run(shift(jnp.cumsum(size * (segments.mean - levels)), -1))
        wrong_sign = -ties * multiplier / jnp.sqrt(jnp.maximum(runs.size[run], 1))
        short = jnp.where(starts, (min_jump - jnp.abs(jumps)) * weight, 0)
        rounding = 8 * jnp.finfo(size.dtype).eps * jnp.abs(levels) * jnp.sqrt(runs.size[run])
        wrong_sign, short = wrong_sign - rounding, short - rounding
        ties = jnp.where(
            short > tol, jnp.where(jumps < 0, -1, 1), jnp.where(wrong_sign > tol, 0, ties)
        )
        return Progress(
            (levels, ties), jnp.maximum(jnp.maximum(wrong_sign, short).max(), 0), jnp.int32(1)
        )

    return iterate(
        advance, begin((segments.mean, ties), size[0] + jnp.inf), tol=tol, max_iter=max_iter
    )
