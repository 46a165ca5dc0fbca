"""Graphs among columns of several kinds."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.linear_model import LogisticRegression

import jaxgraph as jg
from jaxgraph._core.launch import devices
from tests.data import mixed_model
from tests.optional import optional

cp = optional("cvxpy")
pl = optional("polars")

KINDS = ["continuous", "binary", "nominal", "count"] * 2
ROWS, GRAPH = mixed_model(KINDS, 1000)
TABLE = pd.DataFrame(ROWS, columns=list("abcdefgh")).astype({"d": int, "h": int})
TABLE = TABLE.assign(c=TABLE.c.map(dict(enumerate("xyz"))), g=TABLE.g.astype("category"))
COUNTS = {"d": "count", "h": "count"}
ESTIMATOR = jg.MixedGraph(kinds=COUNTS)


def blocks(rows):
    """Each column's standardised terms, and its degrees of freedom."""
    for kind, column in zip(KINDS, rows.T, strict=True):
        if kind == "nominal":
            dummies = 1.0 * (column[:, None] == pd.unique(column))
            yield (dummies - dummies.mean(0)) / dummies.mean(0) ** 0.5, 2
        else:
            yield stats.zscore(column)[:, None], 1


@pytest.mark.parametrize("node", range(4))
def test_each_kind_agrees_with_cvxpy(node):
    rows, kind = ROWS[:900], KINDS[node]
    fit = jg.MixedGraph(kinds=COUNTS, penalty=0.02, tol=1e-5).fit(TABLE[:900])
    each, y = list(blocks(rows)), rows[:, node]
    own, freedom = each.pop(node)
    slopes = [cp.Variable((x.shape[1], own.shape[1])) for x, _ in each]
    intercept = cp.Variable((1, own.shape[1]))
    eta = np.ones((900, 1)) @ intercept + sum(x @ b for (x, _), b in zip(each, slopes, strict=True))
    factor = np.ones(1)
    if kind == "continuous":
        loss = cp.sum_squares(own - eta) / 2
    elif kind == "binary":
        loss = cp.sum(cp.logistic(eta)) - y @ eta
    elif kind == "count":
        loss, factor = cp.sum(cp.exp(eta)) - y @ eta, np.array([y.std()])
    else:
        share = (own > 0).mean(0)
        loss = cp.sum(cp.log_sum_exp(eta, axis=1)) - cp.sum(cp.multiply(own > 0, eta))
        factor = (2 * share / (share @ (1 - share))) ** 0.5
    sizes = [
        cp.norm(b @ np.diag(factor), "fro") * (freedom * df) ** 0.5
        for b, (_, df) in zip(slopes, each, strict=True)
    ]
    cp.Problem(cp.Minimize(loss / 900 + 0.02 * sum(sizes))).solve(cp.CLARABEL)

    def term(name):
        column = TABLE[name[0]][:900]
        if isinstance(name, tuple):
            return column == name[1]
        return stats.zscore(column) if name in "ae" else column

    ours = np.array([term(x) for x in fit.terms], float).T @ fit.coefficients.T + fit.intercepts
    ours, theirs = np.asarray(ours)[:, [x[0] == "abcd"[node] for x in fit.terms]], eta.value
    if kind == "nominal":  # only differences between levels mean anything
        ours, theirs = ours - ours[:, :1], theirs - theirs[:, :1]
    assert fit.converged and theirs.std(0).max() > 0.05
    np.testing.assert_allclose(ours, theirs, atol=2e-3)


def test_the_ising_model_agrees_with_scikit_learn():
    rows = mixed_model(["binary"] * 6, 400)[0]
    fit = jg.MixedGraph(penalty=0.02, rule="or").fit(rows)
    for j in range(6):
        others = np.delete(rows, j, 1)
        peer = LogisticRegression(l1_ratio=1, C=1 / (400 * 0.02), solver="saga", tol=1e-8)
        slopes = peer.fit(stats.zscore(others), rows[:, j]).coef_[0] / others.std(0)
        np.testing.assert_allclose(np.delete(fit.coefficients[j], j), slopes, atol=2e-3)
    np.testing.assert_array_equal(fit.signs, np.sign(fit.coefficients + fit.coefficients.T))


