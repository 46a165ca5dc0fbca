"""Read groups of subjects, each a (times, p) series."""

from collections import Counter
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from jaxgraph._core.launch import is_traced, namespace
from jaxgraph._core.status import InputError, listing, name_of
from jaxgraph._core.types import AnyArray, HostArray
from jaxgraph.data.arrays import as_numbers, unwrap
from jaxgraph.data.dataset import Dataset, Names, Roles, RowNames, align, rank, read_block, unpack
from jaxgraph.data.design import Design, on_shared_terms, read_design
from jaxgraph.data.frames import find_column, is_frame, split_column, split_columns
from jaxgraph.data.labels import in_row_order, read_labels, rows_by_label
from jaxgraph.data.matching import by_name
from jaxgraph.data.sample import Labels
from jaxgraph.data.study import link_subjects, named, read_unadjusted, share_out
from jaxgraph.data.suspects import leaves_out_totals, warn_if_not_measurements
from jaxgraph.data.table import About, has_weight


def read_uncentred(data: Any, about: About) -> tuple[Dataset, list[AnyArray] | None]:
    """Each group's rows, one subject after another, and its design if there are covariates."""
    by_row = isinstance(about.subjects, str | int) or (
        about.subjects is not None and rank(unwrap(data)) != (4 if about.groups is None else 3)
    )
    dataset, designs = read_unadjusted(data, about) if by_row else _read_series(unwrap(data), about)
    if dataset.units is None:
        raise InputError("Every subject has a single row, and MatrixGraphs needs a series of each.")
    assert dataset.row_names is not None
    orders = [np.argsort(unit, kind="stable") for unit in dataset.units]
    for t, weights in enumerate(dataset.weights or ()):
        orders[t] = orders[t][
            has_weight(weights, dataset.row_names[t], dataset.where(t))[orders[t]]
        ]
    totals = [[] if by_row else _rows_of_totals(dataset, t) for t in range(len(orders))]
    orders = [own[~np.isin(own, rows)] for own, rows in zip(orders, totals, strict=True)]
    if not by_row and dataset.weights is None and not any(totals):
        return dataset, designs

    def sort(arrays: Any) -> Any:
        return arrays and [array[order] for array, order in zip(arrays, orders, strict=True)]

    kept, units = zip(
        *(np.unique(x, return_inverse=True) for x in sort(dataset.units)), strict=True
    )
    ordered = dataset._replace(
        blocks=sort(dataset.blocks),
        units=[own.astype(np.int32) for own in units],
        weights=sort(dataset.weights),
        row_names=list(map(RowNames.at, dataset.row_names, orders)),
        links=dataset.links and link_subjects(list(map(np.take, dataset.links, kept))),
    )
    return ordered, sort(designs)


def _rows_of_totals(dataset: Dataset, group: int) -> list[int]:
    """The last row of each of a group's series, if it sums the others."""
    assert dataset.units is not None
    stops = np.bincount(dataset.units[group]).cumsum().tolist()
    if is_traced(rows := dataset.arrays[group]):
        return []
    each = enumerate(np.split(np.asarray(rows), stops[:-1]))
    where = dataset.where(group)
    return [stops[i] - 1 for i, own in each if leaves_out_totals(own, f" of subject {i}{where}")]


def _read_series(data: Any, about: About) -> tuple[Dataset, list[AnyArray] | None]:
    """Read subjects that come as separate series."""
    called: Any = range(len(data))
    if isinstance(data, Mapping) and rank(data) == 3:
        about = About(*(_by_subject(x, data, name) for name, x in about._asdict().items()))
        called, data = list(data), list(data.values())
    groups, subjects, covariates, weights = about[:4]
    members, group_names, places = _sort_into_groups(data, groups)
    links = _links(members, group_names, groups, subjects)
    covariates = _in_order(covariates, members, group_names, groups, "covariates")
    weights = _in_order(weights, members, group_names, groups, "sample_weight")
    names = [list(own) if isinstance(own, Mapping) else range(len(own)) for own in members]
    members = [list(own.values()) if isinstance(own, Mapping) else own for own in members]
    roles, designs = Roles(), None
    if covariates is not None:
        members, designs, roles = _read_covariates(members, group_names, groups, covariates)
    if weights is not None:
        roles = roles._replace(weights=weights if isinstance(weights, str) else None)
        members, weights = _read_weights(members, group_names, places, weights)
    read = [_read_group(m, f" of group {name_of(group_names, t)}") for t, m in enumerate(members)]
    blocks, columns, lengths = map(list, zip(*read, strict=True))
    raw = Dataset(
        blocks,
        Labels(None, group_names),
        [np.repeat(np.arange(len(own)), own) for own in lengths],
        roles=roles,
        links=links,
        weights=weights,
        one_table=bool(places),
        row_names=_row_names([called] if places else names, lengths, places),
    )
    dataset = align(raw, columns)
    for t, rows in enumerate(dataset.blocks):
        if isinstance(rows, np.ndarray):
            warn_if_not_measurements(rows, dataset.labels.variables, dataset.where(t))
    return dataset, designs


