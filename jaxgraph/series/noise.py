"""What the residuals of a segmentation say about the noise."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import gammainc

from jaxgraph._core.numerics.linalg import inner
from jaxgraph._core.numerics.segments import shift
from jaxgraph._core.types import Array
from jaxgraph.solvers.segmentation.pieces import Pieces, Series, residual_noise

# Each sign of a departure from independent Gaussian noise must be significant, at these many
# standard errors, and also large enough to matter in a long series. Together they flag about one
# Gaussian series in a hundred.
_DEPENDENCE_ERRORS, _LEAST_AUTOCORRELATION = 2.5, 0.03
_SHAPE_ERRORS, _LEAST_SKEW, _LEAST_KURTOSIS = 4, 0.2, 0.5
_TURNING_ERRORS, _LEAST_TURNING_DEFICIT = 3, 0.02
# Where changes are crowded, brief ones are missed and fatten the tails: by this times their share.
_KURTOSIS_OF_MISSES = 12
_SPIKE_ODDS, _SPIKE_SHARE = 0.003, 0.7
# Gaussian noise rounded to a seventh of its standard deviation repeats a value this often.
_TIED_SHARE, _FEWEST_TIES = 0.04, 5
# The highest order of autoregression tried; it is enough for slow noise beneath white noise.
_LAGS, _AMPLE = 8, 2**17  # and the values that suffice to fit it
# The variance is compared between windows of this length.
_WINDOW = 50
# Steps only follow a slope if the values within them show over this share of it, by this many
# standard errors. True steps show none of it, and a true slope most.
_SLOPE_SHARE, _SLOPE_ERRORS = 0.4, 3
# With fewer changes, the neighbours of a segment say too little about its slope.
_FEWEST_FOR_A_SLOPE = 3


class Noise(NamedTuple):
    """In the units of its `Series`."""

    scale: Array  # the standard deviation
    autocorrelation: Array  # at lag 1
    persistence: Array  # how many values are worth one independent value
    long_run: Array  # n times the variance of a mean of n values, where the noise is strongest


def _standardized(series: Series, segments: Pieces) -> tuple[Array, Array]:
    """The residuals with mean square 1, or else all 0, and the noise's standard deviation."""
    left = jnp.where(series.valid, series.values - segments.fitted, 0)
    size = jnp.sqrt(inner(left, left)[0] / series.length.astype(left.dtype))
    scale = residual_noise(series, segments.fitted, segments.changes)
    return left * jnp.where(size > series.floor, 1 / size, 0), scale


def _too_many(marked: Array, expected: Array) -> Array:
    """Whether there are several, and more than a Poisson count with this mean allows."""
    count = marked.sum().astype(expected.dtype)
    return (count >= 2) & (gammainc(jnp.maximum(count, 1), expected) < _SPIKE_ODDS)


def _has_spikes(segments: Pieces, n: Array) -> Array:
    """Whether short segments are far more common than changes at random places would make them."""
    size, mean, _ = segments
    inside = (jnp.arange(len(size)) > 0) & (shift(size, 1) > 0)
    returns = (mean > shift(mean, -1)) == (mean > shift(mean, 1))
    adjacent = segments.changes.astype(n.dtype) ** 2 / n
    spikes = inside & returns & (size <= 2)
    # In a short series chance allows more, but not that spikes make nearly all the changes.
    mostly = (spikes.sum() >= 2) & (2 * spikes.sum() > _SPIKE_SHARE * segments.changes)
    return mostly | _too_many(spikes, adjacent) | _too_many(inside & (size == 1), adjacent)


