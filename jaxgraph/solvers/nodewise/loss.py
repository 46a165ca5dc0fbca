"""What every method needs to know of the square-root loss."""

import jax.numpy as jnp
from jax import lax

from jaxgraph.backend.types import Array
from jaxgraph.numerics.linalg import variance_floor


def loss_gain(weights: Array, variance: Array) -> Array:
    """The factor that turns a residual's covariances into the loss's direction of descent."""
    return weights * lax.rsqrt(jnp.maximum(variance, variance_floor(variance.dtype)))


def unsolved(violation: Array, variance: Array) -> Array:
    """Each node's violation, but zero for a node fitted exactly, which no step can mend."""
    exact = (variance <= variance_floor(variance.dtype)).any(0, keepdims=True)
    return jnp.where(exact, 0, violation)
