"""Constrained ℓ1 minimisation for the columns of k precision matrices: MPE, and CLIME at k = 1."""

from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh

from jaxgraph.core.blocks import block_size, map_blocks
from jaxgraph.core.compiled import compiled
from jaxgraph.core.derivatives import no_derivative
from jaxgraph.core.driver import Progress, iterate
from jaxgraph.core.linalg import diagonal, outer, worst
from jaxgraph.core.sharding import split_over
from jaxgraph.core.status import Status, first_failure, flag, judge
from jaxgraph.core.types import Array, Number
from jaxgraph.solvers.constrained._columns import Columns, Operator
from jaxgraph.solvers.constrained._splitting import STEPS_PER_CHECK, Iterate, advance, fresh

Warm = tuple[tuple[Array, Array], Array, Array]

# The first step for each group. Restarts adapt it, so only its order of size matters.
_FIRST_STEP = 0.15
# Violations are relative to the penalty; with no penalty, they are relative to this.
_UNIT_AT_ZERO = 0.01
# A round works on a sixteenth of a block, so blocks can be four times the usual size. It takes
# at least enough columns to keep its matrix products efficient.
_ROUNDS_A_BLOCK, _WIDER_BLOCKS, _FEWEST_COLUMNS = 16, 4, 32


class ConstrainedSolution(NamedTuple):
    """m columns in k groups, each with its own certificate."""

    coefficients: Array  # (k, m, p)
    violation: Array  # (m,) by how much the constraint is exceeded, relative to the penalty
    gap: Array  # (m,) the relative duality gap
    residual: Array  # the largest of both
    iterations: Array
    status: Array
    warm: Warm  # opaque; pass it as `start` for a nearby penalty


def cold_start(like: Array) -> Warm:
    """A `start` at zero, for coefficients shaped like `like`."""
    zero = jnp.zeros_like(like)
    return (zero, zero), zero[..., :1] + 1 / len(like), zero[:1, :, :1] + _FIRST_STEP * len(like)


@compiled("mesh")
def constrained_l1(
    covariance: Array,
    penalty: Number,
    *,
    weights: Array | None = None,
    nodes: Array | None = None,
    start: Warm | None = None,
    tol: Number = 5e-4,
    max_iter: Number = 20_000,
    mesh: Mesh | None = None,
) -> ConstrainedSolution:
    """For each node j, minimise `max_t ||β_t||_1` subject to, for every i,
    `√Σ_t weights[t]·(S_t β_t − e_j)_i² ≤ penalty`.

    `covariance` is (k, p, p), `weights` default to 1/k and `nodes` to all p. This is (2) of Cai,
    Li, Liu and Xie. One column that is proved infeasible ends the work on its block.

    >>> solution = constrained_l1(jnp.array([[[1.0, 0.5], [0.5, 1.0]]]), 0.1)
    >>> [round(value, 2) for value in solution.coefficients[0, 0].tolist()]
    [1.13, -0.47]
    """
    k, p, _ = covariance.shape
    chex.assert_shape(covariance, (k, p, p))
    covariance, penalty, weights = no_derivative((covariance, penalty, weights), "constrained ℓ1")
    dtype = covariance.dtype
    nodes = jnp.arange(p) if nodes is None else nodes
    weights = jnp.full(k, 1 / k, dtype) if weights is None else weights.astype(dtype)
    penalty = jnp.asarray(penalty, dtype)
    scale = jnp.sqrt(diagonal(covariance).mean(0))
    operator = Operator.of(covariance / outer(scale), weights)
    shared = operator, scale, weights, penalty, nodes, start, tol, max_iter
    coefficients, certificate, iterations, warm = split_over(
        mesh, _solve_share, jnp.arange(len(nodes)), *shared, axis=1
    )
    violation, gap = certificate.violation[0, :, 0], certificate.gap[0, :, 0]
    residual = worst(jnp.maximum(violation, gap))
    status = first_failure(
        flag(certificate.infeasible.any(), Status.INFEASIBLE), judge(residual, tol)
    )
    return ConstrainedSolution(
        coefficients, violation, gap, residual, iterations.max(), status, warm
    )


def _solve_share(
    share: Array,
    operator: Operator,
    scale: Array,
    weights: Array,
    penalty: Array,
    nodes: Array,
    start: Warm | None,
    tol: Number,
    max_iter: Number,
) -> tuple[Any, ...]:
    k, p, _ = operator.matrix.shape
    stretch = 1 / jnp.sqrt(weights.mean())

    def pose(columns: Array) -> Columns:
        ratio = (scale[columns, None] / scale)[None]
        target = operator.stretch * (columns[:, None] == jnp.arange(p))
        unit = jnp.where(penalty > 0, penalty, _UNIT_AT_ZERO) * stretch * ratio
        return Columns(operator, target, ratio, penalty * stretch * ratio, unit)

    def solve(rows: Array) -> tuple[Any, ...]:
        columns = nodes[rows]
        warm = (
            cold_start(operator.matrix[:, columns])
            if start is None
            else jax.tree.map(lambda x: x[:, rows], start)
        )
        end = _solve_block(lambda some: pose(columns[some]), fresh(*warm), tol, max_iter)
        coefficients = end.solution / (scale[columns, None] * scale)
        return coefficients, end.certificate, end.iterations, (end.point, end.shares, end.step)

    return map_blocks(solve, share, block_size(len(share), k * p // _WIDER_BLOCKS + 1))


def _solve_block(
    pose: Callable[[Array], Columns], state: Iterate, tol: Number, max_iter: Number
) -> Iterate:
    """Columns need very different numbers of steps, so each round takes only the worst."""
    m = state.step.shape[1]
    few = min(m, max(_FEWEST_COLUMNS, block_size(m, state.solution[:, 0].size) // _ROUNDS_A_BLOCK))

    def urgency(state: Iterate) -> Array:
        error = jnp.maximum(state.certificate.violation, state.certificate.gap)
        return jnp.where((state.iterations < max_iter) & (error > tol), error, 0)[0, :, 0]

    def progress(state: Iterate) -> Progress[Iterate]:
        return Progress(state, urgency(state).max(), jnp.int32(1))

    def one_round(state: Iterate, _: Array) -> Progress[Iterate]:
        waiting, rows = lax.top_k(urgency(state).astype(jnp.float32), few)
        old = jax.tree.map(lambda x: x[:, rows], state)
        new = advance(pose(rows), old, jnp.minimum(max_iter - old.iterations, STEPS_PER_CHECK))
        rows = jnp.where(waiting > 0, rows, m)
        return progress(
            jax.tree.map(lambda whole, part: whole.at[:, rows].set(part, mode="drop"), state, new)
        )

    # Every round spends steps of some column, so the columns' own limits end the loop.
    return iterate(
        one_round,
        progress(state),
        tol=0,
        max_iter=2**31 - 1,
        halt=lambda s: s.certificate.infeasible.any(),
    ).state
