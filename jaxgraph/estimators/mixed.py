"""A graph among continuous, binary, nominal and count columns."""

from typing import Any, Literal, Self

import jax.numpy as jnp
import numpy as np

from jaxgraph.backend.records import replace, static
from jaxgraph.backend.route import Route
from jaxgraph.backend.types import Array, Number
from jaxgraph.estimators.by_rows import ByRows
from jaxgraph.inputs.reading.groups import Dataset
from jaxgraph.inputs.reading.table import About
from jaxgraph.inputs.settings import (
    NON_NEGATIVE,
    POSITIVE,
    check_option,
    number,
    option,
    settings,
    size,
    tuned,
)
from jaxgraph.inputs.summarising.kinds import read_mixed
from jaxgraph.inputs.summarising.summary import Needs, Summary
from jaxgraph.launch.placement import placed
from jaxgraph.results.weighted import MixedResult
from jaxgraph.sample import Kind
from jaxgraph.solvers.nodewise.families import Columns
from jaxgraph.solvers.nodewise.mixed import Design, mixed_lasso
from jaxgraph.status import judge


@settings
class MixedGraph(ByRows[MixedResult]):
    """A mixed graphical model (Yang et al. 2015); for binary columns, the Ising model.

    Each column is regressed on all the others by a Gaussian, logistic, multinomial or Poisson
    lasso. All the coefficients between two columns are one penalty group.

    Args:
        kinds: `"continuous"`, `"binary"`, `"nominal"` or `"count"`: one for all columns, a list, or
            a dict by name. Otherwise text and unordered categories are nominal, a column of two
            values is binary, and integers from 0 up are counts. Under `jit`, give them all.
        penalty: One number, or one for each column; for a binary column it is glmnet's λ. By
            default each column's own is chosen by the extended BIC.
        gamma: The extended BIC's weight on the search among graphs.
        rule: `"and"` keeps an edge that both of its columns select, and `"or"` one that
            either does.
        levels: The most levels of a nominal column under `jit` or `vmap`.
        tol: The largest optimality violation accepted, on the correlation scale.
        max_iter: The most steps.

    >>> band = np.digitize(rows[:, 2], [-1, 1])
    >>> table = {"score": rows[:, 0], "high": rows[:, 1] > 0, "band": band}
    >>> jg.MixedGraph(kinds={"band": "nominal"}).fit(table).kinds
    ('continuous', 'binary', 'nominal')
    """

    _takes = ("sample_weight",)
    _needs = Needs(distinct_columns=False, semidefinite=False, arrays=24, copies=12)
    kinds: Any = static(default=None)
    penalty: Number | None = tuned(POSITIVE._replace(several=True))
    gamma: Number = number(0.25, NON_NEGATIVE)
    rule: Literal["and", "or"] = option("and")
    levels: int = size(8, 2)
    _columns: Columns = static(default=Columns((), ()), init=False, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        kinds = self.kinds
        if not (kinds is None or isinstance(kinds, str)):  # a static setting must be hashable
            kinds = tuple(kinds.items() if hasattr(kinds, "items") else kinds)
            object.__setattr__(self, "kinds", kinds)
        for kind in kinds if isinstance(kinds, tuple) else [kinds or "count"]:
            check_option("kinds", kind[1] if isinstance(kind, tuple) else kind, Kind)

    @placed
    def fit(self, data: Any, *, sample_weight: Any = None) -> MixedResult:
        """Fit one table.

        Args:
            data: A table, a dict of columns, or an (n, p) array, with no blanks.
            sample_weight: A column name or one sampling weight a row.
        """
        return self._fit(data, About(weights=sample_weight))

    def _read(self, data: Any, about: About) -> Dataset:
        return read_mixed(data, about, self.kinds, self.levels)

    def _matched(self, dataset: Dataset) -> Self:
        if np.shape(self.penalty) not in ((), (len(dataset.kinds),)):  # type: ignore[arg-type]
            raise ValueError(
                f"penalty must be one number, or one for each of {len(dataset.kinds)} columns."
            )
        each = [(kind, len(levels) or 1) for kind, levels in dataset.kinds]
        return replace(self, _columns=Columns(*zip(*each, strict=True)))

    def _for_solvers(self) -> Self:
        return replace(self, kinds=None, levels=0)

    def _regress(self, table: Array, weights: Array, route: Route) -> MixedResult:
        design = Design(self._columns, table, weights / weights.sum())
        found = mixed_lasso(
            design,
            weights.sum(),
            self.penalty,
            gamma=self.gamma,
            tol=self.tol,
            max_iter=self.max_iter,
        )
        order, sizes = np.argsort(self._columns.owner, kind="stable"), found.sizes
        kept = (sizes > 0) & (sizes.T > 0) | (self.rule == "or")
        nominal = self._columns.are("nominal")
        term = self._columns.members.argmax(1)
        signed = sizes * jnp.sign(found.coefficients[term][:, term])
        return MixedResult(
            coefficients=found.coefficients[order][:, order],
            intercepts=found.intercepts[order],
            weights=jnp.where(kept, (sizes + sizes.T) / 2, 0),
            penalty=found.penalty,
            residual=found.residual,
            iterations=found.iterations,
            signs=jnp.sign(signed + signed.T).astype(int) * (kept & ~(nominal | nominal[:, None])),
            _share_explained=found.explained,
            _code=judge(found.residual, self.tol),
        )

    def _misfit(self, fit: MixedResult, table: Array, weights: Array) -> Array:
        design = Design(self._columns, table, jnp.full_like(weights, 1 / len(weights)))
        place = np.argsort(self._columns.owner, kind="stable").argsort()
        predictor = fit.coefficients[place][:, place] @ design.terms + fit.intercepts[place, None]
        return design.misfit(predictor, weights / weights.sum()).sum()

    def _report(self, fitted: MixedResult, /, summary: Summary) -> MixedResult:
        return super()._report(replace(fitted, _codings=summary.dataset.kinds), summary)