def test_it_finds_the_graph_and_none_in_noise():
    fit = pickle.loads(pickle.dumps(ESTIMATOR.fit(TABLE)))
    assert fit.kinds == tuple(KINDS) and fit.residual <= 1e-4
    np.testing.assert_array_equal(fit.adjacency, GRAPH)
    edges = fit.edges()
    assert list(edges) == ["source", "target", "weight", "sign"]
    assert ((edges.sign == 0) == edges.eval("source + target").str.contains("c|g")).all()
    np.testing.assert_allclose(fit.centrality().strength, fit.weights.sum(1), rtol=1e-5)
    assert fit.to_networkx().number_of_edges() == len(edges) == GRAPH.sum() // 2
    assert "no sign" in [x.get_text() for x in jg.plot.networks(fit).get_legend().texts]
    noise = TABLE.apply(lambda x: x.sample(frac=1, random_state=ord(x.name)).array)
    assert not ESTIMATOR.fit(noise).adjacency.any()


def test_names_and_order_of_levels_units_and_containers_change_nothing():
    weights = ESTIMATOR.fit(TABLE).weights
    renamed = TABLE.assign(
        c=TABLE.c.map({"x": "q", "y": "b", "z": "k"}),
        g=TABLE.g.cat.reorder_categories([2.0, 0.0, 1.0]),
        a=TABLE.a * 1e-9 + 1,
        b=TABLE.b == 0,
    )
    text = TABLE.astype({"g": str})
    for same in (renamed, TABLE[::-1], pl.DataFrame(text.to_dict("list"))):
        np.testing.assert_allclose(ESTIMATOR.fit(same).weights, weights, atol=2e-4)
    unnamed = jg.MixedGraph(kinds={3: "count", 7: "count"}).fit(text.to_numpy())
    np.testing.assert_allclose(unnamed.weights, weights, atol=2e-4)


def test_whole_numbers_are_not_counts_and_two_words_keep_their_sign():
    fit = jg.MixedGraph().fit(TABLE)
    words = jg.MixedGraph().fit(TABLE.assign(b=np.where(TABLE.b, "ja", "nein"), d=TABLE.d + 1990))
    assert "count" not in words.kinds and words.levels["b"] == ("nein", "ja")
    np.testing.assert_array_equal(words.signs, fit.signs)
    np.testing.assert_allclose(words.weights, fit.weights, atol=2e-4)


def test_levels_that_look_alike_are_named():
    with pytest.warns(jg.InputWarning, match="'x'.*'X'|'X'.*'x'"):
        ESTIMATOR.fit(TABLE.assign(c=TABLE.c.replace("z", "X")))


def test_a_dense_scale_keeps_its_edges_at_their_size():
    couplings = 0.5 * np.kron(np.eye(2), 1 - np.eye(8))
    fit = jg.MixedGraph().fit(np.asarray(jg.simulate.ising(jax.random.key(0), couplings, 3000)))
    true = couplings > 0
    assert fit.adjacency[true].mean() > 0.95 and fit.adjacency[~true].mean() < 0.05
    assert abs(fit.coefficients[true].mean() - 0.5) < 0.03


def test_the_ising_sampler_draws_the_exact_distribution():
    couplings, intercepts = np.array([[0, 1, -1], [1, 0, 0], [-1, 0, 0]]), np.array([0, -1, 0.5])
    states = np.indices((2, 2, 2)).reshape(3, -1).T
    odds = np.exp((states @ couplings * states).sum(1) / 2 + states @ intercepts)
    rows = np.asarray(jg.simulate.ising(jax.random.key(0), couplings, 5000, intercepts), int)
    assert stats.chisquare(np.bincount(rows @ [4, 2, 1]), 5000 * odds / odds.sum()).pvalue > 0.01


def test_with_blanks_it_beats_dropping_their_rows():
    gappy = TABLE.mask(np.random.default_rng(0).random(TABLE.shape) < 0.2)
    fit, whole = jg.MixedGraph(kinds=COUNTS, missing="em").fit(gappy), ESTIMATOR.fit(TABLE)
    assert (fit.adjacency != GRAPH).sum() < (ESTIMATOR.fit(gappy.dropna()).adjacency != GRAPH).sum()
    assert 0.9 < fit.weights.sum() / whole.weights[fit.adjacency].sum() < 1.1


