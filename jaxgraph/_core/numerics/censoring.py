"""Impute the logarithms of the zeros and missing values in a table of counts."""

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


def _below(bound: Array) -> tuple[Array, Array]:
    """How far below `bound` a standard Gaussian lies on average, if it does, and its variance."""
    far = -20  # beyond this, the tail's mean and variance follow from their limits
    near = jnp.maximum(bound, far)
    hazard = jnp.exp(-(near**2) / 2 - math.log(2 * math.pi) / 2 - log_ndtr(near))
    depth = jnp.where(bound < far, -1 / jnp.minimum(bound, far), hazard + near)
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
        filled, imputed_variance, level = state
        column = mean(filled - level, 0)
        level = mean(filled - column, 1)
        fitted = level + column
        squares = (filled - fitted) ** 2 + imputed_variance
        spread = jnp.sqrt(mean(squares, 0) + variance_floor(logs.dtype))
        depth, variance = _below((bounds - fitted) / spread)
        filled = jnp.where(censored, bounds - spread * depth, jnp.where(seen, bounds, fitted))
        return filled, censored * spread**2 * variance, level

    start = bounds, jnp.zeros_like(bounds), mean(bounds, 1)
    # A graph is settled after ten steps or so. Only nearly empty columns move after 40.
    return lax.fori_loop(0, 40, step, start)[0]  # type: ignore[no-any-return]
