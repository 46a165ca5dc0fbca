"""Lagged links of many subjects: calibration, own links, tests of moderators, lme4 and scaling.

The plain baseline is a t test of each subject's own least squares. The comparison with lme4 is left
out where `Rscript` or that package is absent.
"""

import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy import stats

import jaxgraph as jg
from benchmarks.harness import data_file, duration, measure, ratio, table

P, RATE = 6, 0.1
ROLES = {"time": "beep", "series": "day", "subjects": "id"}
PEER = """
arguments <- commandArgs(TRUE)
data <- read.csv(arguments[1])
moods <- arguments[-(1:2)]
past <- paste(paste0(moods, "_before", collapse = "+"), arguments[2])
for (mood in moods) {
  model <- as.formula(sprintf("%s ~ %s + (%s || id)", mood, past, past))
  seconds <- system.time(fit <- suppressMessages(lme4::lmer(model, data)))[["elapsed"]]
  spread <- as.data.frame(lme4::VarCorr(fit))$sdcor[1 + seq_along(moods)]
  cat(seconds, lme4::fixef(fit)[1 + seq_along(moods)], spread, "\\n")
}
"""


class Study(NamedTuple):
    """Reports, and the (source, target) links behind them."""

    x: np.ndarray  # (subjects, reports, p)
    average: np.ndarray
    own: np.ndarray

    def standardised(self, links: np.ndarray) -> np.ndarray:
        spread = self.x.var(1).mean(0) ** 0.5
        return np.asarray(links * spread[:, None] / spread)


def study(rng: Generator, subjects: int, reports: int, spread: float, shift: Any = 0) -> Study:
    """Each variable carries 0.3 of itself forward, and three have a parent at ±0.2.

    Shocks are correlated in pairs, and baselines vary as much as they do. Each subject's `shift` is
    added to the link from 0 to 3. A subject is drawn again if their series would explode, or would
    with the opposite deviations, which keeps the average exact.
    """
    average = 0.3 * np.eye(P)
    average[[0, 2, 4], [2, 4, 1]] = 0.2, -0.2, 0.2
    own, wild = np.zeros((subjects, P, P)), np.ones(subjects, bool)
    centre = own + average
    centre[:, 0, 3] += shift
    while wild.any():
        own[wild] = centre[wild] + spread * rng.normal(size=(wild.sum(), P, P))
        wild = abs(np.linalg.eigvals([own, 2 * centre - own])).max((0, 2)) > 0.98
    x = rng.normal(size=(subjects, reports + 50, P))
    x[..., 1::2] = 0.5 * x[..., ::2] + 0.75**0.5 * x[..., 1::2]
    for t in range(1, reports + 50):
        x[:, t] += np.einsum("is,ist->it", x[:, t - 1], own)
    return Study(x[:, 50:] + rng.normal(size=(subjects, 1, P)), average, own)


def own_least_squares(x: np.ndarray) -> np.ndarray:
    """(subjects, source, target), or NaN if the reports are too few."""
    past, now = (own - own.mean(1, keepdims=True) for own in (x[:, :-1], x[:, 1:]))
    if x.shape[1] < P + 3:
        return np.full((len(x), P, P), np.nan)
    return np.linalg.solve(past.mT @ past, past.mT @ now)


def judged(drawn: Study) -> list[float]:
    """Level, false discovery rate, power, two coverages, and three errors of the own links."""
    fit, truth = jg.TemporalGraph(alpha=RATE).fit(drawn.x), drawn.standardised(drawn.average)
    lower, upper = (np.asarray(x[0]) for x in fit.confidence_interval())
    covered, null, found = (lower < truth) & (truth < upper), truth == 0, np.asarray(fit.adjacency)
    own = drawn.standardised(drawn.own)
    guesses = fit.subject_coefficients[:, 0], drawn.standardised(own_least_squares(drawn.x))
    return [
        np.mean(np.asarray(fit.p_value[0])[null] < 0.05),
        found[null].sum() / max(found.sum(), 1),
        found[~null].sum() / 3,
        covered.mean(),
        np.diag(covered).mean(),
        *(np.mean((np.asarray(x) - own) ** 2) for x in (*guesses, fit.coefficients[0])),
    ]


def _shown(values: Any, form: str) -> list[str]:
    return ["–" if np.isnan(x) else format(x, form) for x in values]


def calibration(draws: int = 60) -> Iterator[list[Any]]:
    for subjects in (10, 40, 200):
        for reports in (3, 4, 5, 8, 14, 40, 200):
            for spread in (0, 0.1, 0.2):
                seeds = map(np.random.default_rng, range(draws))
                found = np.mean([judged(study(x, subjects, reports, spread)) for x in seeds], 0)
                errors = _shown(found[5:] ** 0.5, ".3f")
                yield [subjects, reports, spread, *_shown(found[:5], ".1%"), *errors]


