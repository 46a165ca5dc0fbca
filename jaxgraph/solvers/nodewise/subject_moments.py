"""Reduce a diary to each subject's cross-products, the sufficient statistics of a multilevel fit.

A row holds p present values and then their past. Rows lie in blocks of one length, each of which
belongs to one subject, so time and memory are linear in the rows however unequal the subjects are.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxgraph._core.deferred import jit
from jaxgraph._core.numerics.driver import only_if
from jaxgraph._core.numerics.linalg import conjugate_gradients, variance_floor
from jaxgraph._core.numerics.segments import running_sums, segment_sums
from jaxgraph._core.types import AnyArray, Array


class Diary(NamedTuple):
    """The paired rows, in order of subject and time."""

    values: AnyArray  # (blocks, length, columns), with NaN for missing values and padding
    subject: AnyArray  # (blocks,)
    trends: AnyArray  # (blocks, length, terms) on which each subject has slopes of their own
    clock: AnyArray  # (blocks · length,) each row's step, with long gaps shortened
    row_at: AnyArray  # the row at each step, or a row of padding


class SubjectMoments(NamedTuple):
    """For each of m subjects."""

    gram: Array  # (m, columns, columns), about their baseline and trends
    freedom: Array  # (m,) the rows that those leave
    # (m, horizon) sums along the diagonals of the hat matrix of those terms, from the first above
    # the main one. They say how much of a shock leaks into the centred past (Nickell 1981).
    hat_sums: Array
    observed: Array  # (columns,) the share that is not missing
    instrumented: Array | None = None  # (m, past, columns) products of instruments with the rows


def _filled(values: Array, seen: Array, p: int) -> Array:
    """Impute the rows, so that their regression has the same slopes as the complete rows'.

    A missing source becomes its expectation given the other sources. A target becomes its
    prediction, plus its residual over the chance of being observed.
    """
    counted = seen.astype(values.dtype)
    covariance = values.T @ values / jnp.maximum(counted.T @ counted, 1)
    now, past, observed, known = values[:, :p], values[:, p:], counted[:, :p], counted[:, p:]
    solve = partial(conjugate_gradients, tol=1e-3, max_iter=30)  # imputations can be rough
    loadings = solve(lambda x: known * (x @ covariance[p:, p:]), past)
    past = jnp.where(seen[:, p:], past, loadings @ covariance[p:, p:])
    slopes = solve(lambda x: (x @ past.T * observed.T) @ past, now.T @ past)
    predicted, chance = past @ slopes.T, observed.sum(0) / seen.any(1).sum()
    return jnp.hstack([predicted + observed * (now - predicted) / chance, past])


def _instruments(past: Array, paired: Array, subject: Array, ratio: Array) -> Array:
    """For each row, a function of its subject's earlier rows that predicts its change from them.

    It is each earlier source's distance from the baseline as it was then known, weighted as forward
    orthogonal deviations are (Arellano and Bover 1995). `ratio` is the variance within subjects
    over that between them.
    """
    count = running_sums(paired, subject)
    distance = paired * (past - running_sums(past, subject) / (count + ratio))
    ahead = jnp.maximum(running_sums(paired[::-1], subject[::-1])[::-1], 1)
    return ahead * (running_sums(distance / ahead, subject) - distance / ahead)


@jit("p", "subjects", "horizon", "model")
def subject_moments(
    diary: Diary, p: int, subjects: int, horizon: int, model: str
) -> tuple[SubjectMoments, Array]:
    """The moments, and the rows that they were made of, in blocks."""
    blocks, length, width = diary.values.shape
    given = jnp.reshape(diary.values, (-1, width))
    seen, subject = ~jnp.isnan(given), jnp.repeat(diary.subject, length)
    levels = jnp.where(seen, given, 0)
    paired = seen.any(1, keepdims=True).astype(levels.dtype)
    observed = seen.sum(0, dtype=levels.dtype) / paired.sum()

    def products(left: Array, right: Array) -> Array:
        each = left.reshape(blocks, length, -1).mT @ right.reshape(blocks, length, -1)
        return segment_sums(each, diary.subject, subjects)

    def project_out(values: Array, term: Array) -> Array:
        return values - term * products(term, values)[subject, 0]

    def normalised(term: Array) -> Array:
        size = products(term, term)[subject, 0]
        return term * jnp.where(size > 1e-3, lax.rsqrt(size), 0)

    rows = only_if((seen != paired).any(), lambda x: _filled(x, seen, p), levels)
    if model == "cross-lagged":
        gram, freedom = products(rows, rows), products(paired, paired)[:, 0, 0]
        moments = SubjectMoments(gram, freedom, 0 * freedom[:, None], observed, gram[:, p:])
        return moments, rows.reshape(blocks, length, width)

    terms = [normalised(paired)]
    for trend in jnp.reshape(diary.trends, (len(rows), -1)).T:
        own = paired * trend[:, None]
        for term in terms:
            own = project_out(own, term)
        terms.append(normalised(own))
    for term in terms:
        rows = project_out(rows, term)
    basis = jnp.hstack(terms)

    def hat_sums(steps: Array) -> Array:
        later = basis[jnp.asarray(diary.row_at)[diary.clock + steps]]
        return products((basis * later).sum(1), paired)[:, 0, 0]

    freedom = jnp.round(products(paired - (basis**2).sum(1, keepdims=True), paired)[:, 0, 0])
    moments = SubjectMoments(
        products(rows, rows), freedom, lax.map(hat_sums, jnp.arange(1, horizon + 1)).T, observed
    )
    if model == "panel":
        within = jnp.diagonal(moments.gram.sum(0))[p:] / freedom.sum()
        between = (products(terms[0] ** 2, levels[:, p:]) ** 2).mean((0, 1))
        ratio = within / jnp.maximum(between, variance_floor(within.dtype))
        instruments = _instruments(levels[:, p:], paired, subject, ratio)
        follows = jnp.roll(seen, 1, 0) & (jnp.roll(subject, 1) == subject)[:, None]
        changes = jnp.where(seen & follows, levels - jnp.roll(levels, 1, 0), 0)
        # Each product loses its own share of rows to missing values.
        shared = follows[:, p:].T.astype(levels.dtype) @ (seen & follows)
        kept_share = jnp.maximum(shared, 1) / shared.max()
        moments = moments._replace(instrumented=-products(instruments, changes) / kept_share)
    return moments, rows.reshape(blocks, length, width)
