"""Sparse conditional-dependence graphs, edge tests and change points, in JAX."""

from jaxgraph import metrics, simulate, solvers
from jaxgraph.core.status import ConvergenceWarning, InputError, InputWarning, Status
from jaxgraph.estimators.hgsl import HGSL
from jaxgraph.estimators.thp import THP
from jaxgraph.estimators.tiger import TIGER
from jaxgraph.inputs.moments import Moments

__version__ = "0.1.0"

__all__ = [
    "HGSL",
    "THP",
    "TIGER",
    "ConvergenceWarning",
    "InputError",
    "InputWarning",
    "Moments",
    "Status",
    "metrics",
    "simulate",
    "solvers",
]
