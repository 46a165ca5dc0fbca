"""Make a series ready for a method that expects steady levels in even noise.

The series is assessed as it is. Only if that leaves signs of a cycle, a drift or uneven noise are
those fitted, removed, and the series assessed again. So a series with none is treated as it came.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxgraph.numerics.driver import pick, rarely
from jaxgraph.numerics.linalg import inner
from jaxgraph.runtime.program import compiled
from jaxgraph.runtime.types import Array, Number, is_traced, namespace
from jaxgraph.signals.indexing import shift
from jaxgraph.signals.series.assessment import Assessment, Kind, assess, with_second_look
from jaxgraph.signals.series.baseline import Baseline, Wanted, find_baseline, less_line
from jaxgraph.signals.series.noise import common_slope
from jaxgraph.signals.series.outliers import fill_codes
from jaxgraph.signals.series.periods import strongest_peak
from jaxgraph.signals.series.pieces import Series
from jaxgraph.signals.series.short import SHORTEST
from jaxgraph.signals.series.uneven import even_out, looks_uneven

# A long series is searched for signs of a cycle in its first values, and in so many means.
_GLANCE = 4096
# A slope within the segments is a sign of drift at this many standard errors, or at the second if
# the levels follow it too. A long series takes long to fit again, so it needs the third.
_SLOPE_ERRORS, _FOLLOWED_ERRORS, _LONG_ERRORS = 3, 1.5, 4
_ROUNDING = 2e-5
_AS_IT_IS, _LESS_BASELINE, _EVENED = range(3)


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


class _State(NamedTuple):
    prepared: Prepared
    given: Series  # what was assessed, with its outliers
    signs: Array  # whether each turn is worth taking


@compiled("plan")
def _begin(
    y: Array, noise: Number | None, plan: Plan, length: Array | None
) -> tuple[Array, Prepared]:
    codes = fill_codes(y, length) if plan.assesses else jnp.zeros(len(y), bool)
    y = jnp.where(codes, jnp.nan, y)
    return y, Prepared(
        Series.of(y, noise, length),
        codes,
        None,
        Baseline.none(y, plan.wanted),
        jnp.ones_like(y),
        jnp.array(False),
    )


def _has_peak(series: Series, values: Array) -> Array:
    """Whether either of the (2, n) `values` shows a cycle."""
    values = jnp.where(series.observed, series.spread_out(values.T).T, 0)
    views, spans = values[:, :_GLANCE], jnp.stack([series.span.clip(max=_GLANCE)] * 2)
    if (n := values.shape[1]) > _GLANCE:
        width = 1 << (-(-n // _GLANCE) - 1).bit_length()
        means = jnp.pad(values, ((0, 0), (0, width * _GLANCE - n))).reshape(
            2, -1, width
        ) @ jnp.ones(width, values.dtype)
        views, spans = (
            jnp.vstack([views, means]),
            jnp.append(spans, jnp.stack([-(-series.span // width)] * 2)),
        )
    return (lax.map(lambda x: strongest_peak(*x).height, (views, spans)) > 1).any()


def _shows_baseline(given: Series, assessment: Assessment, wanted: Wanted) -> Array:
    segments, shows = assessment.found.segments, jnp.array(wanted.insists)
    if wanted.insists or (wanted.periods is not None and wanted.slope is not None):
        return shows
    straightened = less_line(given.values, given)
    if wanted.slope is None:
        errors = common_slope(assessment.series, segments)
        # A staircase climbs with its drift, though one large step may go the other way.
        jumps = (
            jnp.where(segments.size > 0, segments.mean - shift(segments.mean, -1), 0).at[0].set(0)
        )
        rise = jumps.sum() - jnp.where(segments.changes > 1, jumps[jnp.abs(jumps).argmax()], 0)
        plain = (jnp.abs(errors) > _SLOPE_ERRORS) | (errors * jnp.sign(rise) > _FOLLOWED_ERRORS)
        shows |= jnp.where(given.length > 8 * _GLANCE, jnp.abs(errors) > _LONG_ERRORS, plain)
        # A line may also be the cheaper account of the changes.
        left = jnp.where(given.valid, assessment.series.values - segments.fitted, 0)
        loss = (inner(straightened, straightened) - inner(left, left))[0]
        shows |= (segments.changes > 0) & (loss < assessment.found.price * (segments.changes - 0.5))
        shows |= assessment.kind == Kind.TREND
    if wanted.periods is None:
        shows |= _has_peak(
            given, jnp.stack([straightened, assessment.series.values - segments.fitted])
        )
    return shows & (given.length >= SHORTEST)


@compiled("plan")
def _examine(proposal: Prepared, assessment: Assessment, plan: Plan) -> _State:
    """Look for further signs in a proposal that has been assessed."""
    assessment, given = with_second_look(assessment), proposal.series
    uneven = looks_uneven(given) & (assessment.kind != Kind.TREND) if plan.evens else False
    signs = jnp.array([False, _shows_baseline(given, assessment, plan.wanted), uneven])
    return _State(proposal._replace(series=assessment.series, assessment=assessment), given, signs)


@compiled("insists")
def _better(last: _State, new: _State, insists: bool) -> _State:
    """The new one, unless a trend is all that a drift or evening has left."""
    _, _, assessment, baseline, _, uneven = new.prepared
    assert assessment is not None
    certain = (baseline.periods.any() | insists) & ~uneven
    return pick((assessment.kind != Kind.TREND) | certain | last.signs[_AS_IT_IS], new, last)


@compiled()
def _less(
    prepared: Prepared, y: Array, baseline: Baseline, noise: Number | None
) -> tuple[Prepared, Array]:
    # What is left has the rounding of the baseline, however little noise there is.
    rounding = _ROUNDING * jnp.abs(baseline.values).max()
    series = Series.of(y - baseline.values, noise, prepared.series.span, rounding)
    return prepared._replace(series=series, assessment=None, baseline=baseline), baseline.found


@compiled()
def _evened(prepared: Prepared, y: Array, relative: Array) -> tuple[Prepared, Array]:
    series = Series.of(y, None, prepared.series.span)
    uneven = relative.max() > relative.min()
    return prepared._replace(
        series=series, assessment=None, relative=relative, uneven=uneven
    ), uneven


@compiled()
def _levels(prepared: Prepared) -> Array:
    zero = jnp.zeros_like(prepared.relative)
    return zero if prepared.assessment is None else prepared.assessment.found.segments.fitted


def prepare(
    y: Array, noise: Number | None, plan: Plan, hints: Array, length: Array | None = None
) -> Prepared:
    """Set fill codes aside, assess the noise, and remove what the plan allows.

    It compiles its own stages, and those that are rarely needed only when they are reached.
    """
    y, first = _begin(y, noise, plan, length)

    def less_baseline(last: Prepared) -> tuple[Prepared, Array]:
        return _less(
            first, y, find_baseline(first.series, _levels(last), hints, plan.wanted), noise
        )

    if not plan.assesses:
        return less_baseline(first)[0] if plan.wanted.insists else first

    def examined(proposal: Prepared) -> _State:
        return _examine(proposal, assess(proposal.series, proposal.uneven), plan)

    def take(turn: Array | int, state: _State) -> _State:
        wanted = namespace(state.signs).asarray(state.signs)
        proposal: Any = first, turn == _AS_IT_IS
        if plan.wanted != Wanted((), False):
            needed = wanted[_LESS_BASELINE] & (turn == _LESS_BASELINE)
            proposal = rarely(needed, lambda _: less_baseline(state.prepared), proposal)
        if plan.evens:
            needed = wanted[_EVENED] & (turn == _EVENED)
            proposal = rarely(
                needed, lambda _: _evened(state.prepared, *even_out(state.given)), proposal
            )
        return rarely(
            proposal[1], lambda x: _better(x, examined(proposal[0]), plan.wanted.insists), state
        )

    if not is_traced(first):
        return take(_EVENED, take(_LESS_BASELINE, examined(first))).prepared
    # A loop, so that the assessment is compiled once.
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(examined, first))
    blank = blank._replace(signs=blank.signs.at[_AS_IT_IS].set(True))
    return lax.fori_loop(0, 3, take, blank).prepared  # type: ignore[no-any-return]
