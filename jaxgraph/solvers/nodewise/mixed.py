"""The group lasso of each column on all the others, under the loss of its own kind.

With no penalty given, a fit is a run of such problems: a path of lassos, each followed by a refit
on its graph; a refit on the best graph; a pruning; and a refit on the edges. `turn` does a bounded
amount of work on one of them, so that one solver is compiled, and a plain call can be interrupted.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgraph._core.numerics.linalg import outer, sum_groups, worst
from jaxgraph._core.types import Array, Number, record, static
from jaxgraph.solvers.nodewise.mixed_design import Columns, Design
from jaxgraph.solvers.nodewise.thresholding import threshold

# The penalties on the path.
_POINTS = 12
# Fits before the last need only find the graph: to this share of the penalty, in so many steps.
_ROUGHNESS, _ROUGH_STEPS = 0.1, 40
# Each coefficient of an edge beyond its first costs this much, as in Akaike's criterion.
_LEVEL_COST = 2

_LASSO, _REFIT, _CHOICE, _PRUNING, _EDGES, _ONWARDS = range(6)
_PLAN = np.array([_REFIT, *[_LASSO, _REFIT] * _POINTS, _CHOICE, _PRUNING, _EDGES, _ONWARDS])


class _GroupLasso(NamedTuple):
    """The `Problem` with one penalty group for each pair of columns.

    Coefficients are (level, column, term), with the intercept as a last term.
    """

    columns: Columns
    penalty: Array  # (columns, columns), infinite where a predictor is ruled out
    linear: bool = False

    def gain(self, coefficients: Array, residual_covariance: Array) -> Array:
        return jnp.ones_like(residual_covariance[:1, :, :1])

    def shrink(self, values: Array, step: Number) -> Array:
        size, cut = sizes_of(self.columns, values), jnp.reshape(step, (-1, 1)) * self.penalty
        return values * _on_terms(self.columns, jnp.where(size > cut, 1 - cut / size, 0), 1)

    def unsolved(self, coefficients: Array, residual_covariance: Array) -> Array:
        size = sizes_of(self.columns, coefficients)
        ratio = _on_terms(self.columns, jnp.where(size > 0, self.penalty / size, 0), 0)
        gap = residual_covariance - coefficients * ratio
        slopes = (sizes_of(self.columns, gap) - jnp.where(size > 0, 0, self.penalty)).max(1)
        return jnp.maximum(slopes, jnp.abs(gap[..., -1]).max(0))[None, :, None]


def sizes_of(columns: Columns, coefficients: Array) -> Array:
    """(columns, columns) the norm of each group. A row is a response."""
    return jnp.sqrt(sum_groups(coefficients**2)[0, :, :-1] @ columns.members.T)


def by_term(columns: Columns, coefficients: Array) -> Array:
    """The coefficients with a row for each term."""
    return coefficients[columns.level, columns.owner]


def _on_terms(columns: Columns, values: Array, intercept: float) -> Array:
    return jnp.pad(values[:, columns.owner], ((0, 0), (0, 1)), constant_values=intercept)


class Search(NamedTuple):
    """The state of a fit between two calls of `turn`."""

    going: Array
    stage: Array  # the place in the plan of the next turn
    fit: Array  # the last solution
    previous: Array  # on the path, the one before it
    penalties: Array  # (columns, columns) of the last problem
    deviance: Array  # of the last solution
    graphs: Array  # (points, columns, columns) along the path
    misfits: Array  # (2, points, columns) of the lassos and of their refits
    chosen: Array  # each column's penalty
    residual: Array
    iterations: Array


@record
class MixedLasso:
    """The regressions of p columns. Any further columns are covariates, with no penalty."""

    design: Design
    p: int = static()
    rule: str = static()
    penalty: Array | None
    gamma: Number
    tol: Number
    max_iter: Number

    @property
    def _pairs(self) -> Array:
        nodes = jnp.arange(len(self.design.freedom)) < self.p
        return jnp.outer(nodes, nodes) & ~jnp.eye(len(nodes), dtype=bool)

    @property
    def _lowest(self) -> Array:
        """The path's last penalty.

        The BIC accepts an edge only above about √(log n / n), but correlated predictors mask each
        other until the penalty is lower.
        """
        return 0.4 * jnp.sqrt(jnp.log(self.design.n) / self.design.n)

    @property
    def _weights(self) -> Array:
        """Where there is no edge, the norm of a group's gradient is about this over √n."""
        return jnp.sqrt(outer(self.design.freedom) * self.design.inflation)

    @property
    def units(self) -> Array:
        """The factor that makes a binary column's penalty that of the usual logistic lasso."""
        columns, mean = self.design.columns, self.design.mean
        variance = columns.members @ (mean * (1 - mean))[:, 0] / (1 + columns.are("nominal"))
        return jnp.sqrt(jnp.where(columns.are("binary", "nominal") & (variance > 0), variance, 1))

    def _with_covariates(self, penalties: Array) -> Array:
        nodes = jnp.arange(len(penalties)) < self.p
        return jnp.where(self._pairs, penalties, jnp.where(jnp.outer(nodes, ~nodes), 0, jnp.inf))

    def _descent(self, coefficients: Array) -> Array:
        columns = self.design.columns
        found = self.design.descent(by_term(columns, coefficients))
        return jnp.zeros_like(coefficients).at[columns.level, columns.owner].set(found)

    def begin(self) -> tuple[Search, Array, Array]:
        """The search before its first turn, the penalties of its path, and the null deviances."""
        design, count = self.design, len(self.design.freedom)
        shape = max(design.columns.widths), count, len(design.scores)
        zero = jnp.zeros_like(design.n, shape=shape)
        first = sizes_of(design.columns, self._descent(zero)) / self._weights * self._pairs
        highest = jnp.maximum(1.001 * first.max(1), self._lowest)
        along = jnp.linspace(0, 1, _POINTS + 1, dtype=zero.dtype)[:, None]
        path = highest * (self._lowest / highest) ** along
        null = design.deviance(by_term(design.columns, zero), design.shares)
        stage, chosen = 0, highest
        if self.penalty is not None:
            given = jnp.pad(jnp.broadcast_to(self.penalty, self.p), (0, count - self.p))
            stage, chosen = len(_PLAN) - 1, given / self.units
        steps = jnp.zeros_like(design.n, jnp.int32)
        state = Search(
            going=steps == 0,
            stage=steps + stage,
            fit=zero,
            previous=zero,
            penalties=self._with_covariates(chosen[:, None] * self._weights),
            deviance=null,
            graphs=jnp.zeros_like(first, bool, shape=(len(path), count, count)),
            misfits=jnp.stack([0 * path] * 2),
            chosen=chosen,
            residual=jnp.inf + design.n,
            iterations=steps,
        )
        return state, path, null

    def _choose(self, state: Search) -> tuple[Array, Array]:
        """Each column's best point by the extended BIC, and the cost of an edge there.

        Scoring the refits finds isolated edges of either sign. Scoring the lassos finds many small
        edges that matter only together, as in a questionnaire's scale. The denser graph is taken.
        """
        design, n = self.design, self.design.n
        edges, terms = ((state.graphs * x).sum(2) for x in (design.inflation, self._weights**2))
        # Any of p columns may find a neighbour by chance, so the first must beat the best of p.
        misfits = state.misfits.at[0, 0].set(state.misfits[1, 0])
        scores = (n * misfits + _LEVEL_COST * (terms - edges)).at[:, 0].add(-2 * np.log(self.p))
        usual = jnp.log(n) + 2 * self.gamma * np.log(max(self.p - 1, 1))

        def improve(_: Array, last: tuple[Array, Array]) -> tuple[Array, Array]:
            best = (scores + last[1] * edges).argmin(1).max(0)
            # Estimate the prior odds against an edge from the density of the graph.
            count = state.graphs[best, np.arange(len(best))].sum(dtype=n.dtype)
            # The 16 extra pairs with no edge matter only in a tiny table.
            odds = jnp.log((self.p * (self.p - 1) + 16) / (count + 1) - 1)
            return best, jnp.minimum(jnp.log(n) + 2 * odds, usual).clip(_LEVEL_COST)

        start = scores[0].argmin(0), usual
        return lax.fori_loop(0, 4, improve, start)  # type: ignore[no-any-return]

    def _garrote(self, sizes: Array, unexplained: Array, cost: Array) -> Array:
        """Penalties that drop a group just if its Wald statistic is under a critical value.

        This is Breiman's (1995) garrote. A lasso joins two effects of a cause that it shrinks, and
        the refit shows that. But where the typical edge is barely detectable, or most pairs have
        one, the critical value is lower.
        """
        design, graph = self.design, (sizes > 0) & self._pairs
        levels = design.columns.are("binary", "nominal")
        by_family = jnp.where(levels, unexplained, 1 / unexplained)[:, None]
        information = design.n / design.inflation * unexplained * by_family
        typical = (graph * sizes * jnp.sqrt(information)).sum() / jnp.maximum(graph.sum(), 1)
        # Pruning begins where the mean edge is 3.5 standard errors, and is in full from 5.5.
        critical = ((typical - 3.5) / 2).clip(0, 1)
        critical *= 1 - graph.sum(dtype=critical.dtype) / max(self.p * (self.p - 1), 1)
        critical *= (cost + _LEVEL_COST * (outer(design.freedom) - 1)) * design.inflation
        return critical * jnp.where(levels, 1, unexplained)[:, None] / (design.n * sizes + 1e-30)

    def turn(self, state: Search, path: Array, null: Array) -> Search:
        """Set up the next problem in the plan, and take a bounded number of steps on it."""
        design, columns, lowest = self.design, self.design.columns, self._lowest
        kind, point = jnp.asarray(_PLAN)[state.stage], (state.stage + 1) // 2
        sizes = sizes_of(columns, state.fit)
        graph, rough = (sizes > 0) & self._pairs, jnp.full_like(null, 3 * _ROUGHNESS * lowest)

        def refit(graph: Array) -> Array:
            # A refit keeps a little penalty, so that it exists under separation.
            return jnp.where(graph, 0.03 * lowest * self._weights, jnp.inf)

        # Each gives the penalties, the start, the tolerances and the columns' own penalties.
        def lasso() -> tuple[Array, ...]:
            own = path[point]
            return own[:, None] * self._weights, state.previous, _ROUGHNESS * own, state.chosen

        def refit_lasso() -> tuple[Array, ...]:
            return refit(graph), state.previous, rough, state.chosen

        def choice() -> tuple[Array, ...]:
            (best, cost), nodes = self._choose(state), jnp.arange(len(null))
            garrote = jnp.maximum(self._garrote(sizes, state.deviance / null, cost), refit(graph))
            penalties = jnp.where(kind == _CHOICE, refit(state.graphs[best, nodes]), garrote)
            return penalties, state.fit, rough / 3, path[best, nodes]

        def edges() -> tuple[Array, ...]:
            kept = graph | graph.T if self.rule == "or" else graph & graph.T
            return refit(kept), state.fit, 0 * rough + 0.9 * self.tol, state.chosen

        def onwards() -> tuple[Array, ...]:
            return state.penalties, state.fit, 0 * rough + 0.9 * self.tol, state.chosen

        ways = [lasso, refit_lasso, choice, edges, onwards]
        way = jnp.asarray([0, 1, 2, 2, 3, 4])[kind]  # `choice` also sets up the pruning
        penalties, start, tol, chosen = lax.switch(way, ways) if self.penalty is None else onwards()
        problem, last = _GroupLasso(columns, self._with_covariates(penalties)), kind >= _EDGES
        start *= _on_terms(columns, jnp.isfinite(problem.penalty), 1)
        # A turn takes about 2³⁴ multiplications.
        most = max(2**34 // (2 * design.scores.size * len(design.scores)), _ROUGH_STEPS)
        budget = jnp.where(
            last, jnp.minimum(self.max_iter - state.iterations, min(most, 2**30)), _ROUGH_STEPS
        )
        # The last refit has a ridge worth 4 rows, without which separation makes it slow.
        ridge = last * (self.penalty is None) * 4 / design.n
        ridge *= _on_terms(columns, self._pairs.astype(ridge.dtype), 0)

        def descent(coefficients: Array) -> Array:
            return self._descent(coefficients) - ridge * coefficients

        fit, steps = threshold(
            problem, descent, start, descent(start), tol=tol[:, None], max_iter=budget
        )
        deviance = design.deviance(by_term(columns, fit), design.shares)
        residual = lax.cond(
            last, lambda: worst(problem.unsolved(fit, descent(fit))), lambda: state.residual
        )
        place = jnp.where(kind <= _REFIT, point, len(path))
        iterations = state.iterations + last * jnp.maximum(steps, 1)
        unsolved = (residual > self.tol) & (iterations < self.max_iter) & jnp.isfinite(residual)
        return Search(
            going=~last | unsolved,
            stage=jnp.minimum(state.stage + 1, len(_PLAN) - 1),
            fit=fit,
            previous=state.fit,
            penalties=problem.penalty,
            deviance=deviance,
            graphs=state.graphs.at[place].set(graph, mode="drop"),
            misfits=state.misfits.at[kind, place].set(design.misfit(deviance, null), mode="drop"),
            chosen=chosen,
            residual=residual,
            iterations=iterations,
        )
