"""One estimator on one data set, with a setting to vary."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxgraph.backend.records import replace
from jaxgraph.backend.types import Array
from jaxgraph.estimators import interface
from jaxgraph.estimators.base import GraphEstimator
from jaxgraph.inputs.settings import numeric_names, tuned_names
from jaxgraph.inputs.summarising.summary import Summary
from jaxgraph.launch.concrete import is_traced, namespace
from jaxgraph.launch.devices import as_array
from jaxgraph.results.graph import GraphResult
from jaxgraph.sample import Sample
from jaxgraph.select.outcomes import Selection
from jaxgraph.stages.search import warn_at_grid_end
from jaxgraph.status import InputError

# The default grid runs from 4 times the method's own choice to an eighth of it, three to a halving.
_AROUND_OWN_CHOICE = np.geomspace(4, 1 / 8, 16).tolist()


def _widest_float() -> Any:
    return jax.dtypes.canonicalize_dtype(float)


def _typical(matrix: Any) -> Any:
    """The median of the penalties that neither free a pair nor forbid it; 1 if there are none."""
    matrix = (xp := namespace(matrix)).asarray(matrix)
    counted = (matrix > 0) & xp.isfinite(matrix) & ~np.eye(len(matrix), dtype=bool)
    return xp.nanmedian(xp.where(counted, matrix, xp.where(counted.any(), np.nan, 1)))


def settle(
    estimator: GraphEstimator[GraphResult], summary: Summary, keep: str | None = None
) -> GraphEstimator[GraphResult]:
    """Fix every self-tuned penalty but `keep` at its value on all the data."""
    free = [name for name in tuned_names(estimator) if getattr(estimator, name) is None]
    if not any(name != keep and name.endswith("penalty") for name in free):
        return estimator
    fit = interface.fit(estimator, summary)
    return replace(estimator, **{name: getattr(fit, name) for name in free if name != keep})


def refuse_failures(scores: Array) -> None:
    """Raise if no value has a score, since a choice among failures is no choice."""
    if not is_traced(scores) and not np.isfinite(scores).any():
        raise InputError(
            "Every value that was tried failed, so none can be chosen. Try larger penalties or "
            "more steps, and look for columns that are nearly constant or that repeat others."
        )


class Grid(NamedTuple):
    """The values of `setting` to try. Any other penalty of the estimator has been fixed."""

    estimator: GraphEstimator[GraphResult]
    summary: Summary
    setting: str
    values: Array
    matrix: Any = None  # the estimator's own matrix of penalties, on which the values are factors

    @classmethod
    def of(
        cls,
        estimator: GraphEstimator[GraphResult],
        summary: Summary,
        setting: str | None,
        values: Any,
    ) -> "Grid":
        """Check the arguments. With no `values`, use the paper's or some around the default."""
        usual, usual_values = interface.usual_grid(estimator)
        setting = setting or (usual if values is None else "penalty")
        numeric = numeric_names(estimator)
        if setting not in numeric:
            raise ValueError(
                f"setting must be one of {', '.join(map(repr, numeric))}; got {setting!r}."
            )
        if setting == "zeta":
            estimator = replace(estimator, penalty=None)
        matrix = given if np.ndim(given := getattr(estimator, setting)) == 2 else None
        if values is None and setting == usual and usual_values:
            values = usual_values
        elif values is None:
            if not setting.endswith("penalty"):
                raise ValueError(f"There is no default grid for {setting!r}; pass values=.")
            own = interface.fit(replace(estimator, **{setting: None}), summary)
            sizes = {name: getattr(own, name) for name in numeric if name.endswith("penalty")}
            xp = namespace(sizes)
            size = xp.asarray(sizes[setting])
            centre = xp.where(size > 0, size, xp.stack(list(sizes.values())).max())
            values = centre * xp.array(_AROUND_OWN_CHOICE, _widest_float())
            values = values if matrix is None else values / _typical(matrix)
        if np.ndim(values) != 1 or not len(values):
            raise ValueError("values must be a sequence of one or more numbers.")
        if not is_traced(values):
            for value in np.asarray(values):
                dataclasses.replace(estimator, **{setting: value})  # validates it
        values = namespace(values).asarray(values)
        values = values if values.dtype == np.float32 else values.astype(_widest_float())
        return cls(settle(estimator, summary, setting), summary, setting, values, matrix)

    @property
    def sample(self) -> Sample:
        """The standardised data."""
        return self.summary.sample

    @property
    def of_penalty(self) -> bool:
        """Whether the setting is a penalty."""
        return self.setting.endswith("penalty")

    @property
    def estimators(self) -> list[GraphEstimator[GraphResult]]:
        """One estimator for each value."""
        return [self.at(value) for value in self.values]

    def sparsest_first(self) -> "Grid":
        """Order the values as a path is walked."""
        return self._replace(
            values=namespace(self.values).sort(self.values)[:: 1 if self.setting == "alpha" else -1]
        )

    def at(self, value: Array) -> GraphEstimator[GraphResult]:
        """The estimator with this value."""
        if self.matrix is not None:
            matrix = (xp := namespace(self.matrix, value)).asarray(self.matrix)
            finite = xp.isfinite(matrix)
            value = xp.where(finite, xp.where(finite, matrix, 0) * xp.asarray(value), matrix)
        return replace(self.estimator, **{self.setting: value})

    def choose(self, criterion: str, scores: Array, index: Array) -> Selection:
        """Fit at `values[index]`, with a warning if a better value may lie off the grid."""
        best = as_array(namespace(self.values, index).asarray(self.values)[index])
        estimator = self.at(best)
        fit = interface.fit(estimator, self.summary)
        has_edges = namespace(fit.precision).asarray(fit.adjacency).any()
        at_end = (index == len(scores) - 1) | ((index == 0) & has_edges)
        warn_at_grid_end(at_end & (len(scores) > 1))
        return Selection(
            setting=self.setting,
            criterion=criterion,
            values=as_array(self.values),
            scores=as_array(scores),
            best=best,
            estimator=estimator,
            fit=fit,
        )
