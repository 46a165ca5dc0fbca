"""Level and power of the tests that compare networks, on real rows, beside plain baselines."""

import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri
from scipy.stats import rankdata

import jaxgraph as jg
from benchmarks import real_files
from benchmarks.harness import data_file, table
from benchmarks.tables import splits
from benchmarks.tables.robustness import partial_correlations

DRAWS = int(os.environ.get("DRAWS", 100))
PERMUTATIONS = 199
Random = np.random.Generator
Study = Callable[[Random], list[np.ndarray]]


def normal_scores(rows: np.ndarray) -> np.ndarray:
    return ndtri(rankdata(rows, axis=-2) / (rows.shape[-2] + 1)).astype(np.float32)


def correlations(rows: np.ndarray) -> np.ndarray:
    rows = rows - rows.mean(-2, keepdims=True)
    rows /= np.sqrt((rows**2).sum(-2, keepdims=True) + 1e-12)
    return rows.mT @ rows


def plain_test(groups: list[np.ndarray], rng: Random) -> float:
    """Shuffle the pooled normal scores, and sum the squared differences of the correlations."""
    pooled, n = np.concatenate([normal_scores(rows) for rows in groups]), len(groups[0])
    orders = [np.arange(len(pooled))] + [rng.permutation(len(pooled)) for _ in range(PERMUTATIONS)]
    first, second = (correlations(normal_scores(x)) for x in np.split(pooled[orders], [n], 1))
    distance = ((first - second) ** 2).sum((1, 2))
    return float((distance >= distance[0]).mean())


def usable(groups: list[np.ndarray]) -> list[np.ndarray]:
    """Without the columns that a few rows leave constant, or make copies of another."""
    varies = np.all([np.ptp(rows, 0) > 0 for rows in groups], 0)
    groups = [rows[:, varies] for rows in groups]
    copies = np.any([np.triu(np.abs(correlations(rows)), 1).max(0) > 0.9995 for rows in groups], 0)
    return [rows[:, ~copies] for rows in groups]


def split(rows: np.ndarray, *sizes: int) -> Study:
    return lambda rng: usable(np.split(rng.permutation(rows), np.cumsum(sizes))[:-1])


def contrast(first: np.ndarray, second: np.ndarray, n: int) -> Study:
    return lambda rng: usable([rng.permutation(rows)[:n] for rows in (first, second)])


def one_variable_shuffled(rows: np.ndarray, n: int) -> Study:
    def draw(rng: Random) -> list[np.ndarray]:
        first, second = split(rows, n, n)(rng)
        rng.shuffle(second[:, rng.integers(first.shape[1])])
        return [first, second]

    return draw


def one_edge_added(rows: np.ndarray, n: int, slope: float) -> Study:
    def draw(rng: Random) -> list[np.ndarray]:
        first, second = map(normal_scores, split(rows, n, n)(rng))
        i, j = rng.choice(first.shape[1], 2, replace=False)
        second[:, j] += slope * second[:, i]
        return [first, second]

    return draw


def over_draws(trial: Callable[[Random], Sequence[float]]) -> np.ndarray:
    return np.array([trial(np.random.default_rng(seed)) for seed in range(DRAWS)], float)


def global_p(fit: Any, **options: Any) -> float:
    return float(fit.global_test(PERMUTATIONS, **options).p_value)


def level(p_values: np.ndarray) -> str:
    return f"{100 * (p_values <= 0.05).mean():.0f} / {p_values.mean():.2f}"


def percent(shares: np.ndarray) -> list[str]:
    return [f"{100 * share:.0f}" for share in shares.mean(0)]


def questionnaire() -> pd.DataFrame:
    answers = pd.read_csv(data_file("bfi.csv"))
    return answers.dropna(subset=answers.columns[:25])


def populations() -> dict[str, np.ndarray]:
    leukaemia = np.load(data_file("all_leukaemia.npz"))
    cells = pd.read_csv(data_file("sachs.csv"), index_col="condition")
    return {
        "Microarray": max(real_files.subtypes("tcga_brca_microarray"), key=len),
        "RNA-seq, raw": max(real_files.subtypes("tcga_brca_rnaseq"), key=len),
        "Leukaemia, 100 probes": leukaemia["X"][leukaemia["lineage"] == "B", :100],
        "Every ninth stock": np.load(data_file("stocks.npz"))["X"][:, ::9],
        "bfi": questionnaire().iloc[:, :25].to_numpy(float),
        "Sachs, raw": cells.loc["cd3_cd28"].to_numpy(),
        "Arabidopsis": real_files.small("Arabidopsis"),
        "Transcripts": real_files.small("Transcripts"),
    }


