"""Read rows in time: which series each belongs to, and at which step it stands."""

from typing import Any, NamedTuple

import numpy as np

from jaxgraph._core.status import InputError, InputWarning, listing, warn
from jaxgraph._core.types import HostArray
from jaxgraph.data.arguments import read_labels
from jaxgraph.data.arrays import unwrap
from jaxgraph.data.dataset import Moments, flatten, holds_groups
from jaxgraph.data.dates import Dates, count_steps, date_level, read_dates
from jaxgraph.data.labels import checked, codes_of, rows_by_label
from jaxgraph.data.table import About, Table, read_tables


class Timeline(NamedTuple):
    """For each row, in order of group, subject, series and time."""

    group: HostArray
    subject: HostArray  # one who is in several groups has a number in each
    series: HostArray  # numbered over all subjects
    day: HostArray  # the rank of its series' label
    step: HostArray

    def at(self, index: HostArray) -> "Timeline":
        """Some of the rows."""
        return Timeline(*(x[index] for x in self))


def _with_index(table: Table) -> Table:
    """Take the times from a dated index, and the subjects from its other levels, unless given."""
    whole, kept = table.rows.labels, table.rows.positions
    if whole is None:
        return table
    labels = whole if kept is None else whole[kept]
    if (level := date_level(labels)) is None:
        return table

    def read(values: Any, kind: str) -> HostArray:
        return checked(read_labels(values, len(labels), kind), kind, kept)

    # Levels after the date, such as the beep, tell subjects apart only in a (date, person) index.
    if table.subjects is None and (level or (labels.nlevels > 1 and table.time is None)):
        rest = list(range(level, labels.nlevels)) if level else 0
        rows = table.rows._replace(
            subjects=read_labels(whole.droplevel(rest), len(whole), "subject")
        )
        table = table._replace(subjects=read(labels.droplevel(rest), "subject"), rows=rows)
    if table.time is None:
        table = table._replace(time=read(labels.get_level_values(level), "time"))
    return table


def _repeated(table: Table, one: Any, other: Any) -> str:
    """Two rows at one time, in words."""
    labels = {"subject": table.subjects, "series": table.series, "time": table.time}
    where = ", ".join(f"{name} {x[one]}" for name, x in labels.items() if x is not None)
    return f"{where} ({table.rows.name(one)} and {table.rows.name(other)})"


def _steps(table: Table, series: HostArray) -> HostArray:
    """Each row's time, in steps."""
    import pandas as pd

    times = table.time
    index = pd.Index(list(times), tupleize_cols=False)
    if dates := read_dates(index, any_text=True):
        ticks = dates.instant.astype(np.int64)
    elif index.dtype.kind in "iuf" and not (index % 1).any():
        ticks = index.to_numpy(np.int64)
    else:
        raise InputError(
            f"time must hold whole numbers or dates, and has {listing(map(repr, times), 3)}. "
            "Number the reports."
        )
    order = np.lexsort((ticks, series))
    ticks, same = ticks[order], np.diff(series[order]) == 0
    if not (gaps := np.diff(ticks)[same]).all():
        places = np.flatnonzero(same)[gaps == 0]
        repeated = listing((_repeated(table, *order[i : i + 2]) for i in places), 3)
        raise InputError(
            f"Times are repeated within a series: {repeated}. Say what tells those rows apart, by "
            "time=, series= or subjects=."
        )
    if dates and gaps.size:
        steps = count_steps(Dates(*(x[order] for x in dates)), same)
    else:
        steps = (ticks - ticks.min()) / max(np.gcd.reduce(gaps), 1)
    # If under a quarter of the reports come one step after the last, the times are not in steps.
    if (paired := np.isclose(np.diff(steps)[same], 1)).sum() < paired.size / 4:
        warn(
            f"Only {paired.mean():.0%} of rows come one step after the one before, and no others "
            "are paired. If times are irregular, number the reports.",
            InputWarning,
        )
    return steps[order.argsort()]


def read_in_time(data: Any, about: About) -> tuple[Table, Timeline]:
    """The rows in order, and where each stands."""
    if isinstance(data := unwrap(data, *about), Moments):
        raise InputError("TemporalGraph works from rows, and Moments has none.")
    nest = flatten(data, int(holds_groups(data)), series=True)
    numbers = np.arange(len(nest.members))
    if nest.members and about.subjects is None:
        about = about._replace(subjects=np.fromiter(nest.names, object) if nest.names else numbers)
    elif nest.members and about.series is None:
        about = about._replace(series=numbers)
    table = _with_index(read_tables(nest, about, in_time=True)[0])
    count, kept, time, series = table.rows.length, table.rows.kept, table.time, table.series
    group, person, day = np.zeros((3, len(kept)), int)
    if table.groups is not None:
        for t, own in enumerate(rows_by_label(table.groups).values()):
            group[own] = t
    if table.subjects is not None:
        person = codes_of(table.subjects)
    if series is not None:
        import pandas as pd

        day = pd.factorize(series, sort=True)[0]
    subject = np.unique(group * count + person, return_inverse=True)[1]
    series = np.unique(subject * count + day, return_inverse=True)[1]
    if about.time is None and time is not None and table.series is not None:
        # Dates that only name the series, as a diary's days do, leave the rows their own order.
        time = time if len(set(zip(series, time, strict=True))) > series.max() + 1 else None
    if time is None:  # a row that was wholly empty keeps its place
        within = np.argsort(series, kind="stable")
        step = within.argsort() + kept - np.arange(len(kept))
    else:
        step = _steps(table, series)
    order = np.lexsort((step, series))
    first = np.searchsorted(series[order], series[order])
    start = step[order][first] if time is None else 0
    line = Timeline(group, subject, series, day, step).at(order)
    return table.at(order), line._replace(step=line.step - start)


def row_labels(table: Table, line: Timeline, rows: HostArray) -> Any:
    """A pandas index of these rows' group, subject, series and time, as far as they have any."""
    import pandas as pd

    time = line.step if table.time is None else table.time
    given = {"group": table.groups, "subject": table.subjects, "series": table.series, "time": time}
    levels = [
        pd.Index(x[rows], name=name, tupleize_cols=False).infer_objects()
        for name, x in given.items()
        if x is not None
    ]
    return pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else levels[0]
