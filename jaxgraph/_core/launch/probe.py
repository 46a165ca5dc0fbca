"""Whether XLA compiles a marked call whole. Trying can crash, so another process does it."""

import functools
import os
import subprocess
import sys
import time
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from jaxgraph._core import marks
from jaxgraph._core.launch import keys, store

# The whole suite has passed on these releases of JAX, so they need no probe.
_TESTED = (0, 10, 2), (0, 12, 1)
_WORKS, _IGNORED, _UNSAFE = "works", "ignored", "unsafe"
_SCRIPT = "from jaxgraph._core.launch.probe import verdict; print(verdict())"
_STEPS, _WIDTH = 20_000, 500_000


@functools.cache
def marks_are_safe() -> bool:
    """Whether calls may be marked. If that does not make them fast, it warns, once."""
    if not marks.AVAILABLE:
        found = _UNSAFE
    elif jax.__version_info__ in _TESTED:
        found = _WORKS
    else:
        found = _ask()
    if found != _WORKS:
        warnings.warn(
            f"With JAX {jax.__version__}, jaxgraph cannot compile its loops whole, so fits on a "
            "CPU may be 7 to 10 times slower. The answers are the same. Upgrade jaxgraph, or "
            f"install 'jax=={'.'.join(map(str, _TESTED[-1]))}'.",
            RuntimeWarning,
            stacklevel=2,
        )
    return found != _UNSAFE


marks.are_safe = marks_are_safe


def _ask() -> str:
    place, name = store.folder("cpu"), keys.name_for("probe", jax.local_devices()[0])
    if place is not None and store.read(place, name) == _WORKS.encode():
        return _WORKS
    if getattr(sys, "frozen", False) or not sys.executable:  # it would start the application again
        return _UNSAFE
    try:
        # It must leave any accelerator to us. Without -P, Python looks in the working folder first.
        environment = os.environ | {"JAX_PLATFORMS": "cpu", "PYTHONPATH": _search_path()}
        command = [sys.executable, "-P", "-c", _SCRIPT]
        said = subprocess.check_output(
            command, env=environment, stderr=subprocess.DEVNULL, text=True, timeout=120
        )
    except (OSError, subprocess.SubprocessError):
        return _UNSAFE
    found = said.strip().rpartition("\n")[2]
    if found == _WORKS and place is not None:  # a failure may have been this machine's bad moment
        store.write(place, name, found.encode())
    return found if found in (_WORKS, _IGNORED) else _UNSAFE


def _search_path() -> str:
    """Where we find packages, but for the working folder and what is relative to it.

    This package may have come from there, so its own folder goes last, where it hides nothing.
    """
    folders = [Path(entry).resolve() for entry in sys.path if os.path.isabs(entry)]
    others = [folder for folder in folders if folder != Path.cwd()]
    return os.pathsep.join(map(str, [*others, Path(__file__).parents[3]]))


def verdict() -> str:
    """Run a loop of the kinds that have failed to link or aborted, as one call and not."""

    def loop(values: jax.Array, unused: jax.Array) -> jax.Array:
        def step(i: jax.Array, values: jax.Array) -> jax.Array:
            new = marks.separate_call(lambda: (values[i] + values[7 * i % _WIDTH]) / 2 + 0 * unused)
            # XLA compiles the smallest loops whole unasked. A branch never taken makes this large.
            new = jax.lax.cond(new < -1, lambda: values[:1000].max(), lambda: new)
            return jax.lax.dynamic_update_index_in_dim(values, new, i + 1, 0)

        return jax.lax.fori_loop(0, _STEPS, step, marks.separate_call(lambda: 1 - values))  # type: ignore[no-any-return]

    values = jnp.linspace(0, 1, _WIDTH)
    programs = jax.jit(loop), jax.jit(lambda *x: marks.small_call(lambda: loop(*x)))
    if not np.allclose(programs[0](values, 3), programs[1](values, 3), atol=1e-5):
        return _UNSAFE

    def seconds(program: jax.stages.Wrapped) -> float:
        start = time.perf_counter()
        program(values, 3).block_until_ready()
        return time.perf_counter() - start

    # In turn, so that a busy moment slows both.
    plain, whole = np.min([list(map(seconds, programs)) for _ in range(30)], axis=0)
    # A step takes about 20 ns in one kernel, and 70 to 200 as separate ones.
    return _WORKS if whole < max(plain / 2, 40e-9 * _STEPS) else _IGNORED
