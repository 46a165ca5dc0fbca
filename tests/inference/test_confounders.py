"""Tests of groups and traits that hold the covariates fixed."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxgraph as jg
from tests.optional import optional

sm = optional("statsmodels.api")

SUBJECTS, TIMES, P = 40, 50, 6
CASE = np.arange(SUBJECTS) % 2
MATRIX = jg.MatrixGraphs(center="subject", scale_subjects=True, penalty=1.0, group_penalty=1.0)


def study(seed, gap=0, by_age=0, by_case=0):
    """Scans whose first edge depends on age or on the group, with the ages and a trait."""
    rng = np.random.default_rng(seed)
    age, scans = gap * CASE + rng.normal(size=SUBJECTS), rng.normal(size=(SUBJECTS, TIMES, P))
    scans[..., 1] += (0.2 + by_age * age + by_case * CASE)[:, None] * scans[..., 0]
    scans[..., 3] += 0.5 * scans[..., 2]
    return scans, age, age + rng.normal(size=SUBJECTS)


def long_table(scans, **about):
    table = pd.DataFrame(scans.reshape(-1, P)).add_prefix("x")
    about = {"id": np.arange(SUBJECTS), "case": CASE} | about
    return table.assign(**{name: np.repeat(x, TIMES) for name, x in about.items()})


def fitted(kind, scans, age=None):
    if kind == "MatrixGraphs":
        return MATRIX.fit(scans, CASE, covariates=age)
    about = {} if age is None else {"age": age}
    return jg.THP().fit(long_table(scans, **about), "case", subjects="id", covariates=list(about))


def p_values(fit, trait):
    variables = fit.variable_test(99).set_index("variable").p_value[fit.variables[0]]
    edge, of_trait = fit.difference_test().p_value[0, 1], fit.trait_test(trait).p_value[0, 1]
    return [edge, variables, fit.global_test(99).p_value, of_trait]


@pytest.mark.parametrize("kind", ["THP", "MatrixGraphs"])
def test_an_edge_that_depends_on_age_alone_gives_uniform_p_values(kind):
    studies = [study(seed, gap=1, by_age=0.15) for seed in range(120)]
    found = np.array([p_values(fitted(kind, scans, age), x) for scans, age, x in studies], float)
    assert all(stats.kstest(own, "uniform").pvalue > 0.005 for own in found.T)
    assert ((found <= 0.05).sum(0) <= 12).all()
    plain = [fitted(kind, scans).difference_test().p_value[0, 1] for scans, *_ in studies]
    assert np.mean(np.less(plain, 0.05)) > 0.4


@pytest.mark.parametrize("kind", ["THP", "MatrixGraphs"])
def test_a_true_difference_is_found_as_by_an_analysis_of_covariance(kind):
    ours, baseline = [], []
    for seed in range(20):
        scans, age, _ = study(seed, gap=1, by_age=0.15, by_case=0.18)
        ours.append(fitted(kind, scans, age).difference_test().statistic[0, 1] ** 0.5)
        own = [np.corrcoef(x[:, :2].T)[0, 1] for x in scans]
        p_value = sm.OLS(own, sm.add_constant(np.c_[CASE, age])).fit().pvalues[1]
        baseline.append(stats.norm.isf(p_value / 2))
    assert (
        np.mean(ours) > max(0.9 * np.mean(baseline), 2) and np.corrcoef(ours, baseline)[0, 1] > 0.8
    )


def test_an_idle_covariate_costs_little():
    ratios = []
    for seed in range(20):
        scans, age, _ = study(seed, by_case=0.2)
        ratios.append(
            [fitted("THP", scans, x).difference_test().statistic[0, 1] for x in (age, None)]
        )
    assert np.divide(*np.mean(ratios, 0)) > 0.9


def test_every_way_of_giving_the_covariates_agrees():
    scans, age, _ = study(0, gap=1, by_age=0.15)
    site = np.array(list("abbac" * 8))
    table, names = long_table(scans, age=age, site=site), ["age", "site"]
    whole = jg.THP().fit(table, "case", subjects="id", covariates=names).difference_test()
    first, second = (own.drop(columns="case") for _, own in table.groupby("case"))
    apart = jg.THP().fit([first, second.iloc[:, ::-1]], subjects="id", covariates=names)
    assert first.site.iloc[0] != second.site.iloc[0]
    assert_allclose(apart.difference_test().statistic, whole.statistic, atol=0.01)
    sparse = jg.THP(sparse=True).fit(table, "case", subjects="id", covariates=names)
    found, expected = (x.edges(0.5, "none") for x in (sparse.difference_test(), whole))
    assert len(expected) > 3
    pd.testing.assert_frame_equal(found, expected, atol=0.01, check_dtype=False)


def test_a_trace_adjusts_alike():
    scans, age, _ = study(0, gap=1, by_age=0.15)

    def statistic(scans, age):
        return MATRIX.fit(scans, CASE, covariates=age).difference_test().statistic

    assert_allclose(jax.jit(statistic)(scans, age), statistic(scans, age), atol=0.02)


def test_a_trait_that_is_a_covariate_is_still_tested_and_one_that_they_determine_is_refused():
    scans, age, other = study(0, by_age=0.15)
    alone = fitted("MatrixGraphs", scans).trait_test(age)
    assert alone.statistic[0, 1] > 3
    assert_allclose(
        fitted("MatrixGraphs", scans, age).trait_test(age).slope, alone.slope, atol=1e-3
    )
    with pytest.raises(jg.InputError, match="determine this trait"):
        fitted("MatrixGraphs", scans, np.c_[age, other]).trait_test(age + other)


def test_covariates_that_determine_the_groups_are_named_as_such():
    scans, *_ = study(0)
    with pytest.warns(jg.InputWarning, match="determine the groups"):
        found = fitted("MatrixGraphs", scans, 1.0 * CASE).difference_test()
    plain = fitted("MatrixGraphs", scans).difference_test()
    assert_allclose(found.statistic, plain.statistic, atol=1e-3)


def test_strength_keeps_its_level_where_one_group_answers_near_the_floor():
    precision, found = np.eye(10) - 0.4 * (np.eye(10, k=1) + np.eye(10, k=-1)), []
    for seed in range(40):
        rows = np.random.default_rng(seed).multivariate_normal(
            [0] * 10, np.linalg.inv(precision), 500
        )
        groups = np.digitize(rows[:250], [-1, 0, 1]), np.digitize(rows[250:], [1, 1.6, 2.4])
        fit = jg.THP(correlation="polychoric").fit(groups)
        by_variable = fit.variable_test(99, statistic="strength").p_value
        found.append([fit.global_test(99, statistic="strength").p_value, *by_variable])
    rejected = np.less_equal(found, 0.05)
    assert rejected[:, 0].sum() <= 5 and rejected[:, 1:].mean() < 0.08
