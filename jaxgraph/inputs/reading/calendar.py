"""What the dates of a series say about its cycles."""

from typing import Any

import numpy as np

from jaxgraph.backend.types import HostArray
from jaxgraph.inputs.reading.series import Index

# A day, a week and a year, in days; in working days; and in months.
_IN_DAYS, _IN_WORKING_DAYS, _IN_MONTHS = (1, 7, 365.25), (0, 5, 260.9), (0, 0, 12)


def ticks_of(labels: Any) -> tuple[HostArray, tuple[float, ...], float]:
    """Whole numbers for the local times, the calendar's cycles, and the ticks in their unit."""
    if hasattr(labels, "to_timestamp"):  # periods, whose years may be too old for a timestamp
        clock = labels.asfreq("ms", "start").asi8.astype("datetime64[ms]")
    else:
        clock = labels.tz_localize(None).to_numpy()
    days = clock.astype("datetime64[D]")
    gap = np.diff(days).astype(int).min()
    if gap < 1:
        a_day = np.datetime64(1, "D").astype(clock.dtype).astype(np.int64)
        return clock.astype(np.int64), _IN_DAYS, float(a_day)
    if gap >= 28 and (np.diff(days).astype(int) != gap).any():
        return days.astype("datetime64[M]").astype(int), _IN_MONTHS, 1
    if gap == 1 and len(days) > 14 and np.is_busday(days).all():
        return np.busday_count(days[0], days), _IN_WORKING_DAYS, 1
    return days.astype(int), _IN_DAYS, 1


def calendar_of(index: Index | None, length: int) -> tuple[HostArray | None, HostArray]:
    """Each value's time, unless the dates are even; and three likely periods.

    Both count usual steps between dates, which are the lower quartile of all steps.
    """
    labels, none = index and index.labels, np.zeros(len(_IN_DAYS))
    dated = type(labels).__name__ in ("DatetimeIndex", "PeriodIndex")
    if not (dated and length > 2 and labels.is_monotonic_increasing):  # type: ignore[union-attr]
        return None, none
    ticks, cycles, per_unit = ticks_of(labels)
    if not ((steps := np.diff(ticks)) > 0).any():
        return None, none
    step = np.quantile(steps[steps > 0], 0.25, method="lower")
    times = None if (steps == step).all() else (ticks - ticks.min()) / step
    return times, np.array(cycles) * (per_unit / step)
