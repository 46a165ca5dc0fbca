"""Read pandas, polars and Arrow tables, through narwhals."""

import re
from collections import Counter
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from jaxgraph._core.status import InputError, InputWarning, listing, warn
from jaxgraph._core.types import HostArray
from jaxgraph.data.arrays import (
    cells_to_floats,
    first_non_number,
    is_missing,
    is_pandas,
    refuse_text,
    with_quiet_nans,
)
from jaxgraph.data.dates import read_dates
from jaxgraph.data.labels import is_unlabelled, order_for, positions
from jaxgraph.data.suspects import ID_NAME

# What pandas and polars call a column whose header is blank.
_NO_NAME = re.compile(r"\s*|Unnamed: \d+|_duplicated_\d+|__UNNAMED__\d+")


def is_frame(data: Any) -> bool:
    """Whether `data` is a table with named columns."""
    return hasattr(type(data), "columns")


def refuse_repeats(names: Sequence[Hashable], where: str) -> None:
    """Raise if two columns share a name."""
    repeated = [repr(name) for name, count in Counter(names).items() if count > 1]
    if repeated:
        raise InputError(f"Column names{where} are repeated: {listing(repeated)}. Rename them.")


def _only_numbers(data: Any) -> bool:
    """Whether it is a pandas table of plain measurements, which are quicker to read directly."""
    kinds = set(data.dtypes.tolist()) if is_pandas(data) else set()
    if np.dtype("i8") in kinds and kinds <= {np.dtype("i8"), np.dtype("f8")}:
        return not any(ID_NAME.fullmatch(str(name)) for name in data.columns)
    return kinds in ({np.dtype("f8")}, {np.dtype("f4")})


def _open(data: Any, where: str) -> Any:
    import narwhals

    if hasattr(type(data), "collect"):
        raise InputError(f"The table{where} is lazy; call .collect() on it first.")
    refuse_repeats(list(getattr(data, "column_names", None) or data.columns), where)
    return narwhals.from_native(data, eager_only=True)


def column_names(data: Any) -> list[Hashable]:
    """A table's column names."""
    return list(_open(data, "").columns)


def find_column(data: Any, name: Hashable) -> Hashable | None:
    """The column that `name` means, whatever its letter case and the spaces around it."""
    columns = column_names(data)
    if name in columns:
        return name
    wanted = name.strip().casefold() if isinstance(name, str) else None
    alike = [x for x in columns if isinstance(x, str) and x.strip().casefold() == wanted]
    if len(alike) > 1:
        raise InputError(
            f"There is no column {name!r}, and {' and '.join(map(repr, alike))} each differ from "
            "it only by case or spaces. Name one of them exactly."
        )
    return alike[0] if alike else None


def _unnamed(names: Sequence[Hashable]) -> list[str]:
    return [name for name in names if isinstance(name, str) and _NO_NAME.fullmatch(name)]


def _without_empty_columns(frame: Any) -> Any:
    """Drop the empty columns with no name, which a separator at the end of each line makes."""
    unnamed = _unnamed(frame.columns)
    empty = [x for x in unnamed if all(map(is_missing, frame.get_column(x).to_list()))]
    return frame.drop(empty) if empty else frame


def split_columns(data: Any, names: Sequence[Hashable], argument: str) -> tuple[Any, Any]:
    """The table without the columns `names`, and a table of those. `argument` named them."""
    if not is_frame(data):
        raise InputError(
            f"{argument}={names[0]!r} names a column, but the data have no column names. "
            "Pass the values themselves, one for each row."
        )
    frame = _open(data, "")
    given, names = names, [find_column(data, name) for name in names]
    for name, found in zip(given, names, strict=True):
        if found is None:
            raise InputError(
                f"{argument}={name!r} is not a column. The columns are "
                f"{listing(map(repr, frame.columns))}. {_separator_advice(frame.columns)}".strip()
            )
    rest = [name for name in frame.columns if name not in names]
    return frame.drop(list(dict.fromkeys(names))).to_native(), frame.drop(rest).to_native()


def split_column(data: Any, name: Hashable, argument: str) -> tuple[Any, Any]:
    """The table without the column `name`, and that column."""
    rest, column = split_columns(data, [name], argument)
    return rest, _open(column, "").get_column(column_names(column)[0]).to_native()


