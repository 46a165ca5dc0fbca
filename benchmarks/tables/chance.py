"""How many of TIGER's edges are false, by default and as chosen by `decoys`."""

import os
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import jaxgraph as jg
from benchmarks import real_files
from benchmarks.harness import table

SEEDS = int(os.environ.get("SEEDS", 5))


def fits(rows: np.ndarray) -> list[Any]:
    chosen = jg.select.decoys(jg.TIGER(), rows, share=0.1)
    return [jg.TIGER().fit(rows), chosen.fit, jg.TIGER(zeta=1).fit(rows)]


def simulated_rows() -> Iterator[list[str]]:
    for graph, n, p in (("hub", 200, 400), ("band", 200, 400), ("hub", 128, 2000)):
        precision = np.asarray(jg.simulate.tiger_model(jax.random.key(0), graph, p), float)
        root, true, counts = np.linalg.cholesky(np.linalg.inv(precision)), precision != 0, []
        for seed in range(SEEDS):
            found = fits(np.random.default_rng(seed).normal(size=(n, p)) @ root.T)
            counts.append([[np.sum(x.adjacency & own) / 2 for own in (true, ~true)] for x in found])
        cells = (f"{x:,.0f} / {100 * y / max(x + y, 1):.0f}%" for x, y in np.mean(counts, 0))
        yield [f"{graph}, {n} × {p:,}", *cells]


def gene_rows() -> Iterator[list[str]]:
    probes = real_files.leukaemia(2000)
    shuffled = np.random.default_rng(0).permuted(probes, axis=0)
    for name, rows in (("2,000 leukaemia probes", probes), ("Each shuffled alone", shuffled)):
        yield [name, *(f"{len(fit.edges()):,}" for fit in fits(rows))]


def run() -> None:
    warnings.simplefilter("ignore", jg.InputWarning)
    header = ["Data", "Default", "decoys", "zeta=1"]
    table("True edges / share of false ones", header, simulated_rows())
    if real_files.available():
        table("Edges", header, gene_rows())
