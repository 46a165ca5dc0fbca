"""How much a fit would change with other rows."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgraph._core.launch import as_array, compiled, launched, namespace, padded, placed
from jaxgraph._core.numerics.linalg import count_of, on_real
from jaxgraph._core.settings import COUNT, PROBABILITY, check_number, check_option
from jaxgraph._core.status import InputError
from jaxgraph._core.types import AboveDiagonal, Array, PerVariable, Size
from jaxgraph.results.centrality import Measure
from jaxgraph.results.network import measures_for
from jaxgraph.results.weighted import DenseResult, links_of
from jaxgraph.select import _resampling as resampling
from jaxgraph.select.estimator import DenseEstimator, Fit, GraphEstimator, finish, prepare
from jaxgraph.select.folds import Fold, bootstraps_of, rows_of, subsamples_of
from jaxgraph.select.outcomes import Bootstrap, Stability, bootstrap_of, measures_of


def _network(
    estimator: DenseEstimator, fit: DenseResult, fold: Fold, scale: Array
) -> tuple[AboveDiagonal, PerVariable]:
    links = links_of(fit)
    above = links[(..., *jnp.triu_indices(scale.shape[1], 1))]
    return links.reshape(*links.shape[:-2], -1) if fit.directed else above, fit._explained()


def _strengths(
    estimator: DenseEstimator, fit: DenseResult, fold: Fold, scale: Array
) -> PerVariable:
    return fit.strength


@placed
def bootstrap(
    estimator: GraphEstimator[Fit],
    data: Any,
    groups: Any = None,
    *,
    subjects: Any = None,
    covariates: Any = None,
    sample_weight: Any = None,
    time: Any = None,
    series: Any = None,
    resamples: int = 100,
    key: Array | None = None,
    batch_size: int | None = None,
    intervals: bool | None = None,
) -> Bootstrap[Fit]:
    """Fit again to rows drawn with replacement, to see how much each edge varies.

    Rows, or subjects, are drawn within each group. A self-tuned penalty is chosen once, on all the
    data. For intervals, use 1,000 resamples.

    Args:
        estimator: Any graph estimator, such as `jg.GraphicalLasso()`.
        data: Rows by variables, in an array or a table; or whatever else the estimator's `fit`
            takes.
        groups, subjects, covariates, sample_weight, time, series: As for `fit`.
        resamples: How many to draw.
        key: A `jax.random` key or a whole number, which fixes the draws.
        batch_size: How many resamples are fitted at once. By default, as many as suit the device.
        intervals: Whether to keep every resample's partial correlations, which intervals need. By
            default they are kept if they take under 256 MB.

    >>> import jax, numpy as np, jaxgraph as jg
    >>> rows = np.random.default_rng(0).normal(size=(100, 6)).cumsum(1)
    >>> jg.select.bootstrap(jg.GraphicalLasso(penalty=0.2), rows, resamples=20).frequency.shape
    (6, 6)
    """
    check_number("resamples", resamples, COUNT)
    check_option("intervals", intervals, (None, True, False))
    estimator, summary = prepare(
        estimator, data, groups, subjects, covariates, sample_weight, time, series
    )
    sample = summary.sample
    draw = partial(launched(bootstraps_of), key=key, count=int(resamples))
    rows_of(sample)  # refuses Moments before any fit
    estimator = estimator._settled(summary)
    fit = finish(estimator, summary)
    if intervals is None:
        intervals = resamples * sample.entries // 2 <= 2**26
    if intervals:
        kept, solved = resampling.each(estimator, sample, draw, _network, batch_size, "Bootstrap")
        outcome = bootstrap_of(fit, kept, solved)
    else:
        ((frequency, share),) = resampling.averages(
            [estimator], sample, draw, resampling.edges_found, batch_size, "Bootstrap"
        )
        outcome = Bootstrap(frequency=as_array(frequency), converged=as_array(share), fit=fit)
    resampling.warn_of_failures(outcome.converged)
    return outcome


@placed
def stability(
    estimator: GraphEstimator[Fit],
    data: Any,
    groups: Any = None,
    *,
    subjects: Any = None,
    covariates: Any = None,
    sample_weight: Any = None,
    time: Any = None,
    series: Any = None,
    measure: Measure = "strength",
    communities: Any = None,
    dropped: Any = (0.05, 0.15, 0.25, 0.35, 0.5, 0.6, 0.75),
    resamples: int = 100,
    key: Array | None = None,
    batch_size: int | None = None,
) -> Stability[Fit]:
    """See whether the variables keep their order of centrality when rows are dropped.

    For each share in `dropped`, it fits `resamples` subsamples without that share of the rows, or
    subjects, and correlates their `measure` with that from all the data (Epskamp, Borsboom and
    Fried 2018). A self-tuned penalty is chosen once, on all the data.

    Args:
        estimator: Any graph estimator, such as `jg.GraphicalLasso()`.
        data: Rows by variables, in an array or a table; or whatever else the estimator's `fit`
            takes.
        groups, subjects, covariates, sample_weight, time, series: As for `fit`.
        measure: A column of `centrality()`. Only the strength can be traced.
        communities: A label for each variable, for `"bridge_strength"`. By default the fit's own.
        dropped: Shares of the rows, each between 0 and 1.
        resamples: How many to draw.
        key: A `jax.random` key or a whole number, which fixes the draws.
        batch_size: How many resamples are fitted at once. By default, as many as suit the device.

    >>> import jax, numpy as np, jaxgraph as jg
    >>> rows = np.random.default_rng(0).normal(size=(100, 6)).cumsum(1)
    >>> lasso = jg.GraphicalLasso(penalty=0.2)
    >>> jg.select.stability(lasso, rows, dropped=[0.5], resamples=20).correlation.shape
    (1, 20)
    """
    check_number("resamples", resamples, COUNT)
    check_option("measure", measure, Measure)
    shares = np.unique(dropped)
    if not shares.size:
        raise ValueError("dropped must hold one or more shares.")
    check_number("dropped", shares, PROBABILITY, scalar=False)
    estimator, summary = prepare(
        estimator, data, groups, subjects, covariates, sample_weight, time, series
    )
    sizes = rows_of(summary.sample).unit_counts
    # A smaller subsample has no correlations to speak of.
    if round((1 - shares[-1]) * min(sizes)) < 3:
        raise InputError(
            f"Dropping {shares[-1]:.0%} of {min(sizes)} rows or subjects leaves too few. Pass "
            "smaller shares as dropped=."
        )
    estimator = estimator._settled(summary)
    fit = finish(estimator, summary)
    check_option("measure", measure, measures_for(fit))
    kept = [np.rint((1 - shares) * n).astype(np.int32).repeat(resamples) for n in sizes]
    draw = partial(launched(subsamples_of), key=key, kept=kept)
    taken = _strengths if measure == "strength" else _network
    values, solved = resampling.each(
        estimator, summary.sample, draw, taken, batch_size, "Stability"
    )
    whole: Any = fit.strength
    if measure != "strength":
        if communities is None and measure == "bridge_strength":
            communities = fit.communities()
        own = np.asarray(fit.centrality(communities)[measure], whole.dtype).reshape(whole.shape)
        values = measures_of(fit, values, communities, [measure])[measure].astype(whole.dtype)
        values, whole = values.reshape(-1, *whole.shape), own
    resampling.warn_of_failures(namespace(solved).asarray(solved).mean())
    agreement = _agreement(values, solved, whole, len(shares))
    return Stability(
        dropped=as_array(shares.astype(agreement.dtype)),
        correlation=agreement,
        measure=measure,
        fit=fit,
    )


@padded
@compiled("shares")
def _agreement(
    strengths: PerVariable, solved: Array, whole: PerVariable, shares: int, size: Size = None
) -> Array:
    """Each resample's correlation with the whole: 0 if either is constant, NaN if it failed."""
    p = count_of(size, whole.shape[-1], whole.dtype)
    one, other = (
        on_real(x - on_real(x, size).sum(-1, keepdims=True) / p, size) for x in (strengths, whole)
    )
    spread = (one**2).sum(-1) * (other**2).sum(-1)
    correlation = jnp.where(spread > 0, (one * other).sum(-1) * jax.lax.rsqrt(spread), 0)
    return jnp.where(solved, correlation.T, jnp.nan).T.reshape(shares, -1, *correlation.shape[1:])
