"""Folds, subsamples and bootstraps, and an estimator's fits to them in batches."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgraph.core.compiled import compiled
from jaxgraph.core.linalg import outer, unit_diagonal
from jaxgraph.core.observations import Observations
from jaxgraph.core.status import ConvergenceWarning
from jaxgraph.core.types import Array, is_traced
from jaxgraph.inputs.messages import warn
from jaxgraph.inputs.settings import cast
from jaxgraph.select._criteria import gaussian_loss

_BATCH_ENTRIES = 2**18
# For each group, (resamples, units): how many times each unit is taken.
Counts = list[Array]
Measure = Callable[[Any, Any, Observations, Counts], Array]


def _keys(key: Array | None, sizes: Sequence[int]) -> Iterator[tuple[Array, int]]:
    keys = jax.random.split(jax.random.key(0) if key is None else key, len(sizes))
    return zip(keys, sizes, strict=True)


def folds_of(key: Array | None, sizes: Sequence[int], folds: int) -> Counts:
    """The training part of each fold."""
    fold = jnp.arange(folds)[:, None]
    return [jax.random.permutation(own, n) % folds != fold for own, n in _keys(key, sizes)]


def subsamples_of(key: Array | None, sizes: Sequence[int], count: int) -> Counts:
    """Draws without replacement of min(10√n, 0.8n) units, as StARS advises."""
    return [
        jax.random.permutation(own, jnp.tile(jnp.arange(n), (count, 1)), 1, independent=True)
        < int(min(10 * n**0.5, 0.8 * n))
        for own, n in _keys(key, sizes)
    ]


def bootstraps_of(key: Array | None, sizes: Sequence[int], count: int) -> Counts:
    """Draws with replacement, within each group."""
    return [
        jax.vmap(lambda row, n=n: jnp.bincount(row, length=n))(
            jax.random.randint(own, (count, n), 0, n)
        )
        for own, n in _keys(key, sizes)
    ]


def edges_found(estimator: Any, fit: Any, observations: Observations, counts: Counts) -> Array:
    """The graph, as numbers that can be averaged."""
    return fit.adjacency.astype(jnp.float32)


def held_out_loss(estimator: Any, fit: Any, observations: Observations, counts: Counts) -> Array:
    """The negative log-likelihood of a row that was left out, up to a constant."""
    _, centre, _ = observations.moments(counts)
    covariance, mean, n = observations.moments([count == 0 for count in counts])
    covariance += outer(mean - centre)
    precision = fit.positive_definite_precision().reshape(covariance.shape)
    if estimator._correlation_scale:
        covariance = unit_diagonal(covariance)
    else:
        precision *= outer(observations.scale)
    return n @ gaussian_loss(covariance, precision) / (2 * n.sum())


@compiled("measure")
def _batch(
    estimator: Any, observations: Observations, counts: Counts, wanted: Array, measure: Measure
) -> tuple[Array, Array]:
    def one(counts: Counts, wanted: Array) -> tuple[Array, Array]:
        fit = estimator._solve(observations.resample(counts))
        good = fit.converged & wanted
        return jnp.where(good, measure(estimator, fit, observations, counts), 0), good

    values, good = jax.vmap(one)(counts, wanted)
    return values.sum(0), good.sum()


def batches(observations: Observations, counts: Counts, batch_size: int | None) -> list[range]:
    """The resamples, in equal batches that bound the memory in use."""
    k, p = observations.scale.shape
    entries = k * p**2 + sum(rows.size for rows in observations.scores)
    room = _BATCH_ENTRIES * (1 if jax.default_backend() == "cpu" else 128) // entries
    total = len(counts[0])
    size = min(batch_size or max(room, 1), total)
    return [range(first, first + size) for first in range(0, total, size)]


def average(
    estimator: Any, observations: Observations, counts: Counts, measure: Measure, parts: Any
) -> tuple[Array, Array]:
    """The mean of `measure` over the resamples whose fits converged, and the share that did."""
    estimator, total = cast(estimator, observations.scale.dtype), len(counts[0])
    values, good = jnp.zeros(()), jnp.zeros((), jnp.int32)
    for part in parts:
        index = np.array(part)
        some = [count[index.clip(max=total - 1)] for count in counts]
        more, more_good = _batch(estimator, observations, some, jnp.asarray(index < total), measure)
        values, good = jax.block_until_ready(values + more), good + more_good
    return values / good, good / total


def warn_of_failures(share: Array) -> None:
    """Say so if a concrete answer rests on only some of the resamples."""
    if not is_traced(share) and share < 1:
        message = f"{1 - share:.0%} of the resampled fits did not converge and were left out."
        warn(
            f"{message} Raise the penalty, or look for nearly constant columns.", ConvergenceWarning
        )
