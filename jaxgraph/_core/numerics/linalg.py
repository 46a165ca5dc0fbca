"""Linear algebra on stacks of matrices.

Where a function takes a `size`, only that many variables are real, and the rest are padding.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from jaxgraph._core import kernel
from jaxgraph._core.numerics.driver import Progress, begin, iterate
from jaxgraph._core.target import CPU, for_one_cpu
from jaxgraph._core.types import Array, Number


def inner(left: Array, right: Array) -> Array:
    """Inner products along the last axis, which is kept with length one.

    On a CPU, XLA runs a contraction many times faster than the same multiply-and-sum.
    """
    if kernel.in_kernel.value:
        return kernel.short_sum(left * right)
    return jnp.einsum("...i,...i->...", left, right)[..., None]


def total_inner(left: Array, right: Array) -> Array:
    """The sum of all entrywise products."""
    return inner(*jnp.broadcast_arrays(left, right)).sum()


def sum_groups(values: Array) -> Array:
    """Sum over the leading axis, which is kept with length one.

    A short sum is written out, so that it fuses with its neighbours. Past three groups, a product
    with a vector of ones is as quick and compiles sooner.
    """
    if len(values) > 3:
        if kernel.in_kernel.value:
            return kernel.across_groups(jnp.add, values)[None]
        return jnp.tensordot(jnp.ones((1, len(values)), values.dtype), values, 1)
    return sum((values[t : t + 1] for t in range(1, len(values))), values[:1])


def group_norm(values: Array) -> Array:
    """Euclidean norm over the leading axis, which is kept with length one."""
    return jnp.abs(values) if len(values) == 1 else jnp.sqrt(sum_groups(values**2))


def worst(values: Array) -> Array:
    """The largest of `values`, with NaN counted as infinite; some reductions would skip it."""
    return jnp.where(jnp.isnan(values), jnp.inf, values).max()


def diagonal(matrices: Array) -> Array:
    """The diagonal of each matrix."""
    return jnp.diagonal(matrices, axis1=-2, axis2=-1)


def with_diagonal(matrices: Array, values: Number) -> Array:
    """`matrices` with `values`, a number or one vector a matrix, on the diagonal."""
    values = jnp.asarray(values, matrices.dtype)
    on_diagonal = jnp.eye(matrices.shape[-1], dtype=bool)
    return jnp.where(on_diagonal, values[..., None] if values.ndim else values, matrices)


def inverse_diagonal(matrices: Array) -> Array:
    """The inverse of each matrix's diagonal. Of a covariance, the best precision with no edges."""
    return with_diagonal(jnp.zeros_like(matrices), 1 / diagonal(matrices))


def outer(vectors: Array) -> Array:
    """Each vector's outer product with itself, symmetric to the last bit."""
    return vectors[..., :, None] * vectors[..., None, :]


def average_with_transpose(matrices: Array) -> Array:
    """The symmetric part of each matrix."""
    here, there = _with_transpose(matrices)
    return (here + there) / 2


def keep_smaller(matrices: Array) -> Array:
    """Of entries (i, j) and (j, i), keep the one of smaller magnitude; their mean in a tie."""
    here, there = _with_transpose(matrices)
    own, other = jnp.abs(here), jnp.abs(there)
    return jnp.where(own < other, here, jnp.where(other < own, there, (here + there) / 2))


def _with_transpose(matrices: Array) -> tuple[Array, Array]:
    """The barriers keep XLA from computing the two with different roundings."""
    matrices = lax.optimization_barrier(matrices)
    # Fused with its use, the transpose of a matrix beyond the cache is read one entry at a time.
    if for_one_cpu() and matrices.shape[-1] ** 2 > CPU.entries:
        return matrices, kernel.computed_once(matrices.mT)
    return matrices, lax.optimization_barrier(matrices.mT)


def residuals(correlation: Array, nodes: Array, coefficients: Array) -> tuple[Array, Array]:
    """The covariance of each node's residual with every variable, and its variance."""
    cross = correlation[:, nodes]
    residual_covariance = cross - coefficients @ correlation
    return residual_covariance, 1 - inner(coefficients, cross + residual_covariance)


def regression_precision(coefficients: Array, variance: Array) -> Array:
    """The rows of a precision matrix that node-wise regressions imply; not yet symmetric."""
    return with_diagonal(0 - coefficients, 1) / variance[..., None]


