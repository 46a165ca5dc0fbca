"""One estimator on one data set, with a setting to vary."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxgraph.core.records import record, replace, static
from jaxgraph.core.types import Array, is_traced
from jaxgraph.inputs.groups import Dataset
from jaxgraph.select._search import warn_at_grid_end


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
    estimator: Any
    fit: Any

    def __repr__(self) -> str:
        best = "traced" if is_traced(self.best) else np.round(np.asarray(self.best, float), 6)
        return f"Selection({self.setting}={best} by {self.criterion}, fit={self.fit})"


def read(estimator: Any, data: Any, groups: Any) -> Dataset:
    """The data, as this graph estimator reads them."""
    if not hasattr(estimator, "_read") or isinstance(estimator, type):
        raise TypeError(
            f"A graph estimator is needed, such as jaxgraph.TIGER(); got {estimator!r}."
        )
    return estimator._read(data, groups)


def settle(estimator: Any, dataset: Dataset, keep: str | None = None) -> Any:
    """Fix every self-tuned penalty but `keep` at its value on all the data."""
    free = [name for name in estimator._tuned if getattr(estimator, name) is None]
    if not any(name != keep and name.endswith("penalty") for name in free):
        return estimator
    fit = estimator._fit(dataset)
    return replace(estimator, **{name: getattr(fit, name) for name in free if name != keep})


class Grid(NamedTuple):
    """The estimator has nothing left to tune but `setting`."""

    estimator: Any
    dataset: Dataset
    setting: str
    values: Array

    @classmethod
    def of(cls, estimator: Any, data: Any, groups: Any, setting: str | None, values: Any) -> "Grid":
        """By default, the paper's grid, or else one around the method's own choice."""
        dataset = read(estimator, data, groups)
        usual, usual_values = estimator._usual_grid
        setting = setting or (usual if values is None else "penalty")
        numeric = [f.name for f in dataclasses.fields(estimator) if "range" in f.metadata]
        if setting not in numeric:
            raise ValueError(
                f"setting must be one of {', '.join(map(repr, numeric))}; got {setting!r}."
            )
        if setting == "zeta":
            estimator = replace(estimator, penalty=None)
        if values is None and setting == usual and usual_values:
            values = usual_values
        elif values is None:
            if not setting.endswith("penalty"):
                raise ValueError(f"There is no default grid for {setting!r}; pass values=.")
            own = replace(estimator, **{setting: None})._fit(dataset)
            sizes = [getattr(own, name) for name in numeric if name.endswith("penalty")]
            centre = jnp.where(
                getattr(own, setting) > 0, getattr(own, setting), jnp.stack(sizes).max()
            )
            values = centre * jnp.geomspace(4, 1 / 8, 16)
        if np.ndim(values) != 1 or not len(values):
            raise ValueError("values must be a sequence of one or more numbers.")
        if not is_traced(values):
            for value in values:
                dataclasses.replace(estimator, **{setting: value})  # validates it
        values = jnp.asarray(values) * 1.0
        return cls(settle(estimator, dataset, setting), dataset, setting, values)

    def sparsest_first(self) -> "Grid":
        """Order the values as a path is walked."""
        return self._replace(values=jnp.sort(self.values, descending=self.setting != "alpha"))

    def at(self, value: Array) -> Any:
        """The estimator with this value."""
        return replace(self.estimator, **{self.setting: value})

    def choose(self, criterion: str, scores: Array, index: Array) -> Selection:
        """Fit at `values[index]`, with a warning if a better value may lie off the grid."""
        estimator = self.at(self.values[index])
        fit = estimator._fit(self.dataset)
        at_end = (index == len(scores) - 1) | ((index == 0) & fit.adjacency.any())
        warn_at_grid_end(at_end & (len(scores) > 1))
        return Selection(
            setting=self.setting,
            criterion=criterion,
            values=self.values,
            scores=scores,
            best=self.values[index],
            estimator=estimator,
            fit=fit,
        )
