"""THP's tests on rows that are not Gaussian or not independent, and where some edges differ."""

import re
import warnings
from collections.abc import Callable, Iterator

import jax
import numpy as np
from scipy.signal import lfilter
from scipy.stats import norm

import jaxgraph as jg
from benchmarks.harness import data_file, table
from benchmarks.tables import same_model

REPLICATES = 100
Draw = Callable[[np.random.Generator, np.ndarray, int], np.ndarray]


def gaussian(rng: np.random.Generator, precision: np.ndarray, n: int) -> np.ndarray:
    root = np.linalg.cholesky(np.linalg.inv(precision))
    return rng.standard_normal((n, len(precision))) @ root.T


def student(rng: np.random.Generator, precision: np.ndarray, n: int) -> np.ndarray:
    return gaussian(rng, precision, n) / np.sqrt(rng.chisquare(5, (n, 1)) / 5)


def autoregressive(rng: np.random.Generator, precision: np.ndarray, n: int) -> np.ndarray:
    return lfilter([1], [1, -0.5, -0.3], gaussian(rng, precision, n + 100), axis=0)[100:]


def prewhitened(rng: np.random.Generator, precision: np.ndarray, n: int) -> np.ndarray:
    return np.asarray(jg.transforms.prewhiten(autoregressive(rng, precision, n)))


