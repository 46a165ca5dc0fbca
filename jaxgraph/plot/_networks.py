"""Figures of networks."""

import math
from collections.abc import Hashable, Mapping, Sequence, Sized
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import is_color_like, to_rgba_array
from matplotlib.lines import Line2D
from scipy import sparse

from jaxgraph._core.settings import NON_NEGATIVE, check_number, check_option
from jaxgraph._core.types import HostArray
from jaxgraph.data.labels import chosen_variables
from jaxgraph.inference.multiplicity import Correction
from jaxgraph.plot._graphs import Fits, Graphs
from jaxgraph.plot._labels import Arrow
from jaxgraph.plot._nodes import (
    MOST_IN_KEY,
    MOST_LABELS,
    MOST_ON_SPRINGS,
    Colouring,
    Layout,
    Nodes,
    by_communities,
    circle,
    factors_for,
    hubs,
    springs,
)
from jaxgraph.plot._style import BLUE, GREY, GROUP_COLOURS, ORANGE, own_axes
from jaxgraph.results.base import require_one_fit
from jaxgraph.results.centrality import for_each_variable
from jaxgraph.results.communities import find_communities
from jaxgraph.results.network import NetworkResult, group_index
from jaxgraph.results.sparse import SparseDifferences
from jaxgraph.results.temporal import LaggedTest, TemporalResult
from jaxgraph.results.tests import EdgeTest, TestedResult
from jaxgraph.results.weighted import DenseResult, links_of

Positions = Mapping[Hashable, tuple[float, float]] | None

_DASHED = (0, (3, 1.2))
_SIGNS = {1: ("positive", BLUE), -1: ("negative", ORANGE), 0: ("no sign", GREY)}
_MOST_ON_CIRCLE = 20


def _side(p: int) -> float:
    """The side in inches of a panel of p nodes."""
    return float(np.clip(1.6 + 0.68 * math.sqrt(p), 3.4, 7.5))


def _draw_edges(
    ax: Axes, places: HostArray, ends: Any, relative: HostArray, colours: Any, dashes: Any
) -> None:
    """Width and saturation grow with `relative` strength. Without `dashes` they are arrows."""
    order, p = np.argsort(relative, kind="stable"), len(places)
    # The more edges there are to a node, the further the weak ones fade.
    crowding = np.clip(len(order) / (2 * min(p, 100)), 1, 8)
    rgba = to_rgba_array(colours)[order] if len(order) else np.zeros((0, 4))
    faintest = 0.3 / crowding**1.3 / max(len(order) / 5_000, 1) ** 0.6
    # Full colour goes to several edges, or one outstanding edge would bleach all the others.
    full = relative[order[-math.ceil(min(p, 2_000) / 4) :]].min(initial=1)
    rgba[:, 3] = faintest + (1 - faintest) * (relative[order] / full).clip(max=1) ** crowding**0.5
    widths = (0.5 + 4.5 * relative[order]) * np.clip(7 / math.sqrt(p), 0.15, 1)
    if dashes is None:
        for pair, colour, width in zip(np.transpose(ends)[order], rgba, 0.7 * widths, strict=True):
            ax.add_artist(Arrow(pair, colour, width))
        return
    lines = LineCollection(
        list(places[np.transpose(ends)[order]]),
        colors=rgba,
        linewidths=widths,
        linestyles=[dashes[edge] for edge in order] if len(set(dashes)) > 1 else [*dashes, "-"][0],
        rasterized=len(order) > 5_000,  # to keep a PDF small
        zorder=1,
    )
    ax.add_collection(lines)


def _line(colour: str, dashes: Any = "-") -> Line2D:
    return Line2D([], [], color=colour, linestyle=dashes, linewidth=2)


def _arrange(
    strength: Any, names: Sequence[Hashable], positions: Positions, layout: Layout, labels: int
) -> tuple[HostArray, HostArray | None, HostArray]:
    """The nodes' places, their communities if they are many, and those to be named."""
    many, default = len(names) > MOST_IN_KEY, labels == MOST_LABELS
    membership = find_communities([strength]) if many or layout == "circle" else np.zeros(0)
    if positions is not None:
        places = np.array([positions[name] for name in names], float)
    elif layout == "circle":
        places = circle(strength, membership)
    elif len(names) > MOST_ON_SPRINGS:
        places = by_communities(strength, membership)
    else:
        places = springs(strength)
    count = len(names) if default and not many else labels
    return (
        places,
        membership if many else None,
        hubs(strength, membership if many and default else None, count),
    )


