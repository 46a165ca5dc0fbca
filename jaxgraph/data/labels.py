"""Labels that come one to a row, such as groups and subjects."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np

from jaxgraph._core.launch import is_traced
from jaxgraph._core.status import InputError, InputWarning, listing, warn
from jaxgraph._core.types import HostArray
from jaxgraph.data.arrays import is_missing
from jaxgraph.data.frames import cells_by_column, is_frame
from jaxgraph.data.matching import by_name, is_unlabelled, trimmed


def in_row_order(table: Any, values: Any, name: str) -> Any:
    """`values` in the order of the rows of `table`, if both have a pandas index.

    An index that is merely 0, 1, 2, … says nothing if it fails to match, or if both are such.
    Position then decides.
    """
    if hasattr(table, "iloc") and isinstance(values, Mapping):
        return by_name(values, list(table.index), f"The keys of {name}", "the data's index")
    if not (hasattr(table, "iloc") and hasattr(values, "iloc")):
        return values
    rows, own = table.index, values.index
    if rows.equals(own) or (is_unlabelled(rows) and is_unlabelled(own)):
        return values
    absent = rows[~rows.isin(own)] if rows.nlevels == own.nlevels else rows
    if own.is_unique and not len(absent):
        return values.loc[rows]
    if is_unlabelled(rows) or is_unlabelled(own):
        return values
    fault = f"lacks {listing(map(repr, absent), 5)}" if len(absent) else "has repeated labels"
    raise InputError(
        f"The index of {name} does not match the data's: it {fault}. To match rows by position, "
        "pass its .to_numpy()."
    )


def label_cells(labels: Any, count: int, kind: str) -> HostArray:
    """One label for each of `count` rows, as objects. `kind` is "group" or "subject"."""
    if is_traced(labels):
        raise InputError(
            f"{kind.title()} labels fix array shapes, so they cannot be traced; close over them."
        )
    labels = _cells(labels)
    if labels.shape != (count,):
        raise InputError(
            f"{kind.rstrip('s')}s needs one label for each of {count} rows; got {labels.shape}."
        )
    return labels  # type: ignore[no-any-return]


def checked(labels: HostArray, kind: str, positions: HostArray | None = None) -> HostArray:
    """The labels without spaces around them. None may be blank."""
    distinct = set(labels)
    if any(map(is_blank, distinct)):
        blank = [i for i, label in enumerate(labels) if is_blank(label)]
        shown = listing(blank if positions is None else positions[blank], 10)
        raise InputError(
            f"The {kind} label is missing in {len(blank)} rows (positions {shown}). "
            "Label or drop them."
        )
    plain = {x: trimmed(x.item() if isinstance(x, np.generic) else x) for x in distinct}
    return np.fromiter(map(plain.get, labels), object, len(labels))


def read_labels(labels: Any, count: int, kind: str) -> list[Hashable]:
    """`label_cells`, `checked`."""
    return list(checked(label_cells(labels, count, kind), kind))


def _cells(labels: Any) -> HostArray:
    """Labels as an array of objects, in which a tuple or a table's row is one label."""
    if is_frame(labels):
        columns = [cells for _, cells, _ in cells_by_column(labels)]
        labels = columns[0] if len(columns) == 1 else list(zip(*columns, strict=True))
    elif isinstance(labels, np.ndarray) and labels.dtype.kind in "Mm" and labels.ndim == 1:
        import pandas as pd

        labels = list(pd.Index(labels))  # NumPy would turn nanoseconds into integers
    elif hasattr(labels, "to_pylist"):
        labels = labels.to_pylist()
    elif hasattr(labels, "to_list"):
        labels = labels.to_list()
    if isinstance(labels, list | tuple) and labels and isinstance(labels[0], tuple):
        return np.fromiter(labels, object, len(labels))
    return np.asarray(labels, object)


def is_blank(label: Hashable) -> bool:
    """Whether a label, or any part of it, is missing."""
    if isinstance(label, tuple):
        return any(map(is_blank, label))
    return is_missing(label) or not str(label).strip()


def codes_of(labels: Iterable[Hashable]) -> HostArray:
    """Number the labels from 0, in order of first appearance."""
    labels = list(labels)
    codes = {label: code for code, label in enumerate(dict.fromkeys(labels))}
    return np.fromiter(map(codes.get, labels), np.int32, len(labels))


def warn_if_alike(labels: Iterable[Hashable], fate: str) -> None:
    """Name the distinct labels that may be one, spelled in several ways."""
    spellings = defaultdict(list)
    for label in labels:
        spellings["".join(str(label).casefold().split())].append(repr(label))
    if alike := [" and ".join(same) for same in spellings.values() if len(same) > 1]:
        warn(
            f"These labels differ only by case or inner spaces, and are fitted as {fate}: "
            f"{listing(alike)}.",
            InputWarning,
        )


def rows_by_label(
    groups: Any, count: int, positions: HostArray | None = None
) -> dict[Hashable, HostArray]:
    """The rows of each group, with groups in order of first appearance."""
    rows = defaultdict(list)
    for i, label in enumerate(checked(label_cells(groups, count, "group"), "group", positions)):
        rows[label].append(i)
    warn_if_alike(rows, "separate groups")
    return {label: np.array(index) for label, index in rows.items()}
