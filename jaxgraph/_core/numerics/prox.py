"""Proximal maps, and distances to the subdifferentials that they belong to."""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jax import lax

from jaxgraph._core.kernel import computed_once
from jaxgraph._core.numerics.driver import fixed_steps, pick
from jaxgraph._core.numerics.linalg import group_norm, sum_groups
from jaxgraph._core.types import Array, Number

Carry = TypeVar("Carry")


def shrink(values: Array, threshold: Number) -> Array:
    """Move each entry towards zero by `threshold`: the proximal map of `threshold * |values|`."""
    return values - jnp.clip(values, -threshold, threshold)


def shrink_groups(values: Array, threshold: Number) -> Array:
    """Shorten each vector across the groups: the proximal map of `threshold * ||values||_2`."""
    if len(values) == 1:
        return shrink(values, threshold)
    norm = group_norm(values)
    # If the product came last, it could be fused unrounded into a coordinate step. The residual
    # covariances would then follow steps too small for the values to take, and drift.
    return jnp.where(norm <= threshold, 0, values * (1 - threshold / norm))


def shrink_groups_unevenly(values: Array, thresholds: Array) -> Array:
    """`shrink_groups` where each group takes a step of its own, and so has its own threshold.

    The answer is values·r / (r + thresholds), where r is its length.
    """
    if len(values) == 1:
        return shrink(values, thresholds)
    thresholds = jnp.maximum(thresholds, 1e-30)

    def improve(_: Array, length: Array) -> Array:
        squares = jnp.square(values / (length + thresholds))
        total, slope = sum_groups(squares), sum_groups(squares / (length + thresholds))
        return length + jnp.where(total > 1, total * (jnp.sqrt(total) - 1) / slope, 0)

    least = group_norm(shrink(values, thresholds))
    # Newton's method rises to r from below, and reaches rounding error in 8 steps.
    length = lax.fori_loop(0, 8, improve, least)
    return values * length / (length + thresholds)  # type: ignore[no-any-return]


def group_violation(values: Array, descent: Array, penalty: Number) -> Array:
    """Distance from `descent` to the subdifferential of `penalty * ||values||_2`."""
    norm = group_norm(values)
    pull = jnp.where(norm > 0, penalty / norm, 0)
    return jnp.maximum(group_norm(descent - pull * values) - jnp.where(norm > 0, 0, penalty), 0)


def over_groups(k: int, body: Callable[[Array, Carry], Carry], start: Carry) -> Carry:
    """A loop over groups, written out when it is short so that its steps fuse."""
    # Writing out more than 4 steps costs more in compilation than it saves. On an accelerator
    # every step launches kernels, so it pays up to 16.
    if 4 < k <= 16:
        return fixed_steps(k, body, start, written_out=k)
    return lax.fori_loop(0, k, body, start, unroll=k <= 4)  # type: ignore[no-any-return]


def positions(values: Array) -> Array:
    """0 to k − 1 along the leading axis."""
    return jnp.arange(len(values)).reshape(-1, *[1] * (values.ndim - 1))


