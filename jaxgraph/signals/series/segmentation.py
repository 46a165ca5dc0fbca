"""CASE for change points: screen, clean, and estimate whatever was not given."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxgraph.core.driver import begin
from jaxgraph.core.status import Status, first_failure, flag, judge
from jaxgraph.core.types import Array, Number
from jaxgraph.signals.indexing import shift
from jaxgraph.signals.series.clean import fit_levels, partition
from jaxgraph.signals.series.pieces import Pieces, Series, residual_noise
from jaxgraph.signals.series.screen import patched_scores, unpatched_screen
from jaxgraph.signals.thresholds import cleaning_penalty, least_signal, rarity

# A place is a candidate if its local test repays this share of a change's price. It is below 1
# because a patch of fixed width sees only part of what the best segments would gain.
_CANDIDATE_SHARE = 0.55
# Added to the price u², since a change may also slide to whichever place suits the noise best.
_SLIDING_SURCHARGE = 2
# The first pass expects this few changes, and so finds only clear ones.
_FIRST_SPARSITY = 4


class Segmentation(NamedTuple):
    """A fitted mean and the tuning behind it, in the units of its `Series`."""

    mean: Array
    noise: Array
    sparsity: Array
    least: Array
    residual: Array
    iterations: Array
    status: Array


class _Pass(NamedTuple):
    noise: Array
    sparsity: Array
    least: Array
    segments: Pieces  # `member` maps each value to its segment
    ties: Array
    overflow: Array


def segment(
    series: Series,
    *,
    sparsity: Number | None,
    least: Number | None,
    known_noise: bool,
    patched: bool,
    capacity: int,
    tol: Number,
    max_iter: Number,
) -> Segmentation:
    """Find the changes.

    If a setting is missing, a strict first pass finds the clear jumps, and the setting is estimated
    from those for a second pass.
    """
    values, count = series.values, series.length.astype(series.values.dtype)
    one = jnp.ones_like(series.unit)
    scores = patched_scores(series) if patched else None

    def retune(last: _Pass) -> _Pass:
        size, mean, member = last.segments
        found = (size > 0) & (jnp.arange(capacity) > 0)
        noise = one if known_noise else residual_noise(series, mean[member], found.sum())
        noise = jnp.maximum(noise, series.floor)
        errors = noise * jnp.sqrt(1 / size + 1 / shift(size, -1))
        smallest = least_signal(jnp.abs(mean - shift(mean, -1)), errors, found)
        return last._replace(
            noise=noise,
            sparsity=jnp.maximum(found.sum() * one, 0.5) if sparsity is None else last.sparsity,
            least=smallest if least is None else last.least,
        )

    def run(tuning: _Pass) -> _Pass:
        noise, strength = tuning.noise, tuning.least / tuning.noise
        penalty = cleaning_penalty(count, tuning.sparsity, strength, extra=_SLIDING_SURCHARGE)
        if scores is not None:
            candidates = scores > _CANDIDATE_SHARE * penalty * noise**2
        else:
            rare = rarity(count, tuning.sparsity)
            assumed = jnp.where(strength > 0, strength, jnp.sqrt(2 * rare))
            candidates = unpatched_screen(series, noise, assumed, rare)
        blocks = Pieces.of(values, series.valid, candidates, capacity)
        starts, ties = partition(blocks, penalty * noise**2, tuning.least)
        segments = Pieces.of(blocks.mean, blocks.size, starts, capacity)
        return tuning._replace(
            segments=segments._replace(member=segments.member[blocks.member]),
            ties=jax.ops.segment_sum(ties, segments.member, capacity),
            overflow=tuning.overflow | (candidates.sum() >= capacity),
        )

    empty = jnp.zeros(capacity, values.dtype)
    nothing = Pieces(empty, empty, jnp.zeros(len(values), jnp.int32))
    start = _Pass(
        one,
        one * (_FIRST_SPARSITY if sparsity is None else sparsity),
        one * (0 if least is None else least),
        nothing,
        empty,
        one < 0,
    )
    if known_noise and sparsity is not None and least is not None:
        end = run(start)
    else:
        end = lax.fori_loop(
            0, 2, lambda i, last: run(lax.cond(i > 0, retune, lambda x: x, last)), start
        )

    # An estimated minimum helps to find the jumps, but must not bias their sizes.
    fit = begin((end.segments.mean, end.ties), 0 * one)
    if least is not None:
        fit = fit_levels(end.segments, end.ties, end.least, tol=tol * end.noise, max_iter=max_iter)
    residual = fit.residual / end.noise
    status = first_failure(flag(end.overflow, Status.CAPACITY_EXCEEDED), judge(residual, tol))
    mean = fit.state[0][end.segments.member]
    noise = jnp.where(end.noise <= series.floor, 0, end.noise)
    return Segmentation(mean, noise, end.sparsity, end.least, residual, fit.iterations, status)
