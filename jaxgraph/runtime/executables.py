"""Compile a function of arrays for one device, or load it from the store."""

import contextlib
import logging
import os
import pickle
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax
from jax import lax

from jaxgraph.runtime import devices, keys, machine, store, unstable
from jaxgraph.runtime.target import for_one_cpu

Shapes = Sequence[jax.ShapeDtypeStruct]

# On a CPU, a program with no larger array is compiled with less effort. That halves the time to
# compile, and arrays this small gain next to nothing from the rest. Each JAX gets the first of
# these sets of options that it knows.
_SMALL = 2**17
_LIGHTLY = {"xla_backend_optimization_level": 1}
_LIGHT_OPTIONS = _LIGHTLY | {"xla_cpu_use_fusion_emitters": False}, _LIGHTLY

_log = logging.getLogger("jaxgraph")
_compilers = ThreadPoolExecutor(machine.cores(), "jaxgraph-compiler")


class Executable(NamedTuple):
    """A program from a flat list of arrays to another, which may still be compiling."""

    structure: Any  # of the output
    shapes: Shapes  # of its leaves
    ready: "Future[Any]"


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
        return cls(folder, keys.name_for(description, device))


def load(address: Address | None, device: Any) -> Executable | None:
    """The stored program, if there is one that this process can load."""
    if address is None or (content := store.read(*address)) is None:
        return None
    ready: Future[Any] = Future()
    try:
        structure, shapes, serialized = pickle.loads(content)
        if b"lapack_" in content:
            _initialize_lapack()
        ready.set_result(unstable.deserialize_and_load(*serialized, device.client, [device]))
    except Exception as error:
        _log.info("A stored program could not be loaded: %s", error)
        return None
    return Executable(structure, shapes, ready)


def _initialize_lapack() -> None:
    """Lowering does this as a rule. Without it, a program that calls LAPACK crashes."""
    if unstable.initialize_lapack is not None:
        unstable.initialize_lapack()
    else:
        jax.jit(lax.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), "float32"))


def start_compiling(
    function: Callable[..., Any],
    inputs: Shapes,
    donated: Sequence[int],
    address: Address | None,
    device: Any,
) -> Executable:
    """Trace `function` here, and leave it to be compiled and stored in the background."""
    structures = []

    def flat(*arrays: Any) -> list[Any]:
        leaves, structure = jax.tree.flatten(function(*arrays))
        structures.append(structure)
        return leaves

    flat.__name__ = function.__name__
    # Tracebacks take time to record, and would put the names of the user's files into the store.
    untraced = (
        contextlib.nullcontext if unstable.traceback_limit is None else unstable.traceback_limit
    )
    with for_one_cpu(devices.is_cpu(device)), untraced(0):
        lowered = jax.jit(flat, donate_argnums=donated).lower(*inputs)
    outputs = [
        jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in lowered.out_info
    ]
    small = devices.is_cpu(device) and all(x.size <= _SMALL for x in (*inputs, *outputs))

    @devices.with_own_settings
    def finish() -> Any:
        program = _compile(lowered, small)
        if address is not None:
            _save(address, structures[0], outputs, program)
        return program

    try:
        ready = _compilers.submit(finish)
    except RuntimeError:  # no thread can be started, as when the interpreter is exiting
        ready = Future()
        ready.set_result(finish())
    return Executable(structures[0], outputs, ready)


def _compile(lowered: Any, small: bool) -> Any:
    users_choice = "optimization_level" in os.environ.get("XLA_FLAGS", "")
    if small and not (users_choice or jax.config.values.get("jax_disable_most_optimizations")):
        for options in _LIGHT_OPTIONS:
            with contextlib.suppress(jax.errors.JaxRuntimeError):
                return lowered.compile(options)
    return lowered.compile()


def _save(address: Address, structure: Any, shapes: Shapes, program: Any) -> None:
    try:
        content = pickle.dumps((structure, shapes, unstable.serialize(program)))
    except Exception as error:
        _log.info("A compiled program could not be serialised: %s", error)
    else:
        store.write(*address, content)
