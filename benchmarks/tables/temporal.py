"""Lagged tests: their level, false discovery rate and power, and five systems with known links.

The peer is tigramite's PCMCI, with partial correlations and `pc_alpha=0.05`.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import signal, stats
from sklearn.metrics import average_precision_score

import jaxgraph as jg
from benchmarks.harness import data_file, duration, measure, once, ratio, table

RATE = 0.1
Draw = tuple[np.ndarray, np.ndarray]  # the series and their links


def links(rng: Generator, p: int, lags: int = 1) -> np.ndarray:
    """(lags, source, target): each variable remembers itself, and has one other parent."""
    matrix = np.zeros((lags, p, p))
    matrix[0] = np.diag(rng.uniform(0.1, 0.5, p))
    parents = (np.arange(p) + rng.integers(1, p, p)) % p
    matrix[rng.integers(lags, size=p), parents, np.arange(p)] = rng.choice([-0.2, 0.2], p)
    return matrix


def evolve(matrix: np.ndarray, shocks: np.ndarray) -> np.ndarray:
    """(series, T, p) values, less a start of 100 steps."""
    x, lags = shocks.copy(), len(matrix)
    for t in range(lags, x.shape[1]):
        x[:, t] += sum(x[:, t - 1 - lag] @ own for lag, own in enumerate(matrix))
    return x[:, 100:]


def var(rng: Generator, p: int, n: int, lags: int = 1, freedom: int = 0, series: int = 1) -> Draw:
    matrix, shape = links(rng, p, lags), (series, n + 100, p)
    shocks = rng.standard_t(freedom, shape) if freedom else rng.normal(size=shape)
    shocks[..., 1::2] += 0.5 * shocks[..., ::2]  # related at the same time too
    return evolve(matrix, shocks), matrix


def diary(rng: Generator, p: int = 10, n: int = 50) -> Draw:
    x, matrix = var(rng, p, n, series=40)
    x += 2 * rng.normal(size=(40, 1, p))
    x[rng.random(x.shape[:2]) < 1 / 3] = np.nan
    return x, matrix


def unlinked(rng: Generator, memory: float = 0.9, share: float = 0.5, noise: float = 1) -> Draw:
    matrix = np.diag(memory * (np.arange(50) < 50 * share))[None]
    x = evolve(matrix, rng.normal(size=(1, 600, 50)))
    return x + noise * rng.normal(size=x.shape), matrix


def changed(rng: Generator, change: Callable[[np.ndarray], np.ndarray]) -> Draw:
    x, matrix = var(rng, 20, 300)
    return change(x), matrix


def volatile(rng: Generator) -> Draw:
    matrix, level = links(rng, 20), evolve(np.full((1, 1, 1), 0.95), rng.normal(size=(1, 700, 1)))
    return evolve(matrix, rng.normal(size=(1, 600, 20)) * np.exp(0.15 * level)), matrix


def smooth(rng: Generator) -> Draw:
    x = signal.lfilter(*signal.butter(2, 0.3), rng.normal(size=(1, 600, 20)), axis=1)[:, 100:]
    return x, np.zeros((1, 20, 20))


MODELS = {
    "p = 10, T = 50": lambda rng: var(rng, 10, 50),
    "p = 10, T = 300": lambda rng: var(rng, 10, 300),
    "p = 20, T = 300, 3 lags": lambda rng: var(rng, 20, 300, 3),
    "p = 100, T = 100": lambda rng: var(rng, 100, 100),
    "p = 100, T = 500": lambda rng: var(rng, 100, 500),
    "p = 10, T = 300, t(5)": lambda rng: var(rng, 10, 300, freedom=5),
    "p = 100, T = 500, t(5)": lambda rng: var(rng, 100, 500, freedom=5),
    "40 subjects, 50 reports, a third missed": diary,
    "40 subjects, 15 reports, a third missed": lambda rng: diary(rng, n=15),
    "p = 20, T = 300, 10% blanks": lambda rng: changed(
        rng, lambda x: np.where(rng.random(x.shape) < 0.1, np.nan, x)
    ),
    "p = 20, T = 300, trends": lambda rng: changed(
        rng, lambda x: x + np.linspace(0, 5, 300)[:, None] * rng.normal(size=20)
    ),
    "p = 20, T = 500, shared volatility": volatile,
    "50 unlinked, half at 0.9, noise 1": unlinked,
    "50 unlinked, all at 0.9, noise 2.3": lambda rng: unlinked(rng, share=1, noise=2.3),
    "20 unlinked, low-pass filtered": smooth,
    "50 random walks": lambda rng: unlinked(rng, memory=1, share=1, noise=0),
}


def least_squares(x: np.ndarray, lags: int) -> np.ndarray:
    """P-values from regressing each variable on all the past, within each series."""
    wide = np.concatenate([x[:, lags - k : x.shape[1] - k] for k in range(lags + 1)], -1)
    wide[np.isnan(wide).any(-1)] = np.nan
    parts = [own[~np.isnan(own[:, 0])] for own in wide]
    if (freedom := sum(map(len, parts)) - lags * (p := x.shape[-1]) - len(x)) < 2:
        return np.ones((lags, p, p))
    rows = np.vstack([own - own.mean(0) for own in parts if len(own)])
    inverse = np.linalg.inv(rows[:, p:].T @ rows[:, p:])
    slopes = inverse @ rows[:, p:].T @ rows[:, :p]
    variance = ((rows[:, :p] - rows[:, p:] @ slopes) ** 2).sum(0) / freedom
    t = slopes / np.sqrt(np.outer(np.diag(inverse), variance))
    return 2 * stats.t.sf(np.abs(t), freedom).reshape(lags, p, p)


def rates(p_value: Any, matrix: np.ndarray) -> tuple[float, float, float]:
    """Level at 5%, the false share of discoveries, and power, among links between variables."""
    between = np.broadcast_to(~np.eye(matrix.shape[-1], dtype=bool), matrix.shape)
    p_value, true = np.asarray(p_value, float)[between], matrix[between] != 0
    found = stats.false_discovery_control(p_value) <= RATE
    power = found[true].mean() if true.any() else np.nan
    return (p_value[~true] < 0.05).mean(), (found & ~true).sum() / max(found.sum(), 1), power


def calibration(draws: int = 200) -> Iterator[list[str]]:
    for name, model in MODELS.items():
        found = []
        for seed in range(draws * (3 if "unlinked" in name else 1)):
            x, matrix = model(np.random.default_rng(seed))
            ours = jg.TemporalGraph(lags=len(matrix)).fit(x).p_value
            found.append([*rates(ours, matrix), *rates(least_squares(x, len(matrix)), matrix)])
        yield [name, *("–" if np.isnan(x) else f"{x:.1%}" for x in np.mean(found, 0))]


def strangers(name: str, scans: np.ndarray, draws: int = 100) -> list[str]:
    """One channel from each person: real series with no link between them."""
    rng, found, none = np.random.default_rng(0), [], np.zeros((1, len(scans), len(scans)))
    for _ in range(draws):
        x = np.column_stack([rng.choice(own, axis=1) for own in scans])[None].astype(float)
        each = jg.TemporalGraph().fit(x).p_value, least_squares(x, 1)
        found.append([value for own in each for value in rates(own, none)[:2]])
    return [name, *(f"{x:.1%}" for x in np.mean(found, 0))]


def pcmci(x: np.ndarray, lags: int) -> np.ndarray:
    from tigramite.data_processing import DataFrame
    from tigramite.independence_tests.parcorr import ParCorr
    from tigramite.pcmci import PCMCI

    method = PCMCI(
        DataFrame(x.astype(float), analysis_mode="multiple")
        if len(x) > 1
        else DataFrame(x[0] * 1.0),
        ParCorr(),
    )
    return method.run_pcmci(tau_min=1, tau_max=lags, pc_alpha=0.05)["p_matrix"][..., 1:].min(-1)


def known(file: Any) -> Iterator[list[str]]:
    sets = [(name, False) for name in ("var", "lorenz10", "lorenz40", "netsim", "dream")]
    for name, pooled in [*sets, ("dream", True)]:
        x, lags = file[name], 3 if name == "var" else 1
        between = ~np.eye(x.shape[-1], dtype=bool)
        true, estimator = file[f"{name}_truth"][between] != 0, jg.TemporalGraph(lags=lags)
        timing = measure(partial(estimator.fit, x, subjects=[0] * len(x) if pooled else None))
        ours = np.abs(timing.value.statistic).max(0)
        theirs, seconds = once(lambda: pcmci(x, lags))  # noqa: B023
        scores = (f"{average_precision_score(true, own[between]):.3f}" for own in (ours, -theirs))
        times = map(duration, (timing.first, timing.seconds, seconds))
        yield [name + ", as one subject" * pooled, *scores, *times, ratio(seconds, timing.seconds)]


def run() -> None:
    measures = ["level", "false discoveries", "power"]
    header = ["Model", *measures, *(f"least squares: {x}" for x in measures)]
    table(f"Lagged tests at 5%, and discoveries at {RATE:.0%}", header, calibration())
    paths = {name: data_file(f"{name}.npz") for name in ("cni_adhd_fmri", "eeg")}
    rows = (strangers(name, np.load(path)["X"]) for name, path in paths.items() if path)
    table("Real series of different people", [x for x in header if "power" not in x], rows)
    if path := data_file("known_dynamics.npz"):
        header = ["Set", "AP", "PCMCI's", "First call", "Compiled", "PCMCI", "Ratio"]
        table("Known dynamics", header, known(np.load(path)))
