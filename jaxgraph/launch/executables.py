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
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import nullcontext
from pathlib import Path
from typing import Any, NamedTuple

import jax
from jax import lax

from jaxgraph.backend import unstable
from jaxgraph.backend.target import Target, target
from jaxgraph.launch import devices, keys, machine, probe, store

Shapes = Sequence[jax.ShapeDtypeStruct]

# On a CPU, a program with no array above the first size is compiled with less effort. That halves
# the time to compile, and arrays this small gain next to nothing from the rest. Up to the second
# size, a sum loses no digit that matters by being one loop, where XLA would make a tree of them.
_SMALL, _TINY = 2**17, 2**15

_log = logging.getLogger("jaxgraph")
_workers = ThreadPoolExecutor(max(machine.cores(), 2), "jaxgraph")


class Executable(NamedTuple):
    """A program from a flat list of arrays to another, which may still be compiling or loading."""

    structure: Any  # of the output
    shapes: Shapes  # of its leaves
    ready: "Future[Any]"
    unprepared_lapack: bool = False
    loaded: bool = False

    def failed(self) -> bool:
        """Wait for the program, and say whether it could not be had."""
        if self.unprepared_lapack:
            _initialize_lapack()
        return self.ready.exception() is not None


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


def _in_background(work: Callable[[], Any]) -> "Future[Any]":
    try:
        return _workers.submit(devices.with_own_settings(work))
    except RuntimeError:  # no thread can be started, as when the interpreter is exiting
        done: Future[Any] = Future()
        done.set_result(work())
        return done


def start_loading(address: Address | None, device: Any) -> Executable | None:
    """The stored program, if there is one."""
    if address is None or (content := store.read(*address)) is None:
        return None
    try:
        structure, shapes, serialized = pickle.loads(content)
    except Exception as error:
        _log.info("A stored program could not be read: %s", error)
        return None
    load = functools.partial(unstable.deserialize_and_load, *serialized, device.client, [device])
    return Executable(structure, shapes, _in_background(load), b"lapack_" in content, True)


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


def start_compiling(
    function: Callable[..., Any],
    inputs: Shapes,
    donated: Sequence[int],
    address: Address | None,
    device: Any,
) -> Executable:
    """Trace `function` here, and leave it to be compiled and stored in the background."""
    traced = []

    def flat(*arrays: Any) -> list[Any]:
        leaves, structure = jax.tree.flatten(function(*arrays))
        traced.append((structure, [shape_of(jax.typeof(leaf)) for leaf in leaves]))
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
    structure, outputs = traced[0]
    largest = max((x.size for x in (*inputs, *outputs)), default=0)
    choices = _light_options(largest) if devices.is_cpu(device) else []

    def finish() -> Any:
        with unstable.cache_only_above(math.inf) if apart else nullcontext():
            program = _compile(lowered, choices)
        if address is not None:
            _save(address, structure, outputs, program)
        return program

    return Executable(structure, outputs, _in_background(finish))


def shape_of(kind: Any) -> jax.ShapeDtypeStruct:
    """What `jax.typeof` gives, in a form that can be lowered for, and pickled."""
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)


def _light_options(largest: int) -> list[dict[str, Any]]:
    """Options for a CPU's compiler, in order of preference, since each JAX knows other ones."""
    flags = os.environ.get("XLA_FLAGS", "")
    users_choice = "optimization_level" in flags or "disable_hlo_passes" in flags
    if largest > _SMALL or users_choice or jax.config.values.get("jax_disable_most_optimizations"):
        return []
    options: dict[str, Any] = {
        "xla_backend_optimization_level": 1,
        "xla_cpu_parallel_codegen_split_count": min(machine.cores(), 8),
    }
    if largest <= _TINY:
        options["xla_disable_hlo_passes"] = "tree_reduction_rewriter"
    return [options | {"xla_cpu_use_fusion_emitters": False}, options]


def _compile(lowered: Any, choices: list[dict[str, Any]]) -> Any:
    for options in choices:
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
