"""Folds, subsamples and bootstraps. No rows are copied: a resample says how often a unit is taken.

Each draw is the one that `jax.random` makes for the true number of units, whatever the padding.
That is possible because its random bits depend only on their flat position in the array.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxgraph.backend.deferred import jit
from jaxgraph.backend.types import AnyArray, Array, as_key
from jaxgraph.sample import Rows

# For each group, (resamples, units): how many times each unit is taken.
Counts = list[Array]
# `jax.random.permutation` sorts by random keys once more beyond each of these numbers of entries.
_SORTS_BEYOND = 1, 1625, 2_642_245


class _Blocks(NamedTuple):
    """One group's units, in runs that are drawn together. As a rule each is a run of its own."""

    units: Any
    places: Array  # as many as there is room for units
    length: Array | None

    @classmethod
    def of(cls, rows: Rows, group: int, fewest: int = 1) -> "_Blocks":
        units, places = rows.sizes[group], jnp.arange(len(rows.multiplicity(group)))
        length = None if rows.block is None else jnp.asarray(rows.block)[group]
        return cls(units, places, length if length is None else length.clip(1, units // fewest))

    def count(self, units: Any = None) -> Any:
        """How many runs all the units make, or so many."""
        units = self.units if units is None else units
        return units if self.length is None else -(-units // self.length)

    def by_unit(self, draws: Array) -> Array:
        """From (resamples, places) values for the runs. Spare places get zeros."""
        draws = draws if self.length is None else draws[:, self.places // self.length]
        return draws * (self.places < self.units)


def _groups(key: Array | None, rows: Rows, fewest: int = 1) -> Iterator[tuple[Array, _Blocks]]:
    keys = jax.random.split(as_key(key), len(rows.scores))
    return ((own, _Blocks.of(rows, t, fewest)) for t, own in enumerate(keys))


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
        runs.by_unit(_shuffles(own, runs.count(), runs.places, 1) % folds != fold)
        for own, runs in _groups(key, rows, folds)
    ]


def fixed_folds_of(rows: Rows, folds: int) -> Counts:
    """The training part of each fold, with units dealt to folds in turn."""
    real = (rows.multiplicity(t) > 0 for t in range(len(rows.scores)))
    return [(jnp.arange(len(x)) % folds != jnp.arange(folds)[:, None]) & x for x in real]


@jit()
def subsamples_of(rows: Rows, key: Array | None, kept: Sequence[AnyArray]) -> Counts:
    """Draws without replacement. `kept` has, for each group, the size of each."""
    return [
        runs.by_unit(_shuffles(own, runs.count(), runs.places, len(x)) < runs.count(x)[:, None])
        for (own, runs), x in zip(_groups(key, rows), kept, strict=True)
    ]


@jit("count")
def bootstraps_of(rows: Rows, key: Array | None, count: int) -> Counts:
    """Draws with replacement, within each group."""

    def of_group(own: Array, runs: _Blocks) -> Array:
        n, places = runs.count(), runs.places
        drawn = _in_rows_of(n, lambda shape: jax.random.randint(own, shape, 0, n), count, places)
        real = (places < n).astype(jnp.int32)
        return runs.by_unit(jax.vmap(lambda x: jnp.bincount(x, real, length=len(places)))(drawn))

    return [of_group(*group) for group in _groups(key, rows)]
