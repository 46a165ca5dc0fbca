"""Notice the few rows that would decide a graph on their own.

Sizes are judged against the data's own upper tail, so that heavy tails alone draw no warning.
"""

import functools
from typing import Any

import numpy as np

from jaxgraph._core.launch import is_traced
from jaxgraph._core.status import InputWarning, by_group, listing, warn
from jaxgraph._core.types import HostArray
from jaxgraph.data.arrays import count_levels
from jaxgraph.data.dataset import Dataset
from jaxgraph.data.sample import MOST_LEVELS, Rows

_FEWEST_ROWS = 10
# Up to this share of the rows may be wild, and at least so many.
_FEW, _FEW_ROWS = 0.1, 3
# Rows of a t law with 5 degrees have squared sizes with this tail index. They may pass for wild
# in the second share of fits.
_TAIL_INDEX, _FALSE_ALARMS = 2.5, 0.0015
# Centres and spreads are taken from this many rows, and a row's size from so many columns.
_SAMPLED, _MOST_COLUMNS = 256, 64
# A row's size is that which this share of its cells stay under, so one wild cell does not count.
_OF_CELLS = 0.7
# A cell is wild at √p times the distance that 95% of its column stay within, since a wide table has
# more chances of one. That multiple has these limits.
_WILD_CELL, _BULK = (4, 10), 0.95
# Two wild cells make an edge if they add this much to their correlation, and four standard errors.
_LEAST_EFFECT, _FEWEST_COLUMNS = 0.15, 8
# Fewer values than this may be equal by chance.
_FEWEST_FLAT = 4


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
    own, usual = _distances(scores, rows, np.s_[:: -(-scores.shape[1] // _MOST_COLUMNS)])
    sizes = np.nan_to_num(_order_statistic(np.vstack([own, usual]) / _spread(usual), _OF_CELLS, 1))
    reference = np.sort(sizes[len(rows) :, 0])[-1 - round(few * len(usual) / len(scores))]
    return np.asarray(sizes[: len(rows), 0] / (reference or np.inf))


def _two_largest(values: HostArray) -> HostArray:
    """The product of each row's two largest values."""
    return np.asarray(np.partition(values, -2)[:, -2:].prod(1))


def _wild(scores: HostArray, groups: int) -> HostArray:
    """The wild rows of one group's standardised scores, worst first."""
    (n, p), filled = scores.shape, scores
    if np.isnan(energy := np.einsum("ij,ij->i", scores, scores)).any():
        filled = np.nan_to_num(scores)
        energy = np.einsum("ij,ij->i", filled, filled)
    few, effect = max(int(_FEW * n), _FEW_ROWS), max(_LEAST_EFFECT * n, 4 * n**0.5)
    limit = (groups * few / _FALSE_ALARMS) ** (1 / _TAIL_INDEX)
    # Two quick screens come first, which ordinary data do not pass.
    large = energy > limit / 8 * np.partition(energy, n - 1 - few)[n - 1 - few]
    peaked = (energy > 2 * effect) & (p >= _FEWEST_COLUMNS)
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
        bulk = np.maximum(_order_statistic(usual, _BULK, 0), _spread(usual))
        apart = own > np.clip(p**0.5, *_WILD_CELL) * bulk * np.maximum(size, 1)[:, None]
        severity = np.maximum(severity, _two_largest(apart * cells[:, columns]) / effect)
    order = np.argsort(-severity)[:few]
    return np.asarray(suspects[order[severity[order] > 1]])


def _failed(rows: HostArray) -> HostArray:
    """The few rows that have one value throughout, among measurements that otherwise differ."""
    (flat,) = (rows[:, 0] == rows[:, -1]).nonzero()
    flat = flat[(rows[flat] == rows[flat, :1]).all(1)]
    if not 0 < len(flat) <= max(_FEW * len(rows), _FEW_ROWS):
        return flat[:0]
    others = np.delete(rows, flat, 0)[:_SAMPLED]
    # Sparse counts and answers on a short scale are flat by chance.
    usual = np.isin(others, rows[flat, 0]).mean() > _FEW or rows.shape[1] < _FEWEST_FLAT
    return flat[:0] if usual or np.median(count_levels(others)) <= MOST_LEVELS else flat


def _at_the_source(found: HostArray, as_read: HostArray, groups: int) -> HostArray:
    """Centring or a regression passes a wild row on to others, which are not to blame."""
    centred = as_read - np.nanmean(as_read, 0, float)
    blamed = found[np.isin(found, _wild(centred / np.nanstd(centred, 0), groups))]
    return blamed if blamed.size else found


def warn_if_wild(dataset: Dataset, rows: Rows | None) -> None:
    """Name the rows that are unlike all others. They cannot sway ranks or ordered answers."""
    if rows is None or rows.method.latent or is_traced(rows.scores):
        return
    parts, k, as_read = [], len(rows.scores), dataset.as_read or dataset.arrays
    for t, scores in enumerate(rows.scores):
        if len(scores) < _FEWEST_ROWS or scores.shape[1] < 2:
            continue
        with np.errstate(all="ignore"):
            found = _wild(np.asarray(scores), k)
            if found.size > 1 and dataset.as_read:
                found = _at_the_source(found, np.asarray(as_read[t]), k)
        found = np.r_[found, np.setdiff1d(_failed(np.asarray(as_read[t])), found)]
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
