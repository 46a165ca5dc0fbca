"""CASE and SaRa on a prepared series. Each returns its result's fields, in the data's units."""

from typing import Any

import jax.numpy as jnp

from jaxgraph._core.numerics.driver import only_if
from jaxgraph._core.types import Array, Number
from jaxgraph.series.assessment import SHORT, Assessment, Kind
from jaxgraph.series.noise import CHANGE_PENALTY, looks_independent, weighted_levels
from jaxgraph.series.preparation import Prepared
from jaxgraph.solvers.segmentation import sara
from jaxgraph.solvers.segmentation.pieces import Pieces
from jaxgraph.solvers.segmentation.steps import Model, Override, Solution, find_changes


def _override(assessment: Assessment, sparsity: Number | None = None) -> Override:
    """The penalty that the noise calls for, unless it is the paper's."""
    found, penalty = assessment.found, assessment.found.penalty
    if sparsity is not None:  # as in the paper, the penalty falls with the changes expected
        share = 1 - jnp.log(sparsity) / jnp.log(assessment.series.n + 1)
        penalty *= jnp.maximum(share, 1 / CHANGE_PENALTY)
    active = assessment.kind != Kind.INDEPENDENT
    return Override(active, penalty, found.noise, found.segments.starts)


def by_case(
    prepared: Prepared,
    y: Array,
    model: Model,
    patched: bool,
    capacity: int | None,
    tol: Number,
    max_iter: Number,
) -> dict[str, Any]:
    """The fields of a `ChangePointsResult`. `y` is the series before it was prepared."""
    series, assessment = prepared.cleaned, prepared.assessment
    settings = model.sparsity, model.min_jump, model.min_length, capacity
    if assessment is not None and patched and all(value is None for value in settings):
        solution = Solution.of(assessment.found)  # the assessment has run this very search
    else:
        override = None if assessment is None else _override(assessment, model.sparsity)
        solution = find_changes(
            series,
            model.in_units_of(series),
            override,
            patched=patched,
            capacity=capacity,
            tol=tol,
            max_iter=max_iter,
        )
    found = solution.found
    penalty = jnp.minimum(found.penalty * series.unit * series.unit, jnp.finfo(y.dtype).max)
    return _shared_fields(prepared, y, found.segments, solution.mean, found.noise) | {
        "sparsity": found.sparsity,
        "min_jump": found.min_jump * series.unit,
        "penalty": penalty if model.penalty is None else jnp.asarray(model.penalty),
        "residual": solution.residual,
        "iterations": solution.iterations,
        "_certified": solution.certified & ~prepared.baseline.found,
        "_code": solution.status,
    }


def by_sara(
    prepared: Prepared,
    y: Array,
    bandwidth: Number | None,
    threshold: Number | None,
    known_noise: bool,
    min_length: Number | None,
) -> dict[str, Any]:
    """The fields of a `SaRaResult`. `y` is the series before it was prepared."""
    series, assessment, override = prepared.cleaned, prepared.assessment, None
    if assessment is not None:
        active, penalty, noise, starts = _override(assessment)
        # The BIC of a short series would pass changes that have failed the assessment.
        doubtful = (series.length <= SHORT) & (assessment.found.segments.changes == 0)
        strict = jnp.maximum(penalty, CHANGE_PENALTY * jnp.log(series.length) * noise**2)
        override = Override(active | doubtful, jnp.where(doubtful, strict, penalty), noise, starts)
    given = None if threshold is None else threshold / series.unit
    segments, width, used = sara.find_changes(
        series, bandwidth, given, known_noise, min_length, override
    )
    noise = jnp.ones_like(series.unit) if known_noise else series.noise_about(segments)
    return _shared_fields(prepared, y, segments, segments.fitted, noise) | {
        "bandwidth": width,
        "threshold": used * series.unit,
        "residual": jnp.zeros_like(used),
        "iterations": jnp.int32(1),
        "_certified": jnp.array(False),
        "_code": jnp.int32(0),
    }


def _shared_fields(
    prepared: Prepared, y: Array, segments: Pieces, mean: Array, noise: Array
) -> dict[str, Any]:
    """The fields of any `SegmentResult`, at the original places."""
    series, assessment, baseline = prepared.cleaned, prepared.assessment, prepared.baseline
    (mean, jumps), outliers = series.restore(mean), prepared.codes
    noise = long_run = jnp.where(noise <= series.floor, 0, noise)
    if assessment is None:
        kind, autocorrelation = jnp.int32(Kind.INDEPENDENT), looks_independent(series, segments)[1]
    else:
        kind, autocorrelation = assessment.kind, assessment.noise.autocorrelation
        long_run = jnp.where(kind == Kind.INDEPENDENT, noise, jnp.sqrt(assessment.noise.long_run))
        outliers |= series.observed & series.with_gaps(assessment.outliers)

        def before_evening(_: tuple[Array, Array]) -> tuple[Array, Array]:
            values = jnp.where(prepared.codes, jnp.nan, y - baseline.values)
            levels = weighted_levels(values, prepared.relative, jumps, outliers)
            return levels, jnp.diff(levels)

        mean, jumps = only_if(prepared.uneven, before_evening, (mean, jumps))
    return {
        "mean": mean,
        "jumps": jumps,
        "noise": noise * series.unit,
        "autocorrelation": autocorrelation,
        "_long_run_noise": long_run * series.unit,
        "_kind": kind,
        "_outliers": outliers,
        "_gaps": jnp.isnan(y),
        "_baseline": baseline.values,
        "_periods": baseline.periods,
        "_relative_noise": prepared.relative,
    }
