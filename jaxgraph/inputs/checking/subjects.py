"""Warn of subjects whose series should not be pooled as they are."""

import numpy as np

from jaxgraph.inputs.messages import warn
from jaxgraph.inputs.reading.arrays import count_levels
from jaxgraph.runtime.types import AnyArray, HostArray
from jaxgraph.sample import MOST_LEVELS
from jaxgraph.status import InputWarning

_SCALE_RATIO = 10  # subjects further apart than this are pooled only with a warning

# Baselines matter from this share of the variance. They are plain at this many times what the drift
# within subjects explains; a random walk reaches 4.
_BASELINE_SHARE, _BEYOND_DRIFT, _FEWEST_IN_HALF = 0.25, 12, 2


def warn_if_scales_differ(scales: AnyArray, where: str) -> None:
    """Warn if a few subjects would outweigh the rest."""
    if scales.max() > _SCALE_RATIO * scales.min():
        warn(
            f"The subjects{where} have scales from {scales.min():.3g} to {scales.max():.3g}, so "
            "the largest will dominate. Consider center='subject', scale_subjects=True.",
            InputWarning,
        )


def warn_if_baselines_differ(centred: HostArray, where: str) -> None:
    """Warn if (subjects, times, p) values owe much of their variance to the subjects' own means."""
    filled, half = np.nan_to_num(centred.astype(float)), centred.shape[1] // 2
    if half < _FEWEST_IN_HALF:
        return
    between, total = (filled.mean(1) ** 2).mean(0), (filled**2).mean((0, 1)) + 1e-300
    # Slow noise parts the subjects' means too, but parts the two halves of a series about as far.
    drift = ((filled[:, :half].mean(1) - filled[:, half:].mean(1)) ** 2).mean(0) / 4
    share = np.median(between / total)
    if share > max(_BASELINE_SHARE, _BEYOND_DRIFT * np.median(drift / total)):
        warn(
            f"The subjects{where} have baselines of their own, which make up {share:.0%} of the "
            "variance and will decide the graph. Use center='subject' to remove them.",
            InputWarning,
        )


def warn_if_ordinal(rows: HostArray, where: str) -> None:
    """Warn that centring blurs the levels of ordered answers."""
    if (count_levels(rows) <= MOST_LEVELS).any():
        warn(
            f"Centring blurs the levels of the ordinal columns{where}, so MatrixGraphs takes them "
            "as continuous. For polychoric correlations, use GroupGraphicalLasso with subjects=.",
            InputWarning,
        )
