"""The node-wise problems and THP's statistics, from rows of data."""

import numpy as np


def scores(data):
    data = np.asarray(data, float)
    return (data - data.mean(0)) / data.std(0)


def violation(groups, coefficients, penalty, variance_correction=1):
    """The largest distance of any node from its optimality conditions.

    In each group, `variance_correction` rows are worth one.
    """
    coefficients = np.asarray(coefficients, float).reshape(len(groups), *coefficients.shape[-2:])
    worth = np.array([len(x) for x in groups]) / np.asarray(variance_correction, float)
    descent = []
    for data, rows, n in zip(map(scores, groups), coefficients, worth, strict=True):
        residuals = data - data @ rows.T
        weight = np.sqrt(n / worth.min() / len(data))
        descent.append((residuals / np.linalg.norm(residuals, axis=0)).T @ data * weight)
    return distance(np.array(descent), coefficients, float(penalty))


def distance(descent, coefficients, penalty):
    size = np.linalg.norm(coefficients, axis=0)
    active = np.linalg.norm(descent - penalty * coefficients / np.where(size, size, 1), axis=0)
    gaps = np.where(size > 0, active, np.maximum(np.linalg.norm(descent, axis=0) - penalty, 0))
    np.fill_diagonal(gaps, 0)
    return gaps.max()


def solve_node(groups, node, penalty):
    """Objective (30) through CVXPY: (k, p) coefficients on the correlation scale."""
    import cvxpy as cp

    groups = [scores(data) for data in groups]
    beta = cp.Variable((len(groups), groups[0].shape[1]))
    loss = sum(cp.norm(data[:, node] - data @ beta[t]) for t, data in enumerate(groups))
    objective = loss / np.sqrt(min(map(len, groups))) + penalty * cp.sum(cp.norm(beta, axis=0))
    cp.Problem(cp.Minimize(objective), [beta[:, node] == 0]).solve(cp.CLARABEL)
    return beta.value


def refit(data, support):
    coefficients = np.zeros(support.shape)
    for j, used in enumerate(support):
        coefficients[j, used] = np.linalg.lstsq(data[:, used], data[:, j])[0]
    return coefficients


def corrected_statistic(data, support):
    """T of (9) and the diagonal of the precision, in the data's units, after the refit."""
    data = data - data.mean(0)
    coefficients = refit(data, support)
    residuals = data - data @ coefficients.T
    products = residuals.T @ residuals / len(data)
    variance = np.diag(products)
    p = len(variance)
    statistic = np.zeros((p, p))
    for a in range(p):
        for b in set(range(p)) - {a}:
            bias = variance[a] * coefficients[b, a] + variance[b] * coefficients[a, b]
            statistic[a, b] = products[a, b] + bias
    return statistic, 1 / variance


def paper_algorithm(groups, penalty, tol, check_every=20):
    """Iteration (39) as published, for all nodes at once, until the violation is within `tol`."""
    sizes = np.array([len(data) for data in groups])[:, None, None]
    gram = np.array([np.corrcoef(data.T) for data in groups])
    weights = np.sqrt(sizes / sizes.min())
    norm = np.linalg.eigvalsh(gram)[:, -1].max()
    off_diagonal = 1 - np.eye(gram.shape[-1])
    beta = np.zeros_like(gram)
    for step in range(100_000):
        residual_covariance = gram - beta @ gram
        gain = (
            weights
            / np.sqrt(1 - np.einsum("kij,kij->ki", beta, gram + residual_covariance))[..., None]
        )
        descent = gain * residual_covariance
        if step % check_every == 0 and distance(descent, beta, penalty) <= tol:
            break
        size = 1 / (norm * gain.sum(0))
        moved = beta + size * descent
        length = np.sqrt(np.einsum("kij,kij->ij", moved, moved))
        beta = moved * (off_diagonal * np.maximum(1 - size * penalty / (length + 1e-300), 0))
    return beta
