"""The solvers behind the estimators: arrays in, arrays out, no checks on values.

Each objective holds as written, in the units of its arrays. Given one (p, p) matrix in place of
(k, p, p), a solver drops the axis of groups from its answer. An iterative one takes its own earlier
solution as `start`, so that can be the carry of a `lax.scan`.
"""

from jaxgraph.solvers.case.case import screen, screen_and_clean
from jaxgraph.solvers.constrained.constrained_l1 import constrained_l1
from jaxgraph.solvers.latent.sparse_minus_low_rank import sparse_minus_low_rank
from jaxgraph.solvers.likelihood.majorize_minimize import concave_likelihood
from jaxgraph.solvers.likelihood.penalized_likelihood import penalized_likelihood
from jaxgraph.solvers.likelihood.penalties import FusedPenalty, Penalty, SparseGroupPenalty
from jaxgraph.solvers.nodewise.debiased import edge_statistics
from jaxgraph.solvers.nodewise.least_squares import least_squares
from jaxgraph.solvers.nodewise.sqrt_lasso import sqrt_lasso
from jaxgraph.solvers.segmentation.steps import segment

__all__ = [
    "FusedPenalty",
    "Penalty",
    "SparseGroupPenalty",
    "concave_likelihood",
    "constrained_l1",
    "edge_statistics",
    "least_squares",
    "penalized_likelihood",
    "screen",
    "screen_and_clean",
    "segment",
    "sparse_minus_low_rank",
    "sqrt_lasso",
]
