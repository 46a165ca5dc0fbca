"""Inner products of the features of blocks of rows, each centred on the whole stretch.

The five kinds of feature are the scores, their squares and their products, and the scores and
products after whitening.
"""

import jax.numpy as jnp
from jax import lax

from jaxgraph._core.numerics.driver import only_if
from jaxgraph._core.numerics.factor import inverse
from jaxgraph._core.numerics.linalg import diagonal, outer, with_diagonal
from jaxgraph._core.types import Array
from jaxgraph.series.distribution.stretch import Stretch

_ROWS_AT_ONCE, _TILE = 8, 128
# Added to the correlations before whitening, with more for each variable per row. A gap leaves a
# zero, which whitening would magnify, so there is more again for a column's share of gaps.
_RIDGE, _RIDGE_PER_RATIO, _RIDGE_PER_GAP = 0.02, 0.5, 4
# With up to so many rows for each variable, pairs of rows are fewer than the blocks' products.
_ROWS_A_VARIABLE = 8


def likeness(stretch: Stretch, edges: Array, gaps: bool) -> Array:
    """(5, blocks, blocks), for the blocks between these `edges`."""
    most = _ROWS_A_VARIABLE * len(stretch.centre)
    if most < 2 * _TILE:
        return _by_variables(stretch, edges, gaps)
    short = (stretch.stop - stretch.start <= most) & ~(stretch.missing * stretch.factor).any()
    gram = jnp.zeros_like(stretch.centre, shape=(5, len(edges) - 1, len(edges) - 1))
    gram = only_if(short, lambda _: _by_rows(stretch, edges), gram)
    return only_if(~short, lambda _: _by_variables(stretch, edges, gaps), gram)


def _precision(stretch: Stretch, products: Array) -> Array:
    n = (stretch.stop - stretch.start).astype(products.dtype)
    ratio = (stretch.factor > 0).sum(dtype=n.dtype) / n
    ridge = _RIDGE + _RIDGE_PER_RATIO * ratio + _RIDGE_PER_GAP * stretch.missing
    return inverse(products / n + jnp.diag(ridge))


def _by_variables(stretch: Stretch, edges: Array, gaps: bool) -> Array:
    """From each block's p × p sums of products."""
    sizes, p = jnp.diff(edges), stretch.table.shape[1]

    def add(step: Array, sums: tuple[Array, ...]) -> tuple[Array, ...]:
        offsets = step * _ROWS_AT_ONCE + jnp.arange(_ROWS_AT_ONCE, dtype=edges.dtype)
        rows, seen = stretch.rows(edges[:-1, None] + offsets, offsets < sizes[:, None])
        pairs = seen.mT @ seen if gaps else 0
        return sums[0] + sum(rows.swapaxes(0, 1)), sums[1] + rows.mT @ rows, sums[2] + pairs

    zero = jnp.zeros_like(stretch.centre, shape=(len(sizes), p, p))
    pairs = zero if gaps else sizes.astype(zero.dtype)[:, None, None]
    steps = -(-sizes.max() // _ROWS_AT_ONCE)
    totals, products, pairs = lax.fori_loop(0, steps, add, (zero[:, 0], zero, pairs))
    ones, counts = jnp.ones(len(sizes), zero.dtype), diagonal(pairs)
    scale = lax.rsqrt(sizes.clip(1).astype(zero.dtype))[:, None]
    totals = (totals - counts * (ones @ totals / (ones @ counts).clip(1))) * scale
    whole = jnp.tensordot(ones, products, 1)
    products = (products - pairs * (whole / jnp.tensordot(ones, pairs, 1).clip(1))) * scale[:, None]
    precision, count = _precision(stretch, whole), len(totals)
    squares, flat = diagonal(products), with_diagonal(products, 0).reshape(count, -1)
    whitened = (products.reshape(-1, p) @ precision).reshape(products.shape)
    return jnp.stack(
        [
            totals @ totals.T,
            squares @ squares.T,
            flat @ flat.T,
            totals @ precision @ totals.T,
            whitened.reshape(count, -1) @ whitened.mT.reshape(count, -1).T,
        ]
    )


def _by_rows(stretch: Stretch, edges: Array) -> Array:
    """The same with no gaps, from the products of each row with each: ⟨xxᵀ, yyᵀ⟩ = (xᵀy)²."""
    precision = _precision(stretch, stretch.side(stretch.start, stretch.stop).products)
    sizes, dtype = jnp.diff(edges), precision.dtype
    shares, tiles = (sizes / sizes.sum()).astype(dtype), -(-sizes.sum() // _TILE)

    def tile(index: Array) -> tuple[Array, Array]:
        """Its rows, and the weight of each in each block's centred sum."""
        places = stretch.start + index * _TILE + jnp.arange(_TILE, dtype=edges.dtype)
        inside = (places >= edges[:-1, None]) & (places < edges[1:, None])
        weights = inside - shares[:, None] * (places < stretch.stop)
        return stretch.rows(places, places < stretch.stop)[0], weights

    def add(index: Array, gram: Array) -> Array:
        rows, weights = tile(index)
        whitened = rows @ precision

        def meet(other: Array, sums: Array) -> Array:
            theirs, their_weights = tile(other)
            plain, white, squares = rows @ theirs.T, whitened @ theirs.T, rows**2 @ theirs.T**2
            kinds = jnp.stack([plain, squares, plain**2 - squares, white, white**2])
            return sums + kinds @ their_weights.T / (1 + (other == index))  # type: ignore[no-any-return]

        none = jnp.zeros_like(gram, shape=(5, _TILE, len(sizes)))
        return gram + weights @ lax.fori_loop(0, index + 1, meet, none)  # type: ignore[no-any-return]

    half = lax.fori_loop(0, tiles, add, jnp.zeros((5, len(sizes), len(sizes)), dtype))
    return (half + half.mT) * outer(lax.rsqrt(sizes.clip(1).astype(dtype)))  # type: ignore[no-any-return]
