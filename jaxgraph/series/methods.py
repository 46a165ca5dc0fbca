"""ChangePoints and SaRa from start to finish, on a series in the data's units."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxgraph._core.numerics.driver import Progress, begin
from jaxgraph._core.status import Status, first_failure, flag, judge
from jaxgraph._core.types import Array, Number
from jaxgraph.series.assessment import LONGEST, PRICE, Assessment, Kind, take_as_independent
from jaxgraph.series.preparation import Prepared
from jaxgraph.solvers.segmentation import sara
from jaxgraph.solvers.segmentation.clean import fit_levels
from jaxgraph.solvers.segmentation.exact import optimal_partition
from jaxgraph.solvers.segmentation.pieces import Pieces, Series, residual_noise
from jaxgraph.solvers.segmentation.screen import patched_scores
from jaxgraph.solvers.segmentation.segmentation import (
    Model,
    Override,
    Segmentation,
    segment,
    usual_capacity,
)

# Noisy series need under 30 places in the exact programme. Smooth ones need more, up to a whole
# segment's length.
_EXACT_BUFFER = 128


class Fitted(NamedTuple):
    """What both methods report, at the original places and in the data's units."""

    mean: Array
    jumps: Array
    noise: Array
    autocorrelation: Array
    long_run_noise: Array
    kind: Array
    outliers: Array


def _report(assessment: Assessment, mean: Array, noise: Array, codes: Array) -> Fitted:
    series, plain = assessment.series, assessment.kind == Kind.INDEPENDENT
    noise = jnp.where(noise <= series.floor, 0, noise)
    long_run = jnp.where(plain, noise, jnp.sqrt(assessment.noise.long_run))
    outliers = codes | (series.observed & series.spread_out(assessment.outliers))
    return Fitted(
        *series.restore(mean),
        noise * series.unit,
        assessment.noise.autocorrelation,
        long_run * series.unit,
        assessment.kind,
        outliers,
    )


class Changes(NamedTuple):
    """ChangePoints' answer, its tuning in the data's units, and how far it is proved."""

    fitted: Fitted
    sparsity: Array
    least: Array
    price: Array
    certified: Array
    violation: Array
    iterations: Array
    status: Array


def _override(
    series: Series, assessment: Assessment | None, model: Model, price: Number | None
) -> Override | None:
    """The price that was given, or else the one that the noise calls for."""
    one, nowhere = jnp.ones_like(series.unit), jnp.zeros(len(series.values), bool)
    if price is not None:
        return Override(one > 0, jnp.asarray(price) / series.unit / series.unit, one, nowhere)
    if assessment is None:
        return None
    found = assessment.found
    if model.sparsity is not None:  # as in the paper, the price falls with the changes expected
        log_n = jnp.log(series.length.astype(one.dtype) + 1)
        share = jnp.maximum(1 - jnp.log(model.sparsity) / log_n, 1 / PRICE)
        found = found._replace(price=found.price * share)
    return Override(
        assessment.kind != Kind.INDEPENDENT, found.price, found.noise, found.segments.starts
    )


def _at_price(prepared: Prepared, given: Model, price: Array, capacity: int | None) -> Changes:
    """With a price and no minimum jump, there is nothing to estimate or to screen."""
    series, one = prepared.series, jnp.ones_like(price)
    segments, overflow = _exact_segments(series, price / series.unit / series.unit, given, capacity)
    count: Any = (
        jnp.maximum(segments.changes * one, 0.5) if given.sparsity is None else given.sparsity * one
    )
    found = Segmentation(segments, segments.size, one, count, 0 * one, price, overflow)
    fitted = _report(take_as_independent(series, found)[0], segments.fitted, one, prepared.codes)
    return Changes(
        fitted,
        count,
        0 * one,
        price,
        ~overflow,
        0 * one,
        jnp.int32(1),
        flag(overflow, Status.CAPACITY_EXCEEDED),
    )


