"""Regress covariates out of the variables."""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgraph.inputs.checking.faults import refuse_unusable_rows
from jaxgraph.inputs.messages import listing, name_of
from jaxgraph.inputs.reading.arrays import working_dtype
from jaxgraph.inputs.reading.groups import (
    Block,
    Dataset,
)
from jaxgraph.inputs.reading.study import read_unadjusted
from jaxgraph.numerics.factor import eigh, inverse
from jaxgraph.numerics.linalg import outer, variance_floor
from jaxgraph.runtime.program import compiled
from jaxgraph.runtime.types import AnyArray, Array, HostArray, Number, is_traced, namespace
from jaxgraph.sample import Recipe, standardize
from jaxgraph.status import InputError

# Of a standardised design, a singular value below this share of the largest is a repeat of other
# columns. The same share of a variable's spread is all that rounding leaves after an exact fit.
_NEGLIGIBLE = 1e-6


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
    xp = namespace(values)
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


def read_study(data: Any, groups: Any, subjects: Any, covariates: Any, recipe: Recipe) -> Dataset:
    """Read groups of rows, note each row's subject, and regress out the covariates."""
    dataset, designs = read_unadjusted(data, groups, subjects, covariates)
    dataset = dataset._replace(recipe=recipe)
    return dataset if designs is None else regress_out(dataset, designs)
