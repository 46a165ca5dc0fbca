"""Accelerated group thresholding on working sets: Ren et al.'s (39), with momentum.

Arrays are (k groups, m nodes, predictors). Each node has its own step and its own momentum.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import lax

from jaxgraph._core.numerics.driver import Progress, begin, fixed_steps, iterate, pick
from jaxgraph._core.numerics.linalg import group_norm, inner, sum_groups, variance_floor
from jaxgraph._core.numerics.lists import times_gram
from jaxgraph._core.numerics.prox import group_violation, shrink_groups, shrink_groups_unevenly
from jaxgraph._core.types import Array, Number

# A check costs about as much as a step.
_STEPS_PER_CHECK = 5
# A step stands if the curvature that it met is within this factor of the estimate. Momentum is
# stable up to 4/3.
_CURVATURE_SLACK = 1.2


def loss_gain(weights: Array, variance: Array) -> Array:
    """The factor that turns a residual's covariances into the loss's direction of descent."""
    return weights * lax.rsqrt(jnp.maximum(variance, variance_floor(variance.dtype)))


def unsolved(violation: Array, variance: Array) -> Array:
    """Each node's violation, but zero for a node fitted exactly, which no step can improve."""
    exact = (variance <= variance_floor(variance.dtype)).any(0, keepdims=True)
    return jnp.where(exact, 0, violation)


class Problem(Protocol):
    """A loss and a penalty. A `residual_covariance` is that of residuals with the predictors."""

    @property
    def linear(self) -> bool:
        """Whether `residual_covariance` is linear in the coefficients."""

    def gain(self, coefficients: Array, residual_covariance: Array) -> Array:
        """The factor that turns `residual_covariance` into the loss's direction of descent."""

    def shrink(self, values: Array, step: Number) -> Array:
        """The proximal map of `step` times the penalty."""

    def unsolved(self, coefficients: Array, residual_covariance: Array) -> Array:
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

    def gain(self, coefficients: Array, residual_covariance: Array) -> Array:
        return loss_gain(self.weights, self.variance(coefficients, residual_covariance))

    def unsolved(self, coefficients: Array, residual_covariance: Array) -> Array:
        variance = self.variance(coefficients, residual_covariance)
        return unsolved(self.violation(coefficients, residual_covariance, variance), variance)

    def shrink(self, values: Array, step: Number) -> Array:
        values = jnp.where(self.allowed, values, 0)
        if self.units is None:
            return shrink_groups(values, step * self.penalty)
        thresholds = step * self.penalty * self.units**2
        return shrink_groups_unevenly(values * self.units, thresholds) / self.units

    def variance(self, coefficients: Array, residual_covariance: Array) -> Array:
        """Residual variances, given the residuals' covariance with the predictors."""
        return 1 - inner(coefficients, self.cross + residual_covariance)

    def violation(self, coefficients: Array, residual_covariance: Array, variance: Array) -> Array:
        """Each node's largest distance from its optimality conditions, shaped (1, m, 1)."""
        gain = loss_gain(self.weights, variance)
        descent = jnp.where(self.allowed, gain * residual_covariance, 0)
        if self.units is None:
            return group_violation(coefficients, descent, self.penalty).max(-1, keepdims=True)
        size = group_norm(self.units * coefficients)
        active = descent - self.penalty * self.units**2 * coefficients / size
        distance = group_norm(jnp.where(size > 0, active, self.shrink(descent, 1)))
        return distance.max(-1, keepdims=True)


class _State(NamedTuple):
    coefficients: Array
    residual_covariance: Array
    velocity: Array
    velocity_image: Array  # Gram matrix times velocity
    curvature: Array  # estimate of the Gram matrix's norm along the path taken
    streak: Array  # steps since the last restart


