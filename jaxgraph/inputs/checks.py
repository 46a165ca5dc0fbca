"""Faults in concrete data, each reported for all groups and columns at once."""

import os
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxgraph.core.sample import duplicated, variance_floor
from jaxgraph.core.status import InputError, InputWarning, Status
from jaxgraph.core.types import Array, HostArray, is_traced
from jaxgraph.inputs.groups import Block, Dataset, width
from jaxgraph.inputs.messages import listing, name_of, warn
from jaxgraph.inputs.moments import Moments

# A smaller fit is never refused, so the device need not be asked about its memory.
_ALWAYS_FITS = 2**28
# A correlation printed with two decimals can differ from its mirror image by this much.
_ASYMMETRY = 0.02
# Columns that must be dropped are all listed, up to this many, so that the list can be pasted.
_MOST_TO_DROP = 500
# A column takes part in a linear relation if its weight there is this share of the largest.
_TAKES_PART = 0.01
# A spread of a few units in the last place is the rounding of a constant.
CONSTANT_SPREAD = 4 * np.finfo(np.float64).eps


def check_shapes(dataset: Dataset) -> None:
    """Refuse groups that are too small, and question data that look like a covariance."""
    small = []
    for t, block in enumerate(dataset.blocks):
        n = block.n if isinstance(block, Moments) else len(block)
        if not is_traced(n) and not 2 <= n < np.inf:
            small.append(f"{n}{dataset.where(t)}")
        if isinstance(block, np.ndarray) and _looks_like_covariance(block):
            warn(
                f"The data{dataset.where(t)} are square and symmetric, but are read as "
                "observations. For a covariance, pass jaxgraph.Moments(covariance, n).",
                InputWarning,
            )
    if small:
        raise InputError(f"At least 2 rows (samples) are needed, but n_samples = {listing(small)}.")


def _looks_like_covariance(data: HostArray) -> bool:
    if not data.shape[0] == data.shape[1] > 1:
        return False
    return bool(np.allclose(data, data.T, rtol=1e-3, atol=0))


