"""Names for the kinds of value that cross the interface."""

from typing import Any, TypeAlias

import jax
import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = jax.Array
HostArray: TypeAlias = NDArray[Any]
AnyArray: TypeAlias = jax.Array | HostArray
# A setting: a Python number, or an array that may be traced.
Number: TypeAlias = float | int | np.number[Any] | jax.Array | HostArray

# Every fit asks about dozens of these, and flattening them as trees would be most of the cost.
_KNOWN = frozenset({bool, int, float, str, type(None), np.ndarray, np.float32, np.float64})


def is_traced(*values: object) -> bool:
    """Whether any leaf of `values` is being traced, so that its value cannot be read."""
    return not _KNOWN.issuperset(map(type, values)) and any(
        isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values)
    )
