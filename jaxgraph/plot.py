"""Figures of results. Each takes and returns matplotlib axes. Needs the `plot` extra."""

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullFormatter

from jaxgraph import _help
from jaxgraph.backend.types import HostArray
from jaxgraph.inference.multiplicity import Correction
from jaxgraph.inputs.reading.groups import align
from jaxgraph.inputs.reading.regression import read_vector
from jaxgraph.inputs.reading.series import read_table_in_time
from jaxgraph.results.base import require_one_fit
from jaxgraph.results.distribution import DistributionChangesResult
from jaxgraph.results.graph import GraphResult
from jaxgraph.results.network import group_index
from jaxgraph.results.segments import SegmentResult
from jaxgraph.results.tests import EdgeTest, TestedResult
from jaxgraph.select.outcomes import Selection, Stability

__all__ = ["changes", "differences", "heatmap", "networks", "segments", "selection", "stability"]

# Okabe and Ito's colours, which colour-blind readers can tell apart.
_BLUE, _ORANGE, _GREY = "#0072B2", "#D55E00", "#6e6e6e"
_GROUP_COLOURS = _BLUE, _ORANGE, "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"
# More names than this overlap at the default size of figure.
_MOST_LABELS = 40
# With more nodes than this, the chords of a circle can no longer be followed.
_MOST_ON_A_CIRCLE = 24


def _axes(ax: Axes | None, size: tuple[float, float]) -> Axes:
    return plt.subplots(figsize=size, layout="constrained")[1] if ax is None else ax


def _stack(fit: GraphResult) -> HostArray:
    """(k, p, p) partial correlations, zero on the diagonal."""
    require_one_fit(fit, "Plotting")
    partial = np.where(fit.adjacency, fit.partial_correlation, 0)
    return partial.reshape(-1, *partial.shape[-2:])


def _circle(strength: HostArray) -> HostArray:
    """All nodes on a circle, with each piece of the graph along one arc."""
    tree = nx.maximum_spanning_tree(nx.from_numpy_array(strength))
    angle = 2 * np.pi * np.argsort(list(nx.dfs_preorder_nodes(tree))) / len(strength)
    return np.column_stack([np.sin(angle), np.cos(angle)])


def _layout(strength: HostArray) -> HostArray:
    """A circle for a few nodes; otherwise a spring model, inside a ring of those with no edge."""
    if len(strength) <= _MOST_ON_A_CIRCLE:
        return _circle(strength)
    joined = strength.any(0)
    angle = np.linspace(0, 2 * np.pi, (~joined).sum(), endpoint=False)
    places = np.zeros((len(strength), 2))
    places[~joined] = 1.15 * np.column_stack([np.cos(angle), np.sin(angle)])
    if joined.any():
        graph = nx.from_numpy_array(np.sqrt(strength[joined][:, joined]))
        found = nx.spring_layout(graph, k=3 / math.sqrt(len(graph)), iterations=200, seed=0)
        spring = np.array([found[node] for node in graph])
        # Radii by rank fill the disc evenly, so that stray pieces do not squeeze the core.
        radius = np.hypot(*spring.T) + 1e-9
        even = np.sqrt((radius.argsort().argsort() + 0.5) / len(radius))
        places[joined] = spring * (even / radius)[:, None]
    return places


def _name_nodes(ax: Axes, places: HostArray, names: Sequence[Hashable], which: HostArray) -> None:
    """Label the nodes `which`, and give the drawing room and no frame."""
    style: dict[str, Any] = {
        "fontsize": 9 if len(places) <= _MOST_LABELS else 6,
        "bbox": {"boxstyle": "round,pad=0.1", "color": "white", "alpha": 0.75, "lw": 0},
        "parse_math": False,
    }
    for node in which:
        ax.annotate(
            str(names[node]), places[node], (0, 6), textcoords="offset points", ha="center", **style
        )
    ax.margins(0.13)
    ax.set_aspect("equal", adjustable="datalim")
    ax.set_axis_off()


def _legend(ax: Axes, keys: Mapping[str, Any]) -> None:
    """Explain each (colour, line style) below the axes."""
    handles = [Line2D([], [], color=color, linestyle=style) for color, style in keys.values()]
    legend = ax.legend(
        handles,
        list(keys),
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        ncols=3,
        frameon=False,
        fontsize=8,
    )
    for text in legend.get_texts():
        text.set_parse_math(False)


