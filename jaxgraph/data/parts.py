"""Join standardised groups into one `Sample`."""

from typing import Annotated, Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxgraph._core.launch import compiled, is_plain_call, padded
from jaxgraph._core.numerics.linalg import average_with_transpose
from jaxgraph._core.status import Status, flag
from jaxgraph._core.types import AnyArray, Array, HostArray, Layout, Scores, Size
from jaxgraph.data.sample import Sample, assemble, correlate, determines, duplicated, indefinite

# NumPy makes correlations that take up to so many multiplications, the second number at a time.
# More at once would wake its BLAS's threads, which then spin for 0.1 s beside the solver.
_MOST_ON_HOST, _ONE_THREAD = 2**22, 200_000
# It also makes those of any table this narrow, which would take longer to copy to a device.
_NARROW = 64


class Part(NamedTuple):
    """One group, standardised: it has scores, a correlation matrix, or both."""

    scores: Scores | None
    correlation: Annotated[AnyArray, Layout("pp", diagonal=1)] | None
    scale: Annotated[AnyArray, Layout("p", fill=1)]
    n: Any
    weights: Annotated[AnyArray, Layout("n")] | None = None


def combine(parts: list[Part], unit_size: Any, semidefinite: bool, distinct: bool) -> Sample:
    """The sample. Its code says so if it is not `semidefinite` or `distinct` as asked."""
    return _on_host(parts, unit_size, distinct) or _combine(
        parts, unit_size, semidefinite, distinct
    )


@compiled()
def correlations_of(parts: list[Part]) -> Array:
    """The (k, p, p) correlations, faults and all."""
    parts = [
        x
        if x.weights is None
        else x._replace(scores=jnp.sqrt(x.weights)[:, None] * jnp.asarray(x.scores))
        for x in parts
    ]
    shapes = {
        None if x.scores is None or x.correlation is not None else x.scores.shape for x in parts
    }
    if len(shapes) == 1 and None not in shapes:
        return correlate(
            jnp.stack([jnp.asarray(part.scores) for part in parts]),
            jnp.stack([part.n for part in parts]),
        )
    return jnp.stack(list(map(_correlation_of, parts)))


def _correlation_of(part: Part) -> Array:
    if part.correlation is None:
        return correlate(jnp.asarray(part.scores), part.n)
    given = jnp.asarray(part.correlation)
    return average_with_transpose(given) if part.scores is None else given


def _scales_and_sizes(parts: list[Part]) -> tuple[Array, Array]:
    return jnp.stack([part.scale for part in parts]), jnp.stack([part.n for part in parts])


def _on_host(parts: list[Part], unit_size: Any, distinct: bool) -> Sample | None:
    """The sample of sound rows, if NumPy finishes it before a program could have started."""
    each: list[Any] = [part.scores for part in parts]
    if not is_plain_call() or not all(isinstance(x, np.ndarray) for x in each):
        return None
    if sum(x.size * x.shape[1] for x in each) > _MOST_ON_HOST and each[0].shape[1] > _NARROW:
        return None
    scale, n = np.array([x.scale for x in parts]), np.array([x.n for x in parts])
    correlation, p = np.array([_products(x) / x.n for x in parts]), scale.shape[1]
    diagonals = correlation.reshape(-1, p * p)[:, :: p + 1]
    diagonals[:] = 0
    if distinct and determines(correlation).any():  # type: ignore[arg-type]
        return None
    diagonals[:] = 1
    sound = np.isfinite(scale).all() and scale.all() and n.min() >= 2
    return Sample(correlation, scale, n, np.int32(0), unit_size) if sound else None  # type: ignore[arg-type]


def _products(part: Part) -> HostArray:
    scores: Any = part.scores
    if part.weights is not None:
        scores = np.sqrt(part.weights)[:, None] * scores
    step = max(_ONE_THREAD // scores.shape[1] ** 2, 1)
    blocks = (scores[first : first + step] for first in range(0, len(scores), step))
    return np.asarray(sum((block.T @ block for block in blocks), np.zeros(1)), scores.dtype)


@padded
@compiled("semidefinite", "distinct")
def _combine(
    parts: list[Part], unit_size: Array, semidefinite: bool, distinct: bool, size: Size = None
) -> Sample:
    correlation, found = correlations_of(parts), []
    if semidefinite:
        found.append(flag(indefinite(correlation), Status.INDEFINITE_COVARIANCE))
    if distinct:
        found.append(flag(duplicated(correlation).any(), Status.DUPLICATE_COLUMNS))
    return assemble(correlation, *_scales_and_sizes(parts), unit_size, *found, size=size)


@compiled()
def without_correlations(parts: list[Part], unit_size: Array) -> Sample:
    """The sample for a method that works from the rows."""
    none = jnp.zeros((len(parts), 0, 0), parts[0].scale.dtype)
    return assemble(none, *_scales_and_sizes(parts), unit_size, size=None)
