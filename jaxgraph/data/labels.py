"""Check and number labels, and bring two labelled things into the same order."""

import unicodedata
from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxgraph._core.status import InputError, InputWarning, listing, warn
from jaxgraph._core.types import HostArray
from jaxgraph.data.arrays import is_missing, is_pandas


def in_row_order(table: Any, values: Any, name: str) -> Any:
    """`values` in the order of the rows of `table`, if both have a pandas index.

    An index that is merely 0, 1, 2, … says nothing if it fails to match, or if both are such.
    Position then decides.
    """
    if is_pandas(table) and isinstance(values, Mapping):
        return by_name(values, list(table.index), f"The keys of {name}", "the data's index")
    if not (is_pandas(table) and is_pandas(values)):
        return values
    rows, own = table.index, values.index
    if rows.equals(own) or (is_unlabelled(rows) and is_unlabelled(own)):
        return values
    absent = rows[~rows.isin(own)] if rows.nlevels == own.nlevels else rows
    if own.is_unique and not len(absent):
        return values.loc[rows]
    if is_unlabelled(rows) or is_unlabelled(own):
        return values
    fault = f"lacks {listing(map(repr, absent), 5)}" if len(absent) else "has repeated labels"
    raise InputError(
        f"The index of {name} does not match the data's: it {fault}. To match rows by position, "
        "pass its .to_numpy()."
    )


def checked(labels: HostArray, kind: str, positions: HostArray | None = None) -> HostArray:
    """The labels without spaces around them. None may be blank."""
    distinct = set(labels)
    if any(map(is_blank, distinct)):
        blank = [i for i, label in enumerate(labels) if is_blank(label)]
        shown = listing(blank if positions is None else positions[blank], 10)
        raise InputError(
            f"The {kind} label is missing in {len(blank)} rows (positions {shown}). "
            "Label or drop them."
        )
    plain = {x: trimmed(x.item() if isinstance(x, np.generic) else x) for x in distinct}
    if all(new is old for old, new in plain.items()):
        return labels
    return np.fromiter(map(plain.get, labels), object, len(labels))


def is_blank(label: Hashable) -> bool:
    """Whether a label, or any part of it, is missing."""
    if isinstance(label, tuple):
        return any(map(is_blank, label))
    return is_missing(label) or not str(label).strip()


def codes_of(labels: Iterable[Hashable]) -> HostArray:
    """Number the labels from 0, in order of first appearance."""
    labels = list(labels)
    codes = {label: code for code, label in enumerate(dict.fromkeys(labels))}
    return np.fromiter(map(codes.get, labels), np.int32, len(labels))


def rows_by_label(groups: HostArray) -> dict[Hashable, HostArray]:
    """The rows of each group, with groups in order of first appearance."""
    codes = codes_of(groups)
    rows = np.split(np.argsort(codes, kind="stable"), np.bincount(codes).cumsum()[:-1])
    names = [groups[own[0]] for own in rows]
    warn_if_alike(names, "separate groups")
    return dict(zip(names, rows, strict=True))


def link_subjects(labels: Sequence[Iterable[Hashable]]) -> list[HostArray] | None:
    """Number each group's subjects over all groups; None unless some subject is in several."""
    each = [list(dict.fromkeys(own)) for own in labels]
    codes = codes_of([label for own in each for label in own])
    if codes.max() + 1 == len(codes):
        return None
    return np.split(codes, np.cumsum([len(own) for own in each])[:-1])


def warn_if_alike(labels: Iterable[Hashable], fate: str) -> None:
    """Name the distinct labels that may be one, spelled in several ways."""
    spellings = defaultdict(list)
    for label in labels:
        spellings["".join(str(label).casefold().split())].append(repr(label))
    if alike := [" and ".join(same) for same in spellings.values() if len(same) > 1]:
        warn(
            f"These labels differ only by case or inner spaces, and are fitted as {fate}: "
            f"{listing(alike)}.",
            InputWarning,
        )


def is_unlabelled(labels: Sequence[Hashable] | None) -> bool:
    """Whether labels are absent, or are the default 0, 1, 2, …."""
    return labels is None or list(labels) == list(range(len(labels)))


def trimmed(label: Any) -> Any:
    """A label without the spaces around it, and with accents encoded in the usual way."""
    if isinstance(label, tuple):
        return tuple(map(trimmed, label))
    return unicodedata.normalize("NFC", label.strip()) if isinstance(label, str) else label


def _places(labels: Sequence[Hashable]) -> dict[Hashable, int]:
    """Each label's position, under its own spelling and its `trimmed` one."""
    return {x: i for spelled in (map(trimmed, labels), labels) for i, x in enumerate(spelled)}


def positions(
    wanted: Sequence[Hashable], given: Sequence[Hashable], what: str, against: str
) -> HostArray:
    """Where each of `wanted` stands among `given`, which may hold more."""
    place = _places(given)
    wanted = [label if label in place else trimmed(label) for label in wanted]
    absent = [repr(label) for label in wanted if label not in place]
    if absent or len(set(given)) < len(given):
        fault = f"lack {listing(absent, 5)}" if absent else "are repeated"
        raise InputError(
            f"{what} do not match {against}: the labels {fault}. "
            "To match by position, pass an array."
        )
    return np.array([place[label] for label in wanted])


def order_for(
    wanted: Sequence[Hashable] | None, given: Sequence[Hashable], what: str, against: str
) -> HostArray:
    """As `positions`, but position decides if the two differ and either is unlabelled."""
    if wanted is None or (
        not set(wanted) <= set(given) and (is_unlabelled(wanted) or is_unlabelled(given))
    ):
        return np.arange(len(given))
    return positions(wanted, given, what, against)


def by_name(values: Any, names: Sequence[Hashable] | None, what: str, against: str) -> Any:
    """The entries of a dict or the rows of a pandas object, in the order of `names`."""
    if isinstance(values, Mapping):
        entries = list(values.values())
        return [entries[i] for i in order_for(names, list(values), what, against)]
    if is_pandas(values):
        return values.iloc[order_for(names, list(values.index), what, against)]
    return values


def chosen_variables(wanted: Any, names: Sequence[Hashable]) -> HostArray:
    """Mark two or more variables, given by name, by position or by a mask."""
    if is_pandas(wanted) and getattr(wanted, "dtype", None) == np.dtype(bool):
        wanted = by_name(wanted, names, "The labels of variables", "the data's columns")
    items = wanted.tolist() if hasattr(wanted, "tolist") else wanted
    items = [items] if isinstance(items, str | int) else list(items)
    place, p = _places(names), len(names)
    items = [item if item in place else trimmed(item) for item in items]
    if len(items) == p and all(isinstance(item, bool | np.bool_) for item in items):
        found = np.flatnonzero(items).tolist()
    elif all(item in place for item in items):
        found = [place[item] for item in items]
    elif all(isinstance(item, int | np.integer) and -p <= item < p for item in items):
        found = items
    else:
        unknown = listing((repr(item) for item in items if item not in place), 5)
        raise InputError(
            f"variables must be the data's names or positions; these are not: {unknown}."
        )
    chosen = np.zeros(p, bool)
    chosen[found] = True
    if chosen.sum() < 2:
        raise InputError(
            "variables must hold at least two, since pairs are compared. For all the pairs of one "
            "variable, use variable_test()."
        )
    return chosen
