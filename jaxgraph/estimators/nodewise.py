"""One problem for each variable, shared among threads; and TIGER's and THP's regressions."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxgraph._core.launch import compiled, is_traced, namespace, quick_first
from jaxgraph._core.launch.threads import in_threads, threads_for_nodes
from jaxgraph._core.numerics.linalg import worst
from jaxgraph._core.settings import settings_code
from jaxgraph._core.sharding import keep_apart, own_parts
from jaxgraph._core.status import Status, first_failure
from jaxgraph._core.types import AnyArray, Array, Number, Route, replace
from jaxgraph.data.faults import fits_in_memory
from jaxgraph.data.sample import Sample
from jaxgraph.data.summary import Needs
from jaxgraph.results.base import set_status
from jaxgraph.results.graph import NodewiseResult
from jaxgraph.results.sparse import SparseResult
from jaxgraph.solvers.nodewise.from_rows import SparseNeighbourhoods, Terms, regress_sparse
from jaxgraph.solvers.nodewise.sqrt_lasso import SqrtLassoSolution, loss_weights, regress_nodes

if TYPE_CHECKING:
    from jaxgraph.estimators.thp import THP
    from jaxgraph.estimators.tiger import TIGER

Regressions: TypeAlias = "TIGER | THP"
Fit = TypeVar("Fit", bound=NodewiseResult)
Outcome = TypeVar("Outcome")
Solution = SqrtLassoSolution | SparseNeighbourhoods

# With the node itself, a list of this capacity fills whole vectors. Real data use 15 to 80 places.
_FIRST_CAPACITY = 127
# The most (k, p, n + capacity) arrays that a sparse fit holds at once.
_ARRAYS = 8


def all_nodes(solve: Callable[[Any], Outcome], sample: Sample, route: Route) -> Outcome:
    """Call the compiled `solve` on each thread's share of the nodes, or on None for all of them."""
    threads = 1 if route.mesh else threads_for_nodes(sample.scale.shape[1])
    return solve(None) if threads == 1 else in_threads(solve, sample.scale.shape[1], threads)


def assembled(assemble: Callable[..., Fit], *arguments: Any, solution: Any) -> Fit:
    """`assemble(*arguments, solution)`, compiled. The result takes over the solution's memory."""
    rest = solution._replace(coefficients=np.zeros(0))
    coefficients, result = _in_place(assemble, arguments, rest, solution.coefficients)
    return replace(result, coefficients=coefficients)


# The coefficients are a quarter of all that a fit holds. XLA gives their memory to the first output
# of that size, and would need a copy if that were the precision.
@compiled("assemble", donate="coefficients")
def _in_place(
    assemble: Callable[..., Fit], arguments: Any, rest: Any, coefficients: Array
) -> tuple[Array, Fit]:
    result = assemble(*arguments, rest._replace(coefficients=coefficients))
    return result.coefficients, replace(result, coefficients=np.zeros(0))


def check_sparse(estimator: Regressions) -> None:
    """Refuse settings that need a p × p array, if the fit is to be sparse."""
    if estimator.sparse and estimator.penalty is not None and np.ndim(estimator.penalty):
        raise ValueError("sparse=True holds no p × p array, so its penalty is one number.")
    if estimator.sparse and not estimator._method.plain:
        raise ValueError(
            "sparse=True works from complete rows, so it takes neither correlation= nor "
            "missing=. For skewed columns, apply jaxgraph.transforms.normal_scores first."
        )


def needs_of(estimator: Regressions, dense: Needs) -> Needs:
    """What a fit needs, given what a dense one does."""
    if not estimator.sparse:
        return dense._replace(if_too_large="set sparse=True, which needs far less")
    capacity = estimator.capacity or _FIRST_CAPACITY
    return dense._replace(arrays=_ARRAYS, capacity=capacity, reads_rows=True)


def regress(estimator: Regressions, sample: Sample, route: Route) -> Solution:
    """The square-root lasso of each variable on the others."""
    if estimator.sparse:
        return _solve_from_rows(estimator, sample, route)
    given = sample._replace(rows=None), estimator.penalty, estimator.tol, estimator.max_iter
    return quick_first(
        lambda route: all_nodes(partial(_regress_nodes, *given, route), sample, route), route
    )


def with_room(
    estimator: Regressions,
    attempt: Callable[[int, Outcome | None], tuple[Outcome, Array]],
    sample: Sample,
    most: int,
) -> Outcome:
    """Call `attempt` with a capacity and its last outcome, until it says that it had room.

    The capacity grows only if none was given, and not under a trace or beyond the memory.
    """
    capacity = min(estimator.capacity or _FIRST_CAPACITY, most)
    outcome, crowded = attempt(capacity, None)
    while estimator.capacity is None and capacity < most and not is_traced(crowded) and crowded:
        capacity = min(2 * capacity + 1, most)
        if not fits_in_memory(_ARRAYS * capacity * sample.scale.nbytes):
            break
        outcome, crowded = attempt(capacity, outcome)
    return outcome


def _solve_from_rows(estimator: Regressions, sample: Sample, route: Route) -> SparseNeighbourhoods:
    terms = _terms(estimator, sample)

    def attempt(
        capacity: int, last: SparseNeighbourhoods | None
    ) -> tuple[SparseNeighbourhoods, Array]:
        def solve(share: AnyArray | None) -> SparseNeighbourhoods:
            return _regress(last, share, terms, capacity + 1, route.mesh)

        fit = all_nodes(solve, sample, route)
        status = _status(fit, terms)
        return fit, namespace(status).equal(status, Status.CAPACITY_EXCEEDED.value)

    return with_room(estimator, attempt, sample, sample.scale.shape[1] - 1)


def sparse_result(
    build: Callable[[Any, Sample, Route, Array, SparseNeighbourhoods], SparseResult],
    estimator: Regressions,
    sample: Sample,
    route: Route,
    fit: SparseNeighbourhoods,
) -> Any:
    """`build(estimator, sample, route, columns, fit)`, with its final status."""
    terms = _terms(estimator, sample)
    if not is_traced(status := _status(fit, terms)) and int(status) == Status.DUPLICATE_COLUMNS:
        return _given_up(fit, estimator.penalty, status)
    result = build(estimator, sample, route, terms.columns, fit)
    final = _with_status(estimator, replace(result, _enlarged=None), route, status, sample.code)
    return replace(final, _enlarged=result._enlarged)  # every device keeps all of those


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
    """No graph, but the columns that repeat each other, for `_label` to name."""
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
def _terms(estimator: Regressions, sample: Sample) -> Terms:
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
def _with_status(
    estimator: Regressions, result: SparseResult, route: Route, status: Array, code: Array
) -> SparseResult:
    twins = jnp.where(status == Status.DUPLICATE_COLUMNS, status, 0)
    code = first_failure(code, settings_code(estimator), twins)
    result = replace(result, _code=first_failure(status, result._code), _apart=bool(route.mesh))
    answer = jnp.concatenate([result._diagonal, result._rows_of_precision.values], -1)
    return keep_apart(route.mesh, set_status(result, answer, code))
