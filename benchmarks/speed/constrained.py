"""MPE against Clarabel and CLIME against HiGHS, on the paper's Erdős–Rényi model."""

from collections.abc import Iterator
from functools import partial

import jax
import numpy as np

import jaxgraph as jg
from benchmarks.harness import duration, measure, once, ratio, table
from benchmarks.tables.mpe import SIZES, draw
from tests.oracles import constrained, likelihood

SAMPLE = range(0, 200, 40)


def rows() -> Iterator[list[str]]:
    groups = [np.asarray(rows, float) for rows in draw(jax.random.key(0), "erdos-renyi", 0)[1]]
    correlation = likelihood.correlations(groups)
    for name, penalty in [("MPE", 0.15), ("CLIME", 0.2)]:
        if name == "MPE":
            ours = measure(lambda penalty=penalty: jg.MPE(penalty=penalty).fit(groups))
            beta, used, peer = ours.value.coefficients, slice(None), "Clarabel"
            theirs = [constrained.clarabel(correlation, SIZES, j, penalty) for j in SAMPLE]
        else:
            ours = measure(lambda penalty=penalty: jg.CLIME(penalty=penalty).fit(groups[2]))
            beta, used, peer = ours.value.coefficients[None], slice(2, 3), "HiGHS"
            theirs = [once(partial(constrained.highs, correlation[2], j, penalty)) for j in SAMPLE]
        values, seconds = np.transpose(theirs)
        violation = constrained.violation(correlation[used], SIZES[used], beta, penalty).max()
        yield [
            f"{name}, p = 200, penalty {penalty}",
            duration(ours.seconds),
            duration(ours.compilation),
            f"{violation:.0e}",
            f"{abs(constrained.objective(beta)[SAMPLE] / values - 1).max():.0e}",
            peer,
            duration(200 * seconds.mean()),
            ratio(200 * seconds.mean(), ours.seconds),
        ]


def run() -> None:
    header = [
        "Problem",
        "jaxgraph",
        "Compilation",
        "Violation",
        "Objective error",
        "Peer",
        "Time",
        "Ratio",
    ]
    table("MPE and CLIME (peers extrapolated from columns 0, 40, …, 160)", header, rows())
