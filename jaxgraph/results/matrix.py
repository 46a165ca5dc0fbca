"""MatrixGraphs' result, and its tests for edges."""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxgraph.correlations.pair_scores import design_effects
from jaxgraph.inference.edge_tests import Evidence
from jaxgraph.inference.robust import robust_evidence
from jaxgraph.inputs.reading.groups import Dataset
from jaxgraph.inputs.summarising.centring import read_subjects
from jaxgraph.inputs.summarising.summary import summarise
from jaxgraph.numerics.extent import count_of
from jaxgraph.numerics.linalg import with_diagonal
from jaxgraph.results.graph import MOMENTS_ONLY, GraphResult
from jaxgraph.results.penalized import GroupResult
from jaxgraph.results.tests import TestedResult
from jaxgraph.runtime.padding import padded
from jaxgraph.runtime.program import compiled, in_stages
from jaxgraph.runtime.records import record, replace, static
from jaxgraph.runtime.route import Route, quick_first
from jaxgraph.runtime.types import Array, as_array, namespace
from jaxgraph.sample import Rows, Sample
from jaxgraph.solvers import least_squares
from jaxgraph.solvers.nodewise.sqrt_lasso import regress_nodes
from jaxgraph.tuning.group_penalty import loss_weights, tuning_free_penalty

_TOL = 1e-4  # THP's default


class _Regressions(NamedTuple):
    correlation: Array
    coefficients: Array
    status: Array


def _effective_sizes(rows: Rows) -> Array:
    effects = design_effects(rows)
    xp = namespace(effects)
    return as_array(xp.array([len(x) for x in rows.scores], effects.dtype) / xp.asarray(effects))


@compiled()
def _regress(rows: Rows, n: Array, route: Route) -> _Regressions:
    each = rows.each_group(lambda own: (own.scores[0].T * own.shares(0)) @ own.scores[0])
    correlation = with_diagonal(jnp.stack(each), 1)
    penalty = tuning_free_penalty(
        n, count_of(rows.size, correlation.shape[-1], n.dtype), "quantile"
    )
    fit = regress_nodes(correlation, penalty, weights=loss_weights(n), tol=_TOL, route=route)
    return _Regressions(correlation, fit.coefficients, fit.status)


@padded
@in_stages
def _evidence(rows: Rows, n: Array) -> Evidence:
    """What THP makes of the same rows and subjects."""
    correlation, chosen, _ = quick_first(partial(_regress, rows, n), Route())
    return robust_evidence(rows, n, *least_squares(correlation, chosen, n, mesh=None)[:2])


@record
class MatrixResult(GroupResult, TestedResult):
    """k graphs on the correlation scale. `log_likelihood` standardises new subjects likewise.

    The tests count subjects as the independent units. They make regressions of their own, so
    they do not depend on the penalties.
    """

    _curvature: Array | None = None  # 1 / concavity, since every leaf of a result is finite
    _reading: tuple[str, bool] = static()

    @property
    def concavity(self) -> Array | None:
        """The one that was used; infinite for the convex penalty. None if stored without it."""
        return None if self._curvature is None else 1 / jnp.asarray(self._curvature)

    def _weigh(self) -> Evidence:
        return self._each_replicate(_evidence, self._require_rows(), self._effective_sizes())

    def _effective_sizes(self) -> Array:
        return self._each_replicate(_effective_sizes, self._require_rows())

    def _read(self, data: Any, groups: Any, subjects: Any, covariates: Any) -> Dataset:
        return read_subjects(data, groups, *self._reading, subjects, covariates, self._recipe)

    def _second_moments(self, dataset: Dataset) -> Array:
        return summarise(dataset, MOMENTS_ONLY).sample.correlation

    def _units(self, sample: Sample) -> Array:
        return as_array(np.ones(sample.scale.shape, sample.scale.dtype))

    def _as_own_kind(self, refit: GraphResult) -> GraphResult:
        return replace(self, **vars(refit), group_penalty=refit.penalty)
