"""Test one stretch of rows for a change, and say roughly where.

The stretch is cut into blocks. Each block has its sums of five kinds of feature: the scores, their
squares and their products, and the scores and products after whitening. If nothing changes, the
blocks are in random order. A run of blocks is judged by the sum of its members' inner products,
against the mean, variance and skewness that random orders give, all of which have closed forms.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgraph._core.kernel import computed_once
from jaxgraph._core.numerics.driver import only_if, pick
from jaxgraph._core.numerics.factor import inverse
from jaxgraph._core.numerics.linalg import diagonal, inner, outer, with_diagonal
from jaxgraph._core.types import Array
from jaxgraph.series.distribution.stretch import RIDGE, Stretch

_TILE = 128  # rows whose products with each other are taken at once


def block_count(p: int) -> int:
    """How many blocks a stretch of p variables is cut into, at most."""
    return 64 if p <= 128 else 40  # each costs a p × p product


class Found(NamedTuple):
    """The run of rows that is most unlike the rest of a stretch."""

    significance: Array  # −log p, allowing for the whole search
    first: Array
    last: Array  # exclusive; the stretch's own end, for a single split


def block_gram(stretch: Stretch, edges: Array, gaps: bool) -> Array:
    """(5, blocks, blocks) inner products of the centred features of the blocks between `edges`."""
    # With up to 8 rows for each variable, pairs of rows are fewer than the blocks' products.
    most = 8 * len(stretch.centre)
    if most < 2 * _TILE:
        return _by_variables(stretch, edges, gaps)
    short = (stretch.stop - stretch.start <= most) & ~(stretch.missing * stretch.factor).any()
    gram = jnp.zeros_like(stretch.centre, shape=(5, len(edges) - 1, len(edges) - 1))
    gram = only_if(short, lambda _: _by_rows(stretch, edges), gram)
    return only_if(~short, lambda _: _by_variables(stretch, edges, gaps), gram)


def _precision(stretch: Stretch, products: Array) -> Array:
    """The inverse of the correlations, with a ridge that grows with p/n."""
    n = (stretch.stop - stretch.start).astype(products.dtype)
    ratio = (stretch.factor > 0).sum(dtype=n.dtype) / n
    # A gap leaves a zero, which whitening would magnify.
    ridge = RIDGE + 0.5 * ratio + 4 * stretch.missing
    return inverse(products / n + jnp.diag(ridge))


def _by_variables(stretch: Stretch, edges: Array, gaps: bool) -> Array:
    """From each block's p × p sums of products."""
    sizes, p = jnp.diff(edges), stretch.table.shape[1]
    at_once = 8  # rows of every block

    def add(step: Array, sums: tuple[Array, ...]) -> tuple[Array, ...]:
        offsets = step * at_once + jnp.arange(at_once, dtype=edges.dtype)
        rows, seen = stretch.rows(edges[:-1, None] + offsets, offsets < sizes[:, None])
        pairs = seen.mT @ seen if gaps else 0
        return sums[0] + sum(rows.swapaxes(0, 1)), sums[1] + rows.mT @ rows, sums[2] + pairs

    zero = jnp.zeros_like(stretch.centre, shape=(len(sizes), p, p))
    pairs = zero if gaps else sizes.astype(zero.dtype)[:, None, None]
    steps = -(-sizes.max() // at_once)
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


def _without_neighbours(gram: Array, used: Any, near: Array) -> Array:
    """Hide serial dependence: blocks up to `near` apart get the mean entry of the next `near`."""
    lag = jnp.abs(jnp.arange(len(used))[:, None] - jnp.arange(len(used)))
    further = outer(used) * ((lag > near) & (lag <= 2 * near))
    usual = jnp.tensordot(gram, further, 2) / further.sum().clip(1)
    return jnp.where(lag <= near, usual[:, None, None], gram)


def _u_centred(gram: Array, used: Any) -> Array:
    """With a zero diagonal, and rows that sum to zero (Székely and Rizzo 2014)."""
    n, pairs = used.sum(), with_diagonal(outer(used), 0)
    rows = (gram * pairs) @ used / (n - 2)
    whole = (rows @ used / (n - 1))[:, None, None]
    return (gram - rows[:, :, None] - rows[:, None] + whole) * pairs


def _gamma_tail(z: Array, skew: Array) -> Array:
    """−log of the chance that a standardised gamma variable exceeds z, by a saddle point."""
    excess = jnp.maximum(z, 0) * skew / 2
    exponent = 4 / skew**2 * (excess - jnp.log1p(excess))
    return exponent + jnp.log(math.sqrt(2 * math.pi) * z.clip(0.5))


def _falling(x: Any, terms: int) -> Array:
    """The falling factorial x(x − 1)…, or 0."""
    return math.prod(jnp.maximum(x - i, 0) for i in range(terms))  # type: ignore[return-value]


def _by_length(runs: Array) -> Array:
    """From (..., first, last) to (..., first, last − first), for runs that are zero if reversed."""
    *rest, count, _ = runs.shape
    flat = jnp.pad(runs.reshape(*rest, -1), [(0, 0)] * len(rest) + [(0, count)])
    return flat.reshape(*rest, count, count + 1)[..., :count]


def scan(
    stretch: Stretch, min_length: Array, memory: Array | int, gaps: bool, *, runs: bool = True
) -> Found:
    """Find the best single split of a stretch, or if `runs`, any better run inside it.

    Rows up to `memory` apart may be alike even where nothing changes.
    """
    length, dtype = stretch.stop - stretch.start, stretch.centre.dtype
    most = block_count(len(stretch.centre))
    place = np.arange(most + 1, dtype=np.int32)
    blocks = jnp.minimum(length // (1 + memory // 3), most).clip(1)
    edges = stretch.start + jnp.minimum(
        place * (length // blocks) + place * (length % blocks) // blocks, length
    )
    used = (place[1:] <= blocks).astype(dtype)
    gram = block_gram(stretch, edges, gaps)
    gram = _u_centred(_without_neighbours(gram, used, -(-memory * blocks // length.clip(1))), used)
    flat = gram.reshape(len(gram), -1)
    size = jnp.sqrt(jnp.einsum("ki,ki->k", flat, flat))
    varies = size > 1e-3
    gram *= jnp.where(varies, 1 / size, 0)[:, None, None]
    # Fused with the sum that follows, the product would be several times slower on a CPU.
    squares = gram**2, computed_once(gram @ gram)
    cubes, triangles = (inner(*(y.reshape(flat.shape) for y in (gram, x))) for x in squares)

    # Each run is blocks a to a + m. Its moments under random orders depend only on m.
    n, m = blocks.astype(dtype), place.astype(dtype)
    two, three = (_falling(m, k) * _falling(n - m, k) / _falling(n, 2 * k).clip(1) for k in (2, 3))
    spread = jnp.sqrt(2 * two).clip(1e-9)
    skew = (4 * cubes * two * (1 - 2 * m / n) ** 2 + 8 * triangles * three) / spread**3
    log_choices = lax.lgamma(n + 1) - lax.lgamma(m + 1) - lax.lgamma((n - m).clip(0) + 1)
    log_choices = log_choices.clip(0)
    before = (place[:, None] > place[:-1]).astype(dtype)
    earlier = gram @ before.T
    # Rows sum to zero, so the blocks before a place are as alike as those after it.
    heads = jnp.ones(most, dtype) @ (earlier * before.T)
    may_cut = (edges - stretch.start >= min_length) & (stretch.stop - edges >= min_length)

    def best(sums: Array, counts: Array, ends: int, share: float) -> tuple[Array, Array, Array]:
        """From the (kinds, m) largest sums of runs of each length, and how many there are."""
        counts *= two > 0
        each = jnp.where(counts > 0, _gamma_tail(sums / spread, skew.clip(0.05)), 0)
        # A gamma tail forgets that no run is rarer than one of the ways to choose its blocks.
        each *= log_choices * lax.rsqrt(log_choices**2 + each**2 + 1e-6)
        # Neighbouring runs pass a high level together, so they count as less than a test each.
        drift = 1.5 * each.max() * n / (m * (n - m)).clip(1)
        tests = counts @ (drift / (1 + 0.8 * jnp.sqrt(drift) + drift)) ** ends
        significance = each.max() - jnp.log(tests.clip(1) * varies.sum(dtype=dtype).clip(1) / share)
        kind, width = jnp.unravel_index(each.argmax(), each.shape)
        return significance, kind, width

    # Three quarters of the level go to single splits, and the rest to runs with two free ends.
    significance, _, cut = best(heads, may_cut.astype(dtype), 1, 0.75)
    found = Found(significance, edges[cut], stretch.stop)
    if runs:
        allowed = outer(may_cut) & (edges - edges[:, None] >= min_length)
        sums = heads[:, :, None] + heads[:, None] - 2 * (earlier.mT @ before.T)
        both = computed_once((jnp.where(allowed, sums, 0), allowed.astype(dtype)))
        sums, allowed = map(_by_length, both)
        significance, kind, width = best(sums.max(1), jnp.ones_like(m) @ allowed, 2, 0.25)
        first = sums[kind, :, width].argmax()
        run = Found(significance, edges[first], edges[first + width])
        found = pick(run.significance > found.significance, run, found)
    # Under 8 rows, nothing is tested.
    return found._replace(significance=jnp.where(length >= 8, found.significance.clip(0), 0))
