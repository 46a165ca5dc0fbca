"""Corrections for testing every pair of p variables."""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgraph.core.compiled import compiled
from jaxgraph.core.linalg import with_diagonal
from jaxgraph.core.types import Array, HostArray, Number

CORRECTIONS = ("fdr", "by", "support", "none")
# From here on, the harmonic sum equals its asymptotic form to nine digits.
_LONGEST_SUM = 10_000


def _dependence_factor(tests: int, correction: str) -> float:
    """Benjamini and Yekutieli's harmonic sum, or 1 for Benjamini and Hochberg."""
    if correction != "by":
        return 1.0
    if tests < _LONGEST_SUM:
        return float((1 / np.arange(1, tests + 1)).sum())
    return math.log(tests) + np.euler_gamma + 1 / (2 * tests)


@compiled("correction")
def rejections(p_value: Array, alpha: Number, correction: str) -> Array:
    """Which pairs of the symmetric (..., p, p) `p_value` are rejected."""
    p = p_value.shape[-1]
    p_value = with_diagonal(p_value, jnp.inf)
    if correction == "none":
        return p_value <= alpha
    if correction == "support":
        return p_value <= alpha / float(p) ** 2
    tests = max(p * (p - 1) // 2, 1)
    step = alpha / (tests * _dependence_factor(tests, correction))

    # The step-up rule's count is the largest fixed point of this map. Iterating from above
    # reaches it in a few passes, where a sort would take far longer. The count only falls.
    def recount(counts: tuple[Array, Array]) -> tuple[Array, Array]:
        passing = (p_value <= step * counts[0]).sum((-2, -1), keepdims=True, dtype=jnp.uint32)
        return jnp.minimum(passing // 2, counts[0]), counts[0]

    every = jnp.full((*p_value.shape[:-2], 1, 1), tests, jnp.uint32)
    count, _ = lax.while_loop(lambda c: (c[0] < c[1]).any(), recount, (every, every + 1))
    return p_value <= step * count


def q_values(listed: HostArray, p_value: HostArray, correction: str) -> HostArray:
    """The least false discovery rate at which each `listed` p-value would be rejected."""
    ordered = np.sort(p_value[np.triu(np.ones(p_value.shape, bool), 1)])
    tests = len(ordered)
    rates = ordered * (tests * _dependence_factor(tests, correction) / np.arange(1, tests + 1))
    rates = np.minimum(np.minimum.accumulate(rates[::-1])[::-1], 1)
    return np.asarray(rates[np.searchsorted(ordered, listed).clip(max=tests - 1)])
