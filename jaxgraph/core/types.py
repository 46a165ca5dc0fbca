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


def is_traced(*values: object) -> bool:
    """Whether any leaf of `values` is being traced, so that its value cannot be read."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))
