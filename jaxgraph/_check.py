"""Make default calls by an accelerator's methods and by the CPU's, compare them, and time both."""

import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jaxlib
import numpy as np
from numpy.linalg import norm

import jaxgraph as jg
from jaxgraph._core.launch import devices, padded
from jaxgraph._core.settings import tuned_names
from jaxgraph._core.target import as_accelerator
from jaxgraph._core.types import Array, HostArray, Route, replace
from jaxgraph.data.sample import Sample
from jaxgraph.estimators import concave, constrained, latent, likelihood
from jaxgraph.results.graph import NodewiseResult
from jaxgraph.select.criteria import TIE
from jaxgraph.select.estimator import DenseEstimator, GraphEstimator, for_solvers, prepare

# A call is repeated this often, or for a second.
_REPEATS = 3


def _rows(*shape: int, apart: float = 0.2) -> HostArray:
    """Ill-conditioned: a chain under a dominant factor, with a near twin in every ten columns."""
    rng = np.random.default_rng(0)
    rows = rng.standard_normal(shape)
    for j in range(1, shape[-1]):
        rows[..., j] += 0.6 * rows[..., j - 1]
    rows += 1.5 * rng.standard_normal((*shape[:-1], 1))
    rows[..., 9::10] = rows[..., 8:-1:10] + apart * rows[..., 9::10]
    return rows


_many = partial(_rows, 2)


def _with_gaps(n: int, p: int) -> HostArray:
    return np.where(np.random.default_rng(1).random((n, p)) < 0.05, np.nan, _rows(n, p))


