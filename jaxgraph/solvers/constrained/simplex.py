"""The dual simplex method for the columns of one group, each a linear programme.

A column minimises Σ cost·|x| subject to |Sx − e| ≤ radius. At a vertex as many constraints are
tight as there are nonzero x, and only the inverse of that small block of S is kept. The
multipliers stay feasible throughout, and each pivot removes x's worst infeasibility.

A CPU takes the columns in turn, in one kernel. `lockstep` is for an accelerator.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxgraph._core.kernel import (
    add_rows,
    as_one_kernel,
    close_gap,
    finish_reads,
    largest,
    place_of_largest,
    read,
    repeat,
    spread,
    subtract_outer,
    take,
    write,
)
from jaxgraph._core.numerics.driver import only_if
from jaxgraph._core.target import never_batched
from jaxgraph._core.types import Array
from jaxgraph.solvers.constrained.columns import Columns

# The largest block. Every pivot costs in proportion to it, and denser columns suit the splitting.
MOST_NONZERO = 159
# Real data take 2 to 10 pivots for each nonzero entry. Many more mean cycling.
MOST_PIVOTS = 3_000
# In roundings: the smallest pivot, relative to its row, and the slack that lets the ratio test
# prefer a large pivot among near ties (Harris 1973). It grows with a gap, lest rounding lose it.
SMALLEST_PIVOT, RATIO_SLACK = 100, 30


class _Side(NamedTuple):
    """The nonzero variables, or the tight constraints. Entries past the block's size are zero."""

    members: Array
    signs: Array
    inverse: Array  # of the block, with a row for each member


class _Vertex(NamedTuple):
    variables: _Side
    constraints: _Side
    size: Array
    multipliers: Array  # one for each tight constraint
    dual_image: Array  # (p,) S times the multipliers
    pivots: Array
    going: Array
    optimal: Array


