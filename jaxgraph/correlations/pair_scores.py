"""Scores for pairs of columns, summed within units, without a (rows, p, p) array.

A row's score for columns a and b, standardised and with correlation r, is
`u_a·u_b − r·(u_a² + u_b²)/2`. It is that row's influence on r, so its variance over independent
units gives the standard error of r whatever their distribution.

Pairs are taken p at a time: at offset d, column a meets column a + d, counted round in a circle.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgraph.numerics.linalg import average_with_transpose, diagonal, with_diagonal
from jaxgraph.runtime.program import compiled
from jaxgraph.runtime.types import Array
from jaxgraph.sample import Rows

# The design effect is an average over pairs, which this many offsets estimate closely enough.
_SAMPLED_OFFSETS = 16
# A smaller design effect is within chance for independent rows, and would change little.
_LEAST_DESIGN_EFFECT = 1.15


def _scores_at(columns: Array, shares: Array, offset: Array, r: Array | None = None) -> Array:
    """The (rows, p) scores at one offset, less their means. `shares` weight the rows."""
    partner = jnp.roll(columns, -offset, 1)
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
    count, p = rows.per_row(group, taken).sum(), columns.shape[1]
    if rows.units is None:
        squares, weighted = columns**2, columns.T * shares
        both, fourth = (squares.T * shares) @ squares, shares @ squares**2
        cubic = 2 * average_with_transpose(weighted @ (squares * columns))
        total = both - r * cubic + r**2 * (fourth[:, None] + fourth + 2 * both) / 4
        variance = average_with_transpose(total - mean_scores(weighted @ columns, r) ** 2) / count
    else:
        node = jnp.arange(p)

        def at(offset: Array) -> Array:
            scores = _scores_at(columns, shares, offset, r[node, (node + offset) % p])
            return taken @ rows.per_unit(group, scores) ** 2

        by_offset = lax.map(at, jnp.arange(1, max(p // 2, 1) + 1))
        low, high = jnp.minimum(node[:, None], node), jnp.maximum(node[:, None], node)
        near = high - low <= p // 2
        offset = jnp.where(near, high - low, p - high + low)
        variance = by_offset[offset - 1, jnp.where(near, low, high)] / count**2
    units = taken.sum()
    return with_diagonal(jnp.maximum(variance, 0), 0) * units / (units - 1) * rows.shortfall[group]


@compiled()
def design_effects(rows: Rows) -> Array:
    """For each group, how many of its rows are worth one independent row.

    It is the variance of a correlation with subjects as the units, over that with rows as the
    units, averaged over pairs.
    """
    effects = []
    for t, (scores, units) in enumerate(zip(rows.scores, rows.unit_counts, strict=True)):
        columns, shares = lax.stop_gradient(jnp.nan_to_num(scores)), rows.shares(t)
        last = max(scores.shape[1] // 2, 1)
        some = np.unique(np.linspace(1, last, _SAMPLED_OFFSETS).astype(np.int32))

        def spreads(d: Array, t: int = t, u: Array = columns, shares: Array = shares) -> Array:
            each = _scores_at(u, shares, d)
            return jnp.stack([(rows.per_unit(t, each) ** 2).sum(), (each**2).sum()])

        clustered, plain = lax.map(spreads, some).sum(0)
        effect = jnp.minimum(clustered / plain * units / max(units - 1, 1), len(scores) / units)
        effects.append(jnp.where(effect > _LEAST_DESIGN_EFFECT, effect, 1))
    return jnp.stack(effects)