def _steps(n: int, p: int) -> HostArray:
    return _rows(n * p, 1)[:, 0] + 12 * (np.arange(n * p) // (2 * n) % 2)


def _shifted(n: int, p: int) -> HostArray:
    return _rows(n, min(p, 50)) + 12 * (np.arange(n) >= n // 2)[:, None]


def _regress(estimator: jg.HGSL | jg.CASE, rows: HostArray) -> Any:
    return estimator.fit(rows[..., 1:], rows[..., 0] + 2 * rows[..., 5])


def _edge_tests(groups: HostArray) -> list[Any]:
    fit = jg.THP().fit(groups)
    return [test().statistic for test in (fit.chi_test, fit.difference_test, fit.linear_test)]


def _held_out(penalty: float, groups: HostArray) -> Any:
    return jg.GraphicalLasso(penalty=penalty).fit(groups[0]).log_likelihood(groups[1])


def _row_norms(fit: NodewiseResult) -> list[Any]:
    """What MPE and CLIME minimise. The minimiser itself need not be unique."""
    return [np.atleast_2d(np.abs(fit.coefficients).sum(-1)).max(0)]


def _reading(*names: str) -> Callable[[Any], list[Any]]:
    return lambda outcome: [getattr(outcome, name) for name in names]


class Case(NamedTuple):
    """A call or an estimator, its data for n rows of p variables, and the arrays to compare."""

    call: Any
    data: Callable[[int, int], Any] = _rows
    answers: Callable[[Any], list[Any]] = _reading("precision", "partial_correlation")
    tolerance: float = 0.01  # as a share of each answer's norm
    norm: float = np.inf  # by default, its largest entry
    tie: float = TIE  # for a search, scores this close are equally good
    plateau: float = 0.005  # or within this share: rough fits differ by a few edges


CASES = {
    "GraphicalLasso": Case(jg.GraphicalLasso()),
    "GroupGraphicalLasso": Case(jg.GroupGraphicalLasso(), _many),
    "FusedGraphicalLasso": Case(jg.FusedGraphicalLasso(), _many),
    "LatentGraphicalLasso": Case(jg.LatentGraphicalLasso()),
    "MatrixGraphs": Case(
        jg.MatrixGraphs(),
        lambda n, p: _many(6, n // 2, p),
        tolerance=0.03,
        tie=0.02,
        plateau=0,
    ),
    "CLIME": Case(jg.CLIME(), _rows, _row_norms),
    # With nearer twins, its search gets no further than the empty graph.
    "MPE": Case(jg.MPE(), partial(_many, apart=0.5), _row_norms),
    "TIGER": Case(jg.TIGER()),
    "THP": Case(jg.THP(), _many, _reading("coefficients", "penalty")),
    "HGSL": Case(partial(_regress, jg.HGSL()), _many, _reading("coefficients")),
    "CASE": Case(partial(_regress, jg.CASE()), _rows, _reading("coefficients")),
    "ChangePoints": Case(jg.ChangePoints(), _steps, _reading("mean")),
    "SaRa": Case(jg.SaRa(), _steps, _reading("mean")),
    "DistributionChanges": Case(jg.DistributionChanges(), _shifted, lambda fit: [fit.labels()]),
    "TemporalGraph": Case(
        jg.TemporalGraph(), lambda n, p: _rows(p, 4 * n).T, _reading("statistic"), norm=2
    ),
    "MixedGraph": Case(
        jg.MixedGraph(penalty=0.05).fit, lambda n, p: _rows(n, p) > 0, _reading("weights")
    ),
    "on-device": Case(jg.TIGER(), lambda n, p: jax.device_put(_rows(n, p), devices.current())),
    "sparse": Case(jg.TIGER(sparse=True), _rows, lambda fit: [fit.to_scipy().toarray()]),
    "gaps": Case(jg.TIGER(missing="em"), _with_gaps),
    # A few statistics jump whenever some neighbour is just entering, so all are taken together.
    "edge-tests": Case(_edge_tests, _many, list, norm=2),
    "select": Case(
        partial(jg.select.cross_validate, jg.GraphicalLasso(), values=[0.3, 0.1, 0.03, 0.01]),
        lambda _, p: _rows(2 * p, p),  # so few that the best value is not the last
        _reading("best", "scores"),
        tolerance=0.03,  # the folds are fitted only roughly
    ),
    "vmap": Case(jax.jit(jax.vmap(jg.GraphicalLasso(penalty=0.2).fit)), partial(_rows, 8)),
    "gradient": Case(partial(jax.jit(jax.value_and_grad(_held_out)), 0.2), _many, list),
}


class _Run(NamedTuple):
    answers: list[HostArray]
    penalties: dict[str, float]  # those that a search chose
    converged: bool
    first: float
    seconds: float


def _run(case: Case, n: int, p: int) -> _Run:
    data, call, times = case.data(n, p), getattr(case.call, "fit", case.call), list[float]()
    while len(times) <= _REPEATS and sum(times[1:]) < 1.0:
        start = time.perf_counter()
        outcome = jax.block_until_ready(call(data))
        times.append(time.perf_counter() - start)
    tuned = tuned_names(case.call) if isinstance(case.call, GraphEstimator) else []
    return _Run(
        [np.asarray(answer, float).ravel() for answer in case.answers(outcome)],
        {name: float(getattr(outcome, name)) for name in tuned if name.endswith("penalty")},
        bool(np.all(getattr(outcome, "converged", True))),
        times[0],
        float(np.median(times[1:])),
    )


def best_score(estimator: DenseEstimator, data: Any) -> float:
    """The score of the penalties that the estimator's own search chooses for these data."""
    estimator, summary = prepare(estimator, data)
    return float(_search(*for_solvers(estimator, summary.sample)))


@padded
def _search(own: Any, sample: Sample) -> Array:
    if isinstance(own, jg.LatentGraphicalLasso):
        return latent.choose(own, sample, Route()).score
    if isinstance(own, jg.MatrixGraphs):
        return concave.choose(own, sample, Route()).score
    if isinstance(own, jg.MPE | jg.CLIME):
        return constrained.choose(own._constrained, sample, Route()).score
    return likelihood.choose_by_ebic(own._lasso, sample, Route()).score


def _on(device: Any, forced: bool, work: Callable[..., Any], *arguments: Any) -> Any:
    with jax.default_device(device), as_accelerator(forced):
        return work(*arguments)


def _compare(case: Case, n: int, p: int, sides: Sequence[Callable[..., Any]]) -> list[str]:
    """One row of the table, from its verdict on."""
    here, there = (side(_run, case, n, p) for side in sides)
    chosen = [", ".join(f"{x:.3g}" for x in run.penalties.values()) for run in (here, there)]
    verdict, penalties, expected = "agrees", chosen[0], there
    if any(abs(here.penalties[name] - x) > 1e-3 * x for name, x in there.penalties.items()):
        scores = [side(best_score, case.call, case.data(n, p)) for side in sides]
        penalties = f"{' against '.join(chosen)}; scores {scores[0] - scores[1]:+.2g} apart"
        tie = max(case.tie, case.plateau * abs(scores[1]))
        verdict = "agrees" if abs(scores[0] - scores[1]) <= tie else "DIFFERS in its penalty"
        # The answers are then compared at one penalty.
        expected = sides[1](_run, case._replace(call=replace(case.call, **here.penalties)), n, p)
    pairs = zip(here.answers, expected.answers, strict=True)
    gap = np.max([norm(a - b, case.norm) / (norm(b, case.norm) or 1) for a, b in pairs])
    if not (here.converged and there.converged):
        verdict = f"FAILED to converge on the {'CPU' if here.converged else 'device'}"
    elif not gap <= case.tolerance:
        verdict = "DIFFERS"
    times = [f"{x:.3g} s" for x in (here.first, here.seconds, there.seconds)]
    return [verdict, penalties, f"{gap:.0e}", *times, f"{there.seconds / here.seconds:.2g}x"]


def check(names: Sequence[str], variables: int | None) -> bool:
    """Print a table for the last local device, and say whether it agrees with the first CPU."""
    device, cpu = jax.local_devices()[-1], jax.local_devices(backend="cpu")[0]
    sides = partial(_on, device, devices.is_cpu(device)), partial(_on, cpu, False)
    # A CPU takes minutes over the batches that an accelerator has room for.
    variables = variables or (30 if devices.is_cpu(device) else 100)
    n, sound = max(2 * variables, 80), True
    if devices.is_cpu(device):
        print("JAX finds no accelerator, so an accelerator's methods are forced on the CPU.")
        print("That checks their answers. Their times say nothing of a GPU or a TPU.\n")
    print(f"jaxgraph {jg.__version__}, JAX {jax.__version__}, jaxlib {jaxlib.__version__}.")
    runtime = " ".join(device.client.platform_version.split())
    print(f"{device} ({device.device_kind}; {runtime}) against {cpu} ({devices.cores()} cores).")
    print(f"{n} rows of {variables} variables.\n")
    print("| Call | Verdict | Penalty | Difference | First call | Compiled | On the CPU | Ratio |")
    print("|---" * 8 + "|")
    for name in names:
        try:
            cells = _compare(CASES[name], n, variables, sides)
        except Exception as error:  # the other calls are still worth checking
            cells = [f"FAILED: {type(error).__name__}: {' '.join(str(error).split())}"]
        print(f"| {' | '.join([name, *cells])} |", flush=True)
        sound &= cells[0] == "agrees"
    return sound
