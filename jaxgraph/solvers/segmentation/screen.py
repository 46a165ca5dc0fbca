"""Screening for change points. Entry i of each array is about a change just before value i."""

import jax.numpy as jnp
from jax import lax

from jaxgraph._core.deferred import jit
from jaxgraph._core.kernel import WINDOW, as_bits, computed_once
from jaxgraph._core.numerics.segments import shift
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
    # A patch of 4,096 detects jumps of a tenth of the noise.
    widths = [2**level for level in range(1, (min(max(n, 2), 4096) - 1).bit_length() + 1)]
    margin = widths[-1]
    room = n + -n % margin
    sums = computed_once(
        jnp.zeros_like(series.values, shape=room + 2 * margin)
        .at[margin : margin + n]
        .set(series.values)
    )

    def step(by: int) -> Array:
        return sums[margin + by :][:n] - sums[margin + by - 1 :][:n]

    def pair(by: int) -> Array:
        place = jnp.arange(n) + by
        inside = (place > 0) & (place + 1 < series.length)
        return jnp.where(inside, _pair_statistic(step(by), step(by + 1)), 0)

    # The test of a pair has one more degree of freedom, so it is marked down by 3.
    alone = jnp.where(series.has_step, step(0) ** 2 / 2, 0)
    score = jnp.maximum(alone, jnp.maximum(pair(0), pair(-1)) - 3)
    for width in widths:
        half = width // 2
        sums = sums[:-half] + sums[half:]  # sums[margin + i] covers `width` values from i on
        # Each width costs a pass over the data. Past 64, every other one is close enough.
        if width > 64 and width.bit_length() % 2 == 0:
            continue
        if width > 2:  # XLA would otherwise sum each window many times
            sums = computed_once(sums)
        statistic = contrast(series, sums[margin - width :][:room], sums[margin:][:room], width)
        if width == 2:
            score = jnp.maximum(score, statistic[:n])
        else:
            places, peaks = _peaks(statistic, half)
            score = score.at[places].max(jnp.where(half < series.span, peaks, 0), mode="drop")
    return score


def _peaks(statistic: Array, tile: int) -> tuple[Array, Array]:
    """Where each tile's largest value lies, and that value; or 0 if a neighbour's is larger."""
    # Positive floats are ordered as their bits are. With each one's place in its lowest bits, a
    # maximum of integers does the work of an argmax, many times as fast.
    bits, tiles = as_bits(statistic), len(statistic) // tile
    top = bits & -tile | jnp.arange(len(bits), dtype=bits.dtype) & (tile - 1)
    while len(top) > tiles:
        top = lax.optimization_barrier(top.reshape(-1, min(WINDOW, len(top) // tiles)).max(1))
    peaks = jnp.where(top >= jnp.maximum(shift(top, -1), shift(top, 1)), top & -tile, 0)
    places = jnp.arange(0, len(bits), tile, dtype=top.dtype) + (top & (tile - 1))
    return places, lax.bitcast_convert_type(peaks, statistic.dtype)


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
