"""CASE's ℓ0 fit (2.20) for a general Gram matrix, with the whole series as its patch.

It minimises `θᵀGθ − 2·xtyᵀθ + penalty·||θ||_0` over the candidates, with each nonzero at least
`least` in magnitude. A move enumerates every pattern on a candidate and those most correlated
with it, so a small component is solved outright and a large one is searched.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxgraph._core.numerics.driver import Progress, begin, iterate
from jaxgraph._core.numerics.linalg import inner
from jaxgraph._core.numerics.segments import compact
from jaxgraph._core.types import Array, Number
from jaxgraph.solvers.case.gram import Gram, stationary_points, subset_inverses

# The variables in a move. It tries 4 to that power patterns: 64, or 4,096.
SMALL_MOVE, LARGE_MOVE = 3, 6
# With no more candidates than this, a large move is affordable at every one.
_FEW_CANDIDATES = 64
# The price in the first sweeps, as multiples of the true one.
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
    least: Array,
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

    blocks = lax.fori_loop(0, count, nearest, jnp.zeros((p, min(LARGE_MOVE, p)), jnp.int32))

    def sweep(
        estimate: Estimate, price: Array, size: int, turns: Array, total: Array
    ) -> tuple[Estimate, Array]:
        def move(step: Array, state: tuple[Estimate, Array]) -> tuple[Estimate, Array]:
            (coefficients, residual_covariance), largest = state
            nodes = blocks[turns[step], :size]
            matrix, old, pull = (
                gram.at(nodes[:, None], nodes),
                coefficients[nodes],
                residual_covariance[nodes],
            )
            points = stationary_points(
                matrix, subset_inverses(matrix), pull + matrix @ old, least[nodes]
            )
            change, used = points - old, points != 0
            allowed = (~used | (candidates[nodes] & (jnp.abs(points) >= least[nodes]))).all(1)
            gain = inner(change, 2 * pull - change @ matrix)[:, 0]
            gain = jnp.where(allowed, gain - price * (used.sum(1) - (old != 0).sum()), 0)
            best = gain.argmax()
            new = jnp.where(gain[best] > 0, points[best], old)
            for slot in range(len(nodes)):
                residual_covariance -= (new - old)[slot] * gram.row(nodes[slot])
            return Estimate(coefficients.at[nodes].set(new), residual_covariance), jnp.maximum(
                largest, gain[best]
            )

        return lax.fori_loop(0, total, move, (estimate, 0 * penalty))

    factors = jnp.array([*_WARM_UP, 1], xty.dtype)
    State = tuple[Estimate, Array]

    def advance(state: State, _: Array) -> Progress[State]:
        estimate, sweeps = state
        price = penalty * factors[jnp.minimum(sweeps, len(_WARM_UP))]
        estimate, small = sweep(estimate, price, SMALL_MOVE, jnp.arange(p), count)
        small = jnp.where(sweeps < len(_WARM_UP), jnp.inf, small)
        # Large moves are dear, so they wait for the small ones and go where there is a signal.
        busy = ((estimate.coefficients[queue] != 0) | (count <= _FEW_CANDIDATES)) & (queue < p)
        total = jnp.where(small <= tol**2, busy.sum(dtype=jnp.int32), 0)
        estimate, large = sweep(estimate, penalty, LARGE_MOVE, compact(busy, p), total)
        return Progress((estimate, sweeps + 1), jnp.sqrt(jnp.maximum(small, large)), jnp.int32(1))

    start = begin((Estimate(jnp.zeros_like(xty), xty), jnp.int32(0)), penalty + jnp.inf)
    (estimate, _), residual, sweeps = iterate(advance, start, tol=tol, max_iter=max_iter)
    return Progress(estimate, residual, sweeps)
