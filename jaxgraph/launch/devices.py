"""The device that a fit's data are on, for the decisions that are made outside compiled code."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from jaxgraph.backend import unstable
from jaxgraph.backend.budget import ACCELERATOR, CPU, Budget
from jaxgraph.backend.target import as_accelerator
from jaxgraph.backend.target import current_device as current
from jaxgraph.backend.types import AnyArray, Array
from jaxgraph.launch import machine
from jaxgraph.launch.concrete import is_traced, type_of

T = TypeVar("T")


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
