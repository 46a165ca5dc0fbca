"""Warn of studies that can be fitted but may mislead: by gaps, subjects, weights or wild rows."""

import functools
from typing import Any

import numpy as np

from jaxgraph._core.launch import is_traced
from jaxgraph._core.status import InputError, InputWarning, by_group, listing, name_of, warn
from jaxgraph._core.types import AnyArray, HostArray
from jaxgraph.data.arrays import count_levels, some_columns
from jaxgraph.data.dataset import Dataset
from jaxgraph.data.sample import FEWEST_SHARED, MOST_LEVELS, Rows, Sample

# Up to this share of the rows may be wild, and at least so many.
_FEW, _FEW_ROWS = 0.1, 3
# Centres and spreads are taken from this many rows.
_SAMPLED = 256
# The share of fits in which the size of a heavy-tailed row may pass for wild.
_FALSE_ALARMS = 0.0015


def warn_if_scant(rows: HostArray, dataset: Dataset, group: int) -> None:
    """Warn of columns with a tenth of the usual values, and of pairs seldom seen together."""
    if rows.dtype.kind != "f" or (seen := ~np.isnan(rows)).all():
        return
    names, where, counts = dataset.labels.variables, dataset.where(group), seen.sum(0)
    if (scant := np.flatnonzero(counts < np.median(counts) / 10)).size:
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
    """Warn if making the correlations positive definite moved one by half a standard error."""
    if sample.repair is None or is_traced(sample):
        return
    repair = np.asarray(sample.repair)
    if not (repair := repair * (repair * np.sqrt(sample.n) > 0.5)).any():
        return
    where = dataset.where(int(repair.argmax())) if np.count_nonzero(repair) == 1 else ""
    warn(
        f"The {dataset.method.correlation} correlations{where} were indefinite, as can happen when "
        "each pair is estimated apart. They were repaired to a nearby positive definite matrix; "
        f"the largest change was {repair.max():.2g}.",
        InputWarning,
    )


