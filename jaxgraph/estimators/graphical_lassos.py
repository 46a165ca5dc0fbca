"""The graphical lasso, and its group and fused forms (Danaher, Wang and Witten 2014)."""

from typing import Any, Literal, Self

import numpy as np

from jaxgraph._core.launch import is_traced
from jaxgraph._core.settings import (
    COUNT,
    PENALTY,
    POSITIVE,
    number,
    option,
    restated,
    settings,
    tuned,
)
from jaxgraph._core.types import Array, Number, PairPenalty, Route
from jaxgraph.data.frames import by_variables
from jaxgraph.data.sample import Sample
from jaxgraph.data.study import in_own_order, read_study
from jaxgraph.data.summary import Summary
from jaxgraph.data.table import About
from jaxgraph.estimators.base import ManyGroupEstimator, OneGroupEstimator, summarised
from jaxgraph.estimators.likelihood import LIKELIHOOD_NEEDS, Lasso, fit_lasso
from jaxgraph.results.graph import GraphResult
from jaxgraph.results.penalized import FusedResult, GroupResult


@settings
class GraphicalLasso(OneGroupEstimator[GraphResult]):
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
        max_iter: The most rounds for one penalty: sweeps, or ten steps of dual ascent.

    >>> from jaxgraph import Moments
    >>> fit = GraphicalLasso(penalty=0, tol=1e-5).fit(Moments([[6, 2], [2, 1]], 50))
    >>> np.asarray(fit.precision, float).round(2).tolist()
    [[0.5, -1.0], [-1.0, 3.0]]
    """

    _needs = LIKELIHOOD_NEEDS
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

    def _compute(self, sample: Sample, route: Route, start: Array | None) -> GraphResult:
        return fit_lasso(self._lasso, sample, route, start)

    @property
    def _lasso(self) -> Lasso:
        return restated(Lasso, self, joint_penalty=0.0)


@settings
class GroupGraphicalLasso(ManyGroupEstimator[GroupResult]):
    """k graphs that tend to share their edges.

    Minimises `Σ_t w_t (tr S_t Ω_t − log det Ω_t) + penalty·Σ_t Σ_{i≠j} |ω_tij|
    + group_penalty·Σ_{i≠j} ||ω[:, i, j]||_2`. A penalty left as None is chosen by extended BIC.

    Args:
        correlation: `"pearson"`; `"spearman"` or `"kendall"` for skewed columns; `"polychoric"` for
            ordered answers.
        missing: `"error"`, or `"pairwise"` or `"em"` to accept NaN.
        center: `"subject"` removes each subject's own mean, for the graph within subjects.
        penalty: Removes an edge from one group. Either penalty may be a matrix, as in
            `GraphicalLasso`.
        group_penalty: Removes an edge from all groups at once.
        weights: `"equal"` for w_t = 1, `"size"` for n_t / Σn.
        standardize: Let S be the correlation matrix; otherwise the covariance, with divisor n.
        refit: Give each group's maximum-likelihood values on its graph, which have no shrinkage.
        tol: The largest optimality violation accepted, on the correlation scale. The solver goes
            on to a fifth of it where rounding allows.
        max_iter: The most rounds for one pair of penalties: sweeps, or ten steps of dual ascent.

    >>> import jax, numpy as np, jaxgraph as jg
    >>> groups = np.random.default_rng(0).normal(size=(2, 100, 6)).cumsum(2)
    >>> jg.GroupGraphicalLasso(penalty=0.1, group_penalty=0.1).fit(groups).precision.shape
    (2, 6, 6)
    """

    _needs = LIKELIHOOD_NEEDS
    penalty: PairPenalty = tuned(PENALTY)
    group_penalty: PairPenalty = tuned(PENALTY)
    weights: Literal["equal", "size"] = option("equal")
    standardize: bool = option(True)
    refit: bool = option(False)
    tol: Number = number(1e-3, POSITIVE)
    max_iter: Number = number(5_000, COUNT)

    def _compute(self, sample: Sample, route: Route, start: Array | None) -> GroupResult:
        return fit_lasso(self._lasso, sample, route, start)

    @property
    def _lasso(self) -> Lasso:
        by_size = self.weights == "size"
        return restated(
            Lasso, self, joint="group", joint_penalty=self.group_penalty, by_size=by_size
        )


@settings
class FusedGraphicalLasso(ManyGroupEstimator[FusedResult]):
    """k graphs that tend to share their edges and the values on them.

    Minimises `Σ_t w_t (tr S_t Ω_t − log det Ω_t) + penalty·Σ_t Σ_{i≠j} |ω_tij|
    + fusion_penalty·Σ_{t<u} Σ_{i≠j} |ω_tij − ω_uij|`. A penalty left as None is chosen by
    extended BIC, in which fused entries count once.

    Args:
        correlation: `"pearson"`; `"spearman"` or `"kendall"` for skewed columns; `"polychoric"` for
            ordered answers.
        missing: `"error"`, or `"pairwise"` or `"em"` to accept NaN.
        center: `"subject"` removes each subject's own mean, for the graph within subjects.
        penalty: Removes an edge from one group. Either penalty may be a matrix, as in
            `GraphicalLasso`.
        fusion_penalty: Makes entries equal across groups.
        pairs: Fuse `"all"` pairs of groups, or only `"adjacent"` ones, as for points in time.
            Groups that are numbers, dates or ordered categories are then put in order.
        weights: `"equal"` for w_t = 1, `"size"` for n_t / Σn.
        standardize: Let S be the correlation matrix; otherwise the covariance, with divisor n.
        refit: Give each group's maximum-likelihood values on its graph, which have no shrinkage.
        tol: The largest optimality violation accepted, on the correlation scale. The solver goes
            on to a fifth of it where rounding allows.
        max_iter: The most rounds for one pair of penalties: sweeps, or ten steps of dual ascent.

    >>> import jax, numpy as np, jaxgraph as jg
    >>> groups = np.random.default_rng(0).normal(size=(2, 100, 6)).cumsum(2)
    >>> jg.FusedGraphicalLasso(penalty=0.1, fusion_penalty=0.1).fit(groups).precision.shape
    (2, 6, 6)
    """

    _needs = LIKELIHOOD_NEEDS._replace(arrays=32)
    penalty: PairPenalty = tuned(PENALTY)
    fusion_penalty: PairPenalty = tuned(PENALTY)
    pairs: Literal["all", "adjacent"] = option("all")
    weights: Literal["equal", "size"] = option("equal")
    standardize: bool = option(True)
    refit: bool = option(False)
    tol: Number = number(1e-3, POSITIVE)
    max_iter: Number = number(5_000, COUNT)

    def _read(self, data: Any, about: About) -> tuple[Self, Summary]:
        dataset = read_study(data, about, self._method, self.center)
        return summarised(self, in_own_order(dataset) if self.pairs == "adjacent" else dataset)

    def _compute(self, sample: Sample, route: Route, start: Array | None) -> FusedResult:
        return fit_lasso(self._lasso, sample, route, start)

    @property
    def _lasso(self) -> Lasso:
        by_size = self.weights == "size"
        return restated(
            Lasso, self, joint=self.pairs, joint_penalty=self.fusion_penalty, by_size=by_size
        )
