"""Pickles. Each holds a class's lasting name, a version and its fields, so that classes may move.

To change a stored class, raise `VERSION` and add a step to `_STEPS`. A new field with a default
needs neither. Versions 1 to 4 named their classes by module, and held named tuples by position.
"""

import copyreg
import dataclasses
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

import jaxgraph
from jaxgraph._core.numerics.lists import Lists
from jaxgraph.data.dataset import Coding, Roles
from jaxgraph.data.sample import CorrelationMethod, Labels, Rows
from jaxgraph.data.series import Index
from jaxgraph.data.trait import Members
from jaxgraph.inference.moderation import Values
from jaxgraph.inference.sparse_comparison import SignificantPairs
from jaxgraph.inference.tiles import Residuals
from jaxgraph.select.outcomes import Bootstrap, Selection, Stability, Tuning
from jaxgraph.solvers.case.case import CASESolution, Screening
from jaxgraph.solvers.constrained.constrained_l1 import ConstrainedSolution
from jaxgraph.solvers.latent.sparse_minus_low_rank import LatentSolution
from jaxgraph.solvers.likelihood.majorize_minimize import ConcaveSolution
from jaxgraph.solvers.likelihood.problem import LikelihoodSolution
from jaxgraph.solvers.nodewise.debiased import DebiasedEstimates, EdgeStatistics
from jaxgraph.solvers.nodewise.least_squares import LeastSquaresSolution
from jaxgraph.solvers.nodewise.mixed_design import Columns
from jaxgraph.solvers.nodewise.sqrt_lasso import SqrtLassoSolution
from jaxgraph.solvers.segmentation.steps import Steps

Fields = dict[str, Any]

VERSION = 5

_EXPORTED = [
    getattr(module, name)
    for module in (jaxgraph, jaxgraph.results, jaxgraph.solvers)
    for name in module.__all__
]
_RETURNED = [Bootstrap, Selection, Stability, Tuning, CASESolution, ConcaveSolution, EdgeStatistics]
_RETURNED += [ConstrainedSolution, LatentSolution, LeastSquaresSolution, LikelihoodSolution]
_RETURNED += [Screening, SqrtLassoSolution, Steps]
_HELD = [Coding, Columns, CorrelationMethod, DebiasedEstimates, Index, Labels, Lists, Members]
_HELD += [Residuals, Roles, Rows, SignificantPairs, Values]
_CLASSES: dict[str, Any] = {x.__name__: x for x in _EXPORTED + _RETURNED + _HELD}

_OLD_NAMES = {"Recipe": "CorrelationMethod", "Evidence": "DebiasedEstimates"}
_OLD_MODULES = """
    core.lists core.sample core.status estimators.case estimators.change_points
    estimators.graph_result estimators.graphical_lasso estimators.hgsl estimators.joint_lasso
    estimators.matrix_graphs estimators.mpe estimators.thp inference.edge_tests inputs.groups
    inputs.moments inputs.reading.groups inputs.reading.moments inputs.reading.series
    inputs.reading.trait inputs.regression inputs.series numerics.lists results.latent
    results.weighted sample select._choose select._grid select._tune signals.regression.case
    signals.regression.rounds signals.series.steps solvers.constrained_l1 solvers.least_squares
    solvers.likelihood._problem solvers.majorize_minimize solvers.nodewise.families
    solvers.penalized_likelihood solvers.penalties solvers.sqrt_lasso stages.listed_comparison
    status
"""


def _with_plain_names(fields: Fields) -> Fields:
    renamed = {
        "recipe": "method",
        "_recipe": "_method",
        "_evidence": "_debiased",
        "shortfall": "variance_correction",
    }
    return {renamed.get(name, name): value for name, value in fields.items()}


# What brings the fields of each version up to the next. The first three only lacked some.
_STEPS: dict[int, Callable[[Fields], Fields]] = {4: _with_plain_names}


def _migrated(cls: Any, version: int, fields: Fields) -> Fields:
    if version > VERSION:
        raise ValueError(f"A later release of jaxgraph stored this {cls.__name__}. Upgrade.")
    for step in range(version, VERSION):
        fields = _STEPS[step](fields)
    declared = dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ()
    return {x.name: x.default for x in declared if x.default is not dataclasses.MISSING} | fields


def restore(name: str, version: int, fields: Fields) -> Any:
    """Open a pickle. Every one names this function, so it may never move."""
    cls = _class_named(name)
    fields = _migrated(cls, version, fields)
    if issubclass(cls, tuple):
        return cls(**fields)
    restored = object.__new__(cls)
    vars(restored).update(fields)
    return restored


def _store(value: Any) -> tuple[Any, ...]:
    fields = value._asdict() if hasattr(value, "_asdict") else vars(value)
    return restore, (type(value).__name__, VERSION, fields)


def _restore_unversioned(value: Any, fields: Fields) -> None:
    """For versions 1 to 4. A user's own estimator keeps its fields as it stored them."""
    ours = type(value) in _CLASSES.values()
    vars(value).update(_migrated(type(value), 4 if ours else VERSION, fields))


def _class_named(name: str) -> Any:
    if (found := _CLASSES.get(_OLD_NAMES.get(name, name))) is None:
        raise AttributeError(name)
    return found


for _class in _CLASSES.values():
    if dataclasses.is_dataclass(_class):
        _class.__setstate__ = _restore_unversioned  # type: ignore[union-attr]
    if dataclasses.is_dataclass(_class) or hasattr(_class, "_asdict"):
        copyreg.pickle(_class, _store)

for _name in _OLD_MODULES.split():
    _path = "jaxgraph"
    for _part in _name.split("."):
        _path += f".{_part}"
        _module = sys.modules.setdefault(_path, ModuleType(_path))
    _module.__getattr__ = _class_named  # type: ignore[method-assign]
