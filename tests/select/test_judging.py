"""Bootstrap intervals, strengths and their stability."""

import matplotlib
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxgraph as jg
from tests import data

matplotlib.use("Agg")

ROWS = data.with_factors(400, 6, 0)


def test_intervals_of_an_unpenalised_fit_are_fishers():
    outcome = jg.select.bootstrap(jg.GraphicalLasso(penalty=1e-4), ROWS, resamples=600)
    lower, upper = outcome.intervals(0.9)
    pairs = np.triu_indices(6, 1)
    centre = np.arctanh(outcome.fit.partial_correlation[pairs])
    assert_allclose(lower[pairs], np.tanh(centre - 1.645 / np.sqrt(393)), atol=0.025)
    assert_allclose(upper[pairs], np.tanh(centre + 1.645 / np.sqrt(393)), atol=0.025)
    assert (lower == lower.T).all() and (np.diag(lower) == 1).all()
    low, high = outcome.strength_intervals()
    assert (low < outcome.fit.strength).all() and (outcome.fit.strength < high).all()
    row = outcome.edges(level=0.9).iloc[3]
    assert row.upper == upper[int(row.source), int(row.target)] > row.partial_correlation
    assert list(outcome.edges().columns) == ["source", "target", "frequency"]


def test_frequencies_do_not_depend_on_keeping_the_draws():
    method, groups = jg.GroupGraphicalLasso(penalty=0.05, group_penalty=0.05), np.split(ROWS, 2)
    kept, lean = (
        jg.select.bootstrap(method, groups, resamples=14, batch_size=4, intervals=keep)
        for keep in (True, False)
    )
    assert_allclose(kept.frequency, lean.frequency, atol=1e-6)
    assert kept.intervals()[0].shape == (2, 6, 6) and kept.strength_intervals()[0].shape == (2, 6)
    with pytest.raises(ValueError, match="intervals=True"):
        lean.intervals()


def test_strength_is_stable_for_a_hub_and_not_for_noise():
    method = jg.GraphicalLasso(penalty=0.01)
    hub, noise = (
        jg.select.stability(method, rows, resamples=40)
        for rows in (data.hub(400, 6, 3), np.random.default_rng(0).normal(size=(400, 6)))
    )
    assert hub.coefficient() == 0.75 and noise.coefficient() < 0.25
    assert hub.correlation.shape == (7, 40) and "0.75" in repr(hub)
    assert (np.diff(np.median(noise.correlation, 1)[::2]) < 0).all()
    hubs = hub.fit.hubs(6).sort_values("variable")
    assert_allclose(hub.fit.strength[hubs.variable.to_numpy()], hubs.strength, rtol=1e-5)
    assert jg.plot.stability(hub).lines[0].get_xdata()[-1] == 0.75
    with pytest.raises(jg.InputError, match="too few"):
        jg.select.stability(method, ROWS[:8])
