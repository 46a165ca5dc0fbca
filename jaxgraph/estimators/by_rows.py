"""Estimators whose regressions read the rows, so that each is a loss, a penalty and a result."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np

from jaxgraph._core.launch import compiled
from jaxgraph._core.settings import COUNT, POSITIVE, number
from jaxgraph._core.types import Array, Number, replace
from jaxgraph.data.sample import Sample
from jaxgraph.data.summary import Summary
from jaxgraph.estimators.base import GraphEstimator
from jaxgraph.results.base import report
from jaxgraph.results.weighted import WeightedResult
from jaxgraph.select.folds import Fold, rows_of

Fit = TypeVar("Fit", bound=WeightedResult)


def row_weights(sample: Sample) -> Any:
    """How much each row counts, through all the groups."""
    rows = rows_of(sample)
    if rows.taken is not None:
        return (
            jnp.concatenate([rows.weights(t) for t in range(len(rows.scores))])
            / rows.variance_correction[0]
        )
    whole = rows.sampling or [np.ones(sum(map(len, rows.scores)), sample.n.dtype)]
    return whole[0] / rows.variance_correction[:1]


@dataclass(frozen=True, kw_only=True)
class ByRows(GraphEstimator[Fit]):
    """A subclass scores its fits by `_misfit`."""

    _reads_rows = True
    tol: Number = number(1e-4, POSITIVE)
    max_iter: Number = number(10_000, COUNT)

    @abstractmethod
    def _misfit(self, fit: Fit, sample: Sample, weights: Array) -> Array:
        """The regressions' summed −2 log-likelihood of a row, up to a constant."""

    def _searches(self) -> bool:
        return False  # `_solve` does its own

    def _report(self, fitted: Fit, /, summary: Summary) -> Fit:
        return report(replace(fitted, _labels=summary.dataset.labels), type(self).__name__)

    def _held_out_loss(self, fitted: Fit, fold: Fold, scale: Array) -> Array:
        rows = rows_of(fold.training)
        left_out = replace(rows, taken=[own == 0 for own in rows.taken or ()])
        return (
            self._misfit(fitted, fold.training, row_weights(fold.training._replace(rows=left_out)))
            / 2
        )

    @compiled("refit")
    def _extended_bic(self, fitted: Fit, sample: Sample, gamma: Number, refit: bool) -> Array:
        n, slopes = sample.n.sum(), fitted._on_edges()
        cost = jnp.log(n) + 2 * gamma * jnp.log(slopes.size / slopes.shape[-1])
        misfit = self._misfit(fitted, sample, row_weights(sample))
        return jnp.where(fitted.converged, n * misfit + cost * (slopes != 0).sum(), jnp.inf)
