"""Self-tuned fits to real files, by a CPU's methods and by an accelerator's, forced on the CPU.

METHODS=GraphicalLasso,MPE limits the estimators, and FILES=EEG,Sachs the data.
"""

import os
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import jaxgraph as jg
from benchmarks import real_files as files
from benchmarks.harness import data_file, table
from jaxgraph._check import best_score
from jaxgraph._core.settings import tuned_names
from jaxgraph._core.target import as_accelerator
from jaxgraph.select.estimator import prepare
from tests.oracles import constrained, latent, likelihood, nodewise

Sets = Iterator[tuple[str, Any]]


def _csv(name: str) -> pd.DataFrame:
    return pd.read_csv(data_file(f"{name}.csv"))


def _by(rows: pd.DataFrame, labels: pd.Series) -> list[np.ndarray]:
    return [part.to_numpy(float) for _, part in rows.groupby(labels)]


def _series() -> Sets:
    for name, file in (("EEG", "eeg"), ("fMRI", "cni_adhd_fmri")):
        yield name, files.subjects(file)


def one_group() -> Sets:
    for name in files.SMALL:
        yield name, files.small(name)
    for name in ("uci_glass", "uci_abalone", "mood_diary", "autism_survey"):
        yield name, _csv(name).drop(columns=["class", "date", "beep"], errors="ignore").dropna()
    for name, groups in _series():
        for number, rows in enumerate(np.concatenate(groups)):
            yield f"{name} subject {number}", rows
    yield "Stocks", files.stocks()
    yield "Leukaemia, 300 probes", files.leukaemia(300)


def many_groups() -> Sets:
    cells, items = _csv("sachs"), _csv("bfi").dropna()
    yield "Sachs", _by(np.log(cells.drop(columns="condition")), cells.condition)
    yield "bfi", _by(items.iloc[:, :25], items.gender)
    yield "Microarray", files.subtypes("tcga_brca_microarray")
    yield "RNA-seq", files.subtypes("tcga_brca_rnaseq")
    for name, groups in _series():
        scaled = [(x - x.mean(1, keepdims=True)) / x.std(1, keepdims=True) for x in groups]
        yield name, [np.concatenate(x) for x in scaled]
        for number, pair in list(enumerate(zip(*groups, strict=True)))[1::4]:
            yield f"{name} pair {number}", list(pair)


def _lasso(fit: Any, rows: Any) -> float:
    correlation, scale = _moments(fit, rows)
    return likelihood.violation(correlation, fit.precision * scale, float(fit.penalty))


def _group(fit: Any, groups: Any) -> float:
    correlation, scale = _moments(fit, groups)
    return likelihood.violation(correlation, fit.precision * scale, fit.penalty, fit.group_penalty)


def _fused(fit: Any, groups: Any) -> float:
    correlation, scale = _moments(fit, groups)
    # Fused entries are equal on the correlation scale, up to the rounding of the change of units.
    precision = np.asarray(fit.precision, float) * scale
    for later in range(len(precision)):
        for other in precision[:later]:
            tied = np.isclose(precision[later], other, rtol=2e-6, atol=0)
            precision[later] = np.where(tied, other, precision[later])
    penalties = float(fit.penalty), float(fit.fusion_penalty)
    return likelihood.fused_violation(correlation, precision, *penalties, "all")


def _latent(fit: Any, rows: Any) -> float:
    (correlation,), (scale,) = _moments(fit, rows)
    parts = fit.precision * scale, fit.low_rank * scale
    return latent.violation(correlation, *parts, float(fit.penalty), float(fit.rank_penalty))


def _constrained(fit: Any, data: Any) -> float:
    """Groups are weighted by their effective sizes, which for a series are below their lengths."""
    correlation = _moments(fit, data)[0]
    sizes = np.asarray(prepare(jg.MPE(penalty=0.5), _groups(fit, data))[1].sample.n, float)
    columns = np.reshape(fit.coefficients, correlation.shape)
    return constrained.violation(correlation, sizes, columns, fit.penalty).max()


def _nodewise(fit: Any, data: Any) -> float:
    """THP's is that of the rows that it fitted, which for a series are its innovations."""
    rows = getattr(fit, "_rows", None)
    if rows is None:
        return nodewise.violation(_groups(fit, data), fit.coefficients, fit.penalty)
    groups = [np.asarray(x, float) for x in rows.scores]
    return nodewise.violation(groups, fit.coefficients, fit.penalty, rows.variance_correction)


