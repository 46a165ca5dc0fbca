"""What a series and the residuals of its segmentation say about the noise."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import gammainc

from jaxgraph._core.kernel import computed_once
from jaxgraph._core.numerics.linalg import inner
from jaxgraph._core.numerics.segments import shift
from jaxgraph._core.types import Array
from jaxgraph.solvers.segmentation.exact import optimal_partition
from jaxgraph.solvers.segmentation.pieces import Pieces, Series

# A change costs this times log n long-run variances: the modified BIC of Zhang and Siegmund (2007).
CHANGE_PENALTY = 3
# Gaussian noise rounded to a seventh of its standard deviation repeats a value this often.
_TIED_SHARE = 0.04
# The long-run variance of log |difference of neighbours| in Gaussian noise.
_LOG_VARIANCE = 1.3
# Noise is uneven from this ratio of standard deviations on. A smaller one costs little power.
_UNEVEN_RATIO = 1.8


class Noise(NamedTuple):
    """In the units of its `Series`."""

    scale: Array  # the standard deviation
    autocorrelation: Array  # at lag 1
    inflation: Array  # of the variance of a long mean, by dependence
    long_run: Array  # n times the variance of a mean of n values, where the noise is strongest


def sum_of_squares(values: Array) -> Array:
    """Of a vector."""
    return inner(values, values)[0]


def _standardized(series: Series, segments: Pieces) -> Array:
    """The residuals with mean square 1, or else all 0."""
    residuals = series.residuals(segments)
    size = jnp.sqrt(sum_of_squares(residuals) / series.n)
    return residuals * jnp.where(size > series.floor, 1 / size, 0)


def _has_spikes(segments: Pieces, n: Array) -> Array:
    """Whether short segments are far more common than changes at random places would make them."""
    size, mean, _ = segments
    expected = segments.changes.astype(n.dtype) ** 2 / n

    def too_many(marked: Array) -> Array:
        """A Poisson test at level 0.003."""
        count = marked.sum().astype(n.dtype)
        return (count >= 2) & (gammainc(jnp.maximum(count, 1), expected) < 0.003)

    inside = shift(size, 1) * shift(size, -1) > 0
    spikes = inside & (size <= 2) & ((mean > shift(mean, -1)) == (mean > shift(mean, 1)))
    # In a short series that test is weak, but spikes should still not make most of the changes.
    mostly = (spikes.sum() >= 2) & (2 * spikes.sum() > 0.7 * segments.changes)
    return mostly | too_many(spikes) | too_many(inside & (size == 1))


def looks_independent(series: Series, segments: Pieces) -> tuple[Array, Array]:
    """Whether the residuals pass for independent Gaussian noise, and their autocorrelation.

    Each statistic must exceed both a multiple of its standard error and a size that matters in a
    long series. Together the tests reject about one Gaussian series in a hundred.
    """
    residuals, n, changes = _standardized(series, segments), series.n, segments.changes
    squares, steps = residuals**2, series.steps
    noisy = squares.max() > 0
    # Each level fitted lowers the autocorrelation by about 1/n. The test does not add that back,
    # since among many changes some are missed, and those raise it.
    correlation = inner(residuals, shift(residuals, 1))[0] / n
    corrected = jnp.where(noisy, jnp.clip(correlation + (changes + 1) / n, -1, 1), 0)
    skew, kurtosis = inner(squares, residuals)[0] / n, sum_of_squares(squares) / n - 3
    ties = n - 1 - (steps != 0).sum()
    # Independent values turn at two places in three, and a change costs a third of a turn. This
    # sees a smooth series that is too short to leave telling residuals.
    turns = (jnp.sign(steps) * jnp.sign(shift(steps, 1)) < 0).sum()
    missing_turns = (2 * (n - 2) - changes) / 3 - turns - ties
    rejected = (
        (correlation > jnp.maximum(2.5 / jnp.sqrt(n), 0.03))
        | (correlation < -jnp.maximum(4 / jnp.sqrt(n), 0.03) - 2 * changes / n)
        | (jnp.abs(skew) > jnp.maximum(4 * jnp.sqrt(6 / n), 0.2))
        # Where changes are crowded, brief ones are missed and fatten the tails.
        | (kurtosis > jnp.maximum(4 * jnp.sqrt(24 / n), 0.5 + 12 * changes / n))
        | (missing_turns > jnp.maximum(3 * jnp.sqrt(jnp.maximum(16 * n - 29, 1) / 90), 0.02 * n))
        | (ties > jnp.maximum(_TIED_SHARE * n, 5))
    )
    return ~((noisy & rejected) | _has_spikes(segments, n)), corrected


def fit_ar1(residuals: Array, n: Array) -> tuple[Array, Array]:
    """The innovation variance and the coefficient φ ≥ 0 of an AR(1) fit to n residuals."""
    following = shift(residuals, 1)
    phi = (inner(residuals, following)[0] / (sum_of_squares(residuals) + 1e-30)).clip(0, 1 - 1 / n)
    errors = jnp.where(jnp.arange(len(residuals)) < n - 1, following - phi * residuals, 0)
    return (sum_of_squares(errors) + (1 - phi**2) * residuals[0] ** 2) / n, phi


def fit_burg(residuals: Array, n: Array) -> Array:
    """The best autoregression of n residuals: its BIC, share of variance left, 1 − Σ coefficients.

    Orders up to 8 are tried, which is enough for slow noise beneath white noise.
    """
    place = jnp.arange(len(residuals))

    def add_lag(state: Any, order: Array) -> tuple[Any, Array]:
        inside = (place >= order) & (place < n)
        ahead, behind = (jnp.where(inside, x, 0) for x in (state[0], shift(state[1], -1)))
        k = 2 * inner(ahead, behind) / (inner(ahead, ahead) + inner(behind, behind) + 1e-30)
        k = k.clip(1 / n - 1, 1 - 1 / n)
        found = state[2] * jnp.append(1 - k**2, 1 - k)
        bic = jnp.where(4 * order <= n.clip(4), n * jnp.log(found[0]) + order * jnp.log(n), jnp.inf)
        return (ahead - k * behind, behind - k * ahead, found), jnp.append(bic, found)

    fits = lax.scan(add_lag, (residuals, residuals, jnp.ones(2, n.dtype)), jnp.arange(1, 9))[1]
    return fits[fits[:, 0].argmin()]  # type: ignore[no-any-return]


def _unevenness(residuals: Array, n: Array, inflation: Array) -> Array:
    """The variance where the noise is strong, over its mean: 1 if it is the same throughout."""
    window = 50  # values, between which the variance is compared
    sums = jnp.pad(residuals**2, (0, -len(residuals) % window)).reshape(-1, window).sum(1)
    by_chance = 1 + 2 * jnp.minimum(inflation / window, 1)
    return jnp.maximum(sum_of_squares(sums) / (window * n * by_chance), 1)


def measure_noise(series: Series, segments: Pieces) -> Noise:
    """The noise about `segments`, allowing for the part of it that they have absorbed."""
    residuals, scale, n = _standardized(series, segments), series.noise_about(segments), series.n
    correlation, noisy = inner(residuals, shift(residuals, 1))[0] / n, (residuals != 0).any()
    enough = 2**17  # values to fit an autoregression
    _, innovations, gap = fit_burg(residuals[:enough], n.clip(max=enough))
    # Each level that is fitted lowers an autocorrelation φ by (1 + 3φ)/n (Kendall 1954).
    bias = (segments.changes + 1) * (1 + 3 * jnp.maximum(correlation, 0)) / n
    phi = jnp.minimum(correlation + bias, 1 - 1 / n)
    ratio = jnp.maximum((1 + phi) / (1 - phi), innovations / jnp.maximum(gap - bias, 1 / n) ** 2)
    # Even where long means vary less than independent ones do, single values do not.
    inflation = jnp.where(noisy, jnp.clip(ratio, 1, n), 1)
    long_run = scale**2 * inflation * _unevenness(residuals, n, inflation)
    return Noise(scale, jnp.where(noisy, phi, 0), inflation, long_run)


def _offsets(series: Series, segments: Pieces) -> tuple[Array, Array]:
    """The middle of each segment, and each value's distance after the middle of its own."""
    size, _, member = segments
    middle = computed_once(jnp.cumsum(size.astype(jnp.int32)).astype(size.dtype) - (size + 1) / 2)
    offset = jnp.arange(len(member)).astype(size.dtype) - middle[member]
    return middle, jnp.where(series.valid, offset, 0)


