"""The test of `comparison`, with a short list for each node in place of every p × p array."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxgraph._core.blocks import in_blocks
from jaxgraph._core.launch import as_array, compiled
from jaxgraph._core.numerics.distributions import chi_square_tail_on_host
from jaxgraph._core.numerics.linalg import inner, variance_floor
from jaxgraph._core.numerics.lists import Lists, gram_of, residuals_of
from jaxgraph._core.numerics.segments import segment_sums
from jaxgraph._core.types import AnyArray, Array, HostArray
from jaxgraph.data.correlations.pair_scores import Explained, overlap_between, summed_scores
from jaxgraph.data.sample import Rows
from jaxgraph.inference import common_network, tiles
from jaxgraph.inference.common_network import Network, best_scales, standardising
from jaxgraph.inference.comparison import (
    MOST_ROUNDS,
    Covariances,
    Pairs,
    freeing_rate,
    relative_variances,
    welch_statistic,
)
from jaxgraph.inference.confounders import Confounders
from jaxgraph.inference.multiplicity import q_values_among
from jaxgraph.inference.neighbourhoods import estimate_sparse
from jaxgraph.inference.robust import mean_over_pairs
from jaxgraph.inference.tiles import Strongest, Tile
from jaxgraph.solvers.nodewise.from_rows import SparseNeighbourhoods, Terms, regress_sparse
from jaxgraph.solvers.nodewise.least_squares import solve_shared


class NeighbourLists(NamedTuple):
    """Each node's neighbours in the shared regressions, with the node itself first."""

    members: AnyArray  # (p, width)
    used: AnyArray  # which places hold a neighbour
    freed: AnyArray  # and which of those have a slope for each group


@compiled()
def _choose_and_weigh(rows: Rows, n: Array) -> tuple[Rows, Lists]:
    """The weighted rows, and the neighbours that the pooled groups choose."""
    scores, shares = common_network.together(rows)
    columns, p = (scores.T * jnp.sqrt(shares))[None], scores.shape[1]
    max_iter, capacity = 10_000, min(128, p)
    limits = common_network.selection_penalty(p, n), common_network.SELECTION_TOL, max_iter
    terms = Terms(columns, jnp.ones(1, n.dtype), *map(jnp.asarray, limits))
    lasso = regress_sparse(SparseNeighbourhoods.at_zero(jnp.arange(p), columns), terms, capacity)
    left = residuals_of(lasso.lists, scores.T[None])[0].T
    return common_network.weighted(rows, left, lasso.variance[0, :, 0]), lasso.lists


@compiled()
def _refit(rows: Rows, graph: NeighbourLists, scale: Array, n: Array) -> Network:
    """As `common_network.refit` does, with coefficients in the graph's lists."""
    columns, members = rows.as_columns(), jnp.asarray(graph.members)
    (p, width), shares = members.shape, (n / n.sum())[:, None, None]
    size = len(n) * width * (width + columns.shape[-1])
    gram = in_blocks(lambda block: gram_of(columns[:, members[block]]), jnp.arange(p), size)
    head = (jnp.arange(width) == 0).astype(n.dtype)

    def times_covariance(scale: Array, values: Array) -> Array:
        return scale[:, members] * jnp.einsum("kmvw,kmw->kmv", gram, scale[:, members] * values)

    def by_member(values: Array) -> Array:
        return segment_sums(values.reshape(len(n), -1).T, members.ravel(), p, ordered=False).T

    def slopes_for(network: Network) -> Array:
        apply = partial(times_covariance, network.scale)
        target = apply(head - network.coefficients)
        return network.coefficients + solve_shared(apply, target, graph.used, graph.freed, shares)  # type: ignore[arg-type]

    def factors_for(network: Network) -> Array:
        apply, maps = partial(times_covariance, network.scale), head - network.coefficients
        maps = standardising(maps, apply(maps), shares)
        its_diagonal = by_member((maps * network.scale[:, members]) ** 2)
        return best_scales(lambda x: by_member(maps * apply(maps * x[:, members])), its_diagonal)

    start = Network(jnp.zeros((len(n), p, width), n.dtype), scale)
    return common_network.alternate(start, shares, slopes_for, factors_for)


