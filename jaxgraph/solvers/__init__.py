"""The solvers behind the estimators: arrays in, arrays out, no checks on values."""

from jaxgraph.solvers.least_squares import least_squares
from jaxgraph.solvers.sqrt_lasso import sqrt_lasso

__all__ = ["least_squares", "sqrt_lasso"]
