"""Sampling weights, against NumPy, repeated rows and a known population."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxgraph as jg
from benchmarks.tables import studies
from jaxgraph.select.estimator import prepare
from tests import data
from tests.cases import CASES
from tests.estimators.test_invariance import GRAPHS

RNG = np.random.default_rng(0)
ROWS, TIMES = data.chain(80, 10), RNG.integers(1, 5, 80)
AGE = RNG.normal(size=80)


def summary(rows, weights=None, covariates=None, **settings):
    return prepare(jg.TIGER(**settings), rows, None, None, covariates, weights)[1]


@pytest.mark.quick
def test_weighted_moments_are_numpys_and_the_size_is_kishs():
    weights = RNG.lognormal(size=80)
    sample, mean, _ = summary(ROWS + 1e6, 1e-9 * weights)
    assert_allclose(sample.covariance[0], np.cov(ROWS.T, aweights=weights, ddof=0), atol=1e-5)
    assert_allclose(mean[0] - 1e6, np.average(ROWS, 0, weights), atol=1e-7)
    assert_allclose(sample.n, weights.sum() ** 2 / (weights**2).sum(), rtol=1e-6)
    penalties = (jg.TIGER(zeta=1).fit(ROWS, sample_weight=w).penalty for w in (weights, None))
    assert float(next(penalties) / next(penalties)) == pytest.approx(
        (80 / float(sample.n[0])) ** 0.5, rel=1e-5
    )


@pytest.mark.parametrize(
    ("rows", "covariates", "settings"),
    [
        (ROWS, AGE, {}),
        (data.with_gaps(ROWS, 0.05), AGE, {"missing": "pairwise"}),
        (data.with_gaps(ROWS[:, :5], 0.05), None, {"missing": "em"}),
        (ROWS, None, {"correlation": "spearman"}),
        (ROWS, None, {"correlation": "kendall"}),
        (data.as_answers(ROWS), None, {"correlation": "polychoric"}),
    ],
    ids=["covariates", "pairwise", "em", "spearman", "kendall", "polychoric"],
)
def test_whole_weights_give_the_correlations_of_repeated_rows(rows, covariates, settings):
    # Copies side by side would be taken for rows that follow each other.
    copied = np.random.default_rng(0).permutation(np.arange(80).repeat(TIMES))
    copies = None if covariates is None else covariates[copied]
    found = summary(rows, TIMES, covariates, **settings).sample
    repeated = summary(rows[copied], None, copies, penalty=1, **settings).sample
    assert_allclose(found.covariance, repeated.covariance, atol=2e-3)
    assert found.n < 80 < repeated.n


@pytest.mark.parametrize("name", GRAPHS)
def test_every_estimator_drops_rows_of_no_weight_and_ignores_the_scale(name):
    case = CASES[name]
    rows, estimator = case.make(0), case.estimator(**case.settings)
    axis = 1 if name == "MatrixGraphs" else -2
    weights = RNG.uniform(1, 4, rows.shape[: axis + 1] if axis > 0 else rows.shape[:-1])
    weights[..., 0], spoiled = 0, rows.copy()
    np.moveaxis(spoiled, axis, 0)[0] = np.nan
    found = estimator.fit(spoiled, sample_weight=weights)
    kept = np.delete(rows, 0, axis)
    expected = estimator.fit(kept, sample_weight=1e3 * weights[..., 1:])
    assert_allclose(found.precision, expected.precision, atol=5e-3)
    assert np.abs(found.precision - estimator.fit(kept).precision).max() > 0.01


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (np.r_[1, -1, TIMES[2:]], r"negative in 1 rows \(row 1\)"),
        (np.r_[TIMES[1:], np.nan], "missing or infinite"),
        (0 * TIMES, "zero in every row"),
        (TIMES[1:], "each of 80 rows"),
        (TIMES.astype(str), "not numeric"),
    ],
)
@pytest.mark.quick
def test_weights_that_mean_nothing_are_refused(weights, message):
    with pytest.raises(jg.InputError, match=message):
        jg.TIGER().fit(ROWS, sample_weight=weights)


def test_traced_weights_equal_concrete_ones_and_a_bad_set_spoils_only_its_replicate():
    def fit(weights):
        return jg.TIGER().fit(ROWS, sample_weight=weights, covariates=AGE)

    batch = jax.jit(jax.vmap(fit))(np.stack([TIMES, TIMES - 2]).astype(np.float32))
    assert_allclose(batch.precision[0], fit(TIMES).precision, atol=2e-3)
    assert batch.status.tolist() == [0, jg.Status.NON_FINITE_INPUT]


def test_the_weighted_graph_of_a_stratified_survey_is_the_populations():
    rows, weights = studies.survey(np.random.default_rng(0), 3000)
    table = pd.DataFrame(rows).assign(w=weights)
    found = jg.THP(alpha=0.01).fit(table, sample_weight="w")
    assert (found.adjacency[0] == (studies.path(10) < 0)).all()
    assert jg.THP(alpha=0.01).fit(rows).adjacency[0, 0, 9]
    sparse = jg.THP(alpha=0.01, sparse=True).fit(table, sample_weight="w")
    assert_allclose(sparse.edges().statistic, found.edges().statistic, rtol=0.01)
    refit = found.maximum_likelihood(table)
    expected = np.cov(rows.T, aweights=weights, ddof=0)
    assert_allclose(np.diag(np.linalg.inv(refit.precision[0])), np.diag(expected), rtol=1e-3)


@pytest.mark.thorough
def test_the_tests_keep_their_level_where_ignoring_the_weights_does_not():
    weighted, plain = (
        np.mean([studies.survey_rates(seed, (1, 8), kind) for seed in range(40)], 0)
        for kind in (True, False)
    )
    assert 0.025 < min(weighted[:2]) <= max(weighted[:2]) < 0.07
    assert weighted[2] <= 0.15 < plain[2] and weighted[3] > 0.92


def test_resamples_and_the_adapters_keep_the_weights():
    rows, weights = studies.survey(np.random.default_rng(0), 3000)
    lasso = jg.GraphicalLasso(penalty=0.08)
    frequencies = [
        jg.select.bootstrap(lasso, rows, sample_weight=w, resamples=20).frequency[0, 9]
        for w in (weights, None)
    ]
    assert frequencies[0] < 0.2 and frequencies[1] > 0.9
    adapter = jg.sklearn.GraphicalLasso(penalty=0.08).fit(rows, sample_weight=weights)
    fit = lasso.fit(rows, sample_weight=weights)
    assert_allclose(adapter.precision_, fit.precision, atol=1e-5)
    assert_allclose(adapter.location_, np.average(rows, 0, weights))
    score = adapter.score(rows, sample_weight=weights)
    assert score == pytest.approx(float(fit.log_likelihood(rows, sample_weight=weights)), rel=1e-4)


def test_a_table_of_several_blocks_keeps_its_digits_beside_a_wild_light_row():
    rng = np.random.default_rng(0)
    rows, weights = 1e9 + rng.normal(size=(10_000, 130)), rng.uniform(1, 2, 10_000)
    rows[0, 0], weights[0] = 1e17, 1e-40
    sample = prepare(jg.TIGER(), rows, sample_weight=weights)[1].sample
    covariance = np.cov((rows - 1e9).T, aweights=weights, bias=True)
    assert_allclose(sample.covariance[0], covariance, atol=1e-5)
