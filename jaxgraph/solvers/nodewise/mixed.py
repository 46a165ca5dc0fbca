"""The group lasso of each column on all the others, under the loss of its own kind.

Terms and linear predictors are scaled so that, with no edges, every loss has unit curvature and its
gradient is the terms' correlations. So one step and one penalty mean the same for every kind.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgraph.backend.types import Array, Number
from jaxgraph.numerics.driver import Progress, iterate, pick
from jaxgraph.numerics.linalg import outer, sum_groups, worst
from jaxgraph.solvers.nodewise._thresholding import threshold
from jaxgraph.solvers.nodewise.families import Columns

# The path has so many penalties, down to this multiple of √(log n / n). The BIC takes an edge only
# beyond about 1, but related predictors hide each other until the penalty is lower.
_POINTS, _LOWEST = 12, 0.4
# Fits on the path need only find the graph: to this share of the penalty, in so many steps.
_ROUGHNESS, _ROUGH_STEPS = 0.1, 40
# A refit keeps this share of the lowest penalty, so that it exists under separation.
_KEPT = 0.1
# Stands for the mean of a level that a resample lacks.
_RARE = 1e-6


class Design:
    """The rows. Coefficients are (level, column, term), with the intercept as a last term."""

    def __init__(self, columns: Columns, table: Array, shares: Array) -> None:
        """From a (columns, rows) table, and each row's weight in a mean."""
        self.columns, self.terms, self.shares = columns, columns.terms(table), shares
        self.mean = mean = (self.terms @ shares)[:, None]
        variance = ((self.terms - mean) ** 2 @ shares)[:, None]
        varies, nominal = variance > _RARE**1.5, columns.are("nominal")
        variance = jnp.where(nominal[columns.owner, None], mean, variance)
        self.spread = jnp.sqrt(jnp.where(varies, variance, jnp.inf))
        scores = jnp.vstack([(self.terms - mean) / self.spread, jnp.ones_like(shares)])
        self.scores = scores * (shares > 0)
        # The linear predictor with no edges, and the factor that gives the loss unit curvature.
        inside = jnp.where(varies, mean, mean.clip(_RARE, 1 - _RARE))
        self.baseline = columns.apply("link", inside)
        self.stretch = jnp.where(varies, self.spread / columns.apply("slope", inside), 0)
        self.freedom = jnp.maximum(columns.members @ varies[:, 0].astype(mean.dtype) - nominal, 1)

    def by_term(self, coefficients: Array) -> Array:
        """The coefficients with a row for each term."""
        return coefficients[self.columns.level, self.columns.owner]

    def predictor(self, coefficients: Array) -> Array:
        """The linear predictor of each term."""
        slopes = self.stretch * self.by_term(coefficients)
        return slopes.at[:, -1:].add(self.baseline) @ self.scores

    def leftover(self, coefficients: Array) -> Array:
        """The loss's direction of descent."""
        left = (self.terms - self.columns.apply("mean", self.predictor(coefficients))) * self.shares
        found = left @ self.scores.T / self.spread
        return jnp.zeros_like(coefficients).at[self.columns.level, self.columns.owner].set(found)

    def misfit(self, predictor: Array, shares: Array) -> Array:
        """Each column's −2 log-likelihood of a row, up to a constant.

        Continuous columns and counts have a dispersion of their own, which is profiled out.
        """
        columns = self.columns
        deviance = columns.deviance(self.terms, predictor, shares)
        null = columns.deviance(self.terms, self.baseline + 0 * shares, self.shares)
        precision = (
            columns.members @ jnp.where(self.stretch > 0, 1 / (self.spread * self.stretch), 0)[:, 0]
        )
        profiled = null * precision * jnp.log(jnp.maximum(deviance, _RARE * null + _RARE**2))
        return jnp.where(columns.are("continuous", "count"), profiled, deviance)


class _GroupLasso(NamedTuple):
    """The `Problem` with one penalty group for each pair of columns."""

    columns: Columns
    penalty: Array  # (columns, columns), infinite where a predictor is ruled out
    linear: bool = False

    def gain(self, coefficients: Array, leftover: Array) -> Array:
        return jnp.ones_like(leftover[:1, :, :1])

    def sizes(self, values: Array) -> Array:
        return jnp.sqrt(sum_groups(values**2)[0, :, :-1] @ self.columns.members.T)

    def on_terms(self, values: Array, intercept: float) -> Array:
        return jnp.pad(values[:, self.columns.owner], ((0, 0), (0, 1)), constant_values=intercept)

    def shrink(self, values: Array, step: Number) -> Array:
        size, cut = self.sizes(values), jnp.reshape(step, (-1, 1)) * self.penalty
        return values * self.on_terms(jnp.where(size > cut, 1 - cut / size, 0), 1)

    def unsolved(self, coefficients: Array, leftover: Array) -> Array:
        size = self.sizes(coefficients)
        gap = leftover - coefficients * self.on_terms(
            jnp.where(size > 0, self.penalty / size, 0), 0
        )
        slopes = (self.sizes(gap) - jnp.where(size > 0, 0, self.penalty)).max(1)
        return jnp.maximum(slopes, jnp.abs(gap[..., -1]).max(0))[None, :, None]


