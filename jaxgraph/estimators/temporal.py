"""A graph over time: what predicts what, some steps later."""

import contextlib
import math
from functools import partial
from typing import Any, Self

import jax.numpy as jnp
import numpy as np

from jaxgraph._core.launch import as_array, is_traced, namespace, placed, quick_first
from jaxgraph._core.settings import (
    COUNT,
    LEVELS,
    PENALTY,
    POSITIVE,
    PROBABILITY,
    check_number,
    number,
    option,
    settings,
    settings_code,
    size,
    validate,
)
from jaxgraph._core.status import InputError, listing, name_of
from jaxgraph._core.types import Array, Number, Route, replace, static
from jaxgraph.data.dataset import Dataset
from jaxgraph.data.sample import CorrelationMethod, Sample
from jaxgraph.data.series import Index
from jaxgraph.data.summary import Needs, Summary, keep_rows, summarise
from jaxgraph.data.table import About
from jaxgraph.data.times import row_labels
from jaxgraph.data.trait import origins_of
from jaxgraph.estimators.lagged_fits import Settings, fit_series, fit_subjects
from jaxgraph.estimators.thp import THP
from jaxgraph.estimators.tiger import TIGER
from jaxgraph.results.base import report
from jaxgraph.results.graph import GraphResult
from jaxgraph.results.temporal import TemporalResult
from jaxgraph.select.estimator import GraphEstimator, finish, in_order_of
from jaxgraph.select.folds import row_weights, rows_of
from jaxgraph.series.lags import NOTHING, read_lagged
from jaxgraph.series.multilevel import innovations, summarise_subjects


def _undirected(dataset: Dataset, blur: Any = None) -> GraphResult:
    """THP's graphs for several groups, and for one TIGER's at the universal penalty.

    `blur` is a variance that each correlation has beyond that of its rows.
    """
    gaps = is_traced(dataset.blocks) or any(np.isnan(x).any() for x in dataset.arrays)
    dataset = dataset._replace(method=CorrelationMethod(missing="pairwise" if gaps else "error"))
    estimator: TIGER | THP = TIGER(refit=True) if dataset.labels.groups is None else THP()
    summary = summarise(dataset, estimator._needs._replace(distinct_columns=blur is None))
    xp, rows = namespace(summary.sample.n, blur), rows_of(summary.sample)
    n = xp.asarray(summary.sample.n)
    if blur is not None:
        effect = xp.minimum(1 + n * blur, n / 2).astype(n.dtype)
        n, rows = n / effect, replace(rows, variance_correction=rows.variance_correction * effect)
        summary = summary._replace(sample=summary.sample._replace(n=n, rows=rows))
    if dataset.labels.groups is None:
        p = summary.sample.scale.shape[1]
        estimator = replace(estimator, penalty=xp.sqrt(2 * math.log(max(p, 2)) / n[0]))
    return finish(estimator, summary)


