"""Proximal gradient steps for a penalised Gaussian likelihood, with spectral step sizes.

Every point visited is sparse and positive definite, and comes with its optimality violation.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jaxgraph.numerics.driver import Progress, begin, iterate, pick
from jaxgraph.numerics.linalg import group_norm, total_inner
from jaxgraph.runtime.types import Array, Number
from jaxgraph.solvers.likelihood._problem import Likelihood, Point, blank_point

# Steps allowed without halving the violation: when descending from the start, and when polishing.
_PATIENCE, _POLISH_PATIENCE = 10, 4
# Spectral steps do not lower the objective every time, so they are held to a running mean of it
# (Zhang and Hager 2004). This is the weight of the past in that mean.
_MEMORY = 0.7
# A refused step has usually left the positive definite cone, so halving it is seldom enough.
_BACKTRACK = 4


def first_step(weights: Array) -> Array:
    """A safe length of step at the identity matrix, where the curvature is the largest weight."""
    return 0.5 / weights.max()


class _State(NamedTuple):
    point: Point
    step: Array
    reference: Array  # a running mean of the objective, which a step must not exceed
    target: Array  # half the best violation so far
    stalled: Array  # steps since the target was last met
    first_objective: Array


def descend(
    problem: Likelihood,
    start: Array,
    step: Array,
    *,
    polish: Array,
    tol: Number,
    max_iter: Number,
) -> tuple[Point, Array, Array]:
    """Step from `start` for as long as the violation keeps halving.

    A `polish` gives up sooner, and opens no new edge: its steps are too short to close one again.
    Returns the last point, the objective at `start`, and the number of evaluations.
    """
    patience = jnp.where(polish, _POLISH_PATIENCE, _PATIENCE)
    open_pairs = ~polish | (group_norm(start) > 0)

    def advance(state: _State, _: Array) -> Progress[_State]:
        old = state.point
        fresh = jnp.isinf(old.objective)  # the first pass only evaluates `start`
        moved = problem.penalty.prox(old.precision + state.step * old.descent, state.step)
        new = problem.at(jnp.where(fresh, old.precision, jnp.where(open_pairs, moved, 0)))
        accept = new.objective <= state.reference + problem.rounding(old.precision)

        change = new.precision - old.precision
        response = jnp.where(change != 0, old.descent - new.descent, 0)
        curvature = total_inner(change, response)
        long = total_inner(change, change) / curvature
        short = curvature / total_inner(response, response)
        spectral = jnp.where(curvature > 0, jnp.where(short < long / 2, short, long), state.step)

        point = pick(accept, new, old)
        on_target = point.violation < state.target
        reference = jnp.where(
            fresh, new.objective, _MEMORY * state.reference + (1 - _MEMORY) * point.objective
        )
        state = _State(
            point,
            jnp.where(accept, spectral, state.step / _BACKTRACK),
            reference,
            jnp.where(on_target, point.violation / 2, state.target),
            jnp.where(on_target, 0, jnp.where(fresh, patience, state.stalled + 1)),
            jnp.where(fresh, new.objective, state.first_objective),
        )
        return Progress(state, problem.residual(point, tol), jnp.int32(1))

    def halt(state: _State) -> Array:
        return (state.stalled >= patience) | (state.point.linear < 0)

    blank = blank_point(start)
    unknown = blank.objective
    first = begin(_State(blank, step, unknown, unknown, jnp.int32(0), unknown), unknown)
    state, _, steps = iterate(advance, first, tol=tol, max_iter=max_iter, halt=halt)
    return state.point, state.first_objective, steps