def moderators(rng: Generator, subjects: int, reports: int, spread: float) -> list[float]:
    """For groups and for a trait: level, power and the baseline's. Then the global level."""
    arm, trait = np.arange(subjects) % 2, rng.normal(size=subjects)
    size, others = 2.5 * ((spread**2 + 1.3 / reports) / subjects) ** 0.5, np.ones((P, P), bool)
    others[0, 3], found = False, []
    for by, groups in ((2.0 * arm - 1, arm), (trait, None)):
        x = study(rng, subjects, reports, spread, min(size, 0.25) * by).x
        fit = jg.TemporalGraph().fit(x, groups=groups)
        test = fit.trait_test(trait) if groups is None else fit.difference_test()
        plain, rejected = own_least_squares(x)[:, 0, 3], np.asarray(test.p_value[0]) < 0.05
        baseline = np.nan if np.isnan(plain).any() else stats.pearsonr(by, plain).pvalue < 0.05
        found += [rejected[others].mean(), rejected[0, 3], baseline]
    same = jg.TemporalGraph().fit(study(rng, subjects, reports, spread).x, groups=arm)
    return [*found, float(same.global_test(199).p_value) <= 0.05]


def moderation(draws: int = 200) -> Iterator[list[Any]]:
    sizes = (10, 20), (10, 200), (40, 5), (40, 50), (200, 3), (200, 12), (200, 200)
    for subjects, reports in sizes:
        for spread in (0, 0.2):
            seeds = map(np.random.default_rng, range(draws))
            found = np.mean([moderators(x, subjects, reports, spread) for x in seeds], 0)
            yield [subjects, reports, spread, *_shown(found, ".1%")]


def lme4(diary: pd.DataFrame, trends: bool) -> tuple[float, np.ndarray, np.ndarray]:
    """Its seconds, and its (source, target) averages and spreads. Any `trends` are random too."""
    moods, diary = list(diary.columns.drop(list(ROLES.values()))), diary.dropna()
    centred = diary[moods] - diary.groupby("id")[moods].transform("mean")
    diary = diary.assign(**centred / centred.std())
    pairs = diary.merge(
        diary.assign(beep=diary.beep + 1), on=list(ROLES.values()), suffixes=("", "_before")
    )
    times = pairs[["day", "beep"]]
    pairs, terms = (
        pairs.assign(**(times - times.mean()) / times.std()),
        "+day+beep" if trends else " ",
    )
    with tempfile.TemporaryDirectory() as folder:
        pairs.to_csv(file := Path(folder, "pairs.csv"), index=False)
        (script := Path(folder, "peer.R")).write_text(PEER)
        printed = subprocess.check_output(["Rscript", script, file, terms, *moods], text=True)
    found = np.loadtxt(printed.splitlines())
    return found[:, 0].sum(), *np.split(found[:, 1:].T, 2)


def has_lme4() -> bool:
    command = ["Rscript", "-e", "library(lme4)"]
    return (
        bool(shutil.which("Rscript"))
        and not subprocess.run(command, capture_output=True).returncode
    )


def beside_lme4(diary: pd.DataFrame) -> Iterator[list[str]]:
    peers = {trends: lme4(diary, trends) for trends in (False, True)}
    for trend, theirs in (True, True), (False, False), (True, False):
        seconds, average, spread = peers[theirs]
        timing = measure(lambda: jg.TemporalGraph(trend=trend).fit(diary, **ROLES))  # noqa: B023
        gaps = abs(timing.value.coefficients[0] - average), abs(timing.value.spread[0] - spread)
        times = map(duration, (timing.first, timing.seconds, seconds))
        yield [
            *("yes" if x else "no" for x in (trend, theirs)),
            *(f"{x.max():.3f}" for x in gaps),
            *times,
            ratio(seconds, timing.seconds),
        ]


def scaling(diary: pd.DataFrame) -> Iterator[list[str]]:
    rng = np.random.default_rng(0)

    def tenfold(name: str) -> pd.DataFrame:
        copies = pd.concat(
            [diary.assign(**{name: diary[name] + k * diary[name].max()}) for k in range(10)],
            ignore_index=True,
        )
        moods = copies.drop(columns=list(ROLES.values()))
        return copies.assign(**moods + 5 * rng.normal(size=moods.shape))

    first = None
    for name, own in {
        "As they are": diary,
        "Ten times the subjects": tenfold("id"),
        "Ten times the days": tenfold("day"),
    }.items():
        seconds = measure(lambda: jg.TemporalGraph().fit(own, **ROLES)).seconds  # noqa: B023
        first = first or seconds
        yield [name, f"{len(own):,}", duration(seconds), ratio(seconds, first)]


def run() -> None:
    sizes = ["Subjects", "Reports", "Spread"]
    rates = ["Level", "False discoveries", "Power", "Coverage", "Of self-links"]
    table(
        "Average and own links",
        [*sizes, *rates, "Error of own links", "Least squares", "Average"],
        calibration(),
    )
    tests = [f"{x}: {y}" for x in ("Groups", "Trait") for y in ("level", "power", "t test")]
    table("Moderators", [*sizes, *tests, "Global: level"], moderation())
    if path := data_file("mindfulness_diaries.csv"):
        diary = pd.read_csv(path).drop(columns="group")
        if has_lme4():
            header = ["Our trends", "Theirs", "Averages", "Spreads"]
            header += ["First call", "Compiled", "lme4", "Ratio"]
            table("The mindfulness diaries: largest gaps to lme4", header, beside_lme4(diary))
        table("Scaling", ["Diaries", "Rows", "Compiled", "Ratio"], scaling(diary))
