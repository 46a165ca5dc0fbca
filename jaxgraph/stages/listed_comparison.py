"""The rounds of a sparse fit's difference test, between which the host rebuilds the lists."""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxgraph.backend.types import HostArray
from jaxgraph.inference import common_network
from jaxgraph.inference.comparison import MOST_ROUNDS
from jaxgraph.inference.distributions import chi_square_tail_on_host
from jaxgraph.inference.listed_comparison import (
    Graph,
    choose_and_weigh,
    refit,
    strongest_differences,
)
from jaxgraph.inference.multiplicity import q_values_among
from jaxgraph.inference.tiles import Strongest
from jaxgraph.launch.devices import as_array
from jaxgraph.launch.program import launched
from jaxgraph.numerics.lists import Lists
from jaxgraph.sample import Rows
from jaxgraph.stages.comparison import freeing_rate

# The nodes' Gram matrices may have this many entries in all. A hub keeps its strongest neighbours.
_GRAM_ENTRIES, _LEAST_WIDTH = 2**26, 32


class SignificantPairs(NamedTuple):
    """The most significant pairs of each node."""

    ends: HostArray  # (2, pairs)
    estimate: HostArray  # (k, pairs)
    statistic: HostArray
    p_value: HostArray
    last: HostArray  # whether a pair is the weakest in a list that has no room for all

    @classmethod
    def of(cls, found: Strongest) -> "SignificantPairs":
        """From all nodes' lists."""
        (members, values), squared = map(np.asarray, found.estimates), np.asarray(found.squared)[0]
        (p, width), (node, place) = squared.shape, np.nonzero(squared >= 0)
        statistic, ends = squared[node, place].astype(float), [node, members[0, node, place]]
        last = (place == width - 1) & (width < p // 2)
        p_value = chi_square_tail_on_host(statistic, len(values) - 1)
        return cls(np.stack(ends), values[:, node, place], statistic, p_value, last)

    def q_values(self, p: int, correction: str = "fdr") -> HostArray:
        """Among all the pairs of p variables."""
        return q_values_among(self.p_value, self.p_value, p * (p - 1) // 2, correction)


def _graph(lasso: Lists, own: HostArray, room: int) -> Graph:
    """Join each node to those it chose, those that chose it, and its `own` partners."""
    members, values = (np.asarray(x[0]) for x in lasso)
    p, (node, place) = len(members), np.nonzero(values)
    chosen, size = np.stack([node, members[node, place]]), np.abs(values[node, place])
    # A list fills with the freed pairs, then the node's choices, then others' choices of it.
    node, other = np.hstack([own, own[::-1], chosen, chosen[::-1]])
    rank = np.hstack([np.full(own.size, -2.0), -size / (1 + size), 1 / (1 + size)])
    order = np.lexsort((rank, node))
    order = order[np.sort(np.unique((node * p + other)[order], return_index=True)[1])]
    node, other, freed = node[order], other[order], order < own.size
    place = 1 + np.arange(len(node)) - np.searchsorted(node, node)
    width = min(_LEAST_WIDTH * (place.max(initial=0) // _LEAST_WIDTH + 1), room, p)
    graph = Graph(
        np.arange(p, dtype=np.int32)[:, None].repeat(width, 1), *np.zeros((2, p, width), bool)
    )
    fits = place < width
    for array, entries in zip(graph, (other, fits, freed), strict=True):
        array[node[fits], place[fits]] = entries[fits]
    return graph


def _that_fit(pairs: HostArray, room: int) -> HostArray:
    """Of (2, m) pairs in order of merit, those that are among the first `room` at both ends."""
    ends = pairs.T.ravel()
    order = np.argsort(ends, kind="stable")
    place = np.empty_like(order)
    place[order] = np.arange(len(ends)) - np.searchsorted(ends[order], ends[order])
    return pairs[:, place.reshape(-1, 2).max(1) < room]


def listed_differences(rows: Rows, n: Any, width: int) -> SignificantPairs:
    """Test all pairs for equal partial correlations, and keep `width` for each node."""
    k, p = len(n), rows.scores[0].shape[1]
    room = max(math.isqrt(_GRAM_ENTRIES // (k * p)), _LEAST_WIDTH)
    rows, lasso = launched(choose_and_weigh)(launched(common_network.clip)(rows), n)
    own, scale = np.zeros((2, 0), int), as_array(np.ones((k, p), n.dtype))
    for _ in range(MOST_ROUNDS):
        graph = _graph(lasso, own, room)
        network = launched(refit)(rows, graph, scale, n)
        kept, scale = (
            SignificantPairs.of(launched(strongest_differences)(rows, graph, network, n, width)),
            network.scale,
        )
        found = np.flatnonzero(kept.q_values(p) <= freeing_rate(rows))
        pairs = np.hstack([own, kept.ends[:, found[np.argsort(kept.p_value[found])]]])
        pairs = pairs[:, np.sort(np.unique(pairs[0] * p + pairs[1], return_index=True)[1])]
        if (pairs := _that_fit(pairs, room // 2)).size == own.size:
            break
        own = pairs
    return kept
