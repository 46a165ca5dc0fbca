"""Make a series ready for a method that expects steady levels in even noise.

The series is assessed as it is. Only if that leaves signs of a cycle, a drift or uneven noise are
those fitted, removed, and the series assessed again. So a series with none is treated as it came.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxgraph.backend.deferred import jit
from jaxgraph.backend.types import Array, Number
from jaxgraph.numerics.driver import pick
from jaxgraph.numerics.linalg import inner
from jaxgraph.signals.indexing import shift
from jaxgraph.signals.series.assessment import PRICE, Assessment, Kind
from jaxgraph.signals.series.baseline import Wanted
from jaxgraph.signals.series.baseline_fit import LONG_SEGMENT, Baseline
from jaxgraph.signals.series.noise import common_slope
from jaxgraph.signals.series.outliers import fill_codes
from jaxgraph.signals.series.periods import strongest_peak
from jaxgraph.signals.series.pieces import Series
from jaxgraph.signals.series.short import SHORTEST
from jaxgraph.signals.series.uneven import looks_uneven

# A long series is searched for signs of a cycle in its first values, and in so many means.
_GLANCE, _LONG = 4096, 2**15
# A slope within the segments is a sign of drift at this many standard errors, or at the second if
# the levels follow it too. A long series takes long to fit again, so it needs the third.
_SLOPE_ERRORS, _FOLLOWED_ERRORS, _LONG_ERRORS = 3, 1.5, 4
# A step is plain if it repays its price within so many values on either side.
_BESIDE, _NEARLY_ALL = 32, 0.9
_ROUNDING = 2e-5
AS_IT_IS, LESS_BASELINE, EVENED = range(3)


class Plan(NamedTuple):
    """What may be done to a series."""

    assesses: bool  # otherwise its noise is independent, and only what is insisted on is fitted
    wanted: Wanted = Wanted()
    evens: bool = True


class Prepared(NamedTuple):
    """A series that is ready for either method."""

    series: Series
    codes: Array  # where it held fill codes
    assessment: Assessment | None  # None if its noise is taken as independent
    baseline: Baseline
    relative: Array  # each place's noise over the overall one, which has been divided out
    uneven: Array  # whether that varies


class Examined(NamedTuple):
    """A series that has been assessed."""

    prepared: Prepared
    given: Series  # what was assessed, with its outliers
    signs: Array  # whether each turn is worth taking


@jit("plan")
def set_codes_aside(
    y: Array, noise: Number | None, plan: Plan, length: Array | None
) -> tuple[Array, Prepared]:
    """The series with gaps for its fill codes, and as it stands before any assessment."""
    codes = fill_codes(y, length) if plan.assesses else jnp.zeros(len(y), bool)
    y = jnp.where(codes, jnp.nan, y)
    return y, Prepared(
        Series.of(y, noise, length),
        codes,
        None,
        Baseline.none(y, plan.wanted.slots),
        jnp.ones_like(y),
        jnp.array(False),
    )


def _steps_are_sharp(assessment: Assessment) -> Array:
    """Whether the steps are far apart, and nearly all plain from the values right beside them."""
    series, segments = assessment.series, assessment.found.segments
    starts = segments.size[: len(series.values) // LONG_SEGMENT].astype(jnp.int32).cumsum()
    beside = series.values.at[starts[:, None] + jnp.arange(-_BESIDE, _BESIDE)].get(mode="clip")
    gains = (beside[:, _BESIDE:] - beside[:, :_BESIDE]).sum(1) ** 2 / (2 * _BESIDE)
    price = PRICE * jnp.log(series.length.astype(gains.dtype)) * assessment.noise.long_run
    sharp = ((gains > price) & (starts < series.length)).sum()
    spaced = series.length >= LONG_SEGMENT * (segments.changes + 1)
    return spaced & (sharp > _NEARLY_ALL * segments.changes)


def _has_peak(series: Series, assessment: Assessment, left: Array, times: Any) -> Array:
    """Whether the series shows a cycle, or its residuals do."""

    def shows(series: Series, left: Array, times: Any) -> Array:
        both = jnp.stack([series.less_line(series.values), left], 1)
        views = jnp.where(series.observed, series.spread_out(both).T, 0)
        return lax.map(lambda x: strongest_peak(x, series.span, times).height, views) > 1  # type: ignore[no-any-return]

    if (n := len(left)) <= _GLANCE:
        return shows(series, left, times).any()
    width = 1 << (-(-n // _GLANCE) - 1).bit_length()

    def means(values: Array) -> Array:
        return jnp.pad(values, (0, width * _GLANCE - n)).reshape(-1, width) @ jnp.full(
            width, 1 / width, left.dtype
        )

    def view(values: Array, observed: Array, span: Array) -> Series:
        count = observed.sum(dtype=jnp.int32)
        return series._replace(
            values=values * (jnp.arange(_GLANCE) < count),
            length=count,
            observed=observed,
            span=span,
        )

    whole = series.length // width
    views = (
        (
            view(series.values[:_GLANCE], series.observed[:_GLANCE], series.span.clip(max=_GLANCE)),
            left[:_GLANCE],
            jax.tree.map(lambda x: x[:_GLANCE], times),
        ),
        (
            view(means(series.values), jnp.arange(_GLANCE) < whole, whole),
            means(left),
            jax.tree.map(lambda x: means(x) / width, times),
        ),
    )
    stacked = jax.tree.map(lambda *x: jnp.stack(x), *views)
    own, remains = lax.map(lambda x: shows(*x), stacked).any(0)
    # Sharp steps would stay changes however regular, and a long series takes long to fit again.
    return remains | own & ~_steps_are_sharp(assessment)  # type: ignore[no-any-return]


def _may_drift(given: Series, assessment: Assessment, left: Array) -> Array:
    segments = assessment.found.segments
    errors, trend = common_slope(assessment.series, segments), assessment.kind == Kind.TREND
    if len(left) > _LONG:
        return trend | (jnp.abs(errors) > _LONG_ERRORS)
    # A staircase climbs with its drift, though one large step may go the other way.
    jumps = jnp.where(segments.size > 0, segments.mean - shift(segments.mean, -1), 0).at[0].set(0)
    rise = jumps.sum() - jnp.where(segments.changes > 1, jumps[jnp.abs(jumps).argmax()], 0)
    plain = (jnp.abs(errors) > _SLOPE_ERRORS) | (errors * jnp.sign(rise) > _FOLLOWED_ERRORS)
    # A line may also be the cheaper account of the changes.
    straightened = given.less_line(given.values)
    loss = (inner(straightened, straightened) - inner(left, left))[0]
    cheaper = (segments.changes > 0) & (loss < assessment.found.price * (segments.changes - 0.5))
    return trend | plain | cheaper


@jit("plan")
def further_turns(given: Series, assessment: Assessment, times: Any, plan: Plan) -> Array:
    """Which further turns a series calls for, once it has been assessed."""
    wanted, shows = plan.wanted, jnp.array(False)
    left = jnp.where(given.valid, assessment.series.values - assessment.found.segments.fitted, 0)
    if wanted.slope is None and not wanted.insists:
        shows |= _may_drift(given, assessment, left)
    if wanted.periods is None and not wanted.insists:
        shows |= _has_peak(given, assessment, left, times)
    uneven = looks_uneven(given) & (assessment.kind != Kind.TREND) if plan.evens else False
    return jnp.array([False, shows & (given.length >= SHORTEST) | wanted.insists, uneven])


@jit("insists")
def better_of(last: Examined, new: Examined, insists: bool) -> Examined:
    """The new one, unless a trend is all that a drift or evening has left."""
    _, _, assessment, baseline, _, uneven = new.prepared
    assert assessment is not None
    certain = (baseline.periods.any() | insists) & ~uneven
    return pick((assessment.kind != Kind.TREND) | certain | last.signs[AS_IT_IS], new, last)


@jit()
def without_baseline(
    prepared: Prepared, y: Array, baseline: Baseline, noise: Number | None
) -> tuple[Prepared, Array]:
    """The series less a baseline, and whether there was any."""
    # What is left has the rounding of the baseline, however little noise there is.
    rounding = _ROUNDING * jnp.abs(baseline.values).max()
    series = Series.of(y - baseline.values, noise, prepared.series.span, rounding)
    return prepared._replace(series=series, assessment=None, baseline=baseline), baseline.found


@jit()
def evened(prepared: Prepared, y: Array, relative: Array) -> tuple[Prepared, Array]:
    """The series with its `relative` noise divided out, and whether that varied."""
    series = Series.of(y, None, prepared.series.span)
    uneven = relative.max() > relative.min()
    return prepared._replace(
        series=series, assessment=None, relative=relative, uneven=uneven
    ), uneven


@jit()
def levels_of(prepared: Prepared) -> Array:
    """The levels that its assessment found, or zeros."""
    zero = jnp.zeros_like(prepared.relative)
    return zero if prepared.assessment is None else prepared.assessment.found.segments.fitted
