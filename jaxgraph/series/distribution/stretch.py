"""Sums over a stretch of rows, in loops whose cost follows its length and not the table's."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import lax

from jaxgraph._core.numerics.linalg import outer
from jaxgraph._core.types import Array

T = TypeVar("T")

_CHUNK = 64
# Values are clipped at this many of the stretch's standard deviations, so that no few rows decide.
_CLIP = 2.5
# Normal scores that vary less than this are one tied value.
_LEAST_VARIANCE = 1e-5


class Stretch(NamedTuple):
    """Rows `start` to `stop` of a table of scores, in which NaN is a gap."""

    table: Array
    start: Array
    stop: Array
    centre: Array
    factor: Array  # zero for a column that does not vary here
    missing: Array  # each column's share of gaps

    @classmethod
    def of(cls, table: Array, start: Array, stop: Array) -> "Stretch":
        """With each column standardised on those rows."""
        zero = jnp.zeros_like(table[0])

        def add(sums: Array, places: Array) -> Array:
            rows = table[places]
            seen = (places < stop)[:, None] & ~jnp.isnan(rows)
            rows = jnp.where(seen, rows, 0)
            return sums + jnp.ones(_CHUNK, rows.dtype) @ jnp.stack([seen, rows, rows**2])

        count, total, squares = over_chunks(start, stop, add, jnp.stack([zero] * 3))
        mean = total / count.clip(1)
        variance = squares / count.clip(1) - mean**2
        factor = jnp.where(variance > _LEAST_VARIANCE, lax.rsqrt(variance.clip(_LEAST_VARIANCE)), 0)
        n = (stop - start).astype(count.dtype)
        return cls(table, start, stop, mean, factor, (n - count) / n)

    def rows(self, places: Array, wanted: Array) -> tuple[Array, Array]:
        """The standardised rows at any `places`, and 1 for each cell that counts; others are 0."""
        rows = self.table[places]
        seen = wanted[..., None] & ~jnp.isnan(rows)
        scores = jnp.clip((rows - self.centre) * self.factor, -_CLIP, _CLIP)
        return jnp.where(seen, scores, 0), seen.astype(rows.dtype)

    def side(self, start: Array, stop: Array) -> "Side":
        """The sums of some of its rows."""

        def add(sums: Side, places: Array) -> Side:
            rows, seen = self.rows(places, places < stop)
            ones = jnp.ones(_CHUNK, rows.dtype)
            return Side(
                sums.seen + ones @ seen, sums.total + ones @ rows, sums.products + rows.T @ rows
            )

        zero = jnp.zeros_like(self.centre)
        return over_chunks(start, stop, add, Side(zero, zero, zero * zero[:, None]))


class Side(NamedTuple):
    """The rows on one side of a change."""

    seen: Array  # (p,) of values
    total: Array
    products: Array

    @property
    def mean(self) -> Array:
        """Of each column."""
        return self.total / self.seen.clip(1)

    @property
    def scatter(self) -> Array:
        """The sums of products about the mean."""
        return self.products - outer(self.total) / self.seen.max(-1)[..., None, None].clip(1)


def over_chunks(start: Array, stop: Array, add: Callable[[T, Array], T], state: T) -> T:
    """Fold `add` over runs of places from `start` on. The last run may pass `stop`."""
    offsets = jnp.arange(_CHUNK, dtype=jnp.int32)
    return lax.fori_loop(  # type: ignore[no-any-return]
        0, -((start - stop) // _CHUNK), lambda i, x: add(x, start + i * _CHUNK + offsets), state
    )
