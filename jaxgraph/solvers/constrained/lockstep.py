"""The dual simplex method of `simplex`, for an accelerator.

All columns pivot together, by a few products: the block keeps its full size, with zeros in the free
slots.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxgraph._core.blocks import block_size, in_batches, map_blocks
from jaxgraph._core.numerics.driver import pick
from jaxgraph._core.numerics.factor import for_each_matrix
from jaxgraph._core.target import ACCELERATOR
from jaxgraph._core.types import Array
from jaxgraph.solvers.constrained.columns import Columns
from jaxgraph.solvers.constrained.simplex import (
    MOST_NONZERO,
    MOST_PIVOTS,
    RATIO_SLACK,
    SMALLEST_PIVOT,
    Programme,
)


class _PaddedVertex(NamedTuple):
    members: Array  # (2, room) the nonzero variables and the tight constraints; p in a free slot
    signs: Array  # (2, p) theirs, and zero for all others
    inverse: Array  # of the block, with a row for each variable
    multipliers: Array
    dual_image: Array  # (p,) S times the multipliers
    pivots: Array
    going: Array


def pivot_together(
    start: tuple[tuple[Array, Array], Array, Array], problem: Columns, tol: Array, max_iter: Array
) -> tuple[Array, ...]:
    """`pivot_columns`, from the vertex that the splitting's `start` stands for, if any."""
    (_, m, p), scaled = problem.target.shape, start[0][1] / problem.unit
    start_at = jnp.stack([problem.pair_at(*start).x[0], scaled[0]], 1)
    # Inverting a block holds five arrays of its size.
    entries = 5 * min(p, MOST_NONZERO) ** 2 + p

    def solve(programmes: Programme, start: Array, *limits: Array) -> tuple[Array, ...]:
        def block(rows: Array) -> tuple[Array, ...]:
            own = (x[rows] for x in (start, *programmes[1:]))
            found = jax.vmap(partial(_solve_padded, programmes.matrix, *limits))(*own)
            return tuple(x[None] for x in found)

        return map_blocks(block, jnp.arange(m), block_size(m, entries, ACCELERATOR))

    most = jnp.minimum(max_iter, MOST_PIVOTS)
    return in_batches(solve, m * entries)(Programme.of(problem, tol), start_at, tol, most)


def _gather(values: Array, members: Array) -> Array:
    return values.at[members].get(mode="fill", fill_value=0)


def _scatter(values: Array, members: Array, p: int) -> Array:
    return jnp.zeros(p, values.dtype).at[members].set(values, mode="drop")


def _solve_padded(
    matrix: Array, tol: Array, most: Array, start: Array, *rows: Array
) -> tuple[Array, ...]:
    programme, p = Programme(matrix, *rows), len(matrix)
    end = lax.while_loop(
        lambda at: at.going & (at.pivots < most),
        partial(_pivot_padded, programme),
        _resume(programme, start, tol),
    )
    x, y = _primal(programme, end), _refined_dual(programme, end, end.multipliers)
    return _scatter(x, end.members[0], p), _scatter(y, end.members[1], p), end.pivots[None]


def _primal(programme: Programme, at: _PaddedVertex) -> Array:
    """The nonzero x, after a step of refinement, since the inverse gathers rounding."""
    (variables, constraints), matrix = at.members, programme.matrix
    bounds = programme.target + at.signs[1] * programme.radius
    x = at.inverse @ _gather(bounds, constraints)
    return x + at.inverse @ _gather(
        bounds - _scatter(x, variables, len(matrix)) @ matrix, constraints
    )


def _refined_dual(programme: Programme, at: _PaddedVertex, multipliers: Array) -> Array:
    dual_image = _scatter(multipliers, at.members[1], len(at.dual_image)) @ programme.matrix
    return (
        multipliers
        + _gather(-at.signs[0] * programme.cost - dual_image, at.members[0]) @ at.inverse
    )


