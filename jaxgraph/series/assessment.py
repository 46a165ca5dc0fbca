"""Decide what kind of noise a series has, and what a change must gain to be kept.

The paper's independent Gaussian noise is tried first. If its residuals reject it, outliers are
replaced and the penalty follows the long-run variance. Steps soak up dependence and heavy tails,
so a few doubtful changes must lastly beat fewer of them, with an autoregression for each fit.
"""

import enum
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import lax

from jaxgraph._core.launch import compiled, is_traced, launched
from jaxgraph._core.numerics.driver import only_if, pick
from jaxgraph._core.types import Array
from jaxgraph.series.noise import (
    CHANGE_PENALTY,
    Noise,
    fit_burg,
    is_staircase,
    looks_independent,
    measure_noise,
    sharpness,
    sum_of_squares,
)
from jaxgraph.series.outliers import Cleaned, remove_outliers, winsorized
from jaxgraph.solvers.segmentation.exact import optimal_partition
from jaxgraph.solvers.segmentation.pieces import Pieces, Series
from jaxgraph.solvers.segmentation.screen import candidates_at, patched_scores
from jaxgraph.solvers.segmentation.steps import Model, Segmentation, screen_and_clean

State = TypeVar("State")

# Below the first length, nothing can tell dependence from change. Above the second, residuals do.
TOO_SHORT, SHORT = 25, 120
# Below this inflation of the variance the noise is reported as independent, though not Gaussian.
_DEPENDENT = 1.5


class Kind(enum.IntEnum):
    """What was assumed of the noise."""

    INDEPENDENT = 0
    NON_GAUSSIAN = 1
    DEPENDENT = 2
    TREND = 3


class Assessment(NamedTuple):
    """A kind of noise, and the best segmentation under it."""

    kind: Array
    series: Series  # with any outliers replaced
    outliers: Array
    noise: Noise
    found: Segmentation


def assess(series: Series, rejected: Array) -> Assessment:
    """Find the kind of noise. `rejected` says that the paper's model is already known to fail."""
    scores = launched(patched_scores)

    def with_long_run_penalty(first: Assessment) -> Assessment:
        cleaned = remove_outliers(series)
        return _find_penalty(first, cleaned, scores(cleaned.series))

    assessment, rejected = _try_independent(series, scores(series), rejected)
    assessment = run_if(rejected, with_long_run_penalty, assessment)
    return run_if(_is_doubtful(assessment), _prune, assessment)


def run_if(needed: Array, update: Callable[[State], State], state: State) -> State:
    """`only_if`, but outside a trace `update` is compiled only if it is needed."""
    if is_traced(needed):
        return only_if(needed, update, state)
    return update(state) if needed else state


@compiled(donate="scores")
def _try_independent(series: Series, scores: Array, rejected: Array) -> tuple[Assessment, Array]:
    """The paper's answer, and whether it must be rejected."""
    found = screen_and_clean(series, Model(), scores)
    passes, autocorrelation = looks_independent(series, found.segments)
    noise = Noise(found.noise, autocorrelation, jnp.ones_like(found.noise), found.noise**2)
    no_outliers = jnp.zeros_like(series.valid)
    rejected |= ~passes | found.overflow | is_staircase(series, found.segments)
    return Assessment(jnp.int32(Kind.INDEPENDENT), series, no_outliers, noise, found), rejected


def _kind_of(noise: Noise, trend: Array) -> Array:
    kind = jnp.where(noise.inflation > _DEPENDENT, Kind.DEPENDENT, Kind.NON_GAUSSIAN)
    return jnp.where(trend, Kind.TREND, kind).astype(jnp.int32)


class _Round(NamedTuple):
    segments: Pieces
    penalty: Array  # at which `segments` were found
    overflow: Array
    noise: Noise
    next_penalty: Array
    trend: Array
    rounds: Array
    done: Array


