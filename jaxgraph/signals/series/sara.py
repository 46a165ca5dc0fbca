"""The screening and ranking algorithm of Niu and Zhang (2012)."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax

from jaxgraph.core.types import Array, Number
from jaxgraph.signals.indexing import shift
from jaxgraph.signals.series.pieces import Pieces, Series
from jaxgraph.signals.series.screen import contrast

# The BIC chooses among these. They thin out, since a wide window's width matters less.
_BANDWIDTHS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 128, 256, 512, 1024)
# Thresholds, in standard errors. Below 3, peaks of pure noise are common.
_LEVELS = (8, 6, 5, 4.5, 4, 3.5, 3)


def _ahead(values: Array, width: Array, combine: Callable[[Array, Array], Array]) -> Array:
    """Combine `values[i : i + width]` for each i, by doubling. Zero must be neutral."""
    place = jnp.arange(len(values))

    def later(array: Array, by: Array) -> Array:
        return array.at[place + by].get(mode="fill", fill_value=0)

    def double(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        span, spans, total = state
        total = jnp.where(width & span, combine(spans, later(total, span)), total)
        return 2 * span, combine(spans, later(spans, span)), total

    return lax.while_loop(lambda s: s[0] <= width, double, (jnp.int32(1), values, 0 * values))[2]


def _behind(values: Array, width: Array, combine: Callable[[Array, Array], Array]) -> Array:
    """Combine `values[i − width : i]` for each i."""
    return shift(_ahead(values[::-1], width, combine)[::-1], -1)


def peaks(series: Series, width: Array) -> Array:
    """The standardised difference of local means where it beats all within `width` − 1 places."""
    before, after = (side(series.values, width, jnp.add) for side in (_behind, _ahead))
    size = jnp.sqrt(contrast(series, before, after, width))
    top = (size >= _ahead(size, width, jnp.maximum)) & (
        size > _behind(size, width - 1, jnp.maximum)
    )
    return jnp.where(top, size, 0)


def piecewise_mean(series: Series, starts: Array) -> Array:
    """The mean of each value's segment."""
    pieces = Pieces.of(series.values, series.valid, starts, len(starts))
    return pieces.mean[pieces.member]


def choose(
    series: Series, bandwidth: Number | None, threshold: Number | None, known_noise: bool
) -> tuple[Array, Array]:
    """The bandwidth and threshold that minimise the BIC, of those not given."""
    dtype = series.values.dtype
    useful = [width for width in _BANDWIDTHS if width <= max(len(series.values) // 2, 1)]
    widths = jnp.array(useful[::-1] if bandwidth is None else [bandwidth], jnp.int32)

    def best_at(width: Array) -> tuple[Array, Array]:
        size, error = peaks(series, width), jnp.sqrt(2 / width.astype(dtype))
        options = jnp.array(_LEVELS, dtype) * error if threshold is None else jnp.array([threshold])

        def bic(option: Array) -> Array:
            starts = size * error > option
            misfit = jnp.where(series.valid, series.values - piecewise_mean(series, starts), 0)
            n, squares = series.length.astype(dtype), (misfit**2).sum()
            # The first estimate of the noise is 1; a fit far below it has only copied the data.
            deviance = squares if known_noise else n * jnp.log(jnp.maximum(squares / n, 0.5))
            return deviance / 2 + jnp.log(n) * starts.sum()

        scores = lax.map(bic, options)
        return scores.min(), options[scores.argmin()]

    scores, thresholds = lax.map(best_at, widths)
    return widths[scores.argmin()], thresholds[scores.argmin()]
