"""The penalised Gaussian likelihood of k groups: one engine for every convex penalty."""

from typing import Any, NamedTuple

import chex
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh

from jaxgraph.core.compiled import compiled
from jaxgraph.core.derivatives import differentiate_as, no_derivative
from jaxgraph.core.driver import Progress, begin, iterate, pick
from jaxgraph.core.factor import eigenvalues, inverse, log_determinant
from jaxgraph.core.linalg import average_with_transpose, diagonal, inner, transpose, with_diagonal
from jaxgraph.core.status import Status, first_failure, flag, judge
from jaxgraph.core.types import Array, Number
from jaxgraph.solvers._admm import Splitting, admm_step, split_at
from jaxgraph.solvers._descent import Likelihood, Point, blank_point, descend
from jaxgraph.solvers._likelihood_derivative import below_cap, follow_optimum
from jaxgraph.solvers.penalties import Penalty, SparseGroupPenalty

_ADMM_STEPS = 10
_SPARE_ROUNDS = 4


class LikelihoodSolution(NamedTuple):
    """Sparse, symmetric, positive definite precision matrices, converged or not."""

    precision: Array  # (k, p, p)
    losses: Array  # (k,) tr SΩ − log det Ω
    descent: Array  # at the optimum, a subgradient of the penalty
    residual: Array
    iterations: Array
    status: Array


class _State(NamedTuple):
    best: Point
    residual: Array
    ceiling: Array  # the objective at the start
    splitting: Splitting
    rounds: Array
    spare_rounds: Array  # taken since the residual reached `tol`


@compiled("mesh")
def penalized_likelihood(
    covariance: Array,
    penalty: Penalty,
    *,
    weights: Array | None = None,
    max_eigenvalue: Number | None = None,
    start: Array | None = None,
    tol: Number = 1e-3,
    aim: Number | None = None,
    max_iter: Number = 5_000,
    mesh: Mesh | None = None,
) -> LikelihoodSolution:
    """Minimise `Σ_t weights[t]·(tr S_t Ω_t − log det Ω_t) + penalty(Ω)`.

    `covariance` is (k, p, p) with a diagonal near 1, and `start` is positive definite. The
    residual is the largest distance of a negative gradient from the penalty's subdifferential.
    It must reach `tol`, and is then pushed for a few more rounds towards `aim`, by default tol/5.

    Gradient steps come first, since each needs only a Cholesky factorisation. If they stall, ADMM
    takes over, and a few gradient steps after each round polish its sparse iterate: they remove
    the errors of high curvature, on which ADMM is slowest.

    >>> from jaxgraph.solvers import SparseGroupPenalty
    >>> lasso = SparseGroupPenalty(sparsity=0.3 * (1 - jnp.eye(2)))
    >>> solution = penalized_likelihood(jnp.array([[[1.0, 0.8], [0.8, 1.0]]]), lasso)
    >>> round(float(solution.precision[0, 0, 1]), 2)
    -0.67
    """
    k, p, _ = covariance.shape
    chex.assert_shape(covariance, (k, p, p))
    weights = jnp.ones(k, covariance.dtype) if weights is None else weights.astype(covariance.dtype)
    covariance = average_with_transpose(covariance)
    if start is None:
        start = with_diagonal(jnp.zeros_like(covariance), 1 / diagonal(covariance))
    terms, limits = (
        (covariance, weights, penalty),
        (max_eigenvalue, start, tol, tol / 5 if aim is None else aim),
    )
    solution = _minimize(
        Likelihood(*lax.stop_gradient(terms), mesh), *lax.stop_gradient(limits), max_iter
    )
    if not isinstance(penalty, SparseGroupPenalty):
        terms = no_derivative(terms, f"a {type(penalty).__name__}")
    trusted = (solution.status == 0) & below_cap(solution.precision, max_eigenvalue)
    precision, losses, descent = differentiate_as(_with_by_products, solution[:3], (terms, trusted))
    return solution._replace(precision=precision, losses=losses, descent=descent)


