"""ADMM in three blocks: the marginal precision, the sparse part and the low-rank part.

Each step takes two eigendecompositions, but their number hardly grows where the two parts can stand
in for each other, which is what stalls gradient steps.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxgraph.backend.types import Array, Number
from jaxgraph.numerics.driver import Progress, iterate, pick
from jaxgraph.numerics.extent import count_of, on_real, on_real_pairs
from jaxgraph.numerics.factor import eigh, from_spectrum
from jaxgraph.numerics.linalg import average_with_transpose, total_inner
from jaxgraph.numerics.prox import shrink
from jaxgraph.solvers.latent.problem import Candidate, LatentLikelihood

_RELAXATION = 1.6
# Steps between certificates, and between changes of ρ, which settles after `_ADAPTING` steps.
_ROUND, _PERIOD, _ADAPTING = 10, 5, 300
_MOST_RHO_CHANGE, _RHO_RANGE = 5, (1e-8, 1e6)
# Once within the tolerance, it gives up on its aim after this many rounds.
_SPARE_ROUNDS = 3


class _Iterate(NamedTuple):
    sparse: Array
    low_rank: Array
    dual: Array
    rho: Array
    steps: Array


def _size(matrix: Array) -> Array:
    return jnp.sqrt(total_inner(matrix, matrix)) + 1e-12


def _step(problem: LatentLikelihood, state: _Iterate) -> _Iterate:
    sparse, low_rank, dual, rho, steps = state
    old = sparse - low_rank
    values, vectors = eigh(rho * old - dual - problem.covariance)
    root = jnp.sqrt(values**2 + 4 * rho)
    spectrum = jnp.where(values > 0, (values + root) / (2 * rho), 2 / (root - values))
    marginal = average_with_transpose(from_spectrum(spectrum, vectors))
    target = _RELAXATION * marginal + (1 - _RELAXATION) * old + dual / rho
    sparse = shrink(target + low_rank, problem.sparsity / rho)
    values, vectors = eigh(sparse - target - jnp.diag(problem.trace) / rho)
    low_rank = average_with_transpose(from_spectrum(jnp.maximum(values, 0), vectors))
    new = sparse - low_rank
    dual = rho * (target - new)
    whole = _size(on_real_pairs(marginal, problem.size))
    ratio = _size(marginal - new) / whole * _size(dual) / (rho * _size(new - old))
    factor = jnp.clip(jnp.sqrt(ratio), 1 / _MOST_RHO_CHANGE, _MOST_RHO_CHANGE)
    adapt = ((steps + 1) % _PERIOD == 0) & (steps < _ADAPTING)
    rho = jnp.where(adapt, jnp.clip(rho * factor, *_RHO_RANGE), rho)
    return _Iterate(sparse, low_rank, dual, rho, steps + 1)


def finish(
    problem: LatentLikelihood,
    start: Candidate,
    steps: Array,
    *,
    tol: Number,
    aim: Number,
    max_iter: Number,
) -> tuple[Candidate, Array]:
    """Improve `start`, which took `steps`, unless it is within `tol` already."""
    State = tuple[Candidate, _Iterate, Array]

    def advance(state: State, budget: Array) -> Progress[State]:
        best, point, spare = state
        count = jnp.minimum(_ROUND, budget)
        point = lax.fori_loop(0, count, lambda _, point: _step(problem, point), point)
        new = problem.with_best_factors(average_with_transpose(point.sparse), tol)
        state = pick(new.residual < best.residual, new, best), point, spare + (best.residual <= tol)
        return Progress(state, state[0].residual, count)

    p = count_of(problem.size, len(start.sparse), start.sparse.dtype)
    rho = (p / on_real(jnp.diagonal(start.sparse), problem.size).sum()) ** 2
    point = _Iterate(start.sparse, start.low_rank, start.descent, rho, jnp.int32(0))
    first = start, point, jnp.where(start.residual <= tol, _SPARE_ROUNDS, 0).astype(jnp.int32)
    end = iterate(
        advance,
        Progress(first, start.residual, steps),
        tol=aim,
        max_iter=max_iter,
        halt=lambda state: state[2] >= _SPARE_ROUNDS,
    )
    return end.state[0], end.iterations
