"""Communities of variables, by Louvain's method, in many graphs at once."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxgraph._core.types import HostArray

if TYPE_CHECKING:
    from scipy.sparse import coo_array, csr_array


def find_communities(each: "Sequence[csr_array]") -> HostArray:
    """The communities of the groups' summed |weights|, numbered from the largest."""
    sizes: Any = sum(map(abs, each))
    return np.asarray(communities_of_blocks(sizes.tocoo(), sizes.shape[0])[0])


def communities_of_blocks(sizes: "coo_array", p: int) -> HostArray:
    """(graphs, p) the communities of each graph along the diagonal of a matrix.

    Louvain's method splits even noise, so a connected piece stays whole unless its split is clear.
    """
    from scipy.sparse.csgraph import connected_components

    edges = (sizes + sizes.T).tocoo().astype(float)
    edges.eliminate_zeros()
    piece = connected_components(edges)[1]
    membership = piece
    if edges.nnz:
        parts = np.unique(_louvain(edges, p) * len(piece) + piece, return_inverse=True)[1]
        membership = np.where(_beats_chance(edges, piece, parts)[piece], parts, -1 - piece)
    _, first, part, count = np.unique(
        membership, return_index=True, return_inverse=True, return_counts=True
    )
    ranks = np.lexsort((first, -count, first // p)).argsort()[part].reshape(-1, p)
    return np.asarray(ranks - ranks.min(1, keepdims=True))


def _within(edges: "coo_array", owner: HostArray, parts: HostArray) -> tuple[HostArray, ...]:
    """The two terms of modularity: the share of weight within `parts`, and that share by chance.

    They are given for each graph or piece that is the `owner` of some nodes. The nodes' and the
    edges' shares of their owner's weight follow.
    """
    count, own = owner.max() + 1, owner[edges.row]
    shares = edges.data / np.bincount(own, edges.data)[own]
    strength = np.bincount(edges.row, shares, len(owner))
    within = np.bincount(own, shares * (parts[edges.row] == parts[edges.col]), count)
    chance = np.bincount(owner, strength * np.bincount(parts, strength)[parts])
    return within, chance, strength, shares


def _louvain(edges: "coo_array", p: int) -> HostArray:
    from scipy.sparse import csr_matrix
    from sknetwork.clustering import Louvain

    graph = np.arange(edges.shape[0]) // p
    # Graphs of equal weight are each split as if alone, at a resolution of their number.
    matrix = csr_matrix((_within(edges, graph, graph)[3], edges.coords), edges.shape)
    count, tol = len(np.unique(graph[edges.row])), 1e-6
    # It is a local search, so a graph gets up to ten tries, and fewer beyond 20,000 edges.
    tries = np.clip(200_000 * count // edges.nnz, 1, 10)
    options = {"shuffle_nodes": True, "return_probs": False, "return_aggregate": False}
    found = np.array(
        [
            Louvain(count, "newman", tol, tol, random_state=seed, **options).fit_predict(matrix)
            for seed in range(tries)
        ],
        np.int64,
    )
    best = np.argmax([np.subtract(*_within(edges, graph, x)[:2]) for x in found], 0)
    return np.asarray(found[best[graph], np.arange(len(graph))])


@np.errstate(divide="ignore", invalid="ignore")  # a piece may be one node, or one part
def _beats_chance(edges: "coo_array", piece: HostArray, parts: HostArray) -> HostArray:
    """Whether each piece's split has a likelihood ratio above the number of splits of those sizes.

    With no communities, a pair's weight is in proportion to the product of its ends' strengths. A
    split has one factor within its parts and another between. The likelihood is quasi-Poisson, with
    the dispersion that the graph shows about the first model.
    """
    from scipy.special import gammaln, rel_entr

    within, chance, strength, shares = _within(edges, piece, parts)
    p, own = np.bincount(piece), np.bincount(piece, strength**2)
    expected = (chance - own) / (1 - own)
    gain = rel_entr(within, expected) + rel_entr(1 - within, 1 - expected)
    ratios = shares**2 / (strength[edges.row] * strength[edges.col])
    pearson = np.bincount(piece[edges.row], ratios, len(p)) - 1 / (1 - own)
    holder = piece[np.unique(parts, return_index=True)[1]]
    orders = np.bincount(holder, gammaln(np.bincount(parts) + 1)) + gammaln(np.bincount(holder) + 1)
    return np.asarray(gain * (p * (p - 1) / 2 - p) > pearson * (gammaln(p + 1) - orders))
