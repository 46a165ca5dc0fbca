"""Screening for change points. Entry i of each array is about a change just before value i."""

from functools import partial

import jax.numpy as jnp
from jax import lax

from jaxgraph._core.deferred import jit
from jaxgraph._core.numerics.segments import common_count, shift
from jaxgraph._core.types import Array, Number
from jaxgraph.solvers.case.thresholds import screening_threshold
from jaxgraph.solvers.segmentation.pieces import Series

# Patches this wide detect jumps of a tenth of the noise.
_WIDEST_PATCH = 4096
# Above this width, every other power of two is close enough, and each costs a pass over the data.
_EVERY_WIDTH_TO = 64
# The test of two adjacent jumps has one more degree of freedom, so it is marked down by this.
_PAIR_HANDICAP = 3


def _differences(series: Series) -> tuple[Array, Array]:
    return series.steps, series.valid & (jnp.arange(len(series.values)) > 0)


def _pair_statistic(here: Array, following: Array) -> Array:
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

    A wide patch is large all around a jump, so it speaks only for the place where it peaks.
    """
    n = len(series.values)
    step, inside = _differences(series)
    pair = jnp.where(inside & shift(inside, 1), _pair_statistic(step, shift(step, 1)), 0)
    score = jnp.maximum(step**2 / 2, jnp.maximum(pair, shift(pair, -1)) - _PAIR_HANDICAP)
    widths = [2**level for level in range(1, (min(n, _WIDEST_PATCH) - 1).bit_length() + 1)]
    if not widths:
        return score
    margin = widths[-1]

    def test(width: int, score: Array, sums: Array) -> Array:
        if width > _EVERY_WIDTH_TO and width.bit_length() % 2 == 0:
            return score
        before, after = sums[margin - width :][:n], sums[margin:][:n]
        statistic = contrast(series, before, after, width)
        return jnp.maximum(score, statistic if width == 2 else _peaks(statistic, width // 2))

    # A loop keeps the widths apart. Written out, XLA fuses them and sums each window many times.
    def widen(level: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        score, sums = state  # sums[margin + i] covers the 2**level values from i on
        sums += lax.dynamic_slice_in_dim(jnp.pad(sums, (0, margin)), 1 << level, len(sums))
        return lax.switch(level, [partial(test, width) for width in widths], score, sums), sums

    useful = common_count((jnp.array(widths) // 2 < series.span).sum())
    return lax.fori_loop(0, useful, widen, (score, jnp.pad(series.values, (margin, 0))))[0]


def _peaks(statistic: Array, tile: int) -> Array:
    """`statistic` where it is the largest in its tile and in both neighbouring tiles."""
    tiles = lax.optimization_barrier(
        jnp.pad(statistic, (0, -len(statistic) % tile)).reshape(-1, tile)
    )
    top = tiles.max(1)
    bar = jnp.maximum(top, jnp.maximum(shift(top, -1), shift(top, 1)))
    return jnp.where(tiles >= bar[:, None], tiles, 0).ravel()[: len(statistic)]


def unpatched_screen(series: Series, noise: Array, strength: Array, rare: Array) -> Array:
    """The paper's sequential tests of single jumps, then of adjacent pairs, with no patch."""
    step, inside = _differences(series)
    step, following = step / noise, shift(step, 1) / noise
    one = screening_threshold(strength**2 / 2, 1, rare)
    two = screening_threshold(strength**2 * 2 / 3, 2, rare)
    alone = inside & (step**2 / 2 > one)
    pair = jnp.where(inside & shift(inside, 1), _pair_statistic(step, following), -1)
    # Given one of a pair, the other's statistic is the one it had alone. So a pair only adds
    # anything if neither is in, and the pair before it has not just brought in the first.
    hopeful = (pair > two) & ~alone & ~shift(alone, 1)

    def visit(brought: Array, passes: Array) -> tuple[Array, Array]:
        accept = passes & ~brought
        return accept, brought | accept

    return alone | lax.scan(visit, jnp.zeros_like(alone[0]), hopeful)[1]