@compiled()
def _find_penalty(first: Assessment, cleaned: Cleaned, scores: Array) -> Assessment:
    """Raise the penalty until it is the one that its own segmentation's residuals call for.

    Too low a penalty leaves residuals that still show dependence, and so a higher one. Starting
    low, the search stops at the richest segmentation that supports itself.
    """
    (series, outliers, largest), capacity = cleaned, len(first.found.ties)
    n, log_n, total = series.n, jnp.log(series.n), series.total_squares
    # Besides the screen's candidates, up to 2,048 evenly spaced places may start a segment.
    grid = (jnp.arange(len(scores)) % -(-series.length // 2048) == 0) & series.has_step
    # In counts and other skewed noise, a few extreme values in a row are commoner than the
    # variance suggests. So a change costs at least 2.5 squares of the largest deviation kept.
    lowest = jnp.maximum(2.5 * largest**2, series.floor**2)
    # No stationary noise explains a trend, so its penalty follows its whole variance. Counting at
    # most 1,000 values keeps a longer record of the same shape from getting more changes.
    trend_penalty = CHANGE_PENALTY * log_n * total / jnp.minimum(n, 1000)

    def advance(state: tuple[_Round, _Round]) -> tuple[_Round, _Round]:
        last, crowded = state
        penalty = last.next_penalty
        candidates = grid | candidates_at(scores, penalty)
        blocks = series.split(candidates, capacity)
        segments = blocks.merge(optimal_partition(blocks.size, blocks.mean, penalty)[0])
        noise = measure_noise(series, segments)
        settled = (segments.changes == last.segments.changes) & (last.rounds > 0)
        settled |= last.rounds >= 12  # which ends a cycle between two counts of changes
        # Ten independent values' worth is about the 1% point of the Dickey–Fuller test.
        walk = (n < 10 * noise.inflation) & (noise.inflation > _DEPENDENT)
        trend = last.trend | (settled & (walk | is_staircase(series, segments)))
        usual = jnp.maximum(CHANGE_PENALTY * log_n * noise.long_run, lowest)
        following = jnp.where(trend, trend_penalty, usual)
        done, overflow = last.trend | (settled & ~trend), candidates.sum() >= capacity
        new = _Round(segments, penalty, overflow, noise, following, trend, last.rounds + 1, done)
        # Crowded steps also look like a walk once some are missed. The first round knows them: they
        # are many, sharper than any fitted to a walk, and leave nearly independent residuals.
        sharp = (segments.changes >= 20) & (sharpness(series, segments) > 25)
        return new, pick(sharp & (noise.inflation < 1.8) & (last.rounds == 0), new, crowded)

    # The search starts from the ordinary BIC, with the noise that neighbouring values show.
    bic, no = jnp.maximum(2 * log_n * series.short_run_noise**2, lowest), n < 0
    start = _Round(first.found.segments, bic, no, first.noise, bic, no, jnp.int32(0), no)
    end, crowded = lax.while_loop(lambda state: ~state[0].done, advance, (start, start))
    # Steps that are fitted to stationary noise cut its spread by less than a factor of 3.
    end = pick((crowded.rounds > 0) & (end.noise.scale > 3 * crowded.noise.scale), crowded, end)

    # Where a straight line fits better than the levels, none of them is a change.
    about_line, about_levels = series.detrended(series.values), series.residuals(end.segments)
    straight = end.trend & (sum_of_squares(about_line) < sum_of_squares(about_levels))
    merged = end.segments.merge(end.segments.has_jump & ~straight)
    # The means leave out the outliers, unless that would empty a segment.
    segments = Pieces.of(series.values, series.valid & ~outliers, merged.starts, capacity)
    segments = pick(segments.changes == merged.changes, segments, merged)
    penalty = jnp.where(straight, total, end.penalty)
    found = Segmentation.of(segments, end.noise.scale, penalty, end.overflow)
    return Assessment(_kind_of(end.noise, end.trend), series, outliers, end.noise, found)


@compiled()
def _is_doubtful(assessment: Assessment) -> Array:
    """Whether it has a few changes, with short segments or dependent noise."""
    length, changes = assessment.series.length, assessment.found.segments.changes
    short = length <= SHORT * jnp.where(assessment.kind == Kind.TREND, 1, changes)
    doubtful = (short | (assessment.kind == Kind.DEPENDENT)) & (length >= TOO_SHORT)
    # Pruning passes over the series once for each change, and may read a million values in all.
    affordable = (changes < SHORT) & (changes <= 2**20 // length)
    return doubtful & affordable & (changes > 0)  # type: ignore[no-any-return]


def _backward_elimination(series: Series, starts: Array) -> Array:
    """Drop the weakest of the `starts` one by one, and return the set with the best criterion."""
    # Values 15 standard deviations out are beyond any heavy tail, and stay as they are.
    series, n = series._replace(values=winsorized(series, 2.5, beyond=15)), series.n
    # What twice the log-likelihood must gain: for there to be any change, and for each.
    for_any, for_each = 5, jnp.maximum(9, 2 * jnp.log(n))

    def drop(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        kept, least, best = state
        segments = series.split(kept, min(len(kept), SHORT))
        residuals = series.residuals(segments)
        cost = (
            n * jnp.log(sum_of_squares(residuals) / n + series.floor**2) + fit_burg(residuals, n)[0]
        )
        cost += jnp.where(kept.any(), for_any + for_each * kept.sum(dtype=n.dtype), 0)
        fewer = kept & (segments.member != segments.gains.argmin())
        return fewer, *pick(cost < least, (cost, kept), (least, best))

    return lax.fori_loop(0, starts.sum() + 1, drop, (starts, n + jnp.inf, starts))[2]


@compiled()
def _prune(assessment: Assessment) -> Assessment:
    """Drop the changes that dependence or heavy tails could explain."""
    series, found = assessment.series, assessment.found
    starts = _backward_elimination(series, found.segments.starts)

    def pruned(_: Assessment) -> Assessment:
        segments = series.split(starts, len(found.ties))
        noise = measure_noise(series, segments)
        # At a penalty a little below the weakest gain, any other method keeps about these changes.
        penalty = jnp.minimum(0.8 * segments.gains.min(), series.total_squares)
        kind = _kind_of(noise, assessment.kind == Kind.TREND)
        fewer = Segmentation.of(segments, noise.scale, penalty, found.overflow)
        # In a longer series, only dependence overrules the first answer.
        stands = (series.length > SHORT) & (kind == Kind.NON_GAUSSIAN)
        return pick(stands, assessment, assessment._replace(kind=kind, noise=noise, found=fewer))

    return only_if(starts.sum() < found.segments.changes, pruned, assessment)
