"""Compile a function of arrays for one device, or load it from the store."""

import contextlib
import functools
import logging
import math
import os
import pickle
import secrets
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxgraph._core import unstable
from jaxgraph._core.launch import devices, keys, probe, store
from jaxgraph._core.target import Target, target

_log = logging.getLogger("jaxgraph")


class Executable(NamedTuple):
    """A program from a flat list of arrays to another."""

    structure: Any  # of the output
    program: Any
    loaded: bool = False


class Address(NamedTuple):
    """Where a program belongs in the store."""

    folder: Path
    name: str

    @classmethod
    def of(cls, description: str, device: Any) -> "Address | None":
        """None if programs for this device are not stored."""
        folder = store.folder(device.platform)
        if None in (folder, keys.SOURCE, unstable.serialize, unstable.deserialize_and_load):
            return None
        assert folder is not None
        # A program made while the marks were in doubt is slow, and must not outlive the doubt.
        marked = devices.is_cpu(device) and probe.marks_are_safe()
        return cls(folder, keys.name_for(f"{description} {marked}", device))


def load(address: Address | None, device: Any) -> Executable | None:
    """The stored program, if there is one."""
    if address is None or (content := store.read(*address)) is None:
        return None
    if b"lapack_" in content:
        _initialize_lapack()
    try:
        structure, serialized = pickle.loads(content)
        program = unstable.deserialize_and_load(*serialized, device.client, [device])
    except Exception as error:
        _log.info("A stored program could not be loaded: %s", error)
        return None
    return Executable(structure, program, loaded=True)


@functools.cache
def _initialize_lapack() -> None:
    """Lowering does this as a rule. Without it, a program that calls LAPACK crashes."""
    if unstable.initialize_lapack is not None:
        unstable.initialize_lapack()
    else:
        jax.jit(lax.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), "float32"))


@contextlib.contextmanager
def _donating() -> Iterator[None]:
    """A buffer that JAX cannot reuse costs only memory, which is no news for the user."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Some donated buffers")
        yield


def compile_and_store(
    function: Callable[..., Any],
    inputs: Sequence[jax.ShapeDtypeStruct],
    donated: Sequence[int],
    address: Address | None,
    device: Any,
) -> Executable:
    """Compile `function` for these inputs, and keep it at any `address`."""
    traced = []

    def flat(*arrays: Any) -> list[Any]:
        leaves, structure = jax.tree.flatten(function(*arrays))
        traced.append((structure, max(map(jnp.size, [*arrays, *leaves]), default=0)))
        return leaves

    # What JAX's own persistent cache returns is serialised without its machine code, and fails when
    # it is run. So a program for the store gets a name that is not in that cache, and stays out.
    apart = address is not None and bool(jax.config.values.get("jax_compilation_cache_dir"))
    flat.__name__ = function.__name__ + (f"_{secrets.token_hex(8)}" if apart else "")
    kind = Target.CPU_BATCH if devices.is_cpu(device) else Target.ACCELERATOR
    kind = Target.OWN_CPU if devices.uses_cpu_methods(device) else kind
    # Tracebacks take time to record, and would put the names of the user's files into the store.
    with target(kind), unstable.traceback_limit(0), _donating() if donated else nullcontext():
        lowered = jax.jit(flat, donate_argnums=donated).lower(*inputs)
    structure, largest = traced[0]
    with unstable.cache_only_above(math.inf) if apart else nullcontext():
        program = _compile(lowered, _light_options(largest) if devices.is_cpu(device) else [])
    if address is not None:
        _save(address, structure, program)
    return Executable(structure, program)


def _light_options(largest: int) -> list[dict[str, Any]]:
    """Options for a CPU's compiler, in order of preference, since each JAX knows other ones."""
    flags = os.environ.get("XLA_FLAGS", "")
    users_choice = "optimization_level" in flags or "disable_hlo_passes" in flags
    # Small arrays gain next to nothing from full optimisation, which doubles the time to compile.
    if largest > 2**17 or users_choice or jax.config.values.get("jax_disable_most_optimizations"):
        return []
    options: dict[str, Any] = {
        "xla_backend_optimization_level": 1,
        "xla_cpu_parallel_codegen_split_count": min(devices.cores(), 8),
    }
    # So short a sum loses no digit that matters by being one loop, where XLA would make a tree.
    if largest <= 2**15:
        options["xla_disable_hlo_passes"] = "tree_reduction_rewriter"
    return [options | {"xla_cpu_use_fusion_emitters": False}, options]


def _compile(lowered: Any, choices: list[dict[str, Any]]) -> Any:
    for options in choices:
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            return lowered.compile(options)
    return lowered.compile()


def _save(address: Address, structure: Any, program: Any) -> None:
    try:
        content = pickle.dumps((structure, unstable.serialize(program)))
    except Exception as error:
        _log.info("A compiled program could not be serialised: %s", error)
    else:
        store.write(*address, content)
