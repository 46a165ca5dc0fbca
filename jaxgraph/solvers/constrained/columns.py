"""The column problem of MPE and CLIME, its proximal maps and its certificate.

Arrays are (k groups, m columns, p entries). With A_t = √w_t·S_t and b_t = √w_t·e_j, column j is

    minimise max_t Σ_i ratio_i·|x_ti|  subject to  ||(Ax − b)[:, i]||_2 ≤ penalty·ratio_i.

That leaves a group whose norm is below the largest with many optima, among which each method would
take its own. So a small share of the objective is the groups' mean norm, which picks the least.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxgraph._core.blocks import update_some
from jaxgraph._core.kernel import add_rows, finish_reads
from jaxgraph._core.numerics.arguments import capped_penalty, typical
from jaxgraph._core.numerics.derivatives import follow_saddle
from jaxgraph._core.numerics.factor import eigh, for_each_matrix, from_spectrum
from jaxgraph._core.numerics.linalg import diagonal, group_norm, inner, sum_groups, with_diagonal
from jaxgraph._core.numerics.prox import shrink
from jaxgraph._core.types import Array

# The mean norm's share of the objective. It costs the largest norm a share of about its square.
_TIE_BREAK = 0.02
# Short of 1, so that rounding cannot move an entry that lies on the edge of its threshold or ball.
_JUST_INSIDE = 0.999
# Stands in for infinity, as both the bound and the cost of a forbidden entry.
_FORBIDDEN = 2.0**16


class Operator(NamedTuple):
    """Functions of the matrix A, which only the splitting needs."""

    resolvent: Array  # (I + A²)⁻¹, and beside it that times A
    null_projector: Array | None = None
    spectrum: tuple[Array, Array] | None = None  # (k, p) and (k, p, p); zeros last, vectors in rows

    @classmethod
    def of(cls, matrix: Array) -> "Operator":
        """Decompose (k, p, p) matrices."""
        values, vectors = eigh(matrix)
        largest = jnp.abs(values).max(1, keepdims=True)
        null = jnp.abs(values) <= 30 * jnp.finfo(values.dtype).eps * largest  # zero, to rounding
        order = jnp.argsort(null, 1)
        return cls(
            jnp.concatenate([from_spectrum(x / (1 + values**2), vectors) for x in (1, values)], -1),
            from_spectrum(null.astype(values.dtype), vectors),
            (
                jnp.take_along_axis(jnp.where(null, 0, values), order, 1),
                jnp.take_along_axis(vectors.mT, order[..., None], 1),
            ),
        )


class Certificate(NamedTuple):
    """For each column, shaped (1, m, 1)."""

    violation: Array  # of the constraint, relative to the penalty
    gap: Array  # between the objective and its proven bound, relative to the objective
    infeasible: Array

    @property
    def error(self) -> Array:
        """The larger of the two."""
        return jnp.maximum(self.violation, self.gap)


class PrimalDual(NamedTuple):
    """Some columns' x and multipliers y, with the splitting's `balance_shares` and step size."""

    x: Array
    y: Array
    shares: Array
    step: Array

    @property
    def order(self) -> Array:
        """The order in which to solve: the four hardest columns, and then from the easiest up.

        One infeasible column ends the work, and multipliers grow without bound near infeasibility.
        """
        ascending = jnp.argsort(sum_groups(inner(self.y, self.y))[0, :, 0]).astype(jnp.uint32)
        return jnp.concatenate([ascending[::-1][:4], ascending[:-4]])


class Columns(NamedTuple):
    """Some columns of the problem."""

    matrix: Array  # A, scaled so that x and Ax have like sizes
    operator: Operator | None
    target: Array  # b
    cost: Array  # (1, m, p)
    radius: Array  # (1, m, p)
    unit: Array  # what a violation is measured against
    size: Array | None = None  # the entries in use, for a kernel's one column

    def times(self, rows: Array, matrix: Array) -> Array:
        """The product of each column's row with its group's `matrix`."""
        if self.size is None:
            return rows @ matrix
        return add_rows(matrix, None, finish_reads(lambda: rows[:, 0]), self.size)[:, None]

    def point_at(self, pair: PrimalDual) -> tuple[Array, Array]:
        """The splitting's point for a pair that is nearly optimal. `pair_at` undoes it."""
        x, y, shares, step = pair
        dual_image, image = self.times(y, self.matrix), self.times(x, self.matrix) - self.target
        limit = _JUST_INSIDE * shares * self.cost
        subgradient = -jnp.sign(x) * shares * self.cost
        dual_image = jnp.where(x == 0, jnp.clip(dual_image, -limit, limit), subgradient)
        length = group_norm(y)
        on_ball = jnp.where(length > 0, y * (self.radius / length), 0)
        inside = _JUST_INSIDE * self.project_on_balls(image)
        return x - step * dual_image, jnp.where(length > 0, on_ball + step * y, inside)

    def pair_at(self, point: tuple[Array, Array], shares: Array, step: Array) -> PrimalDual:
        """The pair that a point of the splitting stands for."""
        y = (point[1] - self.project_on_balls(point[1])) / step
        return PrimalDual(self.threshold(point[0], step, shares), y, shares, step)

    def project_on_balls(self, values: Array) -> Array:
        """The nearest point that meets the constraint on Ax − b."""
        if len(values) == 1:
            return jnp.clip(values, -self.radius, self.radius)
        return values * jnp.minimum(self.radius / (group_norm(values) + 1e-30), 1)

    def balance_shares(self, values: Array, step: Array, shares: Array) -> Array:
        """One Newton step for the thresholds in the proximal map of `step` times the objective.

        That map is a soft threshold in each group. The thresholds sum to `step`. They equalise
        the ℓ1 norms of all groups whose threshold is above the least, which the mean norm sets.
        `shares` are the thresholds divided by `step`.
        """
        if len(values) == 1:
            return shares
        size = jnp.abs(values)
        active = jnp.where(size > step * shares * self.cost, self.cost, 0)
        mass, slope = inner(active, size), inner(active, self.cost)
        # A group with nothing left is treated as if its own diagonal entry were about to return.
        mass, slope = jnp.where(slope > 0, mass, step * shares), jnp.where(slope > 0, slope, 1)
        least = _TIE_BREAK / len(values)
        mass -= step * least * slope
        # The groups with equal norms are those of most mass, as many as make that norm largest.
        sharing = jnp.where(mass[:, None] >= mass, 1 / slope[:, None], 0)
        total = sum_groups(sharing * mass[:, None]) - (1 - _TIE_BREAK) * step
        norms = total / sum_groups(sharing)
        thresholds = jnp.maximum(mass - norms.max(1), 0) / slope + 1e-30
        return least + (1 - _TIE_BREAK) * thresholds / sum_groups(thresholds)

    def threshold(self, values: Array, step: Array, shares: Array) -> Array:
        """The proximal map of `step` times the objective, once `shares` have settled."""
        return shrink(values, step * shares * self.cost)

    def certify(self, x: Array, y: Array) -> Certificate:
        """Judge `x` by the multipliers `y`. Any y gives a valid bound, however it was found."""
        objective = _norm(inner(jnp.abs(x), self.cost + 0 * x))
        excess = jnp.maximum(group_norm(self.times(x, self.matrix) - self.target) - self.radius, 0)
        slopes = (jnp.abs(self.times(y, self.matrix)) / self.cost).max(2, keepdims=True)
        y_unit = y / (_dual_norm(slopes) + 1e-30)
        bound = jnp.maximum(self._dual_value(y_unit), 0)
        # Breaking the constraint lowers the objective by at most this, to first order.
        gained = inner(group_norm(y_unit), excess)
        gap = jnp.maximum(jnp.abs(objective - bound), gained) / jnp.maximum(objective, 1e-12)
        return Certificate(
            (excess / self.unit).max(2, keepdims=True), gap, self.proves_infeasible(y)
        )

    def follow_optimum(self, pair: PrimalDual, trusted: Array) -> Array:
        """The pair's x, with the derivative that keeps the same entries and constraints active."""
        sign, tight, p = jnp.sign(pair.x), group_norm(pair.y) > 0, pair.x.shape[-1]
        least = _TIE_BREAK / len(sign)
        largest = (pair.shares > least / _JUST_INSIDE).astype(sign.dtype)

        def equations(unknowns: Array) -> Array:
            x, y, shares = jnp.split(unknowns, [p, 2 * p], -1)
            image, norms = x @ self.matrix - self.target, inner(x, sign * self.cost)
            pull = y @ self.matrix + (shares if len(sign) > 1 else 1) * self.cost * sign
            beyond = jnp.where(tight, image + y, 1)
            uneven = norms - sum_groups(largest * norms) / sum_groups(largest)
            parts = (
                jnp.where(sign != 0, pull, x),
                jnp.where(tight, image - self.radius * beyond / group_norm(beyond), y),
                jnp.where(largest > 0, uneven + sum_groups(shares) - 1, shares - least),
            )
            return jnp.concatenate(parts, -1)

        def dot(left: Array, right: Array) -> Array:
            return sum_groups(inner(left, right))

        guess = partial(_at_vertex, lax.stop_gradient(self.matrix[0]), sign[0] != 0, tight[0])
        unknowns = jnp.concatenate(pair[:3], -1)
        found = follow_saddle(equations, unknowns, trusted, dot, *[guess] * (len(sign) == 1))
        return jnp.where(sign != 0, found[..., :p], 0)

    def proves_infeasible(self, y: Array) -> Array:
        """Farkas: a positive value along a direction that A annihilates rules out every x."""
        if self.operator is None or self.operator.null_projector is None:
            return jnp.zeros_like(y[:1, :, :1], bool)
        margin = 1e-4 * inner(group_norm(y), self.unit)  # well above float32's rounding
        return self._dual_value(y @ self.operator.null_projector) > margin

    def _dual_value(self, y: Array) -> Array:
        return -sum_groups(inner(y, self.target)) - inner(group_norm(y), self.radius)


