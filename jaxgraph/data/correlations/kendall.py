"""Kendall's τ-b, on the rows that each pair of columns shares."""

from functools import partial

import jax.numpy as jnp
from jax import lax

from jaxgraph._core.kernel import as_one_kernel, finish_reads, read, repeat, take, write
from jaxgraph._core.numerics.linalg import diagonal, outer
from jaxgraph._core.target import by_platform, never_batched
from jaxgraph._core.types import Array
from jaxgraph.data.correlations.pairwise import Order, normalized, observed, shared_rows

# Up to so many rows, products of all their pairs are quicker than counting, even on a CPU.
_FEW_ROWS = 1024


def kendall(values: Array, weights: Array, *, gaps: bool, rows: Array | None = None) -> Array:
    """Any padding follows the first `rows`, and has no weight."""
    by_products = partial(_by_products, gaps, len(values) if rows is None else rows)
    if len(values) <= _FEW_ROWS:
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
