"""From paired rows to a sample of subjects, and from their slopes back to the rows."""

from typing import Any, NamedTuple

import numpy as np

from jaxgraph._core.launch import is_traced, launched, namespace
from jaxgraph._core.types import HostArray
from jaxgraph.data.centring import less_means, sums_by, unit_scaled
from jaxgraph.data.dataset import Dataset
from jaxgraph.data.labels import codes_of, link_subjects
from jaxgraph.data.sample import Rows
from jaxgraph.data.summary import Part, Summary, without_correlations
from jaxgraph.series.lags import ROWS_A_TERM, Paired
from jaxgraph.solvers.nodewise.subject_moments import Diary, subject_moments


class Blocked(NamedTuple):
    """The lagged design, cut into blocks of equal length that each hold one subject's rows."""

    paired: Paired
    values: Any  # (blocks, length, columns)
    subject: HostArray  # of each block
    place: HostArray  # of each paired row, counted through all blocks


def _room(count: Any) -> int:
    """A little more than `count`, so that diaries of about one size share a program."""
    unit = 1 << max(int(count).bit_length() - 2, 3)
    return (int(count) // unit + 1) * unit


def _diary(paired: Paired, trend: bool) -> tuple[Diary, HostArray, int]:
    """The rows in blocks, the place of each, and the most steps between two of one series."""
    line, xp, dtype = paired.line.at(paired.rows), namespace(paired.values), paired.values.dtype
    lengths = np.bincount(line.subject, minlength=paired.line.subject.max() + 1)
    length = min(1 << int(np.log2(max(np.median(lengths), 1))), 32)  # rows to a block
    blocks, n = -(-lengths // length), len(line.step)
    padding = length * blocks - lengths
    place = np.arange(n) + (padding.cumsum() - padding)[line.subject]
    subject = np.repeat(np.arange(len(lengths), dtype=np.int32), blocks)
    subject = np.pad(subject, (0, _room(len(subject)) - len(subject)), "edge")
    source = np.full(len(subject) * length, n)
    source[place] = np.arange(n)

    def in_blocks(values: Any, spare: float) -> Any:
        whole = namespace(values).vstack([values, np.full((1, values.shape[1]), spare, dtype)])
        return whole[source].reshape(len(subject), length, -1).astype(dtype)

    trends = less_means(np.column_stack([line.day, line.step]), codes_of(line.subject), None)
    trends = trends[:, trends.any(0)]
    own_trends = trend and n >= ROWS_A_TERM * (1 + trends.shape[1]) * (lengths > 0).sum()
    elapsed = line.step - line.step[np.searchsorted(line.series, line.series)]
    horizon = min(_room(elapsed.max()), 48)  # Nickell's bias is followed for so many steps
    gaps = np.where(np.diff(line.series) == 0, np.rint(np.diff(line.step)), np.inf)
    steps = np.append(0, gaps.clip(1, horizon + 1).cumsum()).astype(int)
    clock, row_at = 0 * source, np.full(_room(steps[-1] + horizon + 1), len(source) - 1)
    clock[place], row_at[steps] = steps, place
    diary = Diary(
        in_blocks(xp.asarray(paired.values), np.nan),
        subject,
        in_blocks(trends if own_trends else trends[:, :0], 0),
        clock.astype(np.int32),
        row_at.astype(np.int32),
    )
    return diary, place, horizon


def _means(values: Any, subject: HostArray) -> Any:
    xp = namespace(values)
    seen = sums_by(1.0 * ~xp.isnan(values), subject)
    return sums_by(xp.nan_to_num(values), subject) / xp.where(seen > 0, seen, np.nan)


def _of_subjects(design: Any, subject: HostArray) -> Any:
    """(covariates, subjects) those that describe the subjects, and zeros for any others."""
    if design is None:
        return None
    means, xp = _means(design := unit_scaled(design * 1.0), subject), namespace(design)
    fixed = (abs(design - means[subject]) < 1e-4).all(0)
    if not is_traced(fixed) and not fixed.any():
        return None
    return xp.where(fixed, means, 0).T


def summarise_subjects(dataset: Dataset, trend: bool) -> Summary:
    """The sample's rows are the subjects' means, and its `subjects` are their moments."""
    paired: Paired = dataset.lagged
    (_, p), table, line, dtype = paired.table.block.shape, *paired[1:3], paired.values.dtype
    diary, place, horizon = _diary(paired, trend)
    first = np.unique(line.subject, return_index=True)[1]
    moments, values = launched(subject_moments)(diary, p, len(first), horizon, paired.model)
    counts = np.bincount(line.group[first])
    ends, covariates = counts.cumsum()[:-1], _of_subjects(table.design, line.subject)
    if covariates is not None:
        covariates = namespace(covariates).split(covariates.astype(dtype), ends, 1)
    means = _means(table.block * 1.0, line.subject)
    links = link_subjects(np.split(table.subjects[first], ends))
    rows = Rows(
        scores=namespace(means).split(unit_scaled(means).astype(dtype), ends),
        units=None,
        unit_counts=tuple(counts.tolist()),
        variance_correction=np.ones(len(counts), dtype),
        links=links,
        covariates=covariates,
    )
    scale = namespace(paired.values).nanstd(paired.values[:, :p], 0)
    n = np.bincount(line.group[paired.rows]).astype(dtype)
    sample = without_correlations([Part(None, None, scale, own) for own in n], dtype.type(1))
    dataset = dataset._replace(
        blocks=namespace(means).split(means, ends),
        row_names=[table.rows.at(np.flatnonzero(line.group == t)) for t in range(len(counts))],
        one_table=True,
        links=links,
        lagged=Blocked(paired, values, diary.subject, place),  # type: ignore[arg-type]
    )
    return Summary(sample._replace(rows=rows, subjects=moments), 0 * scale, dataset)


def innovations(blocked: Blocked, slopes: Any, edges: Any) -> Any:
    """The residuals of the rows under each subject's own (m, source, target) slopes.

    One is unknown where a target is blank, or one of its sources by the (source, target) `edges`.
    """
    xp, p = namespace(blocked.values, slopes), slopes.shape[-1]
    values, blank = xp.asarray(blocked.values), xp.isnan(blocked.paired.values)
    left = values[..., :p] - values[..., p:] @ xp.asarray(slopes)[blocked.subject]
    unknown = blank[:, :p] | (blank[:, p:].astype(left.dtype) @ xp.asarray(edges) > 0)
    return xp.where(unknown, np.nan, left.reshape(-1, p)[blocked.place])
