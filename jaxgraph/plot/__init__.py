"""Figures of results. Each takes and returns matplotlib axes. Needs the `plot` extra."""

from jaxgraph.plot._networks import differences, heatmap, networks
from jaxgraph.plot._series import changes, segments
from jaxgraph.plot._uncertainty import centrality, intervals, selection, stability

__all__ = [
    "centrality",
    "changes",
    "differences",
    "heatmap",
    "intervals",
    "networks",
    "segments",
    "selection",
    "stability",
]