class MixedSolution(NamedTuple):
    """Each column's regression. A row is a response, and a column a predictor."""

    coefficients: Array  # (terms, terms), of the terms as they were given
    intercepts: Array
    sizes: Array  # (columns, columns) the norm of each group, standardised
    penalty: Array
    explained: Array
    residual: Array
    iterations: Array


def _by_extended_bic(
    design: Design, groups: Array, n: Array, gamma: Number, zero: Array
) -> tuple[Array, ...]:
    """Each column's best penalty, by a refit on each graph along its path, and its fit there."""
    everything, p = _GroupLasso(design.columns, groups), len(groups)
    cost = outer(design.freedom) * jnp.log(n) + 2 * gamma * np.log(max(p - 1, 1))
    lowest, first = _LOWEST * jnp.sqrt(jnp.log(n) / n), design.leftover(zero)
    highest = jnp.maximum(1.001 * (everything.sizes(first) / groups).max(1), lowest)

    def solve(penalty: Array, start: Array, tol: Array) -> Array:
        problem, left = _GroupLasso(design.columns, penalty), design.leftover(start)
        return threshold(problem, design.leftover, start, left, tol=tol, max_iter=_ROUGH_STEPS)[0]

    def step(state: tuple[Array, ...], along: Array) -> tuple[tuple[Array, ...], None]:
        fit, refit, least, chosen, best = state
        penalty = highest * (lowest / highest) ** along
        fit = solve(penalty[:, None] * groups, fit, _ROUGHNESS * penalty[:, None])
        graph = everything.sizes(fit) > 0
        refit = refit * everything.on_terms(graph, 1)
        refit = solve(jnp.where(graph, _KEPT * lowest * groups, jnp.inf), refit, lowest)
        score = n * design.misfit(design.predictor(refit), design.shares) + (graph * cost).sum(1)
        # For the same graph, the lower penalty shrinks less.
        better = (score < least) | (graph == (everything.sizes(best) > 0)).all(1)
        least, chosen = pick(better, (jnp.minimum(score, least), penalty), (least, chosen))
        return (fit, refit, least, chosen, pick(better[:, None], fit, best)), None

    # Any of p columns may find a neighbour by chance, so to have any it must beat the best of p.
    empty = n * design.misfit(design.predictor(zero), design.shares) - 2 * np.log(p)
    points = jnp.arange(1, _POINTS + 1, dtype=zero.dtype) / _POINTS
    start: tuple[Array, ...] = zero, zero, empty, highest, zero
    return lax.scan(step, start, points)[0][3:]


def mixed_lasso(
    design: Design,
    n: Array,
    penalty: Number | None,
    *,
    gamma: Number,
    tol: Number,
    max_iter: Number,
) -> MixedSolution:
    """Regress every column at its `penalty`, or else at the one with the best extended BIC."""
    columns, dtype = design.columns, design.scores.dtype
    groups = jnp.where(np.eye(len(columns.kinds)), jnp.inf, jnp.sqrt(outer(design.freedom)))
    start = jnp.zeros((max(columns.widths), len(groups), len(design.scores)), dtype)
    # In these units a binary column's penalty is that of the usual logistic lasso.
    variance = (
        columns.members @ (design.mean * (1 - design.mean))[:, 0] / (1 + columns.are("nominal"))
    )
    units = jnp.sqrt(jnp.where(columns.are("binary", "nominal") & (variance > 0), variance, 1))
    if penalty is None:
        chosen, start = _by_extended_bic(design, groups, n, gamma, start)
        penalty = chosen * units
    penalty = jnp.broadcast_to(penalty, units.shape)
    problem = _GroupLasso(
        columns, jnp.where(jnp.isinf(groups), jnp.inf, (penalty / units)[:, None] * groups)
    )

    def advance(state: tuple[Array, Array], budget: Array) -> Progress[tuple[Array, Array]]:
        fit, steps = threshold(problem, design.leftover, *state, tol=tol / 2, max_iter=budget)
        state = fit, design.leftover(fit)
        return Progress(state, worst(problem.unsolved(*state)), steps)

    begun = Progress((start, design.leftover(start)), jnp.array(jnp.inf, dtype), jnp.int32(0))
    (fit, _), residual, steps = iterate(advance, begun, tol=tol, max_iter=max_iter)
    natural = design.stretch * design.by_term(fit)
    slopes = natural[:, :-1] / design.spread.T
    intercepts = (design.baseline + natural[:, -1:] - slopes @ design.mean)[:, 0]
    left, null = (
        columns.deviance(design.terms, design.predictor(x), design.shares) for x in (fit, 0 * fit)
    )
    return MixedSolution(
        slopes, intercepts, problem.sizes(fit), penalty, 1 - left / null, residual, steps
    )
