"""A stretch of a table's rows: its sums, where in it a change lies, and what moved there.

The sums are taken in loops whose cost follows the stretch's length, and not the table's.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import lax

from jaxgraph._core.numerics.factor import inverse, inverse_and_log_determinant
from jaxgraph._core.numerics.linalg import diagonal, inner, outer, with_diagonal
from jaxgraph._core.types import Array

T = TypeVar("T")

KINDS = "level", "spread", "dependence"
RIDGE = 0.02  # added to the variances of standardised columns, before they are inverted
_CHUNK = 64  # rows at a time


class Stretch(NamedTuple):
    """Rows `start` to `stop` of a table of scores, in which NaN is a gap."""

    table: Array
    start: Array
    stop: Array
    centre: Array
    factor: Array  # 1 / standard deviation; zero for a column that does not vary here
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

        count, total, squares = _over_chunks(start, stop, add, jnp.stack([zero] * 3))
        mean = total / count.clip(1)
        variance = squares / count.clip(1) - mean**2
        # Normal scores that vary less than this are one tied value.
        factor = jnp.where(variance > 1e-5, lax.rsqrt(variance.clip(1e-5)), 0)
        n = (stop - start).astype(count.dtype)
        return cls(table, start, stop, mean, factor, (n - count) / n)

    def rows(self, places: Array, wanted: Array) -> tuple[Array, Array]:
        """The standardised rows at any `places`, and 1 for each cell that counts; others are 0."""
        rows = self.table[places]
        seen = wanted[..., None] & ~jnp.isnan(rows)
        scores = jnp.clip((rows - self.centre) * self.factor, -2.5, 2.5)  # so no few rows decide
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
        return _over_chunks(start, stop, add, Side(zero, zero, zero * zero[:, None]))


class Side(NamedTuple):
    """The sums of the rows on one side of a change."""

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


def _over_chunks(start: Array, stop: Array, add: Callable[[T, Array], T], state: T) -> T:
    """Fold `add` over runs of places from `start` on. The last run may pass `stop`."""
    offsets = jnp.arange(_CHUNK, dtype=jnp.int32)
    return lax.fori_loop(  # type: ignore[no-any-return]
        0, -((start - stop) // _CHUNK), lambda i, x: add(x, start + i * _CHUNK + offsets), state
    )


def _sides(stretch: Stretch, split: Array) -> Side:
    """Both sides' sums, stacked."""
    limits = jnp.stack([stretch.start, split]), jnp.stack([split, stretch.stop])
    return lax.map(lambda x: stretch.side(*x), limits)  # type: ignore[no-any-return]


def _prior_rows(scatter: Array, pooled: Array, n: Array, p: Array) -> Array:
    """How many rows the pooled covariance is worth to each side: 5 + p, or more if they agree."""
    precision = inverse(with_diagonal(pooled, diagonal(pooled) + RIDGE))
    gap, whole = (scatter[0] / n[0] - scatter[1] / n[1]) @ precision, pooled @ precision
    noise = (jnp.trace(whole) ** 2 + jnp.vdot(whole, whole.T)) * (1 / n).sum()
    signal_share = jnp.clip(1 - noise / (jnp.vdot(gap, gap.T) + 1e-12), 0.01, 1)
    return jnp.maximum(5 + p, n * (1 / signal_share - 1))


def locate(stretch: Stretch, split: Array, lowest: Array, highest: Array) -> Array:
    """Fit a Gaussian to each side of `split`, and move it to where the likelihood is highest.

    Each row is left out of its own side's fit, or it would never change sides. The two steps are
    repeated up to three times.
    """
    dtype = stretch.centre.dtype
    p = (stretch.factor > 0).sum(dtype=dtype)

    def improve(split: Array) -> Array:
        sides = _sides(stretch, split)
        n = jnp.stack([split - stretch.start, stretch.stop - split]).astype(dtype).clip(2)
        pooled = sides.scatter.sum(0) / n.sum()
        prior = _prior_rows(sides.scatter, pooled, n, p)[:, None]
        pooled = with_diagonal(pooled, diagonal(pooled) * (1 + p / n.sum()))
        weight = n[:, None] + prior
        covariance = (sides.scatter + prior[..., None] * pooled) / weight[..., None]
        precision, log_determinant = inverse_and_log_determinant(
            with_diagonal(covariance, diagonal(covariance) + RIDGE)
        )

        def add(state: tuple[Array, Array, Array], places: Array) -> tuple[Array, Array, Array]:
            running, top, best = state
            rows, seen = stretch.rows(places, places < stretch.stop)
            away = (rows - sides.mean[:, None]) * seen
            distance = inner(away @ precision, away)[..., 0]
            own = jnp.stack([places < split, places >= split])
            leave_one_out = (n / (n - 1))[:, None]
            # The pooled part of the covariance holds the row too, on either side.
            leverage = (own * leave_one_out + prior / n.sum()) / weight
            remaining = jnp.maximum(1 - distance * leverage, 0.05)
            distance *= jnp.where(own, leave_one_out**2, 1) / remaining
            loss = (distance + log_determinant[:, None] + jnp.log(remaining)) / 2
            # No row may count for much, since the sides are not truly Gaussian.
            odds = jnp.clip(loss[1] - loss[0], -6, 6) * seen.max(1)
            sums = running + odds.cumsum()
            allowed = jnp.where((places >= lowest - 1) & (places < highest), sums, -jnp.inf)
            best = jnp.where(allowed.max() > top, places[allowed.argmax()] + 1, best)
            return sums[-1], jnp.maximum(top, allowed.max()), best

        zero = jnp.zeros((), dtype)
        return _over_chunks(lowest - 1, highest, add, (zero, zero - jnp.inf, split))[2]

    return lax.while_loop(  # type: ignore[no-any-return]
        lambda x: (x[0] != x[1]) & (x[2] < 3),
        lambda x: (improve(x[0]), x[0], x[2] + 1),
        (split, split - 1, 0),
    )[0]


def describe(stretch: Stretch, split: Array) -> tuple[Array, Array]:
    """Which of `KINDS` differs most between the sides, and each variable's |z| for that kind."""
    sides, varies = _sides(stretch, split), stretch.factor > 0
    count, scatter = sides.seen.clip(1), sides.scatter
    variance = (diagonal(sides.products) / count - sides.mean**2).clip(0) + RIDGE
    effective_n = jnp.where(varies & (sides.seen > 1).all(0), 1 / (1 / count).sum(0), 0)
    level = jnp.diff(sides.mean, axis=0)[0] ** 2 * effective_n / variance.mean(0)
    spread = jnp.diff(jnp.log(variance), axis=0)[0] ** 2 * effective_n / 2
    fisher = jnp.arctanh((scatter * outer(lax.rsqrt(variance * count))).clip(-0.99, 0.99))
    pairs = with_diagonal(jnp.diff(fisher, axis=0)[0] ** 2 * outer(jnp.sqrt(effective_n)), 0)
    p = (effective_n > 0).sum(dtype=effective_n.dtype)
    squares = jnp.stack([level.sum(), spread.sum(), pairs.sum() / 2])
    freedom = jnp.stack([p, p, p * (p - 1) / 2]).clip(1)
    ratio = jnp.maximum(squares / freedom, 1)
    # The kind with the smallest χ² tail, by its Chernoff bound.
    kind = (freedom * (ratio - 1 - jnp.log(ratio)) + 1e-3 * squares / freedom).argmax()
    joint = (pairs.sum(1) - (p - 2).clip(0)).clip(0)
    return kind.astype(jnp.int32), jnp.sqrt(jnp.stack([level, spread, joint])[kind])
