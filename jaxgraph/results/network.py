"""What dense and sparse graph results share: their tables and exports."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, ClassVar, get_args

import numpy as np

from jaxgraph._core.settings import COUNT, check_number, check_option
from jaxgraph._core.status import InputWarning, warn
from jaxgraph._core.types import HostArray, record, static
from jaxgraph.data.labels import trimmed
from jaxgraph.data.sample import Labels
from jaxgraph.results import centrality, tables
from jaxgraph.results.base import Result, require_one_fit
from jaxgraph.results.communities import find_communities

if TYPE_CHECKING:
    import pandas as pd


@record
class NetworkResult(Result, ABC):
    """One estimated graph or k of them, however they are stored."""

    _weight_name: ClassVar[str]  # the column of `edges()` that says how strong each is
    _labels: Labels = static(default=Labels())

    @property
    @abstractmethod
    def _shape(self) -> tuple[int, ...]:
        """(p,) for a one-group method, otherwise (k, p)."""

    @abstractmethod
    def _weights(self) -> list[Any]:
        """Each group's signed edge weights, as a CSR array with nothing on the diagonal."""

    @abstractmethod
    def _explained(self) -> Any:
        """(k, p) the share of each variable's variance that the other variables explain."""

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

    @property
    def directed(self) -> bool:
        """Whether edges run from a source to a target."""
        return False

    @abstractmethod
    def edges(self) -> "pd.DataFrame":
        """A table with one row for each edge of each group, strongest first."""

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

        >>> import jax, numpy as np, jaxgraph as jg
        >>> rows = np.random.default_rng(0).normal(size=(100, 6)).cumsum(1)
        >>> len(jg.TIGER().fit(rows).hubs(2))
        2
        """
        return tables.hub_table(self.edges(), self._weight_name, count)

    def centrality(self, communities: Any = None, *, sources: int | None = None) -> "pd.DataFrame":
        """A table with a row for each variable of each group, and a column for each measure.

        They are `degree`, `strength`, `expected_influence`, `closeness`, `betweenness` and
        `predictability`, and in a directed graph `out_strength` and `in_strength`. An edge's length
        is 1 / |weight|. In a very large graph, closeness and betweenness are estimated from a
        sample of the variables. A warning says so, and `attrs["sources"]` has its size.

        Args:
            communities: A label for each variable, as from `communities()`. It adds
                `bridge_strength`, the strength of the edges that leave the variable's community.
            sources: From how many variables shortest paths start. All of them make it exact.

        >>> import jax, numpy as np, jaxgraph as jg
        >>> rows = np.random.default_rng(0).normal(size=(100, 6)).cumsum(1)
        >>> jg.THP().fit([rows]).centrality().degree.tolist()
        [1, 2, 2, 2, 2, 1]
        """
        if sources is not None:
            check_number("sources", sources, COUNT._replace(words="2 or more", low=2))
        table = self._centrality(communities, sources)
        if sources is None and "sources" in table.attrs:
            warn(
                f"Closeness and betweenness are sampled, from the shortest paths of "
                f"{table.attrs['sources']:,} variables. For exact values, which take longer, pass "
                f"sources={len(self.variables)}.",
                InputWarning,
            )
        return table

    def _centrality(self, communities: Any, sources: int | None) -> "pd.DataFrame":
        require_one_fit(self, "centrality()")
        each = self._weights()
        membership = centrality.membership_of(communities, self.variables)
        count = min(centrality.sources_needed(own, sources) for own in each)
        pairs = zip(each, np.asarray(self._explained()), strict=True)
        found = [centrality.measures(*own, membership, count, self.directed) for own in pairs]
        table = tables.variable_table(found, self.variables, self.groups)
        if count < len(self.variables):
            table.attrs["sources"] = count
        return table

    def communities(self) -> "pd.Series":
        """Each variable's community, numbered from the largest. Every call gives the same.

        They maximise modularity by Louvain's method, on the sizes of the partial correlations
        summed over the groups. A connected piece is split only if chance would not split it as
        well, so the items of one factor are one community. A variable with no edge is its own.

        >>> import jax, numpy as np, jaxgraph as jg
        >>> rows = np.random.default_rng(0).normal(size=(100, 6)).cumsum(1)
        >>> jg.GraphicalLasso().fit(np.hstack([rows, rows[::-1]])).communities().nunique()
        2
        """
        import pandas as pd

        require_one_fit(self, "communities()")
        found = find_communities(self._weights())
        index = pd.Index(self.variables, name="variable", tupleize_cols=False)
        return pd.Series(found, index, name="community")

    def to_networkx(self, group: Hashable | None = None) -> Any:
        """A networkx graph of one `group`, by default of all; `networkx.write_graphml` takes it.

        In the graph of all groups, an edge lists its `groups`, says whether it is `shared`, and
        has each group's partial correlation. `weight` is the largest of their magnitudes. Nodes
        have their `community` and their centralities, there with the group's name appended.

        Args:
            group: A group's label.

        >>> import jax, numpy as np, jaxgraph as jg
        >>> rows = np.random.default_rng(0).normal(size=(100, 6)).cumsum(1)
        >>> jg.TIGER().fit(rows).to_networkx().number_of_nodes()
        6
        """
        edges, groups, communities = self.edges(), self.groups, self.communities()
        nodes = self._centrality(communities, None)
        if group is not None:
            group, groups = (groups or ())[group_index(self, group)], None
            edges, nodes = (
                table[np.array([own == group for own in table.group], bool)].drop(columns="group")
                for table in (edges, nodes)
            )
        return tables.to_networkx(edges, self._weight_name, nodes, communities, groups)

    @abstractmethod
    def to_scipy(self) -> Any:
        """The precision, or else the edge weights, as a SciPy CSR array; a list for k groups."""


@record
class PrecisionResult(NetworkResult):
    """Graphs that are the nonzero entries of precision matrices."""

    _weight_name = "partial_correlation"

    @abstractmethod
    def _entries(self) -> tables.Entries:
        """The precision's nonzero entries."""

    @abstractmethod
    def _count_impossible(self) -> int:
        """How many edges would have a partial correlation beyond ±1."""

    def _test_columns(self, source: HostArray, target: HostArray) -> dict[str, HostArray]:
        """The columns that a method's own test adds to the table of these edges."""
        return {}

    def _weights(self) -> list[Any]:
        entries = self._entries()
        return entries.symmetric(entries.partial_correlation.clip(-1, 1))

    def edges(self) -> "pd.DataFrame":
        """A table with one row for each edge of each group, strongest first."""
        require_one_fit(self, "edges()")
        entries = self._entries()
        tests = self._test_columns(entries.source, entries.target)
        return tables.edge_table(entries, self._labels, tests, grouped=self.groups is not None)

    def to_scipy(self) -> Any:
        """The precision as a SciPy CSR array, in the order of `variables`; a list for k groups."""
        from scipy.sparse import diags_array

        require_one_fit(self, "to_scipy()")
        entries = self._entries()
        each = zip(entries.symmetric(entries.value), entries.diagonal, strict=True)
        matrices = [own + diags_array(diagonal, format="csr") for own, diagonal in each]
        return matrices[0] if self.groups is None else matrices


def group_index(fit: NetworkResult, group: Hashable) -> int:
    """The position of a group, given its name."""
    groups = fit.groups or ()
    group = group if group in groups else trimmed(group)
    check_option("group", group, groups)
    return groups.index(group)


def measures_for(fit: NetworkResult) -> tuple[str, ...]:
    """The centralities that this kind of graph has."""
    return tuple(
        x for x in get_args(centrality.Measure) if fit.directed or not x.startswith(("in_", "out_"))
    )
