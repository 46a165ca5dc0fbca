"""How a plain call runs: padding, the store of programs, threads and placement."""

from jaxgraph._core.launch.devices import as_array, is_traced, namespace
from jaxgraph._core.launch.padding import padded
from jaxgraph._core.launch.placement import placed
from jaxgraph._core.launch.program import compiled, in_stages, is_plain_call, launched, quick_first
from jaxgraph._core.launch.threads import progress, side_by_side

__all__ = [
    "as_array",
    "compiled",
    "in_stages",
    "is_plain_call",
    "is_traced",
    "launched",
    "namespace",
    "padded",
    "placed",
    "progress",
    "quick_first",
    "side_by_side",
]
