"""Read groups of subjects, each a (times, p) series, and centre and scale them."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxgraph.core.sample import Labels
from jaxgraph.core.status import InputError, InputWarning
from jaxgraph.core.types import AnyArray, is_traced
from jaxgraph.inputs.arrays import as_numbers, working_dtype
from jaxgraph.inputs.checks import refuse_unusable_rows
from jaxgraph.inputs.groups import (
    Block,
    Dataset,
    Names,
    align,
    rank,
    read_block,
    rows_by_label,
    unpack,
)
from jaxgraph.inputs.messages import listing, name_of, warn

_SCALE_RATIO = 10  # subjects further apart than this are pooled only with a warning


def read_subjects(data: Any, groups: Any, center: str, scale_subjects: bool) -> Dataset:
    """Each group's centred rows, with the subject that each row came from."""
    members, group_names = _sort_into_groups(data, groups)
    read = [_read_group(m, f" of group {name_of(group_names, t)}") for t, m in enumerate(members)]
    units = [np.repeat(np.arange(len(lengths)), lengths) for _, _, lengths in read]
    raw = Dataset([rows for rows, _, _ in read], Labels(None, group_names), units)
    raw = align(raw, [names for _, names, _ in read])
    dtype = working_dtype(*(rows for rows, _, _ in read))
    refuse_unusable_rows(raw)  # names faulty cells before centring spreads them

    blocks: list[Block] = []
    for t, (rows, (_, _, lengths)) in enumerate(zip(raw.blocks, read, strict=True)):
        if center == "group" and (len(set(lengths)) > 1 or len(lengths) < 2):
            raise InputError(
                "center='group' subtracts the mean subject, so it needs two or more of equal "
                f"length; the lengths{raw.where(t)} are {listing(lengths, 10)}. Use "
                "center='subject', with scale_subjects=True if their scales differ too."
            )
        blocks.append(_centre(rows, lengths, center, scale_subjects, raw.where(t)).astype(dtype))
    return raw._replace(blocks=blocks)


def _sort_into_groups(data: Any, groups: Any) -> tuple[list[Any], Names]:
    depth = rank(data)
    if groups is None and depth == 4:
        return unpack(data)
    if depth != 3 or isinstance(data, Mapping):
        raise InputError(
            "Pass one (subjects, times, p) array for each group, or all subjects with one label "
            f"each as groups=; these data have {depth} axes."
        )
    if groups is None:
        return [data], None
    rows = rows_by_label(groups, len(data))
    if isinstance(data, list | tuple):
        return [[data[i] for i in index] for index in rows.values()], tuple(rows)
    return [as_numbers(data)[index] for index in rows.values()], tuple(rows)


def _read_group(subjects: Any, where: str) -> tuple[AnyArray, Names, list[int]]:
    """All rows, the column names, and each subject's length."""
    if not isinstance(subjects, list | tuple):
        subjects = as_numbers(subjects, where)
        if subjects.ndim != 3 or 0 in subjects.shape:
            raise InputError(f"The data{where} must be (subjects, times, p); got {subjects.shape}.")
        return subjects.reshape(-1, subjects.shape[2]), None, [subjects.shape[1]] * len(subjects)
    if not subjects:
        raise InputError(f"There are no subjects{where}.")
    read = [read_block(series, f" of subject {i}{where}") for i, series in enumerate(subjects)]
    labels = Labels(None, tuple(f"subject {i}{where}" for i in range(len(read))))
    aligned = align(Dataset([series for series, _ in read], labels), [names for _, names in read])
    xp: Any = jnp if is_traced(aligned.blocks) else np
    return xp.concatenate(aligned.blocks), aligned.labels.variables, aligned.unit_counts


def _centre(rows: Any, lengths: list[int], center: str, scale_subjects: bool, where: str) -> Any:
    xp: Any = jnp if is_traced(rows) else np
    rows = rows * 1.0 if is_traced(rows) else rows.astype(np.float64)
    # Subjects of one length are handled as one stack, which keeps a traced program short.
    if len(set(lengths)) == 1:
        stacks = [rows.reshape(len(lengths), lengths[0], -1)]
    else:
        stacks = [series[None] for series in xp.split(rows, np.cumsum(lengths)[:-1])]
    centred, spreads = [], []
    for stack in stacks:
        own = stack - stack[:, :1]
        own = own - own.mean(1, keepdims=True)
        variance = (own**2).mean(1, keepdims=True)
        stack = own if center == "subject" else stack
        if scale_subjects:
            stack = stack / xp.sqrt(xp.where(variance > 0, variance, 1))
        if center == "group":
            stack = stack - stack[:1]
            stack = stack - stack.mean(0)
        centred.append(stack.reshape(-1, rows.shape[1]))
        spreads.append(variance[:, 0])
    if not scale_subjects and not is_traced(rows):
        _question_scales(np.sqrt(np.median(np.concatenate(spreads), axis=1)), where)
    return xp.concatenate(centred)


def _question_scales(scales: AnyArray, where: str) -> None:
    if scales.max() > _SCALE_RATIO * scales.min():
        warn(
            f"The subjects{where} have scales from {scales.min():.3g} to {scales.max():.3g}, so "
            "the largest will dominate. Consider center='subject', scale_subjects=True.",
            InputWarning,
        )
