"""The one-group estimators as scikit-learn covariance estimators. Needs the `sklearn` extra."""

from typing import Any, ClassVar, Literal, Self

import numpy as np
import pandas as pd
from sklearn.covariance import EmpiricalCovariance
from sklearn.utils.validation import validate_data

from jaxgraph._core.types import Array, replace
from jaxgraph.data.frames import has_categories, is_frame, like_frame, read_frame
from jaxgraph.data.sample import Correlation, Missing
from jaxgraph.estimators import graphical_lassos, likelihood, mpe, tiger
from jaxgraph.estimators.base import OneGroupEstimator
from jaxgraph.results.definite import USUAL_FLOOR, make_definite
from jaxgraph.results.graph import GraphResult
from jaxgraph.results.sparse import SparseResult
from jaxgraph.select.estimator import finish, prepare
from jaxgraph.select.search import warn_at_grid_end

__all__ = ["CLIME", "TIGER", "GraphicalLasso"]


def _definite_precision(fit: GraphResult | SparseResult) -> Array:
    if isinstance(fit, SparseResult):
        return make_definite(fit.to_scipy().toarray(), USUAL_FLOOR, None)
    return fit.positive_definite_precision()


def _with_levels(X: Any) -> Any:
    """Categories as a fit reads them, since scikit-learn takes only numbers."""
    if is_frame(X) and has_categories(X):
        return like_frame(X, read_frame(X)[0])
    return X


