"""Scores for comparing fits. Lower is better."""

import math

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from jaxgraph.core.factor import log_determinant
from jaxgraph.core.linalg import inner, with_diagonal
from jaxgraph.core.types import Array, Number
from jaxgraph.solvers import penalized_likelihood
from jaxgraph.solvers.penalties import BuiltInPenalty


def gaussian_loss(covariance: Array, precision: Array) -> Array:
    """tr SΩ − log det Ω for each group; infinite where Ω is not positive definite."""
    loss = inner(covariance, precision).sum((-2, -1)) - log_determinant(precision)
    return jnp.where(jnp.isnan(loss), jnp.inf, loss)


def refitted_losses(
    covariance: Array,
    penalty: BuiltInPenalty,
    weights: Array,
    precision: Array,
    mesh: Mesh | None = None,
) -> Array:
    """The losses once `precision` is freed of its shrinkage but keeps its zeros and ties.

    An information criterion is meant for the maximum likelihood of each model; on shrunken
    estimates it favours the empty graph. Doubling the penalty holds the zeros and ties, and
    taking back its slope frees the rest. A twentieth stays, so that a maximum always exists.
    """
    tilt = 1.95 * penalty.slope(precision) / weights[:, None, None]
    doubled = jax.tree.map(lambda weight: 2 * weight, penalty)
    refit = penalized_likelihood(
        covariance - tilt,
        doubled,
        weights=weights,
        start=precision,
        mesh=mesh,
        aim=2e-3,
        max_iter=300,
    )
    return refit.losses + inner(tilt, refit.precision).sum((1, 2))


def count_edges(precision: Array) -> Array:
    """The edges of each group."""
    return with_diagonal(precision != 0, False).sum((-2, -1)) // 2


def information(losses: Array, parameters: Array, n: Array, p: int, gamma: Number) -> Array:
    """The extended BIC (Foygel and Drton 2010), summed over groups; at `gamma=0`, the BIC."""
    return (n * losses + parameters * (jnp.log(n) + 4 * gamma * math.log(p))).sum()
