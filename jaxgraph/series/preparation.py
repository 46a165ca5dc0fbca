"""Make a series ready for a method that expects steady levels in even noise.

The series is assessed as it is. Only if that leaves signs of a cycle, a drift or uneven noise are
those fitted, removed, and the series assessed again. So a series with none is treated as it came.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxgraph._core.deferred import jit
from jaxgraph._core.numerics.driver import pick
from jaxgraph._core.numerics.linalg import inner
from jaxgraph._core.numerics.segments import shift
from jaxgraph._core.types import Array, Number
from jaxgraph.series.assessment import PRICE, SHORTEST, Assessment, Kind
from jaxgraph.series.baseline import Wanted
from jaxgraph.series.baseline_fit import LONG_SEGMENT, Baseline
from jaxgraph.series.noise import common_slope
from jaxgraph.series.outliers import fill_codes
from jaxgraph.series.periods import strongest_peak
from jaxgraph.series.uneven import looks_uneven
from jaxgraph.solvers.segmentation.pieces import Series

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
    """Whether the residuals show a cycle, or the series shows one that the steps have taken up."""
    n, dtype = len(left), left.dtype
    width = 1 << (-(-n // _GLANCE) - 1).bit_length()
    extent = series.span.astype(dtype) if times is None else times.max() + 1

    def means(values: Array) -> Array:
        tiles = jnp.pad(values, (0, width * _GLANCE - n)).reshape(-1, width)
        return tiles @ jnp.full(width, 1 / width, dtype)

    def view(values: Array, observed: Array, span: Array, times: Any, step: int) -> Any:
        count = observed.sum(dtype=jnp.int32)
        values *= jnp.arange(len(values)) < count
        part = series._replace(values=values, length=count, observed=observed, span=span)
        return part, times, jnp.array(step, dtype)

    def strongest(residuals: Array) -> tuple[Array, Array]:
        def peak(part: Series, times: Any, step: Array) -> tuple[Array, Array]:
            values = jnp.where(residuals, part.values, part.less_line(part.values))
            placed = jnp.where(part.observed, part.spread_out(values), 0)
            height, period = strongest_peak(placed, part.span, times)
            return height, period * step

        values, whole = jnp.where(residuals, left, series.values), series.length // width
        first, early = jax.tree.map(lambda x: x[:_GLANCE], ((values, series.observed), times))
        views = [view(first[0], first[1], series.span.clip(max=_GLANCE), early, 1)]
        if width > 1:
            later = jax.tree.map(lambda x: means(x) / width, times)
            views.append(view(means(values), jnp.arange(_GLANCE) < whole, whole, later, width))
        return lax.map(lambda x: peak(*x), jax.tree.map(lambda *x: jnp.stack(x), *views))  # type: ignore[no-any-return]

    def look(turn: Array, shows: Array) -> Array:
        height, period = strongest(turn == 0)
        # Steps and outliers can only take up a cycle that comes round less often than they do.
        slow = period * (assessment.found.segments.changes + assessment.outliers.sum() + 1) > extent
        return shows | ((height > 1) & (slow | (turn == 0))).any()

    # Sharp steps would stay changes however regular, and a long series takes long to fit again.
    turns = 2 - _steps_are_sharp(assessment).astype(jnp.int32) if width > 1 else 2
    return lax.fori_loop(0, turns, look, jnp.array(False))  # type: ignore[no-any-return]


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