def _memory() -> float:
    """Bytes on the default device; infinite where the system does not say."""
    if limit := (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit"):
        return float(limit)
    try:
        return float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    except (AttributeError, ValueError, OSError):
        return np.inf


def check_memory(dataset: Dataset, bytes_per_entry: int) -> None:
    """Refuse a problem whose (k, p, p) arrays cannot fit, before any is made."""
    p = width(dataset.blocks[0])
    needed = bytes_per_entry * len(dataset.blocks) * p**2
    if needed > _ALWAYS_FITS and needed > (memory := _memory()):
        raise InputError(
            f"{p:,} variables need about {needed / 1e9:,.0f} GB of memory, and this device has "
            f"{memory / 1e9:,.0f} GB. Variables belong in columns: if yours are in rows, "
            "transpose the data. Otherwise keep fewer variables."
        )


def refuse_faulty_columns(dataset: Dataset, scales: Sequence[HostArray | None]) -> None:
    """Raise if a scale is zero or not finite. Traced groups have None for their scales."""
    names = dataset.labels.variables
    missing, constant = [], []
    for t, (block, scale) in enumerate(zip(dataset.blocks, scales, strict=True)):
        if scale is None:
            continue
        if not np.isfinite(scale).all():
            counts = _count_non_finite(block)
            columns = listing(f"{name_of(names, j)} ({counts[j]})" for j in np.flatnonzero(counts))
            if columns:
                missing.append(f"{counts.sum()}{dataset.where(t)}, in columns {columns}")
        if (scale == 0).any():
            columns = listing(
                (name_of(names, j) for j in np.flatnonzero(scale == 0)), _MOST_TO_DROP
            )
            constant.append(columns + dataset.where(t))
    faults = []
    if missing:
        faults.append(
            f"NaN or infinite values: {'; '.join(missing)}. Drop those rows or impute the values."
        )
    if constant:
        faults.append(f"Constant columns: {'; '.join(constant)}. Drop them; they have no variance.")
    if faults:
        raise InputError(" ".join(faults))


def refuse_unusable_rows(dataset: Dataset) -> None:
    """Raise for small groups, NaN, infinity and constant columns, without standardising."""
    check_shapes(dataset)

    def half_range(block: Any) -> HostArray:
        low, high = block.min(0).astype(float), block.max(0).astype(float)
        with np.errstate(invalid="ignore"):
            half = np.where(np.isfinite(low) & np.isfinite(high), high / 2 - low / 2, np.nan)
        return np.where(half <= CONSTANT_SPREAD * np.abs(high), 0, half)

    refuse_faulty_columns(
        dataset, [None if is_traced(block) else half_range(block) for block in dataset.blocks]
    )


def refuse_non_finite(dataset: Dataset) -> None:
    """Raise for NaN or infinity, in data whose columns may be constant."""
    counts = [None if is_traced(block) else _count_non_finite(block) for block in dataset.blocks]
    refuse_faulty_columns(dataset, [n if n is None else np.where(n, np.nan, 1) for n in counts])


def _count_non_finite(block: Block) -> HostArray:
    values = np.asarray(block.covariance if isinstance(block, Moments) else block)
    return np.asarray((~np.isfinite(values)).reshape(-1, values.shape[-1]).sum(0))


def check_covariance(covariance: HostArray, dataset: Dataset, group: int) -> None:
    """Refuse a matrix that rounding cannot have made out of a covariance."""
    names, where = dataset.labels.variables, dataset.where(group)
    variance = np.diag(covariance)
    if (variance < 0).any():
        columns = listing(name_of(names, j) for j in np.flatnonzero(variance < 0))
        raise InputError(f"The covariance{where} has negative variances, in columns {columns}.")
    skew = np.abs(covariance - covariance.T) > _ASYMMETRY * np.sqrt(np.outer(variance, variance))
    if skew.any():
        i, j = np.argwhere(skew)[0]
        raise InputError(
            f"The covariance{where} is not symmetric: between {name_of(names, i)} and "
            f"{name_of(names, j)} it has both {covariance[i, j]:.4g} and {covariance[j, i]:.4g}."
        )


def refuse_duplicates(dataset: Dataset, correlation: Array) -> None:
    """Raise, naming each copy beside the first column that it repeats."""
    names = dataset.labels.variables
    found = []
    copies: set[int] = set()
    for t, same in enumerate(np.asarray(duplicated(correlation))):
        first = same.argmax(1)
        later = np.flatnonzero(same.any(1) & (first < np.arange(len(same))))
        if later.size:
            pairs = (f"{name_of(names, first[j])} and {name_of(names, j)}" for j in later)
            found.append(listing(pairs, _MOST_TO_DROP) + dataset.where(t))
            copies.update(later)
    raise InputError(
        f"Duplicated (perfectly correlated) columns: {'; '.join(found)}. No finite estimate "
        f"exists. Drop [{listing((name_of(names, j) for j in sorted(copies)), _MOST_TO_DROP)}]."
    )


def question_determined(dataset: Dataset, correlation: Array, n: Array, harm: str) -> None:
    """Warn of columns that determine each other, in groups with rows enough to tell."""
    for t, matrix in enumerate(np.asarray(correlation, np.float64)):
        if n[t] <= len(matrix) + 1:
            continue
        floor = variance_floor(correlation.dtype)
        try:
            np.linalg.cholesky(matrix - floor * np.eye(len(matrix)))
        except np.linalg.LinAlgError:
            values, vectors = np.linalg.eigh(matrix)
            weight = np.linalg.norm(vectors[:, values <= floor], axis=1)
            tied = np.flatnonzero(weight > _TAKES_PART * weight.max())
            columns = listing(name_of(dataset.labels.variables, j) for j in tied)
            warn(
                f"Columns {columns}{dataset.where(t)} determine each other, as a total and its "
                f"parts do, or a full set of dummies. {harm} Drop one column of each such set.",
                InputWarning,
            )


def refuse_indefinite(dataset: Dataset, correlation: Array) -> None:
    """Raise, giving the smallest eigenvalue."""
    smallest = np.linalg.eigvalsh(np.asarray(correlation, np.float64))[:, 0]
    group = int(smallest.argmin())
    raise InputError(
        f"The smallest eigenvalue of the correlation matrix{dataset.where(group)} is "
        f"{smallest[group]:.3g}. {Status.INDEFINITE_COVARIANCE.message}"
    )
