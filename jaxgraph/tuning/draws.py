"""Folds, subsamples and bootstraps. No rows are copied: a resample says how often a unit is taken.

Each draw is the one that `jax.random` makes for the true number of units, whatever the padding.
That is possible because its random bits depend only on their flat position in the array.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxgraph.backend.rules import jit
from jaxgraph.backend.types import AnyArray, Array, as_key
from jaxgraph.sample import Rows

# For each group, (resamples, units): how many times each unit is taken.
Counts = list[Array]
# `jax.random.permutation` sorts by random keys once more beyond each of these numbers of entries.
_SORTS_BEYOND = 1, 1625, 2_642_245


def _groups(key: Array | None, rows: Rows) -> Iterator[tuple[Array, Any, Array]]:
    """Each group's key, its number of units, and the places that it has for units."""
    keys = jax.random.split(as_key(key), len(rows.scores))
    places = (jnp.arange(len(rows.multiplicity(t))) for t in range(len(keys)))
    return zip(keys, rows.sizes, places, strict=True)


def _in_rows_of(n: Any, draw: Callable[[tuple[int]], Array], count: int, places: Array) -> Array:
    """`draw((count, n))`, with any values at all in the places past n."""
    return draw((count * len(places),))[jnp.arange(count)[:, None] * n + places]


def _shuffles(key: Array, n: Any, places: Array, count: int) -> Array:
    """`count` permutations of the first n `places`, each followed by the rest in order."""

    def sort_again(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        key, own = jax.random.split(state[0])
        bits = _in_rows_of(n, lambda shape: jax.random.bits(own, shape, "uint32"), count, places)
        ranks = jnp.where(places < n, bits, ~jnp.uint32(0))
        return key, lax.sort_key_val(ranks, state[1])[1]

    sorts = (count * n > jnp.array(_SORTS_BEYOND)).sum()
    return lax.fori_loop(0, sorts, sort_again, (key, jnp.tile(places, (count, 1))))[1]  # type: ignore[no-any-return]


@jit("folds")
def folds_of(rows: Rows, key: Array | None, folds: int) -> Counts:
    """The training part of each fold, with units dealt to folds at random."""
    fold = jnp.arange(folds)[:, None]
    return [
        (_shuffles(own, n, places, 1) % folds != fold) & (places < n)
        for own, n, places in _groups(key, rows)
    ]


def fixed_folds_of(rows: Rows, folds: int) -> Counts:
    """The training part of each fold, with units dealt to folds in turn."""
    real = (rows.multiplicity(t) > 0 for t in range(len(rows.scores)))
    return [(jnp.arange(len(x)) % folds != jnp.arange(folds)[:, None]) & x for x in real]


@jit()
def subsamples_of(rows: Rows, key: Array | None, kept: Sequence[AnyArray]) -> Counts:
    """Draws without replacement. `kept` has, for each group, the size of each."""
    return [
        _shuffles(own, n, places, len(limit)) < limit[:, None]
        for (own, n, places), limit in zip(_groups(key, rows), kept, strict=True)
    ]


@jit("count")
def bootstraps_of(rows: Rows, key: Array | None, count: int) -> Counts:
    """Draws with replacement, within each group."""

    def of_group(own: Array, n: Any, places: Array) -> Array:
        drawn = _in_rows_of(n, lambda shape: jax.random.randint(own, shape, 0, n), count, places)
        real = (places < n).astype(jnp.int32)
        return jax.vmap(lambda row: jnp.bincount(row, real, length=len(places)))(drawn)

    return [of_group(*group) for group in _groups(key, rows)]
