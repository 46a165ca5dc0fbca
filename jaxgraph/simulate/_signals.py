"""The change-point and long-memory experiments of Ke, Jin and Fan, section 3."""

from typing import Literal

import jax
import jax.numpy as jnp

from jaxgraph._core.launch import compiled
from jaxgraph._core.settings import check_option
from jaxgraph._core.types import Array, Number, as_key

Signs = Literal["mixed", "positive", "pairs"]


@compiled("p", "signs")
def rare_signals(
    key: Array,
    p: int,
    sparsity: Number,
    strength: Number,
    spread: Number = 1,
    signs: Signs = "mixed",
) -> Array:
    """(p,) coefficients, `sparsity` of them nonzero on average.

    Magnitudes are uniform from `strength` to `spread·strength`. `signs` is `"mixed"`,
    `"positive"`, or `"pairs"`, in which a signal is followed by its own negative.

    Args:
        key: A `jax.random` key or a whole number, which fixes the draws.
        p: The number of variables.
        sparsity: The expected number of signals.
        strength: Their least magnitude.
        spread: Their largest magnitude over their least.
        signs: Their pattern.

    >>> import jax, numpy as np, jaxgraph as jg
    >>> key = jax.random.key(0)
    >>> jg.simulate.rare_signals(key, 100, 5, 3.0).shape
    (100,)
    """
    check_option("signs", signs, Signs)
    place_key, size_key, sign_key = jax.random.split(as_key(key), 3)
    sizes = strength * (1 + (spread - 1) * jax.random.uniform(size_key, (p,)))
    values = jnp.where(jax.random.bernoulli(place_key, sparsity / p, (p,)), sizes, 0)
    if signs == "pairs":
        return jnp.where(jnp.arange(p) % 2, -jnp.roll(values, 1), values)
    return (
        values * jax.random.rademacher(sign_key, (p,), values.dtype) if signs == "mixed" else values
    )


@compiled()
def change_point_series(key: Array, jumps: Array) -> Array:
    """A series of length `len(jumps) + 1`, whose mean starts at zero, in unit Gaussian noise.

    Args:
        key: A `jax.random` key or a whole number, which fixes the draws.
        jumps: The change in the mean after each value.

    >>> import jax, numpy as np, jaxgraph as jg
    >>> key = jax.random.key(0)
    >>> jg.simulate.change_point_series(key, np.zeros(9)).shape
    (10,)
    """
    mean = jnp.cumsum(jnp.pad(jumps * 1.0, (1, 0)))
    return mean + jax.random.normal(as_key(key), mean.shape, mean.dtype)


@compiled("p")
def farima_gram(p: int, memory: Number = 0.35) -> Array:
    """The first row of the correlation matrix of FARIMA(0, `memory`, 0), for 0 ≤ `memory` < ½.

    Args:
        p: The number of variables.
        memory: The order of fractional differencing.

    >>> import jax, numpy as np, jaxgraph as jg
    >>> jg.simulate.farima_gram(5).shape
    (5,)
    """
    lag = jnp.arange(1, p)
    return jnp.exp(jnp.cumsum(jnp.pad(jnp.log1p((2 * memory - 1) / (lag - memory)), (1, 0))))


@compiled()
def toeplitz_response(key: Array, first_row: Array, coefficients: Array) -> Array:
    """Xᵀy for y = Xβ + unit noise, where XᵀX is Toeplitz: a draw from N(Gβ, G).

    G is embedded in a circulant matrix, which is exact if `first_row` is convex and falling.

    Args:
        key: A `jax.random` key or a whole number, which fixes the draws.
        first_row: Of G = XᵀX.
        coefficients: β.

    >>> import jax, numpy as np, jaxgraph as jg
    >>> key = jax.random.key(0)
    >>> jg.simulate.toeplitz_response(key, jg.simulate.farima_gram(5), np.ones(5)).shape
    (5,)
    """
    p = len(first_row)
    circle = jnp.concatenate([first_row, first_row[-2:0:-1]])
    spectrum = jnp.fft.rfft(circle).real
    noise = jnp.fft.rfft(jax.random.normal(as_key(key), circle.shape, circle.dtype))
    signal = jnp.fft.rfft(coefficients, len(circle))
    return jnp.fft.irfft(spectrum * signal + jnp.sqrt(spectrum.clip(0)) * noise, len(circle))[:p]
