"""The graphs of one fit or of several, on one list of variables."""

from collections.abc import Hashable, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jaxgraph._core.settings import check_option
from jaxgraph._core.types import HostArray
from jaxgraph.data.labels import is_unlabelled
from jaxgraph.results.base import require_one_fit
from jaxgraph.results.network import NetworkResult, measures_for
from jaxgraph.results.temporal import TemporalResult
from jaxgraph.results.weighted import MixedResult

Fits = NetworkResult | Sequence[NetworkResult] | Mapping[Any, NetworkResult]


class Panel(NamedTuple):
    """One group of one fit."""

    title: str
    weights: Any
    signs: Any  # zero for an edge that has none
    has: HostArray  # whether each variable is in this fit
    loops: HostArray | None  # each variable's link to itself, in a directed graph


class Graphs(NamedTuple):
    """What a figure shows."""

    fits: list[NetworkResult]
    places: list[HostArray]  # of each fit's variables among all
    variables: list[Hashable]
    panels: list[Panel]

    @classmethod
    def of(cls, given: Fits) -> "Graphs":
        """Variables are matched by name. A fit with no names takes those of another of its size."""
        if isinstance(given, Mapping):
            titles, fits = list(map(str, given)), list(given.values())
        else:
            fits = list(given) if isinstance(given, Sequence) else [given]
            titles = [f"fit {t}" if len(fits) > 1 else "" for t in range(len(fits))]
        if not fits or not all(isinstance(fit, NetworkResult) for fit in fits):
            raise TypeError("networks takes a fitted graph, or a list or dict of them.")
        own = [fit.variables for fit in fits]
        named = {len(x): x for x in reversed(own) if not is_unlabelled(x)}
        own = [named.get(len(x), x) if is_unlabelled(x) else x for x in own]
        place = {name: j for j, name in enumerate(dict.fromkeys(y for x in own for y in x))}
        places = [np.array([place[name] for name in names]) for names in own]
        each = zip(fits, titles, places, strict=True)
        return cls(fits, places, list(place), [y for x in each for y in _panels(*x, len(place))])

    def measure(self, measure: str, argument: str) -> HostArray:
        """A centrality for each panel and variable; NaN where the fit lacks the variable."""
        rows = []
        for fit, places in zip(self.fits, self.places, strict=True):
            check_option(argument, measure, measures_for(fit))
            paths = measure in ("closeness", "betweenness")
            communities = fit.communities() if measure == "bridge_strength" else None
            table = fit.centrality(communities, sources=None if paths else 2)
            rows.append(np.full((len(table) // len(places), len(self.variables)), np.nan))
            rows[-1][:, places] = np.asarray(table[measure], float).reshape(-1, len(places))
        return np.concatenate(rows)


def _panels(fit: NetworkResult, title: str, places: HostArray, p: int) -> list[Panel]:
    require_one_fit(fit, "Plotting")

    def spread(matrix: Any) -> Any:
        own = sparse.coo_array(matrix)
        return sparse.csr_array((own.data, (places[own.row], places[own.col])), (p, p))

    loops: Any = np.zeros((len(fit.groups or [0]), p))
    if isinstance(fit, TemporalResult):
        loops[:, places] = np.diagonal(fit._strongest(), 0, -2, -1)
    groups = [""] if fit.groups is None or fit.groups == (0,) else fit.groups
    return [
        Panel(
            ": ".join(filter(None, [title, f"group {x}" if isinstance(x, Real) else str(x)])),
            spread(weights),
            spread(np.asarray(fit.signs) if isinstance(fit, MixedResult) else weights.sign()),
            np.isin(np.arange(p), places),
            own if fit.directed else None,
        )
        for x, weights, own in zip(groups, fit._weights(), loops, strict=True)
    ]
