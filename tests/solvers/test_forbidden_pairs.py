"""An infinite penalty in a plain solver."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxgraph import solvers
from jaxgraph._core.target import as_accelerator
from jaxgraph.solvers import FusedPenalty, SparseGroupPenalty, penalized_likelihood
from tests import data
from tests.optional import optional
from tests.oracles import likelihood

cp = optional("cvxpy")

P = 6
S = likelihood.correlations(data.chains((200, 200), P))
OFF = 1 - np.eye(P)
PAIR = np.zeros((P, P), bool)
PAIR[2, 3] = PAIR[3, 2] = True  # a true edge
UNITS = np.outer(*[np.array([1e2, 1e-3, 1e4, 1e3, 1e-4, 1])] * 2)
PENALTIES = {
    "sparsity": lambda usual, own: SparseGroupPenalty(sparsity=own),
    "group": lambda usual, own: SparseGroupPenalty(sparsity=usual, group=own),
    "fused sparsity": lambda usual, own: FusedPenalty(sparsity=own, fusion=usual),
    "fusion": lambda usual, own: FusedPenalty(sparsity=usual, fusion=own),
}


def forbidding(usual):
    return jnp.where(PAIR, jnp.inf, usual)


def by_cvxpy(kind, cap=None):
    a, b = both = [cp.Variable((P, P), symmetric=True) for _ in S]
    total = sum(cp.trace(s @ x) - cp.log_det(x) for s, x in zip(S, both, strict=True))
    total += 0.05 * sum(cp.sum(cp.abs(cp.multiply(OFF, x))) for x in both)
    pairs = cp.vstack([cp.vec(cp.multiply(OFF, x), order="C") for x in both])
    if kind == "group":
        total += 0.05 * cp.sum(cp.norm(pairs, axis=0))
    elif kind != "sparsity":
        total += 0.05 * cp.norm1(pairs[0] - pairs[1])
    held = [a[2, 3] == b[2, 3]] + [a[2, 3] == 0] * (kind != "fusion")
    held += [x << cap * np.eye(P) for x in both if cap]
    cp.Problem(cp.Minimize(total), held).solve(cp.CLARABEL)
    return np.array([a.value, b.value])


@pytest.mark.parametrize("accelerator", [False, True])
@pytest.mark.parametrize("kind", PENALTIES)
def test_it_is_the_constrained_optimum_in_any_units(kind, accelerator):
    def solve(units):
        usual = 0.05 * OFF * units
        return penalized_likelihood(S * units, PENALTIES[kind](usual, forbidding(usual)))

    each = np.stack([1 + 0 * UNITS, UNITS, 1 / UNITS])
    with as_accelerator(accelerator):
        found = jax.jit(jax.vmap(solve))(each)
    assert not found.status.any()
    for precision, units in zip(np.asarray(found.precision), each, strict=True):
        assert_allclose(precision * units, by_cvxpy(kind), atol=5e-3)
        assert precision[0, 2, 3] == precision[1, 2, 3]
        assert (precision[0, 2, 3] == 0) == (kind != "fusion")


def test_under_a_cap_on_the_eigenvalues():
    penalty = SparseGroupPenalty(sparsity=forbidding(0.05 * OFF))
    found = penalized_likelihood(S, penalty, max_eigenvalue=1.5)
    assert found.status == 0 and not found.precision[:, 2, 3].any()
    assert_allclose(found.precision, by_cvxpy("sparsity", 1.5), atol=5e-3)


def test_one_infinite_number_empties_the_graph_or_pools_the_groups():
    empty = penalized_likelihood(S, SparseGroupPenalty(sparsity=np.inf))
    assert_allclose(empty.precision, [np.eye(P)] * 2, atol=1e-5)
    unequal = S * np.array([1, 3])[:, None, None]
    pooled = penalized_likelihood(unequal, FusedPenalty(sparsity=0.0, fusion=np.inf))
    assert_allclose(pooled.precision, [np.linalg.inv(unequal.mean(0))] * 2, atol=5e-3)


@pytest.mark.parametrize("kind", PENALTIES)
def test_the_value_is_infinite_only_where_the_pair_is_used(kind):
    usual, matrices = 0.05 * OFF, jnp.asarray(S)
    own, plain = PENALTIES[kind](usual, forbidding(usual)), PENALTIES[kind](usual, usual)
    assert own.value(matrices * ~PAIR) == pytest.approx(plain.value(matrices * ~PAIR))
    assert own.value(matrices) == np.inf


SOLVERS = {
    "group": lambda s, own: (
        penalized_likelihood(s, SparseGroupPenalty(sparsity=0.0, group=own), tol=1e-4).precision
    ),
    "fused": lambda s, own: (
        penalized_likelihood(s, FusedPenalty(sparsity=own, fusion=0.0), tol=1e-4).precision
    ),
    "concave": lambda s, own: solvers.concave_likelihood(s, 0.0, own, tol=1e-4).precision,
    "latent": lambda s, own: solvers.sparse_minus_low_rank(s[0], own, 0.3, tol=1e-4).sparse,
}


@pytest.mark.parametrize("name", SOLVERS)
def test_derivatives_are_those_of_a_large_penalty(name):
    def size(s, level, large):
        precision = SOLVERS[name](s, jnp.where(PAIR, large, level * OFF))
        return jnp.square(precision).sum(), precision

    slopes = jax.jit(jax.grad(size, (0, 1), has_aux=True))
    (found, precision), (expected, _) = (slopes(S, 0.05, large) for large in (np.inf, 5.0))
    assert not precision[..., 2, 3].any()
    for ours, theirs in zip(found, expected, strict=True):
        assert_allclose(ours, theirs, rtol=1e-2, atol=1e-2, equal_nan=False)


@pytest.mark.parametrize("units", [1e-8, 1e8, UNITS, 1 / UNITS])
def test_the_other_solvers_forbid_it_in_any_units(units):
    own, variances = forbidding(0.05 * OFF * units), np.diag(units + 0 * OFF)
    latent = solvers.sparse_minus_low_rank(S[0] * units, own, 0.3 * variances)
    assert latent.status == 0 and latent.sparse[2, 3] == 0 != latent.sparse[0, 1]
    start = solvers.concave_likelihood(S * units, 0.0, 0.05 * OFF * units)
    concave = solvers.concave_likelihood(S * units, 0.0, own, start=start)
    assert concave.status == 0 and not concave.precision[:, 2, 3].any()
    assert start.precision[:, 2, 3].all()


@pytest.mark.parametrize("scale", [1, 1e-6, 1e6])
def test_constrained_columns_forbid_it_beside_other_units(scale):
    scales = np.where(np.arange(P) == 3, scale, 1)
    bounds = forbidding(0.1 * np.maximum(scales / scales[:, None], scales[:, None] / scales))
    found = solvers.constrained_l1(S[0] * np.outer(scales, scales), bounds, nodes=np.array([2]))
    assert found.status == 0 and found.coefficients[0, 3] == 0 != found.coefficients[0, 1]