def _matrix(fit: Any, groups: Any) -> float:
    """Stationarity under MCP, with the subjects centred and scaled."""
    scaled = [
        (x - x.mean(1, keepdims=True)) / x.std(1, keepdims=True) for x in map(np.float64, groups)
    ]
    correlation = likelihood.correlations(map(np.concatenate, scaled))
    n = np.array([x.shape[0] * x.shape[1] for x in groups])
    rates, weights = np.sqrt(np.log(max(groups[0].shape[1:])) / n), n / n.min()
    size, concavity = np.abs(np.asarray(fit.precision, float)), float(fit.concavity)
    own = (float(fit.penalty) * rates[:, None, None] - size / concavity).clip(0)
    shared = float(fit.group_penalty) * rates.max() - np.linalg.norm(size, axis=0) / concavity
    entries = weights[:, None, None] * own
    return likelihood.violation(correlation, fit.precision, entries, shared.clip(0), weights)


def _groups(fit: Any, data: Any) -> list[np.ndarray]:
    return [np.asarray(rows, float) for rows in (data if fit.precision.ndim == 3 else [data])]


def _moments(fit: Any, data: Any) -> tuple[np.ndarray, np.ndarray]:
    groups = _groups(fit, data)
    scales = np.array([np.outer(rows.std(0), rows.std(0)) for rows in groups])
    return likelihood.correlations(groups), scales


class Method(NamedTuple):
    estimator: Any
    sets: Callable[[], Sets]
    violation: Callable[[Any, Any], float]  # in float64 NumPy


METHODS = {
    "TIGER": Method(jg.TIGER(), one_group, _nodewise),
    "THP": Method(jg.THP(), many_groups, _nodewise),
    "GraphicalLasso": Method(jg.GraphicalLasso(), one_group, _lasso),
    "GroupGraphicalLasso": Method(jg.GroupGraphicalLasso(), many_groups, _group),
    "FusedGraphicalLasso": Method(jg.FusedGraphicalLasso(), many_groups, _fused),
    "LatentGraphicalLasso": Method(jg.LatentGraphicalLasso(), one_group, _latent),
    "MatrixGraphs": Method(
        jg.MatrixGraphs(center="subject", scale_subjects=True), _series, _matrix
    ),
    "CLIME": Method(jg.CLIME(), one_group, _constrained),
    "MPE": Method(jg.MPE(), many_groups, _constrained),
}


class Comparison(NamedTuple):
    """Each pair is a CPU's and then an accelerator's."""

    penalties: list[list[float]]
    edges: list[int]
    violations: list[float]
    apart: float  # the difference of their scores, as a share; zero for the same penalties


def compare(method: Method, data: Any) -> Comparison:
    def both(work: Callable[[], Any]) -> list[Any]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jg.InputWarning)
            warnings.simplefilter("ignore", jg.SelectionWarning)
            on_cpu = work()
            with as_accelerator(True):
                return [on_cpu, work()]

    estimator, apart = method.estimator, 0.0
    fits = both(lambda: estimator.fit(data))
    names = [name for name in tuned_names(estimator) if name.endswith("penalty")]
    searched, names = bool(names), names or ["penalty"]
    penalties = [[float(getattr(fit, name)) for name in names] for fit in fits]
    if searched and not np.allclose(*penalties, rtol=1e-3, atol=0):
        scores = both(lambda: best_score(estimator, data))
        apart = (scores[1] - scores[0]) / max(abs(scores[0]), 1)
    edges = [int(np.sum(fit.adjacency)) // 2 for fit in fits]
    return Comparison(penalties, edges, [method.violation(fit, data) for fit in fits], apart)


def _rows(method: Method) -> Iterator[list[str]]:
    wanted = tuple(os.environ.get("FILES", "").split(","))
    for name, data in method.sets():
        if name.startswith(wanted):
            found = compare(method, data)
            yield [
                name,
                *(", ".join(f"{x:.3g}" for x in own) for own in found.penalties),
                f"{found.apart:+.2%}" if found.apart else "same",
                " / ".join(map(str, found.edges)),
                " / ".join(f"{x:.0e}" for x in found.violations),
            ]


def run() -> None:
    if not files.available():
        print("Set JAXGRAPH_DATA to the folder of real data files.")
        return
    header = ["Data", "A CPU's penalty", "An accelerator's", "Scores", "Edges", "Violations"]
    for name in os.environ.get("METHODS", ",".join(METHODS)).split(","):
        table(f"{name}: the same model by both kinds of method", header, _rows(METHODS[name]))
