"""Where values are: traced, on the host, or on a device."""

import contextlib
import functools
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxgraph._core import unstable
from jaxgraph._core.launch import machine
from jaxgraph._core.target import ACCELERATOR, CPU, Budget, as_accelerator
from jaxgraph._core.target import current_device as current
from jaxgraph._core.types import AnyArray, Array

# Every fit asks about dozens of these, and flattening them as trees would be most of the cost.
PLAIN_TYPES = frozenset(
    {bool, int, float, str, type(None), np.ndarray, np.bool_, np.int32, np.float32, np.float64}
)
T = TypeVar("T")


def is_traced(*values: object) -> bool:
    """Whether any leaf of `values` is being traced, so that its value cannot be read."""
    if PLAIN_TYPES.issuperset(map(type, values)):
        return False
    kinds = set(map(type, jax.tree.leaves(values)))
    return any(issubclass(kind, jax.core.Tracer) for kind in kinds)


def namespace(*values: object) -> Any:
    """`jax.numpy` if any of `values` is traced, and otherwise NumPy, which compiles nothing."""
    return jnp if is_traced(*values) else np


def too_wide(leaves: Iterable[Any]) -> bool:
    """Whether some array was made under `jax.enable_x64`, and that is no longer in force."""
    if jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        return False
    return any(getattr(x, "dtype", None) == np.float64 and isinstance(x, jax.Array) for x in leaves)


def type_of(value: Any) -> Any:
    """`jax.typeof`, which is slow for NumPy's values, and is asked of every argument."""
    if isinstance(value, np.ndarray | np.generic):
        return _type_on_host(value.shape, value.dtype, jax.config.jax_enable_x64)  # type: ignore[attr-defined]
    return jax.typeof(value)


@functools.lru_cache(1024)
def _type_on_host(shape: tuple[int, ...], dtype: np.dtype[Any], _x64: bool) -> Any:
    return jax.typeof(np.broadcast_to(np.zeros((), dtype), shape))


def is_cpu(device: Any) -> bool:
    """Whether a device's memory is the host's."""
    return bool(device.platform == "cpu")


def uses_cpu_methods(device: Any = None) -> bool:
    """Whether work on this device, by default the current one, is done in a CPU's ways."""
    return is_cpu(device or current()) and not as_accelerator.value


def on_accelerator(value: object) -> bool:
    """Whether `value` is a concrete array on one device, which does not work as a CPU."""
    return (
        isinstance(value, jax.Array)
        and not is_traced(value)
        and [uses_cpu_methods(device) for device in value.devices()] == [False]
    )


@functools.cache
def cores() -> int:
    """How many threads this process can keep busy, within any container's or job's share."""
    import joblib

    return int(joblib.cpu_count())


def budget() -> Budget:
    """The budget of the current device."""
    return CPU if uses_cpu_methods() else ACCELERATOR


def memory() -> float:
    """The bytes that JAX may use on the current device; infinite where the system does not say."""
    if limit := (current().memory_stats() or {}).get("bytes_limit"):
        return float(limit)
    return machine.memory()


@functools.cache
def _on_one_device(device: Any) -> Any:
    make = getattr(jax.sharding, "make_single_device_sharding", None)  # the class is on its way out
    return (make or jax.sharding.SingleDeviceSharding)(device)


def can_use(device: Any, array: object) -> bool:
    """Whether `array` is concrete, and may serve a program that runs on `device` alone."""
    if not isinstance(array, jax.Array) or isinstance(array, jax.core.Tracer):
        return False
    return not array.committed or array.sharding == _on_one_device(device)


def as_array(values: AnyArray) -> Array:
    """`jnp.asarray`, which would compile a program for each new shape."""
    if isinstance(values, jax.Array):
        return values
    # The direct way takes a fifth of the time, but neither narrows a type nor heeds a mesh.
    if unstable.put_directly is not None and jax.sharding.get_abstract_mesh().empty:
        device, kind = current(), type_of(values)
        if kind.dtype == getattr(values, "dtype", None):
            with contextlib.suppress(TypeError):
                place = _on_one_device(device)
                return unstable.put_directly(kind, place, [values], [device], False)  # type: ignore[no-any-return]
    return jax.device_put(values)  # type: ignore[no-any-return]


def with_own_settings(function: Callable[..., T]) -> Callable[..., T]:
    """`function`, keeping this thread's device, methods and float width. A new one would not."""
    wide, device = jax.config.jax_enable_x64, jax.config.jax_default_device  # type: ignore[attr-defined]
    forced = as_accelerator.value

    def call(*arguments: Any) -> T:
        with unstable.enable_x64(wide), jax.default_device(device), as_accelerator(forced):
            return function(*arguments)

    return call
