"""One estimator on one data set, with a setting to vary."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxgraph.estimators import interface
from jaxgraph.estimators.base import GraphEstimator
from jaxgraph.inputs.settings import numeric_names
from jaxgraph.inputs.summarising.summary import Summary
from jaxgraph.results.graph import GraphResult
from jaxgraph.runtime.records import replace
from jaxgraph.runtime.types import Array, is_traced
from jaxgraph.sample import Sample
from jaxgraph.select.outcomes import Selection
from jaxgraph.status import InputError
from jaxgraph.tuning.search import warn_at_grid_end

# The default grid runs from 4 times the method's own choice to an eighth of it, three to a halving.
_AROUND_OWN_CHOICE = np.geomspace(4, 1 / 8, 16).tolist()


def settle(
    estimator: GraphEstimator[GraphResult], summary: Summary, keep: str | None = None
) -> GraphEstimator[GraphResult]:
    """Fix every self-tuned penalty but `keep` at its value on all the data."""
    free = [name for name in interface.traits(estimator).tuned if getattr(estimator, name) is None]
    if not any(name != keep and name.endswith("penalty") for name in free):
        return estimator
    fit = interface.fit(estimator, summary)
    return replace(estimator, **{name: getattr(fit, name) for name in free if name != keep})


def refuse_failures(scores: Array) -> None:
    """Raise if no value has a score, since a choice among failures is no choice."""
    if not is_traced(scores) and not jnp.isfinite(scores).any():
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

    @classmethod
    def of(
        cls,
        estimator: GraphEstimator[GraphResult],
        summary: Summary,
        setting: str | None,
        values: Any,
    ) -> "Grid":
        """Check the arguments. With no `values`, use the paper's or some around the default."""
        usual, usual_values = interface.traits(estimator).usual_grid
        setting = setting or (usual if values is None else "penalty")
        numeric = numeric_names(estimator)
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
            own = interface.fit(replace(estimator, **{setting: None}), summary)
            sizes = [getattr(own, name) for name in numeric if name.endswith("penalty")]
            centre = jnp.where(
                getattr(own, setting) > 0, getattr(own, setting), jnp.stack(sizes).max()
            )
            values = centre * jnp.array(_AROUND_OWN_CHOICE)
        if np.ndim(values) != 1 or not len(values):
            raise ValueError("values must be a sequence of one or more numbers.")
        if not is_traced(values):
            for value in values:
                dataclasses.replace(estimator, **{setting: value})  # validates it
        values = jnp.asarray(values) * 1.0
        return cls(settle(estimator, summary, setting), summary, setting, values)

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
        return self._replace(values=jnp.sort(self.values, descending=self.setting != "alpha"))

    def at(self, value: Array) -> GraphEstimator[GraphResult]:
        """The estimator with this value."""
        return replace(self.estimator, **{self.setting: value})

    def choose(self, criterion: str, scores: Array, index: Array) -> Selection:
        """Fit at `values[index]`, with a warning if a better value may lie off the grid."""
        estimator = self.at(self.values[index])
        fit = interface.fit(estimator, self.summary)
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
