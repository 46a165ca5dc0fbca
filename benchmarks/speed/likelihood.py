"""The graphical lassos against scikit-learn, pyhuge and GGLasso, on band graphs."""

import contextlib
import io
import warnings
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pyhuge
from gglasso.solver.admm_solver import ADMM_MGL
from sklearn.covariance import graphical_lasso

import jaxgraph as jg
from benchmarks.harness import band_data, duration, measure, ratio, table
from tests.oracles import likelihood

Solver = Callable[[float], np.ndarray]  # from a tolerance to a precision on the correlation scale
TOLERANCES = [10 ** (-power / 2) for power in range(2, 17)]


def compare(
    title: str,
    peer: str,
    ours: Solver,
    theirs: Solver,
    violation: Callable[[np.ndarray], float],
    tolerances: Sequence[float] = TOLERANCES,
) -> list[str]:
    """Give the peer the loosest tolerance that reaches 2e-4, then match the violation it got."""

    def check(precision: np.ndarray) -> float:
        return violation((precision + precision.mT) / 2)

    tol = next((tol for tol in tolerances if check(theirs(tol)) <= 2e-4), TOLERANCES[-1])
    slow = measure(lambda: theirs(tol))
    target = min(check(slow.value), 2e-4)
    # jaxgraph aims at a fifth of its tolerance.
    fast = measure(lambda: ours(5 * max(target, 1e-6)))
    return [
        title,
        duration(fast.seconds),
        duration(fast.compilation),
        f"{check(np.asarray(fast.value, float)):.0e}",
        peer,
        duration(slow.seconds),
        f"{check(slow.value):.0e}",
        ratio(slow.seconds, fast.seconds),
    ]


def standardized(data: np.ndarray) -> np.ndarray:
    return (data - data.mean(0)) / data.std(0)


def against_sklearn(title: str, data: np.ndarray, penalty: float, tuned: bool) -> list[str]:
    def theirs(tol: float) -> np.ndarray:
        # At its defaults, the inner solves are too rough for its stopping rule ever to be met.
        settings = {"tol": tol, "enet_tol": tol / 100} if tuned else {}
        return graphical_lasso(np.corrcoef(data.T), penalty, **settings)[1]

    return compare(
        f"{title}, {len(data)} × {data.shape[1]}",
        f"scikit-learn, {'tuned' if tuned else 'defaults'}",
        lambda tol: jg.GraphicalLasso(penalty=penalty, tol=tol).fit(data).precision,
        theirs,
        lambda precision: likelihood.violation(np.corrcoef(data.T), precision, penalty),
        TOLERANCES if tuned else (),
    )


def against_pyhuge(title: str, data: np.ndarray, penalty: float) -> list[str]:
    """pyhuge has no tolerance to set, so it is run once and we match its violation."""
    covariance = np.corrcoef(data.T) + penalty * np.eye(data.shape[1])

    def ours(tol: float) -> np.ndarray:
        return (
            jg.GraphicalLasso(penalty=penalty, penalize_diagonal=True, tol=tol).fit(data).precision
        )

    return compare(
        f"{title}, {len(data)} × {data.shape[1]}",
        "pyhuge",
        ours,
        lambda _: pyhuge.huge_glasso(data, lambda_=[penalty], verbose=False).icov[0],
        lambda precision: likelihood.violation(covariance, precision, penalty),
        tolerances=(),
    )


def against_gglasso(kind: str) -> list[str]:
    groups = [standardized(band_data(200, 200, seed)) for seed in range(3)]
    covariance = likelihood.correlations(groups)

    def theirs(tol: float) -> np.ndarray:
        start = np.array([np.eye(200)] * 3)
        with contextlib.redirect_stdout(io.StringIO()):
            solution, _ = ADMM_MGL(
                likelihood.correlations(groups), 0.1, 0.05, kind, start, tol=tol / 1e3, rtol=tol
            )
        return solution["Theta"]

    def ours(tol: float) -> np.ndarray:
        if kind == "GGL":
            return (
                jg.GroupGraphicalLasso(penalty=0.1, group_penalty=0.05, tol=tol)
                .fit(groups)
                .precision
            )
        fused = jg.FusedGraphicalLasso(penalty=0.1, fusion_penalty=0.05, pairs="adjacent", tol=tol)
        return fused.fit(groups).precision

    def violation(precision: np.ndarray) -> float:
        if kind == "GGL":
            return likelihood.violation(covariance, precision, 0.1, 0.05)
        return likelihood.fused_violation(covariance, precision, 0.1, 0.05, "adjacent")

    title = "Group" if kind == "GGL" else "Fused"
    return compare(f"{title}, band, k = 3, 200 × 200", "GGLasso", ours, theirs, violation)


def rows() -> Iterator[list[str]]:
    small, large = standardized(band_data(400, 200)), standardized(band_data(2000, 400))
    yield against_gglasso("GGL")
    yield against_gglasso("FGL")
    for tuned in (False, True):
        yield against_sklearn("Band", small, np.sqrt(np.log(400) / 200), tuned)
    yield against_pyhuge("Band", small, np.sqrt(np.log(400) / 200))
    yield against_pyhuge("Band", large, np.sqrt(np.log(2000) / 400))


def run() -> None:
    header = ["Data", "jaxgraph", "Compilation", "Violation", "Peer", "Time", "Violation", "Ratio"]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="sklearn")
        table("Graphical lassos", header, rows())
