"""Read one series of values in time order."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxgraph._core.launch import is_traced, namespace
from jaxgraph._core.status import InputError, listing
from jaxgraph._core.types import HostArray
from jaxgraph.data.arrays import as_numbers, precise, unwrap, working_dtype
from jaxgraph.data.dataset import Dataset, rank, read_one_group
from jaxgraph.data.dates import time_order
from jaxgraph.data.frames import split_dates
from jaxgraph.data.regression import read_vector
from jaxgraph.data.suspects import leaves_out_totals, with_last_row_blank


@dataclass(frozen=True, eq=False)
class Index:
    """A pandas index with the positions that sort it in time, hashable so that a result has it."""

    labels: Any
    order: HostArray | None = None  # None if the rows are taken as they were given

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Index) and self.labels.equals(other.labels)

    def __hash__(self) -> int:
        return len(self.labels)


def in_time(index: Index | None, rows: Any) -> Any:
    """Rows that are as given, in time order."""
    return rows if index is None or index.order is None else rows[index.order]


def as_given(index: Index | None, values: Any, axis: int = -1) -> Any:
    """Values that are in time order, in the order of the rows as given."""
    if index is None or index.order is None:
        return values
    return namespace(values).asarray(values).take(index.order.argsort(), axis)


def given_positions(index: Index | None, places: Any) -> Any:
    """Where the rows at these places in time were given. A negative place stays −1."""
    if index is None or index.order is None:
        return places
    xp = namespace(places)
    return xp.where((places := xp.asarray(places)) < 0, -1, xp.asarray(index.order)[places])


def _sorted(rows: Any, labels: Any) -> tuple[Any, Index | None]:
    """The rows in time order, with a gap for any totals; and their index."""
    if totals := leaves_out_totals(rows, ""):
        rows = with_last_row_blank(rows)
    if labels is None:
        return rows, None
    order = time_order(labels[:-1] if totals else labels, blanks=True)
    index = Index(labels, np.append(order, len(order)) if totals and order is not None else order)
    return in_time(index, rows), index


def read_series(data: Any) -> tuple[Any, Any, Index | None]:
    """Read a series in time order. Returns it less an origin, that origin, and any index.

    The origin is one of its own values, taken off before the cast so that no digits are lost.
    """
    data, labels = split_dates(unwrap(data))
    y = read_vector(data, "y", " For the changes of a whole table, use DistributionChanges.")
    if not is_traced(y) and not (finite := np.isfinite(y)).all():
        if (infinite := np.flatnonzero(np.isinf(y))).size:
            raise InputError(
                f"y has {infinite.size} infinite values (positions {listing(infinite, 10)}). Set "
                "them to NaN, which is skipped as a gap."
            )
        if not finite.any():
            raise InputError("y has no observed values; they are all NaN.")
    dtype = working_dtype(y)
    y, index = _sorted(y if y.dtype == np.float32 else precise(y), labels)
    origin = _middle_value(y)
    return (y - origin).astype(dtype, copy=False), origin.astype(dtype), index


def read_table_in_time(data: Any) -> tuple[Dataset, Index | None]:
    """Read a series or a table in time order, with any index."""
    data = unwrap(data)
    data, labels = split_dates(data.to_frame() if hasattr(data, "to_frame") else data)
    dataset = read_one_group(as_numbers(data)[:, None] if rank(data) == 1 else data)
    if not dataset.arrays:
        raise InputError("A series needs rows of data, and Moments has none.")
    rows, index = _sorted(dataset.arrays[0], labels)
    return dataset._replace(blocks=[rows]), index


def _middle_value(y: Any) -> Any:
    """The median of about a hundred of the values, so that a fill code cannot become the origin."""
    xp = namespace(y)
    some = xp.append(y[:: -(-len(y) // 101)], y[xp.isfinite(y).argmax()])
    return xp.sort(some)[(~xp.isnan(some)).sum() // 2]
