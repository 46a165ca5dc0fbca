"""Tests that compare networks: each must keep its level, and find what a plain test finds."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxgraph as jg
from benchmarks.tables import comparisons, robustness
from jaxgraph.data.sample import Rows
from jaxgraph.inference.relabelling import relabel
from tests import data

UPPER = np.triu_indices(10, 1)
SEEDS = range(50)


def assert_uniform(p_values):
    assert stats.kstest(p_values, "uniform").pvalue > 0.005


def assert_level(tests):
    p_values = np.array([np.asarray(test.p_value)[UPPER] for test in tests])
    assert 0.015 < (p_values <= 0.05).mean() < 0.07 and abs(p_values.mean() - 0.5) < 0.04


def global_p(fit, **options):
    return float(fit.global_test(99, **options).p_value)


@pytest.mark.filterwarnings("ignore::jaxgraph.InputWarning")
@pytest.mark.thorough
def test_with_fewer_rows_than_genes_the_test_is_uniform_and_tells_subtypes_apart(data_folder):
    subtypes = [rows[:, :48] for rows in comparisons.real_files.subtypes("tcga_brca_microarray")]
    null, real = comparisons.split(subtypes[0], 30, 30), comparisons.contrast(*subtypes, 30)
    assert_uniform([global_p(jg.THP().fit(null(np.random.default_rng(s)))) for s in SEEDS])
    studies = [real(np.random.default_rng(seed)) for seed in range(30)]
    ours = np.mean([global_p(jg.THP().fit(groups)) <= 0.05 for groups in studies])
    plain = np.mean([comparisons.plain_test(x, np.random.default_rng(0)) <= 0.05 for x in studies])
    assert ours >= plain - 0.15 > 0.2


def test_means_scales_and_skews_are_no_difference():
    groups = [data.chain(80, 10, seed) for seed in range(2)]
    first, bent = (jg.THP().fit(x) for x in (groups, [groups[0], 5 + np.exp(groups[1])]))
    assert_allclose(bent.global_test(99).statistic, first.global_test(99).statistic, atol=0.02)


def visits(seed, change=0.0):
    """Eighty subjects at each of two visits, of whom seventy came to both."""
    own, *noise = (data.chain(90, 10, 3 * seed + t) for t in range(3))
    rows = [0.9 * own + 0.44 * fresh for fresh in noise]
    rows[1][:, 5] += change * rows[1][:, 0]
    return [rows[0][:80], rows[1][10:]], [np.arange(80), np.arange(10, 90)]


@pytest.mark.thorough
def test_paired_tests_keep_their_level_and_gain_power():
    fits = [jg.THP().fit(rows, subjects=ids) for rows, ids in map(visits, SEEDS)]
    assert_uniform([global_p(fit) for fit in fits])
    assert_level(fit.difference_test() for fit in fits)
    found = np.zeros((2, 2))
    for rows, ids in (visits(seed, 0.45) for seed in range(60)):
        for counts, subjects in zip(found, (ids, None), strict=True):
            fit = jg.THP().fit(rows, subjects=subjects)
            counts += global_p(fit) <= 0.05, fit.difference_test().p_value[0, 5] <= 0.05
    assert (found[0] >= found[1] + 9).all() and found[0, 1] >= 42


@pytest.mark.quick
def test_relabelling_keeps_each_subjects_visits_apart():
    ids = [np.arange(20), np.arange(5, 25), np.arange(10, 30)]
    rows = Rows(
        scores=[np.zeros((20, 2))],
        units=None,
        unit_counts=(20,) * 3,
        variance_correction=np.ones(3),
        links=ids,
    )
    labels, subject = relabel(rows, None, 200).labels[:, :60], np.concatenate(ids)
    assert len(np.unique(labels, axis=0)) == 201
    assert (np.sort(labels) == labels[0]).all()
    assert all(len(set(zip(subject, draw, strict=True))) == 60 for draw in labels)


def two_groups(size, paired):
    links = [np.arange(size), np.arange(size) + 3] if paired else None
    scores = [np.zeros((size, 2))]
    return Rows(
        scores=scores, units=None, unit_counts=(size, size), variance_correction=1, links=links
    )


@pytest.mark.parametrize("paired", [False, True])
def test_a_key_gives_the_same_relabellings_under_a_trace(paired):
    def labels(key):
        return relabel(two_groups(20, paired), key, 30).labels[:, :40]

    assert (jax.jit(labels)(jax.random.key(3)) == labels(3)).all()
    assert (jax.jit(lambda: labels(None))() == labels(0)).all()
    assert (labels(3) != labels(0)).any()


def test_relabelling_compiles_nothing_for_a_nearby_size(compilations):
    relabel(two_groups(20, False), None, 30)
    compilations.clear()
    relabel(two_groups(27, False), None, 30)
    assert compilations == []


@pytest.mark.filterwarnings("ignore::jaxgraph.InputWarning")
@pytest.mark.parametrize("ages", [0, 2])
@pytest.mark.thorough
def test_six_donors_a_group_keep_the_level(ages):
    donor = np.arange(12).repeat(20)

    def trial(rng):
        cells = data.chain(240, 10, rng.integers(1000)) + 1.5 * rng.normal(size=(12, 10))[donor]
        about = rng.normal(size=(12, ages))[donor] if ages else None
        return global_p(jg.THP().fit(cells, donor // 6, subjects=donor, covariates=about))

    p_values = np.array([trial(np.random.default_rng(seed)) for seed in range(120)])
    assert (p_values <= 0.05).mean() < 0.1 and p_values.mean() > 0.44


def test_uneven_weights_make_no_discoveries():
    def trial(seed):
        groups = [data.chain(120, 10, 2 * seed + t) for t in range(2)]
        weights = np.random.default_rng(seed).lognormal(0, 1.5, (2, 120))
        fit = jg.THP().fit(groups, sample_weight=list(weights))
        return fit.difference_test().reject(0.05, "fdr").any()

    with warnings.catch_warnings(action="ignore", category=jg.InputWarning):
        assert sum(map(trial, range(60))) <= 6


def test_too_many_permutations_are_refused_at_once():
    fit = jg.THP().fit(data.chains((120, 120), 10))
    with pytest.raises(jg.InputError, match="permutations need about"):
        fit.global_test(10**9)


def test_a_huge_group_is_relabelled_in_bounded_memory():
    rows = Rows(
        scores=[np.zeros((1, 2))], units=None, unit_counts=(300, 200_000), variance_correction=1
    )
    cells, labels, pivots = relabel(rows, None, 20)
    assert labels.shape[1] <= 5120 and len(np.unique(cells[0])) == 300
    assert (labels[:, pivots] == [0, 1]).all() and ((labels == 0).sum(1) == 300).all()


def test_matrix_graphs_pair_subjects_by_name():
    own, other = (data.chain(240, 10, seed).reshape(8, 30, 10) for seed in range(2))
    after = own + 0.2 * other
    after[..., 5] += 0.2 * after[..., 0]
    estimator = jg.MatrixGraphs(penalty=1, group_penalty=1, center="subject")
    named = {"u": dict(enumerate(own)), "v": dict(reversed(list(enumerate(after))))}
    paired, apart = (estimator.fit(x).difference_test() for x in (named, [own, after]))
    assert paired.p_value[0, 5] < 0.001 and apart.p_value[0, 5] > 10 * paired.p_value[0, 5]


def answers(seed, flip=1):
    """Five-point items whose thresholds differ between the groups."""
    groups = [data.chain(120, 10, 2 * seed + t) for t in range(2)]
    groups[1][:, 0] *= flip
    return list(map(np.digitize, groups, ([-0.2, 0.5, 1.2, 2], [-1.8, -1, 0, 0.8])))


@pytest.mark.filterwarnings("ignore:The correlations")
@pytest.mark.parametrize(
    "settings",
    [
        {"correlation": "polychoric", "missing": "pairwise"},
        {"correlation": "kendall", "missing": "em"},
    ],
    ids=str,
)
@pytest.mark.thorough
def test_incomplete_answers_keep_the_level_and_show_a_reversed_edge(settings):
    def fit(seed, flip=1):
        groups = answers(seed, flip)
        if settings["correlation"] != "polychoric":
            groups = [np.exp(data.chain(120, 10, 2 * seed + t) / (1 + t)) for t in range(2)]
            groups[1][:, 0] *= flip
        blanks = [data.with_gaps(x, 0.1, 2 * seed + t) for t, x in enumerate(groups)]
        return jg.THP(**settings).fit(blanks)

    fits = list(map(fit, SEEDS))
    assert_uniform([global_p(each) for each in fits])
    assert_level(each.difference_test() for each in fits)
    apart = np.triu_indices(10, 2)
    assert 0.015 < np.mean([each.chi_test().reject(0.05)[apart] for each in fits]) < 0.075
    changed = fit(0, -1)
    assert changed.difference_test().edges()[["source", "target"]].values.tolist() == [[0, 1]]
    assert global_p(changed) <= 0.02
    lower, upper = changed.confidence_interval()
    assert lower[0, 0, 1] > upper[1, 0, 1] and upper[1, 0, 1] < 0


def named_chains(seed, strengths=(0.6, 0.6)):
    groups = [data.chain(120, 10, 2 * seed + t, x) for t, x in enumerate(strengths)]
    return [pd.DataFrame(rows, columns=list("abcdefghij")) for rows in groups]


def test_the_questions_that_follow_are_uniform_when_nothing_differs():
    fits = [jg.THP().fit(named_chains(seed)) for seed in SEEDS]
    for options in ({"statistic": "strength"}, {"variables": list("abcd")}):
        assert_uniform([global_p(fit, **options) for fit in fits])
    for statistic in ("structure", "strength"):
        tables = [fit.variable_test(99, statistic=statistic) for fit in fits]
        assert 0.015 < np.mean([table.p_value <= 0.05 for table in tables]) < 0.085


def test_the_questions_that_follow_say_where_the_difference_is():
    groups = named_chains(0)
    groups[1]["a"] *= -1
    fit = jg.THP().fit(groups)
    table = fit.variable_test()
    assert list(table) == ["variable", "statistic", "p_value", "q_value"]
    assert set(table.variable[table.q_value < 0.05]) == {"a", "b"}
    assert global_p(fit, variables=list("abc")) == global_p(fit, variables=[2, 0, 1]) < 0.02
    assert global_p(fit, variables=list("defghij")) > 0.05
    assert global_p(fit, statistic="strength") > 0.05  # a sign is no change of strength
    with pytest.raises(ValueError, match="z"):
        fit.global_test(variables=["a", "z"])


def test_strength_is_the_summed_size_of_the_partial_correlations():
    groups, upper = named_chains(0, (0.8, 0.35)), np.eye(10, k=1) > 0
    fit = jg.THP().fit(groups)
    test, table = fit.global_test(statistic="strength"), fit.variable_test(statistic="strength")
    direct = [robustness.partial_correlations(np.linalg.inv(x.corr()))[upper].sum() for x in groups]
    assert test.p_value < 0.01
    assert_allclose(test.estimate, direct, rtol=0.15)
    assert_allclose(table[["estimate_0", "estimate_1"]].sum() / 2, test.estimate, rtol=1e-3)


@pytest.mark.thorough
def test_paired_tests_with_gaps_work_under_jit():
    rows, ids = visits(0, 0.45)
    rows = [data.with_gaps(x, 0.05).astype(np.float32) for x in rows]

    def infer(groups):
        fit = jg.THP(missing="pairwise").fit(groups, subjects=ids)
        return fit.global_test(19, statistic="strength").estimate, fit.difference_test().statistic

    for traced, plain in zip(jax.jit(infer)(rows), infer(rows), strict=True):
        assert_allclose(traced, plain, rtol=0.02, atol=0.02)


def test_rounds_of_pairs_show_progress_and_give_the_same_test(monkeypatch):
    fit = jg.THP().fit(data.chains((60, 70), 12))
    expected, shown = fit.variable_test(), []
    monkeypatch.setattr("jaxgraph.inference.permutation_tests._VARIABLES_A_ROUND", 8)
    monkeypatch.setattr("tqdm.tqdm", lambda steps, **_: shown.append(len(steps)) or steps)
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    assert_allclose(fit.variable_test().p_value, expected.p_value, atol=2e-3)
    assert shown == [5]
