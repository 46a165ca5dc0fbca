"""Pearson's, Spearman's and Kendall's correlations, from the rows that each pair of columns shares.

Here and beside it, `values` are (n, p) with NaN for a gap, and `weights` say how many times each
row counts.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtri

from jaxgraph._core.kernel import as_one_kernel, finish_reads, read, repeat, take, write
from jaxgraph._core.numerics.linalg import (
    average_with_transpose,
    diagonal,
    outer,
    variance_floor,
    with_diagonal,
)
from jaxgraph._core.target import by_platform, never_batched
from jaxgraph._core.types import Array
from jaxgraph.data.sample import FEWEST_SHARED

# Either rank coefficient, turned into a Gaussian correlation near zero, varies as Pearson's would
# on this share of the rows.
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


def kendall(values: Array, weights: Array, *, gaps: bool, rows: Array | None = None) -> Array:
    """Kendall's τ-b. Any padding follows the first `rows`, and has no weight."""
    by_products = partial(_by_products, gaps, len(values) if rows is None else rows)
    if len(values) <= 1024:  # products of all pairs are then quicker than counting, even on a CPU
        sums = by_products(values, weights)
    else:
        by_counting = never_batched(partial(_by_counting, gaps))
        sums = by_platform(values, weights, cpu=by_counting, default=by_products)
    return normalized(*sums, shared_rows(values, weights))


def _by_products(gaps: bool, n: Array | int, values: Array, weights: Array) -> tuple[Array, Array]:
    """In time n²p². Each row meets the one `lag` further on, counted round a circle."""
    room = len(values)
    twice, weights_twice = (x[jnp.arange(2 * room) % n] for x in (values, weights))

    def add_lag(lag: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        difference = values - lax.dynamic_slice_in_dim(twice, lag, room)
        # Half way round, every pair is met from both of its rows.
        both = weights * lax.dynamic_slice_in_dim(weights_twice, lag, room) / (1 + (2 * lag == n))
        signs = jnp.nan_to_num(jnp.sign(difference))
        products = (signs.T * both) @ signs
        squares = (
            (signs.T**2 * both) @ observed(difference) if gaps else diagonal(products)[:, None]
        )
        return sums[0] + products, sums[1] + squares

    zero = outer(jnp.zeros_like(values[0]))
    return lax.fori_loop(1, n // 2 + 1, add_lag, (zero, zero))  # type: ignore[no-any-return]


def _by_counting(gaps: bool, values: Array, weights: Array) -> tuple[Array, Array]:
    """In time n log n·p² (Knight 1966). Each column meets the one `offset` further on."""
    p, (rows, below, _) = values.shape[1], (x.T for x in Order.of(values))
    seen, columns = observed(values).T, jnp.arange(p)

    def of_pair(first: Array, second: Array) -> Array:
        both = weights * seen[first] * seen[second]

        def untied(column: Array) -> Array:
            if not gaps:
                return 0 * both[0]
            return both @ jnp.pad(both[rows[column]].cumsum(), (1, 0))[below[column]]

        tied = below[first], below[second], both
        concordance = _concordance(*(x[rows[first]] for x in tied)) @ both[rows[first]]
        return jnp.stack([concordance, untied(first), untied(second)])

    def add(offset: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        others = (columns + offset) % p
        signs, here, there = lax.map(lambda x: of_pair(*x), (columns, others)).T
        products = sums[0].at[columns, others].set(signs).at[others, columns].set(signs)
        return products, sums[1].at[columns, others].set(here).at[others, columns].set(there)

    zero = outer(jnp.zeros_like(values[0]))
    products, squares = lax.fori_loop(0, p // 2 + 1, add, (zero, zero))
    return products, squares if gaps else diagonal(products)[:, None] + zero


def _concordance(first: Array, second: Array, weights: Array) -> Array:
    """For each row, among those below it in `first`: the weight below it in `second`, less above.

    The ranks count the smaller values, and `first` ascends. A binary tree over the second ranks
    holds the weight that has passed under each node.
    """
    n, depth = len(first), (len(first) - 1).bit_length()
    leaves, levels = second.astype(jnp.uint32) + (1 << depth), jnp.arange(depth, dtype=jnp.uint32)

    def enter(row: Array, tree: Array) -> Array:
        leaf, weight = read(leaves, row), read(weights, row)
        for level in range(depth):
            tree = write(tree, read(tree, leaf >> level) + weight, leaf >> level)
        return tree

    def visit(row: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        entered, tree, found = state
        due = read(first, row).astype(jnp.uint32)
        tree = repeat(due - entered, lambda i, tree: enter(entered + i, tree), tree)
        path = read(leaves, row) >> levels
        beside = finish_reads(lambda: take(tree, path ^ 1))
        return due, tree, write(found, jnp.where(path & 1, beside, -beside).sum(), row)

    start = jnp.uint32(0), jnp.zeros(2 << depth, weights.dtype), jnp.zeros_like(weights)
    return as_one_kernel(lambda: repeat(n, visit, start)[2])


def gaussian_from_kendall(tau: Array) -> Array:
    """The correlation of a Gaussian pair that has this τ."""
    return jnp.sin(jnp.pi / 2 * tau)
