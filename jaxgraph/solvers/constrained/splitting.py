"""The iteration that solves each column: Peaceman–Rachford splitting, anchored and restarted.

It alternates between the objective in x, the constraint on z, and the link z = Ax − b, as ADMM
does at its largest relaxation. Alone that can circle for ever, so each step is also pulled towards
an anchor, ever more weakly (Halpern's method). Moving the anchor up from time to time, as PDLP
does, removes the slow tail.

An accelerator takes many columns together. A CPU takes one at a time, on a working set: a column
has few nonzero entries and few tight constraints, and kept to those it is a small problem of the
same form. Entries that then violate their optimality conditions join the set.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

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
from jaxgraph._core.numerics.driver import fixed_steps, only_if, pick
from jaxgraph._core.numerics.linalg import group_norm, inner, sum_groups
from jaxgraph._core.target import by_platform, never_batched
from jaxgraph._core.types import Array
from jaxgraph.solvers.constrained.columns import Certificate, Columns, Operator, PrimalDual

# A certificate costs a few steps, so checking this seldom keeps it to a tenth of the work.
STEPS_PER_CHECK = 40
# The resolvent of a large matrix outgrows a CPU's cache. So many of its eigenvectors do not.
_TILE = 112
# The share of the tolerance for the set itself. The entries outside it have the rest.
_INSIDE = 0.7
# A set that is still growing is solved at least to this error.
_ROUGHEST = 0.02
# A set may be too small to be feasible. An answer with this error only shows what the set lacks.
FAR_FROM_OPTIMAL = 0.3
# Once so many columns have outgrown their room, the others are likely to.
_MOST_OVERFULL = 8


class Iterate(NamedTuple):
    """Arrays are (k, m, p), or (k or 1, m, 1) for what belongs to a whole column."""

    point: tuple[Array, Array]  # primal + step·dual, for x and for z
    anchor: tuple[Array, Array]
    shares: Array
    step: Array
    age: Array  # steps since the last restart
    first_error: Array  # the fixed-point error just after it
    last_error: Array
    solution: Array
    multipliers: Array
    certificate: Certificate
    iterations: Array


class _Sweep(NamedTuple):
    point: tuple[Array, Array]
    image: tuple[Array, Array]
    shares: Array
    multiplier: Array
    dual_image: Array  # A times the multiplier


def fresh(point: tuple[Array, Array], shares: Array, step: Array) -> Iterate:
    """The state before any step from `point`."""
    zero = jnp.zeros_like(step)
    unknown = zero + jnp.inf
    certificate = Certificate(unknown, unknown, zero > 0)
    solution, steps = jnp.zeros_like(point[0]), zero.astype(jnp.int32)
    return Iterate(
        point, point, shares, step, zero, unknown, unknown, solution, solution, certificate, steps
    )


def _size(pair: tuple[Array, ...]) -> Array:
    return jnp.sqrt(sum_groups(inner(pair[0], pair[0]) + inner(pair[1], pair[1])))


def _minus(left: tuple[Array, ...], right: tuple[Array, ...]) -> tuple[Array, Array]:
    return left[0] - right[0], left[1] - right[1]


def _by_resolvent(problem: Columns, x: Array, wanted: Array) -> Sequence[Array]:
    """The multiplier's change that makes Ax what is `wanted`, and A times that change."""
    assert problem.operator is not None
    mismatch = problem.times(x, problem.matrix) - wanted
    return jnp.split(problem.times(mismatch, problem.operator.resolvent), 2, -1)


