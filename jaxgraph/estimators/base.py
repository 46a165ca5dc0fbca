"""The path from data to result that every graph estimator follows."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, Generic, Literal, NamedTuple, NoReturn, Self, TypeVar

from jax.sharding import Mesh

from jaxgraph.backend.axes import Definite
from jaxgraph.backend.blocks import in_turn_on_cpu
from jaxgraph.backend.records import replace
from jaxgraph.backend.route import Route
from jaxgraph.backend.sharding import replicate
from jaxgraph.backend.types import AnyArray, Array
from jaxgraph.inputs.checking.dependence import SPOILS_PENALTIES, warn_if_dependent
from jaxgraph.inputs.checking.faults import refuse_indefinite, why_unsolved
from jaxgraph.inputs.checking.gaps import warn_if_repaired
from jaxgraph.inputs.checking.penalties import check_size, check_symmetric
from jaxgraph.inputs.checking.subjects import warn_if_baselines_differ
from jaxgraph.inputs.checking.wild_rows import warn_if_wild
from jaxgraph.inputs.reading.frames import by_variables
from jaxgraph.inputs.reading.groups import Dataset, refuse_groups
from jaxgraph.inputs.reading.table import About
from jaxgraph.inputs.reading.trait import origins_of
from jaxgraph.inputs.settings import cast, matrices, option, settings_code, tuned_names, validate
from jaxgraph.inputs.summarising.adjusting import read_study
from jaxgraph.inputs.summarising.summary import Needs, Summary, summarise
from jaxgraph.launch.concrete import is_traced
from jaxgraph.launch.padding import padded
from jaxgraph.launch.placement import placed
from jaxgraph.launch.program import compiled
from jaxgraph.numerics.derivatives import no_derivative
from jaxgraph.results.base import report, seal
from jaxgraph.results.graph import GraphResult, NodewiseResult, warn_if_impossible
from jaxgraph.results.tests import TestedResult
from jaxgraph.sample import Correlation, Labels, Missing, Recipe, Sample
from jaxgraph.stages.search import warn_at_grid_end
from jaxgraph.status import Status, first_failure, flag
from jaxgraph.tuning.search import Choice

Fit = TypeVar("Fit", bound=GraphResult, covariant=True)
AnyGraphResult = TypeVar("AnyGraphResult", bound=GraphResult)


class Chosen(NamedTuple):
    """What a search has settled on."""

    settings: dict[str, Any]
    start: Any = None  # for the final solve


@dataclass(frozen=True, kw_only=True)
class Estimator:
    """Frozen settings, checked when they are made."""

    def __post_init__(self) -> None:
        validate(self)
        for name, matrix in matrices(self).items():
            check_symmetric(name, matrix)


@dataclass(frozen=True, kw_only=True)
class GraphEstimator(Estimator, ABC, Generic[Fit]):
    """A subclass declares its settings, and implements `_read`, `_needs` and `_solve`."""

    correlation: Correlation = option("pearson")
    missing: Missing = option("error")
    center: Literal["group", "subject"] = option("group")
    # `parallel.shard` returns an estimator, so its mesh rides here as far as `tune_and_solve`.
    _mesh: Mesh | None = field(default=None, init=False, repr=False, metadata={"static": True})

    def _fit(self, data: Any, about: About) -> Fit:
        dataset = self._read(data, about)
        summary = self._summarise(dataset)
        result = tune_and_solve(self._matched(dataset.labels), summary.sample)
        return self._report(result, summary)

    # Reading and summarising

    @abstractmethod
    def _read(self, data: Any, about: About) -> Dataset:
        """Sort the arguments of `fit` into groups."""

    @abstractmethod
    def _needs(self) -> Needs:
        """What the method asks of its data."""

    @property
    def _recipe(self) -> Recipe:
        return Recipe(self.correlation, self.missing)

    def _summarise(self, dataset: Dataset) -> Summary:
        summary = summarise(dataset, self._needs())
        warn_if_repaired(dataset, summary.sample)
        warn_if_wild(dataset, summary.sample.rows)
        if self.center == "group":
            warn_if_baselines_differ(dataset, summary.sample.rows)
        self._warn_if_unsuited(summary)
        return summary

    def _warn_if_unsuited(self, summary: Summary) -> None:
        """Warn of data that would mislead this method."""
        if getattr(self, "penalty", 0) is None:
            warn_if_dependent(summary.dataset, summary.sample.rows, SPOILS_PENALTIES)

    def _matched(self, labels: Labels) -> Self:
        """Put any setting that has labels into the data's order."""
        given = matrices(self).items()
        return replace(self, **{name: by_variables(x, labels.variables, name) for name, x in given})

    # Tuning and solving. These call compiled code, with the numeric settings as arrays.

    def _for_solvers(self) -> Self:
        """Without what they do not read, which would make programs of its own."""
        return replace(self, correlation="pearson", missing="error", center="group", _mesh=None)

    def _reads_rows(self) -> bool:
        """Whether they need more than the correlations, which serve every sample size alike."""
        return False

    def _searches(self) -> bool:
        """Whether a penalty is left for `_tune` to choose."""
        return any(getattr(self, x) is None for x in tuned_names(self) if x.endswith("penalty"))

    def _with_defaults(self, sample: Sample) -> Self:
        """Fill in the settings that follow from a formula."""
        return self

    def _tune(self, sample: Sample, route: Route) -> Choice[Chosen]:
        """Choose the settings that were declared `tuned`, and not given."""
        raise TypeError(f"{type(self).__name__} cannot choose its penalty. Give one.")

    @abstractmethod
    def _solve(self, sample: Sample, route: Route, start: Any) -> Fit:
        """Solve at the settings as they stand, and end with `_sealed`."""

    def _sealed(self, result: AnyGraphResult, sample: Sample, route: Route) -> AnyGraphResult:
        """Give a result its scales and its final status. For use in compiled code."""
        if (units := self._units(sample.scale)) is not None:
            result = replace(result, _scale=units.reshape(result.precision.shape[:-1]))
        code = first_failure(sample.code, settings_code(self))
        return replicate(route.mesh, seal(result, result.precision, code))

    def _units(self, scale: Array) -> Array | None:
        """The standard deviations that the precision is expressed in; None for correlations."""
        return scale

    # Reporting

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
            _recipe=dataset.recipe,
        )
        if isinstance(result, NodewiseResult):
            warn_if_impossible(result, name)
        return report(
            result, name, why_unsolved(sample.correlation) if status == Status.MAX_ITER else ""
        )

    # For `select` and `parallel`

    def _usual_grid(self) -> tuple[str, tuple[float, ...]]:
        """The setting to vary by default, and its values unless they follow from a fit."""
        return "penalty", ()

    def _cold_start(self, like: Array) -> AnyArray | None:
        """The `start` of a run of fits that each begin at the last one's precision, if they can."""
        return None

    def _roughly(self) -> Self:
        """The same estimator, only as accurate as it must be to rank its penalty among others."""
        return self

    def _on_mesh(self, mesh: Mesh) -> Self:
        """The same estimator, split over `mesh`; refused unless it has parts to split."""
        refuse_to_split(self)


