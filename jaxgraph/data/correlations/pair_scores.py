"""Scores for pairs of columns, summed within units, without a (rows, p, p) array.

A row's score for columns a and b, standardised and with correlation r, is
`u_a·u_b − r·(u_a² + u_b²)/2`. It is that row's influence on r, so its variance over independent
units gives the standard error of r whatever their distribution. Every test rests on these scores.

Pairs are taken p at a time: at offset d, column a meets column a + d, counted round in a circle.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgraph._core.deferred import jit
from jaxgraph._core.numerics.linalg import average_with_transpose, count_of, on_real, with_diagonal
from jaxgraph._core.numerics.segments import segment_sums
from jaxgraph._core.target import within_budget
from jaxgraph._core.types import AnyArray, Array
from jaxgraph.data.correlations.influence import Influence
from jaxgraph.data.sample import Rows

# An average over pairs is estimated closely enough from this many offsets.
_SAMPLED_OFFSETS = 16


def offsets_for(p: int) -> AnyArray:
    """The offsets that reach every pair. For even p, the last reaches each of its pairs twice."""
    return np.arange(1, max(p // 2, 1) + 1, dtype=np.int32)


def along(matrices: Array, offset: Array) -> Array:
    """The (..., p) entries of the pairs at one offset."""
    node = jnp.arange(matrices.shape[-1])
    return matrices[..., node, (node + offset) % len(node)]


def from_offsets(values: Array) -> Array:
    """Symmetric (..., p, p) matrices from (offsets, ..., p) values. The diagonal means nothing."""
    p = values.shape[-1]
    node = jnp.arange(p)
    low, high = jnp.minimum(node[:, None], node), jnp.maximum(node[:, None], node)
    near = high - low <= p // 2
    offset = jnp.where(near, high - low, p - high + low)
    return jnp.moveaxis(values, 0, -2)[..., offset - 1, jnp.where(near, low, high)]


def row_scores(here: Array, there: Array, r: Array) -> Array:
    """The score of each row of two columns, or the mean score of their second moments."""
    return here * there - r * (here**2 + there**2) / 2


def summed_scores(weights: Array, here: Array, there: Array, r: Array) -> Array:
    """The (q, m, m') sums, under (q, n) `weights`, of each column `here` with each one `there`."""
    squares = (weights @ here**2)[:, :, None] + (weights @ there**2)[:, None]
    return (here.T * weights[:, None]) @ there - r * squares / 2


class Explained(NamedTuple):
    """What covariates explain of one group's scores."""

    basis: Array  # (n, q)
    slopes: Array  # (q, m, m')


class PairScores(NamedTuple):
    """One group's scores for all pairs of some columns, about correlations `r`."""

    columns: Array  # (n, p)
    r: Array
    listed: Array | None = None  # (offsets, n, p), where they do not follow from the columns
    explained: Explained | None = None  # to be left out of them

    @classmethod
    def of(
        cls, own: Rows, influence: Influence | None, residual_map: Array | None, r: Array
    ) -> "PairScores":
        """For one group's variables, or for their residuals under a (p, p) map."""
        columns = jnp.asarray(own.scores[0])
        if influence is not None:
            columns = influence.proxies(own.weights(0), own.size)
        columns = columns if residual_map is None else columns @ residual_map.T
        if influence is None:
            return cls(columns, r)
        (n, p), node = columns.shape, np.arange(len(r))
        partner = (node + offsets_for(p)[:, None]) % p

        def of_rows(rows: Array) -> Array:
            each = influence.products(rows, residual_map)
            squares = each[node, node]
            return each[node, partner] - r[node, partner, None] * (squares + squares[partner]) / 2

        def in_blocks(size: int) -> Array:
            blocks = lax.map(of_rows, jnp.arange(n + -n % size).clip(max=n - 1).reshape(-1, size))
            return blocks.transpose(1, 0, 3, 2).reshape(len(partner), -1, p)[:, :n]

        # Fewer than 16 rows would not fill a CPU's vectors.
        listed = within_budget(
            lambda room: min(n, max(room.how_many_fit(2 * p * p), 16)), in_blocks
        )
        return cls(columns, r, listed)

    def at(self, offset: Array) -> Array:
        """The (n, p) scores of the pairs at one offset."""
        if self.listed is not None:
            scores = self.listed[offset - 1]
        else:
            partners = jnp.roll(self.columns, -offset, 1)
            scores = row_scores(self.columns, partners, along(self.r, offset))
        if self.explained is None:
            return scores
        return scores - self.explained.basis @ along(self.explained.slopes, offset)

    def summed(self, weights: Array) -> Array:
        """The (q, p, p) sums of the scores under (q, n) `weights`."""
        if self.listed is None:
            return summed_scores(weights, self.columns, self.columns, self.r)
        return from_offsets(weights @ self.listed)

    def noise(self, own: Rows) -> Array | None:
        """(p,) factors by which gaps or coarse answers raise the variance of a column's pairs."""
        if self.listed is None:
            return None
        variance = own.shares(0) @ self.columns**2
        return on_real(jnp.where(variance > 0, variance, 1), own.size, 1)

    def variance(self, own: Rows) -> Array:
        """The (p, p) sampling variances of the mean scores."""
        if own.units is None and self.listed is None and self.explained is None:
            found = average_with_transpose(block_variance(own, self.columns, self.columns, self.r))
        else:
            offsets = offsets_for(len(self.r))
            found = from_offsets(lax.map(lambda d: unit_variance(own, self.at(d)), offsets))
        return with_diagonal(found, 0)


def _unit_sums(rows: Rows, group: int, scores: Array) -> Array:
    """Each unit's part in the error of the mean of (n, m) `scores`."""
    parts = rows.weighted(group, scores - rows.shares(group) @ scores)
    sums = rows.per_unit(group, parts) / rows.weights(group).sum()
    return jnp.sqrt(rows.multiplicity(group))[:, None] * sums


def _unbiased(own: Rows, variance: Array) -> Array:
    return jnp.maximum(variance, 0) * own.effective_units(0).correction * own.variance_correction[0]


def unit_variance(own: Rows, scores: Array) -> Array:
    """The sampling variance of the mean of each column of one group's (n, m) `scores`."""
    sums = _unit_sums(own, 0, scores)
    return _unbiased(own, jnp.ones(len(sums), sums.dtype) @ sums**2)


def block_variance(own: Rows, here: Array, there: Array, r: Array) -> Array:
    """`unit_variance` for each pair of a column `here` and one `there`, if every row is a unit."""
    a, b = here**2, there**2

    def mean_score(shares: Array) -> Array:
        return (here.T * shares) @ there - r * ((shares @ a)[:, None] + shares @ b) / 2

    shares = own.weighted(0, own.shares(0))  # a weight enters a variance twice
    both, weighted, mean = (a.T * shares) @ b, here.T * shares, mean_score(own.shares(0))
    cubic = weighted @ (b * there) + (weighted * a.T) @ there
    total = both - r * cubic + r**2 * ((shares @ a**2)[:, None] + shares @ b**2 + 2 * both) / 4
    centring = mean if own.sampling is None else 2 * mean_score(shares) - mean * shares.sum()
    return _unbiased(own, (total - mean * centring) / own.weights(0).sum())


def _scores_of(j: Array, here: Array, there: Array, r: Array, less: Explained | None) -> Array:
    """The (n, m') scores of column j `here` with all those `there`."""
    scores = row_scores(here[:, j, None], there, r[j])
    return scores if less is None else scores - less.basis @ less.slopes[:, j]


def variance_between(
    own: Rows, here: Array, there: Array, r: Array, less: Explained | None
) -> Array:
    """`unit_variance` for each pair of a column `here` and one `there`."""
    if own.units is None and less is None:
        return block_variance(own, here, there, r)
    columns = jnp.arange(len(r))
    return lax.map(lambda j: unit_variance(own, _scores_of(j, here, there, r, less)), columns)  # type: ignore[no-any-return]


def _subject_products(rows: Rows, scores: Sequence[Array]) -> Array:
    """(k, k, m) covariances of the groups' means of (n, m) `scores`, from shared subjects."""
    assert rows.links is not None
    count = sum(map(len, rows.links))
    sums = [
        segment_sums(_unit_sums(rows, t, own), rows.links[t], count, ordered=False)
        for t, own in enumerate(scores)
    ]
    stack = jnp.stack(sums, 1)
    return jnp.tensordot(jnp.ones(count, stack.dtype), stack[:, :, None] * stack[:, None], 1)


def _as_correlation(products: Array) -> Array:
    variance = jnp.diagonal(products).T
    spread = jnp.where(variance > 0, lax.rsqrt(variance), 0)
    return jnp.where(
        jnp.eye(len(spread), dtype=bool)[..., None], 1, products * spread[:, None] * spread
    )


def overlap(rows: Rows, scores: Sequence[Array]) -> Array:
    """(k, k, m) correlations of the groups' means of (n, m) `scores`, where subjects are shared."""
    return _as_correlation(_subject_products(rows, scores))


def overlap_between(
    rows: Rows, here: Sequence[Array], there: Sequence[Array], r: Array, less: Sequence[Any]
) -> Array:
    """(k, k, m, m') `overlap` for each pair of a column `here` and one `there`."""

    def of_column(j: Array) -> Array:
        return overlap(
            rows, [_scores_of(j, *own) for own in zip(here, there, r, less, strict=True)]
        )

    return jnp.moveaxis(lax.map(of_column, jnp.arange(r.shape[1])), 0, 2)


def _sampled_offsets(p: Array, dtype: np.dtype[np.floating]) -> tuple[Array, Array]:
    """Offsets spread evenly round the real variables, and weights that count no pair twice."""
    last = jnp.maximum(p // 2, 1)
    offsets = 1 + jnp.arange(_SAMPLED_OFFSETS) * (last - 1) // (_SAMPLED_OFFSETS - 1)
    distinct = (jnp.diff(offsets, prepend=0) > 0).astype(dtype)
    return offsets, jnp.where(2 * offsets == p, distinct / 2, distinct)


def _scores_at(own: Rows, group: int, columns: Array, offset: Array) -> Array:
    """The (n, p) scores at an offset round the real variables, about their own correlations."""
    node = jnp.arange(columns.shape[1])
    p = count_of(own.size, len(node), node.dtype)
    partner = columns[:, jnp.where(node < p, (node + offset) % p, node)]
    return row_scores(columns, partner, own.shares(group) @ (columns * partner))


def typical_overlap(rows: Rows, columns: Sequence[Array]) -> Array:
    """(k, k, p) `overlap` of each column's pairs, from a sample of them."""
    node = jnp.arange(columns[0].shape[1])
    p = count_of(rows.size, len(node), node.dtype)

    def at(offset: Array) -> Array:
        scores = [_scores_at(rows, t, own, offset) for t, own in enumerate(columns)]
        products = _subject_products(rows, scores)
        return products + products[..., jnp.where(node < p, (node - offset) % p, node)]

    offsets, distinct = _sampled_offsets(jnp.asarray(p), columns[0].dtype)
    return on_real(_as_correlation(jnp.tensordot(distinct, lax.map(at, offsets), 1)), rows.size)


@jit()
def design_effects(rows: Rows, known: AnyArray) -> Array:
    """For each group, how many of its rows are worth one independent row.

    It is the variance of a correlation with subjects as the units, over that with rows as the
    units, averaged over pairs. The part that is `known`, and counted elsewhere, is left out.
    """

    def of_group(own: Rows, known: Array) -> Array:
        columns = lax.stop_gradient(jnp.nan_to_num(own.scores[0]))
        taken = own.multiplicity(0)
        weights = own.per_row(0, taken)

        def spreads(offset: Array) -> Array:
            each = _scores_at(own, 0, columns, offset)
            each = own.weighted(0, each - own.shares(0) @ each)
            return jnp.stack([taken @ own.per_unit(0, each) ** 2, weights @ each**2]).sum(1)

        p = jnp.asarray(count_of(own.size, columns.shape[1], jnp.int32))
        offsets, distinct = _sampled_offsets(p, columns.dtype)
        clustered, plain = distinct @ lax.map(spreads, offsets)
        units = taken.sum()
        effect = clustered / plain * units / jnp.maximum(units - 1, 1)
        effect = jnp.minimum(effect, weights.sum() / units) / known
        # A smaller effect is within chance for independent rows, and would change little.
        return jnp.where(effect > 1.15, effect, 1)

    return jnp.stack(rows.each_group(of_group, known))
