"""Make a series ready for a method that expects steady levels in even noise.

The series is assessed as it is. Only if that leaves signs of a cycle, a drift or uneven noise are
those fitted, removed, and the series assessed again. So a series with none is treated as it came.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxgraph._core.kernel import computed_once
from jaxgraph._core.launch import compiled, is_traced, namespace
from jaxgraph._core.numerics.driver import pick
from jaxgraph._core.types import Array, Number
from jaxgraph.series.assessment import TOO_SHORT, Assessment, Kind, assess, run_if
from jaxgraph.series.baseline import LONG_SEGMENT, Baseline, Wanted, find_baseline
from jaxgraph.series.noise import (
    CHANGE_PENALTY,
    even_out,
    looks_uneven,
    slope_statistic,
    sum_of_squares,
)
from jaxgraph.series.outliers import fill_codes
from jaxgraph.series.periods import Calendar, strongest_peak
from jaxgraph.solvers.segmentation.pieces import Series

# The forms in which a series may be assessed, in order.
_AS_GIVEN, _LESS_BASELINE, _EVENED = range(3)
# So many values are quick to search for a cycle.
_SHORT_VIEW = 4096


class Plan(NamedTuple):
    """What may be done to a series."""

    assesses: bool  # otherwise its noise is independent, and only a required baseline is fitted
    wanted: Wanted
    evens: bool  # whether uneven noise may be divided out


class Prepared(NamedTuple):
    """A series that is ready for either method."""

    series: Series
    codes: Array  # where it held fill codes
    baseline: Baseline
    relative: Array  # each place's noise over the overall one, which has been divided out
    uneven: Array  # whether that varies
    assessment: Assessment | None = None  # None if its noise is taken as independent

    @property
    def cleaned(self) -> Series:
        """The series with any outliers replaced."""
        return self.series if self.assessment is None else self.assessment.series


_Assessed = tuple[Prepared, Array]  # with whether each form is worth trying


def prepare(
    y: Array, noise: Number | None, plan: Plan, calendar: Calendar, length: Array | None
) -> Prepared:
    """Set fill codes aside, assess the noise, and remove what the plan allows.

    Outside a trace each stage is a program of its own, which is compiled only if it is reached.
    """
    y, first = _set_codes_aside(y, noise, plan, length)

    def less_baseline(assessment: Assessment | None, uneven: Any) -> tuple[Prepared, Array]:
        return _less_baseline(first, y, noise, assessment, uneven, calendar, plan.wanted)

    if not plan.assesses:
        return less_baseline(None, first.uneven)[0] if plan.wanted.required else first

    def assessed(proposal: Prepared) -> _Assessed:
        assessment = assess(proposal.series, proposal.uneven)
        worth_trying = _worth_trying(proposal.series, assessment, calendar, plan)
        return proposal._replace(assessment=assessment), worth_trying

    def try_form(form: Array | int, best: _Assessed) -> _Assessed:
        last, worth = best[0], namespace(best[1]).asarray(best[1])
        proposal: Any = first, form == _AS_GIVEN  # a series, and whether it is new
        if plan.wanted != Wanted((), False):
            needed = worth[form] & (form == _LESS_BASELINE)
            proposal = run_if(
                needed, lambda _: less_baseline(last.assessment, worth[_EVENED]), proposal
            )
        if plan.evens:
            needed = worth[form] & (form == _EVENED)
            proposal = run_if(needed, lambda _: _evened(last._replace(assessment=None)), proposal)
        new, is_new = proposal
        return run_if(is_new, lambda _: _better(best, assessed(new), plan.wanted.required), best)

    if not is_traced(first):
        return try_form(_EVENED, try_form(_LESS_BASELINE, assessed(first)))[0]
    # A loop, so that the assessment is compiled once.
    blank, worth = jax.tree.map(jnp.zeros_like, jax.eval_shape(assessed, first))
    return lax.fori_loop(0, 3, try_form, (blank, worth.at[_AS_GIVEN].set(True)))[0]  # type: ignore[no-any-return]


@compiled("plan")
def _set_codes_aside(
    y: Array, noise: Number | None, plan: Plan, length: Array | None
) -> tuple[Array, Prepared]:
    """`y` with gaps for its fill codes, and the series as it stands before any assessment."""
    codes = fill_codes(y, length) if plan.assesses else jnp.zeros(len(y), bool)
    y = jnp.where(codes, jnp.nan, y)
    series, baseline = Series.of(y, noise, length), Baseline.none(y, plan.wanted)
    return y, Prepared(series, codes, baseline, jnp.ones_like(y), jnp.array(False))


@compiled("wanted")
def _less_baseline(
    first: Prepared,
    y: Array,
    noise: Number | None,
    assessment: Assessment | None,
    uneven: Array,
    calendar: Calendar,
    wanted: Wanted,
) -> tuple[Prepared, Array]:
    """The series less its best baseline, and whether there was any."""
    levels = jnp.zeros_like(y) if assessment is None else assessment.found.segments.fitted
    baseline = find_baseline(first.series, levels, calendar, uneven, wanted)
    # What is taken off must be exactly what is reported, to the last bit.
    baseline = baseline._replace(values=computed_once(baseline.values))
    # What is left has the rounding of the baseline, however little noise there is.
    rounding = 2e-5 * jnp.abs(baseline.values).max()
    series = Series.of(y - baseline.values, noise, first.series.span, rounding)
    return first._replace(series=series, baseline=baseline), baseline.found


@compiled()
def _evened(prepared: Prepared) -> tuple[Prepared, Array]:
    """The series with its relative noise divided out, and whether that varied."""
    y, relative = even_out(prepared.series)
    series, uneven = Series.of(y, None, prepared.series.span), relative.max() > relative.min()
    return prepared._replace(series=series, relative=relative, uneven=uneven), uneven


@compiled("required")
def _better(last: _Assessed, new: _Assessed, required: bool) -> _Assessed:
    """The new one, unless a trend is all that removing a drift or uneven noise has left."""
    prepared, is_first = new[0], last[1][_AS_GIVEN]
    assert prepared.assessment is not None
    certain = (prepared.baseline.periods.any() | required) & ~prepared.uneven
    return pick((prepared.assessment.kind != Kind.TREND) | certain | is_first, new, last)


@compiled("plan")
def _worth_trying(given: Series, assessment: Assessment, calendar: Calendar, plan: Plan) -> Array:
    """For each form, whether the assessment of the `given` series calls for it."""
    wanted, signs = plan.wanted, jnp.array(False)
    residuals = assessment.series.residuals(assessment.found.segments)
    if wanted.slope is None and not wanted.required:
        signs |= _may_drift(given, assessment, residuals)
    if wanted.periods is None and not wanted.required:
        signs |= _may_cycle(given, assessment, residuals, calendar)
    uneven = looks_uneven(given) & (assessment.kind != Kind.TREND) if plan.evens else False
    return jnp.array([False, signs & (given.length >= TOO_SHORT) | wanted.required, uneven])


def _may_drift(given: Series, assessment: Assessment, residuals: Array) -> Array:
    """Whether there is a slope within the segments, or a line is the cheaper account of them."""
    segments, penalty = assessment.found.segments, assessment.found.penalty
    t, trend = slope_statistic(assessment.series, segments), assessment.kind == Kind.TREND
    if len(residuals) > 2**15:  # a long series is slow to fit again, so it needs more evidence
        return trend | (jnp.abs(t) > 4)
    # Half the evidence will do if blunt steps climb too, though a large one may go the other way.
    jumps = segments.jumps
    rise = jumps.sum() - jnp.where(segments.changes > 1, jumps[jnp.abs(jumps).argmax()], 0)
    slopes = (jnp.abs(t) > 3) | (t * jnp.sign(rise) > 1.5) & ~_steps_are_sharp(assessment)
    loss = sum_of_squares(given.detrended(given.values)) - sum_of_squares(residuals)
    return trend | slopes | (segments.changes > 0) & (loss < penalty * (segments.changes - 0.5))


def _steps_are_sharp(assessment: Assessment) -> Array:
    """Whether steps are far apart, and nine in ten repay their penalty within 32 values a side.

    That spares a long series some searches for a baseline. A short one is quick to fit again.
    """
    series, segments, width = assessment.series, assessment.found.segments, 32
    if len(series.values) <= _SHORT_VIEW:
        return jnp.array(False)
    starts = segments.size[: len(series.values) // LONG_SEGMENT].astype(jnp.int32).cumsum()
    beside = series.values[(starts[:, None] + jnp.arange(-width, width)).clip(0, series.length - 1)]
    gains = (beside[:, width:] - beside[:, :width]).sum(1) ** 2 / (2 * width)
    penalty = CHANGE_PENALTY * jnp.log(series.n) * assessment.noise.long_run
    sharp = ((gains > penalty) & (starts < series.length)).sum()
    spaced = series.length >= LONG_SEGMENT * (segments.changes + 1)
    return spaced & (sharp > 0.9 * segments.changes)


def _may_cycle(
    given: Series, assessment: Assessment, residuals: Array, calendar: Calendar
) -> Array:
    """Whether the residuals show a cycle, or the series shows one that the steps have absorbed.

    To save time, a long series is searched only at its start, and in as many local means.
    """
    n, dtype, size = len(residuals), residuals.dtype, _SHORT_VIEW
    width = 1 << (-(-n // size) - 1).bit_length()

    def means(values: Array) -> Array:
        tiles = jnp.pad(values, (0, width * size - n)).reshape(-1, width)
        return tiles @ jnp.full(width, 1 / width, dtype)

    def views(values: Array) -> Any:
        """Their values, gaps, lengths and times, stacked."""
        first = jax.tree.map(lambda x: x[:size], (values, given.observed, calendar.times))
        both = [(*first, given.span.clip(max=size))]
        if width > 1:
            whole = given.length // width
            times = jax.tree.map(lambda x: means(x) / width, calendar.times)
            both.append((means(values), jnp.arange(size) < whole, times, whole))
        return jax.tree.map(lambda *x: jnp.stack(x), *both)

    def look(index: Array, found: Array) -> Array:
        in_residuals = index == 0

        def peak(view: Any) -> Any:
            values, observed, times, span = view
            part = given._replace(
                values=values, length=observed.sum(dtype=jnp.int32), observed=observed
            )
            values *= part.valid
            values = jnp.where(in_residuals, values, part.detrended(values))
            return strongest_peak(part.with_zeros(values), span, times)

        height, period = lax.map(peak, views(jnp.where(in_residuals, residuals, given.values)))
        period *= jnp.array([1, width], dtype)[: len(period)]
        # Steps and outliers can only absorb a cycle that comes round less often than they do.
        events = assessment.found.segments.changes + assessment.outliers.sum() + 1
        slow = period * events > calendar.extent(given.span)
        return found | ((height > 1) & (slow | in_residuals)).any()

    # Sharp steps would stay changes, however regular.
    looks = 2 - _steps_are_sharp(assessment).astype(jnp.int32)
    return lax.fori_loop(0, looks, look, jnp.array(False))  # type: ignore[no-any-return]
