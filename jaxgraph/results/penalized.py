"""Graph results that add their method's own penalties or certificates."""

from jaxgraph._core.types import Array, Pairwise, PerVariable, record
from jaxgraph.results.graph import GraphResult, NodewiseResult


@record
class GroupResult(GraphResult):
    """k graphs, with the `group_penalty` that was used."""

    group_penalty: Pairwise


@record
class FusedResult(GraphResult):
    """k graphs, with the `fusion_penalty` that was used."""

    fusion_penalty: Pairwise


@record
class ConstrainedResult(NodewiseResult):
    """Graphs with a certificate for each column.

    Attributes:
        violation: (p,) by how much each column exceeds its constraint, relative to the penalty.
        gap: (p,) each column's duality gap, relative to its objective.
    """

    violation: PerVariable
    gap: PerVariable


@record
class MPEResult(ConstrainedResult):
    """k graphs with a certificate for each column, and the `threshold` that was used."""

    threshold: Array

    @property
    def common_support(self) -> Array:
        """The (p, p) pairs above the threshold: the paper's estimate of a graph that all share."""
        return self.adjacency.any(-3)
