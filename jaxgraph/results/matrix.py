"""MatrixGraphs' result, and its tests for edges."""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxgraph._core.launch import (
    as_array,
    compiled,
    in_stages,
    launched,
    namespace,
    padded,
    quick_first,
)
from jaxgraph._core.numerics.linalg import count_of
from jaxgraph._core.types import Array, PerVariable, Route, record, replace, static
from jaxgraph.data.correlations.pair_scores import design_effects
from jaxgraph.data.dataset import Dataset
from jaxgraph.data.sample import Rows, Sample
from jaxgraph.data.study import read_subjects
from jaxgraph.data.summary import summarise
from jaxgraph.data.table import About
from jaxgraph.inference.edge_tests import debias_robustly, refit_supports, without_ranks
from jaxgraph.inference.measured import correlations_of, measure
from jaxgraph.results.graph import MOMENTS_ONLY, GraphResult, GroupResult
from jaxgraph.results.tests import TestedResult, testable
from jaxgraph.solvers.nodewise.debiased import DebiasedEstimates
from jaxgraph.solvers.nodewise.sqrt_lasso import SqrtLassoSolution, regress_nodes
from jaxgraph.solvers.nodewise.tuning_free import loss_weights, tuning_free_penalty

_TOL = 1e-4  # THP's default


def _effective_sizes(rows: Rows) -> Array:
    effects = padded(launched(design_effects))(
        replace(rows, links=None), np.ones(len(rows.scores), rows.variance_correction.dtype)
    )
    xp, counts = namespace(effects), [len(x) for x in rows.scores]
    counts = counts if rows.sampling is None else [xp.asarray(x).sum() for x in rows.sampling]
    return as_array(xp.array(counts, effects.dtype) / xp.asarray(effects))


@compiled("p")
def _correlations(rows: Rows, p: int) -> Array:
    return correlations_of(rows) if rows.method.plain else measure(rows, p, pooled=False).definite()


@compiled()
def _regress(correlation: Array, n: Array, size: Array | None, route: Route) -> SqrtLassoSolution:
    penalty = tuning_free_penalty(n, count_of(size, correlation.shape[-1], n.dtype), "quantile")
    return regress_nodes(correlation, penalty, weights=loss_weights(n), tol=_TOL, route=route)


@padded
@in_stages
def _debiased(rows: Rows, n: Array, variables: PerVariable) -> DebiasedEstimates:
    """What THP makes of the same rows and subjects."""
    rows = without_ranks(rows, len(variables))
    correlation = _correlations(rows, len(variables))
    chosen = quick_first(partial(_regress, correlation, n, rows.size), Route()).coefficients
    return debias_robustly(rows, n, *refit_supports(correlation, chosen, n, mesh=None)[:2])[0]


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

    def _weigh(self) -> DebiasedEstimates:
        return self._on_rows(_debiased)

    def _effective_sizes(self) -> Array:
        return self._each_replicate(_effective_sizes, testable(self._rows))

    def _read(self, data: Any, about: About) -> Dataset:
        return read_subjects(data, about, self._method, *self._reading)

    def _second_moments(self, dataset: Dataset) -> Array:
        return summarise(dataset, MOMENTS_ONLY).sample.correlation

    def _units(self, sample: Sample) -> Array:
        return as_array(np.ones(sample.scale.shape, sample.scale.dtype))

    def _as_own_kind(self, refit: GraphResult) -> GraphResult:
        return replace(self, **vars(refit), group_penalty=refit.penalty)