def _with_by_products(answer: tuple[Array, ...], inputs: tuple[Any, Array]) -> tuple[Array, ...]:
    (covariance, weights, penalty), trusted = inputs
    precision = follow_optimum(
        lambda _, fixed: fixed, answer[0], covariance, weights, penalty, trusted
    )
    losses = inner(covariance, precision).sum((1, 2)) - log_determinant(precision)
    return precision, losses, weights[:, None, None] * (inverse(precision) - covariance)


def _minimize(
    problem: Likelihood,
    cap: Number | None,
    start: Array,
    tol: Number,
    aim: Number,
    max_iter: Number,
) -> LikelihoodSolution:
    weights, p = problem.weights, start.shape[-1]

    def advance(state: _State, budget: Array) -> Progress[_State]:
        first = state.rounds == 0
        steps = jnp.where(first, 0, jnp.minimum(_ADMM_STEPS, budget - 1))
        # ADMM's proof of convergence needs ρ to settle, so balancing grows rarer.
        period = jnp.where(state.rounds < 20, 5, 10)
        adapting = (state.rounds < 20) | (state.rounds % 10 == 0)
        splitting = lax.fori_loop(
            0,
            steps,
            lambda i, s: admm_step(problem, cap, s, adapting & ((i + 1) % period == 0)),
            state.splitting,
        )
        tilted = _tilt(problem, splitting.multiplier)
        point, at_start, more = descend(
            tilted,
            with_diagonal(splitting.sparse, diagonal(splitting.sparse) + splitting.lift[:, None]),
            splitting.safe_step,
            polish=~first,
            tol=aim,
            max_iter=budget - steps,
        )
        residual = tilted.residual(point, tol)
        ceiling = jnp.where(first, at_start, state.ceiling)
        if cap is None:  # never return worse than the start, which majorisation relies on
            better = first | (point.objective <= ceiling + problem.rounding(point.precision))
        else:
            better = jnp.isfinite(point.objective)
            residual = jnp.maximum(residual, _cap_violation(point, splitting.multiplier, cap))
        better &= (state.residual > tol) | (residual < state.residual)
        fresh = split_at(problem, point, splitting.multiplier)
        state = _State(
            pick(better, point, state.best),
            jnp.where(better, residual, state.residual),
            ceiling,
            pick(first, fresh, splitting),
            state.rounds + 1,
            state.spare_rounds + (state.residual <= tol),
        )
        return Progress(state, state.residual, steps + more)

    def unbounded(state: _State) -> Array:
        # All but the log-determinant scales with Ω, so if that part is negative, cΩ falls for ever.
        return (state.best.linear < 0) & (cap is None)

    blank = blank_point(start)
    unknown, zero = blank.objective, blank.descent
    splitting = Splitting(
        start, zero, unknown, 0.5 / weights.max(), zero[:, 0, 0], None if cap is None else zero
    )
    progress = begin(
        _State(blank, unknown, unknown, splitting, jnp.int32(0), jnp.int32(0)), unknown
    )
    state, residual, iterations = iterate(
        advance,
        progress,
        tol=aim,
        max_iter=max_iter,
        halt=lambda s: unbounded(s) | jnp.isnan(s.ceiling) | (s.spare_rounds >= _SPARE_ROUNDS),
    )
    status = first_failure(
        flag(jnp.isnan(state.ceiling), Status.NUMERICAL_FAILURE),
        flag(unbounded(state), Status.INDEFINITE_COVARIANCE),
        judge(residual, tol),
    )
    best = state.best
    losses = best.losses
    if state.splitting.multiplier is not None:
        losses -= inner(state.splitting.multiplier, best.precision).sum((1, 2)) / weights
    precision = jnp.where(jnp.tri(p, dtype=bool), best.precision, transpose(best.precision))
    return LikelihoodSolution(precision, losses, best.descent, residual, iterations, status)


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
