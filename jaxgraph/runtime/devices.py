"""The device that a fit's data are on, for the decisions that are made outside compiled code."""

import os
from typing import Any

import jax

from jaxgraph.runtime.budget import ACCELERATOR, CPU, Budget
from jaxgraph.runtime.types import is_traced


def current() -> Any:
    """The device on which new arrays are made. During a fit it is that of the data."""
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=device)[0] if isinstance(device, str | None) else device


def is_cpu(device: Any) -> bool:
    """Whether a device's memory is the host's."""
    return bool(device.platform == "cpu")


def on_accelerator(value: object) -> bool:
    """Whether `value` is a concrete array on one device, which is not a CPU."""
    return (
        isinstance(value, jax.Array)
        and not is_traced(value)
        and [is_cpu(device) for device in value.devices()] == [False]
    )


def budget() -> Budget:
    """The budget of the current device."""
    return CPU if is_cpu(current()) else ACCELERATOR


def memory() -> float:
    """The bytes that JAX may use on the current device; infinite where the system does not say."""
    if limit := (current().memory_stats() or {}).get("bytes_limit"):
        return float(limit)
    try:
        return float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    except (AttributeError, ValueError, OSError):
        return float("inf")
