"""Over-relaxed ADMM for a penalised Gaussian likelihood, with a cap on the eigenvalues.

This is the method of Danaher, Wang and Witten, and of Zhu and Li. Each step takes an
eigendecomposition, but needs no feasible start, and can prove that there is no minimum. Hidden
factors add a third block, and the steps hardly slow where it can stand in for the sparse one.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxgraph._core.numerics.driver import Progress, begin, iterate, pick
from jaxgraph._core.numerics.factor import eigenvalues, eigh, from_spectrum
from jaxgraph._core.numerics.linalg import (
    average_with_transpose,
    count_of,
    diagonal,
    inner,
    inverse_diagonal,
    on_real_pairs,
    total_inner,
    with_diagonal,
)
from jaxgraph._core.sharding import split_over
from jaxgraph._core.status import Status, first_failure, flag, judge
from jaxgraph._core.types import Array, Number
from jaxgraph.solvers.likelihood.problem import Best, Likelihood, LikelihoodSolution, Limits, Point

# Within the range 1.5 to 1.8 that Boyd et al. advise for over-relaxation.
_RELAXATION = 1.7
# Steps between certificates.
ROUND = 10


class Iterate(NamedTuple):
    """The variables of ADMM."""

    sparse: Array
    dual: Array  # a subgradient of the penalty at `sparse`
    rho: Array
    lift: Array  # (k,) on the diagonal, restores the smallest eigenvalue that thresholding lowered
    multiplier: Array | None  # of the eigenvalue cap
    linear: Array  # the objective without its log-determinants, at the last dense iterate
    low_rank: Array | None = None

    @property
    def whole(self) -> Array:
        """What the dense iterate must equal."""
        return self.sparse if self.low_rank is None else self.sparse - self.low_rank


class _State(NamedTuple):
    best: Best
    admm: Iterate
    rounds: Array


def by_admm(
    problem: Likelihood, start: Array | None, limits: Limits, cap: Number | None
) -> LikelihoodSolution:
    """Solve from `start`, or from the empty graph, keeping the eigenvalues within `cap`."""
    weights, (tol, aim, max_iter) = problem.weights, limits

    def advance(state: _State, budget: Array) -> Progress[_State]:
        first = state.rounds == 0  # only evaluates the start
        steps = jnp.where(first, 0, jnp.minimum(ROUND, budget))
        admm = one_round(problem, cap, state.admm, state.rounds, steps)
        tilted = _tilt(problem, admm.multiplier)
        point = tilted.at(with_diagonal(admm.sparse, diagonal(admm.sparse) + admm.lift[:, None]))
        residual = tilted.residual(point, tol)
        best = state.best._replace(ceiling=jnp.where(first, point.objective, state.best.ceiling))
        if cap is None or admm.multiplier is None:
            allowed = first | problem.no_worse(point, best.ceiling)
        else:
            allowed = jnp.isfinite(point.objective)
            residual = jnp.maximum(residual, _cap_violation(point, admm.multiplier, cap))
        best = best.after_round(point, residual, allowed, tol)
        admm = pick(first, _start(problem, point, admm), admm)
        return Progress(_State(best, admm, state.rounds + 1), best.residual, steps)

    def unbounded(state: _State) -> Array:
        # All but the log-determinant scales with Ω, so if that part is negative, cΩ falls for ever.
        return ((state.best.point.linear < 0) | (state.admm.linear < 0)) & (cap is None)

    start = inverse_diagonal(problem.covariance) if start is None else start
    blank = Best.unevaluated(start)
    unknown, zero, lift = blank.residual, blank.point.descent, blank.point.losses
    admm = Iterate(start, zero, unknown, lift, None if cap is None else zero, unknown)
    progress = begin(_State(blank, admm, jnp.int32(0)), unknown)
    state, residual, iterations = iterate(
        advance, progress, tol=aim, max_iter=max_iter, halt=lambda s: unbounded(s) | s.best.finished
    )
    status = first_failure(
        flag(jnp.isnan(state.best.ceiling), Status.NUMERICAL_FAILURE),
        flag(unbounded(state), Status.INDEFINITE_COVARIANCE),
        judge(residual, tol),
    )
    best = state.best.point
    if state.admm.multiplier is not None:
        tilt = inner(state.admm.multiplier, best.precision).sum((1, 2)) / weights
        best = best._replace(losses=best.losses - tilt)
    precision = average_with_transpose(best.precision)  # rounding can part the two triangles
    return LikelihoodSolution(precision, best.losses, best.descent, residual, iterations, status)


def _start(problem: Likelihood, point: Point, blank: Iterate) -> Iterate:
    """Start from `point`, with ρ at the curvature of its typical eigenvalue."""
    p = count_of(problem.size, point.precision.shape[-1], point.linear.dtype)
    mean_log_eigenvalue = (point.linear - point.objective) / (p * problem.weights.sum())
    rho = problem.weights.mean() * jnp.exp(-2 * mean_log_eigenvalue)
    # Moreau's identity projects the descent direction onto the penalty's subgradients.
    moved = point.precision + point.descent / rho
    dual = rho * (moved - problem.penalty.prox(moved, 1 / rho))
    return blank._replace(dual=dual, rho=rho, linear=point.linear)


def one_round(
    problem: Likelihood, cap: Number | None, start: Iterate, done: Array, steps: Array
) -> Iterate:
    """Take some steps, after so many rounds."""
    # The proof of convergence needs ρ to settle. It is balanced twice a round at first, and then
    # once in ten rounds.
    early = done < 20
    period, adapting = jnp.where(early, ROUND // 2, ROUND), early | (done % 10 == 0)
    return lax.fori_loop(
        0, steps, lambda i, old: _step(problem, cap, old, adapting & ((i + 1) % period == 0)), start
    )


def _step(problem: Likelihood, cap: Number | None, state: Iterate, adapt: Array) -> Iterate:
    """Take one step. If `adapt`, then move ρ so that the primal and dual errors fall together."""
    rho, weights, before = state.rho, problem.weights[:, None], state.whole
    values, vectors = split_over(
        problem.mesh, eigh, rho * before - state.dual - weights[..., None] * problem.covariance
    )
    root = jnp.sqrt(values**2 + 4 * rho * weights)
    # The positive root of ρx² − values·x − w, in the form that does not cancel.
    spectrum = jnp.where(values > 0, (values + root) / (2 * rho), 2 * weights / (root - values))
    multiplier = None
    if cap is not None:
        excess = jnp.maximum(values + weights / cap - rho * cap, 0)
        multiplier = average_with_transpose(from_spectrum(excess, vectors))
        spectrum = jnp.minimum(spectrum, cap)
    dense = average_with_transpose(from_spectrum(spectrum, vectors))

    moved = _RELAXATION * dense + (1 - _RELAXATION) * before + state.dual / rho
    if problem.trace is None or state.low_rank is None:
        after = sparse = problem.penalty.prox(moved, 1 / rho)
        low_rank = None
    else:
        sparse = problem.penalty.prox(moved + state.low_rank, 1 / rho)
        gains, directions = eigh(sparse - moved - jnp.diag(problem.trace) / rho)
        low_rank = average_with_transpose(from_spectrum(jnp.maximum(gains, 0), directions))
        after = sparse - low_rank
    dual = rho * (moved - after)

    def size(matrices: Array) -> Array:
        return jnp.sqrt(total_inner(matrices, matrices)) + 1e-12

    primal_error = size(dense - after) / size(on_real_pairs(after, problem.size))
    dual_error = rho * size(after - before) / size(dual)
    # The two errors are noisy, so ρ moves by a factor of 5 at most.
    factor = jnp.clip(jnp.sqrt(primal_error / dual_error), 1 / 5, 5)
    # Outside this range, one of the two terms in each update is lost to float32's rounding.
    balanced = jnp.clip(rho * factor, 1e-8, 1e6)
    weakest = vectors[:, None, :, 0]
    lift = jnp.maximum(inner(weakest @ (dense - after), weakest)[:, 0, 0], 0)
    linear = total_inner(weights[..., None] * problem.covariance, dense)
    linear += problem.penalty.value(dense)
    rho = jnp.where(adapt, balanced, rho)
    return Iterate(sparse, dual, rho, lift, multiplier, linear, low_rank)


def _tilt(problem: Likelihood, multiplier: Array | None) -> Likelihood:
    """The problem without its cap, but with the cap's Lagrange term."""
    if multiplier is None:
        return problem
    return problem._replace(
        covariance=problem.covariance + multiplier / problem.weights[:, None, None]
    )


def _cap_violation(point: Point, multiplier: Array, cap: Number) -> Array:
    """The relative excess over the cap, or the failure of complementary slackness."""
    excess = eigenvalues(point.precision).max() / cap - 1
    return jnp.maximum(excess, jnp.abs(multiplier - multiplier @ point.precision / cap).max())
