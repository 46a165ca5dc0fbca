"""Node-wise regressions that can also work from the rows, with no p × p array."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxgraph._core.launch import compiled, is_traced, namespace, quick_first
from jaxgraph._core.launch.threads import in_threads
from jaxgraph._core.numerics.derivatives import no_derivative
from jaxgraph._core.numerics.linalg import worst
from jaxgraph._core.settings import COUNT, PENALTY, POSITIVE, number, option, settings_code, size
from jaxgraph._core.sharding import keep_apart, on_host, own_parts
from jaxgraph._core.status import Status, first_failure
from jaxgraph._core.types import AnyArray, Array, Number, PairPenalty, Route, replace
from jaxgraph.data.dataset import Dataset
from jaxgraph.data.faults import fits_in_memory, refuse_twins
from jaxgraph.data.sample import Sample
from jaxgraph.data.summary import Needs, Summary
from jaxgraph.estimators.by_nodes import ByNodes, threads_of
from jaxgraph.estimators.gaussian import AnyGraphResult, Fit
from jaxgraph.results.base import report, set_status
from jaxgraph.results.graph import warn_if_impossible
from jaxgraph.results.sparse import SparseResult
from jaxgraph.solvers.nodewise.from_rows import SparseNeighbourhoods, Terms, regress_sparse
from jaxgraph.solvers.nodewise.sqrt_lasso import SqrtLassoSolution, regress_nodes
from jaxgraph.solvers.nodewise.tuning_free import loss_weights

Outcome = TypeVar("Outcome")
Solution = SqrtLassoSolution | SparseNeighbourhoods

# With the node itself, a list of this capacity fills whole vectors. Real data use 15 to 80 places.
_FIRST_CAPACITY = 127
# The most (k, p, n + capacity) arrays that a sparse fit holds at once.
_ARRAYS = 8


@dataclass(frozen=True, kw_only=True)
class Regressions(ByNodes[Fit, SqrtLassoSolution]):
    """Square-root lassos of each variable on the others. A subclass says what follows from them."""

    _dense_needs: ClassVar[Needs]
    penalty: PairPenalty = number(None, PENALTY)
    tol: Number = number(1e-4, POSITIVE)
    max_iter: Number = number(10_000, COUNT)
    sparse: bool = option(False)
    capacity: int | None = size(None, 1)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.sparse and self.penalty is not None and np.ndim(self.penalty):
            raise ValueError("sparse=True holds no p × p array, so its penalty is one number.")
        if self.sparse and not self._method.plain:
            raise ValueError(
                "sparse=True works from complete rows, so it takes neither correlation= nor "
                "missing=. For skewed columns, apply jaxgraph.transforms.normal_scores first."
            )

    @abstractmethod
    def _from_solution(self, sample: Sample, route: Route, solution: SqrtLassoSolution) -> Fit:
        """The sealed result of a dense fit. It compiles its own stages."""

    @abstractmethod
    def _from_lists(
        self, sample: Sample, route: Route, columns: Array, fit: SparseNeighbourhoods
    ) -> SparseResult:
        """Its sparse counterpart, not yet sealed."""

    @property
    def _needs(self) -> Needs:
        if self.sparse:
            return self._dense_needs._replace(
                arrays=_ARRAYS, listed=self.capacity or _FIRST_CAPACITY
            )
        return self._dense_needs._replace(if_too_large="set sparse=True, which needs far less")

    def _summarise(self, dataset: Dataset) -> Summary:
        advice = "A sparse fit needs complete rows: drop those with gaps, or fill in the values."
        return super()._summarise(dataset._replace(gap_advice=advice) if self.sparse else dataset)

    @property
    def _reads_rows(self) -> bool:
        return self.sparse

    def _solve(self, sample: Sample, route: Route, start: None) -> Fit:
        if self.sparse and is_traced(self, sample):
            self, sample = no_derivative((self, sample), "a sparse fit")
        self, solution = self._with_solution(sample, route)
        if isinstance(solution, SparseNeighbourhoods):
            # The annotation of `fit` names the dense result, which has all of this one's methods.
            return self._sparse_result(sample, route, solution)  # type: ignore[return-value]
        return self._from_solution(sample, route, solution)

    def _with_solution(self, sample: Sample, route: Route) -> tuple[Self, Solution]:
        """The settings that were used, and the regressions."""
        if self.sparse:
            return self, self._solve_from_rows(sample, route)
        return self, quick_first(partial(self._solve_all, sample, None), route)

    def _solve_nodes(
        self, sample: Sample, start: None, route: Route, nodes: Array | None
    ) -> SqrtLassoSolution:
        return _regress_nodes(sample, self.penalty, self.tol, self.max_iter, route, nodes)

    def _with_room(
        self,
        attempt: Callable[[int, Outcome | None], tuple[Outcome, Array]],
        sample: Sample,
        most: int,
    ) -> Outcome:
        """Call `attempt` with a capacity and its last outcome, until it says that it had room.

        The capacity grows only if none was given, and not under a trace or beyond the memory.
        """
        capacity = min(self.capacity or _FIRST_CAPACITY, most)
        outcome, crowded = attempt(capacity, None)
        while self.capacity is None and capacity < most and not is_traced(crowded) and crowded:
            capacity = min(2 * capacity + 1, most)
            if not fits_in_memory(_ARRAYS * capacity * sample.scale.nbytes):
                break
            outcome, crowded = attempt(capacity, outcome)
        return outcome

    def _solve_from_rows(self, sample: Sample, route: Route) -> SparseNeighbourhoods:
        terms, p, threads = _terms(self, sample), sample.scale.shape[1], threads_of(sample, route)

        def attempt(
            capacity: int, last: SparseNeighbourhoods | None
        ) -> tuple[SparseNeighbourhoods, Array]:
            def solve(share: AnyArray | None) -> SparseNeighbourhoods:
                return _regress(last, share, terms, capacity + 1, route.mesh)

            fit = solve(None) if threads == 1 else in_threads(solve, p, threads)
            status = _status(fit, terms)
            return fit, namespace(status).equal(status, Status.CAPACITY_EXCEEDED.value)

        return self._with_room(attempt, sample, p - 1)

    def _sparse_result(
        self, sample: Sample, route: Route, fit: SparseNeighbourhoods
    ) -> SparseResult:
        terms = _terms(self, sample)
        if not is_traced(status := _status(fit, terms)) and int(status) == Status.DUPLICATE_COLUMNS:
            return _given_up(fit, self.penalty, status)
        result = self._from_lists(sample, route, terms.columns, fit)
        sealed = _seal(self, replace(result, _enlarged=None), route, status, sample.code)
        return replace(sealed, _enlarged=result._enlarged)  # every device keeps all of those

    def _report(self, result: AnyGraphResult, summary: Summary) -> AnyGraphResult:
        if not isinstance(result, SparseResult):
            return super()._report(result, summary)
        if result._twins is not None:
            refuse_twins(summary.dataset, on_host(result._twins)[:, : summary.mean.shape[1], 0])
        result = replace(result, _labels=summary.dataset.labels, _scale=summary.sample.scale)
        if result._statistic is not None:
            result = replace(result, _rows=summary.sample.rows, _n=summary.sample.n)
        warn_if_impossible(result, type(self).__name__)
        return report(result, type(self).__name__)


@compiled()
def _regress_nodes(
    sample: Sample, penalty: Any, tol: Number, max_iter: Number, route: Route, nodes: Array | None
) -> SqrtLassoSolution:
    weights = loss_weights(sample.n) if len(sample.n) > 1 else None
    return regress_nodes(
        sample.correlation,
        penalty,
        weights=weights,
        nodes=nodes,
        tol=tol,
        max_iter=max_iter,
        route=route,
    )


def _given_up(fit: SparseNeighbourhoods, penalty: Any, status: Array) -> SparseResult:
    """No graph, but the columns that repeat each other, for `_report` to name."""
    return SparseResult(
        **outcome_of(fit),
        penalty=penalty,
        _code=status,
        _twins=fit.twin,
        _rows_of_precision=fit.lists,
        _diagonal=fit.variance,
        _rule="and",
        _dimensions=(),
    )


@compiled()
def _terms(estimator: Regressions[Fit], sample: Sample) -> Terms:
    assert sample.rows is not None
    sound = first_failure(sample.code, settings_code(estimator)) == 0
    columns = jnp.where(sound, sample.rows.as_columns(), 0)  # so that solvers end
    limits = estimator.penalty, estimator.tol, estimator.max_iter
    return Terms(columns, loss_weights(sample.n), *map(jnp.asarray, limits))


@compiled("width", "mesh")
def _regress(
    start: SparseNeighbourhoods | None,
    share: AnyArray | None,
    terms: Terms,
    width: int,
    mesh: Mesh | None,
) -> SparseNeighbourhoods:
    """Solve the nodes of one thread's `share`, or all."""
    p = terms.columns.shape[1]
    if start is None:
        nodes = jnp.arange(p + -p % (mesh.size if mesh else 1)).clip(max=p - 1)
        start = SparseNeighbourhoods.at_zero(nodes, terms.columns)
    if share is not None:
        start = jax.tree.map(lambda whole: whole[:, share], start)
    return own_parts(mesh, lambda own, terms: regress_sparse(own, terms, width), start, terms)


_status = compiled()(SparseNeighbourhoods.status)


@compiled()
def outcome_of(fit: SparseNeighbourhoods) -> dict[str, Any]:
    """The arguments of a `SparseResult` that the regressions settle."""
    return {
        "residual": worst(fit.violation),
        "iterations": fit.iterations.max(),
        "_regressions": fit.lists,
    }


@compiled()
def _seal(
    estimator: Regressions[Fit], result: SparseResult, route: Route, status: Array, code: Array
) -> SparseResult:
    twins = jnp.where(status == Status.DUPLICATE_COLUMNS, status, 0)
    code = first_failure(code, settings_code(estimator), twins)
    result = replace(result, _code=first_failure(status, result._code), _apart=bool(route.mesh))
    answer = jnp.concatenate([result._diagonal, result._rows_of_precision.values], -1)
    return keep_apart(route.mesh, set_status(result, answer, code))
