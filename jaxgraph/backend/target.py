"""Choices between a CPU's method and an accelerator's, made while a program is traced.

Our own programs know their device, and so does a caller's once `deferred` has told it. Under a mesh
or a derivative it is unknown, and every way is traced.
"""

from collections.abc import Callable
from enum import Enum, auto
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import sequential_vmap

from jaxgraph.backend.rules import with_own_rules

Output = TypeVar("Output")


class Target(Enum):
    """What a trace is for."""

    UNKNOWN = auto()
    ACCELERATOR = auto()
    CPU_BATCH = auto()  # a CPU, under `vmap`
    CPU = auto()  # a caller's program, which may yet be split over several
    OWN_CPU = auto()  # a program that we compile ourselves


# JAX's caches keep the traces for each apart.
target = jax.make_user_context(Target.UNKNOWN)
# Whether a CPU must take an accelerator's methods, so that they can be checked without one.
as_accelerator = jax.make_user_context(False)


def current_device() -> Any:
    """The device on which new arrays are made. During a fit it is that of the data."""
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=device)[0] if isinstance(device, str | None) else device


def traced_for(device: Target, function: Callable[..., Output]) -> Callable[..., Output]:
    """`function`, with that target whenever it is called."""

    def call(*arguments: Any) -> Output:
        with target(device):
            return function(*arguments)

    return call


def for_one_cpu() -> bool:
    """Whether the trace is for a CPU, and will not be batched."""
    return target.value in (Target.CPU, Target.OWN_CPU)


def by_platform(
    *arguments: Any, cpu: Callable[..., Output], default: Callable[..., Output]
) -> Output:
    """Call the method that suits the device."""
    if as_accelerator.value:
        return default(*jax.tree.map(jnp.asarray, arguments))  # as a branch would get them
    return by_hardware(*arguments, cpu=cpu, default=default)


def by_hardware(
    *arguments: Any, cpu: Callable[..., Output], default: Callable[..., Output]
) -> Output:
    """`lax.platform_dependent`, without tracing what is known not to be needed.

    It ignores `as_accelerator`, so it is for a `default` that would be unsafe on a CPU.
    """
    if target.value is Target.ACCELERATOR:
        return default(*jax.tree.map(jnp.asarray, arguments))
    if target.value is not Target.UNKNOWN:
        return cpu(*arguments)
    return lax.platform_dependent(*arguments, cpu=cpu, default=default)  # type: ignore[no-any-return]


def never_batched(function: Callable[..., Output]) -> Callable[..., Output]:
    """Make `vmap` run `function` on one replicate after another."""

    def call(*arguments: Any) -> Output:
        if for_one_cpu():
            return function(*arguments)
        within = Target.CPU if target.value is Target.CPU_BATCH else target.value
        # A batch calls the function again, later. It then finds its trace in the cache.
        jitted = with_own_rules(jax.jit(partial(function)))
        return sequential_vmap(traced_for(within, jitted))(*arguments)  # type: ignore[no-any-return]

    return call


def map_replicates(function: Callable[[Any], Output], replicates: Any) -> Output:
    """`jax.vmap` for a function that holds a solver. A CPU is quicker with one at a time."""
    return (partial(lax.map, function) if for_one_cpu() else jax.vmap(function))(replicates)  # type: ignore[no-any-return]
