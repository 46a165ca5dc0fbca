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
from jaxgraph._core.numerics.driver import Progress, begin, iterate, pick
from jaxgraph._core.numerics.factor import (
    eigh,
    from_spectrum,
    inverse,
    inverse_and_log_determinant,
    inverse_factor,
)
from jaxgraph._core.numerics.linalg import (
    average_with_transpose,
    count_of,
    diagonal,
    inverse_diagonal,
    on_real,
    outer,
    total_inner,
    with_diagonal,
)
from jaxgraph._core.numerics.prox import shrink
from jaxgraph._core.status import judge
from jaxgraph._core.target import by_platform
from jaxgraph._core.types import Array, Number, exportable
from jaxgraph.solvers.likelihood.admm import ROUND, Iterate, one_round
from jaxgraph.solvers.likelihood.dual_ascent import ascend
from jaxgraph.solvers.likelihood.penalties import SparseGroupPenalty
from jaxgraph.solvers.likelihood.problem import (
    EXTRA_ACCURACY,
    SPARE_ROUNDS,
    Likelihood,
    Limits,
    above_every_slope,
    common_units,
    usable_start,
)

# Up to this many variables an eigendecomposition is cheap, and ADMM works alone.
MOST_FOR_ADMM_ALONE = 64


class Factors(NamedTuple):
    """Directions V, with VᵀΘ⁻¹V = I, along which hidden variables multiply the variance."""

    directions: Array  # (p, m)
    loadings: Array  # Θ⁻¹V
    image: Array  # (S − diag trace)·V
    gains: Array  # (m,) in ascending order; a direction is in use if its gain is above 1

    @property
    def used(self) -> Array:
        """The gains, with 1 for a direction that is not in use."""
        # A gain within 1e-4 of 1 is rounding.
        return jnp.where(self.gains > 1 + 1e-4, self.gains, 1)

    @property
    def low_rank(self) -> Array:
        """L."""
        return average_with_transpose(from_spectrum(1 - 1 / self.used, self.directions))

    @property
    def covariance(self) -> Array:
        """(Θ − L)⁻¹ − Θ⁻¹."""
        return from_spectrum(self.used - 1, self.loadings)


class Candidate(NamedTuple):
    """An answer with its certificate."""

    sparse: Array
    low_rank: Array
    rank: Array
    descent: Array  # (Θ − L)⁻¹ − S
    residual: Array


