"""The logarithms that the zeros and the gaps in a table of counts stand for."""

import math
from typing import Annotated

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import log_ndtr

from jaxgraph._core.deferred import jit
from jaxgraph._core.numerics.linalg import variance_floor
from jaxgraph._core.types import AnyArray, Array, Layout

Cells = Annotated[AnyArray, Layout("np", fill=math.nan)]
Marks = Annotated[AnyArray, Layout("np")]

# The graph is settled after ten steps or so. Only nearly empty columns still move after this many.
_STEPS = 40
# Beyond this many standard deviations, the tail's mean and variance follow from their limits.
_FAR = 20


def _below(bound: Array) -> tuple[Array, Array]:
    """How far below `bound` a standard Gaussian lies on average, if it does, and its variance."""
    near = jnp.maximum(bound, -_FAR)
    hazard = jnp.exp(-(near**2) / 2 - math.log(2 * math.pi) / 2 - log_ndtr(near))
    depth = jnp.where(bound < -_FAR, -1 / jnp.minimum(bound, -_FAR), hazard + near)
    return depth, jnp.clip(1 - hazard * (hazard + near), 0, 1)


@jit()
def expected_logs(logs: Cells, censored: Marks) -> Cells:
    """Fill in (n, p) logarithms that are NaN, or only known to lie below their `censored` value.

    Each is modelled as its row's level, plus its column's, plus Gaussian noise of that column's
    size. EM fits this, and a cell becomes its expectation. That has the same mean at any depth,
    where a fixed stand-in for zero rises as the row's level falls.
    """
    seen = ~jnp.isnan(logs)
    bounds, count = jnp.where(seen, logs, 0), seen.astype(logs.dtype)

    def mean(values: Array, axis: int) -> Array:
        total = (count * values).sum(axis, keepdims=True)
        return total / jnp.maximum(count.sum(axis, keepdims=True), 1)

    def step(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        filled, doubt, level = state
        column = mean(filled - level, 0)
        level = mean(filled - column, 1)
        fitted = level + column
        spread = jnp.sqrt(mean((filled - fitted) ** 2 + doubt, 0) + variance_floor(logs.dtype))
        depth, variance = _below((bounds - fitted) / spread)
        filled = jnp.where(censored, bounds - spread * depth, jnp.where(seen, bounds, fitted))
        return filled, censored * spread**2 * variance, level

    start = bounds, jnp.zeros_like(bounds), mean(bounds, 1)
    return lax.fori_loop(0, _STEPS, step, start)[0]  # type: ignore[no-any-return]
