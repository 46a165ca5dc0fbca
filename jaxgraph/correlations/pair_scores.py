"""Scores for pairs of columns, summed within units, without a (rows, p, p) array.

A row's score for columns a and b, standardised and with correlation r, is
`u_a·u_b − r·(u_a² + u_b²)/2`. It is that row's influence on r, so its variance over independent
units gives the standard error of r whatever their distribution.

Pairs are taken p at a time: at offset d, column a meets column a + d, counted round in a circle.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgraph.numerics.extent import count_of
from jaxgraph.numerics.linalg import average_with_transpose, diagonal, with_diagonal
from jaxgraph.runtime.padding import padded
from jaxgraph.runtime.program import compiled
from jaxgraph.runtime.types import AnyArray, Array
from jaxgraph.sample import Rows

# The design effect is an average over pairs, which this many offsets estimate closely enough.
_SAMPLED_OFFSETS = 16
# A smaller design effect is within chance for independent rows, and would change little.
_LEAST_DESIGN_EFFECT = 1.15


def _scores_with(columns: Array, partner: Array, shares: Array, r: Array | None = None) -> Array:
    """The (rows, p) scores of each column with its partner, less their means."""
    product = columns * partner
    scores = product - (shares @ product if r is None else r) * (columns**2 + partner**2) / 2
    return scores - shares @ scores


def mean_scores(covariance: Array, r: Array) -> Array:
    """The mean scores, about correlations `r`, of columns with this covariance."""
    variance = diagonal(covariance)
    return covariance - r * (variance[..., :, None] + variance[..., None, :]) / 2


def score_variance(rows: Rows, group: int, columns: Array, r: Array) -> Array:
    """The (p, p) sampling variances of the mean scores of `columns`, about correlations `r`.

    The columns hold one value for each row of this group of `rows`.
    """
    shares, taken = rows.shares(group), rows.multiplicity(group)
    count, p = rows.weights(group).sum(), columns.shape[1]
    if rows.units is None:
        squares, weighted = columns**2, columns.T * shares
        both, fourth = (squares.T * shares) @ squares, shares @ squares**2
        cubic = 2 * average_with_transpose(weighted @ (squares * columns))
        total = both - r * cubic + r**2 * (fourth[:, None] + fourth + 2 * both) / 4
        variance = average_with_transpose(total - mean_scores(weighted @ columns, r) ** 2) / count
    else:
        node = jnp.arange(p)

        def at(offset: Array) -> Array:
            scores = _scores_with(
                columns, jnp.roll(columns, -offset, 1), shares, r[node, (node + offset) % p]
            )
            return taken @ rows.per_unit(group, scores) ** 2

        by_offset = lax.map(at, jnp.arange(1, max(p // 2, 1) + 1))
        low, high = jnp.minimum(node[:, None], node), jnp.maximum(node[:, None], node)
        near = high - low <= p // 2
        offset = jnp.where(near, high - low, p - high + low)
        variance = by_offset[offset - 1, jnp.where(near, low, high)] / count**2
    units = taken.sum()
    return with_diagonal(jnp.maximum(variance, 0), 0) * units / (units - 1) * rows.shortfall[group]


def design_effects(rows: Rows) -> Array:
    """For each group, how many of its rows are worth one independent row.

    It is the variance of a correlation with subjects as the units, over that with rows as the
    units, averaged over pairs.
    """
    last = max(rows.scores[0].shape[1] // 2, 1)
    offsets = np.linspace(1, last, _SAMPLED_OFFSETS).astype(np.int32)
    return _design_effects(rows, offsets, np.diff(offsets, prepend=0) > 0)


@padded
@compiled()
def _design_effects(rows: Rows, offsets: AnyArray, distinct: AnyArray) -> Array:
    def of_group(own: Rows) -> Array:
        columns = lax.stop_gradient(jnp.nan_to_num(own.scores[0]))
        taken, weights, node = own.multiplicity(0), own.weights(0), jnp.arange(columns.shape[1])
        p = count_of(own.size, len(node), node.dtype)

        def spreads(offset: Array) -> Array:
            partner = columns[:, jnp.where(node < p, (node + offset) % p, node)]
            each = _scores_with(columns, partner, own.shares(0))
            return jnp.stack([taken @ own.per_unit(0, each) ** 2, weights @ each**2]).sum(1)

        clustered, plain = jnp.where(distinct[:, None], lax.map(spreads, offsets), 0).sum(0)
        units = taken.sum()
        effect = clustered / plain * units / jnp.maximum(units - 1, 1)
        effect = jnp.minimum(effect, weights.sum() / units)
        return jnp.where(effect > _LEAST_DESIGN_EFFECT, effect, 1)

    return jnp.stack(rows.each_group(of_group))
