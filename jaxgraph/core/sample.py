"""What the solvers see of the data: correlations, scales and sizes."""

from collections.abc import Hashable
from typing import NamedTuple

import jax.numpy as jnp
from jax.typing import DTypeLike

from jaxgraph.core.compiled import compiled
from jaxgraph.core.factor import log_determinant
from jaxgraph.core.linalg import outer, with_diagonal
from jaxgraph.core.status import Status, first_failure, flag
from jaxgraph.core.types import Array

# Rounding leaves the eigenvalues of a singular correlation matrix up to this far below zero.
EIGENVALUE_SLACK = 3e-4


class Labels(NamedTuple):
    """The names of the variables and of the groups, where the data had any."""

    variables: tuple[Hashable, ...] | None = None
    groups: tuple[Hashable, ...] | None = None


class Sample(NamedTuple):
    """k groups of p variables. A faulty sample holds identity matrices and says why in `code`."""

    correlation: Array  # (k, p, p)
    scale: Array  # (k, p) standard deviations
    n: Array  # (k,)
    code: Array
    unit_size: Array  # rows to an independent unit: a subject's times, or else 1

    @property
    def covariance(self) -> Array:
        """The covariance matrices, in the data's units."""
        return self.correlation * outer(self.scale)


def variance_floor(dtype: DTypeLike) -> float:
    """The residual variance of a standardised variable below which it is rounding error."""
    return 8e-6 if jnp.finfo(dtype).bits <= 32 else 1e-11


def duplicated(correlation: Array) -> Array:
    """Which pairs of distinct variables determine each other, as far as rounding can tell."""
    return with_diagonal(correlation**2 > 1 - variance_floor(correlation.dtype), False)


def indefinite(correlation: Array) -> Array:
    """Whether any group has a negative eigenvalue beyond rounding."""
    return jnp.isnan(log_determinant(with_diagonal(correlation, 1 + EIGENVALUE_SLACK))).any()


def assemble(
    correlation: Array, scale: Array, n: Array, unit_size: Array, *faults: Array
) -> Sample:
    """A sample whose `code` is its first fault, made harmless to the solvers if it has one."""
    code = first_failure(
        flag(~jnp.isfinite(scale).all(), Status.NON_FINITE_INPUT),
        flag((scale == 0).any(), Status.CONSTANT_COLUMN),
        *faults,
        flag(~(n >= 2).all(), Status.INVALID_SETTING),
    )
    sound = code == 0
    correlation = with_diagonal(jnp.where(sound, correlation, 0), 1)
    return Sample(correlation, jnp.where(sound, scale, 1), jnp.where(sound, n, 2), code, unit_size)


@compiled()
def standardize(data: Array) -> tuple[Array, Array, Array]:
    """Scores with mean 0 and variance 1 along the rows, with the scales and the means."""
    # Shifting by a row first makes a constant column exactly zero and spares digits.
    shifted = data - data[..., :1, :]
    offset = shifted.mean(-2, keepdims=True)
    centred = shifted - offset
    scale = jnp.sqrt((centred**2).mean(-2, keepdims=True))
    scores = centred / jnp.where(scale > 0, scale, 1)
    return scores, scale[..., 0, :], (data[..., :1, :] + offset)[..., 0, :]


@compiled()
def correlate(scores: Array) -> Array:
    """Correlation matrices of standardised scores, shaped (..., n, p)."""
    return (scores.mT / scores.shape[-2]) @ scores
