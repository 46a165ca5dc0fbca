"""Accelerated group thresholding: Ren et al.'s (39), with momentum.

Arrays are (k groups, m nodes, predictors). Each node has its own step and its own momentum.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax.numpy as jnp

from jaxgraph.backend.types import Array, Number
from jaxgraph.numerics.driver import Progress, begin, fixed_steps, iterate, pick
from jaxgraph.numerics.linalg import group_norm, inner, sum_groups
from jaxgraph.numerics.prox import group_violation, shrink_groups, shrink_groups_unevenly
from jaxgraph.solvers.nodewise.loss import loss_gain, unsolved

# A check costs about as much as a step.
_STEPS_PER_CHECK = 5
# A step stands if the curvature that it met is within this factor of the estimate. Momentum is
# stable up to 4/3.
_CURVATURE_SLACK = 1.2
# After each step the estimate falls by this factor, so that steps lengthen where they can.
_CURVATURE_DECAY = 0.9
# Correlations have a unit diagonal, so the curvature starts near 1. The floor bounds the step.
_FIRST_CURVATURE, _LEAST_CURVATURE = 2, 1e-3
# A step that overflowed says only that it was too long.
_MOST_GROWTH = 100


class Problem(Protocol):
    """A loss and a penalty. `leftover` is the covariance of the residuals with the predictors."""

    @property
    def linear(self) -> bool:
        """Whether `leftover` is linear in the coefficients."""

    def gain(self, coefficients: Array, leftover: Array) -> Array:
        """The factor that turns `leftover` into the loss's direction of descent."""

    def shrink(self, values: Array, step: Number) -> Array:
        """The proximal map of `step` times the penalty."""

    def unsolved(self, coefficients: Array, leftover: Array) -> Array:
        """Each node's distance from optimality, shaped (1, m, 1)."""


class Regression(NamedTuple):
    """The `Problem` of standardised responses under the square-root loss."""

    cross: Array  # correlation of each response with each predictor
    allowed: Array  # false where a node meets itself
    weights: Array  # (k, 1, 1)
    penalty: Array
    units: Array | None = None  # the penalty is on the coefficients times these

    @property
    def linear(self) -> bool:
        return True

    def gain(self, coefficients: Array, leftover: Array) -> Array:
        return loss_gain(self.weights, self.variance(coefficients, leftover))

    def unsolved(self, coefficients: Array, leftover: Array) -> Array:
        variance = self.variance(coefficients, leftover)
        return unsolved(self.violation(coefficients, leftover, variance), variance)

    def shrink(self, values: Array, step: Number) -> Array:
        values = jnp.where(self.allowed, values, 0)
        if self.units is None:
            return shrink_groups(values, step * self.penalty)
        thresholds = step * self.penalty * self.units**2
        return shrink_groups_unevenly(values * self.units, thresholds) / self.units

    def variance(self, coefficients: Array, leftover: Array) -> Array:
        """Residual variances, given the residuals' covariance `leftover` with the predictors."""
        return 1 - inner(coefficients, self.cross + leftover)

    def violation(self, coefficients: Array, leftover: Array, variance: Array) -> Array:
        """Each node's largest distance from its optimality conditions, shaped (1, m, 1)."""
        descent = jnp.where(self.allowed, loss_gain(self.weights, variance) * leftover, 0)
        if self.units is None:
            return group_violation(coefficients, descent, self.penalty).max(-1, keepdims=True)
        size = group_norm(self.units * coefficients)
        active = descent - self.penalty * self.units**2 * coefficients / size
        distance = group_norm(jnp.where(size > 0, active, self.shrink(descent, 1)))
        return distance.max(-1, keepdims=True)


class _State(NamedTuple):
    coefficients: Array
    leftover: Array
    velocity: Array
    velocity_image: Array  # Gram matrix times velocity
    curvature: Array  # estimate of the Gram matrix's norm along the path taken
    streak: Array  # steps since the last restart


def threshold(
    problem: Problem,
    apply: Callable[[Array], Array],
    coefficients: Array,
    leftover: Array,
    *,
    tol: Number,
    max_iter: Number,
) -> tuple[Array, Array]:
    """Improve `coefficients`, and count the steps. Each node may have a `tol` of its own.

    `apply` multiplies by the Gram matrix if the problem is linear, and otherwise gives `leftover`.
    """

    def step(state: _State, within_budget: Array) -> _State:
        momentum = state.streak / (state.streak + 3)
        ahead = state.coefficients + momentum * state.velocity
        leftover = state.leftover - momentum * state.velocity_image
        gain = problem.gain(ahead, leftover)
        top_gain = gain.max(0, keepdims=True)
        size = 1 / (state.curvature * top_gain)
        proposal = problem.shrink(ahead + size * gain * leftover, size)

        # Multiplying the change, not the iterate, keeps float32 accurate as the steps shrink.
        change = proposal - ahead
        image = apply(change) if problem.linear else leftover - apply(proposal)
        length = sum_groups(inner(change, change))
        seen = sum_groups(gain * inner(change, image)) / (top_gain * length + 1e-36)
        velocity = change + momentum * state.velocity
        downhill = sum_groups(inner(change, velocity)) >= 0

        accept = (seen <= _CURVATURE_SLACK * state.curvature) & within_budget
        stepped = _State(
            proposal,
            leftover - image,
            velocity,
            image + momentum * state.velocity_image,
            jnp.maximum(_CURVATURE_DECAY * state.curvature, jnp.maximum(seen, _LEAST_CURVATURE)),
            jnp.where(downhill, state.streak + 1, 0),
        )
        raised = jnp.fmin(_CURVATURE_SLACK * seen, _MOST_GROWTH * state.curvature)
        # Unless it is linear, `leftover` was only guessed ahead, which no shorter step would mend.
        refused = state._replace(curvature=raised, streak=state.streak * problem.linear)
        return pick(accept, stepped, refused)

    def advance(state: _State, budget: Array) -> Progress[_State]:
        state = fixed_steps(
            _STEPS_PER_CHECK, lambda i, s: step(s, i < budget), state, written_out=_STEPS_PER_CHECK
        )
        excess = problem.unsolved(state.coefficients, state.leftover) - tol
        return Progress(state, excess.max(), jnp.minimum(budget, _STEPS_PER_CHECK))

    still = jnp.zeros_like(coefficients)
    per_node = still[:1, :, :1]
    state = _State(coefficients, leftover, still, still, per_node + _FIRST_CURVATURE, per_node)
    start = begin(state, jnp.full((), jnp.inf, coefficients.dtype))
    end = iterate(advance, start, tol=0, max_iter=max_iter)
    return end.state.coefficients, end.iterations
