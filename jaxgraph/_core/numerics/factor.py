"""Factorisations and inverses of stacks of symmetric matrices.

On a CPU, one threaded LAPACK call leaves its threads spinning, which halves the speed of the
XLA operations after it. So matrices are halved, by matrix products, until the blocks are too
small for LAPACK to use threads.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxgraph._core.blocks import with_derivative_of
from jaxgraph._core.deferred import deferred
from jaxgraph._core.numerics.driver import Progress, begin, iterate
from jaxgraph._core.numerics.linalg import diagonal, inner, with_diagonal
from jaxgraph._core.target import (
    by_hardware,
    by_platform,
    map_replicates,
    never_batched,
    with_own_rules,
)
from jaxgraph._core.types import Array

# For each size of float, in bytes: the relative width at which bisection for an eigenvalue ends.
_BRACKET = {4: 1e-6, 8: 1e-10}


def for_each_matrix(function: Callable[[Array], Any]) -> Callable[[Array], Any]:
    """Extend a LAPACK-backed function of one matrix to stacks, as a loop on a CPU.

    jaxlib spreads a batched LAPACK call over the thread pool and blocks a pool thread to wait
    for it, so as many concurrent calls as there are cores deadlock. Accelerators stay batched.
    """

    def stacked(single: Callable[[Array], Any], matrices: Array) -> Any:
        if matrices.ndim == 2:
            return single(matrices)
        if len(matrices) == 1:
            return jax.tree.map(lambda x: x[None], stacked(single, matrices[0]))
        return map_replicates(partial(stacked, single), matrices)

    together, in_turn = partial(stacked, function), partial(stacked, never_batched(function))
    return with_derivative_of(
        together, deferred(partial(by_hardware, cpu=in_turn, default=together))
    )


def _cholesky(matrix: Array) -> Array:
    return lax.linalg.cholesky(matrix, symmetrize_input=False)


cholesky = for_each_matrix(_cholesky)
eigh = for_each_matrix(lambda matrix: jnp.linalg.eigh(matrix, symmetrize_input=False))
eigenvalues = for_each_matrix(lambda matrix: jnp.linalg.eigvalsh(matrix))


@for_each_matrix
def inverse_factor(matrix: Array) -> Array:
    """L⁻¹, where the matrix is L Lᵀ; NaN unless it is positive definite."""
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return lax.linalg.triangular_solve(_cholesky(matrix), identity, left_side=True, lower=True)


@jax.custom_jvp
@with_own_rules
def inverse(matrices: Array) -> Array:
    """The inverse of each matrix; NaN unless it is positive definite."""
    factor = inverse_factor(matrices)
    return jnp.asarray(factor.mT @ factor)


@inverse.defjvp
@with_own_rules
def _inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverted = inverse(*primals)
    return inverted, -inverted @ tangents[0] @ inverted


@jax.custom_jvp
def log_determinant(matrices: Array) -> Array:
    """The log-determinant of each matrix; NaN unless it is positive definite."""
    return 2 * jnp.log(diagonal(cholesky(matrices))).sum(-1)


@log_determinant.defjvp
def _log_determinant_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return log_determinant(*primals), (inverse(*primals) * tangents[0]).sum((-2, -1))


@jax.custom_jvp
def smallest_eigenvalue(matrices: Array) -> Array:
    """For each matrix of unit diagonal, a tight lower bound that Cholesky's factorisation proves.

    It is found by bisection from Gershgorin's, since cuSOLVER's `eigh` fails on large matrices.
    """

    def progress(low: Array, high: Array) -> Progress[tuple[Array, Array]]:
        return begin((low, high), jnp.nanmax((high - low) / (2 - low)))

    def halve(bounds: tuple[Array, Array], _: Array) -> Progress[tuple[Array, Array]]:
        middle = (bounds[0] + bounds[1]) / 2
        below = jnp.isfinite(log_determinant(with_diagonal(matrices, 1 - middle[..., None])))
        return progress(jnp.where(below, middle, bounds[0]), jnp.where(below, bounds[1], middle))

    lowest = 2 - jnp.abs(matrices).sum(-1).max(-1)
    start, tol = progress(lowest, jnp.ones_like(lowest)), _BRACKET[matrices.dtype.itemsize]
    return iterate(halve, start, tol=tol, max_iter=200).state[0]


@smallest_eigenvalue.defjvp
@with_own_rules
def _smallest_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # Just below an eigenvalue, the resolvent's square is a multiple of the projector on its vector.
    value = smallest_eigenvalue(*primals)
    shift = value - 16 * _BRACKET[value.dtype.itemsize] * (2 - value)
    resolvent = inverse(with_diagonal(*primals, 1 - shift[..., None]))
    square = resolvent @ resolvent
    return value, (square * tangents[0]).sum((-2, -1)) / diagonal(square).sum(-1)


def from_spectrum(values: Array, vectors: Array) -> Array:
    """The matrices with these eigenvalues and eigenvectors."""
    return (vectors * values[..., None, :]) @ vectors.mT


def inverse_and_log_determinant(matrices: Array) -> tuple[Array, Array]:
    """Invert (k, p, p) matrices, reading only their lower triangles, and give each one's log det.

    Both are NaN for a matrix that is not positive definite.
    """
    return by_platform(matrices, cpu=_on_cpu, default=_at_once)


def _at_once(matrices: Array) -> tuple[Array, Array]:
    return _from_factor(inverse_factor(matrices))[1:]


def _from_factor(factor: Array) -> tuple[Array, Array, Array]:
    return factor, factor.mT @ factor, -2 * jnp.log(diagonal(factor)).sum(-1)


def _on_cpu(matrices: Array) -> tuple[Array, Array]:
    p = matrices.shape[-1]
    # The largest block that OpenBLAS factors on one thread, once `_by_halves` has doubled it.
    largest = 63 if matrices.dtype.itemsize == 4 else 31
    depth = max(math.ceil(math.log2(p / largest)), 0)
    size = math.ceil(p / 2**depth) * 2**depth
    if size > p:
        identity = jnp.eye(size, dtype=matrices.dtype) + jnp.zeros_like(matrices[:, :1, :1])
        matrices = lax.dynamic_update_slice(identity, matrices, (0, 0, 0))
    _, inverse, log_determinant = _by_halves(matrices, depth)
    return inverse[:, :p, :p], log_determinant


def _by_halves(matrices: Array, depth: int) -> tuple[Array, Array, Array]:
    """L⁻¹, the inverse and the log-determinant, where the matrix is L Lᵀ."""
    size = matrices.shape[-1]
    if depth == 0:
        # Factoring [[A, I], [I, cI]] leaves L⁻ᵀ in its corner, with no triangular solve.
        identity = jnp.zeros_like(matrices) + jnp.eye(size, dtype=matrices.dtype)
        bordered = jnp.block([[matrices, identity], [identity, 1e30 * identity]])
        return _from_factor(cholesky(bordered)[:, size:, :size].mT)
    half = size // 2

    def eliminate(factor: Array) -> tuple[Array, Array]:
        link = matrices[:, half:, :half] @ factor.mT
        return matrices[:, half:, half:] - link @ link.mT, link @ factor

    # Both halves pass through one loop body, so the program grows with the depth alone.
    def visit(
        state: tuple[Array, Array], first: Array
    ) -> tuple[tuple[Array, Array], tuple[Array, ...]]:
        parts = _by_halves(state[0], depth - 1)
        return lax.cond(first, eliminate, lambda _: state, parts[0]), parts

    first_block = matrices[:, :half, :half]
    (_, slopes), halves = lax.scan(visit, (first_block, first_block), jnp.array([True, False]))
    (top, low), (top_inverse, low_inverse), log_determinants = halves
    corner = -(low @ slopes)
    side = -(low_inverse @ slopes)
    factor = jnp.block([[top, jnp.zeros_like(top)], [corner, low]])
    inverse = jnp.block([[top_inverse - slopes.mT @ side, side.mT], [side, low_inverse]])
    return factor, inverse, log_determinants.sum(0)


def gaussian_loss(covariance: Array, precision: Array) -> Array:
    """tr SΩ − log det Ω for each group; infinite where Ω is not positive definite."""
    loss = inner(covariance, precision).sum((-2, -1)) - log_determinant(precision)
    return jnp.where(jnp.isnan(loss), jnp.inf, loss)
