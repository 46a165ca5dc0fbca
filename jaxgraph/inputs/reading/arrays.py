"""Turn anything array-like into floating-point numbers."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgraph.backend.types import AnyArray, HostArray
from jaxgraph.inputs.messages import listing
from jaxgraph.launch.concrete import is_traced
from jaxgraph.status import InputError


def working_dtype(*arrays: AnyArray) -> np.dtype[Any]:
    """float64 if JAX allows it and some input is not a narrower float; otherwise float32."""
    narrow = all(jnp.issubdtype(a.dtype, jnp.floating) and a.dtype.itemsize <= 4 for a in arrays)
    return np.dtype(np.float32 if narrow else jax.dtypes.canonicalize_dtype(np.float64))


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


def count_levels(rows: HostArray) -> HostArray:
    """The number of distinct values in each column."""
    ordered = np.sort(rows, axis=0)
    return np.asarray(1 + (ordered[1:] > ordered[:-1]).sum(0))