def threshold(
    problem: Problem,
    apply: Callable[[Array], Array],
    coefficients: Array,
    residual_covariance: Array,
    *,
    tol: Number,
    max_iter: Number,
) -> tuple[Array, Array]:
    """Improve `coefficients`, and count the steps. Each node may have a `tol` of its own.

    `apply` multiplies by the Gram matrix if the problem is linear, and otherwise gives
    `residual_covariance`.
    """

    def step(state: _State, allowed: Array) -> _State:
        momentum = state.streak / (state.streak + 3)
        ahead = state.coefficients + momentum * state.velocity
        residual_covariance = state.residual_covariance - momentum * state.velocity_image
        gain = problem.gain(ahead, residual_covariance)
        top_gain = gain.max(0, keepdims=True)
        size = 1 / (state.curvature * top_gain)
        proposal = problem.shrink(ahead + size * gain * residual_covariance, size)

        # Multiplying the change, not the iterate, keeps float32 accurate as the steps shrink.
        change = proposal - ahead
        image = apply(change) if problem.linear else residual_covariance - apply(proposal)
        length = sum_groups(inner(change, change))
        seen = sum_groups(gain * inner(change, image)) / (top_gain * length + 1e-36)
        velocity = change + momentum * state.velocity
        downhill = sum_groups(inner(change, velocity)) >= 0

        accept = (seen <= _CURVATURE_SLACK * state.curvature) & allowed
        # The estimate decays, so that steps lengthen where they can. Its floor bounds the step.
        stepped = _State(
            proposal,
            residual_covariance - image,
            velocity,
            image + momentum * state.velocity_image,
            jnp.maximum(0.9 * state.curvature, jnp.maximum(seen, 1e-3)),
            jnp.where(downhill, state.streak + 1, 0),
        )
        # A step that overflowed says only that it was too long.
        raised = jnp.fmin(_CURVATURE_SLACK * seen, 100 * state.curvature)
        # Unless it is linear, `residual_covariance` was only guessed ahead, which no shorter step
        # would correct.
        refused = state._replace(curvature=raised, streak=state.streak * problem.linear)
        return pick(accept, stepped, refused)

    def advance(state: _State, budget: Array) -> Progress[_State]:
        state = fixed_steps(
            _STEPS_PER_CHECK, lambda i, s: step(s, i < budget), state, written_out=_STEPS_PER_CHECK
        )
        excess = problem.unsolved(state.coefficients, state.residual_covariance) - tol
        return Progress(state, excess.max(), jnp.minimum(budget, _STEPS_PER_CHECK))

    still = jnp.zeros_like(coefficients)
    per_node = still[:1, :, :1]
    # Correlations have a unit diagonal, so the curvature starts near 1.
    state = _State(coefficients, residual_covariance, still, still, per_node + 2, per_node)
    start = begin(state, jnp.full((), jnp.inf, coefficients.dtype))
    end = iterate(advance, start, tol=0, max_iter=max_iter)
    return end.state.coefficients, end.iterations


def _pick(values: Array, *index: Array | slice) -> Array:
    return values.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


class WorkingSets(NamedTuple):
    """For each of m nodes, `width` distinct predictors out of p."""

    members: Array  # (m, width)
    gram: Array  # (k, m, width, width)

    @classmethod
    def choose(cls, correlation: Array, score: Array, width: int) -> "WorkingSets":
        """The predictors with the highest `score`, shaped (m, p)."""
        index = lax.top_k(score.astype(jnp.float32), width)[1]
        group = jnp.arange(len(correlation))[:, None, None, None]
        return cls(index, _pick(correlation, group, index[:, :, None], index[:, None, :]))

    def gather(self, values: Array) -> Array:
        """From (k, m, p) to (k, m, width)."""
        group = jnp.arange(len(values))[:, None, None]
        return _pick(values, group, jnp.arange(len(self.members))[:, None], self.members)

    def scatter(self, values: Array, p: int) -> Array:
        """From (k, m, width) to (k, m, p), with zeros elsewhere."""
        k, m, _ = values.shape
        places = jnp.arange(k)[:, None, None], jnp.arange(m)[:, None], self.members
        empty = jnp.zeros((k, m, p), values.dtype)
        return empty.at[places].set(values, unique_indices=True, mode="promise_in_bounds")

    def apply(self, values: Array) -> Array:
        """Multiply each node's coefficients by its own Gram matrix."""
        return times_gram(self.gram, values)

    def apply_fully(self, correlation: Array, values: Array) -> Array:
        """`scatter(values) @ correlation`, reading only the rows that take part."""
        k, m, width = values.shape
        p = correlation.shape[-1]
        # An accelerator does about 32 multiplications in the time that it gathers one value.
        if p <= 32 * width:
            return self.scatter(values, p) @ correlation
        rows = correlation.reshape(k * p, p)
        index = (jnp.arange(k)[:, None, None] * p + self.members).reshape(k * m, width)
        weights = values.reshape(k * m, width)

        def add_rows(slot: Array, total: Array) -> Array:
            return total + _pick(rows, index[:, slot]) * weights[:, slot, None]

        total = lax.fori_loop(0, width, add_rows, jnp.zeros((k * m, p), values.dtype), unroll=8)
        return jnp.reshape(total, (k, m, p))
