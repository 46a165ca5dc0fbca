"""Figures of how a graph was chosen, and of how sure its numbers are."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from jaxgraph._core.settings import check_option
from jaxgraph._core.types import HostArray
from jaxgraph.plot._style import BLUE, GREY, GROUP_COLOURS, ORANGE, legend_of, own_axes
from jaxgraph.results.base import require_one_fit
from jaxgraph.results.centrality import Measure
from jaxgraph.results.network import NetworkResult, measures_for
from jaxgraph.results.thp import THPResult
from jaxgraph.results.weighted import DenseResult, links_of
from jaxgraph.select.outcomes import Bootstrap, Selection, Stability


def _words(measure: str) -> str:
    return measure.replace("_", " ")


def _size(names: Sequence[str], groups: int, width: float) -> tuple[float, float]:
    """The size in inches of a figure with a row for each name."""
    longest = max(map(len, names), default=0)
    return width + 0.075 * longest, 1.1 + len(names) * (0.11 + 0.04 * min(groups, 4))


def _dots(
    ax: Axes, values: HostArray, limits: Any, groups: Any, size: float = 3.5
) -> dict[str, Any]:
    """Draw (k, m) values in m rows, with any `limits`. Returns each group's marker."""
    k, m = values.shape
    marks = {}
    for t, name in enumerate(groups or [""]):
        height = np.arange(m) + 0.7 * (t - (k - 1) / 2) / k
        colour = GROUP_COLOURS[t % len(GROUP_COLOURS)]
        if limits:
            ax.hlines(height, limits[0][t], limits[1][t], colour, alpha=0.45, linewidth=size / 2.5)
        (marks[str(name)],) = ax.plot(
            values[t], height, "osD^v"[t % 5], color=colour, markersize=size
        )
    ax.set_ylim(max(m, 1) - 0.4, -0.6)
    ax.xaxis.set_major_locator(MaxNLocator(3))
    ax.tick_params(labelsize=8)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(axis="y", color="#EEEEEE")
    ax.set_axisbelow(True)
    return marks if k > 1 else {}


def _name_groups(ax: Axes, marks: dict[str, Any], *, own_figure: bool) -> None:
    if marks and own_figure:
        legend_of(ax.figure, marks, loc="outside upper center", ncols=4)
    elif marks:
        legend_of(ax, marks)


def centrality(
    outcome: NetworkResult | Bootstrap[DenseResult],
    axes: Any = None,
    *,
    measures: Sequence[Measure] | None = None,
    communities: Any = None,
    level: float = 0.95,
    most: int = 60,
) -> Any:
    """A panel for each measure, with a row for each variable. Returns an array of axes.

    Args:
        outcome: A fit; or its bootstrap, which adds intervals.
        axes: The matplotlib axes for each measure. By default a new figure.
        measures: Columns of `centrality()`. The first puts the variables in order.
        communities: A label for each variable, which adds the bridge strength.
        level: The confidence level, between 0 and 1.
        most: How many variables to show.

    >>> import jax, numpy as np, jaxgraph as jg
    >>> rows = np.random.default_rng(0).normal(size=(100, 6)).cumsum(1)
    >>> len(jg.plot.centrality(jg.TIGER().fit(rows), measures=["strength", "closeness"]))
    2
    """
    fit = outcome.fit if isinstance(outcome, Bootstrap) else outcome
    usual = ["strength", "expected_influence", "closeness", "betweenness", "predictability"]
    usual += [] if communities is None else ["bridge_strength"]
    wanted = [measures] if isinstance(measures, str) else list(measures or usual)
    for measure in wanted:
        check_option("measures", measure, measures_for(fit))
    if axes is not None and np.size(axes) != len(wanted):
        raise ValueError(f"There are {len(wanted)} measures but {np.size(axes)} axes.")
    if communities is None and "bridge_strength" in wanted:
        communities = fit.communities()
    if isinstance(outcome, Bootstrap):
        table = outcome.centrality(communities, level=level)
    else:
        table = fit.centrality(communities)

    def column(name: str) -> HostArray:
        return np.asarray(table[name], float).reshape(-1, len(fit.variables))

    order = np.argsort(-column(wanted[0]).mean(0), kind="stable")[:most]
    names = [str(fit.variables[j]) for j in order]
    if own_figure := axes is None:
        size = _size(names, len(fit.groups or [0]), 0.4 + 1.6 * len(wanted))
        axes = plt.subplots(1, len(wanted), figsize=size, layout="constrained")[1]
    for ax, measure in zip(panels := np.ravel(axes), wanted, strict=True):
        ends = (f"{measure}_{end}" for end in ("lower", "upper"))
        limits = [column(end)[:, order] for end in ends if end in table]
        marks = _dots(ax, column(measure)[:, order], limits, fit.groups)
        ax.set_title(_words(measure), fontsize=9)
        ax.set_yticks(range(len(names)), names if ax is panels[0] else [], parse_math=False)
    _name_groups(panels[-1], marks, own_figure=own_figure)
    return panels


