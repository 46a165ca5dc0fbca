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
from jaxgraph.solvers.likelihood._admm import AdmmState, admm_step, start_admm
from jaxgraph.solvers.likelihood._derivative import below_cap, follow_optimum
from jaxgraph.solvers.likelihood._descent import Likelihood, Point, blank_point, descend, first_step
from jaxgraph.solvers.likelihood.penalties import Penalty, SparseGroupPenalty

# Steps of ADMM between polishes. Ten eigendecompositions make the polish's cost a small share.
_ADMM_STEPS = 10
# Once within `tol`, the solver aims this many times lower, so that the answer still meets `tol`
# when it is checked in float64. It gives up on that after `_SPARE_ROUNDS`.
EXTRA_ACCURACY = 5
_SPARE_ROUNDS = 4
# ADMM's proof of convergence needs ρ to settle. It is balanced twice a round for this many
# rounds, and then once in every `_LATE_PERIOD` rounds.
_EARLY_ROUNDS, _LATE_PERIOD = 20, 10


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
    admm: AdmmState
    rounds: Array
    spare_rounds: Array  # taken since the residual reached `tol`


def diagonal_start(covariance: Array) -> Array:
    """The best precision with no edges, from which a solve begins when nothing better is known."""
    return with_diagonal(jnp.zeros_like(covariance), 1 / diagonal(covariance))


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
    start = diagonal_start(covariance) if start is None else start
    terms, limits = (
        (covariance, weights, penalty),
        (max_eigenvalue, start, tol, tol / EXTRA_ACCURACY if aim is None else aim),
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
        early = state.rounds < _EARLY_ROUNDS
        period = jnp.where(early, _ADMM_STEPS // 2, _ADMM_STEPS)
        adapting = early | (state.rounds % _LATE_PERIOD == 0)
        admm = lax.fori_loop(
            0,
            steps,
            lambda i, s: admm_step(problem, cap, s, adapting & ((i + 1) % period == 0)),
            state.admm,
        )
        tilted = _tilt(problem, admm.multiplier)
        point, at_start, more = descend(
            tilted,
            with_diagonal(admm.sparse, diagonal(admm.sparse) + admm.lift[:, None]),
            admm.safe_step,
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
            residual = jnp.maximum(residual, _cap_violation(point, admm.multiplier, cap))
        better &= (state.residual > tol) | (residual < state.residual)
        fresh = start_admm(problem, point, admm.multiplier)
        state = _State(
            pick(better, point, state.best),
            jnp.where(better, residual, state.residual),
            ceiling,
            pick(first, fresh, admm),
            state.rounds + 1,
            state.spare_rounds + (state.residual <= tol),
        )
        return Progress(state, state.residual, steps + more)

    def unbounded(state: _State) -> Array:
        # All but the log-determinant scales with Ω, so if that part is negative, cΩ falls for ever.
        return (state.best.linear < 0) & (cap is None)

    blank = blank_point(start)
    unknown, zero = blank.objective, blank.descent
    admm = AdmmState(
        start, zero, unknown, first_step(weights), zero[:, 0, 0], None if cap is None else zero
    )
    progress = begin(_State(blank, unknown, unknown, admm, jnp.int32(0), jnp.int32(0)), unknown)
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
    if state.admm.multiplier is not None:
        losses -= inner(state.admm.multiplier, best.precision).sum((1, 2)) / weights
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
