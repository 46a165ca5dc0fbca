"""Penalties that are one number, or a matrix in which 0 frees a pair and infinity forbids it."""

import jax.numpy as jnp

from jaxgraph.backend.deferred import jit
from jaxgraph.backend.types import Array, Number
from jaxgraph.numerics.linalg import average_with_transpose, with_diagonal


def forbidden(penalty: Array) -> Array:
    """The pairs that (p, p) matrices rule out."""
    return with_diagonal(jnp.isinf(penalty) | jnp.isinf(penalty.mT), False)


def finite_part(penalty: Array) -> Array:
    """With zeros for its infinities."""
    return jnp.where(jnp.isinf(penalty), 0, penalty)


def walled(penalty: Number | None, wall: Number, units: Number = 1) -> Array:
    """`penalty` times `units`, with a `wall` for infinity, which would turn zeros into NaN.

    A wall above every slope that the loss can have leaves the answer exactly as it is.
    """
    given = jnp.asarray(penalty)
    if not given.ndim:
        return jnp.where(jnp.isinf(given), wall, finite_part(given) * units)
    finite = average_with_transpose(finite_part(given))
    return jnp.where(forbidden(given), wall, finite * units)


@jit()
def typical(penalty: Number) -> Array:
    """The median over the pairs that are neither free nor forbidden; 1 if there are none."""
    given = jnp.asarray(penalty)
    if not given.ndim:
        return given
    counted = with_diagonal((given > 0) & jnp.isfinite(given), False)
    return jnp.where(counted.any(), jnp.nanmedian(jnp.where(counted, given, jnp.nan)), 1)
