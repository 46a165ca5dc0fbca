"""Correlations for the tests, with each row's influence on them, for any correlation method."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxgraph._core.launch import compiled
from jaxgraph._core.numerics.linalg import on_real_pairs, outer, with_diagonal
from jaxgraph._core.types import Array, replace
from jaxgraph.data.correlations import pairwise as ranks
from jaxgraph.data.correlations.estimate import estimator_of, repaired
from jaxgraph.data.correlations.influence import Influence, Margins, shared_rows_of
from jaxgraph.data.correlations.pairwise import standardized
from jaxgraph.data.sample import CorrelationMethod, Rows


@compiled("p")
def as_normal_scores(rows: Rows, p: int) -> Rows:
    """Each of the first `p` columns as normal scores within its group, standardised."""

    def of_group(own: Rows) -> Array:
        weights, given = own.weights(0), jnp.asarray(own.scores[0])
        values = jnp.where(weights[:, None] > 0, given[:, :p], jnp.nan)
        scores = standardized(ranks.normal_scores(ranks.Order.of(values), values, weights), weights)
        return given.at[:, :p].set(jnp.where(jnp.isnan(given[:, :p]), jnp.nan, scores[0]))

    ordinal = rows.method.correlation == "polychoric"
    method = rows.method if ordinal else CorrelationMethod(missing=rows.method.missing)
    return replace(rows, scores=rows.each_group(of_group), method=method)


def without_ranks(rows: Rows, p: int) -> Rows:
    """Normal scores estimate the same Gaussians' correlations as ρ and τ do, with less noise."""
    return as_normal_scores(rows, p) if rows.method.correlation in ("spearman", "kendall") else rows


def correlations_of(rows: Rows) -> Array:
    """The (k, p, p) correlations of complete, standardised rows."""
    each = rows.each_group(lambda own: (own.scores[0].T * own.shares(0)) @ own.scores[0])
    return with_diagonal(jnp.stack(each), 1)


class Measured(NamedTuple):
    """Rows, their correlations, and each row's influence on those."""

    rows: Rows
    correlation: Array  # (k, p, p); unbiased, and so perhaps indefinite
    influences: list[Influence] | list[None]  # None where that is the row's outer product

    @classmethod
    def plain(cls, rows: Rows, correlation: Array) -> "Measured":
        """For complete rows under Pearson's correlation."""
        return cls(rows, correlation, [None] * len(correlation))

    def definite(self) -> Array:
        """The correlations, made positive definite so that regressions can use them."""
        if self.influences[0] is None:
            return self.correlation
        bounded = jnp.clip(self.correlation, -1, 1)
        return lax.map(lambda own: repaired(own, self.rows.size), bounded)  # type: ignore[no-any-return]


@compiled("p", "pooled")
def measure(rows: Rows, p: int, *, pooled: bool) -> Measured:
    """Estimate the correlations of `p` variables with gaps or ordered answers.

    For a comparison, the estimates are linear around the `pooled` ones wherever the groups are
    close. Those vary less than a small group's own.
    """

    def solve(own: Rows) -> tuple[Margins, Array, Array, Array]:
        weights = own.weights(0)
        margins = Margins.of(
            own.method, jnp.asarray(own.scores[0]), weights, p if own.size is None else own.size
        )
        information = shared_rows_of(margins, weights) * outer(margins.hermite[0] ** 2)
        return margins, *margins.solve(weights), information[:p, :p]

    margins, rhos, unexplained, informations = map(list, zip(*rows.each_group(solve), strict=True))
    if pooled:
        each, information = jnp.stack([rho[:p, :p] for rho in rhos]), jnp.stack(informations)
        common = (information * each).sum(0) / jnp.maximum(information.sum(0), 1e-6)
        # Beyond three standard errors, a group is too far off to be linearised there.
        near = ((each - common) ** 2 * information < (3 * (1 - common**2)) ** 2).all(0)
        rhos = [x.at[:p, :p].set(jnp.where(near, common, x[:p, :p])) for x in rhos]
        unexplained = [x.at[:p, :p].multiply(1 - near.astype(x.dtype)) for x in unexplained]

    def linearise(own: Rows, margins: Margins, rho: Array, rest: Array) -> tuple[Influence, Array]:
        weights = own.weights(0)
        influence = margins.around(on_real_pairs(rho, own.size), rest, weights, p, own.size)
        if own.method.missing != "em":
            return influence, influence.mean(weights)
        values = jnp.asarray(own.scores[0])
        found = estimator_of(own.method, values, weights > 0, p, own.size, repair=False)(weights)
        return influence, with_diagonal(on_real_pairs(found.correlation, own.size), 1)

    influences, correlations = zip(
        *rows.each_group(linearise, margins, rhos, unexplained), strict=True
    )
    return Measured(rows, jnp.stack(correlations), list(influences))
