"""Sparse conditional-dependence graphs, edge tests and change points, in JAX."""

import importlib
from types import ModuleType

from jaxgraph import metrics, parallel, results, select, simulate, solvers, transforms
from jaxgraph._core.status import (
    ConvergenceWarning,
    InputError,
    InputWarning,
    SelectionWarning,
    Status,
)
from jaxgraph.data.dataset import Moments
from jaxgraph.estimators.case import CASE
from jaxgraph.estimators.change_points import ChangePoints, SaRa
from jaxgraph.estimators.custom import CustomEstimator
from jaxgraph.estimators.distribution_changes import DistributionChanges
from jaxgraph.estimators.graphical_lassos import (
    FusedGraphicalLasso,
    GraphicalLasso,
    GroupGraphicalLasso,
)
from jaxgraph.estimators.hgsl import HGSL
from jaxgraph.estimators.latent import LatentGraphicalLasso
from jaxgraph.estimators.matrix_graphs import MatrixGraphs
from jaxgraph.estimators.mixed import MixedGraph
from jaxgraph.estimators.mpe import CLIME, MPE
from jaxgraph.estimators.temporal import TemporalGraph
from jaxgraph.estimators.thp import THP
from jaxgraph.estimators.tiger import TIGER

__version__ = "0.4.0"

__all__ = [
    "CASE",
    "CLIME",
    "HGSL",
    "MPE",
    "THP",
    "TIGER",
    "ChangePoints",
    "ConvergenceWarning",
    "CustomEstimator",
    "DistributionChanges",
    "FusedGraphicalLasso",
    "GraphicalLasso",
    "GroupGraphicalLasso",
    "InputError",
    "InputWarning",
    "LatentGraphicalLasso",
    "MatrixGraphs",
    "MixedGraph",
    "Moments",
    "SaRa",
    "SelectionWarning",
    "Status",
    "TemporalGraph",
    "metrics",
    "parallel",
    "results",
    "select",
    "simulate",
    "solvers",
    "transforms",
]

importlib.import_module("jaxgraph._stored")  # last, since it lists the names above


def __getattr__(name: str) -> ModuleType:
    """`plot` and `sklearn` need extras, so they load on first use."""
    if name not in ("plot", "sklearn"):
        raise AttributeError(f"module 'jaxgraph' has no attribute {name!r}")
    try:
        return importlib.import_module(f"jaxgraph.{name}")
    except ModuleNotFoundError as error:
        raise ImportError(
            f"jaxgraph.{name} needs {error.name}; install the '{name}' extra."
        ) from error
