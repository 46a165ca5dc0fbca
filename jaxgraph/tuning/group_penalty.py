"""The group weights and the tuning-free penalty that HGSL and THP share."""

import math

import jax.numpy as jnp

from jaxgraph.inference.distributions import cosine_norm_quantile
from jaxgraph.runtime.program import compiled
from jaxgraph.runtime.types import Array, is_traced
from jaxgraph.status import InputError

PENALTY_RULES = ("quantile", "bound")


@compiled()
def loss_weights(n: Array) -> Array:
    """The weight of each group's residual standard deviation in objective (30)."""
    return jnp.sqrt(n / n.min())


@compiled("p", "rule")
def _penalty(n: Array, p: int, rule: str) -> Array:
    if rule == "quantile":
        return cosine_norm_quantile(n, 1 / p) / jnp.sqrt(n.min())
    k, log_p = len(n), math.log(p)
    slack = jnp.sqrt(8 * (log_p + math.log(k)) / n.min())
    return jnp.sqrt((k + 2 * log_p + 2 * math.sqrt(k * log_p)) / (n.min() * (1 - slack)))


def tuning_free_penalty(n: Array, p: int, rule: str) -> Array:
    """The quantile (35) or the bound of Theorem 5, both with δ = 1 and ξ = ∞."""
    penalty = _penalty(n, max(p, 2), rule)
    if rule == "bound" and not is_traced(penalty) and not jnp.isfinite(penalty):
        raise InputError(
            f"penalty_rule='bound' needs more than {8 * math.log(max(p, 2) * len(n)):.0f} rows in "
            "every group. Use penalty_rule='quantile'."
        )
    return penalty
