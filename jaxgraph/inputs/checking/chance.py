"""Notice a graph that independent columns would have given as well."""

import math
from collections.abc import Callable
from statistics import NormalDist

import numpy as np

from jaxgraph.backend.types import HostArray
from jaxgraph.inputs.messages import warn
from jaxgraph.sample import Sample
from jaxgraph.status import InputWarning

# Independent columns escape the warning in this share of fits.
_ESCAPES = 0.01
# Fewer edges than this mislead nobody. Real data show a correlation among so many columns already.
_FEWEST_EDGES, _CORNER = 10, 32
_ERRORS, _AT_ONCE = 3, 4096


def _correlations(sample: Sample, i: HostArray, j: HostArray) -> HostArray:
    if sample.correlation.size:
        return np.asarray(np.asarray(sample.correlation)[0, i, j])
    assert sample.rows is not None
    scores = np.asarray(sample.rows.scores[0])
    weights = sample.rows.sampling and sample.rows.sampling[0]
    return np.asarray(np.average(scores[:, i] * scores[:, j], 0, weights))


def warn_if_chance(
    sample: Sample, penalty: float, edges: Callable[[], tuple[HostArray, HostArray]]
) -> None:
    """Warn if no edge of one group's graph stands out, nor their number, nor any hub."""
    p, root = sample.scale.shape[-1], math.sqrt(max(float(np.asarray(sample.n)[0]) - 3, 1))
    pairs, normal = max(p * (p - 1) / 2, 1), NormalDist()
    bound = math.tanh(-normal.inv_cdf(_ESCAPES / 2 / pairs) / root)

    def stand_out(i: HostArray, j: HostArray) -> bool:
        blocks = (slice(first, first + _AT_ONCE) for first in range(0, len(i), _AT_ONCE))
        return any((np.abs(_correlations(sample, i[x], j[x])) > bound).any() for x in blocks)

    if stand_out(*np.triu_indices(min(p, _CORNER), 1)):
        return
    source, target = edges()
    expected = 2 * pairs * normal.cdf(-penalty * root)
    usual = _FEWEST_EDGES <= len(source) <= expected + _ERRORS * math.sqrt(expected)
    # A hub's many weak edges show in its degree, by a Chernoff bound for Poisson counts.
    degree, mean = np.bincount(np.r_[source, target, 0]).max(), 2 * len(source) / p
    usual = usual and degree * math.log(degree / mean) - degree + mean < math.log(p / _ESCAPES)
    if usual and not stand_out(source, target):
        warn(
            f"These {len(source):,} edges may all be chance: independent columns would give as "
            "many at this penalty, and no correlation stands out among so many pairs. For edges "
            "with an error rate, use THP.",
            InputWarning,
        )
