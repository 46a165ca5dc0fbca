"""Bring two labelled things into the same order."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxgraph.inputs.messages import listing
from jaxgraph.runtime.types import HostArray
from jaxgraph.status import InputError


def is_unlabelled(labels: Sequence[Hashable] | None) -> bool:
    """Whether labels are absent or merely 0, 1, 2, …, which says nothing."""
    return labels is None or list(labels) == list(range(len(labels)))


def positions(
    wanted: Sequence[Hashable], given: Sequence[Hashable], what: str, against: str
) -> HostArray:
    """Where each of `wanted` stands among `given`, which may hold more."""
    place = {label: i for i, label in enumerate(given)}
    absent = [repr(label) for label in wanted if label not in place]
    if absent or len(place) < len(given):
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