def looks_plain(series: Series, segments: Pieces) -> tuple[Array, Array]:
    """Whether the residuals pass for independent Gaussian noise, and their autocorrelation."""
    left, _ = _standardized(series, segments)
    n, changes, steps = series.length.astype(left.dtype), segments.changes, series.steps
    squares = left**2
    noisy = squares.max() > 0
    # Each level fitted lowers the autocorrelation by about 1/n. The test does not add that back,
    # since among many changes some are missed, and those raise it.
    correlation = inner(left, shift(left, 1))[0] / n
    corrected = jnp.where(noisy, jnp.clip(correlation + (changes + 1) / n, -1, 1), 0)
    skew, kurtosis = inner(squares, left)[0] / n, inner(squares, squares)[0] / n - 3
    ties = n - 1 - (steps != 0).sum()
    tied = ties > jnp.maximum(_TIED_SHARE * n, _FEWEST_TIES)
    # Independent values turn at two places in three, and a change costs a third of a turn. This
    # sees a smooth series that is too short to leave telling residuals.
    turns = (jnp.sign(steps) * jnp.sign(shift(steps, 1)) < 0).sum()
    deficit = (2 * (n - 2) - changes) / 3 - turns - ties
    turning_error = jnp.sqrt(jnp.maximum(16 * n - 29, 1) / 90)
    least_kurtosis = _LEAST_KURTOSIS + _KURTOSIS_OF_MISSES * changes / n
    departs = (
        (correlation > jnp.maximum(_DEPENDENCE_ERRORS / jnp.sqrt(n), _LEAST_AUTOCORRELATION))
        | (
            correlation
            < -jnp.maximum(_SHAPE_ERRORS / jnp.sqrt(n), _LEAST_AUTOCORRELATION) - 2 * changes / n
        )
        | (jnp.abs(skew) > jnp.maximum(_SHAPE_ERRORS * jnp.sqrt(6 / n), _LEAST_SKEW))
        | (kurtosis > jnp.maximum(_SHAPE_ERRORS * jnp.sqrt(24 / n), least_kurtosis))
        | (deficit > jnp.maximum(_TURNING_ERRORS * turning_error, _LEAST_TURNING_DEFICIT * n))
        | tied
    )
    return ~((noisy & departs) | _has_spikes(segments, n)), corrected


def autoregressive_fit(left: Array, n: Array) -> tuple[Array, Array]:
    """The variance of the innovations of n residuals, at their best φ of 0 or more, and that φ."""
    squares = inner(left, left)[0]
    phi = jnp.clip(inner(left, shift(left, 1))[0] / (squares + 1e-30), 0, 1 - 1 / n)
    errors = jnp.where(jnp.arange(len(left)) < n - 1, shift(left, 1) - phi * left, 0)
    return (inner(errors, errors)[0] + (1 - phi**2) * left[0] ** 2) / n, phi


def autoregression(left: Array, n: Array) -> Array:
    """Burg's fit to n residuals: its BIC, its share of variance left, and 1 − Σ coefficients."""

    def add_lag(state: Any, order: Array) -> tuple[Any, Array]:
        inside = (jnp.arange(len(left)) >= order) & (jnp.arange(len(left)) < n)
        ahead, behind = (jnp.where(inside, x, 0) for x in (state[0], shift(state[1], -1)))
        k = 2 * inner(ahead, behind) / (inner(ahead, ahead) + inner(behind, behind) + 1e-30)
        k = k.clip(1 / n - 1, 1 - 1 / n)
        found = state[2] * jnp.append(1 - k**2, 1 - k)
        bic = jnp.where(4 * order <= n.clip(4), n * jnp.log(found[0]) + order * jnp.log(n), jnp.inf)
        return (ahead - k * behind, behind - k * ahead, found), jnp.append(bic, found)

    fits = lax.scan(add_lag, (left, left, jnp.ones(2, n.dtype)), jnp.arange(1, _LAGS + 1))[1]
    return fits[fits[:, 0].argmin()]  # type: ignore[no-any-return]


def _unevenness(left: Array, n: Array, persistence: Array) -> Array:
    """The variance where the noise is strong, over its mean: 1 if it is the same throughout."""
    windows = jnp.pad(left**2, (0, -len(left) % _WINDOW)).reshape(-1, _WINDOW).sum(1)
    chance = 1 + 2 * jnp.minimum(persistence / _WINDOW, 1)
    return jnp.maximum(inner(windows, windows)[0] / (_WINDOW * n * chance), 1)


