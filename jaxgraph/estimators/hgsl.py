"""HGSL: k regressions that share their predictors but not their noise."""

from functools import partial
from typing import Any

import jax.numpy as jnp

from jaxgraph._core.launch import compiled, padded, placed, quick_first
from jaxgraph._core.settings import (
    COUNT,
    NON_NEGATIVE,
    POSITIVE,
    cast,
    number,
    option,
    settings,
    settings_code,
)
from jaxgraph._core.status import first_failure
from jaxgraph._core.types import Number, Route, replace
from jaxgraph.data.dataset import read_groups
from jaxgraph.data.regression import join_responses
from jaxgraph.data.sample import Sample
from jaxgraph.data.summary import Needs, summarise
from jaxgraph.estimators.base import Estimator
from jaxgraph.inference.edge_tests import default_penalty, refit_supports
from jaxgraph.results.base import report, set_status
from jaxgraph.results.regression import HGSLResult
from jaxgraph.solvers.nodewise.sqrt_lasso import PenaltyRule, loss_weights, regress_nodes


@settings
class HGSL(Estimator):
    """The heterogeneous group square-root lasso (Ren, Kang, Fan and Lv, objective 30).

    With every column and response standardised within its group, it minimises
    `Σ_t √(n_t / min n)·sd(y_t − X_t β_t) + penalty·Σ_l ||β[:, l]||_2`.

    Args:
        penalty: By default set by `penalty_rule`; it does not depend on the noise levels.
        refit: Remove the shrinkage by least squares on the selected predictors.
        penalty_rule: `"quantile"` for the paper's (35), `"bound"` for its Theorem 5.
        tol: The largest optimality violation accepted, on the correlation scale.
        max_iter: The most thresholding steps.

    >>> import numpy as np
    >>> X = np.random.default_rng(0).normal(size=(2, 100, 21))
    >>> fit = HGSL(refit=True).fit(X[..., :20], 3 * X[..., 0] + 0.1 * X[..., 20])
    >>> fit.coefficients[:, 0].round().tolist()
    [3.0, 3.0]
    """

    penalty: Number | None = number(None, NON_NEGATIVE)
    refit: bool = option(False)
    penalty_rule: PenaltyRule = option("quantile")
    tol: Number = number(1e-4, POSITIVE)
    max_iter: Number = number(10_000, COUNT)

    @placed
    def fit(self, designs: Any, responses: Any) -> HGSLResult:
        """Fit one (n_t, p) design and one (n_t,) response for each group."""
        dataset = read_groups(designs)
        needs = Needs(distinct_columns=False, semidefinite=True, arrays=2)
        sample, mean, _ = summarise(join_responses(dataset, designs, responses), needs)
        estimator = cast(self, sample.scale.dtype)
        if self.penalty is None:
            penalty = default_penalty(sample.n, mean.shape[1] - 1, self.penalty_rule)
            estimator = replace(estimator, penalty=penalty)
        return report(
            replace(
                _solve(estimator, sample._replace(rows=None)), _mean=mean, _labels=dataset.labels
            ),
            "HGSL",
        )


@padded
def _solve(estimator: HGSL, sample: Sample) -> HGSLResult:
    return quick_first(partial(_estimate, estimator, sample), Route())


@compiled()
def _estimate(estimator: HGSL, sample: Sample, route: Route) -> HGSLResult:
    correlation, scale, n, code = sample[:4]
    penalty, response = jnp.asarray(estimator.penalty), jnp.array([sample.p - 1], jnp.int32)
    solution = regress_nodes(
        correlation,
        penalty,
        weights=loss_weights(n),
        nodes=response,
        tol=estimator.tol,
        max_iter=estimator.max_iter,
        route=route,
    )
    coefficients, variance = solution.coefficients, solution.variance
    if estimator.refit:
        coefficients, variance, _ = refit_supports(correlation, coefficients, n, nodes=response)
    result = HGSLResult(
        coefficients=coefficients[:, 0, :-1] * scale[:, response] / scale[:, :-1],
        noise=jnp.sqrt(variance[:, 0]) * scale[:, response[0]],
        penalty=penalty,
        residual=solution.residual,
        iterations=solution.iterations,
        _code=solution.status,
        _mean=jnp.zeros_like(scale),
    )
    return set_status(result, result.coefficients, first_failure(code, settings_code(estimator)))
