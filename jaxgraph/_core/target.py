"""How code is traced: at which precision, for which device, and in blocks of which size.

Our own programs know their device, and so does a caller's once `deferred` has told it. Under a mesh
or a derivative it is unknown, and every method is traced.
"""

import functools
from collections.abc import Callable
from enum import Enum, auto
from functools import partial
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import sequential_vmap

Function = TypeVar("Function", bound=Callable[..., Any])
Output = TypeVar("Output")
Size = TypeVar("Size")


def with_own_rules(function: Function) -> Function:
    """Keep float32 products from dropping to TF32 or bfloat16, and promote as JAX usually does.

    A derivative's or a batch's rule is traced later than its function, so it needs this again.
    """

    @functools.wraps(function)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        with (
            jax.default_matmul_precision("highest"),
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
        ):
            return function(*args, **kwargs)

    return cast(Function, wrapped)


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


class Budget(NamedTuple):
    """The array entries that a device likes to work on together."""

    entries: int

    def how_many_fit(self, entries_each: int) -> int:
        """How many items of this many entries to take; at least one."""
        return max(self.entries // entries_each, 1)


# 1 MB of float32, which stays in a core's cache.
CPU = Budget(2**18)
# 128 MB of float32: enough to occupy an accelerator, and a small part of its memory.
ACCELERATOR = Budget(2**25)
# From here on, an accelerator takes longer over a product of matrices than over its launch. Below,
# more matrices in a batch cost next to nothing.
FILLED = Budget(2**20)


def within_budget(size_for: Callable[[Budget], Size], work: Callable[[Size], Output]) -> Output:
    """Call `work` with the size that suits the device. For use inside compiled code.

    Traced code cannot know its device. So if the two sizes differ, both are traced, and the choice
    is made when the program is lowered.
    """
    small, large = size_for(CPU), size_for(ACCELERATOR)
    if small == large:
        return work(small)
    return by_platform(cpu=lambda: work(small), default=lambda: work(large))
