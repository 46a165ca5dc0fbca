"""The path from data to result that every graph estimator follows."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import jax.numpy as jnp
from jax.sharding import Mesh

from jaxgraph.inputs.checking.dependence import SPOILS_PENALTIES, warn_if_dependent
from jaxgraph.inputs.checking.faults import refuse_indefinite, warn_if_determined, why_unsolved
from jaxgraph.inputs.checking.gaps import warn_if_repaired
from jaxgraph.inputs.reading.groups import Dataset, refuse_groups
from jaxgraph.inputs.settings import cast, option, settings_code, validate
from jaxgraph.inputs.summarising.covariates import read_study
from jaxgraph.inputs.summarising.summary import Needs, Summary, summarise
from jaxgraph.numerics.derivatives import no_derivative
from jaxgraph.results.base import report, seal
from jaxgraph.results.graph import GraphResult, NodewiseResult, warn_if_impossible
from jaxgraph.results.tests import TestedResult
from jaxgraph.runtime import devices
from jaxgraph.runtime.placement import placed
from jaxgraph.runtime.program import compiled, full_precision
from jaxgraph.runtime.records import replace
from jaxgraph.runtime.sharding import replicate
from jaxgraph.runtime.types import Array, is_traced
from jaxgraph.sample import Labels, Recipe, Sample
from jaxgraph.status import Status, first_failure, flag
from jaxgraph.tuning.search import Choice, warn_at_grid_end

Fit = TypeVar("Fit", bound=GraphResult, covariant=True)
AnyGraphResult = TypeVar("AnyGraphResult", bound=GraphResult)
Settings = dict[str, Any]


class Traits(NamedTuple):
    """What the shared code needs to know about a graph estimator."""

    needs: Needs
    tuned: tuple[str, ...] = ()  # the settings that a search fills in, if a penalty is None
    usual_grid: tuple[str, tuple[float, ...]] = ("penalty", ())  # for `jaxgraph.select`
    differentiable: bool = True
    splits: bool = True  # whether it can spread its work over `_mesh`
    correlation_scale: bool = False  # whether its precision ignores the data's units
    reads_rows: bool = False  # whether `_estimate` needs the rows; it then compiles its own stages
    if_determined: str = ""  # how linearly dependent columns harm self-tuning, if they do
    has_fallback: bool = False  # whether `_quick` leaves a part out, to be compiled only if needed
    warm_starts: bool = False  # whether `_start` may be an earlier fit's precision, or zeros


@dataclass(frozen=True, kw_only=True)
class Estimator:
    """Frozen settings, checked when they are made."""

    def __post_init__(self) -> None:
        validate(self)


@dataclass(frozen=True, kw_only=True)
class GraphEstimator(Estimator, ABC, Generic[Fit]):
    """A subclass declares its settings and `_traits`, and implements `_estimate`."""

    _traits: ClassVar[Traits]

    correlation: str = option("pearson", "spearman", "kendall", "polychoric")
    missing: str = option("error", "pairwise", "em")

    _mesh: Mesh | None = field(default=None, init=False, repr=False, metadata={"static": True})
    # Whether to compile without the solver's seldom needed fallback; see `Traits.has_fallback`.
    _quick: bool = field(default=False, init=False, repr=False, metadata={"static": True})
    # A warm start, for an estimator that can use one: see `Traits.warm_starts`.
    _start: Any = field(default=None, init=False, repr=False, compare=False)

    @abstractmethod
    def _read(self, data: Any, groups: Any, subjects: Any, covariates: Any) -> Dataset:
        """Sort the arguments of `fit` into groups."""

    @property
    def _recipe(self) -> Recipe:
        return Recipe(self.correlation, self.missing)

    @property
    def _needs(self) -> Needs:
        return self._traits.needs

    def _matched(self, labels: Labels) -> Self:
        """Put any setting that has labels into the data's order."""
        return self

    def _resolve(self, sample: Sample) -> Self:
        """Fill in defaults that follow from a formula, so that they share one compilation."""
        return self

    def _tune(self, sample: Sample) -> Choice[Settings]:
        """Choose the settings of `_traits.tuned` that were not given. It compiles its own steps."""
        return Choice({}, jnp.zeros(()), jnp.array(False))  # by default there are none

    @abstractmethod
    def _estimate(self, sample: Sample) -> Fit:
        """Solve. Runs under `jit`, with settings as arrays."""

    def _roughly(self) -> Self:
        """The same estimator, only as accurate as it must be to rank its penalty among others."""
        return self

    def _harmful_autocorrelation(self) -> float | None:
        """How much dependence between rows deserves a warning; None if n plays no part."""
        return SPOILS_PENALTIES if getattr(self, "penalty", 0) is None else None

    def _prepare(self, data: Any, groups: Any, subjects: Any, covariates: Any) -> Summary:
        summary = summarise(self._read(data, groups, subjects, covariates), self._needs)
        warn_if_repaired(summary.dataset, summary.sample)
        if (limit := self._harmful_autocorrelation()) is not None:
            warn_if_dependent(summary.dataset, summary.sample.rows, limit)
        sample, harm = summary.sample, self._traits.if_determined
        if harm and getattr(self, "penalty", 0) is None and not is_traced(sample):
            warn_if_determined(summary.dataset, sample.correlation, sample.n, harm)
        return summary

    def _fit(self, summary: Summary) -> Fit:
        sample, mean, dataset = summary
        result, name = self._matched(dataset.labels)._solve(sample), type(self).__name__
        status = None if is_traced(result._code) else result.status
        if status == Status.INDEFINITE_COVARIANCE:
            refuse_indefinite(dataset, sample.correlation)
        warn_at_grid_end(result._at_grid_end)
        mean = mean[0] if result.precision.ndim == 2 else mean
        if isinstance(result, TestedResult) and sample.rows and sample.rows.recipe.plain:
            result = replace(result, _rows=sample.rows)
        result = replace(
            result,
            _mean=mean,
            _repair=sample.repair,
            _labels=dataset.labels,
            _roles=dataset.roles,
            _recipe=dataset.recipe,
        )
        if isinstance(result, NodewiseResult):
            warn_if_impossible(result, name)
        return report(
            result, name, why_unsolved(sample.correlation) if status == Status.MAX_ITER else ""
        )

    def _solve(self, sample: Sample) -> Fit:
        if self._recipe.plain:
            return self._solve_plainly(sample)
        # The correlations are made, so one compiled solver serves every recipe.
        plain = replace(self, correlation="pearson", missing="error")
        result = plain._solve_plainly(sample._replace(repair=None, settled=None))
        if sample.settled is None:
            return result
        stalled = flag(~sample.settled, Status.EM_STALLED)
        return replace(result, _code=first_failure(result._code, stalled))

    def _solve_plainly(self, sample: Sample) -> Fit:
        estimator = cast(self, sample.n.dtype)._resolve(sample)
        name, traits = type(self).__name__, self._traits
        searching = any(getattr(self, s) is None for s in traits.tuned if s.endswith("penalty"))
        if (searching or not traits.differentiable) and is_traced(estimator, sample):
            what = f"{name} while it tunes itself" if traits.differentiable else name
            estimator, sample = no_derivative((estimator, sample), what)
        if not searching:
            return estimator._solve_as_set(sample)
        choice = estimator._tune(sample)
        result = replace(estimator, **choice.fit)._solve_as_set(sample)
        return replace(result, _at_grid_end=choice.at_grid_end)

    def _solve_as_set(self, sample: Sample) -> Fit:
        if not self._traits.reads_rows:  # without them, one compiled program serves every size
            sample = sample._replace(rows=None)
        if (
            self._traits.has_fallback
            and not is_traced(self, sample)
            and devices.is_cpu(devices.current())
        ):
            result = replace(self, _quick=True)._launch(sample)
            if not is_traced(result) and result.status == Status.CONVERGED:
                return result
            del result  # before its successor needs the room
        return self._launch(sample)

    def _launch(self, sample: Sample) -> Fit:
        return (run if self._traits.reads_rows else _run_compiled)(self, sample)


