"""Timing, tables and the command line that all benchmarks share."""

import argparse
import importlib
import os
import platform
import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxgraph as jg


class Timing(NamedTuple):
    value: Any
    seconds: float  # median of the calls after the first
    first: float

    @property
    def compilation(self) -> float:
        return max(self.first - self.seconds, 0)


def once(call: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    value = jax.block_until_ready(call())
    return value, time.perf_counter() - start


def median_time(call: Callable[[], Any], budget: float) -> float:
    times: list[float] = []
    while not times or (sum(times) < budget and len(times) < 101):
        times.append(once(call)[1])
    return statistics.median(times)


def measure(call: Callable[[], Any], budget: float = 3.0) -> Timing:
    """Time a first call from empty caches, then repeat for about `budget` seconds."""
    jax.clear_caches()
    time.sleep(0.3)  # the last contender's threads may still be spinning
    value, first = once(call)
    return Timing(value, median_time(call, budget), first)


def in_turns(*calls: Callable[[], Any], budget: float = 8.0) -> list[float]:
    """Median times of calls that take turns, so that a slow spell of the machine meets them all."""
    for call in calls:
        once(call)
    rounds: list[list[float]] = []
    while len(rounds) < 3 or sum(map(sum, rounds)) < budget:
        rounds.append([once(call)[1] for call in calls])
    return list(map(statistics.median, zip(*rounds, strict=True)))


def duration(seconds: float) -> str:
    return f"{seconds * 1e3:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def ratio(theirs: float, ours: float) -> str:
    return f"{theirs / ours:.1f}×" if theirs < 100 * ours else f"{theirs / ours:,.0f}×"


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def data_file(name: str) -> Path | None:
    """A real data file, if `JAXGRAPH_DATA` says where they are."""
    folder = os.environ.get("JAXGRAPH_DATA")
    return Path(folder, name) if folder else None


def band_data(p: int, n: int, seed: int = 0) -> np.ndarray:
    key = jax.random.key(seed)
    return np.asarray(jg.simulate.gaussian(key, jg.simulate.tiger_model(key, "band", p), n), float)


def replicate(trial: Callable[[jax.Array], Any], count: int) -> Any:
    """Stack `trial(key)` over `count` fixed keys."""
    compiled = jax.jit(trial)
    results = [compiled(key) for key in jax.random.split(jax.random.key(0), count)]
    return jax.tree.map(lambda *values: np.stack(values), *results)


def main(package: str, names: Sequence[str]) -> None:
    """Run the modules of `package` named on the command line, or all of them."""
    parser = argparse.ArgumentParser(prog=f"python -m {package}")
    parser.add_argument("names", nargs="*", help=f"any of: {', '.join(names)}")
    chosen = parser.parse_args().names or names
    if unknown := set(chosen) - set(names):
        parser.error(f"unknown: {', '.join(sorted(unknown))}")
    os.environ["JAXGRAPH_CACHE_DIR"] = ""  # a first call is timed with nothing stored
    print(f"JAX {jax.__version__}; {platform.machine()}, {os.cpu_count()} cores.")
    for name in chosen:
        importlib.import_module(f"{package}.{name}").run()
