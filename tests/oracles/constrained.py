"""The column problem of MPE and CLIME."""

import numpy as np
from scipy.optimize import linprog


def violation(covariance, sizes, coefficients, penalty):
    """Each column's excess over its constraint, relative to the penalty."""
    residuals = np.asarray(coefficients, float) @ covariance - np.eye(covariance.shape[-1])
    weights = np.asarray(sizes) / np.sum(sizes)
    return np.sqrt(np.tensordot(weights, residuals**2, 1)).max(1) / float(penalty) - 1


def objective(coefficients):
    return abs(np.asarray(coefficients, float)).sum(-1).max(0)


def clarabel(covariance, sizes, node, penalty):
    """The optimal value, and the seconds spent inside the solver."""
    import cvxpy as cp

    k, p, _ = covariance.shape
    beta, roots = cp.Variable((k, p)), np.sqrt(np.asarray(sizes) / np.sum(sizes))
    residuals = cp.vstack(
        [roots[t] * (covariance[t] @ beta[t] - np.eye(p)[node]) for t in range(k)]
    )
    constraint = cp.norm(residuals, axis=0) <= penalty
    problem = cp.Problem(cp.Minimize(cp.max(cp.norm1(beta, axis=1))), [constraint])
    return problem.solve(cp.CLARABEL), problem.solver_stats.solve_time


def highs(covariance, node, penalty):
    """CLIME's optimal value; None if it is infeasible."""
    p = len(covariance)
    both, unit = np.hstack([covariance, -covariance]), np.eye(p)[node]
    limits = np.concatenate([penalty + unit, penalty - unit])
    return linprog(np.ones(2 * p), np.vstack([both, -both]), limits, method="highs").fun
