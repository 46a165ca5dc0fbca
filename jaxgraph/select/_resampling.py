"""An estimator's fits to many resamples, a batch at a time."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgraph._core.launch import (
    as_array,
    compiled,
    devices,
    is_traced,
    launched,
    namespace,
    progress,
    quick_first,
    side_by_side,
)
from jaxgraph._core.launch.padding import Padding
from jaxgraph._core.launch.threads import threads_for
from jaxgraph._core.settings import cast
from jaxgraph._core.status import ConvergenceWarning, warn
from jaxgraph._core.target import map_replicates
from jaxgraph._core.types import Array, Pairwise, Route
from jaxgraph.data.sample import Rows, Sample
from jaxgraph.results.weighted import DenseResult
from jaxgraph.select.estimator import DenseEstimator, cold_start, compute, next_start
from jaxgraph.select.folds import Counts, Fold, rows_of, split

# Takes the estimator, its fit to a fold, that fold, and the whole sample's (k, p) scales. Its
# annotation says what to cut from the answer, if the sample was padded.
Measure = Callable[[DenseEstimator, DenseResult, Fold, Array], Any]
Draw = Callable[[Rows], Counts]


def edges_found(estimator: DenseEstimator, fit: DenseResult, fold: Fold, scale: Array) -> Pairwise:
    """The graph, as numbers that can be averaged."""
    return fit.adjacency.astype(jnp.float32)


class _Fits(NamedTuple):
    """What the fits to one batch leave."""

    measures: Array
    converged: Array
    starts: Array | None  # for the next estimator
    stalled: Array  # whether a fit to sound data failed


@compiled("measure")
def _fit_batch(
    estimator: DenseEstimator,
    folds: Fold,
    starts: Array | None,
    scale: Array,
    measure: Measure,
    route: Route,
) -> _Fits:
    def evaluate(pair: tuple[Fold, Array | None]) -> tuple[Array, Array, Array | None]:
        fold, start = pair
        fit = compute(estimator, fold.training, start, route)
        return measure(estimator, fit, fold, scale), fit.converged, next_start(start, fit)

    measures, converged, starts = map_replicates(evaluate, (folds, starts))
    return _Fits(measures, converged, starts, (~converged & (folds.training.code == 0)).any())


class _Run:
    """Some estimators' fits to the same resamples, in rounds of one batch for each thread."""

    def __init__(
        self,
        estimators: Sequence[DenseEstimator],
        sample: Sample,
        draw: Draw,
        measure: Measure,
        batch_size: int | None,
    ) -> None:
        given = [cast(each, sample.n.dtype) for each in estimators], sample
        self.padding = Padding.of(given)
        self.estimators, self.sample = self.padding.add(given)
        self.counts, self.measure = draw(rows_of(self.sample)), measure
        self.total, self.keep_rows = len(self.counts[0]), estimators[0]._needs.reads_rows
        self.size, self.rounds = self._schedule(batch_size)
        self.stalled = False

    def _schedule(self, batch_size: int | None) -> tuple[int, list[range]]:
        """The size of a batch, and for each round the first resample of each thread's batch."""
        estimator, total = self.estimators[0], self.total
        alone = batch_size is not None or estimator._mesh is not None
        threads = 1 if alone else threads_for(total)
        if threads > 1:
            needed = estimator._needs.arrays * self.sample.entries * self.sample.n.dtype.itemsize
            room = devices.memory() / 4 / needed  # fits side by side may fill a quarter of it
            threads = max(int(min(threads, room)), 1)
        rows = sum(scores.size for scores in rows_of(self.sample).scores) * self.keep_rows
        most = batch_size or devices.budget().how_many_fit(self.sample.entries + rows)
        size = (
            min(most, total)
            if alone
            else math.ceil(total / threads / math.ceil(total / threads / most))
        )
        firsts = range(0, total, size)
        return size, [firsts[place : place + threads] for place in range(0, len(firsts), threads)]

    def folds(self, first: int, hold_out: bool = False) -> Fold:
        counts = _some(self.counts, first, self.size)
        return launched(split)(self.sample, counts, hold_out=hold_out, keep_rows=self.keep_rows)

    def fit(self, index: int, folds: Fold, starts: Array | None, rough: bool) -> _Fits:
        def failed(fits: _Fits) -> bool:
            self.stalled |= bool(fits.stalled)  # where one batch needs the full route, many do
            return bool(fits.stalled)

        arguments = self.estimators[index], folds, starts, self.sample.scale, self.measure
        solve = partial(_fit_batch, *arguments)
        route = Route(rough=rough)
        return solve(route) if self.stalled else quick_first(solve, route, failed)

    def unpadded(self, measures: Any) -> Any:
        cut = self.padding.remove(measures, self.measure.__annotations__["return"])
        return jax.tree.map(as_array, cut)


