"""An argument may be nested as the data are, or describe each series, or each row."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxgraph as jg
from jaxgraph.select.estimator import prepare

pytestmark = pytest.mark.quick

RNG = np.random.default_rng(0)
SCANS, AGE = RNG.normal(size=(2, 3, 20, 4)), RNG.uniform(20, 70, 6)
NAMES = [f"s{i}" for i in range(6)]
NAMED = {
    "x": dict(zip(NAMES[:3], SCANS[0], strict=True)),
    "y": dict(zip(NAMES[3:], SCANS[1], strict=True)),
}


def correlations(given, **about):
    return prepare(jg.MatrixGraphs(center="subject"), given, **about)[1].sample.correlation


@pytest.mark.parametrize(
    ("given", "values"),
    [
        (SCANS, AGE.reshape(2, 3)),
        (SCANS, AGE.repeat(20)),
        (SCANS, AGE.repeat(20).reshape(6, 20)),
        (SCANS, AGE.repeat(20).reshape(2, 3, 20)),
        (NAMED, pd.Series(AGE, NAMES)[::-1]),
        (NAMED, {"y": AGE[3:], "x": AGE[:3]}),
    ],
)
def test_every_form_of_a_weight_for_each_subject(given, values):
    expected = correlations(SCANS, sample_weight=AGE)
    assert_allclose(correlations(given, sample_weight=values), expected, atol=1e-6)


@pytest.mark.parametrize(
    ("about", "message"),
    [
        ({"sample_weight": AGE[:4]}, "each of 6 series"),
        ({"covariates": np.arange(20.0)}, "each of 6 series"),
        ({"covariates": {"x": AGE[:3], "y": AGE[3:]}}, "no names to match"),
        ({"subjects": [0, 0, 1, 2, 3, 4]}, "several series in one group"),
    ],
)
def test_what_fits_no_level_is_refused(about, message):
    with pytest.raises(jg.InputError, match=message):
        correlations(SCANS, **about)