def _values(graphs: Graphs, given: Any, name: str, shown: HostArray) -> HostArray:
    """(panels or 1, shown) from a measure's name, or from a value for each variable."""
    if isinstance(given, str):
        return graphs.measure(given, name)[:, shown]
    if getattr(given, "ndim", 1) == 2:  # a colour in each row
        rows = list(map(tuple, np.asarray(given)))
        given = dict(zip(given.index, rows, strict=True)) if hasattr(given, "iloc") else rows
    by_label = isinstance(given, Mapping) or hasattr(given, "iloc")
    if by_label or (isinstance(given, Sized) and len(given) == len(shown)):
        return for_each_variable(given, [graphs.variables[j] for j in shown], name)[None]
    return for_each_variable(given, graphs.variables, name)[None, shown]


def _colouring(graphs: Graphs, colors: Any, shown: HostArray) -> Colouring:
    """As in matplotlib, three or four numbers are one colour unless there are so many variables."""
    p, sequence = len(shown), isinstance(colors, tuple | list | np.ndarray)
    for_each = sequence and len(colors) in (p, len(graphs.variables))
    if (sequence or isinstance(colors, str)) and not for_each and is_color_like(colors):
        return Colouring(to_rgba_array(colors).repeat(p, 0))
    values = _values(graphs, colors, "colors", shown)
    return Colouring.of(np.nanmean(values, 0) if len(values) > 1 else values[0], p)


def networks(
    fit: Fits,
    axes: Any = None,
    *,
    positions: Positions = None,
    labels: int = 40,
    layout: Layout | None = None,
    colors: Any = None,
    sizes: Any = None,
    threshold: float = 0,
    variables: Any = None,
) -> Any:
    """Each group's network, side by side on one layout. Returns one axes, or an array of k.

    Positive edges are blue, negative ones orange, and those with no sign grey. Lagged ones are
    arrows, with loops for self-links. Width and saturation show their size, on one scale. An
    undirected edge that some group lacks is dashed. Long names are abbreviated, with a key, unless
    the axes are given. Above 80 variables, colours show the communities and their hubs are named.
    Above 200, each community has a region of its own.

    Args:
        fit: A graph result, or a list or dict of them. Their variables are matched by name, and
            each panel shows those that its own fit has.
        axes: The matplotlib axes for each graph. By default a new figure.
        positions: A place for each variable, by name.
        labels: How many of the best-connected nodes are named. By default a graph of up to 80
            variables is named in full.
        layout: `"spring"` draws strong edges short; or `"circle"`. By default springs, but a
            circle for a lagged graph of up to 20 variables.
        colors: For each variable a group, a colour, or a float to show on a scale; or one colour
            for all; or `"communities"`; or the name of a centrality. A colour is anything that
            matplotlib reads as one. A Series or a dict is matched by name.
        sizes: A number for each variable, or the name of a centrality.
        threshold: The least size of partial correlation that is drawn.
        variables: Names or positions, to draw only these.

    >>> import jax, numpy as np, jaxgraph as jg
    >>> groups = np.random.default_rng(0).normal(size=(2, 100, 6)).cumsum(2)
    >>> len(jg.plot.networks(jg.THP().fit(groups), colors="communities", sizes="strength"))
    2
    """
    check_number("threshold", threshold, NON_NEGATIVE)
    graphs = Graphs.of(fit)
    chosen = (
        np.ones(len(graphs.variables))
        if variables is None
        else chosen_variables(variables, graphs.variables)
    )
    shown = np.flatnonzero(chosen)
    each = [panel.weights[shown][:, shown] for panel in graphs.panels]
    names = [graphs.variables[j] for j in shown]
    k, p, strength = len(each), len(names), sum(abs(x) + abs(x).T for x in each) / 2
    if axes is not None and np.size(axes) != k:
        raise ValueError(f"There are {k} graphs but {np.size(axes)} axes.")
    lagged = any(panel.loops is not None for panel in graphs.panels)
    layout = layout or ("circle" if lagged and p <= _MOST_ON_CIRCLE else "spring")
    check_option("layout", layout, Layout)
    places, membership, named = _arrange(strength, names, positions, layout, labels)
    if isinstance(colors, str) and colors == "communities":
        colors = None
        if membership is None or variables is not None:  # those of a part are not the fit's
            membership = find_communities([panel.weights for panel in graphs.panels])[shown]
    colouring = (
        Colouring.of(membership, p, "community ")
        if colors is None
        else _colouring(graphs, colors, shown)
    )
    sizes = "degree" if sizes is None and p > MOST_ON_SPRINGS else sizes
    factors = np.ones(p) if sizes is None else factors_for(_values(graphs, sizes, "sizes", shown))
    nodes = Nodes.of(
        names, places, strength, colouring, named, room_for_key=axes is None, lagged=lagged
    )

    if own_figure := axes is None:
        columns = k if k <= 3 else math.ceil(math.sqrt(k))
        rows, side = math.ceil(k / columns), _side(p) + lagged
        figure = plt.figure(
            figsize=(side * columns, side * rows + 0.5 * (not lagged)), layout="constrained"
        )
        axes = [figure.add_subplot(rows, columns, t + 1) for t in range(k)]
    axes, in_groups = np.ravel(axes), sparse.csr_array(sum(own.sign() ** 2 for own in each))
    largest = max(np.abs(own.data).max(initial=0) for own in each) or 1
    # Self-links have a scale of their own, or they would bleach the links between variables.
    largest_loop = max(
        (abs(x.loops).max() for x in graphs.panels if x.loops is not None), default=0
    )
    present: set[int] = set()
    for t, (ax, own, panel) in enumerate(zip(axes, each, graphs.panels, strict=True)):
        edges = (sparse.triu(own) if panel.loops is None else own).tocoo()
        drawn = np.abs(edges.data) >= threshold
        ends, partial = (edges.row[drawn], edges.col[drawn]), edges.data[drawn]
        shared = in_groups[ends] == k if drawn.any() else []
        dashes = ["-" if x or lagged or p > MOST_IN_KEY else _DASHED for x in shared]
        signs = panel.signs[*shown[np.array(ends)]] if drawn.any() else []
        present.update(signs)
        colours = [_SIGNS[sign][1] for sign in signs]
        _draw_edges(
            ax,
            places,
            ends,
            np.abs(partial) / largest,
            colours,
            dashes if panel.loops is None else None,
        )
        if panel.loops is not None:
            loops = panel.loops[shown]
            for node in np.flatnonzero(abs(loops) > threshold):
                present.add(sign := np.sign(loops[node]))
                width = 0.5 + 1.3 * abs(loops[node]) / largest_loop
                ax.add_artist(Arrow(np.array([node, node]), _SIGNS[sign][1], width))
        nodes.draw(ax, np.broadcast_to(factors, (k, p))[t] * panel.has[shown])
        if panel.title:
            ax.set_title(panel.title, parse_math=False)
    keys = {word: _line(colour) for sign, (word, colour) in _SIGNS.items() if sign in present}
    if p <= MOST_IN_KEY and not lagged and (in_groups.data < k).any():
        keys[f"not in all {'groups' if len(graphs.fits) == 1 else 'fits'}"] = _line(GREY, _DASHED)
    nodes.explain(list(axes), keys, own_figure=own_figure)
    return axes[0] if isinstance(fit, NetworkResult) and not fit.groups else axes


