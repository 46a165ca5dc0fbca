"""Solve a penalised likelihood by rounds of column sweeps, each ended by a certificate."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxgraph._core.numerics.driver import Progress, begin, iterate, only_if, pick
from jaxgraph._core.numerics.linalg import average_with_transpose, inverse_diagonal
from jaxgraph._core.status import judge
from jaxgraph._core.types import Array
from jaxgraph.solvers.likelihood.problem import (
    SPARE_ROUNDS,
    Likelihood,
    LikelihoodSolution,
    Limits,
    Point,
    blank_point,
)
from jaxgraph.solvers.likelihood.sweeps import Sweeps, sweep

# Sweeps in a round, at most; real data need 10 to 40 in all. The ascent has stalled if a round this
# long fails to cut its error by `_LEAST_GAIN`.
_SWEEPS, _LEAST_GAIN = 40, 2
# Sweeps cannot see an error of fewer roundings than this. They may still gain, so from there on
# rounds have their full length, and the certificate judges them.
_ROUNDINGS = 4
# A new round cuts the sweeps' tolerance by a factor in this range.
_TIGHTENING = 0.01, 0.5


class _State(NamedTuple):
    best: Point
    residual: Array
    ceiling: Array  # the objective at a warm start
    sweeps: Sweeps
    sweep_tol: Array
    unseen: Array  # whether a warm start is still to be evaluated
    stalled: Array
    spare_rounds: Array  # taken since the residual reached `tol`


def by_columns(problem: Likelihood, start: Array | None, limits: Limits) -> LikelihoodSolution:
    """Solve from `start`, or from the empty graph. Stalling counts as running out of steps."""
    tol, aim, max_iter = limits
    floor = _ROUNDINGS * jnp.finfo(problem.covariance.dtype).eps

    def advance(old: _State, budget: Array) -> Progress[_State]:
        most = jnp.where(old.unseen, 0, jnp.minimum(_SWEEPS, budget))
        sweeps = sweep(problem, old.sweeps, tol=old.sweep_tol, max_sweeps=most)
        point = problem.at(average_with_transpose(sweeps.rows))
        residual, error = problem.residual(point, tol), sweeps.error
        ceiling = jnp.where(old.unseen, point.objective, old.ceiling)
        # Never return worse than the start, which majorisation relies on.
        better = point.objective <= ceiling + problem.rounding(point.precision)
        better &= (old.residual > tol) | (residual < old.residual)
        gained = (error <= old.sweep_tol) | (_LEAST_GAIN * error < old.sweeps.error)
        gained = jnp.where(old.sweep_tol > 0, gained, _LEAST_GAIN * residual < old.residual)
        # A dominant factor magnifies the sweeps' error, by about as much next time as this time.
        wanted = error * jnp.clip(aim / residual / 2, *_TIGHTENING)
        wanted = jnp.where(wanted > floor, wanted, 0)
        if start is not None:
            sweeps = only_if(old.unseen, lambda sweeps: _warmed(problem, sweeps, point), sweeps)
        state = _State(
            pick(better, point, old.best),
            jnp.where(better, residual, old.residual),
            ceiling,
            sweeps,
            jnp.where(old.unseen, old.sweep_tol, wanted),
            jnp.zeros_like(old.unseen),
            ~(gained & ~sweeps.switch_solver | old.unseen)
            | jnp.isnan(ceiling)
            | (point.linear < 0),
            old.spare_rounds + (old.residual <= tol),
        )
        return Progress(state, state.residual, sweeps.done - old.sweeps.done)

    blank = blank_point(inverse_diagonal(problem.covariance) if start is None else start)
    unknown = blank.objective
    zero, no = jnp.zeros_like(unknown, jnp.int32), unknown < 0
    fitted = inverse_diagonal(blank.precision)
    sweeps = Sweeps.start(
        problem.nearly_feasible(fitted) if start is None else fitted, blank.precision
    )
    sweep_tol = jnp.full_like(unknown, aim)
    first = _State(blank, unknown, unknown, sweeps, sweep_tol, no | (start is not None), no, zero)
    state, residual, iterations = iterate(
        advance,
        begin(first, unknown),
        tol=aim,
        max_iter=max_iter,
        halt=lambda s: s.stalled | (s.spare_rounds >= SPARE_ROUNDS),
    )
    precision, descent, losses, *_ = state.best
    return LikelihoodSolution(
        precision, losses, descent, residual, iterations, judge(residual, tol)
    )


def _warmed(problem: Likelihood, sweeps: Sweeps, start: Point) -> Sweeps:
    """Begin at the inverse of a warm start."""
    error = jnp.minimum(start.violation, sweeps.error)
    return sweeps._replace(fitted=problem.nearly_feasible(problem.inverse_at(start)), error=error)
