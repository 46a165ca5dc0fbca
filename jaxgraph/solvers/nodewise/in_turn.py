"""Square-root lassos on a CPU: one node after another, in a single kernel.

The loss σ is the least value of (variance / s + s) / 2 over s. So for a given s the problem is a
group lasso, and s is set to the residual's standard deviation after every sweep.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxgraph._core.kernel import (
    as_one_kernel,
    finish_reads,
    largest,
    read,
    repeat,
    spread,
    take,
    write,
)
from jaxgraph._core.numerics.coordinates import Regression, WorkingSet, in_use, regress
from jaxgraph._core.numerics.linalg import variance_floor
from jaxgraph._core.target import never_batched
from jaxgraph._core.types import Array
from jaxgraph.solvers.nodewise.active_set import Block, on_active_set
from jaxgraph.solvers.nodewise.node import Node, NodeState, assess, strongest

# The longest short list. It must leave room for a candidate from every lane.
_ROOM, _LANES = 128, 32
# A short list is solved to this share of the pull of the predictors that it has just taken in.
_ROUGHNESS = 0.05
# Its Gram matrix is copied this many columns at a time.
_RUN = 8
# Real data take 10 to 500 sweeps or changes of the active set. Thresholding takes over from here.
_MOST_STEPS = 2_000
# The methods aim at this share of the tolerance, since their own measure of the error runs low.
_AIM = 0.3
# Coordinates do best while a row of the correlations is shorter than this. In one group the
# active set takes over, and in several a short list does.
_LONG_ROW = 384
# A few long rows have a predictor within the tolerance of entering. It is an edge or none, and a
# refit gives it full weight. So they get up to this many more passes, at this share of the aim.
_SETTLING_PASSES, _FINER = 3, 0.03


def _descend(problem: Node, values: Array, state: NodeState, tol: Array, most: Array) -> Regression:
    stretch, gain = jnp.ones_like(state.variance), problem.gain(state.variance)
    sweeps = most - state.steps
    return regress(problem, values, stretch, gain, state.steps, tol=tol, max_sweeps=sweeps)


def on_all_predictors(
    problem: Node, state: NodeState, memory: None, tol: Array, most: Array
) -> tuple[NodeState, None]:
    """Each step reads a whole row of the correlations, which is best while the rows are short."""
    fit = _descend(problem, state.values, state, tol, most)
    state = state._replace(values=fit.slopes.values, steps=state.steps + fit.sweeps)
    return assess(problem, state, fit.chosen), memory


def room_for_gram(cross: Array) -> Array:
    """The memory of `on_short_list`."""
    return jnp.zeros_like(cross, shape=(len(cross), _ROOM, _ROOM))


def on_short_list(
    problem: Node, state: NodeState, gram: Array, tol: Array, most: Array
) -> tuple[NodeState, Array]:
    """Descend on the predictors in use and the strongest others."""
    used, (candidates, pulls) = WorkingSet.of(in_use(state.values)), strongest(state, _LANES)

    def enter(lane: Array, listed: WorkingSet) -> WorkingSet:
        members = write(listed.members, read(candidates, lane), listed.size)
        return WorkingSet(members, listed.size + (read(pulls, lane) > 0))

    members, size = repeat(_LANES, enter, WorkingSet(used.members[:_ROOM], used.size))
    listed = jnp.arange(_ROOM, dtype=size.dtype) < size
    members = jnp.where(listed, members, 0)

    def copy_run(run: Array, gram: Array) -> Array:
        columns = finish_reads(lambda: lax.dynamic_slice_in_dim(members, run * _RUN, _RUN))

        def copy_row(a: Array, gram: Array) -> Array:
            entries = take(read(problem.matrix, read(members, a), 1), columns)
            return lax.dynamic_update_slice(gram, entries[:, None], (0 * a, a, run * _RUN))

        return repeat(size, copy_row, gram)

    gram = repeat((size + _RUN - 1) // _RUN, copy_run, gram)
    small = problem._replace(matrix=gram, cross=take(problem.cross, members), node=size, size=size)
    if problem.penalty.ndim:
        small = small._replace(penalty=take(problem.penalty, members))
    values = jnp.where(listed, take(state.values, members), 0)
    fit = _descend(small, values, state, jnp.maximum(tol, _ROUGHNESS * largest(pulls)), most)
    kept = WorkingSet(take(members, fit.chosen.members[:_ROOM] % _ROOM), fit.chosen.size)
    state = state._replace(
        values=spread(state.values, members, fit.slopes.values, size),
        steps=state.steps + fit.sweeps,
        stuck=kept.size >= _ROOM - _LANES,
    )
    return assess(problem, state, kept), gram


@never_batched
def on_own_grams(
    gram: Array,
    cross: Array,
    start: Array,
    gain: Array,
    weights: Array,
    penalty: Array,
    tol: Array,
    most: Array,
) -> tuple[Array, Array]:
    """Regress the first variable of each of m (k, m, width, width) Gram matrices on the others.

    All but `penalty` have a value for each. Returns the coefficients and the sweeps taken.
    """

    def solve(place: Array, answer: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix, own_cross, values, own_gain, own_weights, aim, limit = finish_reads(
            lambda: (
                *(read(x, place, 1) for x in (gram, cross, start, gain, weights)),
                *(read(x, place) for x in (tol, most)),
            )
        )
        problem = Node(matrix, own_cross, 0 * place, own_cross.shape[1], own_weights, penalty)
        stretch = jnp.ones_like(own_gain)
        fit = regress(problem, values, stretch, own_gain, limit, tol=aim, max_sweeps=limit)
        return write(answer[0], fit.slopes.values, place, 1), write(answer[1], fit.sweeps, place)

    return as_one_kernel(
        lambda: repeat(len(tol), solve, (jnp.zeros_like(start), jnp.zeros_like(most)))
    )


class Answer(NamedTuple):
    """The regressions of m nodes."""

    coefficients: Array  # (k, m, p)
    variance: Array  # (k, m, 1)
    violation: Array  # (1, m, 1)
    iterations: Array  # (1, m, 1)


@never_batched
def solve_in_turn(
    nodes: Array,
    first: Array | None,
    correlation: Array,
    weights: Array,
    penalty: Array,
    tol: Array,
    max_iter: Array,
) -> Answer:
    """Solve each of `nodes`, and certify it. Short rows begin at `first`, and others at zero."""
    k, p, _ = correlation.shape
    most = jnp.minimum(max_iter, _MOST_STEPS).astype(jnp.uint32)

    def unfinished(tol: Array, carry: tuple[NodeState, Any]) -> Array:
        state = carry[0]
        inexact = (state.variance > variance_floor(tol.dtype)).all()
        return (largest(state.distances) > tol) & inexact & (state.steps < most) & ~state.stuck

    def solve(place: Array, answer: Answer) -> Answer:
        node = read(nodes, place).astype(jnp.uint32)
        cross = finish_reads(lambda: read(correlation, node, 1))
        own = finish_reads(lambda: read(penalty, node, 0)) if penalty.ndim else penalty
        problem = Node(correlation, cross, node, p, weights, own)
        improve, memory = _method(cross, own)

        def attempt(tol: Array, carry: tuple[NodeState, Any]) -> tuple[NodeState, Any]:
            state, memory = improve(problem, *carry, _AIM * tol, most)
            return state._replace(steps=jnp.maximum(state.steps, carry[0].steps + 1)), memory

        distances = write(problem.excess(weights[:, None] * cross), jnp.zeros_like(tol), node)
        zero, one = jnp.zeros_like(cross), jnp.ones_like(cross[:, 0])
        start = NodeState(zero, cross, one, distances, 0 * node, node > node)
        if p > _LONG_ROW:
            end = _settle(unfinished, attempt, tol, (start, memory))
        else:
            if first is not None:
                start = start._replace(values=finish_reads(lambda: read(first, place, 1)))
                start = assess(problem, start, WorkingSet.of(in_use(start.values)))
            end, _ = lax.while_loop(
                partial(unfinished, tol), partial(attempt, tol), (start, memory)
            )
        found = end.values, end.variance, largest(end.distances), end.steps
        parts = zip(answer, found, (1, 1, 0, 0), strict=True)
        return Answer(*(write(whole, part, place, axis) for whole, part, axis in parts))

    def solve_all() -> Answer:
        zero = jnp.zeros_like(correlation, shape=(k, len(nodes), p))
        empty = Answer(zero, zero[..., 0], zero[0, :, 0], zero[0, :, 0].astype(jnp.uint32))
        return repeat(len(nodes), solve, empty)

    coefficients, variance, violation, steps = as_one_kernel(solve_all)
    iterations = steps[None, :, None].astype(jnp.int32)
    return Answer(coefficients, variance[..., None], violation[None, :, None], iterations)


_Carry = tuple[NodeState, Any]


def _settle(
    unfinished: Callable[[Array, _Carry], Array],
    attempt: Callable[[Array, _Carry], _Carry],
    tol: Array,
    start: _Carry,
) -> NodeState:
    """Attempt until within `tol`, and then a little more."""
    finer = jnp.maximum(_FINER * tol, jnp.minimum(tol, 16 * jnp.finfo(tol.dtype).eps))

    def going(state: tuple[_Carry, Array]) -> Array:
        return unfinished(jnp.where(state[1] < _SETTLING_PASSES, finer, tol), state[0])

    def once(state: tuple[_Carry, Array]) -> tuple[_Carry, Array]:
        within = ~unfinished(tol, state[0])
        return attempt(jnp.where(within, finer, tol), state[0]), state[1] + within

    return lax.while_loop(going, once, (start, 0 * start[0].steps))[0][0]


def _method(cross: Array, penalty: Array) -> tuple[Callable[..., tuple[NodeState, Any]], Any]:
    """How to improve a node, and what that method starts with in its memory."""
    k, p = cross.shape
    if p <= _LONG_ROW:
        return on_all_predictors, None
    if k == 1 and not penalty.ndim:
        return on_active_set, Block.empty(cross)
    return on_short_list, room_for_gram(cross)
