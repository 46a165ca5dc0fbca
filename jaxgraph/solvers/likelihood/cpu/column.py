"""The problem of one column of k precision matrices, when the rest of their inverses is held.

Let W be the covariance fitted to the other variables, d the column's diagonal entry and −x the
rest of it. Up to a constant the objective is then

    Σ_t w_t·(s_jj·d − log d − 2 sᵀx + xᵀW x / d) + 2·penalty(x),

which is convex in (x, d), and for a given d is a lasso-like regression with slopes x / d.
"""

from dataclasses import dataclass
from typing import Generic, TypeVar

import jax
import jax.numpy as jnp

from jaxgraph.backend.kernel import across_groups, read
from jaxgraph.backend.types import Array
from jaxgraph.numerics.coordinates import (
    Slopes,
    WorkingSet,
    group_excess,
    norm_across_groups,
    shorten,
)
from jaxgraph.numerics.prox import shrink
from jaxgraph.solvers.likelihood.penalties import BuiltInPenalty, FusedPenalty, SparseGroupPenalty

Kind = TypeVar("Kind", SparseGroupPenalty, FusedPenalty)


@dataclass(frozen=True)
class _Column(Generic[Kind]):
    matrix: Array
    cross: Array
    node: Array
    penalty: Kind  # with one weight for each predictor
    ceiling: Array  # (k,) on d, since the objective can be unbounded while W is far from the answer

    def _penalty_on(self, predictor: Array) -> Kind:
        return jax.tree.map(lambda row: read(row, predictor), self.penalty)  # type: ignore[no-any-return]

    def _entries(self, slopes: Slopes, predictor: Array) -> tuple[Array, ...]:
        return tuple(read(row, predictor) for row in (slopes.values, self.cross, slopes.leftover))


class GroupColumn(_Column[SparseGroupPenalty]):
    """A column under the ℓ1 and group penalties."""

    def prox(self, predictor: Array, values: Array, step: Array) -> Array:
        penalty = self._penalty_on(predictor)
        sparse = shrink(values, step * penalty.sparsity)
        return sparse if penalty.group is None else shorten(sparse, step * penalty.group)

    def excess(self, descent: Array) -> Array:
        group = jnp.zeros((), descent.dtype) if self.penalty.group is None else self.penalty.group
        return group_excess(shrink(descent, self.penalty.sparsity), group)

    def rescale(self, slopes: Slopes, chosen: WorkingSet) -> Slopes:
        """Multiply each group's x and d by the c that minimises −w·log c + linear·c + square·c².

        That bounds the objective, since ‖x‖ ≤ (‖x‖² / r + r) / 2 with equality at ‖x‖ = r.
        """
        values, _, diagonal, weights = slopes
        if len(weights) == 1:  # the slopes of one group do not depend on d
            return slopes

        def terms(predictor: Array) -> Array:
            penalty, (x, cross, rest) = (
                self._penalty_on(predictor),
                self._entries(slopes, predictor),
            )
            norm = norm_across_groups(x)
            pull = 0 if penalty.group is None else penalty.group / jnp.where(norm > 0, norm, 1)
            linear = 2 * penalty.sparsity * jnp.abs(x) - weights * x * (cross + rest)
            return jnp.stack([linear, pull * x**2])

        linear, square = chosen.total(terms)
        linear += weights * read(self.cross, self.node) * diagonal
        root = jnp.sqrt(linear**2 + 8 * square * weights)
        factor = jnp.where(
            linear > 0, 2 * weights / (linear + root), (root - linear) / (4 * square)
        )
        factor = jnp.where(factor * diagonal < self.ceiling, factor, self.ceiling / diagonal)
        return slopes._replace(values=values * factor[:, None], stretch=diagonal * factor)


class FusedColumn(_Column[FusedPenalty]):
    """A column under the ℓ1 and fusion penalties."""

    def prox(self, predictor: Array, values: Array, step: Array) -> Array:
        return self._penalty_on(predictor).prox(values, step)

    def excess(self, descent: Array) -> Array:
        moved = self.penalty.prox(descent, jnp.ones((), descent.dtype))
        return across_groups(jnp.maximum, jnp.abs(moved))

    def rescale(self, slopes: Slopes, chosen: WorkingSet) -> Slopes:
        """Minimise over each d, and then over one multiple of all x and d. Ties survive both."""
        values, leftover, diagonal, weights = slopes

        def terms(predictor: Array) -> Array:
            x, cross, rest = self._entries(slopes, predictor)
            return x * jnp.stack([cross, cross - rest, self._penalty_on(predictor).slope(x)])

        matched, explained, penalty = chosen.total(terms)
        own, square = read(self.cross, self.node), jnp.maximum(explained * diagonal, 0)
        best = jnp.minimum((1 + jnp.sqrt(1 + 4 * own * square)) / (2 * own), self.ceiling)
        linear = (weights * (own * best - 2 * matched + square / best) + 2 * penalty).sum()
        factor = 1 / jnp.maximum(linear / weights.sum(), (best / self.ceiling).max())
        leftover = self.cross - (self.cross - leftover) * (diagonal / best)[:, None]
        return Slopes(values * factor, leftover, best * factor, weights)


def pose_column(
    fitted: Array, cross: Array, node: Array, penalty: BuiltInPenalty, ceiling: Array
) -> GroupColumn | FusedColumn:
    """The problem of column `node`, given its row of the covariance and of the penalty."""
    if isinstance(penalty, FusedPenalty):
        return FusedColumn(fitted, cross, node, penalty, ceiling)
    return GroupColumn(fitted, cross, node, penalty, ceiling)
