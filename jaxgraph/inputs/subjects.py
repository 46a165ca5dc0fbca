"""Read groups of subjects, each a (times, p) series, and centre and scale them."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxgraph.core.sample import MOST_LEVELS, Labels, Recipe
from jaxgraph.core.status import InputError, InputWarning
from jaxgraph.core.types import AnyArray, HostArray, is_traced
from jaxgraph.inputs.arrays import as_numbers
from jaxgraph.inputs.checks import refuse_unusable_rows
from jaxgraph.inputs.containers import unwrap
from jaxgraph.inputs.covariates import read_design, regress_out
from jaxgraph.inputs.frames import column_names, is_frame, split_columns
from jaxgraph.inputs.groups import (
    Block,
    Dataset,
    Names,
    Roles,
    align,
    rank,
    read_block,
    unpack,
)
from jaxgraph.inputs.labels import in_row_order, rows_by_label
from jaxgraph.inputs.matching import by_name
from jaxgraph.inputs.messages import listing, name_of, warn
from jaxgraph.inputs.recipes import count_levels
from jaxgraph.inputs.study import named, read_unadjusted, share_out
from jaxgraph.inputs.summary import dtype_of
from jaxgraph.inputs.suspects import question_values

_SCALE_RATIO = 10  # subjects further apart than this are pooled only with a warning
# Baselines matter from this share of the variance. They are plain at this many times what the drift
# within subjects explains; a random walk reaches 4.
_BASELINE_SHARE, _BEYOND_DRIFT, _FEWEST_IN_HALF = 0.25, 12, 2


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
    if subjects is None:
        raw, designs = _read_series(unwrap(data), groups, covariates)
    else:
        raw, designs = _sorted_by_subject(*read_unadjusted(data, groups, subjects, covariates))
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
                _question_scales(np.sqrt(np.median(spreads, axis=1)), raw.where(t))
            if recipe.correlation == "polychoric":
                _question_levels(rows, raw.where(t))
        blocks.append(centred.astype(dtype))
    dataset = raw._replace(blocks=blocks, mean_subject_removed=center == "group")
    if designs is not None:
        pairs = zip(designs, all_lengths, strict=True)
        dataset = regress_out(
            dataset, [_centre(x, lengths, center, False, False)[0] for x, lengths in pairs]
        )
    for t, (rows, lengths) in enumerate(zip(dataset.blocks, all_lengths, strict=True)):
        if center == "group" and isinstance(rows, np.ndarray):
            _question_baselines(rows.reshape(len(lengths), lengths[0], -1), raw.where(t))
    return dataset


def _sorted_by_subject(
    dataset: Dataset, designs: list[AnyArray] | None
) -> tuple[Dataset, list[AnyArray] | None]:
    if dataset.units is None:
        raise InputError("Every subject has a single row, and MatrixGraphs needs a series of each.")
    orders = [np.argsort(unit, kind="stable") for unit in dataset.units]

    def sort(arrays: Sequence[Any]) -> list[Any]:
        return [array[order] for array, order in zip(arrays, orders, strict=True)]

    ordered = dataset._replace(blocks=sort(dataset.blocks), units=sort(dataset.units))
    return ordered, designs and sort(designs)


def _read_series(data: Any, groups: Any, covariates: Any) -> tuple[Dataset, list[AnyArray] | None]:
    """Read subjects that come as separate series."""
    if isinstance(data, Mapping) and rank(data) == 3:
        groups, covariates = (
            _by_subject(groups, data, "groups"),
            _by_subject(covariates, data, "covariates"),
        )
        data = list(data.values())
    members, group_names = _sort_into_groups(data, groups)
    if any(isinstance(own, Mapping) for own in members):
        if hasattr(covariates, "iloc"):
            covariates = [_by_subject(covariates, own, "covariates") for own in members]
        elif isinstance(covariates, Mapping) and group_names:
            parts = by_name(covariates, group_names, "The keys of covariates", "the groups")
            covariates = [
                _by_subject(*pair, "covariates") for pair in zip(parts, members, strict=True)
            ]
        members = [list(own.values()) if isinstance(own, Mapping) else own for own in members]
    elif hasattr(groups, "iloc"):
        covariates = in_row_order(groups, covariates, "covariates")
    roles, designs = Roles(), None
    if covariates is not None:
        members, designs, roles = _read_covariates(members, group_names, groups, covariates)
    read = [_read_group(m, f" of group {name_of(group_names, t)}") for t, m in enumerate(members)]
    units = [np.repeat(np.arange(len(lengths)), lengths) for _, _, lengths in read]
    raw = Dataset([rows for rows, _, _ in read], Labels(None, group_names), units, roles=roles)
    dataset = align(raw, [names for _, names, _ in read])
    for t, rows in enumerate(dataset.blocks):
        if isinstance(rows, np.ndarray):
            question_values(rows, dataset.labels.variables, dataset.where(t))
    return dataset, designs


def _by_subject(values: Any, subjects: Any, name: str) -> Any:
    """`values` in the order of a dict of subjects, if they too are labelled."""
    if not isinstance(subjects, Mapping):
        return values
    return by_name(values, list(subjects), f"The labels of {name}", "the subjects' names")


def _read_covariates(
    members: list[Any], names: Names, groups: Any, covariates: Any
) -> tuple[list[Any], list[AnyArray], Roles]:
    """The subjects without any columns that are covariates, and a design for each group's rows."""
    counts = [len(subjects) for subjects in members]
    if is_frame(members[0][0]) and (columns := _column_names(covariates, members[0][0])):
        split = [[split_columns(one, columns, "covariates") for one in own] for own in members]
        designs = [_by_time([part for _, part in own]) for own in split]
        return [[rest for rest, _ in own] for own in split], designs, Roles(None, columns)
    if groups is None:
        each = share_out(covariates, counts, names, "covariates", 3)
    else:
        whole = covariates if rank(covariates) == 3 else read_design(covariates, sum(counts))
        each = [[whole[i] for i in index] for index in rows_by_label(groups, sum(counts)).values()]
    designs = []
    for subjects, own in zip(members, each, strict=True):
        lengths = [len(series) for series in subjects]
        if rank(own) == 3:
            designs.append(read_design(_by_time(own), sum(lengths)))
        else:
            designs.append(read_design(own, len(lengths)).repeat(np.array(lengths), axis=0))
    return members, designs, Roles()