def repeated(rng: np.random.Generator, precision: np.ndarray, n: int) -> np.ndarray:
    """Five rows a subject, whose own level has as much variance as the noise."""
    return gaussian(rng, precision, n // 5).repeat(5, 0) + gaussian(rng, precision, n)


# The draw, whether the true graph is empty, and the rows of a subject.
LAWS: dict[str, tuple[Draw, bool, int]] = {
    "Gaussian": (gaussian, False, 1),
    "t(5)": (student, False, 1),
    "Independent exponential columns": (
        lambda rng, m, n: rng.exponential(size=(n, len(m))),
        True,
        1,
    ),
    "Independent log-normal columns": (lambda rng, m, n: rng.lognormal(size=(n, len(m))), True, 1),
    "AR(2), prewhitened": (prewhitened, False, 1),
    "AR(2), 10 subjects of 20 rows": (
        lambda rng, m, n: np.concatenate([autoregressive(rng, m, 20) for _ in range(n // 20)]),
        False,
        20,
    ),
    "Random levels, 40 subjects of 5 rows": (repeated, False, 5),
}


def model(seed: int, k: int, p: int) -> np.ndarray:
    return np.asarray(jg.simulate.thp_model(jax.random.key(seed), k, p), float)


def partial_correlations(precision: np.ndarray) -> np.ndarray:
    root = np.sqrt(np.diagonal(precision, 0, -2, -1))
    return -precision / root[..., None] / root[..., None, :]


def percent(each: list[list[float]]) -> list[str]:
    return ["" if np.isnan(value) else f"{100 * value:.1f}" for value in np.mean(each, 0)]


def chi_rates(law: str, p: int, seed: int, robust: bool = True, n: int = 200) -> list[float]:
    (draw, empty, times), rng = LAWS[law], np.random.default_rng(seed)
    truth = np.stack([np.eye(p)] * 2) if empty else model(seed, 2, p)
    groups = [draw(rng, precision, n) for precision in truth]
    fit = jg.THP(robust=robust).fit(groups, subjects=list(np.arange(2 * n).reshape(2, n) // times))
    edges, absent = np.triu(truth[0] != 0, 1), np.triu(truth[0] == 0, 1)
    plain, found = (np.asarray(fit.chi_test().reject(*rule)) for rule in [(0.05,), (0.1, "fdr")])
    rates = [plain[absent].mean(), found[absent].sum() / max(found.sum() / 2, 1)]
    if empty:
        return [*rates, np.nan, np.nan]
    (lower, upper), target = map(np.asarray, fit.confidence_interval()), partial_correlations(truth)
    return [*rates, found[edges].mean(), ((lower <= target) & (target <= upper))[:, edges].mean()]


def differing_models(seed: int, k: int, p: int, factor: float) -> np.ndarray:
    """Model I in all groups, but the first has a tenth of its edges multiplied by `factor`."""
    rng, truth = np.random.default_rng(seed), model(seed, 1, p).repeat(k, 0)
    edges = np.argwhere(np.triu(truth[0], 1))
    wanted = len(edges) // 10
    for i, j in rng.permutation(edges):
        changed = truth[0].copy()
        changed[[i, j], [j, i]] *= factor
        if wanted and np.linalg.eigvalsh(-partial_correlations(changed))[0] > 0.05:
            truth[0], wanted = changed, wanted - 1
    return truth


def difference_rates(law: str, sizes: tuple[int, ...], factor: float, seed: int) -> list[float]:
    truth, rng = differing_models(seed, len(sizes), 48, factor), np.random.default_rng(seed)
    groups = [LAWS[law][0](rng, precision, n) for precision, n in zip(truth, sizes, strict=True)]
    differs, rates = truth[0] != truth[1], []
    for robust in (True, False):
        found = np.asarray(jg.THP(robust=robust).fit(groups).difference_test().reject(0.1, "fdr"))
        rates += [found[~differs].sum() / max(found.sum(), 1), found[differs].mean()]
    return rates


def held_out_rows() -> Iterator[list[str]]:
    """Every fourth row of each real file is held out."""
    sets = [(name, [rows]) for name, rows in same_model.one_group()]
    sets += [(f"{name}, by group", groups) for name, groups in same_model.many_groups()]
    sets += [("Stocks, raw", [np.load(data_file("stocks.npz"))["X"]])]
    for name, groups in sets:
        if re.search(r"(subject|pair) (?!1\b)", name):
            continue
        new = [np.asarray(x, float)[::4] for x in groups]
        old = [np.delete(np.asarray(x, float), np.s_[::4], 0) for x in groups]
        fit = jg.THP().fit(old)
        (lower, upper), value = fit.confidence_interval(), fit.partial_correlation
        outside = ((value < lower) | (value > upper))[fit.adjacency]
        alone = [
            norm(a.mean(0), a.std(0)).logpdf(b).sum(1).mean() for a, b in zip(old, new, strict=True)
        ]
        gains = fit.log_likelihood(new) - np.array(alone)
        yield [
            name,
            f"{outside.sum()} of {outside.size:,}",
            f"{gains.mean():.1f}",
            f"{gains.min():.1f}",
        ]


def run() -> None:
    warnings.simplefilter("ignore", jg.InputWarning)  # these rows are awkward on purpose
    seeds = range(REPLICATES)
    table(
        "THP's chi test and intervals, Model I, k = 2, n = 200",
        ["Rows", "p", "Level %", "False discoveries %", "Power %", "Cover %, edges"],
        (
            [
                law,
                p,
                *percent([chi_rates(law, p, s) for s in range(REPLICATES * (4 if p < 20 else 1))]),
            ]
            for law in LAWS
            for p in (10, 48)
        ),
    )
    designs = [(200, 200), (200, 200, 200), (100, 400), (1000, 1000)]
    table(
        "THP's difference test where a tenth of the edges differ, p = 48",
        [
            "Rows",
            "Sizes",
            "Those edges",
            "False discoveries %",
            "Power %",
            "robust=False: false %",
            "Power %",
        ],
        (
            [law, sizes, change, *percent([difference_rates(law, sizes, factor, s) for s in seeds])]
            for law in ("Gaussian", "t(5)")
            for sizes in designs
            for change, factor in [("removed", 0), ("reversed", -1)]
        ),
    )
    if data_file(""):
        header = ["Data", "Estimates outside their intervals", "Gain", "In the worst group"]
        table(
            "THP on real files: held-out log-density of a row, over that with no graph",
            header,
            held_out_rows(),
        )
