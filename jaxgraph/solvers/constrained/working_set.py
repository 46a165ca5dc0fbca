"""The columns of several groups on a CPU: one after another, each on the few entries that matter.

A column has few nonzero entries and few tight constraints. Kept to those, it is a small problem of
the same form, which the splitting solves. Entries that the answer wrongs then join them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxgraph._core.kernel import (
    WINDOW,
    add_rows,
    as_one_kernel,
    finish_reads,
    largest,
    place_of_largest,
    read,
    repeat,
    spread,
    take,
    write,
)
from jaxgraph._core.numerics.coordinates import WorkingSet, in_use
from jaxgraph._core.numerics.driver import only_if, pick
from jaxgraph._core.numerics.linalg import group_norm, sum_groups
from jaxgraph._core.target import never_batched
from jaxgraph._core.types import Array
from jaxgraph.solvers.constrained.columns import Columns, Operator, Pair
from jaxgraph.solvers.constrained.splitting import advance, fresh

# The largest set. Every step costs in proportion to it, and denser columns suit matrix products.
_ROOM = 96
_STEPS_PER_CHECK, _FIRST_STEPS = 20, 100
# A set's steps are cheap, and some are spent before it is complete, so it gets this many for one.
_MORE_STEPS = 3
# The share of the tolerance for the set itself. The entries outside it have the rest.
_INSIDE = 0.7
# A set that has just grown is solved to this share of its entrants' pull, or to the second number.
_ROUGHNESS, _ROUGHEST = 0.05, 0.02
# A set may be too small to be feasible. An answer with this error only shows what the set lacks.
ASTRAY = 0.3
# A set grows by half, and by this many.
_ENTRANTS = 3
# In the first rounds, a large set sheds the entries that it does not use. Later that could cycle.
_SHEDDING_ROUNDS = 12
# Once so many columns have outgrown their room, the others are likely to.
_MOST_CROWDED = 8


class _State(NamedTuple):
    pair: Pair
    held: Array  # (p,) whether each entry is in the set
    pulls: Array  # (p,) how far each of the others is wronged
    error: Array  # within the set
    steps: Array
    rounds: Array
    crowded: Array


@never_batched
def solve_in_turn(
    problem: Columns, start: Pair, wanted: Array, tol: Array, max_iter: Array, patience: Array
) -> tuple[Pair, Array]:
    """Improve the `wanted` columns, and count their steps. Nothing here is certified.

    It stops at a column that runs out of steps, or is still astray after `patience` of them. That
    column is usually infeasible, which its multipliers may then prove.
    """
    most = _MORE_STEPS * jnp.minimum(max_iter, 2**28)
    by_column = problem._replace(matrix=None)  # type: ignore[arg-type]
    order = start.order
    Carry = tuple[Array, Pair, Array, Array]

    def solve(carry: Carry) -> Carry:
        (done, pairs, steps, failures), j = carry, read(order, carry[0])
        own, pair = finish_reads(
            lambda: jax.tree.map(lambda x: read(x, j, 1)[:, None], (by_column, pairs))
        )
        end = _solve(
            own._replace(matrix=problem.matrix), pair, tol, most * read(wanted, j), patience
        )
        pairs = jax.tree.map(lambda whole, part: write(whole, part[:, 0], j, 1), pairs, end.pair)
        halts = (end.steps >= most) | (end.steps >= patience) & ~(end.error < ASTRAY)
        failures += jnp.where(halts, _MOST_CROWDED, end.crowded)
        return done + 1, pairs, write(steps, jnp.minimum(end.steps, max_iter), j), failures

    def going(carry: Carry) -> Array:
        return (carry[0] < len(wanted)) & (carry[3] < _MOST_CROWDED)

    steps = jnp.zeros_like(start.step[0, :, 0], jnp.int32)
    first = jnp.uint32(0), start, steps, steps[0]
    return as_one_kernel(lambda: lax.while_loop(going, solve, first)[1:3])


def _solve(problem: Columns, start: Pair, tol: Array, max_iter: Array, patience: Array) -> _State:
    k, _, p = problem.target.shape
    room, allowed = min(p + -p % WINDOW, _ROOM), (1 - _INSIDE) * tol / k

    def needed(pair: Pair) -> Array:
        return in_use(pair.x[:, 0]) | in_use(pair.y[:, 0]) | in_use(problem.target[:, 0])

    def one_round(state: _State) -> _State:
        pull, size = largest(state.pulls), WorkingSet.of(state.held).size

        def enter(_: Array, lists: tuple[Array, Array]) -> tuple[Array, Array]:
            held, pulls = lists
            best = place_of_largest(pulls)
            enters = finish_reads(lambda: (read(pulls, best) > allowed) | read(held, best))
            return write(held, enters, best), write(pulls, jnp.zeros_like(tol), best)

        spare = room - jnp.minimum(size, room)
        count = jnp.minimum(_ENTRANTS + size // 2, spare) * (pull > allowed)
        state = state._replace(
            held=repeat(count, enter, (state.held, state.pulls))[0],
            crowded=(size > room) | (spare == 0) & (pull > allowed) & (state.error <= _ROUGHEST),
        )
        aim = jnp.maximum(_INSIDE * tol, jnp.minimum(_ROUGHNESS * pull, _ROUGHEST))

        def improve(state: _State) -> _State:
            most = jnp.maximum(_FIRST_STEPS, state.steps) * (state.rounds > 0)
            most = jnp.minimum(most, max_iter - state.steps)
            pair, error, pulls, steps = _on_set(problem, state, room, aim, most)
            pair = pick(
                (error < ASTRAY) | (state.steps + steps >= jnp.minimum(patience, max_iter)),
                pair,
                state.pair,
            )
            sheds = (2 * size > room) & (state.rounds < _SHEDDING_ROUNDS)
            held = state.held & (needed(pair) | ~sheds)
            return _State(
                pair, held, pulls, error, state.steps + steps, state.rounds + 1, state.crowded
            )

        return only_if(~state.crowded, improve, state)

    def unfinished(state: _State) -> Array:
        wrong = (state.error > _INSIDE * tol) | (largest(state.pulls) > allowed)
        hopeful = (state.error < ASTRAY) | (state.steps < patience)
        return wrong & hopeful & (state.steps < max_iter) & ~state.crowded

    # The first round takes no steps. It only finds which entries the start wrongs.
    zero = jnp.zeros_like(start.x[0, 0])
    none = zero[0].astype(jnp.int32)
    first = _State(start, needed(start), zero, zero[0] + jnp.inf, none, none, none > 0)
    return lax.while_loop(unfinished, one_round, first)


def _on_set(
    problem: Columns, state: _State, room: int, aim: Array, most: Array
) -> tuple[Pair, Array, Array, Array]:
    """Solve on the set. Returns the answer, its error there, the others' pulls, and the steps."""
    members, size = WorkingSet.of(state.held)
    used = jnp.arange(room, dtype=size.dtype) < size
    members = jnp.where(used, jnp.resize(members, (room,)), 0)

    def gathered(values: Array, otherwise: float = 0) -> Array:
        return finish_reads(lambda: jnp.where(used, take(values, members), otherwise))

    def copy_row(a: Array, matrix: Array) -> Array:
        return write(matrix, gathered(read(problem.matrix, read(members, a), 1)), a, 1)

    def solve(answer: tuple[Pair, Array, Array]) -> tuple[Pair, Array, Array]:
        pair = answer[0]
        matrix = repeat(size, copy_row, jnp.zeros_like(pair.x, shape=(len(pair.x), room, room)))
        cost, radius, unit = (gathered(x, 1) for x in (problem.cost, problem.radius, problem.unit))
        operator = Operator(_resolvent(matrix, size))
        small = Columns(matrix, operator, gathered(problem.target), cost, radius, unit, size)
        end = lax.while_loop(
            lambda at: (at.certificate.error[0, 0, 0] > aim) & (at.iterations[0, 0, 0] < most),
            lambda at: advance(small, at, jnp.minimum(most - at.iterations, _STEPS_PER_CHECK)),
            fresh(small.point_at(pair), pair.shares, pair.step),
        )
        pair = Pair(end.solution, end.multipliers, end.shares, end.step)
        return pair, end.certificate.error[0, 0, 0], end.iterations[0, 0, 0]

    pair = state.pair._replace(x=gathered(state.pair.x), y=gathered(state.pair.y))
    pair, error, steps = only_if(most > 0, solve, (pair, state.error, 0 * most))

    reached, pulled = (add_rows(problem.matrix, members, x[:, 0], size)[:, None] for x in pair[:2])
    broken = (group_norm(reached - problem.target) - problem.radius) / problem.unit
    slopes = jnp.abs(pulled) / problem.cost
    inside = gathered(slopes).max(-1, keepdims=True)
    scale = finish_reads(lambda: 1 / (sum_groups(inside) + 1e-30))
    tempted = sum_groups(jnp.maximum(slopes - inside, 0)) * scale
    pulls = finish_reads(lambda: jnp.where(state.held, 0, jnp.maximum(broken, tempted)[0, 0]))
    x, y = (spread(jnp.zeros_like(state.pair.x), members, own, size) for own in pair[:2])
    return pair._replace(x=x, y=y), error, pulls, steps


