"""Studies in which every two options meet, and how often the tests reject when nothing differs."""

import itertools
import os
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

import jaxgraph as jg
from benchmarks.harness import table
from benchmarks.tables.robustness import gaussian
from benchmarks.tables.studies import path

DRAWS, P = int(os.environ.get("DRAWS", 200)), 8
OPTIONS: dict[str, tuple[Any, ...]] = {
    "correlation": ("pearson", "spearman", "kendall", "polychoric"),
    "missing": ("error", "pairwise", "em"),
    "weights": (False, True),
    "covariates": (False, True),
    # Single rows; subjects with several rows each; and those with each subject's mean removed.
    "subjects": ("none", "repeated", "centred"),
    "paired": (False, True),
    "units": ((5, 5), (12, 30), (10, 10, 10), (80, 80)),
}


class Design(NamedTuple):
    correlation: str
    missing: str
    weights: bool
    covariates: bool
    subjects: str
    paired: bool
    units: tuple[int, ...]

    def __str__(self) -> str:
        words = [self.correlation, *[self.missing] * (self.missing != "error")]
        words += [name for name in ("weights", "covariates", "paired") if getattr(self, name)]
        kind = {"none": "rows", "repeated": "subjects", "centred": "centred subjects"}
        return f"{' + '.join(map(str, self.units))} {kind[self.subjects]}; {', '.join(words)}"

    @property
    def settings(self) -> dict[str, str]:
        center = "subject" if self.subjects == "centred" else "group"
        return {"correlation": self.correlation, "missing": self.missing, "center": center}

    def draw(self, rng: np.random.Generator) -> dict[str, Any]:
        """The arguments of a fit, for groups that have one path graph."""
        repeats = 1 if self.subjects == "none" else 12
        first = np.cumsum([0, *self.units]) * (not self.paired)
        subjects = np.concatenate(
            [a + np.arange(n) for a, n in zip(first, self.units, strict=False)]
        )
        subjects, groups = subjects.repeat(repeats), np.arange(len(self.units)).repeat(self.units)
        n, own = len(subjects), gaussian(rng, path(P), subjects.max() + 1)
        rows = gaussian(rng, path(P), n) + 0.7 * own[subjects]
        dose, weights = rng.normal(size=(n, 1)), rng.lognormal(0, 0.8, n)
        rows += self.covariates * dose * np.linspace(-1, 1, P)
        if self.correlation == "polychoric":
            rows = np.digitize(rows, [-1.5, -0.5, 0.5, 1.5]).astype(float)
        if self.missing != "error":
            rows[rng.random(rows.shape) < 0.1] = np.nan
        return {
            "data": rows,
            "groups": groups.repeat(repeats),
            "subjects": subjects if self.paired or repeats > 1 else None,
            "covariates": dose if self.covariates else None,
            "sample_weight": weights if self.weights else None,
        }


def designs() -> list[Design]:
    """Few designs, chosen greedily, among which every value of an option meets every other's."""

    def meetings(design: Design) -> set[Any]:
        return set(itertools.combinations(enumerate(design), 2))

    every = {Design(*x): meetings(Design(*x)) for x in itertools.product(*OPTIONS.values())}
    unmet, chosen = set().union(*every.values()), []
    while unmet:
        chosen.append(max(every, key=lambda design: len(every[design] & unmet)))
        unmet -= every[chosen[-1]]
    return sorted(chosen, key=lambda design: design.units)


def trial(design: Design, seed: int) -> list[float]:
    """Whether the fit was refused, or warned of few units; the global p; false discoveries."""
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        try:
            fit = jg.THP(**design.settings).fit(**design.draw(np.random.default_rng(seed)))
        except jg.InputError:
            return [1, *[np.nan] * 4]
        p_value = fit.global_test(199).p_value
    warned = any(words in str(x.message) for x in seen for words in ("too few", "One row"))
    found = np.triu(np.asarray(fit.chi_test().reject(0.05, "fdr")), 1)
    return [
        0,
        warned,
        p_value <= 0.05,
        np.asarray(fit.difference_test().reject(0.05, "fdr")).any(),
        np.triu(found, 2).sum() / max(found.sum(), 1),
    ]


def rows() -> Iterator[list[str]]:
    for design in designs():
        rates = np.nanmean(np.array([trial(design, x) for x in range(DRAWS)], float), 0)
        yield [str(design), *(f"{100 * rate:.0f}" for rate in rates)]


def run() -> None:
    header = ["Study", "Refused", "Warned", "Global test", "Difference test", "Chi test"]
    table("Nothing differs: % rejected, or false discovery rate, at 5%", header, rows())
