"""Set each row beside its past, free of baselines, trends and covariates."""

import math
from typing import Any

import numpy as np

from jaxgraph.backend.types import HostArray
from jaxgraph.inputs.checking.faults import refuse_unusable_rows
from jaxgraph.inputs.reading.arrays import working_dtype
from jaxgraph.inputs.reading.groups import Dataset
from jaxgraph.inputs.reading.table import About
from jaxgraph.inputs.reading.times import Timeline, read_in_time
from jaxgraph.inputs.summarising.centring import less_means, unit_scaled
from jaxgraph.inputs.summarising.covariates import regress_out
from jaxgraph.launch.concrete import is_traced, namespace
from jaxgraph.sample import Labels, Recipe
from jaxgraph.status import InputError

# Fewer subjects than this are too few to resample, and stretches of time serve instead.
_FEWEST_SUBJECTS = 10
# Rows with a past, beyond one for each baseline and for each of a variable's own lags.
_FEWEST_LEFT = 8


def _earlier(line: Timeline, lags: int) -> HostArray:
    """(lags + 2, rows) the row so many steps before each, or −1, for the rows with all `lags`."""
    lag = np.arange(lags + 2)[:, None]
    rows = (np.arange(len(line.step)) - lag).clip(0)
    paired = (line.series[rows] == line.series) & np.isclose(line.step - line.step[rows], lag)
    return np.where(paired, rows, -1)[:, paired[:-1].all(0)]


def read_lagged(data: Any, about: About, lags: int, trend: bool) -> Dataset:
    """The present is the block. The past is held fixed, with each row's share in its baseline."""
    table, line = read_in_time(data, about)
    gaps = Recipe(missing="pairwise")
    dataset = Dataset([table.block], Labels(table.names), recipe=gaps)
    refuse_unusable_rows(dataset)
    if not is_traced(table.block):  # a report that is wholly blank was missed
        made = np.flatnonzero(~np.isnan(np.asarray(table.block, float)).all(1))
        table, line = table.at(made), Timeline(*(x[made] for x in line))
    rows = _earlier(line, lags)
    _, subject, counts = np.unique(line.subject[rows[0]], return_inverse=True, return_counts=True)
    if (n := len(subject)) - len(counts) < _FEWEST_LEFT + lags:
        raise InputError(
            f"Only {n} rows have the {lags} before them in their series, and {len(counts)} "
            "baselines are taken from those. Check time=, series= and subjects=, or use fewer lags."
        )
    xp, dtype, p = (
        namespace(table.block, table.design),
        working_dtype(table.block),
        table.block.shape[1],
    )
    design = [xp.asarray(table.design)[x] for x in rows[:-1]] if table.design is not None else []
    design += [np.column_stack(line[1:])[rows[0]]] * trend
    further = (rows[-1] >= 0).sum() >= 2 * len(counts) + _FEWEST_LEFT
    padded = xp.vstack([table.block * 1.0, xp.full((1, p), np.nan, dtype)])
    wide = less_means(
        xp.hstack([padded[x] for x in rows[: lags + 1 + further]]), subject, None, True
    )
    dataset = dataset._replace(
        blocks=[wide], labels=Labels((table.names or tuple(range(p))) * len(rows))
    )
    refuse_unusable_rows(dataset)
    if design:
        adjusted = regress_out(dataset, [less_means(xp.hstack(design), subject, None)])
        wide = less_means(adjusted.blocks[0], subject, None, True)
    wide = unit_scaled(wide).astype(dtype)
    past = xp.hstack([wide[:, p:], np.zeros((n, p * (not further))), 1 / counts[subject, None]])
    stretches = np.arange(n) // math.isqrt(n)
    units = (subject if len(counts) >= _FEWEST_SUBJECTS else stretches).astype(np.int32)
    return Dataset([wide[:, :p]], Labels(table.names), [units], held_fixed=[past])
