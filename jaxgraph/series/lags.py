"""Build the lagged design matrix, free of baselines, trends and covariates."""

import math
from typing import Any, Literal, NamedTuple

import numpy as np

from jaxgraph._core.launch import is_traced, launched, namespace, padded
from jaxgraph._core.status import InputError, InputWarning, listing, name_of, warn
from jaxgraph._core.types import HostArray
from jaxgraph.data.arrays import precise, working_dtype
from jaxgraph.data.centring import less_means, regress_out, sums_by, unit_scaled
from jaxgraph.data.dataset import Dataset
from jaxgraph.data.faults import check_memory, refuse_copies, refuse_unusable_rows
from jaxgraph.data.sample import CorrelationMethod, Labels
from jaxgraph.data.table import About, Table
from jaxgraph.data.times import Timeline, read_in_time
from jaxgraph.series.periods import cycles_and_shifts

Model = Literal["series", "multilevel", "panel", "cross-lagged"]

# Rows with a past, beyond one for each baseline and for each of a variable's own lags.
_FEWEST_LEFT = 8
# A subject's trends need so many paired rows for each term, on average.
ROWS_A_TERM = 6
# What is left beyond this share of a variance is rounding.
NOTHING = 1e-7


class Paired(NamedTuple):
    """The rows that have all their lags, each beside those lags."""

    model: Model
    table: Table  # all the reports, in order
    line: Timeline
    rows: HostArray  # those that were paired
    values: Any  # (rows, p present and then the past)


def _earlier(line: Timeline, lags: int) -> HostArray:
    """(lags + 2, rows) the row so many steps before each, or −1, for the rows with all `lags`."""
    lag = np.arange(lags + 2)[:, None]
    rows = (np.arange(len(line.step)) - lag).clip(0)
    paired = (line.series[rows] == line.series) & (abs(line.step - line.step[rows] - lag) < 1e-4)
    return np.where(paired, rows, -1)[:, paired[:-1].all(0)]


def _codes(labels: HostArray) -> HostArray:
    return np.unique(labels, return_inverse=True)[1]


def _clock(line: Timeline) -> HostArray:
    """Each row's time in steps, through all the series; or its rank, where times are sparse."""
    step = np.rint(line.step - line.step.min()).astype(int)
    clock = line.day * (step.max() + 1) + step
    return clock - clock.min() if np.ptp(clock) < 4 * len(clock) else _codes(clock)


def _waves(line: Timeline) -> HostArray:
    """A code for the rows at one time, or at one stage if the subjects' times are their own."""
    clock = _codes(_clock(line))
    own = np.arange(len(clock)) - np.searchsorted(line.subject, line.subject)
    return clock if len(clock) >= ROWS_A_TERM * (clock.max() + 1) else own


