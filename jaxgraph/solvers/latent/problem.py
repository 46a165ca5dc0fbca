"""The latent problem, its best low-rank part for a given sparse one, and its certificate."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxgraph._core.numerics.factor import (
    eigh,
    from_spectrum,
    inverse_and_log_determinant,
    inverse_factor,
)
from jaxgraph._core.numerics.linalg import (
    average_with_transpose,
    diagonal,
    inverse_diagonal,
    total_inner,
    with_diagonal,
)
from jaxgraph._core.types import Array, Number
from jaxgraph.solvers.likelihood.penalties import SparseGroupPenalty
from jaxgraph.solvers.likelihood.problem import Likelihood


class Factors(NamedTuple):
    """Directions V, with VᵀΘ⁻¹V = I, along which hidden variables multiply the variance."""

    directions: Array  # (p, m)
    loadings: Array  # Θ⁻¹V
    image: Array  # (S − diag trace)·V
    gains: Array  # (m,) in ascending order; a direction is in use if its gain is above 1

    @property
    def used(self) -> Array:
        """The gains, with 1 for a direction that is not in use."""
        # A gain within 1e-4 of 1 is rounding.
        return jnp.where(self.gains > 1 + 1e-4, self.gains, 1)

    @property
    def low_rank(self) -> Array:
        """L."""
        return average_with_transpose(from_spectrum(1 - 1 / self.used, self.directions))

    @property
    def covariance(self) -> Array:
        """(Θ − L)⁻¹ − Θ⁻¹."""
        return from_spectrum(self.used - 1, self.loadings)


class Candidate(NamedTuple):
    """An answer with its certificate."""

    sparse: Array
    low_rank: Array
    rank: Array
    descent: Array  # (Θ − L)⁻¹ − S
    residual: Array


class LatentLikelihood(NamedTuple):
    """`tr S(Θ − L) − log det(Θ − L) + Σ sparsity·|Θ| + Σ trace·diag L`, with L ⪰ 0."""

    covariance: Array
    sparsity: Array  # (p, p)
    trace: Array  # (p,)
    size: Array | None = None  # of the variables that are not padding

    @property
    def lowered(self) -> Array:
        """S, with the trace penalty taken off its diagonal."""
        return with_diagonal(self.covariance, diagonal(self.covariance) - self.trace)

    @property
    def penalty(self) -> SparseGroupPenalty:
        """The penalty on Θ."""
        return SparseGroupPenalty(sparsity=self.sparsity)

    @property
    def as_group(self) -> Likelihood:
        """The problem as the graphical lassos' methods take it."""
        one = jnp.ones_like(self.trace[:1])
        return Likelihood(self.covariance[None], one, self.penalty, None, self.size, self.trace)

    def best_factors(
        self, inverse: Array, basis: Array, image: Array, ridge: Number = 0
    ) -> Factors:
        """The best L whose range lies in that of `basis`, for the Θ with this `inverse`.

        Its directions solve the eigenproblem `lowered·v = gain·Θ⁻¹v`, and `image` is
        `lowered @ basis`. `ridge` raises the diagonal of the basis's Gram matrix by that share, for
        columns that may be dependent.
        """
        loadings = inverse @ basis
        gram = basis.T @ loadings
        whitener = inverse_factor(with_diagonal(gram, (1 + ridge) * diagonal(gram) + 1e-30))
        whitener = jnp.nan_to_num(whitener)  # cuSOLVER's eigh is reported to fail on NaN
        small = whitener @ (basis.T @ image) @ whitener.T
        gains, vectors = eigh(jnp.nan_to_num(small))
        mixture = whitener.T @ vectors
        return Factors(basis @ mixture, loadings @ mixture, image @ mixture, gains)

    def blank(self) -> Candidate:
        """The empty graph, with no certificate."""
        zero = jnp.zeros_like(self.covariance)
        unknown = zero[0, 0] + jnp.inf
        return Candidate(inverse_diagonal(self.covariance), zero, jnp.int32(0), zero, unknown)

    def with_best_factors(self, sparse: Array, tol: Number) -> Candidate:
        """Certify Θ with its exact L. A strong factor magnifies an iterate's own errors."""
        inverse = inverse_and_log_determinant(sparse[None])[0][0]
        identity = jnp.eye(len(sparse), dtype=sparse.dtype)
        return self.certify(sparse, self.best_factors(inverse, identity, self.lowered), tol)

    def certify(self, sparse: Array, factors: Factors, tol: Number) -> Candidate:
        """Measure the violation from the two matrices alone.

        L is optimal exactly when a projected gradient step leaves it in place. As in the graphical
        lasso, a duality gap above ½ rules out convergence, since the problem may have no minimum.
        """
        low_rank = factors.low_rank
        inverse, log_determinant = inverse_and_log_determinant((sparse - low_rank)[None])
        descent = jnp.nan_to_num(inverse[0]) - self.covariance
        values, vectors = eigh(low_rank - descent - jnp.diag(self.trace))
        moved = jnp.abs(low_rank - from_spectrum(jnp.maximum(values, 0), vectors)).max()
        linear = total_inner(self.covariance, sparse) - total_inner(self.lowered, low_rank)
        gap = linear + total_inner(self.sparsity, jnp.abs(sparse)) - len(sparse)
        residual = jnp.maximum(self.penalty.violation(sparse, descent).max(), moved)
        residual = jnp.maximum(residual, jnp.where(jnp.abs(gap) > 0.5, 2 * tol, 0))
        residual = jnp.where(jnp.isfinite(log_determinant[0] + residual), residual, jnp.inf)
        rank = (factors.used > 1).sum(dtype=jnp.int32)
        return Candidate(sparse, low_rank, rank, descent, residual)
