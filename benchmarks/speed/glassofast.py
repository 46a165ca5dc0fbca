"""The graphical lasso beside R's glassoFast, if `Rscript` is on the path and has that package.

conda-forge has it as r-glassofast. Both start from the correlation matrix.
"""

import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

import jaxgraph as jg
from benchmarks import real_files
from benchmarks.harness import duration, median_time, once, ratio, table
from tests.oracles import likelihood

SCRIPT = """
given <- commandArgs(TRUE)
p <- as.integer(given[2])
S <- matrix(readBin(given[1], "double", p * p), p)
seconds <- replicate(3, system.time(
    fit <<- glassoFast::glassoFast(S, as.numeric(given[3]), thr = 1e-4)
)[["elapsed"]])
writeBin(as.vector(fit$wi), given[1])
cat(median(seconds))
"""
CASES = {
    "Stocks": (real_files.stocks, (0.5, 0.3, 0.07)),
    "1,000 probes": (partial(real_files.leukaemia, 1000), (0.6, 0.3)),
}


def available() -> bool:
    command = ["Rscript", "-e", "library(glassoFast)"]
    return (
        bool(shutil.which("Rscript"))
        and not subprocess.run(command, capture_output=True).returncode
    )


def peer(correlation: np.ndarray, penalty: float) -> tuple[np.ndarray, float]:
    with tempfile.TemporaryDirectory() as folder:
        script, matrix = Path(folder, "fit.R"), Path(folder, "matrix")
        script.write_text(SCRIPT)
        correlation.tofile(matrix)
        command = ["Rscript", script, matrix, str(len(correlation)), str(penalty)]
        seconds = float(subprocess.check_output(command))
        return np.fromfile(matrix).reshape(correlation.shape), seconds


def row(name: str, data: np.ndarray, penalty: float) -> list[str]:
    correlation = np.corrcoef(data.T)

    def violation(precision: np.ndarray) -> float:
        covariance = correlation + penalty * np.eye(len(correlation))
        return likelihood.violation(covariance, np.asarray(precision, float), penalty)

    precision, their_seconds = peer(correlation, penalty)
    theirs = violation(precision)
    # jaxgraph aims at a fifth of its tolerance. It is never made looser than its default.
    lasso = jg.GraphicalLasso(penalty=penalty, penalize_diagonal=True, tol=min(5 * theirs, 1e-3))
    call = partial(lasso.fit, jg.Moments(correlation, len(data)))
    ours, seconds = violation(once(call)[0].precision), median_time(call, 2)
    cells = duration(seconds), f"{ours:.0e}", duration(their_seconds), f"{theirs:.0e}"
    return [f"{name}, {penalty}", *cells, ratio(their_seconds, seconds)]


def rows() -> Iterator[list[str]]:
    for name, (data, penalties) in CASES.items():
        yield from (row(name, data(), penalty) for penalty in penalties)


def run() -> None:
    if not (real_files.available() and available()):
        print("Set JAXGRAPH_DATA, and install R with glassoFast, to compare with it.")
        return
    header = ["Data, penalty", "jaxgraph", "Violation", "glassoFast", "Its violation", "Ratio"]
    table("Beside glassoFast", header, rows())
