"""The result of any graph estimator."""

from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np

from jaxgraph.core.compiled import compiled
from jaxgraph.core.factor import log_determinant
from jaxgraph.core.linalg import unit_diagonal, with_diagonal
from jaxgraph.core.records import record, static
from jaxgraph.core.sample import Labels
from jaxgraph.core.types import AnyArray, Array, HostArray
from jaxgraph.estimators import tables
from jaxgraph.estimators.result import Result

if TYPE_CHECKING:
    import pandas as pd


@compiled()
def _partial_correlation(precision: Array) -> Array:
    return with_diagonal(jnp.where(precision == 0, 0, -unit_diagonal(precision)), 1)


@compiled()
def _positive_definite(precision: Array) -> Array:
    return jnp.isfinite(log_determinant(unit_diagonal(precision)))


@record
class GraphResult(Result):
    """Estimated graphs: (p, p) arrays for a one-group method, otherwise (k, p, p).

    Attributes:
        precision: The inverse covariance in the data's units: symmetric, with exact zeros.
        penalty: The penalty that was used.
    """

    precision: Array
    penalty: Array
    _at_grid_end: Array | None = None
    _mean: AnyArray | None = None
    _labels: Labels = static(default=Labels())

    @property
    def partial_correlation(self) -> Array:
        """−ω_ij / √(ω_ii ω_jj), with ones on the diagonal."""
        return _partial_correlation(self.precision)

    @property
    def adjacency(self) -> Array:
        """True where there is an edge; the diagonal is false."""
        return with_diagonal(jnp.abs(self.precision) > 0, False)

    @property
    def positive_definite(self) -> Array:
        """Whether the precision of every group is positive definite."""
        each = _positive_definite(self.precision)
        return each.all(-1) if each.ndim > np.ndim(self._code) else each

    def edges(self) -> "pd.DataFrame":
        """A table with one row for each edge of each group, strongest first."""
        self._require_one_fit("edges()")
        return tables.edge_table(np.asarray(self.precision), self._labels, self._test_columns)

    def _test_columns(self, source: HostArray, target: HostArray) -> dict[str, HostArray]:
        return {}

    def _describe(self) -> str:
        *groups, p, _ = self.precision.shape
        edges = (np.asarray(self.adjacency).sum((-2, -1)) // 2).tolist()
        penalty = f"{self.penalty:.3g}" if self.penalty.ndim == 0 else "matrix"
        return f"{f'k={groups[0]}, ' if groups else ''}p={p}, edges={edges}, penalty={penalty}, "


@record
class NodewiseResult(GraphResult):
    """Graphs assembled from one problem for each node.

    Attributes:
        coefficients: Row j solves node j's problem, on the scale at which it was solved, before
            any refit or symmetrising.
    """

    coefficients: Array