def measure(series: Series, segments: Pieces) -> Noise:
    """The noise about `segments`, allowing for the part of it that they have absorbed."""
    left, scale = _standardized(series, segments)
    n = series.length.astype(left.dtype)
    correlation, noisy = inner(left, shift(left, 1))[0] / n, (left != 0).any()
    _, error, pull = autoregression(left[:_AMPLE], n.clip(max=_AMPLE))
    # Each level that is fitted lowers an autocorrelation φ by (1 + 3φ)/n (Kendall 1954).
    bias = (segments.changes + 1) * (1 + 3 * jnp.maximum(correlation, 0)) / n
    first = jnp.minimum(correlation + bias, 1 - 1 / n)
    ratio = jnp.maximum((1 + first) / (1 - first), error / jnp.maximum(pull - bias, 1 / n) ** 2)
    # Even where long means vary less than independent ones do, single values do not.
    persistence = jnp.where(noisy, jnp.clip(ratio, 1, n), 1)
    long_run = scale**2 * persistence * _unevenness(left, n, persistence)
    return Noise(scale, jnp.where(noisy, first, 0), persistence, long_run)


def _offsets(segments: Pieces) -> tuple[Array, Array]:
    """The middle of each segment, and each value's distance after the middle of its own."""
    size, _, member = segments
    middle = jnp.cumsum(size.astype(jnp.int32)).astype(size.dtype) - (size + 1) / 2
    return middle, jnp.arange(len(member)).astype(size.dtype) - middle[member]


def common_slope(series: Series, segments: Pieces) -> Array:
    """One slope within all the segments, in standard errors for independent noise."""
    offset = jnp.where(series.valid, _offsets(segments)[1], 0) / series.length.astype(
        series.unit.dtype
    )
    noise = jnp.maximum(residual_noise(series, segments.fitted, segments.changes), series.floor)
    return (
        inner(offset, series.values - segments.fitted)[0]
        * lax.rsqrt(inner(offset, offset)[0] + 1e-30)
        / noise
    )


def drifts(series: Series, segments: Pieces) -> Array:
    """Whether the values within segments climb as the levels of the segments around them do."""
    (middle, offset), mean, changes = _offsets(segments), segments.mean, segments.changes
    index = jnp.arange(len(mean))
    before, after = jnp.maximum(index - 1, 0), jnp.minimum(index + 1, changes)
    slope = (mean[after] - mean[before]) / jnp.maximum(middle[after] - middle[before], 1)
    tilt = jnp.where(series.valid, slope[segments.member] * offset, 0)
    seen, expected = inner(tilt, series.values - segments.fitted)[0], inner(tilt, tilt)[0]
    error = jnp.sqrt(expected) * residual_noise(series, segments.fitted, changes)
    return (seen > jnp.maximum(_SLOPE_SHARE * expected, _SLOPE_ERRORS * error)) & (
        changes >= _FEWEST_FOR_A_SLOPE
    )


def sharpness(series: Series, segments: Pieces) -> Array:
    """How much better the steps fit than a broken line through their middles does.

    It is in noise variances for each change.
    """
    (middle, offset), mean, changes = _offsets(segments), segments.mean, segments.changes
    slope = (shift(mean, 1) - mean) / jnp.maximum(shift(middle, 1) - middle, 1)
    link = jnp.clip(segments.member - (offset < 0), 0, jnp.maximum(changes - 1, 0))
    tilt = jnp.where(series.valid, slope[link] * offset, 0)
    loss = inner(tilt, tilt - 2 * (series.values - segments.fitted))[0]
    noise = jnp.maximum(residual_noise(series, segments.fitted, changes), series.floor)
    return loss / noise**2 / jnp.maximum(changes, 1)
