"""Solve a penalised likelihood by matrix products and factorisations alone.

Gradient steps come first, since each needs only a Cholesky factorisation. If they stall, ADMM
takes over, and a few gradient steps after each round polish its sparse iterate: they remove the
errors of high curvature, on which ADMM is slowest.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxgraph.numerics.driver import Progress, begin, iterate, pick
from jaxgraph.numerics.factor import eigenvalues
from jaxgraph.numerics.linalg import average_with_transpose, diagonal, inner, with_diagonal
from jaxgraph.runtime.types import Array, Number
from jaxgraph.solvers.likelihood._admm import AdmmState, admm_step, start_admm
from jaxgraph.solvers.likelihood._descent import descend, first_step
from jaxgraph.solvers.likelihood._problem import (
    SPARE_ROUNDS,
    Likelihood,
    LikelihoodSolution,
    Limits,
    Point,
    blank_point,
)
from jaxgraph.status import Status, first_failure, flag, judge

# Steps of ADMM between polishes. Ten eigendecompositions make the polish's cost a small share.
_ADMM_STEPS = 10
# ADMM's proof of convergence needs ρ to settle. It is balanced twice a round for this many
# rounds, and then once in every `_LATE_PERIOD` rounds.
_EARLY_ROUNDS, _LATE_PERIOD = 20, 10


class _State(NamedTuple):
    best: Point
    residual: Array
    ceiling: Array  # the objective at the start
    admm: AdmmState
    rounds: Array
    spare_rounds: Array  # taken since the residual reached `tol`


def by_dense_steps(
    problem: Likelihood, start: Array, limits: Limits, cap: Number | None
) -> LikelihoodSolution:
    """Solve from `start`, keeping the eigenvalues within `cap`."""
    weights, (tol, aim, max_iter) = problem.weights, limits

    def advance(state: _State, budget: Array) -> Progress[_State]:
        first = state.rounds == 0
        steps = jnp.where(first, 0, jnp.minimum(_ADMM_STEPS, budget - 1))
        early = state.rounds < _EARLY_ROUNDS
        period = jnp.where(early, _ADMM_STEPS // 2, _ADMM_STEPS)
        adapting = early | (state.rounds % _LATE_PERIOD == 0)
        admm = lax.fori_loop(
            0,
            steps,
            lambda i, s: admm_step(problem, cap, s, adapting & ((i + 1) % period == 0)),
            state.admm,
        )
        tilted = _tilt(problem, admm.multiplier)
        point, at_start, more = descend(
            tilted,
            with_diagonal(admm.sparse, diagonal(admm.sparse) + admm.lift[:, None]),
            admm.safe_step,
            polish=~first,
            tol=aim,
            max_iter=budget - steps,
        )
        residual = tilted.residual(point, tol)
        ceiling = jnp.where(first, at_start, state.ceiling)
        if cap is None:  # never return worse than the start, which majorisation relies on
            better = first | (point.objective <= ceiling + problem.rounding(point.precision))
        else:
            better = jnp.isfinite(point.objective)
            residual = jnp.maximum(residual, _cap_violation(point, admm.multiplier, cap))
        better &= (state.residual > tol) | (residual < state.residual)
        fresh = start_admm(problem, point, admm.multiplier)
        state = _State(
            pick(better, point, state.best),
            jnp.where(better, residual, state.residual),
            ceiling,
            pick(first, fresh, admm),
            state.rounds + 1,
            state.spare_rounds + (state.residual <= tol),
        )
        return Progress(state, state.residual, steps + more)

    def unbounded(state: _State) -> Array:
        # All but the log-determinant scales with Ω, so if that part is negative, cΩ falls for ever.
        return ((state.best.linear < 0) | (state.admm.linear < 0)) & (cap is None)

    blank = blank_point(start)
    unknown, zero = blank.objective, blank.descent
    admm = AdmmState(
        start,
        zero,
        unknown,
        first_step(weights),
        zero[:, 0, 0],
        None if cap is None else zero,
        unknown,
    )
    progress = begin(_State(blank, unknown, unknown, admm, jnp.int32(0), jnp.int32(0)), unknown)
    state, residual, iterations = iterate(
        advance,
        progress,
        tol=aim,
        max_iter=max_iter,
        halt=lambda s: unbounded(s) | jnp.isnan(s.ceiling) | (s.spare_rounds >= SPARE_ROUNDS),
    )
    status = first_failure(
        flag(jnp.isnan(state.ceiling), Status.NUMERICAL_FAILURE),
        flag(unbounded(state), Status.INDEFINITE_COVARIANCE),
        judge(residual, tol),
    )
    best = state.best
    if state.admm.multiplier is not None:
        tilt = inner(state.admm.multiplier, best.precision).sum((1, 2)) / weights
        best = best._replace(losses=best.losses - tilt)
    precision = average_with_transpose(best.precision)  # rounding can part the two triangles
    return LikelihoodSolution(precision, best.losses, best.descent, residual, iterations, status)


def _tilt(problem: Likelihood, multiplier: Array | None) -> Likelihood:
    """The problem without its cap, but with the cap's Lagrange term."""
    if multiplier is None:
        return problem
    return problem._replace(
        covariance=problem.covariance + multiplier / problem.weights[:, None, None]
    )


def _cap_violation(point: Point, multiplier: Array, cap: Number) -> Array:
    """The relative excess over the cap, or the failure of complementary slackness."""
    excess = eigenvalues(point.precision).max() / cap - 1
    return jnp.maximum(excess, jnp.abs(multiplier - multiplier @ point.precision / cap).max())
