"""Over-relaxed ADMM for a penalised Gaussian likelihood, with a cap on the eigenvalues."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxgraph.numerics.extent import count_of, on_real_pairs
from jaxgraph.numerics.factor import eigh, from_spectrum
from jaxgraph.numerics.linalg import average_with_transpose, inner, total_inner
from jaxgraph.runtime.sharding import split_over
from jaxgraph.runtime.types import Array, Number
from jaxgraph.solvers.likelihood._descent import first_step
from jaxgraph.solvers.likelihood._problem import Likelihood, Point

# Within the range 1.5 to 1.8 that Boyd et al. advise for over-relaxation.
_RELAXATION = 1.7
# ρ moves by at most this factor at a time, since the two errors that it balances are noisy.
_MOST_RHO_CHANGE = 5
# Outside this range, one of the two terms in each update is lost to float32's rounding.
_RHO_RANGE = 1e-8, 1e6


class AdmmState(NamedTuple):
    """The state of ADMM."""

    sparse: Array
    dual: Array  # a subgradient of the penalty at `sparse`
    rho: Array
    safe_step: Array  # a gradient step that the current curvature allows
    lift: Array  # (k,) on the diagonal, restores the smallest eigenvalue that thresholding lowered
    multiplier: Array | None  # of the eigenvalue cap
    linear: Array  # the objective without its log-determinants, at the last dense iterate


def start_admm(problem: Likelihood, point: Point, multiplier: Array | None) -> AdmmState:
    """Start from `point`, with ρ at the curvature of its typical eigenvalue."""
    weights, p = (
        problem.weights,
        count_of(problem.size, point.precision.shape[-1], point.linear.dtype),
    )
    mean_log_eigenvalue = (point.linear - point.objective) / (p * weights.sum())
    rho = weights.mean() * jnp.exp(-2 * mean_log_eigenvalue)
    # Moreau's identity projects the descent direction onto the penalty's subgradients.
    moved = point.precision + point.descent / rho
    dual = rho * (moved - problem.penalty.prox(moved, 1 / rho))
    return AdmmState(
        point.precision,
        dual,
        rho,
        first_step(weights),
        jnp.zeros_like(weights),
        multiplier,
        point.linear,
    )


def admm_step(problem: Likelihood, cap: Number | None, state: AdmmState, adapt: Array) -> AdmmState:
    """Take one step. If `adapt`, then move ρ so that the primal and dual errors fall together."""
    rho, weights = state.rho, problem.weights[:, None]
    values, vectors = split_over(
        problem.mesh,
        eigh,
        rho * state.sparse - state.dual - weights[..., None] * problem.covariance,
    )
    root = jnp.sqrt(values**2 + 4 * rho * weights)
    # The positive root of ρx² − values·x − w, in the form that does not cancel.
    spectrum = jnp.where(values > 0, (values + root) / (2 * rho), 2 * weights / (root - values))
    multiplier = None
    if cap is not None:
        excess = jnp.maximum(values + weights / cap - rho * cap, 0)
        multiplier = average_with_transpose(from_spectrum(excess, vectors))
        spectrum = jnp.minimum(spectrum, cap)
    dense = average_with_transpose(from_spectrum(spectrum, vectors))

    moved = _RELAXATION * dense + (1 - _RELAXATION) * state.sparse + state.dual / rho
    sparse = problem.penalty.prox(moved, 1 / rho)
    dual = rho * (moved - sparse)

    def size(matrices: Array) -> Array:
        return jnp.sqrt(total_inner(matrices, matrices)) + 1e-12

    primal_error = size(dense - sparse) / size(on_real_pairs(sparse, problem.size))
    dual_error = rho * size(sparse - state.sparse) / size(dual)
    factor = jnp.clip(jnp.sqrt(primal_error / dual_error), 1 / _MOST_RHO_CHANGE, _MOST_RHO_CHANGE)
    balanced = jnp.clip(rho * factor, *_RHO_RANGE)
    safe_step = (spectrum**2 / weights).min()
    weakest = vectors[:, None, :, 0]
    lift = jnp.maximum(inner(weakest @ (dense - sparse), weakest)[:, 0, 0], 0)
    linear = total_inner(weights[..., None] * problem.covariance, dense) + problem.penalty.value(
        dense
    )
    rho = jnp.where(adapt, balanced, rho)
    return AdmmState(sparse, dual, rho, safe_step, lift, multiplier, linear)
