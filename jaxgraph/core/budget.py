"""How much work to take on at once. The only place that asks what kind of device is in use."""

import jax

# 1 MB of float32, which stays in a CPU core's cache.
_CPU_ENTRIES = 2**18
# 128 MB of float32: enough to occupy an accelerator, and a small part of its memory.
_ACCELERATOR_ENTRIES = 2**25


def on_cpu() -> bool:
    """Whether programs are being built for a CPU."""
    return jax.default_backend() == "cpu"


def how_many_fit(entries_each: int) -> int:
    """How many items of this many array entries to work on together; at least one."""
    return max((_CPU_ENTRIES if on_cpu() else _ACCELERATOR_ENTRIES) // entries_each, 1)
