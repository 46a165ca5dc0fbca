"""The two compiled fits of a graph over time: to one series, and to many subjects."""

from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgraph._core.blocks import in_turn_on_cpu
from jaxgraph._core.launch import compiled, padded
from jaxgraph._core.numerics.derivatives import no_derivative
from jaxgraph._core.numerics.distributions import as_chi_square
from jaxgraph._core.status import first_failure, judge
from jaxgraph._core.types import Array, PerRow, Route, replace
from jaxgraph.inference.lagged import lagged_statistic
from jaxgraph.inference.moderation import Values, average_variance
from jaxgraph.inference.multiplicity import q_values_within
from jaxgraph.results.base import set_status
from jaxgraph.results.temporal import TemporalResult
from jaxgraph.solvers.nodewise.lagged import Lagged, select_sources
from jaxgraph.solvers.nodewise.random_slopes import Selected, instrumented_slopes, random_slopes
from jaxgraph.solvers.nodewise.subject_moments import SubjectMoments


class Settings(NamedTuple):
    """The estimator's numbers, and the status of its input."""

    penalty: Any
    alpha: Any
    tol: Any
    max_iter: Any
    code: Any


def _penalties(given: Any, lags: int, p: int, n: Array) -> tuple[Array, Array]:
    """The penalty, and a row of it for each target and then for each source, over the sources."""
    usual = -NormalDist().inv_cdf(1 / (4 * lags * p)) * lax.rsqrt(n)
    penalty = usual if given is None else given
    targets = jnp.broadcast_to(penalty, (lags, p, p)).reshape(-1, p).T
    sources = jnp.full((lags * p, lags * p), usual if jnp.ndim(penalty) else penalty)
    return penalty, jnp.vstack([targets, sources])


def _tested(statistic: Array, allowed: Array) -> dict[str, Any]:
    """The result's fields for (lag, source, target) statistics."""
    statistic, own = jnp.where(allowed, statistic, 0), jnp.eye(statistic.shape[-1], dtype=bool)
    p_value = lax.erfc(jnp.abs(statistic) * 0.5**0.5)
    q_value = jax.vmap(q_values_within, (None, 0))(
        p_value, jnp.stack([allowed & own, allowed & ~own])
    )
    return {"statistic": statistic, "p_value": p_value, "q_value": q_value.min(0)}


def _series(
    given: Settings, table: Array, weights: Array, lags: int, route: Route
) -> TemporalResult:
    p = len(table) // (lags + 2)
    weights *= ~jnp.isnan(table[:p]).all(0)
    rows, past, shape = Lagged.of(table, weights, p), slice(p, -p), (lags, p, p)
    penalty, each = _penalties(given.penalty, lags, p, weights.sum())
    further = each.reshape(-1, lags, p).min(1)
    lasso, refit = rows.select(jnp.hstack([each, further]), given.tol, given.max_iter, route)
    slopes, left, counted = rows.regress(refit[:p], refit[:p] != 0)
    sources, allowed = rows.values[past], jnp.isfinite(each[:p])
    new = sources - refit[p:] @ rows.values
    found = lagged_statistic(sources, new, rows.seen[past], left, counted, slopes[:, past].T)
    statistic, estimate, error = ((x * allowed.T).reshape(shape) for x in found)
    tests = _tested(statistic, allowed.T.reshape(shape))
    edges = tests["q_value"] <= given.alpha
    # The coefficients are those of the model that was asked for, without the further lag. Each
    # source brings its neighbours, whose absence would bias it.
    chosen = edges.reshape(-1, p).T
    used = allowed & (chosen | (slopes[:, past] != 0) | (chosen @ jnp.abs(refit[p:, past]) > 0))
    slopes, left, counted = rows.regress(slopes, jnp.pad(used, ((0, 0), (p, p))))
    coefficients = slopes[:, past].T.reshape(shape) * edges
    return TemporalResult(
        **tests,
        coefficients=coefficients,
        standard_error=error,
        innovations=jnp.where(counted > 0, left, jnp.nan),
        penalty=penalty,
        residual=lasso.residual,
        iterations=lasso.iterations,
        _code=lasso.status,
        _estimate=jnp.where(edges, coefficients, estimate),
        _freedom=counted.sum(1) - used.sum(1),
        _share_explained=1 - (left**2 * counted).sum(1) / counted.sum(1),
    )


@padded
@compiled("lags")
def fit_series(
    given: Settings, table: PerRow, weights: PerRow, lags: int, route: Route
) -> TemporalResult:
    """For a (columns, rows) table of the present, its lags and one lag more."""
    arguments = no_derivative((given, table, weights), "TemporalGraph")
    result: TemporalResult = in_turn_on_cpu(lambda *own: _series(*own, lags, route))(*arguments)  # type: ignore[call-arg]
    return set_status(result, result.coefficients, given.code)


