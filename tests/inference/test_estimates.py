"""THP's one estimate of each partial correlation, its intervals, and its predictions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxgraph as jg
from tests import data


def partial_of(precision):
    root = np.sqrt(np.diag(precision))
    return -precision / np.outer(root, root)


@pytest.mark.quick
def test_with_rows_to_spare_it_is_the_sample_partial_correlation():
    rows = data.factor(300, 10)
    exact = partial_of(np.linalg.inv(np.corrcoef(rows.T)))
    assert_allclose(jg.THP().fit([rows]).chi_test().estimate[0], exact + np.eye(10), atol=1e-4)


@pytest.mark.parametrize("settings", [{}, {"finite_sample": False}, {"correlation": "spearman"}])
def test_every_table_and_test_has_the_estimate_that_its_interval_is_about(settings):
    fit = jg.THP(**settings).fit([data.factor(120, 40, seed) for seed in range(2)])
    lower, upper = np.asarray(fit.confidence_interval(0.9)) * ~np.eye(40, dtype=bool)
    centre, edges = np.tanh((np.arctanh(lower) + np.arctanh(upper)) / 2), np.asarray(fit.adjacency)
    assert edges.sum() > 10
    assert_allclose(fit.partial_correlation[edges], centre[edges], atol=1e-5)
    for test in fit.chi_test(), fit.linear_test(), fit.difference_test():
        assert_allclose(test.estimate, centre, atol=1e-5)
    assert_array_equal(fit.precision_on(edges[0]), fit.precision)


def real_tables(read_csv, folder):
    leukaemia = np.load(folder / "all_leukaemia.npz")
    genes = read_csv("tcga_brca_microarray").groupby("subtype")
    return {
        "microarray": [own.drop(columns="subtype").to_numpy() for _, own in genes],
        "transcripts": [read_csv("bdgraph_gene_expression").select_dtypes("number").to_numpy()],
        "leukaemia": [leukaemia["X"][leukaemia["lineage"] == x, :139] for x in "BT"],
        "EEG": [np.load(folder / "eeg.npz")["X"][0]],
    }


@pytest.mark.parametrize("name", ["microarray", "transcripts", "leukaemia", "EEG"])
def test_real_estimates_lie_inside_their_intervals_and_predict_better_than_no_graph(
    name, read_csv, data_folder
):
    groups = real_tables(read_csv, data_folder)[name]
    old, new = [np.delete(x, np.s_[::4], 0) for x in groups], [x[::4] for x in groups]
    fit = jg.THP().fit(old)
    (lower, upper), edges = fit.confidence_interval(), fit.adjacency
    value = fit.partial_correlation
    assert ((lower < value) & (value < upper) & (abs(value) < 1))[edges].all() and edges.any()
    alone = [
        stats.norm(a.mean(0), a.std(0)).logpdf(b).sum(1).mean()
        for a, b in zip(old, new, strict=True)
    ]
    assert (fit.log_likelihood(new) > np.array(alone)).all()


@pytest.mark.parametrize("name", ["microarray", "transcripts", "leukaemia", "EEG"])
def test_default_tiger_predicts_real_rows_better_than_no_graph_or_nearly(
    name, read_csv, data_folder
):
    def gain(rows, fold):
        old, new = np.delete(rows, np.s_[fold::4], 0), rows[fold::4]
        alone = stats.norm(old.mean(0), old.std(0)).logpdf(new).sum(1).mean()
        return jg.TIGER().fit(old).log_likelihood(new) - alone

    groups = real_tables(read_csv, data_folder)[name]
    gains = [np.mean([gain(rows, fold) for fold in range(4)]) for rows in groups]
    assert min(gains) > -1.5 and max(gains) > 10


def test_intervals_cover_the_strong_edges_of_a_graph_like_real_genes(data_folder):
    probes = np.load(data_folder / "all_leukaemia.npz")["X"][:, 200:339]
    truth = np.asarray(jg.GraphicalLasso(penalty=0.35, refit=True).fit(probes).precision, float)
    partial, root = partial_of(truth), np.linalg.cholesky(np.linalg.inv(truth))
    strong, covered = np.triu(abs(partial) > 0.2, 1), []
    for rows in np.random.default_rng(0).normal(size=(5, 2, 130, 139)) @ root.T:
        lower, upper = jg.THP().fit(rows).confidence_interval()
        covered.append(((lower <= partial) & (partial <= upper))[:, strong].mean())
    assert strong.sum() > 30 and 0.9 < np.mean(covered) < 0.99


def test_a_sound_estimate_predicts_as_it_stands():
    old, new = data.chain(400, 10), data.chain(100, 10, 1)
    for fit, rows in (jg.THP().fit([old]), [new]), (jg.TIGER().fit(old), new):
        law = stats.multivariate_normal(old.mean(0), np.linalg.inv(fit.precision.reshape(10, 10)))
        assert_allclose(fit.log_likelihood(rows), law.logpdf(new).mean(), rtol=1e-4)
