"""Decide what kind of noise a series has, and what a change must gain to be kept.

A second look at a few changes, in a series that is short or whose noise is dependent.

Steps soak up dependence and heavy tails, so their residuals look plainer than the noise is. The
changes must therefore also beat fewer of them, when each fit gets an autoregression of its own.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxgraph._core.deferred import jit
from jaxgraph._core.numerics.driver import only_if, pick
from jaxgraph._core.numerics.linalg import inner
from jaxgraph._core.types import Array
from jaxgraph.series.noise import Noise, autoregression, drifts, looks_plain, measure, sharpness
from jaxgraph.series.outliers import Cleaned, brought_in
from jaxgraph.solvers.segmentation.exact import optimal_partition
from jaxgraph.solvers.segmentation.pieces import Pieces, Series
from jaxgraph.solvers.segmentation.segmentation import (
    Model,
    Segmentation,
    candidates_at,
    segment,
    usual_capacity,
)

# Below the first length, nothing can tell dependence from change. Above the second, residuals do.
SHORTEST, LONGEST = 25, 120
# The second look passes over the series once for each change, and reads at most so many values.
MOST_WORK = 2**20
# What twice the log-likelihood must gain: for any change, and for each.
_PRICE_OF_ANY, _PRICE_OF_EACH = 5, 9
# Values are brought within this many standard deviations of a running median, unless they lie
# further out than heavy tails go.
_CLIP, _BEYOND_TAILS = 2.5, 15
# A change costs this times log n long-run variances: the modified BIC of Zhang and Siegmund (2007).
PRICE = 3
# The search starts from the ordinary BIC, with the noise that neighbouring values show.
_FIRST_PRICE = 2
# A change also costs at least this many squares of the largest deviation kept. In counts and other
# skewed noise, a few such values in a row are commoner than the variance suggests.
_LEAST_PRICE = 2.5
# The price settles in a few rounds as a rule; this ends a cycle between two counts of changes.
_MOST_ROUNDS = 12
# Besides the screen's candidates, up to this many evenly spaced places may start a segment.
_GRID = 2048
# These partitions are not certified, so a small buffer will do.
_BUFFER = 32
# Residuals worth fewer independent values than this cannot be told from a random walk: it is about
# the 1% point of the Dickey–Fuller test.
_FEWEST_INDEPENDENT = 10
# A trend is described as it would be if it had at most this many values, so that a longer record
# of the same shape gets no more changes.
_TREND_RESOLUTION = 1000
# Below this persistence the noise is reported as independent, though not Gaussian.
_DEPENDENT = 1.5
# The persistence that a few missed steps can give, and how many steps make that a sure sign.
_STEADY, _MANY_CHANGES = 1.8, 20
# At the first price, the `sharpness` of steps fitted to a random walk stays below this.
_SHARP = 25
# Stationary noise loses less than this factor of its spread to steps that are fitted to it.
_SWAMPED = 3
_NEARLY_ALL = 0.8


def believable_starts(series: Series, starts: Array) -> Array:
    """Drop the weakest of the `starts` one by one, and return the best set that this passes."""
    values, n = brought_in(series, _CLIP, _BEYOND_TAILS), series.length.astype(series.values.dtype)
    each = jnp.maximum(_PRICE_OF_EACH, 2 * jnp.log(n))

    def drop(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        own, least, best = state
        segments = Pieces.of(values, series.valid, own, min(len(own), LONGEST))
        left = jnp.where(series.valid, values - segments.fitted, 0)
        cost = n * jnp.log(inner(left, left)[0] / n + series.floor**2) + autoregression(left, n)[0]
        cost += jnp.where(own.any(), _PRICE_OF_ANY + each * own.sum(dtype=n.dtype), 0)
        return own & (segments.member != segments.gains.argmin()), *pick(
            cost < least, (cost, own), (least, best)
        )

    return lax.fori_loop(0, starts.sum() + 1, drop, (starts, n + jnp.inf, starts))[2]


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


class _Search(NamedTuple):
    segments: Pieces
    price: Array  # at which `segments` were found
    overflow: Array
    noise: Noise
    next_price: Array
    trend: Array
    rounds: Array
    done: Array


@jit()
def find_price(plain: Assessment, cleaned: Cleaned, scores: Array) -> Assessment:
    """Raise the price until it is the one that its own segmentation's residuals call for.

    Too low a price leaves residuals that still show dependence, and so a higher one. Starting low,
    the search stops at the richest segmentation that supports itself.
    """
    (series, outliers, largest), capacity = cleaned, len(plain.found.ties)
    n, place = series.length.astype(scores.dtype), jnp.arange(len(scores))
    grid = (place % -(-series.length // _GRID) == 0) & (place > 0) & series.valid
    lowest = jnp.maximum(_LEAST_PRICE * largest**2, series.floor**2)
    total, straightened = series.scatter, series.less_line(series.values)
    trend_price = PRICE * jnp.log(n) * total / jnp.minimum(n, _TREND_RESOLUTION)

    def advance(state: tuple[_Search, _Search]) -> tuple[_Search, _Search]:
        last, steady = state
        candidates = grid | candidates_at(scores, last.next_price)
        blocks = Pieces.of(series.values, series.valid, candidates, capacity)
        starts, _ = optimal_partition(blocks.size, blocks.mean, last.next_price, _BUFFER)
        segments = blocks.merge(starts)
        noise = measure(series, segments)
        settled = (segments.changes == last.segments.changes) & (last.rounds > 0)
        settled |= last.rounds >= _MOST_ROUNDS
        # No stationary noise explains a trend, so its few levels are priced by its whole variance.
        wanders = (n < _FEWEST_INDEPENDENT * noise.persistence) & (noise.persistence > _DEPENDENT)
        trend = last.trend | (settled & (wanders | drifts(series, segments)))
        price = jnp.where(
            trend, trend_price, jnp.maximum(PRICE * jnp.log(n) * noise.long_run, lowest)
        )
        done = last.trend | (settled & ~trend)
        overflow = candidates.sum() >= capacity
        new = _Search(
            segments, last.next_price, overflow, noise, price, trend, last.rounds + 1, done
        )
        levels = (
            (noise.persistence < _STEADY)
            & (sharpness(series, segments) > _SHARP)
            & (segments.changes >= _MANY_CHANGES)
        )
        return new, pick(levels & (last.rounds == 0), new, steady)

    price, no = jnp.maximum(_FIRST_PRICE * jnp.log(n) * series.short_run_noise**2, lowest), n < 0
    start = _Search(plain.found.segments, price, no, plain.noise, price, no, jnp.int32(0), no)
    end, steady = lax.while_loop(lambda state: ~state[0].done, advance, (start, start))
    # Crowded steps also look like a walk once some are missed. They are known by the sharp levels
    # and nearly independent residuals of the first round.
    end = pick((steady.rounds > 0) & (end.noise.scale > _SWAMPED * steady.noise.scale), steady, end)

    # Where a straight line fits better than the levels, none of them is a change.
    left = jnp.where(series.valid, series.values - end.segments.fitted, 0)
    straight = end.trend & (inner(straightened, straightened) < inner(left, left))[0]
    kept = (jnp.arange(capacity) > 0) & (end.segments.size > 0) & ~straight
    merged = end.segments.merge(kept)
    segments = Pieces.of(series.values, series.valid & ~outliers, merged.starts, capacity)
    segments = pick(segments.changes == merged.changes, segments, merged)
    kind = jnp.where(end.noise.persistence > _DEPENDENT, Kind.DEPENDENT, Kind.NON_GAUSSIAN)
    found = Segmentation(
        segments,
        0 * plain.found.ties,
        end.noise.scale,
        jnp.maximum(segments.changes.astype(n.dtype), 0.5),
        0 * n,
        jnp.where(straight, total, end.price),
        end.overflow,
    )
    kind = jnp.where(end.trend, Kind.TREND, kind).astype(jnp.int32)
    return Assessment(kind, series, outliers, end.noise, found)


def take_as_independent(series: Series, found: Segmentation) -> tuple[Assessment, Array]:
    """The paper's assumption, and whether the residuals bear it out."""
    plain, autocorrelation = looks_plain(series, found.segments)
    noise = Noise(found.noise, autocorrelation, jnp.ones_like(found.noise), found.noise**2)
    none = jnp.zeros(len(series.values), bool)
    return Assessment(jnp.int32(Kind.INDEPENDENT), series, none, noise, found), plain