def test_covariates_are_held_fixed_and_stay_out_of_the_graph():
    rng = np.random.default_rng(0)
    age = rng.normal(size=1000)
    table = {"a": age + rng.normal(size=1000), "b": 2 * age + rng.logistic(size=1000) > 0}
    table = pd.DataFrame(table).assign(c=lambda x: x.b + rng.normal(size=1000))
    fit = jg.MixedGraph().fit(table.assign(age=age), covariates=["age"])
    assert fit.variables == tuple("abc") and np.argwhere(np.triu(fit.adjacency)).tolist() == [
        [1, 2]
    ]
    assert jg.MixedGraph().fit(table).adjacency[0, 1]


def test_a_zero_weight_drops_its_row():
    weighted = ESTIMATOR.fit(TABLE.assign(w=3 * (TABLE.index < 900)), sample_weight="w")
    np.testing.assert_allclose(weighted.weights, ESTIMATOR.fit(TABLE[:900]).weights, atol=1e-5)


@pytest.mark.parametrize(
    "change",
    [
        {"b": TABLE.a > 0},
        {"b": TABLE.index == 5},
        {"c": TABLE.c.replace("z", "y").where(TABLE.index != 5, "rare")},
        {"d": np.exp(3 * TABLE.a + 5).astype(int)},
    ],
)
def test_separation_rare_levels_and_huge_counts_have_finite_answers(change):
    fit = ESTIMATOR.fit(TABLE.assign(**change))
    assert fit.converged and abs(fit.coefficients).max() < 50


@pytest.mark.parametrize(
    ("kinds", "change", "words"),
    [
        (None, {"k": [f"p{i}" for i in range(1000)]}, "'k' has 1000 levels.*IDs"),
        (None, {"c": TABLE.c.where(TABLE.index > 0)}, "NaN values: 1, in columns 'c'"),
        (None, {"k": 1 - TABLE.b}, "Duplicated.*'b' and 'k'"),
        (None, {"k": "same"}, "Constant columns: 'k'"),
        ({"a": "count"}, {}, "'a' is declared 'count'"),
        ({"c": "binary"}, {}, "'c' is declared 'binary'"),
        ({"z": "count"}, {}, "kinds names 'z'"),
    ],
)
def test_bad_input_is_named(kinds, change, words):
    with pytest.raises(jg.InputError, match=words):
        jg.MixedGraph(kinds=kinds).fit(TABLE.assign(**change))


def test_gaussian_estimators_point_here():
    for table in (TABLE.drop(columns="c"), TABLE.drop(columns="g")):
        with pytest.raises(jg.InputError, match="MixedGraph"):
            jg.TIGER().fit(table)


def test_a_batch_under_jit_equals_the_plain_fit():
    recoded, faulty = ROWS.copy(), ROWS.copy()
    recoded[:, 2], faulty[0, 2] = 7 - 3 * ROWS[:, 2], 9
    fit = jg.MixedGraph(kinds=KINDS, levels=3).fit
    fits = jax.jit(jax.vmap(fit))(np.stack([ROWS, recoded, faulty]))
    assert fits.converged.tolist() == [True, True, False]
    np.testing.assert_allclose(fits.weights[:2], [ESTIMATOR.fit(TABLE).weights] * 2, atol=2e-4)
    with pytest.raises(jg.InputError, match="kinds="):
        jax.jit(jg.MixedGraph().fit)(ROWS)


def test_selection_and_resampling():
    choice = jg.select.cross_validate(ESTIMATOR, TABLE, values=[0.3, 0.02, 1e-4])
    assert choice.best == np.float32(0.02) and choice.fit.adjacency[GRAPH].all()
    assert jg.select.ebic(ESTIMATOR, TABLE, values=[0.3, 0.04, 1e-3]).best == np.float32(0.04)
    draws = jg.select.bootstrap(ESTIMATOR, TABLE, resamples=10)
    assert draws.frequency[GRAPH].mean() > 0.9 > 0.3 > draws.frequency[~GRAPH].mean()


def test_the_memory_guard_counts_every_level(monkeypatch):
    monkeypatch.setattr(devices, "memory", lambda: 1e9)
    rows = np.random.default_rng(0).integers(30, size=(200, 200))
    with pytest.raises(jg.InputError, match="4 GB of memory"):
        jg.MixedGraph(kinds="nominal").fit(rows)
