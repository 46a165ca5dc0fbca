"""All that `select`, `parallel` and the adapters may do with a graph estimator.

These are functions so that an estimator's only public method stays `fit`.
"""

from typing import Any, TypeVar

from jax.sharding import Mesh

from jaxgraph.backend.route import Route
from jaxgraph.backend.types import Array
from jaxgraph.estimators.base import (
    Fit,
    GraphEstimator,
    for_solvers,
    refuse_to_split,
    tune_and_solve,
)
from jaxgraph.inputs.reading.groups import Dataset
from jaxgraph.inputs.reading.table import About
from jaxgraph.inputs.settings import matrices
from jaxgraph.inputs.summarising.summary import Summary, summarise
from jaxgraph.launch.padding import padded
from jaxgraph.results.graph import GraphResult
from jaxgraph.sample import Sample

AnyGraphEstimator = TypeVar("AnyGraphEstimator", bound=GraphEstimator[GraphResult])


def prepare(
    estimator: AnyGraphEstimator,
    data: Any,
    groups: Any = None,
    subjects: Any = None,
    covariates: Any = None,
    sample_weight: Any = None,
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
    if dense and estimator._needs().listed:
        raise ValueError(
            "Resampling and scoring need p × p arrays, which sparse=True rules out. The default "
            "penalty needs no tuning; select.path gives sparse fits at several."
        )
    about = About(groups, subjects, covariates, sample_weight)
    summary = estimator._summarise(estimator._read(data, about))
    return estimator._matched(summary.dataset.labels), summary


def with_rows(estimator: GraphEstimator[GraphResult], summary: Summary, other: Dataset) -> Sample:
    """The sample of `other` rows that are worth as many as the prepared ones, with no warnings."""
    return summarise(other, estimator._needs()).sample._replace(n=summary.sample.n)


def roughly(estimator: AnyGraphEstimator) -> AnyGraphEstimator:
    """The same estimator, with a tolerance that suffices to rank its penalty among others."""
    return estimator._roughly()


def fit(estimator: GraphEstimator[Fit], summary: Summary, start: Array | None = None) -> Fit:
    """Finish a fit to prepared data, with its names, warnings and errors."""
    return estimator._report(tune_and_solve(estimator, summary.sample, start), summary)


def best_score(estimator: GraphEstimator[GraphResult], data: Any) -> float:
    """The score of the penalties that the estimator's own search chooses for these data."""
    estimator, (sample, *_) = prepare(estimator, data)
    return float(_search(*for_solvers(estimator, sample)))


@padded
def _search(estimator: GraphEstimator[GraphResult], sample: Sample) -> Array:
    return estimator._with_defaults(sample)._tune(sample, Route()).score


def cold_start(estimator: GraphEstimator[GraphResult], like: Array) -> Any:
    """The `start` of a run of fits, shaped `like` their precisions; None if they can use none."""
    return estimator._cold_start(like)


def usual_grid(estimator: GraphEstimator[GraphResult]) -> tuple[str, tuple[float, ...]]:
    """The setting to vary by default, and its values unless they follow from a fit."""
    return ("penalty", ()) if "penalty" in matrices(estimator) else estimator._usual_grid()


def units(estimator: GraphEstimator[GraphResult], scale: Array) -> Array | None:
    """The standard deviations that its precision is expressed in; None for correlations."""
    return estimator._units(scale)


def reads_rows(estimator: GraphEstimator[GraphResult]) -> bool:
    """Whether a sample must keep its rows for this estimator."""
    return estimator._reads_rows()


def bytes_needed(estimator: GraphEstimator[GraphResult], sample: Sample) -> int:
    """The memory of one fit's p × p arrays."""
    return estimator._needs().arrays * sample.correlation.nbytes


def on_mesh(estimator: AnyGraphEstimator, mesh: Mesh) -> AnyGraphEstimator:
    """The same estimator, with its nodes or groups split over the devices of `mesh`."""
    if not isinstance(estimator, GraphEstimator):
        refuse_to_split(estimator)
    return estimator._on_mesh(mesh)


def is_sharded(estimator: GraphEstimator[GraphResult]) -> bool:
    """Whether it came from `on_mesh`."""
    return estimator._mesh is not None
