import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.signal import lfilter

import jaxgraph as jg
from benchmarks.tables import studies
from tests import data
from tests.optional import optional

pl = optional("polars")

TIED = pd.DataFrame(data.chain(40, 5).round(), columns=list("abcde"), index=range(5, 45))


def test_normal_scores_handle_ties_and_keep_the_table():
    expected = stats.norm.ppf(TIED.rank() / 41)
    expected /= expected.std(0)
    scores = jg.transforms.normal_scores(np.exp(TIED))
    assert scores.index.equals(TIED.index) and scores.columns.equals(TIED.columns)
    others = (
        jg.transforms.normal_scores(pl.from_pandas(TIED)),
        jax.jit(jg.transforms.normal_scores)(TIED.to_numpy()),
    )
    assert others[0].columns == list(TIED)
    for result in (scores, *others):
        assert_allclose(np.asarray(result), expected, atol=1e-5)
    with pytest.raises(jg.InputError, match="'c'"):
        jg.transforms.normal_scores(TIED.assign(c=np.nan))


@pytest.mark.parametrize("dtype", ["float32", "int32", "bool"])
def test_traced_ranks_order_signs_and_keep_ties_and_gaps(dtype):
    rows = np.random.default_rng(0).integers(-4, 5, (60, 3)).astype(dtype)
    if dtype == "float32":
        rows[:6, 0] = 0.0, -0.0, np.nan, -np.nan, 1e30, -1e-30
    expected = stats.norm.ppf((ranks := pd.DataFrame(rows).rank()) / (ranks.count() + 1))
    found = jax.jit(jg.transforms.normal_scores)(rows)
    assert_allclose(found, expected / np.nanstd(expected, 0), atol=1e-5)


@pytest.mark.parametrize(
    ("name", "to_latent"),
    [
        ("spearman", lambda r: 2 * np.sin(np.pi * r / 6)),
        ("kendall", lambda r: np.sin(np.pi * r / 2)),
    ],
)
def test_rank_correlations_match_pandas(name, to_latent):
    transform, expected = getattr(jg.transforms, name), TIED.corr(name).to_numpy()
    assert_allclose(transform(TIED, latent=False).covariance, expected, atol=1e-5)
    assert_allclose(transform(TIED).covariance, to_latent(expected), atol=1e-5)
    assert jg.TIGER().fit(transform(TIED)).variables == tuple("abcde")


def test_an_indefinite_rank_correlation_can_be_repaired():
    moments = jg.transforms.kendall(data.chain(20, 40))
    with pytest.raises(jg.InputError, match="nearest_semidefinite"):
        jg.TIGER().fit(moments)
    repaired = jg.transforms.nearest_semidefinite(moments)
    assert jg.TIGER().fit(repaired).converged
    assert_allclose(repaired.covariance, moments.covariance, atol=0.2)


def test_chunks_accumulate_to_the_whole_far_from_zero():
    frame = TIED + 1e8
    total = jg.transforms.accumulate([frame[:1], frame[1:25].iloc[:, ::-1], frame[25:]])
    assert total.n == 40 and total.names == tuple("abcde")
    assert_allclose(total.covariance, TIED.cov(ddof=0), atol=1e-6)
    assert_allclose(total.mean - 1e8, TIED.mean(), atol=1e-6)
    with pytest.raises(jg.InputError, match="means"):
        jg.transforms.merge(total, jg.Moments(np.eye(5), 9))


def test_uneven_depth_adds_no_edges_and_loses_none():
    (even_true, even_false), (true, false) = (studies.edge_counts(fold, 20) for fold in (1, 10))
    assert false <= even_false + 2 and true >= 0.9 * even_true > 20
    assert studies.edge_counts(10, 20, pseudocount=0.5)[1] > 2 * false


def test_clr_changes_only_the_zeros_and_a_pseudocount_keeps_its_meaning():
    counts = studies.counts(np.random.default_rng(0), 10, p=12, n=60) // 20
    found, logs = jg.transforms.clr(counts), np.log(np.where(counts > 0, counts, np.nan))
    shift = np.nanmean(logs - found, 1, keepdims=True)
    assert np.nanmax(np.abs(logs - found - shift)) < 1e-9
    assert (counts == 0).any() and ((found + shift)[counts == 0] < np.log(0.5)).all()
    assert_allclose(jax.jit(jg.transforms.clr)(counts), found, atol=1e-3)
    added = np.log(counts + 1)
    assert_allclose(jg.transforms.clr(counts, pseudocount=1), added - added.mean(1, keepdims=True))


def test_a_gap_does_not_shift_the_rest_of_its_composition():
    counts = np.random.default_rng(0).poisson(np.geomspace(50, 5000, 8), (60, 8)).astype(float)
    gappy = np.where(np.eye(60, 8, 7) + np.eye(60, 8, -3), np.nan, counts)
    found = jg.transforms.clr(gappy)
    assert (np.isnan(found) == np.isnan(gappy)).all()
    assert np.nanmax(np.abs(found - jg.transforms.clr(counts))) < 0.08


def test_normal_scores_keep_gaps():
    gappy = pd.DataFrame(data.with_gaps(TIED.to_numpy()))
    expected = stats.norm.ppf(gappy.rank() / (gappy.count() + 1))
    for transform in (jg.transforms.normal_scores, jax.jit(jg.transforms.normal_scores)):
        assert_allclose(transform(gappy.to_numpy()), expected / np.nanstd(expected, 0), atol=1e-5)


def test_prewhitening_keeps_gaps_where_they_are_and_whitens_across_them():
    noise = data.chain(2000, 6)
    series = lfilter([1], [1, -1.2, 0.3], noise, axis=0)
    gappy = data.with_gaps(series, 0.08)
    gappy[500:520] = np.nan
    white = np.asarray(jg.transforms.prewhiten(gappy))
    assert (np.isnan(white) == np.isnan(gappy)).all()
    assert_allclose(np.nanstd(white, 0), noise.std(0), rtol=0.05)
    assert max(abs(pd.Series(x).autocorr(lag)) for x in white.T for lag in (1, 2, 3)) < 0.08
    assert_allclose(pd.DataFrame(white).corr(), np.corrcoef(noise.T), atol=0.08)
    assert_allclose(jax.jit(jg.transforms.prewhiten)(gappy), white, atol=0.01)


def test_advice_on_gaps_is_something_that_the_caller_can_do():
    gappy = data.with_gaps(data.chain(40, 5), 0.05)
    calls = {
        "to a graph estimator": [jg.transforms.moments, jg.transforms.kendall],
        "needs complete rows": [jg.TIGER(sparse=True).fit],
        r"\. Drop those rows, or fill in the values\.$": [lambda x: jg.CASE().fit(x, x[:, 0])],
    }
    for advice, functions in calls.items():
        for function in functions:
            with pytest.raises(jg.InputError, match=advice):
                function(gappy)
