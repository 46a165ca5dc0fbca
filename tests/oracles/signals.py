"""CASE from the paper's definitions, one test and one pattern at a time."""

import itertools

import numpy as np
from scipy.optimize import lsq_linear


def bounded_fit(root, target, least):
    """The least ||root·θ − target||² with every |θ_i| ≥ least_i."""
    if not root.shape[1]:
        return target @ target
    fits = (
        lsq_linear(root * signs, target, (least, np.inf), "bvls")
        for signs in itertools.product((1, -1), repeat=root.shape[1])
    )
    return min(2 * fit.cost for fit in fits)


def brute_force(design, y, penalty, least):
    """The least ||y − Xθ||² + penalty·||θ||_0 with every nonzero at least `least`."""
    supports = map(np.array, itertools.product((False, True), repeat=design.shape[1]))
    return min(bounded_fit(design[:, used], y, least) + penalty * used.sum() for used in supports)


def screen(mean_map, covariance, d, graph, order, patch, threshold):
    """The PS step. `threshold(ω̃, |F|)` gives t(F, N)."""
    p, retained = len(d), set()
    level = {frozenset([i]) for i in range(p)}
    for _ in range(order):
        for members in sorted(map(sorted, level)):
            old = [i for i, node in enumerate(members) if node in retained]
            new = [i for i, node in enumerate(members) if node not in retained]
            if not new:
                continue
            near = [j for j in range(p) if any(abs(j - node) <= patch for node in members)]
            b = mean_map[np.ix_(near, members)]
            weights = np.linalg.solve(covariance[np.ix_(near, near)], b)
            w, q = weights.T @ d[near], weights.T @ b
            inverse = np.linalg.inv(q[np.ix_(old, old)])
            statistic = w @ np.linalg.solve(q, w) - w[old] @ inverse @ w[old]
            rest = q[np.ix_(new, new)] - q[np.ix_(new, old)] @ inverse @ q[np.ix_(old, new)]
            omega = bounded_fit(np.linalg.cholesky(rest).T, np.zeros(len(new)), 1)
            if statistic > threshold(omega, len(new)):
                retained.update(members)
        level = {
            s | {j} for s in level for j in np.flatnonzero(graph[list(s)].any(0)) if j not in s
        }
    return np.isin(np.arange(p), list(retained))


def threshold_348(p, sparsity, strength):
    rarity, r = np.log(p / sparsity) / np.log(p), strength**2 / (2 * np.log(p))

    def threshold(omega, new):
        q = (
            (r * omega + new * rarity) ** 2 / (4 * r * omega)
            if r * omega > new * rarity
            else r * omega
        )
        return 2 * 0.8 * q * np.log(p)

    return threshold


def sara(y, bandwidth, threshold):
    """Positions away from the ends at which a new segment starts."""
    h, size = bandwidth, np.zeros(len(y))
    for i in range(h, len(y) - h + 1):
        size[i] = abs(y[i : i + h].mean() - y[i - h : i].mean())
    inside = range(2 * h, len(y) - 2 * h)
    return [i for i in inside if size[i] > threshold and size[i] == size[i - h + 1 : i + h].max()]


def optimal_cost(y, penalty, min_length=1):
    """The least squared error plus `penalty` a change, trying every last change in turn."""
    y = y - y.mean()
    sums, best = np.append(0, y.cumsum()), np.append(-penalty, np.full(len(y), np.inf))
    for end in range(min_length, len(y) + 1):
        start = np.arange(end - min_length + 1)
        best[end] = (best[start] + penalty - (sums[end] - sums[start]) ** 2 / (end - start)).min()
    return y @ y + (best[-1] if len(y) >= min_length else 0)
