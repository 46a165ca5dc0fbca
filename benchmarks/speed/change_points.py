"""ChangePoints, with no arguments, against ruptures' compiled PELT."""

from collections.abc import Iterator
from functools import partial

import jax
import numpy as np

import jaxgraph as jg
from benchmarks.harness import duration, measure, once, ratio, table
from benchmarks.tables.case import pelt


def draw(n: int, spacing: int) -> tuple[np.ndarray, np.ndarray]:
    jumps = jg.simulate.rare_signals(jax.random.key(0), n - 1, n / spacing, 5)
    return np.asarray(jumps), np.asarray(jg.simulate.change_point_series(jax.random.key(1), jumps))


def rows() -> Iterator[list[object]]:
    for n, spacing in [(10**6, 126), (10**6, 1000), (10**7, 1000)]:
        jumps, y = draw(n, spacing)
        ours = measure(partial(jg.ChangePoints().fit, y))
        wrong = np.sign(ours.value.jumps) != np.sign(jumps)
        row = [
            f"{n:,}",
            np.count_nonzero(jumps),
            duration(ours.seconds),
            duration(ours.compilation),
        ]
        row.append(" + ".join(str(half.sum()) for half in np.array_split(wrong, 2)))
        if n > 10**6:
            yield [*row, "", "", ""]
            continue
        starts, seconds = once(partial(pelt, y, 2 * np.log(n)))
        errors = len(np.setxor1d(starts - 1, np.flatnonzero(jumps)))
        yield [*row, duration(seconds), errors, ratio(seconds, ours.seconds)]


def run() -> None:
    header = [
        "n",
        "Changes",
        "jaxgraph",
        "Compilation",
        "Errors by half",
        "KernelCPD",
        "Errors",
        "Ratio",
    ]
    table("Change points (jumps of 5 standard deviations)", header, rows())
