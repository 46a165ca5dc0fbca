"""The group weights and the tuning-free penalty that HGSL and THP share."""

import math
from typing import Literal

import jax.numpy as jnp

from jaxgraph._core.deferred import jit
from jaxgraph._core.numerics.distributions import cosine_norm_quantile
from jaxgraph._core.types import Array

PenaltyRule = Literal["quantile", "bound"]


@jit()
def loss_weights(n: Array) -> Array:
    """The weight of each group's residual standard deviation in objective (30)."""
    return jnp.sqrt(n / n.min())


@jit("rule")
def tuning_free_penalty(n: Array, p: Array, rule: str) -> Array:
    """The quantile (35) or the bound of Theorem 5, both with δ = 1 and ξ = ∞."""
    p = jnp.maximum(p, 2).astype(n.dtype)
    if rule == "quantile":
        return cosine_norm_quantile(n, 1 / p) / jnp.sqrt(n.min())
    k, log_p = len(n), jnp.log(p)
    slack = jnp.sqrt(8 * (log_p + math.log(k)) / n.min())
    return jnp.sqrt((k + 2 * log_p + 2 * jnp.sqrt(k * log_p)) / (n.min() * (1 - slack)))
