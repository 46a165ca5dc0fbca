"""How the minimiser of a penalised likelihood moves with its inputs."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import lax

from jaxgraph.backend.types import Array, Number
from jaxgraph.numerics.derivatives import follow
from jaxgraph.numerics.factor import eigenvalues, inverse
from jaxgraph.numerics.linalg import average_with_transpose, total_inner
from jaxgraph.solvers.likelihood.penalties import BuiltInPenalty

# An eigenvalue above this share of the cap is taken to be held by it, given the solver's error.
_AT_CAP = 0.99


def below_cap(precision: Array, cap: Number | None) -> Array:
    """Whether the eigenvalue cap is slack, and so plays no part in the derivative."""
    if cap is None:
        return jnp.array(True)
    return eigenvalues(lax.stop_gradient(precision)).max() < _AT_CAP * cap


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