@full_precision
def run(estimator: GraphEstimator[Fit], sample: Sample) -> Fit:
    """Estimate, and give the result its final status."""
    return _finish(estimator, estimator._estimate(sample), sample.scale, sample.code)


_run_compiled = compiled()(run)


@compiled()
def _finish(
    estimator: GraphEstimator[GraphResult], result: AnyGraphResult, scale: Array, code: Array
) -> AnyGraphResult:
    if not estimator._traits.correlation_scale:
        result = replace(result, _scale=scale.reshape(result.precision.shape[:-1]))
    code = first_failure(code, settings_code(estimator))
    return replicate(estimator._mesh, seal(result, result.precision, code))


class OneGroupEstimator(GraphEstimator[Fit]):
    """Estimates one (p, p) graph."""

    def _read(self, data: Any, groups: Any, subjects: Any, covariates: Any) -> Dataset:
        if groups is not None:
            raise ValueError(f"{type(self).__name__} fits one group, so it takes no groups=.")
        refuse_groups(data)
        return read_study(data, None, subjects, covariates, self._recipe)

    @placed
    def fit(self, data: Any, *, subjects: Any = None, covariates: Any = None) -> Fit:
        """Fit one group.

        Args:
            data: An (n, p) array, a table, an AnnData, a dict of columns, or `Moments`.
            subjects: A column name or one label a row. The rows of a subject are one independent
                unit, so they count for less in a default penalty.
            covariates: Column names, a table or an array, to regress out of every variable.
                Text and categories become dummies.
        """
        return self._fit(self._prepare(data, None, subjects, covariates))


class ManyGroupEstimator(GraphEstimator[Fit]):
    """Estimates (k, p, p) graphs."""

    def _read(self, data: Any, groups: Any, subjects: Any, covariates: Any) -> Dataset:
        return read_study(data, groups, subjects, covariates, self._recipe)

    @placed
    def fit(
        self, data: Any, groups: Any = None, *, subjects: Any = None, covariates: Any = None
    ) -> Fit:
        """Fit k groups.

        Args:
            data: A list, tuple or dict of groups, each an (n, p) array, a data frame or
                `Moments`; a (k, n, p) array; stacked `Moments`; a `groupby`; or one table.
            groups: For one table, the name of its column of labels, a list of such names, or one
                label a row. Groups come in order of first appearance.
            subjects: A column name or one label a row; for separate groups, also a list or dict
                of labels. The rows of a subject are one independent unit.
            covariates: Column names, a table or an array, in the same forms. They are regressed
                out within each group; text and categories become dummies.
        """
        return self._fit(self._prepare(data, groups, subjects, covariates))
