"""Rows that follow each other in time, and rows that are merely sorted."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.signal import lfilter

import jaxgraph as jg
from jaxgraph._core.types import replace
from jaxgraph.select import folds as draws
from tests import data
from tests.cases import rows_of_sizes

N, P = 250, 14
PAIRS = np.triu_indices(P, 1)


def following(noise, *memories):
    """The columns take these autoregressive coefficients in turn."""
    each = (lfilter([1], [1, -memories[j % len(memories)]], x) for j, x in enumerate(noise.T))
    return np.column_stack(list(each))


def unrelated(seed, *memories):
    return following(np.random.default_rng(seed).normal(size=(N, P)), *memories)


def worth(rows, **about):
    """The number of rows behind the paper's penalty."""
    return (
        np.log(rows.shape[1])
        * np.pi**2
        / 2
        / float(jg.TIGER(zeta=1).fit(rows, **about).penalty) ** 2
    )


@pytest.mark.quick
@pytest.mark.parametrize("memory", [0.5, 0.8, -0.7])
def test_an_autoregression_is_worth_what_bartletts_formula_says(memory):
    expected = N * (1 - memory**2) / (1 + memory**2)
    assert 0.75 < np.mean([worth(unrelated(seed, memory)) for seed in range(5)]) / expected < 1.1


@pytest.mark.parametrize("memories", [(0.8,), (0.95,), (1,), (0, 1)])
@pytest.mark.parametrize("estimator", [jg.TIGER, jg.GraphicalLasso, jg.THP, jg.MixedGraph])
def test_unrelated_series_have_next_to_no_edges(estimator, memories):
    assert sum(len(estimator().fit(unrelated(seed, *memories)).edges()) for seed in range(6)) <= 5


@pytest.mark.parametrize("memories", [(0.95,), (1,), (0, 0.5, 0.95)])
def test_tests_keep_their_level(memories):
    found = []
    for seed in range(20):
        fit = jg.THP().fit([unrelated(2 * seed + t, *memories) for t in range(2)])
        tests = fit.chi_test(), fit.difference_test(), fit.trait_test(np.tile(np.arange(N), 2))
        found.append(([np.asarray(x.p_value)[PAIRS] for x in tests], fit.global_test(99).p_value))
    by_pair, whole = map(np.array, zip(*found, strict=True))
    assert_allclose((by_pair <= 0.05).mean((0, 2)), 0.05, atol=0.02)
    assert stats.kstest(whole, "uniform").pvalue > 0.01


@pytest.mark.parametrize("settings", [{}, {"correlation": "spearman", "missing": "pairwise"}])
def test_thp_finds_the_path_among_random_walks_that_thinning_loses(settings):
    walks = data.chain(N, P, strength=0.5).cumsum(0)
    walks = data.with_gaps(walks, 0.03) if settings else walks
    found = np.asarray(jg.THP(**settings).fit([walks]).adjacency[0])
    assert found.diagonal(1).sum() >= P - 2 and np.triu(found, 2).sum() <= 2
    thinned = np.nan_to_num(walks[::25])
    assert jg.THP().fit([thinned]).adjacency[0].diagonal(1).sum() < P / 2


def test_a_slow_drift_counts_under_as_much_noise():
    for seed in range(6):
        drift, noise = np.random.default_rng(seed).normal(size=(2, 300, 30))
        assert worth(following(drift, 0.95) * np.sqrt(1 - 0.95**2) + noise) < 150


def test_sorting_by_eight_distant_classes_changes_nothing():
    for seed in range(6):
        rng = np.random.default_rng(seed)
        rows = rng.normal(size=(400, 30)) + 2 * rng.normal(size=(8, 30)).repeat(50, 0)
        assert_allclose(worth(rows), 400, rtol=1e-4)


@pytest.mark.parametrize("make", [data.chain, data.factor, data.collinear])
def test_sorting_independent_rows_changes_nothing(make):
    rows = make(N, P)
    tiger, thp = jg.TIGER().fit(rows), jg.THP().fit([rows])
    for key in *rows.T[::4], rows.sum(1), -rows[:, 3]:
        again = rows[np.argsort(key)]
        assert jg.TIGER().fit(again).penalty == tiger.penalty
        assert_allclose(
            jg.THP().fit([again]).partial_correlation, thp.partial_correlation, atol=2e-3
        )


def test_real_tables_lose_nothing_by_being_sorted(read_csv):
    for name in "tcga_brca_microarray", "bfi", "sachs", "arabidopsis_isoprenoid":
        table = read_csv(name).select_dtypes("number").dropna()
        ranks = np.sqrt(table.rank())  # which leaves no wild rows
        for rows in ranks, *(ranks.sort_values(x) for x in table.columns[[0, 5, -1]]):
            assert_allclose(worth(rows), len(table), rtol=1e-4)


def test_dates_put_shuffled_rows_in_order_and_subjects_declare_them_independent():
    table = pd.DataFrame(unrelated(0, 0.9), pd.date_range("2020", periods=N))
    shuffled = table.sample(frac=1, random_state=0)
    assert worth(shuffled) == worth(table) < N / 4
    assert_allclose(worth(table, subjects=np.arange(N)), N, rtol=1e-4)


def test_a_given_penalty_solves_the_problem_of_the_plain_correlations():
    rows, lasso = unrelated(0, 0.9), jg.GraphicalLasso(penalty=0.2)
    moments = jg.Moments(np.cov(rows.T, bias=True), N)
    assert_allclose(lasso.fit(rows).precision, lasso.fit(moments).precision, atol=1e-3)


@pytest.mark.parametrize("estimator", [jg.TIGER, jg.THP])
def test_a_trace_makes_the_same_allowance_for_each_replicate(estimator):
    noise = data.chain(N, P)
    rows = np.stack([noise, following(noise, 0.8), following(noise, 0, 1)]).astype("f4")
    batch, plain = jax.jit(jax.vmap(estimator().fit))(rows), list(map(estimator().fit, rows))
    assert_allclose(batch.penalty, [fit.penalty for fit in plain], rtol=1e-3)
    assert_allclose(batch.partial_correlation, [x.partial_correlation for x in plain], atol=3e-3)


def test_resamples_take_whole_blocks():
    rows = replace(rows_of_sizes(43), block=np.int32([5]))
    found = (
        draws.bootstraps_of(rows, None, 20),
        draws.folds_of(rows, None, 3),
        draws.subsamples_of(rows, None, [np.full(4, 20)]),
    )
    for (counts,) in found:
        assert_array_equal(counts, np.repeat(counts[:, ::5], 5, 1)[:, :43])
    assert_array_equal(found[0][0][:, ::5].sum(1), 9)
    assert_array_equal((~found[1][0]).sum(0), 1)
    assert_array_equal(found[2][0][:, ::5].sum(1), 4)


def test_a_bootstrap_of_a_series_is_as_wide_as_the_estimate_varies():
    lasso = jg.GraphicalLasso(penalty=0.0)
    series = [unrelated(seed, 0.8)[:, :4] for seed in range(60)]
    spread = np.std([lasso.fit(rows).partial_correlation[0, 1] for rows in series])
    widths = [
        np.subtract(*jg.select.bootstrap(lasso, series[0], **about).intervals(0.68)[::-1])[0, 1] / 2
        for about in ({}, {"subjects": np.arange(N)})
    ]
    assert widths[1] < 0.65 * spread < widths[0] < 1.4 * spread
