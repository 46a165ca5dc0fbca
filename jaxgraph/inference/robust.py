"""Variances of the debiased estimates that hold for skewed, heavy-tailed and clustered rows.

Two things are added to the paper's statistics. If whole rows are large together, as under a
multivariate t law, such rows are given less weight. Then each estimate's variance is measured from
the units' own scores, where the paper takes it from Gaussian theory.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxgraph._core.launch import compiled
from jaxgraph._core.numerics.linalg import (
    average_with_transpose,
    count_of,
    inner,
    on_real,
    on_real_pairs,
    outer,
    residuals,
    variance_floor,
    with_diagonal,
)
from jaxgraph._core.types import Array, replace
from jaxgraph.data.correlations.pair_scores import PairScores, typical_overlap
from jaxgraph.data.sample import Rows
from jaxgraph.inference.measured import Measured
from jaxgraph.solvers.nodewise.debiased import (
    NEARLY_ONE,
    DebiasedEstimates,
    residual_correlation,
    within_bounds,
)

# A skewed score makes an estimate and its measured variance rise together. Dividing by a known
# variance leaves one tail too heavy, and dividing by the measured one the other, twice as much.
# With this share of the measured variance the two errors cancel (Hall 1992).
OWN_SHARE = 1 / 3


def _excess_kurtosis(columns: Array, shares: Array, size: Array | None) -> Array:
    """How much more often two columns are large in one row than their correlation explains."""
    (n, width), squares = columns.shape, columns**2
    p = count_of(size, width, columns.dtype)
    # The squared correlations have the same sum as the squared products of rows.
    unit = columns * jnp.sqrt(shares)[:, None]
    gram = unit @ unit.T if n < width else unit.T @ unit
    correlated = jnp.maximum(inner(gram, gram).sum() - ((shares @ squares) ** 2).sum(), 0)
    gaussian = jnp.maximum(p * (p - 1), 1) + 2 * correlated
    fourth = (squares**2).sum(1)
    excess = shares @ (squares.sum(1) ** 2 - fourth) / gaussian - 1
    error = (shares @ fourth / p - 1) * jnp.sqrt(2 * shares.max()) / p
    # Only what lies beyond three standard errors counts, so that Gaussian rows and independent
    # skewed columns keep equal weights.
    return jnp.maximum(excess - 3 * error, 0)


def row_weights(
    scores: Array, residuals: Array, variance: Array, shares: Array, size: Array | None
) -> Array:
    """Weight one group's rows as the likelihood of a multivariate t law with their kurtosis does.

    The weight depends only on a row's Mahalanobis length, which the node-wise regressions give.
    For any elliptical law, such weights leave the partial correlations as they are.
    """
    floor = variance_floor(residuals.dtype) ** 2
    standardized = residuals * lax.rsqrt(jnp.maximum(shares @ residuals**2, floor))
    excess = _excess_kurtosis(standardized, shares, size)
    tails = excess / (2 + 2 * excess)  # 1 / (ν − 2) for the t law with that kurtosis
    length = jnp.maximum(inner(scores, standardized * lax.rsqrt(variance))[:, 0], 0)
    return 1 / (1 + tails * length)


def reweight(
    scores: Array, residuals: Array, variance: Array, shares: Array, size: Array | None = None
) -> tuple[Array, Array, Array]:
    """One group's rows times the roots of their `row_weights`, standardised again.

    The scales that they were divided by follow, and then the feedback: the share of a fitted edge's
    error that returns to it through the weights.
    """
    weight = row_weights(scores, residuals, variance, shares, size)
    centre = (shares * weight) @ scores / (shares @ weight)
    scores = (scores - centre) * jnp.sqrt(weight)[:, None]
    scale = on_real(jnp.sqrt(shares @ scores**2), size, 1)
    p = count_of(size, scores.shape[1], scores.dtype)
    return scores / scale, scale, 2 / (p + 2) * (1 - shares @ weight)


@compiled()
def downweight(
    rows: Rows, coefficients: Array, variance: Array
) -> tuple[Measured, Array, Array, Array]:
    """Apply `reweight` in each group.

    The weighted rows come with the given coefficients on their new scale, the (k, p) residual
    variances there, and each group's feedback.
    """

    def of_group(own: Rows, slopes: Array, variance: Array) -> tuple[Array, ...]:
        scores, shares = jnp.asarray(own.scores[0]), own.shares(0)
        scores, scale, feedback = reweight(
            scores, scores - scores @ slopes.T, variance, shares, own.size
        )
        correlation = with_diagonal((scores.T * shares) @ scores, 1)
        slopes = slopes * scale / scale[:, None]
        left = jnp.maximum(shares @ (scores - scores @ slopes.T) ** 2, variance_floor(scale.dtype))
        return scores, correlation, slopes, on_real(left, own.size, 1), feedback

    scores_of_groups, *others = zip(*rows.each_group(of_group, coefficients, variance), strict=True)
    correlation, coefficients, variance, feedback = map(jnp.stack, others)
    rows = replace(rows, scores=list(scores_of_groups))
    return (
        Measured.plain(rows, average_with_transpose(correlation)),
        coefficients,
        variance,
        feedback,
    )


def mean_over_pairs(values: Array, size: Array | None) -> Array:
    """The mean of each matrix off its diagonal, shaped (..., 1, 1)."""
    p, values = count_of(size, values.shape[-1], values.dtype), on_real_pairs(values, size)
    return with_diagonal(values, 0).sum((-2, -1), keepdims=True) / jnp.maximum(p * (p - 1), 1)


def variance_ratio(variance: Array, r: Array, n: Array) -> Array:
    """The measured variance of residuals' correlations `r`, over that for Gaussian rows."""
    return variance / jnp.maximum((1 - r**2) ** 2 / n, variance_floor(n.dtype) ** 2)


