"""Correlations of the Gaussians behind ordered answers: polychoric and polyserial.

The thresholds between levels are held fixed (Olsson 1979; Olsson, Drasgow and Dorans 1982).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtr, ndtri
from jax.scipy.stats import norm

from jaxgraph._core.numerics.driver import Progress, begin, iterate
from jaxgraph._core.numerics.linalg import average_with_transpose, on_real, outer, with_diagonal
from jaxgraph._core.target import within_budget
from jaxgraph._core.types import Array
from jaxgraph.data.correlations.pairwise import observed, pearson, shared_rows, standardized
from jaxgraph.data.sample import FEWEST_SHARED

# A probability is at least this, so that an impossible answer has a finite pull.
_LEAST = 1e-30
# Stands for an infinite threshold: the chance beyond it is 1e-19.
FAR = 9.0


def _maximize(slopes: Callable[[Array], tuple[Array, Array]], start: Array) -> Array:
    """Newton's method inside a shrinking bracket. `slopes` gives first and second derivatives."""
    State = tuple[Array, Array, Array]

    def advance(state: State, _: Array) -> Progress[State]:
        rho, low, high = state
        slope, bend = slopes(rho)
        low, high = jnp.where(slope >= 0, rho, low), jnp.where(slope > 0, high, rho)
        newton = rho - slope / bend
        new = jnp.where((bend < 0) & (newton >= low) & (newton <= high), newton, (low + high) / 2)
        return Progress((new, low, high), jnp.abs(new - rho).max(), jnp.int32(1))

    ends = jnp.full_like(start, 0.9999)  # short of ±1, where the likelihood has no derivative
    first = begin((start, -ends, ends), ends.max())
    # Newton's method takes about four steps. Halving alone would reach this tolerance in twenty.
    return iterate(advance, first, tol=1e-5, max_iter=40).state[0]


def _by_cell(at_corners: Array) -> Array:
    """The double differences of a function that vanishes at infinite thresholds."""
    return jnp.diff(jnp.diff(jnp.pad(at_corners, ((1, 1), (1, 1), (0, 0))), axis=0), axis=1)


def from_tables(tables: Array, cuts: tuple[Array, Array], start: Array) -> Array:
    """Polychoric correlations of m pairs, from (L, L, m) counts and two (L + 1, m) sets of cuts.

    It is accurate where the correlation is not far below zero, so reverse a column to suit.
    A cell's probability is the one at ρ = 1, less the integral of its derivative from ρ up to 1.
    Unlike a difference of distribution functions, that keeps the digits of a very unlikely cell.
    """
    h, k = cuts[0][1:-1, None], cuts[1][None, 1:-1]
    left, right = ndtr(cuts[0])[:, None], ndtr(cuts[1])[None]
    overlap = jnp.minimum(left[1:], right[:, 1:]) - jnp.maximum(left[:-1], right[:, :-1])
    # Gauss–Legendre points on (0, 1). Squaring them crowds them towards ρ = 1, where the density of
    # two nearly equal thresholds changes abruptly.
    roots, weights = np.polynomial.legendre.leggauss(24)
    points = jnp.asarray(((roots + 1) / 2) ** 2, start.dtype)
    shares = jnp.asarray(weights * (roots + 1) / 2, start.dtype)

    def height(rho: Array, sine_squared: Array) -> Array:
        return jnp.exp(-((h - k) ** 2) / (2 * sine_squared) - h * k / (1 + rho)) / (2 * jnp.pi)

    def density(rho: Array) -> Array:
        return _by_cell(height(rho, 1 - rho**2) * lax.rsqrt(1 - rho**2))

    def slopes(rho: Array) -> tuple[Array, Array]:
        span = jnp.arccos(rho)
        angles = points[:, None, None, None] * span
        tail = span * jnp.tensordot(shares, height(jnp.cos(angles), jnp.sin(angles) ** 2), 1)
        chance = jnp.maximum(overlap, 0) - _by_cell(tail)
        rise, turn = jax.jvp(density, (rho,), (jnp.ones_like(rho),))
        return _sum_slopes(tables, chance, rise, turn, -1 / (1 - rho), (0, 1))

    return _maximize(slopes, start)


def from_rows(scores: Array, cuts: tuple[Array, Array], weights: Array, start: Array) -> Array:
    """Polyserial correlations of (n, 1) `scores` with p columns, given each cell's two cuts."""

    def limits(rho: Array) -> list[Array]:
        return [(cut - rho * scores) * lax.rsqrt(1 - rho**2) for cut in cuts]

    def rise(rho: Array) -> Array:
        pairs = zip(cuts, limits(rho), strict=True)
        low, high = (norm.pdf(z) * (rho * cut - scores) for cut, z in pairs)
        return (high - low) * (1 - rho**2) ** -1.5

    def slopes(rho: Array) -> tuple[Array, Array]:
        low, high = limits(rho)
        side = jnp.where(low > 0, -1, 1)  # the lower tail keeps its digits
        chance = side * (ndtr(side * high) - ndtr(side * low))
        first, second = jax.jvp(rise, (rho,), (jnp.ones_like(rho),))
        return _sum_slopes(weights, chance, first, second, -rho / (1 - rho**2), (0,))

    return _maximize(slopes, start)


def _sum_slopes(
    counts: Array, chance: Array, rise: Array, turn: Array, retreat: Array, axes: tuple[int, ...]
) -> tuple[Array, Array]:
    """Two derivatives of Σ counts·log chance. A chance that underflows pulls by `retreat`."""
    possible = chance > _LEAST
    first = jnp.where(possible, rise / chance, -jnp.log(_LEAST) * retreat)
    second = jnp.where(possible, turn / chance - first**2, 0)
    slope, bend = (jnp.where(counts > 0, counts * x, 0).sum(axes) for x in (first, second))
    return slope, bend


