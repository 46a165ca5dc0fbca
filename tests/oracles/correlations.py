"""Correlations by direct maximisation of their likelihoods, in SciPy."""

import numpy as np
from scipy import optimize, special, stats


def _cuts(column):
    levels, counts = np.unique(column[~np.isnan(column)], return_counts=True)
    return levels, np.r_[-9, special.ndtri(counts.cumsum()[:-1] / counts.sum()), 9]


def _between(low, high):
    upper = special.ndtr(-low) - special.ndtr(-high)
    return np.where(low > 0, upper, special.ndtr(high) - special.ndtr(low))


def _best(loss):
    options = {"xatol": 1e-7}
    return optimize.minimize_scalar(loss, bounds=(-0.999, 0.999), options=options).x


def polychoric(a, b):
    """Each cell's chance is integrated along its first axis by the midpoint rule."""
    (rows, h), (columns, k) = _cuts(a), _cuts(b)
    table = np.array([[np.sum((a == i) & (b == j)) for j in columns] for i in rows])
    x = h[:-1, None] + np.diff(h)[:, None] * (np.arange(3000) + 0.5) / 3000

    def loss(rho):
        z = (k[:, None, None] - rho * x) / np.sqrt(1 - rho**2)
        chance = (stats.norm.pdf(x) * _between(z[:-1], z[1:])).mean(-1).T
        return -special.xlogy(table, chance + 1e-300).sum()

    return _best(loss)


def polyserial(x, ordinal):
    levels, cuts = _cuts(ordinal)
    both = ~np.isnan(x + ordinal)
    z, level = ((x - np.nanmean(x)) / np.nanstd(x))[both], np.searchsorted(levels, ordinal[both])

    def loss(rho):
        low, high = ((cuts[level + i] - rho * z) / np.sqrt(1 - rho**2) for i in (0, 1))
        return -np.log(_between(low, high) + 1e-300).sum()

    return _best(loss)


def observed_likelihood(rows):
    """The Gaussian mean and covariance that make the values observed most likely."""
    p, lower = rows.shape[1], np.tril_indices(rows.shape[1])
    patterns, which = np.unique(~np.isnan(rows), axis=0, return_inverse=True)

    def unpack(vector):
        factor = np.zeros((p, p))
        factor[lower] = vector[p:]
        return vector[:p], factor @ factor.T

    def loss(vector):
        (mean, covariance), total = unpack(vector), 0
        for i, seen in enumerate(patterns):
            own, centred = covariance[seen][:, seen], (rows[which == i] - mean)[:, seen]
            total += len(centred) * np.linalg.slogdet(own)[1]
            total += np.trace(np.linalg.solve(own, centred.T @ centred))
        return total / len(rows)

    start = np.r_[np.nanmean(rows, 0), np.diag(np.nanstd(rows, 0))[lower]]
    return unpack(optimize.minimize(loss, start, method="BFGS", options={"gtol": 1e-7}).x)
