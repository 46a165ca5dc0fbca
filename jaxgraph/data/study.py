"""From the arguments of a fit to groups of rows: weighted, centred and free of covariates."""

import datetime
import itertools
import numbers
import re
from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from jaxgraph._core.launch import is_traced, namespace
from jaxgraph._core.status import InputError, InputWarning, listing, warn
from jaxgraph._core.types import HostArray
from jaxgraph.data.arrays import unwrap
from jaxgraph.data.centring import centre_series, regress_out, within_subjects
from jaxgraph.data.dataset import (
    Dataset,
    Moments,
    Nest,
    Roles,
    align,
    dtype_of,
    flatten,
    holds_groups,
    rank,
)
from jaxgraph.data.dates import time_order
from jaxgraph.data.doubts import check_weights
from jaxgraph.data.labels import codes_of, in_row_order, link_subjects, rows_by_label, trimmed
from jaxgraph.data.sample import CorrelationMethod, Labels
from jaxgraph.data.table import ARGUMENTS, About, Table, named, read_tables


def read_study(data: Any, about: About, method: CorrelationMethod, center: str) -> Dataset:
    """Read groups of rows."""
    arrange = partial(
        _informative_rows, centred=center == "subject", gaps=method.missing != "error"
    )
    dataset = weighted(read_unadjusted(data, about, arrange), method)
    dataset = within_subjects(dataset) if center == "subject" else dataset
    return dataset if dataset.designs is None else regress_out(dataset)


def read_subjects(
    data: Any, about: About, method: CorrelationMethod, center: str, scale: bool
) -> Dataset:
    """Read groups of subjects, each a (times, p) series. One subject's rows follow another's."""
    depth = rank(data := unwrap(data, *about)) - 2
    apart = depth == (2 if about.groups is None else 1)
    if isinstance(about.subjects, str | int) or (about.subjects is not None and not apart):
        dataset = read_unadjusted(data, about, _by_subject)
    elif apart or depth == 1:
        dataset = _read_series(flatten(data, depth, series=True), about)
    else:
        raise InputError(
            "Pass one (subjects, times, p) array for each group, or all subjects with one label "
            f"each as groups=; these data have {depth + 2} axes."
        )
    if dataset.units is None:
        raise InputError("Every subject has a single row, and MatrixGraphs needs a series of each.")
    dataset = centre_series(weighted(dataset, method), center, scale)
    return dataset if dataset.designs is None else regress_out(dataset)


def read_unadjusted(
    data: Any, about: About, arrange: Callable[[Table], Table] = lambda table: table
) -> Dataset:
    """Groups of rows with their subjects, weights and designs. `arrange` may drop or sort rows."""
    data = unwrap(data, *about)
    nest = flatten(data, int(holds_groups(data)))
    if about.groups is not None and (nest.members or isinstance(data, Moments)):
        raise InputError("groups= splits the rows of one table; these data are not one table.")
    dataset, subjects = _split_by_group(nest, about, arrange)
    return dataset._replace(units=subjects and _number_subjects(subjects, dataset))


def _read_series(nest: Nest, about: About) -> Dataset:
    """Each series is a unit. `subjects=`, or else their names, pair those of different groups."""
    if not nest.names:  # the index of groups= then names the series
        about = About(*map(partial(in_row_order, about.groups), about, ARGUMENTS))
        if any(isinstance(values, Mapping) for values in about):
            raise InputError("An argument is a dict, but the data have no names to match its keys.")
    if about.subjects is None and nest.groups and nest.series_names:
        about = about._replace(subjects=np.fromiter(nest.series_names, object))
    dataset, subjects = _split_by_group(nest, about, lambda table: table)
    units = []
    for t, rows in enumerate(dataset.row_names or ()):
        series = np.cumsum([length for _, length in rows.series]).searchsorted(rows.kept, "right")
        _, first, unit = np.unique(series, return_index=True, return_inverse=True)
        units.append(unit.astype(np.int32))
        counts = Counter(subjects[t][first] if subjects else ())
        if repeated := [repr(label) for label, count in counts.items() if count > 1]:
            raise InputError(
                f"Subjects {listing(repeated, 5)} have several series in one group. Join each "
                "one's series, or pass a long table with a subject for each row."
            )
    return dataset._replace(units=units)


