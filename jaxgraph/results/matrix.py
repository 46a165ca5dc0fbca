"""MatrixGraphs' result, and its tests for edges."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxgraph._core.launch import as_array
from jaxgraph._core.types import Array, Number, record, replace, static
from jaxgraph.data.dataset import Dataset
from jaxgraph.data.sample import Sample
from jaxgraph.data.study import read_subjects
from jaxgraph.data.summary import summarise
from jaxgraph.data.table import About
from jaxgraph.inference.edge_tests import debias_rows, effective_sizes
from jaxgraph.results.graph import MOMENTS_ONLY, GraphResult, refit_by_likelihood
from jaxgraph.results.penalized import GroupResult
from jaxgraph.results.tests import TestedResult, testable
from jaxgraph.solvers.nodewise.debiased import DebiasedEstimates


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

    def _debias(self) -> DebiasedEstimates:
        return self._on_rows(debias_rows)

    def _effective_sizes(self) -> Array:
        return self._each_replicate(effective_sizes, testable(self._rows))

    def _read(self, data: Any, about: About) -> Dataset:
        return read_subjects(data, about, self._method, *self._reading)

    def _second_moments(self, dataset: Dataset) -> Array:
        return summarise(dataset, MOMENTS_ONLY).sample.correlation

    def _refit(self, sample: Sample, tol: Number, max_iter: Number) -> GraphResult:
        ones = as_array(np.ones(sample.scale.shape, sample.scale.dtype))  # the correlation scale
        refit = refit_by_likelihood(self.precision, sample, ones, tol, max_iter)
        return replace(self, **vars(refit), group_penalty=refit.penalty)
