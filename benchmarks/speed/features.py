"""Every public feature, at three sizes, through each interface, beside a peer or a yardstick.

The inputs are real rows, drawn afresh in each run. A time is flagged if it grows half as fast again
as its job does. `FEATURES` may hold a regular expression for the names, and `INTERFACES` a list.
"""

import io
import os
import re
import warnings
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

import jaxgraph as jg
from benchmarks import real_files
from benchmarks.harness import data_file, median_time, once, table

INTERFACES = "plain", "jit", "vmap", "grad", "solver"
REPLICATES, SLACK, BUDGET = 4, 1.5, 0.3
SEED = int(os.environ.get("SEED", np.random.default_rng().integers(10**6)))
RNG = np.random.default_rng(SEED)


@cache
def _file(name: str) -> dict[str, np.ndarray]:
    return dict(np.load(data_file(f"{name}.npz")))


def probes(p: int) -> np.ndarray:
    """128 × p, from outside the most variable 4,000. `LINEAGES` splits the rows 95 to 33."""
    values = _file("all_leukaemia")["X"][:, 4000:]
    return RNG.choice(values, p, replace=False, axis=1).astype(float)


def days(n: int, p: int = 30) -> np.ndarray:
    """n × p returns, drawn with replacement."""
    values = RNG.choice(_file("stocks")["X"], p, replace=False, axis=1)
    return RNG.choice(values, n).astype(float)


def stocks(p: int) -> np.ndarray:
    return RNG.choice(_file("stocks")["X"], p, replace=False, axis=1).astype(float)


def scans(p: int) -> np.ndarray:
    values = RNG.choice(_file("cni_adhd_fmri")["X"][:20], p, replace=False, axis=2)
    return values.reshape(2, 10, -1, p).astype(float)


def steps(n: int) -> np.ndarray:
    """Gaussian noise about levels drawn from N(0, 4²), one for about every 500 values."""
    member = (RNG.random(n) < 1 / 500).cumsum()
    return 4 * RNG.normal(size=member[-1] + 1)[member] + RNG.normal(size=n)


def lineages(x: Any) -> list[Any]:
    first = _file("all_leukaemia")["lineage"] == "B"
    return [x[first], x[~first]]


def _correlations(x: np.ndarray) -> Callable[[], Any]:
    return partial(np.corrcoef, x.reshape(-1, x.shape[-1]), rowvar=False)


def _fpop(y: np.ndarray) -> Callable[[], Any]:
    from skchange.detectors import FPOP

    return partial(FPOP(penalty=2 * np.log(len(y))).fit_predict, y[:, None])


def _lasso(x: np.ndarray) -> Callable[[], Any]:
    from pyhuge import huge_glasso

    return lambda: huge_glasso(x, lambda_=[0.4], verbose=False)


class Feature(NamedTuple):
    call: Callable[[Any], Any]
    data: Callable[[int], Any] = probes
    sizes: tuple[int, ...] = (20, 100, 500)
    power: float = 3  # of the size, by which the job grows
    beside: str = "correlations"
    peer: Callable[[Any], Callable[[], Any]] = _correlations
    interfaces: tuple[str, ...] = ("plain", "jit", "vmap")
    first: Callable[[Any], Any] | None = None  # what makes the call's input, and is not timed
    solver: Callable[[Any], Any] | None = None  # of the correlations


def given(estimator: Any, solver: Callable[[Any], Any], **options: Any) -> Feature:
    return Feature(estimator.fit, interfaces=INTERFACES, solver=solver, **options)


def tuned(estimator: Any, split: Callable[[Any], Any] = lambda x: x, **options: Any) -> Feature:
    def at_its_choice(x: np.ndarray) -> Callable[[], Any]:
        fit, settings = estimator.fit(split(x)), vars(estimator)
        chosen = {name: getattr(fit, name) for name in settings if name.endswith("penalty")}
        return partial(type(estimator)(**chosen).fit, split(x))

    return Feature(
        lambda x: estimator.fit(split(x)), beside="one fit", peer=at_its_choice, **options
    )


def of_fit(fit: Callable[[Any], Any], call: Callable[[Any], Any], **options: Any) -> Feature:
    options = {"power": 2, "interfaces": ("plain",)} | options
    return Feature(call, first=fit, beside="the fit", peer=lambda x: partial(fit, x), **options)


def selection(choose: Callable[..., Any], **options: Any) -> Feature:
    call = partial(choose, LASSO, **options)
    fit = {"beside": "one fit", "peer": lambda x: partial(LASSO.fit, x)}
    return Feature(call, sizes=(10, 40, 200), interfaces=("plain",), **fit)


