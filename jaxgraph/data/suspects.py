"""Notice rows, columns and cells that are totals, IDs or codes, and not measurements."""

import re
from collections import Counter
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from jaxgraph._core.launch import is_traced
from jaxgraph._core.status import InputWarning, listing, name_of, warn
from jaxgraph._core.types import HostArray

Names = Sequence[Hashable] | None

# Below this many rows, chance makes any of these patterns.
_FEWEST_ROWS = 15
# What an ID is called. A `plain` name, over distinct integers, is refused and not just questioned.
ID_NAME = re.compile(
    r"(?i:(?P<plain>|unnamed: \d+|index|row|id|.*[ _.]id|(sample|subject|patient)(id)?)"
    r"|_*(index_)?level_\d_*|.*-id|id[ _.-].*"
    r"|(sample|subj(ect)?|patient|participant|respondent|person|record|case|user|cell|row|obs)"
    r"[ _.-]?(id|no\.?|nr|num|number|code|#)?)|.*[a-z](ID|Id)"
)


def warn_if_not_measurements(rows: HostArray, names: Names, where: str, places: Any) -> None:
    """Warn of row numbers, IDs and codes for missing values. `places` are the rows' positions."""
    if len(rows) < _FEWEST_ROWS or rows.dtype.kind == "b":
        return
    with np.errstate(all="ignore"):
        _warn_if_identifiers(rows, names, where)
        _warn_if_codes(rows, names, where, places)


def leaves_out_totals(rows: Any, where: str) -> bool:
    """Whether the last row sums the others. If so it warns, and the caller must leave it out."""
    if is_traced(rows) or not ends_in_totals(np.asarray(rows)):
        return False
    warn(f"The last row{where} is the total of the rows above it, and was left out.", InputWarning)
    return True


def with_last_row_blank(rows: Any) -> HostArray:
    """A gap in place of the totals, for an answer that must have a value for every row."""
    rows = np.asarray(rows) * 1.0
    rows[-1] = np.nan
    return rows


def ends_in_totals(rows: HostArray) -> bool:
    if len(rows) < 3:
        return False
    rows = rows[:, None] if rows.ndim == 1 else rows
    last, rounding = rows[-1].astype(float), 1e-3  # a printed total is this near the true one
    filled = np.isfinite(last)
    # One column is tried first, to spare a pass over them all.
    j = np.where(filled, abs(last), 0).argmax()
    with np.errstate(all="ignore"):
        total = (column := rows[:-1, j]).sum(dtype=float, where=column == column)
        if not abs(last[j] - total) < rounding * abs(last[j]):
            return False
        above, totals = rows[:-1, filled].astype(float), last[filled]
        error, largest = np.abs(totals - np.nansum(above, 0)), np.fmax.reduce(np.abs(above))
    # Some cells may hold something else, such as a mean or the code of the word "Total".
    summed = (error <= rounding * np.fmax(np.abs(totals), largest)) & (error < np.inf)
    # A sum that is no larger than its terms, or has only a few, may match by chance.
    terms = np.abs(above[:, summed & (np.abs(totals) > largest)]) > 0
    return bool(summed.mean() > 0.5 and terms.sum() >= _FEWEST_ROWS)


def _warn_if_identifiers(rows: HostArray, names: Names, where: str) -> None:
    first = rows[0].astype(float)
    (counting,) = (rows[-1] - first == len(rows) - 1).nonzero()
    found = [j for j in counting.tolist() if (np.diff(rows[:, j]) == 1).all()]
    for j in np.flatnonzero(first % 1 == 0).tolist() if names else ():
        if names and j not in found and ID_NAME.fullmatch(str(names[j])):
            column = rows[:, j][np.isfinite(rows[:, j])]
            found += [j] * bool((column % 1 == 0).all() and len(np.unique(column)) > 2)
    if found:
        warn(
            f"Columns {listing(name_of(names, j) for j in found)}{where} look like row numbers or "
            "IDs, but are fitted as variables. Drop them, or name them in a graph fit's subjects= "
            "or covariates=.",
            InputWarning,
        )


