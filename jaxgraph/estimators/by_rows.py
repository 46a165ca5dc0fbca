"""Estimators whose regressions read the rows, so that each is a loss, a penalty and a result."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import TypeVar

import jax.numpy as jnp
import numpy as np

from jaxgraph.backend.axes import PerRow
from jaxgraph.backend.blocks import in_turn_on_cpu
from jaxgraph.backend.records import replace
from jaxgraph.backend.route import Route
from jaxgraph.backend.types import Array, Number
from jaxgraph.estimators.base import GraphEstimator
from jaxgraph.inputs.reading.groups import Dataset
from jaxgraph.inputs.settings import COUNT, POSITIVE, number, settings_code
from jaxgraph.inputs.summarising.summary import Summary, keep_rows
from jaxgraph.launch.padding import padded
from jaxgraph.launch.program import compiled
from jaxgraph.numerics.derivatives import no_derivative
from jaxgraph.results.base import report, seal
from jaxgraph.results.weighted import WeightedResult
from jaxgraph.sample import Sample
from jaxgraph.status import first_failure
from jaxgraph.tuning.folds import Fold, rows_of

Fit = TypeVar("Fit", bound=WeightedResult)


@dataclass(frozen=True, kw_only=True)
class ByRows(GraphEstimator[Fit]):
    """A subclass states its `_needs`, and implements `_read`, `_regress` and `_misfit`.

    Both of the last get a (columns, rows) table, and how much each row counts.
    """

    _reads_rows = True
    tol: Number = number(1e-4, POSITIVE)
    max_iter: Number = number(10_000, COUNT)

    @abstractmethod
    def _regress(self, table: Array, weights: Array, route: Route) -> Fit:
        """The result, not yet sealed."""

    @abstractmethod
    def _misfit(self, fit: Fit, table: PerRow, weights: Array) -> Array:
        """The regressions' summed −2 log-likelihood of a row, up to a constant."""

    def _summarise(self, dataset: Dataset) -> Summary:
        return keep_rows(dataset, self._needs)

    def _searches(self) -> bool:
        return False  # `_regress` does its own

    def _solve(self, sample: Sample, route: Route, start: None) -> Fit:
        rows = rows_of(sample)
        whole = rows.sampling or [np.ones(len(rows.scores[0]), sample.n.dtype)]
        weights = whole[0] if rows.taken is None else rows.weights(0)
        return _regress(self, rows.scores[0].T, weights / rows.shortfall, sample.code, route)

    def _report(self, fitted: Fit, /, summary: Summary) -> Fit:
        return report(replace(fitted, _labels=summary.dataset.labels), type(self).__name__)

    def _held_out_loss(self, fitted: Fit, fold: Fold, scale: Array) -> Array:
        rows = rows_of(fold.training)
        return (
            self._misfit(fitted, rows.scores[0].T, rows.weights(0, rows.multiplicity(0) == 0)) / 2
        )

    @compiled("refit")
    def _extended_bic(self, fitted: Fit, sample: Sample, gamma: Number, refit: bool) -> Array:
        rows, n, slopes = rows_of(sample), sample.n[0], fitted.coefficients
        cost = jnp.log(n) + 2 * gamma * jnp.log(slopes.size / slopes.shape[-1])
        misfit = self._misfit(fitted, rows.scores[0].T, rows.weights(0))
        return jnp.where(fitted.converged, n * misfit + cost * (slopes != 0).sum(), jnp.inf)


@padded
@compiled()
def _regress(
    estimator: ByRows[Fit], table: PerRow, weights: PerRow, code: Array, route: Route
) -> Fit:
    given = no_derivative((estimator, table, weights), type(estimator).__name__)
    result: Fit = in_turn_on_cpu(lambda own, *rows: own._regress(*rows, route))(*given)
    return seal(result, result.coefficients, first_failure(code, settings_code(estimator)))
