"""Concave penalties, by a sequence of weighted convex problems (Zhu and Li, section 3.1)."""

import math
from functools import partial
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh

from jaxgraph._core.deferred import jit
from jaxgraph._core.numerics.arguments import (
    as_given,
    as_groups,
    finite_part,
    forbidden,
    like,
    per_group,
)
from jaxgraph._core.numerics.derivatives import differentiate_as
from jaxgraph._core.numerics.driver import Progress, begin, iterate, pick
from jaxgraph._core.numerics.linalg import (
    average_with_transpose,
    diagonal,
    inverse_diagonal,
    sum_groups,
    with_diagonal,
)
from jaxgraph._core.status import first_failure, judge
from jaxgraph._core.types import Array, Number, Route, exportable
from jaxgraph.solvers.likelihood.approximate import Approximation, solve_approximately
from jaxgraph.solvers.likelihood.penalized_likelihood import minimize
from jaxgraph.solvers.likelihood.penalties import SparseGroupPenalty
from jaxgraph.solvers.likelihood.problem import (
    EXTRA_ACCURACY,
    Limits,
    above_every_slope,
    below_cap,
    common_units,
    follow_optimum,
    usable_start,
)

Shape = Literal["mcp", "scad", "tlp", "l1"]
# Below the textbook 3 and 3.7, so that strong edges lose their shrinkage sooner. Each is above 1,
# so that the value in a result is valid as a setting.
CONCAVITY = {"mcp": 2.0, "scad": 2.5, "tlp": 1.0 + 1e-6, "l1": math.inf}


class Levels(NamedTuple):
    """The numbers in the objective."""

    penalty: Array  # broadcasts to (k, p, p)
    group_penalty: Array
    concavity: Array
    weights: Array  # (k,)
    units: Array | float = 1.0  # the covariance has been divided by these
    large: Array | float = math.inf  # stands in for an infinite slope, on that scale


@exportable
class ConcaveSolution(NamedTuple):
    """A stationary point."""

    precision: Array  # (k, p, p)
    residual: Array
    iterations: Array
    status: Array


def slope(shape: str, size: Array, penalty: Array, concavity: Number) -> Array:
    """The penalty's derivative: `penalty` at zero, and zero from `concavity·penalty` on."""
    # Written so that an infinite concavity gives the ℓ1 penalty.
    if shape == "mcp":
        return jnp.maximum(penalty - size / concavity, 0)
    if shape == "scad":
        return jnp.maximum(penalty - jnp.maximum(size - penalty, 0) / (concavity - 1), 0)
    return jnp.where((size / concavity < penalty) | (shape == "l1"), penalty, 0)


@jit("shape", "mesh")
def concave_likelihood(
    covariance: Array,
    penalty: Number,
    group_penalty: Number,
    *,
    shape: Shape = "mcp",
    concavity: Number | None = None,
    weights: Array | None = None,
    max_eigenvalue: Number | None = None,
    start: ConcaveSolution | None = None,
    tol: Number = 1e-3,
    max_iter: Number = 500,
    mesh: Mesh | None = None,
) -> ConcaveSolution:
    """Find a stationary point of the likelihood with concave sparsity and group penalties.

    The objective is `Σ_t weights[t]·(tr S_t Ω_t − log det Ω_t + Σ_{i≠j} P(|ω_tij|; penalty[t]))
    + Σ_{i≠j} P(||ω[:, i, j]||_2; group_penalty)`. Each step solves a convex problem, and none
    raises it. This is the solver of `MatrixGraphs`.

    Args:
        covariance: S, (p, p) or (k, p, p), in any units.
        penalty: The first P's slope at zero: one number, or one for each group.
        group_penalty: The second P's slope at zero: one number, or one for each pair, where `inf`
            forbids it.
        shape: P is `"mcp"`, `"scad"`, `"tlp"` (truncated ℓ1) or `"l1"`.
        concavity: P is flat from this multiple of its slope on. By default as in `MatrixGraphs`.
        weights: One for each group; 1 by default.
        max_eigenvalue: A cap on the eigenvalues of each Ω_t.
        start: An earlier solution. Without one, or from zeros, the first step is the ℓ1 problem.
        tol: The largest violation of stationarity accepted, with the variances scaled to about 1.
        max_iter: The most convex problems.
        mesh: Devices over which to split the groups.

    >>> solution = concave_likelihood(jnp.array([[1.0, 0.8], [0.8, 1.0]]), 0.3, 0.0)
    >>> round(float(solution.precision[0, 1]), 1)  # so strong an edge is not shrunk
    -2.2
    """
    matrices = as_groups(covariance)
    units = common_units(matrices)
    units = units if max_eigenvalue is None else diagonal(units).mean()
    concavity = CONCAVITY[shape] if concavity is None else concavity
    shared, concavity = like(matrices, (group_penalty, concavity))
    own, weights = per_group(matrices, penalty)[:, None, None], per_group(matrices, weights)
    shared = jnp.where(forbidden(shared), jnp.inf, shared) if shared.ndim == 2 else shared
    cap = None if max_eigenvalue is None else like(matrices, max_eigenvalue) * units
    large = above_every_slope(matrices / units, weights, cap)
    found = majorize_minimize(
        matrices / units,
        shape,
        Levels(own, shared, concavity, weights, units, large),
        max_eigenvalue=cap,
        start=None if start is None else usable_start(start.precision, matrices / units, units),
        tol=tol,
        max_iter=max_iter,
        route=Route(mesh=mesh),
    )
    return as_given(covariance, found._replace(precision=found.precision / units), "precision")


