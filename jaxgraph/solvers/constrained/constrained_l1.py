"""Constrained ℓ1 minimisation for the columns of k precision matrices: MPE, and CLIME at k = 1."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh

from jaxgraph._core.blocks import FREE_PRODUCT, block_size, in_turn_on_cpu, map_blocks
from jaxgraph._core.deferred import jit
from jaxgraph._core.numerics.arguments import as_given, as_groups, like, per_group
from jaxgraph._core.numerics.derivatives import differentiate_as
from jaxgraph._core.numerics.driver import Progress, iterate, only_if, pick
from jaxgraph._core.numerics.linalg import diagonal, inner, outer, worst
from jaxgraph._core.numerics.prox import shrink
from jaxgraph._core.sharding import split_over
from jaxgraph._core.status import Status, first_failure, flag, judge
from jaxgraph._core.target import CPU, Budget, by_platform, within_budget
from jaxgraph._core.types import Array, Number, Route, exportable
from jaxgraph.solvers.constrained.columns import (
    Certificate,
    Columns,
    Constraint,
    Operator,
    PrimalDual,
    as_bounds,
)
from jaxgraph.solvers.constrained.lockstep import pivot_together
from jaxgraph.solvers.constrained.simplex import MOST_PIVOTS, RATIO_SLACK, pivot_columns
from jaxgraph.solvers.constrained.splitting import (
    FAR_FROM_OPTIMAL,
    STEPS_PER_CHECK,
    Iterate,
    advance,
    fresh,
    solve_in_turn,
)

Warm = tuple[tuple[Array, Array], Array, Array]

# The steps for which a column on a working set may stay far from optimal: before a first try at
# proving it infeasible, and before a second.
_PATIENCE = 200, 12_000


@exportable
class ConstrainedSolution(NamedTuple):
    """m columns in k groups, each with its own certificate."""

    coefficients: Array  # (k, m, p)
    violation: Array  # (m,) by how much the constraint is exceeded, relative to the penalty
    gap: Array  # (m,) the relative duality gap
    residual: Array  # the largest of both
    iterations: Array
    status: Array
    warm: Warm  # opaque


def suits_working_sets(k: int, p: int) -> bool:
    """Whether a CPU solves k groups of p variables on working sets."""
    # With fewer variables, working sets save some 0.1 s a fit and take seconds to compile.
    return k > 1 and p > 48


def cold_start(like: Array) -> Warm:
    """A `start` at zero, for coefficients shaped like `like`."""
    zero = jnp.zeros_like(like)
    # Restarts adapt the step, so only its order of size matters.
    return (zero, zero), zero[..., :1] + 1 / len(like), zero[:1, :, :1] + 0.15 * len(like)


def rounding_in_gap(covariance: Array, penalty: Number, warm: Warm) -> Array:
    """About how far rounding moves one group's duality gap. It grows with the multipliers."""
    scale = jnp.sqrt(diagonal(covariance))[0]
    y = shrink(warm[0][1], penalty * scale[:, None] / scale) / warm[2]
    return jnp.finfo(y.dtype).eps * jnp.sqrt(inner(y, y).max())


@jit("mesh")
def constrained_l1(
    covariance: Array,
    penalty: Number,
    *,
    weights: Array | None = None,
    nodes: Array | None = None,
    start: ConstrainedSolution | Warm | None = None,
    tol: Number = 5e-4,
    max_iter: Number = 20_000,
    mesh: Mesh | None = None,
) -> ConstrainedSolution:
    """For each node j, minimise `max_t ||β_t||_1` subject to, for every i,
    `√Σ_t weights[t]·(S_t β_t − e_j)_i² ≤ penalty`.

    This is the solver of `MPE` and `CLIME`. To break ties alike on every device, 2% of the
    objective is the groups' mean norm; for one group, the entries' costs differ by up to 0.03%.
    One column that is proved infeasible ends the work on its block.

    One group is solved by the simplex method, and several by a splitting that takes the columns
    together. A CPU first takes the columns of several large groups in turn, on working sets. The
    splitting finishes any column that another method leaves.

    Args:
        covariance: S, (p, p) or (k, p, p), in any units.
        penalty: The bound.
        weights: One for each group; 1/k by default.
        nodes: The columns to solve; all by default.
        start: An earlier solution, or its `warm`. Zeros are a cold start.
        tol: The largest relative violation and duality gap accepted.
        max_iter: The most steps for any column.
        mesh: Devices over which to split the columns.

    >>> solution = constrained_l1(jnp.array([[1.0, 0.5], [0.5, 1.0]]), 0.1)
    >>> [round(value, 2) for value in solution.coefficients[0].tolist()]
    [1.13, -0.47]
    """
    matrices = as_groups(covariance)
    if start is not None:
        start = like(matrices, start.warm if isinstance(start, ConstrainedSolution) else start)
        start = pick(start[2] > 0, start, cold_start(start[0][0]))
    found = solve_columns(
        matrices,
        penalty,
        weights=weights,
        nodes=nodes,
        start=start,
        tol=tol,
        max_iter=max_iter,
        route=Route(mesh=mesh),
    )
    return as_given(covariance, found, "coefficients")


