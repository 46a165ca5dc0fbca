"""Rows and covariates that can tell nothing.

Centring or a dummy of its own turns such a row into zeros, which would then count as a unit, tie in
ranks, and pass for a small variance.
"""

import numpy as np

from jaxgraph.backend.types import HostArray
from jaxgraph.inputs.messages import listing, warn
from jaxgraph.inputs.reading.labels import codes_of
from jaxgraph.inputs.reading.table import Table
from jaxgraph.status import InputWarning

# With fewer rows left, all are kept, for a later check to say what is wrong with them.
_FEWEST_LEFT = 3


def without_idle_rows(table: Table, where: str, *, centred: bool, gaps: bool) -> Table:
    """One group, less its blank rows and those that are alone in their category or subject."""
    if gaps and isinstance(table.block, np.ndarray):
        table = _keeping(table, np.isnan(table.block).mean(1) < 1)
    if isinstance(table.design, np.ndarray):
        present = table.design != 0
        table = _keeping(table, ~present[:, present.sum(0) == 1].any(1))
    if centred and table.subjects is not None:
        codes = codes_of(table.subjects)
        table = _keeping(table, np.bincount(codes)[codes] > 1)
        _warn_if_centred_away(table, where)
    return table


def _keeping(table: Table, kept: HostArray) -> Table:
    return table.at(np.flatnonzero(kept)) if _FEWEST_LEFT <= kept.sum() < len(kept) else table


def _warn_if_centred_away(table: Table, where: str) -> None:
    if not isinstance(design := table.design, np.ndarray):
        return
    codes = codes_of(table.subjects)
    changes = (design != design[np.unique(codes, return_index=True)[1]][codes]).any(0)
    changing = {name for name, moves in zip(table.covariates, changes, strict=True) if moves}
    varying = (name for name, x in zip(table.covariates, design.T, strict=True) if np.ptp(x))
    if fixed := [repr(name) for name in dict.fromkeys(varying) if name not in changing]:
        warn(
            f"Covariates {listing(fixed)}{where} never change within a subject, so "
            "center='subject' has already removed them. Leave them out.",
            InputWarning,
        )
