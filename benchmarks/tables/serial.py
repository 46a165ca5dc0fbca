"""Default graphs and tests of rows that follow each other in time."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.signal import lfilter

import jaxgraph as jg
from benchmarks.harness import table

N, P, DRAWS = 300, 30, 100
Filter = Callable[[np.ndarray], np.ndarray]


def autoregression(*memories: float) -> Filter:
    """The columns take these coefficients in turn."""
    return lambda noise: np.column_stack(
        [lfilter([1], [1, -memories[j % len(memories)]], x) for j, x in enumerate(noise.T)]
    )


def in_noise(noise: np.ndarray) -> np.ndarray:
    """The added noise is seeded by the first row, so that each table has its own."""
    added = np.random.default_rng(noise[0].view(np.uint64)).normal(size=noise.shape)
    return autoregression(0.95)(noise) * np.sqrt(1 - 0.95**2) + added


KINDS: dict[str, Filter] = {
    "Independent": autoregression(0),
    "AR 0.5": autoregression(0.5),
    "AR 0.8": autoregression(0.8),
    "AR 0.95": autoregression(0.95),
    "Random walks": autoregression(1),
    "AR 0, 0.5 or 0.95": autoregression(0, 0.5, 0.95),
    "AR 0.95 in as much noise": in_noise,
}


def rows() -> Iterator[list[str]]:
    pairs, chain = np.triu_indices(P, 1), np.eye(P) - 0.3 * (np.eye(P, k=1) + np.eye(P, k=-1))
    root = np.linalg.cholesky(np.linalg.inv(chain))
    for name, series in KINDS.items():
        rng, found = np.random.default_rng(0), []
        for _ in range(DRAWS):
            first, second, third = rng.normal(size=(3, N, P))
            first, second, related = series(first), series(second), series(third @ root.T)
            fit = jg.THP().fit([first, second])
            defaults = jg.TIGER().fit(first), jg.GraphicalLasso().fit(first), fit
            tests = fit.chi_test(), fit.difference_test()
            # The baseline keeps only rows that are far enough apart to be nearly independent.
            lagged = np.mean(related[1:] * related[:-1], 0) / np.mean(related**2, 0)
            apart = int(np.clip(2 * (1 + lagged.max() ** 2) / (1 - lagged.max() ** 2) - 1, 1, 30))
            powers = (
                jg.THP().fit([x], subjects=own).adjacency[0].diagonal(1).mean()
                for x, own in (
                    (related, None),
                    (related[::apart], np.arange(len(related[::apart]))),
                )
            )
            found.append(
                [
                    *(np.reshape(x.adjacency, (-1, P, P))[0].sum() / 2 for x in defaults),
                    *(100 * (np.asarray(x.p_value)[pairs] <= 0.05).mean() for x in tests),
                    100 * float(fit.global_test(199).p_value <= 0.05),
                    *(100 * float(x) for x in powers),
                ]
            )
        yield [name, *(f"{x:.1f}" for x in np.mean(found, 0))]


def run() -> None:
    header = ["Rows", "TIGER", "Lasso", "THP", "Chi", "Difference", "Global", "Power", "Thinned"]
    table("Edges among unrelated columns; % rejected at 5%; % of a path found", header, rows())
