"""Proximal gradient steps in the sparse part, with the low-rank part minimised out."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxgraph._core.numerics.driver import Progress, begin, iterate, pick
from jaxgraph._core.numerics.factor import inverse_and_log_determinant
from jaxgraph._core.numerics.linalg import average_with_transpose, diagonal, outer, total_inner
from jaxgraph._core.numerics.prox import shrink
from jaxgraph._core.types import Array, Number
from jaxgraph.solvers.latent.problem import Factors, LatentLikelihood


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
    reference: Array  # a running mean of the objective, which a step must not exceed
    target: Array  # half the best violation so far
    stalled: Array  # steps since that was met
    steps: Array


def _evaluate(problem: LatentLikelihood, sparse: Array, old: Factors) -> _Point:
    inverse, log_determinant = (x[0] for x in inverse_and_log_determinant(sparse[None]))
    width = len(old.gains)
    # Search among the old directions and their preconditioned residuals, as LOBPCG does.
    search = sparse @ old.image - old.directions * old.gains
    search -= old.directions @ (old.loadings.T @ search)
    # A ridge keeps the search directions independent once some of them are mere rounding.
    ridge = jnp.repeat(jnp.array([0, 1e-4], sparse.dtype), width)
    basis = jnp.hstack([old.directions, search])
    image = jnp.hstack([old.image, problem.lowered @ search])
    found = problem.best_factors(inverse, basis, image, ridge)
    factors = Factors(*(x[..., width:] for x in found))
    used, descent = factors.used, inverse + factors.covariance - problem.covariance
    slope = problem.covariance + jnp.where(sparse > 0, 1, -1) * problem.sparsity
    objective = total_inner(slope, sparse) - log_determinant - (used - 1 - jnp.log(used)).sum()
    # How far the directions in use are from eigenvectors, in units of the covariance.
    off = jnp.abs(factors.image - factors.loadings * factors.gains).max(0)
    of_factors = (off * jnp.abs(factors.loadings).max(0) * (used > 1)).max()
    violation = jnp.maximum(problem.penalty.violation(sparse, descent).max(), of_factors)
    return _Point(sparse, factors, descent, objective, violation)


def proximal_gradient(
    problem: LatentLikelihood, sparse: Array, directions: Array, *, tol: Number, max_iter: Number
) -> tuple[Array, Factors, Array]:
    """Step in Θ, with L minimised out, until 15 steps have failed to halve the violation.

    Without the factors the problem is well conditioned, and only L's leading directions are needed.
    They improve a little at each step, so no step decomposes a p × p matrix. Also counts the steps.
    """

    def advance(state: _State, _: Array) -> Progress[_State]:
        # The first steps move only the directions, so that no edge enters on account of a factor.
        old, moving = state.point, state.steps >= 3
        metric = outer(diagonal(old.sparse)) + old.sparse**2  # the inverse Hessian's diagonal
        step = moving * state.step * metric
        moved = shrink(old.sparse + step * old.descent, step * problem.sparsity)
        new = _evaluate(problem, moved, old.factors)
        rounding = 10 * jnp.finfo(sparse.dtype).eps * (diagonal(moved) + 1).sum()
        accept = new.objective <= state.reference + rounding

        change = new.sparse - old.sparse
        response = jnp.where(change != 0, old.descent - new.descent, 0)
        curvature = total_inner(change, response)
        long = total_inner(change, change / metric) / curvature
        short = curvature / total_inner(response, response * metric)
        convex = accept & (curvature > 0)
        shorts = jnp.where(convex, jnp.append(state.shorts[1:], short), state.shorts)
        # Take the long Barzilai–Borwein step if the short one nearly agrees, and otherwise the
        # least of the last three short ones. On real data that saves a fifth of the steps.
        spectral = jnp.where(convex, jnp.where(short < 0.8 * long, shorts.min(), long), state.step)

        point = pick(accept, new, old)
        on_target = (point.violation < state.target) | ~moving
        state = _State(
            point,
            jnp.where(accept, spectral, state.step / 4),
            shorts,
            point.objective + jnp.where(moving, 0.7 * (state.reference - point.objective), 0),
            jnp.where(on_target, point.violation / 2, state.target),
            jnp.where(on_target, 0, state.stalled + 1),
            state.steps + 1,
        )
        return Progress(state, jnp.where(moving, point.violation, jnp.inf), jnp.int32(1))

    unknown, zero = jnp.full_like(sparse[0, 0], jnp.inf), jnp.int32(0)
    blank = jnp.zeros_like(directions)
    factors = Factors(directions, blank, problem.lowered @ directions, blank[0])
    point = _Point(sparse, factors, jnp.zeros_like(sparse), unknown, unknown)
    step, shorts = jnp.full_like(unknown, 0.5), jnp.full(3, unknown)
    first = begin(_State(point, step, shorts, unknown, unknown, zero, zero), unknown)
    state, _, steps = iterate(
        advance, first, tol=tol, max_iter=max_iter, halt=lambda s: s.stalled >= 15
    )
    return average_with_transpose(state.point.sparse), state.point.factors, steps