class Levels(NamedTuple):
    """Which columns are ordinal, and their answers."""

    chosen: Array  # (n, p, L) 1 at each cell's level; all 0 at a gap and in a continuous column
    ordinal: Array  # (p,)

    @classmethod
    def of(cls, values: Array, most: int, candidates: Array | int) -> "Levels":
        """Of the first `candidates` columns, those with at most `most` values are ordinal."""

        def next_level(last: Array, _: None) -> tuple[Array, Array]:
            level = jnp.where(values > last, values, jnp.inf).min(0)
            return level, level

        levels = lax.scan(next_level, jnp.full_like(values[0], -jnp.inf), length=most + 1)[1]
        ordinal = jnp.isinf(levels[-1]) & (jnp.arange(values.shape[1]) < candidates)
        chosen = (values[..., None] == levels[:-1].T) & ordinal[:, None]
        return cls(chosen.astype(values.dtype), ordinal)

    def thresholds(self, weights: Array) -> tuple[Array, Array, Array]:
        """The (p, L + 1) cuts, the Gaussian's (p, L) means between them, and their variance."""
        counts = jnp.tensordot(weights, self.chosen, 1)
        running = jnp.pad(counts.cumsum(1), ((0, 0), (1, 0)))
        total = jnp.where(running[:, -1:] > 0, running[:, -1:], 1)
        lower = ndtri(jnp.minimum(running, total - running) / total)
        cuts = jnp.clip(jnp.where(2 * running <= total, lower, -lower), -FAR, FAR)
        means = jnp.where(counts > 0, -jnp.diff(norm.pdf(cuts)) * total / counts, 0)
        return cuts, means, jnp.where(self.ordinal, (counts * means**2).sum(1) / total[:, 0], 1)


def polychoric(
    levels: Levels, values: Array, weights: Array, mixed: bool, size: Array | None
) -> tuple[Array, Array]:
    """The correlations, and the share of each Gaussian's variance that its column reveals.

    Unless the columns may be `mixed`, all are ordinal.
    """
    cuts, means, revealed = levels.thresholds(weights)

    def at_level(by_level: Array) -> Array:
        return jnp.einsum("npl,pl->np", levels.chosen, by_level)

    expected = jnp.where(levels.ordinal & ~jnp.isnan(values), at_level(means), values)
    plain = pearson(expected, weights)
    guess = plain * outer(jnp.where(revealed > 0, lax.rsqrt(revealed), 0))
    guess = jnp.clip(guess, -0.9, 0.9)  # where Newton's method is safe
    found = jnp.where(outer(levels.ordinal), _of_ordinal_pairs(levels, weights, cuts, guess), plain)
    scores, continuous = standardized(values, weights)[0], jnp.argsort(levels.ordinal)

    def add_serial(index: Array, found: Array) -> Array:
        j, cells = continuous[index], (at_level(cuts[:, :-1]), at_level(cuts[:, 1:]))
        both = (weights * observed(values)[:, j])[:, None] * levels.chosen.sum(2)
        row = from_rows(scores[:, j, None], cells, both, guess[j])
        row = jnp.where(levels.ordinal, row, found[j])
        return found.at[j].set(row).at[:, j].set(row)

    if mixed:
        count = on_real(~levels.ordinal, size, False).sum() * levels.ordinal.any()
        found = lax.fori_loop(0, count, add_serial, found)
    known = (shared_rows(values, weights) >= FEWEST_SHARED) & (plain != 0)
    return with_diagonal(jnp.where(known, found, 0), 1), revealed


def _of_ordinal_pairs(levels: Levels, weights: Array, cuts: Array, guess: Array) -> Array:
    n, p, most = levels.chosen.shape
    if p == 1:
        return guess
    flat = levels.chosen.reshape(n, p * most)
    tables = ((flat.T * weights) @ flat).reshape(p, most, p, most)
    # Column a meets a + 1, a + 2 and so on, round a circle, so that each pair comes up once.
    pairs = p * (p - 1) // 2

    def solve(some: tuple[Array, Array]) -> Array:
        a, b = some
        reverse, table = guess[a, b] < 0, jnp.moveaxis(tables[a, :, b], 0, -1)
        table = _with_continuity(jnp.where(reverse, table[:, ::-1], table))
        own = cuts[a].T, jnp.where(reverse, -cuts[b].T[::-1], cuts[b].T)
        return jnp.where(reverse, -1, 1) * from_tables(table, own, jnp.abs(guess[a, b]))

    def solve_all(size: int) -> Array:
        index = jnp.arange(pairs + -pairs % size).clip(max=pairs - 1).reshape(-1, size)
        first, second = index % p, (index % p + 1 + index // p) % p
        return jnp.zeros_like(guess).at[first, second].set(lax.map(solve, (first, second)))

    half = within_budget(lambda budget: min(pairs, budget.how_many_fit(8 * most**2)), solve_all)
    return 2 * average_with_transpose(half)


def _with_continuity(tables: Array) -> Array:
    """Add half a row to the empty cells of any (L, L, m) table with no discordant pair.

    Such a table has its maximum at ±1, however few its rows are.
    """
    above_right = lax.cumsum(tables.cumsum(0), 1, reverse=True)
    discordant = (tables[1:, :-1] * above_right[:-1, 1:]).sum((0, 1))
    empty = jnp.where(tables == 0, tables.sum(1, keepdims=True) * tables.sum(0, keepdims=True), 0)
    return tables + (discordant == 0) * 0.5 * empty / jnp.maximum(empty.sum((0, 1)), 1)
