"""MPE and CLIME: precision matrices by constrained ℓ1 minimisation."""

import math

import jax.numpy as jnp

from jaxgraph.core.linalg import (
    diagonal,
    group_norm,
    keep_smaller,
    outer,
    regression_precision,
    with_diagonal,
)
from jaxgraph.core.records import record, replace
from jaxgraph.core.sample import Sample
from jaxgraph.core.types import Array, Number
from jaxgraph.estimators.base import ManyGroupEstimator, OneGroupEstimator
from jaxgraph.estimators.graph_result import NodewiseResult
from jaxgraph.inputs.settings import (
    COUNT,
    NON_NEGATIVE,
    POSITIVE,
    check_number,
    number,
    option,
    settings,
)
from jaxgraph.inputs.summary import Needs
from jaxgraph.select._criteria import count_edges, gaussian_loss, information
from jaxgraph.select._search import Choice, search
from jaxgraph.solvers import constrained_l1, least_squares
from jaxgraph.solvers.constrained_l1 import Warm, cold_start

_NEEDS = Needs(distinct_columns=False, semidefinite=False, arrays=16)
# Along the path only the support matters, and it settles long before the last digits do.
_PATH_TOL = 5e-3


@record
class ConstrainedResult(NodewiseResult):
    """Graphs with a certificate for each column.

    Attributes:
        violation: (p,) by how much each column exceeds its constraint, relative to the penalty.
        gap: (p,) each column's duality gap, relative to its objective.
    """

    violation: Array
    gap: Array


@record
class MPEResult(ConstrainedResult):
    """k graphs with a certificate for each column."""

    _n: Array

    def common_support(self, threshold: Number | None = None) -> Array:
        """The (p, p) edges that all groups share, by the rule of the paper's section 3.2.

        A pair is kept if `√Σ_t w_t ω_tij²` exceeds `threshold`, on the scale of `coefficients`.
        The paper leaves its constant open; the default is the median diagonal entry times
        `√(max(log k, 1)·log p / Σn) / 2`.
        """
        k, p, _ = self.precision.shape[-3:]
        total = self._n.sum(-1)[..., None, None]
        squares = self._n[..., None, None] * keep_smaller(self.coefficients) ** 2
        if threshold is None:
            typical = jnp.median(diagonal(self.coefficients), (-2, -1), keepdims=True)
            threshold = typical * jnp.sqrt(max(math.log(k), 1) * math.log(p) / total) / 2
        else:
            check_number("threshold", threshold, NON_NEGATIVE)
        return with_diagonal(jnp.sqrt(squares.sum(-3) / total) > threshold, False)


@settings
class MPE(ManyGroupEstimator[MPEResult]):
    """Joint estimation of multiple precision matrices (Cai, Li, Liu and Xie 2016).

    Column j minimises `max_t ||β_t||_1` subject to `√Σ_t (n_t/Σn)·(S_t β_t − e_j)_i² ≤ penalty`
    for every i. Of entries (i, j) and (j, i), the smaller is kept.

    Args:
        penalty: Below 1, or the answer is zero. By default, chosen by the BIC of a refit.
        standardize: Let S be the correlation matrix; otherwise the covariance, as in the paper.
        tol: The largest relative constraint violation and duality gap accepted in any column.
        max_iter: The most steps for any column, at one penalty.
    """

    penalty: Number | None = number(None, NON_NEGATIVE)
    standardize: bool = option(True, False)
    tol: Number = number(5e-4, POSITIVE)
    max_iter: Number = number(20_000, COUNT)

    _needs = _NEEDS

    def _estimate(self, sample: Sample) -> MPEResult:
        return MPEResult(**vars(_estimate(self, sample)), _n=sample.n)


@settings
class CLIME(OneGroupEstimator[ConstrainedResult]):
    """Constrained ℓ1 minimisation for one precision matrix (Cai, Liu and Luo 2011).

    Column j minimises `||β||_1` subject to `||Sβ − e_j||_∞ ≤ penalty`. The settings are `MPE`'s.
    """

    penalty: Number | None = number(None, NON_NEGATIVE)
    standardize: bool = option(True, False)
    tol: Number = number(5e-4, POSITIVE)
    max_iter: Number = number(20_000, COUNT)

    _needs = _NEEDS

    def _estimate(self, sample: Sample) -> ConstrainedResult:
        stacked = _estimate(self, sample)
        return replace(
            stacked, precision=stacked.precision[0], coefficients=stacked.coefficients[0]
        )


def _estimate(estimator: MPE | CLIME, sample: Sample) -> ConstrainedResult:
    covariance = sample.correlation if estimator.standardize else sample.covariance
    weights = sample.n / sample.n.sum()
    penalty, start, at_grid_end = estimator.penalty, None, None
    if penalty is None:
        (penalty, start), _, at_grid_end = _tune(estimator, sample, covariance, weights)
    solution = constrained_l1(
        covariance,
        penalty,
        weights=weights,
        start=start,
        tol=estimator.tol,
        max_iter=estimator.max_iter,
    )
    precision = keep_smaller(solution.coefficients)
    return ConstrainedResult(
        precision=precision / outer(sample.scale) if estimator.standardize else precision,
        coefficients=solution.coefficients,
        penalty=jnp.asarray(penalty),
        violation=solution.violation,
        gap=solution.gap,
        residual=solution.residual,
        iterations=solution.iterations,
        _code=solution.status,
        _at_grid_end=at_grid_end,
    )


def _tune(
    estimator: MPE | CLIME, sample: Sample, covariance: Array, weights: Array
) -> Choice[tuple[Array, Warm]]:
    """Minimise the BIC (6) of a least-squares refit on each support."""
    p = covariance.shape[-1]
    # An edge needs both of its columns, and a column is diagonal until slope·(1 − λ) exceeds λ.
    slopes = with_diagonal(covariance / diagonal(covariance)[..., None], 0)
    slopes = group_norm(jnp.sqrt(weights)[:, None, None] * slopes)
    steepest = jnp.minimum(slopes, slopes.mT).max()
    largest = jnp.maximum(1.01 * steepest / (1 + steepest), 0.01)
    unit = 1 if estimator.standardize else outer(sample.scale)

    def evaluate(_: Array, level: Array, start: Warm) -> tuple[tuple[Array, Warm], Array, Warm]:
        solution = constrained_l1(
            covariance,
            level * largest,
            weights=weights,
            start=start,
            tol=jnp.maximum(estimator.tol, _PATH_TOL),
            max_iter=estimator.max_iter,
        )
        precision = keep_smaller(solution.coefficients) * unit
        refit = _refit(sample, precision)
        losses = gaussian_loss(sample.correlation, refit) - p
        score = information(losses, count_edges(precision), sample.n, p, gamma=0)
        # A support with no proof of feasibility must not win.
        score = jnp.where(solution.status == 0, score, jnp.nan)
        return (level * largest, solution.warm), score, solution.warm

    return search(
        evaluate, cold_start(covariance), ratio=0.87, patience=3, margin=0.5, smallest=0.005
    )


def _refit(sample: Sample, precision: Array) -> Array:
    """Steps 2 to 4 of the paper's section 2.3, on the correlation scale."""
    own = diagonal(precision)[..., None]
    start = with_diagonal(-precision / jnp.where(own > 0, own, 1), 0)
    coefficients, variance, refitted = least_squares(sample.correlation, start, sample.n)
    rows = jnp.where(refitted[..., None], regression_precision(coefficients, variance), precision)
    return keep_smaller(rows)
