"""Moving entries about in arrays whose shapes must stay fixed."""

import jax
import jax.numpy as jnp

from jaxgraph.core.types import Array


def compact(keep: Array, size: int) -> Array:
    """The first `size` positions at which `keep` holds, padded with `len(keep)`."""
    slot = jnp.where(keep, jnp.cumsum(keep, dtype=jnp.int32) - 1, size)
    empty = jnp.full(size, len(keep), jnp.int32)
    return empty.at[slot].set(jnp.arange(len(keep), dtype=jnp.int32), mode="drop")


def shift(values: Array, by: int) -> Array:
    """`values[i + by]`, with zeros past either end."""
    by = max(min(by, len(values)), -len(values))
    return jax.lax.pad(values, jnp.zeros((), values.dtype), [(-by, by, 0)])
