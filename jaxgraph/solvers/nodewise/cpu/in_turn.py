"""Square-root lassos on a CPU: one node after another, in a single kernel."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxgraph.backend.kernel import as_one_kernel, finish_reads, largest, read, repeat, write
from jaxgraph.backend.target import never_batched
from jaxgraph.backend.types import Array
from jaxgraph.numerics.coordinates import WorkingSet, in_use
from jaxgraph.numerics.linalg import variance_floor
from jaxgraph.solvers.nodewise.cpu.active_set import Block, on_active_set
from jaxgraph.solvers.nodewise.cpu.coordinates import (
    on_all_predictors,
    on_short_list,
    room_for_gram,
)
from jaxgraph.solvers.nodewise.cpu.node import Node, NodeState, assess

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
