"""Uncertified solves of a penalised likelihood, for ranking penalties and graphs.

Ranking needs only a graph and a loss. On ill-conditioned data the dual gives both in a fraction of
the sweeps that it takes to recover an accurate precision.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jaxgraph._core.blocks import in_turn
from jaxgraph._core.numerics.factor import inverse_and_log_determinant
from jaxgraph._core.numerics.linalg import (
    average_with_transpose,
    inner,
    inverse_diagonal,
    on_real_pairs,
)
from jaxgraph._core.target import by_platform
from jaxgraph._core.types import Array, Number, Route
from jaxgraph.solvers.likelihood.admm import by_admm
from jaxgraph.solvers.likelihood.dual_ascent import ascend
from jaxgraph.solvers.likelihood.penalties import BuiltInPenalty
from jaxgraph.solvers.likelihood.problem import Likelihood, Limits
from jaxgraph.solvers.likelihood.sweeps import Sweeps, sweep

# A loss is second order in the error. On real data, this leaves a score right to about 1% of its
# change from one level of a path to the next.
APPROXIMATE_TOL = 3e-3
# Real data take 5 to 40 sweeps, or as many rounds of dual ascent.
APPROXIMATE_STEPS = 1_000


class Approximation(NamedTuple):
    """A rough answer. Only `covariance` is sure to be positive definite."""

    precision: Array  # (k, p, p), sparse
    covariance: Array  # near its inverse
    solved: Array
    switch_solver: Array  # whether dual ascent would have been quicker than sweeps

    @classmethod
    def empty(cls, covariance: Array) -> "Approximation":
        """The graph with no edges."""
        precision = inverse_diagonal(covariance)
        solved = jnp.isfinite(precision).all()
        return cls(precision, inverse_diagonal(precision), solved, jnp.zeros_like(solved))

    def losses(self, sample: Array) -> Array:
        """Each group's tr SΩ − log det Ω, for the sample covariance S.

        With W for Ω⁻¹ that is tr (S − W)Ω + log det W + p, a form in which the errors of W and Ω
        cancel to first order.
        """
        gaps = inner(sample - self.covariance, self.precision).sum((1, 2))
        return gaps + inverse_and_log_determinant(self.covariance)[1] + sample.shape[-1]

    def held_out_losses(self, sample: Array, size: Array | None) -> Array:
        """Each group's tr SW⁻¹ + log det W, for the covariance S of other rows."""
        inverse, log_determinant = inverse_and_log_determinant(self.covariance)
        return inner(on_real_pairs(sample, size), inverse).sum((1, 2)) + log_determinant


def tolerance_at(level: Array) -> Array:
    """The tolerance of an approximate solve at this share of the largest penalty."""
    # Far down a path, the error must still be small beside the penalty.
    return jnp.minimum(APPROXIMATE_TOL, 0.02 * level)


def solve_approximately(
    covariance: Array,
    penalty: BuiltInPenalty,
    weights: Array,
    start: Approximation,
    *,
    tol: Number = APPROXIMATE_TOL,
    max_iter: Number = APPROXIMATE_STEPS,
    cap: Number | None = None,
    route: Route,
    size: Array | None = None,
) -> Approximation:
    """Solve the problem of `penalized_likelihood` roughly, from the answer to a nearby one."""
    problem = Likelihood(covariance, weights, penalty, route.mesh, size)
    limits = Limits(tol, tol, max_iter)
    if cap is not None:
        fit = by_admm(problem, start.precision, limits, cap)
        inverse = inverse_and_log_determinant(fit.precision)[0]
        return Approximation(fit.precision, inverse, fit.status == 0, start.switch_solver)
    if route.mesh or route.resumes:
        return _by_dual_ascent(
            problem, limits, start._replace(switch_solver=jnp.array(route.resumes))
        )
    on_cpu = in_turn(_by_sweeps, covariance.size)
    return by_platform(problem, limits, start, cpu=on_cpu, default=_by_dual_ascent)


def _by_dual_ascent(problem: Likelihood, limits: Limits, start: Approximation) -> Approximation:
    problem = problem._replace(covariance=average_with_transpose(problem.covariance))
    # Dual ascent converges more slowly, so it must aim lower to leave as few wrong edges.
    end = ascend(problem, start.covariance, limits._replace(aim=limits.tol / 3), rough=True)
    return Approximation(end.precision, end.fitted, end.error <= limits.tol, start.switch_solver)


def _by_sweeps(problem: Likelihood, limits: Limits, start: Approximation) -> Approximation:
    first = Sweeps.start(problem.nearly_feasible(start.covariance), start.precision)
    tol, most = jnp.full_like(first.error, limits.tol), jnp.int32(limits.max_iter)
    end = sweep(problem, first, tol=tol, max_sweeps=most, persist=True)
    return Approximation(
        average_with_transpose(end.rows), end.fitted, end.error <= tol, end.switch_solver
    )