class _Adapter(EmpiricalCovariance):
    """Wraps an estimator, and inherits scikit-learn's `mahalanobis` and `error_norm`.

    Attributes:
        precision_: The fit's `positive_definite_precision()`.
        covariance_: Its inverse.
        location_: The column means.
        penalty_: The penalty that was used.
        n_iter_: The solver's steps.
        result_: jaxgraph's own result.
    """

    _wraps: ClassVar[type[OneGroupEstimator[GraphResult]]]
    store_precision = True  # scikit-learn's own methods read these two
    assume_centered = False
    correlation: Correlation
    missing: Missing

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A setting that is newer than a pickle takes its default."""
        super().__setstate__(type(self)().get_params() | state)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing != "error"
        return tags

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit an (n, p) array or table, perhaps with a sampling weight a row. `y` is ignored."""
        finite = self.missing == "error" or "allow-nan"
        rows = validate_data(self, _with_levels(X), ensure_min_samples=2, ensure_all_finite=finite)
        names, index = getattr(self, "feature_names_in_", None), getattr(X, "index", None)
        data = rows if names is None else pd.DataFrame(rows, index, names)
        weights = None if sample_weight is None else np.asarray(sample_weight)  # by position
        self.result_ = self._fit(data, weights)
        self.precision_ = np.asarray(_definite_precision(self.result_), float)
        values = np.ma.masked_invalid(rows.astype(float))
        self.location_ = np.asarray(np.ma.average(values, 0, weights))
        if self.correlation != "pearson":  # scikit-learn's methods need the data's units
            spread = np.sqrt(np.asarray(np.ma.average((values - self.location_) ** 2, 0, weights)))
            self.precision_ = self.precision_ / np.outer(spread, spread)
        inverse = np.linalg.inv(self.precision_)
        self.covariance_ = (inverse + inverse.T) / 2
        self.penalty_ = np.asarray(self.result_.penalty)[()]
        self.n_iter_ = max(int(self.result_.iterations), 1)
        return self

    def score(self, X_test: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The mean Gaussian log-density of new rows, which may have gaps if `missing` allows."""
        X_test = _with_levels(X_test)
        if self.missing == "error" and sample_weight is None:
            return float(super().score(X_test))
        finite = self.missing == "error" or "allow-nan"
        rows = validate_data(self, X_test, reset=False, ensure_all_finite=finite) - self.location_
        patterns, kind = np.unique(~np.isnan(rows), axis=0, return_inverse=True)
        losses = np.empty(len(rows))
        for index, seen in enumerate(patterns):
            own, part = self.covariance_[np.ix_(seen, seen)], rows[kind == index][:, seen].T
            distances = (part * np.linalg.solve(own, part)).sum(0)
            losses[kind == index] = np.linalg.slogdet(2 * np.pi * own)[1] + distances
        return -float(np.average(losses, weights=sample_weight)) / 2

    def _fit(self, data: Any, weights: Any) -> GraphResult:
        return self._wraps(**self.get_params()).fit(data, sample_weight=weights)


class TIGER(_Adapter):
    """`jaxgraph.TIGER`, with the same settings.

    `precision_` and `covariance_` are always dense, so here `sparse` saves little memory.

    >>> import jax, numpy as np, jaxgraph as jg
    >>> rows = np.random.default_rng(0).normal(size=(100, 6)).cumsum(1)
    >>> jg.sklearn.TIGER(0.2).fit(rows).covariance_.shape
    (6, 6)
    """

    _wraps = tiger.TIGER

    def __init__(
        self,
        penalty: float | None = None,
        *,
        zeta: float | None = None,
        chance: float = 0.1,
        rule: Literal["and", "or"] = "and",
        refit: bool | None = None,
        tol: float = 1e-4,
        max_iter: int = 10_000,
        correlation: Correlation = "pearson",
        missing: Missing = "error",
        sparse: bool = False,
        capacity: int | None = None,
    ) -> None:
        self.sparse, self.capacity, self.chance = sparse, capacity, chance
        self.correlation, self.missing = correlation, missing
        self.penalty, self.zeta, self.rule, self.refit = penalty, zeta, rule, refit
        self.tol, self.max_iter = tol, max_iter


class CLIME(_Adapter):
    """`jaxgraph.CLIME`, with the same settings.

    >>> import jax, numpy as np, jaxgraph as jg
    >>> rows = np.random.default_rng(0).normal(size=(100, 6)).cumsum(1)
    >>> jg.sklearn.CLIME(0.2).fit(rows).covariance_.shape
    (6, 6)
    """

    _wraps = mpe.CLIME

    def __init__(
        self,
        penalty: float | None = None,
        *,
        standardize: bool = True,
        tol: float = 5e-4,
        max_iter: int = 20_000,
        correlation: Correlation = "pearson",
        missing: Missing = "error",
    ) -> None:
        self.correlation, self.missing = correlation, missing
        self.penalty, self.standardize, self.tol, self.max_iter = (
            penalty,
            standardize,
            tol,
            max_iter,
        )


class GraphicalLasso(_Adapter):
    """`jaxgraph.GraphicalLasso`, with the same settings.

    A penalty left as None is chosen by cross-validation, as suits a covariance. The extended BIC
    suits a graph, and shrinks a common factor far too much.

    >>> import jax, numpy as np, jaxgraph as jg
    >>> rows = np.random.default_rng(0).normal(size=(100, 6)).cumsum(1)
    >>> jg.sklearn.GraphicalLasso(0.2).fit(rows).covariance_.shape
    (6, 6)
    """

    _wraps = graphical_lassos.GraphicalLasso

    def __init__(
        self,
        penalty: Any = None,
        *,
        standardize: bool = True,
        penalize_diagonal: bool = False,
        refit: bool = False,
        tol: float = 1e-3,
        max_iter: int = 5_000,
        correlation: Correlation = "pearson",
        missing: Missing = "error",
    ) -> None:
        self.correlation, self.missing = correlation, missing
        self.penalty, self.standardize, self.refit = penalty, standardize, refit
        self.penalize_diagonal, self.tol, self.max_iter = penalize_diagonal, tol, max_iter

    def _fit(self, data: Any, weights: Any) -> GraphResult:
        estimator = graphical_lassos.GraphicalLasso(**self.get_params())
        estimator, summary = prepare(estimator, data, sample_weight=weights)
        # With fewer rows, a fold's correlations say nothing.
        if estimator.penalty is None and summary.dataset.unit_counts[0] >= 5:
            choice = likelihood.cross_validate(estimator._lasso, summary.sample)
            warn_at_grid_end(choice.at_grid_end)
            estimator = replace(estimator, penalty=choice.fit.settings["penalty"])
        return finish(estimator, summary)
