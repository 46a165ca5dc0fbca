import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

import jaxgraph as jg
from tests import data
from tests.oracles import likelihood

GROUPS = [x.reshape(-1, 20, 6) for x in data.chains((80, 140), 6)]
CORRELATIONS = np.array([likelihood.pooled_correlation(x) for x in GROUPS])
WEIGHTS = np.array([1, 140 / 80])
RATES = np.sqrt(np.log(20) / np.array([80, 140]))
OFF = 1 - np.eye(6)
SLOPES = {
    "mcp": lambda x, level: np.maximum(level - x / 3, 0),
    "scad": lambda x, level: np.where(x <= level, level, np.maximum(3 * level - x, 0) / 2),
    "tlp": lambda x, level: level * (x < 3 * level),
}


@pytest.mark.parametrize("cap", [None, 2.0])
def test_the_convex_variant_agrees_with_cvxpy(cap):
    estimator = jg.MatrixGraphs(penalty=0.4, group_penalty=0.3, shape="l1", max_eigenvalue=cap)
    penalty = 0.4 * (WEIGHTS * RATES)[:, None, None] * OFF
    expected = likelihood.solve(CORRELATIONS, penalty, 0.3 * RATES[0], weights=WEIGHTS, cap=cap)
    assert (np.linalg.eigvalsh(expected).max() > 2.1) == (cap is None)
    assert_allclose(estimator.fit(GROUPS).precision, expected, atol=3e-3)


@pytest.mark.parametrize("shape", SLOPES)
@pytest.mark.filterwarnings("ignore::jaxgraph.ConvergenceWarning")
def test_the_concave_objective_falls_to_a_stationary_point(shape):
    slope = SLOPES[shape]
    area = np.vectorize(lambda x, level: quad(slope, 0, x, (level,), points=[level, 3 * level])[0])
    levels, group_level = 0.4 * RATES[:, None, None], 0.3 * RATES[0]

    def fit(steps):
        settings = {"penalty": 0.4, "group_penalty": 0.3, "shape": shape, "concavity": 3}
        return jg.MatrixGraphs(**settings, max_iter=steps).fit(GROUPS)

    def objective(omega):
        terms = (CORRELATIONS * omega + area(abs(omega) * OFF, levels)).sum((1, 2))
        shared = area(np.linalg.norm(omega, axis=0) * OFF, group_level).sum()
        return WEIGHTS @ (terms - np.linalg.slogdet(omega)[1]) + shared

    values = [objective(np.asarray(fit(steps).precision, float)) for steps in (*range(1, 9), 500)]
    assert np.diff(values).max() < 1e-5 and values[-1] < values[0] - 0.01
    omega = np.asarray(fit(500).precision, float)
    entries = WEIGHTS[:, None, None] * slope(abs(omega), levels)
    groups = slope(np.linalg.norm(omega, axis=0), group_level)
    assert likelihood.violation(CORRELATIONS, omega, entries, groups, WEIGHTS) < 1.1e-3


@pytest.mark.parametrize("graph", ["chain", "hub"])
def test_self_tuning_comes_close_to_the_oracle(graph):
    truth = np.asarray(jg.simulate.matrix_model(jax.random.key(0), graph, 100))
    rows = np.asarray(jg.simulate.matrix_normal(jax.random.key(1), truth, 20, 100))
    fit = jg.MatrixGraphs().fit(rows)
    pooled = map(likelihood.pooled_correlation, rows)
    oracle = np.array([likelihood.on_graph(*pair) for pair in zip(pooled, truth != 0, strict=True)])
    assert jg.metrics.false_negative_rate(fit.precision, truth).max() == 0
    assert jg.metrics.false_positive_rate(fit.precision, truth).mean() <= 0.006
    losses = [jg.metrics.entropy_loss(omega, truth).mean() for omega in (fit.precision, oracle)]
    assert losses[0] <= 1.3 * losses[1]


def test_subjects_of_different_lengths_and_scales():
    rng = np.random.default_rng(0)
    plain = [[data.chain(rng.integers(15, 40), 6, 10 * t + i) for i in range(4)] for t in range(2)]
    messy = [[x * 10.0 ** rng.integers(-3, 4) + rng.normal() for x in group] for group in plain]
    settings = {"penalty": 0.5, "group_penalty": 0.5, "center": "subject"}
    estimator = jg.MatrixGraphs(**settings, scale_subjects=True)
    assert_allclose(estimator.fit(messy).precision, estimator.fit(plain).precision, atol=1e-4)
    frames = [pd.DataFrame(x, columns=list("abcdef")) for group in messy for x in group]
    frames[5] = frames[5].iloc[:, ::-1]
    named = estimator.fit(frames, groups=list("uuuuvvvv"))
    assert_allclose(named.precision, estimator.fit(plain).precision, atol=1e-4)
    assert set(named.edges().group) == {"u", "v"} and "a" in set(named.edges().source)
    with pytest.raises(jg.InputError, match="center='subject'"):
        jg.MatrixGraphs().fit(plain)
    with pytest.warns(jg.InputWarning, match="scale_subjects=True"):
        jg.MatrixGraphs(**settings).fit(messy)


def test_faults_are_named():
    faulty = [x.copy() for x in GROUPS]
    faulty[1][2, 3, 4] = np.nan
    with pytest.raises(jg.InputError, match=r"1 in group 1, in columns 4 \(1\)"):
        jg.MatrixGraphs().fit(faulty)
    with pytest.raises(jg.InputError, match="needs 3 subjects"):
        jg.MatrixGraphs().fit([x[:2] for x in GROUPS])
    with pytest.raises(jg.InputError, match="subjects, times, p"):
        jg.MatrixGraphs().fit(GROUPS[0][0])


def test_real_fmri_converges_at_given_penalties(data_folder):
    study = np.load(data_folder / "cni_adhd_fmri.npz")
    estimator = jg.MatrixGraphs(penalty=1, group_penalty=1, center="subject", scale_subjects=True)
    fit = estimator.fit(study["X"], groups=study["group"])
    assert fit.precision.shape == (2, 116, 116) and fit.positive_definite


def test_the_simulation_and_its_losses():
    truth = np.asarray(jg.simulate.matrix_model(jax.random.key(0), "random", 20), float)
    assert np.diff(np.count_nonzero(truth, (1, 2))) == 2
    rows = np.asarray(jg.simulate.matrix_normal(jax.random.key(1), truth, 400, 50))
    assert_allclose(np.cov(rows[1].reshape(-1, 20).T), np.linalg.inv(truth[1]), atol=0.05)
    assert (rows[:, :, 1:] * rows[:, :, :-1]).mean() == pytest.approx(0.5, abs=0.02)
    ratio = np.linalg.solve(truth[0], truth[1])
    entropy = np.trace(ratio) - np.linalg.slogdet(ratio)[1] - 20
    quadratic = np.trace(np.linalg.matrix_power(ratio - np.eye(20), 2))
    assert jg.metrics.entropy_loss(truth[1], truth[0]) == pytest.approx(entropy, rel=1e-3)
    assert jg.metrics.quadratic_loss(truth[1], truth[0]) == pytest.approx(quadratic, rel=1e-3)
