"""The memory that this process may use, and the hardware that it runs on.

A container or a cluster job gets only a part of its machine, which its control group states.
"""

import contextlib
import functools
import math
import os
import platform
import subprocess
from collections.abc import Iterator
from pathlib import Path

_MEMBERSHIP, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
_CPU_INFO = Path("/proc/cpuinfo")
_DRIVERS = Path("/proc/driver/nvidia/version"), Path("/sys/module/amdgpu/version")
_PLUGINS = "jax-cuda", "jax_cuda", "jax-rocm", "jax_rocm", "nvidia"
_MAC_MODEL = "/usr/sbin/sysctl", "-n", "machdep.cpu.brand_string"
# The lines of that file which say what code a processor can run, on x86, Arm, POWER and RISC-V.
_CPU_FIELDS = "vendor_id", "model", "flags", "features", "cpu part", "cpu\t", "isa"


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except (OSError, ValueError):
        return ""


def _limits() -> Iterator[int]:
    """The memory limits of our control group and of those above it, since each one binds."""
    for line in _text(_MEMBERSHIP).splitlines():
        controllers, _, path = line.partition(":")[2].partition(":")
        if controllers in ("", "memory"):  # version 2 names none
            own = Path(path.lstrip("/"))
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            texts = (_text(_GROUPS / controllers / x / name).strip() for x in (own, *own.parents))
            yield from (int(text) for text in texts if text.isdigit())


def memory() -> float:
    """The bytes that this process may use; infinite where the system does not say."""
    try:
        limits = [float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))]
    except (AttributeError, ValueError, OSError):
        limits = [math.inf]
    return min(*limits, *_limits(), math.inf)


@functools.cache
def processor() -> str:
    """Words that differ between CPUs that may not run each other's code."""
    first = _text(_CPU_INFO).partition("\n\n")[0].splitlines()
    lines = [line for line in first if line.lower().startswith(_CPU_FIELDS)]
    if platform.system() == "Darwin":  # a Mac's host name changes with its network
        with contextlib.suppress(OSError, subprocess.SubprocessError):
            lines = [subprocess.check_output(_MAC_MODEL, text=True)]
    # Where the features are not listed, only this very machine is known to have them.
    return "\n".join([platform.system(), platform.machine(), *(lines or [platform.node()])])


@functools.cache
def gpu_software() -> list[str]:
    """The versions of the GPU's driver, of JAX's plugins, and of their libraries."""
    from importlib.metadata import distributions

    packages = (f"{x.name} {x.version}" for x in distributions())
    return [*map(_text, _DRIVERS), *sorted(x for x in packages if x.lower().startswith(_PLUGINS))]
