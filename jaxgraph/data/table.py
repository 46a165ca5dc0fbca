"""Take one table apart into its variables and what describes its rows."""

import itertools
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxgraph._core.launch import is_traced
from jaxgraph._core.status import InputError, InputWarning, listing, warn
from jaxgraph._core.types import AnyArray, HostArray
from jaxgraph.data.arguments import label_cells, read_design
from jaxgraph.data.arrays import as_numbers
from jaxgraph.data.dataset import Moments, Names, RowNames, question, read_block
from jaxgraph.data.dates import date_level
from jaxgraph.data.frames import (
    find_column,
    is_frame,
    read_frame,
    split_column,
    split_columns,
    split_dates,
)
from jaxgraph.data.labels import checked, codes_of, in_row_order, is_blank
from jaxgraph.data.suspects import leaves_out_totals

# With fewer rows left, all are kept, for a later check to say what is wrong with them.
_FEWEST_LEFT = 3


class About(NamedTuple):
    """The arguments of a fit that describe its rows, as they were given."""

    groups: Any = None
    subjects: Any = None
    covariates: Any = None
    weights: Any = None
    time: Any = None
    series: Any = None


# What a user calls each of those.
ARGUMENTS = "groups", "subjects", "covariates", "sample_weight", "time", "series"
# Those that give each row a label, and what a message calls one.
_LABELS = {"groups": "group", "subjects": "subject", "time": "time", "series": "series"}


class Table(NamedTuple):
    """The variables, and for each row whatever else was given."""

    block: Any
    names: Names
    rows: RowNames
    groups: Any = None
    subjects: Any = None
    design: Any = None
    weights: Any = None
    declared: Any = None  # the column of groups, whose type may put them in order
    terms: Sequence[tuple[Hashable, Hashable]] = ()  # of the design
    time: Any = None
    series: Any = None

    def at(self, index: HostArray) -> "Table":
        """Some of the rows."""
        parts = "block", "design", "weights", *_LABELS
        taken = {name: x[index] for name in parts if (x := getattr(self, name)) is not None}
        return self._replace(rows=self.rows.at(index), **taken)


def read_table(
    data: Any,
    about: About,
    covariates: Sequence[Hashable],
    where: str,
    *,
    dated: bool = False,
    starts: Sequence[int] = (),
) -> Table:
    """Read a table, less the rows that are wholly empty, have no weight, or hold totals.

    If it is `dated`, a single column of dates labels its rows. `starts` are the rows at which
    further tables begin, if several were stacked.
    """
    data, about = _set_aside(data, about, covariates)
    data, index = (
        split_dates(data) if dated else (data, data.index if hasattr(data, "iloc") else None)
    )
    block, names = read_block(data, where)
    if isinstance(block, Moments):
        return Table(block, names, RowNames())
    count = len(block)
    given = {name: x for name in _LABELS if (x := getattr(about, name)) is not None}
    labels: Any = {name: label_cells(x, count, _LABELS[name]) for name, x in given.items()}
    weights = None if about.weights is None else _as_weights(about.weights, count, where)
    rows = RowNames(count, index, subjects=labels.get("subjects"))
    table = Table(block, names, rows, weights=weights, declared=about.groups, **labels)
    # A report that was missed holds nothing, whatever its labels, if times mark the others' places.
    timed = about.time is not None or (
        dated and about.series is None and index is not None and date_level(index) is not None
    )
    if (empty := _empty_rows(table, [] if timed else [table.groups, table.subjects])).size:
        table = table.at(np.delete(np.arange(count), empty))
    if totals := _rows_of_totals(table, where, starts):
        table = table.at(np.delete(np.arange(len(table.block)), totals))
    if len(table.block) < count:
        table = table._replace(groups=_as_whole(table.groups), subjects=_as_whole(table.subjects))
    if weights is not None and not (counted := has_weight(table.weights, table.rows, where)).all():
        if table.groups is not None:
            _warn_if_weightless(table.groups, counted)
        table = table.at(np.flatnonzero(counted))
    question(table.block, names, where, table.rows.positions)
    for name in (x for x in labels if x != "groups"):  # those are checked as they are split
        own: Any = checked(getattr(table, name), _LABELS[name], table.rows.positions)
        table = table._replace(**{name: own})
    if about.covariates is None:
        return table
    design, terms = read_design(about.covariates, count, table.rows.positions)
    return table._replace(design=design, terms=terms)


