"""DistributionChanges beside changeforest, on real tables whose classes are laid end to end."""

import itertools
import os
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from sklearn import datasets
from sklearn.metrics import adjusted_rand_score

import jaxgraph as jg
from benchmarks import real_files
from benchmarks.harness import data_file, duration, once, ratio, table
from benchmarks.tables.robustness import gaussian
from benchmarks.tables.studies import path

SEEDS, NULLS = int(os.environ.get("SEEDS", 10)), int(os.environ.get("NULLS", 200))
Random = np.random.Generator
Classes = tuple[np.ndarray, np.ndarray]


def classified() -> dict[str, Classes]:
    found = {
        name: getattr(datasets, f"load_{name}")(return_X_y=True)
        for name in ("iris", "wine", "digits")
    }
    for name, file, column in (
        ("glass", "uci_glass", "class"),
        ("abalone", "uci_abalone", "class"),
        ("Sachs", "sachs", "condition"),
    ):
        rows = pd.read_csv(data_file(f"{file}.csv"))
        labels = rows.pop(column)
        found[name] = rows.to_numpy(float), labels.to_numpy()
    return found


def end_to_end(rows: np.ndarray, labels: np.ndarray, rng: Random) -> Classes:
    """Londschien, Bühlmann and Kovács' design: classes of 1% or more, shuffled, in random order."""
    names, counts = np.unique(labels, return_counts=True)
    parts = [
        rng.permutation(np.flatnonzero(labels == x))
        for x in rng.permutation(names[counts >= 0.01 * len(rows)])
    ]
    return rows[np.concatenate(parts)], np.repeat(range(len(parts)), list(map(len, parts)))


def rewired(rng: Random, p: int = 40, n: int = 150, count: int = 4) -> Classes:
    orders = [rng.permutation(p) for _ in range(count)]
    rows = [gaussian(rng, path(p, 0.3), n)[:, order] for order in orders]
    return np.concatenate(rows), np.arange(count).repeat(n)


def ours(rows: np.ndarray) -> np.ndarray:
    return jg.DistributionChanges().fit(rows).labels()


def forest(rows: np.ndarray) -> np.ndarray:
    from changeforest import changeforest

    splits = changeforest(rows, "random_forest", "bs").split_points()
    return np.searchsorted(splits, np.arange(len(rows)), "right")


def index_rows() -> Iterator[list[str]]:
    studies: dict[str, Callable[[Random], Classes]] = {
        name: lambda rng, own=own: end_to_end(*own, rng) for name, own in classified().items()
    }
    for name, study in (studies | {"A rewired path graph": rewired}).items():
        draws, cells = [study(np.random.default_rng(seed)) for seed in range(SEEDS)], []
        first = once(lambda draws=draws: ours(draws[0][0]))[1]
        for method in (ours, forest):
            runs = [once(lambda x=rows, method=method: method(x)) for rows, _ in draws]
            scores = [adjusted_rand_score(x[1], run[0]) for x, run in zip(draws, runs, strict=True)]
            cells.append((f"{np.mean(scores):.3f}", np.median([run[1] for run in runs])))
        (index, seconds), (theirs, their_seconds) = cells
        times = map(duration, (first, seconds, their_seconds))
        yield [name, index, theirs, *times, ratio(their_seconds, seconds)]


def autoregressive(rng: Random, n: int, p: int) -> np.ndarray:
    return lfilter([1], [1, -0.6], gaussian(rng, path(p), n + 50), axis=0)[50:]


def slow(rng: Random, n: int, least: float) -> np.ndarray:
    """Ten columns whose autocorrelations run from `least` to 0.98."""
    pairs = zip(np.linspace(least, 0.98, 10), gaussian(rng, path(10), n + 500).T, strict=True)
    return np.column_stack([lfilter([1], [1, -slope], own)[500:] for slope, own in pairs])


def null_rows() -> Iterator[list[str]]:
    tables = {name: rows for name, (rows, _) in classified().items()}
    tables["raw RNA-seq"] = np.concatenate(real_files.subtypes("tcga_brca_rnaseq"))[:, :100]
    draws: dict[str, Callable[[Random], np.ndarray]] = {
        f"Shuffled {name}": lambda rng, rows=rows: rng.permutation(rows)[:1000]
        for name, rows in tables.items()
    }
    for n, p in ((100, 1), (100, 10), (1000, 1), (1000, 10)):
        draws[f"t(3), {n} × {p}"] = lambda rng, n=n, p=p: (
            gaussian(rng, path(p), n) / np.sqrt(rng.chisquare(3, (n, 1)))
        )
        draws[f"AR(0.6), {n} × {p}"] = lambda rng, n=n, p=p: autoregressive(rng, n, p)
    for n, least in itertools.product((150, 300, 1000), (0, 0.6, 0.98)):
        draws[f"AR({least}) to AR(0.98), {n} × 10"] = lambda rng, n=n, least=least: slow(
            rng, n, least
        )
    for name, draw in draws.items():
        alarms = [ours(draw(np.random.default_rng(seed)))[-1] > 0 for seed in range(NULLS)]
        yield [name, f"{100 * np.mean(alarms):.1f}"]


def real_rows() -> Iterator[list[str]]:
    def summary(fits: list[Any]) -> list[str]:
        kinds = Counter(kind for fit in fits for kind in fit.changes().kind)
        changed = sum(len(fit.locations()) > 0 for fit in fits)
        return [f"{changed} of {len(fits)}", ", ".join(f"{n} {x}" for x, n in kinds.most_common())]

    fit = jg.DistributionChanges().fit(np.load(data_file("stocks.npz"))["X"])
    yield ["Stock returns", *summary([fit]), " ".join(map(str, fit.locations()))]
    scans = np.load(data_file("cni_adhd_fmri.npz"))["X"]
    yield ["Single fMRI scans", *summary(list(map(jg.DistributionChanges().fit, scans))), ""]


def run() -> None:
    if not real_files.available():
        return
    header = ["Data", "Ours", "changeforest", "First call", "Compiled", "Its time", "Ratio"]
    table("Adjusted Rand index, and time", header, index_rows())
    table("Tables with any false change, %", ["Data", "At alpha = 2%"], null_rows())
    table("Real series", ["Data", "With a change", "Kinds", "Rows"], real_rows())