def fuse_chain(
    values: Array, thresholds: Array, steps: Array | None = None, sparsity: Array | None = None
) -> Array:
    """Pull each value towards its neighbours along the leading axis.

    This is the proximal map of `Σ_t thresholds[t]·|x[t] − x[t + 1]|`; the last threshold is unused.
    Each value may take a step of its own. A `sparsity` times ||x||_1 must then be added here, since
    shrinking afterwards is exact only for equal steps.

    It is found by dynamic programming. Let f_t be the least cost of x[:t + 1], as a function of
    x[t]. A forward pass finds `low[t]` and `high[t]`, the points where the slope of f_t is
    ∓thresholds[t]; each is a mean of earlier values, clipped by other such means. A backward pass
    then sets x[t] to x[t + 1], clipped to that range.
    """
    k, place = len(values), positions(values)
    after = jnp.where(place < k - 1, thresholds, 0)
    terms = [values] if steps is None else [values / steps, 1 / steps]
    State = tuple[list[Array], list[tuple[Array, Array]]]

    # Runs grow backwards from each t, so that no sum is ever a difference of larger ones.
    def narrow(step: Array, state: State) -> State:
        first, (sums, limits) = k - 1 - step, state
        sums = [
            s + jnp.where(place >= first, x[first], 0) for s, x in zip(sums, terms, strict=True)
        ]
        before = jnp.where(first > 0, after[first - 1], 0)
        length = jnp.maximum(place - first + 1, 1).astype(values.dtype)

        def mean(total: Array, least: Array, most: Array) -> Array:
            total = total if sparsity is None else shrink(total, length * sparsity)
            return jnp.clip(total / (length if steps is None else sums[1]), least, most)

        def narrowed(total: Array, old: tuple[Array, Array]) -> tuple[Array, Array]:
            return pick(
                place >= first, (mean(total - before, *old), mean(total + before, *old)), old
            )

        return sums, [narrowed(sums[0] - after, limits[0]), narrowed(sums[0] + after, limits[1])]

    zero = jnp.zeros_like(values)
    start = [zero] * len(terms), [(zero - jnp.inf, zero + jnp.inf)] * 2
    (low, _), (high, _) = over_groups(k, narrow, start)[1]
    low, high = computed_once((low, high))

    def settle(step: Array, fused: Array) -> Array:
        t = k - 1 - step
        return jnp.where(place <= t, jnp.clip(fused, low[t], high[t]), fused)

    # The last range is one point, but rounding can part its ends, and then would break ties.
    return over_groups(k, settle, jnp.broadcast_to(low[-1], values.shape))


def _precedes(values: Array, t: Array) -> Array:
    """Whether entry t sorts before each entry of the leading axis. Ties keep their order."""
    return (values[t] < values) | ((values[t] == values) & (t < positions(values)))


def _in_order(values: Array, rank: Array) -> Array:
    """Move each entry of the leading axis to its `rank`, with no scatter."""
    place = positions(values)
    return over_groups(len(values), lambda t, x: jnp.where(rank[t] == place, values[t], x), values)


def fuse_all_pairs(values: Array, threshold: Array) -> Array:
    """Pull all values along the leading axis towards each other.

    This is the proximal map of `threshold·Σ_{t<u} |x[t] − x[u]|`.
    The map keeps the order of the values, and on sorted values the penalty is a chain whose link
    t is crossed by (t + 1)(k − 1 − t) pairs.
    """
    k, place, values = len(values), positions(values), computed_once(values)
    rank = over_groups(k, lambda t, x: x + _precedes(values, t), jnp.zeros_like(values, jnp.int32))
    rank = lax.optimization_barrier(rank)
    ordered = _in_order(values, rank)
    links = ((place + 1) * (k - 1 - place)).astype(values.dtype)
    fused = lax.optimization_barrier(
        fuse_chain(lax.optimization_barrier(ordered), threshold * links)
    )
    return over_groups(k, lambda t, x: jnp.where(rank == t, fused[t], x), values)


def fuse_within_ties(values: Array, keys: Array, threshold: Array) -> tuple[Array, Array]:
    """As `fuse_all_pairs`, but only values with equal `keys` pull on each other.

    Returns the values and their keys, in the order of the keys.
    """
    k, values = len(values), computed_once(values)

    def count(t: Array, counts: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        below, before, after = counts
        tied, lower = keys[t] == keys, _precedes(values, t)
        return below + (keys[t] < keys), before + (tied & lower), after + (tied & ~lower)

    none = jnp.zeros_like(values, jnp.int32)
    below, before, after = computed_once(over_groups(k, count, (none, none, none)))
    columns = jnp.stack([values, keys, ((before + 1) * (after - 1)).astype(values.dtype)], 1)
    ordered = computed_once(_in_order(columns, (below + before)[:, None]))
    return fuse_chain(ordered[:, 0], threshold * ordered[:, 2]), ordered[:, 1]
