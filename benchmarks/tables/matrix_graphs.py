"""Zhu and Li's simulation: two groups of 20 subjects, p = q = 100, self-tuned; and real EEG."""

import warnings

import jax
import numpy as np

import jaxgraph as jg
from benchmarks import real_files
from benchmarks.harness import once, table
from tests.oracles import likelihood

REPLICATES = 10


def trial(key: jax.Array, graph: str, shape: str) -> list[float]:
    model_key, data_key = jax.random.split(key)
    truth = np.asarray(jg.simulate.matrix_model(model_key, graph, 100))
    data = np.asarray(jg.simulate.matrix_normal(data_key, truth, 20, 100))
    fit, seconds = once(lambda: jg.MatrixGraphs(shape=shape).fit(data))
    assert fit.converged
    oracle = np.array(
        [
            likelihood.on_graph(likelihood.pooled_correlation(subjects), true != 0)
            for subjects, true in zip(data, truth, strict=True)
        ]
    )
    return [
        100 * jg.metrics.false_negative_rate(fit.precision, truth).mean(),
        100 * jg.metrics.false_positive_rate(fit.precision, truth).mean(),
        jg.metrics.quadratic_loss(fit.precision, truth).mean(),
        jg.metrics.entropy_loss(fit.precision, truth).mean(),
        jg.metrics.entropy_loss(oracle, truth).mean(),
        seconds,
    ]


def row(graph: str, shape: str) -> list[str]:
    keys = jax.random.split(jax.random.key(0), REPLICATES)
    results = np.array([trial(key, graph, shape) for key in keys])
    means = results.mean(0)
    cells = [f"{value:.3f}" for value in means[:4]]
    return [graph, shape, *cells, f"{means[3] / means[4]:.2f}", f"{np.median(results[:, 5]):.1f}"]


def eeg_row(seed: int) -> list[str]:
    """Fit seven subjects of each group, and predict the other three. Seed 0 takes the first."""
    order = np.random.default_rng(seed).permutation(10) if seed else np.arange(10)
    groups = [subjects[order] for subjects in real_files.subjects("eeg")]
    training, held_out = [x[:7] for x in groups], [x[7:] for x in groups]
    fit = jg.MatrixGraphs().fit(training)
    with warnings.catch_warnings(action="ignore"):
        concave = jg.MatrixGraphs(concavity=2).fit(training)
    scores = [f"{each.log_likelihood(held_out).mean():.1f}" for each in (fit, concave)]
    return [str(seed), fit.status.name, f"{fit.concavity:g}", *scores, concave.status.name]


def run() -> None:
    if real_files.available():
        header = ["Seed", "Status", "Concavity", "Held out", "With concavity=2", "Its status"]
        table("Matrix graphs on EEG; independence scores −90.8", header, map(eeg_row, range(10)))
    table(
        "Matrix graphs",
        [
            "Graph",
            "Shape",
            "Missed %",
            "False %",
            "Quadratic loss",
            "Entropy loss",
            "÷ oracle",
            "Seconds",
        ],
        (row(graph, shape) for graph in ("chain", "hub", "random") for shape in ("mcp", "l1")),
    )
