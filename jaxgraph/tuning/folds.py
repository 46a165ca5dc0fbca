"""The moments of resamples, and the one loop that fits them."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxgraph.backend.budget import FILLED
from jaxgraph.backend.deferred import jit
from jaxgraph.backend.records import replace
from jaxgraph.backend.target import by_platform
from jaxgraph.backend.types import Array
from jaxgraph.correlations.estimate import Estimate, estimator_of
from jaxgraph.numerics.extent import on_real, on_real_pairs
from jaxgraph.numerics.linalg import diagonal, outer, unit_diagonal, variance_floor, with_diagonal
from jaxgraph.sample import Recipe, Rows, Sample, assemble
from jaxgraph.status import InputError
from jaxgraph.tuning.criteria import gaussian_loss
from jaxgraph.tuning.draws import Counts

Warm = TypeVar("Warm")


class HeldOut(NamedTuple):
    """The rows that a resample left out, on the scale of the whole sample's scores."""

    covariance: Array  # (k, p, p), about their own mean
    shift: Array  # (k, p) their mean less that of the training rows
    n: Array  # (k,)
    size: Array | None = None

    @property
    def correlation(self) -> Array:
        """Their own correlations; zero for a column that is constant among them."""
        variance = diagonal(self.covariance)
        varies = variance >= variance_floor(variance.dtype) ** 2
        return with_diagonal(self.covariance * outer(jnp.where(varies, lax.rsqrt(variance), 0)), 1)

    def loss(self, precision: Array, *, correlation_scale: bool = False) -> Array:
        """The negative log-likelihood of one of these rows, up to a constant."""
        moments = self.covariance + outer(self.shift)
        moments = unit_diagonal(moments) if correlation_scale else moments
        moments, precision = (
            on_real_pairs(moments, self.size),
            on_real_pairs(precision, self.size, 1),
        )
        return self.n @ gaussian_loss(moments, precision) / (2 * self.n.sum())


class Fold(NamedTuple):
    """One resample, or several stacked along a leading axis."""

    training: Sample
    held_out: HeldOut | None


def rows_of(sample: Sample) -> Rows:
    """The sample's rows, without which it cannot be resampled."""
    if sample.rows is None:
        raise InputError("Resampling needs the rows of the data, and Moments has none.")
    return sample.rows


def _moments(scores: Array, weight: Array) -> Estimate:
    """As `estimator_of` gives, for complete rows under Pearson's correlation."""
    n = weight.sum()
    mean = weight @ scores / n
    covariance = ((scores - mean).T * (weight / n)) @ (scores - mean)
    variance = diagonal(covariance)
    scale = jnp.sqrt(jnp.where(variance < variance_floor(n.dtype) ** 2, 0, variance))
    correlation = covariance / outer(jnp.where(scale > 0, scale, 1))
    return Estimate(correlation, scale, mean, n, 0 * n, n >= 0)


def _left_out(rows: Rows, counts: Counts) -> Counts:
    return [(count == 0) & (rows.multiplicity(t) > 0) for t, count in enumerate(counts)]


@jit("hold_out", "keep_rows")
def split(sample: Sample, counts: Counts, *, hold_out: bool, keep_rows: bool = False) -> Fold:
    """The resamples that `counts` describe, stacked.

    Each has the moments of the rows left out if `hold_out`, and its own rows if `keep_rows`.
    """
    rows, p, size = rows_of(sample), sample.scale.shape[1], sample.size
    worth = sample.n / jnp.stack([rows.weights(t).sum() for t in range(len(sample.n))])

    if not sample.correlation.size:  # the method needs only to know which rows are taken
        return lax.map(lambda x: Fold(sample._replace(rows=replace(rows, taken=x)), None), counts)

    def estimates(recipe: Recipe, repair: bool) -> Callable[[Counts], tuple[Estimate, Array]]:
        each = [
            partial(_moments, jnp.asarray(x))
            if rows.recipe.plain
            else estimator_of(recipe, jnp.asarray(x), rows.weights(t) > 0, p, size, repair=repair)
            for t, x in enumerate(rows.scores)
        ]

        def estimate(counts: Counts) -> tuple[Estimate, Array]:
            weights = [rows.weights(t, count) for t, count in enumerate(counts)]
            found = [(own(weight), weight.sum()) for own, weight in zip(each, weights, strict=True)]
            return jax.tree.map(lambda *parts: jnp.stack(parts), *found)  # type: ignore[no-any-return]

        return estimate

    # A loss is linear in the held-out moments, so those are best left unbiased: few rows would make
    # EM's prior or a repair shrink them.
    plainer = rows.recipe._replace(missing=rows.recipe.missing.replace("em", "pairwise"))
    of_training, of_held_out = estimates(rows.recipe, True), estimates(plainer, False)

    def one(counts: Counts) -> Fold:
        own, n = of_training(counts)
        scale = on_real(own.scale, size, 1)
        training = assemble(
            own.correlation,
            scale * sample.scale,
            n * worth,
            sample.unit_size,
            sample.code,
            size=size,
        )
        kept = replace(rows, taken=counts)
        if rows.recipe.plain:
            scores = [(x - own.mean[t]) / scale[t] for t, x in enumerate(rows.scores)]
            kept = replace(kept, scores=scores)
        else:
            training = training._replace(settled=own.settled.all())
        training = training._replace(rows=kept if keep_rows else None)
        if not hold_out:
            return Fold(training, None)
        rest, n = of_held_out(_left_out(rows, counts))
        scale = jnp.ones_like(rest.scale) if plainer.latent else rest.scale
        covariance = rest.correlation * outer(scale)
        return Fold(training, HeldOut(covariance, rest.mean - own.mean, n, size))

    return lax.map(one, counts)


def over_folds(
    evaluate: Callable[[Fold, Warm], tuple[Array, Array, Warm]],
    folds: Fold,
    starts: Warm,
    wanted: Array | bool = True,
) -> tuple[Array, Array, Warm]:
    """Add up a measure over the `wanted` folds whose fits succeed.

    `evaluate(fold, start)` returns the measure, whether the fit succeeded, and a start for that
    fold's next fit. Returns the sum, the number of its terms, and the new starts.
    """
    each = jax.jit(lambda pair: evaluate(*pair))  # traced once for both
    in_turn, room = partial(lax.map, each), FILLED.how_many_fit(folds.training.correlation.size)
    together = jax.vmap(each) if room > 1 else in_turn
    values, good, starts = by_platform((folds, starts), cpu=in_turn, default=together)
    good &= wanted
    return jnp.where(good, values.T, 0).T.sum(0), good.sum(), starts
