"""Observations from a given model: Gaussian, Laplace, matrix normal, lagged or Ising."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgraph._core.launch import compiled, is_traced, namespace
from jaxgraph._core.numerics.factor import eigh, from_spectrum, inverse_factor
from jaxgraph._core.numerics.linalg import with_diagonal
from jaxgraph._core.settings import COUNT, check_number
from jaxgraph._core.types import Array, Number, as_key
from jaxgraph.data.faults import check_symmetric

# Steps, or sweeps, that are thrown away so that a draw has forgotten its start.
_BURN_IN = 300


@compiled("n")
def gaussian(key: Array, precision: Array, n: int) -> Array:
    """n centred Gaussian rows for each precision matrix: (..., p, p) gives (..., n, p).

    Args:
        key: A `jax.random` key or a whole number, which fixes the draws.
        precision: Inverse covariance matrices, (..., p, p).
        n: The number of rows.

    >>> import jax, numpy as np, jaxgraph as jg
    >>> key = jax.random.key(0)
    >>> jg.simulate.gaussian(key, np.eye(3), 10).shape
    (10, 3)
    """
    root = inverse_factor(precision * 1.0)
    return jax.random.normal(as_key(key), (*root.shape[:-2], n, root.shape[-1]), root.dtype) @ root


@compiled("n")
def laplace(key: Array, precision: Array, n: int) -> Array:
    """Like `gaussian`, but independent Laplace variables times the covariance's square root.

    Args:
        key: A `jax.random` key or a whole number, which fixes the draws.
        precision: Inverse covariance matrices, (..., p, p).
        n: The number of rows.

    >>> import jax, numpy as np, jaxgraph as jg
    >>> key = jax.random.key(0)
    >>> jg.simulate.laplace(key, np.eye(3), 10).shape
    (10, 3)
    """
    values, vectors = eigh(precision * 1.0)
    root = from_spectrum(1 / jnp.sqrt(values), vectors)
    shape = (*precision.shape[:-2], n, precision.shape[-1])
    return jax.random.laplace(as_key(key), shape, root.dtype) / math.sqrt(2) @ root


@compiled("subjects", "times")
def matrix_normal(
    key: Array, precision: Array, subjects: int, times: int, autocorrelation: Number = 0.5
) -> Array:
    """(..., subjects, times, p) series: AR(1) in time, with this (..., p, p) spatial precision.

    Args:
        key: A `jax.random` key or a whole number, which fixes the draws.
        precision: Inverse covariance matrices, (..., p, p).
        subjects: How many series.
        times: The length of each.
        autocorrelation: Between neighbouring times.

    >>> import jax, numpy as np, jaxgraph as jg
    >>> key = jax.random.key(0)
    >>> jg.simulate.matrix_normal(key, np.eye(3), 5, 20).shape
    (5, 20, 3)
    """
    *groups, p, _ = precision.shape
    shocks = gaussian(key, precision, subjects * times).reshape(*groups, subjects, times, p)
    lag = jnp.arange(times)[:, None] - jnp.arange(times)
    size = jnp.where(jnp.arange(times) == 0, 1, jnp.sqrt(1 - jnp.square(autocorrelation)))
    return jnp.tril(jnp.power(autocorrelation, jnp.abs(lag))) * size @ shocks


def lagged_series(key: Array, links: Any, n: int, precision: Any = None) -> Array:
    """(..., n, p) steps of a Gaussian vector autoregression, after a burn-in.

    Args:
        key: A `jax.random` key or a whole number, which fixes the draws.
        links: (source, target), or (..., lag, source, target). Leading axes give separate series,
            such as subjects with links of their own.
        n: The number of rows.
        precision: (p, p) of the shocks. By default they are independent, with variance 1.

    >>> import jax, numpy as np, jaxgraph as jg
    >>> key = jax.random.key(0)
    >>> own = 0.3 * np.eye(3) + 0.1 * np.random.default_rng(0).normal(size=(20, 1, 3, 3))
    >>> jg.simulate.lagged_series(key, own, 50).shape
    (20, 50, 3)
    """
    check_number("n", n, COUNT)
    links = namespace(links).asarray(links) * 1.0
    if links.ndim < 2 or links.shape[-1] != links.shape[-2]:
        raise ValueError(f"links must be (p, p) or (..., lags, p, p); got shape {links.shape}.")
    series = _evolve(key, links[None] if links.ndim == 2 else links, n, precision)
    if not is_traced(series) and not (abs(np.asarray(series)) < 1e12).all():
        raise ValueError("These links make a series explode. Use smaller ones.")
    return series


@compiled("n")
def _evolve(key: Array, links: Array, n: int, precision: Array | None) -> Array:
    *series, lags, p, _ = links.shape
    shocks = jax.random.normal(as_key(key), (_BURN_IN + n, *series, 1, p), links.dtype)
    shocks = shocks if precision is None else shocks @ inverse_factor(precision * 1.0)

    def step(past: Array, shock: Array) -> tuple[Array, Array]:
        now = shock + jnp.einsum("...ls,...lst->...t", past, links)[..., None, :]
        return jnp.concatenate([now, past[..., : lags - 1, :]], -2), now[..., 0, :]

    return jnp.moveaxis(
        lax.scan(step, 0 * links[..., 0] + 0 * shocks[0], shocks)[1][_BURN_IN:], 0, -2
    )


def ising(key: Array, couplings: Any, n: int, intercepts: Any = None) -> Array:
    """(n, p) independent rows of 0 and 1 from an Ising model, each by its own Gibbs sampler.

    Args:
        key: A `jax.random` key or a whole number, which fixes the draws.
        couplings: Symmetric (p, p) log odds ratios, as in `MixedGraph`'s `coefficients`. The
            diagonal is ignored.
        n: The number of rows.
        intercepts: Each variable's log odds when all the others are 0. By default those at which
            0 and 1 are equally likely.

    >>> import jax, numpy as np, jaxgraph as jg
    >>> key = jax.random.key(0)
    >>> jg.simulate.ising(key, np.ones((3, 3)), 10).shape
    (10, 3)
    """
    check_number("n", n, COUNT)
    check_symmetric("couplings", couplings)
    return _gibbs(key, namespace(couplings).asarray(couplings) * 1.0, n, intercepts)


@compiled("n")
def _gibbs(key: Array, couplings: Array, n: int, intercepts: Any) -> Array:
    couplings, p = with_diagonal(couplings, 0), len(couplings)
    intercepts = (
        -couplings.sum(1) / 2
        if intercepts is None
        else jnp.broadcast_to(jnp.asarray(intercepts), p)
    )

    def sweep(state: Array, key: Array) -> tuple[Array, None]:
        noise = jax.random.logistic(key, state.shape, state.dtype)

        def draw(j: Array, state: Array) -> Array:
            return state.at[j].set(
                (couplings[j] @ state + intercepts[j] > noise[j]).astype(state.dtype)
            )

        return lax.fori_loop(0, p, draw, state), None

    start = jnp.full((p, n), 0.5) + 0 * couplings[:, :1]
    return lax.scan(sweep, start, jax.random.split(as_key(key), _BURN_IN))[0].T
