"""Errors and recovery rates. Each takes `(estimate, truth)` and keeps any leading axes.

Graphs may be given as precision matrices or as adjacency matrices; the diagonal is ignored.
"""

import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxgraph._core.launch import compiled
from jaxgraph._core.numerics.factor import eigenvalues, inverse_factor
from jaxgraph._core.numerics.linalg import with_diagonal
from jaxgraph._core.types import Array

__all__ = [
    "entropy_loss",
    "false_discovery_rate",
    "false_negative_rate",
    "false_positive_rate",
    "frobenius_error",
    "hamming_error",
    "l1_error",
    "matthews_correlation",
    "max_error",
    "quadratic_loss",
    "roc_area",
    "spectral_error",
]


def frobenius_error(estimate: ArrayLike, truth: ArrayLike) -> Array:
    """The root of the summed squared errors.

    Args:
        estimate: What was estimated. Any leading axes are kept.
        truth: What it should be, in a shape that broadcasts with it.

    >>> import jax, numpy as np, jaxgraph as jg
    >>> round(float(jg.metrics.frobenius_error(2 * np.eye(2), np.eye(2))), 2)
    1.41
    """
    return jnp.sqrt((jnp.subtract(estimate, truth) ** 2).sum((-2, -1)))


@compiled()
def spectral_error(estimate: ArrayLike, truth: ArrayLike) -> Array:
    """The largest singular value of the error.

    Args:
        estimate: What was estimated. Any leading axes are kept.
        truth: What it should be, in a shape that broadcasts with it.

    >>> import jax, numpy as np, jaxgraph as jg
    >>> round(float(jg.metrics.spectral_error(2 * np.eye(2), np.eye(2))), 2)
    1.0
    """
    error = jnp.subtract(estimate, truth) * 1.0
    return jnp.sqrt(eigenvalues(error.mT @ error)[..., -1])


def l1_error(estimate: ArrayLike, truth: ArrayLike) -> Array:
    """The matrix 1-norm of the error: its largest absolute column sum.

    Args:
        estimate: What was estimated. Any leading axes are kept.
        truth: What it should be, in a shape that broadcasts with it.

    >>> import jax, numpy as np, jaxgraph as jg
    >>> round(float(jg.metrics.l1_error(np.ones((2, 2)), np.eye(2))), 2)
    1.0
    """
    return jnp.abs(jnp.subtract(estimate, truth)).sum(-2).max(-1)


def max_error(estimate: ArrayLike, truth: ArrayLike) -> Array:
    """The largest absolute error in any entry.

    Args:
        estimate: What was estimated. Any leading axes are kept.
        truth: What it should be, in a shape that broadcasts with it.

    >>> import jax, numpy as np, jaxgraph as jg
    >>> round(float(jg.metrics.max_error(3 * np.eye(2), np.eye(2))), 2)
    2.0
    """
    return jnp.abs(jnp.subtract(estimate, truth)).max((-2, -1))


def _confusion(estimate: ArrayLike, truth: ArrayLike) -> tuple[Array, ...]:
    """Counts of true positives, false positives, false negatives and true negatives."""
    found, real = jnp.abs(estimate) > 0, jnp.abs(truth) > 0
    cells = found & real, found & ~real, ~found & real, ~found & ~real
    return tuple(with_diagonal(cell, False).sum((-2, -1)) / 2 for cell in cells)


def _share(part: Array, whole: Array) -> Array:
    return part / jnp.where(whole > 0, whole, 1)


def false_positive_rate(estimate: ArrayLike, truth: ArrayLike) -> Array:
    """The share of absent edges that were reported: one minus the specificity.

    Args:
        estimate: What was estimated. Any leading axes are kept.
        truth: What it should be, in a shape that broadcasts with it.

    >>> import jax, numpy as np, jaxgraph as jg
    >>> chain = np.eye(3, k=1) + np.eye(3, k=-1)
    >>> round(float(jg.metrics.false_positive_rate(np.ones((3, 3)), chain)), 2)
    1.0
    """
    _, false, _, absent = _confusion(estimate, truth)
    return _share(false, false + absent)


def false_negative_rate(estimate: ArrayLike, truth: ArrayLike) -> Array:
    """The share of true edges that were missed: one minus the sensitivity.

    Args:
        estimate: What was estimated. Any leading axes are kept.
        truth: What it should be, in a shape that broadcasts with it.

    >>> import jax, numpy as np, jaxgraph as jg
    >>> chain = np.eye(3, k=1) + np.eye(3, k=-1)
    >>> round(float(jg.metrics.false_negative_rate(np.eye(3), chain)), 2)
    1.0
    """
    found, _, missed, _ = _confusion(estimate, truth)
    return _share(missed, found + missed)