def _column_names(covariates: Any, table: Any) -> tuple[Hashable, ...]:
    columns = named(covariates, [table])
    return columns if isinstance(covariates, str) or {*columns} & {*column_names(table)} else ()


def _by_time(series: Any) -> AnyArray:
    """Join the (times, q) numeric covariates of a group's subjects."""
    return _read_group(list(series), " of the covariates")[0]


def _sort_into_groups(data: Any, groups: Any) -> tuple[list[Any], Names]:
    depth = rank(data)
    if groups is None and depth == 4:
        return unpack(data)
    if depth != 3:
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
    read = [
        read_block(series, f" of subject {i}{where}", question=False)
        for i, series in enumerate(subjects)
    ]
    labels = Labels(None, tuple(f"subject {i}{where}" for i in range(len(read))))
    aligned = align(Dataset([series for series, _ in read], labels), [names for _, names in read])
    xp: Any = jnp if is_traced(aligned.blocks) else np
    return xp.concatenate(aligned.blocks), aligned.labels.variables, aligned.unit_counts


def _centre(
    rows: Any, lengths: list[int], center: str, scale_subjects: bool, gaps: bool
) -> tuple[Any, Any]:
    """The centred rows, and each subject's variance over time in each column."""
    xp: Any = jnp if is_traced(rows) else np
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


def _question_scales(scales: AnyArray, where: str) -> None:
    if scales.max() > _SCALE_RATIO * scales.min():
        warn(
            f"The subjects{where} have scales from {scales.min():.3g} to {scales.max():.3g}, so "
            "the largest will dominate. Consider center='subject', scale_subjects=True.",
            InputWarning,
        )


def _question_baselines(centred: HostArray, where: str) -> None:
    """Warn if (subjects, times, p) values owe much of their variance to the subjects' own means."""
    filled, half = np.nan_to_num(centred.astype(float)), centred.shape[1] // 2
    if half < _FEWEST_IN_HALF:
        return
    between, total = (filled.mean(1) ** 2).mean(0), (filled**2).mean((0, 1)) + 1e-300
    # Slow noise parts the subjects' means too, but parts the two halves of a series about as far.
    drift = ((filled[:, :half].mean(1) - filled[:, half:].mean(1)) ** 2).mean(0) / 4
    share = np.median(between / total)
    if share > max(_BASELINE_SHARE, _BEYOND_DRIFT * np.median(drift / total)):
        warn(
            f"The subjects{where} have baselines of their own, which make up {share:.0%} of the "
            "variance and will decide the graph. Use center='subject' to remove them.",
            InputWarning,
        )


def _question_levels(rows: HostArray, where: str) -> None:
    if (count_levels(rows) <= MOST_LEVELS).any():
        warn(
            f"Centring blurs the levels of the ordinal columns{where}, so MatrixGraphs takes them "
            "as continuous. For polychoric correlations, use GroupGraphicalLasso with subjects=.",
            InputWarning,
        )
