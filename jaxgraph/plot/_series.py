"""Figures of series and their changes."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxgraph._core.types import HostArray
from jaxgraph.data.arrays import unwrap
from jaxgraph.data.dataset import align
from jaxgraph.data.dates import read_dates
from jaxgraph.data.frames import split_dates
from jaxgraph.data.regression import read_vector
from jaxgraph.data.series import as_given, given_positions, read_table_in_time
from jaxgraph.plot._style import BLUE, GREY, ORANGE, own_axes
from jaxgraph.results.base import require_one_fit
from jaxgraph.results.distribution import DistributionChangesResult
from jaxgraph.results.segments import SegmentResult


def _time_axis(labels: Any, order: HostArray) -> Any:
    """The place of each row on the time axis, in the order in which the rows were given."""
    if labels is None or labels.nlevels > 1:
        return order.argsort()
    if labels.dtype.kind == "O" and (dates := read_dates(labels)):  # periods, text and the like
        import pandas as pd

        return pd.Index(dates.local, name=labels.name)
    return labels


def changes(
    fit: DistributionChangesResult, data: Any, ax: Axes | None = None, *, most: int = 12
) -> Axes:
    """The series of up to `most` variables, those that moved first, and a line at each change.

    A line is labelled with its kind of change, and has a dot on each variable that moved most.

    Args:
        fit: The result to draw.
        data: The table that was fitted.
        ax: The matplotlib axes to draw on. By default a new figure.
        most: How many variables to draw.

    >>> import jax, numpy as np, jaxgraph as jg
    >>> series = np.repeat([0, 4, 1], 50) + np.random.default_rng(0).normal(size=150) / 2
    >>> ax = jg.plot.changes(jg.DistributionChanges().fit(series), series)
    """
    found, ax = fit.changes(), own_axes(ax, (9, 4))
    dataset, index = read_table_in_time(data)
    (rows,) = align(
        dataset, [dataset.labels.variables], fit.variables if dataset.labels.variables else None
    ).arrays
    moved = [name for own in found.variables for name in own]
    shown = list(dict.fromkeys([*moved, *fit.variables]))[:most]
    order = given_positions(fit._index, np.arange(len(rows)))
    rows, time = as_given(index, rows, 0)[order], _time_axis(index and index.labels, order)
    for place, name in enumerate(shown):
        values = np.asarray(rows[:, fit.variables.index(name)], float)
        low, high = np.nanpercentile(values, [1, 99])
        heights = ((values - (low + high) / 2) / (high - low or 1)).clip(-0.6, 0.6)
        ax.plot(
            time[order],
            0.8 * heights - place,
            color=GREY,
            linewidth=0.6,
            rasterized=len(rows) > 10_000,
        )
    for change in found.itertuples():
        at = time[change.location]
        movers = [-shown.index(x) for x in change.variables if x in shown]
        ax.axvline(at, color=ORANGE, linewidth=1)
        ax.plot([at] * len(movers), movers, "o", color=ORANGE, markersize=5)
        ax.text(at, 1.01, change.kind, transform=ax.get_xaxis_transform(), rotation=45, fontsize=8)
    ax.set_yticks(-np.arange(len(shown)), map(str, shown), parse_math=False)
    ax.set_xlabel(str(getattr(time, "name", None) or "position"), parse_math=False)
    return ax


def segments(
    fit: SegmentResult, y: Any, ax: Axes | None = None, *, level: float | None = 0.95
) -> Axes:
    """The series `y` and its fitted mean, against its dates or its pandas index.

    Bands show each change's confidence interval at `level`; None leaves them out. Values that were
    set aside are crosses, drawn at the edge if they lie far outside the rest.

    Args:
        fit: The result to draw.
        y: The series that was fitted.
        ax: The matplotlib axes to draw on. By default a new figure.
        level: The confidence level, between 0 and 1.

    >>> import jax, numpy as np, jaxgraph as jg
    >>> series = np.repeat([0, 4, 1], 50) + np.random.default_rng(0).normal(size=150) / 2
    >>> ax = jg.plot.segments(jg.ChangePoints().fit(series), series)
    """
    require_one_fit(fit, "Plotting")
    ax = own_axes(ax, (9, 3))
    y, labels = split_dates(unwrap(y))
    values, outliers = np.asarray(read_vector(y, "y"), float), fit.outliers()
    order, mean = given_positions(fit._index, np.arange(len(values))), np.asarray(fit.mean)
    index = _time_axis(labels, order)
    kept = np.where(np.isin(np.arange(len(values)), outliers), np.nan, values)

    def draw(heights: Any, *marks: str, **style: Any) -> None:
        ax.plot(index[order], heights[order], *marks, **style)

    draw(kept, ".", color=GREY, markersize=3, alpha=0.6, rasterized=len(values) > 10_000)
    if np.any(baseline := np.asarray(fit.baseline)):
        draw(mean + baseline, color=BLUE, linewidth=0.7, label="with the baseline")
    draw(mean, color=ORANGE, drawstyle="steps-post", label="fitted mean")
    if len(outliers):
        low, high = np.nanmin(kept), np.nanmax(kept)
        shown = values[outliers].clip(low - (high - low) / 2, high + (high - low) / 2)
        ax.plot(index[outliers], shown, "x", color=BLUE, markersize=4, label="set aside")
    if level is not None and len(limits := fit.intervals(level)):
        left, right = (np.asarray(ax.convert_xunits(index[end]), float) for end in limits.T)
        style: dict[str, Any] = {
            "color": BLUE,
            "alpha": 0.18,
            "label": f"{100 * level:g}% interval",
        }
        spans = list(zip(left, right - left, strict=True))
        ax.broken_barh(spans, (0, 1), transform=ax.get_xaxis_transform(), **style)
    ax.set_xlabel(str(getattr(index, "name", None) or "position"), parse_math=False)
    ax.set_ylabel(str(getattr(y, "name", None) or "value"), parse_math=False)
    return ax
