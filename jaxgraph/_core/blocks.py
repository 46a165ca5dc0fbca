"""Run a computation on one block of nodes at a time, so that working memory is bounded."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

from jaxgraph._core.deferred import TINY, deferred
from jaxgraph._core.target import (
    ACCELERATOR,
    CPU,
    Budget,
    by_platform,
    for_one_cpu,
    never_batched,
    with_own_rules,
    within_budget,
)
from jaxgraph._core.types import Array

Output = TypeVar("Output")

# On an accelerator, a product of this many multiplications takes about as long as its launch.
FREE_PRODUCT = 2**28


def block_size(nodes: int, entries_per_node: int, budget: Budget) -> int:
    """Nodes in a block: few enough for a CPU's cache, many enough to fill an accelerator."""
    # With fewer than 64 rows, a matrix product is limited by memory and not by arithmetic.
    blocks = math.ceil(nodes / max(64, budget.how_many_fit(entries_per_node)))
    return math.ceil(nodes / blocks)


def in_turn(solve: Callable[..., Output], entries: int) -> Callable[..., Output]:
    """Make `vmap` run a CPU's solver on one replicate after another, unless they are tiny.

    In a batch every replicate takes as many steps as the slowest, and none stays in the cache.
    """
    return never_batched(solve) if entries >= TINY else solve


def in_turn_on_cpu(solve: Callable[..., Output], entries: int = TINY) -> Callable[..., Output]:
    """`in_turn` for a solver that serves every device. An accelerator keeps its batch."""
    if for_one_cpu():
        return solve
    solve = jax.jit(solve)  # traced once for both
    either = partial(by_platform, cpu=never_batched(solve), default=solve)
    return deferred(solve) if entries < TINY else deferred(either, in_turn=True)


def in_batches(solve: Callable[..., Output], entries: int) -> Callable[..., Output]:
    """Make `vmap` give an accelerator's solver as many replicates at once as fit its budget."""
    wrapped = custom_vmap(solve)

    @wrapped.def_vmap
    @with_own_rules
    def rule(count: int, batched: list[Any], *arguments: Any) -> tuple[Output, Any]:
        rows = jax.tree.map(
            lambda x, own: x if own else lax.broadcast(x, (count,)), [*arguments], batched
        )
        answer = lax.map(
            lambda row: solve(*row), rows, batch_size=ACCELERATOR.how_many_fit(entries)
        )
        return answer, jax.tree.map(lambda _: True, answer)

    return wrapped


def in_turn_with_derivative(function: Callable[..., Output], entries: int) -> Callable[..., Output]:
    """`in_turn_on_cpu` for plain arithmetic, which stays differentiable."""
    if entries < TINY or for_one_cpu():
        return function
    return with_derivative_of(function, in_turn_on_cpu(function, entries))


def with_derivative_of(
    function: Callable[..., Output], looped: Callable[..., Output]
) -> Callable[..., Output]:
    """`looped`, which gives the answer of `function` but has no reverse derivative of its own."""
    wrapped = jax.custom_jvp(lambda *arguments: looped(*arguments))
    wrapped.defjvp(with_own_rules(partial(jax.jvp, function)))
    return wrapped


def in_blocks(solve: Callable[[Array], Output], nodes: Array, entries_per_node: int) -> Output:
    """`map_blocks`, with blocks of the size that suits the device."""
    size_for = partial(block_size, len(nodes), entries_per_node)
    return within_budget(size_for, partial(map_blocks, solve, nodes))


def map_blocks(solve: Callable[[Array], Output], nodes: Array, size: int) -> Output:
    """Call `solve` on `size` nodes at a time and join its outputs, whose nodes are on axis 1."""
    count = len(nodes)
    if size >= count:
        return solve(nodes)
    solve = jax.jit(solve)  # traced once, for the shapes and for the loop

    def fill(index: Array, outputs: Output) -> Output:
        # The last block overlaps its neighbour, which spares padding and a copy.
        first = jnp.minimum(index * size, count - size)
        return jax.tree.map(
            lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, first, 1),
            outputs,
            solve(lax.dynamic_slice_in_dim(nodes, first, size)),
        )

    empty = jax.tree.map(
        lambda part: jnp.zeros((part.shape[0], count, *part.shape[2:]), part.dtype),
        jax.eval_shape(solve, nodes[:size]),
    )
    return lax.fori_loop(0, math.ceil(count / size), fill, empty)


def update_some(
    update: Callable[[Output, Array], Output], state: Output, wanted: Array, size: int
) -> Output:
    """Update the `wanted` nodes on axis 1 of `state`, `size` at a time.

    `update` gets their part of the state, and their places in it.
    """
    nodes, count = len(wanted), wanted.sum(dtype=jnp.int32)
    size, order = min(size, nodes), jnp.argsort(~wanted)

    def one_block(index: Array, state: Output) -> Output:
        places = index * size + jnp.arange(size)
        rows = order[jnp.minimum(places, count - 1)]
        new = update(jax.tree.map(lambda whole: whole[:, rows], state), rows)
        rows = jnp.where(places < count, rows, nodes)
        return jax.tree.map(
            lambda whole, part: whole.at[:, rows].set(part, mode="drop"), state, new
        )

    return lax.fori_loop(0, (count + size - 1) // size, one_block, state)


def count_by_rows(test: Callable[[Array, Array], Array], matrices: Array) -> Array:
    """How many entries of some matrices pass `test(rows, their positions)`.

    A CPU would write out all the answers before it summed them, so it takes some rows at a time.
    """
    p = matrices.shape[-2]
    size = CPU.how_many_fit(max(matrices.size // p, 1))
    if not for_one_cpu() or size >= p:
        return test(matrices, jnp.arange(p)).sum(dtype=jnp.int32)

    def add(index: Array, count: Array) -> Array:
        first = jnp.minimum(index * size, p - size)
        rows, places = lax.dynamic_slice_in_dim(matrices, first, size, -2), first + jnp.arange(size)
        return count + (test(rows, places) & (places >= index * size)[:, None]).sum(dtype=jnp.int32)

    return lax.fori_loop(0, math.ceil(p / size), add, jnp.int32(0))  # type: ignore[no-any-return]
