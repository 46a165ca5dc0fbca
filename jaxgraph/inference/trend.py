"""The test of whether each pair's partial correlation varies with a trait.

A row's score for a pair is its influence on that partial correlation. So the slope of the scores on
the trait is, to first order, the slope of the partial correlation.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgraph._core.launch import as_array, compiled, in_stages, is_traced, padded
from jaxgraph._core.numerics.distributions import as_chi_square, chi_square_tail
from jaxgraph._core.numerics.linalg import variance_floor, with_diagonal
from jaxgraph._core.numerics.segments import segment_sums
from jaxgraph._core.status import InputError
from jaxgraph._core.types import AnyArray, Array, Layout, Pairwise, PerVariable, replace
from jaxgraph.data.correlations.pair_scores import PairScores, from_offsets, offsets_for
from jaxgraph.data.correlations.pairwise import observed, standardized
from jaxgraph.data.sample import CorrelationMethod, Rows
from jaxgraph.data.trait import standardized_trait
from jaxgraph.inference import common_network
from jaxgraph.inference.common_network import Network, Pooled
from jaxgraph.inference.comparison import CommonResiduals
from jaxgraph.inference.confounders import NEGLIGIBLE, Confounders
from jaxgraph.inference.measured import as_normal_scores
from jaxgraph.inference.robust import OWN_SHARE

# For each group, each row's trait, centred within the group. It is NaN where unknown.
Trait = Sequence[Annotated[AnyArray, Layout("n")]]


class Trends(NamedTuple):
    """For each pair or lagged link, the slope on the trait that the groups share, and its test."""

    statistic: Pairwise  # standard normal where there is no slope
    p_value: Pairwise
    slope: Pairwise
    estimate: Pairwise | None = None  # (k, p, p) the partial correlations


@compiled()
def net_of_covariates(rows: Rows, trait: Trait) -> tuple[Trait, Confounders]:
    """The trait's residuals on the covariates, leaving out any that is the trait itself."""
    assert rows.covariates is not None
    weights = [rows.weights(t) * jnp.isfinite(own) for t, own in enumerate(trait)]
    known = [jnp.nan_to_num(own)[:, None] for own in trait]
    given, alone = [jnp.asarray(own).T for own in rows.covariates], Confounders.of(known, weights)
    centred = [z - w @ z / jnp.maximum(w.sum(), 1e-30) for z, w in zip(given, weights, strict=True)]
    variance = sum(w @ z**2 for z, w in zip(centred, alone.weights, strict=True))
    other = alone.slopes(lambda t, w: w @ centred[t])[0] ** 2 < (1 - NEGLIGIBLE) * variance
    held = Confounders.of([z * other for z in given], weights)
    slopes = held.slopes(lambda t, w: w @ known[t])[:, 0]
    determined = slopes @ slopes > 1 - NEGLIGIBLE
    return [
        (own - z @ slopes) * ~determined for own, z in zip(trait, held.basis, strict=True)
    ], held


@compiled()
def _without_trends(rows: Rows, trait: Trait) -> Rows:
    """Take the trait's effect out of each column's mean, and out of its log variance."""

    def of_group(own: Rows, trait: Array) -> Array:
        values = jnp.asarray(own.scores[0])
        weights = (own.shares(0) * jnp.isfinite(trait))[:, None] * observed(values)
        weights /= jnp.maximum(weights.sum(0), 1e-30)
        centred = jnp.nan_to_num(trait[:, None] - jnp.nan_to_num(trait) @ weights)
        contrast = weights * centred / jnp.maximum((weights * centred**2).sum(0), 1e-30)

        def even_out(_: Array, values: Array) -> Array:
            squares = jnp.nan_to_num(values) ** 2
            slope = (contrast * squares).sum(0) / ((weights * squares).sum(0) + 1e-30)
            return values * jnp.exp(-jnp.clip(slope * centred, -1, 1) / 2)

        values -= centred * (contrast * jnp.nan_to_num(values)).sum(0)
        # The test is blind to a small trend in a spread, so three scoring steps are enough.
        values = lax.fori_loop(0, 3, even_out, values)
        scores = standardized(values, own.weights(0))[0]
        return jnp.where(jnp.isnan(values), jnp.nan, scores)

    return replace(rows, scores=rows.each_group(of_group, list(map(jnp.asarray, trait))))


def _by_subject(rows: Rows, each: Sequence[Array]) -> Array:
    """Sum the rows' values within each unit, over all the groups that it is in."""
    sums = jnp.concatenate([rows.per_unit(t, own) for t, own in enumerate(each)])
    if rows.links is None:
        return sums
    return segment_sums(sums, jnp.concatenate(rows.links), len(sums), ordered=False)