def differences(
    test: EdgeTest | LaggedTest | TestedResult | TemporalResult,
    ax: Axes | None = None,
    *,
    alpha: float = 0.05,
    correction: Correction = "fdr",
    positions: Positions = None,
    labels: int = 40,
) -> Axes:
    """The edges that differ between the groups, or that vary with a trait.

    An edge has the colour of the group where its partial correlation is highest, and its width
    shows the range over the groups. For a trait, they show the slope's sign and size. Only
    the ends of such edges are named. An undirected fit of up to 80 variables keeps the layout of
    `networks`. Lagged links are arrows.

    Args:
        test: A fit with tests, its `difference_test()`, or its `trait_test`.
        ax: The matplotlib axes to draw on. By default a new figure.
        alpha: The level of the tests, or their false discovery rate.
        correction: `"fdr"` (Benjamini–Hochberg), `"by"` (Benjamini–Yekutieli), `"holm"` (for the
            chance of any false edge), `"support"` (level alpha/p², for recovering the graph
            exactly) or `"none"`.
        positions: A place for each variable, by name.
        labels: How many of the best-connected nodes are named. By default a graph of up to 80
            variables is named in full.

    >>> import jax, numpy as np, jaxgraph as jg
    >>> groups = np.random.default_rng(0).normal(size=(2, 100, 6)).cumsum(2)
    >>> ax = jg.plot.differences(jg.THP().fit(groups))
    """
    fit, test = (test, test.difference_test()) if isinstance(test, NetworkResult) else (None, test)
    if isinstance(test, SparseDifferences):
        raise TypeError("A sparse fit's differences have no figure. Use their edges() table.")
    count = len(test.edges(alpha, correction))  # refuses a batch
    if test.estimate is None:
        raise ValueError("This stored test has no estimates. Call difference_test() again.")
    found, values = np.asarray(test.reject(alpha, correction)), np.asarray(test.estimate)
    meanings = [f"highest in {name}" for name in test.groups]
    if test.slope is not None:
        values, meanings = np.stack([test.slope, 0 * found]), ["rises with the trait", "falls"]
    if lagged := isinstance(test, LaggedTest):  # each pair at its most significant lag
        lag = np.abs(test.statistic).argmax(0)[None, None]
        found, values = np.asarray(found.any(0)), np.take_along_axis(values, lag, 1)[:, 0]
    shown = np.flatnonzero((found | found.T).any(0))
    layout: Layout = "circle" if lagged and len(shown) <= _MOST_ON_CIRCLE else "spring"
    if fit and not lagged and positions is None and len(found) <= MOST_IN_KEY:
        places = springs(sum(map(abs, fit._weights())))
        shown, positions = np.arange(len(found)), dict(zip(test.variables, places, strict=True))
    own_figure, ax = ax is None, own_axes(ax, (_side(len(shown)), _side(len(shown)) + 0.5))
    verbs = ("differs", "differ") if test.slope is None else ("varies", "vary")
    ax.set_title(f"1 edge {verbs[0]}" if count == 1 else f"{count} edges {verbs[1]}")
    if not count:
        ax.set_axis_off()
        return ax
    values, names = values[:, shown][:, :, shown], [test.variables[node] for node in shown]
    gap = np.where(found[np.ix_(shown, shown)], np.ptp(values, axis=0) + 1e-12, 0)
    either = np.maximum(gap, gap.T)
    strength, involved = sparse.csr_array(either - np.diag(either.diagonal())), either.sum(0) > 0
    places, _, named = _arrange(strength, names, positions, layout, labels)
    ends = np.nonzero(gap if lagged else np.triu(gap))
    highest = values[:, ends[0], ends[1]].argmax(0)
    palette = GROUP_COLOURS[2:] + GROUP_COLOURS[:2]  # blue and orange suggest signs, so come last
    styles = [(x, line) for line in ("-", "--", ":") for x in palette] * len(values)
    colours, dashes = zip(*(styles[t] for t in highest), strict=True)
    _draw_edges(ax, places, ends, gap[ends] / gap.max(), list(colours), None if lagged else dashes)
    plain, named = Colouring.of(None, len(names)), named[involved[named]]
    nodes = Nodes.of(names, places, strength, plain, named, room_for_key=own_figure, lagged=lagged)
    nodes.draw(ax, np.where(involved, 1, 0.4))
    keys = {meanings[t]: _line(*styles[t]) for t in np.unique(highest)}
    nodes.explain([ax], keys, own_figure=own_figure)
    return ax