def cells_by_column(data: Any) -> list[tuple[Hashable, list[Any], bool]]:
    """Each column's name, its cells, and whether it is declared to hold categories."""
    import narwhals

    frame = _open(data, "")
    return [
        (name, frame.get_column(name).to_list(), kind in (narwhals.Categorical, narwhals.Enum))
        for name, kind in frame.schema.items()
    ]


def types_by_column(data: Any) -> dict[Hashable, Any]:
    """Each column's narwhals type."""
    return dict(_without_empty_columns(_open(data, "")).schema.items())


def with_column(data: Any, name: Any, values: HostArray) -> Any:
    """The table with other values in one column."""
    import narwhals

    if is_pandas(data):
        (data := data.copy(deep=False))[name] = values
        return data
    frame = _open(data, "")
    return frame.with_columns(
        narwhals.new_series(name, values, backend=frame.implementation)
    ).to_native()


def has_categories(data: Any) -> bool:
    """Whether any column is declared to hold categories."""
    import narwhals

    return any(x in (narwhals.Categorical, narwhals.Enum) for x in _open(data, "").schema.values())


def split_dates(data: Any) -> tuple[Any, Any]:
    """The data, and the pandas index of their rows or None. A single column of dates becomes it."""
    columns = _open(data, "").iter_columns() if is_frame(data) and not _only_numbers(data) else ()
    others = (column for column in columns if not column.dtype.is_numeric())
    dated = [x for column in others if (x := _dated_index(column)) is not None]
    if len(dated) == 1:
        return split_column(data, dated[0].name, "")[0], dated[0]
    return data, data.index if is_pandas(data) else None


def _dated_index(column: Any) -> Any:
    import pandas as pd

    index = pd.Index(column.to_numpy(), name=column.name)
    if zone := getattr(column.dtype, "time_zone", None):  # NumPy has the times in UTC
        index = index.tz_localize("UTC").tz_convert(zone)
    return index if column.dtype.is_temporal() or read_dates(index) else None


def with_columns_of(data: Any, part: Any) -> Any:
    """The table with the values that `part` has for some of its columns."""
    return _open(data, "").with_columns(*_open(part, "").iter_columns()).to_native()


def category_order(column: Any) -> list[Hashable] | None:
    """The categories of a column, lowest first, if it is declared to have ordered ones."""
    kind: Any = getattr(column, "dtype", None)
    if getattr(kind, "ordered", False):  # pandas
        return list(kind.categories)
    if type(kind).__name__ == "Enum":  # polars
        return list(kind.categories.to_list())
    if type(column).__module__.startswith("pyarrow") and getattr(column.type, "ordered", False):
        whole = column.combine_chunks() if hasattr(column, "combine_chunks") else column
        return list(whole.dictionary.to_pylist())
    return None


def read_square(matrix: Any, name: str) -> tuple[HostArray, tuple[Hashable, ...]]:
    """A table with a row and a column for each variable, with its rows in its columns' order."""
    if is_pandas(matrix) and len(matrix) == matrix.shape[1]:
        refuse_repeats(list(matrix.columns), f" of {name}")
        rows, columns = list(matrix.index), list(matrix.columns)
        if set(rows) != set(columns):  # a file gives the same numbers as an index and as text
            rows, columns = list(map(str, rows)), list(map(str, columns))
        labelled = not (is_unlabelled(matrix.index) or is_unlabelled(matrix.columns))
        if labelled or set(rows) == set(columns):
            matrix = matrix.iloc[positions(columns, rows, f"The rows of {name}", "its columns")]
    return read_frame(matrix)


def read_frame(data: Any, where: str = "") -> tuple[HostArray, tuple[Hashable, ...]]:
    """A table's numbers and its column names. Gaps are NaN, and ordered text is 0, 1, 2, …."""
    if _only_numbers(data) and not _unnamed(names := tuple(data.columns.tolist())):
        refuse_repeats(names, where)
        values = data.to_numpy()
    else:
        values, names = _read_columns(_without_empty_columns(_open(data, where)), where)
    _warn_if_misread(names, where)
    tidy = tuple(name.strip() if isinstance(name, str) else name for name in names)
    return with_quiet_nans(values), tidy if len(set(tidy)) == len(tidy) else names


