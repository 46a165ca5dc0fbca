"""Observations from a model with a given precision matrix."""

import math

import jax
import jax.numpy as jnp

from jaxgraph.backend.types import Array, as_key
from jaxgraph.launch.program import compiled
from jaxgraph.numerics.factor import eigh, from_spectrum, inverse_factor


@compiled("n")
def gaussian(key: Array, precision: Array, n: int) -> Array:
    """n centred Gaussian rows for each precision matrix: (..., p, p) gives (..., n, p).

    >>> jg.simulate.gaussian(key, np.eye(3), 10).shape
    (10, 3)
    """
    root = inverse_factor(precision * 1.0)
    return jax.random.normal(as_key(key), (*root.shape[:-2], n, root.shape[-1]), root.dtype) @ root


@compiled("n")
def laplace(key: Array, precision: Array, n: int) -> Array:
    """Like `gaussian`, but independent Laplace variables times the covariance's square root.

    >>> jg.simulate.laplace(key, np.eye(3), 10).shape
    (10, 3)
    """
    values, vectors = eigh(precision * 1.0)
    root = from_spectrum(1 / jnp.sqrt(values), vectors)
    shape = (*precision.shape[:-2], n, precision.shape[-1])
    return jax.random.laplace(as_key(key), shape, root.dtype) / math.sqrt(2) @ root