def slope_statistic(series: Series, segments: Pieces) -> Array:
    """The t statistic of one slope within all the segments, for independent noise."""
    offset = _offsets(series, segments)[1] / series.n
    noise = jnp.maximum(series.noise_about(segments), series.floor)
    covariance = inner(offset, series.residuals(segments))[0]
    return covariance * lax.rsqrt(sum_of_squares(offset) + 1e-30) / noise


def is_staircase(series: Series, segments: Pieces) -> Array:
    """Whether the steps only follow a slope, which also shows within their segments.

    Each segment's slope is predicted from its neighbours' levels, which takes 3 changes. True steps
    show none of that slope, and a true slope most. The test is for 40%, and 3 standard errors.
    """
    (middle, offset), mean, changes = _offsets(series, segments), segments.mean, segments.changes
    index = jnp.arange(len(mean))
    before, after = jnp.maximum(index - 1, 0), jnp.minimum(index + 1, changes)
    slope = (mean[after] - mean[before]) / jnp.maximum(middle[after] - middle[before], 1)
    predicted = computed_once(slope)[segments.member] * offset
    seen, expected = inner(predicted, series.residuals(segments))[0], sum_of_squares(predicted)
    error = jnp.sqrt(expected) * series.noise_about(segments)
    return (seen > jnp.maximum(0.4 * expected, 3 * error)) & (changes >= 3)


