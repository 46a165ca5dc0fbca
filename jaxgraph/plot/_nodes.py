"""Where each node is drawn within the unit disc, how large, in what colour and by what name."""

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import networkx as nx
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize, is_color_like, to_rgba_array
from matplotlib.lines import Line2D
from scipy import sparse
from scipy.spatial import KDTree

from jaxgraph._core.types import HostArray
from jaxgraph.plot._labels import LONGEST_CODE, Labeller, codes_for
from jaxgraph.plot._style import legend_of

Layout = Literal["spring", "circle"]

# With more nodes than this, a spring model is slow and gives a hairball.
MOST_ON_SPRINGS = 200
_STEPS = 200  # of each iterative layout
# A graph of up to this many variables is named in full.
MOST_IN_KEY = 80
# A larger one has this many named, unless another number is asked for.
MOST_LABELS = 40
# Paul Tol's light and muted colours, which suit colour-blind readers. The first bear black type.
_FILLS = (
    *("#77AADD", "#EE8866", "#EEDD88", "#44BB99", "#FFAABB", "#99DDFF", "#BBCC33", "#AA4499"),
    *("#332288", "#117733", "#882255", "#999933"),
)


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


class Colouring(NamedTuple):
    """The nodes' colours, and what explains them."""

    fills: HostArray  # (p, 4)
    groups: Mapping[str, Any] = {}  # the colour of each
    scale: ScalarMappable | None = None

    @classmethod
    def of(cls, values: HostArray | None, p: int, prefix: str = "") -> "Colouring":
        """Floats get a scale, colours are used as they are, and the rest are groups."""
        if values is None:
            return cls(to_rgba_array(["white"] * p))
        if values.dtype.kind == "f":
            scale = ScalarMappable(Normalize(np.nanmin(values), np.nanmax(values)), "YlGnBu")
            return cls(scale.to_rgba(values), scale=scale)
        # matplotlib reads "0" and "1" as greys, but they are likelier to name groups.
        numerals = all(isinstance(x, str) and x.replace(".", "").isdigit() for x in values)
        if all(map(is_color_like, values)) and not numerals:
            return cls(to_rgba_array(list(values)))
        counts = pd.Series(values).value_counts(sort=False)
        if prefix:  # a variable on its own is no community
            counts = counts[counts > 1].sort_index()
        kept = counts.index[counts.rank(method="first", ascending=False) <= len(_FILLS)]
        colours, rest = dict(zip(kept, _FILLS, strict=False)), "#DDDDDD"
        groups = {f"{prefix}{name}": colour for name, colour in colours.items()}
        groups |= {"other": rest} if counts[kept].sum() < p else {}
        return cls(to_rgba_array([colours.get(x, rest) for x in values]), groups)


def factors_for(values: HostArray) -> HostArray:
    """A factor of 0.55 to 1.3 on each node's width, so that its area grows with its value."""
    values = np.asarray(values, float)
    lowest = min(np.nanmin(values), 0)
    share = np.nan_to_num((values - lowest) / (np.nanmax(values) - lowest or 1))
    return np.asarray(np.sqrt(0.55**2 + share * (1.3**2 - 0.55**2)))


def hubs(strength: Any, membership: HostArray | None, count: int) -> HostArray:
    """The best-connected nodes. On a map of communities, each large one's own hub comes first."""
    order = np.lexsort((-strength.sum(1), -np.diff(strength.indptr)))
    if membership is None:
        return order[:count]
    first = np.unique(membership[order], return_index=True)[1][: len(_FILLS)]
    return np.r_[order[first], np.delete(order, first)][:count]


def dot(colour: Any) -> Line2D:
    """A node, for a legend."""
    return Line2D([], [], linestyle="", marker="o", color=colour, mec="#555555", mew=0.5)