def solve_columns(
    covariance: Array,
    penalty: Number,
    *,
    weights: Array | None = None,
    nodes: Array | None = None,
    start: Warm | None = None,
    tol: Number,
    max_iter: Number,
    route: Route,
    size: Array | None = None,
    most_entries: Array | None = None,
) -> ConstrainedSolution:
    """`constrained_l1`, for compiled callers. With `route.quick`, the splitting is no fallback.

    Columns past `size` are padding, and count as solved. One that runs out of pivots with more
    than `most_entries` counts as infeasible, which would take far longer to prove.
    """
    k, p, _ = covariance.shape
    dtype = covariance.dtype
    nodes = jnp.arange(p) if nodes is None else nodes
    weights = per_group(covariance, weights, 1 / k)
    penalty = jnp.asarray(penalty, dtype)
    scale = jnp.sqrt(diagonal(covariance).mean(0))
    problem = Constraint(
        covariance / outer(scale), scale, weights, as_bounds(penalty), size, most_entries
    )
    shared = lax.stop_gradient((problem, nodes, start, tol, max_iter))
    solve = in_turn_on_cpu(partial(_solve_on_device, route), covariance.size)
    coefficients, certificate, iterations, warm = split_over(
        route.mesh, solve, jnp.arange(len(nodes)), *shared, axis=1
    )
    violation, gap = certificate.violation[0, :, 0], certificate.gap[0, :, 0]
    residual = worst(certificate.error)
    status = first_failure(
        flag(certificate.infeasible.any(), Status.INFEASIBLE), judge(residual, tol)
    )
    coefficients = differentiate_as(_at_optimum, coefficients, (problem, nodes, warm, status))
    return ConstrainedSolution(
        coefficients, violation, gap, residual, iterations.max(), status, warm
    )


def _at_optimum(coefficients: Array, inputs: tuple[Constraint, Array, Warm, Array]) -> Array:
    problem, nodes, warm, status = inputs
    posed = problem.pose(nodes, problem.root_weights * problem.covariance, None)
    units = problem.scale[nodes, None] * problem.scale
    pair = lax.stop_gradient(posed.pair_at(*warm)._replace(x=coefficients * units))
    return posed.follow_optimum(pair, status == 0) / units


class _Answer(NamedTuple):
    solution: Array
    certificate: Certificate
    iterations: Array
    warm: Warm

    def pending(self, tol: Number, max_iter: Number) -> Array:
        """Each column's error, or zero if it needs no more steps or can have none."""
        error = self.certificate.error
        return jnp.where((self.iterations < max_iter) & (error > tol), error, 0)[0, :, 0]

    def unfinished(self, tol: Number, max_iter: Number) -> Array:
        return self.pending(tol, max_iter).any() & ~self.certificate.infeasible.any()


