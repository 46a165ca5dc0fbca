"""One node's square-root lasso on a CPU: its certificate, and an active-set method for one group.

Given the predictors in use and their signs s, the answer has a closed form. With G their Gram
matrix, it is the least-squares fit less t·G⁻¹s, where t² = λ²·variance / (1 − λ²·sᵀG⁻¹s) and the
variance is that fit's. Each step heads there, and drops a predictor whose sign would turn on the
way; on arrival it adds the candidate that most violates optimality. Unlike coordinate descent, it
is not slowed by nearly collinear predictors.
"""

from collections.abc import Callable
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
    window,
    write,
)
from jaxgraph._core.numerics.coordinates import Slopes, WorkingSet, group_excess, in_use
from jaxgraph._core.numerics.driver import only_if
from jaxgraph._core.numerics.linalg import group_norm, variance_floor
from jaxgraph._core.numerics.prox import shrink_groups
from jaxgraph._core.types import Array
from jaxgraph.solvers.nodewise.thresholding import loss_gain

# The most predictors in use; every step costs in proportion. Real data use 15 to 80.
_ROOM = 96


class Node(NamedTuple):
    """One regression, on the first `size` of the predictors in `matrix`."""

    matrix: Array
    cross: Array
    node: Array
    size: Array | int
    weights: Array
    penalty: Array  # one number, or one for each predictor

    def prox(self, predictor: Array, values: Array, step: Array) -> Array:
        own = read(self.penalty, predictor) if self.penalty.ndim else self.penalty
        return shrink_groups(values, step * own)

    def excess(self, descent: Array) -> Array:
        real = jnp.arange(descent.shape[1], dtype=jnp.uint32) < self.size
        return jnp.where(real, group_excess(descent, self.penalty), 0)

    def variance(self, values: Array, residual_covariance: Array, chosen: WorkingSet) -> Array:
        def explained(i: Array) -> Array:
            return read(values, i) * (read(self.cross, i) + read(residual_covariance, i))

        return 1 - chosen.total(explained)

    def gain(self, variance: Array) -> Array:
        return loss_gain(self.weights, variance)

    def rescale(self, slopes: Slopes, chosen: WorkingSet) -> Slopes:
        return slopes._replace(gain=self.gain(self.variance(*slopes[:2], chosen)))


class NodeState(NamedTuple):
    """The current iterate of one node's regression."""

    values: Array  # (k, p)
    residual_covariance: Array  # (k, p) the residual's covariance with each predictor
    variance: Array  # (k,)
    distances: Array  # (p,) each predictor's, from its optimality condition
    steps: Array
    stuck: Array  # whether the method can go no further


def assess(problem: Node, state: NodeState, chosen: WorkingSet) -> NodeState:
    """Fill in the variances and distances, from residual covariances that are computed afresh."""
    values = state.values
    explained = add_rows(problem.matrix, chosen.members, values, chosen.size, by_row=True)
    residual_covariance = problem.cross - explained
    variance = problem.variance(values, residual_covariance, chosen)
    descent = finish_reads(lambda: problem.gain(variance))[:, None] * residual_covariance
    norm = group_norm(values)[0]
    direction = jnp.sign(values) if len(values) == 1 else jnp.where(norm > 0, values / norm, 0)
    distances = finish_reads(
        lambda: group_excess(descent - problem.penalty * direction, (norm == 0) * problem.penalty)
    )
    distances = write(distances, jnp.zeros_like(problem.penalty, shape=()), problem.node)
    return state._replace(
        residual_covariance=residual_covariance, variance=variance, distances=distances
    )


def worst_violators(state: NodeState, count: int) -> tuple[Array, Array]:
    """The unused predictor of largest violation in each of `count` classes, and that violation.

    A class holds the indices that are equal modulo `count`. Its winner is nearly among the largest
    of all, and is found with no sort.
    """
    runs = -(-len(state.distances) // count)
    # Such floats are ordered as their bits are, and the lowest bits can carry the run's number.
    low = jnp.uint32(2 ** runs.bit_length() - 1)

    def as_bits(run: Array | int, part: Callable[[Array], Array]) -> Array:
        values, distances = part(state.values), part(state.distances)
        violations = jnp.where(in_use(values), 0, distances).astype(jnp.float32)
        return lax.bitcast_convert_type(violations, jnp.uint32) & ~low | run

    def compare(run: Array, best: Array) -> Array:
        return jnp.maximum(best, as_bits(run, lambda x: window(x, run, count)))

    last = as_bits(runs - 1, lambda x: x[..., (runs - 1) * count :])
    best = repeat(runs - 1, compare, jnp.pad(last, (0, count - len(last))))
    violations = lax.bitcast_convert_type(best & ~low, jnp.float32).astype(state.distances.dtype)
    predictors = (best & low) * count + jnp.arange(count, dtype=jnp.uint32)
    return jnp.where(violations > 0, predictors, 0), violations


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
    own: Array  # the members' covariances with the residual
    fit: Array  # G⁻¹ times those
    sign_image: Array  # G⁻¹s
    others: Array  # the candidates' covariances with the residual
    links: Array  # correlations of members with candidates
    waiting: Array  # whether a candidate is still outside
    variance: Array
    steps: Array
    going: Array


def on_active_set(
    problem: Node, state: NodeState, block: Block, tol: Array, most: Array
) -> tuple[NodeState, Block]:
    """Solve exactly on the predictors in use and the worst violators.

    It starts from fresh residual covariances, so each call also removes the rounding of the last.
    """
    matrix, residual_covariance = problem.matrix[0], state.residual_covariance[0]
    # Where a pass over all predictors is slow, more candidates save passes.
    candidates, violations = worst_violators(state, 32 if len(residual_covariance) < 3_000 else 128)
    floor, penalty = variance_floor(tol.dtype), problem.penalty / problem.weights[0]

    def link(a: Array, links: Array) -> Array:
        return write(links, take(read(matrix, read(block.members, a), 0), candidates), a, 0)

    def step(point: _Point) -> _Point:
        point, blocked, inverse_step = _head_for_optimum(point, penalty)
        descent = problem.gain(point.variance)[0] * jnp.abs(point.others)
        excess = finish_reads(
            lambda: jnp.where(point.waiting, jnp.maximum(descent - problem.penalty, 0), 0)
        )
        worst = largest(excess)
        blocked &= worst >= 0  # false only for NaN; it also puts the reads above before the writes
        adding = ~blocked & (worst > tol) & (point.variance > floor)
        point = point._replace(steps=point.steps + 1, going=blocked | adding)
        point = only_if(blocked, lambda point: _drop(point, place_of_largest(inverse_step)), point)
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
        repeat(
            block.size, link, jnp.zeros_like(residual_covariance, shape=(_ROOM, len(violations)))
        ),
        violations > 0,
        state.variance[0],
        state.steps,
        ~state.stuck,
    )
    end = lax.while_loop(
        lambda at: at.going & (at.steps < most) & (at.block.size < _ROOM), step, start
    )
    members, _, _, size = end.block
    values = spread(jnp.zeros_like(state.values), members, end.values[None], size)
    # A pass that does not halve the error, with no new predictor, is down to its rounding.
    before = largest(state.distances)
    new = assess(problem, state._replace(values=values, steps=end.steps), WorkingSet(members, size))
    idle = (end.steps == state.steps + 1) & (2 * largest(new.distances) > before)
    return new._replace(stuck=end.going | idle), end.block


