"""Recovery of Ising and mixed graphs, and the time for a survey, beside node-wise glmnet.

It needs `Rscript` with glmnet. Both use the extended BIC at γ = 0.25, and keep an edge that both
ends select. The peer has glmnet's defaults, and its time leaves out starting R and reading files.
"""

import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxgraph as jg
from benchmarks.harness import data_file, duration, measure, ratio, table
from tests.data import mixed_model

PEER = """
suppressMessages(library(glmnet))
families <- c(continuous = "gaussian", binary = "binomial",
              nominal = "multinomial", count = "poisson")
graph <- function(data, kinds) {
  terms <- lapply(seq_along(kinds), function(j)
    if (kinds[j] == "nominal") model.matrix(~ factor(data[[j]]))[, -1, drop = FALSE]
    else cbind(data[[j]]))
  owner <- rep(seq_along(kinds), sapply(terms, ncol))
  terms <- do.call(cbind, terms)
  n <- nrow(data)
  chosen <- sapply(seq_along(kinds), function(j) {
    family <- families[[kinds[j]]]
    if (family == "multinomial" && length(unique(data[[j]])) == 2) family <- "binomial"
    path <- suppressWarnings(glmnet(terms[, owner != j], data[[j]], family = family))
    used <- Reduce(`+`, lapply(c(path$beta), function(x) as.matrix(x != 0)))
    misfit <- if (family == "gaussian") n * log(deviance(path)) else deviance(path)
    best <- which.min(misfit + colSums(used) * (log(n) + 0.5 * log(nrow(used))))
    seq_along(kinds) %in% owner[owner != j][used[, best] > 0]
  })
  chosen & t(chosen)
}
arguments <- commandArgs(TRUE)
kinds <- strsplit(arguments[1], ",")[[1]]
for (file in arguments[-1]) {
  data <- read.csv(file)
  seconds <- system.time(found <- graph(data, kinds))[["elapsed"]]
  cat(seconds, 1 * found, "\\n")
}
"""
BLANK = 0.2
MIXTURE = ["continuous", "binary", "nominal", "count"]
MODELS = {
    "Ising, p = 20, n = 250": (["binary"] * 20, 250),
    "Ising, p = 20, n = 1,000": (["binary"] * 20, 1000),
    "Ising, p = 60, n = 500": (["binary"] * 60, 500),
    "Mixed, p = 20, n = 250": (MIXTURE * 5, 250),
    "Mixed, p = 20, n = 1,000": (MIXTURE * 5, 1000),
    "Mixed, p = 40, n = 500": (MIXTURE * 10, 500),
    "Nominal, p = 12, n = 500": (["nominal"] * 12, 500),
    "Ising, 2 scales of 10, n = 300": (["binary"] * 20, 300, 10, [1]),
    "Ising, 2 scales of 10, n = 800": (["binary"] * 20, 800, 10, [1]),
    "Ising, 2 scales of 10, n = 3,000": (["binary"] * 20, 3000, 10, [1]),
    "Ising, 1 scale of 8, n = 500": (["binary"] * 8, 500, 8, [1]),
    "Ising, 3 scales of 10, either sign, n = 800": (["binary"] * 30, 800, 10),
    "Mixed, 3 scales of 8, n = 800": (MIXTURE * 6, 800, 8, [1]),
    "Mixed, 2 scales of 8, either sign, n = 2,000": (MIXTURE * 4, 2000, 8),
}


def glmnet(tables: Sequence[Any], kinds: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """The seconds that each table took, and its graph."""
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, f"{k}.csv") for k in range(len(tables))]
        for file, own in zip(files, tables, strict=True):
            pd.DataFrame(own).to_csv(file, index=False)
        (script := Path(folder, "peer.R")).write_text(PEER)
        printed = subprocess.check_output(["Rscript", script, ",".join(kinds), *files], text=True)
    found = np.loadtxt(printed.splitlines(), ndmin=2)
    return found[:, 0], found[:, 1:].reshape(-1, len(kinds), len(kinds)) > 0


def scores(found: np.ndarray, truth: np.ndarray) -> list[str]:
    right, claimed, true = (x.sum((1, 2)) for x in (found & truth, found, truth))
    each = 2 * right / (claimed + true), right / true, 1 - right / np.maximum(claimed, 1)
    return [f"{x.mean():.3f}" for x in each]


def complete_rows(kinds: list[str], rows: np.ndarray, blank: np.ndarray) -> np.ndarray:
    """The graph of the rows with no blank; empty if they are too few to fit."""
    try:
        return np.asarray(jg.MixedGraph(kinds=kinds).fit(rows[~blank.any(1)]).adjacency)
    except jg.InputError:
        return np.zeros((len(kinds),) * 2, bool)


def recovery(draws: int = 20) -> Iterator[list[str]]:
    for name, (kinds, n, *dense) in MODELS.items():
        tables, truth = zip(
            *(mixed_model(kinds, n, seed, *dense) for seed in range(draws)), strict=True
        )
        truth, blank = np.array(truth), np.random.default_rng(0).random(np.shape(tables)) < BLANK
        ours, gappy = (
            np.array([jg.MixedGraph(kinds=kinds, missing="em").fit(x).adjacency for x in each])
            for each in (tables, np.where(blank, np.nan, tables))
        )
        dropped = np.array([*map(partial(complete_rows, kinds), tables, blank)])
        peer = glmnet(tables, kinds)[1]
        yield [
            name,
            *scores(ours, truth),
            *scores(peer, truth),
            *(scores(x, truth)[0] for x in (gappy, dropped)),
        ]


def survey(path: Path) -> Iterator[list[Any]]:
    data, kinds = pd.read_csv(path), pd.read_csv(data_file("autism_survey_types.csv")).type.tolist()
    timing = measure(lambda: jg.MixedGraph(kinds=kinds).fit(data).adjacency)
    seconds, graphs = glmnet([data] * 5, kinds)
    counts = (x.sum() // 2 for x in (timing.value, graphs[0], timing.value & graphs[0]))
    times = map(duration, (timing.first, timing.seconds, np.median(seconds)))
    yield [*times, ratio(np.median(seconds), timing.seconds), *counts]


def run() -> None:
    measures = ["F1", "recall", "false share"]
    header = ["Model", *measures, *(f"glmnet: {x}" for x in measures)]
    table("Recovery", [*header, "With blanks: F1", "Their rows dropped: F1"], recovery())
    if path := data_file("autism_survey.csv"):
        header = ["First call", "Compiled", "glmnet", "Ratio", "Edges", "glmnet's", "Both"]
        table("The autism survey", header, survey(path))
