"""The path from data to result that every graph estimator follows."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

from jax.sharding import Mesh

from jaxgraph.core.compiled import compiled
from jaxgraph.core.derivatives import no_derivative
from jaxgraph.core.records import replace
from jaxgraph.core.sample import Sample
from jaxgraph.core.sharding import replicate
from jaxgraph.core.status import Status, first_failure
from jaxgraph.core.types import is_traced
from jaxgraph.inputs.checks import refuse_indefinite
from jaxgraph.inputs.groups import Dataset, read_groups, read_one_group
from jaxgraph.inputs.settings import cast, settings_code, validate
from jaxgraph.inputs.summary import Needs, Summary, summarise
from jaxgraph.results.base import report, seal
from jaxgraph.results.graph import GraphResult
from jaxgraph.tuning.search import warn_at_grid_end

Fit = TypeVar("Fit", bound=GraphResult, covariant=True)


class Traits(NamedTuple):
    """What the shared code needs to know about a graph estimator."""

    needs: Needs
    tuned: tuple[str, ...] = ()  # the settings that a search fills in when they are None
    usual_grid: tuple[str, tuple[float, ...]] = ("penalty", ())  # for `jaxgraph.select`
    differentiable: bool = True
    splits: bool = True  # whether it can spread its work over `_mesh`
    correlation_scale: bool = False  # whether its precision ignores the data's units


@dataclass(frozen=True, kw_only=True)
class Estimator:
    """Frozen settings, checked when they are made."""

    def __post_init__(self) -> None:
        validate(self)


@dataclass(frozen=True, kw_only=True)
class GraphEstimator(Estimator, ABC, Generic[Fit]):
    """A subclass declares its settings and `_traits`, and implements `_estimate`."""

    _traits: ClassVar[Traits]

    _mesh: Mesh | None = field(default=None, init=False, repr=False, metadata={"static": True})

    @abstractmethod
    def _read(self, data: Any, groups: Any) -> Dataset:
        """Sort the arguments of `fit` into groups."""

    def _resolve(self, sample: Sample) -> Self:
        """Fill in defaults that follow from a formula, so that they share one compilation."""
        return self

    @abstractmethod
    def _estimate(self, sample: Sample) -> Fit:
        """Solve. Runs under `jit`, with settings as arrays."""

    def _prepare(self, data: Any, groups: Any) -> Summary:
        return summarise(self._read(data, groups), self._traits.needs)

    def _fit(self, summary: Summary) -> Fit:
        sample, mean, dataset = summary
        result = self._solve(sample)
        if not is_traced(result) and result.status == Status.INDEFINITE_COVARIANCE:
            refuse_indefinite(dataset, sample.correlation)
        warn_at_grid_end(result._at_grid_end)
        mean = mean[0] if result.precision.ndim == 2 else mean
        return report(replace(result, _mean=mean, _labels=dataset.labels), type(self).__name__)

    def _solve(self, sample: Sample) -> Fit:
        # Without the rows, one compiled program serves every sample size.
        sample = sample._replace(rows=None)
        return _run(cast(self, sample.n.dtype)._resolve(sample), sample)


@compiled()
def _run(estimator: GraphEstimator[Fit], sample: Sample) -> Fit:
    name, traits = type(estimator).__name__, estimator._traits
    searching = any(getattr(estimator, setting) is None for setting in traits.tuned)
    if searching or not traits.differentiable:
        what = f"{name} while it tunes itself" if traits.differentiable else name
        estimator, sample = no_derivative((estimator, sample), what)
    result = estimator._estimate(sample)
    code = first_failure(sample.code, settings_code(estimator))
    return replicate(estimator._mesh, seal(result, result.precision, code))


class OneGroupEstimator(GraphEstimator[Fit]):
    """Estimates one (p, p) graph."""

    def _read(self, data: Any, groups: Any) -> Dataset:
        if groups is not None:
            raise ValueError(f"{type(self).__name__} fits one group, so it takes no groups=.")
        return read_one_group(data)

    def fit(self, data: Any) -> Fit:
        """Fit an (n, p) array, a data frame, or `Moments`."""
        return self._fit(self._prepare(data, None))


class ManyGroupEstimator(GraphEstimator[Fit]):
    """Estimates (k, p, p) graphs."""

    def _read(self, data: Any, groups: Any) -> Dataset:
        return read_groups(data, groups)

    def fit(self, data: Any, groups: Any = None) -> Fit:
        """Fit k groups.

        Args:
            data: A list, tuple or dict of groups, each an (n, p) array, a data frame or
                `Moments`; a (k, n, p) array; stacked `Moments`; or one table.
            groups: For one table, the name of its column of labels, or one label a row. Groups
                come in order of first appearance.
        """
        return self._fit(self._prepare(data, groups))
