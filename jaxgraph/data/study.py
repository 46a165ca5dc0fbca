"""Read data together with the group, the subject, the covariates and the weight of each row."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxgraph._core.status import InputError, listing, name_of
from jaxgraph._core.types import AnyArray, HostArray
from jaxgraph.data.arrays import unwrap
from jaxgraph.data.dataset import Dataset, Names, Roles, align, holds_groups, rank, unpack
from jaxgraph.data.design import Design, on_shared_terms
from jaxgraph.data.frames import category_order, find_column, is_frame
from jaxgraph.data.labels import codes_of, rows_by_label
from jaxgraph.data.moments import Moments
from jaxgraph.data.sample import Labels
from jaxgraph.data.table import About, Table, read_table

# Among shuffled rows a sixth or more of the changes of group go backwards, short of the first.
_STRAY_SHARE = 0.08


def read_unadjusted(
    data: Any, about: About, prune: Callable[[Table], Table] = lambda table: table
) -> tuple[Dataset, list[AnyArray] | None]:
    """The groups with their subjects and weights, and their design matrices if there are any.

    `prune` gets each group, and may drop or reorder its rows.
    """
    if isinstance(about.covariates, list | tuple) and not about.covariates:
        about = about._replace(covariates=None)
    data = unwrap(data, *about)
    several = holds_groups(data)
    if about.groups is not None and (several or isinstance(data, Moments)):
        raise InputError("groups= splits the rows of one table; these data are not one table.")
    members, names = unpack(data) if several else ([data], None)
    if any(x is not None for x in about) and any(isinstance(x, Moments) for x in members):
        raise InputError(
            "subjects=, covariates= and sample_weight= describe rows, and Moments has none."
        )
    subjects, weights = (x if isinstance(x, str | int) else None for x in about[1:4:2])
    roles = Roles(subjects, named(about.covariates, members), weights=weights)
    each = _for_each(about, roles, members, names) if several else [about]
    tables = [
        read_table(own, each[t], roles.covariates, f" in group {name_of(names, t)}" * several)
        for t, own in enumerate(members)
    ]
    dataset = Dataset([], Labels(None, names), roles=roles)
    if (whole := tables[0]).groups is not None:
        rows = rows_by_label(whole.groups, len(whole.groups), whole.rows.positions)
        tables = [whole.at(index) for index in rows.values()]
        dataset = dataset._replace(
            labels=Labels(None, tuple(rows)),
            categories=category_order(whole.declared),
            one_table=True,
            interleaved=_in_no_order(list(rows.values())),
        )
    tables = list(map(prune, tables))
    dataset = dataset._replace(
        blocks=[table.block for table in tables],
        row_names=[table.rows for table in tables],
        weights=_each(tables, "weights"),
    )
    dataset = align(dataset, [table.names for table in tables])
    if labels := _each(tables, "subjects"):
        dataset = dataset._replace(
            units=_number_subjects(labels, dataset), links=link_subjects(labels)
        )
    if about.covariates is None:
        return dataset, None
    return dataset, on_shared_terms([Design(table.design, table.terms) for table in tables])


def _each(tables: list[Table], part: str) -> list[Any] | None:
    return None if getattr(tables[0], part) is None else [getattr(x, part) for x in tables]


def _for_each(about: About, roles: Roles, tables: Sequence[Any], names: Names) -> list[About]:
    """What describes the rows of each of several tables."""

    def shared(values: Any, is_name: bool, argument: str, axes: int) -> list[Any]:
        if values is None or is_name:
            return [values] * len(tables)
        lengths = [len(table) for table in tables]
        return _share_by_index(values, tables) or share_out(values, lengths, names, argument, axes)

    parts = zip(
        shared(about.subjects, roles.subjects is not None, "subjects", 1),
        shared(about.covariates, bool(roles.covariates), "covariates", 2),
        shared(about.weights, roles.weights is not None, "sample_weight", 1),
        strict=True,
    )
    return [About(None, *own) for own in parts]


def _in_no_order(positions: Sequence[HostArray]) -> bool:
    """Whether groups come neither one after another nor in a repeated round, as visits do."""
    label = np.empty(sum(map(len, positions)), int)
    for t, index in enumerate(positions):
        label[index] = t
    # In either layout nearly every change of label is to the next group, or back to the first.
    before, after = label[:-1][np.diff(label) != 0], label[1:][np.diff(label) != 0]
    return bool(((after < before) & (after > 0)).sum() > _STRAY_SHARE * len(after))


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
    known = is_frame(tables[0]) and all(find_column(tables[0], x) is not None for x in covariates)
    return tuple(covariates) if known else ()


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


def _number_subjects(labels: list[HostArray], dataset: Dataset) -> list[HostArray] | None:
    units = [codes_of(own) for own in labels]
    for t, unit in enumerate(units):
        if len(unit) == 1:
            raise InputError(
                f"There is only one row{dataset.where(t)}. Check its label, or drop it."
            )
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
