import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxgraph as jg
from tests import data
from tests.oracles import likelihood
from tests.oracles.nodewise import scores

pytestmark = pytest.mark.optimised

SIZES = np.array([40, 70, 150])
RAW = [x * np.linspace(0.5, 2, 6) for x in data.chains(SIZES, 6)]
GROUPS = [scores(x) for x in RAW]
CORRELATIONS = likelihood.correlations(GROUPS)
COVARIANCES = np.array([np.cov(x.T, bias=True) for x in RAW])
OFF = 1 - np.eye(6)
MATRIX = 0.02 * np.add.outer(range(6), range(6))


def assert_same(fit, expected):
    assert_allclose(fit.precision, expected, atol=3e-3)
    assert (np.asarray(fit.precision)[abs(expected) < 1e-7] == 0).all()


@pytest.mark.parametrize(
    ("settings", "weights"),
    [
        ({"penalty": 0.1}, 0.1 * OFF),
        ({"penalty": 0.1, "penalize_diagonal": True}, 0.1),
        ({"penalty": MATRIX}, MATRIX * OFF),
        ({"penalty": MATRIX, "penalize_diagonal": True, "standardize": False}, MATRIX),
    ],
)
def test_one_graph_agrees_with_cvxpy(settings, weights):
    rows, covariance = (
        (GROUPS, CORRELATIONS) if settings.get("standardize", True) else (RAW, COVARIANCES)
    )
    assert_same(
        jg.GraphicalLasso(**settings).fit(rows[0]), likelihood.solve(covariance[:1], weights)[0]
    )


@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.parametrize("kind", ["group", "all", "adjacent"])
def test_joint_graphs_agree_with_cvxpy(kind, standardize):
    rows, covariance = (GROUPS, CORRELATIONS) if standardize else (RAW, COVARIANCES)
    weights = None if standardize else SIZES / SIZES.sum()
    shared = {
        "penalty": 0.04,
        "standardize": standardize,
        "weights": "equal" if standardize else "size",
        "tol": 3e-4,
    }
    if kind == "group":
        fit = jg.GroupGraphicalLasso(group_penalty=0.05, **shared).fit(rows)
        expected = likelihood.solve(covariance, 0.04 * OFF, 0.05, weights=weights)
    else:
        fit = jg.FusedGraphicalLasso(fusion_penalty=0.03, pairs=kind, **shared).fit(rows)
        expected = likelihood.solve(covariance, 0.04 * OFF, 0, 0.03, kind, weights)
    assert_same(fit, expected)


@pytest.mark.parametrize("pairs", ["all", "adjacent"])
@pytest.mark.parametrize("k", [1, 2, 4, 7])
def test_the_fused_proximal_map_is_exact(k, pairs):
    import cvxpy as cp

    values = np.random.default_rng(k).normal(size=(k, 40)).round(1)
    x = cp.Variable(values.shape)
    fusion = sum(cp.norm1(x[t] - x[u]) for t, u in likelihood.pairs_of(k, pairs))
    weight = 0.5 if pairs == "adjacent" else 0.5 / k
    cp.Problem(
        cp.Minimize(cp.sum_squares(x - values) / 2 + 0.1 * cp.sum(cp.abs(x)) + weight * fusion)
    ).solve(cp.OSQP, eps_abs=1e-9, eps_rel=1e-9)
    penalty = jg.solvers.FusedPenalty(sparsity=0.1, fusion=weight, adjacent=pairs == "adjacent")
    assert_allclose(jax.jit(penalty.prox)(values[:, None], 1.0)[:, 0], x.value, atol=1e-5)


@pytest.mark.parametrize("k", [2, 6])
def test_a_chain_is_fused_exactly_with_very_unequal_steps(k):
    import cvxpy as cp

    rng = np.random.default_rng(k)
    values, steps = rng.normal(size=(k, 40)), 10 ** rng.uniform(-4, 1, (k, 40))
    x = cp.Variable(values.shape)
    distance = cp.sum(cp.multiply(cp.square(x - values), 0.5 / steps))
    terms = 0.1 * cp.sum(cp.abs(x)) + 0.5 * cp.sum(cp.abs(cp.diff(x)))
    cp.Problem(cp.Minimize(distance + terms)).solve(cp.OSQP, eps_abs=1e-9, eps_rel=1e-9)
    penalty = jg.solvers.FusedPenalty(sparsity=0.1, fusion=0.5, adjacent=True)
    found = jax.jit(penalty.prox)(values[:, None], steps[:, None])
    assert_allclose(found[:, 0], x.value, atol=1e-5)