def _set_aside(data: Any, about: About, covariates: Sequence[Hashable]) -> tuple[Any, About]:
    """The variables alone, and the values that describe their rows, in the same order."""
    given, taken = dict(zip(ARGUMENTS, about, strict=True)), list(covariates)
    for argument, value in given.items():
        if argument == "covariates" and covariates:
            given[argument] = split_columns(data, covariates, argument)[1]
        elif isinstance(value, str | int):
            taken, given[argument] = [*taken, value], split_column(data, value, argument)[1]
        elif argument == "groups" and _names_columns(value, data):
            taken, given[argument] = taken + value, split_columns(data, value, argument)[1]
    data = split_columns(data, taken, "")[0] if taken else data
    return data, About(*(in_row_order(data, x, argument) for argument, x in given.items()))


def _names_columns(groups: Any, data: Any) -> bool:
    if not (isinstance(groups, list) and is_frame(data) and 0 < len(groups) < len(data)):
        return False
    return all(isinstance(name, str) and find_column(data, name) is not None for name in groups)


def _as_weights(given: Any, count: int, where: str) -> AnyArray:
    place = f" of sample_weight{where}"
    weights = read_frame(given, place)[0] if is_frame(given) else as_numbers(given, place)
    if weights.shape not in ((count,), (count, 1)):
        raise InputError(
            f"sample_weight{where} needs one weight for each of {count} rows; got {weights.shape}."
        )
    return weights.reshape(count) * 1.0


def has_weight(weights: AnyArray, rows: RowNames, where: str) -> HostArray:
    """Which rows count. It refuses weights that can mean nothing."""
    if is_traced(weights):
        return np.ones(len(weights), bool)
    values = np.asarray(weights)
    for fault, marked in (("missing or infinite", ~np.isfinite(values)), ("negative", values < 0)):
        if marked.any():
            raise InputError(
                f"sample_weight{where} is {fault} in {marked.sum()} rows "
                f"({listing(map(rows.name, np.flatnonzero(marked)), 10)}). Give each a positive "
                "weight, or zero to leave it out."
            )
    if not values.any():
        raise InputError(f"sample_weight{where} is zero in every row, which leaves nothing to fit.")
    return values > 0


def _warn_if_weightless(groups: HostArray, counted: HostArray) -> None:
    left = set(groups[counted])
    if lost := [repr(x) for x in dict.fromkeys(groups) if x not in left and not is_blank(x)]:
        warn(
            f"sample_weight is zero in every row of these groups, so the fit leaves them out: "
            f"{listing(lost)}.",
            InputWarning,
        )


def _empty_rows(table: Table, labels: list[Any]) -> HostArray:
    """The rows with neither a value nor one of these labels, as a spreadsheet leaves them."""
    block, labels = table.block, [x for x in labels if x is not None]
    if not isinstance(block, np.ndarray) or block.dtype.kind != "f" or block.shape[1] == 1:
        return np.zeros(0, int)
    if not (rows := np.isnan(block[:, 0]).nonzero()[0]).size:
        return rows
    rows = rows[np.isnan(block[rows]).all(1)]
    empty = [i for i in rows if all(is_blank(own[i]) for own in labels)]
    return np.array(empty if len(empty) < len(block) else [], int)


def _rows_of_totals(table: Table, where: str, starts: Sequence[int]) -> list[int]:
    """The last row of each table that was stacked, if it sums the others."""
    block, kept = table.block, table.rows.positions
    edges = [0, *(starts if kept is None else kept.searchsorted(starts)), len(block)]
    return [
        stop - 1
        for t, (start, stop) in enumerate(itertools.pairwise(edges))
        if not is_traced(block)
        and leaves_out_totals(np.asarray(block)[start:stop], f" of table {t}" if starts else where)
    ]


def _as_whole(labels: HostArray | None) -> HostArray | None:
    """A blank label makes pandas read whole numbers as floats."""
    if labels is None or not all(isinstance(x, float) and x.is_integer() for x in labels):
        return labels
    return np.array([int(x) for x in labels], object)


def without_idle_rows(table: Table, *, centred: bool, gaps: bool) -> Table:
    """One group, less its blank rows and those that are alone in their category or subject.

    Centring or a dummy of its own turns such a row into zeros, which would then count as a unit,
    tie in ranks, and pass for a small variance.
    """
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
