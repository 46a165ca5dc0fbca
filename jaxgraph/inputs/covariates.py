"""Turn covariates into a design matrix, and regress it out of the variables."""

import datetime
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgraph.core.compiled import compiled
from jaxgraph.core.factor import eigh, inverse
from jaxgraph.core.linalg import outer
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
    """Replace each group's rows by their residuals on its design and an intercept.

    A column with gaps is regressed on the rows that it has. Ordinal columns must keep their levels,
    so for polychoric correlations the design is only set beside them.
    """
    refuse_unusable_rows(dataset)  # before the regression spreads a NaN down its column
    dataset = dataset._replace(roles=dataset.roles._replace(adjusted=True))
    bases: list[AnyArray] = []
    spent: list[Number] = []
    for t, (block, design) in enumerate(zip(dataset.blocks, designs, strict=True)):
        rows: Any = block
        basis: AnyArray
        used: Number
        if is_traced(rows, design):
            basis, used = _traced_basis(_near_zero(design, working_dtype(rows)))
        else:
            basis, used = _basis(np.asarray(design), dataset.where(t))
        bases.append(basis)
        spent.append(used)
    if dataset.recipe.correlation == "polychoric":
        return dataset._replace(spent=spent, held_fixed=[x * len(x) ** 0.5 for x in bases])
    blocks = [_residuals(dataset, t, basis) for t, basis in enumerate(bases)]
    return dataset._replace(blocks=blocks, spent=spent)


def _near_zero(values: Any, dtype: np.dtype[Any]) -> Array:
    """Cast after shifting, so that concrete values far from zero keep their digits."""
    values = values * 1.0
    xp: Any = jnp if is_traced(values) else np
    return jnp.asarray(values - xp.nanmin(values, 0), dtype)


def _basis(design: HostArray, where: str) -> tuple[AnyArray, Number]:
    """Orthonormal columns that span the centred design, and their number."""
    design = np.subtract(design, design[0], dtype=np.float64)
    design -= design.mean(0)
    spread = design.std(0)
    basis, sizes, _ = np.linalg.svd(design / np.where(spread > 0, spread, 1), full_matrices=False)
    basis = basis[:, sizes > _NEGLIGIBLE * sizes.max()]
    if len(basis) - (used := basis.shape[1]) < 3:
        raise InputError(
            f"The covariates{where} take {used} degrees of freedom, and there are {len(basis)} "
            "rows. Text becomes one dummy for each value; pass an ID as subjects= instead."
        )
    return basis, used


@compiled()
def _traced_basis(design: Array) -> tuple[Array, Array]:
    """As `_basis`, with zeros in place of the columns that repeat others."""
    design = standardize(design)[0]
    values, vectors = eigh(lax.stop_gradient(design.T @ design))
    kept = values > variance_floor(design.dtype) * values.max()
    basis = design @ (vectors * jnp.where(kept, lax.rsqrt(values), 0))
    # A Newton step changes nothing but the rounding, and gives the basis its derivative.
    return basis @ (3 * jnp.eye(len(kept), dtype=basis.dtype) - basis.T @ basis) / 2, kept.sum()


def _residuals(dataset: Dataset, group: int, basis: Any) -> Block:
    rows: Any = dataset.blocks[group]
    dtype, gaps = working_dtype(rows), dataset.recipe.missing != "error"
    if is_traced(rows, basis):
        return _traced_residuals(_near_zero(rows, dtype), basis, gaps)
    rows = np.subtract(rows, np.fmin.reduce(rows), dtype=np.float64)
    rows -= np.nanmean(rows, 0)
    left = (
        _left_of_gappy(rows, basis, np, np.linalg.inv) if gaps else rows - basis @ (basis.T @ rows)
    )
    if (explained := np.flatnonzero(np.nanstd(left, 0) < _NEGLIGIBLE * np.nanstd(rows, 0))).size:
        names = listing(name_of(dataset.labels.variables, j) for j in explained)
        raise InputError(
            f"The covariates determine these columns{dataset.where(group)}: {names}. Drop them."
        )
    return np.asarray(left, dtype)


@compiled("gaps")
def _traced_residuals(rows: Array, basis: Array, gaps: bool) -> Array:
    rows -= jnp.nanmean(rows, 0)
    left = _left_of_gappy(rows, basis, jnp, inverse) if gaps else rows - basis @ (basis.T @ rows)
    explained = jnp.nansum(left**2, 0) < variance_floor(rows.dtype) ** 2 * jnp.nansum(rows**2, 0)
    return jnp.where(explained, 0 * left, left)


def _left_of_gappy(rows: Any, basis: Any, xp: Any, invert: Callable[[Any], Any]) -> Any:
    basis = xp.hstack([basis, xp.full_like(rows[:, :1], len(rows) ** -0.5)])
    q, seen = basis.shape[1], (~xp.isnan(rows)).astype(rows.dtype)
    grams = (seen.T @ outer(basis).reshape(len(rows), -1)).reshape(-1, q, q)
    # The ridge serves a column that is missing wherever some dummy is on.
    inverses = invert(grams + variance_floor(rows.dtype) * xp.eye(q, dtype=rows.dtype))
    return rows - basis @ xp.einsum("pij,jp->ip", inverses, basis.T @ xp.where(seen > 0, rows, 0))
