"""Pearson's and Spearman's correlations, from the rows that each pair of columns shares.

Here and beside it, `values` are (n, p) with NaN for a gap, and `weights` say how many times each
row counts.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtri

from jaxgraph._core.numerics.linalg import (
    average_with_transpose,
    diagonal,
    variance_floor,
    with_diagonal,
)
from jaxgraph._core.types import Array
from jaxgraph.data.sample import FEWEST_SHARED

# Either coefficient, turned into a Gaussian correlation near zero, varies as Pearson's would on
# this share of the rows.
EFFICIENCY = 9 / jnp.pi**2


def observed(values: Array) -> Array:
    """1 where there is a value, and 0 at a gap."""
    return (~jnp.isnan(values)).astype(values.dtype)


def shared_rows(values: Array, weights: Array) -> Array:
    """For each pair of columns, how many rows have both."""
    return (observed(values).T * weights) @ observed(values)


def standardized(values: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Scores that are zero at the gaps, with each column's scale and mean."""
    filled, count = jnp.nan_to_num(values), jnp.maximum(weights @ observed(values), 1)
    mean = weights @ filled / count
    centred = (filled - mean) * observed(values)
    variance = weights @ centred**2 / count
    scale = jnp.sqrt(jnp.where(variance < variance_floor(values.dtype) ** 2, 0, variance))
    return jnp.where(scale > 0, centred / scale, 0), scale, mean


def normalized(products: Array, squares: Array, shared: Array) -> Array:
    """Correlations from sums over shared rows; zero for a pair whose rows cannot tell.

    `squares[a, b]` is the sum of squares of column a, over the rows that it shares with b.
    """
    varies = squares > variance_floor(products.dtype) * shared
    known = varies & varies.T & (shared >= FEWEST_SHARED)
    ratio = jnp.where(known, products * lax.rsqrt(squares) * lax.rsqrt(squares.T), 0)
    return with_diagonal(jnp.clip(average_with_transpose(ratio), -1, 1), 1)


def pearson(values: Array, weights: Array) -> Array:
    """Each pair is centred and scaled on its own rows, as in pandas and R."""
    scores, seen = standardized(values, weights)[0], observed(values)
    weighted, shared = scores.T * weights, shared_rows(values, weights)
    sums, count = weighted @ seen, jnp.maximum(shared, 1)
    squares = (weighted * scores.T) @ seen - sums**2 / count
    return normalized(weighted @ scores - sums * sums.T / count, squares, shared)


class Order(NamedTuple):
    """How each column sorts. With it, ranks under any weights need no further sort."""

    rows: Array  # in ascending order of their values, gaps last
    below: Array  # for each cell, how many in its column are smaller
    through: Array  # and how many are smaller or equal

    @classmethod
    def of(cls, values: Array) -> "Order":
        """Sort the columns of an (n, p) array."""
        rows, place = jnp.argsort(values, axis=0), jnp.arange(len(values))[:, None]
        ordered = jnp.take_along_axis(values, rows, 0)
        rises = jnp.pad(ordered[1:] != ordered[:-1], ((1, 1), (0, 0)), constant_values=True)
        below = lax.cummax(jnp.where(rises[:-1], place, 0))
        through = lax.cummin(jnp.where(rises[1:], place + 1, len(values)), reverse=True)
        columns = jnp.arange(values.shape[1])
        return cls(rows, *(jnp.zeros_like(x).at[rows, columns].set(x) for x in (below, through)))

    def centred_ranks(self, weights: Array) -> Array:
        """Ranks less their mean, where ties share their average. `weights` are (n, p)."""
        running = jnp.pad(jnp.take_along_axis(weights, self.rows, 0).cumsum(0), ((1, 0), (0, 0)))
        low, high = (jnp.take_along_axis(running, x, 0) for x in (self.below, self.through))
        return (low + high - running[-1]) / 2


def normal_scores(order: Order, values: Array, weights: Array) -> Array:
    """Φ⁻¹(rank / (n + 1)), with the gaps kept."""
    counted = weights[:, None] * observed(values)
    scores = ndtri(0.5 + order.centred_ranks(counted) / (counted.sum(0) + 1))
    return jnp.where(jnp.isnan(values), jnp.nan, scores)


def scores_of_ranks(ranks: Array) -> Array:
    """The same, from ranks that are centred on zero."""
    n = observed(ranks).sum(0)
    # Working in the lower tail keeps the digits of extreme ranks.
    return -jnp.sign(ranks) * ndtri(((n + 1) / 2 - jnp.abs(ranks)) / (n + 1))  # type: ignore[no-any-return]


def spearman(order: Order, values: Array, weights: Array, *, gaps: bool) -> Array:
    """If there may be `gaps`, each pair is ranked again on its own rows, as in pandas and R."""
    counted = weights[:, None] * observed(values)
    if not gaps:
        ranks = order.centred_ranks(counted)
        products = (ranks.T * weights) @ ranks
        return normalized(products, diagonal(products)[:, None] + 0 * products, weights.sum())

    def against_all(column: tuple[Order, Array]) -> tuple[Array, Array]:
        both = counted * column[1][:, None]
        own = Order(*(x[:, None] for x in column[0])).centred_ranks(both)
        return (both * own * order.centred_ranks(both)).sum(0), (both * own**2).sum(0)

    products, squares = lax.map(against_all, (Order(*(x.T for x in order)), observed(values).T))
    return normalized(products, squares, shared_rows(values, weights))


def gaussian_from_spearman(rho: Array) -> Array:
    """The correlation of a Gaussian pair that has this ρ."""
    return 2 * jnp.sin(jnp.pi / 6 * rho)
