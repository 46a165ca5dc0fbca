"""Fit on several devices. For several machines, call `jax.distributed.initialize` first.

Every process passes the same data and gets the whole result, or its own part of a sparse one.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
from jax.sharding import Mesh

from jaxgraph.estimators.interface import AnyGraphEstimator, on_mesh
from jaxgraph.inputs.settings import COUNT, check_number
from jaxgraph.runtime.placement import placed
from jaxgraph.runtime.sharding import automatic, replicate, split_over

__all__ = ["map_replicates", "shard"]

T = TypeVar("T")


def shard(estimator: AnyGraphEstimator, mesh: Mesh | None = None) -> AnyGraphEstimator:
    """The same estimator, split over `mesh`: by default that of `jax.set_mesh`, or all devices.

    TIGER, THP, MPE and CLIME split their nodes. The group and fused graphical lassos and
    MatrixGraphs split their groups. The counts need not divide evenly.
    """
    return on_mesh(estimator, automatic(mesh))


def map_replicates(
    function: Callable[[Any], T],
    replicates: Any,
    *,
    mesh: Mesh | None = None,
    chunk: int | None = None,
) -> T:
    """Like `jax.vmap(function)(replicates)`, split over `mesh` as in `shard`.

    Each device takes `chunk` replicates at a time, which bounds its working memory.
    """
    if chunk is not None:
        check_number("chunk", chunk, COUNT)
    return placed(_map)(function, replicates, automatic(mesh), chunk)


@partial(jax.jit, static_argnums=(0, 2, 3))
def _map(function: Callable[[Any], T], replicates: Any, mesh: Mesh, chunk: int | None) -> T:
    def own_share(share: Any) -> T:
        count = len(jax.tree.leaves(share)[0])
        if chunk is None or chunk >= count:
            return jax.vmap(function)(share)
        # Padding to whole chunks spares compiling the function a second time for a remainder.
        rows = jax.numpy.arange(count + -count % chunk).clip(max=count - 1).reshape(-1, chunk)
        parts = jax.lax.map(
            lambda row: jax.vmap(function)(jax.tree.map(lambda x: x[row], share)), rows
        )
        return jax.tree.map(lambda x: x.reshape(rows.size, *x.shape[2:])[:count], parts)

    return replicate(mesh, split_over(mesh, own_share, replicates))
