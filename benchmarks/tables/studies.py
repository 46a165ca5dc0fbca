"""Studies as they come: survey weights, repeated measures, uneven counts and wild rows."""

import os
import warnings
from collections.abc import Iterator

import numpy as np

import jaxgraph as jg
from benchmarks.harness import table
from benchmarks.tables.robustness import gaussian, partial_correlations, percent, student

DRAWS = int(os.environ.get("DRAWS", 200))
Random = np.random.Generator


def path(p: int, strength: float = 0.35) -> np.ndarray:
    return np.eye(p) - strength * (np.eye(p, k=1) + np.eye(p, k=-1))


def survey(rng: Random, n: int, p: int = 10, ratio: float = 8) -> tuple[np.ndarray, np.ndarray]:
    """A path graph, sampled `ratio` times as densely where both of its ends are high."""
    rows = gaussian(rng, path(p), int(2 * ratio * n))
    chance = np.where(np.minimum(rows[:, 0], rows[:, -1]) > 0.4, 1, 1 / ratio)
    kept = np.flatnonzero(rng.random(len(rows)) < chance)[:n]
    return rows[kept], 1 / chance[kept]


def repeated(rng: Random, subjects: int, times: int, p: int = 10) -> np.ndarray:
    """A path graph within subjects, whose baselines share a factor."""
    baselines = 2 * rng.normal(size=(subjects, 1)) + 1.5 * rng.normal(size=(subjects, p))
    return gaussian(rng, path(p), subjects * times) + baselines.repeat(times, 0)


def null_rates(fit: object) -> list[float]:
    """For two groups with one path graph: three levels, and the cover of its edges."""
    p = len(fit.variables)
    upper, absent = np.triu_indices(p, 1), np.triu_indices(p, 2)
    lower, higher = (np.diagonal(x, 1, 1, 2) for x in fit.confidence_interval())
    truth = np.diagonal(partial_correlations(path(p)), 1)
    return [
        np.mean(np.asarray(fit.chi_test().p_value)[absent] <= 0.05),
        np.mean(np.asarray(fit.difference_test().p_value)[upper] <= 0.05),
        float(fit.global_test(99).p_value) <= 0.05,
        np.mean((lower <= truth) & (truth <= higher)),
    ]


def survey_rates(seed: int, ratios: tuple[float, float], weighted: bool = True) -> list[float]:
    rng = np.random.default_rng(seed)
    rows, weights = zip(*map(survey, [rng] * 2, (500, 300), (10, 10), ratios), strict=True)
    return null_rates(jg.THP().fit(rows, sample_weight=list(weights) if weighted else None))


def skewed_weight_rates(seed: int) -> list[float]:
    rng = np.random.default_rng(seed)
    rows, weights = gaussian(rng, path(10), 800), rng.lognormal(size=800)
    return null_rates(jg.THP().fit(rows, np.arange(800) < 500, sample_weight=weights))


def centred_rates(seed: int, subjects: int, times: int) -> list[float]:
    rng, who = np.random.default_rng(seed), np.arange(2 * subjects).repeat(times)
    rows = repeated(rng, 2 * subjects, times)
    return null_rates(jg.THP(center="subject").fit(rows, who < subjects, subjects=who))


def level_rows() -> Iterator[list[str]]:
    studies = {
        "Survey, weighted": lambda s: survey_rates(s, (8, 8)),
        "The same, unweighted": lambda s: survey_rates(s, (8, 8), False),
        "Only one group oversampled, weighted": lambda s: survey_rates(s, (1, 8)),
        "That, unweighted": lambda s: survey_rates(s, (1, 8), False),
        "Log-normal weights": skewed_weight_rates,
        "100 subjects of 2 rows, centred": lambda s: centred_rates(s, 100, 2),
        "30 subjects of 6 rows, centred": lambda s: centred_rates(s, 30, 6),
    }
    for name, study in studies.items():
        yield [name, *percent(list(map(study, range(DRAWS))))]


def counts(rng: Random, fold: float, p: int = 48, n: int = 300) -> np.ndarray:
    """Reads of taxa on a path graph. Depths span a factor of `fold` around 600."""
    abundance = np.exp(rng.permutation(np.linspace(-2.5, 2.5, p)) + gaussian(rng, path(p), n))
    depths = (600 * fold ** rng.uniform(-0.5, 0.5, n)).astype(int)
    return rng.multinomial(depths, abundance / abundance.sum(1, keepdims=True))


def edge_counts(fold: float, seeds: int, **options: float) -> np.ndarray:
    """The mean numbers of true and of false edges."""
    tables = (counts(np.random.default_rng(seed), fold) for seed in range(seeds))
    graphs = np.array(
        [jg.GraphicalLasso().fit(jg.transforms.clr(x, **options)).adjacency for x in tables]
    )
    return np.array([np.diagonal(graphs, 1, 1, 2).sum(), np.triu(graphs, 2).sum()]) / seeds


def depth_rows() -> Iterator[list[str]]:
    for fold in (1, 10, 100):
        each = edge_counts(fold, 20), edge_counts(fold, 20, pseudocount=0.5)
        yield [f"{fold}", *(f"{true:.1f} / {false:.1f}" for true, false in each)]


def is_named(rows: np.ndarray) -> bool:
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        jg.TIGER(penalty=1).fit(rows)
    return any("unlike the others" in str(warning.message) for warning in said)


def wild_rows() -> Iterator[list[str]]:
    for n, p in ((20, 100), (50, 10), (200, 10), (200, 100), (2000, 30)):

        def named(seed: int, n: int = n, p: int = p) -> list[float]:
            rng, first = np.random.default_rng(seed), (np.arange(n) == 0)[:, None]
            plain = gaussian(rng, path(p), n)
            return list(
                map(
                    is_named,
                    (plain, student(rng, path(p), n), plain * 10**first, plain * 100**first),
                )
            )

        yield [f"{n} × {p}", *percent(list(map(named, range(5 * DRAWS))))]


def run() -> None:
    warnings.simplefilter("ignore", jg.InputWarning)
    header = ["Study", "Chi test", "Difference test", "Global test", "Cover"]
    table("Two groups with one graph: % rejected at 5%, and % covered", header, level_rows())
    table("True / false edges", ["Range of depths", "clr", "pseudocount=0.5"], depth_rows())
    header = ["Data", "Gaussian", "t(5)", "A row × 10", "A row × 100"]
    table("Fits in which a row is named, %", header, wild_rows())
