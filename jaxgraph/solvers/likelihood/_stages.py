"""The rounds of a likelihood solve: each proposes a precision, and one evaluation certifies it.

The stages share that evaluation, since its matrix inversion is most of what there is to compile.
"""

from enum import IntEnum
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxgraph.core.driver import Progress, begin, iterate, only_if, pick
from jaxgraph.core.factor import eigenvalues
from jaxgraph.core.linalg import (
    average_with_transpose,
    diagonal,
    inner,
    inverse_diagonal,
    transpose,
    with_diagonal,
)
from jaxgraph.core.status import Status, first_failure, flag, judge
from jaxgraph.core.types import Array, Number
from jaxgraph.solvers.likelihood._admm import AdmmState, admm_step, start_admm
from jaxgraph.solvers.likelihood._descent import (
    Likelihood,
    Point,
    blank_point,
    descend,
    first_step,
)
from jaxgraph.solvers.likelihood._sweeps import Sweeps, start_sweeps, sweep
from jaxgraph.solvers.likelihood.penalties import BuiltInPenalty

# Sweeps between evaluations, at most. Real data need 10 to 30 in all, and the dense steps take
# over from a round this long that fails to cut the error by `_SWEEP_GAIN`.
_SWEEPS, _SWEEP_GAIN = 40, 2
# A cold start's first sweep is as if this error had gone before.
_FIRST_ERROR = 0.1
# Sweeps cannot see an error of fewer roundings than this.
_SWEEP_ROUNDINGS = 4
# Steps of ADMM between polishes. Ten eigendecompositions make the polish's cost a small share.
_ADMM_STEPS = 10
# Once within `tol`, the solver gives up on its aim after this many rounds.
_SPARE_ROUNDS = 4
# ADMM's proof of convergence needs ρ to settle. It is balanced twice a round for this many
# rounds, and then once in every `_LATE_PERIOD` rounds.
_EARLY_ROUNDS, _LATE_PERIOD = 20, 10


class LikelihoodSolution(NamedTuple):
    """Sparse, symmetric, positive definite precision matrices, converged or not."""

    precision: Array  # (k, p, p)
    losses: Array  # (k,) tr SΩ − log det Ω
    descent: Array  # at the optimum, a subgradient of the penalty
    residual: Array
    iterations: Array
    status: Array


class Limits(NamedTuple):
    """The cap on the eigenvalues, and when to stop."""

    cap: Number | None
    tol: Number
    aim: Number
    max_iter: Number


class _Stage(IntEnum):
    EVALUATE = 0  # a warm start, whose inverse the sweeps need
    SWEEP = 1
    DESCEND = 2  # gradient steps, for as long as they gain
    ADMM = 3  # with a few gradient steps after each round, for the errors of high curvature


class _State(NamedTuple):
    stage: Array
    best: Point
    residual: Array
    ceiling: Array  # the objective at the start; infinite until that is known
    sweeps: Sweeps | None
    sweep_tol: Array
    admm: AdmmState
    admm_rounds: Array
    spare_rounds: Array  # taken since the residual reached `tol`


def minimize(problem: Likelihood, start: Array | None, limits: Limits) -> LikelihoodSolution:
    """Solve from `start`, or from the empty graph."""

    def unbounded(state: _State) -> Array:
        # All but the log-determinant scales with Ω, so if that part is negative, cΩ falls for ever.
        return (state.best.linear < 0) & (limits.cap is None)

    first = _first_state(problem, start, limits)
    state, residual, iterations = iterate(
        lambda state, budget: _round(problem, limits, state, budget),
        begin(first, first.residual),
        tol=limits.aim,
        max_iter=limits.max_iter,
        halt=lambda s: unbounded(s) | jnp.isnan(s.ceiling) | (s.spare_rounds >= _SPARE_ROUNDS),
    )
    status = first_failure(
        flag(jnp.isnan(state.ceiling), Status.NUMERICAL_FAILURE),
        flag(unbounded(state), Status.INDEFINITE_COVARIANCE),
        judge(residual, limits.tol),
    )
    best = state.best
    losses = best.losses
    if state.admm.multiplier is not None:
        losses -= inner(state.admm.multiplier, best.precision).sum((1, 2)) / problem.weights
    lower = jnp.tri(best.precision.shape[-1], dtype=bool)
    precision = jnp.where(lower, best.precision, transpose(best.precision))
    return LikelihoodSolution(precision, losses, best.descent, residual, iterations, status)


def _first_state(problem: Likelihood, start: Array | None, limits: Limits) -> _State:
    best = blank_point(inverse_diagonal(problem.covariance) if start is None else start)
    unknown, zero = best.objective, best.descent
    none = jnp.zeros_like(unknown, jnp.int32)
    multiplier = None if limits.cap is None else zero
    admm = AdmmState(
        best.precision, zero, unknown, first_step(problem.weights), zero[:, 0, 0], multiplier
    )
    sweep_tol = jnp.full_like(unknown, limits.aim)
    state = _State(none + _Stage.DESCEND, best, unknown, unknown, None, sweep_tol, admm, none, none)
    if limits.cap is not None or problem.mesh or not isinstance(problem.penalty, BuiltInPenalty):
        return state
    error = jnp.full_like(unknown, _FIRST_ERROR)
    if start is None:
        best = problem.at_diagonal(best.precision)
        residual = problem.residual(best, limits.tol)
        state = state._replace(best=best, residual=residual, ceiling=best.objective)
        sweeps, stage = start_sweeps(problem, best.precision, best.descent, error), _Stage.SWEEP
    else:
        sweeps, stage = Sweeps(zero, start, error, none.astype(jnp.uint32), none), _Stage.EVALUATE
    by_platform = lax.platform_dependent(
        cpu=lambda: jnp.int32(stage), default=lambda: jnp.int32(_Stage.DESCEND)
    )
    return state._replace(stage=none + by_platform, sweeps=sweeps)


