"""A Gram matrix with unit diagonal, dense or Toeplitz, seen through a linear filter D."""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgraph._core.numerics.linalg import count_of, on_real, outer
from jaxgraph._core.types import Array, HostArray


class Gram(NamedTuple):
    """The Gram matrix G and the filter D.

    The filtered statistics have mean B = DG times the signal, and covariance H = DGDᵀ (2.10).
    Entries of B and H are computed on demand, so neither is ever stored.
    """

    values: Array  # (p, p), or a Toeplitz matrix's 2p − 1 diagonals
    taps: Array  # the weights of the filter
    size: Array | None = None  # of the variables that are not padding

    @classmethod
    def normalize(cls, gram: Array, taps: Array, size: Array | None = None) -> tuple["Gram", Array]:
        """The Gram matrix of columns of unit length, and the columns' original lengths."""
        taps = taps / taps[0]
        if gram.ndim == 1:
            diagonals = jnp.concatenate([gram[:0:-1], gram]) / gram[0]
            return cls(diagonals, taps, size), jnp.full(len(gram), jnp.sqrt(gram[0]))
        lengths = jnp.sqrt(on_real(jnp.diagonal(gram), size, 1))
        return cls(gram / outer(lengths), taps, size), lengths

    @property
    def p(self) -> int:
        """The number of variables, padding included."""
        return len(self.values) if self.values.ndim == 2 else (len(self.values) + 1) // 2

    @property
    def true_p(self) -> Array:
        """The number of real variables, for use in a formula."""
        return count_of(self.size, self.p, self.values.dtype)

    def row(self, i: Array) -> Array:
        """G[i]."""
        if self.values.ndim == 2:
            return self.values[i]
        return on_real(lax.dynamic_slice_in_dim(self.values, self.p - 1 - i, self.p), self.size)

    def at(self, i: Array, j: Array) -> Array:
        """G[i, j] for index arrays that broadcast; zero past the end."""
        index = (i, j) if self.values.ndim == 2 else (self.p - 1 + j - i,)
        end = self.p if self.size is None else self.size
        return jnp.where((i < end) & (j < end), self.values.at[index].get(mode="clip"), 0)

    def mean_map(self, i: Array, j: Array) -> Array:
        """B[i, j]."""
        return jnp.asarray(sum(tap * self.at(i + lag, j) for lag, tap in enumerate(self.taps)))

    def covariance(self, i: Array, j: Array) -> Array:
        """H[i, j]."""
        return jnp.asarray(
            sum(tap * self.mean_map(i, j + lag) for lag, tap in enumerate(self.taps))
        )

    def filter(self, vector: Array) -> Array:
        """D times `vector`."""
        padded = jnp.pad(vector, (0, len(self.taps)))
        return jnp.asarray(
            sum(tap * padded[lag : lag + self.p] for lag, tap in enumerate(self.taps))
        )

    def neighbours(self, degree: int) -> Array:
        """The graph of strong dependence as (p, degree) sorted lists, padded with p.

        Its threshold δ is 2.5 / log p, raised around any node that would exceed `degree`.
        """
        p = self.p
        nodes, degree = jnp.arange(p), min(degree, p)

        def strength(i: Array, j: Array) -> Array:
            means = jnp.maximum(jnp.abs(self.mean_map(i, j)), jnp.abs(self.mean_map(j, i)))
            size = jnp.maximum(
                means, jnp.abs(self.covariance(jnp.minimum(i, j), jnp.maximum(i, j)))
            )
            return jnp.where((i != j) & (j >= 0) & (j < p), size, 0).astype(jnp.float32)

        if self.values.ndim == 1:  # only the strongest lags need a look
            lags = lax.top_k(strength(nodes[0], nodes), min(degree + len(self.taps), p))[1]
            lags = jnp.where(lags > 0, lags, p)

        def strongest(i: Array) -> Array:
            others = nodes if self.values.ndim == 2 else jnp.concatenate([i - lags, i + lags])
            sizes, places = lax.top_k(strength(i, others), degree)
            return jnp.where(sizes >= 2.5 / jnp.log(jnp.maximum(self.true_p, 3)), others[places], p)

        lists = lax.map(strongest, nodes, batch_size=min(p, 64))
        mutual = jax.vmap(lambda i, own: (lists[own] == i).any(1) & (own < p))(nodes, lists)
        return jnp.sort(jnp.where(mutual, lists, p), 1)


def connected_subgraphs(neighbours: Array, order: int) -> Array:
    """Every connected set of `order` nodes, in lexicographic order; unused rows hold p, last."""
    p, degree = neighbours.shape
    centre = jnp.arange(p)[:, None]
    if order == 1:
        return centre
    if order == 2:
        members, valid = [centre + 0 * neighbours, neighbours], centre < neighbours
    else:
        first, second = (neighbours[:, slot] for slot in jnp.triu_indices(degree, 1))
        triangle = (neighbours[first] == second[..., None]).any(-1)  # found from each corner
        members, valid = [centre + 0 * first, first, second], ~triangle | (centre < first)
    sets = jnp.sort(jnp.stack(members, -1), -1).reshape(-1, order)
    sets = jnp.where(valid.reshape(-1, 1) & (sets[:, -1:] < p), sets, p)
    return sets[jnp.lexsort(sets.T[::-1])]


def solve_small(matrices: Array, targets: Array) -> Array:
    """Gauss–Jordan on stacks of semidefinite systems. A dependent variable is set to zero."""
    size = matrices.shape[-1]
    floor = 100 * jnp.finfo(matrices.dtype).eps * jnp.diagonal(matrices, axis1=-2, axis2=-1)

    def eliminate(i: Array, table: Array) -> Array:
        pivot = table[..., i, i]
        row = table[..., i, :] * jnp.where(pivot > floor[..., i], 1 / pivot, 0)[..., None]
        rest = table - table[..., :, i, None] * row[..., None, :]
        return jnp.where((jnp.arange(size) == i)[:, None], row[..., None, :], rest)

    table = jnp.concatenate(
        [matrices, jnp.broadcast_to(targets, (*matrices.shape[:-1], targets.shape[-1]))], -1
    )
    return jnp.asarray(lax.fori_loop(0, size, eliminate, table)[..., size:])


def subsets(size: int) -> HostArray:
    """(2^size, size) booleans. Row r holds the bits of r, lowest first."""
    return (np.arange(2**size)[:, None] >> np.arange(size)) % 2 == 1


def subset_inverses(matrix: Array) -> Array:
    """For each of `subsets`, the inverse of that submatrix, with zeros elsewhere."""
    chosen = subsets(len(matrix))
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    inside = chosen[:, :, None] & chosen[:, None, :]
    return solve_small(jnp.where(inside, matrix, identity), identity * inside)


def stationary_points(matrix: Array, inverses: Array, target: Array, minimum: Array) -> Array:
    """Every candidate minimiser of `θᵀMθ − 2·targetᵀθ` whose entries are 0, ±minimum or free."""
    states = np.array(list(itertools.product((0, 1, -1, 2), repeat=len(matrix))))
    free = states == 2
    fixed = np.where(free, 0, states).astype(np.float32) * minimum
    chosen = inverses[free @ 2 ** np.arange(len(matrix))]
    return jnp.asarray(fixed + jnp.einsum("sij,sj->si", chosen, target - fixed @ matrix))
