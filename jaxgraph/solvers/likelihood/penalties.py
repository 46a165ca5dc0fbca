"""Convex penalties on (k, p, p) arrays, for `penalized_likelihood`.

Weights are used as given, so a free diagonal needs zeros there. An infinite weight holds its term
at zero: it forbids a pair, or makes it equal in the groups. The diagonal cannot be forbidden.
"""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp

from jaxgraph._core.numerics.arguments import capped_penalty
from jaxgraph._core.numerics.linalg import group_norm, total_inner
from jaxgraph._core.numerics.prox import (
    fuse_all_pairs,
    fuse_chain,
    fuse_within_ties,
    group_violation,
    over_groups,
    positions,
    shrink,
    shrink_groups,
    shrink_groups_unevenly,
)
from jaxgraph._core.types import Array, record, replace, static


class Penalty(Protocol):
    """A pytree for a seminorm that treats entries (i, j) and (j, i) alike."""

    def value(self, matrices: Array) -> Array:
        """The penalty."""

    def prox(self, matrices: Array, step: Array) -> Array:
        """The proximal map of `step` times the penalty."""

    def violation(self, matrices: Array, descent: Array) -> Array:
        """Entry by entry, the distance from `descent` to the subdifferential at `matrices`."""


def _weighted_sum(weights: Array, sizes: Array) -> Array:
    """An infinite weight on a size of zero costs nothing."""
    return total_inner(jnp.where(jnp.isinf(weights) & (sizes == 0), 0, weights), sizes)


class Divided(NamedTuple):
    """A penalty divided by a number."""

    penalty: Penalty
    divisor: Array

    def value(self, matrices: Array) -> Array:
        return self.penalty.value(matrices) / self.divisor

    def prox(self, matrices: Array, step: Array) -> Array:
        return self.penalty.prox(matrices, step / self.divisor)

    def violation(self, matrices: Array, descent: Array) -> Array:
        return self.penalty.violation(matrices, descent * self.divisor) / self.divisor


@record
class SparseGroupPenalty:
    """`Σ sparsity[t, i, j]·|ω[t, i, j]| + Σ group[i, j]·||ω[:, i, j]||_2`.

    Attributes:
        sparsity: Broadcasts to (k, p, p).
        group: Broadcasts to (p, p); None leaves the term out.

    >>> float(SparseGroupPenalty(sparsity=0.5 * (1 - jnp.eye(2))).value(jnp.ones((1, 2, 2))))
    1.0
    """

    sparsity: Array
    group: Array | None = None

    def value(self, matrices: Array) -> Array:
        total = _weighted_sum(self.sparsity, jnp.abs(matrices))
        if self.group is None:
            return total
        return total + _weighted_sum(self.group, group_norm(matrices))

    def prox(self, matrices: Array, step: Array) -> Array:
        sparse = shrink(matrices, step * self.sparsity)
        if self.group is None:
            return sparse
        by_groups = shrink_groups_unevenly if jnp.ndim(step) == 3 else shrink_groups
        return by_groups(sparse, step * self.group)

    def violation(self, matrices: Array, descent: Array) -> Array:
        rest = jnp.where(
            matrices == 0,
            shrink(descent, self.sparsity),
            descent - self.sparsity * jnp.sign(matrices),
        )
        return jnp.abs(rest) if self.group is None else group_violation(matrices, rest, self.group)

    def slope(self, matrices: Array) -> Array:
        """The gradient, with every term that sits at its kink left out."""
        norm = group_norm(matrices)
        pull = 0 if self.group is None else self.group / jnp.where(norm > 0, norm, 1)
        return self.sparsity * jnp.sign(matrices) + pull * matrices

    def keeping_kinks(self, matrices: Array, direction: Array) -> Array:
        """The projection of `direction` on those that leave every term at its kink there."""
        held = False if self.group is None else (self.group > 0) & (group_norm(matrices) == 0)
        return jnp.where((matrices == 0) & ((self.sparsity > 0) | held), 0, direction)


