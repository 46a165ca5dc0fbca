"""Debiased estimates of the partial correlations, and the tests of edges that they give."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxgraph._core.launch import (
    as_array,
    compiled,
    in_stages,
    is_traced,
    launched,
    namespace,
    padded,
    quick_first,
)
from jaxgraph._core.numerics.distributions import chi_square_tail_on_host
from jaxgraph._core.numerics.linalg import count_of
from jaxgraph._core.status import InputError
from jaxgraph._core.types import (
    Array,
    Definite,
    HostArray,
    Number,
    Pairwise,
    PerVariable,
    Route,
    Size,
    replace,
)
from jaxgraph.data.correlations.pair_scores import design_effects
from jaxgraph.data.sample import Rows
from jaxgraph.inference import multiplicity
from jaxgraph.inference.measured import correlations_of, measure, without_ranks
from jaxgraph.inference.robust import downweight, measure_inflation, residual_variances
from jaxgraph.solvers.nodewise import debiased as statistics
from jaxgraph.solvers.nodewise import least_squares
from jaxgraph.solvers.nodewise.debiased import DebiasedEstimates
from jaxgraph.solvers.nodewise.sqrt_lasso import (
    SqrtLassoSolution,
    loss_weights,
    regress_nodes,
    tuning_free_penalty,
)

refit_supports = launched(least_squares.refit_supports)
debias = launched(statistics.debias)
chi = padded(launched(statistics.chi))
linear = padded(launched(statistics.linear))
interval = padded(launched(statistics.interval))
rejections = padded(launched(multiplicity.rejections))


def default_penalty(n: Array, p: Number, rule: str) -> Array:
    """`tuning_free_penalty`, or an error if the rows are too few for it."""
    penalty = launched(tuning_free_penalty)(n, namespace(p).asarray(p, n.dtype), rule)
    if rule == "bound" and not is_traced(penalty) and not np.isfinite(penalty):
        raise InputError(
            f"penalty_rule='bound' needs more than {8 * math.log(max(float(p), 2) * len(n)):.0f} "
            "rows in every group. Use penalty_rule='quantile'."
        )
    return penalty


def debias_robustly(
    rows: Rows,
    n: Array,
    coefficients: Array,
    variance: Array,
    *,
    refit: bool = True,
    finite_sample: bool = True,
    mesh: Mesh | None = None,
) -> tuple[DebiasedEstimates, Array, Array]:
    """Debiased estimates with measured variances, given regressions on the unweighted rows.

    The correlations and coefficients behind them follow. The stages are compiled apart, so that one
    program for the refit serves every sample size.
    """
    p = coefficients.shape[-1]
    feedback: Any
    if (rows := without_ranks(rows, p)).method.plain:
        measured, coefficients, variance, feedback = downweight(rows, coefficients, variance)
        if refit:
            coefficients, variance, _ = refit_supports(
                measured.correlation, coefficients, n, mesh=mesh
            )
    else:
        measured, feedback = measure(rows, p, pooled=False), np.zeros(n.shape, n.dtype)
        variance = residual_variances(measured.correlation, coefficients, variance)
    debiased = debias(measured.correlation, coefficients, variance, n, finite_sample)
    debiased = measure_inflation(debiased, measured, coefficients, variance, feedback, n)
    return debiased, measured.correlation, coefficients


def effective_sizes(rows: Rows) -> Array:
    """How many independent rows each group is worth: its rows over their design effect."""
    ones = np.ones(len(rows.scores), rows.variance_correction.dtype)
    effects = padded(launched(design_effects))(replace(rows, links=None), ones)
    xp, counts = namespace(effects), [len(x) for x in rows.scores]
    counts = counts if rows.sampling is None else [x.sum() for x in jax.device_get(rows.sampling)]
    return as_array(xp.array(counts, effects.dtype) / jax.device_get(effects))


@compiled("p")
def _correlations(rows: Rows, p: int) -> Array:
    return correlations_of(rows) if rows.method.plain else measure(rows, p, pooled=False).definite()


@compiled()
def _regress(correlation: Array, n: Array, size: Array | None, route: Route) -> SqrtLassoSolution:
    penalty = tuning_free_penalty(n, count_of(size, correlation.shape[-1], n.dtype), "quantile")
    return regress_nodes(correlation, penalty, weights=loss_weights(n), tol=1e-4, route=route)


@padded
@in_stages
def debias_rows(rows: Rows, n: Array, variables: PerVariable) -> DebiasedEstimates:
    """The estimates that THP, with its default settings, would test on these rows."""
    rows = without_ranks(rows, len(variables))
    correlation = _correlations(rows, len(variables))
    chosen = quick_first(partial(_regress, correlation, n, rows.size), Route()).coefficients
    return debias_robustly(rows, n, *refit_supports(correlation, chosen, n, mesh=None)[:2])[0]


@padded
@compiled("finite_sample")
def gaussian_differences(
    finite_sample: bool,
    debiased: DebiasedEstimates,
    correlation: Definite,
    coefficients: Pairwise,
    n: Array,
    size: Size = None,
) -> tuple[Pairwise, Pairwise, Pairwise]:
    """Estimates for Gaussian groups, Cochran's Q that they are equal, and its p-value.

    The regressions are first refitted with the edges found at a false discovery rate of 10%.
    """
    found = rejections(chi(debiased)[1], 0.1, "fdr", size)
    start = jnp.where(coefficients == 0, 1e-12 * found, coefficients)  # any nonzero is a member
    coefficients, variance, _ = refit_supports(correlation, start, n)
    debiased = debias(correlation, coefficients, variance, n, finite_sample)
    debiased = statistics.from_slopes(debiased, coefficients, variance)
    return debiased.estimate, *statistics.difference(debiased)


def p_values_on_host(statistic: HostArray, law: str, degrees: int) -> HostArray:
    """P-values for a table. In float64 they reach 1e-308, where float32 ends at 1e-38.

    `law` is `"chi"` or `"chi-square"`, or else the alternative of a standard normal statistic.
    """
    from scipy.special import ndtr

    if law in ("chi", "chi-square"):
        return chi_square_tail_on_host(statistic**2 if law == "chi" else statistic, degrees)
    if law == "two-sided":
        return np.asarray(2 * ndtr(-np.abs(statistic)))
    return np.asarray(ndtr(-statistic if law == "greater" else statistic))
