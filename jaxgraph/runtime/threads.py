"""Share the nodes or the resamples of one concrete problem among a CPU's cores.

XLA runs the kernels of one program in turn, so a scalar kernel gets one core. Separate calls from
separate threads run side by side.
"""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxgraph.runtime import devices
from jaxgraph.runtime.program import compiled
from jaxgraph.runtime.types import Array, HostArray, is_traced

Solution = TypeVar("Solution")
Task = TypeVar("Task")

# A smaller share is solved in about the time that it takes to start a thread and a program.
_FEWEST_NODES = 64


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def threads_for(tasks: int, *inputs: object) -> int:
    """How many threads should share these tasks. Traced `inputs` cannot leave their thread."""
    if tasks < 2 or is_traced(inputs) or not devices.is_cpu(devices.current()):
        return 1
    # A mesh would not follow into a thread.
    return min(_cores(), tasks) if jax.sharding.get_abstract_mesh().empty else 1


def threads_for_nodes(nodes: int, *inputs: object) -> int:
    """`threads_for` one problem a node."""
    return threads_for(nodes // _FEWEST_NODES, *inputs)


def side_by_side(work: Callable[[Task], Solution], tasks: Sequence[Task]) -> list[Solution]:
    """Call the compiled `work` on each task, in a thread of its own, and wait for the answers."""
    if len(tasks) == 1:
        return [jax.block_until_ready(work(tasks[0]))]
    wide = bool(jax.config.read("jax_enable_x64"))
    device = jax.config.jax_default_device  # type: ignore[attr-defined]

    def in_context(task: Task) -> Solution:
        # A new thread does not inherit the caller's.
        with jax.enable_x64(wide), jax.default_device(device):
            return jax.block_until_ready(work(task))  # type: ignore[no-any-return]

    with ThreadPoolExecutor(len(tasks)) as pool:
        return list(pool.map(in_context, tasks))


def in_threads(solve: Callable[[HostArray], Solution], nodes: int, threads: int) -> Solution:
    """Call the compiled `solve` on each thread's share of the nodes, and join the answers.

    An answer's vectors have one entry a node, and its other arrays have their nodes on axis 1. Of
    a scalar, such as a residual or a status, the largest is kept.
    """
    # Nodes are dealt in turn, since neighbours tend to cost alike. Repeats even out the shares.
    shares = np.arange(nodes + -nodes % threads, dtype=np.int32).clip(max=nodes - 1)
    joined = _join(side_by_side(solve, list(shares.reshape(-1, threads).T.copy())), nodes)
    jax.block_until_ready(joined)  # so that the parts are freed before more memory is taken
    return joined


@compiled("nodes")
def _join(parts: list[Solution], nodes: int) -> Solution:
    def join(*leaves: Array) -> Array:
        if leaves[0].ndim == 0:
            return jnp.stack(leaves).max()
        axis = min(leaves[0].ndim - 1, 1)
        dealt = jax.lax.collapse(jnp.stack(leaves, axis + 1), axis, axis + 2)
        return jax.lax.slice_in_dim(dealt, 0, nodes, axis=axis)

    return jax.tree.map(join, *parts)  # type: ignore[no-any-return]
