"""MPE and CLIME: precision matrices by constrained ℓ1 minimisation."""

from typing import Any, Self

from jaxgraph._core.launch import is_traced
from jaxgraph._core.settings import (
    COUNT,
    NON_NEGATIVE,
    PENALTY,
    POSITIVE,
    number,
    option,
    restated,
    settings,
    tuned,
)
from jaxgraph._core.types import Number, PairPenalty, Route
from jaxgraph.data.faults import warn_if_determined
from jaxgraph.data.sample import Sample
from jaxgraph.data.summary import Needs, Summary
from jaxgraph.data.table import About
from jaxgraph.estimators.base import ManyGroupEstimator, OneGroupEstimator
from jaxgraph.estimators.constrained import Constrained, choose, solve
from jaxgraph.results.penalized import ConstrainedResult, MPEResult
from jaxgraph.select.search import choose_and_solve

_NEEDS = Needs(distinct_columns=False, semidefinite=False, arrays=22, decomposes=True)


def _warn_if_determined(penalty: Number | None, summary: Summary) -> None:
    sample, _, dataset = summary
    harm = "Only a large penalty is then feasible, which hides edges among the other columns too."
    if penalty is None and not is_traced(sample):
        warn_if_determined(dataset, sample.correlation, sample.n, harm)


@settings
class MPE(ManyGroupEstimator[MPEResult]):
    """Joint estimation of multiple precision matrices (Cai, Li, Liu and Xie 2016).

    Column j minimises `max_t ||β_t||_1` subject to `√Σ_t (n_t/Σn)·(S_t β_t − e_j)_i² ≤ penalty`
    for every i. Ties go to small norms in every group. Of entries (i, j) and (j, i), the smaller
    is kept.

    Args:
        correlation: `"pearson"`; `"spearman"` or `"kendall"` for skewed columns; `"polychoric"` for
            ordered answers.
        missing: `"error"`, or `"pairwise"` or `"em"` to accept NaN.
        center: `"subject"` removes each subject's own mean, for the graph within subjects.
        penalty: Below 1, or the answer is zero. By default, chosen by the BIC of a refit. A matrix
            bounds each entry of the constraint, and `inf` holds that pair at zero instead.
        threshold: If positive, keep only the pairs whose `√Σ_t (n_t/Σn)·ω_tij²` on the correlation
            scale exceeds it (the common support of section 3.2), and there average the two
            entries of any group in which one is zero. By default it is chosen along with the
            penalty, or is zero if the penalty is given.
        standardize: Let S be the correlation matrix; otherwise the covariance, as in the paper.
        tol: The largest relative constraint violation and duality gap accepted in any column.
        max_iter: The most steps for any column, at one penalty. A CPU takes up to three times as
            many of its cheap ones.

    >>> import jax, numpy as np, jaxgraph as jg
    >>> groups = np.random.default_rng(0).normal(size=(2, 100, 6)).cumsum(2)
    >>> jg.MPE(penalty=0.2).fit(groups).precision.shape
    (2, 6, 6)
    """

    _needs = _NEEDS
    penalty: PairPenalty = tuned(PENALTY)
    threshold: Number | None = tuned(NON_NEGATIVE)
    standardize: bool = option(True)
    tol: Number = number(5e-4, POSITIVE)
    max_iter: Number = number(20_000, COUNT)

    def _read(self, data: Any, about: About) -> tuple[Self, Summary]:
        estimator, summary = super()._read(data, about)
        _warn_if_determined(self.penalty, summary)
        return estimator, summary

    def _compute(self, sample: Sample, route: Route, start: None) -> MPEResult:
        return choose_and_solve(choose, solve, self._constrained, sample, route, start)

    @property
    def _constrained(self) -> Constrained:
        return restated(Constrained, self, several=True)


@settings
class CLIME(OneGroupEstimator[ConstrainedResult]):
    """Constrained ℓ1 minimisation for one precision matrix (Cai, Liu and Luo 2011).

    Column j minimises `||β||_1` subject to `||Sβ − e_j||_∞ ≤ penalty`.

    Args:
        correlation: `"pearson"`; `"spearman"` or `"kendall"` for skewed columns; `"polychoric"` for
            ordered answers.
        missing: `"error"`, or `"pairwise"` or `"em"` to accept NaN.
        center: `"subject"` removes each subject's own mean, for the graph within subjects.
        penalty: Below 1, or the answer is zero. By default, chosen by the BIC of a refit. A matrix
            bounds each entry of the constraint, and `inf` holds that pair at zero instead.
        standardize: Let S be the correlation matrix; otherwise the covariance, with divisor n.
        tol: The largest relative constraint violation and duality gap accepted in any column.
        max_iter: The most steps for any column, at one penalty.

    >>> import jax, numpy as np, jaxgraph as jg
    >>> rows = np.random.default_rng(0).normal(size=(100, 6)).cumsum(1)
    >>> jg.CLIME(penalty=0.2).fit(rows).precision.shape
    (6, 6)
    """

    _needs = _NEEDS
    penalty: PairPenalty = tuned(PENALTY)
    standardize: bool = option(True)
    tol: Number = number(5e-4, POSITIVE)
    max_iter: Number = number(20_000, COUNT)

    def _read(self, data: Any, about: About) -> tuple[Self, Summary]:
        estimator, summary = super()._read(data, about)
        _warn_if_determined(self.penalty, summary)
        return estimator, summary

    def _compute(self, sample: Sample, route: Route, start: None) -> ConstrainedResult:
        return choose_and_solve(choose, solve, self._constrained, sample, route, start)

    @property
    def _constrained(self) -> Constrained:
        return restated(Constrained, self, threshold=0.0)
