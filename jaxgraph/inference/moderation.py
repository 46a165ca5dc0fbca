"""Tests of lagged links with subjects as the units: of the average, and of what moderates it.

Arrays are (subjects, links). A subject's value of a link is the average, plus their influence on it
over their share of its weight. The tests are weighted regressions of those values.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgraph._core.launch import compiled, namespace
from jaxgraph._core.numerics.distributions import as_chi_square, chi_square_tail
from jaxgraph._core.numerics.factor import inverse
from jaxgraph._core.numerics.linalg import diagonal, variance_floor, with_diagonal
from jaxgraph._core.numerics.segments import segment_sums
from jaxgraph._core.types import AnyArray, Array, exportable
from jaxgraph.data.centring import sums_by
from jaxgraph.data.sample import Rows
from jaxgraph.inference.confounders import Confounders
from jaxgraph.inference.permutation_tests import Outcome, combine, permutation_test
from jaxgraph.inference.relabelling import relabel
from jaxgraph.inference.trend import Trait, Trends, net_of_covariates, per_unit_of_trait

# Squared residuals are divided by one minus their leverage, which is kept above this.
_LEVERAGE_GAP = 0.01


@exportable
class Values(NamedTuple):
    """Each subject's weight, and their value times that weight, which is finite if it is zero."""

    weight: Array
    weighted: Array


def average_variance(
    influence: Array, share: Array, expected: Array, counts: Array
) -> tuple[Array, Array]:
    """The sandwich variance of each average, and Satterthwaite's degrees of freedom.

    `expected` is the model's variance, and `counts` says how often each subject is taken.
    """
    left = jnp.maximum(1 - share, _LEVERAGE_GAP)
    own, freedom = counts @ (influence**2 / left), 1 / (counts @ (share**2 / left) + 1e-30)
    # With under seven degrees of freedom, the model's variance makes up the rest.
    borrowed = jnp.maximum(7 - freedom, 0) * (expected > 0)
    misfit = jnp.where(expected > 0, own / expected, 0).sum() / ((expected > 0).sum() + 1e-30)
    blend = (freedom * own + borrowed * jnp.maximum(misfit, 1) * expected) / (freedom + borrowed)
    # Rare events that never coincide look alike in every subject, which is no sign of precision.
    variance = jnp.maximum(jnp.maximum(own, blend), 0.4 * expected)
    return variance, jnp.maximum(freedom + borrowed, 1)


def _regress(values: Values, design: Array) -> tuple[Array, Array]:
    """Weighted least squares: each value's (subjects, links, terms) factors, and residuals."""
    gram = jnp.einsum("ij,ia,ib->jab", values.weight, design, design)
    ridge = variance_floor(gram.dtype) * values.weight.sum(0)[:, None] + 1e-20
    factors = jnp.einsum(
        "ia,jab->ijb", design, inverse(with_diagonal(gram, diagonal(gram) + ridge))
    )
    slopes = jnp.einsum("ijb,ij->bj", factors, values.weighted)
    return factors, values.weighted - values.weight * (design @ slopes)


def _test_terms(
    values: Values, held: AnyArray, tested: AnyArray, subject: AnyArray, pooled: bool = False
) -> tuple[Array, Array]:
    """The (links, r) slopes on the r `tested` terms, and a χ²(r) statistic that they are zero.

    Values with the same `subject` are one unit. The variance of one slope may be partly `pooled`,
    which gains degrees of freedom where a few subjects lie far out on the term.
    """
    (m, r), design, weight = tested.shape, jnp.hstack([held, tested]), values.weight[..., None]
    factors, residuals = _regress(values, design)
    left = jnp.maximum(
        1 - weight * (factors * design[:, None]).sum(-1, keepdims=True), _LEVERAGE_GAP
    )
    factors = factors[..., -r:]
    slopes = jnp.einsum("ijb,ij->jb", factors, values.weighted)
    if pooled:
        mean = (weight**2 * factors**2).sum(0) / ((weight**2).sum(0) + 1e-30)
        # With 100 subjects, the variance is half their own squared residuals and half pooled.
        squares = factors**2 + 100 / (m + 100) * (mean - factors**2)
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


def _design(rows: Rows) -> tuple[Array, Array, Any]:
    """For each subject: a dummy for each group, the covariates, and a label across groups."""
    group = np.repeat(np.arange(len(rows.scores)), rows.unit_counts)
    dummies = jnp.eye(len(rows.scores), dtype=rows.variance_correction.dtype)[group]
    held = Confounders.between_units(rows)
    covariates = dummies[:, :0] if held is None else jnp.vstack(held.basis) + held.gaps[group]
    person = np.arange(len(group)) if rows.links is None else jnp.concatenate(rows.links)
    return dummies, covariates, person


@compiled()
def differences(values: Values, rows: Rows) -> tuple[Array, Array]:
    """For each link, a χ²(k − 1) statistic that the groups' averages are equal, and its p-value."""
    dummies, covariates, person = _design(rows)
    held = jnp.hstack([dummies.sum(1, keepdims=True), covariates])
    statistic = _test_terms(values, held, dummies[:, 1:], person)[1]
    return statistic, chi_square_tail(statistic, len(rows.scores) - 1)


@compiled()
def _standardized_trends(values: Values, rows: Rows, trait: Trait) -> Trends:
    (dummies, covariates, person), known = _design(rows), jnp.isfinite(jnp.concatenate(trait))
    if rows.covariates is not None:
        trait, held = net_of_covariates(rows, trait)
        covariates = jnp.vstack(held.basis)
    values = Values(*(x * known[:, None] for x in values))
    tested = jnp.nan_to_num(jnp.concatenate(trait))[:, None]
    slope, squared = _test_terms(values, jnp.hstack([dummies, covariates]), tested, person, True)
    slope = jnp.where(tested.any(), slope[:, 0], jnp.nan)
    return Trends(jnp.sign(slope) * jnp.sqrt(squared), chi_square_tail(squared, 1), slope)


def trends(values: Values, rows: Rows, trait: list[AnyArray], subject: AnyArray) -> Trends:
    """Test each link's slope, within groups, on the subjects' means of the rows' `trait`."""
    xp = namespace(trait, subject)
    by_row = xp.concatenate(trait)
    parts = xp.stack([xp.where(xp.isnan(by_row), 0, by_row), 1.0 * ~xp.isnan(by_row)], 1)
    sums, known = sums_by(parts, xp.asarray(subject), sum(rows.unit_counts)).T
    means = xp.split(sums / xp.where(known > 0, known, np.nan), np.cumsum(rows.unit_counts)[:-1])
    return per_unit_of_trait(partial(_standardized_trends, values, rows), means, rows)


@compiled()
def _welch_statistics(values: Values, rows: Rows, labels: AnyArray) -> Array:
    """(2, draws) the sum and the largest of the links' Welch statistics, for each row of `labels`.

    The values must come from one fit to all groups together, so that they know of no labels.
    """
    dummies, covariates, _ = _design(rows)
    held = jnp.hstack([dummies.sum(1, keepdims=True), covariates])
    weight, residuals = values.weight, _regress(values, held)[1]
    members = (jnp.arange(len(rows.scores))[:, None, None] == labels).astype(weight.dtype)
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


def compare_all(values: Values, rows: Rows, key: Array | None, permutations: int) -> Outcome:
    """Test all the links at once, by relabelling the subjects."""
    cells, labels, _ = relabel(rows, key, permutations)
    draws = _welch_statistics(values, rows, labels[:, np.concatenate(cells)])
    total, largest = jax.device_get(draws)
    return permutation_test(combine([(0.6, total), (0.4, largest)]))