def intervals(
    outcome: Bootstrap[DenseResult] | THPResult, ax: Axes | None = None, *, level: float = 0.95
) -> Axes:
    """Each edge's partial correlation with its interval, in order. Up to 100 are named.

    Args:
        outcome: A bootstrap, for its percentiles; or a THP fit, for its confidence intervals.
        ax: The matplotlib axes to draw on. By default a new figure.
        level: The confidence level, between 0 and 1.

    >>> import jax, numpy as np, jaxgraph as jg
    >>> groups = np.random.default_rng(0).normal(size=(2, 100, 6)).cumsum(2)
    >>> ax = jg.plot.intervals(jg.THP().fit(groups))
    """
    if not isinstance(outcome, Bootstrap | THPResult):
        raise TypeError(
            "Only a dense THP fit has intervals. For another, pass jg.select.bootstrap's outcome."
        )
    fit = outcome.fit if isinstance(outcome, Bootstrap) else outcome
    require_one_fit(fit, "Plotting")
    limits = (
        outcome.intervals(level)
        if isinstance(outcome, Bootstrap)
        else outcome.confidence_interval(level)
    )
    p = len(fit.variables)
    partial, *ends = (np.reshape(np.asarray(x), (-1, p, p)) for x in (links_of(fit), *limits))
    pairs = np.argwhere(partial[0] if fit.directed else np.triu(partial.any(0), 1))
    i, j = pairs[np.argsort(-partial[:, *pairs.T].mean(0), kind="stable")].T
    few, mark = len(i) <= 100, "→" if fit.directed else "–"
    names = [
        f"{fit.variables[a]} {mark} {fit.variables[b]}" for a, b in zip(i, j, strict=True) if few
    ]
    own_figure, ax = ax is None, own_axes(ax, _size(names, len(partial), 3.6) if few else (5, 6))
    ax.axvline(0, color=GREY, linewidth=0.8)
    marks = _dots(ax, partial[:, i, j], [x[:, i, j] for x in ends], fit.groups, 3.5 if few else 1.5)
    ax.set_yticks(range(len(names)), names, parse_math=False)
    ax.set_xlabel(f"{_words(fit._weight_name)}, with {100 * level:g}% interval", fontsize=9)
    ax.set_ylabel("" if few else f"{len(i):,} edges", fontsize=9)
    _name_groups(ax, marks, own_figure=own_figure)
    return ax


def selection(choice: Selection[DenseResult], ax: Axes | None = None) -> Axes:
    """The score of each value tried by `jaxgraph.select`, with the one chosen marked.

    Args:
        choice: From `cross_validate`, `ebic`, `stars` or `decoys`.
        ax: The matplotlib axes to draw on. By default a new figure.

    >>> import jax, numpy as np, jaxgraph as jg
    >>> rows = np.random.default_rng(0).normal(size=(100, 6)).cumsum(1)
    >>> ax = jg.plot.selection(jg.select.ebic(jg.GraphicalLasso(), rows))
    """
    ax = own_axes(ax, (5, 3.4))
    points, scores = np.asarray(choice.values).reshape(len(choice.scores), -1), choice.scores
    values, best, names = points[:, 0], np.ravel(choice.best), np.ravel(choice.setting)
    others = np.unique(points[:, -1]) if len(names) > 1 else [None]
    shades = colormaps["viridis"](np.linspace(0, 0.9, len(others))) if len(names) > 1 else [BLUE]
    for other, shade in zip(others, shades, strict=True):
        own = slice(None) if other is None else points[:, 1] == other
        label = None if other is None else f"{names[1]} {other:.2g}"
        ax.plot(values[own], np.asarray(scores)[own], "o-", color=shade, markersize=4, label=label)
    chosen = ", ".join(f"{value:.3g}" for value in best)
    ax.axvline(best[0], color=ORANGE, linestyle="--", label=f"chosen: {chosen}")
    wide = values.min() > 0 and values.max() > 10 * values.min()
    ax.set(xlabel=names[0], ylabel=choice.criterion, xscale="log" if wide else "linear")
    if wide:
        ax.xaxis.set_major_locator(
            LogLocator(subs=(1, 2, 5) if values.max() < 1e3 * values.min() else (1,))
        )
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_formatter(NullFormatter())
    ax.legend(frameon=False, fontsize=8)
    return ax


def stability(outcome: Stability[DenseResult], ax: Axes | None = None) -> Axes:
    """The median agreement of a centrality as rows are dropped, in a band of the middle 90%.

    Args:
        outcome: From `jaxgraph.select.stability`.
        ax: The matplotlib axes to draw on. By default a new figure.

    >>> import jax, numpy as np, jaxgraph as jg
    >>> rows = np.random.default_rng(0).normal(size=(100, 6)).cumsum(1)
    >>> outcome = jg.select.stability(jg.GraphicalLasso(penalty=0.2), rows, resamples=20)
    >>> ax = jg.plot.stability(outcome)
    """
    require_one_fit(outcome.fit, "Plotting")
    ax, dropped = own_axes(ax, (5, 3.4)), np.asarray(outcome.dropped)
    correlation = np.nan_to_num(np.atleast_3d(np.asarray(outcome.correlation)))
    quantiles = np.quantile(correlation, [0.05, 0.5, 0.95], axis=1)
    for t, name in enumerate(outcome.fit.groups or [None]):
        color, (low, middle, high) = GROUP_COLOURS[t % len(GROUP_COLOURS)], quantiles[..., t]
        ax.plot(dropped, middle, "o-", color=color, markersize=4, label=str(name))
        ax.fill_between(dropped, low, high, color=color, alpha=0.18, linewidth=0)
    ax.axhline(0.7, color=GREY, linestyle="--", linewidth=1)
    ax.set(
        xlabel="share dropped", ylabel=f"correlation with all the data's {_words(outcome.measure)}"
    )
    if outcome.fit.groups:
        for text in ax.legend(frameon=False).get_texts():
            text.set_parse_math(False)
    return ax