def _solve_on_device(
    route: Route,
    share: Array,
    problem: Constraint,
    nodes: Array,
    start: Warm | None,
    tol: Number,
    max_iter: Number,
) -> _Answer:
    k, p, _ = problem.covariance.shape
    matrix, columns = problem.root_weights * problem.covariance, nodes[share]
    warm = (
        cold_start(matrix[:, columns])
        if start is None
        else jax.tree.map(lambda x: x[:, share], start)
    )
    blank, posed = fresh(*warm), problem.pose(columns, matrix, None)
    limits = jnp.asarray(tol, matrix.dtype), jnp.asarray(max_iter, jnp.int32)
    unsolved = _Answer(
        blank.solution, problem.without_padding(columns, blank.certificate), blank.iterations, warm
    )

    def by_splitting(answer: _Answer) -> _Answer:
        operator = Operator.of(matrix)

        def solve(few: int, rows: Array) -> _Answer:
            old = jax.tree.map(lambda x: x[:, rows], answer)
            state = fresh(*old.warm)._replace(
                solution=old.solution, certificate=old.certificate, iterations=old.iterations
            )

            def pose(some: Array) -> Columns:
                return problem.pose(columns[rows[some]], matrix, operator)

            return _answer_of(_solve_block(pose, state, few, tol, max_iter))

        return within_budget(
            partial(_sizes, k, len(share), p),
            lambda sizes: map_blocks(partial(solve, sizes[1]), jnp.arange(len(share)), sizes[0]),
        )

    def by_simplex(together: bool, answer: _Answer) -> _Answer:
        method: Any = partial(pivot_columns, posed.pair_at(*answer.warm).order)
        method = partial(pivot_together, answer.warm) if together else method
        x, y, pivots = method(posed, *limits)
        finite = jnp.isfinite(inner(x, x) + inner(y, y))
        x, y = jnp.where(finite, x, 0), jnp.where(finite, y, 0)
        # At a degenerate vertex, rounding alone would decide whether an entry is an edge.
        solution = jnp.where(jnp.abs(x) > RATIO_SLACK * jnp.finfo(x.dtype).eps, x, 0)
        certificate = problem.without_padding(columns, posed.certify(solution, y))
        # A later solve resumes from this, so no rounding may change which entries are zero.
        point, shares, step = answer.warm
        vertex = posed.point_at(PrimalDual(x if together else solution, y, shares, step))
        # Far from the optimum a vertex can be wild, and is a worse start than the one given.
        near = certificate.error < 0.1
        if problem.most_entries is not None:
            dense = (solution != 0).sum(2, keepdims=True) > problem.most_entries
            spent = (pivots >= MOST_PIVOTS) & (certificate.error > tol)
            certificate = certificate._replace(infeasible=dense & spent)
        return _Answer(solution, certificate, pivots, (pick(near, vertex, point), shares, step))

    def by_simplex_together(answer: _Answer) -> _Answer:
        """Pivots gather rounding, so an uncertified column resumes once from a fresh inverse."""

        def attempt(state: tuple[Array, _Answer]) -> tuple[Array, _Answer]:
            turn, old = state
            new = by_simplex(True, old)
            new = new._replace(iterations=jnp.minimum(old.iterations + new.iterations, limits[1]))
            return turn + 1, pick(old.certificate.error < new.certificate.error, old, new)

        def going(state: tuple[Array, _Answer]) -> Array:
            return (state[0] == 0) | (state[0] == 1) & state[1].unfinished(tol, max_iter)

        return lax.while_loop(going, attempt, (jnp.int32(0), answer))[1]

    def by_working_sets(answer: _Answer) -> _Answer:
        def proved_infeasible(pair: PrimalDual) -> Array:
            singular = posed._replace(operator=Operator.of(matrix))
            return singular.proves_infeasible(pair.y) | singular.proves_infeasible(-posed.target)

        def attempt(state: tuple[Array, _Answer]) -> tuple[Array, _Answer]:
            turn, old = state
            wanted, patience = old.pending(tol, max_iter) > 0, jnp.array(_PATIENCE, jnp.int32)[turn]
            pair, steps = solve_in_turn(posed, posed.pair_at(*old.warm), wanted, *limits, patience)
            found = posed.certify(pair.x, pair.y)
            far = ~(found.error < FAR_FROM_OPTIMAL) & (steps[:, None] > 0)
            infeasible = only_if(far.any(), lambda _: proved_infeasible(pair), found.infeasible)
            found = problem.without_padding(columns, found._replace(infeasible=infeasible))
            warm = pick(far, old.warm, (posed.point_at(pair), pair.shares, pair.step))
            steps = jnp.minimum(old.iterations + steps[:, None], limits[1])
            return turn + 1, _Answer(pair.x, found, steps, warm)

        def going(state: tuple[Array, _Answer]) -> Array:
            turn, last = state
            spent = (last.iterations >= max_iter) & (last.certificate.error > tol)
            return (turn < len(_PATIENCE)) & last.unfinished(tol, max_iter) & ~spent.any()

        return lax.while_loop(going, attempt, (jnp.int32(0), answer))[1]

    def by_diagonal(answer: _Answer) -> _Answer:
        """Solve the columns with no edge in closed form. The splitting would add near copies."""
        x = jnp.maximum(1 - problem.bound(columns), 0) * posed.target / problem.root_weights
        shares = jnp.zeros_like(warm[1]) + problem.root_weights**2 / k
        pair = PrimalDual(x, -posed.target / k, shares, warm[2])
        found = posed.certify(pair.x, pair.y)
        exact = _Answer(x, found, answer.iterations, (posed.point_at(pair), shares, pair.step))
        return pick(found.error < 0.1 * tol, exact, answer)  # only if well within the tolerance

    def with_fallback(answer: _Answer) -> _Answer:
        if route.quick:
            return answer
        return only_if(answer.unfinished(tol, max_iter), by_splitting, answer)

    if route.resumes:
        x, y, _, _ = posed.pair_at(*warm)
        certificate = problem.without_padding(columns, posed.certify(x, y))
        answer = by_splitting(unsolved._replace(solution=x, certificate=certificate))
    elif k == 1:
        in_turn = partial(by_simplex, False)
        answer = with_fallback(by_platform(unsolved, cpu=in_turn, default=by_simplex_together))
    elif suits_working_sets(k, p):
        answer = with_fallback(by_platform(unsolved, cpu=by_working_sets, default=by_diagonal))
    else:
        answer = by_splitting(unsolved)
    units = problem.scale[columns, None] * problem.scale
    return answer._replace(solution=answer.solution / units)