class Shrinkage(NamedTuple):
    """How each pair's `variance_ratio` is shrunk to the mean of all. Arrays are (k, 1, 1).

    As far as the pairs differ by more than chance, a pair with a large ratio keeps it.
    """

    stretch: Array  # undoes the downward bias of few subjects
    centre: Array  # the mean that was measured
    mean: Array  # and that mean corrected
    kept: Array  # the share that a pair keeps of its excess over the mean
    freedom: Array  # of a shrunk ratio

    @classmethod
    def of(cls, rows: Rows, n: Array, centre: Array, spread: Array) -> "Shrinkage":
        """From the mean and the variance over pairs."""
        p, n = count_of(rows.size, rows.scores[0].shape[1], n.dtype), n[:, None, None]
        each = rows.each_group(lambda own: own.effective_units(0).freedom)
        units = 1 + jnp.stack(each).reshape(n.shape)
        if rows.units is None:
            # Fitting flattens the residuals a little, which must not pass for a smaller variance.
            stretch, mean = jnp.ones_like(n), jnp.maximum(centre, 1)
        else:
            # Each subject's scores are drawn towards the means and slopes that it helped to fit.
            stretch = units / jnp.maximum(units - 2, 1 / 2)
            mean = stretch * centre
        mean += variance_floor(n.dtype)
        chance = mean**2 * (2 / (units - 1) + 6 / n)  # a pair's variance for Gaussian rows
        kept = 1 - (1 - OWN_SHARE) * chance / jnp.maximum(stretch**2 * spread, chance)
        freedom = (units - 1) / (kept**2 + (1 - kept**2) / jnp.maximum(p * (p - 1) / 2, 1))
        return cls(stretch, centre, mean, kept, freedom)

    def inflation(self, own: Array, fitted: Array, feedback: Array) -> Array:
        """Some pairs' shrunk ratios, from their `own`. The `fitted` ones are in a regression."""
        excess = self.stretch * (own - self.centre)
        blend = self.mean + jnp.where(excess > 0, self.kept, OWN_SHARE) * excess
        return blend / jnp.where(fitted, 1 - feedback[:, None, None], 1) ** 2


@compiled()
def measure_inflation(
    debiased: DebiasedEstimates,
    measured: Measured,
    coefficients: Array,
    variance: Array,
    feedback: Array,
    n: Array,
) -> DebiasedEstimates:
    """Add to `debiased` the variances that the units' scores show."""
    used = coefficients != 0
    r = residual_correlation(measured.correlation, coefficients, variance).clip(-1, 1)
    estimate = lax.cond(
        (jnp.abs(debiased.estimate) >= NEARLY_ONE).any(),
        lambda estimate: within_bounds(estimate, r, used & used.mT),
        lambda estimate: estimate,
        debiased.estimate,
    )
    # Only the estimates have a derivative.
    maps = with_diagonal(-coefficients, 1) * lax.rsqrt(variance)[..., None]
    (rows, _, influences), maps, r, feedback, n = lax.stop_gradient(
        (measured, maps, r, feedback, n)
    )

    def of_group(own: Rows, n: Array, *arguments: Any) -> tuple[Array, Array, Array | None]:
        scores = PairScores.of(own, *arguments)
        noise = scores.noise(own)
        expected = (
            jnp.ones((1, 1), n.dtype) if noise is None else outer(noise) * n / own.weights(0).sum()
        )
        found = variance_ratio(scores.variance(own), scores.r, n) / expected
        return found, expected, scores.columns if rows.links else None

    found, expected, columns = zip(*rows.each_group(of_group, n, influences, maps, r), strict=True)
    own = jnp.stack(found)
    centre = mean_over_pairs(own, rows.size)
    shrinkage = Shrinkage.of(rows, n, centre, mean_over_pairs((own - centre) ** 2, rows.size))
    inflation = shrinkage.inflation(own, used | used.mT, feedback)
    if influences[0] is not None:
        # A strong edge does not quieten the noise of gaps and coarse answers, so it keeps its own.
        inflation = jnp.where(used | used.mT, jnp.maximum(inflation, own), inflation)
        inflation *= jnp.stack(expected)
    shared = typical_overlap(rows, columns) if rows.links else None
    return DebiasedEstimates(estimate, debiased.freedom, inflation, shrinkage.freedom, shared)


@compiled()
def residual_variances(correlation: Array, coefficients: Array, fitted: Array) -> Array:
    """Under `correlation`, but at least half the `fitted` ones, since it may be indefinite."""
    shown = residuals(correlation, jnp.arange(correlation.shape[-1]), coefficients)[1][..., 0]
    return jnp.maximum(shown, fitted / 2)
