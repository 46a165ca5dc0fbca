"""The graphical lasso."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxgraph._core.launch import is_traced
from jaxgraph._core.numerics.linalg import diagonal
from jaxgraph._core.settings import COUNT, PENALTY, POSITIVE, number, option, settings, tuned
from jaxgraph._core.types import Array, Number, PairPenalty
from jaxgraph.data.frames import by_variables
from jaxgraph.data.sample import Sample
from jaxgraph.estimators.gaussian import OneGroupEstimator
from jaxgraph.estimators.likelihood import PenalizedLikelihood, Scaled
from jaxgraph.results.graph import GraphResult
from jaxgraph.select.search import PenaltyPaths
from jaxgraph.solvers import SparseGroupPenalty


@settings
class GraphicalLasso(PenalizedLikelihood[GraphResult], OneGroupEstimator[GraphResult]):
    """One sparse graph, from a penalised Gaussian likelihood (Friedman et al. 2008).

    It minimises `tr SΩ − log det Ω + Σ_{i≠j} penalty·|ω_ij|`, so the precision Ω is always positive
    definite.

    Args:
        correlation: `"pearson"`; `"spearman"` or `"kendall"` for skewed columns; `"polychoric"` for
            ordered answers.
        missing: `"error"`, or `"pairwise"` or `"em"` to accept NaN.
        center: `"subject"` removes each subject's own mean, for the graph within subjects.
        penalty: A number, or a symmetric matrix in which 0 frees a pair and `inf` forbids it. A
            table is matched by name. By default, chosen by extended BIC.
        standardize: Let S be the correlation matrix; otherwise the covariance, with divisor n.
        penalize_diagonal: Extend the sum to i = j, as R's glasso and huge do.
        refit: Give the maximum-likelihood values on the graph, which have no shrinkage.
        tol: The largest optimality violation accepted, on the correlation scale. The solver goes
            on to a fifth of it where rounding allows.
        max_iter: The most rounds for one penalty: sweeps, or ten steps by products.

    >>> from jaxgraph import Moments
    >>> fit = GraphicalLasso(penalty=0, tol=1e-5).fit(Moments([[6, 2], [2, 1]], 50))
    >>> np.asarray(fit.precision, float).round(2).tolist()
    [[0.5, -1.0], [-1.0, 3.0]]
    """

    penalty: PairPenalty = tuned(PENALTY)
    standardize: bool = option(True)
    penalize_diagonal: bool = option(False)
    refit: bool = option(False)
    tol: Number = number(1e-3, POSITIVE)
    max_iter: Number = number(5_000, COUNT)

    def __post_init__(self) -> None:
        super().__post_init__()
        given = by_variables(self.penalty, None, "penalty")
        known = np.ndim(given) and not is_traced(given)
        if self.penalize_diagonal and known and np.isinf(np.diagonal(given)).any():
            raise ValueError("With penalize_diagonal, the diagonal of penalty must be finite.")

    def _paths(self, slopes: Array) -> PenaltyPaths:
        return PenaltyPaths((None,), (jnp.abs(slopes).max(),))

    def _pose(self, sample: Sample) -> tuple[Scaled, SparseGroupPenalty]:
        penalty = jnp.asarray(self.penalty)
        ridge = diagonal(penalty) if penalty.ndim else penalty
        scaled = Scaled.of(sample, self.standardize, ridge if self.penalize_diagonal else None)
        return scaled, SparseGroupPenalty(sparsity=scaled.rescale(penalty))

    def _result(self, fields: dict[str, Any]) -> GraphResult:
        return GraphResult(**{**fields, "precision": fields["precision"][0]})