class Splittable(GraphEstimator[Fit]):
    """Splits its nodes or its groups over the mesh of its route."""

    def _on_mesh(self, mesh: Mesh) -> Self:
        return replace(self, _mesh=mesh)


def refuse_to_split(estimator: object) -> NoReturn:
    """Raise, and say how else to use several devices."""
    raise ValueError(
        f"{type(estimator).__name__} has no nodes or groups to split. "
        "Use map_replicates to spread separate fits over devices."
    )


def for_solvers(
    estimator: GraphEstimator[Fit], sample: Sample
) -> tuple[GraphEstimator[Fit], Sample]:
    """Both, without what the solvers do not read, which would make programs of its own."""
    rows = sample.rows if estimator._reads_rows() else None
    bare = cast(estimator, sample.n.dtype)._for_solvers()
    return bare, sample._replace(rows=rows, repair=None, settled=None)


def tune_and_solve(
    estimator: GraphEstimator[Fit],
    sample: Sample,
    start: Array | None = None,
    *,
    quick: bool = False,
) -> Fit:
    """Fit a sample in silence. The result has no names, and a failure only sets its status."""
    for name, matrix in matrices(estimator).items():
        check_size(name, matrix, sample.scale.shape[-1])
    route = Route(mesh=estimator._mesh, quick=quick)
    result = _choose_then_solve(*for_solvers(estimator, sample), route, start)
    if sample.settled is None:
        return result
    return replace(result, _code=_unless_stalled(result._code, sample.settled))


@padded
def _choose_then_solve(
    estimator: GraphEstimator[Fit], sample: Sample, route: Route, start: Definite | None
) -> Fit:
    estimator = estimator._with_defaults(sample)
    if not estimator._searches():
        return estimator._solve(sample, route, start)
    if not is_traced(estimator, sample):
        return _search_then_solve(estimator, sample, route, start)
    what = f"{type(estimator).__name__} while it tunes itself"
    estimator, sample, start = no_derivative((estimator, sample, start), what)
    return in_turn_on_cpu(_search_then_solve)(estimator, sample, route, start)


def _search_then_solve(
    estimator: GraphEstimator[Fit], sample: Sample, route: Route, start: Array | None
) -> Fit:
    (chosen, warm), _, at_grid_end = estimator._tune(sample, route)
    result = replace(estimator, **chosen)._solve(sample, route, start if warm is None else warm)
    return replace(result, _at_grid_end=at_grid_end)


@compiled()
def _unless_stalled(code: Array, settled: Array) -> Array:
    return first_failure(code, flag(~settled, Status.EM_STALLED))


class OneGroupEstimator(GraphEstimator[Fit]):
    """Estimates one (p, p) graph."""

    def _read(self, data: Any, about: About) -> Dataset:
        if about.groups is not None:
            raise ValueError(f"{type(self).__name__} fits one group, so it takes no groups=.")
        refuse_groups(data)
        return read_study(data, about, self._recipe, self.center)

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


class ManyGroupEstimator(GraphEstimator[Fit]):
    """Estimates (k, p, p) graphs."""

    def _read(self, data: Any, about: About) -> Dataset:
        return read_study(data, about, self._recipe, self.center)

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
