"""One autoregressive filter for all the columns of a series, by Burg's method."""

import math

import jax.numpy as jnp
from jax import lax

from jaxgraph.numerics.linalg import total_inner, variance_floor
from jaxgraph.runtime.program import compiled
from jaxgraph.runtime.types import Array


def highest_order(n: int) -> int:
    """The usual limit on the order, 10 log₁₀ n, with at least five rows for each coefficient."""
    return max(min(int(10 * math.log10(n)), n // 5), 1)


def _lattice(scores: Array, order: Array | int, stages: int) -> tuple[Array, Array]:
    """The errors in predicting each row from the `order` before it, and each stage's reflection.

    An early row is predicted from the rows that it has, and scaled to the others' variance.
    """
    time = jnp.arange(len(scores))[:, None]

    def stage(errors: tuple[Array, Array], lag: Array) -> tuple[tuple[Array, Array], Array]:
        forward, backward = errors
        ahead = jnp.where(time >= lag, forward, 0)
        behind = jnp.where(time >= lag, jnp.roll(backward, 1, 0), 0)
        energy = total_inner(ahead, ahead) + total_inner(behind, behind)
        usable = (lag <= order) & (energy > variance_floor(scores.dtype) ** 2 * scores.size)
        reflection = jnp.where(usable, 2 * total_inner(ahead, behind) / (energy + 1e-30), 0)
        early = forward * jnp.sqrt(jnp.maximum(1 - reflection**2, 1e-12))
        forward = jnp.where(time >= lag, ahead - reflection * behind, early)
        return (forward, behind - reflection * ahead), reflection

    (forward, _), reflections = lax.scan(stage, (scores, scores), jnp.arange(1, stages + 1))
    return forward, reflections


@compiled("order")
def innovations(scores: Array, order: int | None) -> Array:
    """What is new in each row of standardised `scores`. With no `order`, the BIC chooses it."""
    n, p = scores.shape
    if order is not None:
        return _lattice(scores, order, order)[0]
    stages = highest_order(n)
    errors, reflections = _lattice(lax.stop_gradient(scores), stages, stages)
    # Correlated columns repeat each other, so they count as fewer series.
    gram = errors.T @ errors if p <= n else errors @ errors.T
    count = n * jnp.trace(gram) ** 2 / total_inner(gram, gram)
    steps = count * jnp.log(jnp.maximum(1 - reflections**2, 1e-12)) + jnp.log(count)
    return _lattice(scores, jnp.cumsum(jnp.pad(steps, (1, 0))).argmin(), stages)[0]
