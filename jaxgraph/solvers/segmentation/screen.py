"""Screening for change points. Entry i of each array is about a change just before value i."""

from functools import partial

import jax.numpy as jnp
from jax import lax

from jaxgraph._core.deferred import jit
from jaxgraph._core.numerics.segments import common_count, shift
from jaxgraph._core.types import Array, Number
from jaxgraph.solvers.case.thresholds import screening_threshold
from jaxgraph.solvers.segmentation.pieces import Series


def _pair_statistic(here: Array, following: Array) -> Array:
    """The χ² statistic of two adjacent jumps, from their differences."""
    return 2 / 3 * (here**2 + here * following + following**2)


def contrast(series: Series, before: Array, after: Array, width: Number) -> Array:
    """The χ² statistic (2.19) of one jump, from the sums of up to `width` values on each side."""
    place = jnp.arange(len(before))
    left = jnp.clip(place, 0, width).astype(before.dtype)
    right = jnp.clip(series.length - place, 0, width).astype(before.dtype)
    statistic = (after * left - before * right) ** 2 / (left * right * (left + right))
    return jnp.where(left * right > 0, statistic, 0)


@jit()
def patched_scores(series: Series) -> Array:
    """Each place's largest statistic over patches of 1, 2, 4, … values a side, and as a pair.

    A wide patch is large all around a jump, so it counts only at the place where it peaks.
    """
    n = len(series.values)
    step, inside = series.steps, series.has_step
    pair = jnp.where(inside & shift(inside, 1), _pair_statistic(step, shift(step, 1)), 0)
    # The test of a pair has one more degree of freedom, so it is marked down by 3.
    score = jnp.maximum(step**2 / 2, jnp.maximum(pair, shift(pair, -1)) - 3)
    # A patch of 4,096 detects jumps of a tenth of the noise.
    widths = [2**level for level in range(1, (min(n, 4096) - 1).bit_length() + 1)]
    if not widths:
        return score
    margin = widths[-1]

    def test(width: int, score: Array, sums: Array) -> Array:
        # Each width costs a pass over the data. Past 64, every other one is close enough.
        if width > 64 and width.bit_length() % 2 == 0:
            return score
        before, after = sums[margin - width :][:n], sums[margin:][:n]
        statistic = contrast(series, before, after, width)
        return jnp.maximum(score, statistic if width == 2 else _local_maxima(statistic, width // 2))

    # A loop keeps the widths apart. Written out, XLA fuses them and sums each window many times.
    def widen(level: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        score, sums = state  # sums[margin + i] covers the 2**level values from i on
        sums += lax.dynamic_slice_in_dim(jnp.pad(sums, (0, margin)), 1 << level, len(sums))
        return lax.switch(level, [partial(test, width) for width in widths], score, sums), sums

    useful = common_count((jnp.array(widths) // 2 < series.span).sum())
    return lax.fori_loop(0, useful, widen, (score, jnp.pad(series.values, (margin, 0))))[0]


def _local_maxima(statistic: Array, tile: int) -> Array:
    """`statistic` where it is the largest in its tile and in both neighbouring tiles."""
    tiles = lax.optimization_barrier(
        jnp.pad(statistic, (0, -len(statistic) % tile)).reshape(-1, tile)
    )
    top = tiles.max(1)
    bar = jnp.maximum(top, jnp.maximum(shift(top, -1), shift(top, 1)))
    return jnp.where(tiles >= bar[:, None], tiles, 0).ravel()[: len(statistic)]


def candidates_at(scores: Array, penalty: Array) -> Array:
    """The places whose `patched_scores` make them worth considering at this penalty."""
    # Under 1, because a patch of fixed width sees only part of what the best segments would gain.
    return scores > 0.55 * penalty


def unpatched_screen(series: Series, noise: Array, strength: Array, u2: Array) -> Array:
    """The paper's sequential tests of single jumps, then of adjacent pairs, with no patch."""
    step, inside = series.steps, series.has_step
    step, following = step / noise, shift(step, 1) / noise
    one = screening_threshold(strength**2 / 2, 1, u2)
    two = screening_threshold(strength**2 * 2 / 3, 2, u2)
    alone = inside & (step**2 / 2 > one)
    pair = jnp.where(inside & shift(inside, 1), _pair_statistic(step, following), -1)
    # Given one of a pair, the other's statistic is the one it had alone. So a pair only adds
    # anything if neither is in, and the pair before it has not just brought in the first.
    can_pass = (pair > two) & ~alone & ~shift(alone, 1)

    def visit(brought: Array, passes: Array) -> tuple[Array, Array]:
        accept = passes & ~brought
        return accept, brought | accept

    return alone | lax.scan(visit, jnp.zeros_like(alone[0]), can_pass)[1]
