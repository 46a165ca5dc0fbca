"""Tables 1 and 2 of Cai, Li, Liu and Xie, with every method self-tuned."""

import os
import warnings
from collections.abc import Iterator

import jax
import numpy as np

import jaxgraph as jg
from benchmarks.harness import table

SIZES = (80, 120, 150)
REPLICATES = int(os.environ.get("REPLICATES", 10))
METHODS = {
    "CLIME": lambda groups: [jg.CLIME().fit(rows) for rows in groups],
    "Graphical lasso": lambda groups: [jg.GraphicalLasso().fit(rows) for rows in groups],
    "Fused": lambda groups: [jg.FusedGraphicalLasso().fit(groups)],
    "Group": lambda groups: [jg.GroupGraphicalLasso().fit(groups)],
    "MPE": lambda groups: [jg.MPE().fit(groups)],
}
# For each method in turn: the L1, L2 and Frobenius errors, sensitivity, specificity and MCC.
PAPER = {
    ("erdos-renyi", 0): """19.62 7.72 49.48 .25 .99 .34  20.57 7.91 46.81 .03 1 .11
        20.26 7.89 46.89 .05 1 .12  20.15 7.87 46.42 .05 1 .13  18.33 7.32 48.27 .47 1 .63""",
    ("erdos-renyi", 0.25): """20.60 8.62 57.13 .20 .98 .27  21.48 8.22 51.82 .17 .97 .19
        21.72 8.51 54.21 .11 .98 .16  21.28 8.56 54.37 .10 .99 .16  19.47 8.36 55.93 .32 .99 .49""",
    ("erdos-renyi", 1): """28.73 10.86 72.98 .11 .98 .17  35.47 11.40 74.19 .11 .97 .13
        29.96 10.56 68.89 .05 .99 .09  30.25 10.58 68.71 .05 .99 .09
        28.43 10.6 70.83 .19 .99 .34""",
    ("watts-strogatz", 0): """29.80 13.05 87.71 .11 .99 .25  29.55 12.35 79.20 .08 .99 .20
        29.45 12.43 80.10 .10 .99 .23  29.65 12.65 80.53 .08 1 .22  28.99 12.72 84.35 .16 1 .34""",
    ("watts-strogatz", 0.25): """42.70 14.80 102.03 .08 .98 .15  42.79 14.25 95.38 .04 .99 .09
        43.33 14.31 96.24 .06 .98 .11  42.84 14.3 95.95 .05 .99 .11
        42.15 14.6 100.13 .1 .99 .23""",
    ("watts-strogatz", 1): """63.27 18.64 128.83 .04 .99 .08  62.94 17.85 120.11 .02 .99 .04
        63.11 17.86 120.82 .02 .99 .04  63.13 17.87 120.31 .03 .99 .04
        62.89 18.18 123.98 .08 .98 .15""",
}


def draw(key: jax.Array, graph: str, specific: float) -> tuple[jax.Array, list[jax.Array]]:
    model_key, *data_keys = jax.random.split(key, 4)
    truth = jg.simulate.mpe_model(model_key, graph, 200, 3, specific)
    return truth, list(map(jg.simulate.gaussian, data_keys, truth, SIZES))


def measures(method: str, truth: jax.Array, groups: list[jax.Array]) -> list[float]:
    fits = METHODS[method](groups)
    estimate = np.reshape([fit.precision for fit in fits], truth.shape)
    values = [
        jg.metrics.l1_error(estimate, truth),
        jg.metrics.spectral_error(estimate, truth),
        jg.metrics.frobenius_error(estimate, truth),
        1 - jg.metrics.false_negative_rate(estimate, truth),
        1 - jg.metrics.false_positive_rate(estimate, truth),
        jg.metrics.matthews_correlation(estimate, truth),
    ]
    return [*np.mean(values, 1), np.mean([fit.converged for fit in fits])]


def rows() -> Iterator[list[object]]:
    for model, figures in PAPER.items():
        draws = [draw(key, *model) for key in jax.random.split(jax.random.key(0), REPLICATES)]
        paper = np.array(figures.split(), float).reshape(len(METHODS), -1)
        for method, theirs in zip(METHODS, paper, strict=True):
            *ours, converged = np.mean([measures(method, *drawn) for drawn in draws], 0)
            cells = [f"{a:.2f} ({b:g})" for a, b in zip(ours, theirs, strict=True)]
            yield [*model, method, *cells, f"{converged:.0%}"]


def headline() -> Iterator[list[str]]:
    draws = [draw(key, "erdos-renyi", 0) for key in jax.random.split(jax.random.key(1), 8)]
    for standardize in (True, False):
        fits = [(jg.MPE(standardize=standardize).fit(groups), truth) for truth, groups in draws]
        scores = [
            [
                jg.metrics.matthews_correlation(graph, truth).mean()
                for graph in (fit.adjacency, fit.common_support)
            ]
            for fit, truth in fits
        ]
        errors = np.std(scores, 0, ddof=1) / np.sqrt(len(draws))
        yield [
            str(standardize),
            *(f"{a:.3f} ± {b:.3f}" for a, b in zip(np.mean(scores, 0), errors, strict=True)),
        ]


def run() -> None:
    header = [
        "Graph",
        "ρ",
        "Method",
        "L1",
        "L2",
        "Frobenius",
        "Sensitivity",
        "Specificity",
        "MCC",
        "Converged",
    ]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # the last column reports them
        names = ["standardize", "Each group's graph", "Common support"]
        table("MPE's MCC on ER(0), 8 replicates", names, headline())
        table(f"MPE, Tables 1–2, replicates: {REPLICATES}", header, rows())