@pytest.mark.parametrize("pairs", ["all", "adjacent"])
@pytest.mark.filterwarnings("ignore::jaxgraph.ConvergenceWarning")
@pytest.mark.thorough("adjacent")
def test_the_fused_residual_is_the_distance_to_the_subdifferential(pairs):
    for max_iter in (4, 5000):
        estimator = jg.FusedGraphicalLasso(
            penalty=0.04, fusion_penalty=0.03, pairs=pairs, max_iter=max_iter
        )
        fit = estimator.fit(jg.Moments(CORRELATIONS, SIZES))
        expected = likelihood.fused_violation(CORRELATIONS, fit.precision, 0.04, 0.03, pairs)
        assert float(fit.residual) == pytest.approx(expected, abs=1e-5)
        assert fit.converged == (max_iter > 4) and fit.iterations <= max_iter


@pytest.mark.quick
def test_scikit_learn_agrees():
    from sklearn.covariance import GraphicalLasso

    theirs = GraphicalLasso(0.1, tol=1e-7, enet_tol=1e-9).fit(RAW[1]).precision_
    assert_same(jg.GraphicalLasso(penalty=0.1, standardize=False).fit(RAW[1]), theirs)


def test_gglasso_agrees():
    from gglasso.solver.admm_solver import ADMM_MGL

    ours = {
        "GGL": jg.GroupGraphicalLasso(penalty=0.04, group_penalty=0.05),
        "FGL": jg.FusedGraphicalLasso(penalty=0.04, fusion_penalty=0.05, pairs="adjacent"),
    }
    for kind, estimator in ours.items():
        start = np.array([np.eye(6)] * 3)
        theirs, _ = ADMM_MGL(CORRELATIONS, 0.04, 0.05, kind, start, tol=1e-9, rtol=1e-8)
        assert_allclose(estimator.fit(GROUPS).precision, theirs["Theta"], atol=5e-3)


def test_nilearn_agrees():
    from nilearn.connectome import group_sparse_covariance

    _, theirs = group_sparse_covariance(GROUPS, 0.05, max_iter=500, tol=1e-8)
    fit = jg.GroupGraphicalLasso(penalty=0, group_penalty=0.05, weights="size", tol=3e-4).fit(
        GROUPS
    )
    assert_allclose(fit.precision, np.moveaxis(theirs, -1, 0), atol=5e-3)


def assert_optimal(rows, penalty):
    fit = jg.GraphicalLasso(penalty=penalty).fit(scores(rows))
    assert likelihood.violation(np.corrcoef(rows.T), fit.precision, penalty) < 1.5e-3
    assert (fit.precision == 0).any() and fit.positive_definite


@pytest.mark.parametrize(
    "rows",
    [
        data.chain(30, 300),
        data.collinear(200, 300),
        data.hub(30, 300, 150),
        data.chain(30, 300)[:, [0, *range(299)]],
    ],
    ids=["n<p", "collinear", "hub", "duplicated"],
)
def test_hard_problems_in_float32(rows):
    assert_optimal(rows, 0.01)


@pytest.mark.parametrize("penalty", [0.01, 0.3])
def test_real_transcripts(read_csv, penalty):
    assert_optimal(read_csv("bdgraph_gene_expression").to_numpy(), penalty)


def test_no_optimum_is_never_called_converged():
    with pytest.warns(jg.ConvergenceWarning):
        fit = jg.GraphicalLasso(penalty=0, max_iter=500).fit(data.chain(5, 6))
    assert not fit.converged


def test_an_indefinite_correlation_is_solved_only_if_bounded():
    correlation = 1.6 * np.eye(3) - 0.6
    fit = jg.GraphicalLasso(penalty=0.2).fit(jg.Moments(correlation, 50))
    assert likelihood.violation(correlation, fit.precision, 0.2) < 1e-3
    with pytest.raises(jg.InputError, match=r"smallest eigenvalue .* is -0\.2"):
        jg.GraphicalLasso(penalty=0.05).fit(jg.Moments(correlation, 50))


@pytest.mark.parametrize(
    "estimator", [jg.GraphicalLasso, jg.GroupGraphicalLasso, jg.FusedGraphicalLasso]
)
def test_self_tuning_finds_a_chain_and_reports_its_penalties(estimator):
    groups = [data.chain(300, 12, seed, 0.4) for seed in range(2)]
    rows = groups[0] if estimator is jg.GraphicalLasso else groups
    fit = estimator().fit(rows)
    truth = abs(np.subtract.outer(range(12), range(12))) == 1
    assert jg.metrics.matthews_correlation(fit.precision, truth).min() > 0.9
    chosen = {name: value for name, value in vars(fit).items() if name.endswith("penalty")}
    assert_allclose(estimator(**chosen).fit(rows).precision, fit.precision, atol=3e-3)


def test_a_penalty_that_is_given_is_kept_while_the_other_is_tuned():
    fit = jg.GroupGraphicalLasso(penalty=0.02).fit(GROUPS)
    assert fit.penalty == np.float32(0.02) and fit.group_penalty > 0


def test_a_bad_penalty_matrix_is_refused():
    with pytest.raises(ValueError, match="symmetric"):
        jg.GraphicalLasso(penalty=np.tri(6))
    with pytest.raises(ValueError, match=r"\(6, 6\)"):
        jg.GraphicalLasso(penalty=np.eye(5)).fit(RAW[0])
