"""Paths, and three ways to choose a point on one."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxgraph.core.compiled import compiled
from jaxgraph.core.linalg import outer, with_diagonal
from jaxgraph.core.sample import Sample
from jaxgraph.core.status import InputError
from jaxgraph.core.types import Array, Number
from jaxgraph.estimators import interface
from jaxgraph.estimators.base import GraphEstimator
from jaxgraph.inputs.settings import COUNT, NON_NEGATIVE, PROBABILITY, cast, check_number
from jaxgraph.results.graph import GraphResult
from jaxgraph.select import _resampling as resampling
from jaxgraph.select._grid import Grid, settle
from jaxgraph.select._progress import progress
from jaxgraph.select.outcomes import Bootstrap, Selection
from jaxgraph.solvers import SparseGroupPenalty
from jaxgraph.tuning.criteria import count_edges, information, refitted_losses
from jaxgraph.tuning.folds import bootstraps_of, folds_of, rows_of, subsamples_of

_SEVERAL = COUNT._replace(words="a whole number, 2 or more", low=2)
# To refit any estimator's graph, `refitted_losses` is given a penalty that it can cancel on the
# edges, and one off them that no correlation can overcome.
_ON_EDGES, _OFF_EDGES = 0.2, 5
# StARS trusts a value only if more than this share of its fits converged.
_MOST = 0.5


def path(
    estimator: GraphEstimator[GraphResult],
    data: Any,
    groups: Any = None,
    *,
    subjects: Any = None,
    covariates: Any = None,
    setting: str | None = None,
    values: Any = None,
) -> list[GraphResult]:
    """One fit for each of `values`, in their order.

    `setting` is `"penalty"` if only `values` are given. With no `values`, the grid is TIGER's three
    ζ, ten levels of THP's α, or sixteen penalties around the method's own choice.
    `subjects` and `covariates` are as in the estimator's `fit`, here and in the other functions.
    """
    summary = interface.prepare(estimator, data, groups, subjects, covariates)
    grid = Grid.of(estimator, summary, setting, values)
    return [
        interface.fit(each, grid.summary)
        for each in progress(grid.estimators, "Path", grid.values, grid.sample)
    ]


def cross_validate(
    estimator: GraphEstimator[GraphResult],
    data: Any,
    groups: Any = None,
    *,
    subjects: Any = None,
    covariates: Any = None,
    setting: str | None = None,
    values: Any = None,
    folds: int = 5,
    key: Array | None = None,
    batch_size: int | None = None,
) -> Selection:
    """Choose the value with the best held-out Gaussian likelihood. The grid is as in `path`.

    Folds are drawn within each group, over subjects if there are any and otherwise over rows.
    `key` fixes them, and `batch_size` is how many are fitted at once.
    """
    check_number("folds", folds, _SEVERAL)
    summary = interface.prepare(estimator, data, groups, subjects, covariates)
    grid = Grid.of(estimator, summary, setting, values).sparsest_first()
    sizes = rows_of(grid.sample).unit_counts
    if min(sizes) < folds:
        raise InputError(
            f"{folds} folds need as many rows or subjects, and a group has {min(sizes)}."
        )
    counts = folds_of(key, sizes, folds)
    results = resampling.averages(
        grid.estimators,
        grid.sample,
        counts,
        resampling.held_out_loss,
        batch_size,
        "Cross-validation",
    )
    scores = jnp.stack([jnp.where(share == 1, loss, jnp.inf) for loss, share in results])
    return grid.choose("held-out loss", scores, scores.argmin())


@compiled()
def _ebic(estimator: GraphEstimator[GraphResult], sample: Sample, gamma: Number) -> Array:
    fit = interface.solve(estimator, sample)
    precision = fit.positive_definite_precision().reshape(sample.correlation.shape)
    precision = (
        precision
        if interface.traits(estimator).correlation_scale
        else precision * outer(sample.scale)
    )
    walls = SparseGroupPenalty(
        sparsity=with_diagonal(jnp.where(precision != 0, _ON_EDGES, _OFF_EDGES), 0).astype(
            precision.dtype
        )
    )
    p, weights = precision.shape[-1], jnp.ones_like(sample.n)
    losses = refitted_losses(sample.correlation, walls, weights, precision) - p
    score = information(losses, count_edges(precision), sample.n, p, gamma)
    return jnp.where(fit.converged & jnp.isfinite(score), score, jnp.inf)


def ebic(
    estimator: GraphEstimator[GraphResult],
    data: Any,
    groups: Any = None,
    *,
    subjects: Any = None,
    covariates: Any = None,
    setting: str | None = None,
    values: Any = None,
    gamma: Number = 0.5,
) -> Selection:
    """Choose by the extended BIC of a likelihood refit on each graph. `gamma=0` is the BIC."""
    check_number("gamma", gamma, NON_NEGATIVE)
    summary = interface.prepare(estimator, data, groups, subjects, covariates)
    grid = Grid.of(estimator, summary, setting, values).sparsest_first()
    sample = grid.sample._replace(rows=None)
    steps = progress(list(grid.values), "Extended BIC", grid.values, sample)
    scores = jnp.stack(
        [
            jax.block_until_ready(_ebic(cast(grid.at(v), sample.n.dtype), sample, gamma))
            for v in steps
        ]
    )
    return grid.choose("extended BIC", scores, scores.argmin())


def stars(
    estimator: GraphEstimator[GraphResult],
    data: Any,
    groups: Any = None,
    *,
    subjects: Any = None,
    covariates: Any = None,
    setting: str | None = None,
    values: Any = None,
    instability: Number = 0.05,
    subsamples: int = 20,
    key: Array | None = None,
    batch_size: int | None = None,
) -> Selection:
    """Choose the densest graph that is stable across subsamples (Liu, Roeder and Wasserman 2010).

    A value's score is the mean over pairs of 2f(1 − f), f the share of subsamples with that edge,
    or the score of any sparser value if that is larger. It must not exceed `instability`.
    """
    check_number("instability", instability, PROBABILITY)
    check_number("subsamples", subsamples, _SEVERAL)
    summary = interface.prepare(estimator, data, groups, subjects, covariates)
    grid = Grid.of(estimator, summary, setting, values).sparsest_first()
    counts = subsamples_of(key, rows_of(grid.sample).unit_counts, subsamples)
    scores, shares = [], []
    for frequency, share in resampling.averages(
        grid.estimators, grid.sample, counts, resampling.edges_found, batch_size, "StARS"
    ):
        p = frequency.shape[-1]
        score = (2 * frequency * (1 - frequency)).mean() * p / max(p - 1, 1)
        scores.append(jnp.where(share > _MOST, score, jnp.inf))
        shares.append(share)
    rising = jnp.maximum.accumulate(jnp.stack(scores))
    index = jnp.maximum((rising <= instability).sum() - 1, 0)
    resampling.warn_of_failures(jnp.stack(shares)[index])
    return grid.choose("instability", rising, index)


def bootstrap(
    estimator: GraphEstimator[GraphResult],
    data: Any,
    groups: Any = None,
    *,
    subjects: Any = None,
    covariates: Any = None,
    resamples: int = 100,
    key: Array | None = None,
    batch_size: int | None = None,
) -> Bootstrap:
    """Edge frequencies over bootstraps within groups, as in section 5 of the MPE paper.

    A self-tuned penalty is chosen once, on all the data.
    """
    check_number("resamples", resamples, COUNT)
    summary = interface.prepare(estimator, data, groups, subjects, covariates)
    counts = bootstraps_of(key, rows_of(summary.sample).unit_counts, resamples)
    estimator = settle(estimator, summary)
    ((frequency, share),) = resampling.averages(
        [estimator], summary.sample, counts, resampling.edges_found, batch_size, "Bootstrap"
    )
    resampling.warn_of_failures(share)
    return Bootstrap(frequency=frequency, converged=share, fit=interface.fit(estimator, summary))
