"""What the estimators of a precision matrix share."""

from dataclasses import dataclass
from typing import Any, Literal, Self, TypeVar

import jax.numpy as jnp

from jaxgraph._core.launch import compiled, is_traced, padded, placed
from jaxgraph._core.numerics.linalg import outer
from jaxgraph._core.settings import option, settings_code
from jaxgraph._core.sharding import replicate
from jaxgraph._core.status import Status, first_failure
from jaxgraph._core.types import Array, Number, PerVariable, Route, replace
from jaxgraph.data.dataset import Dataset, refuse_groups
from jaxgraph.data.doubts import warn_if_baselines_differ, warn_if_repaired, warn_if_wild
from jaxgraph.data.faults import refuse_indefinite, why_unsolved
from jaxgraph.data.sample import Correlation, CorrelationMethod, Missing, Sample
from jaxgraph.data.study import read_study
from jaxgraph.data.summary import Summary, summarise
from jaxgraph.data.table import About
from jaxgraph.data.trait import origins_of
from jaxgraph.estimators.base import GraphEstimator
from jaxgraph.results.base import report, set_status
from jaxgraph.results.graph import (
    GraphResult,
    NodewiseResult,
    factors_of,
    model_precision,
    warn_if_impossible,
)
from jaxgraph.results.tests import TestedResult
from jaxgraph.select.criteria import extended_bic
from jaxgraph.select.folds import Fold
from jaxgraph.select.host_search import warn_at_grid_end

Fit = TypeVar("Fit", bound=GraphResult, covariant=True)
AnyGraphResult = TypeVar("AnyGraphResult", bound=GraphResult)


@dataclass(frozen=True, kw_only=True)
class GaussianEstimator(GraphEstimator[Fit]):
    """Works from correlations. A subclass states its `_needs`, and implements `_solve`."""

    _takes = "groups", "subjects", "covariates", "sample_weight"
    correlation: Correlation = option("pearson")
    missing: Missing = option("error")
    center: Literal["group", "subject"] = option("group")

    @property
    def _method(self) -> CorrelationMethod:
        return CorrelationMethod(self.correlation, self.missing)

    def _read(self, data: Any, about: About) -> Dataset:
        return read_study(data, about, self._method, self.center)

    def _summarise(self, dataset: Dataset) -> Summary:
        summary = summarise(dataset, self._needs)
        warn_if_repaired(dataset, summary.sample)
        warn_if_wild(dataset, summary.sample.rows)
        if self.center == "group":
            warn_if_baselines_differ(dataset, summary.sample.rows)
        self._warn_if_unsuited(summary)
        return summary

    def _warn_if_unsuited(self, summary: Summary) -> None:
        """Warn of data that would mislead this method."""

    def _for_solvers(self) -> Self:
        return replace(self, correlation="pearson", missing="error", center="group", _mesh=None)

    def _sealed(self, result: AnyGraphResult, sample: Sample, route: Route) -> AnyGraphResult:
        """Give a result its scales and its final status. For use in compiled code."""
        if (units := self._units(sample.scale)) is not None:
            result = replace(result, _scale=units.reshape(result.precision.shape[:-1]))
        code = first_failure(sample.code, settings_code(self))
        return replicate(route.mesh, set_status(result, result.precision, code))

    def _units(self, scale: Array) -> Array | None:
        """The standard deviations that the precision is expressed in; None for correlations."""
        return scale

    def _report(self, result: AnyGraphResult, summary: Summary) -> AnyGraphResult:
        (sample, mean, dataset), name = summary, type(self).__name__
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
        return report(
            result, name, why_unsolved(sample.correlation) if status == Status.MAX_ITER else ""
        )

    def _held_out_loss(self, fitted: GraphResult, fold: Fold, scale: Array) -> Array:
        assert fold.held_out is not None
        precision = model_precision(fitted).reshape(fold.held_out.covariance.shape)
        if (units := self._units(scale)) is None:
            return fold.held_out.loss(precision, correlation_scale=True)
        return fold.held_out.loss(precision * outer(units))

    def _extended_bic(
        self, fitted: GraphResult, sample: Sample, gamma: Number, refit: bool
    ) -> Array:
        return _ebic(fitted, sample._replace(rows=None), self._units(sample.scale), gamma, refit)


@padded
@compiled("refit")
def _ebic(
    fit: GraphResult, sample: Sample, units: PerVariable | None, gamma: Number, refit: bool
) -> Array:
    precision = fit.positive_definite_precision().reshape(sample.correlation.shape)
    stretch, factors = 1 if units is None else outer(units), factors_of(fit)
    factors = factors and (factors[0] * stretch, factors[1])
    score = extended_bic(sample, precision * stretch, gamma, factors, refit=refit)
    return jnp.where(fit.converged & jnp.isfinite(score), score, jnp.inf)


class OneGroupEstimator(GaussianEstimator[Fit]):
    """Estimates one (p, p) graph."""

    def _read(self, data: Any, about: About) -> Dataset:
        if about.groups is not None:
            raise ValueError(f"{type(self).__name__} fits one group, so it takes no groups=.")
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