def false_discovery_rate(estimate: ArrayLike, truth: ArrayLike) -> Array:
    """The share of reported edges that are false; zero if none were reported.

    Args:
        estimate: What was estimated. Any leading axes are kept.
        truth: What it should be, in a shape that broadcasts with it.

    >>> import jax, numpy as np, jaxgraph as jg
    >>> chain = np.eye(3, k=1) + np.eye(3, k=-1)
    >>> round(float(jg.metrics.false_discovery_rate(np.ones((3, 3)), chain)), 2)
    0.33
    """
    found, false, _, _ = _confusion(estimate, truth)
    return _share(false, found + false)


def matthews_correlation(estimate: ArrayLike, truth: ArrayLike) -> Array:
    """The correlation between reported and true edges; zero if either is constant.

    Args:
        estimate: What was estimated. Any leading axes are kept.
        truth: What it should be, in a shape that broadcasts with it.

    >>> import jax, numpy as np, jaxgraph as jg
    >>> chain = np.eye(3, k=1) + np.eye(3, k=-1)
    >>> round(float(jg.metrics.matthews_correlation(1 - chain, chain)), 2)
    -1.0
    """
    found, false, missed, absent = _confusion(estimate, truth)
    spread = jnp.sqrt((found + false) * (absent + missed)) * jnp.sqrt(
        (found + missed) * (absent + false)
    )
    return _share(found * absent - false * missed, spread)


def roc_area(score: ArrayLike, truth: ArrayLike) -> Array:
    """The chance that a true edge outscores an absent one, with ties counted as half.

    Args:
        score: (..., p, p), higher where an edge is more likely.
        truth: What it should be, in a shape that broadcasts with it.

    >>> import jax, numpy as np, jaxgraph as jg
    >>> chain = np.eye(3, k=1) + np.eye(3, k=-1)
    >>> round(float(jg.metrics.roc_area(0.3 * chain, chain)), 2)
    1.0
    """

    def area(score: Array, truth: Array) -> Array:
        upper = jnp.triu_indices(len(score), 1)
        score, real = score[upper], truth[upper] != 0
        absent = jnp.sort(jnp.where(real, jnp.inf, score))
        beaten = (jnp.searchsorted(absent, score) + jnp.searchsorted(absent, score, "right")) / 2
        return jnp.where(real, jnp.minimum(beaten / (~real).sum(), 1), 0).sum() / real.sum()

    return jnp.asarray(jnp.vectorize(area, signature="(p,p),(p,p)->()")(score, truth))


def _whitened(estimate: ArrayLike, truth: ArrayLike) -> Array:
    """A symmetric matrix with the eigenvalues of `inverse(truth) @ estimate`."""
    factor = inverse_factor(jnp.asarray(truth) * 1.0)
    return jnp.asarray(factor @ estimate @ factor.mT)


@compiled()
def entropy_loss(estimate: ArrayLike, truth: ArrayLike) -> Array:
    """tr A − log det A − p, with A = truth⁻¹·estimate; NaN for an indefinite estimate.

    Args:
        estimate: What was estimated. Any leading axes are kept.
        truth: What it should be, in a shape that broadcasts with it.

    >>> import jax, numpy as np, jaxgraph as jg
    >>> round(float(jg.metrics.entropy_loss(2 * np.eye(2), np.eye(2))), 2)
    0.61
    """
    excess = eigenvalues(_whitened(estimate, truth)) - 1
    return jnp.sum(excess - jnp.log1p(excess), -1)


@compiled()
def quadratic_loss(estimate: ArrayLike, truth: ArrayLike) -> Array:
    """tr (A − I)², with A = truth⁻¹·estimate.

    Args:
        estimate: What was estimated. Any leading axes are kept.
        truth: What it should be, in a shape that broadcasts with it.

    >>> import jax, numpy as np, jaxgraph as jg
    >>> round(float(jg.metrics.quadratic_loss(2 * np.eye(2), np.eye(2))), 2)
    2.0
    """
    whitened = _whitened(estimate, truth)
    return frobenius_error(whitened, jnp.eye(whitened.shape[-1], dtype=whitened.dtype)) ** 2


def hamming_error(estimate: ArrayLike, truth: ArrayLike) -> Array:
    """How many entries of a vector have the wrong sign, with zero as a sign of its own.

    Args:
        estimate: What was estimated. Any leading axes are kept.
        truth: What it should be, in a shape that broadcasts with it.

    >>> import jax, numpy as np, jaxgraph as jg
    >>> int(jg.metrics.hamming_error(np.array([2, 0, -1]), np.array([1, 1, 1])))
    2
    """
    return (jnp.sign(estimate) != jnp.sign(truth)).sum(-1)