@jit("shape")
def majorize_minimize(
    correlation: Array,
    shape: str,
    levels: Levels,
    *,
    max_eigenvalue: Number | None,
    start: Array | None = None,
    tol: Number,
    max_iter: Number,
    route: Route,
    size: Array | None = None,
) -> ConcaveSolution:
    """`concave_likelihood`, for (k, p, p) matrices with a diagonal near 1."""
    inputs = correlation, levels.weights, levels
    correlation, weights, levels = lax.stop_gradient(inputs)
    max_eigenvalue, tol = lax.stop_gradient((max_eigenvalue, tol))
    convex = (shape == "l1") | jnp.isinf(levels.concavity)

    def advance(old: ConcaveSolution, _: Array) -> Progress[ConcaveSolution]:
        # Early steps need little accuracy, since their weights are about to change.
        rough = jnp.clip(old.residual / EXTRA_ACCURACY, tol / 2, jnp.maximum(tol, 2e-3))
        aim = jnp.where(convex, tol / EXTRA_ACCURACY, rough)
        step = minimize(
            correlation,
            _tangent(shape, old.precision, levels),
            weights,
            old.precision,
            Limits(jnp.maximum(tol, rough), aim, 5_000),
            cap=max_eigenvalue,
            route=route,
            size=size,
        )
        tangent = _tangent(shape, step.precision, levels)
        residual = jnp.maximum(tangent.violation(step.precision, step.descent).max(), step.residual)
        new = ConcaveSolution(step.precision, residual, old.iterations + 1, step.status)
        return Progress(new, residual, jnp.int32(1))

    start = inverse_diagonal(correlation) if start is None else lax.stop_gradient(start)
    unknown = start[0, 0, 0] + jnp.inf
    first = begin(ConcaveSolution(start, unknown, jnp.int32(0), jnp.int32(0)), unknown)
    end = iterate(advance, first, tol=tol, max_iter=max_iter, halt=lambda s: s.status != 0).state
    trusted = (end.residual <= tol) & below_cap(end.precision, max_eigenvalue)
    precision = differentiate_as(partial(_stationary, shape), end.precision, (*inputs, trusted))
    status = first_failure(end.status, judge(end.residual, tol))
    return end._replace(precision=precision, status=status)


def approximate_concave(
    correlation: Array,
    shape: str,
    levels: Levels,
    start: Approximation,
    steps: Array,
    **options: Any,
) -> tuple[Approximation, Approximation]:
    """Take some approximate steps. Return the first, which is the ℓ1 estimate, and the last.

    `start` is only a warm start. The `options` are those of `solve_approximately`.
    """
    State = tuple[Array, Approximation, Approximation]

    def step(state: State) -> State:
        done, convex, last = state
        penalty = _tangent(shape, jnp.where(done > 0, last.precision, 0), levels)
        last = solve_approximately(correlation, penalty, levels.weights, last, **options)
        return done + 1, pick(done > 0, convex, last), last

    def going(state: State) -> Array:
        return (state[0] < steps) & (state[2].solved | (state[0] == 0))

    return lax.while_loop(going, step, (jnp.int32(0), start, start))[1:]


def _tangent(shape: str, precision: Array, levels: Levels) -> SparseGroupPenalty:
    """The convex penalty that touches the concave one at `precision` and lies above it."""
    penalty, group_penalty, concavity, weights, units, large = levels
    precision /= units
    squares = sum_groups(precision**2)[0]
    size = jnp.where(squares > 0, jnp.sqrt(jnp.where(squares > 0, squares, 1)), 0)

    def scaled(slopes: Array, factor: Array) -> Array:
        return with_diagonal(jnp.where(jnp.isinf(slopes), large, finite_part(slopes) * factor), 0)

    entries = slope(shape, jnp.abs(precision), penalty, concavity)
    return SparseGroupPenalty(
        sparsity=scaled(entries, weights[:, None, None] / units),
        group=scaled(slope(shape, size, group_penalty, concavity), 1 / jnp.asarray(units)),
    )


def _stationary(shape: str, precision: Array, inputs: tuple[Any, ...]) -> Array:
    correlation, weights, levels, trusted = inputs
    covariance = average_with_transpose(correlation)
    return follow_optimum(partial(_tangent, shape), precision, covariance, weights, levels, trusted)
