"""Centralities and communities, against networkx and published structure."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.metrics import adjusted_rand_score

import jaxgraph as jg
from jaxgraph.results import centrality
from tests.data import chain, chains, hub

# Two pieces and a variable with no edge, with edges of both signs.
ROWS = np.hstack([chain(400, 5) * [1, -1, 1, 1, 1], hub(400, 5, 3, seed=1)])


def graph_of(fit):
    graph = nx.from_numpy_array(np.where(fit.adjacency, fit.partial_correlation, 0).astype(float))
    for *_, edge in graph.edges(data=True):
        edge.update(size=abs(edge["weight"]), length=1 / abs(edge["weight"]))
    return graph


@pytest.mark.parametrize("penalty", [0.02, 0.2])
def test_centralities_agree_with_networkx(penalty):
    fit = jg.GraphicalLasso(penalty=penalty).fit(ROWS)
    graph, table = graph_of(fit), fit.centrality(np.arange(10) // 5)
    expected = {
        "degree": dict(graph.degree),
        "strength": dict(graph.degree(weight="size")),
        "expected_influence": dict(graph.degree(weight="weight")),
        "betweenness": nx.betweenness_centrality(graph, normalized=False, weight="length"),
        "closeness": {j: x / 9 for j, x in nx.closeness_centrality(graph, None, "length").items()},
        "bridge_strength": {
            j: sum(x["size"] for i, x in graph[j].items() if i // 5 != j // 5) for j in graph
        },
    }
    assert nx.is_connected(graph) == (penalty < 0.1)
    for name, values in expected.items():
        assert_allclose(table[name], list(values.values()), 1e-5, 1e-6, err_msg=name)


def test_predictability_without_a_penalty_is_the_regressions_r_squared():
    table = jg.GraphicalLasso(penalty=0).fit(ROWS * np.arange(1, 11)).centrality()
    expected = 1 - 1 / np.diag(np.linalg.inv(np.corrcoef(ROWS.T)))
    assert_allclose(table.predictability, expected, atol=1e-3)


def test_sparse_and_dense_fits_give_one_table_and_exports_carry_it():
    frames = {
        x: pd.DataFrame(y, columns=list("abcdef"))
        for x, y in zip("uv", chains([90, 90], 6), strict=True)
    }
    dense, listed = (jg.THP(sparse=sparse).fit(frames) for sparse in (False, True))
    table = dense.centrality()
    pd.testing.assert_frame_equal(listed.centrality(), table, atol=1e-3)
    assert list(table.group) == ["u"] * 6 + ["v"] * 6
    node = dense.to_networkx().nodes["c"]
    assert node["strength_v"] == table.strength[8] and node["community"] == dense.communities()["c"]
    assert dense.to_networkx("u").nodes["c"]["betweenness"] == table.betweenness[2]


def test_sampled_paths_say_so_and_are_near(monkeypatch):
    fit = jg.TIGER().fit(chain(100, 300))
    exact = fit.centrality()
    monkeypatch.setattr(centrality, "_VISITS", 1)
    with pytest.warns(jg.InputWarning, match="sampled.* 100 variables"):
        sampled = fit.centrality()
    assert sampled.attrs == {"sources": 100} and not exact.attrs
    assert_allclose(sampled.closeness, exact.closeness, 0.15)
    assert sampled.betweenness.corr(exact.betweenness) > 0.85
    assert_allclose(sampled.betweenness.sum(), exact.betweenness.sum(), 0.1)


def test_communities_are_the_five_traits(read_csv):
    fit = jg.GraphicalLasso().fit(read_csv("bfi").iloc[:, :25].dropna())
    found = fit.communities()
    assert adjusted_rand_score(found, found.index.str[0]) >= 0.9
    assert found.equals(fit.communities())


def test_resamples_give_intervals_and_stability_for_every_measure():
    lasso = jg.GraphicalLasso(penalty=0.2)
    draws = jg.select.bootstrap(lasso, ROWS, resamples=40)
    table = draws.centrality(draws.fit.communities())
    limits = table[["strength_lower", "strength_upper"]].T
    assert_allclose(limits, draws.strength_intervals(), atol=1e-5)
    for name in ("expected_influence", "closeness", "predictability", "bridge_strength"):
        assert (table[f"{name}_lower"] <= table[name] + 1e-6).all()
        assert (table[name] <= table[f"{name}_upper"] + 1e-6).all()
    assert (table.predictability_lower < table.predictability_upper)[:9].all()
    assert draws.communities().frequency[5:9].min() > 0.9
    for name in ("betweenness", "predictability"):
        steady = jg.select.stability(lasso, ROWS, measure=name, dropped=[0.1, 0.9], resamples=20)
        few, many = np.asarray(steady.correlation).mean(1)
        assert many < few > 0.9
    assert len(jg.plot.centrality(draws)[0].collections[0].get_segments()) == 10
    assert len(jg.plot.intervals(draws).get_yticklabels()) == len(draws.fit.edges())
