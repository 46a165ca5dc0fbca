"""Labels that never overlap or leave their axes, and arrows that go round other nodes."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.colors import to_rgba_array
from matplotlib.patches import FancyArrowPatch
from matplotlib.path import Path
from matplotlib.patheffects import withStroke
from matplotlib.transforms import Bbox

from jaxgraph._core.types import HostArray
from jaxgraph.plot._style import GREY

_ALONG = np.linspace(0, 1, 120)[:, None]  # the parameter of a curve
LONGEST_CODE = 4


def _around(start: HostArray, end: HostArray, others: HostArray, radii: HostArray) -> HostArray:
    """The gentlest curve that stays out of these discs, or else the one that cuts them least."""
    # How far the control point may lie to one side, as a share of the length, in order of
    # preference. Even the first bends a little, to leave room for the opposite arrow.
    bends = np.array([0.12, 0.22, -0.2, 0.34, -0.32, 0.5, -0.48])
    controls = (start + end) / 2 + bends[:, None, None] * (end - start)[::-1] * [1, -1]
    curves = (1 - _ALONG) ** 2 * start + 2 * _ALONG * (1 - _ALONG) * controls + _ALONG**2 * end
    near = np.hypot(*(others - (start + end) / 2).T) < np.hypot(*(end - start)) / 2 + radii
    gaps = np.linalg.norm(curves[:, ::4, None] - others[near], axis=-1).min(1) - radii[near]
    return np.asarray(curves[gaps.clip(max=0).sum(1).argmax()])


def _loop(centre: HostArray, radius: float, outwards: HostArray, point: float) -> HostArray:
    """Points along a loop on a node's outer side. `point` is the pixels in a point."""
    size = max(0.62 * radius, 6.5 * point)
    angle = np.arctan2(*outwards[::-1]) + np.pi - 2 * np.pi * _ALONG
    middle = centre - (radius + 0.45 * size) * np.ravel([np.cos(angle[0]), np.sin(angle[0])])
    return np.asarray(middle + size * np.hstack([np.cos(angle), np.sin(angle)]))


class Arrow(FancyArrowPatch):
    """From one node's rim to another's. A `Labeller` routes it, once the nodes' sizes are known."""

    def __init__(self, ends: HostArray, colour: Any, width: float) -> None:
        head = f"-|>,head_length={3.5 + 0.6 * width},head_width={1.5 + 0.4 * width}"
        self.course = Path([(0, 0), (0, 1)])
        super().__init__(path=self.course, arrowstyle=head)
        self.set(color=colour, linewidth=width, joinstyle="miter", zorder=1, in_layout=False)
        self.ends = ends

    def route(
        self, nodes: HostArray, radii: HostArray, outwards: HostArray, point: float
    ) -> HostArray:
        """Set its course among the nodes, in pixels, and return points along it."""
        source, target = self.ends
        if source == target:
            course = _loop(nodes[source], radii[source], outwards[source], point)
        else:
            others = (np.delete(x, self.ends, 0) for x in (nodes, radii + 4 * point))
            course = _around(nodes[source], nodes[target], *others)
        distances = np.linalg.norm(course[:, None] - nodes[self.ends], axis=-1)
        outside = (distances > radii[self.ends] + [0, point]).all(1)
        course = course[outside] if outside.sum() > 1 else course
        # The head follows the last segment, which must be as long as it is.
        left = np.hypot(*np.diff(course, axis=0).T)[::-1].cumsum()[::-1]
        shaft = course[: max((left > point * (3.5 + 1.6 * self.get_linewidth())).sum(), 1)]
        self.course.vertices = self.get_transform().inverted().transform([*shaft, course[-1]])
        return course


def codes_for(names: Sequence[str]) -> list[str]:
    """Distinct abbreviations of the names, or else numbers."""
    codes = [name if len(name) <= LONGEST_CODE else "" for name in names]
    for place, name in enumerate(names):
        if codes[place]:
            continue
        words = re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[^\W\dA-Z_]+|\d+", name) or [name]
        words = [word for word in words if len(word) > 2 or not word.islower()] or words
        first, last = words[0], words[-1]
        ways = [first[:2] + letter for letter in first[2:]]
        if len(words) > 1:
            end = last[-3:] if last.isdigit() else last[:2].title()
            ways = [first[0] + end, first[:2] + end[0], first[:2] + end[:2]]
        free = [code for way in ways if (code := way[0].upper() + way[1:]) not in codes]
        if not free:
            return [str(number + 1) for number in range(len(names))]
        codes[place] = free[0]
    return codes


def _overlaps(centres: HostArray, half: HostArray, others: HostArray, halves: HostArray) -> Any:
    """For boxes of one size at several centres, how many of the other boxes each meets."""
    return (np.abs(centres[:, None] - others) < half + halves).all(2).sum(1)


