"""CASE's tuning parameters as functions of the sparsity and the signal, and robust noise levels.

Statistics and penalties are in units of the noise variance.
"""

import jax.numpy as jnp
from jax import lax

from jaxgraph._core.kernel import as_bits
from jaxgraph._core.types import Array, Number

# Enough values for a median that only has to say which values are extreme.
_MEDIAN_SAMPLE = 1024


def u_squared(p: Number, sparsity: Number) -> Array:
    """The paper's u² = 2 log(p / s)."""
    return 2 * jnp.maximum(jnp.log(p) - jnp.log(sparsity), 0)


def cleaning_penalty(p: Number, sparsity: Number, strength: Array, extra: float = 0) -> Array:
    """The ℓ0 penalty, for signals of at least `strength` noise standard deviations.

    It is u² plus a term that rises from `extra` to 6 as that minimum falls to 0. With no minimum,
    u² alone lets noise through, and 6 more keeps pure noise free of signals nine times in ten.
    """
    return u_squared(p, sparsity) + extra + (6 - extra) * jnp.exp(-(strength**2) / 4)


def screening_threshold(signal: Array, new: Number, u2: Array) -> Array:
    """Threshold (3.48) for adding `new` variables whose least noncentrality is `signal`.

    It is scaled by 0.8, as in the paper's section 3.1, to lose fewer signals.
    """
    cost = u2 * new
    return 0.8 * jnp.where(signal > cost, (signal + cost) ** 2 / (4 * signal), signal)


def estimate_min_signal(sizes: Array, errors: Array, found: Array) -> Array:
    """Estimate the smallest signal from those `found`, with their standard `errors`; 0 if none.

    It is at most two standard errors above any one of them, and at most their mean. A tenth is
    then taken off, since a minimum that is too high distorts a fit.
    """
    mean = jnp.where(found, sizes, 0).sum() / jnp.maximum(found.sum(), 1)
    return 0.9 * jnp.minimum(jnp.where(found, sizes + 2 * errors, jnp.inf).min(), mean)


def _median_size(values: Array) -> Array:
    """The median magnitude, ignoring NaN; 0 if there is none."""
    # Magnitudes sort as their bits do, which is five times as quick.
    bits = as_bits(jnp.abs(values))
    ordered = lax.bitcast_convert_type(lax.sort(bits, is_stable=False), values.dtype)
    count = (~jnp.isnan(values)).sum()
    return jnp.nan_to_num(ordered[(count - 1) // 2] / 2 + ordered[count // 2] / 2)


def _sample_sizes(values: Array, count: Array | int, most: int) -> Array:
    """Up to `most` magnitudes from all along the first `count` values, padded with NaN."""
    place, stride = jnp.arange(min(len(values), most)), -(-count // most)
    place = place * stride + place % stride  # uneven steps, which no cycle keeps pace with
    return jnp.where(place < count, jnp.abs(values[place]), jnp.nan)


def typical_size(values: Array, count: Array) -> Array:
    """The median nonzero magnitude among the first `count` values; 0 if there is none."""
    sizes = _sample_sizes(values, count, _MEDIAN_SAMPLE)
    return _median_size(jnp.where(sizes > 0, sizes, jnp.nan))


def robust_scale(values: Array, count: Array | int) -> Array:
    """The standard deviation of the first `count` values, which are centred but for outliers.

    Values beyond 3 scaled median absolute deviations are trimmed, which leaves 0.973 of a
    Gaussian's variance.
    """
    sample = _sample_sizes(values, count, 8192)  # for a standard error of about 1%
    mad = _median_size(_sample_sizes(values, count, _MEDIAN_SAMPLE)) / 0.6745
    # Coarsely rounded noise has a median of zero too, but unlike a few clean jumps it is common.
    coarse = (mad == 0) & ((sample > 0).sum() > jnp.maximum(0.2 * (sample >= 0).sum(), 8))
    kept = (sample <= 3 * mad) | (coarse & ~jnp.isnan(sample))
    unit = jnp.where(kept, sample, 0).max() + 1e-30
    mean_square = jnp.where(kept, (sample / unit) ** 2, 0).sum() / jnp.maximum(kept.sum(), 1)
    return unit * jnp.sqrt(mean_square / 0.973)
