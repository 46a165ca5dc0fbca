"""One group's correlations by any method, for the whole sample or for a resample."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp

from jaxgraph._core.numerics.driver import Progress, begin, iterate
from jaxgraph._core.numerics.factor import eigh, from_spectrum, inverse
from jaxgraph._core.numerics.linalg import (
    average_with_transpose,
    count_of,
    diagonal,
    on_real_pairs,
    outer,
    unit_diagonal,
    with_diagonal,
)
from jaxgraph._core.types import Array
from jaxgraph.data.correlations import pairwise as ranks
from jaxgraph.data.correlations.em import expected_moments
from jaxgraph.data.correlations.ordinal import Levels, polychoric
from jaxgraph.data.correlations.pairwise import (
    gaussian_from_kendall,
    kendall,
    pearson,
    shared_rows,
    standardized,
)
from jaxgraph.data.sample import FEWEST_SHARED, CorrelationMethod, indefinite

# Added to the covariates' correlations, which a full set of dummies makes singular.
_RIDGE = 1e-4


def repaired(correlation: Array, size: Array | None = None) -> Array:
    """`correlation` if it is semidefinite, and otherwise nearly the nearest one that is definite.

    The nearest is the matrix with its eigenvalues raised, after a shift of its diagonal that makes
    the raised diagonal 1 (Higham 2002). Rescaling in place of the shift shrinks every correlation.
    """
    State = tuple[Array, Array, Array]

    def advance(state: State, _: Array) -> Progress[State]:
        _, shifted, floor = state
        values, vectors = eigh(with_diagonal(correlation, shifted))
        # An eigenvalue is uncertain by at least as much as the lowest is negative, so none is left
        # below that size. A singular repair would pass off noise as an exact relation.
        floor = jnp.where(floor > 0, floor, jnp.clip(-values[0], 1e-3, 0.05))
        raised = from_spectrum(jnp.maximum(values, floor), vectors)
        excess = diagonal(raised) - 1
        # A shift reaches the diagonal only through the eigenvalues above the floor.
        response = jnp.sqrt(1 - (values <= floor).sum() / count_of(size, len(values), values.dtype))
        mended = with_diagonal(average_with_transpose(unit_diagonal(raised)), 1)
        return Progress(
            (mended, shifted - excess / response, floor), jnp.abs(excess).max(), jnp.int32(1)
        )

    zero = jnp.zeros_like(correlation[0, 0])
    start = begin((correlation, diagonal(correlation), zero), zero + indefinite(correlation))
    # The diagonal comes this close to 1 in three or four steps, as a rule, and is then rescaled.
    return iterate(advance, start, tol=0.01, max_iter=20).state[0]


class Estimate(NamedTuple):
    """The moments of one group, in the units of its scores."""

    correlation: Array
    scale: Array  # 0 for a column that does not vary; otherwise 1 for a latent Gaussian
    mean: Array
    n: Array  # the complete Gaussian rows that would give correlations as precise
    repair: Array  # the largest change that making them definite made to a correlation
    settled: Array  # whether EM did


def estimator_of(
    method: CorrelationMethod,
    values: Array,
    real: Array,
    p: int,
    size: Array | None,
    *,
    repair: bool = True,
) -> Callable[[Array], Estimate]:
    """A function from the rows' weights to their estimate. What all weights share is done once.

    Columns past the first p are covariates, to be held fixed. Rows that are not `real` are padding.
    """
    values = values if size is None else jnp.where(real[:, None], values, jnp.nan)
    kind, gaps = method.correlation, method.missing != "error"
    needs_order = kind == "spearman" or (method.latent and method.missing == "em")
    order = ranks.Order.of(values) if needs_order else None
    variables = p if size is None else size
    levels = Levels.of(values, method.levels, variables) if kind == "polychoric" else None

    def pair_by_pair(weights: Array) -> tuple[Array, Array]:
        """The correlations, and each pair's efficiency against Pearson's on Gaussian rows."""
        if levels is not None:
            correlation, revealed = polychoric(levels, values, weights, method.mixed, size)
            return correlation, outer(revealed)
        if kind == "pearson":
            return pearson(values, weights), jnp.ones((), values.dtype)
        efficiency = jnp.asarray(ranks.EFFICIENCY, values.dtype)
        if kind == "kendall":
            tau = kendall(values, weights, gaps=gaps, rows=None if size is None else real.sum())
            return gaussian_from_kendall(tau), efficiency
        assert order is not None
        rho = ranks.spearman(order, values, weights, gaps=gaps)
        return ranks.gaussian_from_spearman(rho), efficiency

    def estimate(weights: Array) -> Estimate:
        correlation, efficiency = pair_by_pair(weights)
        _, scale, mean = standardized(values, weights)
        shared = on_real_pairs(shared_rows(values, weights), size)
        settled = jnp.array(True)
        if method.missing == "em":
            scores = values if order is None else ranks.normal_scores(order, values, weights)
            found = expected_moments(scores, weights, _typical(shared, 1), size)
            covariance, mean, settled = found[:3]
            scale = jnp.sqrt(diagonal(covariance))
            completed = covariance * outer(jnp.where(scale > 0, 1 / scale, 0))
            if method.latent:  # EM knows only the scores, so it lends its correction of their pairs
                correction = (completed - pearson(scores, weights)) / jnp.sqrt(efficiency + 1e-12)
                completed = jnp.clip(correlation + correction, -1, 1)
            correlation = completed
        correlation = with_diagonal(correlation, 1)
        correlation = correlation if len(correlation) == p else _given_covariates(correlation, p)
        mended = repaired(correlation, size) if repair else correlation
        if method.latent:
            scale, mean = jnp.sign(scale), jnp.zeros_like(mean)
        n = _typical(shared[:p, :p], (efficiency + 0 * shared)[:p, :p])
        return Estimate(
            mended, scale[:p], mean[:p], n, jnp.abs(mended - correlation).max(), settled
        )

    return estimate


def _typical(shared: Array, efficiency: Array | float) -> Array:
    """The size at which a correlation has the pairs' mean variance: a harmonic mean."""
    counted = with_diagonal(shared >= FEWEST_SHARED, False) & (efficiency > 0)
    total = jnp.where(counted, 1 / (shared * efficiency), 0).sum()
    return jnp.maximum(jnp.where(counted.any(), counted.sum() / total, shared.max()), 2)


def covariate_map(correlation: Array, p: int) -> Array:
    """The map from all columns to the first `p`, standardised after the others are taken out."""
    cross, own = correlation[:p, p:], with_diagonal(correlation[p:, p:], 1 + _RIDGE)
    slopes = cross @ inverse(repaired(own))
    scale = jnp.sqrt(jnp.maximum(1 - (slopes * cross).sum(1, keepdims=True), _RIDGE))
    return jnp.hstack([jnp.eye(p, dtype=scale.dtype), -slopes]) / scale


def _given_covariates(correlation: Array, p: int) -> Array:
    given = covariate_map(correlation, p)
    left = average_with_transpose(given @ correlation[:, :p] * diagonal(given[:, :p]))
    return with_diagonal(jnp.clip(left, -1, 1), 1)
