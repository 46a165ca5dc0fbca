"""Rows, groups and covariates that tell nothing, and columns that are no quantities."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxgraph as jg
from tests import data

ROWS = data.chain(120, 8)


def test_a_row_alone_in_its_category_is_no_row():
    site = np.array(["a", "b"] * 50 + [f"only {i}" for i in range(20)])
    fits = (jg.TIGER(correlation="spearman").fit(ROWS[:n], covariates=site[:n]) for n in (120, 100))
    assert_allclose(*(fit.precision for fit in fits), atol=1e-5)


def test_gaps_within_subjects_make_no_edge_of_a_covariate():
    rng, visit = np.random.default_rng(0), np.arange(600) % 3 * 1.0
    rows = rng.normal(size=(600, 6)) + 4 * visit[:, None]
    rows[rng.random(600) < 0.3, :2] = np.nan
    method = jg.GraphicalLasso(center="subject", missing="pairwise", penalty=0.2)
    assert not method.fit(rows, subjects=np.arange(600) // 3, covariates=visit).adjacency.any()


def test_a_covariate_that_centring_removes_leaves_the_graph_as_it_is():
    who = np.arange(120) // 4
    about = pd.DataFrame(
        {"age": 20 + who, "visit": np.arange(120) % 4, "sex": np.where(who % 2, "f", "m")}
    )
    within = jg.TIGER(center="subject")
    fits = (within.fit(ROWS, subjects=who, covariates=x) for x in (about, about.visit))
    assert np.allclose(next(fits).precision, next(fits).precision, atol=1e-4)


def test_weights_that_are_worth_under_two_rows_are_refused_by_name():
    with pytest.raises(jg.InputError, match=r"row 0 has 89% of the weight.*sample_weight"):
        jg.TIGER().fit(ROWS, sample_weight=np.r_[1000, np.ones(119)])


def test_a_group_with_no_weight_and_a_row_with_most_are_named():
    groups = np.repeat(["north", "south"], 60)
    with pytest.warns(jg.InputWarning, match="leaves them out: 'south'"):
        jg.THP().fit(ROWS, groups, sample_weight=groups == "north")
    with pytest.warns(jg.InputWarning, match="row 7 has 63% of the weight"):
        jg.GraphicalLasso(penalty=0.5).fit(ROWS, sample_weight=1 + 199 * (np.arange(120) == 7))


@pytest.mark.parametrize("value", [0, 5])
def test_a_failed_sample_is_named_but_not_a_respondent_with_no_symptoms(value):
    rows = ROWS.copy()
    rows[11] = value
    with pytest.warns(jg.InputWarning, match="row 11"):
        jg.TIGER().fit(rows)
    jg.TIGER().fit(rows.clip(0, 2).round())


def test_numbered_categories_are_quantities_only_if_ordered():
    table, job = pd.DataFrame(ROWS).add_prefix("x"), np.arange(120) % 4
    with pytest.raises(jg.InputError, match="'job' holds categories in no order"):
        jg.TIGER().fit(table.assign(job=pd.Categorical(job)))
    fit = jg.TIGER().fit(
        table.assign(job=pd.Categorical(job, ordered=True), sex=pd.Categorical(job % 2))
    )
    assert fit.variables[-2:] == ("job", "sex")


def test_a_row_far_out_in_three_of_thirty_columns_is_named():
    rows = data.chain(200, 30)
    rows[9, [2, 11, 20]] += 15 * rows.std()
    with pytest.warns(jg.InputWarning, match="row 9"):
        jg.TIGER().fit(rows)