def _at_vertex(matrix: Array, used: Array, tight: Array, target: Array) -> Array:
    """Solve `follow_optimum`'s equations for one group, from the block of each column's vertex."""
    p, sizes = len(matrix), jnp.maximum(used.sum(1), tight.sum(1))

    def solve(width: int, invert: Callable[[Array], Array], column: Array) -> Array:
        own, sides = target[0, column], (used[column], tight[column])
        free, bound = (jnp.nonzero(x, size=width, fill_value=2 * p + 1)[0] for x in sides)
        spare = jnp.diag((free > p) & (bound > p))
        block = jnp.where((free < p)[:, None] & (bound < p), matrix[free[:, None], bound], spare)
        of_x, of_y = (jnp.take(own, places, fill_value=0) for places in (free, p + bound))
        inverse = for_each_matrix(invert)(block)
        found = own.at[free].set(of_y @ inverse, mode="drop")
        found = found.at[p + bound].set(inverse @ of_x, mode="drop")
        return jnp.where(jnp.isfinite(found).all(), found, 0)

    def update(found: Array, wanted: Array, width: int, invert: Any, count: int) -> Array:
        each = jax.vmap(partial(solve, min(width, p), invert))
        return update_some(lambda _, columns: each(columns)[None], found, wanted, count)

    # Shapes are fixed, so each block is padded to one of two widths.
    narrow, wide, square = 48, 160, used.sum(1) == tight.sum(1)
    found = update(0 * target, square & (sizes <= narrow), narrow, jnp.linalg.inv, count=64)
    wider = square & (sizes > narrow) & (sizes <= wide)
    found = update(found, wider, wide, jnp.linalg.inv, count=8)
    return update(found, ~square & (sizes <= wide), wide, jnp.linalg.pinv, count=1)