DESIGNS = [(15, 15), (30, 30), (100, 100), (15, 60), (20, 20, 20)]


def null_rows() -> Iterator[list[str]]:
    def cell(rows: np.ndarray, sizes: tuple[int, ...]) -> str:
        if sum(sizes) > len(rows):
            return ""
        return level(over_draws(lambda rng: [global_p(jg.THP().fit(split(rows, *sizes)(rng)))]))

    for name, rows in populations().items():
        yield [name, *(cell(rows, sizes) for sizes in DESIGNS)]


def subject_rows() -> Iterator[list[str]]:
    def cell(fit: Callable[..., Any], units: np.ndarray, shares: tuple[int, ...]) -> str:
        parts = (splits.split(units[..., :48], shares, seed) for seed in range(DRAWS))
        return level(np.array([global_p(fit(own)) for own in parts]))

    for name, units in splits.populations().items():
        for method, fit in (("THP", splits.fit_thp), ("MatrixGraphs", splits.fit_matrix_graphs)):
            if units.shape[1] > 1:
                yield [name, method, *(cell(fit, units, x) for x in splits.DESIGNS.values())]


def power_rows() -> Iterator[list[str]]:
    real, answers = populations(), questionnaire()
    stocks, items, leukaemia = (
        real["Every ninth stock"],
        real["bfi"],
        data_file("all_leukaemia.npz"),
    )
    probes, lineage = np.load(leukaemia)["X"][:, :200], np.load(leukaemia)["lineage"]
    later, wide = np.load(leukaemia)["X"][:, 200:400], np.load(data_file("stocks.npz"))["X"][:, ::3]
    microarray = real_files.subtypes("tcga_brca_microarray")
    studies = {
        "Microarray subtypes, 30": contrast(*microarray, 30),
        "Microarray subtypes, 15": contrast(*microarray, 15),
        "Raw RNA-seq subtypes, 30": contrast(*real_files.subtypes("tcga_brca_rnaseq"), 30),
        "Leukaemia lineages, 16": contrast(probes[lineage == "B"], probes[lineage == "T"], 16),
        "Raw RNA-seq subtypes, 15": contrast(*real_files.subtypes("tcga_brca_rnaseq"), 15),
        "Leukaemia, the next 200 probes, 10": contrast(*(later[lineage == x] for x in "BT"), 10),
        "Every third stock, two years, 40": contrast(wide[:250], wide[1000:1250], 40),
        "Stocks, two years, 60": contrast(stocks[500:750], stocks[1000:1250], 60),
        "bfi, young and old, 200": contrast(
            items[answers.age <= 20], items[answers.age >= 35], 200
        ),
        "Stocks, one variable shuffled, 100": one_variable_shuffled(stocks, 100),
        "bfi, one variable shuffled, 150": one_variable_shuffled(items, 150),
        "Microarray, one edge added, 100": one_edge_added(real["Microarray"], 100, 1.2),
        "Stocks, one edge added, 150": one_edge_added(stocks, 150, 0.8),
        "bfi, one edge added, 200": one_edge_added(items, 200, 0.5),
    }
    for name, study in studies.items():

        def trial(rng: Random, study: Study = study) -> list[float]:
            groups = study(rng)
            return [global_p(jg.THP().fit(groups)), plain_test(groups, rng)]

        yield [name, *percent(over_draws(trial) <= 0.05)]


def swap_tests(visits: list[np.ndarray], rng: Random) -> tuple[float, np.ndarray]:
    """Swap each subject's rows at random: p-values for all correlations, and for adjacent pairs.

    As in ours, the first is of normal scores and the others are of the values.
    """
    swapped = rng.random((PERMUTATIONS + 1, len(visits[0]), 1)) < 0.5
    swapped[0] = False

    def swaps(first: np.ndarray, second: np.ndarray) -> list[np.ndarray]:
        return [correlations(np.where(swapped, *x)) for x in ((second, first), (first, second))]

    each = swaps(*map(normal_scores, visits))
    inverse = np.linalg.inv(swaps(*((x - x.mean(0)) / x.std(0) for x in visits)))
    edges = np.diagonal(partial_correlations(inverse), 1, -2, -1)
    distances = ((each[0] - each[1]) ** 2).sum((1, 2)), np.abs(edges[0] - edges[1])
    return tuple((distance >= distance[0]).mean(0) for distance in distances)


