"""Node-wise regressions that all groups share, but for the pairs that are freed to differ.

Equal partial correlations mean equal slopes only once each group's columns are suitably scaled. So
the scales are fitted along with the slopes.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgraph._core.deferred import jit
from jaxgraph._core.launch import compiled, quick_first
from jaxgraph._core.numerics.linalg import (
    conjugate_gradients,
    count_of,
    diagonal,
    inner,
    outer,
    sum_groups,
    variance_floor,
    with_diagonal,
)
from jaxgraph._core.types import Array, Number, Route, replace
from jaxgraph.data.correlations.pairwise import observed
from jaxgraph.data.sample import Rows
from jaxgraph.inference.measured import Measured, correlations_of, measure
from jaxgraph.inference.robust import row_weights
from jaxgraph.solvers.nodewise.least_squares import shared_slopes
from jaxgraph.solvers.nodewise.sqrt_lasso import SqrtLassoSolution, regress_nodes

# Values are clipped at this many standard deviations, which touches 0.3% of Gaussian ones.
_CLIP = 3
# The lasso only chooses neighbours. Any rougher, and those near entering would vary by device.
SELECTION_TOL = 1e-4


class Network(NamedTuple):
    """Regressions of each scaled column on its neighbours."""

    coefficients: Array  # (k, p, p)
    scale: Array  # (k, p) multiplies each group's standardised columns


class Pooled(NamedTuple):
    """The rows that a comparison starts from, and the neighbours chosen for all groups."""

    measured: Measured
    definite: Array  # (k, p, p) the correlations, made positive definite if need be
    used: Array  # (p, p) the pairs that are neighbours in the pooled groups


def _moments(values: Array, shares: Array) -> tuple[Array, Array]:
    """Each column's mean and spread, gaps aside. A column of padding is given a spread of 1."""
    seen = shares @ observed(values)
    centre = shares @ jnp.nan_to_num(values) / seen
    variance = shares @ jnp.nan_to_num(values - centre) ** 2 / seen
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

    # A wild value inflates the spread that it is judged by. In eight rounds, one among a thousand
    # comes down from any size.
    scores = lax.fori_loop(0, 8, tighten, rows.scores[0])
    return _standardized(jnp.clip(scores, -_CLIP, _CLIP), shares)


def together(rows: Rows) -> tuple[Array, Array]:
    """All the groups' rows in one array, and each row's weight in their mean."""
    weights = jnp.concatenate([rows.weights(t) for t in range(len(rows.scores))])
    return jnp.concatenate(rows.scores), weights / weights.sum()


@compiled()
def clip(rows: Rows) -> Rows:
    """The rows, winsorised within each group."""
    return replace(rows, scores=rows.each_group(_winsorize))


@compiled()
def _pooled_correlation(rows: Rows) -> Array:
    """The (1, p, p) correlations of all the groups together."""
    scores, shares = together(rows)
    return with_diagonal((scores.T * shares) @ scores, 1)[None]


@compiled()
def _pool_estimates(measured: Measured, n: Array) -> tuple[Array, Array]:
    """The groups' correlations made definite, and the (1, p, p) correlations of them all."""
    pooled = jnp.tensordot(n / n.sum(), measured.correlation, 1)[None]
    both = measured._replace(correlation=jnp.concatenate([measured.correlation, pooled])).definite()
    return both[:-1], both[-1:]


def selection_penalty(p: Number, n: Array) -> Array:
    """The penalty at which the pooled groups choose their neighbours."""
    return jnp.sqrt(jnp.log(jnp.maximum(p, 2)) / n.sum())


@compiled()
def _choose_neighbours(
    correlation: Array, n: Array, size: Array | None, route: Route
) -> SqrtLassoSolution:
    """The lasso of each variable in the pooled groups."""
    penalty = selection_penalty(count_of(size, correlation.shape[-1], n.dtype), n)
    return regress_nodes(correlation, penalty, tol=SELECTION_TOL, route=route)


@compiled()
def _neighbours(lasso: SqrtLassoSolution) -> Array:
    """The pairs that either end has chosen."""
    return (lasso.coefficients[0] != 0) | (lasso.coefficients[0].T != 0)


