"""Improve one node's square-root lasso in one group, by an active-set method.

Given the predictors in use and their signs s, the answer has a closed form. With G their Gram
matrix, it is the least-squares fit less t·G⁻¹s, where t² = λ²·variance / (1 − λ²·sᵀG⁻¹s) and the
variance is that fit's. Each step heads there, and drops a predictor whose sign would turn on the
way; on arrival it adds the candidate that pulls hardest. Unlike descent, it is not slowed by
predictors that nearly repeat each other.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxgraph._core.kernel import (
    add_rows,
    close_gap,
    finish_reads,
    largest,
    place_of_largest,
    read,
    repeat,
    short_sum,
    spread,
    subtract_outer,
    take,
    write,
)
from jaxgraph._core.numerics.coordinates import WorkingSet
from jaxgraph._core.numerics.driver import only_if
from jaxgraph._core.numerics.linalg import variance_floor
from jaxgraph._core.types import Array
from jaxgraph.solvers.nodewise.node import Node, NodeState, assess, strongest

# The most predictors in use; every step costs in proportion. Real data use 15 to 80.
_ROOM = 96
# Candidates in a pass. Where passes over all predictors are dear, more of them save passes.
_FEW_LANES, _MANY_LANES, _MANY_FROM = 32, 128, 3_000
# If 1 − λ²·sᵀG⁻¹s is not positive there is no minimum with these signs. This sends the step far.
_LEAST_SLACK = 1e-4


class Block(NamedTuple):
    """The predictors in use. Entries past `size` are zero."""

    members: Array
    signs: Array
    inverse: Array  # G⁻¹
    size: Array

    @classmethod
    def empty(cls, like: Array) -> "Block":
        """No predictors."""
        members = jnp.zeros_like(like, jnp.uint32, shape=_ROOM)
        signs, inverse = (jnp.zeros_like(like, shape=shape) for shape in (_ROOM, (_ROOM, _ROOM)))
        return cls(members, signs, inverse, members[0])


class _Point(NamedTuple):
    block: Block
    values: Array
    own: Array  # the members' leftovers
    fit: Array  # G⁻¹ times those
    lean: Array  # G⁻¹s
    others: Array  # the candidates'
    links: Array  # correlations of members with candidates
    waiting: Array  # whether a candidate is still outside
    variance: Array
    steps: Array
    going: Array


def on_active_set(
    problem: Node, state: NodeState, block: Block, tol: Array, most: Array
) -> tuple[NodeState, Block]:
    """Solve exactly on the predictors in use and the strongest others.

    It starts from fresh leftovers, so each call also mends the rounding of the last.
    """
    matrix, residual_covariance = problem.matrix[0], state.residual_covariance[0]
    candidates, pulls = strongest(
        state, _FEW_LANES if len(residual_covariance) < _MANY_FROM else _MANY_LANES
    )
    floor = variance_floor(tol.dtype)

    def link(a: Array, links: Array) -> Array:
        return write(links, take(read(matrix, read(block.members, a), 0), candidates), a, 0)

    def step(point: _Point) -> _Point:
        point, blocked, urgency = _head_for_optimum(point, problem.penalty / problem.weights[0])
        descent = problem.gain(point.variance)[0] * jnp.abs(point.others)
        excess = finish_reads(
            lambda: jnp.where(point.waiting, jnp.maximum(descent - problem.penalty, 0), 0)
        )
        pull = largest(excess)
        blocked &= pull >= 0  # false only for NaN; it also puts the reads above before the writes
        adding = ~blocked & (pull > tol) & (point.variance > floor)
        point = point._replace(steps=point.steps + 1, going=blocked | adding)
        point = only_if(blocked, lambda point: _drop(point, place_of_largest(urgency)), point)
        return only_if(
            adding, lambda at: _add(at, matrix, candidates, place_of_largest(excess)), point
        )

    held = jnp.arange(_ROOM, dtype=jnp.uint32) < block.size
    own = jnp.where(held, take(residual_covariance, block.members), 0)
    start = _Point(
        block,
        jnp.where(held, take(state.values[0], block.members), 0),
        own,
        add_rows(block.inverse, None, own, block.size),
        add_rows(block.inverse, None, block.signs, block.size),
        take(residual_covariance, candidates),
        repeat(block.size, link, jnp.zeros_like(residual_covariance, shape=(_ROOM, len(pulls)))),
        pulls > 0,
        state.variance[0],
        state.steps,
        ~state.stuck,
    )
    end = lax.while_loop(
        lambda at: at.going & (at.steps < most) & (at.block.size < _ROOM), step, start
    )
    members, _, _, size = end.block
    values = spread(jnp.zeros_like(state.values), members, end.values[None], size)
    # A pass that does not halve the error, with no outsider to blame, is down to its rounding.
    before = largest(state.distances)
    new = assess(problem, state._replace(values=values, steps=end.steps), WorkingSet(members, size))
    idle = (end.steps == state.steps + 1) & (2 * largest(new.distances) > before)
    return new._replace(stuck=end.going | idle), end.block


def _head_for_optimum(point: _Point, penalty: Array) -> tuple[_Point, Array, Array]:
    """Move towards the optimum for these signs. Also returns whether one turns, and how soon."""
    _, signs, _, size = point.block
    fit, lean = point.fit, point.lean
    gain, spread, overlap = (
        short_sum(left * right)[0]
        for left, right in ((point.own, fit), (signs, lean), (point.own, lean))
    )
    least = jnp.maximum(point.variance - gain, 0)
    level = finish_reads(
        lambda: penalty * jnp.sqrt(least / jnp.maximum(1 - penalty**2 * spread, _LEAST_SLACK))
    )
    direction = finish_reads(lambda: fit - level * lean)

    turning = -signs * direction
    urgency = finish_reads(lambda: jnp.where(turning > 0, turning / jnp.abs(point.values), 0))
    length = finish_reads(lambda: 1 / jnp.maximum(largest(urgency), 1))
    slope = gain - level * overlap
    curvature = slope - level * (overlap - level * spread)
    moved = point._replace(
        values=point.values + length * direction,
        own=point.own + length * (level * signs - point.own),
        fit=fit - length * direction,
        others=point.others - length * add_rows(point.links, None, direction, size),
        variance=point.variance - length * (2 * slope - length * curvature),
    )
    return moved, length < 1, urgency


def _add(point: _Point, matrix: Array, candidates: Array, lane: Array) -> _Point:
    members, signs, inverse, size = point.block
    entrant, pull, entries = finish_reads(
        lambda: (read(candidates, lane), read(point.others, lane), read(point.links, lane, 1))
    )
    slopes = add_rows(inverse, None, entries, size)
    explained, fitted, leaning = finish_reads(
        lambda: [short_sum(slopes * x)[0] for x in (entries, point.own, signs)]
    )
    border = write(slopes, -jnp.ones_like(pull), size)
    weights = finish_reads(lambda: -border / jnp.maximum(1 - explained, variance_floor(pull.dtype)))
    inverse = subtract_outer(inverse, weights, border, size + 1)
    return point._replace(
        block=Block(
            write(members, entrant, size), write(signs, jnp.sign(pull), size), inverse, size + 1
        ),
        own=write(point.own, pull, size),
        fit=point.fit + weights * (pull - fitted),
        lean=point.lean + weights * (jnp.sign(pull) - leaning),
        links=write(point.links, take(read(matrix, entrant, 0), candidates), size, 0),
        waiting=write(point.waiting, jnp.array(False), lane),
    )


def _drop(point: _Point, slot: Array) -> _Point:
    members, signs, inverse, size = point.block
    row = finish_reads(lambda: read(inverse, slot, 0))
    weights = finish_reads(lambda: row / read(row, slot))
    inverse = subtract_outer(inverse, weights, row, size)
    fit, lean = finish_reads(lambda: [x - read(x, slot) * weights for x in (point.fit, point.lean)])
    last = size - 1
    members, signs, inverse, values, own, fit, lean, links = (
        close_gap(array, slot, last, 0)
        for array in (members, signs, inverse, point.values, point.own, fit, lean, point.links)
    )
    block = Block(members, signs, close_gap(inverse, slot, last, 1), last)
    return point._replace(block=block, values=values, own=own, fit=fit, lean=lean, links=links)
