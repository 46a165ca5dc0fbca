"""Estimators that solve a separate problem for each variable."""

from abc import abstractmethod
from dataclasses import dataclass, field
from functools import partial
from typing import Generic, Self, TypeVar

from jaxgraph.core.compiled import compiled
from jaxgraph.core.records import replace
from jaxgraph.core.sample import Sample
from jaxgraph.core.threads import in_threads, threads_for
from jaxgraph.core.types import Array
from jaxgraph.estimators.base import Fit, GraphEstimator

Solution = TypeVar("Solution")


@dataclass(frozen=True, kw_only=True)
class ByNodes(GraphEstimator[Fit], Generic[Fit, Solution]):
    """A subclass implements `_solve_nodes`, and calls `_solution` from `_estimate`."""

    # What threads have found ahead of `_estimate`, which cannot start any since it is compiled.
    _solved: Solution | None = field(default=None, init=False, repr=False, compare=False)

    @abstractmethod
    def _solve_nodes(self, sample: Sample, nodes: Array | None) -> Solution:
        """Solve the problems of these nodes, or of all."""

    def _solution(self, sample: Sample) -> Solution:
        solved = self._ahead(sample)._solved
        return _solve_nodes(self, sample._replace(rows=None), None) if solved is None else solved

    def _ahead(self, sample: Sample) -> Self:
        p = sample.scale.shape[1]
        if self._solved is not None or self._mesh or (threads := threads_for(p, self, sample)) == 1:
            return self
        solve = partial(_solve_nodes, self, sample._replace(rows=None))
        return replace(self, _solved=in_threads(solve, p, threads), _start=None)


@compiled()
def _solve_nodes(
    estimator: ByNodes[Fit, Solution], sample: Sample, nodes: Array | None
) -> Solution:
    return estimator._solve_nodes(sample, nodes)
