"""Default fits to real data, alone and beside one process that keeps a core busy."""

import subprocess
import sys
import warnings
from collections.abc import Iterator

import jaxgraph as jg
from benchmarks import real_files as files
from benchmarks.harness import duration, measure, median_time, ratio, table
from tests.data import PAPER_ZETA


def rows() -> Iterator[list[str]]:
    stocks, genes = files.stocks(), files.small("Microarray")
    groups, eeg = files.subtypes("tcga_brca_microarray"), files.subjects("eeg")
    calls = {
        "`GraphicalLasso()`, microarray": lambda: jg.GraphicalLasso().fit(genes),
        "`GraphicalLasso()`, stocks": lambda: jg.GraphicalLasso().fit(stocks),
        "`GroupGraphicalLasso()`, microarray": lambda: jg.GroupGraphicalLasso().fit(groups),
        "`FusedGraphicalLasso()`, microarray": lambda: jg.FusedGraphicalLasso().fit(groups),
        "`MatrixGraphs()`, EEG": lambda: jg.MatrixGraphs().fit(eeg),
        "TIGER, stocks": lambda: jg.TIGER(zeta=PAPER_ZETA).fit(stocks),
        "`THP()`, microarray": lambda: jg.THP().fit(groups),
        "`CLIME()`, microarray": lambda: jg.CLIME().fit(genes),
        "`MPE()`, microarray": lambda: jg.MPE().fit(groups),
    }
    for name, call in calls.items():
        alone = measure(call, budget=2).seconds
        with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as neighbour:
            try:
                beside = median_time(call, budget=3)
            finally:
                neighbour.kill()
        yield [name, duration(alone), duration(beside), ratio(beside, alone)]


def run() -> None:
    if files.available():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jg.SelectionWarning)
            table("Beside a busy process", ["Call", "Alone", "Beside it", "Slower by"], rows())
