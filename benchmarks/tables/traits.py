"""Level and power of `trait_test` on real rows, beside a difference test between two halves."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import jaxgraph as jg
from benchmarks import real_files
from benchmarks.harness import table
from benchmarks.tables import splits
from benchmarks.tables.comparisons import Random, normal_scores, over_draws, populations

TRAITS: dict[str, Callable[[Random, int], np.ndarray]] = {
    "Normal": lambda rng, n: rng.normal(size=n),
    "Log-normal": lambda rng, n: rng.lognormal(size=n),
    "One in ten": lambda rng, n: 1.0 * (rng.permutation(n) < n / 10),
}


def false_rates(test: Any) -> list[float]:
    p_values = np.asarray(test.p_value)[np.triu_indices(len(test.p_value), 1)]
    return [(p_values <= 0.05).mean(), bool(test.reject(0.1, "fdr").any())]


def null_rows() -> Iterator[list[str]]:
    for name, units in splits.populations().items():
        fits = {"THP": splits.fit_thp([units])}
        if units.shape[1] > 1:
            fits["MatrixGraphs"] = splits.fit_matrix_graphs([units])
        for method, fit in fits.items():

            def trial(rng: Random, fit: Any = fit, n: int = len(units)) -> list[Any]:
                return [false_rates(fit.trait_test(draw(rng, n))) for draw in TRAITS.values()]

            rates = 100 * over_draws(trial).mean(0)
            yield [name, method, *("{:.1f} / {:.0f}".format(*own) for own in rates)]


def power_rows() -> Iterator[list[str]]:
    real = populations()
    for name, n, slope in (
        ("bfi", 400, 0.15),
        ("Every ninth stock", 300, 0.15),
        ("Microarray", 200, 0.2),
        ("Sachs, raw", 100, 0.3),
    ):

        def trial(rng: Random, name: str = name, n: int = n, slope: float = slope) -> list[float]:
            rows, trait = normal_scores(rng.permutation(real[name])[:n]), rng.normal(size=n)
            i, j = rng.choice(rows.shape[1], 2, replace=False)
            rows[:, j] += slope * trait * rows[:, i]
            halves = jg.THP().fit(rows, trait > np.median(trait)).difference_test()
            return [test.p_value[i, j] for test in (jg.THP().fit([rows]).trait_test(trait), halves)]

        shares = (over_draws(trial) <= 0.05).mean(0)
        yield [f"{name}, {n}", str(slope), *(f"{100 * share:.0f}" for share in shares)]


def run() -> None:
    if real_files.available():
        warnings.simplefilter("ignore", jg.InputWarning)
        title = "A shuffled trait: level % / draws with a discovery %"
        table(title, ["Data", "Method", *TRAITS], null_rows())
        table("A planted trend, % found", ["Rows", "Slope", "trait_test", "Halves"], power_rows())
