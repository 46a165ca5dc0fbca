"""The statistics that permutation tests compute for every relabelling of the groups."""

from typing import Any

import jax.numpy as jnp

from jaxgraph._core.deferred import jit
from jaxgraph._core.numerics.distributions import chi_square_tail
from jaxgraph._core.numerics.linalg import outer, with_diagonal
from jaxgraph._core.types import Array
from jaxgraph.data.correlations.pair_scores import PairScores
from jaxgraph.data.sample import Rows
from jaxgraph.inference import common_network
from jaxgraph.inference.common_network import Pooled
from jaxgraph.inference.comparison import Compared, Residuals
from jaxgraph.inference.multiplicity import rejections
from jaxgraph.inference.permutation import (
    Contrast,
    Relabelling,
    Shuffles,
    Spread,
    spread_by_variable,
    sums_by_variable,
)

# A pair counts towards strength if the pooled groups show it at this false discovery rate.
_STRENGTH_RATE = 0.05


def _contrast(data: Pooled, maps: Any, r: Any, known: Any = None) -> Contrast:
    rows, _, influences = data.measured

    def of_group(own: Rows, *arguments: Any) -> tuple[PairScores, Array | None]:
        scores = PairScores.of(own, *arguments)
        return scores, scores.noise(own)

    scores, noises = zip(*rows.each_group(of_group, influences, maps, r), strict=True)
    return Contrast(list(scores), None if noises[0] is None else jnp.stack(noises), known)


def _of_residuals(data: Pooled, compared: Compared, n: Array) -> Contrast:
    maps, pairs = Residuals.of(data, compared.network, compared.own, n)
    return _contrast(data, maps, pairs.r, (compared.own, compared.differences.estimate))


def _among(chosen: Array) -> Array:
    return with_diagonal(outer(chosen), 0)


@jit("summed")
def partial_spread(
    data: Pooled,
    compared: Compared,
    n: Array,
    chosen: Any,
    relabelling: Relabelling,
    summed: bool,
    share: Any,
) -> Spread:
    """How far the groups' partial correlations lie apart, for each draw and variable.

    Unless they are to be `summed`, the largest stands for all three, which spares the sums.
    """
    shuffles = Shuffles.of(data.measured.rows, relabelling)
    contrast = _of_residuals(data, compared, n)
    spread = spread_by_variable(shuffles, contrast, _among(chosen), share)
    return spread if summed else spread._replace(total=spread.largest, raw=spread.largest[0])


@jit()
def marginal_spread(
    data: Pooled, rows: Rows, n: Array, chosen: Any, relabelling: Relabelling, share: Any
) -> Spread:
    """The same for their plain correlations."""
    k, pooled = len(n), jnp.tensordot(n / n.sum(), data.definite, 1)
    if rows.method.plain:  # unweighted, since a change in the tails of all columns is a change too
        data = data._replace(measured=data.measured._replace(rows=rows))
    contrast = _contrast(data, [None] * k, [pooled] * k)
    return spread_by_variable(Shuffles.of(rows, relabelling), contrast, _among(chosen), share)


@jit()
def strength_sums(
    data: Pooled, compared: Compared, n: Array, chosen: Any, relabelling: Relabelling
) -> tuple[Array, Array]:
    """The (k, p) strengths, and their (k, draws, p) deviations from the groups' mean."""
    estimate, shares, rows = compared.differences.estimate, n / n.sum(), data.measured.rows
    contrast = _of_residuals(data, compared, n)
    # Weighted by precision, the mean that picks the pairs tells nothing of the groups' differences.
    weights = shares[:, None, None] / (1 if contrast.noise is None else outer(contrast.noise))
    pooled = (weights * estimate).sum(0) / weights.sum(0)
    present = rejections(chi_square_tail(n.sum() * pooled**2, 1), _STRENGTH_RATE, "fdr", rows.size)
    signs = jnp.where(pooled < 0, -1, 1) * (present & data.used | compared.own) * _among(chosen)
    # A pair with slopes of its own may have either sign in each group.
    estimate = jnp.where(compared.own, signs * jnp.abs(estimate), estimate)
    contrast = contrast._replace(known=(compared.own, estimate))
    sums = sums_by_variable(Shuffles.of(rows, relabelling), contrast, signs).mT
    # Shared slopes suit the test, but draw the groups together. So each is measured by its own.
    free = compared.own | (signs != 0)
    network = common_network.refit(compared.network, data.definite, data.used, free, n)
    apart = Residuals.of(data, network, free, n).pairs.estimate
    return jnp.where(compared.own, jnp.abs(signs * apart), signs * apart).sum(2), sums
