"""Proximal gradient steps for a penalised Gaussian likelihood, with spectral step sizes.

Every point visited is sparse and positive definite, and comes with its optimality violation.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax.sharding import Mesh

from jaxgraph.core.driver import Progress, begin, iterate, pick
from jaxgraph.core.inversion import inverse_and_log_determinant
from jaxgraph.core.linalg import (
    diagonal,
    group_norm,
    inner,
    inverse_diagonal,
    total_inner,
)
from jaxgraph.core.sharding import split_over
from jaxgraph.core.types import Array, Number
from jaxgraph.solvers.likelihood.penalties import Penalty

# Steps allowed without halving the violation: when descending from the start, and when polishing.
_PATIENCE, _POLISH_PATIENCE = 10, 4
# Spectral steps do not lower the objective every time, so they are held to a running mean of it
# (Zhang and Hager 2004). This is the weight of the past in that mean.
_MEMORY = 0.7
# A refused step has usually left the positive definite cone, so halving it is seldom enough.
_BACKTRACK = 4


class Point(NamedTuple):
    """A candidate answer. Its objective is NaN unless it is positive definite."""

    precision: Array
    descent: Array  # the negative gradient of the likelihood term
    losses: Array  # (k,) tr SΩ − log det Ω
    linear: Array  # the objective without its log-determinants
    objective: Array
    violation: Array


class Likelihood(NamedTuple):
    """`Σ_t weights[t]·(tr S_t Ω_t − log det Ω_t) + penalty(Ω)`."""

    covariance: Array
    weights: Array
    penalty: Penalty
    mesh: Mesh | None

    def at(self, precision: Array) -> Point:
        """Evaluate the symmetric matrices that have the lower triangles of `precision`."""
        return self._at(precision, *split_over(self.mesh, inverse_and_log_determinant, precision))

    def at_diagonal(self, precision: Array) -> Point:
        """Evaluate diagonal matrices, which need no factorisation."""
        return self._at(precision, inverse_diagonal(precision), jnp.log(diagonal(precision)).sum(1))

    def _at(self, precision: Array, inverse: Array, log_determinant: Array) -> Point:
        gap = inverse - self.covariance
        descent = self.weights[:, None, None] * gap
        traces = inner(self.covariance, precision).sum((1, 2))
        losses = traces - log_determinant
        penalty = self.penalty.value(precision)
        violation = self.penalty.violation(precision, descent).max()
        linear, objective = self.weights @ traces + penalty, self.weights @ losses + penalty
        return Point(precision, descent, losses, linear, objective, violation)

    def rounding(self, precision: Array) -> Array:
        """Changes in the objective smaller than this are noise."""
        size = self.weights @ (diagonal(precision) + 1).sum(1)
        return 10 * jnp.finfo(precision.dtype).eps * size

    def residual(self, point: Point, tol: Number) -> Array:
        """The optimality violation, but never within `tol` while the duality gap is large.

        With a singular covariance and no penalty, the violation tends to zero although there is
        no optimum. Each direction in which the precision grows without bound then adds 1 to the
        gap, so a gap above ½ rules out convergence.
        """
        gap = point.linear - self.weights.sum() * point.precision.shape[-1]
        far = jnp.abs(gap) > self.weights.mean() / 2
        residual = jnp.maximum(point.violation, jnp.where(far, 2 * tol, 0))
        return jnp.where(jnp.isfinite(point.objective), residual, jnp.inf)


def first_step(weights: Array) -> Array:
    """A safe length of step at the identity matrix, where the curvature is the largest weight."""
    return 0.5 / weights.max()


def blank_point(precision: Array) -> Point:
    """A point that has not been evaluated, and that any other beats."""
    zero = jnp.zeros_like(precision)
    unknown = zero[0, 0, 0] + jnp.inf
    return Point(precision, zero, zero[:, 0, 0], unknown, unknown, unknown)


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
