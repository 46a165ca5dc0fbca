"""All that `select`, `parallel` and the adapters may do with a graph estimator.

These are functions so that an estimator's only public method stays `fit`.
"""

from typing import Any, TypeVar

from jax.sharding import Mesh

from jaxgraph.estimators.base import Fit, GraphEstimator, Traits
from jaxgraph.inputs.summarising.summary import Summary
from jaxgraph.results.graph import GraphResult
from jaxgraph.runtime.records import replace
from jaxgraph.runtime.types import Array
from jaxgraph.sample import Sample

AnyGraphEstimator = TypeVar("AnyGraphEstimator", bound=GraphEstimator[GraphResult])


def traits(estimator: GraphEstimator[GraphResult]) -> Traits:
    """What the estimator tunes, and on what scale it answers."""
    return estimator._traits


def prepare(
    estimator: AnyGraphEstimator,
    data: Any,
    groups: Any,
    subjects: Any,
    covariates: Any,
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
    summary = estimator._prepare(data, groups, subjects, covariates)
    return estimator._matched(summary.dataset.labels), summary


def starting_at(estimator: AnyGraphEstimator, precision: Array | None) -> AnyGraphEstimator:
    """The same estimator, warm-started from a fit's precision if it can use one. Zeros are cold."""
    return replace(estimator, _start=precision) if estimator._traits.warm_starts else estimator


def roughly(estimator: AnyGraphEstimator) -> AnyGraphEstimator:
    """The same estimator, with a tolerance that suffices to rank its penalty among others."""
    return estimator._roughly()


def fit(estimator: GraphEstimator[Fit], summary: Summary) -> Fit:
    """Finish a fit to prepared data, with its names, warnings and errors."""
    return estimator._fit(summary)


def solve(estimator: GraphEstimator[Fit], sample: Sample) -> Fit:
    """Fit a sample in silence. The result has no names, and a failure only sets its status."""
    return estimator._solve(sample)


def on_mesh(estimator: AnyGraphEstimator, mesh: Mesh) -> AnyGraphEstimator:
    """The same estimator, with its nodes or groups split over the devices of `mesh`."""
    if not (isinstance(estimator, GraphEstimator) and estimator._traits.splits):
        raise ValueError(
            f"{type(estimator).__name__} has no nodes or groups to split. "
            "Use map_replicates to spread separate fits over devices."
        )
    return replace(estimator, _mesh=mesh)


def is_sharded(estimator: GraphEstimator[GraphResult]) -> bool:
    """Whether it came from `on_mesh`."""
    return estimator._mesh is not None
