"""Estimators that solve a separate problem for each variable."""

from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, Generic, TypeVar

import numpy as np

from jaxgraph._core.launch import compiled
from jaxgraph._core.launch.threads import in_threads, threads_for_nodes
from jaxgraph._core.types import Array, Route, replace
from jaxgraph.data.sample import Sample
from jaxgraph.estimators.gaussian import Fit, GaussianEstimator
from jaxgraph.results.graph import NodewiseResult
from jaxgraph.solvers.constrained.constrained_l1 import ConstrainedSolution
from jaxgraph.solvers.nodewise.sqrt_lasso import SqrtLassoSolution

Solution = TypeVar("Solution", SqrtLassoSolution, ConstrainedSolution)


class ByNodes(GaussianEstimator[Fit], Generic[Fit, Solution]):
    """A subclass's `_solve` gets a solution from `_solve_all`, and a result from `assembled`."""

    _splits = True

    @abstractmethod
    def _solve_nodes(
        self, sample: Sample, start: Any, route: Route, nodes: Array | None
    ) -> Solution:
        """Solve the problems of these nodes, or of all. It is compiled."""

    def _solve_all(self, sample: Sample, start: Any, route: Route) -> Solution:
        solve = partial(self._solve_nodes, sample._replace(rows=None), start, route)
        threads = threads_of(sample, route)
        return solve(None) if threads == 1 else in_threads(solve, sample.scale.shape[1], threads)


def threads_of(sample: Sample, route: Route) -> int:
    """How many threads share the nodes."""
    return 1 if route.mesh else threads_for_nodes(sample.scale.shape[1])


def assembled(
    assemble: Callable[..., Fit],
    estimator: ByNodes[Fit, Solution],
    sample: Sample,
    route: Route,
    solution: Solution,
) -> Fit:
    """The sealed `assemble(estimator, sample, route, solution)`. It uses up the solution."""
    rest = solution._replace(coefficients=np.zeros(0))  # type: ignore[arg-type]
    coefficients, result = _in_place(
        assemble, estimator, sample, route, rest, solution.coefficients
    )
    return replace(result, coefficients=coefficients)


# The result takes over the memory of the coefficients, which are a quarter of all that a fit holds.
# XLA gives it to the first output of that size, and would need a copy if that were the precision.
@compiled("assemble", donate="coefficients")
def _in_place(
    assemble: Callable[..., Fit],
    estimator: ByNodes[Fit, Solution],
    sample: Sample,
    route: Route,
    rest: Solution,
    coefficients: Array,
) -> tuple[Array, Fit]:
    result = assemble(estimator, sample, route, rest._replace(coefficients=coefficients))
    result = estimator._sealed(result, sample, route)
    assert isinstance(result, NodewiseResult)
    return result.coefficients, replace(result, coefficients=np.zeros(0))
