"""Turn the arguments that describe rows, such as `groups=`, into arrays with an entry a row."""

import datetime
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxgraph._core.launch import is_traced, namespace
from jaxgraph._core.status import InputError, listing
from jaxgraph._core.types import AnyArray, HostArray
from jaxgraph.data.arrays import as_numbers, first_non_number, is_missing, is_pandas
from jaxgraph.data.dataset import Nest, rank
from jaxgraph.data.frames import cells_by_column, column_names, is_frame, read_frame
from jaxgraph.data.labels import by_name, codes_of, in_row_order, is_unlabelled, trimmed


class Piece(NamedTuple):
    """An argument's values for some rows that follow each other."""

    values: Any
    expected: int  # how many entries it must have
    repeats: list[int] | None = None  # the rows of each entry, if that describes a whole series


def deal(values: Any, nest: Nest, argument: str, axes: int) -> list[Piece]:
    """Share an argument out among the tables of `nest`, by label if it has any.

    It may be nested as the data are, or have an entry for each series or for each row, or be the
    same for every group. An entry describes the rows of one table only if it has `axes` axes.
    """
    if not nest.members:
        return [Piece(in_row_order(nest.data, values, argument), nest.length)]
    values, members, parts = _by_label(values, nest, argument), nest.members, nest.parts

    def each(shares: Any, among: Sequence[Nest]) -> list[Piece]:
        pairs = zip(shares, among, strict=True)
        return [piece for own, member in pairs for piece in deal(own, member, argument, axes)]

    sizes = [len(member.members) if nest.of_series else member.length for member in members]
    depth = 0 if is_frame(values) else rank(values) - 1  # the axes of one entry
    suits_all = {len(values)} == set(sizes)
    for level in members, parts:
        nested = len(values) == len(level) and depth >= (1 if level[0].members else axes)
        if nested and (not suits_all or len(values[0]) == len(values)):
            return each(values, level)
    lengths = [part.length for part in parts]
    if nest.of_series and len(values) == len(parts):
        return [Piece(values, len(parts), lengths)]
    if len(values) == nest.length:
        if not (is_pandas(values) and is_pandas(parts[0].data)) or is_unlabelled(values.index):
            return [Piece(values, nest.length)]
        ends = zip(np.cumsum(lengths), lengths, strict=True)
        return each((values.iloc[end - length : end] for end, length in ends), parts)
    if suits_all:
        return each([values] * len(members), members)
    per_series = f"for each of {len(parts)} series, or " * nest.of_series
    raise InputError(
        f"{argument} needs one value {per_series}for each row: a list with a part for each table, "
        f"of lengths {listing(lengths, 10)}, or all {nest.length} in a run."
    )


def _by_label(values: Any, nest: Nest, argument: str) -> Any:
    """A dict in the order of the members; a pandas object in that of the series, or of the rows."""
    if isinstance(values, Mapping):
        if not nest.of_series and set(values) != set(nest.names or ()):
            raise InputError(
                f"{argument} must be for the groups {nest.names}; got {tuple(values)}."
            )
        return by_name(values, nest.names, f"The keys of {argument}", "the data's")
    if not is_pandas(values):
        return values
    if (names := nest.series_names) and len(values) != nest.length:
        return by_name(values, names, f"The labels of {argument}", "the subjects' names")
    if all(map(is_pandas, nest.tables)) and values.index.is_unique:
        rows = [label for table in nest.tables for label in table.index]
        if len(set(rows)) == len(rows) and set(rows) <= set(values.index):
            return values.loc[rows]
    return values


def in_a_run(pieces: Sequence[Piece], read: Callable[[Any, int], AnyArray]) -> AnyArray:
    """One array with an entry for each row. `read` gets a piece's values and their due number."""
    arrays = []
    for values, expected, repeats in pieces:
        array = read(values, expected)
        arrays.append(array if repeats is None else array.repeat(np.array(repeats), axis=0))
    return arrays[0] if len(arrays) == 1 else namespace(arrays).concatenate(arrays)


