"""The ℓ0 fit (2.20) for change points: dynamic programming along the candidates.

It minimises `Σ size·(mean − level)² + penalty·changes`, where every jump is at least `least` in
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

# A candidate starts four histories: two with a free jump, and two tied at ±least.
_TIES = (0, 0, 1, -1)
# Histories kept of each kind. Eight match brute force on small components.
_KEPT = 8
# A level that no data come near, yet whose square is finite in float32.
_FAR = 1e15


class _Histories(NamedTuple):
    """Ways to segment the series so far, each with its cost as a function of the current level.

    That cost is `cost + weight·(level − centre)²`. The level must be at least `least` away from
    `hole`, which is the level of the segment before.
    """

    weight: Array
    centre: Array
    cost: Array
    hole: Array

    def absorb(self, size: Array) -> "_Histories":
        """Add a block whose mean is the origin."""
        share = self.weight / (self.weight + size)
        cost = self.cost + share * size * self.centre**2
        return _Histories(self.weight + size, share * self.centre, cost, self.hole)

    def best(self, least: Array) -> tuple[Array, Array]:
        """The best allowed level, and its cost."""
        away = self.centre - self.hole
        short = jnp.maximum(least - jnp.abs(away), 0)
        return self.centre + jnp.where(away < 0, -short, short), self.cost + self.weight * short**2


def partition(
    blocks: Pieces, penalty: Array, least: Array, min_length: Number | None = None
) -> tuple[Array, Array]:
    """At which blocks a new segment starts, and the sign of each such jump that is tied."""

    def on_cpu(*arguments: Any) -> tuple[Array, Array]:
        return as_one_kernel(lambda: _partition(*arguments))

    ends = jnp.cumsum(blocks.size.astype(jnp.int32))
    count = (blocks.size > 0).sum(dtype=jnp.int32)
    return by_platform(
        blocks._replace(member=count),
        ends,
        count,
        penalty,
        least,
        min_length,
        cpu=never_batched(on_cpu),
        default=_partition,
    )


def _partition(
    blocks: Pieces,
    ends: Array,
    count: Array,
    penalty: Array,
    least: Array,
    min_length: Number | None,
) -> tuple[Array, Array]:
    kinds, dtype = len(_TIES), blocks.mean.dtype
    ties = jnp.array(_TIES, dtype)[:, None]
    kind, slots = jnp.arange(kinds, dtype=jnp.int32)[:, None], jnp.arange(_KEPT)
    trips = common_count(count)

    def unripe(names: Array, b: Array) -> Array:
        """Infinite for the histories whose last segment is too short to end before block b."""
        if min_length is None:
            return jnp.zeros((), dtype)
        began = jnp.where(names < kinds, 0, ends[names // kinds - 1])
        return jnp.where(ends[b - 1] - began >= min_length, jnp.zeros((), dtype), jnp.inf).ravel()

    def visit(b: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        packed, names, parents = carry
        old = _Histories(*packed.reshape(4, 1, -1))
        rise, size = blocks.mean[b] - blocks.mean[b - 1], blocks.size[b]
        old = old._replace(centre=old.centre - rise, hole=old.hole - rise)
        level, cost = old.best(least)
        tied = _Histories(old.weight, old.centre + ties * least, old.cost, old.hole + ties * least)
        free = _Histories(jnp.zeros_like(cost), jnp.zeros_like(cost), cost, level)
        born = _Histories(*(jnp.where(ties == 0, f, t) for f, t in zip(free, tied, strict=True)))
        born = born.absorb(size)
        born = born._replace(cost=born.cost + penalty + unripe(names, b))
        # The first kind follows the cheapest history; the others, the cheapest after this block.
        merit = jnp.where(kind == 0, cost + unripe(names, b), born.best(least)[1])
        parent = merit.argmin(1)
        children = jnp.take_along_axis(jnp.stack(born), parent[None, :, None], 2)

        stayed = old.absorb(size)
        costs = stayed.best(least)[1].ravel()
        if min_length is not None:  # some history must always be able to end here
            costs = costs.at[(costs + unripe(names, b + 1)).argmin()].set(-jnp.inf)
        evict = slots == costs.reshape(kinds, _KEPT).argmax(1)[:, None]
        new = jnp.where(evict, children, jnp.stack(stayed).reshape(4, kinds, _KEPT))
        new = new.at[2].add(-cost.min())
        parents = lax.dynamic_update_index_in_dim(parents, names.ravel()[parent], b, 0)
        renamed = jnp.where(evict, kinds * b + kind, names).astype(jnp.int32)
        return *pick(b < count, (new, renamed), (packed, names)), parents

    zero = jnp.zeros((kinds, _KEPT), dtype) * blocks.mean[0]
    unused = (zero + jnp.inf).at[0, 0].set(0)
    packed = jnp.stack([zero + blocks.size[0], zero, unused, zero + _FAR])
    start = packed, zero.astype(jnp.int32), jnp.zeros((len(blocks.size), kinds), jnp.int32)
    packed, names, parents = lax.fori_loop(1, trips, visit, start)

    def trace_back(step: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (name, chosen), b = state, trips - step
        here = name // kinds == b
        chosen = lax.dynamic_update_index_in_dim(chosen, jnp.where(here, name % kinds, -1), b, 0)
        return jnp.where(here, parents[b, name % kinds], name), chosen

    costs = _Histories(*packed).best(least)[1].ravel() + unripe(names, count)
    none = jnp.full(len(blocks.size), -1, jnp.int32)
    _, chosen = lax.fori_loop(1, trips, trace_back, (names.ravel()[costs.argmin()], none))
    return chosen >= 0, jnp.where(chosen >= 0, ties[chosen, 0], 0)


def fit_levels(
    segments: Pieces, ties: Array, least: Array, *, tol: Number, max_iter: Number
) -> Progress[tuple[Array, Array]]:
    """The best levels whose jumps are at least `least`, by a primal–dual active set on `ties`.

    The residual is the largest violation of the optimality conditions, in standard errors.
    """
    size, count = segments.size, len(segments.size)
    is_jump = (size > 0) & (jnp.arange(count) > 0)
    weight = jnp.sqrt(size * shift(size, -1) / jnp.maximum(size + shift(size, -1), 1))

    def advance(state: tuple[Array, Array], _: Array) -> Progress[tuple[Array, Array]]:
        _, ties = state
        stairs = jnp.cumsum(ties)
        starts = is_jump & (ties == 0)
        run = jnp.cumsum(starts, dtype=jnp.int32)

        def within_run(totals: Array) -> Array:
            return totals - segment_sums(jnp.where(starts, totals, 0), run, count)[run]

        stairs = least * within_run(stairs)
        runs = Pieces.of(segments.mean - stairs, size, starts, count)
        levels = runs.mean[run] + stairs
        jumps = levels - shift(levels, -1)
        # The residuals before a tie push on it; if they pull instead, it should open.
        push = within_run(shift(jnp.cumsum(size * (segments.mean - levels)), -1))
        pulled = -ties * push / jnp.sqrt(jnp.maximum(runs.size[run], 1))
        short = jnp.where(starts, (least - jnp.abs(jumps)) * weight, 0)
        rounding = 8 * jnp.finfo(size.dtype).eps * jnp.abs(levels) * jnp.sqrt(runs.size[run])
        pulled, short = pulled - rounding, short - rounding
        ties = jnp.where(short > tol, jnp.where(jumps < 0, -1, 1), jnp.where(pulled > tol, 0, ties))
        return Progress(
            (levels, ties), jnp.maximum(jnp.maximum(pulled, short).max(), 0), jnp.int32(1)
        )

    return iterate(
        advance, begin((segments.mean, ties), size[0] + jnp.inf), tol=tol, max_iter=max_iter
    )
