"""The colours and the axes that all figures share."""

from typing import Any

import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.legend import Legend

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "#6e6e6e"
GROUP_COLOURS = BLUE, ORANGE, "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"


def own_axes(ax: Axes | None, size: tuple[float, float]) -> Axes:
    """The axes that were given, or those of a new figure of this size in inches."""
    return plt.subplots(figsize=size, layout="constrained")[1] if ax is None else ax


def legend_of(owner: Any, entries: dict[str, Any], **style: Any) -> Legend:
    """A legend whose words appear as they were typed."""
    style = {"frameon": False, "fontsize": 8} | style
    legend: Legend = owner.legend(list(entries.values()), [" "] * len(entries), **style)
    for text, words in zip(legend.get_texts(), entries, strict=True):
        text.set(text=words, parse_math=False)
    return legend