def _resolvent(matrix: Array, size: Array) -> Array:
    """`Operator.resolvent` for the leading block of each matrix, by Gauss–Jordan sweeps."""
    places = jnp.arange(matrix.shape[-1], dtype=size.dtype)

    def square(a: Array, rows: Array) -> Array:
        row = add_rows(matrix, None, finish_reads(lambda: read(matrix, a, 1)), size)
        return write(rows, -row - (places == a), a, 1)

    # Sweeping every pivot of −M leaves M⁻¹.
    def sweep(q: Array, rows: Array) -> Array:
        def pivot_row() -> tuple[Array, Array, Array]:
            row = read(rows, q, 1)
            share = 1 / read(row, q)[:, None]
            own = jnp.where(places == q, -share, row * share)
            return row, jnp.where(places == q, 1 - share, own), own

        left, right, own = finish_reads(pivot_row)

        def update(a: Array, rows: Array) -> Array:
            return write(rows, read(rows, a, 1) - read(left, a)[:, None] * right, a, 1)

        return write(repeat(size, update, rows), own, q, 1)

    inverse = repeat(size, sweep, repeat(size, square, jnp.zeros_like(matrix)))

    def widen(a: Array, rows: Array) -> Array:
        row = finish_reads(lambda: read(inverse, a, 1))
        return write(rows, jnp.hstack([row, add_rows(matrix, None, row, size)]), a, 1)

    return repeat(size, widen, jnp.concatenate([jnp.zeros_like(matrix)] * 2, -1))
