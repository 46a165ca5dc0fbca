"""The cores and the memory that this process may use, and the hardware that it runs on.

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


def _groups(controller: str) -> Iterator[Path]:
    """The folders of our control group and of those above it, since each one's limit binds."""
    for line in _text(_MEMBERSHIP).splitlines():
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers or controller in controllers.split(","):  # version 2 names none
            own = Path(path.lstrip("/"))
            # A shared mount may list its controllers in another order, but has a link for each.
            for mount in {controllers, controllers and controller}:
                yield from (_GROUPS / mount / folder for folder in (own, *own.parents))


def _numbers(folder: Path, *names: str) -> list[int]:
    """The limits in some files. No limit is written as "max" or -1, and left out."""
    return [int(word) for name in names for word in _text(folder / name).split() if word.isdigit()]


def memory() -> float:
    """The bytes that this process may use; infinite where the system does not say."""
    try:
        limits = [float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))]
    except (AttributeError, ValueError, OSError):
        limits = [math.inf]
    for folder in _groups("memory"):
        limits += _numbers(folder, "memory.max", "memory.limit_in_bytes")
    return min(limits)


@functools.cache
def _quota() -> float:
    found = (
        _numbers(x, "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us") for x in _groups("cpu")
    )
    return min((pair[0] / pair[1] for pair in found if len(pair) == 2), default=math.inf)


def cores() -> int:
    """How many threads this process can keep busy."""
    visible = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(math.ceil(min(visible or 1, _quota())), 1)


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
