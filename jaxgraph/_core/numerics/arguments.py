"""The conventions of the solvers' arguments.

A covariance is one matrix or several, in any type. A penalty is one number, or a matrix in which 0
frees a pair and infinity forbids it.
"""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxgraph._core.deferred import jit
from jaxgraph._core.numerics.linalg import average_with_transpose, diagonal, outer, with_diagonal
from jaxgraph._core.types import Array, Number, refuse_symbolic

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


def forbidden(penalty: Array) -> Array:
    """The pairs that (p, p) matrices rule out."""
    return with_diagonal(jnp.isinf(penalty) | jnp.isinf(penalty.mT), False)


def finite_part(penalty: Array) -> Array:
    """With zeros for its infinities."""
    return jnp.where(jnp.isinf(penalty), 0, penalty)


def capped_penalty(penalty: Number | None, large: Number, units: Number = 1) -> Array:
    """`penalty` times `units`, with the finite `large` in place of infinity, since ∞·0 is NaN.

    If `large` exceeds every gradient that the loss can have, the answer is exactly the same.
    """
    given = jnp.asarray(penalty)
    if not given.ndim:
        return jnp.where(jnp.isinf(given), large, finite_part(given) * units)
    finite = average_with_transpose(finite_part(given))
    return jnp.where(forbidden(given), large, finite * units)


@jit()
def typical(penalty: Number) -> Array:
    """The median over the pairs that are neither free nor forbidden; 1 if there are none."""
    given = jnp.asarray(penalty)
    if not given.ndim:
        return given
    counted = with_diagonal((given > 0) & jnp.isfinite(given), False)
    return jnp.where(counted.any(), jnp.nanmedian(jnp.where(counted, given, jnp.nan)), 1)
