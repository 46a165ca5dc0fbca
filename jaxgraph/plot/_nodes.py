"""Where each node is drawn, how large, in what colour and under what name."""

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize, is_color_like, to_rgba_array
from matplotlib.lines import Line2D

from jaxgraph._core.types import HostArray
from jaxgraph.plot import _layout
from jaxgraph.plot._labels import LONGEST_CODE, Labeller, codes_for
from jaxgraph.plot._style import legend_of

# By default a graph of up to the second number is named in full, and a larger one up to the first.
MOST_LABELS, MOST_IN_KEY = 40, 80
# Paul Tol's light and muted colours, which suit colour-blind readers. The first bear black type.
_FILLS = (
    *("#77AADD", "#EE8866", "#EEDD88", "#44BB99", "#FFAABB", "#99DDFF", "#BBCC33", "#AA4499"),
    *("#332288", "#117733", "#882255", "#999933"),
)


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
        reach, many = (high - low).max() / 2 or 1, p > _layout.MOST_ON_SPRINGS
        marked = many & np.isin(np.arange(p), list(labels))
        drawn = ax.scatter(
            self.places[:, 0],
            self.places[:, 1],
            c=self.colouring.fills,
            edgecolors="#444444",
            linewidths=np.where(marked, 0.9, min(0.8, 6 / math.sqrt(p)) * (p < 2000)).tolist(),
            zorder=2,
        )
        room = reach * _layout.spacing(p) * (0.64 if self.inside or many else 0.45)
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
