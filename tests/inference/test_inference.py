import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxgraph as jg
from jaxgraph._core.numerics.distributions import chi_square_tail, chi_square_tail_on_host
from tests import data
from tests.oracles import nodewise

SIZES = (70, 100, 160)
GROUPS = [x * np.logspace(-1, 1, 12) for x in data.chains(SIZES, 12)]
UPPER = np.triu_indices(12, 1)


@pytest.mark.quick
def test_statistics_and_precision_are_the_papers():
    fit = jg.THP(finite_sample=False, correction="none", robust=False).fit(GROUPS)
    support = np.asarray(fit.coefficients != 0)
    pieces = [nodewise.corrected_statistic(*pair) for pair in zip(GROUPS, support, strict=True)]
    scores = np.array(
        [np.sqrt(n * np.outer(w, w)) * t for n, (t, w) in zip(SIZES, pieces, strict=True)]
    )
    chi = fit.chi_test()
    assert_allclose(chi.statistic, np.linalg.norm(scores, axis=0), atol=1e-3)
    assert_allclose(chi.p_value, stats.chi.sf(chi.statistic, 3), rtol=1e-3, atol=1e-30)

    signs = np.array([1, -1, 1])
    z = np.tensordot(signs, scores, 1)[UPPER] / np.sqrt(3)
    tails = {
        "greater": stats.norm.cdf(z),
        "less": stats.norm.sf(z),
        "two-sided": 2 * stats.norm.sf(abs(z)),
    }
    for alternative, expected in tails.items():
        assert_allclose(fit.linear_test(signs, alternative).p_value[UPPER], expected, atol=1e-4)

    for precision, (t, w) in zip(fit.precision, pieces, strict=True):
        assert_allclose(
            precision, np.diag(w) - np.outer(w, w) * t * chi.reject(0.05), rtol=2e-3, atol=1e-5
        )
    assert_allclose(fit.precision_on(chi.reject(0.05)), fit.precision, rtol=1e-6)


def test_a_chain_has_negative_precision_entries():
    fit = jg.THP().fit(GROUPS)
    assert fit.linear_test(alternative="less").p_value[0, 1] < 1e-6
    assert fit.linear_test([-1, -1, -1], "greater").p_value[0, 1] < 1e-6
    assert (fit.partial_correlation[:, 0, 1] > 0).all()


@pytest.mark.parametrize(("correction", "method"), [("fdr", "bh"), ("by", "by")])
def test_false_discovery_control_matches_scipy(correction, method):
    fit = jg.THP(correction=correction).fit(GROUPS)
    test = fit.chi_test()
    adjusted = np.ones((12, 12))
    p_values = stats.chi.sf(np.asarray(test.statistic, float)[UPPER], 3)
    adjusted[UPPER] = stats.false_discovery_control(p_values, method=method)
    for alpha in (1e-30, 0.01, 0.2, 0.6, 0.9):
        assert (test.reject(alpha, correction)[UPPER] == (adjusted[UPPER] <= alpha)).all()
    edges = fit.edges()
    assert len(edges) == 3 * (adjusted <= 0.05).sum()
    assert_allclose(edges.q_value, adjusted[edges.source, edges.target], rtol=1e-6)


def test_support_recovery_is_exact_with_enough_data():
    fit = jg.THP(correction="support").fit(data.chains((600, 600, 600), 12))
    assert (fit.adjacency == (abs(np.arange(12)[:, None] - np.arange(12)) == 1)).all()


@pytest.mark.parametrize("degrees", [1, 2, 9, 40])
def test_chi_square_tail(degrees):
    values = np.array([0, 0.01, 1, 10, 60, 150], np.float32)
    assert_allclose(chi_square_tail(values, degrees), stats.chi2.sf(values, degrees), rtol=1e-4)
    values = np.append(values, [1300, np.inf, np.nan])
    assert_allclose(chi_square_tail_on_host(values, degrees), stats.chi2.sf(values, degrees), 1e-11)


