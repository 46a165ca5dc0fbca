"""The latent-variable graphical lasso of Chandrasekaran, Parrilo and Willsky (2012).

A CPU takes proximal gradient steps, and an accelerator ascends the dual. ADMM finishes what they
leave. Each answer is certified from its two matrices alone.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxgraph._core.blocks import in_turn_on_cpu
from jaxgraph._core.deferred import jit
from jaxgraph._core.numerics.arguments import as_groups, capped_penalty, like
from jaxgraph._core.numerics.derivatives import differentiate_as, follow
from jaxgraph._core.numerics.driver import Progress, iterate, pick
from jaxgraph._core.numerics.factor import eigh, inverse
from jaxgraph._core.numerics.linalg import (
    average_with_transpose,
    count_of,
    diagonal,
    on_real,
    total_inner,
    with_diagonal,
)
from jaxgraph._core.status import judge
from jaxgraph._core.target import by_platform
from jaxgraph._core.types import Array, Number, exportable
from jaxgraph.solvers.latent.descent import proximal_gradient
from jaxgraph.solvers.latent.problem import Candidate, LatentLikelihood
from jaxgraph.solvers.likelihood.admm import ROUND, Iterate, one_round
from jaxgraph.solvers.likelihood.dual_ascent import ascend
from jaxgraph.solvers.likelihood.problem import (
    EXTRA_ACCURACY,
    SPARE_ROUNDS,
    Limits,
    above_every_slope,
    common_units,
    usable_start,
)

# Up to this many variables an eigendecomposition is cheap, and ADMM works alone.
MOST_FOR_ADMM_ALONE = 64


@exportable
class LatentSolution(NamedTuple):
    """Θ and L, where Θ − L is positive definite, converged or not."""

    sparse: Array
    low_rank: Array
    rank: Array
    residual: Array
    iterations: Array
    status: Array


@jit()
def sparse_minus_low_rank(
    covariance: Array,
    penalty: Number,
    rank_penalty: Number,
    *,
    start: LatentSolution | None = None,
    tol: Number = 1e-3,
    max_iter: Number = 2_000,
) -> LatentSolution:
    """Minimise `tr S(Θ − L) − log det(Θ − L) + penalty·Σ_{i≠j} |θ_ij| + rank_penalty·tr L`, L ⪰ 0.

    The solution has Θ as `sparse` and L as `low_rank`. This is `LatentGraphicalLasso`'s solver.

    Args:
        covariance: S, (p, p), in any units.
        penalty: One number, or one for each pair, where `inf` forbids it.
        rank_penalty: One number, or one for each variable.
        start: An earlier solution. Zeros are a cold start.
        tol: The largest optimality violation accepted, on the correlation scale.
        max_iter: The most steps.

    >>> solution = sparse_minus_low_rank(jnp.eye(6) + 1, 0.3, 0.5)
    >>> int(solution.rank), int(jnp.count_nonzero(solution.sparse))
    (1, 6)
    """
    (matrix,) = matrices = as_groups(covariance)
    units = common_units(matrices)
    large = above_every_slope(matrices / units, jnp.ones(1, matrix.dtype))
    found = separate(
        matrix / units,
        with_diagonal(capped_penalty(like(matrix, penalty), large, 1 / units), 0),
        like(matrix, rank_penalty) / diagonal(units),
        usable_start(0 * matrix if start is None else start.sparse, matrices / units, units)[0],
        tol=tol,
        max_iter=max_iter,
    )
    return found._replace(sparse=found.sparse / units, low_rank=found.low_rank / units)


def separate(
    covariance: Array,
    sparsity: Array,
    trace: Array,
    start: Array,
    *,
    tol: Number,
    max_iter: Number,
    size: Array | None = None,
) -> LatentSolution:
    """Minimise `tr S(Θ − L) − log det(Θ − L) + Σ sparsity·|Θ| + Σ trace·diag L` over L ⪰ 0.

    `covariance` is (p, p) with a diagonal near 1, and `start` is a positive definite Θ.
    """
    problem = LatentLikelihood(average_with_transpose(covariance), sparsity, trace, size)
    inputs = lax.stop_gradient((problem, start, tol, max_iter))
    found = in_turn_on_cpu(_solve, covariance.size)(*inputs)
    sparse, low_rank = differentiate_as(
        _at_same_rank, found[:2], (problem, found.rank, found.status)
    )
    return found._replace(sparse=sparse, low_rank=low_rank)


def _at_same_rank(parts: tuple[Array, Array], inputs: tuple[LatentLikelihood, Array, Array]) -> Any:
    """Both parts, with the derivative that keeps them optimal at the same graph and rank.

    L is written BBᵀ. Rotating B changes nothing, so a term that is zero here pins it.
    """
    (sparse, low_rank), (problem, rank, status) = parts, inputs
    values, vectors = eigh(low_rank)
    used = jnp.broadcast_to(jnp.arange(len(values)) >= len(values) - rank, vectors.shape)
    root = jnp.where(used, vectors * jnp.sqrt(jnp.abs(values)), 0)

    def condition(both: Array, problem: LatentLikelihood) -> Array:
        descent = inverse(both[0] - both[1] @ both[1].T) - problem.covariance
        pull, turn = descent + jnp.diag(problem.trace), root.T @ both[1]
        of_root = (pull + pull.T) @ both[1] + root @ (turn - turn.T)
        return jnp.stack([problem.sparsity * jnp.sign(sparse) - descent, of_root])

    free = jnp.stack([(sparse != 0) | (problem.sparsity == 0), used])
    both = follow(condition, jnp.stack([sparse, root]), (problem,), free, status == 0, total_inner)
    return average_with_transpose(both[0]), both[1] @ both[1].T


def first_directions(like: Array, size: Array | None) -> Array:
    """Random directions from which to search for the low-rank part of a (p, p) matrix."""
    p = len(like)
    # Only speed depends on how many, since ADMM takes over if the rank is higher. p is rounded up,
    # so that a padded problem follows the same directions.
    shape = p, (p + -p % 32) // 14 + 6
    return on_real(jax.random.normal(jax.random.key(0), shape, like.dtype).T, size).T


def _solve(
    problem: LatentLikelihood, start: Array, tol: Number, max_iter: Number
) -> LatentSolution:
    limits = Limits(tol, tol / EXTRA_ACCURACY, max_iter)
    best, steps = by_platform(problem, start, limits, cpu=_by_descent, default=_by_dual_ascent)
    best, steps = _by_admm(problem, best, steps, limits)
    return LatentSolution(*best[:3], best.residual, steps, judge(best.residual, tol))


def _by_descent(problem: LatentLikelihood, start: Array, limits: Limits) -> tuple[Candidate, Array]:
    if len(start) <= MOST_FOR_ADMM_ALONE:
        return problem.blank(), jnp.int32(0)
    directions = first_directions(start, problem.size)
    sparse, factors, steps = proximal_gradient(
        problem, start, directions, tol=limits.aim, max_iter=limits.max_iter
    )
    return problem.certify(sparse, factors, limits.tol), steps


def _by_dual_ascent(
    problem: LatentLikelihood, start: Array, limits: Limits
) -> tuple[Candidate, Array]:
    """The factors make the dual so well conditioned that a warm start would gain little."""
    variances = with_diagonal(jnp.zeros_like(problem.covariance), diagonal(problem.covariance))
    end = ascend(problem.as_group, variances[None], limits)
    found = problem.with_best_factors(end.precision[0], limits.tol)
    return pick(jnp.isfinite(found.residual), found, problem.blank()), end.rounds


def _by_admm(
    problem: LatentLikelihood, start: Candidate, steps: Array, limits: Limits
) -> tuple[Candidate, Array]:
    """Improve `start`, which took `steps`, unless it is within the tolerance already."""
    State = tuple[Candidate, Iterate, Array, Array]  # with its rounds, and those within `tol`
    tol, aim, max_iter = limits

    def advance(state: State, budget: Array) -> Progress[State]:
        (best, point, rounds, spare), count = state, jnp.minimum(ROUND, budget)
        point = one_round(problem.as_group, None, point, rounds, count)
        new = problem.with_best_factors(average_with_transpose(point.sparse[0]), tol)
        better = pick(new.residual < best.residual, new, best)
        state = better, point, rounds + 1, spare + (best.residual <= tol)
        return Progress(state, better.residual, count)

    p = count_of(problem.size, len(start.sparse), start.sparse.dtype)
    rho = (p / on_real(jnp.diagonal(start.sparse), problem.size).sum()) ** 2
    sparse, dual, low_rank = start.sparse[None], start.descent[None], start.low_rank[None]
    point = Iterate(sparse, dual, rho, rho[None], None, rho, low_rank)
    spare = jnp.where(start.residual <= tol, SPARE_ROUNDS, 0).astype(jnp.int32)
    first = Progress((start, point, jnp.int32(0), spare), start.residual, steps)
    end = iterate(advance, first, tol=aim, max_iter=max_iter, halt=lambda s: s[3] >= SPARE_ROUNDS)
    return end.state[0], end.iterations
