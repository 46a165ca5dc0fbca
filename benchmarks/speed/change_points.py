"""ChangePoints, with no arguments, against ruptures, fastcpd and skchange."""

import itertools
import json
import resource
import subprocess
import sys
from collections.abc import Callable, Iterator
from functools import partial

import jax
import numpy as np
from scipy.signal import lfilter
from scipy.stats import gmean

import jaxgraph as jg
from benchmarks.harness import duration, measure, once, ratio, table
from benchmarks.tables.case import pelt


def draw(n: int, spacing: int) -> tuple[np.ndarray, np.ndarray]:
    jumps = jg.simulate.rare_signals(jax.random.key(0), n - 1, n / spacing, 5)
    return np.asarray(jumps), np.asarray(jg.simulate.change_point_series(jax.random.key(1), jumps))


def peers(y: np.ndarray) -> dict[str, Callable[[], np.ndarray]]:
    """Each is told the noise level, and given the penalty 2 log n."""
    import fastcpd
    from skchange.detectors import FPOP

    column, penalty = y.astype(float)[:, None], 2 * np.log(len(y))
    FPOP().fit_predict(column[:100])  # numba compiles on the first call
    settings = {"beta": penalty / 2, "cost_adjustment": "BIC", "variance_estimation": np.eye(1)}
    return {
        "ruptures KernelCPD": partial(pelt, y, penalty),
        "fastcpd": lambda: fastcpd.detect_mean(column, cp_only=True, trim=0, **settings).cp_set,
        "skchange FPOP": partial(FPOP(penalty=penalty).fit_predict, column),
    }


def rows() -> Iterator[list[object]]:
    for n, spacing in [(10**6, 1000), (10**6, 126), (10**7, 1000)]:
        jumps, y = draw(n, spacing)
        truth = np.flatnonzero(jumps) + 1
        ours = measure(partial(jg.ChangePoints().fit, y))
        row = [f"{n:,}", f"{len(truth):,}", duration(ours.seconds), duration(ours.compilation)]
        row.append(len(np.setxor1d(ours.value.locations(), truth)))
        for name, peer in peers(y).items():
            if n == 10**6 or "FPOP" in name:
                starts, seconds = measure(peer, 1)[:2] if "FPOP" in name else once(peer)
                errors = len(np.setxor1d(starts, truth))
                yield [*row, name, duration(seconds), errors, ratio(seconds, ours.seconds)]


def sweep_rows() -> Iterator[list[object]]:
    """FPOP's time over ours, for steps of 1, 2 and 5 deviations every 100, 500 and 2,000 values."""
    from skchange.detectors import FPOP

    random = np.random.default_rng()
    for n in (10**4, 10**5, 10**6, 10**7):
        peer, times = FPOP(penalty=2 * np.log(n)).fit_predict, []
        for step, spacing in itertools.product((1, 2, 5), (100, 500, 2000)):
            jumps = (random.random(n) < 1 / spacing) * random.choice([-step, step], n)
            y = jumps.cumsum() + random.normal(size=n)
            calls = partial(jg.ChangePoints().fit, y), partial(peer, y[:, None])
            times.append([measure(call, 5 if n < 10**6 else 1).seconds for call in calls])
        (ours, theirs), worst = gmean(times), min(b / a for a, b in times)
        yield [f"{n:,}", duration(ours), duration(theirs), ratio(theirs, ours), f"{worst:.2f}×"]


def other_rows() -> Iterator[list[object]]:
    """The paths that plain noise does not take, at two lengths."""
    for name, prepare in {
        "Plain noise": lambda y: partial(jg.ChangePoints().fit, y),
        "AR(0.6) noise": lambda y: partial(jg.ChangePoints().fit, lfilter([1], [1, -0.6], y)),
        "A weekly cycle": lambda y: partial(
            jg.ChangePoints().fit, y + 3 * (np.arange(len(y)) % 7 > 4)
        ),
        "`penalty=25`, exact": lambda y: partial(jg.ChangePoints(penalty=25).fit, y),
        "`vmap` over 4 series": lambda y: partial(
            jax.vmap(jg.ChangePoints().fit), np.stack([y] * 4)
        ),
    }.items():
        yield [
            name,
            *(duration(measure(prepare(draw(n, 1000)[1]), 1).seconds) for n in (10**5, 10**6)),
        ]


def table_rows() -> Iterator[list[object]]:
    """Each in a process of its own, for its memory."""
    for n in (10_000, 100_000):
        seconds, peak = json.loads(
            subprocess.check_output([sys.executable, "-m", __name__, str(n)])
        )
        yield [f"{n:,}", duration(seconds), f"{peak / 1e6:.2f} GB"]


def report(n: int) -> None:
    rows = np.random.default_rng(0).normal(size=(n, 50))
    rows[:, :5] += 0.5 * (5 * np.arange(n) // n % 2)[:, None]
    timing = measure(partial(jg.DistributionChanges().fit, rows), 1)
    assert len(timing.value.locations()) == 4
    print(json.dumps([timing.seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss]))


def run() -> None:
    header = [
        "n",
        "Changes",
        "jaxgraph",
        "Compilation",
        "Errors",
        "Peer",
        "Time",
        "Errors",
        "Ratio",
    ]
    table("Change points (jumps of 5 standard deviations)", header, rows())
    header = ["n", "jaxgraph", "FPOP", "Ratio", "Worst ratio"]
    table("Change points over step sizes and spacings", header, sweep_rows())
    table("DistributionChanges, 50 variables", ["Rows", "Time", "Peak memory"], table_rows())
    table(
        "Change points, one every 1,000 values", ["Case", "n = 100,000", "1,000,000"], other_rows()
    )


if __name__ == "__main__":
    report(int(sys.argv[1]))
