"""How the estimators of a precision matrix read their data and label their answers."""

from dataclasses import dataclass
from typing import Any, Literal, Self, TypeVar

from jaxgraph._core.launch import is_traced, placed
from jaxgraph._core.settings import Settings, penalty_is_free, reading, settings_code, validate
from jaxgraph._core.sharding import on_host, replicate
from jaxgraph._core.status import Status, first_failure
from jaxgraph._core.types import Route, replace
from jaxgraph.data.dataset import Dataset, refuse_groups
from jaxgraph.data.doubts import warn_if_baselines_differ, warn_if_repaired, warn_if_wild
from jaxgraph.data.faults import refuse_indefinite, refuse_twins, why_unsolved
from jaxgraph.data.sample import Correlation, CorrelationMethod, Missing, Sample
from jaxgraph.data.serial import with_effective_sizes
from jaxgraph.data.study import read_study
from jaxgraph.data.summary import Summary, summarise
from jaxgraph.data.table import About
from jaxgraph.data.trait import origins_of
from jaxgraph.results.base import report, set_status
from jaxgraph.results.graph import GraphResult, NodewiseResult, warn_if_impossible
from jaxgraph.results.sparse import SparseResult
from jaxgraph.results.tests import TestedResult
from jaxgraph.select.estimator import GraphEstimator, finish, in_order_of
from jaxgraph.select.search import warn_at_grid_end

Fit = TypeVar("Fit", bound=GraphResult, covariant=True)
AnyGraphResult = TypeVar("AnyGraphResult", bound=GraphResult)


@dataclass(frozen=True, kw_only=True)
class Estimator:
    """Frozen settings, checked when they are made."""

    def __post_init__(self) -> None:
        validate(self)


@dataclass(frozen=True, kw_only=True)
class GaussianEstimator(GraphEstimator[Fit]):
    """Works from correlations. A subclass states its `_needs`, and writes `_compute`."""

    correlation: Correlation = reading("pearson")
    missing: Missing = reading("error")
    center: Literal["group", "subject"] = reading("group")

    @property
    def _method(self) -> CorrelationMethod:
        return CorrelationMethod(self.correlation, self.missing)

    def _fit(self, data: Any, about: About) -> Fit:
        estimator, summary = self._read(data, about)
        if self._needs.counts_rows or penalty_is_free(self):
            summary = with_effective_sizes(summary)
        return finish(estimator, summary)

    def _read(self, data: Any, about: About) -> tuple[Self, Summary]:
        return summarised(self, read_study(data, about, self._method, self.center))

    def _label(self, fitted: Any, /, summary: Summary) -> Fit:
        label = _label_sparse if isinstance(fitted, SparseResult) else _label_dense
        return label(fitted, summary, type(self).__name__)  # type: ignore[return-value]


AnyGaussian = TypeVar("AnyGaussian", bound=GaussianEstimator[GraphResult])


def summarised(estimator: AnyGaussian, dataset: Dataset) -> tuple[AnyGaussian, Summary]:
    """The end of `_read`: make the correlations, and warn of data that would mislead."""
    if estimator._needs.capacity:
        advice = "A sparse fit needs complete rows: drop those with gaps, or fill in the values."
        dataset = dataset._replace(gap_advice=advice)
    summary = summarise(dataset, estimator._needs)
    warn_if_repaired(dataset, summary.sample)
    warn_if_wild(dataset, summary.sample.rows)
    if estimator.center == "group":
        warn_if_baselines_differ(dataset, summary.sample.rows)
    return in_order_of(estimator, dataset), summary


def with_status(
    settings: Settings, result: AnyGraphResult, sample: Sample, route: Route, *, units: bool = True
) -> AnyGraphResult:
    """The end of `_compute`: the final status, and the scales of a result in the data's `units`."""
    if units:
        result = replace(result, _scale=sample.scale.reshape(result.precision.shape[:-1]))
    code = first_failure(sample.code, settings_code(settings))
    return replicate(route.mesh, set_status(result, result.precision, code))


def _label_dense(result: GraphResult, summary: Summary, name: str) -> GraphResult:
    sample, mean, dataset = summary
    status = None if is_traced(result._code) else result.status
    if status == Status.INDEFINITE_COVARIANCE:
        refuse_indefinite(dataset, sample.correlation)
    warn_at_grid_end(result._at_grid_end)
    if isinstance(result, TestedResult):
        result = replace(result, _rows=sample.rows, _origins=origins_of(dataset))
    result = replace(
        result,
        _mean=mean[0] if result.precision.ndim == 2 else mean,
        _repair=sample.repair,
        _labels=dataset.labels,
        _roles=dataset.roles,
        _method=dataset.method,
    )
    if isinstance(result, NodewiseResult):
        warn_if_impossible(result, name)
    cause = why_unsolved(sample.correlation) if status == Status.MAX_ITER else ""
    return report(result, name, cause)


def _label_sparse(result: SparseResult, summary: Summary, name: str) -> SparseResult:
    sample, mean, dataset = summary
    if result._twins is not None:
        refuse_twins(dataset, on_host(result._twins)[:, : mean.shape[1], 0])
    result = replace(result, _labels=dataset.labels, _scale=sample.scale)
    if result._statistic is not None:
        result = replace(result, _rows=sample.rows, _n=sample.n)
    warn_if_impossible(result, name)
    return report(result, name)


class OneGroupEstimator(GaussianEstimator[Fit]):
    """Estimates one (p, p) graph."""

    def _read(self, data: Any, about: About) -> tuple[Self, Summary]:
        refuse_groups(data)
        return super()._read(data, about)

    @placed
    def fit(
        self, data: Any, *, subjects: Any = None, covariates: Any = None, sample_weight: Any = None
    ) -> Fit:
        """Fit one group.

        Args:
            data: An (n, p) array, a table, an AnnData, a dict of columns, or `Moments`.
            subjects: A column name or one label a row. The rows of a subject are one independent
                unit, so they count for less in a default penalty.
            covariates: Column names, a table or an array, to regress out of every variable.
                Text and categories become dummies.
            sample_weight: A column name or one sampling weight a row. Their scale means nothing,
                uneven ones lower the effective sample size, and a zero drops its row.
        """
        return self._fit(data, About(None, subjects, covariates, sample_weight))


class ManyGroupEstimator(GaussianEstimator[Fit]):
    """Estimates (k, p, p) graphs."""

    @placed
    def fit(
        self,
        data: Any,
        groups: Any = None,
        *,
        subjects: Any = None,
        covariates: Any = None,
        sample_weight: Any = None,
    ) -> Fit:
        """Fit k groups.

        Args:
            data: A list, tuple or dict of groups, each an (n, p) array, a data frame or
                `Moments`; a (k, n, p) array; stacked `Moments`; a `groupby`; or one table.
            groups: For one table, the name of its column of labels, a list of such names, or one
                label a row. Groups come in order of first appearance.
            subjects: A column name or one label a row; for separate groups, also a list or dict
                of labels. The rows of a subject are one independent unit, and the same label in
                two groups is the same subject, so tests are paired.
            covariates: Column names, a table or an array, in the same forms. They are regressed
                out within each group; text and categories become dummies.
            sample_weight: A column name or one sampling weight a row, in the same forms. Their
                scale means nothing, uneven ones lower a group's effective size, and a zero drops
                its row.
        """
        return self._fit(data, About(groups, subjects, covariates, sample_weight))