def networks(
    fit: GraphResult,
    axes: Any = None,
    *,
    positions: Mapping[Hashable, tuple[float, float]] | None = None,
    labels: int = _MOST_LABELS,
) -> Any:
    """Each group's network, side by side on one layout. Returns one axes, or an array of k.

    Edges that all groups have are grey, and the others orange. Negative partial correlations are
    dashed, and width shows strength. The `labels` best-connected nodes are named.

    Args:
        axes: The matplotlib axes for each group. By default a new figure.

    >>> len(jg.plot.networks(jg.THP().fit(groups)))
    2
    """
    partial, names = _stack(fit), fit.variables
    k, p, _ = partial.shape
    if axes is None:
        columns = k if k <= 3 else math.ceil(math.sqrt(k))
        rows, side = math.ceil(k / columns), 3.4 if p <= _MOST_LABELS else 6.5
        figure = plt.figure(figsize=(side * columns, side * rows + 0.4), layout="constrained")
        axes = [figure.add_subplot(rows, columns, t + 1) for t in range(k)]
    panels = np.ravel(axes)
    if len(panels) != k:
        raise ValueError(f"There are {k} groups but {len(panels)} axes.")
    strength = np.abs(partial).max(0)
    places = (
        _layout(strength) if positions is None else np.array([positions[name] for name in names])
    )
    shared, named = (
        (partial != 0).all(0),
        np.argsort(-(strength > 0).sum(0), kind="stable")[:labels],
    )
    small = p <= _MOST_LABELS
    for ax, own, title in zip(panels, partial, fit.groups or [""], strict=True):
        i, j = np.nonzero(np.triu(own))
        relative = np.abs(own[i, j]) / (strength.max() or 1)
        lines = LineCollection(
            list(np.stack([places[i], places[j]], 1)),
            colors=np.where(shared[i, j], _GREY, _ORANGE).tolist(),
            linewidths=(0.4 + 3.2 * relative) * (1 if small else 0.7),
            linestyles=np.where(own[i, j] > 0, "solid", "dashed").tolist() or "solid",
            alpha=0.8,
            zorder=1,
        )
        ax.add_collection(lines)
        ax.scatter(
            *places.T,
            s=70 if small else 12 + 2 * (own != 0).sum(0),
            c=_BLUE,
            edgecolors="white",
            zorder=2,
        )
        _name_nodes(ax, places, names, named)
        ax.set_title(str(title), parse_math=False)
    keys: dict[str, Any] = {"positive": (_GREY, "-"), "negative": (_GREY, "--")}
    if k > 1:
        keys = {
            "shared": (_GREY, "-"),
            "not in all groups": (_ORANGE, "-"),
            "negative": (_GREY, "--"),
        }
    _legend(panels[-1], keys)
    return panels if fit.groups else panels[0]


def differences(
    test: EdgeTest | TestedResult,
    ax: Axes | None = None,
    *,
    alpha: float = 0.05,
    correction: Correction = "fdr",
    positions: Mapping[Hashable, tuple[float, float]] | None = None,
    labels: int = _MOST_LABELS,
) -> Axes:
    """The edges that differ between the groups, from a fit or from its `difference_test()`.

    An edge has the colour of the group where its partial correlation is highest, and its width
    shows the range over the groups. Variables with no such edge are left out, and the `labels`
    with the most are named.

    Args:
        test: A fit with tests, or its difference test.

    >>> ax = jg.plot.differences(jg.THP().fit(groups))
    """
    test = test if isinstance(test, EdgeTest) else test.difference_test()
    count = len(test.edges(alpha, correction))  # refuses a batch
    if test.estimate is None:
        raise ValueError("This stored test has no estimates. Call difference_test() again.")
    found = np.asarray(test.reject(alpha, correction))
    nodes = np.flatnonzero(found.any(0))
    estimate = np.asarray(test.estimate)[:, nodes][:, :, nodes]
    found, names = found[nodes][:, nodes], [test.variables[node] for node in nodes]
    gap = np.where(found, np.ptp(estimate, axis=0), 0)
    ax = _axes(ax, (5, 5) if len(nodes) <= _MOST_LABELS else (7, 7))
    ax.set_title(f"{count} {'edge differs' if count == 1 else 'edges differ'}")
    if not count:
        ax.set_axis_off()
        return ax
    places = _layout(gap) if positions is None else np.array([positions[name] for name in names])
    i, j = np.nonzero(np.triu(found))
    highest = estimate[:, i, j].argmax(0)
    styles: list[Any] = [
        (color, line) for line in ("-", "--", ":") for color in _GROUP_COLOURS
    ] * len(estimate)
    lines = LineCollection(
        list(np.stack([places[i], places[j]], 1)),
        colors=[styles[t][0] for t in highest],
        linestyles=[styles[t][1] for t in highest],
        linewidths=0.6 + 3 * gap[i, j] / (gap.max() or 1),
        zorder=1,
    )
    ax.add_collection(lines)
    ax.scatter(places[:, 0], places[:, 1], s=50, c=_GREY, edgecolors="white", zorder=2)
    _name_nodes(ax, places, names, np.argsort(-found.sum(0), kind="stable")[:labels])
    _legend(ax, {f"highest in {test.groups[t]}": styles[t] for t in np.unique(highest)})
    return ax