@compiled("size")
def _some(counts: Counts, first: int, size: int) -> Counts:
    """One batch. The last is filled up with copies, to keep its shape."""
    return [count[(first + jnp.arange(size)).clip(max=len(count) - 1)] for count in counts]


@compiled()
def _tally(before: tuple[Any, Any], measures: Array, good: Array, left: int) -> tuple[Array, Array]:
    """Add the measures of the good fits among the first `left`, and their number."""
    good &= jnp.arange(len(good)) < left
    return before[0] + jnp.where(good, measures.T, 0).T.sum(0), before[1] + good.sum(
        dtype=before[1].dtype
    )


def averages(
    estimators: Sequence[DenseEstimator],
    sample: Sample,
    draw: Draw,
    measure: Measure,
    batch_size: int | None,
    description: str,
    *,
    hold_out: bool = False,
    rough: bool = False,
    may_stop: bool = False,
) -> Iterator[tuple[Any, Any]]:
    """For each estimator, the mean of `measure` over the fits that converged, and their share.

    A batch of resamples is made once for many estimators, and each fit starts from the last.
    Fits are `rough` if they only rank the estimators' penalties. If the caller `may_stop` early,
    each estimator is finished before the next, as long as all the resamples can be held.
    """
    run = _Run(estimators, sample, draw, measure, batch_size)
    # The edge counts of several estimators are kept at once, up to 256 MB of them.
    together = max(2**26 // sample.entries, 1)

    def begin(first: int) -> tuple[Fold, Array | None]:
        folds = run.folds(first, hold_out)
        several = len(estimators) > 1
        return folds, cold_start(estimators[0], folds.training.correlation) if several else None

    steps = [
        (firsts, index)
        for lowest in range(0, len(estimators), together)
        for firsts in run.rounds
        for index in range(len(estimators))[lowest : lowest + together]
    ]
    holds_all = may_stop and run.total <= together and not run.keep_rows
    if holds_all:
        steps.sort(key=lambda step: step[1])
        together = len(estimators)
    tallies: dict[int, Any] = {}
    held: dict[int, Any] = {}
    for firsts, index in progress(steps, description):
        place = firsts[0] * holds_all
        batches = held.pop(place) if index % together else side_by_side(begin, firsts)
        found = side_by_side(lambda batch: run.fit(index, batch[0], batch[1], rough), batches)  # noqa: B023
        held[place] = [
            (folds, fits.starts) for (folds, _), fits in zip(batches, found, strict=True)
        ]
        for first, (measures, converged, *_) in zip(firsts, found, strict=True):
            before = tallies.get(index) or (
                np.zeros(measures.shape[1:], measures.dtype),
                np.zeros((), measures.dtype),
            )
            tallies[index] = _tally(before, measures, converged, run.total - first)
        if firsts is run.rounds[-1]:
            values, good = tallies.pop(index)
            values, good = map(namespace(good).asarray, (run.unpadded(values), good))
            with np.errstate(invalid="ignore"):  # every fit may have failed
                mean = values / good
            yield mean, good / run.total


def each(
    estimator: DenseEstimator,
    sample: Sample,
    draw: Draw,
    measure: Measure,
    batch_size: int | None,
    description: str,
) -> tuple[Any, Array]:
    """`measure` of every resample's fit, stacked, and whether each fit converged."""
    run, batches = _Run([estimator], sample, draw, measure, batch_size), []
    for firsts in progress(run.rounds, description):
        batches += side_by_side(lambda first: run.fit(0, run.folds(first), None, False)[:2], firsts)
    xp = namespace(batches)  # joining hundreds of parts would be slow to compile
    values, solved = jax.tree.map(lambda *parts: xp.concatenate(parts)[: run.total], *batches)
    return run.unpadded(values), as_array(solved)


def warn_of_failures(share: Array) -> None:
    """Say so if a concrete answer rests on only some of the resamples."""
    if not is_traced(share) and float(share) < 1:
        message = (
            f"{1 - float(share):.0%} of the resampled fits did not converge and were left out."
        )
        warn(
            f"{message} Raise the penalty, or look for nearly constant columns.", ConvergenceWarning
        )
