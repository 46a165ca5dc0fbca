"""Square-root lassos on a CPU: one node after another, in a single kernel.

The loss σ is the least value of (variance / s + s) / 2 over s. So for a given s the problem is a
group lasso, and s is set to the residual's standard deviation after every sweep.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxgraph._core.kernel import (
    as_one_kernel,
    finish_reads,
    largest,
    read,
    repeat,
    spread,
    take,
    write,
)
from jaxgraph._core.numerics.coordinates import Descent, WorkingSet, in_use, regress
from jaxgraph._core.numerics.linalg import variance_floor
from jaxgraph._core.target import never_batched
from jaxgraph._core.types import Array
from jaxgraph.solvers.nodewise.active_set import (
    Block,
    Node,
    NodeState,
    assess,
    on_active_set,
    worst_violators,
)
from jaxgraph.solvers.nodewise.thresholding import Regression, loss_gain

# The largest working set that gets a Gram matrix of its own, and the candidates for it in a pass.
_SET_SIZE, _CANDIDATES = 128, 32
# That Gram matrix is copied this many columns at a time.
_RUN = 8
# Descent on all predictors is quickest up to this many. Beyond, one group takes the active-set
# method, and several take a working set.
_LONG_ROW = 384


def _descend(problem: Node, values: Array, state: NodeState, tol: Array, most: Array) -> Descent:
    divisor, gain = jnp.ones_like(state.variance), problem.gain(state.variance)
    sweeps = most - state.steps
    return regress(problem, values, divisor, gain, state.steps, tol=tol, max_sweeps=sweeps)


def _on_all_predictors(
    problem: Node, state: NodeState, memory: None, tol: Array, most: Array
) -> tuple[NodeState, None]:
    """Each step reads a whole row of the correlations, which is best while the rows are short."""
    fit = _descend(problem, state.values, state, tol, most)
    state = state._replace(values=fit.slopes.values, steps=state.steps + fit.sweeps)
    return assess(problem, state, fit.chosen), memory


def _on_working_set(
    problem: Node, state: NodeState, gram: Array, tol: Array, most: Array
) -> tuple[NodeState, Array]:
    """Descend on the predictors in use and the worst violators, with their Gram matrix copied."""
    used, (candidates, violations) = (
        WorkingSet.of(in_use(state.values)),
        worst_violators(state, _CANDIDATES),
    )

    def enter(candidate: Array, listed: WorkingSet) -> WorkingSet:
        members = write(listed.members, read(candidates, candidate), listed.size)
        return WorkingSet(members, listed.size + (read(violations, candidate) > 0))

    members, size = repeat(_CANDIDATES, enter, WorkingSet(used.members[:_SET_SIZE], used.size))
    listed = jnp.arange(_SET_SIZE, dtype=size.dtype) < size
    members = jnp.where(listed, members, 0)

    def copy_run(run: Array, gram: Array) -> Array:
        columns = finish_reads(lambda: lax.dynamic_slice_in_dim(members, run * _RUN, _RUN))

        def copy_row(a: Array, gram: Array) -> Array:
            entries = take(read(problem.matrix, read(members, a), 1), columns)
            return lax.dynamic_update_slice(gram, entries[:, None], (0 * a, a, run * _RUN))

        return repeat(size, copy_row, gram)

    gram = repeat((size + _RUN - 1) // _RUN, copy_run, gram)
    small = problem._replace(matrix=gram, cross=take(problem.cross, members), node=size, size=size)
    if problem.penalty.ndim:
        small = small._replace(penalty=take(problem.penalty, members))
    values = jnp.where(listed, take(state.values, members), 0)
    # A set that has just grown need only be solved to a share of the new violations.
    fit = _descend(small, values, state, jnp.maximum(tol, 0.05 * largest(violations)), most)
    kept = WorkingSet(take(members, fit.chosen.members[:_SET_SIZE] % _SET_SIZE), fit.chosen.size)
    state = state._replace(
        values=spread(state.values, members, fit.slopes.values, size),
        steps=state.steps + fit.sweeps,
        stuck=kept.size >= _SET_SIZE - _CANDIDATES,
    )
    return assess(problem, state, kept), gram


@never_batched
def on_own_grams(
    problem: Regression, gram: Array, start: Array, variance: Array, tol: Array, max_iter: Array
) -> tuple[Array, Array]:
    """Regress the first variable of each of m (k, m, width, width) Gram matrices on the others.

    Each has its own `tol` and `max_iter`. Returns the coefficients and the sweeps taken.
    """
    cross, weights, penalty = problem.cross, problem.weights[..., 0], problem.penalty
    gain, most = loss_gain(weights, variance[..., 0]), max_iter.astype(jnp.uint32)

    def solve(place: Array, answer: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix, own_cross, values, own_gain, own_weights, aim, limit = finish_reads(
            lambda: (
                *(read(x, place, 1) for x in (gram, cross, start, gain, weights)),
                *(read(x, place) for x in (tol, most)),
            )
        )
        node = Node(matrix, own_cross, 0 * place, own_cross.shape[1], own_weights, penalty)
        divisor = jnp.ones_like(own_gain)
        fit = regress(node, values, divisor, own_gain, limit, tol=aim, max_sweeps=limit)
        return write(answer[0], fit.slopes.values, place, 1), write(answer[1], fit.sweeps, place)

    return as_one_kernel(
        lambda: repeat(len(tol), solve, (jnp.zeros_like(start), jnp.zeros_like(most)))
    )


class Answer(NamedTuple):
    """The regressions of m nodes."""

    coefficients: Array  # (k, m, p)
    variance: Array  # (k, m, 1)
    violation: Array  # (1, m, 1)
    iterations: Array  # (1, m, 1)


@never_batched
def solve_in_turn(
    nodes: Array,
    first: Array | None,
    correlation: Array,
    weights: Array,
    penalty: Array,
    tol: Array,
    max_iter: Array,
) -> Answer:
    """Solve each of `nodes`, and certify it. `first` is a warm start, if p is small."""
    k, p, _ = correlation.shape
    # Real data take 10 to 500 sweeps or changes of the active set. Thresholding takes the rest.
    most = jnp.minimum(max_iter, 2_000).astype(jnp.uint32)

    def solve(place: Array, answer: Answer) -> Answer:
        node = read(nodes, place).astype(jnp.uint32)
        cross = finish_reads(lambda: read(correlation, node, 1))
        own = finish_reads(lambda: read(penalty, node, 0)) if penalty.ndim else penalty
        problem = Node(correlation, cross, node, p, weights, own)
        distances = write(problem.excess(weights[:, None] * cross), jnp.zeros_like(tol), node)
        zero, one = jnp.zeros_like(cross), jnp.ones_like(cross[:, 0])
        start = NodeState(zero, cross, one, distances, 0 * node, node > node)
        if p <= _LONG_ROW and first is not None:
            start = start._replace(values=finish_reads(lambda: read(first, place, 1)))
            start = assess(problem, start, WorkingSet.of(in_use(start.values)))
        end = _solve_node(problem, start, tol, most)
        found = end.values, end.variance, largest(end.distances), end.steps
        parts = zip(answer, found, (1, 1, 0, 0), strict=True)
        return Answer(*(write(whole, part, place, axis) for whole, part, axis in parts))

    def solve_all() -> Answer:
        zero = jnp.zeros_like(correlation, shape=(k, len(nodes), p))
        empty = Answer(zero, zero[..., 0], zero[0, :, 0], zero[0, :, 0].astype(jnp.uint32))
        return repeat(len(nodes), solve, empty)

    coefficients, variance, violation, steps = as_one_kernel(solve_all)
    iterations = steps[None, :, None].astype(jnp.int32)
    return Answer(coefficients, variance[..., None], violation[None, :, None], iterations)


def _solve_node(problem: Node, start: NodeState, tol: Array, most: Array) -> NodeState:
    """Repeat the method that suits the problem's size until it is within `tol`."""
    k, p = problem.cross.shape
    improve: Callable[..., tuple[NodeState, Any]]
    memory: Any
    if p <= _LONG_ROW:
        improve, memory = _on_all_predictors, None
    elif k == 1 and not problem.penalty.ndim:
        improve, memory = on_active_set, Block.empty(problem.cross)
    else:
        improve, memory = (
            _on_working_set,
            jnp.zeros_like(problem.cross, shape=(k, _SET_SIZE, _SET_SIZE)),
        )
    Carry = tuple[NodeState, Any, Array]  # with the passes since it came within `tol`

    def unfinished(state: NodeState, tol: Array) -> Array:
        inexact = (state.variance > variance_floor(tol.dtype)).all()
        return (largest(state.distances) > tol) & inexact & (state.steps < most) & ~state.stuck

    # Among many predictors, one may be within the tolerance of entering. A refit would give it full
    # weight, so such a node gets up to three more passes, at a finer tolerance.
    finer = jnp.maximum(0.03 * tol, jnp.minimum(tol, 16 * jnp.finfo(tol.dtype).eps))
    finer = finer if p > _LONG_ROW else tol

    def going(carry: Carry) -> Array:
        return unfinished(carry[0], jnp.where(carry[2] < 3, finer, tol))

    def one_pass(carry: Carry) -> Carry:
        old, memory, extra = carry
        within = p > _LONG_ROW and ~unfinished(old, tol)
        aim = 0.3 * jnp.where(within, finer, tol)  # the methods' own measure of the error runs low
        state, memory = improve(problem, old, memory, aim, most)
        return state._replace(steps=jnp.maximum(state.steps, old.steps + 1)), memory, extra + within

    return lax.while_loop(going, one_pass, (start, memory, 0 * start.steps))[0]
