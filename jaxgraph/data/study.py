"""Read data together with the group, the subject, the covariates and the weight of each row."""

import datetime
import itertools
import numbers
import re
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxgraph._core.launch import is_traced, namespace
from jaxgraph._core.status import InputError, InputWarning, listing, name_of, warn
from jaxgraph._core.types import AnyArray, HostArray
from jaxgraph.data.arguments import Design, on_shared_terms, read_design, read_labels, rows_by_label
from jaxgraph.data.arrays import as_numbers, unwrap
from jaxgraph.data.centring import Designs, centre_series, regress_out, within_subjects
from jaxgraph.data.dataset import (
    Dataset,
    Moments,
    Names,
    Roles,
    RowNames,
    align,
    dtype_of,
    holds_groups,
    rank,
    read_block,
    unpack,
)
from jaxgraph.data.dates import time_order
from jaxgraph.data.doubts import check_weights
from jaxgraph.data.frames import category_order, find_column, is_frame, split_column, split_columns
from jaxgraph.data.labels import by_name, codes_of, in_row_order, trimmed
from jaxgraph.data.sample import CorrelationMethod, Labels
from jaxgraph.data.suspects import leaves_out_totals, warn_if_not_measurements
from jaxgraph.data.table import About, Table, has_weight, read_table, without_idle_rows

# Among shuffled rows a sixth or more of the changes of group go backwards, short of the first.
_STRAY_SHARE = 0.08
_GAP_ADVICE = "To accept gaps, set missing='pairwise' or missing='em'. Or drop those rows."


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


def _as_worth(weights: Any) -> Any:
    """Scale sampling weights so that they sum to Kish's effective size, (Σw)² / Σw².

    Then a sum of weights counts rows wherever it is used, and any set of rows is worth its weight.
    """
    weights = weights / weights.max()
    return weights * (weights.sum() / (weights**2).sum())


def weighted(raw: Dataset, method: CorrelationMethod) -> Dataset:
    """With its recipe, and with weights that sum to what its rows are worth."""
    raw = raw._replace(method=method, gap_advice=_GAP_ADVICE)
    if raw.weights is None:
        return raw
    if not is_traced(raw.weights):
        given = [np.asarray(own, np.float64) for own in raw.weights]
        check_weights(raw)
        uneven = any(np.ptp(own) > 0 for own in given)
        return raw._replace(weights=[_as_worth(own) for own in given] if uneven else None)
    # The rows are traced along with their weights, and take on any fault in those.
    xp, dtype = namespace(raw.weights), dtype_of(raw)
    weights = [xp.asarray(own, dtype) for own in raw.weights]
    faults = [
        xp.where((own >= 0).all() & xp.isfinite(own / own.max()).all(), 0, np.inf)
        for own in weights
    ]
    blocks = [xp.asarray(x, dtype) + fault for x, fault in zip(raw.arrays, faults, strict=True)]
    return raw._replace(blocks=blocks, weights=list(map(_as_worth, weights)))


def _adjusted(dataset: Dataset, designs: Designs) -> Dataset:
    return dataset if designs is None else regress_out(dataset, designs)


def _in_time(table: Table) -> Table:
    """Dated rows in order, so that any dependence between them shows."""
    labels, kept = table.rows.labels, table.rows.positions
    order = None if labels is None else time_order(labels if kept is None else labels[kept])
    return table if order is None else table.at(order)


def read_study(data: Any, about: About, method: CorrelationMethod, center: str) -> Dataset:
    """Read groups of rows."""

    def prune(table: Table) -> Table:
        table = without_idle_rows(
            table, centred=center == "subject", gaps=method.missing != "error"
        )
        return table if table.subjects is not None else _in_time(table)

    raw, designs = read_unadjusted(data, about, prune)
    raw = weighted(raw, method)._replace(designs=designs)
    return _adjusted(*(within_subjects(raw, designs) if center == "subject" else (raw, designs)))


def read_subjects(
    data: Any, about: About, method: CorrelationMethod, center: str, scale: bool
) -> Dataset:
    """Read groups of subjects, each a (times, p) series."""
    raw, designs = read_uncentred(data, about)
    raw = weighted(raw, method)._replace(designs=designs)
    return _adjusted(*centre_series(raw, designs, center, scale))


def in_own_order(dataset: Dataset) -> Dataset:
    """Sort groups that are numbered, dated or ordered categories, and question a doubtful order."""
    names = dataset.labels.groups
    if names is None or len(names) < 3:
        return dataset
    order = dataset.categories
    keys: list[Any] = (
        list(names) if order is None else [list(map(trimmed, order)).index(name) for name in names]
    )
    if order is None and not all(map(_has_order, names)):
        keys = _numbers_in(names)
    if keys:
        # The reverse order has the same neighbours, so it is left as it was given.
        return (
            dataset
            if _runs_one_way(keys)
            else dataset.with_groups(sorted(range(len(keys)), key=keys.__getitem__))
        )
    if dataset.interleaved or _numbered_out_of_order(names):
        warn(
            f"Groups are taken as neighbours in the order {listing(map(repr, names))}, which is "
            "only that of their first rows. To set it, make the labels numbers, dates or an "
            "ordered categorical.",
            InputWarning,
        )
    return dataset


def _has_order(name: Hashable) -> bool:
    if isinstance(name, tuple):
        return all(map(_has_order, name))
    timed = isinstance(name, datetime.date | datetime.time | datetime.timedelta)
    return (
        timed
        or isinstance(name, numbers.Real)
        or type(name).__name__ in ("Period", "Interval", "datetime64")
    )


def _runs_one_way(keys: Sequence[Any]) -> bool:
    return len({a < b for a, b in itertools.pairwise(keys)}) == 1


def _numbers_in(names: Sequence[Hashable]) -> list[Any]:
    """The number in each name, or its ISO date, if they differ in nothing else."""
    for pattern, read in ((r"\d{4}-\d\d(?:-\d\d)?", str), (r"(?:(?<!\w)-)?\d+", int)):
        parts = [re.split(f"({pattern})", str(name)) for name in names]
        if all(len(own) == 3 and own[::2] == parts[0][::2] for own in parts):
            return [read(own[1]) for own in parts]
    return []


def _numbered_out_of_order(names: Sequence[Hashable]) -> bool:
    """Whether names differ only in their digits, as '1/2' and '2/1' do, and jump about."""
    if len({re.sub(r"\d+", "0", str(name)) for name in names}) > 1:
        return False
    return not _runs_one_way([list(map(int, re.findall(r"\d+", str(name)))) for name in names])
