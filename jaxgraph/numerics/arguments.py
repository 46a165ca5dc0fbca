"""The convention of the public solvers: one matrix or several, in any type of float."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxgraph.backend.types import Array, refuse_symbolic
from jaxgraph.numerics.linalg import diagonal, outer, with_diagonal

T = TypeVar("T")


def as_floats(values: ArrayLike) -> Array:
    """Half precision and integers become float32."""
    values = jnp.asarray(values, jnp.promote_types(jnp.result_type(values), jnp.float32))
    refuse_symbolic(values)
    return values


def as_groups(matrices: ArrayLike) -> Array:
    """A (p, p) or (k, p, p) array, as (k, p, p) floats."""
    import chex  # it takes longer to import than a stored fit does to run

    matrices = as_floats(matrices)
    chex.assert_rank(matrices, {2, 3})
    chex.assert_axis_dimension(matrices, -2, matrices.shape[-1])
    return matrices.reshape(-1, *matrices.shape[-2:])


def like(matrices: Array, values: Any) -> Any:
    """Every leaf of `values`, in the type of `matrices`."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, matrices.dtype), values)


def per_group(matrices: Array, values: ArrayLike | None, usual: float = 1) -> Array:
    """One number, or one for each of (k, p, p) `matrices`, as a (k,) array."""
    return jnp.broadcast_to(like(matrices, usual if values is None else values), (len(matrices),))


def regression_units(covariance: ArrayLike, nodes: Array | None) -> tuple[Array, Array, Array]:
    """The (k, p, p) correlations, the nodes' (k, m) scales, and the (k, m, p) units of slopes."""
    matrices = as_groups(covariance)
    scale = jnp.sqrt(diagonal(matrices))
    own = scale if nodes is None else scale[:, nodes]
    return with_diagonal(matrices / outer(scale), 1), own, own[..., None] / scale[:, None]


def as_given(given: ArrayLike, solution: T, *names: str) -> T:
    """If one matrix was `given`, the named arrays of a solution lose their axis of groups."""
    own: Any = solution
    dropped = {name: getattr(own, name)[0] for name in names if jnp.ndim(given) == 2}
    return own._replace(**dropped)  # type: ignore[no-any-return]
