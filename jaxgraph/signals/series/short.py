"""A second look at a few changes, in a series that is short or whose noise is dependent.

Steps soak up dependence and heavy tails, so their residuals look plainer than the noise is. The
changes must therefore also beat fewer of them, when each fit gets an autoregression of its own.
"""

import jax.numpy as jnp
from jax import lax

from jaxgraph.backend.types import Array
from jaxgraph.numerics.driver import pick
from jaxgraph.numerics.linalg import inner
from jaxgraph.signals.series.noise import autoregression
from jaxgraph.signals.series.outliers import brought_in
from jaxgraph.signals.series.pieces import Pieces, Series

# Below the first length, nothing can tell dependence from change. Above the second, residuals do.
SHORTEST, LONGEST = 25, 120
# The second look passes over the series once for each change, and reads at most so many values.
MOST_WORK = 2**20
# What twice the log-likelihood must gain: for any change, and for each.
_PRICE_OF_ANY, _PRICE_OF_EACH = 5, 9
# Values are brought within this many standard deviations of a running median, unless they lie
# further out than heavy tails go.
_CLIP, _BEYOND_TAILS = 2.5, 15


def believable_starts(series: Series, starts: Array) -> Array:
    """Drop the weakest of the `starts` one by one, and return the best set that this passes."""
    values, n = brought_in(series, _CLIP, _BEYOND_TAILS), series.length.astype(series.values.dtype)
    each = jnp.maximum(_PRICE_OF_EACH, 2 * jnp.log(n))

    def drop(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        own, least, best = state
        segments = Pieces.of(values, series.valid, own, min(len(own), LONGEST))
        left = jnp.where(series.valid, values - segments.fitted, 0)
        cost = n * jnp.log(inner(left, left)[0] / n + series.floor**2) + autoregression(left, n)[0]
        cost += jnp.where(own.any(), _PRICE_OF_ANY + each * own.sum(dtype=n.dtype), 0)
        return own & (segments.member != segments.gains.argmin()), *pick(
            cost < least, (cost, own), (least, best)
        )

    return lax.fori_loop(0, starts.sum() + 1, drop, (starts, n + jnp.inf, starts))[2]