class LatentLikelihood(NamedTuple):
    """`tr S(Θ − L) − log det(Θ − L) + Σ sparsity·|Θ| + Σ trace·diag L`, with L ⪰ 0."""

    covariance: Array
    sparsity: Array  # (p, p)
    trace: Array  # (p,)
    size: Array | None = None  # of the variables that are not padding

    @property
    def lowered(self) -> Array:
        """S, with the trace penalty taken off its diagonal."""
        return with_diagonal(self.covariance, diagonal(self.covariance) - self.trace)

    @property
    def penalty(self) -> SparseGroupPenalty:
        """The penalty on Θ."""
        return SparseGroupPenalty(sparsity=self.sparsity)

    @property
    def as_group(self) -> Likelihood:
        """The problem as the graphical lassos' methods take it."""
        one = jnp.ones_like(self.trace[:1])
        return Likelihood(self.covariance[None], one, self.penalty, None, self.size, self.trace)

    def best_factors(
        self, inverse: Array, basis: Array, image: Array, ridge: Number = 0
    ) -> Factors:
        """The best L whose range lies in that of `basis`, for the Θ with this `inverse`.

        Its directions solve the eigenproblem `lowered·v = gain·Θ⁻¹v`, and `image` is
        `lowered @ basis`. `ridge` raises the diagonal of the basis's Gram matrix by that share, for
        columns that may be dependent.
        """
        loadings = inverse @ basis
        gram = basis.T @ loadings
        whitener = inverse_factor(with_diagonal(gram, (1 + ridge) * diagonal(gram) + 1e-30))
        whitener = jnp.nan_to_num(whitener)  # cuSOLVER's eigh is reported to fail on NaN
        small = whitener @ (basis.T @ image) @ whitener.T
        gains, vectors = eigh(jnp.nan_to_num(small))
        mixture = whitener.T @ vectors
        return Factors(basis @ mixture, loadings @ mixture, image @ mixture, gains)

    def blank(self) -> Candidate:
        """The empty graph, with no certificate."""
        zero = jnp.zeros_like(self.covariance)
        unknown = zero[0, 0] + jnp.inf
        return Candidate(inverse_diagonal(self.covariance), zero, jnp.int32(0), zero, unknown)

    def with_best_factors(self, sparse: Array, tol: Number) -> Candidate:
        """Certify Θ with its exact L. A strong factor magnifies an iterate's own errors."""
        inverse = inverse_and_log_determinant(sparse[None])[0][0]
        identity = jnp.eye(len(sparse), dtype=sparse.dtype)
        return self.certify(sparse, self.best_factors(inverse, identity, self.lowered), tol)

    def certify(self, sparse: Array, factors: Factors, tol: Number) -> Candidate:
        """Measure the violation from the two matrices alone.

        L is optimal exactly when a projected gradient step leaves it in place. As in the graphical
        lasso, a duality gap above ½ rules out convergence, since the problem may have no minimum.
        """
        low_rank = factors.low_rank
        inverse, log_determinant = inverse_and_log_determinant((sparse - low_rank)[None])
        descent = jnp.nan_to_num(inverse[0]) - self.covariance
        values, vectors = eigh(low_rank - descent - jnp.diag(self.trace))
        moved = jnp.abs(low_rank - from_spectrum(jnp.maximum(values, 0), vectors)).max()
        linear = total_inner(self.covariance, sparse) - total_inner(self.lowered, low_rank)
        gap = linear + total_inner(self.sparsity, jnp.abs(sparse)) - len(sparse)
        residual = jnp.maximum(self.penalty.violation(sparse, descent).max(), moved)
        residual = jnp.maximum(residual, jnp.where(jnp.abs(gap) > 0.5, 2 * tol, 0))
        residual = jnp.where(jnp.isfinite(log_determinant[0] + residual), residual, jnp.inf)
        rank = (factors.used > 1).sum(dtype=jnp.int32)
        return Candidate(sparse, low_rank, rank, descent, residual)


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
    sparse, factors, steps = _proximal_gradient(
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


class _Point(NamedTuple):
    sparse: Array
    factors: Factors
    descent: Array
    objective: Array
    violation: Array


class _State(NamedTuple):
    point: _Point
    step: Array
    shorts: Array  # the last few short spectral steps
    reference: Array  # a running mean of the objective, which a step must not exceed
    target: Array  # half the best violation so far
    stalled: Array  # steps since that was met
    steps: Array


def _evaluate(problem: LatentLikelihood, sparse: Array, old: Factors) -> _Point:
    inverse, log_determinant = (x[0] for x in inverse_and_log_determinant(sparse[None]))
    width = len(old.gains)
    # Search among the old directions and their preconditioned residuals, as LOBPCG does.
    search = sparse @ old.image - old.directions * old.gains
    search -= old.directions @ (old.loadings.T @ search)
    # A ridge keeps the search directions independent once some of them are mere rounding.
    ridge = jnp.repeat(jnp.array([0, 1e-4], sparse.dtype), width)
    basis = jnp.hstack([old.directions, search])
    image = jnp.hstack([old.image, problem.lowered @ search])
    found = problem.best_factors(inverse, basis, image, ridge)
    factors = Factors(*(x[..., width:] for x in found))
    used, descent = factors.used, inverse + factors.covariance - problem.covariance
    slope = problem.covariance + jnp.where(sparse > 0, 1, -1) * problem.sparsity
    objective = total_inner(slope, sparse) - log_determinant - (used - 1 - jnp.log(used)).sum()
    # How far the directions in use are from eigenvectors, in units of the covariance.
    off = jnp.abs(factors.image - factors.loadings * factors.gains).max(0)
    of_factors = (off * jnp.abs(factors.loadings).max(0) * (used > 1)).max()
    violation = jnp.maximum(problem.penalty.violation(sparse, descent).max(), of_factors)
    return _Point(sparse, factors, descent, objective, violation)


def _proximal_gradient(
    problem: LatentLikelihood, sparse: Array, directions: Array, *, tol: Number, max_iter: Number
) -> tuple[Array, Factors, Array]:
    """Step in Θ, with L minimised out, until 15 steps have failed to halve the violation.

    Without the factors the problem is well conditioned, and only L's leading directions are needed.
    They improve a little at each step, so no step decomposes a p × p matrix. Also counts the steps.
    """

    def advance(state: _State, _: Array) -> Progress[_State]:
        # The first steps move only the directions, so that no edge enters on account of a factor.
        old, moving = state.point, state.steps >= 3
        metric = outer(diagonal(old.sparse)) + old.sparse**2  # the inverse Hessian's diagonal
        step = moving * state.step * metric
        moved = shrink(old.sparse + step * old.descent, step * problem.sparsity)
        new = _evaluate(problem, moved, old.factors)
        rounding = 10 * jnp.finfo(sparse.dtype).eps * (diagonal(moved) + 1).sum()
        accept = new.objective <= state.reference + rounding

        change = new.sparse - old.sparse
        response = jnp.where(change != 0, old.descent - new.descent, 0)
        curvature = total_inner(change, response)
        long = total_inner(change, change / metric) / curvature
        short = curvature / total_inner(response, response * metric)
        convex = accept & (curvature > 0)
        shorts = jnp.where(convex, jnp.append(state.shorts[1:], short), state.shorts)
        # Take the long Barzilai–Borwein step if the short one nearly agrees, and otherwise the
        # least of the last three short ones. On real data that saves a fifth of the steps.
        spectral = jnp.where(convex, jnp.where(short < 0.8 * long, shorts.min(), long), state.step)

        point = pick(accept, new, old)
        on_target = (point.violation < state.target) | ~moving
        state = _State(
            point,
            jnp.where(accept, spectral, state.step / 4),
            shorts,
            point.objective + jnp.where(moving, 0.7 * (state.reference - point.objective), 0),
            jnp.where(on_target, point.violation / 2, state.target),
            jnp.where(on_target, 0, state.stalled + 1),
            state.steps + 1,
        )
        return Progress(state, jnp.where(moving, point.violation, jnp.inf), jnp.int32(1))

    unknown, zero = jnp.full_like(sparse[0, 0], jnp.inf), jnp.int32(0)
    blank = jnp.zeros_like(directions)
    factors = Factors(directions, blank, problem.lowered @ directions, blank[0])
    point = _Point(sparse, factors, jnp.zeros_like(sparse), unknown, unknown)
    step, shorts = jnp.full_like(unknown, 0.5), jnp.full(3, unknown)
    first = begin(_State(point, step, shorts, unknown, unknown, zero, zero), unknown)
    state, _, steps = iterate(
        advance, first, tol=tol, max_iter=max_iter, halt=lambda s: s.stalled >= 15
    )
    return average_with_transpose(state.point.sparse), state.point.factors, steps
