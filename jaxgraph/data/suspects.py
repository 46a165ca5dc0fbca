"""Notice a table that was misread, and columns or cells that are codes and not measurements."""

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
_WHO = "sample|subject|subj|patient|participant|respondent|person|record|case|user|cell|row|obs"
_ID_NAME = re.compile(
    rf"(?i:|unnamed: \d+|index|level_\d|_*index_level_\d_*|id|.*[ _.-]id|id[ _.-].*"
    rf"|({_WHO})[ _.-]?(id|no\.?|nr|num|number|code|#)?)|.*[a-z](ID|Id)"
)
# What surveys, instruments and file formats write for a missing value.
_RUNS = [int(digit * length) for digit in "789" for length in range(2, 8)]
_POSITIVE_CODES = [9, 97, 98, 997, 998, 9997, 9998, 99.9, 99.99, 999.9, 999.99, 9999.9, *_RUNS]
_LIMITS = [255, 32767, 65535, 2**31 - 1, -32768, -(2**31), 1e20, 1e30, 9.96921e36]
_EXACT = np.array([*_POSITIVE_CODES, *np.negative([*_POSITIVE_CODES, 1, 7, 8]), *_LIMITS], float)
_CODES = np.union1d(_EXACT, _EXACT.astype(np.float32))
# A whole number is wild if it lies this many ranges beyond the rest; a long code, at the second.
_WILD, _PLAINLY_APART, _LONG_CODE = 100, 5, 900
# A value stands apart only beyond this many of the largest step among the rest.
_STEPS = 1.5
# Past this size float32 has no fractions, so a whole number is no sign of a code.
_ALL_WHOLE = 2**23
# A printed total is within this share of the true one.
_ROUNDED = 1e-3
# Rows are laid side by side up to this width, since NumPy reduces narrow arrays slowly.
_WIDE = 256


def warn_if_misread(names: Sequence[Hashable], where: str) -> None:
    """Warn if a table's names show that its file was read with the wrong settings."""
    if advice := separator_advice(names):
        warn(
            f"The table{where} has the column {listing([repr(names[-1])])}. {advice}", InputWarning
        )
    elif _look_like_data(names):
        warn(
            f"The column names{where} look like a row of data: {listing(map(repr, names), 4)}. If "
            "the file has no header, read it with header=None.",
            InputWarning,
        )


def separator_advice(names: Sequence[Hashable]) -> str:
    """How to read the file again, if its header was not split; otherwise nothing."""
    if len(names) == 1 and isinstance(name := names[0], str):
        for mark in ";\t|":
            if mark in name:
                commas = ", and perhaps decimal=','" * (mark == ";")
                return f"Its file was probably not split: read it with sep={mark!r}{commas}."
    return ""


def _look_like_data(names: Sequence[Hashable]) -> bool:
    """Numbers in order, such as wavelengths or times, are names. Fractions in no order are not."""
    if not all(
        isinstance(x, str) and re.fullmatch(r"-?\d+(\.\d+){0,2}(e-?\d+)?", x) for x in names
    ):
        return False
    texts = [str(name) for name in names]
    steps = np.diff([float(".".join(text.split(".")[:2])) for text in texts])
    return any("." in text for text in texts) and bool((steps > 0).any() and (steps < 0).any())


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
    last = rows[-1].astype(float)
    filled = np.flatnonzero(np.isfinite(last))
    if not last[filled].any():
        return False
    # One column is tried first, to spare a pass over them all.
    j = filled[np.abs(last[filled]).argmax()]
    with np.errstate(all="ignore"):
        if abs(last[j] - np.nansum(rows[:-1, j], dtype=float)) > _ROUNDED * abs(last[j]):
            return False
        above, totals = rows[:-1, filled].astype(float), last[filled]
        error, largest = np.abs(totals - np.nansum(above, 0)), np.fmax.reduce(np.abs(above))
    # Some cells may hold something else, such as a mean or the code of the word "Total".
    summed = (error <= _ROUNDED * np.fmax(np.abs(totals), largest)) & (error < np.inf)
    # A sum that is no larger than its terms, or has only a few, may match by chance.
    terms = np.abs(above[:, summed & (np.abs(totals) > largest)]) > 0
    return bool(summed.mean() > 0.5 and terms.sum() >= _FEWEST_ROWS)


