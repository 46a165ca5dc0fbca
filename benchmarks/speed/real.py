"""The real files, against pyhuge.

Every contender runs in a process of its own, so that a slow one can be stopped.
"""

import json
import math
import os
import statistics
import subprocess
import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import pyhuge

import jaxgraph as jg
from benchmarks import real_files as files
from benchmarks.harness import band_data, duration, once, ratio, table
from tests.data import PAPER_ZETA
from tests.oracles import likelihood

ROOT = Path(__file__).parents[2]
LIMIT = 60  # seconds for a contender's process
START_UP = 15  # of those, the most that imports, reading and compilation can take
CLOSE = 2  # a shared machine's speed varies by this factor
FLOAT32_REACH = 2e-5  # a smaller violation is matched in float64


class Case(NamedTuple):
    data: Callable[[], Any]
    ours: Callable[..., Any]
    peer: Callable[[Any], Any] | None = None
    violation: Callable[[Any, Any], float] | None = None


def usual_penalty(rows: np.ndarray) -> float:
    return math.sqrt(math.log(rows.shape[1]) / len(rows))


def one_penalty(data: Callable[[], np.ndarray], penalty: float | None = None) -> Case:
    def level(rows: np.ndarray) -> float:
        return penalty or usual_penalty(rows)

    def ours(rows: np.ndarray, **tol: float) -> jax.Array:
        estimator = jg.GraphicalLasso(penalty=level(rows), penalize_diagonal=True, **tol)
        return estimator.fit(rows).precision

    def violation(rows: np.ndarray, precision: np.ndarray) -> float:
        covariance = np.corrcoef(rows.T) + level(rows) * np.eye(rows.shape[1])
        return likelihood.violation(covariance, (precision + precision.T) / 2, level(rows))

    def peer(rows: np.ndarray) -> np.ndarray:
        return pyhuge.huge_glasso(rows, lambda_=[level(rows)], verbose=False).icov[0]

    return Case(data, ours, peer, violation)


def huge_selection(criterion: str, penalties: int | None, rows: np.ndarray) -> float:
    path = pyhuge.huge(rows, method="glasso", nlambda=penalties, verbose=False)
    return pyhuge.huge_select(path, criterion=criterion, verbose=False).opt_lambda


def tiger(data: Callable[[], np.ndarray]) -> Case:
    def peer(rows: np.ndarray) -> Any:
        return pyhuge.huge_mb(rows, lambda_=[usual_penalty(rows)], verbose=False).sparsity

    return Case(data, jg.TIGER(zeta=PAPER_ZETA).fit, peer)


def standard_band() -> np.ndarray:
    rows = band_data(400, 200)
    return (rows - rows.mean(0)) / rows.std(0)


LARGE = {f"Stocks, {x}": one_penalty(files.stocks, x) for x in (0.5, 0.3, 0.15, 0.07)} | {
    f"{p:,} probes, {x}": one_penalty(partial(files.leukaemia, p), x)
    for p in (1000, 2000)
    for x in (0.6, 0.3)
}
SMALL = {name: one_penalty(partial(files.small, name)) for name in files.SMALL}
SMALL["Band, p = 400"] = one_penalty(standard_band)
RNA, BY_EBIC = partial(files.subtypes, "tcga_brca_rnaseq"), partial(huge_selection, "ebic", 20)
DEFAULTS = {
    "`GraphicalLasso()`, stocks": Case(files.stocks, jg.GraphicalLasso().fit, BY_EBIC),
    "`GraphicalLasso()`, 2,000 probes": Case(
        partial(files.leukaemia, 2000), jg.GraphicalLasso().fit, BY_EBIC
    ),
    "`select.stars`, microarray": Case(
        partial(files.small, "Microarray"),
        lambda rows: jg.select.stars(jg.GraphicalLasso(), rows).fit,
        partial(huge_selection, "stars", None),
    ),
    "TIGER at the paper's ζ, stocks": tiger(files.stocks),
    "TIGER at the paper's ζ, 2,000 probes": tiger(partial(files.leukaemia, 2000)),
    "TIGER at the paper's ζ, 6,000 probes": tiger(partial(files.leukaemia, 6000)),
    "`GroupGraphicalLasso()`, RNA-seq": Case(RNA, jg.GroupGraphicalLasso().fit),
    "`FusedGraphicalLasso()`, RNA-seq": Case(RNA, jg.FusedGraphicalLasso().fit),
    "`MatrixGraphs`, fMRI": Case(
        partial(files.subjects, "cni_adhd_fmri"),
        jg.MatrixGraphs(center="subject", scale_subjects=True).fit,
    ),
    "`CLIME()`, stocks": Case(files.stocks, jg.CLIME().fit),
    "`MPE()`, RNA-seq": Case(RNA, jg.MPE().fit),
}
CASES = LARGE | SMALL | DEFAULTS


