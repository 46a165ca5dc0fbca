"""Communities are found where there are some, and only there."""

import numpy as np
import pytest
from scipy import sparse
from sklearn.metrics import adjusted_rand_score

import jaxgraph as jg
from jaxgraph.results.communities import communities_of_blocks, find_communities

FITS = {
    "lasso": lambda rows: jg.GraphicalLasso().fit(rows),
    "tiger": lambda rows: jg.TIGER(refit=True).fit(rows),
    "thp": lambda rows: jg.THP().fit([rows]),
}


def items(n, factors, each, loadings, seed):
    """Factors that are correlated at a half."""
    rng, own = np.random.default_rng(seed), np.arange(factors * each) // each
    scores = (rng.normal(size=(n, 1)) + rng.normal(size=(n, factors))) / np.sqrt(2)
    weights = rng.uniform(*loadings, len(own))
    return weights * scores[:, own] + np.sqrt(1 - weights**2) * rng.normal(size=(n, len(own))), own


@pytest.mark.parametrize("name", FITS)
def test_one_factor_is_one_community(name):
    whole = []
    for seed, (n, p) in enumerate([(1000, 8), (1000, 12), (3000, 16), (5000, 20), (5000, 28)]):
        for loadings in ((0.7, 0.7), (0.5, 0.8)):
            fit = FITS[name](items(n, 1, p, loadings, seed)[0])
            whole.append(fit.communities()[fit.centrality().degree.to_numpy() > 0].nunique() == 1)
    assert sum(whole) >= 9


@pytest.mark.parametrize("name", FITS)
@pytest.mark.parametrize(("factors", "each"), [(2, 4), (2, 10), (4, 6), (6, 5)])
def test_correlated_factors_are_told_apart(name, factors, each):
    rows, own = items(1000, factors, each, (0.6, 0.8), 0)
    assert adjusted_rand_score(FITS[name](rows).communities(), own) == 1


def test_linked_hubs_a_piece_of_noise_and_a_lone_variable():
    weights = np.zeros((61, 61))
    for hub in (0, 12, 24):
        weights[hub, hub + 1 : hub + 12] = 0.3
    weights[1, 13] = weights[14, 25] = 0.15
    weights[36:60, 36:60] = np.triu(np.random.default_rng(0).exponential(0.05, (24, 24)), 1)
    found = find_communities([sparse.csr_array(weights + weights.T)])
    assert found.tolist() == np.repeat([1, 2, 3, 0, 4], [12, 12, 12, 24, 1]).tolist()


def test_a_large_random_graph_is_one_community():
    upper = sparse.triu(sparse.random_array((500, 500), density=0.02, rng=0), 1)
    assert np.bincount(find_communities([sparse.csr_array(upper + upper.T)]))[0] >= 499


def test_graphs_that_are_split_together_get_the_communities_that_they_would_alone():
    rng, graphs = np.random.default_rng(0), []
    for parts, unit in (3, 1), (1, 1e3), (2, 1e-3), (4, 0):
        member = rng.permutation(24) % parts
        sizes = np.triu(rng.random((24, 24)) * (0.1 + (member == member[:, None])), 1)
        graphs.append(sparse.csr_array(unit * (sizes + sizes.T)))
    together = communities_of_blocks(sparse.block_diag(graphs, "coo"), 24)
    np.testing.assert_array_equal(together, [find_communities([x]) for x in graphs])
    assert (together.max(1) + 1).tolist() == [3, 1, 2, 24]
