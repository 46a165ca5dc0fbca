"""Split one axis of a computation over the devices of a mesh."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec

from jaxgraph._core import unstable
from jaxgraph._core.types import Array, HostArray

T = TypeVar("T")


def mesh_set() -> Mesh | None:
    """The mesh of `jax.set_mesh`, if there is one and no trace hides its devices."""
    try:
        mesh = jax.sharding.get_mesh()
    except ValueError:
        return None
    return None if mesh.empty else mesh


def automatic(mesh: Any) -> Mesh:
    """`mesh` with axes that the compiler partitions; by default the one set, or all devices."""
    mesh = mesh or mesh_set() or Mesh(np.array(jax.devices()), ("jaxgraph",))
    return Mesh(mesh.devices, mesh.axis_names, axis_types=(AxisType.Auto,) * len(mesh.axis_names))


def _in_force(mesh: Mesh) -> Mesh | AbstractMesh:
    """The caller's own mesh if it has set one, since JAX then allows no other."""
    ambient = jax.sharding.get_abstract_mesh()
    if not ambient.empty and ambient.size != mesh.size:
        raise ValueError(
            f"This work is split over {mesh.size} devices, but the mesh in force, or that of the "
            f"data, has {ambient.size}. Pass that one as mesh=."
        )
    return mesh if ambient.empty else ambient


def _constrain(mesh: Mesh, array: Array, by_nodes: bool) -> Array:
    own = _in_force(mesh)
    spec = PartitionSpec(None, own.axis_names) if by_nodes else PartitionSpec()
    return jax.lax.with_sharding_constraint(array, NamedSharding(own, spec))  # type: ignore[no-any-return]


def _shard_map(mesh: Mesh, function: Callable[..., T], split: int, joined: int) -> Callable[..., T]:
    """Split axis `split` of the first argument, and join the outputs along axis `joined`."""
    own = _in_force(mesh)
    along = [PartitionSpec(*[None] * axis, own.axis_names) for axis in (split, joined)]
    return jax.shard_map(  # type: ignore[no-any-return]
        lambda parts, shared: function(parts, *shared),
        mesh=own,
        in_specs=(along[0], PartitionSpec()),
        out_specs=along[1],
        check_vma=False,  # loops start from constants, and no device talks to another
    )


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
    shares = _shard_map(mesh, function, 0, axis)(jax.tree.map(lambda x: x[padded], inputs), shared)
    return jax.tree.map(lambda x: jax.lax.slice_in_dim(x, 0, count, axis=axis), shares)


def replicate(mesh: Mesh | None, tree: T) -> T:
    """Give every device, and so every process, the whole of `tree`."""
    if mesh is None:
        return tree
    return jax.tree.map(lambda leaf: _constrain(mesh, leaf, False), tree)  # type: ignore[no-any-return]


def own_parts(mesh: Mesh | None, function: Callable[..., T], parts: Any, *shared: Any) -> T:
    """As `split_over`, for inputs and outputs whose nodes are on axis 1 and stay on their devices.

    Their number must be a multiple of the devices'.
    """
    if mesh is None:
        return function(parts, *shared)
    return _shard_map(mesh, function, 1, 1)(parts, shared)


def keep_apart(mesh: Mesh | None, tree: T) -> T:
    """Leave each device only its own nodes of every array in `tree`, and all of every scalar."""
    if mesh is None:
        return tree
    return jax.tree.map(lambda leaf: _constrain(mesh, leaf, leaf.ndim > 0), tree)  # type: ignore[no-any-return]


def on_host(tree: Any) -> Any:
    """`tree` in NumPy arrays. If other processes hold parts of it, they must all make this call."""

    def fetch(leaf: Any) -> HostArray:
        if isinstance(leaf, jax.Array) and not leaf.is_fully_addressable:
            if unstable.process_allgather is None:
                raise RuntimeError(
                    f"With JAX {jax.__version__}, jaxgraph cannot read across processes."
                )
            leaf = unstable.process_allgather(leaf, tiled=True)
        return np.asarray(leaf)

    return jax.tree.map(fetch, tree)
