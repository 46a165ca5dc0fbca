"""Turn covariates into a design matrix, and regress it out of the variables."""

import datetime
from collections.abc import Hashable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgraph.core.compiled import compiled
from jaxgraph.core.factor import eigh
from jaxgraph.core.sample import standardize, variance_floor
from jaxgraph.core.status import InputError
from jaxgraph.core.types import AnyArray, Array, HostArray, Number, is_traced
from jaxgraph.inputs.arrays import first_non_number, is_missing, working_dtype
from jaxgraph.inputs.checks import refuse_unusable_rows
from jaxgraph.inputs.frames import cells_by_column, is_frame
from jaxgraph.inputs.groups import Block, Dataset
from jaxgraph.inputs.labels import codes_of
from jaxgraph.inputs.messages import listing, name_of

# Of a standardised design, a singular value below this share of the largest is a repeat of other
# columns. The same share of a variable's spread is all that rounding leaves after an exact fit.
_NEGLIGIBLE = 1e-6


def read_design(covariates: Any, count: int) -> AnyArray:
    """A (count, q) matrix: numbers and dates as they are, and a dummy for each category."""
    design: AnyArray
    if is_traced(covariates):
        design = jnp.asarray(covariates)
        design = design[:, None] if design.ndim == 1 else design
    else:
        design = np.column_stack([_encode(*column) for column in _columns(covariates)])
    if design.ndim != 2 or len(design) != count:
        raise InputError(
            f"covariates needs one row for each of {count} rows; got {np.shape(covariates)}."
        )
    return design


def _columns(covariates: Any) -> Sequence[tuple[Hashable, Any, bool]]:
    if hasattr(covariates, "to_frame"):
        covariates = covariates.to_frame()
    if is_frame(covariates):
        return cells_by_column(covariates)
    cells = np.asarray(covariates, object)
    if cells.ndim not in (1, 2) or not cells.size:
        raise InputError(f"covariates must have shape (n,) or (n, q); got {cells.shape}.")
    return [(j, column, False) for j, column in enumerate(cells.reshape(len(cells), -1).T)]


def _encode(name: Hashable, cells: Sequence[Any], categorical: bool) -> HostArray:
    blank = [i for i, cell in enumerate(cells) if is_missing(cell) or cell in (np.inf, -np.inf)]
    if blank:
        raise InputError(
            f"Covariate {name!r} is missing or infinite in {len(blank)} rows (positions "
            f"{listing(blank, 10)}). Fill in or drop those rows."
        )
    if not categorical and all(isinstance(cell, datetime.date) for cell in cells):
        return np.array([(cell - cells[0]).total_seconds() for cell in cells])
    if not categorical and first_non_number(cells) is None:
        return np.array(cells, float)
    codes = codes_of(list(cells))
    return np.asarray(codes[:, None] == np.arange(codes.max() + 1), float)


def regress_out(dataset: Dataset, designs: Sequence[AnyArray]) -> Dataset:
    """Replace each group's rows by their residuals on its design and an intercept."""
    refuse_unusable_rows(dataset)  # before the regression spreads a NaN down its column
    blocks: list[Block] = []
    spent: list[Number] = []
    for t, (block, design) in enumerate(zip(dataset.blocks, designs, strict=True)):
        rows: Any = block
        dtype = working_dtype(rows)
        used: Number
        if is_traced(rows, design):
            left, used = _traced_residuals(_near_zero(rows, dtype), _near_zero(design, dtype))
        else:
            left, used = _residuals(rows, np.asarray(design), dataset, t)
        blocks.append(left.astype(dtype))
        spent.append(used)
    return dataset._replace(blocks=blocks, spent=spent, roles=dataset.roles._replace(adjusted=True))


def _near_zero(values: Any, dtype: np.dtype[Any]) -> Array:
    """Cast after shifting, so that concrete values far from zero keep their digits."""
    values = values * 1.0
    return jnp.asarray(values - values[0], dtype)


def _residuals(rows: HostArray, design: HostArray, dataset: Dataset, group: int) -> tuple[Any, int]:
    rows, design = (np.subtract(x, x[0], dtype=np.float64) for x in (rows, design))
    rows, design = rows - rows.mean(0), design - design.mean(0)
    spread = design.std(0)
    basis, sizes, _ = np.linalg.svd(design / np.where(spread > 0, spread, 1), full_matrices=False)
    basis = basis[:, sizes > _NEGLIGIBLE * sizes.max()]
    used, where = basis.shape[1], dataset.where(group)
    if len(rows) - used < 3:
        raise InputError(
            f"The covariates{where} take {used} degrees of freedom, and there are {len(rows)} "
            "rows. Text becomes one dummy for each value; pass an ID as subjects= instead."
        )
    left = rows - basis @ (basis.T @ rows)
    if (explained := np.flatnonzero(left.std(0) < _NEGLIGIBLE * rows.std(0))).size:
        names = listing(name_of(dataset.labels.variables, j) for j in explained)
        raise InputError(f"The covariates determine these columns{where}: {names}. Drop them.")
    return left, used


@compiled()
def _traced_residuals(rows: Array, design: Array) -> tuple[Array, Array]:
    design, rows = standardize(design)[0], rows - rows.mean(0)
    gram = design.T @ design
    values, vectors = eigh(lax.stop_gradient(gram))
    floor = variance_floor(rows.dtype)
    kept = values > floor * values.max()
    inverse = (vectors * jnp.where(kept, 1 / values, 0)) @ vectors.T
    inverse = 2 * inverse - inverse @ gram @ inverse  # the same matrix, with its derivative
    left = rows - design @ (inverse @ (design.T @ rows))
    explained = (left**2).sum(0) < floor**2 * (rows**2).sum(0)
    return jnp.where(explained, 0, left), kept.sum()
