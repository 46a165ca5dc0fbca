"""Share long work among a CPU's cores, and show its progress.

XLA runs the kernels of one program in turn, so a scalar kernel gets one core. Separate calls from
separate threads run side by side.
"""

import sys
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxgraph._core.launch import devices
from jaxgraph._core.launch.program import compiled, is_plain_call
from jaxgraph._core.types import Array, HostArray

Solution = TypeVar("Solution")
Task = TypeVar("Task")

T = TypeVar("T")


def threads_for(tasks: int) -> int:
    """How many threads should share these tasks. No trace or mesh would follow into a thread."""
    if tasks < 2 or not (is_plain_call() and devices.uses_cpu_methods()):
        return 1
    return min(devices.cores(), tasks)


def threads_for_nodes(nodes: int) -> int:
    """`threads_for` one problem a node."""
    # A smaller share is solved in about the time that it takes to start a thread and a program.
    return threads_for(nodes // 64)


def side_by_side(work: Callable[[Task], Solution], tasks: Sequence[Task]) -> list[Solution]:
    """Call the compiled `work` on each task, in a thread of its own, and wait for the answers."""

    def finish(task: Task) -> Solution:
        return jax.block_until_ready(work(task))  # type: ignore[no-any-return]

    if len(tasks) == 1:
        return list(map(finish, tasks))
    with ThreadPoolExecutor(len(tasks)) as pool:
        return list(pool.map(devices.with_own_settings(finish), tasks))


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


def progress(steps: Iterable[T], description: str) -> Iterable[T]:
    """`steps`, with a bar after a second on a terminal or in a notebook; none under a trace."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    watched = hasattr(shell, "kernel") or (sys.stderr is not None and sys.stderr.isatty())
    if not watched or not is_plain_call():
        return steps
    from tqdm import tqdm

    return tqdm(steps, desc=description, delay=1, leave=False)
