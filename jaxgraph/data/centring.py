"""Remove each subject's mean or the mean subject, and regress covariates out."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgraph._core.launch import compiled, is_traced, namespace
from jaxgraph._core.numerics.factor import eigh, inverse
from jaxgraph._core.numerics.linalg import outer, variance_floor
from jaxgraph._core.numerics.segments import segment_sums
from jaxgraph._core.status import InputError, listing, name_of
from jaxgraph._core.types import AnyArray, Array, HostArray, Number
from jaxgraph.data.arrays import precise, working_dtype
from jaxgraph.data.dataset import Dataset
from jaxgraph.data.doubts import warn_if_ordinal, warn_if_scales_differ
from jaxgraph.data.faults import refuse_unusable_rows
from jaxgraph.data.sample import standardize

# Of a standardised design, a singular value below this share of the largest is a repeat of other
# columns. The same share of a variable's spread is all that rounding leaves after an exact fit.
_NEGLIGIBLE = 1e-6


def sums_by(terms: Any, codes: Any, count: int | None = None) -> Any:
    """For each code, the sum of its rows' (n, p) terms. No dummies are formed."""
    if is_traced(terms, codes):
        return segment_sums(terms, codes, count or int(codes.max()) + 1, ordered=False)
    from scipy.sparse import csc_array

    return csc_array((np.ones(len(codes)), codes, np.arange(len(codes) + 1))) @ terms


def _means(values: Any, codes: HostArray, weights: Any, gaps: bool) -> Any:
    """For each code, the weighted mean of its rows' (n, p) values."""
    xp = namespace(values, weights)

    def sums(terms: Any) -> Any:
        return sums_by(terms if weights is None else terms * weights[:, None], codes)

    seen = ~xp.isnan(values) if gaps else np.ones((len(codes), 1), bool)
    total = sums(seen.astype(values.dtype)).astype(values.dtype)
    return sums(xp.where(seen, values, 0) if gaps else values) / xp.where(total > 0, total, 1)


def less_means(values: Any, codes: HostArray, weights: Any, gaps: bool = False) -> Any:
    """Each row, less the mean of the rows with its code."""
    values = precise(values)
    # Shifting first makes a constant exactly zero and spares digits.
    first = np.unique(codes, return_index=True)[1]
    shift = _means(values, codes, weights, gaps) if gaps else values[first]
    values = values - shift[codes]
    return values - _means(values, codes, weights, gaps)[codes]


def unit_scaled(values: Any) -> Any:
    """Each column with mean 0 and variance 1 among the values that it has. A constant is 0."""
    xp = namespace(values)
    values = values - xp.nanmin(values, 0)
    spread = xp.nanstd(values, 0)
    return (values - xp.nanmean(values, 0)) / xp.where(spread == 0, 1, spread)


