"""The first answer in a new process: with nothing stored, stored, and in the last release."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from benchmarks import real_files
from benchmarks.first_calls import CALLS, EIGHT, OTHERS, TURING
from benchmarks.harness import duration, ratio, table

ROOT = Path(__file__).parents[2]
RELEASE = "02d88df"
ROUNDS = int(os.environ.get("ROUNDS", 3))


class Times(NamedTuple):
    released: float
    cold: float
    stored: float
    nearby: float
    released_again: float
    again: float


def in_new_process(name: str, folder: Path | str, store: str, *flags: str) -> list[float]:
    """The first call's time and a later one's. The `jaxgraph` in `folder` is the one imported."""
    command = [sys.executable, "-m", "benchmarks.first_calls", str(list(CALLS).index(name)), *flags]
    data = str(Path(os.environ["JAXGRAPH_DATA"]).resolve())
    own = {"PYTHONPATH": str(ROOT), "JAXGRAPH_DATA": data, "JAXGRAPH_CACHE_DIR": store}
    printed = subprocess.check_output(command, cwd=folder, env=os.environ | own)
    return list(json.loads(printed.splitlines()[-1]).values())


def one_round(name: str, release: str) -> Times:
    released, released_again = in_new_process(name, release, "")
    with tempfile.TemporaryDirectory() as store:
        cold, _ = in_new_process(name, ROOT, store)
        stored, again = in_new_process(name, ROOT, store)
        nearby = in_new_process(name, ROOT, store, "--nearby")[0] if name in EIGHT else 0
    return Times(released, cold, stored, nearby, released_again, again)


def medians(name: str, release: str) -> Times:
    rounds = [one_round(name, release) for _ in range(ROUNDS if name in EIGHT else 1)]
    return Times(*map(statistics.median, zip(*rounds, strict=True)))


def row(name: str, times: Times) -> list[str]:
    ours = (f"{duration(x)} ({ratio(times.released, x)})" if x else "" for x in times[1:4])
    again = map(duration, (times.again, times.released_again))
    return [name, duration(times.released), *ours, *again]


def eight_calls(release: str) -> Iterator[list[str]]:
    found = []
    for name in EIGHT:
        found.append(medians(name, release))
        yield row(name, found[-1])
    yield row("Geometric mean", Times(*map(statistics.geometric_mean, zip(*found, strict=True))))


def run() -> None:
    if not real_files.available():
        print("Set JAXGRAPH_DATA to time the real files.")
        return
    header = ["Call", f"First, {RELEASE}", "Nothing stored", "Stored", "Stored, nearby size"]
    header += ["Compiled", f"Compiled, {RELEASE}"]
    with tempfile.TemporaryDirectory() as release:
        archive = subprocess.check_output(["git", "archive", RELEASE, "jaxgraph"], cwd=ROOT)
        subprocess.run(["tar", "-x"], input=archive, cwd=release, check=True)
        table("The first answer", header, eight_calls(release))
        table("Other calls", header, (row(x, medians(x, release)) for x in (*OTHERS, TURING)))
