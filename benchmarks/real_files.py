"""The real data sets, in the forms that the benchmarks fit. They are read from `JAXGRAPH_DATA`."""

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks.harness import data_file


def available() -> bool:
    return data_file("") is not None


def _standardized(rows: np.ndarray) -> np.ndarray:
    return (rows - rows.mean(0)) / rows.std(0)


def _numbers(name: str) -> pd.DataFrame:
    return pd.read_csv(data_file(f"{name}.csv")).select_dtypes("number")


def stocks() -> np.ndarray:
    """Normal scores of the daily returns."""
    returns = np.load(data_file("stocks.npz"))["X"]
    return _standardized(stats.norm.ppf(stats.rankdata(returns, axis=0) / (len(returns) + 1)))


def leukaemia(probes: int) -> np.ndarray:
    """The most variable probes."""
    return _standardized(np.load(data_file("all_leukaemia.npz"))["X"][:, :probes].astype(float))


def subjects(name: str) -> list[np.ndarray]:
    """Each group's (subjects, times, p) array."""
    study = np.load(data_file(f"{name}.npz"))
    return [study["X"][study["group"] == label] for label in np.unique(study["group"])]


def subtypes(name: str) -> list[np.ndarray]:
    """Each tumour subtype's rows."""
    table = pd.read_csv(data_file(f"{name}.csv"))
    groups = table.groupby("subtype", sort=False)
    return [rows.select_dtypes("number").to_numpy(float) for _, rows in groups]


def _pooled(name: str) -> np.ndarray:
    series = np.load(data_file(f"{name}.npz"))["X"].astype(float)
    return np.concatenate([_standardized(subject) for subject in series])


_SMALL = {
    "Sachs": lambda: np.log(_numbers("sachs")),
    "bfi": lambda: _numbers("bfi").iloc[:, :25].dropna(),
    "Arabidopsis": lambda: _numbers("arabidopsis_isoprenoid"),
    "EEG": lambda: _pooled("eeg"),
    "Transcripts": lambda: _numbers("bdgraph_gene_expression"),
    "fMRI": lambda: _pooled("cni_adhd_fmri"),
    "Microarray": lambda: _numbers("tcga_brca_microarray"),
    "RNA-seq": lambda: _numbers("tcga_brca_rnaseq"),
}
SMALL = tuple(_SMALL)


def small(name: str) -> np.ndarray:
    """One of the files with fewer than 150 variables, as one standardised table."""
    return _standardized(np.asarray(_SMALL[name](), float))
