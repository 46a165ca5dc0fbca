"""Node-wise regressions that all groups share, but for the pairs that are allowed to differ.

Equal partial correlations mean equal slopes only once each group's columns are suitably scaled.
So the scales are fitted along with the slopes.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgraph.inference.robust import row_weights
from jaxgraph.numerics.linalg import (
    conjugate_gradients,
    diagonal,
    inner,
    outer,
    sum_groups,
    variance_floor,
    with_diagonal,
)
from jaxgraph.runtime.program import compiled
from jaxgraph.runtime.records import replace
from jaxgraph.runtime.types import Array
from jaxgraph.sample import Rows, correlate, standardize
from jaxgraph.solvers import sqrt_lasso
from jaxgraph.solvers.nodewise.shared_slopes import shared_slopes

# Values are clipped at this many standard deviations, which touches 0.3% of Gaussian ones.
_CLIP = 3
# A wild value inflates the spread that it is judged by, so clipping is repeated. In this many
# rounds, one wild value among a thousand comes down from any size.
_CLIPPING_ROUNDS = 8
# The lasso only chooses neighbours, which settle long before its last digits.
_SELECTION_TOL = 2e-3
# Errors in the scales reach a test only through their products, so they need be no finer.
_SCALE_TOL = 1e-3
_SCALE_STEPS, _ALTERNATIONS = 6, 3
_MOST_STEPS = 200


class Network(NamedTuple):
    """Regressions of each scaled column on its neighbours."""

    coefficients: Array  # (k, p, p)
    scale: Array  # (k, p) multiplies each group's standardised columns


def _winsorize(scores: Array) -> Array:
    """Clip each column about its own clipped mean and spread (Huber's proposal 2)."""

    def tighten(_: Array, values: Array) -> Array:
        _, spread, centre = standardize(jnp.clip(values, -_CLIP, _CLIP))
        return (values - centre) / spread

    scores = lax.fori_loop(0, _CLIPPING_ROUNDS, tighten, scores)
    return standardize(jnp.clip(scores, -_CLIP, _CLIP))[0]


@compiled()
def prepare(rows: Rows, n: Array) -> tuple[Rows, Array, Array]:
    """Clip wild values, choose neighbours and weight the rows, the last two blind to the groups.

    Returns the new rows, their (k, p, p) correlations, and the (p, p) pairs that are neighbours.
    """
    clipped = [_winsorize(jnp.asarray(own)) for own in rows.scores]
    together = jnp.concatenate(clipped)
    count, p = together.shape
    penalty = jnp.sqrt(math.log(max(p, 2)) / n.sum())
    lasso = sqrt_lasso(with_diagonal(correlate(together), 1)[None], penalty, tol=_SELECTION_TOL)
    slopes, shares = lasso.coefficients[0], jnp.full(count, 1 / count, together.dtype)
    residuals = together - together @ slopes.T
    together *= jnp.sqrt(row_weights(together, residuals, lasso.variance[0], shares))[:, None]
    ends = np.cumsum([len(own) for own in clipped])[:-1]
    scores = [standardize(own)[0] for own in jnp.split(together, ends)]
    correlation = with_diagonal(jnp.stack([correlate(own) for own in scores]), 1)
    return replace(rows, scores=scores), correlation, (slopes != 0) | (slopes.T != 0)


def _fit_scales(covariance: Array, coefficients: Array, shares: Array) -> Array:
    """The factors d on each group's columns that make the regressions most likely.

    They minimise `dᵀAd/2 − Σ log d`, where dᵀAd sums the standardised residual variances.
    """
    residual_map = with_diagonal(-coefficients, 1)
    variance = sum_groups(shares * inner(residual_map @ covariance, residual_map))
    residual_map *= lax.rsqrt(jnp.maximum(variance, variance_floor(variance.dtype)))
    quadratic = (residual_map.mT @ residual_map) * covariance

    def newton_step(_: Array, factors: Array) -> Array:
        curvature = diagonal(quadratic)[:, None] + factors**-2
        step = conjugate_gradients(
            lambda direction: direction @ quadratic + direction / factors**2,
            1 / factors - factors @ quadratic,
            tol=_SCALE_TOL,
            max_iter=_MOST_STEPS,
            precondition=lambda remainder: remainder / curvature,
        )
        return factors + step / jnp.maximum((-2 * step / factors).max(2, keepdims=True), 1)

    return lax.fori_loop(0, _SCALE_STEPS, newton_step, jnp.ones_like(quadratic[:, :1]))[:, 0]


@compiled()
def refit(network: Network, correlation: Array, used: Array, own: Array, n: Array) -> Network:
    """Fit the slopes, then the scales, and repeat; the slopes come last."""
    shares = (n / n.sum())[:, None, None]

    def alternate(index: Array, network: Network) -> Network:
        coefficients, scale = network
        covariance = correlation * outer(scale)
        scale *= lax.cond(
            index > 0,
            lambda: _fit_scales(covariance, coefficients, shares),
            lambda: jnp.ones_like(scale),
        )
        scale *= lax.rsqrt(sum_groups(shares[..., 0] * scale**2))
        slopes = shared_slopes(correlation * outer(scale), coefficients, used | own, own, shares)
        return Network(slopes, scale)

    return lax.fori_loop(0, _ALTERNATIONS, alternate, network)
