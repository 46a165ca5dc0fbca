"""Edges that vary with a trait, and Holm's correction."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxgraph as jg
from tests.data import chain, with_gaps

N, P = 600, 12
ABOVE = np.triu_indices(P, 1)
AGE = np.random.default_rng(5).normal(40, 10, N)
STANDARD = (AGE - 40) / 10


def planted(slope=0.25):
    rows = chain(N, P)
    rows[:, 9] += slope * STANDARD * rows[:, 0]
    return rows


def null_p_values(make, draws=12):
    each = (make(np.random.default_rng(seed), chain(N, P, seed + 10)) for seed in range(draws))
    return np.ravel([test.p_value[ABOVE] for test in each])


def moving_means_and_spreads(rng, rows):
    moved = rows * np.exp(0.3 * np.outer(STANDARD, rng.normal(size=P)))
    return jg.THP().fit([moved + np.outer(STANDARD, rng.normal(size=P))]).trait_test(AGE)


def subjects_with_networks_of_their_own(rng, rows):
    subjects = np.arange(40).repeat(15)
    rows[:, 1:] += 0.4 * rng.normal(size=(40, P - 1))[subjects] * rows[:, :-1]
    return jg.THP().fit([rows], subjects=[subjects]).trait_test(rng.normal(size=40))


def weights_and_covariates(rng, rows):
    dose = STANDARD + rng.normal(size=N)
    about = {"sample_weight": rng.lognormal(0, 0.6, N), "covariates": dose}
    return jg.THP().fit(rows + dose[:, None], np.arange(N) % 2, **about).trait_test(AGE)


def ranks_with_gaps(rng, rows):
    fit = jg.THP(correlation="spearman", missing="pairwise").fit([with_gaps(np.exp(rows), 0.1)])
    return fit.trait_test(AGE)


@pytest.mark.parametrize(
    "make",
    [
        moving_means_and_spreads,
        subjects_with_networks_of_their_own,
        weights_and_covariates,
        ranks_with_gaps,
    ],
)
def test_p_values_are_uniform_without_a_trend(make):
    p_values = null_p_values(make)
    assert 0.025 < np.mean(p_values <= 0.05) < 0.075
    assert stats.kstest(p_values, "uniform").statistic < 0.07


def test_a_planted_trend_is_found_more_surely_than_between_halves():
    rows = planted()
    test = jg.THP().fit([rows]).trait_test(AGE)
    halves = jg.THP().fit(rows, AGE > 40).difference_test()
    first = test.edges().iloc[0]
    assert (first.source, first.target) == (0, 9) and first.p_value < halves.p_value[0, 9]
    assert jg.plot.differences(test).get_legend().get_texts()[0].get_text().startswith("rises")


def test_the_slope_is_that_of_the_partial_correlation():
    rng, n = np.random.default_rng(0), 20_000
    dose, rows = rng.uniform(0, 50, n), rng.normal(size=(n, 4))
    r = 0.1 + 0.008 * dose
    rows[:, 1] = r * rows[:, 0] + np.sqrt(1 - r**2) * rows[:, 1]
    assert_allclose(jg.THP().fit([rows]).trait_test(dose).slope[0, 1], 0.008, 0.12)


def test_a_trait_is_matched_by_position_by_label_and_by_subject():
    subjects = np.arange(N) // 3
    table = pd.DataFrame(planted(), index=[f"r{i}" for i in range(N)]).add_prefix("v")
    table = table.assign(id=[f"s{i}" for i in subjects], arm=subjects % 2)
    fit = pickle.loads(pickle.dumps(jg.THP().fit(table, "arm", subjects="id")))
    ages = pd.Series(AGE[:200], table.id.unique())
    expected = fit.trait_test(AGE[subjects]).statistic
    for given in (ages[::-1], dict(ages), AGE[:200], table.id.map(ages)[::-1], 1e4 + 12 * ages):
        assert_allclose(fit.trait_test(given).statistic, expected, atol=2e-3)
    assert_allclose(jax.jit(lambda x: fit.trait_test(x).statistic)(AGE[:200]), expected, atol=2e-3)
    for wrong, words in (
        (AGE[:7], "each row .600. or each subject .200."),
        (ages.add_prefix("x"), "labels"),
        (table.arm, "does not vary"),
        ("age", "Pass the values"),
    ):
        with pytest.raises(jg.InputError, match=words):
            fit.trait_test(wrong)


def test_batched_fits_and_scans_take_a_trait():
    batch = np.stack([planted(), planted(0)])
    mapped = jax.jit(jax.vmap(lambda x: jg.THP().fit([x]).trait_test(AGE).statistic))(batch)
    assert_allclose(mapped[0], jg.THP().fit([batch[0]]).trait_test(AGE).statistic, atol=5e-3)
    scans, severity = chain(N * 4, P).reshape(60, 40, P), np.linspace(-1, 1, 60)
    scans[..., 9] += 0.3 * severity[:, None] * scans[..., 0]
    fit = jg.MatrixGraphs(penalty=1, group_penalty=0).fit(scans, np.arange(60) % 2)
    assert fit.trait_test(severity).reject(0.05, "holm")[0, 9]


def test_holm_steps_down():
    rows = chain(60, P, strength=0.55)
    test = jg.THP().fit([rows]).chi_test()
    p_values = np.asarray(test.p_value, float)[ABOVE]
    ordered = np.sort(p_values)
    adjusted = np.maximum.accumulate(ordered * np.arange(len(ordered), 0, -1))
    for alpha in (1e-3, 0.05, 0.9):
        count = np.sum(adjusted <= alpha)
        assert test.reject(alpha, "holm").sum() == 2 * count
        assert_allclose(test.edges(alpha, "holm").q_value, adjusted[:count], 1e-3)
        for sparse in (False, True):
            assert (
                len(jg.THP(alpha=alpha, correction="holm", sparse=sparse).fit([rows]).edges())
                == count
            )
    assert count > np.sum(p_values <= 0.9 / len(ordered))