class Labeller(Artist):
    """Sizes the nodes and places their labels at each drawing, when the axes' size is known."""

    zorder = 0

    def __init__(
        self,
        ax: Axes,
        nodes: PathCollection,
        room: float,
        sizes: HostArray,
        names: dict[int, str],
        outwards: HostArray,
        *,
        inside: bool,
    ) -> None:
        """`room` is a node's width in the data's units, and `sizes` are factors on that."""
        super().__init__()
        self.ax, self.nodes, self.room, self.sizes, self.inside = ax, nodes, room, sizes, inside
        self.places, self.named = np.asarray(nodes.get_offsets()), list(names)
        self.outwards = outwards
        style: dict[str, Any] = {"ha": "center", "va": "center", "parse_math": False, "zorder": 4}
        self.texts = [ax.text(0, 0, name, in_layout=False, **style) for name in names.values()]
        for text, node in zip(self.texts, names, strict=True):
            text.set_position(self.places[node])
        self.leaders = LineCollection([], colors=GREY, linewidths=0.5, zorder=3, in_layout=False)
        ax.add_collection(self.leaders, autolim=False)
        ax.add_artist(self).set_in_layout(False)

    def draw(self, renderer: Any) -> None:
        """Draw nothing, but run before the other artists, to size and place them."""
        point, to_pixels = renderer.points_to_pixels(1), self.ax.transData.transform
        width = np.ptp(to_pixels(np.diag([self.room, 0]))[:, 0]) / point
        widths = min(width, 34 if self.inside else 13) * self.sizes  # in points
        self.nodes.set_sizes(widths**2)
        nodes, arrows = to_pixels(self.places), [x for x in self.ax.patches if isinstance(x, Arrow)]
        routes = [x.route(nodes, widths / 2 * point, self.outwards, point) for x in arrows]
        taken = np.vstack([np.zeros((0, 2)), *routes])
        for size in (9, 8, 7, 6, 5):
            for text in self.texts:
                text.set(fontsize=size, visible=True)
            boxes = [text.get_window_extent(renderer).size for text in self.texts]
            halves = np.reshape(boxes, (-1, 2)) / 2 + 0.75 * point
            centres, crowded = self._place(halves, widths / 2 * point, taken, point)
            snug = not self.inside or halves[:, 0].max(initial=0) < np.median(widths) / 2 * point
            if snug and not crowded:
                break
        self._show(centres, halves, widths / 2 * point, point)

    def _place(
        self, halves: HostArray, radii: HostArray, arrows: HostArray, point: float
    ) -> tuple[HostArray, bool]:
        """Each label's centre in pixels, or NaN; and whether they take too much of the room.

        `arrows` holds points along the arrows, which labels avoid.
        """
        nodes = self.ax.transData.transform(self.places)
        figure: Any = self.ax.figure
        allotted = self.ax.get_position(original=True).transformed(figure.transSubfigure)
        bounds = (Bbox.intersection(allotted, figure.bbox) or allotted).get_points()
        directions, rings = 16, 14  # the places tried around a node, in rings 7 points apart
        angle = np.pi / 2 + 2 * np.pi * np.arange(directions) / directions
        towards = np.tile(np.column_stack([np.cos(angle), np.sin(angle)]), (rings, 1))
        ring = np.arange(rings).repeat(directions)
        avoided = self.named if len(nodes) > 4 * len(self.named) else slice(None)
        centres = np.full(halves.shape, np.nan)
        for label, (node, half) in enumerate(zip(self.named, halves, strict=True)):
            reach = radii[node] + 7 * point * ring[:, None]
            around = towards * reach + half * (1.5 * towards).clip(-1, 1)
            tried = nodes[node] + np.vstack([[0, 0], around])
            cost = 3.0 * _overlaps(tried, half, nodes[avoided], 0.7 * radii[avoided, None])
            cost += np.r_[
                -np.inf if self.inside else 4 * rings, ring - towards @ self.outwards[node] / 2
            ]
            near = arrows[(abs(arrows - nodes[node]) < abs(around).max(0) + half).all(1)]
            cost += 8 * rings * (_overlaps(tried, half, near, np.full(2, 2 * point)) > 0)
            free = (tried - half > bounds[0]).all(1) & (tried + half < bounds[1]).all(1)
            free &= _overlaps(tried, half, centres, halves) == 0
            if free.any():
                centres[label] = tried[free][cost[free].argmin()]
        covered = 4 * halves.prod(1).sum() / np.ptp(bounds, axis=0).prod()
        return centres, bool(np.isnan(centres).any() or covered > 0.12)

    def _show(self, centres: HostArray, halves: HostArray, radii: HostArray, point: float) -> None:
        nodes, back = self.ax.transData.transform(self.places), self.ax.transData.inverted()
        fills = np.broadcast_to(to_rgba_array(self.nodes.get_facecolor()), (len(nodes), 4))
        halo, leaders = withStroke(linewidth=2.2, foreground="white"), []
        for text, node, centre, half in zip(self.texts, self.named, centres, halves, strict=True):
            if np.isnan(centre).any():
                text.set_visible(False)
                continue
            within = self.inside and (centre == nodes[node]).all() and half[0] < 1.2 * radii[node]
            dark = within and fills[node, :3] @ [0.3, 0.59, 0.11] < 0.45
            text.set(position=back.transform(centre), color="white" if dark else "black")
            text.set_path_effects([] if within else [halo])
            nearest = nodes[node].clip(centre - half, centre + half)
            if np.hypot(*(nearest - nodes[node])) > radii[node] + 4 * point:
                leaders.append(back.transform([nodes[node], nearest]))
        self.leaders.set_segments(leaders)
