"""Corrections for multiple tests: Benjamini–Hochberg, Benjamini–Yekutieli and Holm.

`q_values_among` states each rule on sorted p-values. `cutoff` finds the same rejections by
counting. A fit needs that: a sparse one never holds all its p-values, and for a dense one of 1,000
variables a compiled sort takes 14 times as long.
"""

from collections.abc import Callable
from typing import Annotated, Any, Literal

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgraph._core.deferred import jit
from jaxgraph._core.launch import namespace
from jaxgraph._core.numerics.linalg import count_of, with_diagonal
from jaxgraph._core.types import AnyArray, Array, Layout, Number, Pairwise, Size

Correction = Literal["fdr", "by", "holm", "support", "none"]
PValues = Annotated[Array, Layout("pp", fill=1)]


def _dependence_factor(tests: Any, correction: str) -> Any:
    """Benjamini and Yekutieli's harmonic sum, or 1 for Benjamini and Hochberg."""
    if correction != "by":
        return 1.0
    from scipy.special import digamma

    return (lax.digamma if isinstance(tests, Array) else digamma)(tests + 1) + np.euler_gamma


def q_values_among(wanted: AnyArray, least: AnyArray, tests: Number, correction: str) -> Any:
    """The least false discovery rate, or Holm's level, at which each `wanted` p-value is rejected.

    `least` holds the smallest p-values of so many `tests`. A q-value is exact if those include all
    that are rejected at its rate, and otherwise too high.
    """
    xp = namespace(wanted, least)
    ordered, ranks = xp.sort(least), xp.arange(1, len(least) + 1, dtype=least.dtype)
    if correction == "holm":
        rates = xp.maximum.accumulate(ordered * (tests + 1 - ranks).clip(1))
    else:
        running_minimum: Any = np.minimum.accumulate if xp is np else lax.cummin
        rates = ordered * (tests * _dependence_factor(tests, correction)) / ranks
        rates = running_minimum(rates[::-1])[::-1]
    return rates[xp.searchsorted(ordered, wanted).clip(max=len(least) - 1)].clip(max=1)


def q_values_within(p_value: AnyArray, counted: AnyArray, correction: str = "fdr") -> Any:
    """The q-values within the family of tests that are `counted`, and 1 elsewhere."""
    xp = namespace(p_value, counted)
    family = xp.where(counted, p_value, np.inf).ravel()
    q_value = q_values_among(p_value, family, counted.sum(dtype=p_value.dtype).clip(1), correction)
    return xp.where(counted, xp.maximum(q_value, p_value), 1)


def fixed_cutoffs(alpha: Any, p: Number) -> dict[str, Any]:
    """The largest p-value to reject, under the corrections that ignore the other tests."""
    return {"none": alpha, "support": alpha / p**2}


def cutoff(
    count_up_to: Callable[[Array], Array], alpha: Array, p: Number, correction: str
) -> Array:
    """The largest p-value to reject, given a count of the pairs' p-values up to any level.

    A count that is too high gives a cutoff that is too high, and never one that is too low.
    """
    p = jnp.asarray(p, alpha.dtype)
    if (fixed := fixed_cutoffs(alpha, p).get(correction)) is not None:
        return fixed  # type: ignore[no-any-return]
    tests = jnp.maximum(p * (p - 1) / 2, 1)
    if correction == "holm":
        # The step-down rule's cutoff is the least fixed point of its map, so it rises from below.
        def raised(levels: tuple[Array, Array]) -> tuple[Array, Array]:
            left = jnp.maximum(tests - count_up_to(levels[0]).astype(alpha.dtype), 1)
            return jnp.maximum(alpha / left, levels[0]), levels[0]

        bonferroni = alpha / tests, 0 * alpha
        return lax.while_loop(lambda at: (at[0] > at[1]).any(), raised, bonferroni)[0]
    step = alpha / (tests * _dependence_factor(tests, correction))

    # The step-up rule's cutoff is the largest fixed point of this map. It falls there in a few
    # passes from above.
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
