"""Factorisations of stacks of symmetric matrices."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxgraph.backend.blocks import with_derivative_of
from jaxgraph.backend.deferred import deferred
from jaxgraph.backend.rules import with_own_rules
from jaxgraph.backend.target import by_hardware, map_replicates, never_batched
from jaxgraph.backend.types import Array
from jaxgraph.numerics.driver import Progress, begin, iterate
from jaxgraph.numerics.linalg import diagonal, with_diagonal

# By bytes an entry: the relative width at which the bisection for an eigenvalue ends.
_BRACKET, _MOST_HALVINGS = {4: 1e-6, 8: 1e-10}, 200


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


def _inverse_factor(matrix: Array) -> Array:
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return lax.linalg.triangular_solve(_cholesky(matrix), identity, left_side=True, lower=True)


eigh = for_each_matrix(lambda matrix: jnp.linalg.eigh(matrix, symmetrize_input=False))
eigenvalues = for_each_matrix(lambda matrix: jnp.linalg.eigvalsh(matrix))
# L⁻¹, where the matrix is L Lᵀ; NaN unless it is positive definite.
inverse_factor = for_each_matrix(_inverse_factor)
cholesky = for_each_matrix(_cholesky)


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
    return iterate(halve, start, tol=tol, max_iter=_MOST_HALVINGS).state[0]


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
