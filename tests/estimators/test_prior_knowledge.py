"""Matrices of penalties, in which 0 frees a pair and infinity forbids it; and refits."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxgraph as jg
from tests.data import chain, chains, with_factors
from tests.optional import optional
from tests.oracles import likelihood, nodewise

cp = optional("cvxpy")

P = 7
GROUPS = chains([80, 110], P)
ROWS, CORRELATION = GROUPS[0], likelihood.correlations(GROUPS)
OFF = ~np.eye(P, dtype=bool)


def prior(size, p=P):
    """Uneven penalties. The true edge (1, 2) is forbidden, and the absent (0, 4) is free."""
    matrix = np.random.default_rng(0).uniform(0.3, 0.7, (p, p))
    matrix = size * (matrix + matrix.T)
    matrix[[1, 2], [2, 1]], matrix[[0, 4], [4, 0]] = np.inf, 0
    return matrix


def finite(matrix):
    return np.where(np.isinf(matrix), 0, matrix)


def standardised(matrix, groups):
    scale = np.array([rows.std(0) for rows in groups])
    return np.asarray(matrix) * scale[:, :, None] * scale[:, None]


def by_cvxpy(correlation, sparsity, group=0.0, fusion=0.0):
    omega = [cp.Variable((P, P), symmetric=True) for _ in correlation]
    cost = sum(
        cp.trace(s @ x) - cp.log_det(x) + cp.sum(cp.multiply(finite(sparsity) * OFF, cp.abs(x)))
        for s, x in zip(correlation, omega, strict=True)
    )
    entries = cp.vstack([cp.vec(x, "C") for x in omega])
    cost += (finite(group) * OFF).ravel() @ cp.norm(entries, axis=0)
    cost += (finite(fusion) * OFF).ravel() @ cp.abs(entries[0] - entries[-1])
    held = [x[i, j] == 0 for x in omega for i, j in np.argwhere(np.isinf(sparsity + group))]
    held += [(omega[0] - omega[-1])[i, j] == 0 for i, j in np.argwhere(np.isinf(fusion + 0 * OFF))]
    cp.Problem(cp.Minimize(cost), held).solve(cp.CLARABEL)
    return np.array([x.value for x in omega])


def test_the_lasso_agrees_with_cvxpy():
    fit = jg.GraphicalLasso(penalty=prior(0.15)).fit(ROWS)
    expected = by_cvxpy(CORRELATION[:1], prior(0.15))
    assert_allclose(standardised(fit.precision, [ROWS]), expected, atol=3e-3)
    assert fit.converged and fit.adjacency[0, 4] and not fit.adjacency[1, 2]


@pytest.mark.parametrize("second", ["group", "fusion"])
def test_the_joint_lassos_agree_with_cvxpy(second):
    method = jg.GroupGraphicalLasso if second == "group" else jg.FusedGraphicalLasso
    other = prior(0.05)[::-1, ::-1]
    fit = method(penalty=prior(0.1), **{f"{second}_penalty": other}).fit(GROUPS)
    expected = by_cvxpy(CORRELATION, prior(0.1), **{second: other})
    assert_allclose(standardised(fit.precision, GROUPS), expected, atol=4e-3)
    assert fit.converged and not fit.adjacency[:, 1, 2].any()


def test_the_latent_lasso_agrees_with_cvxpy():
    rows = with_factors(300, P, 1)
    fit = jg.LatentGraphicalLasso(penalty=prior(0.08), rank_penalty=0.1, tol=2e-4).fit(rows)
    sparse, low = cp.Variable((P, P), symmetric=True), cp.Variable((P, P), PSD=True)
    cost = cp.trace(np.corrcoef(rows.T) @ (sparse - low)) - cp.log_det(sparse - low)
    cost += cp.sum(cp.multiply(finite(prior(0.08)) * OFF, cp.abs(sparse))) + 0.1 * cp.trace(low)
    cp.Problem(cp.Minimize(cost), [sparse[1, 2] == 0]).solve(cp.CLARABEL)
    assert_allclose(standardised(fit.precision, [rows])[0], sparse.value, atol=6e-3)
    assert fit.converged and not fit.adjacency[1, 2]


def test_matrix_graphs_agree_with_cvxpy():
    subjects = [rows[:80].reshape(8, 10, P) for rows in GROUPS]
    fit = jg.MatrixGraphs(penalty=prior(0.8), group_penalty=0.3, shape="l1").fit(subjects)
    correlation = np.array([likelihood.pooled_correlation(own) for own in subjects])
    rate = np.sqrt(np.log(10) / 80)
    expected = by_cvxpy(correlation, prior(0.8) * rate, 0.3 * rate)
    root = np.sqrt(np.diagonal(expected, 0, 1, 2))
    partial = -expected / root[:, None] / root[:, :, None]
    assert_allclose(fit.partial_correlation[:, OFF], partial[:, OFF], atol=3e-3)
    concave = jg.MatrixGraphs(penalty=prior(0.8), group_penalty=0.3).fit(subjects)
    assert concave.converged and not concave.adjacency[:, 1, 2].any()


@pytest.mark.parametrize(("k", "p"), [(1, P), (2, P), (1, 300)])
def test_square_root_lassos_agree_with_cvxpy(k, p):
    groups, matrix = chains([80, 110][:k], p), prior(0.25, p)
    fit = jg.THP(penalty=matrix).fit(groups) if k > 1 else jg.TIGER(penalty=matrix).fit(groups[0])
    found, scores = np.reshape(fit.coefficients, (k, p, p)), list(map(nodewise.scores, groups))
    for node in (0, 1, 5):
        beta = cp.Variable((k, p))
        loss = sum(cp.norm(x[:, node] - x @ beta[t]) for t, x in enumerate(scores)) / np.sqrt(80)
        held = np.isinf(matrix[node]) | (np.arange(p) == node)
        cost = loss + finite(matrix[node]) @ cp.norm(beta, axis=0)
        cp.Problem(cp.Minimize(cost), [beta[:, held] == 0]).solve(cp.CLARABEL)
        assert_allclose(found[:, node], beta.value, atol=1e-3)
    assert fit.converged and not fit.adjacency[..., 1, 2].any()


@pytest.mark.parametrize("k", [1, 2])
def test_constrained_columns_agree_with_cvxpy(k):
    matrix = prior(0.15)
    fit = jg.MPE(penalty=matrix).fit(GROUPS) if k > 1 else jg.CLIME(penalty=matrix).fit(ROWS)
    sizes, found = np.array([80, 110][:k]), np.reshape(fit.coefficients, (k, P, P))
    for node in range(P):
        beta, held = cp.Variable((k, P)), np.isinf(matrix[node])
        misses = [CORRELATION[t] @ beta[t] - np.eye(P)[node] for t in range(k)]
        misses = cp.multiply(np.sqrt(sizes / sizes.sum())[:, None], cp.vstack(misses))
        bounds = [cp.norm(misses, axis=0)[~held] <= matrix[node, ~held]]
        bounds += [beta[:, j] == 0 for j in np.flatnonzero(held)]
        least = cp.Problem(cp.Minimize(cp.max(cp.norm1(beta, axis=1))), bounds).solve(cp.CLARABEL)
        assert_allclose(abs(found[:, node]).sum(1).max(), least, rtol=2e-3)
    assert fit.converged and not fit.adjacency[..., 1, 2].any()


@pytest.mark.filterwarnings("ignore::jaxgraph.SelectionWarning")
@pytest.mark.parametrize("method", [jg.GraphicalLasso, jg.TIGER])
def test_a_forbidden_pair_stays_out_of_every_selection(method):
    estimator = method(penalty=prior(0.2))
    for choose in (jg.select.cross_validate, jg.select.ebic, jg.select.stars, jg.select.decoys):
        choice = choose(estimator, ROWS)
        assert not choice.fit.adjacency[1, 2] and choice.fit.adjacency[0, 4]
        assert_allclose(finite(choice.estimator.penalty), finite(prior(0.2)) * choice.best, 1e-5)
    densest = jg.select.path(estimator, ROWS, values=[1, 0])[1]
    assert densest.adjacency.sum() == P * (P - 1) - 2
    assert jg.select.bootstrap(estimator, ROWS, resamples=10).frequency[1, 2] == 0


def test_a_table_of_penalties_is_matched_by_name():
    names = list("abcdefg")
    table = pd.DataFrame(prior(0.25), names, names).iloc[::-1, ::-1]
    named = jg.TIGER(penalty=table).fit(pd.DataFrame(ROWS, columns=names))
    assert_allclose(named.precision, jg.TIGER(penalty=prior(0.25)).fit(ROWS).precision)


def test_a_forbidden_pair_has_no_gradient():
    def total(matrix):
        return jg.GraphicalLasso(penalty=matrix).fit(ROWS).strength.sum()

    slope = jax.jit(jax.grad(total))(prior(0.15))
    assert np.isfinite(slope).all() and slope[1, 2] == 0 and slope[2, 3] < 0


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: jg.TIGER(penalty=np.triu(np.ones((P, P)))), "symmetric"),
        (lambda: jg.CLIME(penalty=np.ones(P)), r"a \(p, p\) matrix"),
        (lambda: jg.TIGER(penalty=np.inf), "finite number"),
        (lambda: jg.TIGER(penalty=-prior(1)), "0 or more"),
        (lambda: jg.TIGER(penalty=prior(1), sparse=True), "one number"),
        (lambda: jg.TIGER(penalty=prior(1, 5)).fit(ROWS), r"\(7, 7\)"),
    ],
)
def test_a_bad_matrix_is_refused(make, words):
    with pytest.raises(ValueError, match=words):
        make()


@pytest.mark.filterwarnings("ignore::jaxgraph.SelectionWarning")
def test_two_settings_vary_together():
    values = [0.2, 0.05], [0.1, 0.01]
    both = jg.select.cross_validate(
        jg.FusedGraphicalLasso(), GROUPS, setting=("penalty", "fusion_penalty"), values=values
    )
    rows = [
        jg.select.cross_validate(
            jg.FusedGraphicalLasso(penalty=x), GROUPS, setting="fusion_penalty", values=values[1]
        ).scores
        for x in values[0]
    ]
    assert_allclose(both.scores, np.ravel(rows), rtol=1e-3)
    assert_allclose(both.best, both.values[np.argmin(both.scores)])
    assert_allclose(both.best, [both.fit.penalty, both.fit.fusion_penalty])
    assert len(jg.plot.selection(both).lines) == 3


def test_a_refit_is_the_maximum_likelihood_on_the_same_graph():
    for method, groups in ((jg.GraphicalLasso, [ROWS]), (jg.GroupGraphicalLasso, GROUPS)):
        data = groups if len(groups) > 1 else groups[0]
        shrunken, fit = method().fit(data), method(refit=True).fit(data)
        assert fit.converged and (fit.adjacency == shrunken.adjacency).all()
        graphs = np.reshape(fit.adjacency, (-1, P, P))
        expected = list(map(likelihood.on_graph, CORRELATION, graphs))
        assert_allclose(standardised(fit.precision, groups), expected, atol=2e-3)


def test_a_refit_has_a_derivative(x64):
    rows, direction = chain(60, 5), np.random.default_rng(1).normal(size=(60, 5))

    @jax.jit
    def total(step):
        lasso = jg.GraphicalLasso(penalty=0.35, refit=True, tol=1e-9)
        return lasso.fit(rows + step * direction).precision.sum()

    assert_allclose(jax.grad(total)(0.0), (total(1e-5) - total(-1e-5)) / 2e-5, rtol=1e-4)
