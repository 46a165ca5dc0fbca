"""Read dates in any form: their order, their steps, and the cycles that they suggest."""

import datetime
import re
from typing import Any, NamedTuple

import numpy as np

from jaxgraph._core.status import InputError, listing
from jaxgraph._core.types import HostArray

# A day, a week and a year, in days.
_IN_DAYS = 1, 7, 365.25
_ISO = r"\s*\d{4}-\d\d(-\d\d([T ]\d.*)?)?\s*"


class Dates(NamedTuple):
    """Two arrays of `datetime64`, which differ where there is a time zone."""

    instant: HostArray
    local: HostArray  # what the clock on the wall showed


def read_dates(labels: Any, *, any_text: bool = False) -> Dates | None:
    """The dates in a pandas index, if it has any.

    Text counts if it is ISO 8601. With `any_text`, it may be in any form, and must be dates.
    """
    import pandas as pd

    if labels.nlevels > 1:
        level = date_level(labels)
        return None if level is None else read_dates(labels.get_level_values(level))
    if isinstance(labels, pd.DatetimeIndex):
        local = labels.tz_localize(None).to_numpy()
        return Dates(labels.asi8.view(local.dtype), local)
    if isinstance(labels, pd.PeriodIndex):  # whose years may be too old for a timestamp
        return Dates(*[labels.asfreq("ms", "start").asi8.view("datetime64[ms]")] * 2)
    if isinstance(labels, pd.TimedeltaIndex):
        return Dates(*[np.datetime64(0, "s") + labels.to_numpy()] * 2)
    first = next(iter(labels.dropna()[:1]), None)
    if isinstance(first, str):
        return _from_text(labels, any_text) if any_text or re.fullmatch(_ISO, first) else None
    if not isinstance(first, datetime.date | datetime.timedelta | np.datetime64 | pd.Period):
        return None
    labels = pd.Index(labels.tolist())
    # Plain days and mixed offsets stay objects, and their text says all that they hold.
    return _from_text(labels, any_text) if labels.dtype == object else read_dates(labels)


def date_level(labels: Any) -> int | None:
    """Which level of a pandas index is the first to hold dates."""
    levels = range(labels.nlevels)
    return next((i for i in levels if read_dates(labels.get_level_values(i))), None)


def _from_text(labels: Any, required: bool) -> Dates | None:
    import pandas as pd

    text = labels.astype("string").fillna("").str.strip()
    if text.str.fullmatch(r"\d{4}-?Q[1-4]").all():
        return read_dates(pd.PeriodIndex(text, freq="Q"))
    with_offset = r"(:\d\d[.\d]*)\s*(?:Z|[+-]\d\d:?\d*)$"
    both = text.append(text.str.replace(with_offset, r"\1", regex=True))
    parsed = pd.to_datetime(
        both, errors="coerce", format="mixed", dayfirst=_day_comes_first(text), utc=True
    )
    # The parser finds a date in words such as "May" and "T1", and puts it in the year 1.
    unread = text[~(parsed.year > 1)[: len(text)] & (text != "")]
    if required and len(unread):
        raise InputError(
            f"time must hold whole numbers or dates, and has {listing(map(repr, unread), 3)}. Mend "
            "that text, or number the reports."
        )
    return None if len(unread) else Dates(*np.split(parsed.tz_localize(None).to_numpy(), 2))


def _day_comes_first(text: Any) -> bool:
    numbered = text[text.str.match(r"\d\d?[-/. ]\d\d?[-/. ]\d")]
    first, second = numbered.str.extract(r"(\d+)\D(\d+)").to_numpy(int).T
    if (first != second).any() and (first > 12).any() == (second > 12).any():
        raise InputError(
            f"Day and month are ambiguous in dates such as {listing(map(repr, numbered), 3)}. "
            "Convert them with pandas.to_datetime(..., format=...)."
        )
    return bool((first > 12).any())