def _answer_of(state: Iterate) -> _Answer:
    warm = state.point, state.shares, state.step
    return _Answer(state.solution, state.certificate, state.iterations, warm)


def _sizes(k: int, m: int, p: int, budget: Budget) -> tuple[int, int]:
    """The columns in a block, and in a round."""
    # A round works on a sixteenth of a block, so blocks can be four times the usual size.
    size = block_size(m, k * p // 4 + 1, budget)
    # Matrix products need so many columns to be efficient; fewer if the matrices stay in the cache.
    fewest = 16 if budget.how_many_fit(k * p * p) > 1 else 32
    if budget is not CPU:
        fewest = max(fewest, FREE_PRODUCT // (k * p * p))
    return size, min(size, max(fewest, block_size(size, k * p, budget) // 16))


def _solve_block(
    pose: Callable[[Array], Columns], state: Iterate, few: int, tol: Number, max_iter: Number
) -> Iterate:
    """Columns need very different numbers of steps, so each round takes only the worst."""
    m = state.solution.shape[1]

    def pending(state: Iterate) -> Array:
        return _answer_of(state).pending(tol, max_iter)

    def progress(state: Iterate) -> Progress[Iterate]:
        return Progress(state, pending(state).max(), jnp.int32(1))

    def advanced(old: Iterate, rows: Array, waiting: Array) -> Iterate:
        steps = jnp.minimum(max_iter - old.iterations, STEPS_PER_CHECK) * waiting
        return advance(pose(rows), old, steps)

    def one_round(state: Iterate, _: Array) -> Progress[Iterate]:
        if few == m:
            waiting = pending(state)[:, None] > 0
            return progress(pick(waiting, advanced(state, jnp.arange(m), waiting), state))
        waiting, rows = lax.top_k(pending(state).astype(jnp.float32), few)
        new = advanced(jax.tree.map(lambda x: x[:, rows], state), rows, waiting[:, None] > 0)
        rows = jnp.where(waiting > 0, rows, m)
        return progress(
            jax.tree.map(lambda whole, part: whole.at[:, rows].set(part, mode="drop"), state, new)
        )

    # Every round spends steps of some column, so the columns' own limits end the loop.
    return iterate(
        one_round,
        progress(state),
        tol=0,
        max_iter=2**31 - 1,
        halt=lambda s: s.certificate.infeasible.any(),
    ).state
