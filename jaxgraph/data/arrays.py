"""Turn other libraries' containers into arrays and tables, and arrays into numbers."""

from collections.abc import Hashable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgraph._core.launch import is_traced
from jaxgraph._core.status import InputError, listing
from jaxgraph._core.types import AnyArray, HostArray


def working_dtype(*arrays: AnyArray) -> np.dtype[Any]:
    """float64 if JAX allows it and some input is not a narrower float; otherwise float32."""
    narrow = all(jnp.issubdtype(a.dtype, jnp.floating) and a.dtype.itemsize <= 4 for a in arrays)
    return np.dtype(np.float32 if narrow else jax.dtypes.canonicalize_dtype(np.float64))


def precise(values: AnyArray) -> Any:
    """`values` as floats: float64 on the host, and the working type if they are traced."""
    return values.astype(working_dtype(values)) if is_traced(values) else np.asarray(values, float)


def is_pandas(data: Any) -> bool:
    """Whether `data` has a pandas index. This imports nothing."""
    return hasattr(data, "iloc")


def is_missing(value: Any) -> bool:
    """Whether one cell is None, NaN, NaT or pandas' NA."""
    if value is None or type(value).__name__ == "NAType":
        return True
    return bool(value != value)


def first_non_number(cells: Any) -> Any:
    """A cell that is neither a number nor missing, if any; text that is no number goes first."""
    number = (int, float, np.integer, np.floating, np.bool_)
    wrong = [
        cell.item() if isinstance(cell, np.str_) else cell
        for cell in cells
        if not (isinstance(cell, number) or type(cell).__name__ == "Decimal" or is_missing(cell))
    ]
    for cell in wrong:
        try:
            float(cell)
        except (TypeError, ValueError):
            return cell
    return wrong[0] if wrong else None


def cells_to_floats(cells: HostArray) -> HostArray:
    """An object array of numbers as float64, with NaN for what is missing."""
    try:
        return cells.astype(np.float64)
    except TypeError:  # pandas' NA has no float
        flat = [np.nan if is_missing(cell) else float(cell) for cell in cells.ravel()]
        return np.array(flat, np.float64).reshape(cells.shape)


def refuse_text(samples: dict[str, Any], where: str, advice: str = "") -> None:
    """Raise for columns that hold something other than numbers, given a sample of each."""
    if samples:
        shown = listing(f"{name} (such as {value!r})" for name, value in samples.items())
        advice = advice or (
            "Drop ID and text columns, unless an argument names them, and make answers in "
            "words an ordered categorical. Read numbers like '1,5' with decimal=',', and marks "
            "for a gap with na_values=. For nominal columns, use jaxgraph.MixedGraph."
        )
        raise InputError(f"These columns{where} are not numeric: {shown}. {advice}")


def with_quiet_nans(values: HostArray) -> HostArray:
    """`values` with `np.nan` for every NaN. R's NA is a signalling one, which derails `nanmin`."""
    with np.errstate(invalid="ignore"):
        if values.dtype.kind == "f" and np.isnan(values.max(initial=0)):
            return np.where(np.isnan(values), np.nan, values)
    return values


def as_numbers(data: Any, where: str = "") -> AnyArray:
    """A real array: on the host if the values are known, otherwise still traced."""
    if is_traced(data):
        values: AnyArray = jnp.asarray(data)
    elif hasattr(data, "toarray"):  # a SciPy sparse matrix; centring fills it in anyway
        values = data.toarray()
    elif isinstance(data, np.ma.MaskedArray):
        values = np.where(data.mask, np.nan, with_quiet_nans(data.data).astype(float))
    else:
        try:
            values = np.asarray(data)
        except ValueError as error:
            raise InputError(f"The rows{where} differ in length.") from error
    if values.dtype.kind == "V" and jnp.issubdtype(values.dtype, jnp.floating):
        return values.astype(np.float32)  # NumPy cannot compute in bfloat16 and its kin
    if values.dtype.kind == "c":
        raise InputError(f"Complex data{where} are not supported; pass real numbers.")
    if values.dtype.kind in "OSUMm":
        cells = np.asarray(data, dtype=object)
        columns = cells.reshape(-1, cells.shape[-1] if cells.ndim > 1 else 1).T
        found = {str(j): first_non_number(column) for j, column in enumerate(columns)}
        refuse_text({j: cell for j, cell in found.items() if cell is not None}, where)
        return cells_to_floats(cells)
    return with_quiet_nans(values) if isinstance(values, np.ndarray) else values