def _norm(norms: Array) -> Array:
    """The objective, from each group's ℓ1 norm."""
    largest = norms.max(0, keepdims=True)
    return largest + _TIE_BREAK * (sum_groups(norms) / len(norms) - largest)


def _dual_norm(slopes: Array) -> Array:
    """The norm that is dual to `_norm`, from each group's largest slope."""
    if len(slopes) == 1:
        return slopes
    steeper = (slopes[:, None] >= slopes).astype(slopes.dtype)
    left = 1 - _TIE_BREAK * sum_groups(1 - steeper) / len(slopes)
    return (sum_groups(steeper * slopes[:, None]) / left).max(1)


def as_bounds(penalty: Array) -> Array:
    """The penalty with a finite stand-in for infinity. The diagonal cannot be forbidden."""
    if not penalty.ndim:
        return penalty
    own = jnp.where(jnp.isinf(diagonal(penalty)), typical(penalty), diagonal(penalty))
    return with_diagonal(capped_penalty(penalty, _FORBIDDEN), own)


class Constraint(NamedTuple):
    """What the problems of all columns share."""

    covariance: Array  # rescaled, so that its diagonal is near 1
    scale: Array
    weights: Array
    penalty: Array
    size: Array | None
    most_entries: Array | None

    def without_padding(self, columns: Array, certificate: Certificate) -> Certificate:
        """Columns beyond the true size count as solved."""
        if self.size is None:
            return certificate
        real = (columns < self.size)[:, None]
        return Certificate(*(jnp.where(real, x, jnp.zeros_like(x)) for x in certificate))

    @property
    def root_weights(self) -> Array:
        """The (k, 1, 1) factor on each group's covariance."""
        return jnp.sqrt(self.weights / self.weights.mean())[:, None, None]

    def pose(self, columns: Array, matrix: Array, operator: Operator | None) -> Columns:
        """The problem of these columns."""
        ratio = (self.scale[columns, None] / self.scale)[None]
        own = columns[:, None] == jnp.arange(len(self.scale))
        target, cost = self.root_weights * own, ratio
        if len(matrix) == 1:
            # Copied or discrete columns can tie two vertices. So each entry but a column's own
            # costs 0.01% to 0.03% more, by a hash of the variable's summed squared correlations,
            # which depend on neither the method nor the order of the columns.
            hashed = jnp.sin(10 * inner(matrix, matrix).mT)
            cost *= jnp.where(own, 1, 1 + 1e-4 * (2 + hashed))
        radius_unit = ratio / jnp.sqrt(self.weights.mean())
        bound = self.bound(columns)
        # Violations are relative to the penalty, or to 0.01 where there is none.
        unit = jnp.where(bound > 0, bound, 0.01) * radius_unit
        if not bound.ndim:
            return Columns(matrix, operator, target, cost, bound * radius_unit, unit)
        # The stand-in for infinity must be large whatever the units of its own variable.
        large, barred = _FORBIDDEN * jnp.maximum(ratio, 1), bound == _FORBIDDEN
        cost, radius = (jnp.where(barred, large, x) for x in (cost, bound * radius_unit))
        return Columns(matrix, operator, target, cost, radius, unit)

    def bound(self, columns: Array) -> Array:
        """The penalty on each entry of these columns."""
        return self.penalty[None, columns] if self.penalty.ndim else self.penalty