def _by_spectrum(problem: Columns, near: Array, image: Array, x: Array, wanted: Array) -> Array:
    """`_by_resolvent`, at a cost in proportion to A's rank.

    Starting from the exact `image` of a `near` point keeps the rounding small.
    """
    assert problem.operator is not None and problem.operator.spectrum is not None
    spectrum, (k, m, p) = problem.operator.spectrum, x.shape
    given = jnp.concatenate([x - near, image - wanted], 1)

    def add(tile: Array, total: Array) -> Array:
        first = jnp.minimum(tile * _TILE, p - _TILE)
        values, vectors = (lax.dynamic_slice_in_dim(own, first, _TILE, 1) for own in spectrum)
        values = jnp.where(first + jnp.arange(_TILE) >= tile * _TILE, values, 0)[:, None]
        move, rest = jnp.split(given @ vectors.mT, 2, 1)
        image_change = (move * values + rest) * values / (1 + values**2)
        return total + jnp.concatenate([(move - image_change) * values, image_change], 1) @ vectors

    tiles = -(-jnp.count_nonzero(spectrum[0], 1).max() // _TILE)
    total = lax.fori_loop(0, tiles, add, jnp.concatenate([image - wanted, 0 * x], 1))
    return total.reshape(k, 2, m, p).swapaxes(0, 1)  # type: ignore[no-any-return]


def _reflect(problem: Columns, state: Iterate, steps: Array, spectral: bool = False) -> _Sweep:
    """The steps between two checks."""
    matrix, times = problem.matrix, problem.times

    def one_step(index: Array, sweep: _Sweep) -> _Sweep:
        shares = problem.balance_shares(sweep.point[0], state.step, sweep.shares)
        x = problem.threshold(sweep.point[0], state.step, shares)
        z = problem.project_on_balls(sweep.point[1])
        # Project the reflection on z = Ax − b by correcting the last step's multiplier. Solving
        # afresh would let the rounding in the resolvent shift the fixed point.
        x, z = 2 * x - sweep.point[0], 2 * z - sweep.point[1]
        change, image_change = project(
            x - sweep.dual_image, problem.target + (z + sweep.multiplier)
        )
        multiplier, dual_image = sweep.multiplier + change, sweep.dual_image + image_change
        image = x - 2 * dual_image, z + 2 * multiplier
        # The last step stays put: its average with its image is the point to certify.
        weight = 1 / (state.age + index + 2)
        moved_x, moved_z = (
            jnp.where(index < steps - 1, new + weight * (anchor - new), old)
            for old, new, anchor in zip(sweep.point, image, state.anchor, strict=True)
        )
        return _Sweep((moved_x, moved_z), image, shares, multiplier, dual_image)

    guess = state.point[1] - problem.project_on_balls(state.point[1])
    first = _Sweep(state.point, state.point, state.shares, guess, times(guess, matrix))
    project: Any = partial(_by_resolvent, problem)
    if spectral:
        x = problem.threshold(state.point[0], state.step, state.shares)
        near = 2 * x - state.point[0] - first.dual_image
        project = partial(_by_spectrum, problem, near, near @ matrix)
    if problem.size is not None:
        return lax.fori_loop(0, steps[0, 0, 0], one_step, first)  # type: ignore[no-any-return]
    return fixed_steps(STEPS_PER_CHECK, one_step, first, written_out=4)


def advance(problem: Columns, state: Iterate, steps: Array) -> Iterate:
    """Take up to `STEPS_PER_CHECK` steps, as many as `steps` allows each column, and certify.

    What is returned for a column with no steps means nothing.
    """

    def primal(point: tuple[Array, Array], shares: Array) -> tuple[Array, Array]:
        return problem.threshold(point[0], state.step, shares), problem.project_on_balls(point[1])

    reflect = partial(_reflect, problem, state, steps)
    if problem.size is None and problem.matrix.shape[-1] >= 2 * _TILE:
        reflect = partial(by_platform, cpu=partial(reflect, spectral=True), default=reflect)
    point, image, shares, _, _ = reflect()
    error = _size(_minus(image, point))
    middle = (point[0] + image[0]) / 2, (point[1] + image[1]) / 2
    rebalance = partial(problem.balance_shares, middle[0], state.step)
    shares = lax.fori_loop(0, 2, lambda _, shares: rebalance(shares), shares)
    values = primal(middle, shares)
    duals = _minus(middle, values)
    certificate = problem.certify(values[0], duals[1])

    age, iterations = state.age + steps - 1, state.iterations + steps
    # PDLP's three reasons to restart: the error has fallen far since the last restart; it has
    # fallen a little and is now rising; or that restart was long ago.
    restart = (
        (error <= 0.2 * state.first_error)
        | ((error <= 0.8 * state.first_error) & (error > state.last_error))
        | (age >= 0.25 * iterations)
    )
    # Balance the distances that the primal and the dual have moved since the last restart.
    primal_move = _minus(values, primal(state.anchor, state.shares))
    dual_move = _minus(_minus(middle, state.anchor), primal_move)
    balance = (_size(primal_move) + 1e-12) / (_size(dual_move) + 1e-12)
    # One run's moves are a noisy guide, so the step changes by a factor of 3 at most.
    factor = jnp.clip(jnp.sqrt(balance), 1 / 3, 3)
    # Outside this range, the primal or the dual part of a point is lost to float32's rounding.
    step = jnp.clip(state.step * factor, 1e-5, 1e5)
    moved = values[0] + step / state.step * duals[0], values[1] + step / state.step * duals[1]

    going_on = state._replace(
        point=point,
        shares=shares,
        age=age,
        last_error=error,
        solution=values[0],
        multipliers=duals[1] / state.step,
        certificate=certificate,
        iterations=iterations,
    )
    anew = going_on._replace(point=moved, anchor=moved, step=step, age=0 * age, first_error=error)
    return pick(restart, anew, going_on)


class _SetState(NamedTuple):
    pair: PrimalDual
    held: Array  # (p,) whether each entry is in the set
    violations: Array  # (p,) of optimality, by each of the others
    error: Array  # within the set
    steps: Array
    rounds: Array
    overfull: Array


@never_batched
def solve_in_turn(
    problem: Columns, start: PrimalDual, wanted: Array, tol: Array, max_iter: Array, patience: Array
) -> tuple[PrimalDual, Array]:
    """Improve the `wanted` columns, and count their steps. Nothing here is certified.

    It stops at a column that runs out of steps, or is still far from optimal after `patience` of
    them. That column is usually infeasible, which its multipliers may then prove.
    """
    # A set's steps are cheap, and some are spent before it is complete, so it gets three for one.
    most = 3 * jnp.minimum(max_iter, 2**28)
    by_column = problem._replace(matrix=None)  # type: ignore[arg-type]
    order = start.order
    Carry = tuple[Array, PrimalDual, Array, Array]

    def solve(carry: Carry) -> Carry:
        (done, pairs, steps, failures), j = carry, read(order, carry[0])
        own, pair = finish_reads(
            lambda: jax.tree.map(lambda x: read(x, j, 1)[:, None], (by_column, pairs))
        )
        own = own._replace(matrix=problem.matrix)
        end = _solve_column(own, pair, tol, most * read(wanted, j), patience)
        pairs = jax.tree.map(lambda whole, part: write(whole, part[:, 0], j, 1), pairs, end.pair)
        halts = (end.steps >= most) | (end.steps >= patience) & ~(end.error < FAR_FROM_OPTIMAL)
        failures += jnp.where(halts, _MOST_OVERFULL, end.overfull)
        return done + 1, pairs, write(steps, jnp.minimum(end.steps, max_iter), j), failures

    def going(carry: Carry) -> Array:
        return (carry[0] < len(wanted)) & (carry[3] < _MOST_OVERFULL)

    steps = jnp.zeros_like(start.step[0, :, 0], jnp.int32)
    first = jnp.uint32(0), start, steps, steps[0]
    return as_one_kernel(lambda: lax.while_loop(going, solve, first)[1:3])


def _solve_column(
    problem: Columns, start: PrimalDual, tol: Array, max_iter: Array, patience: Array
) -> _SetState:
    k, _, p = problem.target.shape
    # Every step costs in proportion to the set, and columns denser than 96 suit matrix products.
    room, allowed = min(p + -p % WINDOW, 96), (1 - _INSIDE) * tol / k

    def needed(pair: PrimalDual) -> Array:
        return in_use(pair.x[:, 0]) | in_use(pair.y[:, 0]) | in_use(problem.target[:, 0])

    def one_round(state: _SetState) -> _SetState:
        entering, size = largest(state.violations), WorkingSet.of(state.held).size

        def enter(_: Array, lists: tuple[Array, Array]) -> tuple[Array, Array]:
            held, violations = lists
            best = place_of_largest(violations)
            enters = finish_reads(lambda: (read(violations, best) > allowed) | read(held, best))
            return write(held, enters, best), write(violations, jnp.zeros_like(tol), best)

        spare = room - jnp.minimum(size, room)
        # A set grows by about half.
        count = jnp.minimum(3 + size // 2, spare) * (entering > allowed)
        held = repeat(count, enter, (state.held, state.violations))[0]
        shut_out = (spare == 0) & (entering > allowed) & (state.error <= _ROUGHEST)
        state = state._replace(held=held, overfull=(size > room) | shut_out)
        # A set that has just grown need only be solved to a share of the new violations.
        aim = jnp.maximum(_INSIDE * tol, jnp.minimum(0.05 * entering, _ROUGHEST))

        def improve(state: _SetState) -> _SetState:
            most = jnp.maximum(100, state.steps) * (state.rounds > 0)
            most = jnp.minimum(most, max_iter - state.steps)
            pair, error, violations, steps = _on_set(problem, state, room, aim, most)
            given_up = state.steps + steps >= jnp.minimum(patience, max_iter)
            pair = pick((error < FAR_FROM_OPTIMAL) | given_up, pair, state.pair)
            # In the first rounds, a large set drops its unused entries. Later that could cycle.
            drops = (2 * size > room) & (state.rounds < 12)
            held = state.held & (needed(pair) | ~drops)
            steps += state.steps
            return _SetState(pair, held, violations, error, steps, state.rounds + 1, state.overfull)

        return only_if(~state.overfull, improve, state)

    def unfinished(state: _SetState) -> Array:
        wrong = (state.error > _INSIDE * tol) | (largest(state.violations) > allowed)
        worth_more = (state.error < FAR_FROM_OPTIMAL) | (state.steps < patience)
        return wrong & worth_more & (state.steps < max_iter) & ~state.overfull

    # The first round takes no steps. It finds which entries violate optimality at the start.
    zero = jnp.zeros_like(start.x[0, 0])
    none = zero[0].astype(jnp.int32)
    first = _SetState(start, needed(start), zero, zero[0] + jnp.inf, none, none, none > 0)
    return lax.while_loop(unfinished, one_round, first)


def _on_set(
    problem: Columns, state: _SetState, room: int, aim: Array, most: Array
) -> tuple[PrimalDual, Array, Array, Array]:
    """The answer on the set, its error there, the other entries' violations, and the steps."""
    members, size = WorkingSet.of(state.held)
    used = jnp.arange(room, dtype=size.dtype) < size
    members = jnp.where(used, jnp.resize(members, (room,)), 0)

    def gathered(values: Array, otherwise: float = 0) -> Array:
        return finish_reads(lambda: jnp.where(used, take(values, members), otherwise))

    def copy_row(a: Array, matrix: Array) -> Array:
        return write(matrix, gathered(read(problem.matrix, read(members, a), 1)), a, 1)

    def solve(answer: tuple[PrimalDual, Array, Array]) -> tuple[PrimalDual, Array, Array]:
        pair = answer[0]
        matrix = repeat(size, copy_row, jnp.zeros_like(pair.x, shape=(len(pair.x), room, room)))
        cost, radius, unit = (gathered(x, 1) for x in (problem.cost, problem.radius, problem.unit))
        operator = Operator(_resolvent(matrix, size))
        small = Columns(matrix, operator, gathered(problem.target), cost, radius, unit, size)
        end = lax.while_loop(
            lambda at: (at.certificate.error[0, 0, 0] > aim) & (at.iterations[0, 0, 0] < most),
            lambda at: advance(small, at, jnp.minimum(most - at.iterations, 20)),
            fresh(small.point_at(pair), pair.shares, pair.step),
        )
        pair = PrimalDual(end.solution, end.multipliers, end.shares, end.step)
        return pair, end.certificate.error[0, 0, 0], end.iterations[0, 0, 0]

    pair = state.pair._replace(x=gathered(state.pair.x), y=gathered(state.pair.y))
    pair, error, steps = only_if(most > 0, solve, (pair, state.error, 0 * most))

    image, dual_image = (
        add_rows(problem.matrix, members, x[:, 0], size)[:, None] for x in pair[:2]
    )
    of_primal = (group_norm(image - problem.target) - problem.radius) / problem.unit
    slopes = jnp.abs(dual_image) / problem.cost
    inside = gathered(slopes).max(-1, keepdims=True)
    scale = finish_reads(lambda: 1 / (sum_groups(inside) + 1e-30))
    of_dual = sum_groups(jnp.maximum(slopes - inside, 0)) * scale
    violations = finish_reads(
        lambda: jnp.where(state.held, 0, jnp.maximum(of_primal, of_dual)[0, 0])
    )
    x, y = (spread(jnp.zeros_like(state.pair.x), members, own, size) for own in pair[:2])
    return pair._replace(x=x, y=y), error, violations, steps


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
