"""CASE's ℓ0 fit (2.20) for a general Gram matrix, with all the variables as its patch.

It minimises `θᵀGθ − 2·xtyᵀθ + penalty·||θ||_0` over the candidates, with each nonzero at least
`minimum` in magnitude, by block coordinate descent. A move tries all 4^k patterns (0, ±minimum or
free) on a candidate and the k − 1 most correlated with it. So a small component is solved outright,
and a large one is searched.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxgraph._core.numerics.driver import Progress, begin, iterate
from jaxgraph._core.numerics.linalg import inner
from jaxgraph._core.numerics.segments import compact
from jaxgraph._core.types import Array, Number
from jaxgraph.solvers.case.gram import Gram, stationary_points, subset_inverses

_SMALL_MOVE, _LARGE_MOVE = 3, 6
# The penalty in the first sweeps, as multiples of the true one.
# Admitting strong signals first keeps weak neighbours from standing in for them.
_WARM_UP = (16, 8, 4, 2, 1.4)


class Estimate(NamedTuple):
    """Coefficients of columns of unit length."""

    coefficients: Array
    residual_covariance: Array  # xty − Gθ


def clean(
    gram: Gram,
    xty: Array,
    candidates: Array,
    penalty: Array,
    minimum: Array,
    *,
    tol: Number,
    max_iter: Number,
) -> Progress[Estimate]:
    """Sweep over the candidates until no move lowers the objective by more than `tol`².

    The residual is the square root of the largest gain in the last sweep.
    """
    p, count = gram.p, candidates.sum(dtype=jnp.int32)
    queue = compact(candidates, p)

    def nearest(turn: Array, blocks: Array) -> Array:
        closeness = jnp.where(candidates, jnp.abs(gram.row(queue[turn])), -1).at[queue[turn]].set(2)
        return blocks.at[turn].set(lax.top_k(closeness.astype(jnp.float32), blocks.shape[1])[1])

    blocks = lax.fori_loop(0, count, nearest, jnp.zeros((p, min(_LARGE_MOVE, p)), jnp.int32))

    def sweep(
        estimate: Estimate, cost: Array, size: int, turns: Array, total: Array
    ) -> tuple[Estimate, Array]:
        def move(step: Array, state: tuple[Estimate, Array]) -> tuple[Estimate, Array]:
            (coefficients, residual_covariance), largest = state
            nodes = blocks[turns[step], :size]
            matrix = gram.at(nodes[:, None], nodes)
            old, covariance = coefficients[nodes], residual_covariance[nodes]
            points = stationary_points(
                matrix, subset_inverses(matrix), covariance + matrix @ old, minimum[nodes]
            )
            change, used = points - old, points != 0
            allowed = (~used | (candidates[nodes] & (jnp.abs(points) >= minimum[nodes]))).all(1)
            gain = inner(change, 2 * covariance - change @ matrix)[:, 0]
            gain = jnp.where(allowed, gain - cost * (used.sum(1) - (old != 0).sum()), 0)
            best = gain.argmax()
            new = jnp.where(gain[best] > 0, points[best], old)
            for slot in range(len(nodes)):
                residual_covariance -= (new - old)[slot] * gram.row(nodes[slot])
            moved = Estimate(coefficients.at[nodes].set(new), residual_covariance)
            return moved, jnp.maximum(largest, gain[best])

        return lax.fori_loop(0, total, move, (estimate, 0 * penalty))

    factors = jnp.array([*_WARM_UP, 1], xty.dtype)
    State = tuple[Estimate, Array]

    def advance(state: State, _: Array) -> Progress[State]:
        estimate, sweeps = state
        cost = penalty * factors[jnp.minimum(sweeps, len(_WARM_UP))]
        estimate, small = sweep(estimate, cost, _SMALL_MOVE, jnp.arange(p), count)
        small = jnp.where(sweeps < len(_WARM_UP), jnp.inf, small)
        # Large moves are costly, so they wait until the small ones have converged. Unless the
        # candidates are few, they are tried only at nonzero coefficients.
        wanted = ((estimate.coefficients[queue] != 0) | (count <= 64)) & (queue < p)
        total = jnp.where(small <= tol**2, wanted.sum(dtype=jnp.int32), 0)
        estimate, large = sweep(estimate, penalty, _LARGE_MOVE, compact(wanted, p), total)
        return Progress((estimate, sweeps + 1), jnp.sqrt(jnp.maximum(small, large)), jnp.int32(1))

    start = begin((Estimate(jnp.zeros_like(xty), xty), jnp.int32(0)), penalty + jnp.inf)
    (estimate, _), residual, sweeps = iterate(advance, start, tol=tol, max_iter=max_iter)
    return Progress(estimate, residual, sweeps)
