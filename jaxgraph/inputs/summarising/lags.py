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
from jaxgraph.inputs.summarising.centring import less_means, sums_by, unit_scaled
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
    """The present is the block. The past is held fixed, with each row's subject and share of it."""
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
            f"Too few rows can be paired with their past: {n}, less {len(counts)} for baselines. "
            "Check time=, series= and subjects=, or use fewer lags."
        )
    xp, p = namespace(table.block, table.design), table.block.shape[1]
    covariates = [] if table.design is None else [xp.asarray(table.design)]
    trends, names = [np.column_stack(line[1:])] * trend, table.names or tuple(range(p))

    def adjusted(values: Any, subject: HostArray, design: list[Any]) -> Any:
        values = less_means(values, subject, None, gaps=True)
        own = dataset._replace(blocks=[values], labels=Labels(names * (lags + 2)))
        refuse_unusable_rows(own)
        if design:
            values = regress_out(own, [less_means(xp.hstack(design), subject, None)]).blocks[0]
        return values

    # Rows are adjusted as they stand, for the sake of the further lag, and again once paired.
    everyone = np.unique(line.subject, return_inverse=True)[1]
    alone = adjusted(table.block, everyone, covariates + trends)
    alone = xp.vstack([alone, np.nan * alone[:1]])
    further = (rows[-1] >= 0).sum() >= 2 * len(counts) + _FEWEST_LEFT
    design = [x[own] for x in covariates for own in rows[:-1]] + [x[rows[0]] for x in trends]
    # Traced reports that were missed could not be dropped, so they blank the rows that need them.
    paired = ~xp.isnan(alone).all(1)[rows[:-1]].any(0)[:, None]
    wide = xp.where(paired, xp.hstack([alone[x] for x in rows[: lags + 1 + further]]), np.nan)
    wide = unit_scaled(adjusted(wide, subject, design)).astype(working_dtype(table.block))
    share = 1 / xp.maximum(sums_by(1.0 * paired, subject)[subject], 1)
    past = xp.hstack([wide[:, p:], np.zeros((n, p * (not further))), subject[:, None], share])
    stretches = np.arange(n) // math.isqrt(n)
    units = (subject if len(counts) >= _FEWEST_SUBJECTS else stretches).astype(np.int32)
    return Dataset([wide[:, :p]], Labels(table.names), [units], held_fixed=[past])