def _warn_if_identifiers(rows: HostArray, names: Names, where: str) -> None:
    first = rows[0].astype(float)
    (counting,) = (rows[-1] - first == len(rows) - 1).nonzero()
    found = [j for j in counting.tolist() if (np.diff(rows[:, j]) == 1).all()]
    for j in np.flatnonzero(first % 1 == 0).tolist() if names else ():
        if names and j not in found and _ID_NAME.fullmatch(str(names[j])):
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
    (n, p), side = rows.shape, _WIDE // rows.shape[1]
    if not (rows.flags.c_contiguous and side > 1 and n > _WIDE):
        return np.array([np.fmin.reduce(rows), np.fmax.reduce(rows)], float)
    parts = [rows[: n - n % side].reshape(-1, side * p), rows[-side:]]
    return np.array(
        [
            best.reduce(np.concatenate([best.reduce(part).reshape(-1, p) for part in parts]))
            for best in (np.fmin, np.fmax)
        ],
        float,
    )


def _is_code(values: HostArray) -> HostArray:
    return np.asarray(_CODES[_CODES[:-1].searchsorted(values)] == values)


def _apart(column: HostArray) -> dict[float, float]:
    """Extreme values that stand apart, each with its distance in ranges of the other values."""
    values = np.unique(column[np.isfinite(column)]).astype(float)
    plain = np.flatnonzero(~_is_code(values))
    choices = [(1, len(values) - 1), (0, len(values) - 2)]
    if plain.size:  # several codes may stand together, such as 98 and 99
        choices.insert(0, (plain[0], plain[-1]))
    for first, last in choices:
        if first < last:
            rest, outside = values[first : last + 1], np.r_[values[:first], values[last + 1 :]]
            gaps = np.maximum(rest[0] - outside, outside - rest[-1])
            ratios, negative = gaps / (rest[-1] - rest[0]), (outside < 0) & (rest[0] > 0)
            # A value one step from the rest, as −1 is from 0 and 1, is only the end of a scale.
            far = (gaps > _STEPS * np.diff(rest).max()) & (
                (ratios >= 1) | negative & _is_code(outside)
            )
            if far.any():
                return dict(zip(outside[far], ratios[far], strict=True))
    return {}


def _warn_if_codes(rows: HostArray, names: Names, where: str, places: HostArray) -> None:
    extremes = _extremes(rows)
    codes, whole = _is_code(extremes), np.floor(extremes) == extremes
    if not (codes | whole).any():
        return
    ends = np.sort(rows[[0, 1, 2, -3, -2, -1]].astype(float), axis=0)
    spread = ends[-2] - ends[1]  # some of the ordinary values, even if one of these is wild
    far = np.abs(extremes - ends[[1, -2]]) > _WILD * spread
    coded, wide = codes.any(0), (far & whole & np.isfinite(extremes)).any(0) & (spread > 0)
    if not (coded | wide).any():
        return
    apart = {j: _apart(rows[:, j]) for j in np.flatnonzero(coded | wide)}
    tally = Counter(x for found in apart.values() for x in found if _is_code(np.array(x)))
    # Among sparse counts many columns have a lone extreme, and by chance some of those are 9 or 99.
    others = (_apart(rows[:, j]) for j in np.flatnonzero(~coded)) if tally else ()
    by_chance = sum(map(bool, others))
    cells = [
        f"{value:g} in {name_of(names, j)} (first at row position "
        f"{places[(rows[:, j] == value).argmax()]})"
        for j, found in apart.items()
        for value, ratio in found.items()
        if tally[value] > by_chance
        or (tally[value] and abs(value) > _LONG_CODE and ratio > _PLAINLY_APART)
        or (
            ratio > _WILD
            and value % 1 == 0
            and abs(value) < _ALL_WHOLE
            and len(np.unique(rows[:, j])) > _FEWEST_ROWS
        )
    ]
    if cells:
        warn(
            f"These values{where} lie far from the rest of their columns, and may decide the "
            f"graph: {listing(cells, 5)}. If they are codes for a missing value, make them NaN.",
            InputWarning,
        )
