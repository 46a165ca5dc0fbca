"""TIGER's default ζ, at which few edges are chance."""

import math

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxgraph as jg
from jaxgraph._core.target import as_accelerator
from jaxgraph.select.chance import chance_edges
from tests.oracles import nodewise

PAPER = math.sqrt(2) / math.pi


def draw(graph, seed, n=200, p=100):
    truth = np.asarray(jg.simulate.tiger_model(jax.random.key(seed), graph, p), float)
    root = np.linalg.cholesky(np.linalg.inv(truth))
    return truth, np.random.default_rng(seed).normal(size=(n, p)) @ root.T


def zeta_of(fit, n=200, p=100):
    return float(fit.penalty) / math.pi / math.sqrt(math.log(p) / (2 * n))


@pytest.mark.parametrize("rule", ["and", "or"])
def test_the_formula_counts_the_pairs_whose_simulated_gradients_pass(rule):
    rng, n, penalty = np.random.default_rng(0), 5000, 0.03
    own = rng.uniform(0.3, 1, 40)
    first, other = rng.normal(size=(2, 2000, 780))
    rho = np.outer(own, own)[np.triu_indices(40, 1)]
    passes = np.abs([first, rho * first + np.sqrt(1 - rho**2) * other]) > penalty * n**0.5
    simulated = (passes.all(0) if rule == "and" else passes.any(0)).sum(1).mean()
    found = chance_edges(np.float32([penalty]), np.float32(n), own.astype("f4"), None, rule)
    assert_allclose(found, simulated, rtol=0.06)


@pytest.mark.parametrize("graph", ["hub", "block", "cluster", "random"])
def test_few_edges_are_false_and_the_precision_is_as_good_as_the_papers(graph):
    found = []
    for seed in range(5):
        truth, rows = draw(graph, seed)
        fits = jg.TIGER().fit(rows), jg.TIGER(zeta=PAPER).fit(rows), jg.TIGER(zeta=1).fit(rows)
        found.append(
            [
                [
                    *(np.sum(x.adjacency & own) for own in (truth != 0, truth == 0)),
                    np.linalg.norm(x.precision - truth),
                ]
                for x in fits
            ]
        )
    (true, false, error), paper, sparsest = np.mean(found, 0)
    assert false < 0.2 * (true + false) and paper[1] > 0.25 * (paper[0] + paper[1])
    assert true > sparsest[0] and error < 1.1 * paper[2]


def test_unrelated_columns_have_next_to_no_edges_and_draw_no_warning():
    noise = np.random.default_rng(0).normal(size=(10, 200, 100))
    assert sum(len(jg.TIGER().fit(rows).edges()) for rows in noise) <= 3
    assert len(jg.TIGER(zeta=PAPER).fit(noise[0]).edges()) > 100


@pytest.mark.quick
def test_the_default_is_the_refit_at_the_penalty_that_it_reports():
    rows = draw("hub", 0)[1]
    fit = jg.TIGER().fit(rows)
    assert PAPER < zeta_of(fit) < 1
    assert nodewise.violation([rows], fit.coefficients, fit.penalty) < 2e-4
    given = jg.TIGER(penalty=float(fit.penalty), refit=True).fit(rows)
    assert_array_equal(fit.precision, given.precision)
    shrunken = jg.TIGER(refit=False).fit(rows)
    assert_array_equal(shrunken.precision, jg.TIGER(penalty=float(fit.penalty)).fit(rows).precision)
    counts = [len(jg.TIGER(chance=x).fit(rows).edges()) for x in (0.01, 0.1, 0.5)]
    assert counts[0] < counts[1] == len(fit.edges()) < counts[2]


@pytest.mark.parametrize("rule", ["and", "or"])
def test_sparse_fits_and_the_adapter_choose_alike(rule):
    rows = draw("cluster", 1)[1]
    fit = jg.TIGER(rule=rule).fit(rows)
    sparse, adapter = jg.TIGER(rule=rule, sparse=True).fit(rows), jg.sklearn.TIGER(rule=rule)
    assert adapter.fit(rows).penalty_ == fit.penalty
    assert_allclose(sparse.penalty, fit.penalty, rtol=0.011)  # a tie can move it by one step
    dense = jg.TIGER(rule=rule, penalty=float(sparse.penalty), refit=True).fit(rows)
    assert_allclose(sparse.to_scipy().toarray(), dense.precision, atol=2e-3)


def test_traces_and_devices_choose_alike_and_a_gradient_holds_zeta_fixed():
    rows = np.stack([draw(graph, 2, 100, 20)[1] for graph in ("hub", "band")]).astype("f4")
    plain = [jg.TIGER().fit(own) for own in rows]
    batch = jax.jit(jax.vmap(jg.TIGER().fit))(rows)
    assert plain[0].penalty != plain[1].penalty
    assert_allclose(batch.penalty, [fit.penalty for fit in plain], rtol=1e-6)
    assert_allclose(batch.precision, [fit.precision for fit in plain], atol=2e-3)
    with as_accelerator(True):
        assert_allclose(jg.TIGER().fit(rows[0]).precision, plain[0].precision, atol=2e-3)

    def slope(estimator):
        return jax.jit(jax.grad(lambda x: (estimator.fit(x).precision ** 2).sum()))(rows[0])

    fixed = slope(jg.TIGER(penalty=float(plain[0].penalty), refit=True))
    assert np.abs(fixed).max() > 0.1
    assert_allclose(slope(jg.TIGER()), fixed, atol=1e-3)


def test_a_bootstrap_chooses_zeta_once():
    rows = draw("hub", 0, 100, 20)[1]
    draws, fit = jg.select.bootstrap(jg.TIGER(), rows, resamples=4), jg.TIGER().fit(rows)
    given = jg.select.bootstrap(jg.TIGER(zeta=zeta_of(fit, 100, 20), refit=True), rows, resamples=4)
    assert_allclose(draws.fit.precision, fit.precision, atol=1e-3)
    assert_array_equal(draws.frequency, given.frequency)


def test_real_genes_keep_their_edges_and_lose_them_when_shuffled(data_folder):
    probes = np.load(data_folder / "all_leukaemia.npz")["X"][:, :1000]
    assert len(jg.TIGER().fit(probes).edges()) > 0.9 * len(jg.TIGER(zeta=PAPER).fit(probes).edges())
    shuffled = np.random.default_rng(0).permuted(probes, axis=0)
    assert len(jg.TIGER().fit(shuffled).edges()) <= 3
