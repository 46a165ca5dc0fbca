"""Read data together with the subject and the covariates of each row."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxgraph.inputs.messages import listing
from jaxgraph.inputs.reading.containers import unwrap
from jaxgraph.inputs.reading.design import read_design
from jaxgraph.inputs.reading.frames import column_names, is_frame, split_column, split_columns
from jaxgraph.inputs.reading.groups import (
    Dataset,
    Names,
    Roles,
    holds_groups,
    rank,
    read_groups,
    split_table,
    unpack,
)
from jaxgraph.inputs.reading.labels import codes_of, in_row_order, read_labels
from jaxgraph.inputs.reading.moments import Moments
from jaxgraph.runtime.types import AnyArray, HostArray
from jaxgraph.status import InputError


def read_unadjusted(
    data: Any, groups: Any, subjects: Any, covariates: Any
) -> tuple[Dataset, list[AnyArray] | None]:
    """The groups with their subjects, and each group's design matrix if there are covariates."""
    if isinstance(covariates, list | tuple) and not covariates:
        covariates = None
    if subjects is None and covariates is None:
        return read_groups(data, groups), None
    data = unwrap(data, groups, subjects, covariates)
    several = groups is None and holds_groups(data)
    tables, names = unpack(data) if several else ([data], None)
    if any(isinstance(table, Moments) for table in tables):
        raise InputError("subjects= and covariates= describe rows, and Moments has none.")
    roles = Roles(subjects if isinstance(subjects, str | int) else None, named(covariates, tables))
    lengths = [len(table) for table in tables]
    each_subjects = [subjects] * len(tables)
    each_covariates = [covariates] * len(tables)
    if several and subjects is not None and roles.subjects is None:
        each_subjects = _share_by_index(subjects, tables) or share_out(
            subjects, lengths, names, "subjects", 1
        )
    if several and covariates is not None and not roles.covariates:
        each_covariates = _share_by_index(covariates, tables) or share_out(
            covariates, lengths, names, "covariates", 2
        )
    parts = [
        set_aside(*arguments, roles)
        for arguments in zip(tables, each_subjects, each_covariates, strict=True)
    ]
    rests, labels, designs = (list(values) for values in zip(*parts, strict=True))
    if groups is not None:
        dataset, positions = split_table(rests[0], groups)
        if subjects is not None:
            labels = [[labels[0][i] for i in index] for index in positions]
        if covariates is not None:
            designs = [designs[0][index] for index in positions]
    elif several:
        dataset = read_groups(rests if names is None else dict(zip(names, rests, strict=True)))
    else:
        dataset = read_groups(rests[0])
    if subjects is not None:
        dataset = dataset._replace(
            units=_number_subjects(labels, dataset), links=link_subjects(labels)
        )
    return dataset._replace(roles=roles), None if covariates is None else designs


def named(covariates: Any, tables: Sequence[Any]) -> tuple[Hashable, ...]:
    """The column names that `covariates` lists; none if it holds the values themselves."""
    if isinstance(covariates, str | int):
        return (covariates,)
    if type(covariates).__name__ == "Index":
        covariates = list(covariates)
    if not isinstance(covariates, list | tuple) or rank(covariates) != 1:
        return ()
    if len(covariates) not in (len(tables[0]), sum(map(len, tables))):
        return tuple(covariates)
    columns = column_names(tables[0]) if is_frame(tables[0]) else []
    return tuple(covariates) if set(covariates) <= set(columns) else ()


def _share_by_index(values: Any, tables: Sequence[Any]) -> list[Any] | None:
    """Each table's part of `values`, if one pandas index of distinct labels covers them all."""
    if not all(hasattr(x, "iloc") for x in (values, *tables)) or not values.index.is_unique:
        return None
    rows = [label for table in tables for label in table.index]
    if len(set(rows)) < len(rows) or not set(rows) <= set(values.index):
        return None
    return [values.loc[table.index] for table in tables]


def share_out(values: Any, lengths: list[int], names: Names, argument: str, axes: int) -> list[Any]:
    """Each table's part of `values`, which has `axes` axes if it describes all rows in a run."""
    if isinstance(values, Mapping):
        if names is None or set(values) != set(names):
            raise InputError(f"{argument} must be for the groups {names}; got {tuple(values)}.")
        return [values[name] for name in names]
    by_table = len(values) == len(lengths) and not is_frame(values) and rank(values) > 1
    if by_table and [len(part) for part in values] == lengths:
        return list(values)
    if rank(values) <= axes and len(values) == sum(lengths):
        ends = np.cumsum(lengths).tolist()
        rows = getattr(values, "iloc", values)
        return [rows[end - length : end] for end, length in zip(ends, lengths, strict=True)]
    if rank(values) <= axes and {len(values)} == set(lengths):
        return [values] * len(lengths)
    raise InputError(
        f"{argument} needs one value for each row: a list with a part for each group, of lengths "
        f"{listing(lengths, 10)}, or all {sum(lengths)} in a run."
    )


def set_aside(table: Any, subjects: Any, covariates: Any, roles: Roles) -> tuple[Any, Any, Any]:
    """One table's variables, its subject labels and its design matrix; None for what it lacks."""
    count = len(table)
    if roles.subjects is not None:
        rest, subjects = split_column(table, roles.subjects, "subjects")
        table = table if roles.subjects in roles.covariates else rest
    if roles.covariates:
        table, covariates = split_columns(table, roles.covariates, "covariates")
    if subjects is not None:
        subjects = read_labels(in_row_order(table, subjects, "subjects"), count, "subject")
    if covariates is not None:
        covariates = read_design(in_row_order(table, covariates, "covariates"), count)
    return table, subjects, covariates


def _number_subjects(labels: list[list[Hashable]], dataset: Dataset) -> list[HostArray] | None:
    units = [codes_of(own) for own in labels]
    for t, unit in enumerate(units):
        if unit.max() == 0:
            raise InputError(
                f"All rows{dataset.where(t)} are of one subject, so there is no variation between "
                "subjects to go by. For one series in time order, use transforms.prewhiten."
            )
    return None if all(unit.max() + 1 == len(unit) for unit in units) else units


def link_subjects(labels: Sequence[Iterable[Hashable]]) -> list[HostArray] | None:
    """Number each group's subjects over all groups; None unless some subject is in several."""
    each = [list(dict.fromkeys(own)) for own in labels]
    codes = codes_of([label for own in each for label in own])
    if codes.max() + 1 == len(codes):
        return None
    return np.split(codes, np.cumsum([len(own) for own in each])[:-1])