class Nodes(NamedTuple):
    """What the panels of a figure share."""

    places: HostArray
    outwards: HostArray  # for each node, the direction away from its edges
    colouring: Colouring
    labels: dict[int, str]
    inside: bool  # whether the labels go in the nodes
    key: dict[int, str]  # the full names, if the labels are codes
    lagged: bool = False

    @classmethod
    def of(
        cls,
        names: Sequence[Hashable],
        places: HostArray,
        strength: Any,
        colouring: Colouring,
        named: HostArray,
        *,
        room_for_key: bool,
        lagged: bool = False,
    ) -> "Nodes":
        """Short names go inside the nodes, and long ones into a key if there is room."""
        outwards = strength.sum(1)[:, None] * places - strength @ places
        if lagged:  # a node with no edges still has a loop, and on a circle all point straight out
            radial = places - places.mean(0)
            outwards = radial if np.ptp(np.hypot(*radial.T)) < 1e-6 else outwards + 1e-3 * radial
        outwards /= np.hypot(*outwards.T)[:, None] + 1e-12
        labels = {int(node): str(names[node]) for node in named}
        longest, few = max(map(len, labels.values()), default=0), len(names) <= MOST_IN_KEY
        # Names of up to nine letters stand beside their nodes.
        if not (few and room_for_key and longest > 9):
            inside = few and 0 < longest <= LONGEST_CODE
            return cls(places, outwards, colouring, labels, inside, {}, lagged)
        key = dict(sorted(labels.items()))
        codes = dict(zip(key, codes_for(list(key.values())), strict=True))
        return cls(places, outwards, colouring, codes, True, key, lagged)

    def draw(self, ax: Axes, sizes: HostArray) -> None:
        """Draw the nodes over the edges, and fit the axes to them. A size of 0 hides a node."""
        labels = {node: text for node, text in self.labels.items() if sizes[node]}
        p, (low, high) = len(self.places), (self.places.min(0), self.places.max(0))
        reach, many = (high - low).max() / 2 or 1, p > MOST_ON_SPRINGS
        marked = many & np.isin(np.arange(p), list(labels))
        drawn = ax.scatter(
            self.places[:, 0],
            self.places[:, 1],
            c=self.colouring.fills,
            edgecolors="#444444",
            linewidths=np.where(marked, 0.9, min(0.8, 6 / math.sqrt(p)) * (p < 2000)).tolist(),
            zorder=2,
        )
        room = reach * spacing(p) * (0.64 if self.inside or many else 0.45)
        nearest = np.sort(np.hypot(*(self.places[:MOST_IN_KEY, None] - self.places).T), 0)[1:2]
        room = min(room, max(0.95 * np.median(nearest), room / 2)) if nearest.size else room
        # On a map, a named hub is wide enough to be seen.
        sizes = np.where(marked, np.maximum(sizes, 0.025 * reach / room), sizes)
        Labeller(ax, drawn, room, sizes, labels, self.outwards, inside=self.inside)
        margin = 0.8 * room + (0.02 if self.inside or many else 0.1) * reach
        if self.lagged:  # for the loops, and for names beyond them
            margin = margin + 0.4 * room + np.array([0.17 * reach * (not self.inside), 0])
        across, upwards = np.column_stack([low - margin, high + margin])
        ax.set(xlim=across, ylim=upwards, aspect="equal", anchor="N")
        ax.set_axis_off()

    def explain(self, panels: Sequence[Axes], edges: dict[str, Any], *, own_figure: bool) -> None:
        """Add the legend, the scale of colours and the key. Our own figure grows to hold them."""
        figure: Any = panels[-1].figure
        groups = {name: dot(colour) for name, colour in self.colouring.groups.items()}
        if self.colouring.scale is not None:
            figure.colorbar(self.colouring.scale, ax=list(panels), shrink=0.4, pad=0.01)
        below = edges if own_figure else edges | groups
        place = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "borderaxespad": 0}
        legend_of(panels[-1], below, ncols=2 if len(below) == 4 else 3, columnspacing=1, **place)
        order = sorted(self.key, key=lambda node: (len(x := self.labels[node]) * x.isdigit(), x))
        key = {
            f"{self.labels[node]}: {self.key[node]}": dot(self.colouring.fills[node])
            for node in order
        }
        if own_figure and (entries := groups | key):
            width, height = figure.get_size_inches()
            columns = math.ceil(len(entries) / int(5.3 * height))
            style = {"handlelength": 0.8, "handletextpad": 0.5, "columnspacing": 1}
            style["markerscale"] = int(len(np.unique(self.colouring.fills, axis=0)) > 1)
            legend = legend_of(figure, entries, loc="outside right center", ncols=columns, **style)
            figure.set_size_inches(width + legend.get_window_extent().width / figure.dpi, height)
