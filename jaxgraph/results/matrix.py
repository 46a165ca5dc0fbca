"""MatrixGraphs' result, and its tests for edges."""

from typing import Any

import jax.numpy as jnp

from jaxgraph.correlations.pair_scores import design_effects
from jaxgraph.inference.edge_tests import Evidence
from jaxgraph.inference.robust import robust_evidence
from jaxgraph.inputs.reading.groups import Dataset
from jaxgraph.inputs.summarising.centring import read_subjects
from jaxgraph.inputs.summarising.summary import summarise
from jaxgraph.numerics.linalg import with_diagonal
from jaxgraph.results.graph import MOMENTS_ONLY, GraphResult
from jaxgraph.results.penalized import GroupResult
from jaxgraph.results.tests import TestedResult
from jaxgraph.runtime.program import compiled
from jaxgraph.runtime.records import record, replace, static
from jaxgraph.runtime.types import Array
from jaxgraph.sample import Rows, Sample, correlate
from jaxgraph.solvers import least_squares, sqrt_lasso
from jaxgraph.tuning.group_penalty import loss_weights, tuning_free_penalty


@compiled()
def _effective_sizes(rows: Rows) -> Array:
    effects = design_effects(rows)
    return jnp.array([len(scores) for scores in rows.scores], effects.dtype) / effects


@compiled()
def _evidence(rows: Rows) -> Evidence:
    """What THP makes of the same rows and subjects."""
    correlation = with_diagonal(jnp.stack([correlate(jnp.asarray(x)) for x in rows.scores]), 1)
    n = _effective_sizes(rows)
    penalty = tuning_free_penalty(n, correlation.shape[-1], "quantile")
    chosen = sqrt_lasso(correlation, penalty, weights=loss_weights(n)).coefficients
    return robust_evidence(rows, n, *least_squares(correlation, chosen, n)[:2])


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
        return self._each_replicate(_evidence, self._require_rows())

    def _effective_sizes(self) -> Array:
        return self._each_replicate(_effective_sizes, self._require_rows())

    def _read(self, data: Any, groups: Any, subjects: Any, covariates: Any) -> Dataset:
        return read_subjects(data, groups, *self._reading, subjects, covariates, self._recipe)

    def _second_moments(self, dataset: Dataset) -> Array:
        return summarise(dataset, MOMENTS_ONLY).sample.correlation

    def _units(self, sample: Sample) -> Array:
        return jnp.ones_like(sample.scale)

    def _as_own_kind(self, refit: GraphResult) -> GraphResult:
        return replace(self, **vars(refit), group_penalty=refit.penalty)