def find_changes(
    prepared: Prepared,
    given: Model,
    *,
    price: Number | None,
    patched: bool,
    capacity: int | None,
    tol: Number,
    max_iter: Number,
) -> Changes:
    """Run CASE. With no minimum jump, the exact programme then has the last word."""
    series, codes, assessment, *_ = prepared
    if price is not None and given.least is None:
        return _at_price(prepared, given, jnp.asarray(price), capacity)
    model = given._replace(least=None if given.least is None else given.least / series.unit)
    usual = all(
        value is None for value in (given.sparsity, given.least, given.min_length, capacity)
    )
    if assessment is not None and usual and patched:
        found = assessment.found
    else:
        room = usual_capacity(len(codes)) if capacity is None else min(capacity, len(codes)) + 1
        override = _override(series, assessment, model, price)
        scores = patched_scores(series) if patched else None
        found = segment(series, model, scores, capacity=room, override=override)
    if assessment is None:
        assessment, _ = take_as_independent(series, found)

    # An estimated minimum helps to find the jumps, but must not bias their sizes.
    levels = begin((found.segments.fitted, found.overflow), 0 * found.noise)
    exact = jnp.array(False)
    if model.least is not None:
        exact = found.least == 0
        levels = lax.cond(
            exact,
            lambda: _exact_levels(series, found, model, capacity),
            lambda: _bounded_levels(found, tol, max_iter),
        )
    (mean, overflow), violation = (
        levels.state,
        levels.residual / jnp.maximum(found.noise, series.floor),
    )
    return Changes(
        _report(assessment, mean, found.noise, codes),
        found.sparsity,
        found.least * series.unit,
        jnp.minimum(found.price * series.unit * series.unit, jnp.finfo(series.values.dtype).max),
        exact & ~overflow,
        violation,
        levels.iterations,
        first_failure(flag(overflow, Status.CAPACITY_EXCEEDED), judge(violation, tol)),
    )


def _bounded_levels(
    found: Segmentation, tol: Number, max_iter: Number
) -> Progress[tuple[Array, Array]]:
    fit = fit_levels(
        found.segments, found.ties, found.least, tol=tol * found.noise, max_iter=max_iter
    )
    return fit._replace(state=(fit.state[0][found.segments.member], found.overflow))


def _exact_levels(
    series: Series, found: Segmentation, model: Model, capacity: int | None
) -> Progress[tuple[Array, Array]]:
    segments, overflow = _exact_segments(series, found.price, model, capacity)
    return Progress((segments.fitted, overflow), 0 * found.noise, jnp.int32(1))


def _exact_segments(
    series: Series, price: Array, model: Model, capacity: int | None
) -> tuple[Pieces, Array]:
    n, sizes = len(series.values), series.valid.astype(series.values.dtype)
    buffer = min(capacity or _EXACT_BUFFER, n) + 1
    starts, overflow = optimal_partition(sizes, series.values, price, buffer, model.min_length)
    return Pieces.of(series.values, series.valid, starts, n), overflow


def rank_changes(
    prepared: Prepared,
    *,
    bandwidth: Number | None,
    threshold: Number | None,
    noise: Number | None,
    min_length: Number | None,
) -> tuple[Fitted, Array, Array]:
    """Run SaRa. Returns its answer, and the bandwidth and threshold that were used."""
    series, codes, assessment, *_ = prepared
    given = None if threshold is None else threshold / series.unit
    override = _override(series, assessment, Model(), None)
    if assessment is not None and override is not None:
        # The BIC of a short series passes changes that have failed the assessment.
        doubtful = (series.length <= LONGEST) & (assessment.found.segments.changes == 0)
        price = jnp.maximum(override.price, PRICE * jnp.log(series.length) * override.noise**2)
        override = override._replace(
            active=override.active | doubtful, price=jnp.where(doubtful, price, override.price)
        )
    width, threshold = sara.choose(
        series, bandwidth, given, noise is not None, min_length, override
    )
    starts = (
        sara.peaks(series, width, min_length) * jnp.sqrt(2 / width.astype(series.values.dtype))
        > threshold
    )
    segments = Pieces.of(series.values, series.valid, starts, len(codes))
    scale = residual_noise(series, segments.fitted, starts.sum())
    scale = scale if noise is None else jnp.asarray(noise) / series.unit
    if assessment is None:
        zero = 0 * scale
        found = Segmentation(segments, segments.size, scale, zero, zero, zero, zero > 0)
        assessment, _ = take_as_independent(series, found)
    return _report(assessment, segments.fitted, scale, codes), width, threshold * series.unit
