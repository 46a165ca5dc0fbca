"""All that `select`, `parallel` and the adapters may do with a graph estimator.

These are functions so that an estimator's only public method stays `fit`.
"""

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
from jax.sharding import Mesh

from jaxgraph._core.launch import namespace, padded
from jaxgraph._core.settings import matrices
from jaxgraph._core.types import Array, Number, Route, replace
from jaxgraph.data.dataset import Dataset
from jaxgraph.data.sample import Sample
from jaxgraph.data.serial import at_their_worth
from jaxgraph.data.summary import Summary, summarise
from jaxgraph.data.table import ARGUMENTS, About
from jaxgraph.estimators.base import (
    DenseEstimator,
    Fit,
    GraphEstimator,
    for_solvers,
    tune_and_solve,
)
from jaxgraph.estimators.gaussian import GaussianEstimator
from jaxgraph.results.graph import GraphResult
from jaxgraph.results.weighted import DenseResult
from jaxgraph.select.folds import Fold

AnyGraphEstimator = TypeVar("AnyGraphEstimator", bound=DenseEstimator)


def prepare(
    estimator: AnyGraphEstimator,
    data: Any,
    groups: Any = None,
    subjects: Any = None,
    covariates: Any = None,
    sample_weight: Any = None,
    time: Any = None,
    series: Any = None,
    *,
    dense: bool = True,
) -> tuple[AnyGraphEstimator, Summary]:
    """Read, check and standardise data as this estimator's `fit` does.

    The estimator comes back with any labelled setting in the data's order. A caller that needs
    `dense` fits refuses a sparse estimator.
    """
    if not isinstance(estimator, GraphEstimator):
        raise TypeError(
            f"A graph estimator is needed, such as jaxgraph.TIGER(); got {estimator!r}."
        )
    if dense and estimator._needs.listed:
        raise ValueError(
            "Resampling and scoring need p × p arrays, which sparse=True rules out. The default "
            "penalty needs no tuning; select.path gives sparse fits at several."
        )
    about = About(groups, subjects, covariates, sample_weight, time, series)
    for name, value in zip(ARGUMENTS, about, strict=True):
        if value is not None and name not in estimator._takes:
            raise ValueError(f"{type(estimator).__name__} takes no {name}=.")
    summary = at_their_worth(estimator._summarise(estimator._read(data, about)))
    return estimator._matched(summary.dataset), summary


def with_rows(estimator: DenseEstimator, summary: Summary, other: Dataset) -> Sample:
    """The sample of `other` rows that are worth as many as the prepared ones, with no warnings."""
    return summarise(other, estimator._needs).sample._replace(n=summary.sample.n)


def roughly(estimator: AnyGraphEstimator) -> AnyGraphEstimator:
    """The same estimator, with a tolerance that suffices to rank its penalty among others."""
    return estimator._roughly()


def fit(estimator: GraphEstimator[Fit], summary: Summary, start: Array | None = None) -> Fit:
    """Finish a fit to prepared data, with its names, warnings and errors."""
    return estimator._report(tune_and_solve(estimator, summary.sample, start), summary)


def settle(
    estimator: AnyGraphEstimator, summary: Summary, keep: Sequence[str] = ()
) -> AnyGraphEstimator:
    """Fix every self-tuned penalty but those to `keep` at its value on all the data."""
    return estimator._settled(lambda: fit(estimator, summary), summary.sample, keep)


def best_score(estimator: DenseEstimator, data: Any) -> float:
    """The score of the penalties that the estimator's own search chooses for these data."""
    estimator, (sample, *_) = prepare(estimator, data)
    return float(_search(*for_solvers(estimator, sample)))


@padded
def _search(estimator: DenseEstimator, sample: Sample) -> Array:
    return estimator._with_defaults(sample)._tune(sample, Route()).score


def cold_start(estimator: DenseEstimator, like: Array) -> Any:
    """The `start` of a run of fits, shaped `like` their precisions; None if they can use none."""
    return np.zeros(like.shape, like.dtype) if estimator._starts_warm else None


def next_start(start: Any, fit: DenseResult) -> Any:
    """The `start` of the fit that follows this one in such a run."""
    if start is None or not isinstance(fit, GraphResult):
        return None
    return namespace(fit.precision).asarray(fit.precision).reshape(start.shape)


def usual_grid(estimator: DenseEstimator) -> tuple[str, tuple[float, ...]]:
    """The setting to vary by default, and its values unless they follow from a fit."""
    return ("penalty", ()) if "penalty" in matrices(estimator) else estimator._usual_grid


def held_out_loss(estimator: DenseEstimator, fit: DenseResult, fold: Fold, scale: Array) -> Array:
    """The negative log-likelihood of a row that was left out, up to a constant."""
    return estimator._held_out_loss(fit, fold, scale)


def extended_bic(
    estimator: DenseEstimator, fit: DenseResult, sample: Sample, gamma: Number, refit: bool
) -> Array:
    """The score of a fit to this sample; infinite if it failed."""
    return estimator._for_solvers()._extended_bic(fit, sample, gamma, refit)


def require_gaussian(estimator: DenseEstimator, function: str) -> None:
    """Raise for a graph estimator that has no precision matrix."""
    if isinstance(estimator, GraphEstimator) and not isinstance(estimator, GaussianEstimator):
        raise TypeError(
            f"{function} is for Gaussian graphs. For {type(estimator).__name__}, use "
            "cross_validate, ebic or stars."
        )


def reads_rows(estimator: DenseEstimator) -> bool:
    """Whether a sample must keep its rows for this estimator."""
    return estimator._reads_rows


def bytes_needed(estimator: DenseEstimator, sample: Sample) -> int:
    """The memory of one fit's p × p arrays."""
    return estimator._needs.arrays * sample.entries * sample.n.dtype.itemsize


def on_mesh(estimator: AnyGraphEstimator, mesh: Mesh) -> AnyGraphEstimator:
    """The same estimator, with its nodes or groups split over the devices of `mesh`."""
    if not getattr(estimator, "_splits", False):
        raise ValueError(
            f"{type(estimator).__name__} has no nodes or groups to split. "
            "Use map_replicates to spread separate fits over devices."
        )
    return replace(estimator, _mesh=mesh)


def is_sharded(estimator: DenseEstimator) -> bool:
    """Whether it came from `on_mesh`."""
    return estimator._mesh is not None
