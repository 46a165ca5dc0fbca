"""Split one axis of a computation over the devices of a mesh."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

T = TypeVar("T")


def flatten(mesh: Mesh | None) -> Mesh:
    """The devices of `mesh`, by default all, along one automatically partitioned axis."""
    devices = np.array(jax.devices()) if mesh is None else mesh.devices.ravel()
    return Mesh(devices, ("jaxgraph",), axis_types=(jax.sharding.AxisType.Auto,))


def split_over(
    mesh: Mesh | None, function: Callable[..., T], inputs: Any, *shared: Any, axis: int = 0
) -> T:
    """Call `function(inputs, *shared)`, with the leading axis of `inputs` split over devices.

    The outputs have that axis at `axis`. An uneven count is padded with copies of the last item.
    `function` must not close over arrays, whose types would name the wrong mesh.
    """
    if mesh is None:
        return function(inputs, *shared)
    count = len(jax.tree.leaves(inputs)[0])
    padded = jnp.minimum(jnp.arange(count + -count % mesh.size), count - 1)
    shares = jax.shard_map(
        function,
        mesh=mesh,
        in_specs=(PartitionSpec(mesh.axis_names), *[PartitionSpec()] * len(shared)),
        out_specs=PartitionSpec(*[None] * axis, mesh.axis_names),
        check_vma=False,  # loops start from constants, and no device talks to another
    )(jax.tree.map(lambda x: x[padded], inputs), *shared)
    return jax.tree.map(lambda x: jax.lax.slice_in_dim(x, 0, count, axis=axis), shares)


def replicate(mesh: Mesh | None, tree: T) -> T:
    """Give every device, and so every process, the whole of `tree`."""
    if mesh is None:
        return tree
    return jax.lax.with_sharding_constraint(tree, NamedSharding(mesh, PartitionSpec()))
