"""Autoregressive filters for the columns of a series, by Burg's method."""

import math
from typing import Any

import jax.numpy as jnp
from jax import lax

from jaxgraph._core.deferred import jit
from jaxgraph._core.numerics.linalg import total_inner, variance_floor
from jaxgraph._core.types import Array


def highest_order(n: int) -> int:
    """The usual limit on the order, 10 log₁₀ n, with at least five rows for each coefficient."""
    return max(min(int(10 * math.log10(n)), n // 5), 1)


def _column_reflections(common: Array, ahead: Array, behind: Array, rows: Array) -> Array:
    """Each column's partial autocorrelation, shrunk towards the `common` one by empirical Bayes."""
    own = 2 * (ahead * behind).sum(0) / ((ahead**2 + behind**2).sum(0) + 1e-30)
    noise = (1 - common**2) / jnp.maximum(rows, 1)
    spread = jnp.maximum(((own - common) ** 2 - noise).mean(), 0)
    # A column far from the rest keeps its own, however alike the others are.
    spread = jnp.maximum(spread, (own - common) ** 2 - 2 * math.log(len(own) + 1) * noise)
    return common + (own - common) * spread / (spread + noise + 1e-30)


def _lattice(
    scores: Array, order: Array | int, stages: int, *, own: bool = False
) -> tuple[Array, Array, Array]:
    """The errors in predicting each row from the `order` before it, by Burg's lattice filter.

    The second array has each lag's reflection coefficient, which is its partial autocorrelation.
    A value that is early, or soon after a gap, is predicted from the unbroken run before it, and
    scaled to the others' variance. The last array has the share of values that each stage reached.
    """
    time = jnp.arange(len(scores))[:, None]
    State = tuple[Array, Array, Array]

    def stage(errors: State, lag: Array) -> tuple[State, tuple[Array, Array]]:
        forward, backward, whole = errors
        whole &= jnp.roll(whole, 1, 0) & (time >= lag)
        ahead, behind = jnp.where(whole, forward, 0), jnp.where(whole, jnp.roll(backward, 1, 0), 0)
        energy = total_inner(ahead, ahead) + total_inner(behind, behind)
        usable = (lag <= order) & (energy > variance_floor(scores.dtype) ** 2 * scores.size)
        reflection = jnp.where(usable, 2 * total_inner(ahead, behind) / (energy + 1e-30), 0)
        if own:
            reflection = usable * _column_reflections(reflection, ahead, behind, whole.sum(0))
        early = forward * jnp.sqrt(jnp.maximum(1 - reflection**2, 1e-12))
        forward = jnp.where(whole, ahead - reflection * behind, early)
        reached = whole.sum(dtype=scores.dtype) / ((len(scores) - lag) * scores.shape[1]).clip(1)
        return (forward, behind - reflection * ahead, whole), (reflection, reached)

    seen = ~jnp.isnan(scores)
    filled = jnp.where(seen, scores, 0)
    (forward, *_), found = lax.scan(stage, (filled, filled, seen), jnp.arange(1, stages + 1))
    return forward, *found


@jit("order")
def innovations(scores: Array, order: int | None) -> tuple[Array, Array]:
    """The one-step prediction errors of standardised `scores`, and the partial autocorrelations.

    With no `order`, the BIC chooses it.
    """
    n, p = scores.shape
    if order is not None:
        return _lattice(scores, order, order)[:2]
    stages = highest_order(n)
    errors, reflections, reached = _lattice(lax.stop_gradient(scores), stages, stages)
    # Correlated columns repeat each other, so they count as fewer series.
    gram = errors.T @ errors if p <= n else errors @ errors.T
    count = n * jnp.trace(gram) ** 2 / total_inner(gram, gram)
    steps = count * reached * jnp.log(jnp.maximum(1 - reflections**2, 1e-12)) + jnp.log(count)
    return _lattice(scores, jnp.cumsum(jnp.pad(steps, (1, 0))).argmin(), stages)[:2]


@jit()
def own_innovations(scores: Array) -> Array:
    """One-step prediction errors, by a filter for each column. Columns that are alike share one."""
    stages = min(8, len(scores) // 10)  # at least ten rows for each coefficient
    return jnp.where(jnp.isnan(scores), jnp.nan, _lattice(scores, stages, stages, own=True)[0])


@jit()
def across_gaps(scores: Array, reflections: Any) -> Array:
    """The prediction errors of a given filter where `scores` have gaps, by Kalman's recursion.

    Each value is predicted from all that its column has before it, so no gap spreads.
    """
    m, p = len(reflections), scores.shape[1]
    lag = jnp.arange(m)

    def levinson(order: Array, slopes: Array) -> Array:
        mirrored = jnp.where(lag < order, slopes[order - 1 - lag], 0)
        return (slopes - reflections[order] * mirrored).at[order].set(reflections[order])

    slopes = lax.fori_loop(0, m, levinson, jnp.zeros_like(reflections))

    # The state is each column's last m values, and their covariance in units of an innovation's.
    def advance(state: tuple[Array, Array], row: Array) -> tuple[tuple[Array, Array], Array]:
        past, covariance = state
        cross, guess, seen = covariance @ slopes, past @ slopes, ~jnp.isnan(row)
        variance = 1 + jnp.maximum(cross @ slopes, 0)
        first = jnp.column_stack([variance, cross[:, :-1]])
        covariance = jnp.roll(covariance, (1, 1), (1, 2)).at[:, 0].set(first).at[:, :, 0].set(first)
        error, gain = jnp.where(seen, row - guess, 0), (first.T * (seen / variance)).T
        past = jnp.column_stack([guess, past[:, :-1]]) + gain * error[:, None]
        new = jnp.where(seen, error * lax.rsqrt(variance), jnp.nan)
        return (past, covariance - gain[:, :, None] * first[:, None]), new

    # A long gap before the series leaves the state as uncertain as the process itself.
    blank = jnp.zeros_like(scores, shape=(1, m, m))
    long_gap = jnp.full((500, 1), jnp.nan, blank.dtype)
    (_, covariance), _ = lax.scan(advance, (blank[:, 0], blank), long_gap)
    return lax.scan(
        advance, (jnp.zeros_like(blank, shape=(p, m)), covariance.repeat(p, 0)), scores
    )[1]
