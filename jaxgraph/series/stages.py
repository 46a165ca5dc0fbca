"""Prepare a series in stages, of which most series need only the first."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxgraph._core.launch import is_traced, launched, namespace
from jaxgraph._core.numerics.driver import only_if
from jaxgraph._core.types import Array, Number
from jaxgraph.series.assessment import (
    Assessment,
    find_price,
    needs_second_look,
    try_as_independent,
    with_second_look,
)
from jaxgraph.series.baseline import Wanted, find_baseline
from jaxgraph.series.outliers import remove_outliers
from jaxgraph.series.periods import Calendar
from jaxgraph.series.preparation import (
    AS_IT_IS,
    EVENED,
    LESS_BASELINE,
    Examined,
    Plan,
    Prepared,
    better_of,
    evened,
    further_turns,
    levels_of,
    set_codes_aside,
    without_baseline,
)
from jaxgraph.series.uneven import even_out
from jaxgraph.solvers.segmentation.pieces import Series
from jaxgraph.solvers.segmentation.screen import patched_scores

State = TypeVar("State")

_better_of = launched(better_of)
_even_out = launched(even_out)
_evened = launched(evened)
_find_baseline = launched(find_baseline)
_find_price = launched(find_price)
_further_turns = launched(further_turns)
_levels_of = launched(levels_of)
_needs_second_look = launched(needs_second_look)
_patched_scores = launched(patched_scores)
_remove_outliers = launched(remove_outliers)
_set_codes_aside = launched(set_codes_aside)
_try_as_independent = launched(try_as_independent)
_with_second_look = launched(with_second_look)
_without_baseline = launched(without_baseline)


def _rarely(needed: Array, update: Callable[[State], State], state: State) -> State:
    """`only_if`, but a plain call compiles `update` only if it is needed."""
    if is_traced(needed):
        return only_if(needed, update, state)
    return update(state) if needed else state


def _general(plain: Assessment) -> Assessment:
    cleaned = _remove_outliers(plain.series)
    return _find_price(plain, cleaned, _patched_scores(cleaned.series))


def assess(series: Series, doubted: Array) -> Assessment:
    """Try the paper's model, and keep its answer unless it is `doubted` or its residuals object."""
    assessment, doubted = _try_as_independent(series, _patched_scores(series), doubted)
    assessment = _rarely(doubted, _general, assessment)
    return _rarely(_needs_second_look(assessment), _with_second_look, assessment)


def prepare(
    y: Array, noise: Number | None, plan: Plan, calendar: Calendar, length: Array | None = None
) -> Prepared:
    """Set fill codes aside, assess the noise, and remove what the plan allows.

    It compiles its own stages, and those that are rarely needed only when they are reached.
    """
    y, first = _set_codes_aside(y, noise, plan, length)

    def less_baseline(last: Prepared, uneven: Any) -> tuple[Prepared, Array]:
        return _without_baseline(
            first,
            y,
            _find_baseline(first.series, _levels_of(last), calendar, uneven, plan.wanted),
            noise,
        )

    if not plan.assesses:
        return less_baseline(first, first.uneven)[0] if plan.wanted.insists else first

    def examined(proposal: Prepared) -> Examined:
        assessment = assess(given := proposal.series, proposal.uneven)
        prepared = proposal._replace(series=assessment.series, assessment=assessment)
        return Examined(prepared, given, _further_turns(given, assessment, calendar.times, plan))

    def take(turn: Array | int, state: Examined) -> Examined:
        wanted = namespace(state.signs).asarray(state.signs)
        proposal: Any = first, turn == AS_IT_IS
        if plan.wanted != Wanted((), False):
            needed = wanted[LESS_BASELINE] & (turn == LESS_BASELINE)
            proposal = _rarely(
                needed, lambda _: less_baseline(state.prepared, wanted[EVENED]), proposal
            )
        if plan.evens:
            needed = wanted[EVENED] & (turn == EVENED)
            proposal = _rarely(
                needed,
                lambda _: _evened(state.prepared, *_even_out(state.given)),
                proposal,
            )
        return _rarely(
            proposal[1],
            lambda x: _better_of(x, examined(proposal[0]), plan.wanted.insists),
            state,
        )

    if not is_traced(first):
        return take(EVENED, take(LESS_BASELINE, examined(first))).prepared
    # A loop, so that the assessment is compiled once.
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(examined, first))
    blank = blank._replace(signs=blank.signs.at[AS_IT_IS].set(True))
    return lax.fori_loop(0, 3, take, blank).prepared  # type: ignore[no-any-return]
