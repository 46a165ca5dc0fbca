"""Arrows that go round the nodes in their way, and loops from a node to itself."""

from typing import Any

import numpy as np
from matplotlib.patches import FancyArrowPatch
from matplotlib.path import Path

from jaxgraph._core.types import HostArray

# How far the control point may lie to one side, as a share of the length, in order of preference.
# Even the first bends a little, to leave room for the opposite arrow.
_BENDS = np.array([0.12, 0.22, -0.2, 0.34, -0.32, 0.5, -0.48])
_ALONG = np.linspace(0, 1, 120)[:, None]
# In points: the gap that an arrow keeps from other nodes, and the least radius of a loop.
_CLEARANCE, _LEAST_LOOP = 4, 6.5


def _around(start: HostArray, end: HostArray, others: HostArray, radii: HostArray) -> HostArray:
    """The gentlest curve that stays out of these discs, or else the one that cuts them least."""
    controls = (start + end) / 2 + _BENDS[:, None, None] * (end - start)[::-1] * [1, -1]
    curves = (1 - _ALONG) ** 2 * start + 2 * _ALONG * (1 - _ALONG) * controls + _ALONG**2 * end
    near = np.hypot(*(others - (start + end) / 2).T) < np.hypot(*(end - start)) / 2 + radii
    gaps = np.linalg.norm(curves[:, ::4, None] - others[near], axis=-1).min(1) - radii[near]
    return np.asarray(curves[gaps.clip(max=0).sum(1).argmax()])


def _loop(centre: HostArray, radius: float, outwards: HostArray, point: float) -> HostArray:
    size = max(0.62 * radius, _LEAST_LOOP * point)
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
            others = (np.delete(x, self.ends, 0) for x in (nodes, radii + _CLEARANCE * point))
            course = _around(nodes[source], nodes[target], *others)
        distances = np.linalg.norm(course[:, None] - nodes[self.ends], axis=-1)
        outside = (distances > radii[self.ends] + [0, point]).all(1)
        course = course[outside] if outside.sum() > 1 else course
        # The head follows the last segment, which must be as long as it is.
        left = np.hypot(*np.diff(course, axis=0).T)[::-1].cumsum()[::-1]
        shaft = course[: max((left > point * (3.5 + 1.6 * self.get_linewidth())).sum(), 1)]
        self.course.vertices = self.get_transform().inverted().transform([*shaft, course[-1]])
        return course
