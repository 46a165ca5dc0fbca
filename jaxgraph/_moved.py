"""Classes that released pickles name by a module in which they no longer live."""

import importlib
import sys
from types import ModuleType

# The old module, the present one, and the classes that moved.
_MOVED = (
    ("core.lists", "numerics.lists", "Lists"),
    ("core.sample", "sample", "Labels Recipe Rows"),
    ("core.status", "status", "ConvergenceWarning InputError InputWarning SelectionWarning Status"),
    ("estimators.case", "results.regression", "CASEResult"),
    ("estimators.change_points", "results.segments", "ChangePointsResult SaRaResult"),
    ("estimators.graph_result", "results.graph", "GraphResult NodewiseResult"),
    ("estimators.hgsl", "results.regression", "HGSLResult"),
    ("estimators.joint_lasso", "results.penalized", "FusedResult GroupResult"),
    ("estimators.matrix_graphs", "results.matrix", "MatrixResult"),
    ("estimators.mpe", "results.penalized", "ConstrainedResult MPEResult"),
    ("estimators.thp", "results.tests", "EdgeTest"),
    ("estimators.thp", "results.thp", "THPResult"),
    ("inputs.groups", "inputs.reading.groups", "Roles"),
    ("inputs.moments", "inputs.reading.moments", "Moments"),
    ("inputs.regression", "inputs.reading.series", "Index"),
    ("inputs.series", "inputs.reading.series", "Index"),
    ("results.weighted", "results.temporal", "TemporalResult"),
    ("select._choose", "select.outcomes", "Bootstrap"),
    ("select._grid", "select.outcomes", "Selection"),
    ("select._tune", "select.outcomes", "Tuning"),
    ("solvers.constrained_l1", "solvers.constrained.constrained_l1", "ConstrainedSolution"),
    ("solvers.least_squares", "solvers.nodewise.least_squares", "LeastSquaresSolution"),
    (
        "solvers.penalized_likelihood",
        "solvers.likelihood.penalized_likelihood",
        "LikelihoodSolution",
    ),
    ("solvers.likelihood._problem", "solvers.likelihood.problem", "LikelihoodSolution"),
    ("solvers.penalties", "solvers.likelihood.penalties", "FusedPenalty SparseGroupPenalty"),
    ("solvers.sqrt_lasso", "solvers.nodewise.sqrt_lasso", "SqrtLassoSolution"),
)


def keep_old_names() -> None:
    """Let `pickle` find each class under its old module. Call it once all modules are imported."""
    sys.modules.setdefault("jaxgraph.core", ModuleType("jaxgraph.core"))  # the parent of some
    for old, new, names in _MOVED:
        home = sys.modules.setdefault(f"jaxgraph.{old}", ModuleType(f"jaxgraph.{old}"))
        for name in names.split():
            setattr(home, name, getattr(importlib.import_module(f"jaxgraph.{new}"), name))
