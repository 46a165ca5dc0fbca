"""Fit on several cores or devices. For several machines, call `jax.distributed.initialize` first.

Every process passes the same data and gets the whole result, or its own part of a sparse one.
"""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxgraph._core.launch import devices, is_plain_call, is_traced, placed, progress
from jaxgraph._core.settings import COUNT, check_number
from jaxgraph._core.sharding import automatic, mesh_set, replicate, split_over
from jaxgraph._core.target import ACCELERATOR
from jaxgraph._core.types import Array, replace
from jaxgraph.estimators.graphical_lassos import FusedGraphicalLasso, GroupGraphicalLasso
from jaxgraph.estimators.matrix_graphs import MatrixGraphs
from jaxgraph.estimators.mpe import CLIME, MPE
from jaxgraph.estimators.thp import THP
from jaxgraph.estimators.tiger import TIGER
from jaxgraph.select.estimator import AnyGraphEstimator

__all__ = ["map_replicates", "shard"]

T = TypeVar("T")


_programs: WeakKeyDictionary[Any, dict[Any, Any]] = WeakKeyDictionary()


def shard(estimator: AnyGraphEstimator, mesh: Mesh | None = None) -> AnyGraphEstimator:
    """The same estimator, split over `mesh`: by default that of `jax.set_mesh`, or all devices.

    TIGER, THP, MPE and CLIME split their nodes. The group and fused graphical lassos and
    MatrixGraphs split their groups. The counts need not divide evenly.

    Args:
        estimator: Any graph estimator, such as `jg.GraphicalLasso()`.
        mesh: The devices to use. By default those of `jax.set_mesh`, or else all.

    >>> import jax, numpy as np, jaxgraph as jg
    >>> rows = np.random.default_rng(0).normal(size=(100, 6)).cumsum(1)
    >>> jg.parallel.shard(jg.TIGER()).fit(rows).precision.shape
    (6, 6)
    """
    joint = GroupGraphicalLasso | FusedGraphicalLasso | MatrixGraphs
    if not isinstance(estimator, TIGER | THP | MPE | CLIME | joint):
        raise ValueError(
            f"{type(estimator).__name__} has no nodes or groups to split. "
            "Use map_replicates to spread separate fits over devices."
        )
    return replace(estimator, _mesh=automatic(mesh))


def map_replicates(
    function: Callable[[Any], T],
    replicates: Any,
    *,
    mesh: Mesh | None = None,
    chunk: int | None = None,
) -> T:
    """Like `jax.vmap(function)(replicates)`, split over `mesh` as in `shard`.

    With no mesh, data committed to one device stay there, and `jax.default_device` is heeded.
    On one CPU, each core takes one replicate at a time, and a long run shows its progress.
    Otherwise each device takes `chunk` at a time, which bounds its memory. By default that is as
    many as have 128 MB of inputs and outputs.

    Args:
        function: Takes one replicate, and must work under `jax.jit`.
        replicates: Arrays, or a pytree of them, with replicates along the leading axis.
        mesh: The devices to use. By default those of `jax.set_mesh`, or else all.
        chunk: How many replicates a device takes at a time.

    >>> import jax, numpy as np, jaxgraph as jg
    >>> groups = np.random.default_rng(0).normal(size=(2, 100, 6)).cumsum(2)
    >>> jg.parallel.map_replicates(jg.TIGER().fit, groups).precision.shape
    (2, 6, 6)
    """
    if chunk is not None:
        check_number("chunk", chunk, COUNT)
    committed = [x for x in jax.tree.leaves(replicates) if _is_committed(x)]
    mesh = automatic(mesh or mesh_set() or _chosen_device(committed))
    if any(x.devices() != set(mesh.devices.flat) for x in committed):
        replicates = jax.device_put(replicates, NamedSharding(mesh, PartitionSpec()))
    if mesh.size == 1 and is_plain_call() and devices.uses_cpu_methods(mesh.devices.item()):
        device = mesh.devices.item()
        return _on_cores(function, jax.device_put(replicates, device), device)
    return placed(_map)(function, replicates, mesh, chunk)


def _is_committed(leaf: object) -> bool:
    return isinstance(leaf, jax.Array) and not is_traced(leaf) and leaf.committed


def _chosen_device(committed: list[Array]) -> Mesh | None:
    """A mesh of the one device that the data, or else the caller, have chosen; if there is one."""
    found = {device for x in committed for device in x.devices()}
    if not found and jax.config.jax_default_device:  # type: ignore[attr-defined]
        found = {devices.current()}
    return Mesh(list(found), ("jaxgraph",)) if len(found) == 1 else None


def _on_cores(function: Callable[[Any], T], replicates: Any, device: Any) -> T:
    """XLA keeps a loop on one core, so threads of our own take batches as they come free."""
    count = len(jax.tree.leaves(replicates)[0])
    threads = min(devices.cores(), count)
    # A thread takes five to ten batches: enough to even out slow replicates, and to show progress.
    sizes = (math.ceil(count / (threads * rounds)) for rounds in range(5, 11))
    size = min(sizes, key=lambda size: -count % (threads * size))
    # Traced here, where the caller's settings hold. JAX gives the same trace for the same call.
    traced = _batch.trace(function, replicates, 0, size)
    programs = _programs.setdefault(traced.jaxpr, {})
    run = programs[device] = programs.get(device) or traced.lower().compile()
    firsts = range(0, count, size)

    def finish(first: int) -> T:
        return jax.block_until_ready(run(replicates, first))  # type: ignore[no-any-return]

    pool = ThreadPoolExecutor(threads)
    try:
        running = [pool.submit(devices.with_own_settings(finish), first) for first in firsts]
        parts = [task.result() for task in progress(running, "Replicates")]
    finally:
        pool.shutdown(cancel_futures=True)  # so that an interrupt need not wait for them all
    return _joined(parts, count)  # type: ignore[no-any-return]


@partial(jax.jit, static_argnums=(0, 3))
def _batch(function: Callable[[Any], T], replicates: Any, first: int, size: int) -> T:
    """The last batch is filled up with copies, to keep its shape."""

    def one(index: Array) -> T:
        return function(jax.tree.map(lambda x: x[jnp.minimum(index, len(x) - 1)], replicates))

    return jax.lax.map(one, first + jnp.arange(size))  # type: ignore[no-any-return]


@partial(jax.jit, static_argnums=1)
def _joined(parts: list[T], count: int) -> T:
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves)[:count], *parts)  # type: ignore[no-any-return]


@partial(jax.jit, static_argnums=(0, 2, 3))
def _map(function: Callable[[Any], T], replicates: Any, mesh: Mesh, chunk: int | None) -> T:
    function = jax.jit(function)  # traced once, for its sizes and for the loop

    def own_share(share: Any) -> T:
        count, one = len(jax.tree.leaves(share)[0]), jax.tree.map(lambda x: x[0], share)
        entries = sum(x.size for x in jax.tree.leaves((one, jax.eval_shape(function, one))))
        most = chunk or ACCELERATOR.how_many_fit(max(entries, 1))
        if most >= count:
            return jax.vmap(function)(share)
        # Padding to whole chunks spares compiling the function a second time for a remainder.
        rows = jnp.arange(count + -count % most).clip(max=count - 1).reshape(-1, most)
        parts = jax.lax.map(
            lambda row: jax.vmap(function)(jax.tree.map(lambda x: x[row], share)), rows
        )
        return jax.tree.map(lambda x: x.reshape(rows.size, *x.shape[2:])[:count], parts)

    return replicate(mesh, split_over(mesh, own_share, replicates))
