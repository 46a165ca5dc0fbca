"""Where optima or scores tie, a CPU's methods and an accelerator's choose alike."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxgraph as jg
from jaxgraph._core.target import as_accelerator
from tests import data
from tests.oracles import constrained, likelihood


def by_both(fit, given):
    first = fit(given)
    with as_accelerator(True):
        return first, fit(given)


def test_groups_below_the_largest_norm_get_the_same_edges():
    groups = [data.factor(100, 60), data.chain(100, 60), data.hub(100, 60, 20)]
    first, second = by_both(jg.MPE(penalty=0.2).fit, groups)
    assert np.sum(first.adjacency != second.adjacency) < 0.02 * np.sum(first.adjacency)
    correlation = likelihood.correlations(groups)
    for node in (0, 20, 39):
        least, _ = constrained.clarabel(correlation, [100] * 3, node, 0.2)
        assert constrained.objective(second.coefficients)[node] == pytest.approx(least, rel=1e-3)


@pytest.mark.filterwarnings("ignore::jaxgraph.InputWarning")
@pytest.mark.parametrize("seed", range(8))
def test_clime_reaches_one_vertex_on_copied_and_on_binary_columns(seed):
    copied = data.factor(100, 30, seed)
    copied[:, 5], copied[:, 9] = copied[:, 2], -copied[:, 7]
    for rows in (copied, data.factor(16, 30, seed) > 0):
        first, second = by_both(jg.CLIME(penalty=0.5).fit, rows)
        assert_allclose(first.coefficients, second.coefficients, atol=1e-3)
        assert (first.adjacency == second.adjacency).all()


@pytest.mark.filterwarnings("ignore::jaxgraph.SelectionWarning")
@pytest.mark.parametrize("n", [100, 1000])
@pytest.mark.parametrize("kind", ["equal", "chain", "twins"])
def test_the_lasso_chooses_alike_on_columns_that_nearly_repeat(kind, n):
    i = np.arange(30)
    truth = {
        "equal": np.where(i[:, None] == i, 1, 0.9975),
        "chain": 0.9975 ** abs(i[:, None] - i),
        "twins": 0.9975 ** abs(i[:, None] - i) * (i[:, None] // 2 == i // 2),
    }[kind]
    rows = np.random.default_rng(0).multivariate_normal(0 * i, truth, n)
    lasso = jg.GraphicalLasso()
    fits = *by_both(lasso.fit, rows), *by_both(jax.jit(lasso.fit), rows)
    penalties = [float(fit.penalty) for fit in fits]
    assert max(penalties) < min(penalties) / 0.87**2.5  # two steps of the path
