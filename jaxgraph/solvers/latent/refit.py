"""Refit hidden factors of a given rank by maximum likelihood, with the sparse part held fixed."""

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


def basis_for(low_rank: Array, size: Array | None) -> Array:
    """(1, p, m) directions that span a fit's low-rank part, with noise to keep them independent."""
    random = first_directions(low_rank[0], size)
    return low_rank @ random + 0.01 * random


def refit_factors(
    correlation: Array, base: Array, basis: Array, rank: Array | int
) -> tuple[Array, Array, Array]:
    """A better `basis`, the covariance that is best added to `base`, and the loss of their sum."""

    def exactly(_: object) -> tuple[Array, Array, Array]:
        whitener = jnp.nan_to_num(inverse_factor(base))
        gains, vectors = eigh(whitener @ correlation @ whitener.mT)
        base_loss = (gains - 2 * jnp.log(diagonal(whitener))).sum(-1)
        return basis, *_added(base, whitener.mT @ vectors, gains, rank, base_loss)

    if base.shape[-1] <= MOST_FOR_ADMM_ALONE:
        return exactly(None)
    inverse, log_determinant = inverse_and_log_determinant(base)

    def improve(step: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        directions = jnp.where(step > 0, inverse @ (correlation @ state[0]), state[0])
        gram = directions.mT @ (base @ directions)
        # A ridge keeps the directions independent.
        whitener = inverse_factor(with_diagonal(gram, (1 + 1e-6) * diagonal(gram) + 1e-30))
        directions @= jnp.nan_to_num(whitener).mT
        gains, vectors = eigh(jnp.nan_to_num(directions.mT @ (correlation @ directions)))
        return directions @ vectors, gains

    # Three steps of subspace iteration follow the one that normalises the basis.
    directions, gains = lax.fori_loop(0, 4, improve, (basis, basis[:, 0]))
    base_loss = inner(inverse, correlation).sum((1, 2)) + log_determinant
    found = directions, *_added(base, directions, gains, rank, base_loss)
    # The iteration needs a few more directions than the rank.
    doubtful = (rank > basis.shape[-1] - 4) | (gains[0, -1] <= 0)
    return only_if(doubtful, exactly, found)


def _added(
    base: Array, directions: Array, gains: Array, rank: Array | int, base_loss: Array
) -> tuple[Array, Array]:
    """The covariance of the last `rank` directions, and the loss once that is added."""
    count = gains.shape[-1]
    used = jnp.where(jnp.arange(count) >= count - rank, jnp.maximum(gains, 1), 1)
    return from_spectrum(used - 1, base @ directions), base_loss - (used - 1 - jnp.log(used)).sum(
        -1
    )