def sharpness(series: Series, segments: Pieces) -> Array:
    """How much better steps fit than a broken line through their middles, in variances a change."""
    (middle, offset), mean, changes = _offsets(series, segments), segments.mean, segments.changes
    slope = (shift(mean, 1) - mean) / jnp.maximum(shift(middle, 1) - middle, 1)
    link = jnp.clip(segments.member - (offset < 0), 0, jnp.maximum(changes - 1, 0))
    predicted = slope[link] * offset
    loss = inner(predicted, predicted - 2 * series.residuals(segments))[0]
    noise = jnp.maximum(series.noise_about(segments), series.floor)
    return loss / noise**2 / jnp.maximum(changes, 1)


def _log_sizes(steps: Array, count: Array, floor: Array) -> Array:
    """The centred logarithms of the first `count` |steps|. Tiny ones are raised first."""
    size = jnp.abs(steps)
    logs = jnp.log(jnp.maximum(size, (shift(size, 1) + shift(size, -1)) / 32) + floor)
    counted = (jnp.arange(len(size)) < count) & (jnp.arange(len(size)) > 0)
    mean = jnp.where(counted, logs, 0).sum() / counted.sum().clip(1).astype(size.dtype)
    return jnp.where(counted, logs - mean, 0)


def looks_uneven(series: Series) -> Array:
    """Whether the noise in some window of 32, 128, … or 8,192 values is unlike that overall."""
    stride = max(len(series.values) // 2**17, 1)  # in a long series, every few values say enough
    steps, count = series.steps[::stride], -(-series.length // stride)
    sums, n = _log_sizes(steps, count, series.floor), count.astype(steps.dtype)
    # Two standard errors beyond the largest that n/16 windows would give by chance.
    limit, found, width = jnp.sqrt(2 * jnp.log(jnp.maximum(n / 16, 2))) + 2, n < 0, 2
    for merged in (16, 4, 4, 4, 4):
        sums = jnp.pad(sums, (0, -len(sums) % merged)).reshape(-1, merged) @ jnp.ones(
            merged, n.dtype
        )
        largest, width = jnp.abs(sums + shift(sums, 1)).max(), width * merged
        error = jnp.sqrt(_LOG_VARIANCE * width * jnp.maximum(1 - width / n, 0.4))
        found |= (largest > limit * error) & (largest > width * jnp.log(_UNEVEN_RATIO) / 2)
    # Counts and coarse readings have no noise to measure where they stand still.
    return found & ((steps != 0).sum() > (1 - _TIED_SHARE) * (n - 1))


def _precision_weights(series: Series) -> Array:
    """The largest local variance over each value's own, from a segmentation of log |steps|."""
    logs = _log_sizes(series.steps, series.length, series.floor)
    penalty = CHANGE_PENALTY * _LOG_VARIANCE * jnp.log(series.n)
    starts, _ = optimal_partition(series.valid.astype(logs.dtype), logs, penalty, min_blocks=20)
    level = Pieces.of(logs, series.valid, starts, len(logs)).fitted
    # A loud stretch is widened by 5 values a side, since any of its own would stand out elsewhere.
    level = lax.reduce_window(level, -jnp.inf, lax.max, (11,), (1,), "SAME")
    weights = jnp.exp(2 * (level.max() - level).clip(max=jnp.log(3e3)))  # bounded, for float32
    return jnp.where(weights.max() > _UNEVEN_RATIO**2, weights, 1)


def even_out(series: Series) -> tuple[Array, Array]:
    """The series with even noise, in the data's units, and each place's relative noise.

    It is stretched where it is quiet and shrunk where it is loud, in such a way that every step
    keeps its size in standard errors. A method for even noise then judges each by the noise nearby.
    """
    values, n, ones = series.values, series.n, series.valid.astype(series.values.dtype)
    weights = _precision_weights(series)
    mean_variance = ones @ (1 / weights) / n
    relative = lax.rsqrt(weights * mean_variance)
    sizes = jnp.abs(series.steps) * jnp.sqrt(weights) + series.floor
    mean_log = ones @ jnp.log(jnp.where(series.has_step, sizes, 1)) / (n - 1)
    largest_variance = jnp.exp(2 * (mean_log + 0.25))  # the mean is −0.25 in standard noise
    # The steps to be rescaled are found by weighted least squares, at 2.5 log n variances each.
    starts, _ = optimal_partition(ones * weights, values, 2.5 * jnp.log(n) * largest_variance)
    segments = Pieces.of(values, ones * weights, starts, len(values))
    counts = series.split(starts, len(values)).size
    even, actual = (1 / x + 1 / shift(x, -1) for x in (counts, segments.size * mean_variance))
    jumps = segments.jumps * jnp.sqrt(even / actual)
    levels = jnp.where(jnp.isfinite(jumps), jumps, 0).cumsum()
    evened = series.with_gaps((values - segments.fitted) / relative + levels[segments.member])
    return jnp.where(series.observed, evened * series.unit, jnp.nan), series.with_gaps(relative)


def weighted_levels(y: Array, relative: Array, jumps: Array, outliers: Array) -> Array:
    """The mean of `y` between the `jumps`, with each value weighted by its precision."""
    weights = (relative.max() / relative) ** 2 * jnp.where(outliers, 1e-6, 1)
    weights = jnp.where(jnp.isnan(y), 0, weights)
    return Pieces.of(jnp.nan_to_num(y), weights, jnp.append(False, jumps != 0), len(y)).fitted
