"""Graph results that add their method's own penalties or certificates."""

from typing import Any

from jaxgraph.core.records import record, static
from jaxgraph.core.types import Array
from jaxgraph.inputs.subjects import read_subjects
from jaxgraph.inputs.summary import Needs, summarise
from jaxgraph.results.graph import GraphResult, NodewiseResult

_CORRELATIONS_ONLY = Needs(distinct_columns=False, semidefinite=False, arrays=2)


@record
class GroupResult(GraphResult):
    """k graphs, with the `group_penalty` that was used."""

    group_penalty: Array


@record
class FusedResult(GraphResult):
    """k graphs, with the `fusion_penalty` that was used."""

    fusion_penalty: Array


@record
class MatrixResult(GroupResult):
    """k graphs on the correlation scale. `log_likelihood` standardises new subjects likewise."""

    _reading: tuple[str, bool] = static()

    def _second_moments(self, data: Any, groups: Any) -> Array:
        dataset = self._match(read_subjects(data, groups, *self._reading))
        return summarise(dataset, _CORRELATIONS_ONLY).sample.correlation


@record
class ConstrainedResult(NodewiseResult):
    """Graphs with a certificate for each column.

    Attributes:
        violation: (p,) by how much each column exceeds its constraint, relative to the penalty.
        gap: (p,) each column's duality gap, relative to its objective.
    """

    violation: Array
    gap: Array


@record
class MPEResult(ConstrainedResult):
    """k graphs with a certificate for each column, and the `threshold` that was used."""

    threshold: Array

    @property
    def common_support(self) -> Array:
        """The (p, p) pairs above the threshold: the paper's estimate of a graph that all share."""
        return self.adjacency.any(-3)
