"""Private: what the functions of `jaxgraph.select` return."""

from typing import TYPE_CHECKING

import numpy as np

from jaxgraph.core.records import record, static
from jaxgraph.core.sample import Labels
from jaxgraph.core.types import Array, is_traced
from jaxgraph.estimators.base import GraphEstimator
from jaxgraph.results.graph import GraphResult
from jaxgraph.results.tables import frequency_table

if TYPE_CHECKING:
    import pandas as pd


@record
class Selection:
    """The choice of one setting.

    Attributes:
        setting: The name of the setting.
        criterion: What `scores` measure.
        values: The values tried, from the sparsest graph to the densest.
        scores: One for each value; infinite where a fit failed.
        best: The value chosen.
        estimator: The estimator with that value.
        fit: Its fit to all the data.
    """

    setting: str = static()
    criterion: str = static()
    values: Array
    scores: Array
    best: Array
    estimator: GraphEstimator[GraphResult]
    fit: GraphResult

    def __repr__(self) -> str:
        best = "traced" if is_traced(self.best) else np.round(np.asarray(self.best, float), 6)
        return f"Selection({self.setting}={best} by {self.criterion}, fit={self.fit})"


@record
class Bootstrap:
    """How often each edge came back.

    Attributes:
        frequency: Shaped like `fit.precision`: the share of converged resamples with the edge.
        converged: The share of resamples whose fits converged.
        fit: The fit to all the data.
    """

    frequency: Array
    converged: Array
    fit: GraphResult

    def edges(self, threshold: float = 0.5) -> "pd.DataFrame":
        """A table of the edges found more often than `threshold`, most frequent first."""
        labels = Labels(self.fit.variables, self.fit.groups)
        return frequency_table(np.asarray(self.frequency), threshold, labels)

    def __repr__(self) -> str:
        return f"Bootstrap(fit={self.fit})"


@record
class Tuning:
    """Learned penalties.

    Attributes:
        estimator: The estimator with the penalties that had the lowest loss.
        fit: Its fit to the training data.
        losses: The held-out negative log-likelihood of a row, at each step.
    """

    estimator: GraphEstimator[GraphResult]
    fit: GraphResult
    losses: Array

    def __repr__(self) -> str:
        return f"Tuning(steps={len(self.losses)}, fit={self.fit})"
