"""The Gaussian maximum-likelihood precision on a given graph, by Newton's method."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxgraph._core.deferred import jit
from jaxgraph._core.numerics.derivatives import differentiate_as
from jaxgraph._core.numerics.driver import Progress, begin, iterate, pick
from jaxgraph._core.numerics.factor import inverse_and_log_determinant, log_determinant
from jaxgraph._core.numerics.linalg import (
    average_with_transpose,
    conjugate_gradients,
    diagonal,
    inner,
    inverse_diagonal,
    variance_floor,
    with_diagonal,
    worst,
)
from jaxgraph._core.status import Status, first_failure, flag, judge
from jaxgraph._core.types import Array, Number
from jaxgraph.solvers.likelihood.penalties import SparseGroupPenalty
from jaxgraph.solvers.likelihood.problem import follow_optimum


class GraphSolution(NamedTuple):
    """Positive definite precision matrices that are zero off the graph."""

    precision: Array  # (k, p, p)
    residual: Array
    iterations: Array
    status: Array


class _Point(NamedTuple):
    """Scalars are shaped (k, 1, 1), since each group is a problem of its own."""

    precision: Array
    covariance: Array  # its inverse
    loss: Array
    violation: Array
    stuck: Array  # whether no step from here was accepted


def _dot(left: Array, right: Array) -> Array:
    return inner(left, right).sum(1, keepdims=True)


def newton_direction(precision: Array, covariance: Array, free: Array, descent: Array) -> Array:
    """Solve `W D W = descent` on the `free` entries of D, where W is `covariance`.

    With every entry free the answer would be `Ω descent Ω`, which makes a good preconditioner.
    """

    def sandwich(outside: Array, inside: Array) -> Array:
        return jnp.where(free, outside @ inside @ outside, 0)

    size = jnp.sqrt(jnp.maximum(_dot(descent, sandwich(precision, descent)), 1e-30))
    # An inexact Newton step, with a relative error of 10%, is enough.
    unit = conjugate_gradients(
        lambda direction: sandwich(covariance, direction),
        descent / size,
        tol=0.1,
        max_iter=200,
        dot=_dot,
        precondition=lambda remainder: sandwich(precision, remainder),
    )
    return average_with_transpose(unit * size)


@jit()
def likelihood_on_graph(
    correlation: Array, graph: Array, *, tol: Number, max_iter: Number
) -> GraphSolution:
    """Minimise `tr SΩ − log det Ω` in each group, over Ω that are zero where `graph` is false.

    At the minimum, Ω⁻¹ equals S on the graph and the diagonal; the residual is the largest gap.
    A minimum exists exactly when those entries of S can be completed to a positive definite
    matrix. Filling in the rest from Ω⁻¹ gives such a matrix near the answer, which is the proof.
    """
    correlation, free = average_with_transpose(correlation), with_diagonal(graph, True)
    eps, p = jnp.finfo(correlation.dtype).eps, correlation.shape[-1]

    def at(precision: Array) -> _Point:
        covariance, log_det = inverse_and_log_determinant(precision)
        loss = _dot(correlation, precision) - log_det[:, None, None]
        stuck = jnp.zeros_like(loss, bool)
        return _Point(precision, covariance, loss, violation(covariance), stuck)

    def proved(point: _Point) -> Array:
        completed = jnp.where(free, correlation, point.covariance)
        # Where the likelihood is unbounded, the duality gap is 1 or more.
        return jnp.abs(point.loss[:, 0, 0] - p - log_determinant(completed)) < 0.5

    def violation(covariance: Array) -> Array:
        return jnp.where(free, jnp.abs(covariance - correlation), 0).max((1, 2), keepdims=True)

    def advance(old: _Point, _: Array) -> Progress[_Point]:
        descent = jnp.where(free, old.covariance - correlation, 0)
        direction = newton_direction(old.precision, old.covariance, free, descent)
        gain = _dot(descent, direction)
        rounding = 10 * eps * (diagonal(old.precision) + 1).sum(1)[:, None, None]

        def halve(state: tuple[Array, _Point]) -> tuple[Array, _Point]:
            halvings, best = state
            length = 0.5 ** halvings.astype(gain.dtype)
            new = at(old.precision + length * direction)
            # Near the answer the loss is flat to rounding, and only the violation shows progress.
            # It must fall by a fifth, and not merely waver.
            closer = (new.loss <= old.loss + rounding) & (new.violation < 0.8 * old.violation)
            enough = closer | (new.loss < old.loss - length * jnp.abs(gain) / 4)
            return halvings + 1, pick(enough & best.stuck, new, best)

        # A step that must be halved a dozen times is lost in rounding.
        _, new = lax.while_loop(
            lambda state: state[1].stuck.any() & (state[0] < 12),
            halve,
            (jnp.int32(0), old._replace(stuck=jnp.ones_like(old.stuck))),
        )
        residual = jnp.maximum(worst(new.violation), 2 * tol * ~proved(new).all())
        return Progress(new, residual, jnp.int32(1))

    def stalled(point: _Point) -> Array:
        return point.stuck.all() | (point.precision.max() * variance_floor(eps.dtype) > 1)

    start = inverse_diagonal(correlation)
    fitted, loss = inverse_diagonal(start), _dot(correlation, start)
    first = _Point(start, fitted, loss, violation(fitted), jnp.zeros_like(loss, bool))
    end, residual, steps = iterate(
        advance, begin(first, worst(first.violation)), tol=tol, max_iter=max_iter, halt=stalled
    )
    unbounded = ~proved(end).all() & (stalled(end) | (worst(end.violation) <= tol))
    status = first_failure(flag(unbounded, Status.NO_ESTIMATE), judge(residual, tol))
    return GraphSolution(end.precision, residual, steps, status)


def without_shrinkage(correlation: Array, graph: Array, tol: Number) -> GraphSolution:
    """`likelihood_on_graph` as the last stage of a penalised fit, with its derivative."""
    fixed, tol = lax.stop_gradient((correlation, tol))
    # Aiming at a tenth of the tolerance costs one Newton step.
    found = likelihood_on_graph(fixed, graph, tol=0.1 * tol, max_iter=100)
    status = jnp.where(found.status == Status.MAX_ITER, judge(found.residual, tol), found.status)
    precision = differentiate_as(_on_same_graph, found.precision, (correlation, status == 0))
    return found._replace(precision=precision, status=status)


def _on_same_graph(precision: Array, inputs: tuple[Array, Array]) -> Array:
    def keeping_zeros(_: Array, absent: Array) -> SparseGroupPenalty:
        return SparseGroupPenalty(sparsity=absent)

    covariance, absent = average_with_transpose(inputs[0]), (precision == 0).astype(precision.dtype)
    weights = jnp.ones_like(precision[:, 0, 0])
    return follow_optimum(keeping_zeros, precision, covariance, weights, absent, inputs[1])
