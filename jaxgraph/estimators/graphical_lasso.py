"""The graphical lasso."""

from typing import Annotated, Any, Self

import jax.numpy as jnp
import numpy as np

from jaxgraph.backend.axes import Layout
from jaxgraph.backend.records import replace
from jaxgraph.backend.types import Number
from jaxgraph.estimators.base import OneGroupEstimator
from jaxgraph.estimators.likelihood import PenalizedLikelihood, Scaled
from jaxgraph.inputs.reading.frames import by_variables, is_frame
from jaxgraph.inputs.settings import (
    COUNT,
    NON_NEGATIVE,
    POSITIVE,
    number,
    option,
    settings,
    tuned,
)
from jaxgraph.launch.concrete import is_traced
from jaxgraph.numerics.linalg import average_with_transpose, diagonal
from jaxgraph.results.graph import GraphResult
from jaxgraph.sample import Labels, Sample
from jaxgraph.solvers import SparseGroupPenalty
from jaxgraph.tuning.search import PenaltyPaths


@settings
class GraphicalLasso(PenalizedLikelihood[GraphResult], OneGroupEstimator[GraphResult]):
    """One sparse graph, from a penalised Gaussian likelihood (Friedman et al. 2008).

    It minimises `tr SΩ − log det Ω + Σ_{i≠j} penalty·|ω_ij|`, so the precision Ω is always positive
    definite.

    Args:
        penalty: A number or a symmetric (p, p) matrix; a table is matched by name. By default,
            chosen by extended BIC.
        penalize_diagonal: Extend the sum to i = j, as R's glasso and huge do.
        tol: The largest optimality violation accepted, on the correlation scale. The solver goes
            on to a fifth of it where rounding allows.
        max_iter: The most rounds for one penalty: sweeps, or ten steps by products.

    >>> from jaxgraph import Moments
    >>> fit = GraphicalLasso(penalty=0, tol=1e-5).fit(Moments([[6, 2], [2, 1]], 50))
    >>> np.asarray(fit.precision, float).round(2).tolist()
    [[0.5, -1.0], [-1.0, 3.0]]
    """

    penalty: Annotated[Number | None, Layout("pp")] = tuned(NON_NEGATIVE, scalar=False)
    standardize: bool = option(True)
    penalize_diagonal: bool = option(False)
    tol: Number = number(1e-3, POSITIVE)
    max_iter: Number = number(5_000, COUNT)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.penalty is None or not (shape := np.shape(self.penalty)):
            return
        if len(shape) != 2 or shape[0] != shape[1]:
            raise ValueError(f"penalty must be a number or a (p, p) matrix; got shape {shape}.")
        matrix = by_variables(self.penalty, None, "penalty")
        if not is_traced(matrix) and not np.allclose(matrix, np.transpose(matrix)):
            raise ValueError("A penalty matrix must be symmetric.")

    def _matched(self, labels: Labels) -> Self:
        if not is_frame(self.penalty):
            return self
        return replace(self, penalty=by_variables(self.penalty, labels.variables, "penalty"))

    def _paths(self, sample: Sample) -> PenaltyPaths:
        slopes = Scaled.of(sample, self.standardize).slope_at_empty_graph(self._weights(sample))
        return PenaltyPaths((None,), (jnp.abs(slopes).max(),))

    def _pose(self, sample: Sample) -> tuple[Scaled, SparseGroupPenalty]:
        penalty, p = jnp.asarray(self.penalty), sample.scale.shape[1]
        if penalty.shape not in ((), (p, p)):
            raise ValueError(f"penalty must be a number or {(p, p)}; got {penalty.shape}.")
        ridge = diagonal(penalty) if penalty.ndim else penalty
        scaled = Scaled.of(sample, self.standardize, ridge if self.penalize_diagonal else None)
        penalty = average_with_transpose(penalty) if penalty.ndim else penalty
        return scaled, SparseGroupPenalty(sparsity=penalty * scaled.per_unit)

    def _result(self, fields: dict[str, Any]) -> GraphResult:
        return GraphResult(**{**fields, "precision": fields["precision"][0]})
