"""An estimator's fits to many resamples, a batch at a time."""

import itertools
from collections.abc import Callable, Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxgraph.core.compiled import compiled
from jaxgraph.core.linalg import outer, unit_diagonal
from jaxgraph.core.sample import Sample
from jaxgraph.core.status import ConvergenceWarning
from jaxgraph.core.types import Array, is_traced
from jaxgraph.estimators import interface
from jaxgraph.estimators.base import GraphEstimator
from jaxgraph.inputs.messages import warn
from jaxgraph.inputs.settings import cast
from jaxgraph.results.graph import GraphResult
from jaxgraph.select._progress import progress
from jaxgraph.tuning.criteria import gaussian_loss
from jaxgraph.tuning.folds import Counts, Fold, batch_size_for, over_folds, split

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
    covariance, shift, n = fold.held_out
    covariance += outer(shift)
    precision = fit.positive_definite_precision().reshape(covariance.shape)
    if interface.traits(estimator).correlation_scale:
        covariance = unit_diagonal(covariance)
    else:
        precision *= outer(scale)
    return n @ gaussian_loss(covariance, precision) / (2 * n.sum())


@compiled("measure")
def _batch(
    estimator: GraphEstimator[GraphResult],
    folds: Fold,
    scale: Array,
    wanted: Array,
    measure: Measure,
) -> tuple[Array, Array]:
    def evaluate(fold: Fold, _: None) -> tuple[Array, Array, None]:
        fit = interface.solve(estimator, fold.training)
        return measure(estimator, fit, fold, scale), fit.converged, None

    return over_folds(evaluate, folds, None, lockstep=True, wanted=wanted)[:2]


def averages(
    estimators: Sequence[GraphEstimator[GraphResult]],
    sample: Sample,
    counts: Counts,
    measure: Measure,
    batch_size: int | None,
    description: str,
) -> Iterator[tuple[Array, Array]]:
    """For each estimator, the mean of `measure` over the fits that converged, and their share."""
    total = len(counts[0])
    size = min(batch_size or batch_size_for(sample), total)
    firsts = range(0, total, size)
    steps = list(itertools.product(estimators, firsts))
    for estimator, first in progress(steps, description, sample, estimators):
        if first == 0:
            values, good = jnp.zeros(()), jnp.zeros((), jnp.int32)
        index = np.arange(first, first + size)  # the last batch is padded, to keep its shape
        some = [count[index.clip(max=total - 1)] for count in counts]
        folds = split(
            sample,
            some,
            hold_out=measure is held_out_loss,
            keep_rows=interface.traits(estimator).reads_rows,
        )
        wanted = jnp.asarray(index < total)
        more, more_good = _batch(
            cast(estimator, sample.n.dtype), folds, sample.scale, wanted, measure
        )
        values, good = jax.block_until_ready(values + more), good + more_good
        if first == firsts[-1]:
            yield values / good, good / total


def warn_of_failures(share: Array) -> None:
    """Say so if a concrete answer rests on only some of the resamples."""
    if not is_traced(share) and share < 1:
        message = f"{1 - share:.0%} of the resampled fits did not converge and were left out."
        warn(
            f"{message} Raise the penalty, or look for nearly constant columns.", ConvergenceWarning
        )
