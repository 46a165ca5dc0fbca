"""The four PTSD networks of Fried et al. (2018), from their published correlations."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import rankdata

import jaxgraph as jg
from benchmarks import real_files
from benchmarks.harness import data_file, table


def samples() -> list[np.ndarray]:
    """Folds need rows, which are not public. These are Gaussian, with the exact correlations."""
    rng, found = np.random.default_rng(0), []
    for _, own in pd.read_csv(data_file("ptsd_correlations.csv")).groupby("sample"):
        noise = rng.normal(size=(own.n.iloc[0], len(own)))
        basis = np.linalg.qr(noise - noise.mean(0))[0]
        found.append(basis @ np.linalg.cholesky(own.iloc[:, 3:]).T * np.sqrt(len(basis)))
    return found


def summary(fit: Any) -> list[str]:
    edges = np.asarray(fit.partial_correlation)[:, *np.triu_indices(16, 1)]
    compared = rankdata(edges, axis=1), fit.strength  # as in the paper
    alike = [np.corrcoef(x)[np.triu_indices(4, 1)] for x in compared]
    spans = (f"{own.min():.2f}–{own.max():.2f}" for own in alike)
    return [f"{fit.penalty:.3f}, {fit.fusion_penalty:.4f}", *spans]


def rows() -> Iterator[list[str]]:
    lasso, both = jg.FusedGraphicalLasso(), ("penalty", "fusion_penalty")
    choice = jg.select.cross_validate(lasso, samples(), setting=both, folds=10)
    yield ["Cross-validation of both", *summary(choice.fit)]
    stronger = jg.FusedGraphicalLasso(**dict(zip(both, 2 * choice.best, strict=True)))
    yield ["Twice those", *summary(stronger.fit(samples()))]
    yield ["Extended BIC, the default", *summary(lasso.fit(samples()))]


def run() -> None:
    if real_files.available():
        header = ["Penalties chosen by", "Penalties", "Edges", "Strengths"]
        table("Correlations between the four samples", header, rows())
