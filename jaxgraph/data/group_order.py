"""Put groups in their own order, for a method in which neighbours matter."""

import datetime
import itertools
import numbers
import re
from collections.abc import Hashable, Sequence
from typing import Any

from jaxgraph._core.status import InputWarning, listing, warn
from jaxgraph.data.dataset import Dataset
from jaxgraph.data.matching import trimmed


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