def heatmap(fit: GraphResult, ax: Axes | None = None, *, group: Hashable | None = None) -> Axes:
    """The partial correlations of one `group`, by default the first, on a scale common to all.

    >>> ax = jg.plot.heatmap(jg.THP().fit(groups), group=1)
    """
    partial, names = _stack(fit), fit.variables
    index = 0 if group is None else group_index(fit, group)
    ax = _axes(ax, (6, 5) if len(names) <= _MOST_LABELS else (8, 7))
    limit = np.abs(partial).max() or 1
    image = ax.imshow(
        partial[index], cmap="RdBu_r", vmin=-limit, vmax=limit, interpolation="nearest"
    )
    ax.figure.colorbar(image, ax=ax, label="partial correlation", shrink=0.8)
    ticks = range(0, len(names), math.ceil(len(names) / 50))
    texts = [str(names[j]) for j in ticks]
    style: dict[str, Any] = {"fontsize": 9 if len(ticks) <= 20 else 6, "parse_math": False}
    ax.set_xticks(ticks, texts, rotation=90, **style)
    ax.set_yticks(ticks, texts, **style)
    ax.set_title(str(fit.groups[index]) if fit.groups else "", parse_math=False)
    return ax


def selection(choice: Selection, ax: Axes | None = None) -> Axes:
    """The score of each value tried by `jaxgraph.select`, with the one chosen marked.

    Args:
        choice: From `cross_validate`, `ebic` or `stars`.

    >>> ax = jg.plot.selection(jg.select.ebic(jg.GraphicalLasso(), rows))
    """
    ax = _axes(ax, (5, 3.4))
    values = np.asarray(choice.values)
    ax.plot(values, np.asarray(choice.scores), "o-", color=_BLUE, markersize=4)
    ax.axvline(
        float(choice.best), color=_ORANGE, linestyle="--", label=f"chosen: {choice.best:.3g}"
    )
    wide = values.min() > 0 and values.max() > 10 * values.min()
    ax.set(xlabel=choice.setting, ylabel=choice.criterion, xscale="log" if wide else "linear")
    if wide:
        ax.xaxis.set_major_locator(
            LogLocator(subs=(1, 2, 5) if values.max() < 1e3 * values.min() else (1,))
        )
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_formatter(NullFormatter())
    ax.legend(frameon=False)
    return ax


def stability(outcome: Stability, ax: Axes | None = None) -> Axes:
    """The median agreement of strengths as rows are dropped, in a band of the middle 90%.

    Args:
        outcome: From `jaxgraph.select.stability`.

    >>> outcome = jg.select.stability(jg.GraphicalLasso(penalty=0.2), rows, resamples=20)
    >>> ax = jg.plot.stability(outcome)
    """
    require_one_fit(outcome.fit, "Plotting")
    ax, dropped = _axes(ax, (5, 3.4)), np.asarray(outcome.dropped)
    correlation = np.nan_to_num(np.atleast_3d(np.asarray(outcome.correlation)))
    quantiles = np.quantile(correlation, [0.05, 0.5, 0.95], axis=1)
    for t, name in enumerate(outcome.fit.groups or [None]):
        color, (low, middle, high) = _GROUP_COLOURS[t % len(_GROUP_COLOURS)], quantiles[..., t]
        ax.plot(dropped, middle, "o-", color=color, markersize=4, label=str(name))
        ax.fill_between(dropped, low, high, color=color, alpha=0.18, linewidth=0)
    ax.axhline(0.7, color=_GREY, linestyle="--", linewidth=1)
    ax.set(xlabel="share dropped", ylabel="correlation with all the data's strengths")
    if outcome.fit.groups:
        for text in ax.legend(frameon=False).get_texts():
            text.set_parse_math(False)
    return ax