def figure(draw: Callable[[Any], Any], fit: Callable[[Any], Any], **options: Any) -> Feature:
    def saved(result: Any) -> None:
        import matplotlib.pyplot as plt

        np.ravel(draw(result))[0].figure.savefig(io.BytesIO())
        plt.close("all")

    return of_fit(fit, saved, **options)


def thp(x: Any) -> Any:
    return jg.THP().fit(lineages(x))


def regression(estimator: Any, x: Any) -> Any:
    return estimator.fit(x[..., 1:], x[..., 0])


def lasso_solver(correlation: Any) -> Any:
    penalty = jg.solvers.SparseGroupPenalty(sparsity=0.4 * (1 - np.eye(len(correlation))))
    return jg.solvers.penalized_likelihood(correlation, penalty)


LASSO = jg.GraphicalLasso(penalty=0.4)
DRAWS = partial(jg.select.bootstrap, LASSO)
LONG = {"data": days, "sizes": (1_000, 5_000, 25_000), "power": 1.15}
SERIES = {"data": steps, "sizes": (10_000, 50_000, 250_000), "power": 1}
FPOP = {"beside": "skchange", "peer": _fpop}
SMALL = {"sizes": (10, 40, 200)}
FEATURES = {
    "TIGER": tuned(jg.TIGER()),
    "TIGER at 0.3": given(jg.TIGER(penalty=0.3), lambda s: jg.solvers.sqrt_lasso(s, 0.3)),
    "TIGER, long": Feature(jg.TIGER().fit, partial(days, p=50), (40_000, 200_000, 10**6), 1),
    "THP": Feature(thp),
    "HGSL": Feature(lambda x: regression(jg.HGSL(), x.reshape(2, 64, -1))),
    "GraphicalLasso": tuned(jg.GraphicalLasso()),
    "GraphicalLasso at 0.4": given(LASSO, lasso_solver, beside="pyhuge", peer=_lasso),
    "GroupGraphicalLasso": tuned(jg.GroupGraphicalLasso(), lineages),
    "FusedGraphicalLasso": tuned(jg.FusedGraphicalLasso(), lineages),
    "LatentGraphicalLasso": tuned(jg.LatentGraphicalLasso()),
    "CLIME": tuned(jg.CLIME()),
    "CLIME at 0.3": given(jg.CLIME(penalty=0.3), lambda s: jg.solvers.constrained_l1(s, 0.3)),
    "MPE": tuned(jg.MPE(), lineages),
    "MatrixGraphs": tuned(jg.MatrixGraphs(), data=scans, sizes=(5, 25, 110)),
    "MixedGraph": Feature(
        lambda x: jg.MixedGraph(kinds="binary").fit(x > 0), stocks, (8, 40, 200), power=2
    ),
    "TemporalGraph": Feature(jg.TemporalGraph().fit, stocks, (16, 80, 400)),
    "CASE": Feature(partial(regression, jg.CASE()), stocks, (16, 80, 400)),
    "ChangePoints": Feature(jg.ChangePoints().fit, **SERIES, **FPOP),
    "SaRa": Feature(jg.SaRa().fit, **SERIES, **FPOP),
    "DistributionChanges": Feature(jg.DistributionChanges().fit, stocks, (4, 20, 100)),
    "chi_test": of_fit(thp, lambda x: x.chi_test()),
    "linear_test": of_fit(thp, lambda x: x.linear_test()),
    "difference_test": of_fit(thp, lambda x: x.difference_test(), power=3),
    "trait_test": of_fit(thp, lambda x: x.trait_test(np.sin(np.arange(128))), power=3),
    "global_test": of_fit(thp, lambda x: x.global_test()),
    "variable_test": of_fit(thp, lambda x: x.variable_test()),
    "confidence_interval": of_fit(thp, lambda x: x.confidence_interval()),
    "maximum_likelihood": of_fit(
        lambda x: (jg.TIGER().fit(x), x), lambda x: x[0].maximum_likelihood(x[1]), power=3
    ),
    "centrality": of_fit(LASSO.fit, lambda x: x.centrality(), power=3),
    "communities": of_fit(LASSO.fit, lambda x: x.communities()),
    "communities of draws": of_fit(DRAWS, lambda x: x.communities(), **SMALL),
    "select.path": selection(jg.select.path, values=[0.6, 0.5, 0.4, 0.3]),
    **{
        f"select.{name}": selection(getattr(jg.select, name))
        for name in ("ebic", "cross_validate", "stars", "bootstrap", "stability", "decoys")
    },
    "select.tune": selection(lambda lasso, x: jg.select.tune(lasso, x[::2], x[1::2], steps=20)),
    **{
        f"transforms.{name}": Feature(
            getattr(jg.transforms, name),
            **LONG,
            beside="pandas",
            peer=lambda x, name=name: partial(pd.DataFrame(x).corr, name),
        )
        for name in ("kendall", "spearman")
    },
    **{
        f"transforms.{name}": Feature(getattr(jg.transforms, name), **LONG)
        for name in ("normal_scores", "prewhiten", "moments")
    },
    "transforms.clr": Feature(lambda x: jg.transforms.clr(abs(x) + 1), **LONG),
    "transforms.nearest_semidefinite": of_fit(
        jg.transforms.spearman, jg.transforms.nearest_semidefinite, power=3
    ),
    "plot.networks": figure(lambda x: jg.plot.networks(x), LASSO.fit),
    "plot.heatmap": figure(lambda x: jg.plot.heatmap(x), LASSO.fit),
    "plot.centrality": figure(lambda x: jg.plot.centrality(x), LASSO.fit),
    "plot.differences": figure(
        lambda x: jg.plot.differences(x), lambda x: thp(x).difference_test()
    ),
    "plot.segments": figure(
        lambda x: jg.plot.segments(*x), lambda y: (jg.ChangePoints().fit(y), y), **SERIES
    ),
    "plot.changes": figure(
        lambda x: jg.plot.changes(*x), lambda x: (jg.DistributionChanges().fit(x), x), **LONG
    ),
    "plot.intervals": figure(lambda x: jg.plot.intervals(x), DRAWS, **SMALL),
    "plot.selection": figure(
        lambda x: jg.plot.selection(x), partial(jg.select.ebic, LASSO), **SMALL
    ),
    "plot.stability": figure(
        lambda x: jg.plot.stability(x), partial(jg.select.stability, LASSO), **SMALL
    ),
}


