"""The results of the change-point methods."""

from typing import TYPE_CHECKING

import numpy as np

from jaxgraph.core.records import record, static
from jaxgraph.core.types import Array, HostArray
from jaxgraph.inputs.regression import Index
from jaxgraph.results.base import Result, require_one_fit

if TYPE_CHECKING:
    import pandas as pd


@record
class SegmentResult(Result):
    """A piecewise constant mean.

    Attributes:
        mean: (n,). Across a gap it keeps the level on the gap's left.
        jumps: (n − 1,), `mean[i + 1] − mean[i]`.
        noise: The noise's standard deviation, as given or estimated.
    """

    mean: Array
    jumps: Array
    noise: Array
    _index: Index | None = static(default=None)

    def locations(self) -> HostArray:
        """The 0-based position at which each new segment starts."""
        require_one_fit(self, "locations()")
        return np.flatnonzero(np.abs(np.asarray(self.jumps)) > 0) + 1

    def segments(self) -> "pd.DataFrame":
        """One row a segment: `start`, `stop` (exclusive), `length`, `mean` and the `jump` into it.

        For a pandas series, `first` and `last` hold the index labels of its two ends.
        """
        import pandas as pd

        changes = self.locations()
        start, stop = np.append(0, changes), np.append(changes, len(self.mean))
        columns = {"start": start, "stop": stop, "length": stop - start}
        if self._index is not None:
            columns |= {"first": self._index.labels[start], "last": self._index.labels[stop - 1]}
        jump = np.append(np.nan, np.asarray(self.jumps)[changes - 1])
        return pd.DataFrame({**columns, "mean": np.asarray(self.mean)[start], "jump": jump})

    def _describe(self) -> str:
        return f"n={len(self.mean)}, changes={len(self.locations())}, noise={self.noise:.3g}, "


@record
class ChangePointsResult(SegmentResult):
    """A piecewise constant mean, with the `sparsity` and `min_jump` that were used."""

    sparsity: Array
    min_jump: Array


@record
class SaRaResult(SegmentResult):
    """A piecewise constant mean, with the `bandwidth` and `threshold` that were used."""

    bandwidth: Array
    threshold: Array