def paired_rows() -> Iterator[list[str]]:
    for name, rows in populations().items():
        if name not in ("bfi", "Every ninth stock", "Sachs, raw"):
            continue
        scores = normal_scores(rows[:, :25])
        pairs = scores.shape[1] - 1
        for change in ((0, pairs), (0.12, 1), (0.25, 1), (0.1, pairs)):

            def trial(rng: Random, scores: Any = scores, change: Any = change) -> list[float]:
                slope, count = change
                own, *noise = split(scores, 150, 150, 150)(rng)
                visits = [0.85 * own + 0.53 * fresh for fresh in noise]
                visits[1][:, 1 : count + 1] += slope * visits[1][:, :count]
                fit = jg.THP().fit(visits, subjects=[np.arange(150)] * 2)
                whole, edges = swap_tests(visits, rng)
                ours = np.diagonal(np.asarray(fit.difference_test().p_value), 1)
                each = global_p(fit), whole, ours[:count], edges[:count]
                return [np.mean(p_value <= 0.05) for p_value in each]

            yield [name, "{} on {}".format(*change), *percent(over_draws(trial))]


def incomplete_rows() -> Iterator[list[str]]:
    scores = normal_scores(populations()["bfi"][:, :15])
    scores += np.random.default_rng(0).normal(0, 0.4, scores.shape)  # so that any cut is possible
    cuts = [0, 0.6, 1.2, 1.8], [-1.5, -0.7, 0, 0.9]
    forms = {
        "10% blank": ({"missing": "pairwise"}, 0.1),
        "10% blank, EM": ({"missing": "em"}, 0.1),
        "10% blank, those rows dropped": ({}, 0.1),
        "Other thresholds": ({"correlation": "polychoric"}, 0),
        "Other thresholds, 10% blank": ({"correlation": "polychoric", "missing": "pairwise"}, 0.1),
    }
    for name, (settings, blank) in forms.items():

        def trial(rng: Random, settings: Any = settings, blank: float = blank) -> list[float]:
            found = []
            for slope in (0, 0.5):
                groups = split(scores, 300, 300)(rng)
                groups[1][:, 10] += slope * groups[1][:, 0]
                if "correlation" in settings:
                    groups = list(map(np.digitize, groups, cuts))
                groups = [np.where(rng.random(x.shape) < blank, np.nan, x) for x in groups]
                groups = groups if settings else [x[~np.isnan(x).any(1)] for x in groups]
                fit = jg.THP(**settings).fit(groups)
                test, pairs = fit.difference_test(), np.triu_indices(15, 1)
                rejected = np.asarray(test.reject(0.1, "fdr"))
                found.append(global_p(fit) <= 0.05)
                if slope:
                    return [*found, rejected[0, 10]]
                found += [(np.asarray(test.p_value)[pairs] <= 0.05).mean(), rejected.any()]
            return found

        yield [name, *percent(over_draws(trial))]


def follow_up_rows() -> Iterator[list[str]]:
    for name, rows in populations().items():

        def trial(rng: Random, rows: np.ndarray = rows) -> list[float]:
            n = min(len(rows) // 5, 50)
            fit = jg.THP().fit(split(rows, 2 * n, 3 * n)(rng))
            p_values = [global_p(fit, statistic="strength"), global_p(fit, variables=range(8))]
            for statistic in ("structure", "strength"):
                found = fit.variable_test(PERMUTATIONS, statistic=statistic)
                p_values += [(found.p_value <= 0.05).mean(), (found.q_value <= 0.1).any()]
            return [*(p <= 0.05 for p in p_values[:2]), *p_values[2:]]

        yield [name, *percent(over_draws(trial))]


TABLES = {
    "Null splits: global test, % rejected / mean p": (["Rows", *map(str, DESIGNS)], null_rows),
    "The same, by subject": (["48 regions", "Method", *splits.DESIGNS], subject_rows),
    "Power of the global test, %": (["Contrast, rows a group", "Ours", "Plain test"], power_rows),
    "Two visits of 150 subjects, % rejected": (
        [
            "Rows",
            "Slope, on how many variables",
            "Global test",
            "By swapping",
            "Edge test",
            "By swapping",
        ],
        paired_rows,
    ),
    "Blanks and ordered answers, 300 rows a group, %": (
        [
            "Answers",
            "Level, global",
            "Level, edges",
            "Any discovery",
            "Power, global",
            "Power, edge",
        ],
        incomplete_rows,
    ),
    "Null splits: the tests that follow, % rejected": (
        ["Rows", "Strength", "8 variables", "Variables", "Any", "Their strengths", "Any"],
        follow_up_rows,
    ),
}


def run() -> None:
    if real_files.available():
        warnings.simplefilter("ignore", jg.InputWarning)
        for title, (header, rows) in TABLES.items():
            table(title, header, rows())
