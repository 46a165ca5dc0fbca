"""Read any nest of tables into one long table, with a label column for each argument."""

import itertools
from collections.abc import Hashable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxgraph._core.launch import is_traced, namespace
from jaxgraph._core.status import InputError, InputWarning, listing, name_of, warn
from jaxgraph._core.types import AnyArray, HostArray
from jaxgraph.data.arguments import (
    Piece,
    deal,
    design_matrix,
    in_a_run,
    read_covariates,
    read_labels,
    read_weights,
)
from jaxgraph.data.arrays import is_pandas
from jaxgraph.data.dataset import Moments, Names, Nest, RowNames, rank, read_block, same_columns
from jaxgraph.data.dates import date_level
from jaxgraph.data.frames import (
    category_order,
    find_column,
    is_frame,
    split_column,
    split_columns,
    split_dates,
)
from jaxgraph.data.labels import checked, is_blank
from jaxgraph.data.suspects import leaves_out_totals, warn_if_not_measurements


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
    time: Any = None
    series: Any = None
    categories: list[Hashable] | None = None  # the groups' own order, if their labels declare one

    def at(self, index: HostArray) -> "Table":
        """Some of the rows."""
        parts = "block", "design", "weights", *_LABELS
        taken = {name: x[index] for name in parts if (x := getattr(self, name)) is not None}
        return self._replace(rows=self.rows.at(index), **taken)


def read_tables(nest: Nest, about: About, *, in_time: bool = False) -> list[Table]:
    """The long table, less the rows that are wholly empty, have no weight, or hold totals.

    Groups that were given apart come back as a table each, since they would only be split again.
    For rows `in_time`, a single column of dates labels them, unless `time=` is given.
    """
    if isinstance(about.covariates, list | tuple) and not about.covariates:
        about = about._replace(covariates=None)
    given = {name: x for name, x in zip(ARGUMENTS, about, strict=True) if x is not None}
    if (given or nest.of_series) and any(isinstance(x, Moments) for x in nest.tables):
        raise InputError(
            "Series, subjects, covariates and weights need rows, and Moments has none."
        )
    pieces, taken = _named_columns(nest, given)
    sources = nest.groups or [nest]
    wheres = [f" in group {name_of(nest.names, t)}" for t in range(len(nest.groups))] or [""]
    read = partial(_read_variables, taken, in_time, in_time and about.time is None)
    tables = list(map(read, sources, wheres))
    # MatrixGraphs takes a row of covariates, or a tuple as a label, to describe a whole series.
    axes = 2 if nest.of_series and not in_time else 1
    columns, covariate_names = _long_columns(nest, given, pieces, axes)
    if "groups" in given:
        groups = pieces["groups"][0].values if "groups" in pieces else about.groups
        tables = [tables[0]._replace(categories=category_order(groups))]
    start = 0
    for t, (table, source, where) in enumerate(zip(tables, sources, wheres, strict=True)):
        own: Any = {name: x[start : start + table.rows.length] for name, x in columns.items()}
        start += table.rows.length
        table = table._replace(rows=table.rows._replace(subjects=own.get("subjects")), **own)
        if not isinstance(table.block, Moments):
            tables[t] = _cleaned(table, source, where, in_time)
    return _with_designs(tables, covariate_names) if "covariates" in given else tables


def named(covariates: Any, nest: Nest) -> tuple[Hashable, ...]:
    """The column names that `covariates` lists; none if it holds the values themselves."""
    if isinstance(covariates, str | int):
        return (covariates,)
    if type(covariates).__name__ == "Index":
        covariates = list(covariates)
    if not isinstance(covariates, list | tuple) or rank(covariates) != 1:
        return ()
    first, count = nest.tables[0], len(covariates)
    found = (is_frame(first) and find_column(first, name) is not None for name in covariates)
    if count in (nest.length, nest.parts[0].length):
        return tuple(covariates) if all(found) else ()
    if nest.of_series and count in (len(nest.parts), len(nest.members[0].members)):
        return tuple(covariates) if any(found) else ()
    return tuple(covariates)


def _named_columns(nest: Nest, given: dict[str, Any]) -> tuple[dict[str, list[Piece]], list[Any]]:
    """The values of the arguments that name columns, and all those names."""
    pieces = {}
    taken: list[Hashable] = []
    for argument, value in given.items():
        if argument == "covariates" and (names := named(value, nest)):
            columns = [split_columns(table, names, argument)[1] for table in nest.tables]
        elif isinstance(value, str | int):
            names, columns = (value,), [split_column(x, value, argument)[1] for x in nest.tables]
        elif argument == "groups" and _lists_columns(value, nest.data):
            names, columns = value, [split_columns(nest.data, value, argument)[1]]
        else:
            continue
        pieces[argument] = [Piece(column, len(column)) for column in columns]
        taken += names
    return pieces, taken


def _long_columns(
    nest: Nest, given: dict[str, Any], named_columns: dict[str, list[Piece]], axes: int
) -> tuple[dict[str, AnyArray], list[Hashable]]:
    """An entry for each row from each argument, by its field of `Table`; the covariates' names."""
    columns = {}
    names: list[Hashable] = []
    for argument, values in given.items():
        weights = argument == "sample_weight"
        pieces = named_columns.get(argument) or deal(values, nest, argument, 1 if weights else axes)
        if weights:
            columns["weights"] = in_a_run(pieces, read_weights)
        elif argument == "covariates":
            columns["design"], names = read_covariates(pieces)
        else:
            columns[argument] = in_a_run(pieces, partial(read_labels, argument=argument))
    return columns, names


