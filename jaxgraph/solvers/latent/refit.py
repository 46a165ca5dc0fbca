"""The factors of a given rank that best explain what a graph leaves of the correlations."""

import jax.numpy as jnp
from jax import lax

from jaxgraph._core.numerics.driver import only_if
from jaxgraph._core.numerics.factor import (
    eigh,
    from_spectrum,
    inverse_and_log_determinant,
    inverse_factor,
)
from jaxgraph._core.numerics.linalg import diagonal, inner, with_diagonal
from jaxgraph._core.types import Array
from jaxgraph.solvers.latent.sparse_minus_low_rank import MOST_FOR_ADMM_ALONE, first_directions

# Steps of subspace iteration in a refit, and the directions beyond the rank that they need.
_POWER_STEPS, _SPARE = 3, 4
# Keeps the directions independent. The random ones also weigh this much beside those of a fit.
_RIDGE, _RANDOM_SHARE = 1e-6, 0.01


def basis_for(low_rank: Array, size: Array | None) -> Array:
    """(1, p, m) directions that span a fit's low-rank part, and some others."""
    random = first_directions(low_rank[0], size)
    return low_rank @ random + _RANDOM_SHARE * random


def refit_factors(
    correlation: Array, base: Array, basis: Array, rank: Array | int
) -> tuple[Array, Array, Array]:
    """A better `basis`, the covariance that is best added to `base`, and the loss of their sum."""

    def exactly(_: object) -> tuple[Array, Array, Array]:
        whitener = jnp.nan_to_num(inverse_factor(base))
        gains, vectors = eigh(whitener @ correlation @ whitener.mT)
        alone = (gains - 2 * jnp.log(diagonal(whitener))).sum(-1)
        return basis, *_added(base, whitener.mT @ vectors, gains, rank, alone)

    if base.shape[-1] <= MOST_FOR_ADMM_ALONE:
        return exactly(None)
    inverse, log_determinant = inverse_and_log_determinant(base)

    def improve(step: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        directions = jnp.where(step > 0, inverse @ (correlation @ state[0]), state[0])
        gram = directions.mT @ (base @ directions)
        whitener = inverse_factor(with_diagonal(gram, (1 + _RIDGE) * diagonal(gram) + 1e-30))
        directions @= jnp.nan_to_num(whitener).mT
        gains, vectors = eigh(jnp.nan_to_num(directions.mT @ (correlation @ directions)))
        return directions @ vectors, gains

    directions, gains = lax.fori_loop(0, _POWER_STEPS + 1, improve, (basis, basis[:, 0]))
    alone = inner(inverse, correlation).sum((1, 2)) + log_determinant
    found = directions, *_added(base, directions, gains, rank, alone)
    doubtful = (rank > basis.shape[-1] - _SPARE) | (gains[0, -1] <= 0)
    return only_if(doubtful, exactly, found)


def _added(
    base: Array, directions: Array, gains: Array, rank: Array | int, alone: Array
) -> tuple[Array, Array]:
    """The covariance of the `rank` last directions, and the loss `alone` less what they gain."""
    count = gains.shape[-1]
    used = jnp.where(jnp.arange(count) >= count - rank, jnp.maximum(gains, 1), 1)
    return from_spectrum(used - 1, base @ directions), alone - (used - 1 - jnp.log(used)).sum(-1)
