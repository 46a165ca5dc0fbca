"""The result of `DistributionChanges`."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np

from jaxgraph.inputs.reading.series import Index
from jaxgraph.results.base import Result, require_one_fit
from jaxgraph.results.segments import NaNUnlessCertified, segment_columns
from jaxgraph.runtime.padding import Layout, PerVariable
from jaxgraph.runtime.records import record, static
from jaxgraph.runtime.types import Array, HostArray, namespace
from jaxgraph.sample import Labels
from jaxgraph.signals.distribution.change import KINDS
from jaxgraph.signals.distribution.search import ByRow

if TYPE_CHECKING:
    import pandas as pd

# A variable is listed if it moved by this share of the most, and by so many standard errors.
_LISTED_SHARE, _LISTED_ERRORS, _MOST_LISTED = 0.5, 3, 5


@record
class DistributionChangesResult(Result):
    """Segments of rows, within each of which no change was found.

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
        require_one_fit(self, "locations()")
        return np.flatnonzero(np.asarray(self._surprise) > 0)

    def labels(self) -> Any:
        """Each row's segment, counted from 0, for use as `groups=`. It works under `jit` too."""
        xp = namespace(self._surprise)
        return (xp.asarray(self._surprise) > 0).cumsum(-1)

    def segments(self) -> "pd.DataFrame":
        """One row a segment: `start`, `stop` (exclusive) and `length`.

        For pandas data, `first` and `last` hold the index labels of its two ends.
        """
        import pandas as pd

        return pd.DataFrame(segment_columns(self.locations(), len(self._surprise), self._index))

    def changes(self) -> "pd.DataFrame":
        """One row a change: its `location`, `p_value`, `kind` and the `variables` that moved most.

        The kind is `"level"`, `"spread"` or `"dependence"`, whichever differs most plainly. The
        p-value allows for the whole search. For pandas data, `label` is the location's index label.
        """
        import pandas as pd

        places = self.locations()
        columns: dict[str, Any] = {"location": places}
        if self._index is not None:
            columns["label"] = self._index.labels[places]
        columns["p_value"] = np.exp(-np.asarray(self._surprise, float)[places])
        columns["kind"] = np.array(KINDS, object)[np.asarray(self._kind)[places]]
        movers = map(self._movers, np.asarray(self._moved)[places])
        return pd.DataFrame(columns | {"variables": np.fromiter(movers, object, len(places))})

    def _movers(self, errors: HostArray) -> tuple[Hashable, ...]:
        order = np.argsort(-errors, kind="stable")[:_MOST_LISTED]
        least = min(max(_LISTED_SHARE * errors.max(), _LISTED_ERRORS), errors.max())
        return tuple(self.variables[j] for j in order if errors[j] >= least)

    def _describe(self) -> str:
        return (
            f"n={len(self._surprise)}, p={len(self.variables)}, changes={len(self.locations())}, "
        )


setattr(DistributionChangesResult, "residual", NaNUnlessCertified())  # noqa: B010