@pytest.mark.parametrize(("sizes", "p"), [((100,) * 5, 50), ((6, 300), 1000), ((10**7,), 20)])
def test_the_penalty_is_the_simulated_quantile(sizes, p):
    from jaxgraph.solvers.nodewise.sqrt_lasso import tuning_free_penalty

    rng = np.random.default_rng(0)
    draws = np.sqrt(sum(n * rng.beta(0.5, (n - 1) / 2, 2_000_000) for n in sizes) / min(sizes))
    penalty = tuning_free_penalty(np.array(sizes, np.float32), p, "quantile")
    assert penalty == pytest.approx(np.quantile(draws, 1 - 1 / p), rel=5e-3)


def test_the_closed_form_penalty():
    log_p, slack = np.log(12), np.sqrt(8 * np.log(36) / 70)
    expected = np.sqrt((3 + 2 * log_p + 2 * np.sqrt(3 * log_p)) / (70 * (1 - slack)))
    assert jg.THP(penalty_rule="bound").fit(GROUPS).penalty == pytest.approx(expected, rel=1e-5)
    with pytest.raises(jg.InputError, match="more than 29 rows"):
        jg.THP(penalty_rule="bound").fit([x[:20] for x in GROUPS])


def test_level_power_and_false_discoveries_in_model_one():
    def trial(key):
        model_key, data_key = jax.random.split(key)
        truth = jg.simulate.thp_model(model_key, 5, 50)
        fit = jg.THP().fit(jg.simulate.gaussian(data_key, truth, 100))
        return [
            (
                jg.metrics.false_positive_rate(test.reject(0.05), truth[0]),
                jg.metrics.false_negative_rate(test.reject(0.05), truth[0]),
                jg.metrics.false_discovery_rate(test.reject(0.1, "fdr"), truth[0]),
            )
            for test in (fit.chi_test(), fit.linear_test(alternative="greater"))
        ]

    rates = np.mean(jax.lax.map(trial, jax.random.split(jax.random.key(1), 200)), axis=-1)
    for (level, misses, false), most in zip(rates, (0.045, 0.008), strict=True):
        assert 0.03 <= level <= 0.06 and misses <= most and false <= 0.105


def test_difference_test_and_intervals_are_calibrated():
    truth = np.repeat(jg.simulate.thp_model(jax.random.key(0), 1, 24), 3, 0)
    edges = (truth[0] != 0) & ~np.eye(24, dtype=bool)
    fits = jax.vmap(jg.THP().fit)(
        jg.simulate.gaussian(jax.random.key(1), np.stack([truth] * 60), 200)
    )
    assert 0.03 < fits.difference_test().reject(0.05)[:, edges].mean() <= 0.075
    target = -truth / np.sqrt(np.outer(truth[0].diagonal(), truth[0].diagonal()))
    lower, upper = fits.confidence_interval()
    for pairs in (edges, truth[0] == 0):
        assert 0.92 <= ((lower <= target) & (target <= upper))[..., pairs].mean() <= 0.98


def test_the_difference_test_finds_a_flipped_edge():
    groups = [data.chain(200, 6, seed) for seed in range(2)]
    groups[1][:, 0] *= -1
    found = jg.THP().fit(groups).difference_test().reject(0.001)
    assert np.argwhere(np.triu(found)).tolist() == [[0, 1]]


@pytest.mark.parametrize(
    ("name", "label", "k"), [("sachs", "condition", 9), ("tcga_brca_microarray", "subtype", 2)]
)
def test_real_groups_give_named_edges(read_csv, name, label, k):
    frame = read_csv(name)
    labels = frame.pop(label)
    frame = np.log(frame) if name == "sachs" else frame
    fit = jg.THP().fit(pd.concat([labels, frame], axis=1), groups=label)
    groups = [frame[labels == value].to_numpy() for value in labels.unique()]
    assert len(groups) == k and nodewise.violation(groups, fit.coefficients, fit.penalty) < 2e-4
    edges = fit.edges()
    assert set(edges.source) <= set(frame) and set(edges.group) == set(labels)
    assert edges.p_value.is_monotonic_increasing and edges.q_value.max() <= 0.05