def _times(units: HostArray) -> HostArray:
    """Each row's place in its series, where subjects of one length follow each other."""
    return np.arange(len(units)) % (len(units) // (units.max() + 1))


def _centred(raw: Dataset, codes: list[HostArray], scales: list[Any]) -> Dataset:
    """Each row, less the mean of its stratum: the rows that share its code."""
    gaps, blocks = raw.method.missing != "error", []
    weights = raw.weights or [None] * len(codes)
    for t, rows in enumerate(raw.arrays):
        if isinstance(rows, np.ndarray) and raw.method.correlation == "polychoric":
            warn_if_ordinal(rows, raw.where(t))
        scaled = rows if scales[t] is None else rows / scales[t]
        blocks.append(less_means(scaled, codes[t], weights[t], gaps).astype(working_dtype(rows)))
    return raw._replace(blocks=blocks, as_read=raw.arrays, strata=codes)


def within_subjects(raw: Dataset) -> Dataset:
    """Centre the rows as a dummy for each subject would."""
    if raw.units is None:
        raise InputError(
            "center='subject' subtracts each subject's own mean within its group, so it needs "
            "subjects= with two or more rows for some subject."
        )
    refuse_unusable_rows(raw)  # names faulty cells before centring spreads them
    dataset = _centred(raw, raw.units, [None] * len(raw.units))
    for t, (rows, given) in enumerate(zip(dataset.arrays, raw.arrays, strict=True)):
        if not is_traced(rows) and (fixed := _largest(rows) <= 1e-14 * _largest(given)).any():
            names = listing(name_of(raw.labels.variables, j) for j in np.flatnonzero(fixed))
            raise InputError(
                f"These columns{raw.where(t)} never change within a subject, so center='subject' "
                f"leaves nothing of them: {names}. Drop them."
            )
    means: list[Any] = [count - 1 for count in raw.unit_counts]
    return dataset._replace(spent=means, roles=raw.roles._replace(centred=True))


def _largest(rows: AnyArray) -> HostArray:
    return np.asarray(np.fmax.reduce(np.abs(np.asarray(rows) * 1.0)))


def centre_series(raw: Dataset, center: str, scale_subjects: bool) -> Dataset:
    """Centre, and perhaps scale, subjects whose rows follow each other in time order."""
    refuse_unusable_rows(raw)
    assert raw.units is not None
    gaps, scales = raw.method.missing != "error", []
    for t, (rows, units) in enumerate(zip(raw.arrays, raw.units, strict=True)):
        lengths, weights = np.bincount(units).tolist(), raw.weights and raw.weights[t]
        if center == "group" and (len(set(lengths)) > 1 or len(lengths) < 2):
            raise InputError(
                "center='group' subtracts the mean subject, so it needs two or more of equal "
                f"length; the lengths{raw.where(t)} are {listing(lengths, 10)}. Use "
                "center='subject', with scale_subjects=True if their scales differ too."
            )
        variance = _means(less_means(rows, units, weights, gaps) ** 2, units, weights, gaps)
        xp = namespace(variance)
        scales.append(
            xp.sqrt(xp.where(variance > 0, variance, 1))[units] if scale_subjects else None
        )
        if not scale_subjects and not is_traced(variance):
            warn_if_scales_differ(np.sqrt(np.median(variance, axis=1)), raw.where(t))
    codes = raw.units if center == "subject" else list(map(_times, raw.units))
    dataset = _centred(raw, codes, scales)
    return dataset._replace(mean_subject_removed=center == "group")


def regress_out(dataset: Dataset) -> Dataset:
    """Replace each group's rows by their weighted residuals on its design and an intercept.

    A column with gaps is regressed on the rows that it has. Ordinal columns must keep their levels,
    so for polychoric correlations the design is only set beside them, unless they were centred.
    """
    designs = dataset.designs
    assert designs is not None
    if dataset.strata is not None:  # the covariates are centred as the rows were
        sampling = dataset.weights or [None] * len(designs)
        designs = list(map(less_means, designs, dataset.strata, sampling))
    refuse_unusable_rows(dataset)  # before the regression spreads a NaN down its column
    dataset = dataset._replace(roles=dataset.roles._replace(adjusted=True))
    weights = dataset.weights or [np.ones(len(design)) for design in designs]
    shares = [own / own.sum() for own in weights]
    bases: list[AnyArray] = []
    spent: list[Number] = []
    for t, (rows, design) in enumerate(zip(dataset.arrays, designs, strict=True)):
        before: Any = dataset.spent[t] if dataset.spent else 0
        basis, used = basis_of(design, rows, shares[t], before, dataset.where(t))
        bases.append(basis)
        spent.append(before + used)
    units: Any = dataset.units or [None] * len(bases)
    dataset = dataset._replace(leverage=list(map(_leverage, bases, shares, units)))
    if dataset.method.correlation == "polychoric" and dataset.strata is None:
        return dataset._replace(spent=spent, held_fixed=bases)
    blocks: list[Any] = [_residuals(dataset, t, basis, shares[t]) for t, basis in enumerate(bases)]
    return dataset._replace(blocks=blocks, spent=spent, as_read=dataset.as_read or dataset.arrays)


def basis_of(
    design: Any, rows: Any, shares: Any, spent: int, where: str
) -> tuple[AnyArray, Number]:
    """`_basis`, or `_traced_basis` if the design or the weights are traced."""
    design, dtype = _near_zero(design), working_dtype(rows)
    if is_traced(design, shares):
        return _traced_basis(design.astype(dtype), shares.astype(dtype))
    basis, used = _basis(design, shares, spent, where)
    return basis.astype(dtype) if is_traced(rows) else basis, used


def _leverage(basis: Any, shares: Any, units: HostArray | None) -> Any:
    """About q / n for q covariates of n rows, but q / (m − 1) if they describe m subjects."""
    parts = basis * shares[:, None].astype(basis.dtype)
    if units is None:
        return (parts**2).sum()
    return (sums_by(parts, units) ** 2).sum() * (units.max().item() + 1) / units.max().item()


def _near_zero(values: AnyArray) -> Any:
    """Less each column's least value, so that values far from zero keep their digits in a cast."""
    return (values := precise(values)) - namespace(values).nanmin(values, 0)


def _basis(design: HostArray, shares: HostArray, spent: int, where: str) -> tuple[AnyArray, Number]:
    """Uncorrelated columns of variance 1 that span the centred design, and their number."""
    design -= shares @ design
    spread, root = np.sqrt(shares @ design**2), np.sqrt(shares)[:, None]
    basis, sizes, _ = np.linalg.svd(root * design / np.where(spread > 0, spread, 1), False)
    basis = basis[:, sizes > _NEGLIGIBLE * sizes.max()] / root
    if len(basis) - spent - (used := basis.shape[1]) < 3:
        raise InputError(
            f"The covariates{where} take {spent + used} degrees of freedom, and there are "
            f"{len(basis)} rows. Text becomes one dummy for each value; pass an ID as subjects= "
            "instead."
        )
    return basis, used


@compiled()
def _traced_basis(design: Array, shares: Array) -> tuple[Array, Array]:
    """As `_basis`, with zeros in place of the columns that repeat others."""
    design = standardize(design, shares)[0]
    values, vectors = eigh(lax.stop_gradient((design.T * shares) @ design))
    kept = values > variance_floor(design.dtype) * values.max()
    basis = design @ (vectors * jnp.where(kept, lax.rsqrt(values), 0))
    # A Newton step changes nothing but the rounding, and gives the basis its derivative.
    gram = (basis.T * shares) @ basis
    return basis @ (3 * jnp.eye(len(kept), dtype=basis.dtype) - gram) / 2, kept.sum()


def _residuals(dataset: Dataset, group: int, basis: Any, shares: Any) -> AnyArray:
    """A column that the covariates determine is refused; under a trace it becomes zeros."""
    rows, xp = dataset.arrays[group], namespace(dataset.arrays[group], basis)
    dtype, gaps = working_dtype(rows), dataset.method.missing != "error"
    rows = _near_zero(rows)
    if xp is jnp:
        rows, shares = jnp.asarray(rows, dtype), jnp.asarray(shares, dtype)
    rows -= xp.nanmean(rows, 0)
    if gaps and dataset.strata:
        left = _residuals_within(dataset.strata[group], rows, basis, shares)
    else:
        left = _pooled_residuals(gaps, rows, basis, shares)
    floor = _NEGLIGIBLE if xp is np else variance_floor(dtype)
    explained = xp.nansum(left**2, 0) < floor**2 * xp.nansum(rows**2, 0)
    if xp is np and explained.any():
        columns = (name_of(dataset.labels.variables, j) for j in np.flatnonzero(explained))
        raise InputError(
            f"The covariates determine these columns{dataset.where(group)}: "
            f"{listing(dict.fromkeys(columns))}. Drop them."
        )
    return (left * ~explained).astype(dtype)  # type: ignore[no-any-return]


def _ridged_inverse(grams: Any) -> Any:
    """The ridge serves a column that is missing wherever some dummy is on."""
    grams = grams + variance_floor(grams.dtype) * np.eye(grams.shape[-1], dtype=grams.dtype)
    return inverse(grams) if is_traced(grams) else np.linalg.inv(grams)


def _residuals_within(strata: HostArray, rows: Any, basis: Any, shares: Any) -> Any:
    """Each column was centred over the rows that it has, so its covariates must be too."""
    xp, (n, p), q = namespace(rows), rows.shape, basis.shape[1]
    seen = xp.where(xp.isnan(rows)[..., None], np.nan, basis[:, None]).reshape(n, p * q)
    own = xp.nan_to_num(less_means(seen, strata, shares, gaps=True)).reshape(n, p, q).swapaxes(0, 1)
    products = (own.mT * shares) @ xp.nan_to_num(rows).T[..., None]
    return rows - (own @ (_ridged_inverse((own.mT * shares) @ own) @ products))[..., 0].T


def _pooled_residuals(gaps: bool, rows: Any, basis: Any, shares: Any) -> Any:
    xp = namespace(rows)
    basis = xp.hstack([basis, xp.ones_like(rows[:, :1])])
    if not gaps:
        return rows - basis @ ((basis.T * shares) @ rows)
    q, seen = basis.shape[1], ~xp.isnan(rows)
    grams = ((seen.T * shares) @ outer(basis).reshape(len(rows), -1)).reshape(-1, q, q)
    products = (basis.T * shares) @ xp.where(seen, rows, 0)
    return rows - basis @ xp.einsum("pij,jp->ip", _ridged_inverse(grams), products)