def _read_columns(frame: Any, where: str) -> tuple[HostArray, tuple[Hashable, ...]]:
    """The numbers and names of a narwhals frame. It refuses text, nominal categories and IDs."""
    import narwhals

    schema, text, ranked = frame.schema, {}, {}
    if not (names := tuple(schema)):
        raise InputError(f"The table{where} has no columns to fit.")
    for name, kind in schema.items():
        if kind.is_numeric() or kind == narwhals.Boolean:
            continue
        column = frame.get_column(name)
        cells, order = column.to_list(), category_order(column.to_native())
        if (word := first_non_number(cells)) is not None and order:
            place = {category: code for code, category in enumerate(order)}
            ranked[name] = [np.nan if is_missing(cell) else place[cell] for cell in cells]
        elif word is not None:
            text[repr(name)] = word
        elif kind == narwhals.Categorical and not order and column.drop_nulls().n_unique() > 2:
            raise InputError(
                f"Column {name!r}{where} holds categories in no order, so their numbers are only "
                "labels. Declare them ordered, or make them numbers, if they are quantities. "
                "Otherwise use jaxgraph.MixedGraph, or name the column in groups= or covariates=."
            )
    refuse_text(text, where, _separator_advice(names))
    if ranked:
        columns = [ranked.get(name) or frame.get_column(name).to_list() for name in names]
        values = np.array(columns, object).T
    else:
        with np.errstate(invalid="ignore"):  # widening a signalling NaN raises that flag
            values = frame.to_numpy()
    if values.dtype.kind == "O":
        values = cells_to_floats(values)
    for name, column in zip(names, values.T, strict=True):
        match = schema[name].is_integer() and ID_NAME.fullmatch(str(name))
        if match and match["plain"] is not None and 2 < len(column) == len(np.unique(column)):
            raise InputError(
                f"Column {name!r}{where} (such as {column[0]:.0f}) looks like a row ID. Drop it or "
                "make it the index; if it is a measurement, rename it."
            )
    return values, names


def _separator_advice(names: Sequence[Hashable]) -> str:
    """How to read the file again, if its header was not split; otherwise nothing."""
    if len(names) != 1 or not (mark := re.search(r"[;\t|]", str(names[0]))):
        return ""
    commas = ", and perhaps decimal=','" * (mark[0] == ";")
    return f"Its file was probably not split: read it with sep={mark[0]!r}{commas}."


def _warn_if_misread(names: Sequence[Any], where: str) -> None:
    """Warn if a table's names show that its file was read with the wrong settings."""
    if advice := _separator_advice(names):
        warn(f"The table{where} has the column {listing(map(repr, names))}. {advice}", InputWarning)
    if not all(
        isinstance(x, str) and re.fullmatch(r"-?\d+(\.\d+){0,2}(e-?\d+)?", x) for x in names
    ):
        return
    # Numbers in order, such as wavelengths or times, are names. Fractions in no order are not.
    steps = np.diff([float(".".join(name.split(".")[:2])) for name in names])
    if "." in "".join(names) and (steps > 0).any() and (steps < 0).any():
        warn(
            f"The column names{where} look like a row of data: {listing(map(repr, names), 4)}. If "
            "the file has no header, read it with header=None.",
            InputWarning,
        )


def like_frame(data: Any, values: HostArray) -> Any:
    """A table of the same kind, with the same names and index, that holds `values`."""
    import narwhals

    frame = _without_empty_columns(_open(data, ""))
    if is_pandas(data):
        return type(data)(values, data.index, frame.to_native().columns)
    return narwhals.from_numpy(values, frame.columns, backend=frame.implementation).to_native()


def by_variables(matrix: Any, variables: Sequence[Hashable] | None, name: str) -> Any:
    """A square table as an array in the order of `variables`; anything else as it is."""
    if not is_frame(matrix):
        return matrix
    values, own = read_square(matrix, name)
    order = order_for(variables, own, f"The columns of {name}", "the variables")
    return values[np.ix_(order, order)] if len(values) == len(own) else values
