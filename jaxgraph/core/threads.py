"""Share the nodes of one concrete problem among a CPU's cores.

XLA runs the kernels of one program in turn, so a scalar kernel gets one core. Separate calls from
separate threads run side by side.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxgraph.core.budget import on_cpu
from jaxgraph.core.compiled import compiled
from jaxgraph.core.types import Array, HostArray, is_traced

Solution = TypeVar("Solution")

# A smaller share is solved in about the time that it takes to start a thread and a program.
_FEWEST_NODES = 64


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def threads_for(nodes: int, *inputs: object) -> int:
    """How many threads should share these nodes. Traced `inputs` cannot leave their thread."""
    if nodes < 2 * _FEWEST_NODES or not on_cpu() or is_traced(inputs):
        return 1
    return min(_cores(), nodes // _FEWEST_NODES)


def in_threads(solve: Callable[[HostArray], Solution], nodes: int, threads: int) -> Solution:
    """Call the compiled `solve` on each thread's share of the nodes, and join the answers.

    An answer's vectors have one entry a node, and its other arrays have their nodes on axis 1. Of
    a scalar, such as a residual or a status, the largest is kept.
    """
    # Nodes are dealt in turn, since neighbours tend to cost alike. Repeats even out the shares.
    shares = np.arange(nodes + -nodes % threads, dtype=np.int32).clip(max=nodes - 1)
    wide = bool(jax.config.read("jax_enable_x64"))

    def work(share: HostArray) -> Solution:
        with jax.enable_x64(wide):  # a new thread does not inherit the caller's context
            return jax.block_until_ready(solve(share))  # type: ignore[no-any-return]

    with ThreadPoolExecutor(threads) as pool:
        return _join(list(pool.map(work, shares.reshape(-1, threads).T.copy())), nodes)


@compiled("nodes")
def _join(parts: list[Solution], nodes: int) -> Solution:
    def join(*leaves: Array) -> Array:
        if leaves[0].ndim == 0:
            return jnp.stack(leaves).max()
        axis = min(leaves[0].ndim - 1, 1)
        dealt = jax.lax.collapse(jnp.stack(leaves, axis + 1), axis, axis + 2)
        return jax.lax.slice_in_dim(dealt, 0, nodes, axis=axis)

    return jax.tree.map(join, *parts)  # type: ignore[no-any-return]
