"""Read groups of subjects, each a (times, p) series."""

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxgraph.inputs.messages import listing, name_of
from jaxgraph.inputs.reading.arrays import as_numbers
from jaxgraph.inputs.reading.containers import unwrap
from jaxgraph.inputs.reading.design import read_design
from jaxgraph.inputs.reading.frames import column_names, is_frame, split_columns
from jaxgraph.inputs.reading.groups import (
    Dataset,
    Names,
    Roles,
    align,
    rank,
    read_block,
    unpack,
)
from jaxgraph.inputs.reading.labels import in_row_order, read_labels, rows_by_label
from jaxgraph.inputs.reading.matching import by_name
from jaxgraph.inputs.reading.study import link_subjects, named, read_unadjusted, share_out
from jaxgraph.inputs.reading.suspects import warn_if_not_measurements
from jaxgraph.runtime.types import AnyArray, HostArray, namespace
from jaxgraph.sample import Labels
from jaxgraph.status import InputError


def read_uncentred(
    data: Any, groups: Any, subjects: Any, covariates: Any
) -> tuple[Dataset, list[AnyArray] | None]:
    """Each group's rows, one subject after another, and its design if there are covariates."""
    if subjects is None:
        return _read_series(unwrap(data), groups, None, covariates)
    if not isinstance(subjects, str | int) and rank(unwrap(data)) == (4 if groups is None else 3):
        return _read_series(unwrap(data), groups, subjects, covariates)
    return _sorted_by_subject(*read_unadjusted(data, groups, subjects, covariates))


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


def _read_series(
    data: Any, groups: Any, subjects: Any, covariates: Any
) -> tuple[Dataset, list[AnyArray] | None]:
    """Read subjects that come as separate series."""
    if isinstance(data, Mapping) and rank(data) == 3:
        groups, covariates = (
            _by_subject(groups, data, "groups"),
            _by_subject(covariates, data, "covariates"),
        )
        subjects, data = _by_subject(subjects, data, "subjects"), list(data.values())
    members, group_names = _sort_into_groups(data, groups)
    links = _links(members, group_names, groups, subjects)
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
    raw = Dataset(
        [rows for rows, _, _ in read], Labels(None, group_names), units, roles=roles, links=links
    )
    dataset = align(raw, [names for _, names, _ in read])
    for t, rows in enumerate(dataset.blocks):
        if isinstance(rows, np.ndarray):
            warn_if_not_measurements(rows, dataset.labels.variables, dataset.where(t))
    return dataset, designs


def _links(members: list[Any], names: Names, groups: Any, subjects: Any) -> list[HostArray] | None:
    """Which series are of one subject: by `subjects`, or else by their names in every group."""
    counts = [len(own) for own in members]
    if subjects is None:
        return link_subjects(members) if all(isinstance(x, Mapping) for x in members) else None
    if groups is None:
        parts = zip(share_out(subjects, counts, names, "subjects", 1), counts, strict=True)
        labels = [read_labels(own, count, "subject") for own, count in parts]
    else:
        whole = read_labels(in_row_order(groups, subjects, "subjects"), sum(counts), "subject")
        labels = [[whole[i] for i in index] for index in rows_by_label(groups, len(whole)).values()]
    if repeated := [repr(x) for own in labels for x, count in Counter(own).items() if count > 1]:
        raise InputError(
            f"Subjects {listing(repeated, 5)} have several series in one group. Join each one's "
            "series, or pass a long table with a subject for each row."
        )
    return link_subjects(labels)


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
    xp = namespace(aligned.blocks)
    return xp.concatenate(aligned.blocks), aligned.labels.variables, aligned.unit_counts
