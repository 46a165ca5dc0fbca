"""The penalised Gaussian likelihood of k groups: one engine for every convex penalty."""

from typing import Any

import chex
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh

from jaxgraph.core.blocks import in_turn
from jaxgraph.core.compiled import compiled
from jaxgraph.core.derivatives import differentiate_as, no_derivative
from jaxgraph.core.factor import inverse, log_determinant
from jaxgraph.core.linalg import average_with_transpose, inner
from jaxgraph.core.types import Array, Number
from jaxgraph.solvers.likelihood._derivative import below_cap, follow_optimum
from jaxgraph.solvers.likelihood._descent import Likelihood
from jaxgraph.solvers.likelihood._stages import LikelihoodSolution, Limits, minimize
from jaxgraph.solvers.likelihood.penalties import Penalty, SparseGroupPenalty

# Once within `tol`, the solver aims this many times lower, so that the answer still meets `tol`
# when it is checked in float64.
EXTRA_ACCURACY = 5


@compiled("mesh")
def penalized_likelihood(
    covariance: Array,
    penalty: Penalty,
    *,
    weights: Array | None = None,
    max_eigenvalue: Number | None = None,
    start: Array | None = None,
    tol: Number = 1e-3,
    aim: Number | None = None,
    max_iter: Number = 5_000,
    mesh: Mesh | None = None,
) -> LikelihoodSolution:
    """Minimise `Σ_t weights[t]·(tr S_t Ω_t − log det Ω_t) + penalty(Ω)`.

    `covariance` is (k, p, p) with a diagonal near 1, and `start` is positive definite. The
    residual is the largest distance of a negative gradient from the penalty's subdifferential.
    It must reach `tol`, and is then pushed for a few more rounds towards `aim`, by default tol/5.

    On a CPU the built-in penalties are solved a column at a time, which uses the answer's sparsity.
    Dense steps, all matrix products and factorisations, serve accelerators, a mesh, the eigenvalue
    cap and other penalties, and take over if the columns stall.

    >>> from jaxgraph.solvers import SparseGroupPenalty
    >>> lasso = SparseGroupPenalty(sparsity=0.3 * (1 - jnp.eye(2)))
    >>> solution = penalized_likelihood(jnp.array([[[1.0, 0.8], [0.8, 1.0]]]), lasso)
    >>> round(float(solution.precision[0, 0, 1]), 2)
    -0.67
    """
    k, p, _ = covariance.shape
    chex.assert_shape(covariance, (k, p, p))
    weights = jnp.ones(k, covariance.dtype) if weights is None else weights.astype(covariance.dtype)
    covariance = average_with_transpose(covariance)
    terms = covariance, weights, penalty
    limits = Limits(max_eigenvalue, tol, tol / EXTRA_ACCURACY if aim is None else aim, max_iter)

    def solve(
        terms: tuple[Array, Array, Penalty], start: Array | None, limits: Limits
    ) -> LikelihoodSolution:
        return minimize(Likelihood(*terms, mesh), start, limits)

    solution = in_turn(solve, covariance.size)(*lax.stop_gradient((terms, start, limits)))
    if not isinstance(penalty, SparseGroupPenalty):
        terms = no_derivative(terms, f"a {type(penalty).__name__}")
    trusted = (solution.status == 0) & below_cap(solution.precision, max_eigenvalue)
    precision, losses, descent = differentiate_as(_with_by_products, solution[:3], (terms, trusted))
    return solution._replace(precision=precision, losses=losses, descent=descent)


def _with_by_products(answer: tuple[Array, ...], inputs: tuple[Any, Array]) -> tuple[Array, ...]:
    (covariance, weights, penalty), trusted = inputs
    precision = follow_optimum(
        lambda _, fixed: fixed, answer[0], covariance, weights, penalty, trusted
    )
    losses = inner(covariance, precision).sum((1, 2)) - log_determinant(precision)
    return precision, losses, weights[:, None, None] * (inverse(precision) - covariance)
