"""Fit every estimator on a device and on the CPU, compare the answers, and time both."""

import statistics
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxgraph as jg
from jaxgraph.estimators.base import Estimator
from jaxgraph.results.graph import NodewiseResult
from jaxgraph.runtime.types import HostArray

_GROUPS, _SUBJECTS, _REPEATS = 2, 6, 3


def _chains(*shape: int) -> HostArray:
    """Each variable depends on the one before it."""
    rows = np.random.default_rng(0).standard_normal(shape)
    for j in range(1, shape[-1]):
        rows[..., j] += 0.6 * rows[..., j - 1]
    return rows


def _one(n: int, p: int) -> tuple[HostArray, ...]:
    return (_chains(n, p),)


def _many(n: int, p: int) -> tuple[HostArray, ...]:
    return (_chains(_GROUPS, n, p),)


def _scans(n: int, p: int) -> tuple[HostArray, ...]:
    return (_chains(_GROUPS, _SUBJECTS, 30, p),)


def _with_response(rows: HostArray) -> tuple[HostArray, ...]:
    return rows[..., 1:], rows[..., 0] + 2 * rows[..., 5]


def _steps(n: int, p: int) -> tuple[HostArray, ...]:
    return (_chains(n * p, 1)[:, 0] + 8 * (np.arange(n * p) // (2 * n) % 2),)


def _shifted(n: int, p: int) -> tuple[HostArray, ...]:
    return (_chains(n, min(p, 50)) + 8 * (np.arange(n) >= n // 2)[:, None],)


def _row_norms(fit: NodewiseResult) -> HostArray:
    """What MPE and CLIME minimise. The minimiser itself need not be unique."""
    norms = np.abs(np.asarray(fit.coefficients)).sum(-1)
    return np.asarray(np.atleast_2d(norms).max(0))


class Case(NamedTuple):
    """An estimator, its data for n rows of p variables, and what to compare."""

    estimator: Estimator
    data: Callable[[int, int], tuple[HostArray, ...]]
    answer: Callable[[Any], Any] = lambda fit: fit.precision
    tolerance: float = 0.01  # as a share of the answer's largest entry


# Penalties are given, since rounding may tip a search from one level to the next.
CASES = (
    Case(jg.GraphicalLasso(penalty=0.2), _one),
    Case(jg.GroupGraphicalLasso(penalty=0.1, group_penalty=0.1), _many),
    Case(jg.FusedGraphicalLasso(penalty=0.1, fusion_penalty=0.05), _many),
    Case(jg.LatentGraphicalLasso(penalty=0.2, rank_penalty=2.0), _one),
    Case(jg.MatrixGraphs(penalty=1.0, group_penalty=1.0), _scans, tolerance=0.03),
    Case(jg.CLIME(penalty=0.2), _one, _row_norms),
    Case(jg.MPE(penalty=0.2), _many, _row_norms),
    Case(jg.TIGER(), _one),
    Case(jg.THP(), _many, lambda fit: fit.coefficients),
    Case(jg.HGSL(), lambda *x: _with_response(*_many(*x)), lambda fit: fit.coefficients),
    Case(jg.CASE(), lambda *x: _with_response(*_one(*x)), lambda fit: fit.coefficients),
    Case(jg.ChangePoints(), _steps, lambda fit: fit.mean),
    Case(jg.SaRa(), _steps, lambda fit: fit.mean),
    Case(jg.DistributionChanges(), _shifted, lambda fit: fit.labels()),
)
NAMES = tuple(type(case.estimator).__name__ for case in CASES)


class _Run(NamedTuple):
    answer: HostArray
    status: jg.Status
    first: float
    seconds: float


def _run(case: Case, data: tuple[HostArray, ...], device: Any) -> _Run:
    times = []
    with jax.default_device(device):
        for _ in range(_REPEATS + 1):
            start = time.perf_counter()
            fit = jax.block_until_ready(case.estimator.fit(*data))  # type: ignore[attr-defined]
            times.append(time.perf_counter() - start)
        answer = np.asarray(case.answer(fit), float)
    return _Run(answer, fit.status, times[0], statistics.median(times[1:]))


def check(names: Sequence[str], variables: int) -> bool:
    """Print a table for the last local device, and say whether it agrees with the first CPU."""
    device, cpu = jax.local_devices()[-1], jax.local_devices(backend="cpu")[0]
    n, sound = max(2 * variables, 80), True
    print(f"JAX {jax.__version__}, jaxgraph {jg.__version__}; {n} rows of {variables} variables.")
    print(f"{device} ({device.device_kind}) against {cpu}.")
    if device == cpu:
        print("JAX finds no other device, so the CPU is only compared with itself.")
    print("\n| Estimator | Verdict | Difference | First call | Compiled | On the CPU | Ratio |")
    print("|---" * 7 + "|")
    for name in names:
        case = CASES[NAMES.index(name)]
        data = case.data(n, variables)
        try:
            here, there = _run(case, data, device), _run(case, data, cpu)
        except Exception as error:  # the other estimators are still worth checking
            print(f"| {name} | FAILED: {type(error).__name__}: {' '.join(str(error).split())} |")
            sound = False
            continue
        gap = np.abs(here.answer - there.answer).max() / np.abs(there.answer).max()
        agrees = gap <= case.tolerance and here.status == there.status == jg.Status.CONVERGED
        verdict = "agrees" if agrees else f"DIFFERS ({here.status.name}, {there.status.name})"
        times = [f"{x:.3g} s" for x in (here.first, here.seconds, there.seconds)]
        cells = name, verdict, f"{gap:.0e}", *times, f"{there.seconds / here.seconds:.1f}x"
        print(f"| {' | '.join(cells)} |", flush=True)
        sound &= bool(agrees)
    return sound
