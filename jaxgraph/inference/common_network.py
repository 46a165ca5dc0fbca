"""Node-wise regressions that all groups share, but for the pairs that are allowed to differ.

Equal partial correlations mean equal slopes only once each group's columns are suitably scaled.
So the scales are fitted along with the slopes.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgraph.inference.robust import row_weights
from jaxgraph.numerics.extent import count_of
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
from jaxgraph.runtime.route import Route, quick_first
from jaxgraph.runtime.types import Array
from jaxgraph.sample import Rows
from jaxgraph.solvers.nodewise.shared_slopes import shared_slopes
from jaxgraph.solvers.nodewise.sqrt_lasso import SqrtLassoSolution, regress_nodes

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


def _moments(values: Array, shares: Array) -> tuple[Array, Array]:
    """Each column's mean and spread. A column of padding is given a spread of 1."""
    centre = shares @ values
    variance = shares @ (values - centre) ** 2
    return centre, jnp.sqrt(jnp.where(variance > 0, variance, 1))


def _standardized(values: Array, shares: Array) -> Array:
    centre, spread = _moments(values, shares)
    return (values - centre) / spread


def _winsorize(rows: Rows) -> Array:
    """Clip one group's columns about their own clipped means and spreads (Huber's proposal 2)."""
    shares = rows.shares(0)

    def tighten(_: Array, values: Array) -> Array:
        centre, spread = _moments(jnp.clip(values, -_CLIP, _CLIP), shares)
        return (values - centre) / spread

    scores = lax.fori_loop(0, _CLIPPING_ROUNDS, tighten, rows.scores[0])
    return _standardized(jnp.clip(scores, -_CLIP, _CLIP), shares)


def _together(rows: Rows) -> tuple[Array, Array]:
    """All the groups' rows, and each one's share of the whole."""
    weights = jnp.concatenate([rows.weights(t) for t in range(len(rows.scores))])
    return jnp.concatenate(rows.scores), weights / weights.sum()


@compiled()
def _clip(rows: Rows) -> tuple[Rows, Array]:
    """The clipped rows, and the (1, p, p) correlations of them all."""
    rows = replace(rows, scores=rows.each_group(_winsorize))
    together, shares = _together(rows)
    return rows, with_diagonal((together.T * shares) @ together, 1)[None]


@compiled()
def _choose_neighbours(
    correlation: Array, n: Array, size: Array | None, route: Route
) -> SqrtLassoSolution:
    p = count_of(size, correlation.shape[-1], n.dtype)
    penalty = jnp.sqrt(jnp.log(jnp.maximum(p, 2)) / n.sum())
    return regress_nodes(correlation, penalty, tol=_SELECTION_TOL, route=route)


@compiled()
def _weigh(rows: Rows, lasso: SqrtLassoSolution) -> tuple[Rows, Array, Array]:
    (together, shares), slopes = _together(rows), lasso.coefficients[0]
    weights = row_weights(
        together, together - together @ slopes.T, lasso.variance[0], shares, rows.size
    )

    def of_group(own: Rows, weight: Array) -> tuple[Array, Array]:
        scores = _standardized(jnp.sqrt(weight)[:, None] * own.scores[0], own.shares(0))
        return scores, with_diagonal((scores.T * own.shares(0)) @ scores, 1)

    ends = np.cumsum([len(own) for own in rows.scores])[:-1]
    scores, correlations = zip(*rows.each_group(of_group, jnp.split(weights, ends)), strict=True)
    return (
        replace(rows, scores=list(scores)),
        jnp.stack(correlations),
        (slopes != 0) | (slopes.T != 0),
    )


def prepare(rows: Rows, n: Array) -> tuple[Rows, Array, Array]:
    """Clip wild values, choose neighbours and weight the rows, the last two blind to the groups.

    Returns the new rows, their (k, p, p) correlations, and the (p, p) pairs that are neighbours.
    """
    rows, pooled = _clip(rows)
    return _weigh(rows, quick_first(partial(_choose_neighbours, pooled, n, rows.size), Route()))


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