def _resume(programme: Programme, start: Array, tol: Array) -> _PaddedVertex:
    """Multipliers that were feasible stay so at any penalty. Any others give way to zero."""
    matrix, p = programme.matrix, start.shape[1]
    # `start` holds x and Sx − e. The constraints that reach furthest are tight, one for each x.
    sizes, members = lax.top_k(jnp.abs(start), min(p, MOST_NONZERO))
    used = sizes[0] > 0
    members, both = jnp.where(used, members, p), used & used[:, None]
    signs = jnp.sign(start) * jax.vmap(partial(_scatter, used, p=p))(members)
    block = jnp.where(both, matrix[members[1][:, None], members[0]], jnp.eye(len(used)))
    inverse = both * for_each_matrix(jnp.linalg.inv)(block.astype(matrix.dtype))
    at = _PaddedVertex(
        members, signs, inverse, 0 * sizes[0], 0 * start[0], 0 * members[0, 0], used[0]
    )
    y = _refined_dual(programme, at, _refined_dual(programme, at, at.multipliers))
    dual_image = _scatter(y, members[1], p) @ matrix
    feasible = (jnp.abs(dual_image) <= (1 + tol) * programme.cost).all()
    feasible &= (_gather(signs[1], members[1]) * y >= -tol).all()
    warm = at._replace(multipliers=y, dual_image=dual_image, going=feasible)
    cold = jax.tree.map(jnp.zeros_like, warm)._replace(members=0 * members + p, going=~feasible)
    return pick(feasible, warm, cold)  # type: ignore[no-any-return]


def _pivot_padded(programme: Programme, at: _PaddedVertex) -> _PaddedVertex:
    """Pivot on the worst broken constraint or wrong sign."""
    matrix, target, cost, radius, allowance = programme
    (variables, constraints), (held, tight), p = at.members, at.signs, len(matrix)
    slots, entries, eps = jnp.arange(len(variables)), jnp.arange(p), jnp.finfo(matrix.dtype).eps
    x = _primal(programme, at)
    excess = _scatter(x, variables, p) @ matrix - target
    broken = jnp.where(tight == 0, jnp.abs(excess) - radius - allowance, 0)
    signs = jnp.concatenate([jnp.sign(excess), _gather(held, variables)])
    violations = jnp.concatenate([broken, -signs[p:] * x - RATIO_SLACK * eps])
    worst, free = violations.argmax(), at.members.argmax(1)

    # A broken constraint joins the block with its own slack, which is then the one to leave.
    adding, sign = worst < p, signs[worst]
    slot = slots == jnp.where(adding, free[0], worst - p)
    joins = adding & (slots == free[1])
    leaving = jnp.where(adding, -_gather(matrix[worst], variables), slot) @ at.inverse + joins
    constraints = jnp.where(joins, worst, constraints)
    leaving += (slot - _gather(_scatter(leaving, constraints, p) @ matrix, variables)) @ at.inverse
    tight = jnp.where(entries == worst, sign, tight)
    held = jnp.where(~adding & (entries == variables[worst - p]), 0, held)
    direction = sign * leaving
    rates = jnp.where(held == 0, _scatter(direction, constraints, p) @ matrix, 0)

    sides = _gather(tight, constraints)
    speeds = jnp.concatenate([jnp.abs(rates), -sides * direction])
    speeds = jnp.where(speeds > SMALLEST_PIVOT * eps * jnp.abs(direction).max(), speeds, 0)
    gaps = jnp.concatenate([cost - jnp.sign(rates) * at.dual_image, sides * at.multipliers]).clip(0)
    inverse_step = (speeds / (gaps + RATIO_SLACK * eps * (1 + gaps))).max()
    entering = jnp.where(gaps * inverse_step <= speeds, speeds, 0).argmax()
    length = gaps[entering] / speeds[entering]

    # Either a variable takes the slot, or a slack does, and goes with its constraint.
    is_variable, released = entering < p, slots == entering - p
    image = at.inverse @ jnp.where(is_variable, _gather(matrix[entering], constraints), released)
    row = leaving / (sign * jnp.concatenate([rates, direction])[entering])
    inverse = jnp.where(slot[:, None], is_variable * row, at.inverse - image[:, None] * row)
    held = jnp.where(entries == entering, -jnp.sign(rates), held)
    tight = jnp.where(~is_variable & (entries == constraints[entering - p]), 0, tight)
    variables = jnp.where(slot, jnp.minimum(entering, p), variables)
    going = (violations[worst] > 0) & (inverse_step > 0) & (~adding | (at.members[0, free[0]] == p))
    moved = _PaddedVertex(
        jnp.stack([variables, jnp.where(released, p, constraints)]).astype(at.members.dtype),
        jnp.stack([held, tight]),
        jnp.where(released, 0, inverse),
        jnp.where(released, 0, at.multipliers + length * direction),
        at.dual_image + length * rates,
        at.pivots + 1,
        going,
    )
    return pick(going, moved, at._replace(going=going))