class Programme(NamedTuple):
    """One column's linear programme, or with a row for each of several."""

    matrix: Array
    target: Array
    cost: Array
    radius: Array
    allowance: Array  # a violation that may be ignored

    @classmethod
    def of(cls, problem: Columns, tol: Array) -> "Programme":
        rows = problem.target, problem.cost, problem.radius, tol / 10 * problem.unit
        return cls(problem.matrix[0], *(row[0] for row in rows))

    def values(self, at: _Vertex, wanted: Array) -> Array:
        """The x on the block that gives these values of Sx on the tight constraints."""
        return add_rows(at.constraints.inverse, None, wanted, at.size)

    def bounds(self, at: _Vertex) -> Array:
        """The values of Sx at which the block's constraints are tight."""
        members, signs, _ = at.constraints
        return take(self.target, members) + signs * take(self.radius, members)

    def solution(self, at: _Vertex, refine: Array | bool) -> tuple[Array, Array]:
        """The x on the block, and Sx."""

        def correct(_: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
            x = found[0] + self.values(at, self.bounds(at) - take(found[1], at.constraints.members))
            return x, add_rows(self.matrix, at.variables.members, x, at.size)

        zero = jnp.zeros_like(at.multipliers), jnp.zeros_like(at.dual_image)
        return repeat(jnp.uint32(1) + refine, correct, zero)


def pivot_columns(
    order: Array, problem: Columns, tol: Array, max_iter: Array
) -> tuple[Array, Array, Array]:
    """Each column's last vertex, its multipliers and its pivots. Nothing here is certified."""
    programmes = Programme.of(problem, tol)
    most = jnp.minimum(max_iter, MOST_PIVOTS)
    x, y, pivots = never_batched(_each_column)(order, programmes, most)
    return x[None], y[None], pivots[None, :, None]


def _each_column(order: Array, programmes: Programme, max_iter: Array) -> tuple[Array, ...]:
    matrix, *rows = programmes

    State = tuple[Array, tuple[Array, ...], Array]

    def solve(state: State) -> State:
        (done, answers, _), j = state, read(order, state[0])
        programme = Programme(matrix, *finish_reads(lambda: [read(row, j, 0) for row in rows]))
        found, infeasible = _solve(programme, max_iter)
        pairs = zip(answers, found, strict=True)
        return done + 1, tuple(write(whole, part, j, 0) for whole, part in pairs), infeasible

    # One infeasible column ends the work, and such columns are by far the slowest.
    zero = jnp.zeros_like(programmes.target)
    empty: State = jnp.uint32(0), (zero, zero, zero[:, 0].astype(jnp.int32)), zero[0, 0] > 0
    return as_one_kernel(
        lambda: lax.while_loop(lambda state: (state[0] < len(zero)) & ~state[2], solve, empty)[1]
    )


def _solve(programme: Programme, max_iter: Array) -> tuple[tuple[Array, ...], Array]:
    """The answer, and whether the programme seems to be infeasible."""
    matrix, zero = programme.matrix, jnp.zeros_like(programme.target)
    room = min(len(zero), MOST_NONZERO) + 1
    slots = jnp.zeros_like(zero, shape=room)
    side = _Side(slots.astype(jnp.uint32), slots, jnp.zeros_like(zero, shape=(room, room)))
    none = side.members[0]
    end = lax.while_loop(
        lambda at: at.going & (at.size < room) & (at.pivots < max_iter),
        lambda at: _step(programme, at),
        _Vertex(side, side, none, slots, zero, none.astype(jnp.int32), none == 0, none > 0),
    )
    # The inverse has gathered rounding, which one step of refinement takes out of both answers.
    variables, constraints, size = end[:3]
    x, _ = programme.solution(end, True)
    dual_image = add_rows(matrix, constraints.members, end.multipliers, size)
    wanted = -variables.signs * take(programme.cost, variables.members)
    remainder = wanted - take(dual_image, variables.members)
    y = end.multipliers + add_rows(variables.inverse, None, remainder, size)
    x, y = spread(zero, variables.members, x, size), spread(zero, constraints.members, y, size)
    return (x, y, end.pivots), ~end.optimal & (size < room)


def _step(programme: Programme, at: _Vertex) -> _Vertex:
    """Find the worst broken constraint or wrong sign, and pivot on it."""
    # Large multipliers show an ill-conditioned block, whose solves need iterative refinement.
    refine = largest(at.multipliers) * jnp.finfo(at.dual_image.dtype).eps > 1e-5
    x, image = programme.solution(at, refine)
    excess = image - programme.target
    broken = jnp.maximum(jnp.abs(excess) - programme.radius - programme.allowance, 0)
    broken = spread(broken, at.constraints.members, jnp.zeros_like(x), at.size)
    wrong = jnp.maximum(-at.variables.signs * x - RATIO_SLACK * jnp.finfo(x.dtype).eps, 0)
    worst_broken, worst_wrong = largest(broken), largest(wrong)
    adding = worst_broken > worst_wrong
    constraint = place_of_largest(broken)
    slot = jnp.where(adding, at.size, place_of_largest(wrong))
    sign = finish_reads(
        lambda: jnp.where(
            adding, jnp.sign(read(excess, constraint)), read(at.variables.signs, slot)
        )
    )
    going = jnp.maximum(worst_broken, worst_wrong) > 0
    at = only_if(adding, lambda at: _border(programme, at, constraint, sign), at)
    at = only_if(going & refine, lambda at: _refine_row(programme, at, slot, adding), at)
    return only_if(
        going,
        lambda at: _pivot(programme, at, slot, sign, adding),
        at._replace(going=going, optimal=~going),
    )


def _border(programme: Programme, at: _Vertex, constraint: Array, sign: Array) -> _Vertex:
    """Add a constraint to the block, with its own slack as the variable that pairs with it."""
    variables, constraints, size = at[:3]
    entries = take(read(programme.matrix, constraint, 0), variables.members)
    row = write(add_rows(variables.inverse, None, -entries, size), jnp.ones_like(sign), size)
    return at._replace(
        variables=variables._replace(inverse=write(variables.inverse, row, size, 0)),
        constraints=_Side(
            write(constraints.members, constraint, size),
            write(constraints.signs, sign, size),
            write(constraints.inverse, row, size, 1),
        ),
        size=size + 1,
    )


def _refine_row(programme: Programme, at: _Vertex, slot: Array, slack: Array) -> _Vertex:
    """Take the rounding out of the inverse's row for the variable or slack that is to leave."""
    variables, constraints, size = at[:3]
    row = finish_reads(lambda: read(variables.inverse, slot, 0))
    image = take(add_rows(programme.matrix, constraints.members, row, size), variables.members)
    remainder = (jnp.arange(len(row), dtype=jnp.uint32) == slot) - image
    row += add_rows(variables.inverse, None, remainder, size - slack)
    return at._replace(
        variables=variables._replace(inverse=write(variables.inverse, row, slot, 0)),
        constraints=constraints._replace(inverse=write(constraints.inverse, row, slot, 1)),
    )


def _pivot(programme: Programme, at: _Vertex, slot: Array, sign: Array, slack: Array) -> _Vertex:
    """Move the multipliers until a variable, or some slack, can take the place of `slot`."""
    variables, constraints, size = at[:3]
    eps, places = jnp.finfo(sign.dtype).eps, jnp.arange(len(at.multipliers), dtype=jnp.uint32)
    leaving = finish_reads(lambda: read(variables.inverse, slot, 0))
    direction = sign * leaving
    rates = add_rows(programme.matrix, constraints.members, direction, size)
    # The other variables of the block stay in it. One that leaves may return with its sign turned.
    own = finish_reads(lambda: jnp.where(places == slot, take(rates, variables.members), 0))
    rates = spread(rates, variables.members, own, size - slack)

    speeds = jnp.concatenate([jnp.abs(rates), -constraints.signs * direction])
    gaps = jnp.concatenate(
        [programme.cost - jnp.sign(rates) * at.dual_image, constraints.signs * at.multipliers]
    )
    least = SMALLEST_PIVOT * eps * largest(jnp.abs(direction))
    speeds, gaps = finish_reads(
        lambda: (jnp.where(speeds > least, speeds, 0), jnp.maximum(gaps, 0))
    )
    inverse_step = largest(speeds / (gaps + RATIO_SLACK * eps * (1 + gaps)))
    entering = place_of_largest(jnp.where(gaps * inverse_step <= speeds, speeds, 0))
    is_variable, released = entering < len(rates), entering - len(rates)

    def exchange(at: _Vertex) -> _Vertex:
        length = finish_reads(lambda: read(gaps, entering) / read(speeds, entering))
        column = take(read(programme.matrix, entering, 0), at.constraints.members)
        image = programme.values(at, jnp.where(is_variable, column, places == released))
        row, image = finish_reads(lambda: (leaving / read(image, slot), image - (places == slot)))
        at = at._replace(
            variables=_Side(
                write(at.variables.members, entering * is_variable, slot),
                write(at.variables.signs, -jnp.sign(read(rates, entering)), slot),
                subtract_outer(at.variables.inverse, image, row, size),
            ),
            constraints=at.constraints._replace(
                inverse=subtract_outer(at.constraints.inverse, row, image, size)
            ),
            multipliers=at.multipliers + length * direction,
            dual_image=at.dual_image + length * rates,
            pivots=at.pivots + 1,
        )
        return only_if(~is_variable, lambda at: _release(at, slot, released), at)

    # With nothing to stop the multipliers, the programme is infeasible; the caller proves that.
    return only_if(inverse_step > 0, exchange, at._replace(going=inverse_step > 0))


def _release(at: _Vertex, slot: Array, released: Array) -> _Vertex:
    """Take a constraint out of the block, along with the slack that pairs with it."""
    last = at.size - 1

    def without(side: _Side, own: Array, other: Array) -> _Side:
        members, signs, inverse = (close_gap(array, own, last, 0) for array in side)
        return _Side(members, signs, close_gap(inverse, other, last, 1))

    return at._replace(
        variables=without(at.variables, slot, released),
        constraints=without(at.constraints, released, slot),
        size=last,
        multipliers=close_gap(at.multipliers, released, last, 0),
    )
