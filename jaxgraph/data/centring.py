"""Remove each subject's mean, or the mean subject."""

from typing import Any

import numpy as np

from jaxgraph._core.launch import is_traced, namespace
from jaxgraph._core.numerics.segments import segment_sums
from jaxgraph._core.status import InputError, listing, name_of
from jaxgraph._core.types import AnyArray, HostArray
from jaxgraph.data.arrays import working_dtype
from jaxgraph.data.dataset import Dataset
from jaxgraph.data.doubts import warn_if_ordinal, warn_if_scales_differ
from jaxgraph.data.faults import refuse_unusable_rows

Designs = list[AnyArray] | None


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
    values = values * 1.0 if is_traced(values) else np.asarray(values, np.float64)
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


def _centred(
    raw: Dataset, designs: Designs, codes: list[HostArray], scales: list[Any]
) -> tuple[Dataset, Designs]:
    gaps, blocks = raw.method.missing != "error", []
    weights = raw.weights or [None] * len(codes)
    for t, rows in enumerate(raw.arrays):
        if isinstance(rows, np.ndarray) and raw.method.correlation == "polychoric":
            warn_if_ordinal(rows, raw.where(t))
        scaled = rows if scales[t] is None else rows / scales[t]
        blocks.append(less_means(scaled, codes[t], weights[t], gaps).astype(working_dtype(rows)))
    dataset = raw._replace(blocks=blocks, as_read=raw.arrays, strata=codes)
    return dataset, designs and list(map(less_means, designs, codes, weights))


def within_subjects(raw: Dataset, designs: Designs) -> tuple[Dataset, Designs]:
    """Centre the rows and the covariates as a dummy for each subject would."""
    if raw.units is None:
        raise InputError(
            "center='subject' subtracts each subject's own mean within its group, so it needs "
            "subjects= with two or more rows for some subject."
        )
    refuse_unusable_rows(raw)  # names faulty cells before centring spreads them
    dataset, designs = _centred(raw, designs, raw.units, [None] * len(raw.units))
    for t, (rows, given) in enumerate(zip(dataset.arrays, raw.arrays, strict=True)):
        if not is_traced(rows) and (fixed := _largest(rows) <= 1e-14 * _largest(given)).any():
            names = listing(name_of(raw.labels.variables, j) for j in np.flatnonzero(fixed))
            raise InputError(
                f"These columns{raw.where(t)} never change within a subject, so center='subject' "
                f"leaves nothing of them: {names}. Drop them."
            )
    means: list[Any] = [count - 1 for count in raw.unit_counts]
    return dataset._replace(spent=means, roles=raw.roles._replace(centred=True)), designs


def _largest(rows: AnyArray) -> HostArray:
    return np.asarray(np.fmax.reduce(np.abs(np.asarray(rows) * 1.0)))


def centre_series(
    raw: Dataset, designs: Designs, center: str, scale_subjects: bool
) -> tuple[Dataset, Designs]:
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
    dataset, designs = _centred(raw, designs, codes, scales)
    return dataset._replace(mean_subject_removed=center == "group"), designs
