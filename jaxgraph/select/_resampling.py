"""An estimator's fits to many resamples, a batch at a time."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgraph.estimators import interface
from jaxgraph.estimators.base import GraphEstimator
from jaxgraph.inputs.messages import warn
from jaxgraph.inputs.settings import cast
from jaxgraph.numerics.linalg import outer
from jaxgraph.results.graph import GraphResult, model_precision
from jaxgraph.runtime import devices
from jaxgraph.runtime.program import compiled
from jaxgraph.runtime.threads import side_by_side, threads_for
from jaxgraph.runtime.types import AnyArray, Array, is_traced
from jaxgraph.sample import Sample
from jaxgraph.status import ConvergenceWarning
from jaxgraph.tuning.folds import Counts, Fold, batch_size_for, over_folds, split
from jaxgraph.tuning.progress import progress

# The edge counts of several estimators are kept at once, up to 256 MB of them.
_TALLY_ENTRIES = 2**26
# Fits run side by side only as far as they fill this share of the memory.
_MEMORY_SHARE = 0.25

# Takes the estimator, its fit to a fold, that fold, and the whole sample's (k, p) scales.
Measure = Callable[[GraphEstimator[GraphResult], GraphResult, Fold, Array], Array]
# The sum of some measures, and their number.
_Tally = tuple[Array, Array]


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


class _Batch(NamedTuple):
    folds: Fold
    starts: Array | None
    wanted: AnyArray  # false for the padding of the last batch


@compiled("measure", "rough")
def _tally(
    estimator: GraphEstimator[GraphResult],
    batch: _Batch,
    scale: Array,
    measure: Measure,
    rough: bool,
) -> tuple[_Tally, Array | None]:
    """Fit a batch. Also returns the next starts."""
    estimator = interface.roughly(estimator) if rough else estimator

    def evaluate(fold: Fold, start: Array | None) -> tuple[Array, Array, Array | None]:
        fit = interface.solve(interface.starting_at(estimator, start), fold.training)
        start = None if start is None else fit.precision.reshape(start.shape)
        return measure(estimator, fit, fold, scale), fit.converged, start

    total, good, starts = over_folds(
        evaluate, batch.folds, batch.starts, lockstep=True, wanted=jnp.asarray(batch.wanted)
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
    size, rounds = _schedule(estimators[0], sample, total, batch_size, counts, estimators)
    together = max(_TALLY_ENTRIES // sample.correlation.size, 1)
    warm = traits.warm_starts and len(estimators) > 1

    def begin(first: int) -> _Batch:
        some = _some(counts, first, size)
        folds = split(sample, some, hold_out=measure is held_out_loss, keep_rows=traits.reads_rows)
        starts = jnp.zeros_like(folds.training.correlation) if warm else None
        return _Batch(folds, starts, np.arange(first, first + size) < total)

    steps = [
        (firsts, index)
        for lowest in range(0, len(estimators), together)
        for firsts in rounds
        for index in range(len(estimators))[lowest : lowest + together]
    ]
    tallies: dict[int, _Tally] = {}
    for firsts, index in progress(steps, description, sample, estimators):
        if index % together == 0:
            batches = list(map(begin, firsts))
        estimator = cast(estimators[index], sample.n.dtype)
        work = partial(_tally, estimator, scale=sample.scale, measure=measure, rough=rough)
        found = side_by_side(work, batches)
        for place, (tally, starts) in enumerate(found):
            batches[place] = batches[place]._replace(starts=starts)
            tallies[index] = _add(tallies[index], tally) if index in tallies else tally
        if firsts is rounds[-1]:
            values, good = tallies.pop(index)
            yield values / good, good / total


def _schedule(
    estimator: GraphEstimator[GraphResult],
    sample: Sample,
    total: int,
    batch_size: int | None,
    *inputs: object,
) -> tuple[int, list[range]]:
    """The size of a batch, and for each round the first resample of each thread's batch."""
    alone = batch_size is not None or interface.is_sharded(estimator)
    threads = 1 if alone else threads_for(total, sample, inputs)
    if threads > 1:
        each = interface.traits(estimator).needs.arrays * sample.correlation.nbytes
        threads = max(int(min(threads, _MEMORY_SHARE * devices.memory() / each)), 1)
    most = batch_size or batch_size_for(sample)
    size = (
        min(most, total)
        if alone
        else math.ceil(total / threads / math.ceil(total / threads / most))
    )
    firsts = range(0, total, size)
    return size, [firsts[place : place + threads] for place in range(0, len(firsts), threads)]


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
    size, rounds = _schedule(estimator, sample, total, batch_size, counts, estimator)
    estimator = cast(estimator, sample.n.dtype)

    def of_batch(first: int) -> tuple[Array, Array]:
        folds = split(sample, _some(counts, first, size), hold_out=False, keep_rows=keep_rows)
        return _measures(estimator, folds, sample.scale, measure)

    batches = []
    for firsts in progress(rounds, description, sample, estimator, counts):
        batches += side_by_side(of_batch, firsts)
    # Joining hundreds of parts would be slow to compile.
    xp: Any = jnp if is_traced(batches) else np
    values, solved = (
        jnp.asarray(xp.concatenate(parts)[:total]) for parts in zip(*batches, strict=True)
    )
    return values, solved


@compiled()
def _add(one: _Tally, other: _Tally) -> _Tally:
    return one[0] + other[0], one[1] + other[1]


def warn_of_failures(share: Array) -> None:
    """Say so if a concrete answer rests on only some of the resamples."""
    if not is_traced(share) and share < 1:
        message = f"{1 - share:.0%} of the resampled fits did not converge and were left out."
        warn(
            f"{message} Raise the penalty, or look for nearly constant columns.", ConvergenceWarning
        )
