"""Match a trait, given after the fit, to the rows that the fit kept."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxgraph._core.launch import is_traced, namespace
from jaxgraph._core.status import InputError, listing
from jaxgraph._core.types import AnyArray, HostArray, record, static
from jaxgraph.data.arrays import as_numbers, is_pandas
from jaxgraph.data.dataset import Dataset, RowNames, rank
from jaxgraph.data.labels import by_name, is_unlabelled, trimmed


@record
class Members:
    """The rows of a table as it was given, or its subjects, and which of them one group kept."""

    kept: AnyArray  # for each row of the group, its place among the members
    keys: AnyArray  # (members, 2) hashes of their labels, since a pytree's leaves are numbers
    named: bool = static()  # whether the labels mean the same in every group's table
    shared: bool = static()  # whether all groups came from this table
    labelled: bool = static(default=True)  # an array's rows and series have only positions


# For each group: its table's rows, and its subjects if there are any.
Origins = list[tuple[Members, Members | None]]


def _keys(labels: Any) -> HostArray:
    """Eight bytes for each label. Plain numbers need no pandas, which is slow to import."""
    if isinstance(labels, np.ndarray) and labels.dtype.kind in "iufb":
        return np.asarray(labels.astype(float).view(np.uint32).reshape(-1, 2))
    import pandas as pd

    index = pd.Index(labels, tupleize_cols=False).infer_objects()
    if index.dtype.kind in "iufb":
        return _keys(index.to_numpy(float))
    if index.dtype.kind == "M":
        hashed = pd.util.hash_array(index.as_unit("ns").asi8)
    else:
        codes, distinct = pd.factorize(index.to_numpy(), use_na_sentinel=False)
        words = np.array([str(trimmed(label)) for label in distinct], object)
        hashed = pd.util.hash_array(words, categorize=False)[codes]
    return np.asarray(hashed.view(np.uint32).reshape(-1, 2))


def _keys_of_table(names: RowNames) -> tuple[HostArray, tuple[HostArray, HostArray] | None]:
    """The keys of a table's rows; and of its subjects, with each row's place among those."""
    subjects = None
    if names.series:
        called, lengths = zip(*names.series, strict=True)
        numbered = np.arange(len(called)) if is_unlabelled(called) else list(called)
        subjects = _keys(numbered), np.repeat(np.arange(len(called)), lengths)
    elif names.subjects is not None:
        keys = _keys(names.subjects)
        _, first, codes = np.unique(_as_integers(keys), return_index=True, return_inverse=True)
        subjects = keys[np.sort(first)], first.argsort().argsort()[codes]
    return _keys(np.arange(names.length) if names.labels is None else names.labels), subjects


def origins_of(dataset: Dataset) -> Origins | None:
    """Where each group's rows stood in the data."""
    if dataset.row_names is None or len(dataset.arrays) < len(dataset.blocks):
        return None
    each, shared = dataset.row_names, dataset.one_table or len(dataset.blocks) == 1
    tables = [_keys_of_table(each[0])] * len(each) if shared else list(map(_keys_of_table, each))
    numbered = all(is_unlabelled([name for name, _ in x.series]) and x.series for x in each)
    origins: Origins = []
    for names, (keys, subjects) in zip(each, tables, strict=True):
        rows = Members(
            kept=names.kept.astype(np.int32),
            keys=keys,
            named=shared,
            shared=shared,
            labelled=names.labels is not None,
        )
        own = subjects and Members(
            kept=subjects[1][names.kept].astype(np.int32),
            keys=subjects[0],
            named=shared or not numbered,
            shared=shared,
            labelled=names.keyed or not numbered,
        )
        origins.append((rows, own))
    return origins


def _as_integers(keys: Any) -> HostArray:
    return np.ascontiguousarray(keys).view(np.uint64)[:, 0]


def _by_label(index: Any, each: Sequence[Members]) -> list[HostArray] | None:
    """Where each kept row's label stands in `index`, if it has them all."""
    import pandas as pd

    if index is None or not index.is_unique:
        return None
    wanted = [_as_integers(own.keys)[np.asarray(own.kept)] for own in each]
    if not each[0].named and sum(len(np.unique(x)) for x in wanted) > len(
        np.unique(np.concatenate(wanted))
    ):
        return None
    known = pd.Index(_as_integers(_keys(index)))
    places = [known.get_indexer(own) for own in wanted]
    return places if all((own >= 0).all() for own in places) else None


