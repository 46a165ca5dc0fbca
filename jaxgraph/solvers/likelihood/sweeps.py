"""Block ascent on the dual of a penalised likelihood, one column at a time, on a CPU.

This is the scheme of Friedman, Hastie and Tibshirani (2008), with five changes. It takes k groups.
Columns come in a random order. Each is solved only to a share of the last sweep's error, and is
moved a little past its answer. And the covariance need only be near the feasible set, and is kept
positive definite, so that a warm start or a rough column does not derail it.

Let W be the covariance fitted to the other variables, d the column's diagonal entry and −x the
rest of it. Up to a constant the objective is then

    Σ_t w_t·(s_jj·d − log d − 2 sᵀx + xᵀW x / d) + 2·penalty(x),

which is convex in (x, d), and for a given d is a lasso-like regression with slopes x / d.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxgraph._core.kernel import (
    across_groups,
    as_one_kernel,
    draw,
    finish_reads,
    read,
    repeat,
    write,
)
from jaxgraph._core.numerics.coordinates import Slopes, WorkingSet, group_excess, regress
from jaxgraph._core.numerics.driver import Progress, begin, iterate, only_if
from jaxgraph._core.numerics.linalg import (
    average_with_transpose,
    count_of,
    diagonal,
    group_norm,
    inverse_diagonal,
    with_diagonal,
)
from jaxgraph._core.numerics.prox import shrink
from jaxgraph._core.status import judge
from jaxgraph._core.target import never_batched
from jaxgraph._core.types import Array
from jaxgraph.solvers.likelihood.penalties import BuiltInPenalty, FusedPenalty, SparseGroupPenalty
from jaxgraph.solvers.likelihood.problem import Best, Likelihood, LikelihoodSolution, Limits

Kind = TypeVar("Kind", SparseGroupPenalty, FusedPenalty)
# The first sweeps, which choose the edges, are shuffled and do not overshoot. Only they visit the
# variables that can have no edge.
_SHUFFLED_SWEEPS = 2
# A visit leaves at least this share of a variable's conditional variance, if need be by raising
# its variance for a while. That is what keeps the covariance positive definite.
_LEAST_KEPT = 0.2


@dataclass(frozen=True)
class _Column(Generic[Kind]):
    matrix: Array
    cross: Array
    node: Array
    penalty: Kind  # with one weight for each predictor
    ceiling: Array  # (k,) on d, since the objective can be unbounded while W is far from the answer

    def _penalty_on(self, predictor: Array) -> Kind:
        return jax.tree.map(lambda row: read(row, predictor), self.penalty)  # type: ignore[no-any-return]

    def _entries(self, slopes: Slopes, predictor: Array) -> list[Array]:
        return [read(x, predictor) for x in (slopes.values, self.cross, slopes.residual_covariance)]

    def prox(self, predictor: Array, values: Array, step: Array) -> Array:
        return self._penalty_on(predictor).prox(values, step)


class GroupColumn(_Column[SparseGroupPenalty]):
    """A column under the ℓ1 and group penalties."""

    def excess(self, descent: Array) -> Array:
        group = jnp.zeros((), descent.dtype) if self.penalty.group is None else self.penalty.group
        return group_excess(shrink(descent, self.penalty.sparsity), group)

    def rescale(self, slopes: Slopes, chosen: WorkingSet) -> Slopes:
        """Multiply each group's x and d by the c that minimises −w·log c + linear·c + square·c².

        That bounds the objective, since ‖x‖ ≤ (‖x‖² / r + r) / 2 with equality at ‖x‖ = r.
        """
        values, _, diagonal, weights = slopes
        if len(weights) == 1:  # the slopes of one group do not depend on d
            return slopes

        def terms(predictor: Array) -> Array:
            penalty = self._penalty_on(predictor)
            x, cross, rest = self._entries(slopes, predictor)
            norm = group_norm(x)[0]
            pull = 0 if penalty.group is None else penalty.group / jnp.where(norm > 0, norm, 1)
            linear = 2 * penalty.sparsity * jnp.abs(x) - weights * x * (cross + rest)
            return jnp.stack([linear, pull * x**2])

        linear, square = chosen.total(terms)
        linear += weights * read(self.cross, self.node) * diagonal
        root = jnp.sqrt(linear**2 + 8 * square * weights)
        factor = jnp.where(
            linear > 0, 2 * weights / (linear + root), (root - linear) / (4 * square)
        )
        factor = jnp.where(factor * diagonal < self.ceiling, factor, self.ceiling / diagonal)
        return slopes._replace(values=values * factor[:, None], divisor=diagonal * factor)


class FusedColumn(_Column[FusedPenalty]):
    """A column under the ℓ1 and fusion penalties."""

    def excess(self, descent: Array) -> Array:
        moved = self.penalty.prox(descent, jnp.ones((), descent.dtype))
        return across_groups(jnp.maximum, jnp.abs(moved))

    def rescale(self, slopes: Slopes, chosen: WorkingSet) -> Slopes:
        """Minimise over each d, and then over one multiple of all x and d. Ties survive both."""
        values, residual_covariance, diagonal, weights = slopes

        def terms(predictor: Array) -> Array:
            x, cross, rest = self._entries(slopes, predictor)
            return x * jnp.stack([cross, cross - rest, self._penalty_on(predictor).slope(x)])

        matched, explained, penalty = chosen.total(terms)
        own, square = read(self.cross, self.node), jnp.maximum(explained * diagonal, 0)
        best = jnp.minimum((1 + jnp.sqrt(1 + 4 * own * square)) / (2 * own), self.ceiling)
        linear = (weights * (own * best - 2 * matched + square / best) + 2 * penalty).sum()
        factor = 1 / jnp.maximum(linear / weights.sum(), (best / self.ceiling).max())
        residual_covariance = (
            self.cross - (self.cross - residual_covariance) * (diagonal / best)[:, None]
        )
        return Slopes(values * factor, residual_covariance, best * factor, weights)


class Sweeps(NamedTuple):
    """The state of the block ascent."""

    fitted: Array  # (k, p, p) the covariance
    rows: Array  # (k, p, p) of the precision, each from its last visit, so not quite symmetric
    error: Array  # the largest violation that a column had when the last sweep reached it
    seed: Array
    done: Array  # sweeps so far
    effort: Array  # coordinate steps in the last sweep, over p²
    switch_solver: Array  # whether dual ascent would be quicker from here

    @classmethod
    def start(cls, fitted: Array, precision: Array) -> "Sweeps":
        """From a positive definite covariance, and a precision near its inverse."""
        zero = jnp.zeros_like(fitted[0, 0, 0])
        count = zero.astype(jnp.int32)
        seed = count.astype(jnp.uint32)
        # The first sweep is as if an error of 0.1 had gone before.
        return cls(fitted, precision, zero + 0.1, seed, count, zero, zero > 0)


def sweep(
    problem: Likelihood, state: Sweeps, *, tol: Array, max_sweeps: Array, persist: bool = False
) -> Sweeps:
    """Sweep until the error is within `tol`: at least once, unless `max_sweeps` is zero.

    Unless told to `persist`, stop also when dual ascent would be quicker.
    """
    square = state.rows.shape[1:]
    penalty = jax.tree.map(
        lambda weight: jnp.broadcast_to(weight, jnp.broadcast_shapes(jnp.shape(weight), square)),
        problem.penalty,
    )
    # The diagonal is positive, so a penalty on it acts as an addition to the variances.
    ridge = jax.tree.map(diagonal, penalty).slope(diagonal(state.rows))
    variances = diagonal(problem.covariance) + ridge / problem.weights[:, None]
    # At the optimum, a variable whose every covariance is within the penalty has no edge.
    gradient = problem.weights[:, None, None] * with_diagonal(problem.covariance, 0)
    linked = (problem.penalty.prox(gradient, jnp.ones((), gradient.dtype)) != 0).any((0, 2))
    problem = problem._replace(penalty=penalty, mesh=None)
    run = never_batched(partial(_sweep, persist))
    return run(problem, state, variances, linked, tol, max_sweeps)


def _on_diagonal(matrices: Array, values: Array, j: Array) -> Array:
    return lax.dynamic_update_slice(matrices, values[:, None, None], (0 * j, j, j))


def _sweep(
    persist: bool,
    problem: Likelihood,
    state: Sweeps,
    variances: Array,
    linked: Array,
    tol: Array,
    max_sweeps: Array,
) -> Sweeps:
    covariance, weights, penalty = problem[:3]
    k, p, _ = covariance.shape
    column_type: Any = FusedColumn if isinstance(penalty, FusedPenalty) else GroupColumn
    # Padding is optimal from the start. Leaving it out keeps the order of the visits as it was.
    count, first = count_of(problem.size, p, jnp.uint32), state.done

    def update(state: Sweeps, j: Array, last_error: Array) -> Sweeps:
        def read_rows() -> tuple[Array, Array, Array, BuiltInPenalty]:
            row = read(state.rows, j, 1)
            weights = jax.tree.map(lambda matrix: read(matrix, j, -2), penalty)
            return read(row, j), -row, read(covariance, j, 1), weights

        old_diagonal, values, cross, row_penalty = finish_reads(read_rows)
        values, cross = write(values, 0 * old_diagonal, j), write(cross, read(variances, j), j)
        column = column_type(state.fitted, cross, j, row_penalty, old_diagonal / _LEAST_KEPT)
        # Solve to a share of the last sweep's error. From 0.03 to 0.1 the time is the same.
        tol = 0.05 * last_error + jnp.finfo(covariance.dtype).eps
        # The next visit takes up whatever 50 passes leave.
        fit = regress(column, values, old_diagonal, weights, state.seed, tol=tol, max_sweeps=50)
        values, residual_covariance, divisor, _ = fit.slopes
        image = cross - residual_covariance
        explained = fit.chosen.total(lambda i: read(values, i) * read(image, i)) / divisor

        def close() -> tuple[Array, Array, Array, Array, Array]:
            wanted = read(cross, j) - explained
            kept = jnp.maximum(wanted, _LEAST_KEPT / old_diagonal)
            # Across groups the diagonals are unknowns of the regression, and must agree in the end.
            new_diagonal = 1 / kept if k == 1 else divisor
            row = -values * (new_diagonal / divisor)[:, None] if k == 1 else -values
            error = jnp.maximum(fit.first_error, jnp.abs(1 / new_diagonal - wanted).max())
            # Moving 35% past the answer, in a fixed order, halves the sweeps on hard problems and
            # costs easy ones nothing. It is safe once the error is small beside the conditional
            # variance.
            safe = (last_error * old_diagonal.max() < 0.3) & (state.done > _SHUFFLED_SWEEPS)
            beyond = jnp.where(safe, 0.35, 0) * (image - read(state.fitted, j, 1))
            return image + beyond, explained + kept, row, new_diagonal, error

        fitted_row, variance, row, new_diagonal, error = finish_reads(close)
        fitted = _on_diagonal(
            write(write(state.fitted, fitted_row, j, 1), fitted_row, j, 2), variance, j
        )
        error = jnp.maximum(state.error, error)
        effort = state.effort + fit.steps.astype(error.dtype) / count.astype(error.dtype) ** 2
        rows = _on_diagonal(write(state.rows, row, j, 1), new_diagonal, j)
        return state._replace(fitted=fitted, rows=rows, error=error, seed=fit.seed, effort=effort)

    def one_sweep(carry: tuple[Sweeps, Array, Array]) -> tuple[Sweeps, Array, Array]:
        last, order, due = carry
        early = last.done - first < _SHUFFLED_SWEEPS

        def visit(done: Array, carry: tuple[Sweeps, Array]) -> tuple[Sweeps, Array]:
            state, order = carry
            j, order, seed = draw(order, state.seed, done, jnp.where(early, count, done + 1))
            return update(state._replace(seed=seed), j, last.error), order

        def keep_linked(place: Array, kept: tuple[Array, Array]) -> tuple[Array, Array]:
            j = finish_reads(lambda: read(kept[0], place))
            return write(kept[0], j, kept[1]), kept[1] + read(linked, j)

        zero = jnp.zeros_like(last.error)
        fresh = last._replace(error=zero, done=last.done + 1, effort=zero)
        new, order = repeat(due, visit, (fresh, order))
        order, due = only_if(
            new.done - first == _SHUFFLED_SWEEPS,
            lambda kept: repeat(count, keep_linked, (kept[0], 0 * count)),
            (order, due),
        )
        # A sweep of 15p² steps costs about four rounds of dual ascent, which gain more. The first
        # sweeps, which choose the edges, are no guide to that.
        slow = (new.effort > 15) & (new.done > _SHUFFLED_SWEEPS)
        # Dual ascent also wins past 100 sweeps, of which a sparse one counts only as its effort.
        slow |= new.done * jnp.minimum(new.effort, 1) > 100
        # With few variables, the slowest sweeps are over before dual ascent could be compiled.
        return new._replace(switch_solver=slow & (count >= 48)), order, due

    def unfinished(carry: tuple[Sweeps, Array, Array]) -> Array:
        done = carry[0].done - state.done
        going = (carry[0].error > tol) & (persist | ~carry[0].switch_solver)
        return (going | (done == 0)) & (done < max_sweeps)

    order = jnp.arange(p, dtype=jnp.uint32) + 0 * state.seed
    return as_one_kernel(
        lambda: lax.while_loop(unfinished, one_sweep, (state, order, count + 0 * state.seed))[0]
    )


class _Round(NamedTuple):
    best: Best
    sweeps: Sweeps
    sweep_tol: Array
    unseen: Array  # whether a warm start is still to be evaluated
    stalled: Array


def by_columns(problem: Likelihood, start: Array | None, limits: Limits) -> LikelihoodSolution:
    """Alternate sweeps and certificates, from `start` or from the empty graph.

    A round that fails to halve its error has stalled, which counts as running out of steps.
    """
    tol, aim, max_iter = limits

    def advance(old: _Round, budget: Array) -> Progress[_Round]:
        most = jnp.where(old.unseen, 0, jnp.minimum(40, budget))  # real data need 10 to 40 in all
        sweeps = sweep(problem, old.sweeps, tol=old.sweep_tol, max_sweeps=most)
        point = problem.at(average_with_transpose(sweeps.rows))
        residual, error = problem.residual(point, tol), sweeps.error
        best = old.best._replace(ceiling=jnp.where(old.unseen, point.objective, old.best.ceiling))
        best = best.after_round(point, residual, problem.no_worse(point, best.ceiling), tol)
        gained = (error <= old.sweep_tol) | (2 * error < old.sweeps.error)
        gained = jnp.where(old.sweep_tol > 0, gained, 2 * residual < old.best.residual)
        stalled = ~(gained & ~sweeps.switch_solver | old.unseen) | (point.linear < 0)
        # A dominant factor magnifies the sweeps' error, by about as much next time as this time.
        wanted = error * jnp.clip(aim / residual / 2, 0.01, 0.5)
        # Sweeps cannot see an error of a few roundings. They may still gain, so from there on
        # rounds have their full length, and the certificate judges them.
        wanted = jnp.where(wanted > 4 * jnp.finfo(error.dtype).eps, wanted, 0)

        def at_inverse_of_start(sweeps: Sweeps) -> Sweeps:
            fitted = problem.nearly_feasible(problem.inverse_at(point))
            return sweeps._replace(fitted=fitted, error=jnp.minimum(point.violation, sweeps.error))

        if start is not None:
            sweeps = only_if(old.unseen, at_inverse_of_start, sweeps)
        sweep_tol = jnp.where(old.unseen, old.sweep_tol, wanted)
        state = _Round(best, sweeps, sweep_tol, jnp.zeros_like(old.unseen), stalled)
        return Progress(state, best.residual, sweeps.done - old.sweeps.done)

    precision = inverse_diagonal(problem.covariance) if start is None else start
    blank, fitted = Best.unevaluated(precision), inverse_diagonal(precision)
    sweeps = Sweeps.start(problem.nearly_feasible(fitted) if start is None else fitted, precision)
    no = blank.residual < 0
    first = _Round(blank, sweeps, jnp.full_like(blank.residual, aim), no | (start is not None), no)
    state, residual, iterations = iterate(
        advance,
        begin(first, blank.residual),
        tol=aim,
        max_iter=max_iter,
        halt=lambda s: s.stalled | s.best.finished,
    )
    precision, descent, losses, *_ = state.best.point
    status = judge(residual, tol)
    return LikelihoodSolution(precision, losses, descent, residual, iterations, status)
