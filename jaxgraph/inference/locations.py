"""How far an estimated change point may lie from the true one (Bai 1997)."""

import numpy as np

from jaxgraph.runtime.types import HostArray

# The search for a quantile stops here, where the tail is below 1e-12.
_FURTHEST = 250


def _quantile(level: float) -> float:
    """The bound on |argmax of W(s) − |s|/2|, for two-sided Brownian motion W, at this level."""
    from scipy.optimize import brentq
    from scipy.special import log_ndtr, ndtr

    def beyond(x: float) -> float:
        root = np.sqrt(x)
        one_side = (
            (x + 5) / 2 * ndtr(-root / 2)
            - root / np.sqrt(2 * np.pi) * np.exp(-x / 8)
            - 1.5 * np.exp(x + log_ndtr(-1.5 * root))
        )
        return float(2 * one_side - max(1 - level, 1e-10))

    return float(brentq(beyond, 0, _FURTHEST))


def location_limits(
    starts: HostArray, jumps: HostArray, n: int, noise: float, level: float
) -> HostArray:
    """(changes, 2) limits for the `starts` of segments, among n values with this long-run noise.

    The error scales as (noise / jump)². A jump is taken one standard error smaller than it looks,
    since it was found partly for looking large. No interval reaches past the next change.
    """
    ends = np.concatenate([[0], starts, [n]])
    lengths = np.diff(ends)
    sizes = np.abs(jumps) - noise * np.sqrt(1 / lengths[:-1] + 1 / lengths[1:])
    reach = np.ceil(_quantile(level) * (noise / np.maximum(sizes, np.abs(jumps) / 2)) ** 2)
    lower, upper = (
        np.maximum(starts - reach, ends[:-2] + 1),
        np.minimum(starts + reach, ends[2:] - 1),
    )
    return np.column_stack([lower, upper]).astype(int)