@jit()
def try_as_independent(series: Series, scores: Array, doubted: Array) -> tuple[Assessment, Array]:
    """The paper's answer, and whether it is `doubted` or its residuals object."""
    found = segment(series, Model(), scores, capacity=usual_capacity(len(scores)))
    assessment, plain = take_as_independent(series, found)
    return assessment, doubted | ~plain | found.overflow | drifts(series, found.segments)


@jit()
def needs_second_look(assessment: Assessment) -> Array:
    """Whether it has a few changes, in a series that is short or whose noise is dependent."""
    length, changes = assessment.series.length, assessment.found.segments.changes
    crowded = length <= LONGEST * jnp.where(assessment.kind == Kind.TREND, 1, changes)
    doubtful = crowded | (assessment.kind == Kind.DEPENDENT)
    return (
        doubtful
        & (length >= SHORTEST)
        & (changes > 0)
        & (changes < LONGEST)
        & (changes <= MOST_WORK // length)
    )  # type: ignore[no-any-return]


@jit()
def with_second_look(assessment: Assessment) -> Assessment:
    """Drop the changes of a short series that dependence or heavy tails could explain."""
    series, found = assessment.series, assessment.found
    starts = believable_starts(series, found.segments.starts)

    def thinned(_: Assessment) -> Assessment:
        segments = Pieces.of(series.values, series.valid, starts, len(found.ties))
        noise, total = measure(series, segments), series.scatter
        # At this price, any other method keeps about the same changes.
        price = jnp.minimum(_NEARLY_ALL * segments.gains.min(), total)
        kind = jnp.where(noise.persistence > _DEPENDENT, Kind.DEPENDENT, Kind.NON_GAUSSIAN)
        kind = jnp.where(assessment.kind == Kind.TREND, Kind.TREND, kind).astype(jnp.int32)
        sparsity = jnp.maximum(segments.changes.astype(price.dtype), 0.5)
        fewer = Segmentation(
            segments, 0 * found.ties, noise.scale, sparsity, 0 * price, price, found.overflow
        )
        # In a longer series, only dependence overrules the first answer.
        stands = (series.length > LONGEST) & (kind == Kind.NON_GAUSSIAN)
        return pick(stands, assessment, assessment._replace(kind=kind, noise=noise, found=fewer))

    return only_if(starts.sum() < found.segments.changes, thinned, assessment)
