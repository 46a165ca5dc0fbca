"""Turn other libraries' containers into arrays, tables and dicts of those."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from jaxgraph.inputs.messages import listing
from jaxgraph.launch.concrete import is_traced
from jaxgraph.status import InputError


def unwrap(data: Any, *arguments: Any) -> Any:
    """`data` in a form that the readers know. `arguments` may name annotations to keep as columns.

    Containers are known by their class's name, so that no optional library is imported.
    """
    kind = type(data).__name__
    if kind == "ndarray" and data.dtype.names:
        return _frame(data)
    if kind == "recarray":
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
    if getattr(cells, "isbacked", False) or not hasattr(cells, "to_df"):
        values = cells.X[:]  # reads it from the disk
        values = values.toarray() if hasattr(values, "toarray") else np.asarray(values)
        table = _frame(values, index=obs.index, columns=cells.var_names)
    else:
        table = cells.to_df()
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
