"""A last row of totals is left out, with a warning that says so."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxgraph as jg
from jaxgraph.data.suspects import leaves_out_totals
from tests import data

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(data.chain(120, 5) + 5, columns=list("abcde"))
GAPPY = TABLE.mask(RNG.random(TABLE.shape) < 0.1)
ROW = np.arange(120)


def totalled(table, label="Total", **cells):
    totals = table.sum(numeric_only=True).to_frame(label).T
    return pd.concat([table, totals.assign(**cells)])


def warned(call, times=1):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        answer = call()
    assert ["was left out" in str(x.message) for x in seen] == [True] * times
    return answer


@pytest.mark.parametrize(
    "answer",
    [
        lambda x: jg.GraphicalLasso(penalty=0.1).fit(x).precision,
        lambda x: jg.GraphicalLasso(penalty=0.1).fit(x.to_numpy(np.float32)).precision,
        lambda x: jg.TemporalGraph().fit(x).statistic,
        lambda x: jg.HGSL().fit([x.iloc[:, 1:]], [x.a]).coefficients,
        lambda x: jg.CASE(noise=1, filter=None).fit(x.iloc[:, 1:], x.a).coefficients,
        lambda x: jg.transforms.moments(x).covariance,
        lambda x: jg.ChangePoints().fit(x.a).mean[:120],
        lambda x: jg.DistributionChanges().fit(x).labels()[:120],
    ],
)
def test_the_answer_is_that_of_the_table_without_it(answer):
    assert_allclose(warned(lambda: answer(totalled(TABLE))), answer(TABLE), atol=1e-5)


@pytest.mark.parametrize("label", ["Total", None, ""])
def test_its_labels_may_be_anything(label):
    table = TABLE.assign(arm=ROW % 2, who=ROW // 4, age=ROW % 7, weight=1.0 + ROW % 3)
    roles = {"subjects": "who", "covariates": "age", "sample_weight": "weight"}
    right = jg.THP().fit(table, "arm", **roles)
    given = totalled(table, arm=label, who=label, age=np.nan, weight=np.nan)
    beside = {role: given[name].to_numpy() for role, name in roles.items()}
    for fit in (
        warned(lambda: jg.THP().fit(given, "arm", **roles)),
        warned(lambda: jg.THP().fit(given[list("abcde")], given.arm.tolist(), **beside)),
    ):
        assert fit.groups == (0, 1)
        assert_allclose(fit.precision, right.precision, atol=1e-5)
        assert_allclose(
            fit.trait_test(np.arange(121)).statistic, right.trait_test(ROW).statistic, atol=1e-4
        )


def test_a_word_among_the_totals_of_a_mixed_table():
    table = TABLE.assign(job=np.array(list("xyz"))[(TABLE.a.rank() // 41).astype(int)])
    fit = warned(lambda: jg.MixedGraph().fit(totalled(table, job="Total")))
    assert fit.converged
    assert_array_equal(fit.adjacency, jg.MixedGraph().fit(table).adjacency)


def test_each_of_several_tables_with_blanks():
    parts = [GAPPY[:60], GAPPY[60:]]
    given = [totalled(parts[0]), totalled(parts[1], a=np.nan).round(6)]
    for answer in (
        lambda x: jg.THP(missing="pairwise").fit(x).precision,
        lambda x: jg.TemporalGraph().fit(x).statistic,
    ):
        assert_allclose(warned(lambda f=answer: f(given), 2), answer(parts), atol=1e-3)


def test_the_dates_above_it_still_order_the_rows():
    table = TABLE.assign(a=TABLE.a + 3 * (ROW > 40)).set_axis(pd.date_range("2020", periods=120))
    given = totalled(table[::-1])
    fit = warned(lambda: jg.TemporalGraph().fit(given))
    assert_allclose(fit.statistic, jg.TemporalGraph().fit(table).statistic, atol=1e-5)
    fit = warned(lambda: jg.ChangePoints().fit(given.a))
    assert given.index[fit.locations()].tolist() == [table.index[41]]


@pytest.mark.parametrize("name", ["normal_scores", "clr", "prewhiten"])
def test_a_transform_leaves_a_gap_in_its_place(name):
    transform = getattr(jg.transforms, name)
    found = warned(lambda: transform(totalled(TABLE)))
    assert found.loc["Total"].isna().all()
    assert_allclose(found[:-1], transform(TABLE), atol=1e-3)


def test_rounded_totals_and_counts():
    counts = pd.DataFrame(RNG.poisson(3, (400, 4)))
    fit = warned(lambda: jg.DistributionChanges().fit(totalled(counts)))
    assert_array_equal(fit.labels(), np.zeros(401))
    assert warned(lambda: leaves_out_totals(totalled(TABLE).round(2).to_numpy(), ""))


def test_clean_data_are_left_alone():
    centred = (TABLE - TABLE.mean()).to_numpy()
    tables = [
        centred,
        np.vstack([centred, 0 * centred[0]]),
        np.vstack([np.eye(20), np.ones(20)]),
        np.r_[np.zeros(50), 1, 1, 2],
        np.r_[np.ones(50), np.inf, 7],
        *RNG.poisson(0.05, (2000, 30, 2)),
        *RNG.choice([-1, 1], (2000, 20, 2)),
        *RNG.normal(size=(2000, 20, 1)),
    ]
    assert not any(leaves_out_totals(rows, "") for rows in tables)
