"""An estimator's fits to many resamples, a batch at a time."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgraph.core.compiled import compiled
from jaxgraph.core.linalg import outer
from jaxgraph.core.sample import Sample
from jaxgraph.core.status import ConvergenceWarning
from jaxgraph.core.types import AnyArray, Array, is_traced
from jaxgraph.estimators import interface
from jaxgraph.estimators.base import GraphEstimator
from jaxgraph.inputs.messages import warn
from jaxgraph.inputs.settings import cast
from jaxgraph.results.graph import GraphResult, model_precision
from jaxgraph.tuning.folds import Counts, Fold, batch_size_for, over_folds, split
from jaxgraph.tuning.progress import progress

# The edge counts of several estimators are kept at once, up to 256 MB of them.
_TALLY_ENTRIES = 2**26

# Takes the estimator, its fit to a fold, that fold, and the whole sample's (k, p) scales.
Measure = Callable[[GraphEstimator[GraphResult], GraphResult, Fold, Array], Array]


def edges_found(
    estimator: GraphEstimator[GraphResult], fit: GraphResult, fold: Fold, scale: Array
) -> Array:
    """The graph, as numbers that can be averaged."""
    return fit.adjacency.astype(jnp.float32)


def held_out_loss(
    estimator: GraphEstimator[GraphResult], fit: GraphResult, fold: Fold, scale: Array
) -> Array:
    """The negative log-likelihood of a row that was left out, up to a constant."""
    assert fold.held_out is not None
    precision = model_precision(fit).reshape(fold.held_out.covariance.shape)
    if interface.traits(estimator).correlation_scale:
        return fold.held_out.loss(precision, correlation_scale=True)
    return fold.held_out.loss(precision * outer(scale))


@compiled("measure", "rough")
def _batch(
    estimator: GraphEstimator[GraphResult],
    folds: Fold,
    starts: Array | None,
    scale: Array,
    wanted: AnyArray,
    measure: Measure,
    rough: bool,
) -> tuple[tuple[Array, Array], Array | None]:
    """Fit a batch. Returns the sum of the measures with their number, and the next starts."""
    estimator = interface.roughly(estimator) if rough else estimator

    def evaluate(fold: Fold, start: Array | None) -> tuple[Array, Array, Array | None]:
        fit = interface.solve(interface.starting_at(estimator, start), fold.training)
        start = None if start is None else fit.precision.reshape(start.shape)
        return measure(estimator, fit, fold, scale), fit.converged, start

    total, good, starts = over_folds(
        evaluate, folds, starts, lockstep=True, wanted=jnp.asarray(wanted)
    )
    return (total, good), starts


def averages(
    estimators: Sequence[GraphEstimator[GraphResult]],
    sample: Sample,
    counts: Counts,
    measure: Measure,
    batch_size: int | None,
    description: str,
    *,
    rough: bool = False,
) -> Iterator[tuple[Array, Array]]:
    """For each estimator, the mean of `measure` over the fits that converged, and their share.

    A batch of resamples is made once for many estimators, and each fit starts from the last.
    Fits are `rough` if they only rank the estimators' penalties.
    """
    total, traits = len(counts[0]), interface.traits(estimators[0])
    size = min(batch_size or batch_size_for(sample), total)
    firsts, together = range(0, total, size), max(_TALLY_ENTRIES // sample.correlation.size, 1)
    steps = [
        (first, index)
        for lowest in range(0, len(estimators), together)
        for first in firsts
        for index in range(len(estimators))[lowest : lowest + together]
    ]
    tallies: dict[int, tuple[Array, Array]] = {}
    for first, index in progress(steps, description, sample, estimators):
        if index % together == 0:
            some = _some(counts, first, size)
            folds = split(
                sample, some, hold_out=measure is held_out_loss, keep_rows=traits.reads_rows
            )
            warm = traits.warm_starts and len(estimators) > 1
            starts = jnp.zeros_like(folds.training.correlation) if warm else None
        estimator = cast(estimators[index], sample.n.dtype)
        tally, starts = _batch(
            estimator,
            folds,
            starts,
            sample.scale,
            np.arange(first, first + size) < total,
            measure,
            rough,
        )
        tallies[index] = jax.block_until_ready(tally if first == 0 else _add(tallies[index], tally))
        if first == firsts[-1]:
            values, good = tallies.pop(index)
            yield values / good, good / total


@compiled("size")
def _some(counts: Counts, first: int, size: int) -> Counts:
    """One batch. The last is padded, to keep its shape."""
    return [count[(first + jnp.arange(size)).clip(max=len(count) - 1)] for count in counts]


@compiled("measure")
def _measures(
    estimator: GraphEstimator[GraphResult], folds: Fold, scale: Array, measure: Measure
) -> tuple[Array, Array]:
    def evaluate(fold: Fold) -> tuple[Array, Array]:
        fit = interface.solve(estimator, fold.training)
        return measure(estimator, fit, fold, scale), fit.converged

    return jax.vmap(evaluate)(folds)


def each(
    estimator: GraphEstimator[GraphResult],
    sample: Sample,
    counts: Counts,
    measure: Measure,
    batch_size: int | None,
    description: str,
) -> tuple[Array, Array]:
    """`measure` of every resample's fit, stacked, and whether each fit converged."""
    total, keep_rows = len(counts[0]), interface.traits(estimator).reads_rows
    size, estimator = (
        min(batch_size or batch_size_for(sample), total),
        cast(estimator, sample.n.dtype),
    )
    batches = []
    for first in progress(range(0, total, size), description, sample, estimator, counts):
        folds = split(sample, _some(counts, first, size), hold_out=False, keep_rows=keep_rows)
        batches.append(jax.block_until_ready(_measures(estimator, folds, sample.scale, measure)))
    # Joining hundreds of parts would be slow to compile.
    xp: Any = jnp if is_traced(batches) else np
    values, solved = (
        jnp.asarray(xp.concatenate(parts)[:total]) for parts in zip(*batches, strict=True)
    )
    return values, solved


@compiled()
def _add(one: tuple[Array, Array], other: tuple[Array, Array]) -> tuple[Array, Array]:
    return one[0] + other[0], one[1] + other[1]


def warn_of_failures(share: Array) -> None:
    """Say so if a concrete answer rests on only some of the resamples."""
    if not is_traced(share) and share < 1:
        message = f"{1 - share:.0%} of the resampled fits did not converge and were left out."
        warn(
            f"{message} Raise the penalty, or look for nearly constant columns.", ConvergenceWarning
        )
