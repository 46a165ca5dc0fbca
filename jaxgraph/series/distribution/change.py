"""Place one change to the row, and say what moved there."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxgraph._core.numerics.factor import inverse, inverse_and_log_determinant
from jaxgraph._core.numerics.linalg import diagonal, inner, outer, with_diagonal
from jaxgraph._core.types import Array
from jaxgraph.series.distribution.stretch import Side, Stretch, over_chunks

KINDS = "level", "spread", "dependence"

# Each side's covariance leans on the pooled one, by at least this many rows and one a variable.
_PRIOR_ROWS, _LEAST_REAL = 5, 0.01
_RIDGE = 0.02
# No row may count for more than these log-odds, since the sides are not truly Gaussian.
_MOST_ODDS = 6
_REFITS = 3


def _sides(stretch: Stretch, split: Array) -> Side:
    """Both sides' sums, stacked."""
    limits = jnp.stack([stretch.start, split]), jnp.stack([split, stretch.stop])
    return lax.map(lambda x: stretch.side(*x), limits)  # type: ignore[no-any-return]


def _prior_rows(scatter: Array, pooled: Array, n: Array, p: Array) -> Array:
    """How many rows the pooled covariance is worth to each side: many, if they hardly differ."""
    precision = inverse(with_diagonal(pooled, diagonal(pooled) + _RIDGE))
    gap, whole = (scatter[0] / n[0] - scatter[1] / n[1]) @ precision, pooled @ precision
    noise = (jnp.trace(whole) ** 2 + jnp.vdot(whole, whole.T)) * (1 / n).sum()
    real = jnp.clip(1 - noise / (jnp.vdot(gap, gap.T) + 1e-12), _LEAST_REAL, 1)
    return jnp.maximum(_PRIOR_ROWS + p, n * (1 / real - 1))


def locate(stretch: Stretch, split: Array, lowest: Array, highest: Array) -> Array:
    """Fit a Gaussian to each side of `split`, and move it to where they best share the rows.

    A row is judged by its own side as that would be without it, or it would never change sides.
    """
    dtype = stretch.centre.dtype
    p = (stretch.factor > 0).sum(dtype=dtype)

    def improve(split: Array) -> Array:
        sides = _sides(stretch, split)
        n = jnp.stack([split - stretch.start, stretch.stop - split]).astype(dtype).clip(2)
        pooled = sides.scatter.sum(0) / n.sum()
        prior = _prior_rows(sides.scatter, pooled, n, p)[:, None]
        pooled, weight = (
            with_diagonal(pooled, diagonal(pooled) * (1 + p / n.sum())),
            n[:, None] + prior,
        )
        covariance = (sides.scatter + prior[..., None] * pooled) / weight[..., None]
        precision, log_determinant = inverse_and_log_determinant(
            with_diagonal(covariance, diagonal(covariance) + _RIDGE)
        )

        def add(state: tuple[Array, Array, Array], places: Array) -> tuple[Array, Array, Array]:
            running, top, best = state
            rows, seen = stretch.rows(places, places < stretch.stop)
            away = (rows - sides.mean[:, None]) * seen
            distance = inner(away @ precision, away)[..., 0]
            own = jnp.stack([places < split, places >= split])
            stretched = (n / (n - 1))[:, None]
            # The pooled part of the covariance holds the row too, on either side.
            share = (own * stretched + prior / n.sum()) / weight
            left = jnp.maximum(1 - distance * share, 0.05)
            distance *= jnp.where(own, stretched**2, 1) / left
            loss = (distance + log_determinant[:, None] + jnp.log(left)) / 2
            odds = jnp.clip(loss[1] - loss[0], -_MOST_ODDS, _MOST_ODDS) * seen.max(1)
            sums = running + odds.cumsum()
            allowed = jnp.where((places >= lowest - 1) & (places < highest), sums, -jnp.inf)
            best = jnp.where(allowed.max() > top, places[allowed.argmax()] + 1, best)
            return sums[-1], jnp.maximum(top, allowed.max()), best

        zero = jnp.zeros((), dtype)
        return over_chunks(lowest - 1, highest, add, (zero, zero - jnp.inf, split))[2]

    return lax.while_loop(  # type: ignore[no-any-return]
        lambda x: (x[0] != x[1]) & (x[2] < _REFITS),
        lambda x: (improve(x[0]), x[0], x[2] + 1),
        (split, split - 1, 0),
    )[0]


class Moved(NamedTuple):
    """What differs most between the two sides of a change."""

    kind: Array  # a position in `KINDS`
    variables: Array  # (p,) by how many standard errors each differs in that way


def describe(stretch: Stretch, split: Array) -> Moved:
    """Compare the sides' means, variances and correlations."""
    sides, varies = _sides(stretch, split), stretch.factor > 0
    count, scatter = sides.seen.clip(1), sides.scatter
    variance = (diagonal(sides.products) / count - sides.mean**2).clip(0) + _RIDGE
    worth = jnp.where(varies & (sides.seen > 1).all(0), 1 / (1 / count).sum(0), 0)
    level = jnp.diff(sides.mean, axis=0)[0] ** 2 * worth / variance.mean(0)
    spread = jnp.diff(jnp.log(variance), axis=0)[0] ** 2 * worth / 2
    fisher = jnp.arctanh((scatter * outer(lax.rsqrt(variance * count))).clip(-0.99, 0.99))
    pairs = with_diagonal(jnp.diff(fisher, axis=0)[0] ** 2 * outer(jnp.sqrt(worth)), 0)
    p = (worth > 0).sum(dtype=worth.dtype)
    squares = jnp.stack([level.sum(), spread.sum(), pairs.sum() / 2])
    freedom = jnp.stack([p, p, p * (p - 1) / 2]).clip(1)
    ratio = jnp.maximum(squares / freedom, 1)
    kind = (freedom * (ratio - 1 - jnp.log(ratio)) + 1e-3 * squares / freedom).argmax()
    joint = (pairs.sum(1) - (p - 2).clip(0)).clip(0)
    return Moved(kind.astype(jnp.int32), jnp.sqrt(jnp.stack([level, spread, joint])[kind]))