def report(name: str, who: str, target: str = "") -> None:
    """Time one contender. A slow peer is called once."""
    case = CASES[name]
    data = case.data()
    call = partial(case.peer if who == "peer" else case.ours, data)
    if target:
        jax.config.update("jax_enable_x64", float(target) < FLOAT32_REACH)
        call = partial(call, tol=5 * float(target))  # jaxgraph aims at a fifth of its tolerance
    warnings.simplefilter("ignore")
    value, first = once(call)
    times = [first] if who == "peer" and first > 8 else []
    while not times or (sum(times) < 2 and len(times) < 501):
        times.append(once(call)[1])
    seconds = statistics.median(times)
    violation = case.violation and case.violation(data, np.asarray(value, float))
    print(json.dumps([seconds, max(first - seconds, 0), violation]))


class Outcome(NamedTuple):
    seconds: float
    compilation: float = math.nan
    violation: float | None = None
    finished: bool = True

    def against(self, ours: "Outcome") -> list[str]:
        """This contender's time, and how many times quicker ours is."""
        over, factor = "" if self.finished else "over ", ratio(self.seconds, ours.seconds)
        return [
            over + duration(self.seconds),
            f"**{factor}**" if self.seconds < ours.seconds else over + factor,
        ]


def contend(*arguments: str) -> Outcome:
    command = [sys.executable, "-m", __name__, *arguments]
    data = Path(os.environ["JAXGRAPH_DATA"]).resolve()
    environment = {**os.environ, "PYTHONPATH": str(ROOT), "JAXGRAPH_DATA": str(data)}
    try:
        printed = subprocess.check_output(command, cwd=ROOT, env=environment, timeout=LIMIT)
    except subprocess.TimeoutExpired:
        return Outcome(LIMIT - START_UP, finished=False)
    return Outcome(*json.loads(printed.splitlines()[-1]))


def duel(name: str) -> tuple[Outcome, Outcome]:
    """Ours and the peer. A close pair is run three times in turn, and the middle ratio stands."""
    pairs = [(contend(name, "ours"), contend(name, "peer"))]
    if 1 / CLOSE < pairs[0][1].seconds / pairs[0][0].seconds < CLOSE:
        pairs += [(contend(name, "ours"), contend(name, "peer")) for _ in range(2)]
    return sorted(pairs, key=lambda pair: pair[1].seconds / pair[0].seconds)[len(pairs) // 2]


def given_penalties(cases: dict[str, Case]) -> Iterator[list[str]]:
    factors, equals = [], []
    for name in cases:
        ours, peer = duel(name)
        factors.append(peer.seconds / ours.seconds)
        matched = ["", ""]
        if peer.violation is not None:
            equal = ours
            if peer.violation < ours.violation:
                equal = contend(name, "ours", str(peer.violation))
            matched = [f"{peer.violation:.0e}", peer.against(equal)[1]]
            equals.append(peer.seconds / equal.seconds)
        cells = duration(ours.seconds), duration(ours.compilation), f"{ours.violation:.0e}"
        yield [name, *cells, *peer.against(ours), *matched]
    means = [ratio(statistics.geometric_mean(each), 1) for each in (factors, equals)]
    yield ["Geometric mean", *[""] * 4, means[0], "", means[1]]


def default_calls() -> Iterator[list[str]]:
    for name, case in DEFAULTS.items():
        ours, theirs = duel(name) if case.peer else (contend(name, "ours"), None)
        peer = theirs.against(ours) if theirs else ["", ""]
        yield [name, duration(ours.seconds), duration(ours.compilation), *peer]


def run() -> None:
    if not files.available():
        print("Set JAXGRAPH_DATA to time the real files.")
        return
    header = ["jaxgraph", "Compilation", "Violation", "pyhuge", "Ratio", "Its violation"]
    header += ["Ratio at that violation"]
    table("One penalty", ["Data, penalty", *header], given_penalties(LARGE))
    table("One penalty, √(log p / n)", ["Data", *header], given_penalties(SMALL))
    table("Default calls", ["Call", "jaxgraph", "Compilation", "pyhuge", "Ratio"], default_calls())


if __name__ == "__main__":
    report(*sys.argv[1:])
