"""Tail probabilities and quantiles that JAX lacks, or has only in slow forms."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc

from jaxgraph._core.numerics.segments import segment_sums
from jaxgraph._core.types import Array, HostArray


def chi_square_tail(value: Array, degrees: int) -> Array:
    """P(χ² > value), by the finite series that whole degrees of freedom allow."""
    return _tail_series(jnp, erfc, value, degrees)  # type: ignore[no-any-return]


def chi_square_tail_on_host(value: HostArray, degrees: int) -> HostArray:
    """The same in NumPy. At one degree of freedom, SciPy's own takes sixty times as long."""
    from scipy import special

    return _tail_series(np, special.erfc, value, degrees)  # type: ignore[no-any-return]


def _tail_series(xp: Any, erfc: Callable[[Any], Any], value: Any, degrees: int) -> Any:
    half = xp.clip(value / 2, 1e-36, 1e30)
    tail = erfc(xp.sqrt(half)) if degrees % 2 else xp.zeros_like(half)
    log_half = xp.log(half)
    for power in np.arange(degrees % 2 / 2, degrees / 2).tolist():
        tail += xp.exp(power * log_half - half - math.lgamma(power + 1))
    return xp.minimum(tail, 1)


def cosine_norm_quantile(n: Array, tail: Array) -> Array:
    """The value that √Σ_t Z_t² exceeds with probability `tail`.

    Z_t is √n[t] times the cosine of two independent Gaussian vectors of length n[t]. Each Z_t²
    is laid on a grid by quadrature over the angle, and the k laws are convolved by FFT.
    """
    # On these grids, the quantile is within 0.5% of a simulation of two million draws.
    k, points, bins = len(n), 2048, 4096
    width = (k + 2 * math.sqrt(20 * k) + 40) / bins  # χ²(k) passes the grid's end at odds of e⁻²⁰
    n = n[:, None]
    middles = (jnp.arange(points, dtype=n.dtype) + 0.5) / points
    cosine_squared = jnp.sin(middles * jnp.minimum(jnp.pi / 2, 7 / jnp.sqrt(n))) ** 2
    mass = jnp.exp((n - 2) / 2 * jnp.log1p(-jnp.minimum(cosine_squared, 1 - 1e-7)))
    place = jnp.minimum(n * cosine_squared / width, bins - 2)
    # Sharing each mass between its two nearest bins keeps the mean.
    below, share = place.astype(jnp.int32), place % 1
    cells = bins * jnp.arange(k)[:, None] + jnp.concatenate([below, below + 1], 1)
    parts = jnp.concatenate([mass * (1 - share), mass * share], 1)
    laws = segment_sums(parts.ravel(), cells.ravel(), k * bins, ordered=False).reshape(k, bins)
    spectra = jnp.fft.rfft(laws)
    total = jnp.fft.irfft((spectra / spectra[:, :1]).prod(0), bins)
    beyond = jnp.cumsum(total[::-1])
    return jnp.sqrt(((beyond > tail).sum().astype(n.dtype) - 1).clip(0.25) * width)


def as_chi_square(statistic: Array, degrees: int, freedom: Array) -> Array:
    """Convert a Wald statistic whose variances have `freedom` degrees of freedom.

    `statistic / degrees` follows an F law, and the value returned follows χ²(degrees) closely,
    far into the tail. This is Bartlett's correction of the likelihood ratio.
    """
    return (freedom + (degrees - 2) / 2) * jnp.log1p(statistic / freedom)


def student_quantile(normal_quantile: Array, freedom: Array) -> Array:
    """The quantile of Student's t at the same level; the inverse of `as_chi_square`."""
    return jnp.sqrt(freedom * jnp.expm1(normal_quantile**2 / (freedom - 0.5)))
