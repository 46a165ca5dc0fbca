"""Penalised Gaussian likelihoods."""

import itertools

import numpy as np
from scipy.optimize import lsq_linear


def correlations(groups):
    return np.array([np.corrcoef(np.asarray(rows, float).T) for rows in groups])


def pairs_of(k, pairs):
    return list(
        itertools.combinations(range(k), 2) if pairs == "all" else itertools.pairwise(range(k))
    )


def _prepare(covariance, precision, weights):
    covariance = np.reshape(covariance, (-1, *covariance.shape[-2:]))
    precision = np.asarray(precision, float).reshape(covariance.shape)
    assert (precision == precision.mT).all() and np.linalg.eigvalsh(precision).min() > 0
    descent = np.reshape(weights, (-1, 1, 1)) * (np.linalg.inv(precision) - covariance)
    return precision, descent, 1 - np.eye(covariance.shape[-1])


def violation(covariance, precision, penalty, group_penalty=0, weights=1):
    """The largest distance from the optimality conditions; the diagonal is free."""
    precision, descent, off = _prepare(covariance, precision, weights)
    penalty, group_penalty = (
        np.asarray(penalty, float) * off,
        np.asarray(group_penalty, float) * off,
    )
    size = np.linalg.norm(precision, axis=0)
    descent = descent - group_penalty * precision / np.where(size, size, 1)
    on_support = abs(descent - penalty * np.sign(precision))
    gaps = np.where(precision, on_support, np.maximum(abs(descent) - penalty, 0))
    return (np.linalg.norm(gaps, axis=0) - np.where(size, 0, group_penalty)).max()


def fused_violation(covariance, precision, penalty, fusion, pairs, weights=1):
    """The same for the fused penalty, by bounded least squares over each entry's subgradients."""
    precision, descent, off = _prepare(covariance, precision, weights)
    unit = np.eye(len(precision))
    links = [fusion * (unit[t] - unit[u]) for t, u in pairs_of(len(unit), pairs)]
    terms = np.array([*(penalty * unit), *links])
    worst = np.linalg.norm(descent * (1 - off), axis=0).max()
    unsettled = (precision != 0).any(0) | (abs(descent) > penalty).any(0)
    for i, j in np.argwhere(np.triu(unsettled, 1)):
        signs = np.sign(
            [term[term != 0] @ precision[term != 0, i, j].round(12) for term in np.sign(terms)]
        )
        rest = descent[:, i, j] - signs @ terms
        if (signs == 0).any():
            rest = lsq_linear(terms[signs == 0].T, rest, (-1, 1), "bvls").fun
        worst = max(worst, np.linalg.norm(rest))
    return worst


def solve(covariance, penalty, group_penalty=0, fusion=0, pairs="all", weights=None, cap=None):
    """Through CVXPY. `penalty` has one weight for each entry, the diagonal included."""
    import cvxpy as cp

    k, p, _ = covariance.shape
    weights = np.ones(k) if weights is None else weights
    penalty, off = np.broadcast_to(penalty, covariance.shape), 1 - np.eye(p)
    omega = [cp.Variable((p, p), symmetric=True) for _ in range(k)]
    objective = sum(
        weights[t] * (cp.trace(covariance[t] @ omega[t]) - cp.log_det(omega[t]))
        + cp.sum(cp.multiply(penalty[t], cp.abs(omega[t])))
        for t in range(k)
    )
    entries = cp.vstack([cp.vec(cp.multiply(off, matrix), "C") for matrix in omega])
    objective += group_penalty * cp.sum(cp.norm(entries, axis=0))
    objective += fusion * sum(cp.norm1(entries[t] - entries[u]) for t, u in pairs_of(k, pairs))
    constraints = [] if cap is None else [matrix << cap * np.eye(p) for matrix in omega]
    cp.Problem(cp.Minimize(objective), constraints).solve(cp.CLARABEL)
    return np.array([matrix.value for matrix in omega])


def pooled_correlation(subjects):
    """The spatial correlation about the mean subject."""
    centred = np.asarray(subjects, float) - np.mean(subjects, 0, dtype=float)
    return np.corrcoef(centred.reshape(-1, centred.shape[-1]).T)


def on_graph(covariance, graph, sweeps=30):
    """The maximum-likelihood precision with a known graph, by iterated regressions."""
    fitted = covariance.copy()
    for _, j in itertools.product(range(sweeps), range(len(graph))):
        near = np.flatnonzero(graph[j] & (np.arange(len(graph)) != j))
        column = fitted[:, near] @ np.linalg.solve(fitted[np.ix_(near, near)], covariance[near, j])
        column[j] = covariance[j, j]
        fitted[j] = fitted[:, j] = column
    return np.linalg.inv(fitted)
