"""Lagged links of many subjects: averages, spreads, own links, panels, and tests of moderators."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxgraph as jg
from benchmarks.tables.multilevel import ROLES, judged, moderators, study

ESTIMATOR = jg.TemporalGraph()
DRAWN = study(np.random.default_rng(0), 40, 50, 0.1)
ARM, TRAIT = np.arange(40) % 2, np.random.default_rng(1).normal(size=40)


def generators(count):
    return map(np.random.default_rng, range(count))


def as_table(x):
    subject, time = np.indices(x.shape[:2]).reshape(2, -1)
    return pd.DataFrame(x.reshape(-1, 6), columns=list("abcdef")).assign(id=subject, t=time)


@pytest.mark.parametrize(("reports", "spread"), [(50, 0), (50, 0.2), (8, 0.1), (4, 0.1)])
def test_levels_and_coverage_hold_and_own_links_beat_both_extremes(reports, spread):
    found = np.mean([judged(study(x, 40, reports, spread)) for x in generators(30)], 0)
    level, false, _, covered, self_covered, own, least_squares, average = found
    assert 0.01 < level < 0.07 and false < 0.2 and covered > 0.92 and self_covered > 0.88
    if reports == 50 and spread:
        assert own < 0.9 * min(least_squares, average)


def test_moderators_hold_their_level_with_the_power_of_a_t_test():
    found = np.mean([moderators(x, 40, 50, 0.1) for x in generators(40)], 0)
    for level, power, baseline in found[:6].reshape(2, 3):
        assert 0.03 < level < 0.07 and power > baseline - 0.06 > 0.3
    assert found[6] < 0.15


def test_the_global_test_finds_a_difference():
    x = study(np.random.default_rng(0), 40, 50, 0.1, 0.35 * ARM).x
    fit = ESTIMATOR.fit(x, groups=ARM)
    assert fit.coefficients.shape == (2, 1, 6, 6) and fit.global_test(199).p_value < 0.02
    assert fit.difference_test().edges()[["source", "target"]].values.tolist() == [[0, 3]]
    assert len(jg.plot.differences(fit).patches) == 1


def test_the_average_agrees_with_generalised_least_squares():
    """In long series with independent shocks, no correction matters."""
    rng = np.random.default_rng(0)
    own = 0.2 * np.eye(3) + 0.12 * rng.normal(size=(30, 1, 3, 3))
    x = np.asarray(jg.simulate.lagged_series(jax.random.key(0), own, 300), float)
    fit = jg.TemporalGraph(trend=False).fit(x)
    x = x / x.var(1).mean(0) ** 0.5
    past, now = (y - y.mean(1, keepdims=True) for y in (x[:, :-1], x[:, 1:]))
    slopes = np.linalg.solve(past.mT @ past, past.mT @ now)
    noise = (now - past @ slopes).var((0, 1))
    for k in range(3):
        errors = noise[k] * np.linalg.inv(past.mT @ past)
        spread = slopes[..., k].var(0, ddof=1) - errors.mean(0).diagonal()
        weights = np.linalg.inv(errors + np.diag(spread))
        average = np.linalg.solve(weights.sum(0), (weights @ slopes[..., k, None]).sum(0))[:, 0]
        np.testing.assert_allclose(fit.coefficients[0, :, k], average, atol=0.008)
        np.testing.assert_allclose(fit.spread[0, :, k], spread**0.5, atol=0.01)


@pytest.mark.parametrize(
    ("subjects", "reports", "p", "carry"),
    [(1500, 3, 3, 0.4), (40, 15, 30, 0.4), (60, 10, 4, 0.8), (12, 20, 80, 0.4)],
)
def test_short_series_have_no_nickell_bias(subjects, reports, p, carry):
    links = np.broadcast_to(carry * np.eye(p), (subjects, 1, p, p))
    x = np.asarray(jg.simulate.lagged_series(jax.random.key(0), links, reports))
    fit = ESTIMATOR.fit(x + np.random.default_rng(0).normal(size=(subjects, 1, p)))
    assert fit.converged and abs(np.diag(fit.coefficients[0]).mean() - carry) < 0.09
    assert fit.adjacency.sum() <= 1


def test_two_waves_give_the_ordinary_regression_and_say_so():
    x = study(np.random.default_rng(0), 300, 2, 0).x
    with pytest.warns(jg.InputWarning, match="ordinary cross-lagged"):
        fit = ESTIMATOR.fit(x)
    x = (x - x.mean(0)) / (x - x.mean(0)).std((0, 1))
    assert fit.model == "cross-lagged"
    np.testing.assert_allclose(fit.coefficients[0], np.linalg.lstsq(x[:, 0], x[:, 1])[0], atol=0.01)


def test_own_drifts_and_blanks_change_little():
    rng, whole = np.random.default_rng(0), ESTIMATOR.fit(DRAWN.x)
    drifting = DRAWN.x + 0.1 * rng.normal(size=(40, 1, 6)) * np.arange(50)[:, None]
    np.testing.assert_allclose(
        ESTIMATOR.fit(drifting).statistic, whole.statistic, atol=0.3, rtol=0.03
    )
    gappy = ESTIMATOR.fit(np.where(rng.random(DRAWN.x.shape) < 0.2, np.nan, DRAWN.x))
    assert abs(np.diag(gappy.coefficients[0] - whole.coefficients[0]).mean()) < 0.03


def test_subjects_keep_their_labels_in_any_order():
    table = as_table(DRAWN.x).assign(id=lambda x: x.id.map("p{}".format))
    fit = ESTIMATOR.fit(table.sample(frac=1, random_state=0), time="t", subjects="id")
    fit, plain = pickle.loads(pickle.dumps(fit)), ESTIMATOR.fit(DRAWN.x)
    order = np.array([int(name[1:]) for name in fit.subjects])
    np.testing.assert_allclose(
        fit.subject_coefficients, plain.subject_coefficients[order], atol=1e-3
    )
    by_label = fit.trait_test({f"p{i}": x for i, x in enumerate(TRAIT)})
    np.testing.assert_allclose(by_label.statistic, plain.trait_test(TRAIT).statistic, atol=0.01)


def test_the_graph_between_subjects_is_that_of_their_baselines():
    levels = 5 * TRAIT[:, None, None] * np.array([0, 1, 0, 0, 1, 0])
    fit = ESTIMATOR.fit(DRAWN.x + levels)
    assert fit.between.edges().iloc[0].tolist()[:2] == [1, 4] and not fit.same_time.adjacency[1, 4]


def test_phases_of_the_same_subjects_are_paired():
    """Each subject's own links cancel, so they do not blunt the test."""
    x = study(np.random.default_rng(0), 40, 200, 0.2).x
    table = as_table(x).assign(phase=lambda x: x.t // 100)
    test = ESTIMATOR.fit(table, time="t", subjects="id", groups="phase").difference_test()
    assert stats.kstest(np.ravel(test.p_value), "uniform").pvalue > 0.01


@pytest.mark.optimised
def test_a_batch_of_studies_and_their_tests_under_jit_equal_plain_ones():
    def analyse(x):
        fit = ESTIMATOR.fit(x, groups=ARM[:16])
        tests = fit.difference_test(), fit.trait_test(TRAIT[:16])
        return fit.subject_coefficients, fit.spread, *(test.p_value for test in tests)

    batch = DRAWN.x[:32, :18, :3].reshape(2, 16, 18, 3)
    for traced, plain in zip(jax.jit(jax.vmap(analyse))(batch), analyse(batch[1]), strict=True):
        np.testing.assert_allclose(traced[1], plain, atol=2e-3)


def test_groups_can_be_resampled():
    draws = jg.select.bootstrap(ESTIMATOR, DRAWN.x, groups=ARM, resamples=10)
    lower, upper = draws.intervals()
    assert lower.shape == (2, 6, 6) and (lower[:, 0, 2] > 0).all() and (upper[:, 2, 4] < 0).all()


def test_tests_that_cannot_be_made_say_why():
    with pytest.raises(ValueError, match="two groups"):
        ESTIMATOR.fit(DRAWN.x).difference_test()
    with pytest.raises(jg.InputError, match="several subjects"):
        ESTIMATOR.fit(DRAWN.x[0]).trait_test([1])
    with pytest.raises(jg.InputError, match="each needs two or more"):
        ESTIMATOR.fit(DRAWN.x[:3], groups=[0, 0, 1])


@pytest.mark.parametrize("grouped", [False, True])
def test_the_figure_has_loops_and_no_arrow_through_a_label(read_csv, grouped):
    diary = read_csv("mindfulness_diaries")
    fit = (
        ESTIMATOR.fit(diary, groups="group", **ROLES)
        if grouped
        else ESTIMATOR.fit(diary.drop(columns="group"), **ROLES)
    )
    for ax in np.ravel(jg.plot.networks(fit)):
        ax.figure.canvas.draw()
        courses = [ax.transData.transform(arrow.course.vertices) for arrow in ax.patches]
        assert sum(len(set(arrow.ends)) == 1 for arrow in ax.patches) == 8
        assert len(ax.texts) == 8 and all(text.get_visible() for text in ax.texts)
        assert not any(x.get_window_extent().count_contains(np.vstack(courses)) for x in ax.texts)
