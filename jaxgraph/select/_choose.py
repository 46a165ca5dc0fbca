"""Paths, and three ways to choose a point on one."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxgraph.estimators import interface
from jaxgraph.estimators.base import GraphEstimator
from jaxgraph.inputs.settings import (
    COUNT,
    NON_NEGATIVE,
    PROBABILITY,
    cast,
    check_number,
    check_option,
)
from jaxgraph.numerics.linalg import outer
from jaxgraph.results.graph import GraphResult, factors_of
from jaxgraph.runtime.placement import placed
from jaxgraph.runtime.program import compiled
from jaxgraph.runtime.types import Array, Number
from jaxgraph.sample import Sample
from jaxgraph.select import _resampling as resampling
from jaxgraph.select._grid import Grid, refuse_failures
from jaxgraph.select.outcomes import Selection
from jaxgraph.status import InputError
from jaxgraph.tuning.criteria import extended_bic
from jaxgraph.tuning.folds import folds_of, rows_of, subsamples_of
from jaxgraph.tuning.progress import progress

_SEVERAL = COUNT._replace(words="a whole number, 2 or more", low=2)
# StARS trusts a value only if more than this share of its fits converged.
_MOST = 0.5


@placed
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
    estimator, summary = interface.prepare(
        estimator, data, groups, subjects, covariates, dense=False
    )
    grid = Grid.of(estimator, summary, setting, values)
    fits: list[GraphResult] = []
    start = _cold(grid)
    for each in progress(grid.estimators, "Path", grid.values, grid.sample):
        fits.append(interface.fit(interface.starting_at(each, start), grid.summary))
        start = None if start is None else fits[-1].precision.reshape(start.shape)
    return fits


def _cold(grid: Grid) -> Array | None:
    """A start for the first of a run of fits; None if the estimator can use none."""
    warm = interface.traits(grid.estimator).warm_starts
    return jnp.zeros_like(grid.sample.correlation) if warm else None


@placed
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
    estimator, summary = interface.prepare(estimator, data, groups, subjects, covariates)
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
        rough=grid.of_penalty,
    )
    losses, shares = (jnp.stack(values) for values in zip(*results, strict=True))
    # A fold that no value can fit, such as one in which a column is constant, is left out for all.
    scores = jnp.where((shares == shares.max()) & jnp.isfinite(losses), losses, jnp.inf)
    refuse_failures(scores)
    resampling.warn_of_failures(shares.max())
    return grid.choose("held-out loss", scores, scores.argmin())


@compiled("refit")
def _ebic(
    estimator: GraphEstimator[GraphResult],
    sample: Sample,
    start: Array | None,
    gamma: Number,
    refit: bool,
) -> tuple[Array, Array | None]:
    """A fit's score, and its precision for the next fit to start from."""
    fit = interface.solve(interface.starting_at(estimator, start), sample)
    precision = fit.positive_definite_precision().reshape(sample.correlation.shape)
    units = 1 if interface.traits(estimator).correlation_scale else outer(sample.scale)
    factors = factors_of(fit)
    factors = factors and (factors[0] * units, factors[1])
    score = extended_bic(sample, precision * units, gamma, factors, refit=refit)
    start = None if start is None else fit.precision.reshape(start.shape)
    return jnp.where(fit.converged & jnp.isfinite(score), score, jnp.inf), start


@placed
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
    refit: bool = True,
) -> Selection:
    """Choose by the extended BIC of a likelihood refit on each graph. `gamma=0` is the BIC.

    With `refit=False` the shrunken fit itself is scored, as R's qgraph does. The grid is as in
    `path`.
    """
    check_option("refit", refit, (True, False))
    check_number("gamma", gamma, NON_NEGATIVE)
    estimator, summary = interface.prepare(estimator, data, groups, subjects, covariates)
    grid = Grid.of(estimator, summary, setting, values).sparsest_first()
    sample = grid.sample._replace(rows=None)
    start, found = _cold(grid), []
    for each in progress(grid.estimators, "Extended BIC", grid.values, sample):
        score, start = _ebic(cast(each, sample.n.dtype), sample, start, gamma, refit)
        found.append(jax.block_until_ready(score))
    scores = jnp.stack(found)
    refuse_failures(scores)
    return grid.choose("extended BIC", scores, scores.argmin())


@placed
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
    estimator, summary = interface.prepare(estimator, data, groups, subjects, covariates)
    grid = Grid.of(estimator, summary, setting, values).sparsest_first()
    counts = subsamples_of(key, rows_of(grid.sample).unit_counts, subsamples)
    scores, shares = [], []
    for frequency, share in resampling.averages(
        grid.estimators,
        grid.sample,
        counts,
        resampling.edges_found,
        batch_size,
        "StARS",
        rough=grid.of_penalty,
    ):
        p = frequency.shape[-1]
        score = (2 * frequency * (1 - frequency)).mean() * p / max(p - 1, 1)
        scores.append(jnp.where(share > _MOST, score, jnp.inf))
        shares.append(share)
    rising = jnp.maximum.accumulate(jnp.stack(scores))
    refuse_failures(jnp.stack(scores))
    index = jnp.maximum((rising <= instability).sum() - 1, 0)
    resampling.warn_of_failures(jnp.stack(shares)[index])
    return grid.choose("instability", rising, index)
