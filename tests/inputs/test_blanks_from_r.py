"""R's NA is a signalling NaN, and must count as any other blank."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import jaxgraph as jg
from jaxgraph.data.arrays import as_numbers
from jaxgraph.data.dataset import read_block
from tests import data
from tests.optional import optional

pl = optional("polars")

pytestmark = pytest.mark.filterwarnings("error")

ANSWERS = 1.0 + data.as_answers(data.chain(200, 5), (0.1, 0.3, 0.7, 0.9))
BLANK = np.random.default_rng(0).random(ANSWERS.shape) < 0.1
USUAL = np.where(BLANK, np.nan, ANSWERS)


def from_r(dtype):
    values = ANSWERS.astype(dtype)
    values.view(f"u{values.itemsize}")[BLANK] = {4: 0x7F8007A2, 8: 0x7FF00000000007A2}[
        values.itemsize
    ]
    return values


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    "form",
    [
        np.asfortranarray,
        np.ma.masked_array,
        pd.DataFrame,
        pl.DataFrame,
        lambda x: pd.DataFrame(x).assign(wide=1.0),
    ],
)
def test_every_form_is_read_with_quiet_blanks(form, dtype):
    given = from_r(dtype)
    block = read_block(form(given), "")[0][:, :5]
    assert block.tobytes() == USUAL.astype(block.dtype).tobytes()
    assert given.tobytes() == from_r(dtype).tobytes()


@pytest.mark.parametrize(
    "answer",
    [
        lambda x: jg.TemporalGraph().fit(x).statistic,
        lambda x: jg.ChangePoints().fit(x[:, 0]).mean,
        lambda x: jg.DistributionChanges().fit(x).autocorrelation,
        lambda x: jg.GraphicalLasso(penalty=0.1, missing="pairwise").fit(x).precision,
        jg.transforms.prewhiten,
        jg.transforms.normal_scores,
        jg.transforms.clr,
    ],
)
def test_answers_are_those_of_the_usual_blank(answer):
    for dtype in (np.float32, np.float64):
        assert_array_equal(answer(from_r(dtype)), answer(USUAL.astype(dtype)))


def test_a_clean_array_is_not_copied():
    assert as_numbers(ANSWERS) is ANSWERS
