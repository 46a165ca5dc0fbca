"""Turn covariates into a design matrix."""

import datetime
from collections.abc import Hashable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxgraph.backend.types import AnyArray, HostArray
from jaxgraph.inputs.messages import listing
from jaxgraph.inputs.reading.arrays import first_non_number, is_missing
from jaxgraph.inputs.reading.frames import cells_by_column, is_frame
from jaxgraph.inputs.reading.labels import codes_of
from jaxgraph.inputs.reading.matching import trimmed
from jaxgraph.launch.concrete import is_traced
from jaxgraph.status import InputError


def read_design(covariates: Any, count: int, kept: HostArray | None = None) -> AnyArray:
    """A matrix with numbers and dates as they are, and a dummy for each category.

    It has a row for each of `count`, or for those that are `kept`.
    """
    return read_named_design(covariates, count, kept)[0]


def read_named_design(
    covariates: Any, count: int, kept: HostArray | None
) -> tuple[AnyArray, list[Hashable]]:
    """`read_design`, and unless it is traced, the covariate that each column comes from."""
    traced, rows = is_traced(covariates), np.arange(count) if kept is None else kept
    columns = [] if traced else _columns(covariates)
    shape = jnp.asarray(covariates).shape if traced else (len(columns[0][1]),)
    if len(shape) not in (1, 2) or shape[0] != count:
        raise InputError(
            f"covariates needs one row for each of {count} rows; got {np.shape(covariates)}."
        )
    if traced:
        return jnp.asarray(covariates).reshape(count, -1)[rows], []
    parts = [_encode(*column, rows).reshape(len(rows), -1) for column in columns]
    names = [own[0] for own, part in zip(columns, parts, strict=True) for _ in part.T]
    return np.hstack(parts), names


def _columns(covariates: Any) -> Sequence[tuple[Hashable, Any, bool]]:
    if hasattr(covariates, "to_frame"):
        covariates = covariates.to_frame()
    if is_frame(covariates):
        return cells_by_column(covariates)
    cells = np.asarray(covariates, object)
    if cells.ndim not in (1, 2) or not cells.size:
        raise InputError(f"covariates must have shape (n,) or (n, q); got {cells.shape}.")
    return [(j, column, False) for j, column in enumerate(cells.reshape(len(cells), -1).T)]


def _encode(name: Hashable, cells: Sequence[Any], categorical: bool, rows: HostArray) -> HostArray:
    cells = [cells[i] for i in rows.tolist()]
    blank = [rows[i] for i, x in enumerate(cells) if is_missing(x) or x in (np.inf, -np.inf)]
    if blank:
        raise InputError(
            f"Covariate {name!r} is missing or infinite in {len(blank)} rows (positions "
            f"{listing(blank, 10)}). Fill in or drop those rows."
        )
    if not categorical and all(isinstance(cell, datetime.date) for cell in cells):
        return np.array([(cell - cells[0]).total_seconds() for cell in cells])
    if not categorical and first_non_number(cells) is None:
        return np.array(cells, float)
    codes = codes_of(map(trimmed, cells))
    return np.asarray(codes[:, None] == np.arange(codes.max() + 1), float)