@record
class FusedPenalty:
    """`Σ sparsity[i, j]·|ω[t, i, j]| + Σ fusion[i, j]·|ω[t, i, j] − ω[u, i, j]|`.

    Attributes:
        sparsity: Broadcasts to (p, p).
        fusion: Broadcasts to (p, p).
        adjacent: Fuse only neighbouring groups, u = t + 1, in place of all pairs t < u.

    >>> float(FusedPenalty(sparsity=0.0, fusion=1.0).value(jnp.arange(2.0).reshape(2, 1, 1)))
    1.0
    """

    sparsity: Array
    fusion: Array
    adjacent: bool = static(default=False)

    def value(self, matrices: Array) -> Array:
        total = _weighted_sum(self.sparsity, jnp.abs(matrices))
        if self.adjacent:
            return total + _weighted_sum(self.fusion, jnp.abs(jnp.diff(matrices, axis=0)))
        gaps = over_groups(
            len(matrices),
            lambda t, x: x + jnp.abs(matrices - matrices[t]),
            jnp.zeros_like(matrices),
        )
        return total + _weighted_sum(self.fusion, gaps) / 2

    def prox(self, matrices: Array, step: Array) -> Array:
        if jnp.ndim(step) == 3:  # one for each group, which needs a chain
            return fuse_chain(matrices, self.fusion, step, self.sparsity)
        fuse = fuse_chain if self.adjacent else fuse_all_pairs
        return shrink(fuse(matrices, step * self.fusion), step * self.sparsity)

    def violation(self, matrices: Array, descent: Array) -> Array:
        # Past the slope, only the terms at their kinks are left. What their proximal map leaves of
        # the descent is its distance from their subgradients.
        rest = descent - self.slope(matrices)
        if self.adjacent:
            tied = matrices == jnp.roll(matrices, -1, 0)
            rest = fuse_chain(rest, jnp.where(tied, self.fusion, 0))
        else:
            rest, matrices = fuse_within_ties(rest, matrices, self.fusion)
        return group_norm(jnp.where(matrices == 0, shrink(rest, self.sparsity), rest))

    def slope(self, matrices: Array) -> Array:
        """The gradient, with every term that sits at its kink left out."""

        def add_group(t: Array, total: Array) -> Array:
            linked = (jnp.abs(positions(matrices) - t) == 1) | (not self.adjacent)
            return total + linked * self.fusion * jnp.sign(matrices - matrices[t])

        return over_groups(len(matrices), add_group, self.sparsity * jnp.sign(matrices))

    def keeping_kinks(self, matrices: Array, direction: Array) -> Array:
        """The projection of `direction` on those that keep zeros at zero, and ties tied."""
        # Neighbours are tied along a run of equal values, and all pairs wherever they are equal.
        runs = jnp.cumsum(matrices != jnp.roll(matrices, 1, 0), 0) if self.adjacent else matrices
        same_group = positions(matrices)[:, None] == positions(matrices)
        tied = (runs[:, None] == runs) & (self.fusion > 0) | same_group
        mean = (tied * direction).sum(1) / tied.sum(1, dtype=direction.dtype)
        return jnp.where((matrices == 0) & (self.sparsity > 0), 0, mean)


BuiltInPenalty = SparseGroupPenalty | FusedPenalty


def capped(penalty: BuiltInPenalty, units: Array, large: Array) -> BuiltInPenalty:
    """The penalty divided by (p, p) `units`, with `large` in place of each infinite weight."""

    def cap(weights: Array) -> Array:
        return capped_penalty(weights + jnp.zeros_like(units), large, 1 / units)

    found: BuiltInPenalty = jax.tree.map(cap, penalty)
    if isinstance(penalty, SparseGroupPenalty):
        return found
    tied = jnp.isinf(penalty.fusion)  # unlike a zero, a tie can hold on the diagonal
    return replace(found, fusion=jnp.where(tied, large, cap(penalty.fusion)))