@compiled()
def _regress_scores(data: Pooled, trait: Trait, n: Array, held: Confounders | None) -> Trends:
    """Regress each pair's scores on the trait, within groups and given what is `held` fixed."""
    (rows, _, influences), zero = data.measured, jnp.zeros_like(data.definite)
    k, p, _ = zero.shape
    start, none = Network(zero, zero[:, 0] + 1), zero[0] > 0
    network = common_network.refit(start, data.definite, data.used, none, n)
    maps, pairs = CommonResiduals.of(data, network, none, n)
    scores = rows.each_group(PairScores.of, influences, maps, pairs.r)

    weights = [rows.weights(t) * jnp.isfinite(own) for t, own in enumerate(trait)]

    def centred(t: int, values: Array) -> Array:
        return values - weights[t] @ values / jnp.maximum(weights[t].sum(), 1e-30)

    traits = [centred(t, jnp.nan_to_num(own)) for t, own in enumerate(trait)]
    weighted_traits = [own * weight for own, weight in zip(traits, weights, strict=True)]
    mass, trait_sums = _by_subject(rows, weights), _by_subject(rows, weighted_traits)
    level = trait_sums / jnp.where(mass > 0, mass, 1)

    def at(offset: Array) -> Array:
        each = [centred(t, own.at(offset)) for t, own in enumerate(scores)]
        if held is not None:
            slopes = held.slopes(lambda t, weights: weights @ each[t])
            each = [own - basis @ slopes for own, basis in zip(each, held.basis, strict=True)]
        sums, moments = (
            _by_subject(rows, [x * w[:, None] for x, w in zip(each, factors, strict=True)])
            for factors in (weights, weighted_traits)
        )
        # Between units the scores' variance can be pooled, as shuffling the trait would.
        between = (trait_sums @ trait_sums) * (sums**2).sum(0) / (mass @ mass)
        pooled = between + ((moments - level[:, None] * sums) ** 2).sum(0)
        return jnp.stack([moments.sum(0), pooled + OWN_SHARE * ((moments**2).sum(0) - pooled)])

    total, variance = from_offsets(lax.map(at, offsets_for(p)))
    floor, fitted = variance_floor(n.dtype), 1 + (k if rows.links is None else 1)
    squared = total**2 / (variance * rows.variance_correction.mean() + floor**2)
    # The variance was measured about no slope. As for a correlation, that turns into Student's t.
    units, effective = (mass > 0).sum(dtype=n.dtype), mass.sum() ** 2 / (mass @ mass)
    if held is not None:  # a covariate of rows costs a subject only a part of a degree of freedom
        parts = [basis * own[:, None] for basis, own in zip(held.basis, weights, strict=True)]
        spent = (_by_subject(rows, parts) ** 2).sum() / (mass @ mass)
        units -= spent
        squared *= jnp.maximum(units, 0) / (units + spent)
        effective *= units / (units + spent)
    student = squared * jnp.maximum(units - fitted, 0) / jnp.maximum(units - squared, 1 / units)
    chi_square = with_diagonal(as_chi_square(student, 1, jnp.maximum(effective - fitted, 1)), 0)
    spread = sum(own @ weighted for own, weighted in zip(traits, weighted_traits, strict=True))
    return Trends(
        jnp.sign(total) * jnp.sqrt(chi_square),
        chi_square_tail(chi_square, 1),
        with_diagonal(total / spread, 0),
        with_diagonal(pairs.estimate, 0),
    )


@padded
@in_stages
def _standardized_trends(rows: Rows, n: Array, variables: PerVariable, trait: Trait) -> Trends:
    p, held = len(variables), None
    if rows.method.latent:  # a trend can be taken out of normal scores, but not of ranks or levels
        method = CorrelationMethod(missing=rows.method.missing)
        rows = replace(as_normal_scores(rows, p), method=method)
    if rows.covariates is not None:
        trait, held = net_of_covariates(rows, trait)
    rows = _without_trends(common_network.clip(rows), trait)
    return _regress_scores(common_network.prepare(rows, n, p), trait, n, held)


def per_unit_of_trait(test: Callable[[Trait], Trends], trait: list[AnyArray], rows: Rows) -> Trends:
    """Run a `test` on the standardised trait, and give its slopes in the trait's own units."""
    trait, unit = standardized_trait(trait)
    found = test([own.astype(rows.variance_correction.dtype) for own in trait])
    slope = jax.device_get(found.slope) / unit
    if not is_traced(slope) and np.isnan(slope).any():
        raise InputError(
            "The fit's covariates determine this trait, so with those held fixed it cannot "
            "vary. Fit again without them."
        )
    return found._replace(slope=as_array(slope.astype(found.slope.dtype)))


def trends(rows: Rows, n: Array, variables: Array, trait: list[AnyArray]) -> Trends:
    """Test each pair for a partial correlation that varies with the rows' `trait`."""
    return per_unit_of_trait(partial(_standardized_trends, rows, n, variables), trait, rows)