def _adjusted(values: Any, strata: HostArray, design: list[Any], dataset: Dataset) -> Any:
    """Less the mean of each stratum, and then less the regression on the design."""
    strata, names = _codes(strata), dataset.labels.variables or range(dataset.arrays[0].shape[1])
    labels = dataset.labels._replace(variables=tuple(names) * (values.shape[1] // len(names)))
    own = dataset._replace(blocks=[less_means(values, strata, None, gaps=True)], labels=labels)
    if not design:
        refuse_unusable_rows(own)
        return own.blocks[0]
    centred = less_means(namespace(design).hstack(design), strata, None)
    return regress_out(own._replace(designs=[centred])).blocks[0]


def _without_patterns(values: Any, clock: HostArray, dataset: Dataset) -> Any:
    """Less the cycles and shifts that the subjects have in common."""
    xp, dtype = namespace(values), working_dtype(dataset.arrays[0])
    seen = ~xp.isnan(values)
    sums, counts = (sums_by(x, clock).T.astype(dtype) for x in (xp.nan_to_num(values), 1.0 * seen))
    left = values - xp.asarray(padded(launched(cycles_and_shifts))(sums, counts)).T[clock]
    if xp is np and (gone := np.nanvar(left, 0) < NOTHING * np.nanvar(values, 0)).any():
        names = listing(name_of(dataset.labels.variables, j) for j in np.flatnonzero(gone))
        raise InputError(
            f"These columns are nothing but a cycle or shifts of level: {names}. Pass them as "
            "covariates=, or keep such patterns with trend=False."
        )
    return left


def _of_group(paired: Paired, dataset: Dataset, lags: int, trend: bool) -> Any:
    """One group's paired rows. A panel's keep their levels, which its instruments need."""
    model, table, line, _, values = paired
    xp, rows, subject = namespace(values, table.design), _earlier(line, lags), _codes(line.subject)
    covariates = [] if table.design is None else [xp.asarray(table.design)]
    design, strata = [x[own] for x in covariates for own in rows[:-1]], subject[rows[0]]
    if model in ("panel", "cross-lagged"):
        within = less_means(values, subject, None, gaps=True)
        baselines = less_means(values - within, 0 * subject, None, gaps=True)
        values = baselines + (less_means(within, _waves(line), None, True) if trend else within)
    else:
        # Rows are adjusted as they stand, for the sake of the further lag, and again once paired.
        trends = [np.column_stack([line.day, line.step])] * trend
        values = _adjusted(values, subject, covariates + trends, dataset)
        if trend and (clock := _clock(line)).max() >= 20:  # fewer steps show no cycle or shift
            values = _without_patterns(values, clock, dataset)
        design += [x[rows[0]] for x in trends]
    further = model == "series" and (rows[-1] >= 0).sum() >= 2 + _FEWEST_LEFT
    values = xp.vstack([values, np.nan * values[:1]])
    # Traced reports that were missed could not be dropped, so they blank the rows that need them.
    made = ~xp.isnan(values).all(1)[rows[:-1]].any(0)[:, None]
    wide = xp.where(made, xp.hstack([values[x] for x in rows[: lags + 1 + further]]), np.nan)
    adjusted = _adjusted(wide, strata * (model != "cross-lagged"), design, dataset)
    if model != "panel":
        return adjusted
    return adjusted + wide - less_means(wide, _codes(strata), None, gaps=True)


def _model_for(line: Timeline, rows: HostArray, lags: int, p: int) -> Model:
    """The model that the numbers of reports allow. It refuses too few."""
    lengths = np.bincount(line.subject[rows], minlength=line.subject.max() + 1)
    groups = line.group[np.searchsorted(line.subject, np.arange(len(lengths)))]
    n, subjects = np.bincount(groups, lengths), np.bincount(groups, lengths > 0)
    if len(n) > 1 and subjects.min() < 2:
        raise InputError(
            "Groups are compared by their subjects, so each needs two or more with paired rows. "
            "Pass subjects=; for one person's phases, the days can serve as those."
        )
    model: Model = "series" if len(lengths) == 1 else "multilevel"
    # With under four paired rows each, the correction for Nickell's bias is unstable.
    if len(lengths) > 1 and n.sum() < 4 * subjects.sum():
        # A panel needs a second pair of reports from a tenth of its subjects.
        model = "panel" if (lengths > 1).sum() > subjects.sum() / 10 else "cross-lagged"
    baselines = np.ones_like(n) if model == "cross-lagged" else subjects
    needed = _FEWEST_LEFT + lags if model in ("series", "multilevel") else lags * p + 2
    if (n - baselines)[t := (n - baselines).argmin()] < needed:
        raise InputError(
            f"Too few rows can be paired with their past: {n[t]:.0f}, less {baselines[t]:.0f} for "
            f"baselines, where {needed} are needed. Check time=, series= and subjects=, or use "
            "fewer lags or variables."
        )
    if model == "cross-lagged":
        warn(
            f"With {lags + 1} waves, a subject's baseline cannot be told from carry-over. This is "
            "the ordinary cross-lagged regression, whose links mix the two. Add a wave.",
            InputWarning,
        )
    return model


def read_lagged(data: Any, about: About, lags: int, trend: bool) -> Dataset:
    """Read rows in time. The dataset's `lagged` holds the lagged design."""
    table, line = read_in_time(data, about)
    gaps = CorrelationMethod(missing="pairwise")
    dataset = Dataset([table.block], Labels(table.names), method=gaps)
    refuse_unusable_rows(dataset)
    if not is_traced(table.block):  # a report that is wholly blank was missed
        made = np.flatnonzero(~np.isnan(np.asarray(table.block, float)).all(1))
        table, line = table.at(made), line.at(made)
        line = line._replace(subject=_codes(line.subject))
    (n, p), dtype = table.block.shape, working_dtype(table.block)
    terms = (min(lags, n) + 2) * p
    # A fit holds twelve arrays as large as all its terms' products, or as the paired rows.
    entries = 12 * terms * (terms * (line.subject.max() + 1) + n)
    check_memory(dataset, 0, "use fewer lags or variables", besides=int(entries) * dtype.itemsize)
    rows = _earlier(line, min(lags, n))[0]
    model = _model_for(line, rows, lags, p)

    # One scale serves a variable at every lag and in every group: its spread within subjects.
    xp, values = namespace(table.block), precise(table.block)
    values = values / xp.maximum(xp.nanmax(abs(values), 0), np.finfo(values.dtype).tiny)
    within = _adjusted(values, line.subject * (model != "cross-lagged"), [], dataset)
    values = (values - xp.nanmean(values, 0)) / xp.maximum(xp.nanstd(within, 0), 1e-30)
    if model != "series" and xp is np:
        refuse_copies(dataset, within / np.nanstd(within, 0))
    whole, parts = Paired(model, table, line, rows, values), []
    names = None if table.groups is None else tuple(dict.fromkeys(table.groups))
    for t in range(line.group.max() + 1):
        own = np.flatnonzero(line.group == t)
        group = Paired(model, table.at(own), line.at(own), rows, values[own])
        labels = Labels(table.names, names and names[t:])
        parts.append(_of_group(group, dataset._replace(labels=labels), lags, trend))
    values = namespace(parts).concatenate(parts)
    if model == "series":
        return _as_series(whole._replace(values=unit_scaled(values).astype(dtype)), lags)
    scale = xp.nanstd(less_means(values[:, :p], _codes(line.subject[rows]), None, True), 0)
    if model != "cross-lagged":
        values = values / xp.tile(scale, lags + 1)
    lagged = whole._replace(values=values.astype(dtype))
    return Dataset([table.block], Labels(table.names, names), lagged=lagged)


def _as_series(paired: Paired, lags: int) -> Dataset:
    """One series as a regression on its lags. Runs of √n rows are its independent units."""
    (n, width), p = paired.values.shape, paired.table.block.shape[1]
    past = namespace(paired.values).pad(paired.values[:, p:], ((0, 0), (0, (lags + 2) * p - width)))
    units = [(np.arange(n) // math.isqrt(n)).astype(np.int32)]
    labels = Labels(paired.table.names)
    return Dataset([paired.values[:, :p]], labels, units, held_fixed=[past], lagged=paired)
