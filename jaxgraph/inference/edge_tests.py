"""The evidence for edges and its tests, as a plain call runs them."""

import math
from typing import Any

import numpy as np
from jax.sharding import Mesh

from jaxgraph._core.launch import is_traced, launched, namespace, padded
from jaxgraph._core.status import InputError
from jaxgraph._core.types import Array, Number
from jaxgraph.data.sample import Rows
from jaxgraph.inference import multiplicity
from jaxgraph.inference.measured import Measured, as_normal_scores, measure
from jaxgraph.inference.robust import downweight, measure_inflation, residual_variances
from jaxgraph.solvers.nodewise import debiased as edge_tests
from jaxgraph.solvers.nodewise import least_squares
from jaxgraph.solvers.nodewise.debiased import DebiasedEstimates
from jaxgraph.solvers.nodewise.tuning_free import tuning_free_penalty

refit_supports = launched(least_squares.refit_supports)
debias = launched(edge_tests.debias)
chi = padded(launched(edge_tests.chi))
linear = padded(launched(edge_tests.linear))
difference = padded(launched(edge_tests.difference))
interval = padded(launched(edge_tests.interval))
rejections = padded(launched(multiplicity.rejections))


def without_ranks(rows: Rows, p: int) -> Rows:
    """Normal scores estimate the same Gaussians' correlations as ρ and τ do, with less noise."""
    ranked = rows.method.correlation in ("spearman", "kendall")
    return launched(as_normal_scores)(rows, p) if ranked else rows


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
    """Weigh the evidence for each edge, given node-wise regressions on the unweighted rows.

    It comes with the correlations and the regressions that it rests on.
    The stages are compiled apart, so that the refit serves every sample size.
    """
    p = coefficients.shape[-1]
    feedback: Any
    if (rows := without_ranks(rows, p)).method.plain:
        rows, correlation, coefficients, variance, feedback = launched(downweight)(
            rows, coefficients, variance
        )
        measured = Measured.plain(rows, correlation)
        if refit:
            coefficients, variance, _ = refit_supports(correlation, coefficients, n, mesh=mesh)
    else:
        measured, feedback = launched(measure)(rows, p, pooled=False), np.zeros(n.shape, n.dtype)
        variance = launched(residual_variances)(measured.correlation, coefficients, variance)
    debiased = debias(measured.correlation, coefficients, variance, n, finite_sample)
    debiased = launched(measure_inflation)(debiased, measured, coefficients, variance, feedback, n)
    return debiased, measured.correlation, coefficients
