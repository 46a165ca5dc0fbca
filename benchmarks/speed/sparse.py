"""Sparse fits against dense ones, and against one pass over XᵀX. Each has a process of its own."""

import json
import resource
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxgraph as jg
from benchmarks import real_files as files
from benchmarks.harness import data_file, duration, once, table
from benchmarks.speed.device import moving_band
from tests.data import PAPER_ZETA

SIZES = 10_000, 30_000, 100_000
ROWS, BLOCK = 200, 500


def lineages(probes: int | None) -> list[np.ndarray]:
    study = np.load(data_file("all_leukaemia.npz"))
    return [study["X"][study["lineage"] == x, :probes] for x in np.unique(study["lineage"])]


PAPERS_TIGER = partial(jg.TIGER, zeta=PAPER_ZETA)
REAL: dict[str, tuple[Any, Callable[[], Any]]] = {
    "TIGER, 12,625 probes": (PAPERS_TIGER, lambda: np.load(data_file("all_leukaemia.npz"))["X"]),
    "THP, two lineages, 3,000 probes": (jg.THP, partial(lineages, 3000)),
    "THP, two lineages, 12,625 probes": (jg.THP, partial(lineages, None)),
}


def seconds_without_compilation(call: Callable[[], Any]) -> tuple[Any, float]:
    """A long call is made once. The time in which some thread was compiling is subtracted."""
    spans: list[tuple[float, float]] = []
    jax.monitoring.register_event_time_span_listener(
        lambda event, start, end, **_: spans.extend([(start, end)] * ("/compile/" in event))
    )
    value, seconds = once(call)
    reached = 0.0
    for start, end in sorted(spans):
        seconds -= max(end - max(start, reached), 0)
        reached = max(reached, end)
    return value, seconds


@jax.jit
def one_pass(columns: jax.Array) -> jax.Array:
    blocks = columns.reshape(-1, BLOCK, ROWS)
    return jax.lax.map(lambda block: (block @ columns.T).max(), blocks)


def report(name: str, kind: str, edges: str = "") -> None:
    estimator, data = REAL.get(name) or (PAPERS_TIGER, partial(moving_band, ROWS, int(name)))
    if kind == "pass":
        print(json.dumps([seconds_without_compilation(partial(one_pass, jnp.array(data().T)))[1]]))
        return
    fit, seconds = seconds_without_compilation(
        partial(estimator(sparse=kind != "dense").fit, data())
    )
    found = fit.edges()
    if kind == "differences":
        found, seconds = seconds_without_compilation(lambda: fit.difference_test().edges())
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    if edges:
        found.to_pickle(edges)
    print(json.dumps([seconds, f"{peak / 1e9:.2f} GB", fit.status.name, len(found)]))


def apart(*arguments: object) -> list[Any]:
    return json.loads(
        subprocess.check_output([sys.executable, "-m", __name__, *map(str, arguments)])
    )


def against_dense(name: str) -> list[str]:
    cells, tables = [name], []
    with tempfile.TemporaryDirectory() as folder:
        for kind in ("sparse", "dense"):
            seconds, peak, status, _ = apart(name, kind, Path(folder, kind))
            assert status == "CONVERGED"
            edges = pd.read_pickle(Path(folder, kind)).drop_duplicates(["source", "target"])
            cells += [duration(seconds), peak, f"{len(edges):,}"]
            tables.append(edges.set_index(["source", "target"]))
    differing = len(tables[0].index.symmetric_difference(tables[1].index))
    return [*cells, str(differing)]


def against_one_pass(p: int) -> list[str]:
    (seconds, peak, status, edges), (passing,) = apart(p, "sparse"), apart(p, "pass")
    return [f"{p:,}", duration(seconds), f"{seconds / passing:.1f}", peak, f"{edges:,}", status]


def run() -> None:
    if files.available():
        header = ["Leukaemia", "Sparse", "Memory", "Edges", "Dense", "Memory", "Edges", "Differing"]
        table("Sparse against dense", header, map(against_dense, REAL))
        seconds, peak, *_ = apart(list(REAL)[-1], "differences")
        table("Its difference test", ["Time", "Memory"], [[duration(seconds), peak]])
    header = ["p", "Time", "In passes over XᵀX", "Memory", "Edges", "Status"]
    table(f"Sparse TIGER on a band graph, n = {ROWS}", header, map(against_one_pass, SIZES))


if __name__ == "__main__":
    report(*sys.argv[1:])
