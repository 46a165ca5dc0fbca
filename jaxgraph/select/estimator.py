"""The three steps of a graph estimator's fit, which `select` takes apart and repeats.

An estimator reads its data on the host, computes on arrays, and labels the answer on the host.
"""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, Self, TypeAlias, TypeVar

import numpy as np
from jax.sharding import Mesh

from jaxgraph._core.launch import compiled, namespace, padded
from jaxgraph._core.settings import cast, matrices, tuned_names, validate
from jaxgraph._core.status import Status, first_failure, flag
from jaxgraph._core.types import Array, Definite, Route, replace
from jaxgraph.data.dataset import Dataset
from jaxgraph.data.faults import check_size, check_symmetric
from jaxgraph.data.frames import by_variables
from jaxgraph.data.sample import Sample
from jaxgraph.data.serial import with_effective_sizes
from jaxgraph.data.summary import Needs, Summary
from jaxgraph.data.table import ARGUMENTS, About
from jaxgraph.results.graph import GraphResult
from jaxgraph.results.weighted import DenseResult

Fit = TypeVar("Fit", bound=DenseResult, covariant=True)


@dataclass(frozen=True, kw_only=True)
class GraphEstimator(ABC, Generic[Fit]):
    """Frozen settings, checked when they are made, and the three steps."""

    _mesh: Mesh | None = field(default=None, init=False, repr=False, metadata={"static": True})

    def __post_init__(self) -> None:
        validate(self)
        for name, matrix in matrices(self).items():
            check_symmetric(name, matrix)

    @property
    @abstractmethod
    def _needs(self) -> Needs:
        """What the method asks of its data, and of the memory."""

    @abstractmethod
    def _read(self, data: Any, about: About) -> tuple[Self, Summary]:
        """The settings in the order of the data's columns, and the data, checked and reduced."""

    @abstractmethod
    def _compute(self, sample: Sample, route: Route, start: Any) -> Fit:
        """Choose any settings left as None, and solve. It can be traced, and sees no labels."""

    @abstractmethod
    def _label(self, fitted: Any, /, summary: Summary) -> Fit:
        """Give the answer its names, and raise or warn if it failed."""

    def _settled(self, summary: Summary, keep: Sequence[str] = ()) -> Self:
        """With every self-tuned setting but those to `keep` fixed at its value on all the data."""
        free = [x for x in tuned_names(self) if getattr(self, x) is None and x not in keep]
        if not any(name.endswith("penalty") for name in free):
            return self
        fitted = finish(self, summary)
        return replace(self, **{name: getattr(fitted, name) for name in free})


DenseEstimator: TypeAlias = GraphEstimator[DenseResult]
AnyGraphEstimator = TypeVar("AnyGraphEstimator", bound=DenseEstimator)


def in_order_of(estimator: AnyGraphEstimator, dataset: Dataset) -> AnyGraphEstimator:
    """Put any matrix of penalties that has labels into the data's order."""
    given, names = matrices(estimator).items(), dataset.labels.variables
    return replace(estimator, **{name: by_variables(x, names, name) for name, x in given})


def prepare(
    estimator: AnyGraphEstimator, data: Any, *described: Any, dense: bool = True, **named: Any
) -> tuple[AnyGraphEstimator, Summary]:
    """Read data as this estimator's `fit` does, given its other arguments in order or by name.

    A caller that needs `dense` fits refuses a sparse estimator.
    """
    if not isinstance(estimator, GraphEstimator):
        raise TypeError(
            f"A graph estimator is needed, such as jaxgraph.TIGER(); got {estimator!r}."
        )
    if dense and estimator._needs.capacity:
        raise ValueError(
            "Resampling and scoring need p × p arrays, which sparse=True rules out. The default "
            "penalty needs no tuning; select.path gives sparse fits at several."
        )
    accepted = inspect.signature(estimator.fit).parameters  # type: ignore[attr-defined]
    given = dict(zip(ARGUMENTS, described, strict=False)) | named
    for name, value in given.items():
        if value is not None and name not in accepted:
            raise ValueError(f"{type(estimator).__name__} takes no {name}=.")
    estimator, summary = estimator._read(data, About(*map(given.get, ARGUMENTS)))
    return estimator, with_effective_sizes(summary)


def for_solvers(
    estimator: GraphEstimator[Fit], sample: Sample
) -> tuple[GraphEstimator[Fit], Sample]:
    """Drop unused fields, to avoid recompiling."""
    rows = sample.rows if estimator._needs.reads_rows else None
    bare = replace(cast(estimator, sample.n.dtype), _mesh=None)
    return bare, sample._replace(rows=rows, repair=None, settled=None)


def compute(
    estimator: GraphEstimator[Fit], sample: Sample, start: Any = None, route: Route | None = None
) -> Fit:
    """Fit a sample in silence. The result has no names, and a failure only sets its status."""
    for name, matrix in matrices(estimator).items():
        check_size(name, matrix, sample.scale.shape[-1])
    route = replace(route or Route(), mesh=estimator._mesh)
    result = _compute(*for_solvers(estimator, sample), route, start)
    if sample.settled is None:
        return result
    return replace(result, _code=_unless_stalled(result._code, sample.settled))


@padded
def _compute(
    estimator: GraphEstimator[Fit], sample: Sample, route: Route, start: Definite | None
) -> Fit:
    return estimator._compute(sample, route, start)


@compiled()
def _unless_stalled(code: Array, settled: Array) -> Array:
    return first_failure(code, flag(~settled, Status.EM_STALLED))


def finish(estimator: GraphEstimator[Fit], summary: Summary, start: Any = None) -> Fit:
    """Compute and label a fit to data that have been read."""
    return estimator._label(compute(estimator, summary.sample, start), summary)


def cold_start(estimator: DenseEstimator, like: Array) -> Any:
    """The `start` of a run of fits, shaped `like` their precisions; None if they can use none."""
    return np.zeros(like.shape, like.dtype) if estimator._needs.warm_start else None


def next_start(start: Any, fit: DenseResult) -> Any:
    """The `start` of the fit that follows this one in such a run."""
    if start is None or not isinstance(fit, GraphResult):
        return None
    return namespace(fit.precision).asarray(fit.precision).reshape(start.shape)


def require_gaussian(estimator: DenseEstimator, function: str) -> None:
    """Raise for a graph estimator that has no precision matrix."""
    if hasattr(estimator, "_misfit"):
        raise TypeError(
            f"{function} is for Gaussian graphs. For {type(estimator).__name__}, use "
            "cross_validate, ebic or stars."
        )
