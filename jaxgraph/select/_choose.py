"""Paths, and three ways to choose a point on one."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgraph._core.launch import compiled, is_traced, launched, namespace, padded, placed, progress
from jaxgraph._core.numerics.linalg import outer
from jaxgraph._core.settings import COUNT, NON_NEGATIVE, PROBABILITY, check_number, check_option
from jaxgraph._core.status import InputError
from jaxgraph._core.types import Array, Number, replace
from jaxgraph.data.sample import Sample
from jaxgraph.results.graph import GraphResult, factors_of, model_precision
from jaxgraph.results.weighted import DenseResult, WeightedResult
from jaxgraph.select import _resampling as resampling
from jaxgraph.select._grid import Grid, Setting, refuse_failures
from jaxgraph.select.criteria import extended_bic
from jaxgraph.select.estimator import (
    Fit,
    GraphEstimator,
    cold_start,
    compute,
    finish,
    for_solvers,
    next_start,
    prepare,
)
from jaxgraph.select.folds import Fold, folds_of, row_weights, rows_of, subsamples_of
from jaxgraph.select.outcomes import Selection

_SEVERAL = COUNT._replace(words="a whole number, 2 or more", low=2)


def _held_out_loss(regressions: Any, fit: DenseResult, fold: Fold, scale: Array) -> Array:
    """The negative log-likelihood of a row that was left out, up to a constant."""
    if not isinstance(fit, GraphResult):  # regressions on the rows have a loss of their own
        rows = rows_of(fold.training)
        left_out = replace(rows, taken=[own == 0 for own in rows.taken or ()])
        weights = row_weights(fold.training._replace(rows=left_out))
        return regressions._misfit(fit, fold.training, weights) / 2
    assert fold.held_out is not None
    precision = model_precision(fit).reshape(fold.held_out.covariance.shape)
    if fit._scale is None:
        return fold.held_out.loss(precision, correlation_scale=True)
    return fold.held_out.loss(precision * outer(scale))


@padded
@compiled("refit")
def _gaussian_bic(fit: GraphResult, sample: Sample, gamma: Number, refit: bool) -> Array:
    precision = fit.positive_definite_precision().reshape(sample.correlation.shape)
    units, factors = 1 if fit._scale is None else outer(sample.scale), factors_of(fit)
    factors = factors and (factors[0] * units, factors[1])
    score = extended_bic(sample, precision * units, gamma, factors, refit=refit)
    return jnp.where(fit.converged & jnp.isfinite(score), score, jnp.inf)


@compiled()
def _regression_bic(regressions: Any, fit: WeightedResult, sample: Sample, gamma: Number) -> Array:
    n, slopes = sample.n.sum(), fit._on_edges()
    cost = jnp.log(n) + 2 * gamma * jnp.log(slopes.size / slopes.shape[-1])
    misfit = regressions._misfit(fit, sample, row_weights(sample))
    return jnp.where(fit.converged, n * misfit + cost * (slopes != 0).sum(), jnp.inf)


@placed
def path(
    estimator: GraphEstimator[Fit],
    data: Any,
    groups: Any = None,
    *,
    subjects: Any = None,
    covariates: Any = None,
    sample_weight: Any = None,
    time: Any = None,
    series: Any = None,
    setting: Setting = None,
    values: Any = None,
) -> list[Fit]:
    """One fit for each of `values`, in their order.

    Args:
        estimator: Any graph estimator, such as `jg.GraphicalLasso()`.
        data: Rows by variables, in an array or a table; or whatever else the estimator's `fit`
            takes.
        groups, subjects, covariates, sample_weight, time, series: As for `fit`.
        setting: The name of the setting to vary. It is `"penalty"` if only `values` are given.
            `path`, `cross_validate` and `ebic` also take two names, with `values` for each.
        values: The values to try. By default TIGER's three ζ, ten levels of a test's α, or sixteen
            penalties around the method's own choice.

    >>> import jax, numpy as np, jaxgraph as jg
    >>> rows = np.random.default_rng(0).normal(size=(100, 6)).cumsum(1)
    >>> len(jg.select.path(jg.GraphicalLasso(), rows, values=[0.5, 0.2]))
    2
    """
    estimator, summary = prepare(
        estimator, data, groups, subjects, covariates, sample_weight, time, series, dense=False
    )
    grid = Grid.of(estimator, summary, setting, values, most=2)
    fits: list[Fit] = []
    start = cold_start(grid.estimator, grid.sample.correlation)
    for each in progress(grid.estimators, "Path"):
        fits.append(finish(each, grid.summary, start))
        start = next_start(start, fits[-1])
    return fits


@placed
def cross_validate(
    estimator: GraphEstimator[Fit],
    data: Any,
    groups: Any = None,
    *,
    subjects: Any = None,
    covariates: Any = None,
    sample_weight: Any = None,
    time: Any = None,
    series: Any = None,
    setting: Setting = None,
    values: Any = None,
    folds: int = 5,
    key: Array | None = None,
    batch_size: int | None = None,
) -> Selection[Fit]:
    """Choose the value with the best held-out likelihood.

    Folds are drawn within each group, over subjects if there are any and otherwise over rows.
    For `TemporalGraph` they are made of whole subjects or of unbroken stretches of time.

    Args:
        estimator: Any graph estimator, such as `jg.GraphicalLasso()`.
        data: Rows by variables, in an array or a table; or whatever else the estimator's `fit`
            takes.
        groups, subjects, covariates, sample_weight, time, series: As for `fit`.
        setting: The name of the setting to vary. It is `"penalty"` if only `values` are given.
            `path`, `cross_validate` and `ebic` also take two names, with `values` for each.
        values: The values to try. By default TIGER's three ζ, ten levels of a test's α, or sixteen
            penalties around the method's own choice.
        folds: How many.
        key: A `jax.random` key or a whole number, which fixes the draws.
        batch_size: How many resamples are fitted at once. By default, as many as suit the device.

    >>> import jax, numpy as np, jaxgraph as jg
    >>> rows = np.random.default_rng(0).normal(size=(100, 6)).cumsum(1)
    >>> jg.select.cross_validate(jg.GraphicalLasso(), rows, values=[1, 0.003, 0]).scores.shape
    (3,)
    """
    check_number("folds", folds, _SEVERAL)
    estimator, summary = prepare(
        estimator, data, groups, subjects, covariates, sample_weight, time, series
    )
    grid = Grid.of(estimator, summary, setting, values, most=2).sparsest_first()
    sizes = rows_of(grid.sample).unit_counts
    if min(sizes) < folds:
        raise InputError(
            f"{folds} folds need as many rows or subjects, and a group has {min(sizes)}."
        )
    results = resampling.averages(
        grid.estimators,
        grid.sample,
        partial(launched(folds_of), key=key, folds=int(folds)),
        _held_out_loss,
        batch_size,
        "Cross-validation",
        hold_out=True,
        rough=grid.of_penalty,
    )
    xp = namespace(found := list(results))
    losses, shares = (xp.stack(values) for values in zip(*found, strict=True))
    # A fold that no value can fit, such as one in which a column is constant, is left out for all.
    scores = xp.where((shares == shares.max()) & xp.isfinite(losses), losses, np.inf)
    refuse_failures(scores)
    resampling.warn_of_failures(shares.max())
    return grid.choose("held-out loss", scores, scores.argmin())


@placed
def ebic(
    estimator: GraphEstimator[Fit],
    data: Any,
    groups: Any = None,
    *,
    subjects: Any = None,
    covariates: Any = None,
    sample_weight: Any = None,
    time: Any = None,
    series: Any = None,
    setting: Setting = None,
    values: Any = None,
    gamma: Number = 0.5,
    refit: bool = True,
) -> Selection[Fit]:
    """Choose by the extended BIC of a likelihood refit on each graph.

    Args:
        estimator: Any graph estimator, such as `jg.GraphicalLasso()`.
        data: Rows by variables, in an array or a table; or whatever else the estimator's `fit`
            takes.
        groups, subjects, covariates, sample_weight, time, series: As for `fit`.
        setting: The name of the setting to vary. It is `"penalty"` if only `values` are given.
            `path`, `cross_validate` and `ebic` also take two names, with `values` for each.
        values: The values to try. By default TIGER's three ζ, ten levels of a test's α, or sixteen
            penalties around the method's own choice.
        gamma: The weight of the search among graphs. At 0 the score is the BIC.
        refit: If false, the shrunken fit itself is scored, as R's qgraph does.
            `MixedGraph` and `TemporalGraph` are always scored as they are.

    >>> import jax, numpy as np, jaxgraph as jg
    >>> rows = np.random.default_rng(0).normal(size=(100, 6)).cumsum(1)
    >>> len(jg.select.ebic(jg.GraphicalLasso(), rows).values)
    16
    """
    check_option("refit", refit, bool)
    check_number("gamma", gamma, NON_NEGATIVE)
    estimator, summary = prepare(
        estimator, data, groups, subjects, covariates, sample_weight, time, series
    )
    grid = Grid.of(estimator, summary, setting, values, most=2).sparsest_first()
    sample = grid.sample
    start, found = cold_start(grid.estimator, sample.correlation), []
    for each in progress(grid.estimators, "Extended BIC"):
        fit = compute(each, sample, start)
        if isinstance(fit, GraphResult):
            score = _gaussian_bic(fit, sample._replace(rows=None), gamma, refit)
        else:
            score = _regression_bic(for_solvers(each, sample)[0], fit, sample, gamma)
        start = next_start(start, fit)
        found.append(jax.block_until_ready(score))
    scores = namespace(found).stack(found)
    refuse_failures(scores)
    return grid.choose("extended BIC", scores, scores.argmin())


@placed
def stars(
    estimator: GraphEstimator[Fit],
    data: Any,
    groups: Any = None,
    *,
    subjects: Any = None,
    covariates: Any = None,
    sample_weight: Any = None,
    time: Any = None,
    series: Any = None,
    setting: str | None = None,
    values: Any = None,
    instability: Number = 0.05,
    subsamples: int = 20,
    key: Array | None = None,
    batch_size: int | None = None,
) -> Selection[Fit]:
    """Choose the densest graph that is stable across subsamples (Liu, Roeder and Wasserman 2010).

    A value's score is the mean over pairs of 2f(1 − f), f the share of subsamples with that edge,
    or the score of any sparser value if that is larger. It must not exceed `instability`. The
    default grid ends at its first unstable value, except under a trace.

    Args:
        estimator: Any graph estimator, such as `jg.GraphicalLasso()`.
        data: Rows by variables, in an array or a table; or whatever else the estimator's `fit`
            takes.
        groups, subjects, covariates, sample_weight, time, series: As for `fit`.
        setting: The name of the setting to vary. It is `"penalty"` if only `values` are given.
            `path`, `cross_validate` and `ebic` also take two names, with `values` for each.
        values: The values to try. By default TIGER's three ζ, ten levels of a test's α, or sixteen
            penalties around the method's own choice.
        instability: The highest score accepted.
        subsamples: How many to draw.
        key: A `jax.random` key or a whole number, which fixes the draws.
        batch_size: How many resamples are fitted at once. By default, as many as suit the device.

    >>> import jax, numpy as np, jaxgraph as jg
    >>> rows = np.random.default_rng(0).normal(size=(100, 6)).cumsum(1)
    >>> jg.select.stars(jg.GraphicalLasso(), np.diff(rows), values=[0.8, 0.4, 0.1]).criterion
    'instability'
    """
    check_number("instability", instability, PROBABILITY)
    check_number("subsamples", subsamples, _SEVERAL)
    estimator, summary = prepare(
        estimator, data, groups, subjects, covariates, sample_weight, time, series
    )
    grid = Grid.of(estimator, summary, setting, values).sparsest_first()
    # The sizes that its authors advise.
    kept = [
        np.full(subsamples, int(min(10 * n**0.5, 0.8 * n)), np.int32)
        for n in rows_of(grid.sample).unit_counts
    ]
    scores, shares = [], []
    for frequency, share in resampling.averages(
        grid.estimators,
        grid.sample,
        partial(launched(subsamples_of), key=key, kept=kept),
        resampling.edges_found,
        batch_size,
        "StARS",
        rough=grid.of_penalty,
        may_stop=values is None,
    ):
        p, xp = frequency.shape[-1], namespace(frequency)
        score = (2 * frequency * (1 - frequency)).mean() * p / max(p - 1, 1)
        # A value is trusted only if most of its fits converged.
        scores.append(xp.where(share > 0.5, score, np.inf))
        shares.append(share)
        may_stop = values is None and len(scores) > 1 and not is_traced(score, instability)
        if may_stop and instability < scores[-1] < np.inf:
            break
    refuse_failures(xp.stack(scores))
    rising = xp.maximum.accumulate(xp.stack(scores))
    xp, grid = namespace(rising, instability), grid.first(len(scores))
    index = xp.maximum((rising <= instability).sum() - 1, 0)
    resampling.warn_of_failures(xp.stack(shares)[index])
    return grid.choose("instability", rising, index)
