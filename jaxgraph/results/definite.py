"""What a precision matrix implies, whether it is a possible one, and its repair if not."""

import jax.numpy as jnp
from jax import lax

from jaxgraph._core.blocks import count_by_rows
from jaxgraph._core.launch import compiled, padded
from jaxgraph._core.numerics.factor import log_determinant, smallest_eigenvalue
from jaxgraph._core.numerics.linalg import diagonal, outer, unit_diagonal, with_diagonal
from jaxgraph._core.types import Array, Definite, Number, Pairwise, PerVariable

# The smallest eigenvalue that a repair leaves, unless another is asked for.
USUAL_FLOOR = 0.05


@padded
@compiled()
def partial_correlation(precision: Definite) -> Pairwise:
    """−ω_ij / √(ω_ii ω_jj), held within ±1, with ones on the diagonal."""
    own = diagonal(precision)
    root = lax.rsqrt(jnp.where(own > 0, own, 1))
    # An edge that meets a diagonal entry that is not positive is given as ±1.
    partial = jnp.where(outer(own > 0), -precision * outer(root), -jnp.sign(precision))
    return with_diagonal(jnp.where(precision == 0, 0, partial).clip(-1, 1), 1)


@padded
@compiled()
def adjacency(precision: Definite) -> Pairwise:
    """True where there is an edge."""
    return with_diagonal(jnp.abs(precision) > 0, False)


@padded
@compiled()
def strength(precision: Definite) -> PerVariable:
    """For each variable, the sum of the magnitudes of its partial correlations."""
    return with_diagonal(jnp.abs(partial_correlation(precision)), 0).sum(-1)


@padded
@compiled()
def count_impossible(precision: Definite) -> Array:
    """How many pairs would have a partial correlation beyond ±1."""
    root = jnp.sqrt(jnp.maximum(diagonal(precision), 0))

    def beyond(rows: Array, places: Array) -> Array:
        apart = places[:, None] != jnp.arange(root.shape[-1])
        return (jnp.abs(rows) > root[..., places, None] * root[..., None, :]) & apart

    return count_by_rows(beyond, precision) // 2


@padded
@compiled()
def is_definite(precision: Definite) -> Array:
    """Whether each matrix is positive definite by more than rounding."""
    # At unit diagonal, an eigenvalue within 16 roundings of zero could have either sign.
    lowered = with_diagonal(unit_diagonal(precision), 1 - 16 * jnp.finfo(precision.dtype).eps)
    return jnp.isfinite(log_determinant(lowered)) & (diagonal(precision) > 0).all(-1)


@padded
@compiled()
def make_definite(precision: Definite, floor: Number, scale: PerVariable | None) -> Definite:
    """Shrink the off-diagonal of each matrix that is not positive definite.

    A diagonal entry that is not positive becomes that of an isolated variable, 1 / `scale`².
    """
    definite = is_definite(lax.stop_gradient(precision))

    def repair(precision: Array) -> Array:
        own = diagonal(precision)
        own = jnp.where(own <= 0, 1 if scale is None else scale**-2, own)
        # The identity stands in for a matrix that needs no repair, and takes no steps.
        unit = unit_diagonal(with_diagonal(precision, own)) * ~definite[..., None, None]
        smallest = smallest_eigenvalue(with_diagonal(unit, 1))[..., None, None]
        kept = jnp.minimum((1 - floor) / (1 - jnp.minimum(smallest, floor)), 1)
        return with_diagonal(jnp.where(definite[..., None, None], 1, kept) * precision, own)

    return lax.cond(definite.all(), lambda same: same, repair, precision)
