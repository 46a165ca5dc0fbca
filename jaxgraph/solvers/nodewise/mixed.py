"""The group lasso of each column on all the others, under the loss of its own kind.

With no penalty given, a fit is a run of such problems: a path of lassos, each followed by a refit
on its graph; a refit on the best graph; a pruning; and a refit on the edges. They are solved in
turns of bounded work, so that one solver is compiled, and a plain call can be interrupted.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgraph._core.numerics.linalg import outer, sum_groups, worst
from jaxgraph._core.types import Array, Number, record, static
from jaxgraph.solvers.nodewise.mixed_design import Columns, Design
from jaxgraph.solvers.nodewise.thresholding import threshold

# The path has so many penalties, down to this multiple of √(log n / n). An edge pays for itself
# only beyond about 1, but related predictors hide each other until the penalty is lower.
_POINTS, _LOWEST = 12, 0.4
# Fits before the last need only find the graph: to this share of the penalty, in so many steps.
_ROUGHNESS, _ROUGH_STEPS = 0.1, 40
# A refit keeps this share of the lowest penalty, so that it exists under separation.
_KEPT = 0.03
# The last also has a ridge worth so many rows, without which separation makes it slow.
_PRIOR_ROWS = 4
# A turn takes about so many multiplications.
_TURN = 2**34
# The density of the graph is estimated in so many rounds. It counts so many more pairs with no
# edge, which matters only in a tiny table.
_PRIOR_ROUNDS, _EMPTY_PAIRS = 4, 16
# Each coefficient of an edge beyond its first costs this much, as in Akaike's criterion.
_LEVEL_COST = 2
# The mean edge's size, in standard errors, at which pruning begins and at which it is full.
_FAINT, _PLAIN = 3.5, 5.5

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
        pull = _on_terms(self.columns, jnp.where(size > 0, self.penalty / size, 0), 0)
        gap = residual_covariance - coefficients * pull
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
    """Where a fit stands between two turns."""

    going: Array
    stage: Array  # the place in the plan of the next turn
    fit: Array  # the last solution
    other: Array  # on the path, the one before it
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
        return _LOWEST * jnp.sqrt(jnp.log(self.design.n) / self.design.n)

    @property
    def _weights(self) -> Array:
        """A group's gradient by chance is about this, over √n."""
        return jnp.sqrt(outer(self.design.freedom) * self.design.thinned)

    @property
    def units(self) -> Array:
        """In these a binary column's penalty is that of the usual logistic lasso."""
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
        zero = jnp.zeros_like(
            design.n, shape=(max(design.columns.widths), count, len(design.scores))
        )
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
        penalties = self._with_covariates(chosen[:, None] * self._weights)
        graphs = jnp.zeros_like(first, bool, shape=(len(path), count, count))
        state = (
            steps == 0,
            steps + stage,
            zero,
            zero,
            penalties,
            null,
            graphs,
            jnp.stack([0 * path] * 2),
            chosen,
        )
        return Search(*state, jnp.inf + design.n, steps), path, null

    def _choose(self, state: Search) -> tuple[Array, Array]:
        """Each column's best point by the extended BIC, and the cost of an edge there.

        The refits' score finds edges of either sign that stand alone. The lassos' own finds the
        many small ones of a scale, which only tell together. The denser of the two is taken.
        """
        design, n = self.design, self.design.n
        edges, terms = ((state.graphs * x).sum(2) for x in (design.thinned, self._weights**2))
        # Any of p columns may find a neighbour by chance, so the first must beat the best of p.
        misfits = state.misfits.at[0, 0].set(state.misfits[1, 0])
        scores = (n * misfits + _LEVEL_COST * (terms - edges)).at[:, 0].add(-2 * np.log(self.p))
        usual = jnp.log(n) + 2 * self.gamma * np.log(max(self.p - 1, 1))

        def improve(_: Array, last: tuple[Array, Array]) -> tuple[Array, Array]:
            best = (scores + last[1] * edges).argmin(1).max(0)
            # Where edges are common, the odds against one are shorter than the usual prior's.
            count = state.graphs[best, np.arange(len(best))].sum(dtype=n.dtype)
            odds = jnp.log((self.p * (self.p - 1) + _EMPTY_PAIRS) / (count + 1) - 1)
            return best, jnp.minimum(jnp.log(n) + 2 * odds, usual).clip(_LEVEL_COST)

        start = scores[0].argmin(0), usual
        return lax.fori_loop(0, _PRIOR_ROUNDS, improve, start)  # type: ignore[no-any-return]

    def _garrote(self, sizes: Array, left: Array, cost: Array) -> Array:
        """Penalties that drop a group just if its Wald statistic is under a bar (Breiman 1995).

        A lasso joins two effects of a cause that it shrinks, and the refit shows that. But where
        the typical edge is barely detectable, or most pairs have one, the bar is lower.
        """
        design, graph = self.design, (sizes > 0) & self._pairs
        levels = design.columns.are("binary", "nominal")
        information = design.n / design.thinned * left * jnp.where(levels, left, 1 / left)[:, None]
        typical = (graph * sizes * jnp.sqrt(information)).sum() / jnp.maximum(graph.sum(), 1)
        bar = ((typical - _FAINT) / (_PLAIN - _FAINT)).clip(0, 1)
        bar *= 1 - graph.sum(dtype=bar.dtype) / max(self.p * (self.p - 1), 1)
        bar *= (cost + _LEVEL_COST * (outer(design.freedom) - 1)) * design.thinned
        return bar * jnp.where(levels, 1, left)[:, None] / (design.n * sizes + 1e-30)

    def turn(self, state: Search, path: Array, null: Array) -> Search:
        """Set up the next problem, and work at it."""
        design, columns, lowest = self.design, self.design.columns, self._lowest
        kind, point = jnp.asarray(_PLAN)[state.stage], (state.stage + 1) // 2
        sizes = sizes_of(columns, state.fit)
        graph, rough = (sizes > 0) & self._pairs, jnp.full_like(null, 3 * _ROUGHNESS * lowest)

        def refit(graph: Array) -> Array:
            return jnp.where(graph, _KEPT * lowest * self._weights, jnp.inf)

        # Each gives the penalties, the start, the tolerances and the columns' own penalties.
        def lasso() -> tuple[Array, ...]:
            own = path[point]
            return own[:, None] * self._weights, state.other, _ROUGHNESS * own, state.chosen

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

        ways = [
            lasso,
            lambda: (refit(graph), state.other, rough, state.chosen),
            choice,
            edges,
            onwards,
        ]
        way = jnp.asarray([0, 1, 2, 2, 3, 4])[kind]
        penalties, start, tol, chosen = lax.switch(way, ways) if self.penalty is None else onwards()
        problem, last = _GroupLasso(columns, self._with_covariates(penalties)), kind >= _EDGES
        start *= _on_terms(columns, jnp.isfinite(problem.penalty), 1)
        most = max(_TURN // (2 * design.scores.size * len(design.scores)), _ROUGH_STEPS)
        budget = jnp.where(
            last, jnp.minimum(self.max_iter - state.iterations, min(most, 2**30)), _ROUGH_STEPS
        )
        ridge = last * (self.penalty is None) * _PRIOR_ROWS / design.n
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
        return Search(
            going=~last
            | ((residual > self.tol) & (iterations < self.max_iter) & jnp.isfinite(residual)),
            stage=jnp.minimum(state.stage + 1, len(_PLAN) - 1),
            fit=fit,
            other=state.fit,
            penalties=problem.penalty,
            deviance=deviance,
            graphs=state.graphs.at[place].set(graph, mode="drop"),
            misfits=state.misfits.at[kind, place].set(design.misfit(deviance, null), mode="drop"),
            chosen=chosen,
            residual=residual,
            iterations=iterations,
        )
