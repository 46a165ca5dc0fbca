"""One estimator on one data set, with one or two settings to vary."""

import dataclasses
from typing import Any, Generic, NamedTuple

import jax
import numpy as np

from jaxgraph._core.launch import as_array, is_traced, launched, namespace
from jaxgraph._core.numerics.arguments import typical
from jaxgraph._core.settings import matrices, numeric_names, usual_grid
from jaxgraph._core.status import InputError
from jaxgraph._core.types import AnyArray, Array, replace
from jaxgraph.data.sample import Sample
from jaxgraph.data.summary import Summary
from jaxgraph.select.estimator import DenseEstimator, Fit, GraphEstimator, finish
from jaxgraph.select.outcomes import Selection
from jaxgraph.select.search import warn_at_grid_end

Setting = str | tuple[str, str] | None


def _widest_float() -> Any:
    return jax.dtypes.canonicalize_dtype(float)


def _typical(penalty: Any) -> Any:
    return launched(typical)(penalty) if np.ndim(penalty) else penalty


def refuse_failures(scores: AnyArray) -> None:
    """Raise if no value has a score, since a choice among failures is no choice."""
    if not is_traced(scores) and not np.isfinite(scores).any():
        raise InputError(
            "Every value that was tried failed, so none can be chosen. Try larger penalties or "
            "more steps, and look for columns that are nearly constant or that repeat others."
        )


def _default_values(
    estimator: DenseEstimator, summary: Summary, setting: str, factors: AnyArray
) -> Any:
    """The paper's values, or some around the method's own choice."""
    usual, values = usual_grid(estimator)
    if setting == usual and values:
        return values
    if not setting.endswith("penalty"):
        raise ValueError(f"There is no default grid for {setting!r}; pass values=.")
    own = finish(replace(estimator, **{setting: None}), summary)
    sizes = {
        x: _typical(getattr(own, x)) for x in numeric_names(estimator) if x.endswith("penalty")
    }
    xp = namespace(sizes)
    size = xp.asarray(sizes[setting])
    centre = xp.where(size > 0, size, xp.stack(list(sizes.values())).max())
    matrix = matrices(estimator).get(setting)
    centre = centre if matrix is None else centre / xp.asarray(_typical(matrix))
    return centre * xp.array(factors, _widest_float())


def _checked(estimator: DenseEstimator, setting: str, values: Any) -> Array:
    if np.ndim(values) != 1 or not len(values):
        raise ValueError("values must be a sequence of one or more numbers, for each setting.")
    if not is_traced(values):
        for value in np.asarray(values):
            dataclasses.replace(estimator, **{setting: value})  # validates it
    values = namespace(values).asarray(values)
    return values if values.dtype == np.float32 else values.astype(_widest_float())  # type: ignore[no-any-return]


class Grid(NamedTuple, Generic[Fit]):
    """The values of each setting to try. Any other penalty of the estimator has been fixed."""

    estimator: GraphEstimator[Fit]
    summary: Summary
    axes: dict[str, Array]  # for a matrix of penalties, the values are factors on it

    @classmethod
    def of(
        cls,
        estimator: GraphEstimator[Fit],
        summary: Summary,
        setting: Setting,
        values: Any,
        *,
        most: int = 1,
    ) -> "Grid[Fit]":
        """Check the arguments, which may name at `most` so many settings."""
        setting = setting or (usual_grid(estimator)[0] if values is None else "penalty")
        names, numeric = (
            [setting] if isinstance(setting, str) else setting,
            numeric_names(estimator),
        )
        if not set(names) <= set(numeric) or not len(set(names)) == len(names) <= most:
            count = "one" if most == 1 else "one or two"
            raise ValueError(
                f"setting must be {count} of {', '.join(map(repr, numeric))}; got {setting!r}."
            )
        if "zeta" in names:
            if matrices(estimator):
                raise ValueError("zeta scales the default penalty. For a matrix, vary 'penalty'.")
            estimator = replace(estimator, penalty=None)
        each = [values] * len(names) if values is None or isinstance(setting, str) else values
        if len(each) != len(names):
            raise ValueError("values must have one sequence, or None, for each setting.")
        # Around the method's own choice: three steps to a halving, or for two settings one.
        factors = np.geomspace(4, 1 / 8, 16) if len(names) == 1 else np.geomspace(4, 1 / 32, 8)
        axes: dict[str, Array] = {}
        for name, own in zip(names, each, strict=True):
            own = _default_values(estimator, summary, name, factors) if own is None else own
            axes[name] = _checked(estimator, name, own)
        return cls(estimator._settled(summary, names), summary, axes)

    @property
    def sample(self) -> Sample:
        """The standardised data."""
        return self.summary.sample

    @property
    def of_penalty(self) -> bool:
        """Whether only penalties vary."""
        return all(name.endswith("penalty") for name in self.axes)

    @property
    def points(self) -> Array:
        """(points, settings) every combination, with the last setting changing fastest."""
        xp = namespace(self.axes)
        mesh = xp.meshgrid(*self.axes.values(), indexing="ij")
        return xp.stack([own.ravel() for own in mesh], 1)  # type: ignore[no-any-return]

    @property
    def estimators(self) -> list[GraphEstimator[Fit]]:
        """One estimator for each point."""
        return [self.at(point) for point in self.points]

    def sparsest_first(self) -> "Grid[Fit]":
        """Order the values as a path is walked."""
        xp, items = namespace(self.axes), self.axes.items()
        return self._replace(
            axes={x: xp.sort(own)[:: 1 if x == "alpha" else -1] for x, own in items}
        )

    def first(self, count: int) -> "Grid[Fit]":
        """Only so many values of each setting."""
        return self._replace(axes={name: own[:count] for name, own in self.axes.items()})

    def at(self, point: Array) -> GraphEstimator[Fit]:
        """The estimator at this point."""
        values = dict(zip(self.axes, point, strict=True))
        for name in values.keys() & (given := matrices(self.estimator)):
            xp = namespace(given[name], point)
            finite = xp.isfinite(matrix := xp.asarray(given[name]))
            values[name] = xp.where(finite, xp.where(finite, matrix, 0) * values[name], matrix)
        return replace(self.estimator, **values)

    def choose(self, criterion: str, scores: Any, index: Any) -> Selection[Fit]:
        """Fit at `points[index]`, with a warning if a better value may lie off the grid."""
        points = namespace(self.axes, index).asarray(self.points)
        estimator = self.at(best := points[index])
        fit = finish(estimator, self.summary)
        if not is_traced(fit, best, self.axes):
            axes = zip(best, self.axes.values(), strict=True)
            varied = [(value, own) for value, own in axes if len(own) > 1]
            densest = any(value == own[-1] != 0 for value, own in varied)
            sparsest = any(value == own[0] for value, own in varied)
            warn_at_grid_end(densest or (sparsest and any(x.nnz for x in fit._weights())))
        alone = 0 if len(self.axes) == 1 else slice(None)
        return Selection(
            setting=tuple(self.axes)[alone],
            criterion=criterion,
            values=as_array(points[:, alone]),
            scores=as_array(scores),
            best=as_array(best[alone]),
            estimator=estimator,
            fit=fit,
        )
