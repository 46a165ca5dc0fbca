"""Warn of studies that can be fitted but may mislead: by their gaps, subjects or weights."""

import numpy as np

from jaxgraph._core.launch import is_traced
from jaxgraph._core.status import InputError, InputWarning, by_group, listing, name_of, warn
from jaxgraph._core.types import AnyArray, HostArray
from jaxgraph.data.arrays import count_levels
from jaxgraph.data.dataset import Dataset
from jaxgraph.data.moments import Moments
from jaxgraph.data.sample import FEWEST_SHARED, MOST_LEVELS, Rows, Sample

# A column with under this share of the median column's values is named in a warning.
_SCANT = 0.1
# A repair matters if it moves a correlation by this many standard errors.
_NOTABLE_ERRORS = 0.5
_SCALE_RATIO = 10  # subjects further apart than this are pooled only with a warning

# Baselines matter from this share of the variance.
_BASELINE_SHARE = 0.2
# In a long series they are plain at this many times what the drift within subjects explains; a
# random walk reaches 4.
_BEYOND_DRIFT = 12
_STANDARD_ERRORS, _MOST_COLUMNS = 2.5, 32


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
        f"The {dataset.method.correlation} correlations{where} were indefinite, as can happen when "
        "each pair is estimated apart. They were repaired to a nearby positive definite matrix; "
        f"the largest change was {repair.max():.2g}.",
        InputWarning,
    )


def warn_if_scales_differ(scales: AnyArray, where: str) -> None:
    """Warn if a few subjects would outweigh the rest."""
    if scales.max() > _SCALE_RATIO * scales.min():
        warn(
            f"The subjects{where} have scales from {scales.min():.3g} to {scales.max():.3g}, so "
            "the largest will dominate. Consider center='subject', scale_subjects=True.",
            InputWarning,
        )


def _baseline_share(scores: HostArray, units: HostArray) -> float:
    """The share of the variance that is due to the subjects' own means; 0 unless that is plain."""
    order, lengths = np.argsort(units, kind="stable"), np.bincount(units)
    if not (repeated := lengths > 1).any():
        return 0
    values = np.nan_to_num(scores[:, :: -(-scores.shape[1] // _MOST_COLUMNS)][order])
    running = np.pad(values.cumsum(0, float), ((1, 0), (0, 0)))
    ends, lengths = lengths.cumsum()[repeated], lengths[repeated]
    starts, middles = ends - lengths, ends - lengths // 2
    early, late = (
        (running[b] - running[a]) / (b - a)[:, None]
        for a, b in ((starts, middles), (middles, ends))
    )
    # Slow noise parts the subjects' means too, but parts the two halves of a series about as far.
    between, drift = (
        np.average(((early + x) ** 2).mean(1), weights=lengths) / 4 for x in (late, -late)
    )
    by_chance = np.exp(_STANDARD_ERRORS * 2 / len(lengths) ** 0.5)
    plain = between > drift * min(max(1 + lengths.mean() / 4, by_chance), _BEYOND_DRIFT)
    return float((between - drift) / (values**2).mean()) if plain else 0


def warn_if_baselines_differ(dataset: Dataset, rows: Rows | None) -> None:
    """Warn if the rows owe much of their variance to their subjects' own means."""
    if rows is None or dataset.units is None or is_traced(rows.scores):
        return
    shares = list(map(_baseline_share, map(np.asarray, rows.scores), dataset.units))
    if max(shares) > _BASELINE_SHARE:
        warn(
            f"The subjects{dataset.where(int(np.argmax(shares)))} have baselines of their own, "
            f"which make up {max(shares):.0%} of the variance. So the graph mixes differences "
            "between subjects with dependence within them. For the graph within subjects, set "
            "center='subject'; for that between them, fit each subject's mean.",
            InputWarning,
        )


def warn_if_ordinal(rows: HostArray, where: str) -> None:
    """Warn that centring blurs the levels of ordered answers."""
    if (count_levels(rows) <= MOST_LEVELS).any():
        warn(
            f"Centring blurs the levels of the ordinal columns{where}, so they are taken as "
            "continuous. Polychoric correlations need uncentred rows: the default of any estimator "
            "but MatrixGraphs.",
            InputWarning,
        )


def check_weights(dataset: Dataset) -> None:
    """Name any row that outweighs all the others of its group. Refuse weights that leave no fit."""
    assert dataset.weights is not None and dataset.row_names is not None
    shares = [np.asarray(own, float) / np.sum(own) for own in dataset.weights]
    parts = [
        f"{names.name(own.argmax())}{dataset.where(t)} has {own.max():.0%} of the weight"
        for t, (own, names) in enumerate(zip(shares, dataset.row_names, strict=True))
        if own.max() > 0.5
    ]
    if parts:
        message = f"One row decides the fit: {by_group(parts)}. Check sample_weight, or cap it."
        if max(own @ own for own in shares) > 1 / 2:  # they are worth under two rows
            raise InputError(message)
        warn(message, InputWarning)
