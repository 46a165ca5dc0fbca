"""Tests with subjects as the units: of an average link, and of what moderates it.

Arrays are (subjects, links). A subject's own value of a link is the average plus their influence
over their share, and the tests are weighted regressions of those values.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jaxgraph.backend.deferred import jit
from jaxgraph.backend.records import exportable
from jaxgraph.backend.types import AnyArray, Array
from jaxgraph.inference.distributions import as_chi_square
from jaxgraph.numerics.factor import inverse
from jaxgraph.numerics.linalg import diagonal, variance_floor, with_diagonal
from jaxgraph.numerics.segments import segment_sums

# With fewer degrees of freedom than this, the model's variance makes up the rest.
_ENOUGH_FREEDOM = 7
# Rare events that never coincide look alike in every subject, which is no sign of precision. So a
# variance is at least this share of the model's.
_LEAST_SHARE = 0.4
# With so many subjects, a slope's variance is half their own squared residuals and half pooled.
_HALF_POOLED = 100
_LEAST_LEFT = 0.01  # of one minus a leverage


@exportable
class Values(NamedTuple):
    """Each subject's weight, and their value times that weight, which is finite if it is zero."""

    weight: Array
    weighted: Array


def average_variance(
    influence: Array, share: Array, expected: Array, counts: Array
) -> tuple[Array, Array]:
    """The sandwich variance of each average, and Satterthwaite's degrees of freedom."""
    left = jnp.maximum(1 - share, _LEAST_LEFT)
    own, freedom = counts @ (influence**2 / left), 1 / (counts @ (share**2 / left) + 1e-30)
    borrowed = jnp.maximum(_ENOUGH_FREEDOM - freedom, 0) * (expected > 0)
    misfit = jnp.where(expected > 0, own / expected, 0).sum() / ((expected > 0).sum() + 1e-30)
    blend = (freedom * own + borrowed * jnp.maximum(misfit, 1) * expected) / (freedom + borrowed)
    variance = jnp.maximum(jnp.maximum(own, blend), _LEAST_SHARE * expected)
    return variance, jnp.maximum(freedom + borrowed, 1)


def _regress(values: Values, design: Array) -> tuple[Array, Array]:
    """(subjects, links, terms) the factors on the weighted values in each slope; the residuals."""
    gram = jnp.einsum("ij,ia,ib->jab", values.weight, design, design)
    ridge = variance_floor(gram.dtype) * values.weight.sum(0)[:, None] + 1e-20
    factors = jnp.einsum(
        "ia,jab->ijb", design, inverse(with_diagonal(gram, diagonal(gram) + ridge))
    )
    slopes = jnp.einsum("ijb,ij->bj", factors, values.weighted)
    return factors, values.weighted - values.weight * (design @ slopes)


@jit("pooled")
def test_terms(
    values: Values, held: AnyArray, tested: AnyArray, subject: AnyArray, pooled: bool = False
) -> tuple[Array, Array]:
    """The (links, r) slopes on the r `tested` terms, and a χ²(r) statistic that they are zero.

    Values with the same `subject` are one unit. The variance of one slope may be partly `pooled`,
    which gains degrees of freedom where a few subjects lie far out on the term.
    """
    (m, r), design, weight = tested.shape, jnp.hstack([held, tested]), values.weight[..., None]
    factors, residuals = _regress(values, design)
    left = jnp.maximum(1 - weight * (factors * design[:, None]).sum(-1, keepdims=True), _LEAST_LEFT)
    factors = factors[..., -r:]
    slopes = jnp.einsum("ijb,ij->jb", factors, values.weighted)
    if pooled:
        mean = (weight**2 * factors**2).sum(0) / ((weight**2).sum(0) + 1e-30)
        squares = factors**2 + _HALF_POOLED / (m + _HALF_POOLED) * (mean - factors**2)
        factors = jnp.sign(factors) * jnp.sqrt(squares)

    def by_subject(each: Array) -> Array:
        return segment_sums(each, subject, m, ordered=False)

    scores = by_subject(factors * residuals[..., None] / jnp.sqrt(left))
    covariance = jnp.einsum("ija,ijb->jab", scores, scores)
    covariance = with_diagonal(covariance, diagonal(covariance) * (1 + 1e-5) + 1e-12)
    wald = jnp.einsum("ja,jab,jb->j", slopes, inverse(covariance), slopes)
    parts = weight * factors**2 / ((weight * factors**2).sum(0) + 1e-30)
    freedom = (1 / ((by_subject(parts / jnp.sqrt(left)) ** 2).sum(0) + 1e-9)).mean(-1)
    hotelling = jnp.maximum(freedom - r + 1, 1)
    return slopes, as_chi_square(wald * hotelling / jnp.maximum(freedom, r), r, hotelling)


@jit("groups")
def relabelled_statistics(values: Values, held: AnyArray, labels: AnyArray, groups: int) -> Array:
    """(2, draws) the sum and the largest of the links' Welch statistics, for each row of `labels`.

    The values must come from one fit to all groups together, so that they know of no labels.
    """
    weight, residuals = values.weight, _regress(values, jnp.asarray(held))[1]
    members = (jnp.arange(groups)[:, None, None] == labels).astype(weight.dtype)
    mass, spread = members @ weight + 1e-15, members @ weight**2
    mean = members @ residuals / mass
    squares = (
        members @ residuals**2 - 2 * mean * (members @ (residuals * weight)) + mean**2 * spread
    )
    # Each group borrows one subject's worth from all, or two like subjects would seem exact.
    usual = (residuals**2).mean(0) + 1e-20
    precision = jnp.maximum(mass**2 - spread, 1e-20) / (squares.clip(0) + usual)
    centre = (precision * mean).sum(0) / precision.sum(0)
    welch = (precision * (mean - centre) ** 2).sum(0)
    return jnp.stack([welch.sum(1), welch.max(1)])