def weighted(rows: Rows, residuals: Array, variance: Array) -> Rows:
    """The rows times the roots of their `row_weights`, given the pooled groups' residuals."""
    scores, shares = together(rows)
    weights = row_weights(scores, residuals, variance, shares, rows.size)

    def of_group(own: Rows, weight: Array) -> Array:
        return _standardized(jnp.sqrt(weight)[:, None] * own.scores[0], own.shares(0))

    ends = np.cumsum([len(own) for own in rows.scores])[:-1]
    return replace(rows, scores=rows.each_group(of_group, jnp.split(weights, ends)))


@compiled()
def _weigh_by_lasso(rows: Rows, lasso: SqrtLassoSolution) -> Pooled:
    """Weight complete rows by the pooled lasso's residuals, and take its neighbours."""
    scores = together(rows)[0]
    rows = weighted(rows, scores - scores @ lasso.coefficients[0].T, lasso.variance[0])
    correlation = correlations_of(rows)
    return Pooled(Measured.plain(rows, correlation), correlation, _neighbours(lasso))


def prepare(rows: Rows, n: Array, p: int) -> Pooled:
    """Clip wild values, choose neighbours and weight the rows, the last two blind to the groups.

    Ordered answers are not clipped. They, and rows with gaps, keep equal weights.
    """

    def choose(pooled: Array) -> SqrtLassoSolution:
        return quick_first(partial(_choose_neighbours, pooled, n, rows.size), Route())

    rows = rows if rows.method.latent else clip(rows)
    if rows.method.plain:
        return _weigh_by_lasso(rows, choose(_pooled_correlation(rows)))
    measured = measure(rows, p, pooled=True)
    definite, pooled = _pool_estimates(measured, n)
    return Pooled(measured, definite, _neighbours(choose(pooled)))


def best_scales(apply: Callable[[Array], Array], its_diagonal: Array) -> Array:
    """The (k, p) factors d on each group's columns that make the regressions most likely.

    They minimise `dᵀAd/2 − Σ log d`, where dᵀAd sums the standardised residual variances. `apply`
    multiplies by A, and comes with `its_diagonal`.
    """

    def newton_step(_: Array, factors: Array) -> Array:
        curvature = its_diagonal + factors**-2
        # Errors in the scales reach a test only through their products, so rough steps will do.
        step = conjugate_gradients(
            lambda direction: apply(direction) + direction / factors**2,
            1 / factors - apply(factors),
            tol=1e-3,
            max_iter=200,
            precondition=lambda remainder: remainder / curvature,
        )
        return factors + step / jnp.maximum((-2 * step / factors).max(1, keepdims=True), 1)

    return lax.fori_loop(0, 6, newton_step, jnp.ones_like(its_diagonal))  # type: ignore[no-any-return]


def standardising(residual_map: Array, times_covariance: Array, shares: Array) -> Array:
    """Rescale a map from columns to residuals, so that their pooled variance is 1."""
    variance = sum_groups(shares * inner(times_covariance, residual_map))
    return residual_map * lax.rsqrt(jnp.maximum(variance, variance_floor(variance.dtype)))


def alternate(
    network: Network,
    shares: Array,
    slopes_for: Callable[[Network], Array],
    factors_for: Callable[[Network], Array],
) -> Network:
    """Fit the slopes and the scales in turn, with the slopes first and last of three rounds."""

    def step(index: Array, network: Network) -> Network:
        scale = network.scale
        scale *= lax.cond(index > 0, factors_for, lambda _: jnp.ones_like(scale), network)
        scale *= lax.rsqrt(sum_groups(shares[..., 0] * scale**2))
        return Network(slopes_for(network._replace(scale=scale)), scale)

    return lax.fori_loop(0, 3, step, network)  # type: ignore[no-any-return]


@jit()
def refit(network: Network, correlation: Array, used: Array, freed: Array, n: Array) -> Network:
    """The network on the `used` pairs, in which the `freed` ones have a slope for each group."""
    shares = (n / n.sum())[:, None, None]

    def slopes_for(network: Network) -> Array:
        covariance = correlation * outer(network.scale)
        return shared_slopes(covariance, network.coefficients, used | freed, freed, shares)

    def factors_for(network: Network) -> Array:
        covariance = correlation * outer(network.scale)
        maps = with_diagonal(-network.coefficients, 1)
        maps = standardising(maps, maps @ covariance, shares)
        quadratic = (maps.mT @ maps) * covariance
        return best_scales(lambda x: (x[:, None] @ quadratic)[:, 0], diagonal(quadratic))

    return alternate(network, shares, slopes_for, factors_for)
