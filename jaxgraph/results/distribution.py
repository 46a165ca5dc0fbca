"""The result of `DistributionChanges`."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np

from jaxgraph._core.launch import is_traced, namespace
from jaxgraph._core.status import InputWarning, warn
from jaxgraph._core.types import Array, HostArray, Layout, PerVariable, record, static
from jaxgraph.data.sample import Labels
from jaxgraph.data.series import Index, as_given, given_positions
from jaxgraph.results.base import Result, require_one_fit
from jaxgraph.results.segments import NaNUnlessCertified, segment_columns
from jaxgraph.series.distribution.search import ByRow
from jaxgraph.series.distribution.stretch import KINDS

if TYPE_CHECKING:
    import pandas as pd


@record
class DistributionChangesResult(Result):
    """Segments of rows, within each of which no change was found.

    Positions refer to the rows as they were given, and are listed in time order.

    Attributes:
        autocorrelation: (p,) the dependence between neighbouring rows that was allowed for.
        residual: NaN, since the search proves nothing.
    """

    autocorrelation: PerVariable
    _surprise: ByRow  # −log p at the first row of each new segment, and otherwise 0
    _kind: ByRow
    _moved: Annotated[Array, Layout("np")]
    _certified: Array | None = None
    _index: Index | None = static(default=None)
    _labels: Labels = static(default=Labels())

    @property
    def variables(self) -> tuple[Hashable, ...]:
        """The variables' names, or else their positions."""
        return self._labels.variables or tuple(range(self._moved.shape[-1]))

    def locations(self) -> HostArray:
        """The 0-based position at which each new segment starts."""
        return given_positions(self._index, self._places())

    def _places(self) -> HostArray:
        """The changes' places in time, which is the order of the private arrays."""
        require_one_fit(self, "locations()")
        return np.flatnonzero(np.asarray(self._surprise) > 0)

    def labels(self) -> Any:
        """Each row's segment, counted from 0, for use as `groups=`. It works under `jit` too."""
        starts = namespace(self._surprise).asarray(self._surprise) > 0
        return as_given(self._index, starts.cumsum(-1))

    def segments(self) -> "pd.DataFrame":
        """One row a segment: `start`, `stop` (exclusive) and `length`.

        For pandas data, `first` and `last` hold the index labels of its two ends. `stop` is
        the next segment's `start`, or n, so the two make a slice only of rows in time order.
        """
        import pandas as pd

        return pd.DataFrame(segment_columns(self._places(), len(self._surprise), self._index))

    def changes(self) -> "pd.DataFrame":
        """One row a change: its `location`, `p_value`, `kind` and the `variables` that moved most.

        The kind is `"level"`, `"spread"` or `"dependence"`, whichever differs most plainly. The
        p-value allows for the whole search. For pandas data, `label` is the location's index label.
        """
        import pandas as pd

        places, given = self._places(), self.locations()
        columns: dict[str, Any] = {"location": given}
        if self._index is not None:
            columns["label"] = self._index.labels[given]
        columns["p_value"] = np.exp(-np.asarray(self._surprise, float)[places])
        columns["kind"] = np.array(KINDS, object)[np.asarray(self._kind)[places]]
        movers = map(self._movers, np.asarray(self._moved)[places])
        return pd.DataFrame(columns | {"variables": np.fromiter(movers, object, len(places))})

    def _movers(self, errors: HostArray) -> tuple[Hashable, ...]:
        """Up to 5 that moved by 3 standard errors and half as far as any, or else the furthest."""
        order = np.argsort(-errors, kind="stable")[:5]
        least = min(max(0.5 * errors.max(), 3), errors.max())
        return tuple(self.variables[j] for j in order if errors[j] >= least)

    def _describe(self) -> str:
        return (
            f"n={len(self._surprise)}, p={len(self.variables)}, changes={len(self.locations())}, "
        )


def warn_if_too_smooth(fit: DistributionChangesResult) -> None:
    """Warn if a finished fit has cut strongly dependent rows into short segments."""
    if is_traced(fit) or not (count := len(fit.locations())):
        return
    autocorrelation = np.asarray(fit.autocorrelation).mean()
    # Under so much dependence, segments of under 50 rows on average may be due to it alone.
    if autocorrelation > 0.65 and len(fit._surprise) < 50 * (count + 1):
        warn(
            f"Neighbouring rows have an autocorrelation of {autocorrelation:.2f}, and the segments "
            "found are short. In smooth signals, such as band-passed fMRI, no filter removes all "
            "that dependence, so these changes are probably false. Fit the signal as it was "
            "before it was smoothed.",
            InputWarning,
        )


setattr(DistributionChangesResult, "residual", NaNUnlessCertified())  # noqa: B010
