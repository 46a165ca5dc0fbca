"""Graphs whose edges are regression coefficients, and not the entries of a precision."""

from abc import abstractmethod
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, TypeAlias

import jax
import numpy as np

from jaxgraph._core.launch import as_array, namespace
from jaxgraph._core.types import Array, record, static
from jaxgraph.data.dataset import Coding
from jaxgraph.results.base import require_one_fit
from jaxgraph.results.graph import GraphResult
from jaxgraph.results.network import NetworkResult
from jaxgraph.results.tables import ranked

if TYPE_CHECKING:
    import pandas as pd


@record
class WeightedResult(NetworkResult):
    """A graph of regression coefficients. A subclass says what weight each pair has."""

    coefficients: Array
    penalty: Array
    _share_explained: Array

    @abstractmethod
    def _links(self) -> Any:
        """(p, p) signed weights, with zeros on the diagonal."""

    def _on_edges(self) -> Any:
        """The coefficients, with zeros where there is no edge."""
        return self.coefficients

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
        """The signed weight of each pair's strongest edge, as a CSR array; a list for k groups."""
        require_one_fit(self, "to_scipy()")
        return self._weights() if self.groups else self._weights()[0]

    @property
    def _shape(self) -> tuple[int, ...]:
        return self._share_explained.shape[np.ndim(self._code) :]

    def _weights(self) -> list[Any]:
        from scipy.sparse import csr_array

        links, p = np.nan_to_num(self._links().astype(float)), self._shape[-1]
        return [csr_array(own) for own in links.reshape(-1, p, p)]

    def _explained(self) -> Any:
        return jax.device_get(self._share_explained).clip(0).reshape(-1, self._shape[-1])

    def _describe(self) -> str:
        return f"p={self._shape[-1]}, edges={len(self.edges())}, "


@record
class MixedResult(WeightedResult):
    """A graph with one node for each column.

    Attributes:
        weights: (p, p) the size of each edge: the mean of its two standardised regressions' norms.
        signs: (p, p) 1 or −1; 0 where there is no edge, or an end is nominal.
        coefficients: Row i predicts `terms[i]` from all the terms, on the scale of its link. Only
            a given `penalty` shrinks them. Continuous columns are standardised, and binary ones
            are 0 and 1.
        intercepts: One for each term, at the mean of any covariates.
        penalty: That of each column's regression.
    """

    _weight_name = "weight"
    weights: Array
    signs: Array
    intercepts: Array
    _regressions: Array | None = None  # in the order of the solver, with covariates and intercepts
    _codings: tuple[Coding, ...] = static(default=())

    @property
    def kinds(self) -> tuple[str, ...]:
        """How each column was read."""
        return tuple(coding.kind for coding in self._codings)

    @property
    def terms(self) -> tuple[Hashable, ...]:
        """The columns' names, with a (name, level) for each level of a nominal one."""
        each = zip(self.variables, self._codings, strict=True)
        return tuple(name if x is None else (name, x) for name, own in each for x in own.terms)

    @property
    def levels(self) -> dict[Hashable, tuple[Hashable, ...]]:
        """The levels of each nominal column, and the words for 0 and 1 in a binary one."""
        each = zip(self.variables, self._codings, strict=True)
        return {name: own.levels for name, own in each if own.levels}

    def _links(self) -> Any:
        weights, signs = jax.device_get((self.weights, self.signs))
        return namespace(self).where(signs < 0, -weights, weights)

    def edges(self) -> "pd.DataFrame":
        """A table of each edge's `source`, `target`, `weight` and `sign`, strongest first."""
        require_one_fit(self, "edges()")
        size = np.asarray(self.weights, float)
        return ranked(np.triu(size > 0), {"weight": size, "sign": self.signs}, size, self._labels)


DenseResult: TypeAlias = GraphResult | WeightedResult


def links_of(fit: DenseResult) -> Any:
    """The signed weight of every pair. An edge with no sign counts as positive."""
    return fit.partial_correlation if isinstance(fit, GraphResult) else fit._links()