def some_columns(rows: AnyArray, most: int) -> Any:
    """Up to `most` columns, evenly spread."""
    return rows[:, :: -(-rows.shape[1] // most)]


def count_levels(rows: HostArray) -> HostArray:
    """The number of distinct values in each column."""
    ordered = np.sort(rows, axis=0)
    return np.asarray(1 + (ordered[1:] > ordered[:-1]).sum(0))


def unwrap(data: Any, *arguments: Any) -> Any:
    """`data` in a form that the readers know. `arguments` may name annotations to keep as columns.

    Containers are known by their class's name, so that no optional library is imported.
    """
    kind = type(data).__name__
    if kind in ("ndarray", "recarray") and data.dtype.names:
        return _frame(np.asarray(data))
    if kind == "AnnData":
        return _from_anndata(data, data.obs, arguments)
    if kind == "Raw" and hasattr(data, "var_names"):  # an AnnData's, which keeps it as `_adata`
        return _from_anndata(data, data._adata.obs, arguments)
    if kind == "RecordBatch":
        import pyarrow

        return pyarrow.Table.from_batches([data])
    if kind == "DataArray" and data.ndim == 2:
        return data.to_pandas()
    if kind in ("DataFrameGroupBy", "GroupBy"):
        return _from_groupby(data)
    if isinstance(data, Mapping):
        if holds_columns(data):
            return data if is_traced(dict(data)) else _from_columns(data)
        return {name: unwrap(member, *arguments) for name, member in data.items()}
    if isinstance(data, list | tuple) and data and not _is_cell(data[0]):
        return [unwrap(member, *arguments) for member in data]
    return data


def _is_cell(value: Any) -> bool:
    return (
        not isinstance(value, Mapping | list | tuple)
        and not getattr(value, "shape", None)
        and not hasattr(value, "covariance")
    )


def holds_columns(data: Any) -> bool:
    """Whether `data` is a dict of columns, and not of groups or subjects."""
    if not isinstance(data, Mapping) or not data:
        return False
    first = next(iter(data.values()))
    if isinstance(first, list | tuple | range):
        return bool(first) and _is_cell(first[0])
    return len(getattr(first, "shape", ())) == 1 and not getattr(
        getattr(first, "dtype", None), "names", None
    )


def _frame(values: Any, **labels: Any) -> Any:
    import pandas as pd

    return pd.DataFrame(values, **labels)


def _from_columns(columns: Mapping[Hashable, Any]) -> Any:
    lengths = {name: len(column) for name, column in columns.items()}
    if len(set(lengths.values())) > 1:
        shown = listing(f"{name!r} has {length}" for name, length in lengths.items())
        raise InputError(f"The columns differ in length: {shown}.")
    pandas_own = ("Series", "Categorical", "list")
    return _frame(
        {
            name: x if type(x).__name__ in pandas_own else np.asarray(x)
            for name, x in columns.items()
        }
    )


def _from_anndata(cells: Any, obs: Any, arguments: tuple[Any, ...]) -> Any:
    """Its X, beside those columns of its `obs` that the arguments name."""
    if cells.X is None:
        raise InputError("This AnnData has no X. Pass a layer, as its .to_df(layer=...).")
    values = as_numbers(cells.X[:])  # the slice reads a backed one from the disk
    table = _frame(values, index=obs.index, columns=cells.var_names)
    listed = [x if isinstance(x, list | tuple) else [x] for x in arguments]
    for name in (name for names in listed for name in names[: obs.shape[1]]):
        if isinstance(name, str) and name in obs.columns and name not in table.columns:
            table = table.assign(**{name: obs[name].array})
    return table


def _from_groupby(grouped: Any) -> dict[Hashable, Any]:
    """Each group's table, without the columns that it was grouped by."""
    if hasattr(grouped, "exclusions"):
        keys = list(grouped.exclusions)
        parts = [(name, table.drop(columns=keys, errors="ignore")) for name, table in grouped]
    else:  # polars, whose order is arbitrary unless it is asked to keep one
        by = [key for item in grouped.by for key in (item if isinstance(item, list) else [item])]
        keys = [key if isinstance(key, str) else key.meta.output_name() for key in by]
        parts = list(grouped.df.partition_by(keys, include_key=False, as_dict=True).items())
    return {
        name[0] if isinstance(name, tuple) and len(name) == 1 else name: table
        for name, table in parts
        if len(table)
    }
