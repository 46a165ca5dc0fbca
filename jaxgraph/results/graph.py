"""The result of any graph estimator."""

import math
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np

from jaxgraph.core.compiled import compiled
from jaxgraph.core.factor import eigenvalues, log_determinant
from jaxgraph.core.linalg import diagonal, unit_diagonal, with_diagonal
from jaxgraph.core.records import record, static
from jaxgraph.core.sample import Labels
from jaxgraph.core.types import AnyArray, Array, HostArray, Number
from jaxgraph.inputs.groups import Dataset, read_groups
from jaxgraph.inputs.regression import match
from jaxgraph.inputs.settings import PROBABILITY, check_number, check_option
from jaxgraph.inputs.summary import second_moments
from jaxgraph.results import tables
from jaxgraph.results.base import Result, require_one_fit
from jaxgraph.tuning.criteria import gaussian_loss

if TYPE_CHECKING:
    import pandas as pd


@compiled()
def _partial_correlation(precision: Array) -> Array:
    return with_diagonal(jnp.where(precision == 0, 0, -unit_diagonal(precision)), 1)


@compiled()
def _positive_definite(precision: Array) -> Array:
    return jnp.isfinite(log_determinant(unit_diagonal(precision)))


@compiled()
def _make_definite(precision: Array, floor: Number) -> Array:
    smallest = eigenvalues(unit_diagonal(precision))[..., :1, None]
    kept = jnp.where(smallest > 0, 1, (1 - floor) / (1 - jnp.minimum(smallest, 0)))
    return with_diagonal(kept * precision, diagonal(precision))


@compiled()
def _mean_log_density(precision: Array, second_moments: Array) -> Array:
    return (
        -(gaussian_loss(second_moments, precision) + precision.shape[-1] * math.log(2 * math.pi))
        / 2
    )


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
        require_one_fit(self, "edges()")
        return tables.edge_table(np.asarray(self.precision), self._labels, self._test_columns)

    def shared_edges(self) -> "pd.DataFrame":
        """The rows of `edges()` whose pair is an edge in every group."""
        return tables.by_sharing(self.edges(), len(self.groups or [0]), shared=True)

    def specific_edges(self) -> "pd.DataFrame":
        """The rows of `edges()` whose pair is missing from some group."""
        return tables.by_sharing(self.edges(), len(self.groups or [0]), shared=False)

    def hubs(self, count: int = 10) -> "pd.DataFrame":
        """Each group's `count` variables of highest degree, with their summed edge strengths."""
        return tables.hub_table(self.edges(), count)

    def to_networkx(self, group: Hashable | None = None) -> Any:
        """A networkx graph of one `group`, by default of all; `networkx.write_graphml` takes it.

        In the graph of all groups, an edge lists its `groups`, says whether it is `shared`, and
        has each group's partial correlation. `weight` is the largest of their magnitudes.
        """
        edges, groups = self.edges(), self.groups
        if group is not None:
            group_index(self, group)
            edges, groups = edges[edges.group == group].drop(columns="group"), None
        return tables.to_networkx(edges, self.variables, groups)

    @property
    def variables(self) -> tuple[Hashable, ...]:
        """The variables' names, or else their positions."""
        return self._labels.variables or tuple(range(self.precision.shape[-1]))

    @property
    def groups(self) -> tuple[Hashable, ...] | None:
        """The groups' names, or else their positions; None for a one-group method."""
        if self.precision.ndim - np.ndim(self._code) == 2:
            return None
        return self._labels.groups or tuple(range(self.precision.shape[-3]))

    def positive_definite_precision(self, floor: Number = 0.05) -> Array:
        """`precision` if it is positive definite, and otherwise a repair, which is no optimum.

        The repair keeps the graph and the diagonal, and shrinks all partial correlations by one
        factor until the smallest eigenvalue at unit diagonal is `floor`.
        """
        check_number("floor", floor, PROBABILITY)
        return _make_definite(self.precision, floor)

    def log_likelihood(self, data: Any, groups: Any = None) -> Array:
        """The mean Gaussian log-density of new rows, for each group.

        It uses the means of the data that were fitted, and `positive_definite_precision()`.
        """
        return log_density(self, self._second_moments(data, groups))

    def _match(self, dataset: Dataset) -> Dataset:
        return match(dataset, self._labels, len(self.groups or [0]), len(self.variables))

    def _second_moments(self, data: Any, groups: Any) -> Array:
        blocks = self._match(read_groups(data, groups)).blocks
        centres: Any = np.zeros(1) if self._mean is None else self._mean
        pairs = zip(blocks, centres.reshape(len(blocks), -1), strict=True)
        moments = [second_moments(block, centre, self.precision.dtype) for block, centre in pairs]
        return jnp.stack(moments).reshape(self.precision.shape)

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


def group_index(fit: GraphResult, group: Hashable) -> int:
    """The position of a group, given its name."""
    groups = fit.groups or ()
    check_option("group", group, groups)
    return groups.index(group)


def moments_of_new_data(fit: GraphResult, data: Any, groups: Any) -> Array:
    """The second moments of new rows, read and centred as the fitted ones were."""
    return fit._second_moments(data, groups)


def log_density(fit: GraphResult, second_moments: Array) -> Array:
    """Each group's mean Gaussian log-density of rows with these second moments."""
    return _mean_log_density(fit.positive_definite_precision(), second_moments)
