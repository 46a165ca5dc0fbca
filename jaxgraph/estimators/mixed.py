"""A graph among continuous, binary, nominal and count columns."""

from dataclasses import field
from typing import Any, Literal, Self

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgraph._core.blocks import in_turn_on_cpu
from jaxgraph._core.launch import compiled, is_plain_call, is_traced, padded, placed
from jaxgraph._core.numerics.derivatives import no_derivative
from jaxgraph._core.settings import (
    COUNT,
    NON_NEGATIVE,
    POSITIVE,
    check_option,
    number,
    option,
    settings,
    settings_code,
    size,
)
from jaxgraph._core.status import Status, first_failure, flag, judge
from jaxgraph._core.types import Array, Number, PerRow, Route, replace, static
from jaxgraph.data.centring import unit_scaled
from jaxgraph.data.faults import refuse_copies
from jaxgraph.data.kinds import read_mixed
from jaxgraph.data.sample import Kind, Sample
from jaxgraph.data.serial import with_effective_sizes
from jaxgraph.data.summary import Needs, Summary, keep_rows
from jaxgraph.data.table import About
from jaxgraph.results.base import report, set_status
from jaxgraph.results.weighted import MixedResult
from jaxgraph.select.estimator import GraphEstimator, finish
from jaxgraph.select.folds import row_weights, rows_of
from jaxgraph.solvers.nodewise.mixed import MixedLasso, Search, by_term, sizes_of
from jaxgraph.solvers.nodewise.mixed_design import Columns, Design


@settings
class MixedGraph(GraphEstimator[MixedResult]):
    """A mixed graphical model (Yang et al. 2015); for binary columns, the Ising model.

    Each column is regressed on all the others by a Gaussian, logistic, multinomial or Poisson
    lasso. All the coefficients between two columns are one penalty group.

    Args:
        tol: The largest optimality violation accepted, on the correlation scale.
        max_iter: The most steps.
        kinds: `"continuous"`, `"binary"`, `"nominal"` or `"count"`: one for all columns, a list, or
            a dict by name. Otherwise a column of two values is binary, other text and unordered
            categories are nominal, and numbers are continuous. Under `jit`, give them all.
        penalty: One number, or one for each column; for a binary column it is glmnet's λ. By
            default each column's own is chosen, and the edges are refitted without it.
        gamma: The weight of the prior odds against an edge, in that choice. At 0.25 they count as
            they are, and a larger value gives fewer edges.
        rule: `"and"` keeps an edge that both of its columns select, and `"or"` one that
            either does.
        missing: `"em"` accepts blanks, and `"error"` refuses them.
        levels: The most levels of a nominal column under `jit` or `vmap`.

    >>> import jax, numpy as np, jaxgraph as jg
    >>> rows = np.random.default_rng(0).normal(size=(100, 6)).cumsum(1)
    >>> band = np.digitize(rows[:, 2], [-1, 1])
    >>> table = {"score": rows[:, 0], "high": rows[:, 1] > 0, "band": band}
    >>> jg.MixedGraph(kinds={"band": "nominal"}).fit(table).kinds
    ('continuous', 'binary', 'nominal')
    """

    _needs = Needs(
        distinct_columns=False, semidefinite=False, arrays=24, copies=12, reads_rows=True
    )
    tol: Number = number(1e-4, POSITIVE)
    max_iter: Number = number(10_000, COUNT)
    kinds: Any = field(default=None, metadata={"static": True, "host": True})
    penalty: Number | None = number(None, POSITIVE._replace(several=True))
    gamma: Number = number(0.25, NON_NEGATIVE)
    rule: Literal["and", "or"] = option("and")
    missing: Literal["error", "em"] = option("error")
    levels: int = size(8, 2)
    _columns: Columns = static(default=Columns((), ()), init=False, repr=False)
    _covariates: int = static(default=0, init=False, repr=False)  # the last of those columns

    def __post_init__(self) -> None:
        super().__post_init__()
        kinds = self.kinds
        if not (kinds is None or isinstance(kinds, str)):  # a static setting must be hashable
            kinds = tuple(kinds.items() if hasattr(kinds, "items") else kinds)
            object.__setattr__(self, "kinds", kinds)
        for kind in kinds if isinstance(kinds, tuple) else [kinds or "count"]:
            check_option("kinds", kind[1] if isinstance(kind, tuple) else kind, Kind)

    @placed
    def fit(self, data: Any, *, covariates: Any = None, sample_weight: Any = None) -> MixedResult:
        """Fit one table.

        Args:
            data: A table, a dict of columns, or an (n, p) array.
            covariates: Column names, a table or an array. They enter every regression with no
                penalty, and are not in the graph. Text and categories become dummies.
            sample_weight: A column name or one sampling weight a row.
        """
        estimator, summary = self._read(data, About(covariates=covariates, weights=sample_weight))
        return finish(estimator, with_effective_sizes(summary) if self.penalty is None else summary)

    def _read(self, data: Any, about: About) -> tuple[Self, Summary]:
        dataset = read_mixed(data, about, self.kinds, self.levels, self.missing)
        summary = keep_rows(dataset, self._needs)
        if is_traced(copied := refuse_copies(dataset, unit_scaled(dataset.arrays[0]))):
            blank = jnp.isnan(dataset.arrays[0]).any() & (self.missing == "error")
            faults = flag(blank, Status.NON_FINITE_INPUT), flag(copied, Status.DUPLICATE_COLUMNS)
            code = first_failure(summary.sample.code, *faults)
            summary = summary._replace(sample=summary.sample._replace(code=code))
        if np.shape(self.penalty) not in ((), (len(dataset.kinds),)):  # type: ignore[arg-type]
            raise ValueError(
                f"penalty must be one number, or one for each of {len(dataset.kinds)} columns."
            )
        held = dataset.held_fixed[0].shape[1] if dataset.held_fixed else 0
        each = [(own.kind, len(own.terms)) for own in dataset.kinds] + [("continuous", 1)] * held
        whole = not is_traced(dataset.blocks) and not np.isnan(dataset.arrays[0]).any()
        missing = "error" if whole else self.missing  # which spares compiling EM
        columns = Columns(*zip(*each, strict=True))
        return replace(self, _columns=columns, _covariates=held, missing=missing), summary

    def _compute(self, sample: Sample, route: Route, start: None) -> MixedResult:
        table, weights = rows_of(sample).scores[0].T, row_weights(sample)
        return _regress(replace(self, levels=0), table, weights, sample.code)

    def _misfit(self, fit: MixedResult, sample: Sample, weights: Array) -> Array:
        """The regressions' summed −2 log-likelihood of a row, up to a constant, for `select`."""
        table = jnp.asarray(rows_of(sample).scores[0]).T
        design = Design.of(self._columns, table, jnp.ones_like(weights), self.missing == "em")
        slopes = design.standardised(jnp.asarray(fit._regressions))
        own, null = (
            design.deviance(slopes, weights / weights.sum()),
            design.deviance(0 * slopes, design.shares),
        )
        return design.misfit(own, null)[: len(fit.weights)].sum()

    def _label(self, fitted: MixedResult, /, summary: Summary) -> MixedResult:
        labels, kinds = summary.dataset.labels, summary.dataset.kinds
        return report(replace(fitted, _labels=labels, _codings=kinds), "MixedGraph")


