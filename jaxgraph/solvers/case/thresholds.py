"""CASE's tuning parameters as functions of the sparsity and the signal, and robust noise levels.

Statistics and penalties are in units of the noise variance.
"""

import jax.numpy as jnp
from jax import lax

from jaxgraph._core.types import Array, Number

# The scale of this many values has a standard error of about 1%.
_SCALE_SAMPLE = 8192
# Enough for a median that only says which values are wild.
_ROUGH_SAMPLE = 1024
# With no minimum signal, u² alone lets noise through. This much more keeps a series of pure noise
# free of changes nine times in ten.
NO_MINIMUM_SURCHARGE = 6
# The paper's section 3.1 scales its screening thresholds by this, to lose fewer signals.
_SCREENING_SHARE = 0.8
# An estimated minimum is set this far below the evidence, since one set too high distorts a fit.
_MINIMUM_SHARE = 0.9
# The median of |N(0, 1)|, and the variance of N(0, 1) once values beyond `_TRIM` are dropped.
NORMAL_MEDIAN, _TRIM, _TRIMMED_VARIANCE = 0.6745, 3, 0.973
# Nonzero differences are noise, and not clean jumps, if they exceed this share and this count.
_COARSE_SHARE, _COARSE_COUNT = 0.2, 8


def rarity(p: Number, sparsity: Number) -> Array:
    """The paper's u² = 2 log(p / s)."""
    return 2 * jnp.maximum(jnp.log(p) - jnp.log(sparsity), 0)


def cleaning_penalty(p: Number, sparsity: Number, strength: Array, extra: float = 0) -> Array:
    """The cost of one signal whose least size is `strength` noise standard deviations.

    It is the paper's u², plus a term that rises from `extra` to 6 as a weaker minimum leaves noise
    more freedom to pass as a signal.
    """
    return (
        rarity(p, sparsity) + extra + (NO_MINIMUM_SURCHARGE - extra) * jnp.exp(-(strength**2) / 4)
    )


def screening_threshold(signal: Array, new: Number, rare: Array) -> Array:
    """Threshold (3.48) for adding `new` variables whose least noncentrality is `signal`."""
    cost = rare * new
    return _SCREENING_SHARE * jnp.where(signal > cost, (signal + cost) ** 2 / (4 * signal), signal)


def least_signal(sizes: Array, errors: Array, found: Array) -> Array:
    """Estimate the smallest signal from those `found`, with their standard `errors`; 0 if none.

    It is at most two standard errors above any one of them, and at most their mean.
    """
    mean = jnp.where(found, sizes, 0).sum() / jnp.maximum(found.sum(), 1)
    return _MINIMUM_SHARE * jnp.minimum(jnp.where(found, sizes + 2 * errors, jnp.inf).min(), mean)


def _median_size(values: Array) -> Array:
    """Of the magnitudes bar NaN, or 0. They sort as their bits do, which is five times as quick."""
    bits = lax.bitcast_convert_type(jnp.abs(values), jnp.dtype(f"i{values.dtype.itemsize}"))
    ordered = lax.bitcast_convert_type(lax.sort(bits, is_stable=False), values.dtype)
    count = (~jnp.isnan(values)).sum()
    return jnp.nan_to_num(ordered[(count - 1) // 2] / 2 + ordered[count // 2] / 2)


def _sizes(values: Array, count: Array | int, most: int) -> Array:
    """Up to `most` magnitudes from all along the first `count` values, and NaN for any others."""
    place, stride = jnp.arange(min(len(values), most)), -(-count // most)
    place = place * stride + place % stride  # uneven steps, which no cycle keeps pace with
    return jnp.where(place < count, jnp.abs(values[place]), jnp.nan)


def typical_size(values: Array, count: Array) -> Array:
    """The median magnitude among the first `count` values, bar zeros and NaN; 0 if none is seen."""
    sizes = _sizes(values, count, _ROUGH_SAMPLE)
    return _median_size(jnp.where(sizes > 0, sizes, jnp.nan))


def robust_scale(values: Array, count: Array | int) -> Array:
    """The standard deviation of the first `count` values, which are centred but for outliers."""
    sample = _sizes(values, count, _SCALE_SAMPLE)
    rough = _median_size(_sizes(values, count, _ROUGH_SAMPLE)) / NORMAL_MEDIAN
    # Coarsely rounded noise is mostly zero too, but unlike a few clean jumps it is common.
    common = jnp.maximum(_COARSE_SHARE * (sample >= 0).sum(), _COARSE_COUNT)
    coarse = (rough == 0) & ((sample > 0).sum() > common)
    kept = (sample <= _TRIM * rough) | (coarse & ~jnp.isnan(sample))
    unit = jnp.where(kept, sample, 0).max() + 1e-30
    mean_square = jnp.where(kept, (sample / unit) ** 2, 0).sum() / jnp.maximum(kept.sum(), 1)
    return unit * jnp.sqrt(mean_square / _TRIMMED_VARIANCE)
