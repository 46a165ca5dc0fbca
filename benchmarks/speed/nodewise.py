"""TIGER against pyhuge, and THP against its paper's algorithm."""

from collections.abc import Iterator

import jax
import numpy as np
import pyhuge

import jaxgraph as jg
from benchmarks import real_files
from benchmarks.harness import band_data, duration, measure, ratio, table
from tests.data import PAPER_ZETA
from tests.oracles import nodewise


def pyhuge_tiger(data: np.ndarray) -> pyhuge.HugeResult:
    n, p = data.shape
    return pyhuge.huge_tiger(data, lambda_=[np.sqrt(np.log(p) / n)], verbose=False)


def tiger_row(title: str, data: np.ndarray) -> list[str]:
    ours = measure(lambda: jg.TIGER(zeta=PAPER_ZETA).fit(data))
    violation = nodewise.violation([data], ours.value.coefficients, ours.value.penalty)
    row = [f"{title}, {len(data)} × {data.shape[1]}", duration(ours.seconds)]
    row += [duration(ours.compilation), f"{violation:.0e}"]
    try:
        theirs = measure(lambda: pyhuge_tiger(data))
    except pyhuge.PyHugeError:
        return [*row, "refuses", "", ""]
    graph = np.asarray(jg.TIGER(zeta=PAPER_ZETA, rule="or").fit(data).adjacency)
    differing = (graph != (theirs.value.path[0].toarray() != 0)).sum() // 2
    agreement = f"{differing} of {graph.sum() // 2}"
    return [*row, duration(theirs.seconds), ratio(theirs.seconds, ours.seconds), agreement]


def thp_rows() -> Iterator[list[str]]:
    key = jax.random.key(0)
    data = np.asarray(jg.simulate.gaussian(key, jg.simulate.thp_model(key, 10, 200), 100), float)
    ours = measure(lambda: jg.THP().fit(data))
    penalty = float(ours.value.penalty)
    violation = nodewise.violation(data, ours.value.coefficients, penalty)
    theirs = measure(lambda: nodewise.paper_algorithm(data, penalty, violation))
    yield [
        "Model I, k = 10, 100 × 200",
        duration(ours.seconds),
        duration(ours.compilation),
        f"{violation:.0e}",
        duration(theirs.seconds),
        ratio(theirs.seconds, ours.seconds),
    ]


def run() -> None:
    cases = [("Band", band_data(400, 200)), ("Band", band_data(2000, 400))]
    if real_files.available():
        cases += [
            (name, real_files.small(name)) for name in ("Arabidopsis", "Transcripts", "Microarray")
        ]
    header = ["Data", "jaxgraph", "Compilation", "Violation"]
    table(
        "TIGER",
        [*header, "pyhuge", "Ratio", "Edges that differ"],
        (tiger_row(*case) for case in cases),
    )
    table("THP", [*header, "Algorithm (39) in NumPy", "Ratio"], thp_rows())