def _extremes(rows: HostArray) -> HostArray:
    """The least and the greatest value of each column, leaving out NaN."""
    # NumPy reduces narrow rows slowly, so they are laid side by side, a thousand values wide. A
    # block of 128 such rows is still in the cache for its second pass.
    (n, p), side = rows.shape, 1024 // rows.shape[1]
    if rows.flags.c_contiguous and side > 1 and n > 8 * side:
        wide = rows[: n - n % side].reshape(-1, side * p)
        blocks = (wide[first : first + 128] for first in range(0, len(wide), 128))
        ends = [best.reduce(block) for block in blocks for best in (np.fmin, np.fmax)]
        rows = np.concatenate([np.reshape(ends, (-1, p)), rows[-side:]])
    return np.array([np.fmin.reduce(rows), np.fmax.reduce(rows)], float)


def _is_code(value: float) -> bool:
    """Whether it is written like −1, 98, −999.9 or 777, or is a numeric format's own filler."""
    typed = r"-[178]|-?(9+[78]?|99+\.9+|77+|88+)|1e\+[23]0|9\.96921e\+36"
    limit = value in (2**8 - 1, 2**15 - 1, -(2**15), 2**16 - 1) or abs(value) in (2**31 - 1, 2**31)
    return limit or bool(re.fullmatch(typed, f"{value:.7g}"))


def _apart(column: HostArray) -> dict[float, float]:
    """Extreme values that stand apart, each with its distance in ranges of the other values."""
    values = np.unique(column[np.isfinite(column)]).astype(float)
    places = range(len(values))
    # Several codes may stand together, such as 98 and 99.
    inner = [next((i for i in way if not _is_code(values[i])), 0) for way in (places, places[::-1])]
    for first, last in inner, (1, len(values) - 1), (0, len(values) - 2):
        if first < last:
            rest, outside = values[first : last + 1], np.r_[values[:first], values[last + 1 :]]
            gaps = np.maximum(rest[0] - outside, outside - rest[-1])
            # A value one step from the rest, as −1 is from 0 and 1, is only the end of a scale.
            beyond = gaps > 1.5 * np.diff(rest).max()
            ratios = dict(zip(outside[beyond], gaps[beyond] / (rest[-1] - rest[0]), strict=True))
            if far := {
                x: r for x, r in ratios.items() if r >= 1 or (x < 0 < rest[0] and _is_code(x))
            }:
                return far
    return {}


def _warn_if_codes(rows: HostArray, names: Names, where: str, places: Any) -> None:
    extremes, wild = _extremes(rows), 100  # so many ranges beyond the rest, any whole number counts
    # A code has at most two decimals, which spares most measurements any further look.
    short = extremes.astype(np.float32) == extremes.round(2).astype(np.float32)
    if not short.any():
        return
    codes = list(filter(_is_code, set(extremes[short].tolist())))
    coded = np.equal.outer(codes, extremes).any((0, 1))
    ends = np.sort(rows[[0, 1, 2, -3, -2, -1]].astype(float), axis=0)
    spread = ends[-2] - ends[1]  # some of the ordinary values, even if one of these is wild
    far = (np.abs(extremes - ends[[1, -2]]) > wild * spread) & (extremes % 1 == 0) & (spread > 0)
    if not (apart := {j: _apart(rows[:, j]) for j in np.flatnonzero(coded | far.any(0))}):
        return
    tally = Counter(x for found in apart.values() for x in found if _is_code(x))
    # Among sparse counts many columns have a lone extreme, and by chance some of those are 9 or 99.
    by_chance = sum(bool(_apart(rows[:, j])) for j in np.flatnonzero(~coded)) if tally else 0

    def suspect(value: float, ratio: float, column: HostArray) -> bool:
        if tally[value] > by_chance or (tally[value] and abs(value) > 900 and ratio > 5):
            return True  # chance seldom makes a code of three digits
        whole = value % 1 == 0 and abs(value) < 2**23  # larger float32 numbers are all whole
        return whole and ratio > wild and len(np.unique(column)) > _FEWEST_ROWS

    cells = [
        f"{value:g} in {name_of(names, j)} (first at row position "
        f"{places[(rows[:, j] == value).argmax()]})"
        for j, found in apart.items()
        for value, ratio in found.items()
        if suspect(value, ratio, rows[:, j])
    ]
    if cells:
        warn(
            f"These values{where} lie far from the rest of their columns, and may decide the "
            f"graph: {listing(cells, 5)}. If they are codes for a missing value, make them NaN.",
            InputWarning,
        )