def _row_names(names: list[Any], lengths: list[Any], places: list[HostArray]) -> list[RowNames]:
    """Subjects that came together count as one table, with one series after another."""
    if not places:
        each = zip(names, lengths, strict=True)
        return [
            RowNames(sum(x[1]), series=list(zip(*x, strict=True)), keyed=isinstance(x[0], list))
            for x in each
        ]
    sizes = np.concatenate(lengths)[np.argsort(np.concatenate(places))]
    (whole,), subject = _row_names(names, [sizes], []), np.repeat(np.arange(len(sizes)), sizes)
    return [whole.at(np.flatnonzero(np.isin(subject, own))) for own in places]


def _in_order(values: Any, members: list[Any], names: Names, groups: Any, argument: str) -> Any:
    """Labelled `values` in the order of the subjects."""
    if not any(isinstance(own, Mapping) for own in members):
        return in_row_order(groups, values, argument)
    if hasattr(values, "iloc"):
        return [_by_subject(values, own, argument) for own in members]
    if isinstance(values, Mapping) and names:
        parts = by_name(values, names, f"The keys of {argument}", "the groups")
        return [_by_subject(*pair, argument) for pair in zip(parts, members, strict=True)]
    return values


def _read_weights(
    members: list[Any], names: Names, places: list[HostArray], given: Any
) -> tuple[list[Any], list[AnyArray]]:
    """The subjects without any column of weights, and a weight for each of a group's rows."""
    counts, lengths = [len(own) for own in members], [list(map(len, own)) for own in members]
    if isinstance(given, str):
        split = [[split_column(one, given, "sample_weight") for one in own] for own in members]
        members, each = ([[pair[i] for pair in own] for own in split] for i in (0, 1))
    elif rank(given) == 1 and len(given) == sum(map(sum, lengths)) and len(places) < 2:
        each = share_out(given, list(map(sum, lengths)), names, "sample_weight", 1)
        return members, [as_numbers(own, " of sample_weight") for own in each]
    else:
        given = given.to_numpy() if hasattr(given, "iloc") else given
        if places and len(given) != sum(counts):
            raise InputError(f"sample_weight needs an entry for each of {sum(counts)} subjects.")
        each = [[given[i] for i in own] for own in places]
        each = each or share_out(given, counts, names, "sample_weight", 2)
    weights = []
    for own, sizes in zip(each, lengths, strict=True):
        parts = [as_numbers(x, " of sample_weight") for x in own]
        if any(x.shape not in ((), (n,)) for x, n in zip(parts, sizes, strict=True)):
            raise InputError("sample_weight needs one weight for each subject, or for each row.")
        xp = namespace(parts)
        weights.append(xp.concatenate(list(map(xp.broadcast_to, parts, sizes))))
    return members, weights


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
        return (
            [[rest for rest, _ in own] for own in split],
            on_shared_terms(designs),
            Roles(None, columns),
        )
    if groups is None:
        each = share_out(covariates, counts, names, "covariates", 3)
    else:
        whole = covariates if rank(covariates) == 3 else read_design(covariates, sum(counts)).values
        each = [[whole[i] for i in index] for index in rows_by_label(groups, sum(counts)).values()]
    designs = []
    for subjects, own in zip(members, each, strict=True):
        lengths = [len(series) for series in subjects]
        if rank(own) == 3:
            designs.append(read_design(_by_time(own).values, sum(lengths)))
        else:
            values, terms = read_design(own, len(lengths))
            designs.append(Design(values.repeat(np.array(lengths), axis=0), terms))
    return members, on_shared_terms(designs), Roles()


def _column_names(covariates: Any, table: Any) -> tuple[Hashable, ...]:
    columns = named(covariates, [table])
    known = any(find_column(table, name) is not None for name in columns)
    return columns if isinstance(covariates, str) or known else ()


def _by_time(series: Any) -> Design:
    """Join the (times, q) numeric covariates of a group's subjects."""
    values, names, _ = _read_group(list(series), " of the covariates")
    return Design(values, [(name, None) for name in names or range(values.shape[1])])


def _sort_into_groups(data: Any, groups: Any) -> tuple[list[Any], Names, list[HostArray]]:
    """The groups and their names; if the subjects came together, each group's places among them."""
    depth = rank(data)
    if groups is None and depth == 4:
        return *unpack(data), []
    if depth != 3:
        raise InputError(
            "Pass one (subjects, times, p) array for each group, or all subjects with one label "
            f"each as groups=; these data have {depth} axes."
        )
    if groups is None:
        return [data], None, [np.arange(len(data))]
    rows = rows_by_label(groups, len(data))
    places = list(rows.values())
    if isinstance(data, list | tuple):
        return [[data[i] for i in index] for index in places], tuple(rows), places
    return [as_numbers(data)[index] for index in places], tuple(rows), places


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
    xp = namespace(aligned.blocks)
    return xp.concatenate(aligned.blocks), aligned.labels.variables, aligned.unit_counts
