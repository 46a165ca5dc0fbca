"""Corrections for testing every pair of p variables."""

from collections.abc import Callable
from typing import Annotated, Any, Literal

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgraph._core.deferred import jit
from jaxgraph._core.numerics.linalg import count_of, with_diagonal
from jaxgraph._core.types import Array, HostArray, Layout, Number, Pairwise, Size

Correction = Literal["fdr", "by", "holm", "support", "none"]
PValues = Annotated[Array, Layout("pp", fill=1)]


def _dependence_factor(tests: Any, correction: str, digamma: Callable[[Any], Any]) -> Any:
    """Benjamini and Yekutieli's harmonic sum, or 1 for Benjamini and Hochberg."""
    return digamma(tests + 1) + np.euler_gamma if correction == "by" else 1.0


def cutoff(
    count_up_to: Callable[[Array], Array], alpha: Array, p: Number, correction: str
) -> Array:
    """The largest p-value to reject, given a count of the pairs' p-values up to any level.

    A count that is too high gives a cutoff that is too high, and never one that is too low.
    """
    p = jnp.asarray(p, alpha.dtype)
    if correction in ("none", "support"):
        return alpha if correction == "none" else alpha / p**2
    tests = jnp.maximum(p * (p - 1) / 2, 1)
    if correction == "holm":
        # The step-down rule's cutoff is the least fixed point of its map, so it rises from below.
        def raised(levels: tuple[Array, Array]) -> tuple[Array, Array]:
            left = jnp.maximum(tests - count_up_to(levels[0]).astype(alpha.dtype), 1)
            return jnp.maximum(alpha / left, levels[0]), levels[0]

        bonferroni = alpha / tests, 0 * alpha
        return lax.while_loop(lambda at: (at[0] > at[1]).any(), raised, bonferroni)[0]
    step = alpha / (tests * _dependence_factor(tests, correction, lax.digamma))

    # The step-up rule's cutoff is the largest fixed point of this map. Iterating from above
    # reaches it in a few passes, where a sort would take far longer. The cutoff only falls.
    def lower(levels: tuple[Array, Array]) -> tuple[Array, Array]:
        count = count_up_to(levels[0]).astype(alpha.dtype)
        return jnp.minimum(step * count, levels[0]), levels[0]

    highest = step * tests
    return lax.while_loop(lambda at: (at[0] < at[1]).any(), lower, (highest, highest + 1))[0]


@jit("correction")
def rejections(p_value: PValues, alpha: Number, correction: str, size: Size = None) -> Pairwise:
    """Which pairs of the symmetric (..., p, p) `p_value` are rejected."""
    p_value = with_diagonal(p_value, jnp.inf)

    def count_up_to(level: Array) -> Array:
        return (p_value <= level).sum((-2, -1), keepdims=True, dtype=jnp.uint32) // 2

    alphas = jnp.full_like(p_value[..., :1, :1], alpha)
    return p_value <= cutoff(
        count_up_to, alphas, count_of(size, p_value.shape[-1], alphas.dtype), correction
    )


def step_up(p_value: Array, counted: Array) -> Array:
    """Benjamini and Hochberg's q-values among those that are `counted`, and 1 elsewhere."""
    ordered = jnp.sort(jnp.where(counted, p_value, jnp.inf).ravel())
    ranks = jnp.arange(1, len(ordered) + 1, dtype=ordered.dtype)
    rates = lax.cummin(
        ordered * jnp.maximum(counted.sum(dtype=ranks.dtype), 1) / ranks, reverse=True
    )
    return jnp.where(counted, jnp.maximum(rates[jnp.searchsorted(ordered, p_value)], p_value), 1)


def q_values(listed: HostArray, p_value: HostArray, correction: str) -> HostArray:
    """The least false discovery rate, or Holm's level, at which each `listed` one is rejected."""
    every = p_value[np.triu(np.ones(p_value.shape, bool), 1)]
    return q_values_among(listed, every, len(every), correction)


def q_values_among(listed: HostArray, least: HostArray, tests: int, correction: str) -> HostArray:
    """`q_values`, from only the `least` p-values of so many tests.

    A q-value is exact if those include all that are rejected at its rate, and otherwise too high.
    """
    from scipy.special import digamma

    ordered, ranks = np.sort(least), np.arange(1, len(least) + 1)
    if correction == "holm":
        rates = np.maximum.accumulate(ordered * (tests + 1 - ranks))
    else:
        rates = ordered * (tests * _dependence_factor(tests, correction, digamma) / ranks)
        rates = np.minimum.accumulate(rates[::-1])[::-1]
    return np.asarray(rates[np.searchsorted(ordered, listed).clip(max=len(least) - 1)].clip(max=1))
