"""The solvers behind the estimators: arrays in, arrays out, no checks on values."""

from jaxgraph.solvers.constrained_l1 import constrained_l1
from jaxgraph.solvers.least_squares import least_squares
from jaxgraph.solvers.penalized_likelihood import penalized_likelihood
from jaxgraph.solvers.penalties import FusedPenalty, Penalty, SparseGroupPenalty
from jaxgraph.solvers.sqrt_lasso import sqrt_lasso

__all__ = [
    "FusedPenalty",
    "Penalty",
    "SparseGroupPenalty",
    "constrained_l1",
    "least_squares",
    "penalized_likelihood",
    "sqrt_lasso",
]