def _time_axis(index: Any, length: int) -> Any:
    if index is None or index.nlevels > 1:
        return np.arange(length)
    return index.to_timestamp() if hasattr(index, "to_timestamp") else index


def changes(
    fit: DistributionChangesResult, data: Any, ax: Axes | None = None, *, most: int = 12
) -> Axes:
    """The series of up to `most` variables, those that moved first, and a line at each change.

    A line is labelled with its kind of change, and has a dot on each variable that moved most.

    Args:
        data: The table that was fitted.
        most: How many variables to draw.

    >>> ax = jg.plot.changes(jg.DistributionChanges().fit(series), series)
    """
    found, ax = fit.changes(), _axes(ax, (9, 4))
    dataset, index = read_table_in_time(data)
    (rows,) = align(
        dataset, [dataset.labels.variables], fit.variables if dataset.labels.variables else None
    ).arrays
    shown = list(dict.fromkeys([*(x for own in found.variables for x in own), *fit.variables]))[
        :most
    ]
    time = _time_axis(index and index.labels, len(rows))
    for place, name in enumerate(shown):
        values = np.asarray(rows[:, fit.variables.index(name)], float)
        low, high = np.nanpercentile(values, [1, 99])
        heights = ((values - (low + high) / 2) / (high - low or 1)).clip(-0.6, 0.6)
        ax.plot(
            time, 0.8 * heights - place, color=_GREY, linewidth=0.6, rasterized=len(rows) > 10_000
        )
    for change in found.itertuples():
        at, movers = (
            time[change.location],
            [-shown.index(x) for x in change.variables if x in shown],
        )
        ax.axvline(at, color=_ORANGE, linewidth=1)
        ax.plot([at] * len(movers), movers, "o", color=_ORANGE, markersize=5)
        ax.text(at, 1.01, change.kind, transform=ax.get_xaxis_transform(), rotation=45, fontsize=8)
    ax.set_yticks(-np.arange(len(shown)), map(str, shown), parse_math=False)
    ax.set_xlabel(str(getattr(time, "name", None) or "position"), parse_math=False)
    return ax


def segments(
    fit: SegmentResult, y: Any, ax: Axes | None = None, *, level: float | None = 0.95
) -> Axes:
    """The series `y` and its fitted mean, against its pandas index if it has one.

    Bands show each change's confidence interval at `level`; None leaves them out. Values that were
    set aside are crosses, drawn at the edge if they lie far outside the rest.

    Args:
        y: The series that was fitted.

    >>> ax = jg.plot.segments(jg.ChangePoints().fit(series), series)
    """
    require_one_fit(fit, "Plotting")
    ax = _axes(ax, (9, 3))
    values, outliers = np.asarray(read_vector(y, "y"), float), fit.outliers()
    index = _time_axis(y.index if hasattr(y, "iloc") else None, len(values))
    kept = np.where(np.isin(np.arange(len(values)), outliers), np.nan, values)
    ax.plot(index, kept, ".", color=_GREY, markersize=3, alpha=0.6, rasterized=len(values) > 10_000)
    if np.any(baseline := np.asarray(fit.baseline)):
        ax.plot(
            index,
            np.asarray(fit.mean) + baseline,
            color=_BLUE,
            linewidth=0.7,
            label="with the baseline",
        )
    ax.plot(index, np.asarray(fit.mean), color=_ORANGE, drawstyle="steps-post", label="fitted mean")
    if len(outliers):
        low, high = np.nanmin(kept), np.nanmax(kept)
        shown = values[outliers].clip(low - (high - low) / 2, high + (high - low) / 2)
        ax.plot(index[outliers], shown, "x", color=_BLUE, markersize=4, label="set aside")
    if level is not None and len(limits := fit.intervals(level)):
        left, right = (np.asarray(ax.convert_xunits(index[end]), float) for end in limits.T)
        style: dict[str, Any] = {
            "color": _BLUE,
            "alpha": 0.18,
            "label": f"{100 * level:g}% interval",
        }
        spans = list(zip(left, right - left, strict=True))
        ax.broken_barh(spans, (0, 1), transform=ax.get_xaxis_transform(), **style)
    ax.set_xlabel(str(getattr(index, "name", None) or "position"), parse_math=False)
    ax.set_ylabel(str(getattr(y, "name", None) or "value"), parse_math=False)
    return ax


_help.complete(globals()[name] for name in __all__)
