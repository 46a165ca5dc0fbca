"""Time one call in this new process, from a table in memory to a table of results.

It uses only released names, so it also runs against an earlier release.
"""

import argparse
import json
import os
import statistics
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import jaxgraph as jg


def _read(name: str) -> pd.DataFrame:
    return pd.read_csv(Path(os.environ["JAXGRAPH_DATA"], f"{name}.csv"))


def _answers() -> pd.DataFrame:
    return _read("bfi").iloc[:, :25]


def _tumours(genes: int | None = None) -> pd.DataFrame:
    table = _read("tcga_brca_microarray")
    return table[["subtype", *table.columns.drop("subtype")[:genes]]]


def _genes() -> pd.DataFrame:
    return _tumours().drop(columns="subtype")


def _matrix(name: str) -> pd.DataFrame:
    return pd.DataFrame(np.load(Path(os.environ["JAXGRAPH_DATA"], f"{name}.npz"))["X"])


def _normal_scores(table: pd.DataFrame) -> pd.DataFrame:
    from scipy.special import ndtri  # here, so that no other call is spared its own imports

    return ndtri(table.rank() / (len(table) + 1))


def _steps(n: int) -> pd.DataFrame:
    return pd.DataFrame(5 * (np.arange(n) // 1000 % 2) + np.random.default_rng(0).normal(size=n))


def _comparison(table: pd.DataFrame) -> pd.DataFrame:
    return jg.THP().fit(table, groups="subtype").difference_test().edges()


def _turing(table: pd.DataFrame) -> list[pd.DataFrame]:
    return [jg.ChangePoints().fit(y).segments() for _, y in table.groupby("series").value]


class Call(NamedTuple):
    table: Callable[[], pd.DataFrame]
    answer: Callable[[pd.DataFrame], Any]


_ORDINAL = {"correlation": "polychoric", "missing": "pairwise"}
EIGHT = {
    "`GraphicalLasso()`, bfi": Call(
        lambda: _answers().dropna(), lambda x: jg.GraphicalLasso().fit(x).edges()
    ),
    "The same, polychoric and pairwise": Call(
        _answers, lambda x: jg.GraphicalLasso(**_ORDINAL).fit(x).edges()
    ),
    "`TIGER()`, microarray": Call(_genes, lambda x: jg.TIGER().fit(x).edges()),
    "`THP()` and its difference test, microarray": Call(_tumours, _comparison),
    "`MPE()`, 40 genes": Call(lambda: _tumours(40), lambda x: jg.MPE().fit(x, "subtype").edges()),
    "`GroupGraphicalLasso()`, 40 genes": Call(
        lambda: _tumours(40), lambda x: jg.GroupGraphicalLasso().fit(x, "subtype").edges()
    ),
    "200 bootstrap resamples, bfi": Call(
        lambda: _answers().dropna(),
        lambda x: jg.select.bootstrap(jg.GraphicalLasso(), x, resamples=200).edges(),
    ),
    "`ChangePoints()`, well log": Call(
        lambda: _read("tcpd_well_log")[["value"]], lambda x: jg.ChangePoints().fit(x).segments()
    ),
}
TURING = "The 16 Turing series"
# Further sizes, for the time of a compiled call. The first four are padded, and the rest are not.
OTHERS = {
    "`GraphicalLasso(penalty=0.1)`, bfi": Call(
        lambda: _answers().dropna(), jg.GraphicalLasso(penalty=0.1).fit
    ),
    "`GraphicalLasso()`, microarray": Call(_genes, jg.GraphicalLasso().fit),
    "`THP()`, microarray": Call(_tumours, lambda x: jg.THP().fit(x, "subtype")),
    "`MPE()`, microarray": Call(_tumours, lambda x: jg.MPE().fit(x, "subtype")),
    "`GraphicalLasso(penalty=0.3)`, stocks": Call(
        lambda: _matrix("stocks"), jg.GraphicalLasso(penalty=0.3).fit
    ),
    "`GraphicalLasso()`, stocks": Call(lambda: _matrix("stocks"), jg.GraphicalLasso().fit),
    "`MPE()`, RNA-seq": Call(
        lambda: _read("tcga_brca_rnaseq"), lambda x: jg.MPE().fit(x, "subtype")
    ),
    "`LatentGraphicalLasso()`, stocks": Call(
        lambda: _normal_scores(_matrix("stocks")), jg.LatentGraphicalLasso().fit
    ),
    "`TIGER()`, 2,000 probes": Call(
        lambda: _matrix("all_leukaemia").iloc[:, :2000], jg.TIGER().fit
    ),
    "`THP()`, 1,000 probes": Call(
        lambda: _matrix("all_leukaemia").iloc[:, :1000], lambda x: jg.THP().fit([x[:95], x[95:]])
    ),
    "`ChangePoints()`, 100,000 points": Call(lambda: _steps(10**5), jg.ChangePoints().fit),
    "`ChangePoints()`, a million points": Call(lambda: _steps(10**6), jg.ChangePoints().fit),
}
CALLS = EIGHT | {TURING: Call(lambda: _read("tcpd_series"), _turing)} | OTHERS


def nearby(table: pd.DataFrame) -> pd.DataFrame:
    """With three rows fewer, and one column fewer if it has several."""
    return table.iloc[:-3, : max(table.shape[1] - 1, 1)]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.first_calls")
    parser.add_argument("call", type=int, help="its position among the calls")
    parser.add_argument("--nearby", action="store_true")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    read, answer = list(CALLS.values())[arguments.call]
    table, seconds = nearby(read()) if arguments.nearby else read(), []
    while len(seconds) < 4 or (sum(seconds[1:]) < 1 and len(seconds) < 100):
        start = time.perf_counter()
        answer(table)
        seconds.append(time.perf_counter() - start)
    print(json.dumps({"first": seconds[0], "again": statistics.median(seconds[1:])}))


if __name__ == "__main__":
    main()
