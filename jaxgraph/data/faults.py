"""Refuse data and penalties that cannot be fitted, naming every faulty group and column."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxgraph._core.launch import devices, is_traced, namespace
from jaxgraph._core.numerics.linalg import variance_floor
from jaxgraph._core.status import InputError, InputWarning, Status, by_group, listing, name_of, warn
from jaxgraph._core.types import Array, HostArray
from jaxgraph.data.arrays import precise
from jaxgraph.data.dataset import Block, Dataset, Moments, width
from jaxgraph.data.frames import by_variables
from jaxgraph.data.sample import EIGENVALUE_SLACK, duplicated

# Columns that must be dropped are listed up to this many, so that the list can be pasted.
_MOST_TO_DROP = 50
_FAULTS = {
    "empty": (
        "Empty columns: {}. Drop them. If each line of the file ends in a separator that the "
        "header lacks, read it with index_col=False."
    ),
    "gaps": "NaN values: {}. {advice}",
    "infinite": "Infinite values: {}. The logarithm of zero is a common cause. Mend or drop them.",
    "constant": "Constant columns: {}. Drop them; they have no variance.",
}
# A spread of a few units in the last place is the rounding of a constant.
CONSTANT_SPREAD = 4 * np.finfo(np.float64).eps
# Past this size cuSOLVER's `eigh` is reported to fail, however much memory there is.
_LARGEST_EIGH = 23_000

FEWER = "keep fewer variables"  # the usual cure


def check_shapes(dataset: Dataset) -> None:
    """Refuse groups that are too small, and question data that look like a covariance."""
    small = []
    blocks: list[Any] = dataset.blocks
    for t, block in enumerate(blocks):
        n = block.n if isinstance(block, Moments) else len(block)
        if not is_traced(n) and not 2 <= n < np.inf:
            small.append(f"{n}{dataset.where(t)}")
        square = isinstance(block, np.ndarray) and len(block) == width(block) > 1
        if square and np.allclose(block, block.T, rtol=1e-3, atol=0):
            warn(
                f"The data{dataset.where(t)} are square and symmetric, but are read as "
                "observations. For a covariance, pass jaxgraph.Moments(covariance, n).",
                InputWarning,
            )
    if small:
        raise InputError(f"At least 2 rows (samples) are needed, but n_samples = {listing(small)}.")


def refuse_faulty_columns(dataset: Dataset, scales: Sequence[HostArray | None]) -> None:
    """Raise if a scale is zero or not finite. Traced groups have None for their scales."""
    if all(scale is None or (np.isfinite(scale).all() and scale.all()) for scale in scales):
        return
    names = dataset.labels.variables
    found: dict[str, list[str]] = {kind: [] for kind in _FAULTS}
    dropped: set[int] = set()
    for t, (block, scale) in enumerate(zip(dataset.blocks, scales, strict=True)):
        if scale is None:
            continue
        values, where = _cells(block), dataset.where(t)
        gaps, infinite = np.isnan(values).sum(0), np.isinf(values).sum(0)
        empty = (gaps == len(values)) & (not isinstance(block, Moments))
        if dataset.method.missing != "error" and not isinstance(block, Moments):
            gaps[:] = 0
        for kind, counts in (("gaps", gaps * ~empty), ("infinite", infinite)):
            if columns := listing(
                f"{name_of(names, j)} ({counts[j]})" for j in np.flatnonzero(counts)
            ):
                found[kind].append(f"{counts.sum()}{where}, in columns {columns}")
        for kind, marked in (("empty", empty), ("constant", scale == 0)):
            if marked.any():
                found[kind].append(
                    listing((name_of(names, j) for j in np.flatnonzero(marked)), _MOST_TO_DROP)
                    + where
                )
                dropped.update(np.flatnonzero(marked))
    faults = [
        _FAULTS[kind].format(by_group(parts), advice=dataset.gap_advice)
        for kind, parts in found.items()
        if parts
    ]
    if faults:
        raise _to_drop(" ".join(faults), dataset, dropped)


def _to_drop(message: str, dataset: Dataset, columns: set[int]) -> InputError:
    names = dataset.labels.variables or range(width(dataset.blocks[0]))
    if columns and (" more" in message or "other groups" in message):
        message += f" The error's .columns has all {len(columns)} to drop."
    error = InputError(message)
    error.columns = tuple(names[j] for j in sorted(columns))
    return error


def refuse_unusable_rows(dataset: Dataset) -> None:
    """Raise for small groups, constant columns, infinity, and NaN unless `missing=` is set."""
    check_shapes(dataset)
    lowest, highest = (
        (np.minimum, np.maximum) if dataset.method.missing == "error" else (np.fmin, np.fmax)
    )

    def half_range(block: Any) -> HostArray:
        low, high = lowest.reduce(block).astype(float), highest.reduce(block).astype(float)
        with np.errstate(invalid="ignore"):
            half = np.where(np.isfinite(low) & np.isfinite(high), high / 2 - low / 2, np.nan)
        return np.where(half <= CONSTANT_SPREAD * np.abs(high), 0, half)

    refuse_faulty_columns(
        dataset, [None if is_traced(block) else half_range(block) for block in dataset.blocks]
    )


def refuse_non_finite(dataset: Dataset) -> None:
    """Raise for infinity, and NaN unless `missing=` is set. Columns may be constant."""
    refuse_faulty_columns(
        dataset,
        [
            None if is_traced(block) else np.where(np.isfinite(_cells(block)).all(0), 1, np.nan)
            for block in dataset.blocks
        ],
    )


def refuse_infinite(dataset: Dataset) -> None:
    """Raise for infinity alone, in one group. Columns may have gaps, and be constant or empty."""
    (rows,) = dataset.arrays
    if not is_traced(rows) and (counts := np.isinf(rows).sum(0)).any():
        columns = listing(name_of(dataset.labels.variables, j) for j in np.flatnonzero(counts))
        raise InputError(_FAULTS["infinite"].format(f"{counts.sum()}, in columns {columns}"))


def _cells(block: Block) -> HostArray:
    values = np.asarray(block.covariance if isinstance(block, Moments) else block)
    return values.reshape(-1, values.shape[-1])


def check_covariance(covariance: HostArray, dataset: Dataset, group: int) -> None:
    """Refuse a matrix that rounding cannot have made out of a covariance."""
    names, where = dataset.labels.variables, dataset.where(group)
    variance = np.diag(covariance)
    if (variance < 0).any():
        columns = listing(name_of(names, j) for j in np.flatnonzero(variance < 0))
        raise InputError(f"The covariance{where} has negative variances, in columns {columns}.")
    # A correlation printed with two decimals can differ from its mirror image by 0.02.
    skew = np.abs(covariance - covariance.T) > 0.02 * np.sqrt(np.outer(variance, variance))
    if skew.any():
        i, j = np.argwhere(skew)[0]
        raise InputError(
            f"The covariance{where} is not symmetric: between {name_of(names, i)} and "
            f"{name_of(names, j)} it has both {covariance[i, j]:.4g} and {covariance[j, i]:.4g}."
        )


def refuse_duplicates(dataset: Dataset, correlation: Array) -> None:
    """Raise, naming each copy beside the first column that it repeats."""
    same = np.asarray(duplicated(correlation))
    refuse_twins(dataset, np.where(same.any(2), same.argmax(2), same.shape[2]))


def refuse_twins(dataset: Dataset, twins: HostArray) -> None:
    """As `refuse_duplicates`, given for each of (k, p) columns the first that it repeats, or p."""
    names = dataset.labels.variables
    found = []
    copies: set[int] = set()
    for t, first in enumerate(twins):
        later = np.flatnonzero(first < np.arange(len(first)))
        if later.size:
            pairs = (f"{name_of(names, first[j])} and {name_of(names, j)}" for j in later)
            found.append(listing(pairs) + dataset.where(t))
            copies.update(later)
    message = (
        f"Duplicated (perfectly correlated) columns: {by_group(found)}. No finite estimate "
        f"exists. Drop [{listing((name_of(names, j) for j in sorted(copies)), _MOST_TO_DROP)}]."
    )
    raise _to_drop(message, dataset, copies)


def refuse_copies(dataset: Dataset, values: Any) -> Any:
    """Raise for centred columns that repeat each other in the rows that have both.

    If they are traced, it returns whether there are any.
    """
    xp, values = namespace(values), precise(values)
    seen, values = xp.isfinite(values).astype(values.dtype), xp.nan_to_num(values)
    shared = seen.T @ seen
    means = values.T @ seen / xp.maximum(shared, 1)
    variances = (values**2).T @ seen - shared * means**2
    covariances = values.T @ values - shared * means * means.T
    same = covariances**2 > (1 - variance_floor(np.float32)) * variances * variances.T + 1e-6
    # Two answers that few rows share may agree by chance.
    same &= 2 * shared > xp.maximum(xp.diagonal(shared), xp.diagonal(shared)[:, None])
    copied = xp.tril(same, -1).any()
    if xp is np and copied:
        refuse_twins(dataset, (same | np.eye(len(same), dtype=bool)).argmax(1)[None])
    return copied


def warn_if_determined(dataset: Dataset, correlation: Array, n: Array, harm: str) -> None:
    """Warn of columns that determine each other, in groups with rows enough to tell."""
    for t in np.flatnonzero(np.asarray(n) > correlation.shape[-1] + 1).tolist():
        matrix = np.asarray(correlation)[t].astype(np.float64)
        floor = variance_floor(correlation.dtype)
        try:
            np.linalg.cholesky(matrix - floor * np.eye(len(matrix)))
        except np.linalg.LinAlgError:
            values, vectors = np.linalg.eigh(matrix)
            weight = np.linalg.norm(vectors[:, values <= floor], axis=1)
            tied = np.flatnonzero(weight > weight.max() / 100)  # those with a part in the relation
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


def why_unsolved(correlation: Array) -> str:
    """What in the correlations may have kept a fit from converging, if anything."""
    smallest = np.linalg.eigvalsh(np.asarray(correlation, np.float64)).min()
    if smallest < -EIGENVALUE_SLACK:
        return (
            f"The correlation matrix is indefinite (smallest eigenvalue {smallest:.3g}), so at "
            "this penalty there may be no solution. Raise the penalty, or repair the matrix with "
            "jaxgraph.transforms.nearest_semidefinite."
        )
    if smallest < variance_floor(correlation.dtype):
        return (
            "The correlation matrix is singular or nearly so, as when rows are fewer than columns. "
            "A penalty of zero then has no solution, and a small one is hard to solve. Raise the "
            "penalty; failing that, use float64 and raise max_iter."
        )
    return ""


def fits_in_memory(needed: float) -> bool:
    """Whether the current device has room for this many bytes."""
    # Any device has 256 MB, so a small fit need not ask.
    return needed <= 2**28 or needed <= devices.memory()


def check_decomposable(p: int) -> None:
    """Refuse a method that needs all the eigenvectors of a matrix, if a GPU cannot find them."""
    if p > _LARGEST_EIGH and devices.current().platform == "gpu":
        raise InputError(
            f"This needs an eigendecomposition of {p:,} variables, and a GPU's is reported to fail "
            f"above {_LARGEST_EIGH:,}. Use a CPU, by jax.default_device('cpu'), or {FEWER}."
        )


def check_memory(
    dataset: Dataset, bytes_per_entry: int, cure: str = FEWER, depth: int = 0, besides: int = 0
) -> None:
    """Refuse a problem whose (k, p, p) or (k, p, `depth`) arrays cannot fit, before any is made.

    It may need some bytes `besides`.
    """
    p = width(dataset.blocks[0])
    needed = bytes_per_entry * len(dataset.blocks) * p * (depth or p) + besides
    if not fits_in_memory(needed):
        raise InputError(
            f"{p:,} variables need about {needed / 1e9:,.0f} GB of memory, "
            f"and this device has {devices.memory() / 1e9:,.0f} GB. Variables belong in columns: "
            f"if yours are in rows, transpose the data. Otherwise {cure}."
        )


def check_symmetric(name: str, given: Any) -> None:
    """Raise unless `given` is a symmetric matrix, as far as can be seen."""
    if len(shape := np.shape(given)) != 2 or shape[0] != shape[1]:
        raise ValueError(f"{name} must be a number or a (p, p) matrix; got shape {shape}.")
    matrix = by_variables(given, None, name)
    if not is_traced(matrix) and not np.allclose(matrix, np.transpose(matrix)):
        raise ValueError(f"A {name} matrix must be symmetric.")


def check_size(name: str, given: Any, p: int) -> None:
    """Raise unless a matrix has a row for each variable."""
    if np.shape(given)[-2:] != (p, p):
        raise ValueError(f"{name} must be a number or {(p, p)}; got {np.shape(given)}.")