def warn_if_scales_differ(scales: AnyArray, where: str) -> None:
    """Warn if a few subjects would outweigh the rest, with scales ten times as large."""
    if scales.max() > 10 * scales.min():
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
    values = np.nan_to_num(some_columns(scores, 32)[order])
    halves = np.column_stack([lengths - lengths // 2, lengths // 2])
    starts = halves.cumsum() - halves.ravel()  # an empty last half starts at the row that is added
    sums = np.add.reduceat(np.pad(values, ((0, 1), (0, 0))), starts, dtype=float)
    early, late = (sums[half::2][repeated] / halves[repeated, half, None] for half in (0, 1))
    lengths = lengths[repeated]
    # Slow noise parts the subjects' means too, but parts the two halves of a series about as far.
    between, drift = (
        np.average(((early + x) ** 2).mean(1), weights=lengths) / 4 for x in (late, -late)
    )
    by_chance = np.exp(2.5 * 2 / len(lengths) ** 0.5)  # 2.5 standard errors of the log ratio
    # In a long series a ratio of 12 is enough, since a random walk reaches only 4.
    plain = between > drift * min(max(1 + lengths.mean() / 4, by_chance), 12)
    return float((between - drift) / (values**2).mean()) if plain else 0


def warn_if_baselines_differ(dataset: Dataset, rows: Rows | None) -> None:
    """Warn if the rows owe over a fifth of their variance to their subjects' own means."""
    if rows is None or dataset.units is None or is_traced(rows.scores):
        return
    shares = list(map(_baseline_share, map(np.asarray, rows.scores), dataset.units))
    if max(shares) > 1 / 5:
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


def _order_statistic(values: HostArray, share: float, axis: int) -> HostArray:
    """The value that a `share` of those along an axis stay within, gaps aside."""
    ordered = np.sort(values, axis)
    if not np.isnan(ordered.take(-1, axis)).any():  # gaps are sorted last
        return ordered.take([round(share * (values.shape[axis] - 1))], axis)
    place = (share * (np.count_nonzero(~np.isnan(values), axis, keepdims=True) - 1)).round()
    return np.take_along_axis(ordered, place.astype(int).clip(0), axis)


@functools.lru_cache(8)
def _sampled_rows(n: int) -> HostArray:
    return np.random.default_rng(0).permutation(n)[:_SAMPLED].copy()


def _distances(scores: HostArray, rows: HostArray, columns: Any) -> tuple[HostArray, HostArray]:
    """Some cells' distances from their columns' medians, and those of a random sample of rows."""
    some = scores[_sampled_rows(len(scores))][:, columns]
    centre = _order_statistic(some, 0.5, 0)
    return np.abs(scores[rows][:, columns] - centre), np.abs(some - centre)


def _spread(usual: HostArray) -> HostArray:
    """NaN for a column that is mostly one value, and so says nothing."""
    spread = _order_statistic(usual, 1 - 2 * _FEW, 0)
    return np.where(spread > 0, spread, np.nan)


def _sizes(scores: HostArray, rows: HostArray, few: int) -> HostArray:
    """The sizes of some rows, against that of the largest row that cannot be among `few`."""
    own, usual = _distances(some_columns(scores, 64), rows, np.s_[:])
    # A row's size is that which 70% of its cells stay under, so one wild cell does not count.
    sizes = np.nan_to_num(_order_statistic(np.vstack([own, usual]) / _spread(usual), 0.7, 1))
    reference = np.sort(sizes[len(rows) :, 0])[-1 - round(few * len(usual) / len(scores))]
    return np.asarray(sizes[: len(rows), 0] / (reference or np.inf))


def _two_largest(values: HostArray) -> HostArray:
    """The product of each row's two largest values."""
    return np.asarray(np.partition(values, -2)[:, -2:].prod(1))


def _wild(scores: HostArray, groups: int) -> HostArray:
    """The wild rows of one group's standardised scores, worst first.

    Sizes are judged against the data's own upper tail, so that heavy tails alone draw no warning.
    """
    (n, p), filled = scores.shape, scores
    if np.isnan(energy := np.einsum("ij,ij->i", scores, scores)).any():
        filled = np.nan_to_num(scores)
        energy = np.einsum("ij,ij->i", filled, filled)
    # Two wild cells make an edge if they add 0.15 to their correlation, and four standard errors.
    few, effect = max(int(_FEW * n), _FEW_ROWS), max(0.15 * n, 4 * n**0.5)
    # Rows of a t law with 5 degrees have squared sizes with a tail index of 5 / 2.
    limit = (groups * few / _FALSE_ALARMS) ** (2 / 5)
    # Two quick screens come first, which ordinary data do not pass.
    large = energy > limit / 8 * np.partition(energy, n - 1 - few)[n - 1 - few]
    peaked = (energy > 2 * effect) & (p >= 8)  # in fewer columns, two cells are much of a row
    if peaked.any():
        peaked &= np.maximum(filled.max(1), -filled.min(1)) ** 2 > effect
        peaked[peaked] = _two_largest(np.abs(filled[peaked])) > effect
    if not (suspects := np.flatnonzero(large | peaked)).size:
        return suspects

    size = _sizes(scores, suspects, few)
    severity = size**2 / limit
    if peaked.any():
        cells = np.abs(filled[suspects])
        columns = np.flatnonzero((cells * cells.max(1, keepdims=True) > effect).any(0))
        own, usual = _distances(scores, suspects, columns)
        # A cell is wild at √p times the distance that 95% of its column stay within, since a wide
        # table has more chances of one.
        bulk = np.maximum(_order_statistic(usual, 0.95, 0), _spread(usual))
        apart = own > np.clip(p**0.5, 4, 10) * bulk * np.maximum(size, 1)[:, None]
        severity = np.maximum(severity, _two_largest(apart * cells[:, columns]) / effect)
    order = np.argsort(-severity)[:few]
    return np.asarray(suspects[order[severity[order] > 1]])


def _constant_rows(rows: HostArray) -> HostArray:
    """The few rows that have one value throughout, among measurements that otherwise differ."""
    (flat,) = (rows[:, 0] == rows[:, -1]).nonzero()
    flat = flat[(rows[flat] == rows[flat, :1]).all(1)]
    if not 0 < len(flat) <= max(_FEW * len(rows), _FEW_ROWS):
        return flat[:0]
    others = np.delete(rows, flat, 0)[:_SAMPLED]
    # Sparse counts, answers on a short scale and rows of under four values are flat by chance.
    usual = np.isin(others, rows[flat, 0]).mean() > _FEW or rows.shape[1] < 4
    return flat[:0] if usual or np.median(count_levels(others)) <= MOST_LEVELS else flat


def _wild_as_read(found: HostArray, as_read: HostArray, groups: int) -> HostArray:
    """Centring or a regression passes a wild row on to others, which are not to blame."""
    centred = as_read - np.nanmean(as_read, 0, float)
    blamed = found[np.isin(found, _wild(centred / np.nanstd(centred, 0), groups))]
    return blamed if blamed.size else found


def warn_if_wild(dataset: Dataset, rows: Rows | None) -> None:
    """Name the rows, among ten or more, that would decide a graph. They cannot sway ranks."""
    if rows is None or rows.method.latent or is_traced(rows.scores):
        return
    parts, k, as_read = [], len(rows.scores), dataset.as_read or dataset.arrays
    for t, scores in enumerate(rows.scores):
        if len(scores) < 10 or scores.shape[1] < 2:
            continue
        with np.errstate(all="ignore"):
            found = _wild(np.asarray(scores), k)
            if found.size > 1 and dataset.as_read:
                found = _wild_as_read(found, np.asarray(as_read[t]), k)
        found = np.r_[found, np.setdiff1d(_constant_rows(np.asarray(as_read[t])), found)]
        if found.size:
            assert dataset.row_names is not None
            parts.append(listing(map(dataset.row_names[t].name, found), 10) + dataset.where(t))
    if parts:
        warn(
            f"These rows are so unlike the others that they make edges on their own: "
            f"{by_group(parts)}. Look for other units, a failed sample or an instrument that was "
            "warming up, and correct or drop them. If they are genuine, fit "
            "jaxgraph.transforms.normal_scores of the data, which they cannot sway.",
            InputWarning,
        )
