"""Graphs whose edges are regression coefficients, and not the entries of a precision."""

from abc import abstractmethod
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from jaxgraph.backend.axes import PerRow
from jaxgraph.backend.records import record, static
from jaxgraph.backend.types import Array
from jaxgraph.inputs.reading.groups import Coding
from jaxgraph.launch.concrete import namespace
from jaxgraph.launch.devices import as_array
from jaxgraph.results.base import require_one_fit
from jaxgraph.results.graph import GraphResult
from jaxgraph.results.network import NetworkResult
from jaxgraph.results.tables import ranked

if TYPE_CHECKING:
    import pandas as pd


@record
class WeightedResult(NetworkResult):
    """One graph. A subclass says what weight each pair has."""

    coefficients: Array
    penalty: Array
    _share_explained: Array

    @abstractmethod
    def _links(self) -> Any:
        """(p, p) signed weights, with zeros on the diagonal."""

    @property
    def adjacency(self) -> Array:
        """(p, p) true where there is an edge, from row to column; the diagonal is false."""
        return as_array(abs(self._links()) > 0)

    @property
    def strength(self) -> Array:
        """For each variable, the summed size of its edges, in either direction."""
        sizes = abs(self._links())
        return as_array(sizes.sum(-1) + self.directed * sizes.sum(-2))

    def to_scipy(self) -> Any:
        """The signed weight of each pair's strongest edge, as a SciPy CSR array."""
        from scipy.sparse import csr_array

        require_one_fit(self, "to_scipy()")
        return csr_array(np.nan_to_num(self._links().astype(float)))

    @property
    def _shape(self) -> tuple[int, ...]:
        return self._share_explained.shape[-1:]

    def _weights(self) -> list[Any]:
        return [self.to_scipy()]

    def _explained(self) -> Any:
        return namespace(self).asarray(self._share_explained).clip(0)[None]

    def _describe(self) -> str:
        return f"p={self._shape[0]}, edges={len(self.edges())}, "


@record
class MixedResult(WeightedResult):
    """A graph with one node for each column.

    Attributes:
        weights: (p, p) the size of each edge: the mean of its two standardised regressions' norms.
        signs: (p, p) 1 or −1; 0 where there is no edge, or an end is nominal.
        coefficients: Row i predicts `terms[i]` from all the terms, on the scale of its link. They
            are shrunken. Continuous columns are standardised, and binary ones are 0 and 1.
        intercepts: One for each term.
        penalty: That of each column's regression.
    """

    _weight_name = "weight"
    weights: Array
    signs: Array
    intercepts: Array
    _codings: tuple[Coding, ...] = static(default=())

    @property
    def kinds(self) -> tuple[str, ...]:
        """How each column was read."""
        return tuple(coding.kind for coding in self._codings)

    @property
    def terms(self) -> tuple[Hashable, ...]:
        """The columns' names, with a (name, level) for each level of a nominal one."""
        each = zip(self.variables, self._codings, strict=True)
        return tuple(
            name if x is None else (name, x) for name, own in each for x in own.levels or [None]
        )

    def _links(self) -> Any:
        xp = namespace(self)
        return xp.asarray(self.weights) * xp.where(xp.asarray(self.signs) < 0, -1, 1).astype(
            np.int8
        )

    def edges(self) -> "pd.DataFrame":
        """A table of each edge's `source`, `target`, `weight` and `sign`, strongest first."""
        require_one_fit(self, "edges()")
        size = np.asarray(self.weights, float)
        return ranked(np.triu(size > 0), {"weight": size, "sign": self.signs}, size, self._labels)


@record
class TemporalResult(WeightedResult):
    """What predicts what, some steps later. Arrays are (lag, source, target), from lag 1.

    Attributes:
        coefficients: Standardised, by least squares, and zero where there is no edge.
        statistic: Standard normal where there is no link.
        p_value: Two-sided, for every pair.
        q_value: The least false discovery rate at which it is an edge. A variable's links to itself
            are one family of tests, and all the others another.
        same_time: The graph of the innovations.
        innovations: (rows paired, p) what the past leaves unexplained, in standard deviations.
        penalty: The square-root lasso's.
    """

    _weight_name = "coefficient"
    statistic: Array
    p_value: Array
    q_value: Array
    innovations: PerRow
    same_time: GraphResult = None  # type: ignore[assignment]

    @property
    def directed(self) -> bool:
        """Whether edges run from a source to a target."""
        return True

    def _links(self) -> Any:
        xp = namespace(self)
        high, low = xp.asarray(self.coefficients).max(-3), xp.asarray(self.coefficients).min(-3)
        return xp.where(np.eye(self._shape[0]), 0, xp.where(high > -low, high, low))

    def edges(self) -> "pd.DataFrame":
        """A table of the edges at each lag, a variable's own included, most significant first."""
        require_one_fit(self, "edges()")
        values = np.asarray(self.coefficients, float)
        columns = {"lag": np.indices(values.shape)[0] + 1, "coefficient": values}
        columns |= {x: np.asarray(getattr(self, x), float) for x in ("p_value", "q_value")}
        return ranked(abs(values) > 0, columns, np.asarray(self.statistic), self._labels)


DenseResult: TypeAlias = GraphResult | WeightedResult


def links_of(fit: DenseResult) -> Any:
    """The signed weight of every pair. An edge with no sign counts as positive."""
    return fit.partial_correlation if isinstance(fit, GraphResult) else fit._links()
