"""Scores for comparing fits. Lower is better."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from jaxgraph.core.factor import log_determinant
from jaxgraph.core.linalg import inner, sum_groups, total_inner, with_diagonal
from jaxgraph.core.types import Array, Number
from jaxgraph.solvers.likelihood.penalized_likelihood import (
    LikelihoodSolution,
    Limits,
    Route,
    minimize,
)
from jaxgraph.solvers.likelihood.penalties import BuiltInPenalty

# A refit keeps a penalty of this many √(log p / n), so that it has a minimum even when columns are
# dependent. It is the same all along a path, so that only a change of graph changes the score.
_SHRINKAGE_KEPT = 0.1
# Whatever the penalty, the refit removes at least this share of it.
_LEAST_REMOVED = 0.5
# The loss is second order in the violation, so rough fits rank models as exact ones do.
ROUGH_TOL = 5e-3
_REFIT_STEPS = 300
# Information criteria that differ by less than this are tied: it is within a rough fit's error.
TIE = 0.5
# Foygel and Drton's advice for the extended BIC of a graph.
USUAL_GAMMA = 0.5


def gaussian_loss(covariance: Array, precision: Array) -> Array:
    """tr SΩ − log det Ω for each group; infinite where Ω is not positive definite."""
    loss = inner(covariance, precision).sum((-2, -1)) - log_determinant(precision)
    return jnp.where(jnp.isnan(loss), jnp.inf, loss)


class Refit(NamedTuple):
    """The problem that refits a graph with almost no shrinkage.

    An information criterion is meant for the maximum likelihood of each model; on shrunken
    estimates it favours the empty graph. The refit doubles the penalty, which holds zero entries
    at zero and fused entries together. It then subtracts the doubled penalty's slope at the fit, a
    linear term, which cancels the shrinkage of the other entries.
    """

    covariance: Array  # less the tilt
    penalty: BuiltInPenalty
    tilt: Array

    @classmethod
    def of(
        cls, covariance: Array, penalty: BuiltInPenalty, weights: Array, precision: Array, n: Array
    ) -> "Refit":
        """The refit of the graph of `precision`."""
        slope = penalty.slope(precision) / weights[:, None, None]
        typical = total_inner(jnp.abs(slope), jnp.ones_like(slope)) / (
            2 * count_edges(precision).sum()
        )
        wanted = _SHRINKAGE_KEPT * jnp.sqrt(math.log(precision.shape[-1]) / n.mean())
        kept = jnp.where(
            wanted < (1 - _LEAST_REMOVED) * typical, wanted / typical, 1 - _LEAST_REMOVED
        )
        tilt = (2 - kept) * slope
        return cls(covariance - tilt, jax.tree.map(lambda weight: 2 * weight, penalty), tilt)

    def solve(
        self, weights: Array, start: Array, limits: Limits, mesh: Mesh | None = None
    ) -> LikelihoodSolution:
        """Solve it. The losses are those of the covariance without its tilt."""
        route = Route(mesh, quick=True)
        fit = minimize(self.covariance, self.penalty, weights, start, limits, route=route)
        return fit._replace(losses=fit.losses + inner(self.tilt, fit.precision).sum((1, 2)))


REFIT_LIMITS = Limits(ROUGH_TOL, ROUGH_TOL, _REFIT_STEPS)


def count_edges(precision: Array) -> Array:
    """The edges of each group."""
    return with_diagonal(precision != 0, False).sum((-2, -1)) // 2


def information(
    losses: Array, precision: Array, n: Array, gamma: Number, parameters: Array | None = None
) -> Array:
    """The extended BIC (Foygel and Drton 2010), summed over groups; at `gamma=0`, the BIC.

    Its extra term is 2γ times the logarithm of the number of graphs that were searched. An edge
    is found once, among p² pairs, however many groups have it; one that is in m of the k groups is
    also one of C(k, m) patterns. `parameters` are each group's free values, by default its edges.
    """
    k, p, _ = precision.shape
    having = sum_groups(with_diagonal(precision != 0, False).astype(jnp.int32))[0]
    costs = [0] + [2 * math.log(p) + math.log(math.comb(k, m)) for m in range(1, k + 1)]
    searched = jnp.array(costs, losses.dtype)[having].sum() / 2
    parameters = count_edges(precision) if parameters is None else parameters
    return (n * losses + parameters * jnp.log(n)).sum() + 2 * gamma * searched
