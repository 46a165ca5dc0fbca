"""How many of each default's edges are false, on the six models of the TIGER paper."""

import os
import warnings
from collections.abc import Iterator

import jax
import numpy as np

import jaxgraph as jg
from benchmarks import real_files
from benchmarks.harness import in_turns, table
from tests.data import PAPER_ZETA

DRAWS = int(os.environ.get("DRAWS", 20))
GRAPHS = "scale-free", "hub", "band", "block", "random", "cluster"
SHAPES = (200, 100), (200, 400), (1000, 200)
PAPER = jg.TIGER(zeta=PAPER_ZETA)


def draws(
    graph: str, n: int, p: int, count: int, groups: int = 1
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """New graphs, each with its (groups, n, p) rows."""
    for seed in range(count):
        truth = np.asarray(jg.simulate.tiger_model(jax.random.key(100 + seed), graph, p), float)
        root = np.linalg.cholesky(np.linalg.inv(truth))
        yield truth, np.random.default_rng(100 + seed).normal(size=(groups, n, p)) @ root.T


def judged(adjacency: np.ndarray, truth: np.ndarray) -> tuple[float, float]:
    """The true edges of the first group, and the share of its edges that are false."""
    found = np.asarray(adjacency).reshape(-1, *truth.shape)[0]
    return (found & (truth != 0)).sum() / 2, (found & (truth == 0)).sum() / max(found.sum(), 1)


def tiger_row(graph: str, n: int, p: int) -> list[str]:
    found = []
    for truth, (rows,) in draws(graph, n, p, DRAWS):
        fits = jg.TIGER().fit(rows), PAPER.fit(rows), jg.select.decoys(jg.TIGER(), rows).fit
        found.append(
            [(*judged(x.adjacency, truth), np.linalg.norm(x.precision - truth)) for x in fits]
        )
    ours, paper, decoys = np.mean(found, 0)
    times = in_turns(lambda: jg.TIGER().fit(rows), lambda: PAPER.fit(rows), budget=1)
    cells = (f"{x[0]:,.0f} / {100 * x[1]:.0f}%" for x in (ours, paper, decoys))
    return [
        graph,
        f"{n:,} × {p}",
        *cells,
        f"{ours[2] / paper[2]:.2f}",
        f"{times[0] / times[1]:.1f}",
    ]


def default_rows() -> Iterator[list[str]]:
    one = jg.TIGER, jg.GraphicalLasso, jg.LatentGraphicalLasso, jg.CLIME, jg.MixedGraph
    two = jg.THP, jg.GroupGraphicalLasso, jg.FusedGraphicalLasso, jg.MPE
    fits = {x.__name__: lambda rows, x=x: x().fit(rows[0]) for x in one}
    fits |= {x.__name__: x().fit for x in two}
    fits["MatrixGraphs"] = lambda rows: jg.MatrixGraphs().fit(rows.reshape(2, 10, 20, -1))
    fits["TemporalGraph().same_time"] = lambda rows: jg.TemporalGraph().fit(rows[0]).same_time
    for name, fit in fits.items():
        means = (
            np.mean([judged(fit(x).adjacency, truth) for truth, x in draws(g, 200, 100, 5, 2)], 0)
            for g in GRAPHS
        )
        yield [f"`{name}`", *(f"{true:.0f} / {100 * false:.0f}%" for true, false in means)]


def gene_rows() -> Iterator[list[str]]:
    probes = real_files.leukaemia(2000)
    shuffled = np.random.default_rng(0).permuted(probes, axis=0)
    for name, rows in (("2,000 leukaemia probes", probes), ("Each shuffled alone", shuffled)):
        fits = jg.TIGER().fit(rows), PAPER.fit(rows), jg.select.decoys(jg.TIGER(), rows).fit
        yield [name, *(f"{len(fit.edges()):,}" for fit in fits)]


def run() -> None:
    warnings.simplefilter("ignore", jg.SelectionWarning)
    columns = ["Default", "The paper's ζ", "`decoys`"]
    table(
        "TIGER: true edges / share of false ones",
        ["Graph", "n × p", *columns, "Error", "Time"],
        (tiger_row(graph, *shape) for shape in SHAPES for graph in GRAPHS),
    )
    table("Every default: true edges / share of false ones", ["Estimator", *GRAPHS], default_rows())
    if real_files.available():
        table("Edges", ["Data", *columns], gene_rows())
