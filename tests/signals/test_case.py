import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import toeplitz

import jaxgraph as jg
from jaxgraph.solvers.case.clean import clean
from jaxgraph.solvers.case.gram import Gram
from jaxgraph.solvers.case.screen import prepare_tests, retained_by
from tests import data
from tests.oracles import signals

pytestmark = pytest.mark.optimised

KEY = jax.random.key(0)


def farima(p, sparsity, strength, seed=0, signs="mixed"):
    first_row = np.asarray(jg.simulate.farima_gram(p))
    signal_key, noise_key = jax.random.split(jax.random.key(seed))
    truth = np.asarray(jg.simulate.rare_signals(signal_key, p, sparsity, strength, signs=signs))
    return first_row, truth, np.asarray(jg.simulate.toeplitz_response(noise_key, first_row, truth))


@pytest.mark.parametrize(
    ("taps", "order", "patch", "level"),
    [((1, -1), 2, 4, None), ((1,), 3, 0, None), ((1, -1.3, 0.3), 3, 2, 0.6), ((1, -1), 1, 3, None)],
)
@pytest.mark.thorough("taps0", "taps3")
def test_screening_is_the_papers(taps, order, patch, level):
    p, rng = 120, np.random.default_rng(order)
    gram = toeplitz(
        0.75 ** np.arange(p) if len(taps) == 1 else jg.simulate.farima_gram(p, 0.25)
    ).astype(float)
    xty = gram @ (4 * rng.choice([0, 1, -1], p, p=[0.85, 0.075, 0.075])) + np.linalg.cholesky(
        gram
    ) @ rng.normal(size=p)
    filter_ = sum(tap * np.eye(p, k=lag) for lag, tap in enumerate(taps))
    b, h = filter_ @ gram, filter_ @ gram @ filter_.T
    graph = np.max(np.abs([b, b.T, h]), 0) >= 2.5 / np.log(p)
    assert order == 1 or np.triu(graph, 1).sum() > 100
    threshold = (
        (lambda _, new: 2 * level * new * np.log(p)) if level else signals.threshold_348(p, 18, 4)
    )
    expected = signals.screen(b, h, filter_ @ xty, graph, order, patch, threshold)

    @jax.jit
    def ours(given):
        unit, lengths = Gram.normalize(given, jnp.array(taps, float))
        tests = prepare_tests(unit, lengths, jnp.asarray(xty), order, patch)
        return retained_by(tests, p, 1.0, 4.0, 2 * np.log(p / 18), level)

    assert 5 < expected.sum() < 100
    assert (ours(gram) == expected).all() and (ours(gram[0]) == expected).all()


@jax.jit
def cleaned(gram, xty, penalty, least):
    everyone = jnp.ones(len(xty), bool)
    return clean(
        Gram(gram, jnp.ones(1)), xty, everyone, penalty, least * everyone, tol=1e-2, max_iter=500
    )


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.quick
def test_cleaning_reaches_brute_force_on_small_components(seed):
    rng = np.random.default_rng(seed)
    design = data.chain(12, 6, seed, 1.0)
    design /= np.linalg.norm(design, axis=0)
    y = design @ rng.choice([0, 3, -3], 6) + rng.normal(size=12)
    theta = np.asarray(cleaned(design.T @ design, y @ design, 2.0, 2.5).state.coefficients, float)
    assert (abs(theta[theta != 0]) >= 2.5).all()
    objective = np.sum((y - design @ theta) ** 2) + 2 * np.count_nonzero(theta)
    assert objective == pytest.approx(signals.brute_force(design, y, 2, 2.5), abs=1e-3)


def test_cleaning_finishes_on_a_component_of_500():
    first_row, truth, xty = farima(500, 60, 6)
    gram = toeplitz(first_row)
    end = cleaned(gram, xty, 5.0, 6.0)

    def objective(theta):
        return theta @ gram @ theta - 2 * xty @ theta + 5 * np.count_nonzero(theta)

    assert end.residual <= 1e-2 and objective(np.asarray(end.state.coefficients)) < objective(truth)


def test_all_three_forms_of_design_agree_in_any_units():
    first_row, truth, xty = farima(200, 12, 8)
    design = np.linalg.cholesky(toeplitz(first_row.astype(float))).T
    y = np.linalg.solve(design.T, xty)
    plain = jg.CASE(sparsity=12, min_signal=8, noise=1).fit_gram(first_row, xty)
    assert jg.metrics.hamming_error(plain.coefficients, truth) <= 1
    scaled = jg.CASE(sparsity=12, min_signal=8 / 50 * 1e3, noise=1e3)
    frame = pd.DataFrame(50 * design).add_prefix("x")
    fits = scaled.fit(frame, 1e3 * y), scaled.fit_gram(2500 * toeplitz(first_row), 5e4 * xty)
    for fit in fits:
        assert_allclose(fit.coefficients / 20, plain.coefficients, atol=0.05)
    assert_allclose(
        fits[0].predict(frame.iloc[:, ::-1]), frame.to_numpy() @ fits[0].coefficients, atol=0.1
    )


@pytest.mark.thorough
def test_with_no_arguments_over_responses_that_share_a_design():
    draws = [farima(1000, 30, 7, seed) for seed in range(3)]
    first_row, responses = draws[0][0], 3 * np.stack([xty for *_, xty in draws])
    batch = jax.jit(jax.vmap(lambda xty: jg.CASE().fit_gram(first_row, xty)))(responses)
    assert batch.converged.all()
    assert_allclose(batch.noise, 3, rtol=0.1)
    assert jg.metrics.hamming_error(batch.coefficients, np.stack([d[1] for d in draws])).mean() <= 3
    assert_allclose(
        batch.coefficients[1], jg.CASE().fit_gram(first_row, responses[1]).coefficients, atol=0.1
    )


@pytest.mark.parametrize("noise", [0, 1])
def test_a_wide_random_design_with_unequal_columns(noise):
    rng = np.random.default_rng(0)
    units = 10 ** rng.uniform(-1, 1, 300)
    design, truth = rng.normal(size=(120, 300)) * units, (np.arange(300) % 60 == 0) * 2 / units
    fit = jg.CASE(filter=None).fit(design, design @ truth + noise * rng.normal(size=120))
    assert jg.metrics.hamming_error(fit.coefficients, truth) == 0


def test_faults_are_named():
    design = data.chain(20, 4)
    with pytest.raises(jg.InputError, match="Constant columns: 2"):
        jg.CASE().fit(design * [1, 1, 0, 1], design[:, 0])
    with pytest.raises(jg.InputError, match="xty has NaN"):
        jg.CASE().fit_gram(np.eye(2), [1, np.nan])
    with pytest.raises(jg.InputError, match="not symmetric"):
        jg.CASE().fit_gram(np.tri(2), [1, 1])
    with pytest.raises(ValueError, match="filter"):
        jg.CASE(filter=(0, 1))


def test_the_simulated_response_has_the_gram_as_covariance():
    first_row = jg.simulate.farima_gram(5)
    assert_allclose(first_row[:3], [1, 0.35 / 0.65, 0.35 / 0.65 * 1.35 / 1.65], rtol=1e-5)
    draws = jax.vmap(jg.simulate.toeplitz_response, (0, None, None))(
        jax.random.split(KEY, 40_000), first_row, jnp.eye(5)[1]
    )
    assert_allclose(np.cov(draws.T), toeplitz(first_row), atol=0.03)
    assert_allclose(draws.mean(0), toeplitz(first_row)[1], atol=0.02)
