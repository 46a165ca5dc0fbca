import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn import metrics as reference

import jaxgraph as jg

KEYS = jax.random.split(jax.random.key(0), 8)


@pytest.mark.parametrize(
    ("graph", "edges"),
    [
        ("scale-free", 99),
        ("random", 99),
        ("hub", 95),
        ("cluster", 190),
        ("band", 294),
        ("block", 200),
    ],
)
def test_tiger_models(graph, edges):
    models = np.asarray(jax.vmap(lambda key: jg.simulate.tiger_model(key, graph, 100))(KEYS), float)
    assert (models == models.mT).all() and np.linalg.eigvalsh(models).min() > 0
    assert np.count_nonzero(np.triu(models, 1)) / 8 == pytest.approx(edges, rel=0.1)
    if graph != "block":
        assert_allclose(np.linalg.inv(models[0]).diagonal()[:50], 1, atol=1e-4)


@pytest.mark.parametrize(("model", "shared"), [("I", 1), ("II", 0.5)])
def test_thp_models(model, shared):
    models = np.asarray(jax.vmap(lambda key: jg.simulate.thp_model(key, 5, 50, model))(KEYS))
    assert np.linalg.eigvalsh(models).min() > 0
    counts = np.triu(models != 0, 1).sum(1)
    assert set(np.unique(counts)) <= {0, 1, 5} and (counts > 0).sum() == 8 * (6 * 28 + 1)
    assert (counts == 5).sum() / (counts > 0).sum() == pytest.approx(shared, abs=0.05)
    assert models[0, 0].diagonal().tolist() == [1] * 24 + [3] * 26


@pytest.mark.parametrize(
    ("draw", "kurtosis"), [(jg.simulate.gaussian, 0), (jg.simulate.laplace, 3)]
)
def test_draws_have_the_covariance_and_tails_asked_for(draw, kurtosis):
    precision = np.array([[2, 1, 0], [1, 2, 0], [0, 0, 1]])
    rows = np.asarray(draw(KEYS[0], precision, 200_000))
    assert_allclose(np.cov(rows.T), np.linalg.inv(precision), atol=0.02)
    assert stats.kurtosis(rows[:, 2]) == pytest.approx(kurtosis, abs=0.25)


def test_error_norms():
    a, b = np.random.default_rng(0).normal(size=(2, 3, 6, 6))
    norms = {
        "fro": jg.metrics.frobenius_error,
        2: jg.metrics.spectral_error,
        1: jg.metrics.l1_error,
    }
    for order, error in norms.items():
        assert_allclose(error(a, b), np.linalg.norm(a - b, order, (1, 2)), rtol=1e-5)
    assert_allclose(jg.metrics.max_error(a, b), abs(a - b).max((1, 2)), rtol=1e-5)


def test_recovery_rates():
    noise = np.random.default_rng(0).normal(size=(2, 30, 30))
    signal, error = noise + noise.mT
    truth, score = signal > 1, (signal + error).round()
    found, upper = score > 1, np.triu_indices(30, 1)
    pair = truth[upper], found[upper]
    expected = {
        jg.metrics.matthews_correlation: reference.matthews_corrcoef(*pair),
        jg.metrics.false_negative_rate: 1 - reference.recall_score(*pair),
        jg.metrics.false_positive_rate: 1 - reference.recall_score(*pair, pos_label=False),
        jg.metrics.false_discovery_rate: 1 - reference.precision_score(*pair),
    }
    for rate, value in expected.items():
        assert rate(found, truth) == pytest.approx(value, rel=1e-5)
    assert jg.metrics.roc_area(score, truth) == pytest.approx(
        reference.roc_auc_score(truth[upper], score[upper]), rel=1e-5
    )
    assert jg.metrics.false_discovery_rate(np.eye(30), truth) == 0


def test_the_demo_runs(capsys, monkeypatch):
    from jaxgraph.__main__ import main

    monkeypatch.setattr("sys.argv", ["jaxgraph"])
    main()
    assert "status=CONVERGED" in capsys.readouterr().out
