"""Folds, subsamples and bootstraps. No rows are copied: a resample says how often a unit is taken.

Each draw is the one that `jax.random` makes for the true number of units, whatever the padding.
That is possible because its random bits depend only on their flat position in the array.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgraph._core.deferred import jit
from jaxgraph._core.numerics.factor import gaussian_loss
from jaxgraph._core.numerics.linalg import (
    diagonal,
    on_real,
    on_real_pairs,
    outer,
    unit_diagonal,
    variance_floor,
    with_diagonal,
)
from jaxgraph._core.status import InputError
from jaxgraph._core.target import FILLED, by_platform
from jaxgraph._core.types import AnyArray, Array, as_key, replace
from jaxgraph.data.correlations.estimate import Estimate, estimator_of
from jaxgraph.data.sample import CorrelationMethod, Rows, Sample, assemble

# For each group, (resamples, units): how many times each unit is taken.
Counts = list[Array]
Warm = TypeVar("Warm")


class _Blocks(NamedTuple):
    """One group's units, in runs that are drawn together. As a rule each is a run of its own."""

    units: Any
    places: Array  # as many as there is room for units
    length: Array | None

    @classmethod
    def of(cls, rows: Rows, group: int, fewest: int = 1) -> "_Blocks":
        units, places = rows.sizes[group], jnp.arange(len(rows.multiplicity(group)))
        length = None if rows.block is None else jnp.asarray(rows.block)[group]
        return cls(units, places, length if length is None else length.clip(1, units // fewest))

    def count(self, units: Any = None) -> Any:
        """How many runs all the units make, or so many."""
        units = self.units if units is None else units
        return units if self.length is None else -(-units // self.length)

    def by_unit(self, draws: Array) -> Array:
        """From (resamples, places) values for the runs. Spare places get zeros."""
        draws = draws if self.length is None else draws[:, self.places // self.length]
        return draws * (self.places < self.units)


def _groups(key: Array | None, rows: Rows, fewest: int = 1) -> Iterator[tuple[Array, _Blocks]]:
    keys = jax.random.split(as_key(key), len(rows.scores))
    return ((own, _Blocks.of(rows, t, fewest)) for t, own in enumerate(keys))


def _in_rows_of(n: Any, draw: Callable[[tuple[int]], Array], count: int, places: Array) -> Array:
    """`draw((count, n))`, with any values at all in the places past n."""
    return draw((count * len(places),))[jnp.arange(count)[:, None] * n + places]


def _shuffles(key: Array, n: Any, places: Array, count: int) -> Array:
    """`count` permutations of the first n `places`, each followed by the rest in order."""

    def sort_again(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        key, own = jax.random.split(state[0])
        bits = _in_rows_of(n, lambda shape: jax.random.bits(own, shape, "uint32"), count, places)
        ranks = jnp.where(places < n, bits, ~jnp.uint32(0))
        return key, lax.sort_key_val(ranks, state[1])[1]

    # `jax.random.permutation` sorts by random keys once more beyond each of these numbers of
    # entries.
    sorts = (count * n > jnp.array((1, 1625, 2_642_245))).sum()
    return lax.fori_loop(0, sorts, sort_again, (key, jnp.tile(places, (count, 1))))[1]  # type: ignore[no-any-return]


@jit("folds")
def folds_of(rows: Rows, key: Array | None, folds: int) -> Counts:
    """The training part of each fold, with units dealt to folds at random."""
    fold = jnp.arange(folds)[:, None]
    return [
        runs.by_unit(_shuffles(own, runs.count(), runs.places, 1) % folds != fold)
        for own, runs in _groups(key, rows, folds)
    ]


def fixed_folds_of(rows: Rows, folds: int) -> Counts:
    """The training part of each fold, with units dealt to folds in turn."""
    real = (rows.multiplicity(t) > 0 for t in range(len(rows.scores)))
    return [(jnp.arange(len(x)) % folds != jnp.arange(folds)[:, None]) & x for x in real]


@jit()
def subsamples_of(rows: Rows, key: Array | None, kept: Sequence[AnyArray]) -> Counts:
    """Draws without replacement. `kept` has, for each group, the size of each."""
    return [
        runs.by_unit(_shuffles(own, runs.count(), runs.places, len(x)) < runs.count(x)[:, None])
        for (own, runs), x in zip(_groups(key, rows), kept, strict=True)
    ]


@jit("count")
def bootstraps_of(rows: Rows, key: Array | None, count: int) -> Counts:
    """Draws with replacement, within each group."""

    def of_group(own: Array, runs: _Blocks) -> Array:
        n, places = runs.count(), runs.places
        drawn = _in_rows_of(n, lambda shape: jax.random.randint(own, shape, 0, n), count, places)
        real = (places < n).astype(jnp.int32)
        return runs.by_unit(jax.vmap(lambda x: jnp.bincount(x, real, length=len(places)))(drawn))

    return [of_group(*group) for group in _groups(key, rows)]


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


def row_weights(sample: Sample) -> Any:
    """How much each row counts, through all the groups."""
    rows = rows_of(sample)
    if rows.taken is not None:
        each = [rows.weights(t) for t in range(len(rows.scores))]
        return jnp.concatenate(each) / rows.variance_correction[0]
    whole = rows.sampling or [np.ones(sum(map(len, rows.scores)), sample.n.dtype)]
    return whole[0] / rows.variance_correction[:1]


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

    def estimates(
        method: CorrelationMethod, repair: bool
    ) -> Callable[[Counts], tuple[Estimate, Array]]:
        each = [
            partial(_moments, jnp.asarray(x))
            if rows.method.plain
            else estimator_of(method, jnp.asarray(x), rows.weights(t) > 0, p, size, repair=repair)
            for t, x in enumerate(rows.scores)
        ]

        def estimate(counts: Counts) -> tuple[Estimate, Array]:
            weights = [rows.weights(t, count) for t, count in enumerate(counts)]
            found = [(own(weight), weight.sum()) for own, weight in zip(each, weights, strict=True)]
            return jax.tree.map(lambda *parts: jnp.stack(parts), *found)  # type: ignore[no-any-return]

        return estimate

    # A loss is linear in the held-out moments, so those are best left unbiased: few rows would make
    # EM's prior or a repair shrink them.
    plainer = rows.method._replace(missing=rows.method.missing.replace("em", "pairwise"))
    of_training, of_held_out = estimates(rows.method, True), estimates(plainer, False)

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
        if rows.method.plain:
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