@settings
class TemporalGraph(GraphEstimator[TemporalResult]):
    """A vector autoregression, with a test of every lagged link and nothing to tune.

    Several subjects each have links of their own, about an average, and are the units of every
    test. In one series, square-root lassos choose what to hold fixed. An edge is a link whose test
    is a discovery. It says that the source helps to predict the target, and not that it causes it.

    Args:
        tol: The largest optimality violation accepted, on the correlation scale.
        max_iter: The most steps for any regression.
        lags: How many steps back to look.
        alpha: The false discovery rate among the edges.
        penalty: The square-root lasso's. By default Φ⁻¹(1 − 1 / (4·lags·p)) / √n, at which noise
            enters about every other regression. It may be a (source, target) or (lag, source,
            target) matrix, in which `inf` forbids a link.
        trend: Remove straight trends, and any cycles or shifts of level that stand out. In a panel,
            remove the mean of each wave.

    >>> import jax, numpy as np, jaxgraph as jg
    >>> noise = np.random.default_rng(0).normal(size=(201, 3))
    >>> jg.TemporalGraph().fit(noise[1:] + noise[:-1, [1, 1, 1]] * [1, 0, 0]).adjacency[1, 0].item()
    True
    """

    _needs = Needs(
        distinct_columns=False, semidefinite=False, arrays=12, copies=12, reads_rows=True
    )
    tol: Number = number(1e-4, POSITIVE)
    max_iter: Number = number(10_000, COUNT)
    lags: int = size(1, 1)
    alpha: Number = number(0.05, PROBABILITY, grid=LEVELS)
    penalty: Number | None = number(None, PENALTY)
    trend: bool = option(True)
    _grouped: bool = static(default=False, init=False, repr=False)
    _wide: bool = static(default=False, init=False, repr=False)

    def __post_init__(self) -> None:
        validate(self)
        if self.penalty is not None and np.ndim(self.penalty) == 0:
            check_number("penalty", self.penalty, POSITIVE)
        elif self.penalty is not None and np.shape(self.penalty)[:-2] not in ((), (self.lags,)):
            raise ValueError(f"penalty must be a number, (p, p) or ({self.lags}, p, p).")

    @placed
    def fit(
        self,
        data: Any,
        *,
        time: Any = None,
        series: Any = None,
        subjects: Any = None,
        groups: Any = None,
        covariates: Any = None,
    ) -> TemporalResult:
        """Fit one series, or many subjects'. Blanks are NaN.

        Args:
            data: A table or a (T, p) array; or several series, as a list, a dict or a
                (series, T, p) array.
            time: A column name or one value a row: whole numbers of steps, or evenly spaced dates,
                which may be text. By default a table's one column of dates, or its dated index, or
                else the order of the rows.
            series: A column name or one label a row, such as the day. Rows are paired only within
                one series, and only if their times differ by exactly the lag.
            subjects: A column name, one label a row, or one for each separate series. By default
                each separate series is a subject, and so is each person of a (person, date) index.
            groups: In the same forms. Each group has an average of its own. A subject may be in
                several, as before and after a treatment, and tests are then paired.
            covariates: Column names, a table or an array. They are regressed out, at every lag.
                Tests of groups and traits hold fixed those that describe the subjects.
        """
        return finish(*self._read(data, About(groups, subjects, covariates, None, time, series)))

    def _read(self, data: Any, about: About) -> tuple[Self, Summary]:
        dataset = read_lagged(data, about, self.lags, self.trend)
        if dataset.lagged.model == "series":
            summary = keep_rows(dataset, self._needs)
        else:
            summary = summarise_subjects(dataset, self.trend)
        dataset = summary.dataset
        paired = getattr(dataset.lagged, "paired", dataset.lagged)
        rows = np.bincount(paired.line.group[paired.rows]).min()
        sources, length = self.lags * paired.table.block.shape[1], rows / min(dataset.unit_counts)
        # With under four rows a source, lassos choose which sources to hold fixed. Many sources in
        # short series need more, since their noise would unsettle the correction of Nickell's bias.
        needed = max(4, (sources >= 20) * 400 / length)
        wide = paired.model == "multilevel" and rows < needed * sources
        grouped = dataset.labels.groups is not None
        return replace(in_order_of(self, dataset), _grouped=grouped, _wide=bool(wide)), summary

    def _compute(self, sample: Sample, route: Route, start: None) -> TemporalResult:
        rows, weights = rows_of(sample), row_weights(sample)
        given = Settings(self.penalty, self.alpha, self.tol, self.max_iter, sample.code)
        if is_traced(self):
            given = given._replace(code=jnp.where(sample.code, sample.code, settings_code(self)))
        if sample.subjects is None:
            solve = partial(fit_series, given, rows.scores[0].T, weights, self.lags)
        else:
            sizes = tuple(map(len, rows.scores))
            shape = self.lags, sizes, self._grouped, self._wide
            solve = partial(fit_subjects, given, sample.subjects, weights, *shape)
        return quick_first(solve, route) if sample.subjects is None or self._wide else solve(route)

    def _misfit(self, fit: TemporalResult, sample: Sample, weights: Array) -> Array:
        """The regressions' summed −2 log-likelihood of a row, up to a constant, for `select`."""
        rows, p = rows_of(sample), sample.scale.shape[1]
        slopes = jnp.reshape(fit._on_edges(), (len(rows.scores), -1, p))
        # These combinations of the present and the past are the residuals.
        mixes = jnp.concatenate([jnp.tile(jnp.eye(p), (len(slopes), 1, 1)), -slopes], 1)
        if sample.subjects is None:
            table = jnp.asarray(rows.scores[0])
            counted = weights[:, None] * ~jnp.isnan(table[:, :p])
            squares = (jnp.nan_to_num(table[:, :-p]) @ mixes[0]) ** 2
            return jnp.log((squares * counted).sum(0) / counted.sum(0)).sum()
        own = mixes[np.repeat(np.arange(len(mixes)), list(map(len, rows.scores)))]
        squares = weights @ (own * (sample.subjects.gram @ own)).sum(1)
        return jnp.log(squares / (weights @ sample.subjects.freedom)).sum()

    def _label(self, fitted: TemporalResult, /, summary: Summary) -> TemporalResult:
        dataset, p = summary.dataset, summary.sample.scale.shape[1]
        xp, paired = namespace(fitted), getattr(dataset.lagged, "paired", dataset.lagged)
        fitted = replace(fitted, model=paired.model, _labels=dataset.labels)
        exact = (xp.asarray(fitted._share_explained) > 1 - NOTHING).reshape(-1, p).any(0)
        if xp is np and exact.any():
            names = listing(name_of(dataset.labels.variables, j) for j in np.flatnonzero(exact))
            raise InputError(f"The past determines these columns exactly: {names}. Drop them.")
        if xp is np and np.isnan(fitted.coefficients).any():
            return report(fitted, "TemporalGraph")
        if paired.model == "series":
            left = xp.asarray(fitted.innovations).T
            same_time = _undirected(Dataset([left], dataset.labels))
        else:
            own = xp.asarray(fitted.subject_coefficients).reshape(-1, self.lags * p, p)
            edges = xp.asarray(fitted._edges).reshape(-1, self.lags * p, p).any(0)
            left, line = innovations(dataset.lagged, own, edges), paired.line.at(paired.rows)
            ends = np.bincount(line.group).cumsum()[:-1]
            units = [np.unique(x, return_inverse=True)[1] for x in np.split(line.subject, ends)]
            # In a short series, the errors of the links pass into the innovations' correlations.
            errors = (xp.asarray(fitted.standard_error) ** 2).reshape(len(units), -1).mean(1)
            blur = 2 * errors * (len(own) / len(left)) ** 2 + self.lags * p * errors**2
            same_time = _undirected(Dataset(xp.split(left, ends), dataset.labels, units), blur)
            fitted = self._with_subjects(fitted, summary)
        index = Index(row_labels(paired.table, paired.line, paired.rows), None)
        fitted = replace(fitted, innovations=as_array(left), same_time=same_time, _index=index)
        return report(fitted, "TemporalGraph")

    def _with_subjects(self, fitted: TemporalResult, summary: Summary) -> TemporalResult:
        dataset, between = summary.dataset, None
        table, line = dataset.lagged.paired[1:3]
        if min(dataset.unit_counts) >= 10:  # fewer subjects have no graph of their means
            with contextlib.suppress(InputError):  # the means are equal, as in data already centred
                means = Dataset(dataset.blocks, dataset.labels, links=dataset.links)
                between = _undirected(means)
        return replace(
            fitted,
            between=between,
            subjects=tuple(table.subjects[np.unique(line.subject, return_index=True)[1]]),
            _rows=summary.sample.rows,
            _origins=origins_of(dataset),
            _owners=line.subject.astype(np.int32),
        )