def read_labels(labels: Any, count: int, argument: str) -> HostArray:
    """`count` labels as an array of objects. A tuple, or a table's row, is one label."""
    if is_traced(labels):
        raise InputError(
            f"The labels of {argument} fix array shapes, so they cannot be traced; close over them."
        )
    if is_frame(labels):
        columns = [cells for _, cells, _ in cells_by_column(labels)]
        labels = columns[0] if len(columns) == 1 else list(zip(*columns, strict=True))
    elif isinstance(labels, np.ndarray) and labels.dtype.kind in "Mm" and labels.ndim == 1:
        import pandas as pd

        labels = list(pd.Index(labels))  # NumPy would turn nanoseconds into integers
    elif as_list := getattr(labels, "to_pylist", None) or getattr(labels, "to_list", None):
        labels = as_list()
    if isinstance(labels, list | tuple) and labels and isinstance(labels[0], tuple):
        labels = np.fromiter(labels, object, len(labels))
    cells = np.asarray(labels, object)
    if cells.shape != (count,):
        raise InputError(f"{argument} needs one label for each of {count} rows; got {cells.shape}.")
    return cells


def read_weights(given: Any, count: int) -> AnyArray:
    """`count` sampling weights."""
    where = " of sample_weight"
    weights = read_frame(given, where)[0] if is_frame(given) else as_numbers(given, where)
    if weights.shape not in ((count,), (count, 1)):
        raise InputError(
            f"sample_weight needs one weight for each of {count} rows; got {weights.shape}."
        )
    return weights.reshape(count) * 1.0


def read_covariates(pieces: Sequence[Piece]) -> tuple[AnyArray, list[Hashable]]:
    """The (n, q) cells of the covariates, and their names if they have any."""
    pieces = [piece._replace(values=_as_table(piece.values)) for piece in pieces]
    widths = [np.shape(piece.values)[1:] or (1,) for piece in pieces]
    if len(set(widths)) > 1:
        counts = listing(width[0] for width in widths)
        raise InputError(f"Every group needs the same covariates, but their numbers are {counts}.")
    names = column_names(first) if is_frame(first := pieces[0].values) else []
    return in_a_run(pieces, partial(_covariate_cells, names)), names


def _as_table(values: Any) -> Any:
    """A frame, or else an array."""
    if hasattr(values, "to_frame"):
        return values.to_frame()
    if is_frame(values) or (isinstance(values, np.ndarray) and values.dtype.kind in "iufb"):
        return values
    return jnp.asarray(values) if is_traced(values) else np.asarray(values, object)


def _covariate_cells(order: list[Hashable], given: Any, count: int) -> AnyArray:
    """Columns are put in `order` if they have those names. Declared categories become text."""
    if len(given.shape) not in (1, 2) or 0 in given.shape or len(given) != count:
        raise InputError(f"covariates needs one row for each of {count} rows; got {given.shape}.")
    if not is_frame(given):
        return given.reshape(count, -1)  # type: ignore[no-any-return]
    columns = {
        name: [x if is_missing(x) else str(x) for x in cells] if categorical else cells
        for name, cells, categorical in cells_by_column(given)
    }
    names = order if set(order) == set(columns) else columns
    return np.column_stack([np.fromiter(columns[name], object, count) for name in names])


def design_matrix(cells: AnyArray, names: Sequence[Hashable], positions: HostArray) -> AnyArray:
    """Numbers and dates as they are, and a dummy for each category. Rows stood at `positions`."""
    if is_traced(cells):
        return cells
    columns = zip(names or range(cells.shape[1]), cells.T.tolist(), strict=True)
    return np.column_stack([_encode(name, column, positions) for name, column in columns])


def _encode(name: Hashable, cells: list[Any], positions: HostArray) -> HostArray:
    if blank := [i for i, x in enumerate(cells) if is_missing(x) or x in (np.inf, -np.inf)]:
        raise InputError(
            f"Covariate {name!r} is missing or infinite in {len(blank)} rows (positions "
            f"{listing(positions[blank], 10)}). Fill in or drop those rows."
        )
    if all(isinstance(cell, datetime.date) for cell in cells):
        import pandas as pd

        return np.array([pd.Timestamp(cell).timestamp() for cell in cells])
    if first_non_number(cells) is None:
        return np.array(cells, float)
    codes = codes_of(map(trimmed, cells))
    return np.equal.outer(codes, np.arange(codes.max() + 1)).astype(float)