@compiled("width")
def _strongest_differences(
    rows: Rows, graph: NeighbourLists, network: Network, n: Array, width: int
) -> Strongest:
    """Test every pair, and keep the `width` strongest of each node."""
    shares, members = n / n.sum(), jnp.asarray(graph.members)[None]
    scaled = rows.as_columns() * network.scale[..., None]
    residuals, p = residuals_of(Lists(members, network.coefficients), scaled), members.shape[1]
    spread = jnp.sqrt(
        jnp.maximum(shares @ inner(residuals, residuals)[..., 0], variance_floor(n.dtype))
    )
    residuals /= spread[:, None]
    slopes = Lists(members, network.coefficients * spread[members] / spread[:, None])
    freed_lists, squares = (
        Lists(members, jnp.asarray(graph.freed, n.dtype)[None]),
        inner(residuals, residuals),
    )

    confounders = Confounders.between_units(rows)

    def measure(tile: Tile, freed: Array, slopes: tuple[Array, Array]) -> tuple[Pairs, Array, Any]:
        """The pairs, their variances, and their correlations between groups."""
        here, there = tile.ends(squares)
        covariances = Covariances(tile.products(residuals), here, there.mT)
        pairs = Pairs.of(covariances, covariances, slopes, freed, shares)
        first, second = map(rows.from_columns, tile.ends(residuals))
        explained: list[Explained | None] = [None] * len(n)
        if confounders is not None:
            found = confounders.slopes(
                lambda t, x: summed_scores(x, first[t], second[t], pairs.r[t])
            )
            pairs = pairs.adjusted(confounders, found)
            explained = [Explained(basis, found) for basis in confounders.basis]
        shared = rows.links and overlap_between(rows, first, second, pairs.r, explained)
        return (
            pairs,
            pairs.on_compared_scale(tile.variances(residuals, rows, pairs.r, explained)),
            shared,
        )

    # Each group's level of variance is measured on the pairs of up to 512 variables.
    some, zero = jnp.arange(min(p, 512)) * p // min(p, 512), jnp.zeros((), n.dtype)
    pilot = measure(Tile(p, some, some), zero > 0, (zero, zero))[1]
    level = mean_over_pairs(relative_variances(pilot, rows), None)

    def add(tile: Tile, best: Strongest) -> Strongest:
        freed = jnp.minimum(*tile.entries(freed_lists))[0] > 0
        pairs, variance, shared = measure(tile, freed, tile.entries(slopes))
        statistic = welch_statistic(pairs.compared, variance, rows, level, 1, shared, confounders)
        return tile.keep_best(best, pairs.estimate, jnp.where(tile.owned, statistic, -1)[None])

    nodes = jnp.arange(p, dtype=jnp.int32)[None]
    return tiles.over_tiles(
        residuals, nodes, lambda here: Strongest.empty(n, len(here), width), add
    )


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


def _graph(lasso: Lists, freed: HostArray, room: int) -> NeighbourLists:
    """Join each node to those it chose, those that chose it, and its partners in `freed` pairs."""
    members, values = (np.asarray(x[0]) for x in lasso)
    p, (node, place) = len(members), np.nonzero(values)
    chosen, size = np.stack([node, members[node, place]]), np.abs(values[node, place])
    # A list fills with the freed pairs, then the node's choices, then others' choices of it.
    node, other = np.hstack([freed, freed[::-1], chosen, chosen[::-1]])
    rank = np.hstack([np.full(freed.size, -2.0), -size / (1 + size), 1 / (1 + size)])
    order = np.lexsort((rank, node))
    order = order[np.sort(np.unique((node * p + other)[order], return_index=True)[1])]
    node, other, is_freed = node[order], other[order], order < freed.size
    place = 1 + np.arange(len(node)) - np.searchsorted(node, node)
    width = min(32 * (place.max(initial=0) // 32 + 1), room, p)  # few widths, few programs
    graph = NeighbourLists(
        np.arange(p, dtype=np.int32)[:, None].repeat(width, 1), *np.zeros((2, p, width), bool)
    )
    fits = place < width
    for array, entries in zip(graph, (other, fits, is_freed), strict=True):
        array[node[fits], place[fits]] = entries[fits]
    return graph


def _that_fit(pairs: HostArray, room: int) -> HostArray:
    """Of (2, m) pairs in order of merit, those that are among the first `room` at both ends."""
    ends = pairs.T.ravel()
    order = np.argsort(ends, kind="stable")
    place = np.empty_like(order)
    place[order] = np.arange(len(ends)) - np.searchsorted(ends[order], ends[order])
    return pairs[:, place.reshape(-1, 2).max(1) < room]


def sparse_differences(
    rows: Rows, n: Any, width: int, enlarged: tiles.Residuals | None
) -> SignificantPairs:
    """Test all pairs for equal partial correlations, and keep `width` for each node.

    The estimates are those of the fit's `enlarged` regressions, if it has them.
    """
    k, p = len(n), rows.scores[0].shape[1]
    # The nodes' Gram matrices may have 2²⁶ entries in all. A hub keeps its strongest neighbours.
    room = max(math.isqrt(2**26 // (k * p)), 32)
    rows, lasso = _choose_and_weigh(common_network.clip(rows), n)
    freed, scale = np.zeros((2, 0), int), as_array(np.ones((k, p), n.dtype))
    for _ in range(MOST_ROUNDS):
        graph = _graph(lasso, freed, room)
        network = _refit(rows, graph, scale, n)
        kept = SignificantPairs.of(_strongest_differences(rows, graph, network, n, width))
        found = np.flatnonzero(kept.q_values(p) <= freeing_rate(rows))
        pairs = np.hstack([freed, kept.ends[:, found[np.argsort(kept.p_value[found])]]])
        pairs = pairs[:, np.sort(np.unique(pairs[0] * p + pairs[1], return_index=True)[1])]
        if (pairs := _that_fit(pairs, room // 2)).size == freed.size:
            break
        freed, scale = pairs, network.scale
    if enlarged is None or not kept.p_value.size:
        return kept
    source, target = kept.ends.astype(np.int32)
    estimate = estimate_sparse(enlarged, source, target[:, None])
    return kept._replace(estimate=np.asarray(estimate)[..., 0])