def _round(problem: Likelihood, limits: Limits, old: _State, budget: Array) -> Progress[_State]:
    state, proposal, steps = _propose(problem, limits, old, budget)
    tilted = _tilt(problem, state.admm.multiplier)
    point, at_start, more = descend(
        tilted,
        proposal,
        state.admm.safe_step,
        polish=state.stage == _Stage.ADMM,
        tol=limits.aim,
        max_iter=jnp.where(state.stage < _Stage.DESCEND, 1, budget - steps),
    )
    residual = tilted.residual(point, limits.tol)
    fresh = jnp.isinf(state.ceiling)
    ceiling = jnp.where(fresh, at_start, state.ceiling)
    if (
        limits.cap is None or state.admm.multiplier is None
    ):  # never return worse than the start, which majorisation relies on
        better = fresh | (point.objective <= ceiling + problem.rounding(point.precision))
    else:
        better = jnp.isfinite(point.objective)
        residual = jnp.maximum(residual, _cap_violation(point, state.admm.multiplier, limits.cap))
    better &= (state.residual > limits.tol) | (residual < state.residual)
    state = state._replace(
        best=pick(better, point, state.best),
        residual=jnp.where(better, residual, state.residual),
        ceiling=ceiling,
        spare_rounds=state.spare_rounds + (state.residual <= limits.tol),
    )
    # The ascent has stalled if it used up its round for little gain, or is down to rounding.
    stalled = jnp.array(False)
    if old.sweeps is not None and state.sweeps is not None:
        error, eps = state.sweeps.error, jnp.finfo(residual.dtype).eps
        gained = (error <= old.sweep_tol) | (_SWEEP_GAIN * error < old.sweeps.error)
        # A dominant factor magnifies the sweeps' error, by about as much next time as this time.
        wanted = error * jnp.clip(limits.aim / residual / 2, 0.01, 0.5)
        stalled = (state.stage == _Stage.SWEEP) & ~(gained & (error > _SWEEP_ROUNDINGS * eps))
        wanted = jnp.maximum(wanted, _SWEEP_ROUNDINGS * eps)
        state = state._replace(
            sweep_tol=jnp.where(state.stage == _Stage.SWEEP, wanted, state.sweep_tol)
        )
    moving_on = stalled | (state.stage == _Stage.EVALUATE) | (state.stage == _Stage.DESCEND)
    state = only_if(
        moving_on & (state.residual > limits.aim), lambda s: _next_stage(problem, s, point), state
    )
    return Progress(state, state.residual, steps + more)


def _propose(
    problem: Likelihood, limits: Limits, state: _State, budget: Array
) -> tuple[_State, Array, Array]:
    """Do the stage's own work. Returns the state, the precision to go on from, and the steps."""
    steps = jnp.where(state.stage == _Stage.ADMM, jnp.minimum(_ADMM_STEPS, budget - 1), 0)
    early = state.admm_rounds < _EARLY_ROUNDS
    period = jnp.where(early, _ADMM_STEPS // 2, _ADMM_STEPS)
    adapting = early | (state.admm_rounds % _LATE_PERIOD == 0)
    admm = lax.fori_loop(
        0,
        steps,
        lambda i, s: admm_step(problem, limits.cap, s, adapting & ((i + 1) % period == 0)),
        state.admm,
    )
    lifted = with_diagonal(admm.sparse, diagonal(admm.sparse) + admm.lift[:, None])
    proposal = jnp.where(state.stage == _Stage.ADMM, lifted, state.best.precision)
    state = state._replace(admm=admm, admm_rounds=state.admm_rounds + (state.stage == _Stage.ADMM))
    if state.sweeps is None:
        return state, proposal, steps
    sweeping = state.stage == _Stage.SWEEP
    most = jnp.where(sweeping, jnp.minimum(_SWEEPS, budget - 1), 0)
    sweeps = sweep(problem, state.sweeps, tol=state.sweep_tol, max_sweeps=most)
    proposal = jnp.where(sweeping, average_with_transpose(sweeps.rows), proposal)
    return state._replace(sweeps=sweeps), proposal, steps + sweeps.done - state.sweeps.done


def _next_stage(problem: Likelihood, state: _State, point: Point) -> _State:
    """Set up whichever of the sweeps and ADMM comes next, from the last point."""
    admm = start_admm(problem, point, state.admm.multiplier)
    state = state._replace(
        stage=state.stage + 1, admm=pick(state.stage == _Stage.DESCEND, admm, state.admm)
    )
    if state.sweeps is None:
        return state
    error = jnp.minimum(point.violation, _FIRST_ERROR)
    return state._replace(sweeps=start_sweeps(problem, point.precision, point.descent, error))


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
