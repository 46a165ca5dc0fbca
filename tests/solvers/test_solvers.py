"""What every public solver promises: an oracle's answer in any units, inside any JAX program."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxgraph as jg
from jaxgraph import solvers
from tests import data
from tests.optional import optional
from tests.oracles import constrained, latent, likelihood

cp = optional("cvxpy")

P, N = 8, 60
OFF = 1 - np.eye(P, dtype=np.float32)
ROWS = data.with_factors(N, P, 1) * np.linspace(0.6, 1.7, P)
S = np.cov(ROWS.T, bias=True)
TWO = np.stack([S, np.cov(data.chain(N, P).T, bias=True)])
SUPPORT = np.eye(P, k=1) + np.eye(P, k=-1)
DESIGN = data.chain(200, P, strength=0.3)
GRAM = DESIGN.T @ DESIGN
XTY = DESIGN.T @ (DESIGN[:, 2] - DESIGN[:, 5] + np.random.default_rng(5).normal(size=200))
SERIES = np.repeat([0, 3, 1], 4) + np.random.default_rng(0).normal(size=12) / 2


def root_lassos(covariance, penalty):
    covariance, rows = covariance.reshape(-1, P, P), []
    roots = np.linalg.cholesky(covariance).mT
    for j in range(P):
        slopes = cp.Variable((len(roots), P))
        loss = sum(cp.norm(root @ (np.eye(P)[j] - slopes[t])) for t, root in enumerate(roots))
        size = cp.sum(cp.norm(slopes, axis=0))
        cp.Problem(cp.Minimize(loss + penalty * size), [slopes[:, j] == 0]).solve("CLARABEL")
        rows.append(slopes.value)
    return np.stack(rows, 1).squeeze()


def regressions():
    slopes = np.zeros((P, P))
    for j, near in enumerate(SUPPORT > 0):
        slopes[j, near] = np.linalg.solve(S[np.ix_(near, near)], S[near, j])
    return slopes


def corrected_partial_correlations():
    slopes = regressions()
    left = (ROWS - ROWS.mean(0)) @ (np.eye(P) - slopes).T
    products, variance = left.T @ left / N, left.var(0)
    statistic = products + slopes * variance + (slopes * variance).T
    return OFF * statistic / np.sqrt(np.outer(variance, variance))


def best_subset():
    def fit(chosen):
        full = np.zeros(P)
        full[chosen] = np.linalg.solve(GRAM[np.ix_(chosen, chosen)], XTY[chosen])
        return full

    return max(map(fit, map(list, itertools.combinations(range(P), 2))), key=XTY.dot)


def best_steps():
    def fit(starts):
        return np.concatenate([np.full(len(x), x.mean()) for x in np.split(SERIES, starts)])

    every = (x for count in range(4) for x in itertools.combinations(range(1, 12), count))
    return fit(min(every, key=lambda x: ((SERIES - fit(x)) ** 2).sum() + 2 * len(x)))


class Row(NamedTuple):
    solve: Callable  # (array, unit, **settings); the array is `given` times the unit
    given: np.ndarray
    answer: Callable  # (solution, unit), in the units of `expected`
    expected: Callable
    iterative: bool = True


def lasso(matrix, unit, **settings):
    return solvers.penalized_likelihood(
        matrix, solvers.SparseGroupPenalty(sparsity=0.2 * unit * OFF), **settings
    )


def fused(matrices, unit, **settings):
    penalty = solvers.FusedPenalty(sparsity=0.1 * unit * OFF, fusion=0.05 * unit * OFF)
    return solvers.penalized_likelihood(matrices, penalty, **settings)


def precision(solution, unit):
    return solution.precision * unit


def coefficients(solution, unit):
    return solution.coefficients


def root_lasso(matrix, unit, **settings):
    return solvers.sqrt_lasso(matrix, 0.2 * unit**0.5, **settings)


def case(solve, xty, unit, **settings):
    return solve(np.float32(GRAM), xty, noise=unit, sparsity=2, min_signal=0.5 * unit, **settings)


CORRELATION = np.corrcoef(ROWS.T)
TABLE = {
    "lasso": Row(lasso, S, precision, lambda: likelihood.solve(S[None], 0.2 * OFF)[0]),
    "fused": Row(fused, TWO, precision, lambda: likelihood.solve(TWO, 0.1 * OFF, 0, 0.05)),
    "concave": Row(
        lambda s, u, **kw: solvers.concave_likelihood(s, 0.1 * u, 0.1 * u, shape="l1", **kw),
        TWO,
        precision,
        lambda: likelihood.solve(TWO, 0.1 * OFF, 0.1),
    ),
    "latent": Row(
        lambda s, u, **kw: solvers.sparse_minus_low_rank(s, 0.2 * u, 0.4 * u, **kw),
        S,
        lambda solution, unit: np.stack(solution[:2]) * unit,
        lambda: np.stack(latent.by_cvxpy(S, 0.2, 0.4)),
    ),
    "root": Row(root_lasso, CORRELATION, coefficients, lambda: root_lassos(CORRELATION, 0.2)),
    "root, unequal": Row(root_lasso, TWO, coefficients, lambda: root_lassos(TWO, 0.2)),
    "constrained": Row(
        lambda s, u, **kw: solvers.constrained_l1(s, 0.2, **kw),
        S,
        lambda solution, unit: np.abs(solution.coefficients).sum(1) * unit,
        lambda: [constrained.highs(S, j, 0.2) for j in range(P)],
    ),
    "least squares": Row(
        lambda s, u: solvers.least_squares(s, SUPPORT, N), S, coefficients, regressions, False
    ),
    "statistics": Row(
        lambda s, u: solvers.edge_statistics(s, regressions(), N),
        S,
        lambda solution, unit: solution.estimate,
        corrected_partial_correlations,
        False,
    ),
    "screen": Row(
        partial(case, solvers.screen, filter=None, order=1, patch=0, screen_level=4),
        XTY,
        lambda solution, unit: np.float32(solution.candidates),
        lambda: XTY**2 / np.diag(GRAM) > 8 * np.log(P),
        False,
    ),
    "CASE": Row(
        partial(case, solvers.screen_and_clean, filter=None),
        XTY,
        lambda solution, unit: solution.coefficients / unit,
        best_subset,
    ),
    "segment": Row(
        lambda y, u: solvers.segment(y, 2 * u**2),
        SERIES,
        lambda solution, unit: solution.mean / unit,
        best_steps,
        False,
    ),
}
UNITS = np.float32([1, 1e-4, 1e4])


@pytest.mark.parametrize("row", TABLE.values(), ids=TABLE)
def test_it_agrees_with_an_oracle_in_any_units_under_vmap_scan_and_strict_rules(row):
    def path(array, unit):
        """From zeros, and then from its own answer."""
        if not row.iterative:
            return jax.tree.map(lambda x: x[None], row.solve(array, unit))
        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(row.solve, array, unit))
        return jax.lax.scan(lambda x, _: (row.solve(array, unit, start=x),) * 2, zeros, length=2)[1]

    arrays = np.float32([row.given * unit for unit in UNITS])
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        found = jax.jit(jax.vmap(path))(arrays, UNITS)
    expected = row.expected()
    chex.assert_tree_all_finite(found)
    for (place, unit), step in itertools.product(enumerate(UNITS), range(1 + row.iterative)):
        solution = jax.tree.map(lambda x, at=(place, step): np.asarray(x)[at], found)
        assert getattr(solution, "status", 0) == 0
        assert_allclose(row.answer(solution, unit), expected, atol=5e-3)
    if row.iterative:
        assert (found.iterations[:, 1] <= found.iterations[:, 0]).all()


def test_every_solver_is_in_the_table():
    source = open(__file__, encoding="utf-8").read()  # noqa: SIM115
    assert [x for x in solvers.__all__ if f"solvers.{x}" not in source] == ["Penalty"]


def test_a_concave_penalty_is_in_the_units_of_its_matrix():
    found = solvers.concave_likelihood(50 * S, 8.0, 0.0, concavity=1e-3)
    slopes = np.maximum(8 - np.abs(found.precision) / 1e-3, 0)
    assert found.status == 0 and 0 < (slopes * OFF == 0).mean() < 0.9
    assert likelihood.violation(50 * S, found.precision, slopes) < 50 * 3e-3


def test_half_precision_and_new_values_need_one_trace():
    @jax.jit
    @chex.assert_max_traces(1)
    def solve(matrix, penalty):
        return solvers.least_squares(matrix, SUPPORT * penalty, np.int8(N)).coefficients

    for penalty in (1.0, 2.0):
        found = solve(np.float16(S), penalty)
        chex.assert_type(found, np.float32)
        assert_allclose(found, regressions(), atol=5e-3)


def test_a_matrix_that_is_not_square_is_refused():
    with pytest.raises(AssertionError, match="axis"):
        solvers.sqrt_lasso(np.ones((3, 4)), 0.1)


def test_steps_keep_to_their_least_jump_and_length():
    y = np.repeat([0, 0.6, 4, 9, 4], [30, 30, 30, 2, 30]) + data.chain(122, 1)[:, 0] / 10
    free, held = solvers.segment(y, 1.0), solvers.segment(y, 1.0, min_jump=1.5, min_length=5)
    assert free.certified and np.flatnonzero(free.jumps).tolist() == [29, 59, 89, 91]
    changes = np.flatnonzero(held.jumps)
    assert 59 in changes and np.diff(changes).min() >= 5 and abs(held.jumps[changes]).min() > 1.49


def test_the_standard_errors_of_edges_are_those_of_replicates():
    def statistics(rows):
        covariance = jnp.cov(rows.T, bias=True)
        slopes = solvers.least_squares(covariance, SUPPORT, len(rows)).coefficients
        return solvers.edge_statistics(covariance, slopes, len(rows))

    found = jax.jit(jax.vmap(statistics))(data.chain(400 * 200, P).reshape(400, 200, P))
    assert_allclose(found.estimate.std(0), found.standard_error.mean(0), rtol=0.25)


@pytest.mark.parametrize(
    "function",
    [
        partial(lasso, unit=1.0),
        lambda s: jg.THP(refit=False).fit(jnp.stack([s, s**2])),
        lambda s: jg.TIGER(sparse=True).fit(s),
    ],
)
def test_an_exported_program_is_serialised(function):
    spec = jax.ShapeDtypeStruct((P, P), "float32")
    exported = jax.export.export(jax.jit(function))(spec)
    assert jax.export.deserialize(exported.serialize()).out_tree == exported.out_tree