def _head_for_optimum(point: _Point, penalty: Array) -> tuple[_Point, Array, Array]:
    """Move towards the optimum for these signs. Also, whether one changes sign, and how soon."""
    _, signs, _, size = point.block
    fit, sign_image = point.fit, point.sign_image
    gain, sign_norm, overlap = (
        short_sum(left * right)[0]
        for left, right in ((point.own, fit), (signs, sign_image), (point.own, sign_image))
    )
    least = jnp.maximum(point.variance - gain, 0)
    # If 1 − λ²·sᵀG⁻¹s is not positive there is no minimum with these signs, and the step is long.
    level = finish_reads(
        lambda: penalty * jnp.sqrt(least / jnp.maximum(1 - penalty**2 * sign_norm, 1e-4))
    )
    direction = finish_reads(lambda: fit - level * sign_image)

    turning = -signs * direction
    inverse_step = finish_reads(lambda: jnp.where(turning > 0, turning / jnp.abs(point.values), 0))
    length = finish_reads(lambda: 1 / jnp.maximum(largest(inverse_step), 1))
    slope = gain - level * overlap
    curvature = slope - level * (overlap - level * sign_norm)
    moved = point._replace(
        values=point.values + length * direction,
        own=point.own + length * (level * signs - point.own),
        fit=fit - length * direction,
        others=point.others - length * add_rows(point.links, None, direction, size),
        variance=point.variance - length * (2 * slope - length * curvature),
    )
    return moved, length < 1, inverse_step


def _add(point: _Point, matrix: Array, candidates: Array, candidate: Array) -> _Point:
    members, signs, inverse, size = point.block
    entrant, covariance, entries = finish_reads(
        lambda: (
            read(candidates, candidate),
            read(point.others, candidate),
            read(point.links, candidate, 1),
        )
    )
    slopes = add_rows(inverse, None, entries, size)
    explained, fitted, signed = finish_reads(
        lambda: [short_sum(slopes * x)[0] for x in (entries, point.own, signs)]
    )
    border = write(slopes, -jnp.ones_like(covariance), size)
    weights = finish_reads(
        lambda: -border / jnp.maximum(1 - explained, variance_floor(covariance.dtype))
    )
    inverse = subtract_outer(inverse, weights, border, size + 1)
    return point._replace(
        block=Block(
            write(members, entrant, size),
            write(signs, jnp.sign(covariance), size),
            inverse,
            size + 1,
        ),
        own=write(point.own, covariance, size),
        fit=point.fit + weights * (covariance - fitted),
        sign_image=point.sign_image + weights * (jnp.sign(covariance) - signed),
        links=write(point.links, take(read(matrix, entrant, 0), candidates), size, 0),
        waiting=write(point.waiting, jnp.array(False), candidate),
    )


def _drop(point: _Point, slot: Array) -> _Point:
    members, signs, inverse, size = point.block
    row = finish_reads(lambda: read(inverse, slot, 0))
    weights = finish_reads(lambda: row / read(row, slot))
    inverse = subtract_outer(inverse, weights, row, size)
    fit, sign_image = finish_reads(
        lambda: [x - read(x, slot) * weights for x in (point.fit, point.sign_image)]
    )
    last = size - 1
    members, signs, inverse, values, own, fit, sign_image, links = (
        close_gap(array, slot, last, 0)
        for array in (
            members,
            signs,
            inverse,
            point.values,
            point.own,
            fit,
            sign_image,
            point.links,
        )
    )
    block = Block(members, signs, close_gap(inverse, slot, last, 1), last)
    return point._replace(
        block=block, values=values, own=own, fit=fit, sign_image=sign_image, links=links
    )
