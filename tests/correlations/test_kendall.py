"""Kendall's τ-b by counting, which long tables take on a CPU."""

import jax
import numpy as np
import pandas as pd
import pytest

from jaxgraph.data.correlations.pairwise import kendall


@pytest.mark.parametrize("p", [4, 5])
@pytest.mark.parametrize("blank", [0, 0.2])
def test_ties_gaps_and_weights_give_pandas_answer_for_repeated_rows(p, blank):
    rng = np.random.default_rng(p)
    rows, weights = rng.normal(size=(1100, p)).cumsum(1), rng.integers(3, size=1100)
    rows[:, :2] = rows[:, :2].round()
    rows[rng.random(rows.shape) < blank] = np.nan
    found = jax.jit(lambda *x: kendall(*x, gaps=blank > 0))(rows, 1.0 * weights)
    expected = pd.DataFrame(rows.repeat(weights, 0)).corr("kendall")
    np.testing.assert_allclose(found, expected, atol=1e-5)