def time_order(index: Any, *, blanks: bool = False) -> HostArray | None:
    """The positions that sort a pandas index in time, stably; None if it is undated or in order.

    A (person, date) index is sorted by person first. An index with blank dates gives None, unless
    `blanks` allows them. Each then stays behind the row above it.
    """
    if index is None or index.dtype.kind in "iufb" or (dates := read_dates(index)) is None:
        return None
    times = dates.instant
    if (blank := np.isnat(times)).any():
        if not blanks or blank.all():
            return None
        times = times[np.maximum.accumulate(np.where(blank, blank.argmin(), np.arange(len(blank))))]
    if (rising := times[1:] >= times[:-1]).all():
        return None
    if index.nlevels == 1:
        return np.argsort(times, kind="stable")
    level = date_level(index)
    others = index.droplevel(level)
    if (np.diff(others.factorize()[0]) >= ~rising).all():  # one person after another, in any order
        return None
    keys = [index.get_level_values(i).factorize(sort=True)[0] for i in range(index.nlevels)]
    return np.lexsort([times if i == level else key for i, key in enumerate(keys)][::-1])


def _calendar_ticks(local: HostArray, same: Any) -> tuple[HostArray, tuple[float, ...], float]:
    """Whole numbers for sorted times, a day, week and year in some unit, and that unit in ticks.

    They count the largest unit that keeps apart those neighbours that are of the `same` series.
    """
    days = local.astype("datetime64[D]")
    gaps = np.diff(days).astype(int)[same]
    if (least := gaps.min()) < 1:
        a_day = np.datetime64(1, "D").astype(local.dtype).astype(np.int64)
        return local.astype(np.int64), _IN_DAYS, float(a_day)
    if least >= 28 and (gaps % least).any():
        return days.astype("datetime64[M]").astype(int), (0, 0, 12), 1
    if least == 1 and len(days) > 14 and np.is_busday(days).all():
        return np.busday_count(days[0], days), (0, 5, 260.9), 1
    return days.astype(int), _IN_DAYS, 1


def _nearest_steps(ticks: HostArray, same: HostArray) -> HostArray:
    """Whole steps for times that are roughly even; any others as they are."""
    gaps = np.diff(ticks)
    usual = np.quantile(own := gaps[same], 0.25, method="lower")
    usual = (single := own[own < 1.5 * usual]).mean()
    if np.abs(single - usual).max() > usual / 3:  # a report may be this early or late
        return ticks
    return np.append(0, np.rint(gaps / usual).cumsum())


def count_steps(dates: Dates, same: HostArray) -> HostArray:
    """Sorted, distinct dates in units of their commonest gap, by the clock that pairs the most.

    `same` marks the neighbours that are of one series.
    """
    elapsed, local = (x.astype(np.int64) for x in dates)
    clocks = elapsed, local, _nearest_steps(elapsed, same), _calendar_ticks(dates.local, same)[0]
    most, steps = 0, elapsed
    for ticks in clocks:
        sizes, counts = np.unique(np.diff(ticks)[same], return_counts=True)
        if sizes[0] > 0 and counts.max() > most:
            most, steps = counts.max(), (ticks - ticks.min()) / sizes[counts.argmax()]
    return steps


def calendar_of(labels: Any) -> tuple[HostArray | None, HostArray]:
    """For a sorted index, each value's time, unless the dates are even; and three likely periods.

    Both count usual steps between dates, which are the lower quartile of all steps.
    """
    none = np.zeros(len(_IN_DAYS))
    dates = None if labels is None or len(labels) < 3 else read_dates(labels)
    if dates is None or not (dates.instant[1:] >= dates.instant[:-1]).all():
        return None, none
    ticks, cycles, per_unit = _calendar_ticks(dates.local, slice(None))
    if not ((steps := np.diff(ticks)) > 0).any():
        return None, none
    step = np.quantile(steps[steps > 0], 0.25, method="lower")
    times = None if (steps == step).all() else (ticks - ticks.min()) / step
    return times, np.array(cycles) * (per_unit / step)
