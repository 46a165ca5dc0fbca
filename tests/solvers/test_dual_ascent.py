"""The likelihood solver whose steps are matrix products, with no other method to finish for it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxgraph as jg
from benchmarks.counter import count
from jaxgraph._core.numerics.linalg import positive_part
from jaxgraph.solvers import FusedPenalty, SparseGroupPenalty
from jaxgraph.solvers.likelihood.dual_ascent import by_dual_ascent
from jaxgraph.solvers.likelihood.problem import Likelihood, Limits
from tests import data
from tests.optional import optional
from tests.oracles import latent, likelihood

cp = optional("cvxpy")

P = 40
OFF = 1 - np.eye(P, dtype=np.float32)
CHAIN = likelihood.correlations([data.chain(100, P)])


@jax.jit
def solve(covariance, penalty, weights=None, start=None, tol=1e-3):
    weights = jnp.ones(len(covariance)) if weights is None else weights
    problem = Likelihood(covariance, weights, penalty, None, None)
    return by_dual_ascent(problem, start, Limits(tol, tol / 5, 2000))


@pytest.mark.parametrize("level", [0.5, 0.1, 0.01])
@pytest.mark.parametrize(
    "rows",
    [
        data.factor(60, P),
        data.chain(10, P),
        data.collinear(200, P),
        data.hub(30, P, 30),
        data.chain(30, P)[:, [0, *range(P - 1)]],
    ],
    ids=["factor", "n<p", "collinear", "hub", "duplicated"],
)
def test_hard_problems_pass_the_certificate_in_float64(rows, level):
    correlation = likelihood.correlations([rows])
    fit = solve(correlation, SparseGroupPenalty(sparsity=level * OFF))
    assert fit.status == 0 and likelihood.violation(correlation, fit.precision, level) < 1e-3


def test_pairs_may_be_free_or_all_but_forbidden():
    weights = np.where(np.eye(P, k=1) + np.eye(P, k=-1), 0, 10 * OFF).astype(np.float32)
    fit = solve(CHAIN, SparseGroupPenalty(sparsity=weights))
    assert_allclose(fit.precision[0], likelihood.on_graph(CHAIN[0], weights == 0), atol=3e-3)


def test_an_indefinite_covariance_is_solved_only_if_bounded():
    correlation = np.eye(P)[None].copy()
    correlation[0, :3, :3] = 1.6 * np.eye(3) - 0.6
    fit = solve(correlation, SparseGroupPenalty(sparsity=0.2 * OFF))
    assert likelihood.violation(correlation, fit.precision, 0.2) < 1e-3
    assert solve(correlation, SparseGroupPenalty(sparsity=0.05 * OFF)).status != 0


def test_a_start_saves_rounds_and_float64_goes_further(x64):
    correlation = likelihood.correlations([data.factor(60, P)])
    penalty = SparseGroupPenalty(sparsity=0.1 * np.float64(OFF))
    cold = solve(correlation, penalty, start=np.eye(P)[None], tol=1e-9)
    assert likelihood.violation(correlation, cold.precision, 0.1) < 1e-9
    rough = solve(correlation, penalty, start=np.eye(P)[None], tol=1e-4).precision
    assert solve(correlation, penalty, start=rough, tol=1e-9).iterations < cold.iterations


@pytest.mark.parametrize("kind", ["group", "all", "adjacent"])
def test_groups_of_unequal_weight_agree_with_cvxpy(kind):
    correlation, off = likelihood.correlations(data.chains((40, 70, 150), 6)), OFF[:6, :6]
    weights = np.float32([0.2, 1, 3])
    if kind == "group":
        penalty = SparseGroupPenalty(sparsity=0.04 * off, group=0.05 * off)
        expected = likelihood.solve(correlation, 0.04 * off, 0.05, weights=weights)
    else:
        penalty = FusedPenalty(sparsity=0.04 * off, fusion=0.03 * off, adjacent=kind != "all")
        expected = likelihood.solve(correlation, 0.04 * off, 0, 0.03, kind, weights)
    assert_allclose(solve(correlation, penalty, weights, tol=1e-4).precision, expected, atol=2e-3)


class Frobenius(NamedTuple):
    """A user's penalty that does not act entry by entry: the norm off the diagonal."""

    level: float

    def value(self, matrices):
        return self.level * jnp.linalg.norm(matrices * OFF[:8, :8])

    def prox(self, matrices, step):
        kept = jnp.maximum(1 - step * self.level**2 / self.value(matrices), 0)
        return jnp.where(OFF[:8, :8], kept, 1) * matrices

    def violation(self, matrices, descent):
        size = self.value(matrices)
        return jnp.abs(descent - self.level**2 * OFF[:8, :8] * matrices / jnp.where(size, size, 1))


def test_a_users_own_penalty_agrees_with_cvxpy():
    correlation = likelihood.correlations([data.factor(60, 8)])
    omega = cp.Variable((8, 8), symmetric=True)
    loss = cp.trace(correlation[0] @ omega) - cp.log_det(omega)
    cp.Problem(cp.Minimize(loss + 0.7 * cp.norm(cp.multiply(OFF[:8, :8], omega), "fro"))).solve()
    assert_allclose(solve(correlation, Frobenius(0.7)).precision[0], omega.value, atol=3e-3)


@pytest.mark.quick
def test_the_positive_part_is_that_of_an_eigendecomposition():
    vectors = np.linalg.qr(np.random.default_rng(0).normal(size=(P, P)))[0]
    values = np.geomspace(1e-6, 30, P) * (-1.0) ** np.arange(P)
    found = jax.jit(positive_part)(np.float32(vectors * values @ vectors.T))
    assert_allclose(found, vectors * values.clip(0) @ vectors.T, atol=2e-3)


def test_an_accelerator_finds_hidden_factors_with_hardly_an_eigendecomposition():
    rows = np.float32(data.with_factors(300, P, 3))
    rows = (rows - rows.mean(0)) / rows.std(0)
    fit, work = count(jg.LatentGraphicalLasso(penalty=0.1, rank_penalty=1).fit, rows)
    assert fit.rank == 3 and work.eigendecompositions <= 2
    assert latent.violation(np.corrcoef(rows.T), fit.precision, fit.low_rank, 0.1, 1) < 1e-3