def unit_diagonal(matrices: Array) -> Array:
    """Rescale rows and columns alike, so that a positive diagonal becomes one."""
    return matrices * outer(lax.rsqrt(diagonal(matrices)))


def positive_part(matrices: Array) -> Array:
    """Each symmetric matrix without its negative eigenvalues, by products alone.

    The scaled Newton–Schulz iteration takes every eigenvalue to its sign, if it is at least √eps of
    the largest. A smaller one is out by less than its size.
    """
    matrices, scales = average_with_transpose(matrices), []
    eps = float(jnp.finfo(matrices.dtype).eps)
    lowest = math.sqrt(eps)
    while lowest < 1 - 100 * eps:
        # Just short of the best scale, at which rounding could turn the largest eigenvalue's sign.
        scales.append(max(0.99 * math.sqrt(3 / (1 + lowest + lowest**2)), 1))
        lowest *= scales[-1] * (3 - (scales[-1] * lowest) ** 2) / 2

    def sharpen(sign: Array, scale: Array) -> tuple[Array, None]:
        return scale * (3 * sign - scale**2 * (sign @ sign @ sign)) / 2, None

    bound = jnp.square(matrices @ matrices).sum((-2, -1), keepdims=True) ** 0.25 + eps
    sign, _ = lax.scan(sharpen, matrices / bound, jnp.array(scales, matrices.dtype))
    # Projecting on both sides squares the error that the negative eigenvalues leave.
    projector = (sign + jnp.eye(sign.shape[-1], dtype=sign.dtype)) / 2
    return projector @ matrices @ projector


def conjugate_gradients(
    apply: Callable[[Array], Array],
    target: Array,
    *,
    tol: Number,
    max_iter: Number,
    dot: Callable[[Array, Array], Array] = inner,
    precondition: Callable[[Array], Array] = lambda remainder: remainder,
) -> Array:
    """Solve `apply(x) = target` for a positive semidefinite operator.

    `dot` says which entries form one system: by default each vector along the last axis. A
    system stops moving once the norm of its residual is within `tol`. `precondition` applies
    an approximate inverse of the operator, and that norm is then measured in it.
    """
    State = tuple[Array, Array, Array, Array]

    def advance(state: State, _: Array) -> Progress[State]:
        solution, remainder, direction, size = state
        image = apply(direction)
        curvature = dot(direction, image)
        moving = (size > tol**2) & (curvature > 0)
        step = jnp.where(moving, size / curvature, 0)
        remainder = remainder - step * image
        guess = precondition(remainder)
        new_size = jnp.where(moving, jnp.maximum(dot(remainder, guess), 0), 0)
        turn = jnp.where(moving, new_size / size, 0)
        state = solution + step * direction, remainder, guess + turn * direction, new_size
        return Progress(state, jnp.sqrt(new_size.max()), jnp.int32(1))

    guess = precondition(target)
    size = dot(target, guess)
    start = begin((jnp.zeros_like(target), target, guess, size), jnp.sqrt(size.max()))
    return iterate(advance, start, tol=tol, max_iter=max_iter).state[0]


def variance_floor(dtype: DTypeLike) -> float:
    """The residual variance of a standardised variable below which it is rounding error."""
    # About 64 roundings of float32. float64 is limited by the conditioning of the regression.
    return 8e-6 if jnp.finfo(dtype).bits <= 32 else 1e-11


def count_of(size: Array | None, room: int, dtype: DTypeLike) -> Array:
    """The number of real variables, on an axis of length `room`."""
    return np.asarray(room, dtype) if size is None else size.astype(dtype)  # type: ignore[return-value]


def on_real(values: Array, size: Array | None, other: Number = 0) -> Array:
    """`values`, with `other` past the real entries of the last axis."""
    return values if size is None else jnp.where(jnp.arange(values.shape[-1]) < size, values, other)


def on_real_pairs(matrices: Array, size: Array | None, diagonal: float = 0) -> Array:
    """`matrices`, with zeros and `diagonal` outside the block of the real variables."""
    if size is None:
        return matrices
    place = jnp.arange(matrices.shape[-1])
    other = (diagonal * (place[:, None] == place)).astype(matrices.dtype)
    return jnp.where(jnp.maximum(place[:, None], place) < size, matrices, other)


def count_edges(precision: Array) -> Array:
    """The edges of each group."""
    return with_diagonal(precision != 0, False).sum((-2, -1)) // 2
