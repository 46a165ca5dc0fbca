"""CASE's tuning parameters as functions of the sparsity and the signal, and robust noise levels.

Statistics and penalties are in units of the noise variance.
"""

import jax.numpy as jnp

from jaxgraph.core.types import Array, Number

_MEDIAN_SAMPLE = 8192


def rarity(p: Number, sparsity: Number) -> Array:
    """The paper's u² = 2 log(p / s)."""
    return 2 * jnp.log(jnp.maximum(p / sparsity, 1.0))


def cleaning_penalty(p: Number, sparsity: Number, strength: Array, extra: float = 0) -> Array:
    """The cost of one signal whose least size is `strength` noise standard deviations.

    It is the paper's u², plus a term that rises from `extra` to 6 as a weaker minimum leaves noise
    more freedom to pass as a signal.
    """
    return rarity(p, sparsity) + extra + (6 - extra) * jnp.exp(-(strength**2) / 4)


def screening_threshold(signal: Array, new: Number, rare: Array) -> Array:
    """Threshold (3.48) for adding `new` variables whose least noncentrality is `signal`."""
    cost = rare * new
    return 0.8 * jnp.where(signal > cost, (signal + cost) ** 2 / (4 * signal), signal)


def least_signal(sizes: Array, errors: Array, found: Array) -> Array:
    """A minimum signal that every one of those `found` is compatible with; 0 if there are none."""
    mean = jnp.where(found, sizes, 0).sum() / jnp.maximum(found.sum(), 1)
    return 0.9 * jnp.minimum(jnp.where(found, sizes + 2 * errors, jnp.inf).min(), mean)


def robust_scale(values: Array, count: Array | int) -> Array:
    """The standard deviation of the first `count` values, which are centred but for outliers."""
    size = min(len(values), _MEDIAN_SAMPLE)
    stride = jnp.maximum(count // size, 1)
    place = jnp.arange(size) * stride
    sample = jnp.where(place < count, jnp.abs(values[place]), jnp.nan)
    rough = jnp.nan_to_num(jnp.nanmedian(sample)) / 0.6745
    # Coarsely rounded noise is mostly zero too, but unlike a few clean jumps it is common.
    coarse = (rough == 0) & ((sample > 0).sum() > jnp.maximum(0.2 * jnp.minimum(count, size), 8))
    kept = (sample <= 3 * rough) | (coarse & (place < count))
    unit = jnp.where(kept, sample, 0).max() + 1e-30
    mean_square = jnp.where(kept, (sample / unit) ** 2, 0).sum() / jnp.maximum(kept.sum(), 1)
    return unit * jnp.sqrt(mean_square / 0.973)  # the variance left by trimming at 3
