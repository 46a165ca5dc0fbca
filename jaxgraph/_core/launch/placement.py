"""Run a public function where its data are, whatever mesh the caller has set.

Work inside a caller's `shard_map`, whose types say which values differ between devices.

A loop there must start from values of the type that it ends with. No step of a fit talks to another
device, so its inputs are given plain types on the way in, and their own again on the way out.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
from jax import lax
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec

from jaxgraph._core import unstable
from jaxgraph._core.launch import devices
from jaxgraph._core.launch.devices import is_traced, too_wide
from jaxgraph._core.sharding import automatic, mesh_set, on_host
from jaxgraph._core.target import with_own_rules
from jaxgraph._core.types import Array, refuse_symbolic

Function = TypeVar("Function", bound=Callable[..., Any])
T = TypeVar("T")
Axes = frozenset[str]


def _map_arrays(change: Callable[[Array], Any], value: Any) -> Any:
    """`jax.tree.map` on JAX's arrays alone. It keeps the order of a dict, which names groups."""
    if isinstance(value, jax.Array):
        return change(value)
    if type(value) is dict:
        return {name: _map_arrays(change, member) for name, member in value.items()}
    if type(value) in (list, tuple):
        plain = bool(value) and isinstance(value[0], float | int | str)
        return value if plain else type(value)(_map_arrays(change, member) for member in value)
    if type(value).__module__.startswith("jaxgraph"):
        return jax.tree.map(lambda x: change(x) if isinstance(x, jax.Array) else x, value)
    return value


def placed(function: Function) -> Function:
    """Decorator: work on the device of the arguments, and outside any explicit axes.

    Explicit axes put shardings into the types of arrays, which every loop and gather would then
    have to state. Here the compiler places the work, and the outcome is handed back on those axes.
    """

    @with_own_rules
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        arrays: list[Array] = []
        _map_arrays(lambda x: arrays.append(x) or x, (args, kwargs))  # type: ignore[func-returns-value]
        refuse_symbolic(*arrays)
        if args and hasattr(args[0], "_code") and too_wide(arrays):  # a method of a result
            with unstable.enable_x64():
                return wrapped(*args, **kwargs)
        mesh, traced = jax.sharding.get_abstract_mesh(), is_traced(arrays)
        if mesh.empty and not arrays:
            return function(*args, **kwargs)
        if not (mesh.empty or traced) and (concrete := mesh_set()):
            with jax.set_mesh(None):
                outcome = wrapped(*args, **kwargs)
            return _handed_back(concrete, outcome)
        if mesh.manual_axes and (axes := varying_axes(*arrays)):
            args, kwargs = _map_arrays(functools.partial(as_plain, axes), (args, kwargs))
            return _map_arrays(functools.partial(as_varying, axes), wrapped(*args, **kwargs))
        if mesh.empty and traced:
            meshes = (jax.typeof(x).sharding.mesh for x in arrays if is_traced(x))
            mesh = next((own for own in meshes if own.explicit_axes), mesh)
        if mesh.explicit_axes:
            return _on_automatic_axes(mesh, function, (args, kwargs))
        args, kwargs = _map_arrays(_readable, (args, kwargs))
        if not mesh.empty or (device := _device_of(arrays)) is None:
            return function(*args, **kwargs)
        with jax.default_device(device):
            outcome = function(*args, **kwargs)
        return _map_arrays(functools.partial(_commit, device), outcome)

    return cast(Function, functools.wraps(function)(wrapped))


def _readable(array: Array) -> Any:
    """A concrete array with no explicit axes, that this process can read."""
    if is_traced(array) or not isinstance(sharding := array.sharding, NamedSharding):
        return array
    if not (array.is_fully_addressable or array.is_fully_replicated):
        return on_host(array)
    if sharding.mesh.explicit_axes:
        return jax.device_put(array, NamedSharding(automatic(sharding.mesh), sharding.spec))
    return array


def _device_of(arrays: list[Array]) -> Any:
    """The device of the largest concrete array, unless that is the current one or several."""
    largest = max(arrays, key=lambda x: x.size)
    if is_traced(largest) or len(found := largest.devices()) > 1:
        return None
    if not largest.committed and jax.config.jax_default_device:  # type: ignore[attr-defined]
        return None  # the caller has chosen a device for such arrays
    return None if (device := next(iter(found))) == devices.current() else device


def _commit(device: Any, array: Array) -> Array:
    """So that whatever is computed from it stays there."""
    if is_traced(array) or array.committed:
        return array
    return jax.device_put(array, device)  # type: ignore[no-any-return]


def _on_automatic_axes(mesh: AbstractMesh, function: Callable[..., T], given: Any) -> T:
    def whole(on: AbstractMesh, array: Array) -> Any:
        return jax.sharding.reshard(array, NamedSharding(on, PartitionSpec()))

    inner = mesh.update_axis_types(dict.fromkeys(mesh.explicit_axes, AxisType.Auto))
    with jax.sharding.use_abstract_mesh(inner):
        args, kwargs = _map_arrays(functools.partial(whole, inner), given)
        outcome = function(*args, **kwargs)
    return _handed_back(mesh, outcome)


def _is_split(array: Array, mesh: Mesh | AbstractMesh) -> bool:
    """Arrays by node were padded so that the devices could share them."""
    return array.ndim > 1 and array.shape[1] % mesh.size == 0


def _handed_back(mesh: Mesh | AbstractMesh, outcome: T) -> T:
    """On the caller's mesh. An outcome that is `_apart` keeps its nodes apart, on axis 1."""
    apart = getattr(outcome, "_apart", False)

    def move(array: Array) -> Any:
        axes = mesh.axis_names if isinstance(mesh, Mesh) else mesh.explicit_axes
        spec = PartitionSpec(None, axes) if apart and _is_split(array, mesh) else PartitionSpec()
        if isinstance(mesh, AbstractMesh):
            return jax.sharding.reshard(array, NamedSharding(mesh, spec))
        if is_traced(array) or not array.committed:
            return array
        return jax.device_put(array, NamedSharding(mesh, spec))

    return cast(T, _map_arrays(move, outcome))


def _typed(aval: Any, *, old: Axes, new: Axes) -> Any:
    sharding = aval.sharding.update(mesh=jax.sharding.get_abstract_mesh())  # a constant has none
    return aval.update(
        sharding=sharding, manual_axis_type=aval.manual_axis_type.update(varying=new)
    )


# `lax.pcast` goes only one way, and its transpose would sum over the devices.
_retype: Any = unstable.identity_primitive(
    "retype",
    _typed,
    lambda context, value, **_: [value],
    lambda cotangent, _, *, old, new: [_retype.bind(cotangent, old=new, new=old)],
)


def varying_axes(*arrays: Array) -> Axes:
    """The manual axes along which any of `arrays` differs between devices."""
    return Axes().union(*(jax.typeof(x).manual_axis_type.varying for x in arrays))


def as_plain(axes: Axes, array: Array) -> Array:
    """`array`, typed as if it were the same along `axes`."""
    if _retype is None:
        raise RuntimeError(
            f"With JAX {jax.__version__}, jaxgraph needs check_vma=False in a shard_map."
        )
    if not is_traced(array):
        return array
    # Each device uses a shared input in its own way, so that input's gradient is a sum.
    array = lax.pcast(array, tuple(axes - varying_axes(array)), to="varying")
    return _retype.bind(array, old=axes, new=Axes())  # type: ignore[no-any-return]


def as_varying(axes: Axes, array: Array) -> Array:
    """The inverse of `as_plain`."""
    return _retype.bind(array, old=Axes(), new=axes)  # type: ignore[no-any-return]