@compiled()
def _begin(
    estimator: MixedGraph, table: Array, weights: Array
) -> tuple[MixedLasso, Search, Array, Array]:
    problem = MixedLasso(
        design=Design.of(estimator._columns, table, weights, estimator.missing == "em"),
        p=len(table) - estimator._covariates,
        **{x: getattr(estimator, x) for x in ("rule", "penalty", "gamma", "tol", "max_iter")},
    )
    return problem, *problem.begin()


_turn = compiled()(MixedLasso.turn)


@compiled()
def _finish(
    estimator: MixedGraph, problem: MixedLasso, end: Search, null: Array, code: Array
) -> MixedResult:
    columns, p = problem.design.columns, problem.p
    natural = problem.design.natural(by_term(columns, end.fit))
    order = np.argsort(columns.owner, kind="stable")[: sum(columns.widths[:p])]
    sizes, term = (
        sizes_of(columns, end.fit)[:p, :p],
        np.unique(columns.owner, return_index=True)[1][:p],
    )
    kept, nominal = (sizes > 0) & (sizes.T > 0) | (problem.rule == "or"), columns.are("nominal")[:p]
    signed = sizes * jnp.sign(natural[term][:, term])
    penalty = (end.chosen * problem.units)[:p] if problem.penalty is None else problem.penalty
    result = MixedResult(
        coefficients=natural[order][:, order],
        intercepts=natural[order, -1],
        weights=jnp.where(kept, (sizes + sizes.T) / 2, 0),
        penalty=jnp.broadcast_to(penalty, p),
        residual=end.residual,
        iterations=end.iterations,
        signs=jnp.sign(signed + signed.T).astype(int) * (kept & ~nominal & ~nominal[:, None]),
        _regressions=natural,
        _share_explained=(1 - end.deviance / null)[:p],
        _code=judge(end.residual, problem.tol),
    )
    return set_status(result, result.coefficients, first_failure(code, settings_code(estimator)))


def _in_turns(estimator: MixedGraph, table: Array, weights: Array, code: Array) -> MixedResult:
    problem, state, path, null = _begin(estimator, table, weights)
    if is_plain_call():  # Python sees Ctrl-C between two programs
        while (state := _turn(problem, state, path, null)).going:
            pass
    else:
        state = lax.while_loop(lambda x: x.going, lambda x: _turn(problem, x, path, null), state)
    return _finish(estimator, problem, state, null, code)


@padded
def _regress(estimator: MixedGraph, table: PerRow, weights: PerRow, code: Array) -> MixedResult:
    if is_plain_call():
        return _in_turns(estimator, table, weights, code)
    return in_turn_on_cpu(_in_turns)(
        *no_derivative((estimator, table, weights, code), "MixedGraph")
    )
