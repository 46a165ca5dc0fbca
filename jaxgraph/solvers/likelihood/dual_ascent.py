"""Accelerated ascent on the dual of a penalised likelihood, by matrix products alone.

The dual is to maximise Σ_t w_t·log det W_t, where W_t = S_t + U_t / w_t and U is a subgradient of
the penalty. Its gradient is Θ = W⁻¹, and what the projection takes from a step is the sparse
precision. This is Dalal and Rajaratnam's G-AMA, with Nesterov's momentum and a step
for each entry. Θ is not computed afresh: it follows W by one Newton step, which is two products.

With hidden factors the precision is sparse less low rank, and U + diag(trace) must be positive
semidefinite too. The two parts then take the projection in turn, once a step.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgraph._core.numerics.driver import Progress, begin, iterate, pick
from jaxgraph._core.numerics.factor import inverse_and_log_determinant
from jaxgraph._core.numerics.linalg import (
    average_with_transpose,
    diagonal,
    group_norm,
    on_real,
    outer,
    positive_part,
    with_diagonal,
    worst,
)
from jaxgraph._core.sharding import split_over
from jaxgraph._core.status import judge
from jaxgraph._core.types import Array, Number
from jaxgraph.solvers.likelihood.penalties import FusedPenalty, SparseGroupPenalty
from jaxgraph.solvers.likelihood.problem import Likelihood, LikelihoodSolution, Limits


class Ascent(NamedTuple):
    """Where the ascent ended."""

    precision: Array  # sparse, and positive definite once it is near the answer
    fitted: Array  # W
    error: Array
    rounds: Array


class _State(NamedTuple):
    low_rank: Array | None
    dual: Array  # U
    ahead: Array  # U with its momentum
    ridge: Array  # (k, p) on W's diagonal, until W is positive definite without it
    inverse: Array  # Θ, at `ahead`
    lost: Array  # Kahan's compensation: what rounding has dropped from Θ's updates
    drift: Array  # a bound on Θ's relative error
    damping: Array  # the share of its Newton step that Θ last took
    leading: Array  # (k, p) near the top eigenvector of Θ, once that is scaled
    streak: Array  # steps since the momentum was last dropped


def by_dual_ascent(problem: Likelihood, start: Array | None, limits: Limits) -> LikelihoodSolution:
    """Solve from `start`, or from the empty graph. Stalling counts as running out of steps."""
    first = problem.at_empty_graph() if start is None else problem.at(start)
    rounds = jnp.where(problem.residual(first, limits.tol) > limits.aim, limits.max_iter, 0)
    end = ascend(problem, problem.inverse_at(first), limits._replace(max_iter=rounds))
    point = problem.at(end.precision)
    point = pick((rounds > 0) & problem.no_worse(point, first.objective), point, first)
    residual = problem.residual(point, limits.tol)
    status = judge(residual, limits.tol)
    return LikelihoodSolution(
        point.precision, point.losses, point.descent, residual, end.rounds, status
    )


def ascend(problem: Likelihood, fitted: Array, limits: Limits, *, rough: bool = False) -> Ascent:
    """Ascend from the covariance `fitted`, until the error is within the aim.

    The error estimates the sparse precision's violation. If `rough`, it is that of each column's
    regression, as in the sweeps; a dominant factor makes the first far larger.
    """
    Carry = tuple[_State, Array, Array, Array]  # with its error, a target, and when that was set

    def one_round(carry: Carry, budget: Array) -> Progress[Carry]:
        state, _, target, since = carry
        # Ten steps count as one iteration, and gain about as much as a sweep.
        state = lax.fori_loop(0, 10, lambda _, s: _step(problem, limits.aim, s), state)
        error, done = _error(problem, state, rough), limits.max_iter - budget + 1
        # Rounding would keep restarting the momentum, so a long streak means only a slow ascent.
        gains = (error < target) | (state.streak > 150) & (error > limits.tol)
        target, since = pick(gains, (error / 2, done.astype(since.dtype)), (target, since))
        # The ascent has stalled once it has doubled its rounds, and taken 30 more, since it last
        # halved its error. Within the tolerance, those 30 alone make it give up on its aim.
        patience = 30 + jnp.where(error <= limits.tol, 0, since)
        going = (done - since < patience) & jnp.isfinite(error)
        return Progress((state, error, target, since), jnp.where(going, error, 0), jnp.int32(1))

    state = _start(problem, problem.nearly_feasible(fitted))
    state = state if problem.trace is None else state._replace(low_rank=jnp.zeros_like(fitted))
    unknown = state.drift + jnp.inf
    first = begin((state, unknown, unknown, jnp.int32(0)), unknown)
    (state, error, *_), _, rounds = iterate(
        one_round, first, tol=limits.aim, max_iter=limits.max_iter
    )
    # Averaged before the proximal map, so that both triangles get the very same zeros and ties.
    low_rank, dual, inverse = jax.tree.map(
        average_with_transpose, (state.low_rank, state.dual, state.inverse)
    )
    precision = _sparse(problem, state._replace(low_rank=low_rank, dual=dual, inverse=inverse))
    return Ascent(precision, problem.covariance + _shift(problem, dual, state.ridge), error, rounds)


def _shift(problem: Likelihood, dual: Array, ridge: Array) -> Array:
    """W − S."""
    identity = jnp.eye(dual.shape[-1], dtype=dual.dtype)
    return dual / problem.weights[:, None, None] + ridge[..., None] * identity


def _start(problem: Likelihood, fitted: Array) -> _State:
    """Project `fitted` on the feasible set. By Gershgorin's theorem the ridge makes up for that."""
    weights = problem.weights[:, None, None]
    gap = weights * (fitted - problem.covariance)
    excess = problem.penalty.prox(gap, jnp.ones((), gap.dtype))
    dual, ridge = gap - excess, with_diagonal(jnp.abs(excess), diagonal(excess)) / weights
    ridge = jnp.maximum(ridge.sum(-1), 0)

    # Raise the ridge until W is positive definite. Only an indefinite S needs a second try.
    def invert(old: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        ridge = jnp.where(old[0] > 0, 3 * old[1] + 0.01, old[1])
        fitted = problem.covariance + _shift(problem, dual, ridge)
        return old[0] + 1, ridge, split_over(problem.mesh, inverse_and_log_determinant, fitted)[0]

    _, ridge, inverse = lax.while_loop(
        lambda old: ~jnp.isfinite(diagonal(old[2])).all() & (old[0] <= 10),
        invert,
        (jnp.int32(0), ridge, gap * jnp.nan),
    )
    zero = jnp.zeros_like(gap)
    leading = lax.fori_loop(0, 6, lambda _, x: _curvature(problem, inverse, x)[1], zero[:, 0])
    none = zero[0, 0, 0]
    return _State(None, dual, dual, ridge, inverse, zero, none, none + 1, leading, none)


def _metric(problem: Likelihood, inverse: Array) -> Array:
    """Θ's diagonal, as finely as the penalty's proximal map lets the step vary.

    That is for each group and variable; or the largest among the groups; or the largest of all.
    """
    own, penalty = diagonal(inverse) / jnp.sqrt(problem.weights)[:, None], problem.penalty
    if isinstance(penalty, FusedPenalty):
        return own if penalty.adjacent or len(own) == 2 else own.max(0, keepdims=True)
    return own if isinstance(penalty, SparseGroupPenalty) else own.max(keepdims=True)


def _curvature(problem: Likelihood, inverse: Array, leading: Array) -> tuple[Array, Array]:
    """Vectors d_t with Θ_t ⪯ √w_t·diag d_t, by a step of the power method; and its next vectors.

    The dual's curvature in entry (i, j) is then at most d_ti·d_tj.
    """
    (k, p), root = leading.shape, jnp.sqrt(problem.weights)[:, None]
    own = _metric(problem, inverse)
    fixed = np.random.default_rng(0).standard_normal((p, k)).T / np.sqrt(p)
    # A little of a fixed direction lets the vector move to another connected part of the graph.
    vector = leading + 0.02 * on_real(jnp.asarray(fixed, leading.dtype), problem.size)
    image = jnp.einsum("kij,kj->ki", inverse, vector * lax.rsqrt(own)) * lax.rsqrt(own) / root
    before, after = jnp.sqrt(jnp.square(jnp.stack([vector, image])).sum(2, keepdims=True))
    growth = after / before
    return own * (growth if len(own) == k else growth.max()), image / after


def _step(problem: Likelihood, aim: Number, old: _State) -> _State:
    bound, leading = _curvature(problem, old.inverse, old.leading)
    curvature = jnp.squeeze(outer(bound)) / old.damping
    moved = old.inverse + curvature * old.ahead
    if (trace := problem.trace) is None or old.low_rank is None:
        sparse, low_rank = problem.penalty.prox(moved, curvature), None
        gradient = old.inverse - sparse
    else:
        sparse, scale = problem.penalty.prox(moved + old.low_rank, curvature), jnp.sqrt(curvature)
        low_rank = scale * positive_part((sparse - moved - curvature * jnp.diag(trace)) / scale)
        gradient = old.inverse - sparse + low_rank
    dual = old.ahead + gradient / curvature
    steady = (jnp.vdot(gradient, dual - old.dual) >= 0) & (old.damping == 1)
    streak = jnp.where(steady, old.streak + 1, 0)
    ahead = dual + streak / (streak + 3) * (dual - old.dual)
    smallest = lax.rsqrt(problem.weights)[:, None] / bound
    # Lower the ridge by only a part of W's smallest eigenvalue.
    ridge = jnp.maximum(old.ridge - old.damping * 0.3 * smallest, 0)

    # I − WΘ loses to rounding all that the last digits need. While Θ is accurate, it equals W's
    # change times Θ, which loses nothing.
    afresh, identity = old.drift > aim / 4, jnp.eye(dual.shape[-1], dtype=dual.dtype)
    fitted = problem.covariance + _shift(problem, ahead, ridge)
    factor = jnp.where(afresh, fitted, _shift(problem, ahead - old.ahead, ridge - old.ridge))

    def newton(pair: tuple[Array, Array], afresh: Array) -> tuple[Array, Array]:
        residual = jnp.where(afresh, identity, 0) - pair[0] @ pair[1]
        return residual, pair[1] @ residual

    residual, update = split_over(problem.mesh, newton, (factor, old.inverse), afresh)
    decrement = jnp.abs((jnp.where(afresh, identity, 0) * residual - factor * update).sum())
    # A Newton step keeps Θ positive definite if its length, in Θ's own norm, is below 1.
    damping = jnp.minimum(0.9 * lax.rsqrt(decrement), 1)
    update = damping * update + old.lost  # Kahan's summation
    inverse = old.inverse + update
    lost = update - (inverse - old.inverse)
    drift = jnp.where(afresh, 0, old.drift) + decrement
    return _State(low_rank, dual, ahead, ridge, inverse, lost, drift, damping, leading, streak)


def _sparse(problem: Likelihood, state: _State) -> Array:
    """At the answer any curvature gives the same precision, and a small one rounds it least."""
    curvature = jnp.squeeze(outer(_metric(problem, state.inverse)))
    whole = state.inverse if state.low_rank is None else state.inverse + state.low_rank
    return problem.penalty.prox(whole + curvature * state.dual, curvature)


def _error(problem: Likelihood, state: _State, rough: bool) -> Array:
    """With R = I − WΩ, the difference Ω⁻¹ − W is (R + R² + …)W."""
    weights = problem.weights[:, None, None]
    fitted = problem.covariance + state.dual / weights
    sparse = _sparse(problem, state)
    precision = sparse if state.low_rank is None else sparse - state.low_rank
    residual = jnp.eye(fitted.shape[-1], dtype=fitted.dtype) - fitted @ precision
    if rough:
        return worst(group_norm(weights * residual / diagonal(state.inverse)[:, None]))
    descent = state.dual + weights * (residual + residual @ residual) @ fitted
    return worst(problem.penalty.violation(sparse, descent))
