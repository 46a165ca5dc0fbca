"""Bring two labelled things into the same order."""

import unicodedata
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxgraph._core.status import InputError, listing
from jaxgraph._core.types import HostArray


def is_unlabelled(labels: Sequence[Hashable] | None) -> bool:
    """Whether labels are absent or merely 0, 1, 2, …, which says nothing."""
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
    if hasattr(values, "iloc"):
        return values.iloc[order_for(names, list(values.index), what, against)]
    return values


def chosen_variables(wanted: Any, names: Sequence[Hashable]) -> HostArray:
    """Mark two or more variables, given by name, by position or by a mask."""
    if hasattr(wanted, "iloc") and getattr(wanted, "dtype", None) == np.dtype(bool):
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
