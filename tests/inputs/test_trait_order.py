"""Which row each value of a trait goes to, when the data have no labels."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import jaxgraph as jg
from tests import data

ROWS = data.chain(120, 5)
RNG = np.random.default_rng(0)
AGE = pd.Series(RNG.uniform(20, 80, 120), RNG.permutation(120))


@pytest.mark.parametrize(
    "fit",
    [
        lambda: jg.THP().fit([ROWS]),
        lambda: jg.THP().fit([ROWS[:60], ROWS[60:]]),
        lambda: jg.THP().fit(ROWS, np.arange(120) % 2, subjects=np.arange(120) // 4),
        lambda: jg.MatrixGraphs(penalty=1, group_penalty=0).fit(
            data.chain(1200, 5).reshape(120, 10, 5), np.arange(120) % 2
        ),
    ],
)
def test_a_series_beside_an_array_goes_by_position(fit):
    fit = fit()
    assert_array_equal(fit.trait_test(AGE).statistic, fit.trait_test(AGE.to_numpy()).statistic)


def test_a_table_and_a_dict_are_still_matched_by_label():
    for given, trait in ((pd.DataFrame(ROWS), AGE), (ROWS, dict(AGE))):
        fit = jg.THP().fit([given])
        expected = fit.trait_test(AGE.sort_index().to_numpy()).statistic
        assert_array_equal(fit.trait_test(trait).statistic, expected)
