"""An autoregressive filter for each column, which takes out the dependence between rows."""

import jax.numpy as jnp
from jax import lax

from jaxgraph._core.numerics.segments import segment_sums
from jaxgraph._core.types import Array
from jaxgraph.series.noise import CHANGE_PENALTY

FILTER_ORDER = 4
# A column is slow beyond this autocorrelation.
_SLOW = 0.9


def _earlier(values: Array) -> Array:
    return jnp.roll(values, 1, 0).at[0].set(jnp.nan)


def _stage(forward: Array, behind: Array, reflection: Array) -> tuple[Array, Array]:
    """One stage of a lattice filter. A value with no predecessor gets the others' variance."""
    alone = forward * jnp.sqrt(1 - reflection**2)
    error = jnp.where(jnp.isnan(behind), alone, forward - reflection * behind)
    return error, behind - reflection * forward


def scores_or_values(scores: Array, values: Array) -> Array:
    """The normal `scores`, but a column's own `values` where ranks would distort it.

    Ranks stretch some levels of a slow column by chance, and shrink steps far beyond the noise.
    """
    values = (values - jnp.nanmean(values, 0)) / jnp.nanstd(values, 0)
    steps = jnp.diff(jnp.stack([scores, values]), axis=1) ** 2
    variance = jnp.nanmean(steps, 1)
    kurtosis = jnp.nanmean(steps**2, 1) / variance**2
    slow = (variance[0] < 2 * (1 - _SLOW)) & (kurtosis[1] < 1.1 * kurtosis[0])
    stepped = (2 * variance[1] < variance[0]) & (jnp.nanmean(values**4, 0) < 3)
    return jnp.where(slow | stepped, values, scores)


def filtered(table: Array, reflections: Array) -> Array:
    """Each column's errors of prediction, under (order, p) `reflections`. Gaps stay gaps."""

    def step(errors: tuple[Array, Array], reflection: Array) -> tuple[tuple[Array, Array], None]:
        return _stage(errors[0], _earlier(errors[1]), reflection), None

    return lax.scan(step, (table, table), reflections)[0][0]  # type: ignore[no-any-return]


def estimate_filter(table: Array, starts: Array, length: Array) -> Array:
    """For each column, the better by BIC of a filter within the segments and one across them.

    Segments that were cut into a slow column hide how slow it is.
    """
    both = lax.map(lambda own: _burg(table, own, length), jnp.stack([starts, starts & False]))
    (within, across), (cost, whole) = both
    penalty = CHANGE_PENALTY * starts.sum(dtype=table.dtype) * jnp.log(length.astype(table.dtype))
    return jnp.where((whole < cost + penalty) & (across[0] > _SLOW), across, within)


def _burg(table: Array, starts: Array, length: Array) -> tuple[Array, Array]:
    """Burg's reflection coefficients about the segments' means, and each column's deviance.

    Each is the columns' mean coefficient, or zero if that is not significant. A column keeps its
    own only if it differs from that by 3.5 standard errors.
    """
    seen, ones = ~jnp.isnan(table), jnp.ones(len(table), table.dtype)
    segment = starts.cumsum(dtype=jnp.int32)
    totals, counts = (
        segment_sums(x.astype(table.dtype), segment, len(table))
        for x in (jnp.where(seen, table, 0), seen)
    )
    residuals = table - (totals / counts.clip(1))[segment]
    levels = (segment[-1] + 1).astype(table.dtype) / length.astype(table.dtype)

    def step(errors: tuple[Array, Array], lag: Array) -> tuple[tuple[Array, Array], Array]:
        forward, behind = errors[0], _earlier(errors[1])
        both = ~jnp.isnan(forward + behind)
        a, b = jnp.where(both, forward, 0), jnp.where(both, behind, 0)
        energy, count = ones @ (a**2 + b**2), ones @ both.astype(table.dtype)
        varies = (energy > 1e-4) & (count > 4 * FILTER_ORDER)
        own = jnp.where(varies, 2 * (ones @ (a * b)) / energy.clip(1e-4), 0)
        # Each level that is fitted lowers an autocorrelation φ by (1 + 3φ)/n (Kendall 1954).
        own += varies * levels * (1 + 3 * own.clip(0) * (lag == 0))
        weight = varies * count
        mean = weight @ own / weight.sum().clip(1)
        # Correlated columns repeat each other, so the mean's error is measured from the rows.
        terms = (a * b) @ jnp.where(varies, 2 * count / energy.clip(1e-4), 0)
        error = jnp.sqrt(terms @ terms) / weight.sum().clip(1)
        significant = jnp.where(lag == 0, mean > 2 * error, jnp.abs(mean) > 3 * error)
        mean = jnp.where(significant, mean + (lag == 0) * error / 2, 0)
        # The slower a column, the surer its coefficient: the error is that of a regression.
        measured = 2 * jnp.sqrt(ones @ ((a - own * b) * b) ** 2) / energy.clip(1e-4)
        gaussian = (1 - own.clip(-0.99, 0.99) ** 2) / count.clip(1)
        own_error = jnp.maximum(measured, jnp.sqrt(gaussian))
        apart = jnp.abs(own - mean) > 3.5 * own_error
        reflection = jnp.where(varies, jnp.where(apart, own, mean), 0).clip(-0.99, 0.99)
        return _stage(forward, behind, reflection), reflection

    (errors, _), reflections = lax.scan(step, (residuals, residuals), jnp.arange(FILTER_ORDER))
    return reflections, seen.sum(0, table.dtype) * jnp.log(jnp.nansum(errors**2, 0) + 1e-6)
