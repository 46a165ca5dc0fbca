"""The group weights and the tuning-free penalty that HGSL and THP share."""

import math

import jax.numpy as jnp
import numpy as np

from jaxgraph.inference.distributions import cosine_norm_quantile
from jaxgraph.runtime.program import compiled
from jaxgraph.runtime.types import Array, Number, is_traced, namespace
from jaxgraph.status import InputError

PENALTY_RULES = ("quantile", "bound")


@compiled()
def loss_weights(n: Array) -> Array:
    """The weight of each group's residual standard deviation in objective (30)."""
    return jnp.sqrt(n / n.min())


@compiled("rule")
def _penalty(n: Array, p: Array, rule: str) -> Array:
    if rule == "quantile":
        return cosine_norm_quantile(n, 1 / p) / jnp.sqrt(n.min())
    k, log_p = len(n), jnp.log(p)
    slack = jnp.sqrt(8 * (log_p + math.log(k)) / n.min())
    return jnp.sqrt((k + 2 * log_p + 2 * jnp.sqrt(k * log_p)) / (n.min() * (1 - slack)))


def tuning_free_penalty(n: Array, p: Number, rule: str) -> Array:
    """The quantile (35) or the bound of Theorem 5, both with δ = 1 and ξ = ∞."""
    p = namespace(p).maximum(p, 2).astype(n.dtype)
    penalty = _penalty(n, p, rule)
    if rule == "bound" and not is_traced(penalty) and not np.isfinite(penalty):
        raise InputError(
            f"penalty_rule='bound' needs more than {8 * math.log(float(p) * len(n)):.0f} rows in "
            "every group. Use penalty_rule='quantile'."
        )
    return penalty
