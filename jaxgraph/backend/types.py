"""Names for the kinds of value that cross the interface."""

from typing import Any, TypeAlias

import jax
import jax.export
import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = jax.Array
HostArray: TypeAlias = NDArray[Any]
AnyArray: TypeAlias = jax.Array | HostArray
# A setting: a Python number, or an array that may be traced.
Number: TypeAlias = float | int | np.number[Any] | jax.Array | HostArray


def as_key(key: Any) -> Array:
    """A random key, from a key or a whole number. None stands for 0."""
    typed = hasattr(key, "dtype") and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)
    return key if typed or np.ndim(key) else jax.random.key(0 if key is None else key)  # type: ignore[no-any-return]


def refuse_symbolic(*arrays: Array) -> None:
    """Raise if `jax.export` has left a size open."""
    if any(jax.export.is_symbolic_dim(size) for x in arrays for size in x.shape):
        raise TypeError(
            "jaxgraph chooses its methods, blocks and working sets by the numbers of rows, "
            "variables and groups, so those cannot be symbolic. Export one program for each size. "
            "The number of replicates under jax.vmap may be symbolic."
        )