def through(feature: Feature, interface: str, x: Any) -> tuple[Callable[[], Any], int]:
    """The call to time, and how many fits it makes."""
    if interface == "plain":
        return partial(feature.call, feature.first(x) if feature.first else x), 1
    if interface == "vmap":
        return partial(
            jax.jit(jax.vmap(feature.call)), jax.numpy.stack([x] * REPLICATES)
        ), REPLICATES
    if interface == "solver":
        return partial(jax.jit(feature.solver), jax.numpy.asarray(_correlations(x)())), 1
    slope = jax.grad(lambda x: (feature.call(x).precision ** 2).sum())
    return partial(jax.jit(slope if interface == "grad" else feature.call), jax.numpy.asarray(x)), 1


def timed(call: Callable[[], Any]) -> tuple[float, float]:
    """The first call, and a later one."""
    return once(call)[1], median_time(call, BUDGET)


def row(name: str, feature: Feature, interfaces: list[str]) -> list[str]:
    inputs, times, flags = list(map(feature.data, feature.sizes)), {}, []
    for interface in (x for x in interfaces if x in feature.interfaces):
        calls = [through(feature, interface, x) for x in inputs]
        times[interface] = np.array([np.divide(timed(call), (1, fits)) for call, fits in calls])
        allowed = SLACK * (feature.sizes[-1] / feature.sizes[-2]) ** feature.power
        flags += [interface] * int(times[interface][-1, 1] > allowed * times[interface][-2, 1])
    first, plain = times.pop("plain").T
    peer = np.array([timed(feature.peer(x))[1] for x in inputs])

    def multiples(values: np.ndarray) -> str:
        return "/".join(f"{x:,.0f}" if x >= 10 else f"{x:.2g}" for x in values)

    jax.clear_caches()
    others = [f"{x} {own[-1, 1] / plain[-1]:.1f}" for x, own in times.items()]
    return [
        name,
        "/".join(f"{x:,}" for x in feature.sizes),
        multiples(first[-1:]),
        multiples(1000 * plain),
        f"{multiples(plain / peer)} × {feature.beside}",
        ", ".join([*others, *(f"**{x} grows**" for x in flags)]),
    ]


def rows() -> Iterator[list[str]]:
    interfaces = ["plain", *os.environ.get("INTERFACES", " ".join(INTERFACES[1:])).split()]
    for name, feature in FEATURES.items():
        if re.search(os.environ.get("FEATURES", ""), name):
            with warnings.catch_warnings(action="ignore"):
                yield row(name, feature, interfaces)


def run() -> None:
    if real_files.available():
        header = ["Feature", "Sizes", "First call, s", "Compiled, ms", "Which is", "Over plain"]
        table(f"Every feature, with SEED={SEED}", header, rows())
