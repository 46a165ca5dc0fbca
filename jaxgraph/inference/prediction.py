"""A precision for predicting new rows, on a graph from which doubtful edges were left out.

The diagonal of such an estimate counts neighbours that the graph lacks, and its edges hold them
fixed. It can then predict worse than no graph at all.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxgraph._core.launch import as_array, compiled, namespace, padded
from jaxgraph._core.numerics.factor import gaussian_loss
from jaxgraph._core.numerics.linalg import (
    average_with_transpose,
    count_edges,
    count_of,
    on_real,
    outer,
    with_diagonal,
)
from jaxgraph._core.types import Array, Definite, Pairwise, PerVariable, Size
from jaxgraph.data.sample import Rows
from jaxgraph.solvers.nodewise.least_squares import refit_supports


def _spread_of_new_rows(rows: Rows | None, n: Any) -> Any:
    """Each group's mean square of a row, in units of the others' variance. Wild cells raise it."""
    xp = namespace(rows, n)
    if rows is None or not rows.method.plain:
        return xp.ones_like(xp.asarray(n))
    shares = [xp.asarray(own) ** 2 / own.shape[-2] for own in rows.scores]
    # One cell may hold nearly all of its column's variance. The others are taken to hold 30%.
    each = [(own / xp.maximum(1 - own, 0.3)).sum(-2).mean(-1) for own in shares]
    return xp.stack(each, -1).clip(1)


@padded
@compiled()
def _refit_if_better(
    precision: Definite,
    correlation: Definite,
    scale: PerVariable,
    n: Array,
    spread: Array,
    size: Size = None,
) -> Definite:
    """Each (k, p, p) `precision` as it is, unless a refit on its graph should predict better.

    The refit regresses each node on its edges. Its partial correlations are shrunk by one factor,
    of which 0 is independence, and its diagonal is fitted to them by likelihood. `spread`
    is the variance to be expected of a standardised column in new rows.
    """
    scale = scale * on_real(jnp.sqrt(spread)[:, None] + 0 * scale, size, 1)
    correlation = with_diagonal(correlation / spread[:, None, None], 1)
    given, edges = precision * outer(scale), count_edges(precision).astype(n.dtype)
    marks = 1e-12 * with_diagonal(precision != 0, False).astype(n.dtype)
    p = count_of(size, scale.shape[-1], n.dtype)
    # A ridge of the share of the rows that a node spends keeps collinear neighbours in hand.
    ridged = with_diagonal(correlation / (1 + (1 + 2 * edges / p) / n)[:, None, None], 1)
    slopes, variance, _ = refit_supports(ridged, marks, n)
    first = lax.rsqrt(variance)
    partial = average_with_transpose(slopes * first[:, :, None] / first[:, None])

    # An edge was kept because it stood out among many, so it promises more than a free parameter.
    optimism = (2 + jnp.log(p)) * edges / n

    def shrunk(factor: Array) -> Array:
        links = factor[:, None, None] * partial

        def improve(_: Array, roots: Array) -> Array:
            half = ((links * correlation) @ roots[..., None])[..., 0] / 2
            return half + jnp.sqrt(1 + half**2)

        return with_diagonal(-links, 1) * outer(lax.fori_loop(0, 30, improve, first))

    def criterion(factor: Array) -> Array:
        return gaussian_loss(correlation, shrunk(factor + 0 * n)) + factor * optimism

    # Collinear columns need a factor close to 1.
    factors = jnp.array([0, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.97, 1], n.dtype)
    scores = lax.stop_gradient(lax.map(criterion, factors))
    own = gaussian_loss(correlation, given) + optimism
    # The estimate stands if it has all but 5% of the refit's gain over independence.
    stands = own - scores.min(0) <= 0.05 * (scores[0] - scores.min(0))
    best = shrunk(factors[scores.argmin(0)]) / outer(scale)
    return jnp.where(stands[:, None, None], precision, best)


def for_prediction(
    precision: Array, scale: Array | None, correlation: Array, n: Array, rows: Rows | None
) -> Array:
    """A pruned `precision` as it is, or a refit on its graph if that should predict better."""

    def by_group(values: Any, axes: int) -> Any:
        return jax.device_get(values).reshape(-1, *correlation.shape[correlation.ndim - axes :])

    given = by_group(precision, 2), by_group(correlation, 2), by_group(scale, 1), by_group(n, 0)
    found = _refit_if_better(*given, by_group(_spread_of_new_rows(rows, n), 0))
    return as_array(jax.device_get(found).reshape(precision.shape))


@padded
@compiled()
def mean_log_density(precision: Definite, second_moments: Pairwise, size: Size = None) -> Array:
    """The mean Gaussian log-density of rows with these second moments."""
    p = count_of(size, precision.shape[-1], precision.dtype)
    return -(gaussian_loss(second_moments, precision) + p * math.log(2 * math.pi)) / 2
