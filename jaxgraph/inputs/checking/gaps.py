"""Warn of gaps that leave too little, and of correlations that had to be repaired."""

import numpy as np

from jaxgraph.backend.types import HostArray
from jaxgraph.inputs.messages import listing, name_of, warn
from jaxgraph.inputs.reading.groups import Dataset
from jaxgraph.inputs.reading.moments import Moments
from jaxgraph.launch.concrete import is_traced
from jaxgraph.sample import FEWEST_SHARED, Sample
from jaxgraph.status import InputWarning

# A column with under this share of the median column's values is named in a warning.
_SCANT = 0.1
# A repair matters if it moves a correlation by this many standard errors.
_NOTABLE_ERRORS = 0.5


def has_gaps(dataset: Dataset) -> bool:
    """Whether any concrete rows hold NaN."""
    return any(
        np.isnan(rows).any()
        for rows in dataset.blocks
        if not (isinstance(rows, Moments) or is_traced(rows))
    )


def warn_if_scant(rows: HostArray, dataset: Dataset, group: int) -> None:
    """Warn of columns that are nearly empty, and of pairs that are hardly ever seen together."""
    if rows.dtype.kind != "f" or (seen := ~np.isnan(rows)).all():
        return
    names, where, counts = dataset.labels.variables, dataset.where(group), seen.sum(0)
    if (scant := np.flatnonzero(counts < _SCANT * np.median(counts))).size:
        columns = listing(f"{name_of(names, j)} ({counts[j]} values)" for j in scant)
        warn(
            f"Columns {columns}{where} are nearly empty. Their edges are unreliable, and they "
            "lower the sample size that sets the penalty for all. Consider dropping them.",
            InputWarning,
        )
    elif 2 * counts.min() - len(rows) < FEWEST_SHARED:
        shared = seen.T.astype(np.float32) @ seen
        if len(apart := np.argwhere(np.triu(shared < FEWEST_SHARED, 1))):
            pairs = listing((f"{name_of(names, a)} and {name_of(names, b)}" for a, b in apart[:5]))
            warn(
                f"{len(apart)} pairs of columns{where} share under {FEWEST_SHARED} rows, such as "
                f"{pairs}. The data say nothing of their correlations, so neither the presence "
                "nor the absence of those edges means anything.",
                InputWarning,
            )


def warn_if_repaired(dataset: Dataset, sample: Sample) -> None:
    """Say so if making concrete correlations positive definite moved one more than noise does."""
    if sample.repair is None or is_traced(sample):
        return
    repair = np.asarray(sample.repair)
    if not (repair := repair * (repair * np.sqrt(sample.n) > _NOTABLE_ERRORS)).any():
        return
    where = dataset.where(int(repair.argmax())) if np.count_nonzero(repair) == 1 else ""
    warn(
        f"The {dataset.recipe.correlation} correlations{where} were indefinite, as can happen when "
        "each pair is estimated apart. They were repaired to a nearby positive definite matrix; "
        f"the largest change was {repair.max():.2g}.",
        InputWarning,
    )
