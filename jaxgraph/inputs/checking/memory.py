"""Refuse a problem that cannot fit in memory, before any of it is allocated."""

from jaxgraph.inputs.reading.groups import Dataset, width
from jaxgraph.runtime import devices
from jaxgraph.status import InputError

# A smaller fit is never refused, so the device need not be asked about its memory.
_ALWAYS_FITS = 2**28

FEWER = "keep fewer variables"  # the usual cure


def fits_in_memory(needed: float) -> bool:
    """Whether the current device has room for this many bytes."""
    return needed <= _ALWAYS_FITS or needed <= devices.memory()


def check_memory(
    dataset: Dataset, bytes_per_entry: int, cure: str = FEWER, depth: int = 0, besides: int = 0
) -> None:
    """Refuse a problem whose (k, p, p) or (k, p, `depth`) arrays cannot fit, before any is made.

    It may need some bytes `besides`.
    """
    p = width(dataset.blocks[0])
    needed = bytes_per_entry * len(dataset.blocks) * p * (depth or p) + besides
    if not fits_in_memory(needed):
        raise InputError(
            f"{p:,} variables need about {needed / 1e9:,.0f} GB of memory, "
            f"and this device has {devices.memory() / 1e9:,.0f} GB. Variables belong in columns: "
            f"if yours are in rows, transpose the data. Otherwise {cure}."
        )