def _lists_columns(groups: Any, data: Any) -> bool:
    if not (isinstance(groups, list) and is_frame(data) and 0 < len(groups) < len(data)):
        return False
    return all(isinstance(name, str) and find_column(data, name) is not None for name in groups)


def _read_variables(taken: list[Any], in_time: bool, dated: bool, nest: Nest, where: str) -> Table:
    """The columns that are not `taken`, with one series below another."""

    def place(t: int) -> str:
        return f" of series {t}{where}" if nest.data is None else where

    read = []
    indexes: list[Any] = []
    for t, data in enumerate(nest.tables):
        data = split_columns(data, taken, "")[0] if taken else data
        index = data.index if is_pandas(data) else None
        if dated:
            data, index = split_dates(data)
        read.append(read_block(data, place(t)))
        indexes.append(index)
    block, names = read[0]
    if isinstance(block, Moments):
        return Table(block, names, RowNames())
    if not nest.members:
        return Table(block, names, RowNames(len(block), index))
    if len(read) > 1:
        blocks, names = same_columns([x for x, _ in read], [x for _, x in read], place, None)
        block = namespace(blocks).concatenate(blocks)
    if in_time:
        index = None if any(x is None for x in indexes) else indexes[0].append(indexes[1:])
        return Table(block, names, RowNames(nest.length, index))
    called = nest.names or range(len(nest.members))
    series = [(name, own.length) for name, own in zip(called, nest.members, strict=True)]
    return Table(block, names, RowNames(nest.length, series=series, keyed=bool(nest.names)))


def _cleaned(table: Table, nest: Nest, where: str, in_time: bool) -> Table:
    """Drop the rows that are no observations, and check the values and labels of the rest."""
    count, index = table.rows.length, table.rows.labels
    # A report that was missed holds nothing, whatever its labels, if times mark the others' places.
    timed = table.time is not None or (
        in_time and table.series is None and index is not None and date_level(index) is not None
    )
    # A series of MatrixGraphs has no other clock than its rows, so all of them stay.
    if not table.rows.series:
        table = _without(table, _empty_rows(table, [] if timed else [table.groups, table.subjects]))
    table = _without(table, _rows_of_totals(table, nest, where))
    if len(table.block) < count:
        table = table._replace(
            groups=_as_integers(table.groups), subjects=_as_integers(table.subjects)
        )
    if table.weights is not None and not is_traced(table.weights):
        table = _without(table, _weightless_rows(table, where))
    if not is_traced(table.block):
        places = range(count) if table.rows.positions is None else table.rows.positions
        warn_if_not_measurements(np.asarray(table.block), table.names, where, places)
    labels: Any = {
        name: checked(own, kind, table.rows.positions)
        for name, kind in _LABELS.items()
        if (own := getattr(table, name)) is not None
    }
    return table._replace(**labels)


def _without(table: Table, rows: Any) -> Table:
    return table.at(np.delete(np.arange(len(table.block)), rows)) if len(rows) else table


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


def _rows_of_totals(table: Table, nest: Nest, where: str) -> list[int]:
    """The last row of each table that was stacked, if it sums the others."""
    if is_traced(table.block):
        return []
    rows, edges = np.asarray(table.block), [0, len(table.block)]
    if lengths := [member.length for member in nest.members]:
        edges = table.rows.kept.searchsorted(np.cumsum([0, *lengths])).tolist()
    return [
        stop - 1
        for t, (start, stop) in enumerate(itertools.pairwise(edges))
        if leaves_out_totals(rows[start:stop], f" of series {t}{where}" if nest.members else where)
    ]


def _as_integers(labels: HostArray | None) -> HostArray | None:
    """Undo pandas' reading of whole numbers as floats, which a blank label causes."""
    if labels is None or not all(isinstance(x, float) and x.is_integer() for x in labels):
        return labels
    return np.array([int(x) for x in labels], object)


def _weightless_rows(table: Table, where: str) -> HostArray:
    """The rows of weight zero. It refuses weights that can mean nothing."""
    values = np.asarray(table.weights)
    for fault, marked in (("missing or infinite", ~np.isfinite(values)), ("negative", values < 0)):
        if marked.any():
            raise InputError(
                f"sample_weight{where} is {fault} in {marked.sum()} rows "
                f"({listing(map(table.rows.name, np.flatnonzero(marked)), 10)}). Give each a "
                "positive weight, or zero to leave it out."
            )
    if not values.any():
        raise InputError(f"sample_weight{where} is zero in every row, which leaves nothing to fit.")
    if table.groups is not None and not values.all():
        left, groups = set(table.groups[values > 0]), dict.fromkeys(table.groups)
        if lost := [repr(x) for x in groups if x not in left and not is_blank(x)]:
            warn(
                f"sample_weight is zero in every row of these groups, so the fit leaves them out: "
                f"{listing(lost)}.",
                InputWarning,
            )
    return np.flatnonzero(values == 0)


def _with_designs(tables: list[Table], names: list[Hashable]) -> list[Table]:
    """Encode all the tables' covariates together, so that a category has one dummy in all."""
    cells, positions = [table.design for table in tables], [table.rows.kept for table in tables]
    xp, ends = namespace(cells), np.cumsum(list(map(len, cells)))[:-1]
    designs = xp.split(design_matrix(xp.concatenate(cells), names, np.concatenate(positions)), ends)
    return [table._replace(design=own) for table, own in zip(tables, designs, strict=True)]
