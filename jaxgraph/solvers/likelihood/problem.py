"""A penalised Gaussian likelihood, and the certificate of a candidate answer."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh

from jaxgraph._core.numerics.arguments import like
from jaxgraph._core.numerics.derivatives import follow
from jaxgraph._core.numerics.driver import pick
from jaxgraph._core.numerics.factor import eigenvalues, inverse, inverse_and_log_determinant
from jaxgraph._core.numerics.linalg import (
    average_with_transpose,
    diagonal,
    inner,
    inverse_diagonal,
    outer,
    total_inner,
    with_diagonal,
)
from jaxgraph._core.sharding import split_over
from jaxgraph._core.types import Array, Number, exportable
from jaxgraph.solvers.likelihood.penalties import BuiltInPenalty, Penalty

# Once within `tol`, a solver gives up on its aim after this many rounds.
SPARE_ROUNDS = 4
# Once within `tol`, a solver aims this many times lower, so that the answer still meets `tol`
# when it is checked in float64.
EXTRA_ACCURACY = 5


@exportable
class LikelihoodSolution(NamedTuple):
    """Sparse, symmetric, positive definite precision matrices, converged or not."""

    precision: Array  # (k, p, p)
    losses: Array  # (k,) tr SΩ − log det Ω
    descent: Array  # at the optimum, a subgradient of the penalty
    residual: Array
    iterations: Array
    status: Array


class Limits(NamedTuple):
    """When to stop: the residual must reach `tol`, and should reach `aim`."""

    tol: Number
    aim: Number
    max_iter: Number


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
    size: Array | None = None  # of the variables that are not padding
    trace: Array | None = None  # (p,) the penalty on the diagonal of a low-rank part, if it has one

    def at(self, precision: Array) -> Point:
        """Evaluate the symmetric matrices that have the lower triangles of `precision`."""
        return self._at(precision, *split_over(self.mesh, inverse_and_log_determinant, precision))

    def at_empty_graph(self) -> Point:
        """Evaluate the best precision with no edges, which needs no factorisation."""
        precision = inverse_diagonal(self.covariance)
        log_determinant = jnp.log(diagonal(precision)).sum(1)
        return self._at(precision, inverse_diagonal(precision), log_determinant)

    def _at(self, precision: Array, inverse: Array, log_determinant: Array) -> Point:
        gap = inverse - self.covariance
        descent = self.weights[:, None, None] * gap
        traces = inner(self.covariance, precision).sum((1, 2))
        losses = traces - log_determinant
        penalty = self.penalty.value(precision)
        violation = self.penalty.violation(precision, descent).max()
        linear, objective = self.weights @ traces + penalty, self.weights @ losses + penalty
        return Point(precision, descent, losses, linear, objective, violation)

    def inverse_at(self, point: Point) -> Array:
        """The covariance that a point implies."""
        return self.covariance + point.descent / self.weights[:, None, None]

    def nearly_feasible(self, fitted: Array) -> Array:
        """Shrink a covariance towards the sample's, until it is nearly feasible for the dual.

        Ascent on the dual corrects a small excess, but a large one makes the variances run away.
        """
        gap = self.weights[:, None, None] * with_diagonal(fitted - self.covariance, 0)
        excess = self.penalty.prox(gap, jnp.ones((), gap.dtype))
        share = total_inner(gap, excess) / (total_inner(gap, gap) + 1e-30)
        # Keep a little of the start, since the sample covariance may be singular.
        share = jnp.where(share > 0.05, jnp.minimum(share, 0.9999), 0)
        return fitted + share * (self.covariance - fitted)

    def no_worse(self, point: Point, ceiling: Array) -> Array:
        """Whether the objective is within rounding of the start's, which majorisation relies on."""
        size = self.weights @ (diagonal(point.precision) + 1).sum(1)
        return point.objective <= ceiling + 10 * jnp.finfo(point.precision.dtype).eps * size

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


class Best(NamedTuple):
    """The answer that a method would return if it stopped now."""

    point: Point
    residual: Array
    ceiling: Array  # the objective at the start
    spare_rounds: Array  # taken since the residual reached `tol`

    @classmethod
    def unevaluated(cls, precision: Array) -> "Best":
        """A start, which any evaluated point beats."""
        zero = jnp.zeros_like(precision)
        unknown = zero[0, 0, 0] + jnp.inf
        point = Point(precision, zero, zero[:, 0, 0], unknown, unknown, unknown)
        return cls(point, unknown, unknown, jnp.zeros_like(unknown, jnp.int32))

    def after_round(self, point: Point, residual: Array, allowed: Array, tol: Number) -> "Best":
        """Take `point` if it is `allowed`. Once within `tol`, it must lower the residual too."""
        better = allowed & ((self.residual > tol) | (residual < self.residual))
        point, residual = pick(better, (point, residual), (self.point, self.residual))
        return Best(point, residual, self.ceiling, self.spare_rounds + (self.residual <= tol))

    @property
    def finished(self) -> Array:
        """Whether the start was not positive definite, or the spare rounds are used up."""
        return jnp.isnan(self.ceiling) | (self.spare_rounds >= SPARE_ROUNDS)


def common_units(covariance: Array) -> Array:
    """The (p, p) products of standard deviations, each a geometric mean over the groups."""
    scale = jnp.exp(jnp.log(diagonal(lax.stop_gradient(covariance))).mean(0) / 2)
    return outer(jnp.where(scale > 0, scale, 1))


def above_every_slope(covariance: Array, weights: Array, cap: Number | None = None) -> Array:
    """A penalty that holds its term at zero, since the loss is never so steep at an optimum.

    The fitted variances are the sample's, plus a cap's multiplier, whose trace is below p / cap.
    """
    largest = covariance.max() + (0 if cap is None else covariance.shape[-1] / cap)
    return lax.stop_gradient(4 * weights.sum() * largest)


def usable_start(precision: Array, covariance: Array, units: Array) -> Array:
    """A start for `covariance`, which was divided by `units`; the empty graph if zero or failed."""
    start = like(covariance, precision).reshape(covariance.shape) * units
    sound = jnp.isfinite(start).all() & (diagonal(start) > 0).all()
    return jnp.where(sound, start, inverse_diagonal(covariance))


def below_cap(precision: Array, cap: Number | None) -> Array:
    """Whether the eigenvalue cap is slack, and so plays no part in the derivative."""
    if cap is None:
        return jnp.array(True)
    # Given the solver's error, an eigenvalue within 1% of the cap may be held by it.
    return eigenvalues(lax.stop_gradient(precision)).max() < 0.99 * cap


def follow_optimum(
    penalty_at: Callable[[Array, Any], BuiltInPenalty],
    precision: Array,
    covariance: Array,
    weights: Array,
    parameters: Any,
    trusted: Array,
) -> Array:
    """Return `precision` with the derivative that keeps it optimal with the same zeros and ties.

    `penalty_at(precision, parameters)` is the penalty, or its tangent there if it is concave.
    """

    def condition(precision: Array, covariance: Array, weights: Array, parameters: Any) -> Array:
        slope = penalty_at(precision, parameters).slope(precision)
        return weights[:, None, None] * (covariance - inverse(precision)) + slope

    free = partial(penalty_at(precision, lax.stop_gradient(parameters)).keeping_kinks, precision)
    inputs = covariance, weights, parameters

    def precondition(values: Array) -> Array:
        """The inverse of the Hessian if every entry were free."""
        return precision @ values @ precision / lax.stop_gradient(weights)[:, None, None]

    found = follow(condition, precision, inputs, free, trusted, total_inner, precondition)
    return average_with_transpose(found)
