"""Find all the changes: narrow windows first, then wider ones, and lastly whole segments."""

from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxgraph._core.numerics.driver import only_if, pick
from jaxgraph._core.types import Array, Layout
from jaxgraph.series.distribution.scan import scan
from jaxgraph.series.distribution.serial import FILTER_ORDER, estimate_filter, filtered
from jaxgraph.series.distribution.stretch import Stretch, describe, locate

ByRow = Annotated[Array, Layout("n")]

# The rows in the first windows, and the factor by which each pass widens them.
_NARROWEST, _WIDENING = 128, 4


class Table(NamedTuple):
    """A table of normal scores, of which the first `length` rows are real."""

    table: Array
    length: Array
    alpha: Array
    min_length: Array
    memory: Array | int = 0  # rows that are this close may be alike even where nothing changes


class Changes(NamedTuple):
    """All arrays are zero but at the first row of a new segment."""

    significance: ByRow  # −log p
    kind: ByRow  # a position in `KINDS`
    moved: Annotated[Array, Layout("np")]  # by how many standard errors, for each variable


class _Sweep(NamedTuple):
    following: Array  # at the first row of each segment, that of the next
    significance: Array
    tested: Array  # at the first row of each segment, where it ended when it was last tested whole
    width: Array
    segment: Array  # the first row of the current one
    window: Array  # likewise


def _split_up(problem: Table, starts: Array, gaps: bool) -> _Sweep:
    """Slide windows of each width through each segment, and split it where one finds a change.

    The first segments have these `starts`, which are yet to be proved.
    """
    table, length, alpha, min_length, memory = problem
    n = length.astype(alpha.dtype)
    widths = jnp.ceil(jnp.log(n / _NARROWEST) / jnp.log(_WIDENING)).clip(1)

    def advance(state: _Sweep) -> _Sweep:
        following, significances, tested, width, first, start = state
        last = following[first]
        whole = last - first <= 3 * width // 2
        start = jnp.where(whole, first, jnp.minimum(start, last - width).clip(first))
        stop = jnp.where(whole, last, start + width)
        # Whole segments get 70% of alpha. The windows, which overlap by half, share the rest.
        share = jnp.where(whole, 0.7, 0.3 / widths / 2) * (stop - start) / n

        def examine(_: tuple[Array, Array]) -> tuple[Array, Array]:
            found = scan(Stretch.of(table, start, stop), min_length, memory, gaps)
            significance = found.significance + jnp.log(share.astype(n.dtype))

            def place(split: Array) -> Array:
                # A change near the end of a window is placed with the help of 16 rows beyond it.
                low = jnp.maximum(start - 16, first)
                high = jnp.where(found.last < stop, found.last, jnp.minimum(stop + 16, last))
                lowest = jnp.maximum(low + 2, first + min_length)
                highest = jnp.minimum(high - 2, last - min_length)
                return locate(Stretch.of(table, low, high), split, lowest, highest)

            return significance, only_if(significance > -jnp.log(alpha), place, found.first)

        wanted = (tested[first] != last) & (last - first >= 2 * min_length)
        significance, split = only_if(wanted, examine, (0 * n, first))
        changed = significance > -jnp.log(alpha)
        at = jnp.where(changed, split, len(following))
        following = following.at[at].set(last, mode="drop")
        following = following.at[first].set(jnp.where(changed, split, last))
        tested = tested.at[first].set(jnp.where(whole & ~changed, last, -1))
        done, ended = ~changed & (stop == last), ~changed & (stop == length)
        return _Sweep(
            following,
            significances.at[at].set(significance, mode="drop"),
            tested,
            jnp.where(ended, width * _WIDENING, width),
            jnp.where(ended, 0, jnp.where(done, last, first)),
            jnp.where(ended, 0, jnp.where(changed, start, start + width // 2)),
        )

    def unfinished(state: _Sweep) -> Array:
        """Whether the last width still left windows to slide."""
        return (state.width == _NARROWEST) | (3 * (state.width // _WIDENING) // 2 < length)

    places, zero = jnp.arange(len(table), dtype=jnp.int32), jnp.int32(0)
    following = lax.cummin(jnp.append(jnp.where(starts, places, length)[1:], length), reverse=True)
    none, untested = jnp.zeros_like(table[:, 0]), jnp.full_like(places, -1)
    start = _Sweep(following, none, untested, zero + _NARROWEST, zero, zero)
    return lax.while_loop(unfinished, advance, start)


def _confirm(problem: Table, found: _Sweep, gaps: bool) -> Changes:
    """Test and place each change again between its neighbours, and drop it if they explain it."""
    table, length, alpha, min_length, memory = problem

    def advance(state: tuple[Array, Array, Changes]) -> tuple[Array, Array, Changes]:
        first, split, changes = state
        last = found.following[split]
        # The longer side is cut to 8 times the rows of the shorter.
        reach = 8 * jnp.minimum(split - first, last - split)
        start, stop = jnp.maximum(first, split - reach), jnp.minimum(last, split + reach)
        stretch = Stretch.of(table, start, stop)
        again = scan(stretch, jnp.minimum(min_length, 2), memory, gaps, runs=False).significance
        place = locate(stretch, split, start + min_length, stop - min_length)
        share = (stop - start).astype(alpha.dtype) / length.astype(alpha.dtype)
        significance = jnp.maximum(found.significance[split], again + jnp.log(share))
        kept = jnp.minimum(again, significance) > -jnp.log(alpha)
        at, new = (
            jnp.where(kept, place, len(table)),
            Changes(significance, *describe(stretch, place)),
        )
        changes = jax.tree.map(lambda x, y: x.at[at].set(y, mode="drop"), changes, new)
        return jnp.where(kept, place, first), last, changes

    start = jnp.int32(0), found.following[0], _none(table)
    return lax.while_loop(lambda state: state[1] < length, advance, start)[2]  # type: ignore[no-any-return]


def _none(table: Array) -> Changes:
    return Changes(
        jnp.zeros_like(table[:, 0]), jnp.zeros(len(table), jnp.int32), jnp.zeros_like(table)
    )


def find_changes(problem: Table, gaps: bool) -> tuple[Changes, Array]:
    """The changes, and each column's autocorrelation between them.

    Rows are first taken as independent. If they resemble their predecessors even within the
    segments found, they are filtered. Those changes are then tested again, and others sought,
    until no coefficient of the filter moves by 0.05.
    """
    State = tuple[Changes, Array, Array]
    most_rounds = 5

    def again(state: State) -> State:
        last, reflections, rounds = state
        # Columns that need every lag are smooth, and stay alike over about 18 filtered rows.
        memory = jnp.where((reflections[-1] != 0).mean() > 0.5, 18, 0)
        white = problem._replace(table=filtered(problem.table, reflections), memory=memory)
        changes = _confirm(white, _split_up(white, last.significance > 0, gaps), gaps)
        new = estimate_filter(problem.table, changes.significance > 0, problem.length)
        settled = (jnp.abs(new - reflections).max() < 0.05) | (rounds + 1 == most_rounds)
        return changes, *pick(settled, (reflections, rounds + most_rounds), (new, rounds + 1))

    none = jnp.zeros_like(problem.table, shape=(FILTER_ORDER, problem.table.shape[1]))
    start = _none(problem.table), none, jnp.int32(0)
    changes, reflections, _ = lax.while_loop(lambda state: state[2] < most_rounds, again, start)
    return changes, reflections[0]
