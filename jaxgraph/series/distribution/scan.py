"""Test one stretch of rows for a change, and say roughly where.

The stretch is cut into blocks. Each block has its sums of five kinds of feature: the scores, their
squares and their products, and the scores and products after whitening. If nothing changes, the
blocks are in random order. A run of blocks is judged by how alike its members are, against the
mean, variance and skewness that random orders give, all of which have closed forms.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgraph._core.kernel import computed_once
from jaxgraph._core.numerics.driver import pick
from jaxgraph._core.numerics.linalg import inner, outer, with_diagonal
from jaxgraph._core.types import Array
from jaxgraph.series.distribution.likeness import likeness
from jaxgraph.series.distribution.stretch import Stretch

# Wide tables get fewer blocks, since each costs a p × p product.
_BLOCKS, _FEWER_BLOCKS, _WIDE = 64, 40, 128
# The share of the level that goes to runs with two free ends. The rest is for a single split.
_FOR_RUNS = 0.25
_LEAST_SKEW, FEWEST_ROWS = 0.05, 8


def block_count(p: int) -> int:
    """How many blocks a stretch of p variables is cut into, at most."""
    return _BLOCKS if p <= _WIDE else _FEWER_BLOCKS


class Found(NamedTuple):
    """The run of rows that is most unlike the rest of a stretch."""

    significance: Array  # −log p, allowing for the whole search
    first: Array
    last: Array  # exclusive; the stretch's own end, for a single split


def _forgetting(gram: Array, used: Any, near: Array) -> Array:
    """Blocks up to `near` apart are given the likeness of those that are up to twice as far."""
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


def _tail(z: Array, skew: Array) -> Array:
    """−log of the chance that a standardised gamma variable exceeds z, by a saddle point."""
    excess = jnp.maximum(z, 0) * skew / 2
    return 4 / skew**2 * (excess - jnp.log1p(excess)) + jnp.log(
        math.sqrt(2 * math.pi) * z.clip(0.5)
    )


def _falling(x: Any, terms: int) -> Array:
    return math.prod(jnp.maximum(x - i, 0) for i in range(terms))  # type: ignore[return-value]


def _by_length(runs: Array) -> Array:
    """From (..., first, last) to (..., first, last − first), for runs that are zero if reversed."""
    *rest, count, _ = runs.shape
    flat = jnp.pad(runs.reshape(*rest, -1), [(0, 0)] * len(rest) + [(0, count)])
    return flat.reshape(*rest, count, count + 1)[..., :count]


def scan(
    stretch: Stretch, min_length: Array, memory: Array | int, gaps: bool, *, runs: bool = True
) -> Found:
    """Find the best single split of a stretch, or if `runs`, any better run inside it."""
    length, dtype = stretch.stop - stretch.start, stretch.centre.dtype
    most = block_count(len(stretch.centre))
    place, blocks = (
        np.arange(most + 1, dtype=np.int32),
        jnp.minimum(length // (1 + memory // 3), most).clip(1),
    )
    edges = stretch.start + jnp.minimum(
        place * (length // blocks) + place * (length % blocks) // blocks, length
    )
    used = (place[1:] <= blocks).astype(dtype)
    gram = likeness(stretch, edges, gaps)
    gram = _u_centred(_forgetting(gram, used, -(-memory * blocks // length.clip(1))), used)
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
    orders = lax.lgamma(n + 1) - lax.lgamma(m + 1) - lax.lgamma((n - m).clip(0) + 1)
    orders = orders.clip(0)
    before = (place[:, None] > place[:-1]).astype(dtype)
    earlier = gram @ before.T
    # Rows sum to zero, so the blocks before a place are as alike as those after it.
    heads = jnp.ones(most, dtype) @ (earlier * before.T)
    may_cut = (edges - stretch.start >= min_length) & (stretch.stop - edges >= min_length)

    def best(sums: Array, counts: Array, ends: int, share: float) -> tuple[Array, Array, Array]:
        """From the (kinds, m) largest sums of runs of each length, and how many there are."""
        counts *= two > 0
        each = jnp.where(counts > 0, _tail(sums / spread, skew.clip(_LEAST_SKEW)), 0)
        # A gamma tail forgets that no run is rarer than one of the ways to choose its blocks.
        each *= orders * lax.rsqrt(orders**2 + each**2 + 1e-6)
        # Neighbouring runs pass a high level together, so they count as less than a test each.
        drift = 1.5 * each.max() * n / (m * (n - m)).clip(1)
        tests = counts @ (drift / (1 + 0.8 * jnp.sqrt(drift) + drift)) ** ends
        significance = each.max() - jnp.log(tests.clip(1) * varies.sum(dtype=dtype).clip(1) / share)
        kind, width = jnp.unravel_index(each.argmax(), each.shape)
        return significance, kind, width

    significance, _, cut = best(heads, may_cut.astype(dtype), 1, 1 - _FOR_RUNS)
    found = Found(significance, edges[cut], stretch.stop)
    if runs:
        allowed = outer(may_cut) & (edges - edges[:, None] >= min_length)
        sums = heads[:, :, None] + heads[:, None] - 2 * (earlier.mT @ before.T)
        both = computed_once((jnp.where(allowed, sums, 0), allowed.astype(dtype)))
        sums, allowed = map(_by_length, both)
        significance, kind, width = best(sums.max(1), jnp.ones_like(m) @ allowed, 2, _FOR_RUNS)
        first = sums[kind, :, width].argmax()
        run = Found(significance, edges[first], edges[first + width])
        found = pick(run.significance > found.significance, run, found)
    return found._replace(
        significance=jnp.where(length >= FEWEST_ROWS, found.significance.clip(0), 0)
    )
