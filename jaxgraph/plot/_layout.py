"""Places for the nodes of a weighted graph, within the unit disc."""

import math
from typing import Any, Literal

import networkx as nx
import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from jaxgraph._core.types import HostArray

Layout = Literal["spring", "circle"]

# With more nodes than this, a spring model is slow and gives a hairball.
MOST_ON_SPRINGS = 200
_STEPS = 200


def spacing(p: int) -> float:
    """The least distance between p nodes on springs: 72% of that if they were spread evenly."""
    return 0.72 * 2 / math.sqrt(p + 2)


def _on_circle(ranks: HostArray) -> HostArray:
    angle = 2 * np.pi * ranks / len(ranks)
    return np.column_stack([np.sin(angle), np.cos(angle)])


def circle(strength: Any, membership: HostArray) -> HostArray:
    """Each community along one arc, and strong edges between neighbours."""
    tree = nx.maximum_spanning_tree(nx.from_scipy_sparse_array(strength))
    visited = np.argsort(list(nx.dfs_preorder_nodes(tree)))
    return _on_circle(np.lexsort((visited, membership)).argsort())


def _in_disc(places: HostArray) -> HostArray:
    places = places - (places.max(0) + places.min(0)) / 2
    return np.asarray(places / max(np.hypot(*places.T).max(), 1e-9))


def _apart(places: HostArray) -> HostArray:
    """Push away from each other the nodes that are too close."""
    least = spacing(len(places))
    for _ in range(_STEPS):
        i, j = KDTree(places).query_pairs(least, output_type="ndarray").T
        gap = places[i] - places[j]
        push = gap * (1.05 * least / np.maximum(np.hypot(*gap.T), 1e-9) - 1)[:, None] / 3
        np.add.at(places, np.r_[i, j], np.r_[push, -push])
        places /= np.maximum(np.hypot(*places.T), 1)[:, None]
    return places


def springs(strength: Any) -> HostArray:
    """Fruchterman and Reingold's layout, in which strong edges are short."""
    # Springs grow faster than weights, or a crowd of weak edges would outpull the strong ones.
    p, pull = strength.shape[0], strength.toarray() ** 1.5
    if p < 3 or not pull.any():
        return _apart(_on_circle(np.arange(p)))
    pull /= pull.sum(1).mean()
    # Kamada and Kawai's layout is a start with no tangles, and needs no random numbers.
    with np.errstate(divide="ignore"):
        distance = sparse.csgraph.shortest_path(pull**-0.5)
    distance = distance.clip(max=distance[np.isfinite(distance)].max())
    # A weak spring between all pairs keeps the pieces together.
    graph = nx.from_numpy_array(pull + 0.04 / p)
    start = nx.kamada_kawai_layout(graph, {i: dict(enumerate(x)) for i, x in enumerate(distance)})
    found = nx.spring_layout(graph, k=0.6 / math.sqrt(p), pos=start, iterations=_STEPS, seed=0)
    places = np.array([found[node] for node in graph])
    places -= np.median(places, 0)
    # Radii by rank would fill the disc evenly. Halfway there, stray pieces squeeze nothing.
    radius = np.hypot(*places.T) + 1e-9
    even = np.sqrt((radius.argsort().argsort() + 0.5) / p)
    return _apart(_in_disc(places * np.sqrt(even / radius)[:, None]))


def _filling_disc(places: HostArray, turn: float) -> HostArray:
    """One step towards an even spread: along a few directions, match the disc's quantiles."""
    p, angle = len(places), np.linspace(-np.pi / 2, np.pi / 2, 200)
    share = 0.5 + (2 * angle + np.sin(2 * angle)) / (2 * np.pi)
    quantiles = np.interp((np.arange(p) + 0.5) / p, share, np.sin(angle))
    for direction in _on_circle(np.arange(8) + turn)[[0, 2, 1, 3]]:
        along = places @ direction
        order = np.argsort(along)
        places[order] += (quantiles - along[order])[:, None] * direction
    return places


def by_communities(strength: Any, membership: HostArray) -> HostArray:
    """A map on which each community is one region, in time that grows with the edges."""
    p, edges, rng = len(membership), strength.tocoo(), np.random.default_rng(0)
    within = membership[edges.row] == membership[edges.col]
    # An edge within a community pulls twelve times as hard.
    pull = sparse.csr_array((edges.data * np.where(within, 12, 1), edges.coords), (p, p))
    # The smallest communities are gathered into one, so that springs can place them all.
    region = np.where(np.bincount(membership)[membership] < p / MOST_ON_SPRINGS, -1, membership)
    region = np.unique(region, return_inverse=True)[1]
    members = sparse.csr_array((np.ones(p), (np.arange(p), region)))
    between, sizes = (members.T @ strength @ members).toarray(), np.bincount(region)
    np.fill_diagonal(between, 0)
    places = springs(sparse.csr_array(between / np.outer(sizes, sizes) ** 0.5))[region]
    places += 1e-2 * rng.normal(size=(p, 2))
    total = pull.sum(1)[:, None]

    def centres() -> HostArray:
        return np.asarray((members.T @ places / sizes[:, None])[region])

    for step in range(_STEPS):
        if step < 0.8 * _STEPS:  # the last steps only even it out
            near = np.where(total > 0, pull @ places / np.maximum(total, 1e-12), places)
            places = 0.5 * places + 0.35 * near + 0.15 * centres()
        places = _filling_disc(places, rng.random())
    return _in_disc(0.86 * places + 0.14 * centres())  # leave gaps between the regions
