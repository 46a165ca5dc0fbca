"""Turn covariates into a design matrix."""

import datetime
from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxgraph._core.launch import is_traced, namespace
from jaxgraph._core.status import InputError, listing
from jaxgraph._core.types import AnyArray, HostArray
from jaxgraph.data.arrays import first_non_number, is_missing
from jaxgraph.data.frames import cells_by_column, is_frame
from jaxgraph.data.labels import checked, codes_of, trimmed, warn_if_alike


class Design(NamedTuple):
    """A matrix with numbers and dates as they are, and a dummy for each category."""

    values: AnyArray
    terms: Sequence[tuple[Hashable, Hashable]]  # each column's covariate, and its category or None

    @classmethod
    def of_numbers(cls, values: AnyArray) -> "Design":
        """For (n, q) values."""
        return cls(values, [(j, None) for j in range(values.shape[1])])


def read_design(covariates: Any, count: int, kept: HostArray | None = None) -> Design:
    """The design, with a row for each of `count`, or for those that are `kept`."""
    traced, rows = is_traced(covariates), np.arange(count) if kept is None else kept
    columns = [] if traced else _columns(covariates)
    shape = jnp.asarray(covariates).shape if traced else (len(columns[0][1]),)
    if len(shape) not in (1, 2) or shape[0] != count:
        raise InputError(
            f"covariates needs one row for each of {count} rows; got {np.shape(covariates)}."
        )
    if traced:
        return Design.of_numbers(jnp.asarray(covariates).reshape(count, -1)[rows])
    parts = [_encode(*column, rows) for column in columns]
    terms = [(own[0], level) for own, part in zip(columns, parts, strict=True) for level in part]
    return Design(np.column_stack([x for part in parts for x in part.values()]), terms)


def on_shared_terms(designs: Sequence[Design]) -> list[AnyArray]:
    """Several groups' designs, with a column in the same place for each term that any has.

    Covariates are matched by name, or by position if their names differ.
    """
    names = [list(dict.fromkeys(name for name, _ in own.terms)) for own in designs]
    if len(set(map(len, names))) > 1:
        counts = listing(map(len, names))
        raise InputError(f"Every group needs the same covariates, but their numbers are {counts}.")
    names = names[:1] * len(names) if all(set(x) == set(names[0]) for x in names) else names
    places = [
        {(order.index(name), level): j for j, (name, level) in enumerate(own.terms)}
        for own, order in zip(designs, names, strict=True)
    ]
    terms = dict.fromkeys(term for own in places for term in own)
    return [
        namespace(values).pad(values, ((0, 0), (0, 1)))[:, [own.get(term, -1) for term in terms]]
        for (values, _), own in zip(designs, places, strict=True)
    ]


def _columns(covariates: Any) -> Sequence[tuple[Hashable, Any, bool]]:
    if hasattr(covariates, "to_frame"):
        covariates = covariates.to_frame()
    if is_frame(covariates):
        return cells_by_column(covariates)
    cells = np.asarray(covariates, object)
    if cells.ndim not in (1, 2) or not cells.size:
        raise InputError(f"covariates must have shape (n,) or (n, q); got {cells.shape}.")
    return [(j, column, False) for j, column in enumerate(cells.reshape(len(cells), -1).T)]


def _encode(
    name: Hashable, cells: Sequence[Any], categorical: bool, rows: HostArray
) -> dict[Hashable, HostArray]:
    cells = [cells[i] for i in rows.tolist()]
    blank = [rows[i] for i, x in enumerate(cells) if is_missing(x) or x in (np.inf, -np.inf)]
    if blank:
        raise InputError(
            f"Covariate {name!r} is missing or infinite in {len(blank)} rows (positions "
            f"{listing(blank, 10)}). Fill in or drop those rows."
        )
    if not categorical and all(isinstance(cell, datetime.date) for cell in cells):
        import pandas as pd

        return {None: np.array([pd.Timestamp(cell).timestamp() for cell in cells])}
    if not categorical and first_non_number(cells) is None:
        return {None: np.array(cells, float)}
    codes = codes_of(levels := list(map(trimmed, cells)))
    return {level: 1.0 * (codes == code) for code, level in enumerate(dict.fromkeys(levels))}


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


def rows_by_label(
    groups: Any, count: int, positions: HostArray | None = None
) -> dict[Hashable, HostArray]:
    """The rows of each group, with groups in order of first appearance."""
    rows = defaultdict(list)
    for i, label in enumerate(checked(label_cells(groups, count, "group"), "group", positions)):
        rows[label].append(i)
    warn_if_alike(rows, "separate groups")
    return {label: np.array(index) for label, index in rows.items()}