def _group(
    given: Settings, moments: SubjectMoments, counts: Array, lags: int, wide: bool, route: Route
) -> tuple[TemporalResult, Array, Values]:
    """The fit to the subjects that count, with their own links and their values for tests."""
    m, p, n = len(counts), moments.gram.shape[1] // (lags + 1), counts @ moments.freedom
    penalty, each = _penalties(given.penalty, lags, p, n)
    allowed = jnp.isfinite(each[:p]) if jnp.ndim(penalty) else jnp.ones((1, lags * p), bool)
    selected, code, residual = None, jnp.int32(0), 0 * n
    if wide:
        gram = jnp.tensordot(counts, moments.gram, 1)
        lasso, refit = select_sources(gram, n, p, each, given.tol, given.max_iter, route)
        # A variable's own past is always held fixed, since Nickell's bias can hide it from a lasso.
        used = allowed & ((refit[:p, p:] != 0) | jnp.tile(jnp.eye(p, dtype=bool), lags))
        selected = Selected(used, jnp.eye(lags * p, dtype=n.dtype) - refit[p:, p:])
        code, residual = lasso.status, lasso.residual
    if moments.instrumented is None:
        fit = random_slopes(
            moments, counts, allowed, selected, tol=given.tol, max_iter=given.max_iter
        )
    else:
        fit = instrumented_slopes(moments, counts, allowed)

    def links(slopes: Array) -> Array:
        return slopes.mT.reshape(*slopes.shape[:-2], lags, p, p)

    average, allowed = links(fit.average), links(jnp.broadcast_to(allowed, fit.average.shape))
    influence, share = (links(x).reshape(m, -1) for x in (fit.influence, fit.share))
    found = average_variance(influence, share, links(fit.expected).ravel(), counts)
    variance, freedom = (x.reshape(average.shape) for x in found)
    squared = as_chi_square(average**2 / (variance + 1e-30), 1, freedom)
    tests = _tested(jnp.sign(average) * jnp.sqrt(squared), allowed)
    result = TemporalResult(
        **tests,
        coefficients=average,
        standard_error=jnp.sqrt(variance) * allowed,
        spread=links(fit.spread),
        innovations=None,
        penalty=penalty,
        residual=jnp.maximum(fit.residual, residual),
        iterations=fit.iterations,
        _code=first_failure(code, judge(fit.residual, given.tol)),
        _edges=tests["q_value"] <= given.alpha,
        _estimate=average,
        _freedom=freedom,
        _share_explained=fit.explained,
    )
    worth = 1 / (counts @ share**2 + 1e-9)
    values = Values(worth * share, worth * (share * average.ravel() + influence))
    return result, average + links(fit.deviations), values


def _subjects(
    given: Settings,
    moments: SubjectMoments,
    counts: Array,
    lags: int,
    sizes: tuple[int, ...],
    grouped: bool,
    wide: bool,
    route: Route,
) -> TemporalResult:
    k, group = len(sizes), np.repeat(np.arange(len(sizes)), sizes)
    # Tests read a last fit, to all the groups together, which knows of no labels.
    members = np.vstack([np.arange(k)[:, None] == group, np.ones((int(k > 1), len(group)), bool)])
    fits, own, values = lax.map(
        lambda x: _group(given, moments, x, lags, wide, route), counts * members
    )
    return replace(
        jax.tree.map(lambda x: x[:k] if grouped else x[0], fits),
        subject_coefficients=own[group, np.arange(len(group))],
        penalty=fits.penalty[0],
        residual=fits.residual[:k].max(),
        iterations=fits.iterations[:k].max(),
        _code=fits._code[:k].max(),
        _values=Values(*(x[-1] for x in values)),
    )


@compiled("lags", "sizes", "grouped", "wide")
def fit_subjects(
    given: Settings,
    moments: SubjectMoments,
    counts: Array,
    lags: int,
    sizes: tuple[int, ...],
    grouped: bool,
    wide: bool,
    route: Route,
) -> TemporalResult:
    """For groups of these `sizes`, whose subjects are each taken so many times.

    If they are `wide`, lassos choose which sources to hold fixed.
    """
    arguments = no_derivative((given, moments, counts), "TemporalGraph")
    solve = in_turn_on_cpu(lambda *own: _subjects(*own, lags, sizes, grouped, wide, route))  # type: ignore[call-arg]
    result: TemporalResult = solve(*arguments)
    return set_status(result, result.coefficients, given.code)
