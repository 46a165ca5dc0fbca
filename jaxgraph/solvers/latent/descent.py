"""Proximal gradient steps in the sparse part, with the low-rank part minimised out.

With the factors taken out the problem is well conditioned, and only the leading directions are
needed. They are improved a little at each step, so no step decomposes a p × p matrix.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jaxgraph._core.numerics.driver import Progress, begin, iterate, pick
from jaxgraph._core.numerics.factor import inverse_and_log_determinant
from jaxgraph._core.numerics.linalg import average_with_transpose, diagonal, outer, total_inner
from jaxgraph._core.numerics.prox import shrink
from jaxgraph._core.types import Array, Number
from jaxgraph.solvers.latent.problem import Factors, LatentLikelihood

# The first steps move only the directions, so that no edge enters on account of a factor.
_SETTLING_STEPS = 3
# Steps allowed without halving the violation.
_PATIENCE = 15
# The weight of the past in the running mean of the objective, which a step must not exceed.
_MEMORY = 0.7
_FIRST_STEP, _BACKTRACK = 0.5, 4
# The long spectral step is taken if the short one is this share of it, and otherwise the least of
# the last few short ones. On real data that saves a fifth of the steps.
_AGREEMENT, _REMEMBERED = 0.8, 3
# Keeps the search directions independent once some of them are mere rounding.
_RIDGE = 1e-4


class _Point(NamedTuple):
    sparse: Array
    factors: Factors
    descent: Array
    objective: Array
    violation: Array


class _State(NamedTuple):
    point: _Point
    step: Array
    shorts: Array  # the last few short spectral steps
    reference: Array
    target: Array  # half the best violation so far
    stalled: Array
    steps: Array


def _at(problem: LatentLikelihood, sparse: Array, old: Factors) -> _Point:
    inverse, log_determinant = (x[0] for x in inverse_and_log_determinant(sparse[None]))
    width = len(old.gains)
    # Search among the old directions and their preconditioned residuals, as LOBPCG does.
    search = sparse @ old.image - old.directions * old.gains
    search -= old.directions @ (old.loadings.T @ search)
    ridge = jnp.repeat(jnp.array([0, _RIDGE], sparse.dtype), width)
    basis, image = (
        jnp.hstack([old.directions, search]),
        jnp.hstack([old.image, problem.lowered @ search]),
    )
    found = problem.best_factors(inverse, basis, image, ridge)
    factors = Factors(*(x[..., width:] for x in found))
    used, descent = factors.used, inverse + factors.covariance - problem.covariance
    slope = problem.covariance + jnp.where(sparse > 0, 1, -1) * problem.sparsity
    objective = total_inner(slope, sparse) - log_determinant - (used - 1 - jnp.log(used)).sum()
    astray = factors.image - factors.loadings * factors.gains
    astray = (jnp.abs(astray).max(0) * jnp.abs(factors.loadings).max(0) * (used > 1)).max()
    violation = jnp.maximum(problem.sparse_violation(sparse, descent), astray)
    return _Point(sparse, factors, descent, objective, violation)


def descend(
    problem: LatentLikelihood, sparse: Array, directions: Array, *, tol: Number, max_iter: Number
) -> tuple[Array, Factors, Array]:
    """Step for as long as the violation keeps halving. Also returns the number of steps."""

    def advance(state: _State, _: Array) -> Progress[_State]:
        old, moving = state.point, state.steps >= _SETTLING_STEPS
        metric = outer(diagonal(old.sparse)) + old.sparse**2  # the inverse Hessian's diagonal
        step = moving * state.step * metric
        moved = shrink(old.sparse + step * old.descent, step * problem.sparsity)
        new = _at(problem, moved, old.factors)
        rounding = 10 * jnp.finfo(sparse.dtype).eps * (diagonal(moved) + 1).sum()
        accept = new.objective <= state.reference + rounding

        change = new.sparse - old.sparse
        response = jnp.where(change != 0, old.descent - new.descent, 0)
        curvature = total_inner(change, response)
        long = total_inner(change, change / metric) / curvature
        short = curvature / total_inner(response, response * metric)
        bent = accept & (curvature > 0)
        shorts = jnp.where(bent, jnp.append(state.shorts[1:], short), state.shorts)
        spectral = jnp.where(
            bent, jnp.where(short < _AGREEMENT * long, shorts.min(), long), state.step
        )

        point = pick(accept, new, old)
        on_target = (point.violation < state.target) | ~moving
        state = _State(
            point,
            jnp.where(accept, spectral, state.step / _BACKTRACK),
            shorts,
            point.objective + jnp.where(moving, _MEMORY * (state.reference - point.objective), 0),
            jnp.where(on_target, point.violation / 2, state.target),
            jnp.where(on_target, 0, state.stalled + 1),
            state.steps + 1,
        )
        return Progress(state, jnp.where(moving, point.violation, jnp.inf), jnp.int32(1))

    unknown, zero = jnp.full_like(sparse[0, 0], jnp.inf), jnp.int32(0)
    factors = Factors(
        directions,
        jnp.zeros_like(directions),
        problem.lowered @ directions,
        jnp.zeros_like(directions[0]),
    )
    point = _Point(sparse, factors, jnp.zeros_like(sparse), unknown, unknown)
    step, shorts = jnp.full_like(unknown, _FIRST_STEP), jnp.full(_REMEMBERED, unknown)
    first = _State(point, step, shorts, unknown, unknown, zero, zero)
    state, _, steps = iterate(
        advance,
        begin(first, unknown),
        tol=tol,
        max_iter=max_iter,
        halt=lambda s: s.stalled >= _PATIENCE,
    )
    return average_with_transpose(state.point.sparse), state.point.factors, steps