def _split_by_group(
    nest: Nest, about: About, arrange: Callable[[Table], Table]
) -> tuple[Dataset, list[HostArray] | None]:
    """The groups, and the subject of each of their rows if there are any."""
    tables, names = read_tables(nest, about), nest.names if nest.groups else None
    if (whole := tables[0]).groups is not None:
        rows = rows_by_label(whole.groups)
        tables, names = list(map(whole.at, rows.values())), tuple(rows)
    tables = list(map(arrange, tables))

    def each(part: str) -> list[Any] | None:
        return None if getattr(whole, part) is None else [getattr(x, part) for x in tables]

    subjects, weights = (
        x if isinstance(x, str | int) else None for x in (about.subjects, about.weights)
    )
    labels = each("subjects")
    dataset = Dataset(
        [table.block for table in tables],
        Labels(None, names),
        roles=Roles(subjects, named(about.covariates, nest), weights=weights),
        designs=each("design"),
        categories=whole.categories,
        one_table=not nest.groups,
        links=labels and link_subjects(labels),
        weights=each("weights"),
        row_names=each("rows"),
    )
    return align(dataset, [table.names for table in tables]), labels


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


def _by_subject(table: Table) -> Table:
    return table.at(np.argsort(codes_of(table.subjects), kind="stable"))


def _informative_rows(table: Table, *, centred: bool, gaps: bool) -> Table:
    """One group, less its blank rows and those that are alone in their category or subject.

    Centring or a dummy of its own turns such a row into zeros, which would then count as a unit,
    tie in ranks, and pass for a small variance. Dated rows are sorted, so that dependence shows.
    """
    if gaps and isinstance(table.block, np.ndarray):
        table = _keeping(table, np.isnan(table.block).mean(1) < 1)
    if isinstance(table.design, np.ndarray):
        present = table.design != 0
        table = _keeping(table, ~present[:, present.sum(0) == 1].any(1))
    if centred and table.subjects is not None:
        codes = codes_of(table.subjects)
        table = _keeping(table, np.bincount(codes)[codes] > 1)
    index, kept = table.rows.labels, table.rows.positions
    if table.subjects is not None or index is None or index.dtype.kind in "iufb":
        return table
    order = time_order(index if kept is None else index[kept])
    return table if order is None else table.at(order)


def _keeping(table: Table, kept: HostArray) -> Table:
    """If under three rows would be left, all stay, for a later check to say what is wrong."""
    return table.at(np.flatnonzero(kept)) if 3 <= kept.sum() < len(kept) else table


def _to_effective_size(weights: Any) -> Any:
    """Scale sampling weights so that they sum to Kish's effective size, (Σw)² / Σw².

    Then a sum of weights counts rows wherever it is used, and any set of rows is worth its weight.
    """
    weights = weights / weights.max()
    return weights * (weights.sum() / (weights**2).sum())


def weighted(raw: Dataset, method: CorrelationMethod) -> Dataset:
    """Set the correlation method, and scale any weights to sum to the effective size."""
    advice = "To accept gaps, set missing='pairwise' or missing='em'. Or drop those rows."
    raw = raw._replace(method=method, gap_advice=advice)
    if raw.weights is None:
        return raw
    if not is_traced(raw.weights):
        given = [np.asarray(own, np.float64) for own in raw.weights]
        check_weights(raw)
        uneven = any(np.ptp(own) > 0 for own in given)
        return raw._replace(weights=[_to_effective_size(own) for own in given] if uneven else None)
    # The rows are traced along with their weights, and take on any fault in those.
    xp, dtype = namespace(raw.weights), dtype_of(raw)
    weights = [xp.asarray(own, dtype) for own in raw.weights]
    faults = [
        xp.where((own >= 0).all() & xp.isfinite(own / own.max()).all(), 0, np.inf)
        for own in weights
    ]
    blocks = [xp.asarray(x, dtype) + fault for x, fault in zip(raw.arrays, faults, strict=True)]
    return raw._replace(blocks=blocks, weights=list(map(_to_effective_size, weights)))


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
    if _in_no_order(dataset) or _numbered_out_of_order(names):
        warn(
            f"Groups are taken as neighbours in the order {listing(map(repr, names))}, which is "
            "only that of their first rows. To set it, make the labels numbers, dates or an "
            "ordered categorical.",
            InputWarning,
        )
    return dataset


def _in_no_order(dataset: Dataset) -> bool:
    """Whether groups came neither one after another nor in a repeated round, as visits do."""
    if not (dataset.one_table and dataset.row_names):
        return False
    positions = [rows.kept for rows in dataset.row_names]
    label = np.repeat(range(len(positions)), list(map(len, positions)))
    label = label[np.concatenate(positions).argsort()]
    # In either layout nearly every change of label is to the next group, or back to the first.
    # Among shuffled rows a sixth or more of them are neither, and the limit is half of that.
    before, after = label[:-1][np.diff(label) != 0], label[1:][np.diff(label) != 0]
    return bool(((after < before) & (after > 0)).sum() > 0.08 * len(after))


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
