"""Centre and scale groups of subjects, each a (times, p) series."""

from typing import Any

import numpy as np

from jaxgraph.inputs.checking.faults import refuse_unusable_rows
from jaxgraph.inputs.checking.subjects import (
    warn_if_baselines_differ,
    warn_if_ordinal,
    warn_if_scales_differ,
)
from jaxgraph.inputs.messages import listing
from jaxgraph.inputs.reading.groups import (
    Block,
    Dataset,
    dtype_of,
)
from jaxgraph.inputs.reading.subjects import read_uncentred
from jaxgraph.inputs.summarising.covariates import regress_out
from jaxgraph.runtime.types import is_traced, namespace
from jaxgraph.sample import Recipe
from jaxgraph.status import InputError


def read_subjects(
    data: Any,
    groups: Any,
    center: str,
    scale_subjects: bool,
    subjects: Any,
    covariates: Any,
    recipe: Recipe,
) -> Dataset:
    """Each group's centred rows, with the subject that each row came from."""
    raw, designs = read_uncentred(data, groups, subjects, covariates)
    raw = raw._replace(recipe=recipe)
    refuse_unusable_rows(raw)  # names faulty cells before centring spreads them
    assert raw.units is not None
    dtype, all_lengths = dtype_of(raw), [np.bincount(unit).tolist() for unit in raw.units]
    blocks: list[Block] = []
    for t, (rows, lengths) in enumerate(zip(raw.blocks, all_lengths, strict=True)):
        if center == "group" and (len(set(lengths)) > 1 or len(lengths) < 2):
            raise InputError(
                "center='group' subtracts the mean subject, so it needs two or more of equal "
                f"length; the lengths{raw.where(t)} are {listing(lengths, 10)}. Use "
                "center='subject', with scale_subjects=True if their scales differ too."
            )
        centred, spreads = _centre(rows, lengths, center, scale_subjects, recipe.missing != "error")
        if isinstance(rows, np.ndarray):
            if not scale_subjects:
                warn_if_scales_differ(np.sqrt(np.median(spreads, axis=1)), raw.where(t))
            if recipe.correlation == "polychoric":
                warn_if_ordinal(rows, raw.where(t))
        blocks.append(centred.astype(dtype))
    dataset = raw._replace(blocks=blocks, mean_subject_removed=center == "group")
    if designs is not None:
        pairs = zip(designs, all_lengths, strict=True)
        dataset = regress_out(
            dataset, [_centre(x, lengths, center, False, False)[0] for x, lengths in pairs]
        )
    for t, (rows, lengths) in enumerate(zip(dataset.blocks, all_lengths, strict=True)):
        if center == "group" and isinstance(rows, np.ndarray):
            warn_if_baselines_differ(rows.reshape(len(lengths), lengths[0], -1), raw.where(t))
    return dataset


def _centre(
    rows: Any, lengths: list[int], center: str, scale_subjects: bool, gaps: bool
) -> tuple[Any, Any]:
    """The centred rows, and each subject's variance over time in each column."""
    xp = namespace(rows)
    rows = rows * 1.0 if is_traced(rows) else rows.astype(np.float64)
    # Subjects of one length are handled as one stack, which keeps a traced program short.
    if len(set(lengths)) == 1:
        stacks = [rows.reshape(len(lengths), lengths[0], -1)]
    else:
        stacks = [series[None] for series in xp.split(rows, np.cumsum(lengths)[:-1])]

    def mean(values: Any, axis: int) -> Any:
        if not gaps:
            return values.mean(axis, keepdims=True)
        count = xp.maximum((~xp.isnan(values)).sum(axis, keepdims=True), 1)
        return xp.nansum(values, axis, keepdims=True) / count

    def less_mean(values: Any, axis: int) -> Any:
        # Shifting first makes a constant exactly zero and spares digits.
        values = values - (mean(values, axis) if gaps else xp.take(values, np.array([0]), axis))
        return values - mean(values, axis)

    centred, spreads = [], []
    for stack in stacks:
        own = less_mean(stack, 1)
        variance = mean(own**2, 1)
        stack = own if center == "subject" else stack
        if scale_subjects:
            stack = stack / xp.sqrt(xp.where(variance > 0, variance, 1))
        if center == "group":
            stack = less_mean(stack, 0)
        centred.append(stack.reshape(-1, rows.shape[1]))
        spreads.append(variance[:, 0])
    return xp.concatenate(centred), xp.concatenate(spreads)
