"""The one-group estimators as scikit-learn covariance estimators. Needs the `sklearn` extra."""

import math
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.covariance import EmpiricalCovariance
from sklearn.utils.validation import validate_data

from jaxgraph.estimators import graphical_lasso, interface, likelihood, mpe, tiger
from jaxgraph.estimators.base import OneGroupEstimator
from jaxgraph.results.definite import USUAL_FLOOR, make_definite
from jaxgraph.results.graph import GraphResult
from jaxgraph.results.sparse import SparseResult
from jaxgraph.runtime.records import replace
from jaxgraph.runtime.types import Array
from jaxgraph.tuning.search import warn_at_grid_end

__all__ = ["CLIME", "TIGER", "GraphicalLasso"]

# With fewer rows, a fold's correlations say nothing.
_FEWEST_TO_VALIDATE = 5


def _definite_precision(fit: GraphResult | SparseResult) -> Array:
    if isinstance(fit, SparseResult):
        return make_definite(fit.to_scipy().toarray(), USUAL_FLOOR, None)
    return fit.positive_definite_precision()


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
    store_precision = True
    assume_centered = False
    correlation, missing = "pearson", "error"  # for an adapter that was pickled without them

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing != "error"
        return tags

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit an (n, p) array or table. `y` is ignored."""
        finite = self.missing == "error" or "allow-nan"
        rows = validate_data(self, X, ensure_min_samples=2, ensure_all_finite=finite)
        names = getattr(self, "feature_names_in_", None)
        data = rows if names is None else pd.DataFrame(rows, columns=names)
        self.result_ = self._fit(data)
        self.precision_ = np.asarray(_definite_precision(self.result_), float)
        if self.correlation != "pearson":  # scikit-learn's methods need the data's units
            self.precision_ = self.precision_ / np.outer(*[np.nanstd(rows, 0, float)] * 2)
        inverse = np.linalg.inv(self.precision_)
        self.covariance_ = (inverse + inverse.T) / 2
        self.location_ = np.nanmean(rows, 0, float)
        self.penalty_ = np.asarray(self.result_.penalty)[()]
        self.n_iter_ = max(int(self.result_.iterations), 1)
        return self

    def score(self, X_test: Any, y: Any = None) -> float:
        """The mean Gaussian log-density of new rows, which may have gaps if `missing` allows."""
        if self.missing == "error":
            return float(super().score(X_test))
        rows = validate_data(self, X_test, reset=False, ensure_all_finite="allow-nan")
        total = 0.0
        for row in rows - self.location_:
            seen = ~np.isnan(row)
            own = self.covariance_[np.ix_(seen, seen)]
            total += np.linalg.slogdet(2 * np.pi * own)[1] + row[seen] @ np.linalg.solve(
                own, row[seen]
            )
        return -total / (2 * len(rows))

    def _fit(self, data: Any) -> GraphResult:
        return self._wraps(**self.get_params()).fit(data)


class TIGER(_Adapter):
    """`jaxgraph.TIGER`, with the same settings.

    `precision_` and `covariance_` are always dense, so here `sparse` saves little memory.
    """

    _wraps = tiger.TIGER
    sparse: bool = False  # this and the next, for an adapter that was pickled without them
    capacity: int | None = None

    def __init__(
        self,
        penalty: float | None = None,
        *,
        zeta: float = math.sqrt(2) / math.pi,
        rule: str = "and",
        refit: bool = False,
        tol: float = 1e-4,
        max_iter: int = 10_000,
        correlation: str = "pearson",
        missing: str = "error",
        sparse: bool = False,
        capacity: int | None = None,
    ) -> None:
        self.sparse, self.capacity = sparse, capacity
        self.correlation, self.missing = correlation, missing
        self.penalty, self.zeta, self.rule, self.refit = penalty, zeta, rule, refit
        self.tol, self.max_iter = tol, max_iter


class CLIME(_Adapter):
    """`jaxgraph.CLIME`, with the same settings."""

    _wraps = mpe.CLIME

    def __init__(
        self,
        penalty: float | None = None,
        *,
        standardize: bool = True,
        tol: float = 5e-4,
        max_iter: int = 20_000,
        correlation: str = "pearson",
        missing: str = "error",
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
    """

    _wraps = graphical_lasso.GraphicalLasso

    def __init__(
        self,
        penalty: Any = None,
        *,
        standardize: bool = True,
        penalize_diagonal: bool = False,
        tol: float = 1e-3,
        max_iter: int = 5_000,
        correlation: str = "pearson",
        missing: str = "error",
    ) -> None:
        self.correlation, self.missing = correlation, missing
        self.penalty, self.standardize = penalty, standardize
        self.penalize_diagonal, self.tol, self.max_iter = penalize_diagonal, tol, max_iter

    def _fit(self, data: Any) -> GraphResult:
        estimator = graphical_lasso.GraphicalLasso(**self.get_params())
        estimator, summary = interface.prepare(estimator, data, None, None, None)
        if estimator.penalty is None and len(data) >= _FEWEST_TO_VALIDATE:
            choice = likelihood.cross_validate(estimator, summary.sample)
            warn_at_grid_end(choice.at_grid_end)
            estimator = replace(estimator, **choice.fit.settings)
        return interface.fit(estimator, summary)
