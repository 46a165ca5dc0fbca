"""Proximal maps, and distances to the subdifferentials that they belong to."""

import jax.numpy as jnp

from jaxgraph.numerics.linalg import group_norm
from jaxgraph.runtime.types import Array, Number


def shrink(values: Array, threshold: Number) -> Array:
    """Move each entry towards zero by `threshold`: the proximal map of `threshold * |values|`."""
    return values - jnp.clip(values, -threshold, threshold)


def shrink_groups(values: Array, threshold: Number) -> Array:
    """Shorten each vector across the groups: the proximal map of `threshold * ||values||_2`."""
    if len(values) == 1:
        return shrink(values, threshold)
    norm = group_norm(values)
    return values * jnp.where(norm > threshold, 1 - threshold / norm, 0)


def group_violation(values: Array, descent: Array, penalty: Number) -> Array:
    """Distance from `descent` to the subdifferential of `penalty * ||values||_2`."""
    norm = group_norm(values)
    pull = jnp.where(norm > 0, penalty / norm, 0)
    return jnp.maximum(group_norm(descent - pull * values) - jnp.where(norm > 0, 0, penalty), 0)