def _by_position(count: int, each: Sequence[Members]) -> list[Any] | None:
    """One run for all the tables, or the same values for each."""
    sizes = [len(own.keys) for own in each]
    if count == sum(sizes) and not each[0].shared:
        return [own.kept + sum(sizes[:t]) for t, own in enumerate(each)]
    return [own.kept for own in each] if {count} == set(sizes) else None


def _places(count: int, index: Any, origins: Origins, keyed: bool) -> list[Any]:
    """For each group, where its rows' values stand in the trait.

    A dict is `keyed`: its keys may name an array's positions. A Series' index does not, since it is
    likely to be left over from another table.
    """
    kinds = [each for each in zip(*origins, strict=True) if each[0] is not None]
    if index is not None and is_traced(origins):
        raise InputError("A traced fit cannot match labels. Pass the trait as an array.")
    # Subjects' numbers can pass for rows' labels, so a fitting length decides between the two.
    for each in sorted(kinds[::-1], key=lambda each: _by_position(count, each) is None):
        labelled = keyed or any(own.labelled for own in each)
        if labelled and (places := _by_label(index, each)):
            return places
        bare = is_unlabelled(index) or np.array_equal(
            each[0].keys, _keys(np.arange(len(each[0].keys)))
        )
        if places := _by_position(count, each):
            if bare:
                return places
            raise InputError(
                "The labels of the trait do not match the data's. To match by position, pass its "
                ".to_numpy()."
            )
    sizes = [[len(x.keys) for x in each[: 1 if each[0].shared else None]] for each in kinds]
    wanted = (f"{x} ({listing(n, 10)})" for x, n in zip(("row", "subject"), sizes, strict=False))
    raise InputError(f"The trait needs one value for each {' or each '.join(wanted)}; got {count}.")


def _read(values: Any, origins: Origins) -> list[AnyArray]:
    import pandas as pd

    values = pd.Series(values) if (keyed := isinstance(values, Mapping)) else values
    index = values.index if is_pandas(values) else None
    numbers = as_numbers(values, " of the trait")
    if numbers.ndim not in (1, 2) or numbers.size != len(numbers):
        raise InputError(
            "The trait must be one number for each row or subject, such as table['age']; got "
            f"shape {numbers.shape}."
        )
    numbers = namespace(numbers, origins).asarray(numbers.ravel() * 1.0)
    return [numbers[own] for own in _places(len(numbers), index, origins, keyed)]


def read_trait(values: Any, origins: Origins, groups: Sequence[Hashable]) -> list[AnyArray]:
    """For each group, the trait of each row that was kept. NaN is unknown."""
    if isinstance(values, str):
        raise InputError(f"A fit keeps no other columns. Pass the values, as table[{values!r}].")
    in_parts = isinstance(values, Mapping | list | tuple | np.ndarray) or is_traced(values)
    if not (in_parts and len(values) == len(groups) and rank(values) == 2):
        return _read(values, origins)
    if origins[0][0].shared and len(groups) > 1:
        raise InputError("The groups came in one table, so pass the trait in that table's order.")
    parts = by_name(values, groups, "The keys of the trait", "the groups")
    return [_read(part, [own])[0] for part, own in zip(parts, origins, strict=True)]


def standardized_trait(trait: list[AnyArray]) -> tuple[list[AnyArray], Any]:
    """The trait about each group's mean, in units of its spread; and that spread."""
    xp = namespace(trait)
    means = [xp.nansum(own) / xp.maximum(xp.isfinite(own).sum(), 1) for own in trait]
    centred = [own - mean for own, mean in zip(trait, means, strict=True)]
    if not is_traced(trait):
        if any(np.isinf(own).any() for own in trait):
            raise InputError("The trait has infinite values. Mark an unknown one as NaN.")
        if all(len(np.unique(own[~np.isnan(own)])) < 2 for own in trait):
            raise InputError(
                "The trait does not vary within any group. For a trend across groups, fit all the "
                "rows as one group."
            )
    unit = xp.sqrt(xp.nanmean(xp.concatenate(centred) ** 2))
    return [own / unit for own in centred], unit
