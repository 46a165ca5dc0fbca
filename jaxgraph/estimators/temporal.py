"""A graph over time: what predicts what, some steps later."""

import math
from functools import partial
from statistics import NormalDist
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgraph.backend.records import replace
from jaxgraph.backend.route import Route
from jaxgraph.backend.types import Array, Number
from jaxgraph.estimators import interface
from jaxgraph.estimators.base import USUAL_LEVELS
from jaxgraph.estimators.by_rows import ByRows
from jaxgraph.estimators.tiger import TIGER
from jaxgraph.inference.lagged import lagged_statistic
from jaxgraph.inference.multiplicity import step_up
from jaxgraph.inputs.messages import listing, name_of
from jaxgraph.inputs.reading.groups import Dataset
from jaxgraph.inputs.reading.table import About
from jaxgraph.inputs.settings import POSITIVE, PROBABILITY, number, option, settings, size
from jaxgraph.inputs.summarising.lags import read_lagged
from jaxgraph.inputs.summarising.summary import Needs, Summary, summarise
from jaxgraph.launch.concrete import is_traced, namespace
from jaxgraph.launch.devices import as_array
from jaxgraph.launch.fallbacks import quick_first
from jaxgraph.launch.placement import placed
from jaxgraph.results.weighted import TemporalResult
from jaxgraph.sample import Recipe, Sample
from jaxgraph.solvers.nodewise.lagged import Lagged
from jaxgraph.status import InputError

# What is left beyond this share of a variance is rounding.
_ALL = 1 - 1e-7


@settings
class TemporalGraph(ByRows[TemporalResult]):
    """A sparse vector autoregression, with a test of every lagged link and nothing to tune.

    Square-root lassos choose what to hold fixed, for each target and for each source. An edge is a
    link whose test is a discovery. It says that the source helps to predict the target, and not
    that it causes it.

    Args:
        lags: How many steps back to look.
        alpha: The false discovery rate among the edges.
        penalty: The square-root lasso's. By default Φ⁻¹(1 − 1 / (4·lags·p)) / √n, at which noise
            enters about every other regression.
        trend: Remove a straight line over time, within the series and from each to the next.
        tol: The largest optimality violation accepted, on the correlation scale.
        max_iter: The most steps for any regression.

    >>> noise = np.random.default_rng(0).normal(size=(201, 3))
    >>> jg.TemporalGraph().fit(noise[1:] + noise[:-1, [1, 1, 1]] * [1, 0, 0]).adjacency[1, 0].item()
    True
    """

    _takes = "subjects", "covariates", "time", "series"
    _usual_grid = USUAL_LEVELS
    _needs = Needs(distinct_columns=False, semidefinite=False, arrays=12, copies=12)
    lags: int = size(1, 1)
    alpha: Number = number(0.05, PROBABILITY)
    penalty: Number | None = number(None, POSITIVE)
    trend: bool = option(True)

    @placed
    def fit(
        self,
        data: Any,
        *,
        time: Any = None,
        series: Any = None,
        subjects: Any = None,
        covariates: Any = None,
    ) -> TemporalResult:
        """Fit one graph to all the series. Blanks are NaN.

        Args:
            data: A table or a (T, p) array; or several series, as a list, a dict or a
                (series, T, p) array.
            time: A column name or one value a row: whole numbers of steps, or evenly spaced dates,
                which may be text. By default a table's one column of dates, or its dated index, or
                else the order of the rows.
            series: A column name or one label a row, such as the day. Rows are paired only within
                one series, and only if their times differ by exactly the lag.
            subjects: A column name, one label a row, or one for each separate series. Each subject
                has a baseline of its own. By default each separate series is a subject, and so is
                each person of a (person, date) index.
            covariates: Column names, a table or an array. They are regressed out, at every lag.
        """
        return self._fit(data, About(None, subjects, covariates, None, time, series))

    def _read(self, data: Any, about: About) -> Dataset:
        return read_lagged(data, about, self.lags, self.trend)

    def _solve(self, sample: Sample, route: Route, start: None) -> TemporalResult:
        return quick_first(partial(super()._solve, sample, start=start), route)

    def _regress(self, table: Array, weights: Array, route: Route) -> TemporalResult:
        lags, p = self.lags, (len(table) - 2) // (self.lags + 2)
        weights *= ~jnp.isnan(table[:p]).all(0)
        rows, past = Lagged.of(table[:-2], weights, p), slice(p, -p)
        usual = -NormalDist().inv_cdf(1 / (4 * lags * p)) * lax.rsqrt(weights.sum())
        penalty = usual if self.penalty is None else self.penalty
        lasso, refit = rows.select(penalty, self.tol, self.max_iter, route)
        slopes, left, counted = rows.regress(refit[:p], refit[:p] != 0)
        sources = rows.values[past]
        new = sources - refit[p:] @ rows.values
        statistic = lagged_statistic(
            sources, new, rows.seen[past], left, counted, slopes[:, past].T, *table[-2:]
        )
        statistic, own = statistic.reshape(lags, p, p), np.tile(np.eye(p, dtype=bool), (lags, 1, 1))
        p_value = lax.erfc(jnp.abs(statistic) * 0.5**0.5)
        q_value = jnp.where(own, step_up(p_value, own), step_up(p_value, ~own))
        edges = q_value <= self.alpha
        # The coefficients are those of the model that was asked for, without the further lag. Each
        # source brings its neighbours, whose absence would bias it.
        found = edges.reshape(-1, p).T
        used = found | (slopes[:, past] != 0) | (found @ jnp.abs(refit[p:, past]) > 0)
        slopes, left, counted = rows.regress(slopes, jnp.pad(used, ((0, 0), (p, p))))
        return TemporalResult(
            coefficients=slopes[:, past].T.reshape(lags, p, p) * edges,
            statistic=statistic,
            p_value=p_value,
            q_value=q_value,
            innovations=jnp.where(rows.seen[:p], left, jnp.nan),
            penalty=jnp.asarray(penalty),
            residual=lasso.residual,
            iterations=lasso.iterations,
            _code=lasso.status,
            _share_explained=1 - (left**2 * counted).sum(1) / counted.sum(1),
        )

    def _misfit(self, fit: TemporalResult, table: Array, weights: Array) -> Array:
        p, values = len(fit.variables), jnp.nan_to_num(table)
        left = values[:p] - fit.coefficients.reshape(-1, p).T @ values[p : -p - 2]
        counted = weights * ~jnp.isnan(table[:p])
        return jnp.log((left**2 * counted).sum(1) / counted.sum(1)).sum()

    def _report(self, fitted: TemporalResult, /, summary: Summary) -> TemporalResult:
        if not is_traced(fitted) and (exact := np.asarray(fitted._share_explained) > _ALL).any():
            names = listing(
                name_of(summary.dataset.labels.variables, j) for j in np.flatnonzero(exact)
            )
            raise InputError(f"The past determines these columns exactly: {names}. Drop them.")
        xp = namespace(fitted)
        left = xp.asarray(fitted.innovations).T
        n, p = (~xp.isnan(left)).any(1).sum(), left.shape[1]
        tiger = TIGER(penalty=xp.sqrt(2 * math.log(p) / n), refit=True)
        recipe = Recipe(missing="pairwise" if is_traced(left) or np.isnan(left).any() else "error")
        rest = summarise(Dataset([left], summary.dataset.labels, recipe=recipe), tiger._needs)
        fitted = replace(fitted, innovations=as_array(left), same_time=interface.fit(tiger, rest))
        return super()._report(fitted, summary)
