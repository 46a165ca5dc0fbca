"""Names for the kinds of value that cross the interface."""

from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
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


def namespace(*values: object) -> Any:
    """`jax.numpy` if any of `values` is traced, and otherwise NumPy, which compiles nothing."""
    return jnp if is_traced(*values) else np


def as_array(values: AnyArray) -> Array:
    """`jnp.asarray`, which would compile a program for each new shape."""
    return values if isinstance(values, jax.Array) else jax.device_put(values)
