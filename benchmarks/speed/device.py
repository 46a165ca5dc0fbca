"""Every engine on the default device, with no peers: time, first call and peak memory.

Each case runs in a process of its own. This one never starts a back end, so it holds no device.
"""

import resource
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

import jaxgraph as jg
from benchmarks.harness import duration, measure, table
from tests.data import PAPER_ZETA


def moving_band(*shape: int) -> np.ndarray:
    """Each column regressed on the three before it: a band graph, with no p × p array made."""
    data = np.random.default_rng(0).standard_normal(shape[::-1], np.float32)
    for j in range(3, len(data)):
        data[j] -= 0.3 * data[j - 3 : j].sum(0)
    return data.T


def steps(n: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    return np.repeat(5 * (np.arange(n // 1000) % 2), 1000).astype(np.float32) + rng.standard_normal(
        n, np.float32
    )


def farima() -> Callable[[], Any]:
    key, first_row = jax.random.key(0), jg.simulate.farima_gram(5000)
    xty = jg.simulate.toeplitz_response(key, first_row, jg.simulate.rare_signals(key, 5000, 108, 6))
    return partial(jg.CASE().fit_gram, first_row, xty)


CASES: dict[str, Callable[[], Callable[[], Any]]] = {
    "TIGER, 500 × 2,000": lambda: partial(jg.TIGER(zeta=PAPER_ZETA).fit, moving_band(500, 2000)),
    "TIGER, 500 × 20,000": lambda: partial(jg.TIGER(zeta=PAPER_ZETA).fit, moving_band(500, 20_000)),
    "THP, k = 10, 200 × 2,000": lambda: partial(jg.THP().fit, moving_band(10, 200, 2000)),
    "GraphicalLasso, 400 × 2,000": lambda: partial(
        jg.GraphicalLasso(penalty=0.15).fit, moving_band(400, 2000)
    ),
    "GroupGraphicalLasso, self-tuned, k = 3, 200 × 200": lambda: partial(
        jg.GroupGraphicalLasso().fit, moving_band(3, 200, 200)
    ),
    "MatrixGraphs, self-tuned, k = 2, 20 × 100 × 100": lambda: partial(
        jg.MatrixGraphs().fit, moving_band(2, 20, 100, 100)
    ),
    "MPE, k = 3, 150 × 200": lambda: partial(jg.MPE(penalty=0.15).fit, moving_band(3, 150, 200)),
    "CASE, self-tuned, FARIMA, p = 5,000": farima,
    "ChangePoints, 1,000,000": lambda: partial(jg.ChangePoints().fit, steps(10**6)),
    "ChangePoints, 10,000,000": lambda: partial(jg.ChangePoints().fit, steps(10**7)),
}


def report(name: str) -> None:
    fit = CASES[name]()
    timing = measure(lambda: fit().status.name, budget=1)  # holds on to no result
    device = jax.local_devices()[0]
    resident = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    peak = (device.memory_stats() or {}).get("peak_bytes_in_use", resident)
    cells = (
        device.device_kind,
        duration(timing.seconds),
        duration(timing.first),
        f"{peak / 1e9:.1f} GB",
    )
    print(*cells, timing.value, sep=" | ")


def row(name: str) -> list[str]:
    done = subprocess.run([sys.executable, "-m", __name__, name], stdout=subprocess.PIPE, text=True)
    return [name, done.stdout.strip() or "failed"]


def run() -> None:
    table(
        "Every engine",
        ["Case", "Device", "Time", "First call", "Peak memory", "Status"],
        map(row, CASES),
    )


if __name__ == "__main__":
    report(sys.argv[1])
