"""The screening and ranking algorithm of Niu and Zhang (2012)."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax

from jaxgraph._core.numerics.segments import ahead, shift
from jaxgraph._core.types import Array, Number
from jaxgraph.solvers.segmentation.pieces import Pieces, Series
from jaxgraph.solvers.segmentation.screen import contrast
from jaxgraph.solvers.segmentation.steps import Override

# The BIC chooses among these. They thin out, since a wide window's width matters less.
_BANDWIDTHS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 128, 256, 512, 1024)


def _behind(values: Array, width: Array, combine: Callable[[Array, Array], Array]) -> Array:
    """Combine `values[i − width : i]` for each i."""
    return shift(ahead(values[::-1], width, combine)[::-1], -1)


def _peaks(series: Series, width: Array, min_length: Number | None) -> Array:
    """The standardised difference of local means, where it is the largest nearby; otherwise 0.

    A peak must beat all places within `width` − 1, and leave segments of `min_length`.
    """
    before, after = (side(series.values, width, jnp.add) for side in (_behind, ahead))
    size = jnp.sqrt(contrast(series, before, after, width))
    if min_length is not None:
        place = jnp.arange(len(size))
        size = jnp.where((place >= min_length) & (place <= series.length - min_length), size, 0)
        width = jnp.maximum(width, jnp.minimum(min_length, len(size))).astype(jnp.int32)
    top = (size >= ahead(size, width, jnp.maximum)) & (size > _behind(size, width - 1, jnp.maximum))
    return jnp.where(top, size, 0)


def find_changes(
    series: Series,
    bandwidth: Number | None,
    threshold: Number | None,
    known_noise: bool,
    min_length: Number | None,
    override: Override | None,
) -> tuple[Pieces, Array, Array]:
    """The segments, the bandwidth and the threshold. Those not given minimise the BIC.

    Where `override` is active, its penalty takes the place of the BIC's.
    """
    dtype, n = series.values.dtype, series.n
    useful = [width for width in _BANDWIDTHS if width <= max(len(series.values) // 2, 1)]
    widths = jnp.array(useful[::-1] if bandwidth is None else [bandwidth], jnp.int32)
    # Thresholds, in standard errors. Below 3, peaks of pure noise are common.
    levels = jnp.array([8, 6, 5, 4.5, 4, 3.5, 3], dtype)
    if override is not None:
        shares = jnp.array([1000, 2, 1.5, 1.2, 1, 0.8, 0.6], dtype)  # the first admits no change
        levels = jnp.where(override.active, jnp.sqrt(override.penalty) * shares, levels)

    def best_at(width: Array) -> tuple[Array, Array]:
        size, error = _peaks(series, width, min_length), jnp.sqrt(2 / width.astype(dtype))
        options = levels * error if threshold is None else jnp.array([threshold])

        def bic(option: Array) -> Array:
            starts = size * error > option
            squares = (series.residuals(series.split(starts, len(starts))) ** 2).sum()
            # The first estimate of the noise is 1; a fit far below it has only copied the data.
            deviance = squares if known_noise else n * jnp.log(jnp.maximum(squares / n, 0.5))
            score = deviance / 2 + jnp.log(n) * starts.sum()
            if override is None:
                return score
            return jnp.where(override.active, squares / override.penalty + starts.sum(), score)

        scores = lax.map(bic, options)
        return scores.min(), options[scores.argmin()]

    scores, thresholds = lax.map(best_at, widths)
    if bandwidth is None:
        scores = jnp.where(widths <= jnp.maximum(series.span // 2, 1), scores, jnp.inf)
    width, best = widths[scores.argmin()], thresholds[scores.argmin()]
    starts = _peaks(series, width, min_length) * jnp.sqrt(2 / width.astype(dtype)) > best
    return series.split(starts, len(starts)), width, best
