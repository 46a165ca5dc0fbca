"""Each variable's place in a graph: its centralities and its community."""

from collections.abc import Collection, Hashable, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from jaxgraph._core.status import InputError
from jaxgraph._core.types import HostArray
from jaxgraph.data.labels import by_name

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Measure = Literal[
    "degree",
    "strength",
    "expected_influence",
    "closeness",
    "betweenness",
    "predictability",
    "bridge_strength",
    "out_strength",
    "in_strength",
]

# Shortest paths may visit this many edges in all, which takes a few seconds.
_VISITS = 4e7


def for_each_variable(values: Any, variables: Sequence[Hashable], name: str) -> HostArray:
    """A Series or a dict in the order of `variables`, or a sequence that is in it already."""
    import pandas as pd

    ordered = by_name(values, variables, f"The labels of {name}", "the variables")
    if (
        isinstance(ordered, str)
        or not isinstance(ordered, Collection)
        or len(ordered) != len(variables)
    ):
        raise InputError(f"{name} needs one value for each of {len(variables)} variables.")
    return np.asarray(ordered if hasattr(ordered, "dtype") else pd.Series(list(ordered)))


def membership_of(communities: Any, variables: Sequence[Hashable]) -> HostArray | None:
    """Whole numbers for the communities. A variable without one is in a community of its own."""
    import pandas as pd

    if communities is None:
        return None
    codes = pd.factorize(for_each_variable(communities, variables, "communities"))[0]
    return np.where(codes < 0, -1 - np.arange(len(codes)), codes)


def _descendants(parents: HostArray) -> HostArray:
    """In each row's tree, how many nodes lie below each. A root has a negative parent."""
    rows, p = parents.shape
    beyond = rows * p
    above = np.where(parents < 0, beyond, parents + p * np.arange(rows)[:, None])
    above, size = np.append(above, beyond), np.ones(beyond + 1)
    while (above < beyond).any():  # each pass doubles the depth that is counted
        size += np.bincount(above, size, beyond + 1)
        above = above[above]
    return np.asarray(size[:-1].reshape(rows, p) - 1)


def _paths(lengths: "csr_array", sources: HostArray) -> tuple[HostArray, HostArray, HostArray]:
    """For each node, the others that reach it, their summed distance, and the paths through it."""
    from scipy.sparse.csgraph import dijkstra

    p = lengths.shape[0]
    reached, total, through = np.zeros((3, p))
    for block in np.array_split(sources, -(-len(sources) * p // 2**21)):  # distances held at once
        distance, parents = dijkstra(lengths, indices=block, return_predecessors=True)
        reached += (parents >= 0).sum(0)
        total += distance.sum(0, where=parents >= 0)
        through += np.where(parents < 0, 0, _descendants(parents)).sum(0)
    factor = (p - 1) / (len(sources) - np.isin(np.arange(p), sources))
    return reached * factor, total * factor, through * factor


def sources_needed(weights: "csr_array", sources: int | None) -> int:
    """From how many variables shortest paths start: all if affordable, and at least 100."""
    affordable = max(int(_VISITS / (weights.nnz + 10 * weights.shape[0])), 100)
    return int(min(sources or affordable, weights.shape[0]))


def path_measures(weights: "csr_array", sources: int, directed: bool) -> dict[str, HostArray]:
    """Closeness and betweenness, with lengths of 1 / |weight|."""
    from scipy.sparse.csgraph import connected_components

    p, lengths = weights.shape[0], abs(weights).T.tocsr()  # so closeness goes by paths outwards
    lengths.data = 1 / lengths.data
    piece = connected_components(lengths)[1]
    closeness, betweenness, rng = np.zeros(p), np.zeros(p), np.random.default_rng(0)
    for label in np.flatnonzero(np.bincount(piece) > 1):
        nodes = np.flatnonzero(piece == label)
        chosen = np.sort(rng.permutation(len(nodes))[:sources])
        own = lengths if len(nodes) == p else lengths[nodes][:, nodes]
        reached, distance, betweenness[nodes] = _paths(own, chosen)
        # Wasserman and Faust's rule: a variable is only as close as the share that it can reach.
        closeness[nodes] = (reached / (p - 1)) ** 2 / np.where(reached, distance, 1)
    return {"closeness": closeness, "betweenness": betweenness / (1 if directed else 2)}


def measures(
    weights: "csr_array",
    explained: HostArray,
    membership: HostArray | None,
    sources: int,
    directed: bool,
) -> dict[str, HostArray]:
    """Every measure for one graph, but those of paths if there are no `sources`."""
    sizes = abs(weights) + abs(weights).T if directed else abs(weights)
    by_direction = {"out_strength": abs(weights).sum(1), "in_strength": abs(weights).sum(0)}
    found = {
        "degree": np.diff(weights.indptr).astype(int) + directed * (weights != 0).sum(0),
        "strength": sizes.sum(1),
        **(by_direction if directed else {}),
        "expected_influence": weights.sum(1),
        **(path_measures(weights, sources, directed) if sources else {}),
        "predictability": np.asarray(explained, float),
    }
    if membership is None:
        return found
    edges = sizes.tocoo()
    across = edges.data * (membership[edges.row] != membership[edges.col])
    return found | {"bridge_strength": np.bincount(edges.row, across, len(membership))}
