"""CASE for change points: screen, clean, and estimate whatever was not given."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxgraph._core.numerics.driver import only_if, pick
from jaxgraph._core.numerics.segments import segment_sums, shift
from jaxgraph._core.types import Array, Number
from jaxgraph.solvers.case.thresholds import cleaning_penalty, least_signal, rarity
from jaxgraph.solvers.segmentation.clean import partition
from jaxgraph.solvers.segmentation.exact import optimal_partition
from jaxgraph.solvers.segmentation.pieces import Pieces, Series, residual_noise
from jaxgraph.solvers.segmentation.screen import unpatched_screen

# A place is a candidate if its local test repays this share of a change's price. It is below 1
# because a patch of fixed width sees only part of what the best segments would gain.
_CANDIDATE_SHARE = 0.55
# Added to the price u², since a change may also slide to whichever place suits the noise best.
_SLIDING_SURCHARGE = 2
# The first pass expects this few changes, and so finds only clear ones.
_FIRST_SPARSITY = 4
# Room for this many candidates costs little, so a shorter series can never run out of it.
_LEAST_CAPACITY = 50_000
_BUFFER = 64


class Model(NamedTuple):
    """What the user has fixed, in the units of the `Series`; None for what is to be estimated."""

    sparsity: Number | None = None
    least: Number | None = None
    known_noise: bool = False
    min_length: Number | None = None
    surcharge: Number = 0  # added to the price of a change, in noise variances


class Override(NamedTuple):
    """A price for each change that replaces the paper's where `active`, and places to consider."""

    active: Array
    price: Array
    noise: Array
    places: Array


class Segmentation(NamedTuple):
    """Segments and the tuning behind them, in the units of their `Series`."""

    segments: Pieces  # `member` maps each value to its segment
    ties: Array  # the sign of each jump that is held at `least`
    noise: Array
    sparsity: Array
    least: Array
    price: Array
    overflow: Array


def usual_capacity(n: int) -> int:
    """The room for the candidates of a series of this length."""
    return min(max(n // 4, _LEAST_CAPACITY), n) + 1


def candidates_at(scores: Array, price: Array) -> Array:
    """The places whose local tests make them worth considering at this price."""
    return scores > _CANDIDATE_SHARE * price


def _cleaned(
    blocks: Pieces, price: Array, least: Array, min_length: Number | None
) -> tuple[Array, Array]:
    """`partition`, with a short cut that many blocks repay compiling.

    The exact programme is far quicker, but knows no minimum jump. Its answer stands wherever the
    jumps are large enough, so only the segments beside the others are searched again.
    """
    capacity = len(blocks.size)
    if min_length is not None or capacity <= _LEAST_CAPACITY:
        return partition(blocks, price, least, min_length)
    starts = optimal_partition(blocks.size, blocks.mean, price, _BUFFER)[0]

    def with_minimum(_: tuple[Array, Array]) -> tuple[Array, Array]:
        size, mean, member = Pieces.of(blocks.mean, blocks.size, starts, capacity)
        small = (jnp.abs(mean - shift(mean, -1)) < least) & (size * shift(size, -1) > 0)
        kept = starts | (small | shift(small, 1))[member] & (blocks.size > 0) & (
            jnp.arange(capacity) > 0
        )
        fewer = Pieces.of(blocks.mean, blocks.size, kept, capacity)
        new, ties = partition(fewer, price, least)
        return kept & new[fewer.member], jnp.where(kept, ties[fewer.member], 0)

    return only_if(least > 0, with_minimum, (starts, 0 * blocks.size))


def segment(
    series: Series,
    model: Model,
    scores: Array | None,
    *,
    capacity: int,
    override: Override | None = None,
) -> Segmentation:
    """Find the changes, by their `patched_scores` or else by the paper's own screen.

    If a setting is missing, a strict first pass finds the clear jumps, and the setting is estimated
    from those for a second pass.
    """
    values, count = series.values, series.length.astype(series.values.dtype)
    one = jnp.ones_like(series.unit)

    def retune(last: Segmentation) -> Segmentation:
        size, mean, _ = segments = last.segments
        found = (size > 0) & (jnp.arange(capacity) > 0)
        noise = one if model.known_noise else residual_noise(series, segments.fitted, found.sum())
        noise = jnp.maximum(noise, series.floor)
        errors = noise * jnp.sqrt(1 / size + 1 / shift(size, -1))
        smallest = least_signal(jnp.abs(mean - shift(mean, -1)), errors, found)
        return last._replace(
            noise=noise,
            sparsity=jnp.maximum(found.sum() * one, 0.5)
            if model.sparsity is None
            else last.sparsity,
            least=smallest if model.least is None else last.least,
        )

    def run(tuning: Segmentation) -> Segmentation:
        noise, least, strength = tuning.noise, tuning.least, tuning.least / tuning.noise
        price = cleaning_penalty(count, tuning.sparsity, strength, extra=_SLIDING_SURCHARGE)
        price = (price + model.surcharge) * noise**2
        if override is not None:
            price, noise = pick(override.active, (override.price, override.noise), (price, noise))
            least = jnp.where(override.active & (model.least is None), 0, least)
        if scores is not None:
            candidates = candidates_at(scores, price)
        else:
            rare = rarity(count, tuning.sparsity)
            assumed = jnp.where(strength > 0, strength, jnp.sqrt(2 * rare))
            candidates = unpatched_screen(series, noise, assumed, rare)
        if override is not None:
            candidates |= override.active & override.places
        blocks = Pieces.of(values, series.valid, candidates, capacity)
        starts, ties = _cleaned(blocks, price, least, model.min_length)
        ties = segment_sums(ties, jnp.cumsum(starts, dtype=jnp.int32), capacity)
        overflow = tuning.overflow | (candidates.sum() >= capacity)
        return Segmentation(
            blocks.merge(starts), ties, noise, tuning.sparsity, least, price, overflow
        )

    empty = jnp.zeros(capacity, values.dtype)
    start = Segmentation(
        Pieces(empty, empty, jnp.zeros(len(values), jnp.int32)),
        empty,
        one,
        one * (_FIRST_SPARSITY if model.sparsity is None else model.sparsity),
        one * (0 if model.least is None else model.least),
        one,
        one < 0,
    )
    if model.known_noise and model.sparsity is not None and model.least is not None:
        return run(start)
    return lax.fori_loop(
        0, 2, lambda i, last: run(lax.cond(i > 0, retune, lambda x: x, last)), start
    )
