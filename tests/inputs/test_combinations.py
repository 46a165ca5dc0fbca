"""Identities that hold whichever options meet. `make tables ONLY=combinations` has the rates."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxgraph as jg
from benchmarks.tables.combinations import OPTIONS, designs
from jaxgraph.select.estimator import prepare

pytestmark = pytest.mark.filterwarnings("ignore::jaxgraph.InputWarning")


@pytest.fixture(params=designs(), ids=str)
def design(request):
    """Some pairs of options need more than five rows, and the identities hold for any number."""
    rows = 5 if request.param.subjects == "none" else 1
    return request.param._replace(units=tuple(min(rows * n, 80) for n in request.param.units))


@pytest.fixture
def study(design):
    return design.draw(np.random.default_rng(0))


def at(study, rows):
    return {name: None if x is None else x[rows].copy() for name, x in study.items()}


def correlations(design, study):
    return prepare(jg.THP(**design.settings), **study)[1].sample.correlation


def p_values(design, study):
    fit = jg.THP(**design.settings).fit(**study)
    return np.array([fit.chi_test().p_value, fit.difference_test().p_value])


def test_every_two_options_meet():
    for (i, a), (j, b) in itertools.combinations(enumerate(OPTIONS.values()), 2):
        assert {(x[i], x[j]) for x in designs()} == set(itertools.product(a, b))


@pytest.mark.thorough("5 + 5 rows", "10 + 10 + 10 subjects", "12 + 30 subjects", "12 + 30 rows")
def test_a_weight_of_two_is_a_repeated_row(design, study):
    n = len(study["data"])
    times = 1 + (np.arange(n) % 3 == 0)
    weighted = study | {"sample_weight": times * (study["sample_weight"] if design.weights else 1)}
    # Copies come last, since beside their originals they would be dependence in time.
    repeated = at(study, np.r_[:n, np.flatnonzero(times == 2)])
    # Ranks and sparse tables are smoothed by half a row, and there are more rows.
    close = 1e-3 if design.correlation == "pearson" else 0.05
    assert_allclose(correlations(design, weighted), correlations(design, repeated), atol=close)


def test_centring_is_dummies(design, study):
    if design.subjects == "none" or design.correlation == "polychoric":
        design = design._replace(subjects="repeated", correlation="pearson", units=(6, 7))
        study = design.draw(np.random.default_rng(0))
    dummies = pd.DataFrame(study["covariates"]).assign(who=study["subjects"].astype(str) + "th")
    assert_allclose(
        correlations(design._replace(subjects="centred"), study),
        correlations(design._replace(subjects="repeated"), study | {"covariates": dummies}),
        atol=2e-3,
    )


@pytest.mark.thorough("5 + 5 rows", "10 + 10 + 10 subjects", "12 + 30 subjects", "12 + 30 rows")
def test_order_and_rows_that_tell_nothing_change_nothing(design, study):
    rng, n = np.random.default_rng(1), len(study["data"])
    order, columns = np.lexsort((rng.random(n), study["groups"])), rng.permutation(8)
    more = at(study, np.r_[order, order[:6]])
    more["data"] = more["data"][:, columns]
    more["sample_weight"] = more["sample_weight"] if design.weights else np.ones(n + 6)
    more["sample_weight"][n + 2 * (design.missing != "error" or design.subjects == "centred") :] = 0
    if design.subjects == "centred":
        more["subjects"][n:] = 1000 + np.arange(6)
    elif design.missing != "error":
        more["data"][n:] = np.nan
    assert_allclose(
        p_values(design, more), p_values(design, study)[:, columns][..., columns], atol=0.02
    )


@pytest.mark.thorough("5 + 5 rows", "10 + 10 + 10 subjects", "12 + 30 subjects", "12 + 30 rows")
def test_identical_groups_tie(design, study):
    first, k = np.flatnonzero(study["groups"] == 0), len(design.units)
    copies = at(study, np.tile(first, k))
    copies["groups"] = np.arange(k).repeat(len(first))
    if copies["subjects"] is not None and not design.paired:
        copies["subjects"] += 1000 * copies["groups"]
    fit = jg.THP(**design.settings).fit(**copies)
    assert fit.difference_test().p_value.min() > 0.98
    if design.paired:
        assert fit.global_test(19).p_value == 1
