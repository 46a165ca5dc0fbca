"""The path from data to result that every graph estimator follows."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeAlias, TypeVar

from jax.sharding import Mesh

from jaxgraph._core.blocks import in_turn_on_cpu
from jaxgraph._core.launch import compiled, is_traced, padded
from jaxgraph._core.numerics.derivatives import no_derivative
from jaxgraph._core.settings import cast, matrices, numeric_names, tuned_names, validate
from jaxgraph._core.status import Status, first_failure, flag
from jaxgraph._core.types import Array, Definite, Number, Route, replace
from jaxgraph.data.dataset import Dataset
from jaxgraph.data.faults import check_size, check_symmetric
from jaxgraph.data.frames import by_variables
from jaxgraph.data.sample import Sample
from jaxgraph.data.serial import at_their_worth
from jaxgraph.data.summary import Needs, Summary
from jaxgraph.data.table import About
from jaxgraph.results.weighted import DenseResult
from jaxgraph.select.folds import Fold
from jaxgraph.select.search import Choice

Fit = TypeVar("Fit", bound=DenseResult, covariant=True)

# The default grid of an estimator whose edges are tests.
USUAL_LEVELS = "alpha", (1e-8, 1e-6, 1e-4, 1e-3, 0.01, 0.03, 0.1, 0.2, 0.4, 0.7)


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
    """A subclass declares its settings, and implements the abstract methods."""

    _takes: ClassVar[tuple[str, ...]]  # the `ARGUMENTS` that it can use
    # The setting that `select` varies by default, and its values unless they follow from a fit.
    _usual_grid: ClassVar[tuple[str, tuple[float, ...]]] = "penalty", ()
    _starts_warm: ClassVar[bool] = False  # whether a fit can begin at an earlier one's precision
    _splits: ClassVar[bool] = False  # whether its nodes or groups can be split over a mesh
    # `parallel.shard` returns an estimator, so its mesh rides here as far as `tune_and_solve`.
    _mesh: Mesh | None = field(default=None, init=False, repr=False, metadata={"static": True})

    def _fit(self, data: Any, about: About) -> Fit:
        dataset = self._read(data, about)
        summary = self._summarise(dataset)
        summary = at_their_worth(summary) if self._counts_rows else summary
        result = tune_and_solve(self._matched(dataset), summary.sample)
        return self._report(result, summary)

    # Reading and summarising

    @abstractmethod
    def _read(self, data: Any, about: About) -> Dataset:
        """Sort the arguments of `fit` into groups."""

    @property
    @abstractmethod
    def _needs(self) -> Needs:
        """What the method asks of its data."""

    @abstractmethod
    def _summarise(self, dataset: Dataset) -> Summary:
        """Check the data, and reduce them to what the solvers read."""

    @property
    def _counts_rows(self) -> bool:
        """Whether the answer depends on what the rows are worth, as a default penalty does."""
        return any(getattr(self, x) is None for x in numeric_names(self) if x.endswith("penalty"))

    def _matched(self, dataset: Dataset) -> Self:
        """Put any setting that has labels into the data's order."""
        given, names = matrices(self).items(), dataset.labels.variables
        return replace(self, **{name: by_variables(x, names, name) for name, x in given})

    # Tuning and solving. These call compiled code, with the numeric settings as arrays.

    def _for_solvers(self) -> Self:
        """Without what they do not read, which would make programs of its own."""
        return replace(self, _mesh=None)

    @property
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
        """Solve at the settings as they stand, and seal the result."""

    @abstractmethod
    def _report(self, fitted: Any, /, summary: Summary) -> Fit:
        """Give what `_solve` returned its names, and raise or warn if it failed."""

    # For `select`

    def _settled(self, fit: Callable[[], Fit], sample: Sample, keep: Sequence[str]) -> Self:
        """With every self-tuned setting but those to `keep` fixed as in `fit()`."""
        free = [x for x in tuned_names(self) if getattr(self, x) is None and x not in keep]
        if not any(name.endswith("penalty") for name in free):
            return self
        fitted = fit()
        return replace(self, **{name: getattr(fitted, name) for name in free})

    @abstractmethod
    def _held_out_loss(self, fitted: Any, fold: Fold, scale: Array) -> Array:
        """The negative log-likelihood of a row that was left out, up to a constant."""

    @abstractmethod
    def _extended_bic(self, fitted: Any, sample: Sample, gamma: Number, refit: bool) -> Array:
        """The score of a fit to this sample; infinite if it failed."""

    def _roughly(self) -> Self:
        """The same estimator, only as accurate as it must be to rank its penalty among others."""
        return self


DenseEstimator: TypeAlias = GraphEstimator[DenseResult]


def for_solvers(
    estimator: GraphEstimator[Fit], sample: Sample
) -> tuple[GraphEstimator[Fit], Sample]:
    """Both, without what the solvers do not read, which would make programs of its own."""
    rows = sample.rows if estimator._reads_rows else None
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
