"""Scores for comparing fits. Lower is better."""

import math

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from jaxgraph.core.factor import log_determinant
from jaxgraph.core.linalg import inner, with_diagonal
from jaxgraph.core.types import Array, Number
from jaxgraph.solvers import penalized_likelihood
from jaxgraph.solvers.likelihood.penalties import BuiltInPenalty

# A refit keeps this share of the penalty, so that it has a minimum even when n < p.
_SHRINKAGE_KEPT = 0.05
# The loss is second order in the violation, so a rough refit ranks models as an exact one does.
_REFIT_TOL = 2e-3
_REFIT_STEPS = 300
# Information criteria that differ by less than this are tied: it is within a rough fit's error.
TIE = 0.5
# Foygel and Drton's advice for the extended BIC of a graph.
USUAL_GAMMA = 0.5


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
    """Refit the graph of `precision` with almost no shrinkage, and return each group's loss.

    An information criterion is meant for the maximum likelihood of each model; on shrunken
    estimates it favours the empty graph. The refit doubles the penalty, which holds zero entries
    at zero and fused entries together. It then subtracts the doubled penalty's slope at
    `precision`, a linear term, which cancels the shrinkage of the other entries.
    """
    tilt = (2 - _SHRINKAGE_KEPT) * penalty.slope(precision) / weights[:, None, None]
    doubled = jax.tree.map(lambda weight: 2 * weight, penalty)
    refit = penalized_likelihood(
        covariance - tilt,
        doubled,
        weights=weights,
        start=precision,
        mesh=mesh,
        aim=_REFIT_TOL,
        max_iter=_REFIT_STEPS,
    )
    return refit.losses + inner(tilt, refit.precision).sum((1, 2))


def count_edges(precision: Array) -> Array:
    """The edges of each group."""
    return with_diagonal(precision != 0, False).sum((-2, -1)) // 2


def information(losses: Array, parameters: Array, n: Array, p: int, gamma: Number) -> Array:
    """The extended BIC (Foygel and Drton 2010), summed over groups; at `gamma=0`, the BIC."""
    return (n * losses + parameters * (jnp.log(n) + 4 * gamma * math.log(p))).sum()
