import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import jaxgraph as jg
from jaxgraph.solvers.latent.refit import basis_for, refit_factors
from tests import data
from tests.oracles import latent as oracle

pytestmark = pytest.mark.optimised


def standard(rows):
    return (rows - rows.mean(0)) / rows.std(0)


@pytest.mark.parametrize("standardize", [True, False])
def test_it_agrees_with_cvxpy(standardize):
    rows = standard(data.with_factors(80, 10, 2)) * (1 if standardize else np.linspace(0.5, 2, 10))
    settings = {"penalty": 0.1, "rank_penalty": 0.3, "standardize": standardize, "tol": 1e-4}
    fit = jg.LatentGraphicalLasso(**settings).fit(rows)
    sparse, low_rank = oracle.by_cvxpy(np.cov(rows.T, bias=True), 0.1, 0.3)
    assert_allclose(fit.precision, sparse, atol=3e-3)
    assert_allclose(fit.low_rank, low_rank, atol=3e-3)
    assert fit.rank == np.linalg.matrix_rank(low_rank, 1e-3) > 0 and fit.adjacency.any()


# Gradient steps solve the first. The second has too high a rank for them, and the third n < p.
@pytest.mark.parametrize(
    ("n", "penalty", "rank_penalty"), [(500, 0.1, 1), (500, 0.05, 0.2), (40, 0.2, 1)]
)
def test_it_agrees_with_gglasso_and_its_certificate_is_true(n, penalty, rank_penalty):
    rows = standard(data.with_factors(n, 70, 3))
    fit = jg.LatentGraphicalLasso(penalty=penalty, rank_penalty=rank_penalty).fit(rows)
    problem = np.corrcoef(rows.T), penalty, rank_penalty
    sparse, low_rank = oracle.by_gglasso(*problem)
    assert_allclose(fit.precision, sparse, atol=1e-2)
    assert_allclose(fit.low_rank, low_rank, atol=1e-2)
    true = oracle.violation(problem[0], fit.precision, fit.low_rank, *problem[1:])
    assert true < 1e-3 and abs(true - fit.residual) < 3e-5
    assert (fit.precision == fit.precision.T).all() and (fit.low_rank == fit.low_rank.T).all()


@pytest.mark.parametrize("rank", [0, 1, 3])
def test_self_tuning_finds_a_planted_rank_and_the_graph_beneath(rank):
    fit = jg.LatentGraphicalLasso().fit(data.with_factors(1000, 70, rank))
    assert fit.converged and fit.rank == rank
    assert np.diag(fit.adjacency, 1).sum() >= 66 and len(fit.edges()) < 100


def test_a_large_rank_penalty_gives_the_graphical_lasso():
    rows = data.with_factors(80, 10, 1)
    fit = jg.LatentGraphicalLasso(penalty=0.2, rank_penalty=50).fit(rows)
    assert fit.rank == 0 and not fit.low_rank.any()
    assert_allclose(fit.precision, jg.GraphicalLasso(penalty=0.2).fit(rows).precision, atol=2e-3)


def test_prediction_and_selection_count_the_factors():
    rows, new = np.split(data.with_factors(500, 10, 1), [400])
    fit = jg.LatentGraphicalLasso(penalty=0.2, rank_penalty=0.5).fit(rows)
    law = stats.multivariate_normal(rows.mean(0), np.linalg.inv(fit.precision - fit.low_rank))
    assert_allclose(fit.log_likelihood(new), law.logpdf(new).mean(), rtol=1e-4)
    for choose in (jg.select.cross_validate, jg.select.ebic):
        with pytest.warns(jg.SelectionWarning):
            choice = choose(
                jg.LatentGraphicalLasso(penalty=0.3), rows, setting="rank_penalty", values=[50, 0.7]
            )
        assert choice.fit.rank > 0


def test_a_problem_with_no_minimum_is_not_called_solved():
    with pytest.warns(jg.ConvergenceWarning, match="singular"):
        fit = jg.LatentGraphicalLasso(penalty=0, rank_penalty=1).fit(data.chain(6, 10))
    assert not fit.converged


def test_it_predicts_stocks_better_than_the_graphical_lasso(data_folder):
    rows = np.asarray(jg.transforms.normal_scores(np.load(data_folder / "stocks.npz")["X"][:, :70]))
    fits = [method().fit(rows[:1000]) for method in (jg.LatentGraphicalLasso, jg.GraphicalLasso)]
    assert fits[0].log_likelihood(rows[1000:]) > fits[1].log_likelihood(rows[1000:]) + 1
    assert len(fits[0].edges()) < len(fits[1].edges())


def test_self_tuning_stops_before_the_factors_span_singular_data():
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(80, 4)) * [8, 4, 2, 1] @ rng.normal(size=(4, 12))
    assert jg.LatentGraphicalLasso().fit(rows).rank < 4


@pytest.mark.parametrize("rank", [3, 20])  # the second is more than the directions that it follows
def test_refitted_factors_are_those_of_an_eigendecomposition(rank):
    correlation = np.corrcoef(data.with_factors(400, 90, 3).T)
    base = 0.5 * np.eye(90) + 0.1 * (np.eye(90, k=1) + np.eye(90, k=-1))
    gains, vectors = (x[..., -rank:] for x in linalg.eigh(correlation, base))
    added = base @ (vectors * (gains - 1)) @ vectors.T @ base
    loss = np.trace(np.linalg.solve(base + added, correlation)) + np.linalg.slogdet(base + added)[1]

    @jax.jit
    def refit(correlation, base):
        return refit_factors(correlation, base, basis_for(correlation, None), rank)

    _, found, found_loss = refit(correlation[None], base[None])
    assert_allclose(found[0], added, atol=5e-3)
    assert found_loss[0] == pytest.approx(loss, abs=1e-2)
