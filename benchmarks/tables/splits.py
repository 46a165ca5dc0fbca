"""Real populations split at random, so that every difference found between the parts is false."""

import os
import warnings
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

import jaxgraph as jg
from benchmarks.harness import data_file, table

SPLITS = int(os.environ.get("SPLITS", 100))
DESIGNS = {"1 : 1": (1, 1), "1 : 1 : 1": (1, 1, 1), "1 : 4": (1, 4)}


def populations() -> dict[str, np.ndarray]:
    """Each is (units, rows of a unit, variables)."""
    genes = pd.read_csv(data_file("tcga_brca_rnaseq.csv"), index_col="subtype")
    cells = pd.read_csv(data_file("sachs.csv"), index_col="condition")
    return {
        "RNA-seq, luminal A, raw": genes.loc["Luminal_A"].to_numpy()[:, None],
        "Stock returns, raw": np.load(data_file("stocks.npz"))["X"][:, None],
        "Sachs, first condition, logs": np.log(cells.loc["cd3_cd28"].to_numpy())[:, None],
        "bfi": pd.read_csv(data_file("bfi.csv")).iloc[:, :25].dropna().to_numpy()[:, None],
        "fMRI, by subject": np.load(data_file("cni_adhd_fmri.npz"))["X"],
        "EEG, by subject": np.load(data_file("eeg.npz"))["X"],
    }


def split(units: np.ndarray, shares: Sequence[int], seed: int) -> list[np.ndarray]:
    ends = (np.cumsum(shares) / sum(shares) * len(units)).round().astype(int)
    parts = np.split(np.random.default_rng(seed).permutation(units), ends[:-1])
    # A gene that is mostly zero can be constant in a small part, and must then be dropped.
    varies = np.all([np.ptp(part, (0, 1)) > 0 for part in parts], 0)
    return [part[..., varies] for part in parts]


def fit_thp(parts: list[np.ndarray]) -> object:
    _, times, p = parts[0].shape
    ends = np.cumsum([len(part) for part in parts])
    subjects = [own.repeat(times) for own in np.split(np.arange(ends[-1]), ends[:-1])]
    return jg.THP().fit([part.reshape(-1, p) for part in parts], subjects=subjects)


def fit_matrix_graphs(parts: list[np.ndarray]) -> object:
    # The tests do not depend on the penalties, so large ones save the search.
    settings = {"penalty": 100, "group_penalty": 0, "center": "subject", "scale_subjects": True}
    return jg.MatrixGraphs(**settings).fit(parts)


def rates(fit: object) -> list[float]:
    test = fit.difference_test()
    p_values = np.asarray(test.p_value)[np.triu_indices(len(test.p_value), 1)]
    return [(p_values <= 0.05).mean(), bool(test.reject(0.1, "fdr").any())]


def rows() -> Iterator[list[str]]:
    for name, units in populations().items():
        methods = {"THP": fit_thp} | (
            {"MatrixGraphs": fit_matrix_graphs} if units.shape[1] > 1 else {}
        )
        for method, fit in methods.items():
            cells = []
            for shares in DESIGNS.values():
                each = [rates(fit(split(units, shares, seed))) for seed in range(SPLITS)]
                cells.append("{:.1f} / {:.0f}".format(*100 * np.mean(each, 0)))
            yield [name, method, *cells]


def run() -> None:
    if data_file(""):
        warnings.simplefilter("once")
        title = f"{SPLITS} random splits: level % / splits with a discovery %"
        table(title, ["Data", "Method", *DESIGNS], rows())
