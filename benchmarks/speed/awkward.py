"""The latent-variable lasso against GGLasso, and the cost of gaps and ordinal answers."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import jaxgraph as jg
from benchmarks import real_files as files
from benchmarks.harness import data_file, duration, measure, ratio, table
from benchmarks.speed.likelihood import TOLERANCES, standardized
from tests import data
from tests.oracles import latent


def against_gglasso(title: str, rows: np.ndarray, penalty: float, rank_penalty: float) -> list[str]:
    """GGLasso gets the loosest tolerance that reaches 2e-4, and one thread if that is quicker."""

    def theirs(tol: float) -> tuple[np.ndarray, np.ndarray]:
        return latent.by_gglasso(np.corrcoef(rows.T), penalty, rank_penalty, tol)

    def violation(sparse: np.ndarray, low_rank: np.ndarray) -> float:
        return latent.violation(np.corrcoef(rows.T), sparse, low_rank, penalty, rank_penalty)

    tol = next(tol for tol in TOLERANCES[4:] if violation(*theirs(tol)) <= 2e-4)
    with threadpool_limits(1):
        alone = measure(partial(theirs, tol))
    slow = min(alone, measure(partial(theirs, tol)), key=lambda timing: timing.seconds)
    fast = measure(
        partial(jg.LatentGraphicalLasso(penalty=penalty, rank_penalty=rank_penalty).fit, rows)
    )
    return [
        f"{title}; {penalty}, {rank_penalty}",
        str(fast.value.rank),
        duration(fast.seconds),
        duration(fast.compilation),
        f"{violation(fast.value.precision, fast.value.low_rank):.0e}",
        duration(slow.seconds),
        f"{violation(*slow.value):.0e}",
        ratio(slow.seconds, fast.seconds),
    ]


def comparisons() -> Iterator[list[str]]:
    yield against_gglasso(
        "Five factors, 1,000 × 200", standardized(data.with_factors(1000, 200, 5)), 0.08, 1
    )
    if files.available():
        stocks = standardized(files.stocks()[:, :200])
        yield against_gglasso("Stocks, 1,257 × 200", stocks, 0.1, 2)
        yield against_gglasso("Stocks, 1,257 × 200", stocks, 0.07, 1)
        yield against_gglasso("Probes, 128 × 200", standardized(files.leukaemia(200)), 0.2, 2)


def default_calls() -> Iterator[list[str]]:
    items = pd.read_csv(data_file("bfi.csv")).iloc[:, :25]
    calls = {
        f"bfi, `{kind!r}`, `{way!r}`".replace("'", '"'): partial(
            jg.GraphicalLasso(correlation=kind, missing=way).fit, items
        )
        for kind, way in [
            ("pearson", "pairwise"),
            ("pearson", "em"),
            ("spearman", "pairwise"),
            ("kendall", "pairwise"),
            ("polychoric", "pairwise"),
        ]
    }
    ordinal = jg.GraphicalLasso(correlation="polychoric", missing="pairwise")
    calls["The last, 1,000 bootstrap resamples"] = partial(
        jg.select.bootstrap, ordinal, items, resamples=1000
    )
    calls["`LatentGraphicalLasso()`, stocks"] = partial(
        jg.LatentGraphicalLasso().fit, files.stocks()
    )
    for name, call in calls.items():
        timing = measure(call, budget=1)
        yield [name, duration(timing.seconds), duration(timing.compilation)]


def run() -> None:
    header = ["Data; penalties", "Rank", "jaxgraph", "Compilation", "Violation", "GGLasso"]
    table("Hidden factors", [*header, "Its violation", "Ratio"], comparisons())
    if files.available():
        table("Self-tuned calls", ["Call", "Time", "Compilation"], default_calls())
