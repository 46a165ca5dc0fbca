"""Read rows in time: which series each belongs to, and at which step it stands."""

from typing import Any, NamedTuple

import numpy as np

from jaxgraph.backend.types import HostArray
from jaxgraph.inputs.messages import listing, warn
from jaxgraph.inputs.reading.calendar import ticks_of
from jaxgraph.inputs.reading.containers import unwrap
from jaxgraph.inputs.reading.frames import is_frame, stacked
from jaxgraph.inputs.reading.groups import holds_groups, read_groups, unpack
from jaxgraph.inputs.reading.labels import codes_of
from jaxgraph.inputs.reading.moments import Moments
from jaxgraph.inputs.reading.study import named
from jaxgraph.inputs.reading.table import About, Table, read_table
from jaxgraph.launch.concrete import namespace
from jaxgraph.status import InputError, InputWarning

# With a smaller share of reports one step after the last, the times are not counted in steps.
_IN_STEP = 0.25


class Timeline(NamedTuple):
    """For each row, in order of subject, series and time."""

    subject: HostArray
    series: HostArray  # its rank among all the subjects' series
    step: HostArray


def _joined(data: Any, about: About) -> tuple[Any, About]:
    """Separate series as one table."""
    members = unpack(data)[0]
    lengths = list(map(len, members))

    def in_a_run(values: Any) -> Any:
        if values is None or isinstance(values, str) or len(values) != len(members):
            return values
        parts = unpack(values)[0]
        if np.ndim(parts[0]) == 0:
            return np.repeat(np.array(parts, object), lengths)
        return stacked(parts) if is_frame(parts[0]) else namespace(parts).concatenate(parts)

    member = np.repeat(np.arange(len(members)), lengths)
    subjects, series = (
        member if x is None else in_a_run(x) for x in (about.subjects, about.series)
    )
    covariates = named(about.covariates, members) or in_a_run(about.covariates)
    about = About(None, subjects, covariates, None, in_a_run(about.time), series)
    if all(map(is_frame, members)):
        return stacked(members), about
    return namespace(members).concatenate(read_groups(members).blocks), about


def _steps(times: HostArray, series: HostArray) -> HostArray:
    """Whole numbers as they are, and dates in units of their commonest gap."""
    import pandas as pd

    index = pd.Index(list(times))
    if dated := index.inferred_type in ("date", "datetime", "datetime64", "period"):
        place, dates = pd.factorize(
            pd.DatetimeIndex(index) if index.inferred_type == "date" else index, sort=True
        )
        if getattr(dates, "tz", None) and (dates.normalize() != dates).any():
            dates = dates.tz_convert(None)  # hours run on when the clocks change
        steps = ticks_of(dates)[0][place] if len(dates) > 1 else place
    elif index.inferred_type in ("integer", "floating") and not (index % 1).any():
        steps = index.to_numpy(np.int64)
    else:
        raise InputError(
            f"time must hold whole numbers or dates, and has {listing(map(repr, times), 3)}. "
            "Number the reports, or convert text with pandas.to_datetime."
        )
    order = np.lexsort((steps, series))
    same = np.diff(series[order]) == 0
    gaps = np.diff(steps[order])[same]
    if not gaps.all():
        repeated = listing(dict.fromkeys(times[order][1:][same][gaps == 0]), 5)
        raise InputError(
            f"Times are repeated within a series: {repeated}. Say what tells those rows apart, by "
            "series= or subjects=."
        )
    sizes, counts = np.unique(gaps, return_counts=True)
    unit = sizes[counts.argmax()] if dated and gaps.size else 1
    if (gaps == unit).sum() < _IN_STEP * gaps.size:
        warn(
            f"Only {(gaps == unit).mean():.0%} of rows come one step after the one before, and no "
            "others are paired. If times are irregular, or in other units, number the reports.",
            InputWarning,
        )
    return np.asarray((steps - steps.min()) / unit)


def read_in_time(data: Any, about: About) -> tuple[Table, Timeline]:
    """The rows in order, and where each stands."""
    if isinstance(data := unwrap(data, *about), Moments):
        raise InputError("TemporalGraph works from rows, and Moments has none.")
    if holds_groups(data):
        data, about = _joined(data, about)
    dated = type(getattr(data, "index", None)).__name__ in ("DatetimeIndex", "PeriodIndex")
    about = about._replace(time=data.index) if dated and about.time is None else about
    table = read_table(data, about, named(about.covariates, [data]), "")
    count, kept, time, series = table.rows.length, table.rows.positions, table.time, table.series
    kept = np.arange(count) if kept is None else kept
    subject = np.zeros_like(kept) if table.subjects is None else codes_of(table.subjects)
    if series is not None:
        import pandas as pd

        series = pd.factorize(series, sort=True)[0]
    series = np.unique(
        subject * np.int64(count) + (0 if series is None else series), return_inverse=True
    )[1]
    if time is None:  # a row that was wholly empty keeps its place
        within = np.argsort(series, kind="stable")
        step = within.argsort() + kept - np.arange(len(kept))
    else:
        step = _steps(time, series)
    order = np.lexsort((step, series))
    first = np.searchsorted(series[order], series[order])
    start = step[order][first] if time is None else 0
    return table.at(order), Timeline(subject[order], series[order], step[order] - start)
