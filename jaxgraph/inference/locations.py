"""How far an estimated change point may lie from the true one (Bai 1997)."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np


def _quantile(level: float) -> float:
    """The bound on |argmax of W(s) − |s|/2|, for two-sided Brownian motion W, at this level."""

    def beyond(x: float) -> float:
        return (
            (x + 5) / 2 * math.erfc(math.sqrt(x / 8))
            - math.sqrt(2 * x / math.pi) * math.exp(-x / 8)
            - 1.5 * math.exp(x) * math.erfc(1.5 * math.sqrt(x / 2))
        )

    low, high = 0.0, 250.0  # where the tail is below 1e-12
    for _ in range(50):  # importing SciPy's root finders would take longer than a fit
        middle = (low + high) / 2
        low, high = (middle, high) if beyond(middle) > max(1 - level, 1e-10) else (low, middle)
    return high


def location_limits(
    changes: Any,
    jumps: Any,
    gaps: Any,
    outliers: Any,
    noise: Any,
    relative_noise: Any,
    level: float,
) -> Any:
    """(changes, 2) inclusive limits for the places of `changes`, or −1 for a negative place.

    The error scales as (noise / jump)², with the long-run noise, and counts only values that are
    neither `gaps` nor `outliers`. A jump is taken one standard error smaller than it looks, since
    it was found partly for looking large. No interval reaches past the next change.
    """
    # JAX would compile again for each number of changes, so it serves only a fixed number.
    xp: Any = np if isinstance(changes, np.ndarray) else jnp
    jumps, noise, real = xp.asarray(jumps), xp.asarray(noise), changes > 0
    used = ~(xp.asarray(gaps) | xp.asarray(outliers)) | xp.append(False, jumps != 0)
    places, count = xp.argsort(~used, stable=True), used.sum()
    relative = xp.broadcast_to(xp.asarray(relative_noise), used.shape)
    sizes = xp.abs(jumps[changes - 1]) / xp.maximum(relative[changes - 1], relative[changes])
    starts = xp.where(real, (used.cumsum() - 1)[changes].clip(1), count)
    ends = xp.hstack([0, starts, xp.maximum(count, 2)])
    lengths = xp.diff(ends)
    shrunk = xp.maximum(sizes - noise * xp.sqrt(1 / lengths[:-1] + 1 / lengths[1:]), sizes / 2)
    reach = xp.ceil(_quantile(level) * (noise / shrunk) ** 2)
    lower = xp.maximum(starts - reach, ends[:-2] + 1).astype(int)
    upper = xp.minimum(starts + reach, ends[2:] - 1).astype(int)
    # Within a gap, any place would do as well.
    lower, upper = places[lower - 1] + 1, places[xp.minimum(upper, count - 1)]
    limits = xp.column_stack([xp.minimum(lower, changes), xp.maximum(upper, changes)])
    return xp.where(real[:, None], limits, -1)
