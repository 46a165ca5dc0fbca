"""Properties that every graph estimator shares."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.cases import CASES

GRAPHS = {name: case for name, case in CASES.items() if case.answer == "precision"}
every_graph = pytest.mark.parametrize("case", GRAPHS.values(), ids=GRAPHS)


@every_graph
@pytest.mark.quick
def test_units_origins_and_order_do_not_matter(case):
    array = case.make(0)
    p = array.shape[-1]
    rng = np.random.default_rng(0)
    units = 10 ** rng.uniform(
        -6, 6, (len(array), *[1] * (array.ndim - 2), p) if array.ndim > 2 else p
    )
    order = rng.permutation(p)
    plain = case.fit(array, **case.settings)
    other = case.fit(((array + 1e8) * units)[..., order], **case.settings)
    expected = plain.partial_correlation[..., order, :][..., order]
    assert_allclose(other.partial_correlation, expected, atol=case.atol)
    assert (other.precision == other.precision.mT).all()
    assert other.adjacency.any() and not other.adjacency.diagonal(0, -2, -1).any()
    assert len(other.edges()) == other.adjacency.sum() // 2


@every_graph
def test_one_variable(case):
    fit = case.fit(case.make(0)[..., :1], **case.settings)
    assert fit.converged and fit.precision.shape[-2:] == (1, 1) and fit.positive_definite
    assert fit.edges().empty
