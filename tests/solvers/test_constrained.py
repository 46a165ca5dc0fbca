import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxgraph as jg
from tests import data
from tests.oracles import constrained, likelihood, nodewise

pytestmark = pytest.mark.optimised


def assert_optimal(groups, penalty, nodes, standardize=True):
    fit = jg.MPE(penalty=penalty, standardize=standardize).fit(groups)
    sizes = [len(x) for x in groups]
    covariance = np.array([np.cov(x.T, bias=True) for x in groups])
    covariance = likelihood.correlations(groups) if standardize else covariance
    violation = constrained.violation(covariance, sizes, fit.coefficients, penalty)
    assert violation.max() < 1e-3
    assert_allclose(fit.violation, violation.clip(0), atol=1e-4)
    for node in nodes:
        expected, _ = constrained.clarabel(covariance, sizes, node, penalty)
        assert constrained.objective(fit.coefficients)[node] == pytest.approx(expected, rel=1e-3)
    assert (fit.coefficients == 0).mean() > 0.3
    return fit


@pytest.mark.parametrize(
    ("sizes", "p", "penalty", "standardize"),
    [
        ((20, 30, 35), 40, 0.3, True),
        ((20, 30, 35), 50, 0.3, True),
        ((60, 150, 400), 50, 0.1, True),
        ((60, 150, 400), 50, 0.1, False),
        ((30, 40, 50, 60, 300), 40, 0.2, True),
    ],
)
def test_mpe_agrees_with_clarabel(sizes, p, penalty, standardize):
    groups = [data.chain(n, p, n, 0.6) * np.logspace(-0.4, 0.4, p) for n in sizes]
    assert_optimal(groups, penalty, (0, 7, 20, 39), standardize)


def test_mpe_on_real_groups(read_csv):
    frame = read_csv("tcga_brca_microarray")
    groups = [rows.select_dtypes("number").to_numpy() for _, rows in frame.groupby("subtype")]
    assert_optimal(groups, 0.15, (3, 100))


@pytest.mark.filterwarnings("ignore:These rows are so unlike")
def test_genes_that_nearly_repeat_each_other_in_one_group(read_csv):
    frame = read_csv("tcga_brca_rnaseq")
    groups = [rows.select_dtypes("number").to_numpy() for _, rows in frame.groupby("subtype")]
    assert_optimal(groups, 0.24, (40,))
    with pytest.warns(jg.SelectionWarning, match="at the end"):  # the twins defeat the next level
        tuned = jg.MPE().fit(groups)
    assert tuned.converged and tuned.penalty == pytest.approx(0.225, abs=0.001)


@pytest.mark.parametrize(
    ("sizes", "p", "penalty"),
    [((300, 300), 139, 0.02), ((200, 400), 230, 0.05)],  # the second goes through its spectrum
)
def test_columns_that_outgrow_their_working_sets_are_finished(sizes, p, penalty):
    groups = [data.chain(n, p, seed, 0.2) for seed, n in enumerate(sizes)]
    fit = jg.MPE(penalty=penalty).fit(groups)
    assert np.asarray(fit.coefficients).any(0).sum(1).max() > 96
    correlation = likelihood.correlations(groups)
    assert constrained.violation(correlation, sizes, fit.coefficients, penalty).max() < 2e-3


@pytest.mark.parametrize(("n", "penalty"), [(30, 0.3), (200, 0.05)])
def test_clime_agrees_with_highs_in_every_column(n, penalty):
    rows = data.chain(n, 40)
    fit = jg.CLIME(penalty=penalty).fit(rows)
    correlation = np.corrcoef(rows.T)
    expected = [constrained.highs(correlation, node, penalty) for node in range(40)]
    assert_allclose(constrained.objective(fit.coefficients[None]), expected, rtol=1e-3)
    assert constrained.violation(correlation[None], [n], fit.coefficients, penalty).max() < 1e-3
    beta = np.asarray(fit.coefficients)
    smaller = np.where(abs(beta) < abs(beta.T), beta, beta.T)
    assert_allclose(fit.precision, smaller / np.outer(rows.std(0), rows.std(0)), rtol=1e-5)


def test_infeasibility_is_found_early():
    rows = data.chain(15, 40)
    assert constrained.highs(np.corrcoef(rows.T), 0, 0.05) is None
    several = [(jg.MPE, data.chains((15, 20, 20), p)) for p in (40, 50)]
    for estimator, given in [(jg.CLIME, rows), *several]:
        with pytest.warns(jg.ConvergenceWarning, match="Raise the penalty"):
            fit = estimator(penalty=0.05).fit(given)
        assert fit.status == jg.Status.INFEASIBLE and fit.iterations <= 400


def test_the_iteration_limit_is_kept():
    with pytest.warns(jg.ConvergenceWarning):
        fit = jg.CLIME(penalty=0.05, max_iter=7).fit(data.chain(200, 40))
    assert fit.iterations == 7 and fit.residual == max(fit.gap.max(), fit.violation.max())


@pytest.mark.quick
def test_with_no_penalty_clime_is_the_inverse():
    fit = jg.CLIME(penalty=0).fit(jg.Moments([[6, 2], [2, 1]], 50))
    assert_allclose(fit.precision, [[0.5, -1], [-1, 3]], atol=2e-3)


def test_self_tuning_minimises_the_refitted_bic():
    groups = [nodewise.scores(x) for x in data.chains((100, 200), 12)]

    def bic(fit):
        total = 0
        for rows, graph in zip(groups, np.asarray(fit.adjacency), strict=True):
            beta = nodewise.refit(rows, graph)
            omega = (np.eye(12) - beta) / (rows - rows @ beta.T).var(0)[:, None]
            omega = np.where(abs(omega) < abs(omega.T), omega, omega.T)
            loss = np.sum(np.corrcoef(rows.T) * omega) - np.linalg.slogdet(omega)[1]
            total += len(rows) * loss + np.log(len(rows)) * graph.sum() / 2
        return total

    fit = jg.MPE().fit(groups)
    others = [
        bic(jg.MPE(penalty=fit.penalty * 0.92**step).fit(groups)) for step in (-3, -1, 1, 4, 8)
    ]
    assert bic(fit) <= min(others) + 1
    chain = abs(np.subtract.outer(range(12), range(12))) == 1
    assert (fit.common_support >= chain).all() and (fit.common_support > chain).sum() <= 6
    again = jg.MPE(penalty=fit.penalty, threshold=fit.threshold).fit(groups)
    assert_allclose(again.precision, fit.precision, atol=0.02)
    plain = jg.MPE(penalty=0.05).fit(groups).precision
    size = np.sqrt((plain[0] ** 2 + 2 * plain[1] ** 2) / 3) * (1 - np.eye(12))
    assert (jg.MPE(penalty=0.05, threshold=0.1).fit(groups).common_support == (size > 0.1)).all()


@pytest.mark.parametrize(("graph", "edges"), [("erdos-renyi", 995), ("watts-strogatz", 3000)])
def test_the_simulation(graph, edges):
    models = np.asarray(jg.simulate.mpe_model(jax.random.key(0), graph, 200, 3, 0.25), float)
    present = np.triu(models, 1) != 0
    assert present.all(0).sum() == pytest.approx(edges, rel=0.08)
    assert_allclose(present.sum((1, 2)) / present.all(0).sum(), 1.25, atol=0.01)
    assert_allclose(np.linalg.cond(models), 200, rtol=1e-2)