def heatmap(fit: DenseResult, ax: Axes | None = None, *, group: Hashable | None = None) -> Axes:
    """The edge weights of one `group`, by default the first, on a scale common to all.

    Args:
        fit: The result to draw.
        ax: The matplotlib axes to draw on. By default a new figure.
        group: A group's label.

    >>> import jax, numpy as np, jaxgraph as jg
    >>> groups = np.random.default_rng(0).normal(size=(2, 100, 6)).cumsum(2)
    >>> ax = jg.plot.heatmap(jg.THP().fit(groups), group=1)
    """
    require_one_fit(fit, "Plotting")
    names, partial = fit.variables, np.where(fit.adjacency, links_of(fit), 0)
    partial = partial.reshape(-1, len(names), len(names))
    index = 0 if group is None else group_index(fit, group)
    ax = own_axes(ax, (6, 5) if len(names) <= MOST_LABELS else (8, 7))
    limit = np.abs(partial).max() or 1
    image = ax.imshow(
        partial[index], cmap="RdBu_r", vmin=-limit, vmax=limit, interpolation="nearest"
    )
    ax.figure.colorbar(image, ax=ax, label=fit._weight_name.replace("_", " "), shrink=0.8)
    ticks = range(0, len(names), math.ceil(len(names) / 50))
    texts = [str(names[j]) for j in ticks]
    style: dict[str, Any] = {"fontsize": 9 if len(ticks) <= 20 else 6, "parse_math": False}
    ax.set_xticks(ticks, texts, rotation=90, **style)
    ax.set_yticks(ticks, texts, **style)
    if fit.directed:
        ax.set(xlabel="target", ylabel="source")
    ax.set_title(str(fit.groups[index]) if fit.groups else "", parse_math=False)
    return ax
