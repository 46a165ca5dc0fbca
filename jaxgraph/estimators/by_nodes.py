"""Estimators that solve a separate problem for each variable."""

from abc import abstractmethod
from dataclasses import dataclass, field
from functools import partial
from typing import Generic, TypeVar

import jax
import numpy as np

from jaxgraph.estimators.base import Fit, GraphEstimator, run
from jaxgraph.results.graph import NodewiseResult
from jaxgraph.runtime.program import compiled
from jaxgraph.runtime.records import replace
from jaxgraph.runtime.threads import in_threads, threads_for_nodes
from jaxgraph.runtime.types import Array
from jaxgraph.sample import Sample
from jaxgraph.solvers.constrained.constrained_l1 import ConstrainedSolution
from jaxgraph.solvers.nodewise.sqrt_lasso import SqrtLassoSolution

Solution = TypeVar("Solution", SqrtLassoSolution, ConstrainedSolution)


@dataclass(frozen=True, kw_only=True)
class ByNodes(GraphEstimator[Fit], Generic[Fit, Solution]):
    """A subclass implements `_solve_nodes`, and calls `_solution` from `_estimate`."""

    # What threads have found ahead of `_estimate`, which cannot start any since it is compiled.
    _solved: Solution | None = field(default=None, init=False, repr=False, compare=False)

    @abstractmethod
    def _solve_nodes(self, sample: Sample, nodes: Array | None) -> Solution:
        """Solve the problems of these nodes, or of all."""

    def _threads(self, sample: Sample) -> int:
        return 1 if self._mesh else threads_for_nodes(sample.scale.shape[1], self, sample)

    def _solution(self, sample: Sample) -> Solution:
        if self._solved is not None:
            return self._solved
        solve = partial(_solve_nodes, self, sample._replace(rows=None))
        threads = self._threads(sample)
        return solve(None) if threads == 1 else in_threads(solve, sample.scale.shape[1], threads)

    def _launch(self, sample: Sample) -> Fit:
        if self._traits.reads_rows or self._threads(sample) == 1:
            return super()._launch(sample)
        solved = self._solution(sample)
        rest = replace(self, _solved=solved._replace(coefficients=np.zeros(0)), _start=None)  # type: ignore[arg-type]
        coefficients, result = _run_from(rest, sample, solved.coefficients)
        return replace(result, coefficients=coefficients)


@compiled()
def _solve_nodes(
    estimator: ByNodes[Fit, Solution], sample: Sample, nodes: Array | None
) -> Solution:
    return estimator._solve_nodes(sample, nodes)


# The result takes over the memory of the coefficients, which are a quarter of all that a fit holds.
# XLA gives it to the first output of that size, and would need a copy if that were the precision.
@partial(jax.jit, donate_argnames="coefficients")
def _run_from(
    estimator: ByNodes[Fit, Solution], sample: Sample, coefficients: Array
) -> tuple[Array, Fit]:
    assert estimator._solved is not None
    solved = estimator._solved._replace(coefficients=coefficients)
    result = run(replace(estimator, _solved=solved), sample)
    assert isinstance(result, NodewiseResult)
    return result.coefficients, replace(result, coefficients=np.zeros(0))
