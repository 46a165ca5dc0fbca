"""The likelihood refit on a graph, and estimates that are impossible."""

import dataclasses

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.datasets import load_breast_cancer

import jaxgraph as jg
from tests import data
from tests.cases import CASES
from tests.estimators.test_invariance import every_graph
from tests.inputs.test_study import BY_NAME, DESIGN, KIND, NAMES, ROWS, TABLE, residuals
from tests.oracles import likelihood


@pytest.mark.quick
def test_it_agrees_with_cvxpy():
    import cvxpy as cp

    rows = data.chain(12, 15) * np.linspace(0.5, 2, 15)
    fit = jg.TIGER(penalty=0.35, rule="or").fit(rows)
    refit = fit.maximum_likelihood(rows)
    omega, covariance = cp.Variable((15, 15), symmetric=True), np.cov(rows.T, bias=True)
    absent = cp.multiply(np.asarray(fit.precision == 0), omega) == 0
    cp.Problem(cp.Minimize(cp.trace(covariance @ omega) - cp.log_det(omega)), [absent]).solve(
        cp.CLARABEL
    )
    assert len(fit.edges()) > 15 and refit.converged
    assert_allclose(refit.precision, omega.value, rtol=5e-3, atol=5e-3)


@every_graph
def test_every_result_has_it_with_a_true_certificate(case):
    array = case.make(0)
    fit = case.fit(array, **case.settings)
    refit = fit.maximum_likelihood(array)
    assert (refit.adjacency == fit.adjacency).all() and refit.positive_definite
    if array.ndim == 4:
        covariance = np.array([likelihood.pooled_correlation(group) for group in array])
    else:
        centred = array - array.mean(-2, keepdims=True)
        covariance = centred.mT @ centred / array.shape[-2]
    scale = np.sqrt(np.diagonal(covariance, 0, -2, -1))
    gaps = (
        (np.linalg.inv(np.asarray(refit.precision, float)) - covariance)
        / scale[..., None]
        / scale[..., None, :]
    )
    assert float(refit.residual) == pytest.approx(abs(gaps[fit.precision != 0]).max(), abs=1e-5)
    assert refit.residual <= 1e-4
    if not hasattr(fit, "low_rank"):  # factors can explain more than any values on the graph alone
        assert (refit.log_likelihood(array) > fit.log_likelihood(array) - 1e-5).all()


@pytest.mark.parametrize(
    "rows", [data.chain(8, 10), data.chain(80, 9)[:, [0, *range(9)]]], ids=["clique", "duplicate"]
)
def test_a_missing_estimate_has_its_own_status(rows):
    full = jg.GraphicalLasso(penalty=0).fit(data.chain(80, 10))
    with pytest.warns(jg.ConvergenceWarning, match="no maximum"):
        assert full.maximum_likelihood(rows).status == jg.Status.NO_ESTIMATE
    with pytest.warns(jg.ConvergenceWarning, match="max_iter"):
        assert full.maximum_likelihood(data.chain(80, 10), max_iter=1).status == jg.Status.MAX_ITER


def test_it_reads_subjects_and_covariates_as_the_fit_did():
    refit = jg.THP().fit(TABLE, "kind", **BY_NAME).maximum_likelihood(TABLE[::-1], "kind")
    assert refit.variables == tuple(NAMES) and refit.groups == ("x", "y")
    covariance = np.cov(residuals(ROWS[:80], DESIGN[:80]).T, bias=True)
    assert_allclose(
        refit.precision[0],
        likelihood.on_graph(covariance, np.asarray(refit.adjacency[0])),
        atol=2e-3,
    )
    from_values = jg.THP().fit(ROWS, KIND, covariates=DESIGN)
    with pytest.raises(jg.InputError, match="pass covariates="):
        from_values.maximum_likelihood(ROWS, KIND)
    again = from_values.maximum_likelihood(ROWS, KIND, covariates=DESIGN)
    assert_allclose(
        again.log_likelihood(ROWS, KIND, covariates=DESIGN),
        refit.log_likelihood(TABLE, "kind"),
        rtol=0.02,
    )


def test_batched_equals_looped():
    def refit(array):
        return jg.GraphicalLasso(penalty=0.2).fit(array).maximum_likelihood(array)

    replicates = CASES["GraphicalLasso"].replicates()
    replicates[1, 0, 0] = np.nan
    batch = jax.jit(jax.vmap(refit))(replicates)
    assert batch.status.tolist() == [0, jg.Status.NON_FINITE_INPUT, 0]
    assert_allclose(batch.precision[2], refit(replicates[2]).precision, atol=1e-3)


@pytest.mark.parametrize("name", ["tcga_brca_rnaseq", "tcga_brca_microarray", "stocks"])
def test_on_thps_graph_it_beats_independence_on_real_rows(name, read_csv, data_folder):
    if name == "stocks":
        groups = [np.load(data_folder / "stocks.npz")["X"]]
    else:
        groups = [x.to_numpy() for _, x in read_csv(name).set_index("subtype").groupby(level=0)]
    rng = np.random.default_rng(0)
    scores = [rng.permutation(np.asarray(jg.transforms.normal_scores(x))) for x in groups]
    new, old = zip(*(np.split(x, [len(x) // 4]) for x in scores), strict=True)
    independence = jg.GroupGraphicalLasso(penalty=1, group_penalty=0).fit(old)
    refitted = jg.THP().fit(old).maximum_likelihood(old)
    assert refitted.log_likelihood(new).mean() > independence.log_likelihood(new).mean()


def test_thp_keeps_partial_correlations_possible_and_the_papers_form_warns():
    table = load_breast_cancer(as_frame=True).frame
    assert jg.THP().fit(table, groups="target").edges().partial_correlation.abs().max() < 1
    with pytest.warns(jg.InputWarning, match="beyond ±1"):
        papers = jg.THP(robust=False).fit(table, groups="target")
    assert (
        abs(papers.partial_correlation).max() == papers.edges().partial_correlation.abs().max() == 1
    )


@pytest.mark.parametrize(
    "broken",
    [
        [[0, 1], [1, 2]],
        [[-1, 0], [0, 0]],
        [[1, 1], [1, 1]],
        [[1, 1 - 1e-7], [1 - 1e-7, 1]],
        [[1e-12, 5], [5, 1e6]],
    ],
)
def test_the_positive_definite_form_always_is(broken):
    fit = jg.TIGER().fit(data.chain(80, 2))
    fit = dataclasses.replace(fit, precision=np.array(broken, np.float32))
    repaired = np.asarray(fit.positive_definite_precision(), float)
    root = np.sqrt(repaired.diagonal())
    assert (
        not fit.positive_definite and np.linalg.eigvalsh(repaired / np.outer(root, root))[0] > 0.049
    )
    assert (abs(fit.partial_correlation) <= 1).all()
