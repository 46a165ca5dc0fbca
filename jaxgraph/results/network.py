"""What dense and sparse graph results share: their tables and exports."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxgraph.backend.records import record, static
from jaxgraph.backend.types import HostArray
from jaxgraph.inputs.reading.matching import trimmed
from jaxgraph.inputs.settings import check_option
from jaxgraph.results import tables
from jaxgraph.results.base import Result, require_one_fit
from jaxgraph.sample import Labels

if TYPE_CHECKING:
    import pandas as pd


@record
class NetworkResult(Result, ABC):
    """One estimated graph or k of them, however they are stored."""

    _labels: Labels = static(default=Labels())

    @property
    @abstractmethod
    def _shape(self) -> tuple[int, ...]:
        """(p,) for a one-group method, otherwise (k, p)."""

    @abstractmethod
    def _entries(self) -> tables.Entries:
        """The precision's nonzero entries."""

    @abstractmethod
    def _count_impossible(self) -> int:
        """How many edges would have a partial correlation beyond ±1."""

    def _test_columns(self, source: HostArray, target: HostArray) -> dict[str, HostArray]:
        return {}

    @property
    def variables(self) -> tuple[Hashable, ...]:
        """The variables' names, or else their positions."""
        return self._labels.variables or tuple(range(self._shape[-1]))

    @property
    def groups(self) -> tuple[Hashable, ...] | None:
        """The groups' names, or else their positions; None for a one-group method."""
        if len(self._shape) == 1:
            return None
        return self._labels.groups or tuple(range(self._shape[0]))

    def edges(self) -> "pd.DataFrame":
        """A table with one row for each edge of each group, strongest first."""
        require_one_fit(self, "edges()")
        entries = self._entries()
        tests = self._test_columns(entries.source, entries.target)
        return tables.edge_table(entries, self._labels, tests, grouped=self.groups is not None)

    def shared_edges(self) -> "pd.DataFrame":
        """The rows of `edges()` whose pair is an edge in every group."""
        return tables.by_sharing(self.edges(), len(self.groups or [0]), shared=True)

    def specific_edges(self) -> "pd.DataFrame":
        """The rows of `edges()` whose pair is missing from some group."""
        return tables.by_sharing(self.edges(), len(self.groups or [0]), shared=False)

    def hubs(self, count: int = 10) -> "pd.DataFrame":
        """Each group's `count` variables of highest degree, with their summed edge strengths.

        Args:
            count: How many for each group.

        >>> len(jg.TIGER().fit(rows).hubs(2))
        2
        """
        return tables.hub_table(self.edges(), count)

    def to_networkx(self, group: Hashable | None = None) -> Any:
        """A networkx graph of one `group`, by default of all; `networkx.write_graphml` takes it.

        In the graph of all groups, an edge lists its `groups`, says whether it is `shared`, and
        has each group's partial correlation. `weight` is the largest of their magnitudes.

        >>> jg.TIGER().fit(rows).to_networkx().number_of_nodes()
        6
        """
        edges, groups = self.edges(), self.groups
        if group is not None:
            group = (groups or ())[group_index(self, group)]
            edges, groups = (
                edges[np.array([own == group for own in edges.group], bool)].drop(columns="group"),
                None,
            )
        return tables.to_networkx(edges, self.variables, groups)

    def to_scipy(self) -> Any:
        """The precision as a SciPy CSR array, in the order of `variables`; a list for k groups."""
        require_one_fit(self, "to_scipy()")
        matrices = tables.to_scipy(self._entries())
        return matrices[0] if self.groups is None else matrices


def group_index(fit: NetworkResult, group: Hashable) -> int:
    """The position of a group, given its name."""
    groups = fit.groups or ()
    group = group if group in groups else trimmed(group)
    check_option("group", group, groups)
    return groups.index(group)
