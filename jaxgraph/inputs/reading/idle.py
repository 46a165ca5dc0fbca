"""Rows that can tell nothing.

Centring or a dummy of its own turns such a row into zeros, which would then count as a unit, tie in
ranks, and pass for a small variance.
"""

import numpy as np

from jaxgraph.backend.types import HostArray
from jaxgraph.inputs.reading.labels import codes_of
from jaxgraph.inputs.reading.table import Table

# With fewer rows left, all are kept, for a later check to say what is wrong with them.
_FEWEST_LEFT = 3


def without_idle_rows(table: Table, *, centred: bool, gaps: bool) -> Table:
    """One group, less its blank rows and those that are alone in their category or subject."""
    if gaps and isinstance(table.block, np.ndarray):
        table = _keeping(table, np.isnan(table.block).mean(1) < 1)
    if isinstance(table.design, np.ndarray):
        present = table.design != 0
        table = _keeping(table, ~present[:, present.sum(0) == 1].any(1))
    if centred and table.subjects is not None:
        codes = codes_of(table.subjects)
        table = _keeping(table, np.bincount(codes)[codes] > 1)
    return table


def _keeping(table: Table, kept: HostArray) -> Table:
    return table.at(np.flatnonzero(kept)) if _FEWEST_LEFT <= kept.sum() < len(kept) else table
