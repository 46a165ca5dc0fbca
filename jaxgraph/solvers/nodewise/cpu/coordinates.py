"""Improve one node's square-root lasso by coordinate descent.

The loss σ is the least value of (variance / s + s) / 2 over s. So for a given s the problem is a
group lasso, and s is set to the residual's standard deviation after every sweep.
"""

import jax.numpy as jnp
from jax import lax

from jaxgraph.backend.kernel import (
    as_one_kernel,
    finish_reads,
    largest,
    read,
    repeat,
    spread,
    take,
    write,
)
from jaxgraph.backend.target import never_batched
from jaxgraph.backend.types import Array
from jaxgraph.numerics.coordinates import Regression, WorkingSet, in_use, regress
from jaxgraph.solvers.nodewise.cpu.node import Node, NodeState, assess, strongest

# The longest short list. It must leave room for a candidate from every lane.
_ROOM, _LANES = 128, 32
# A short list is solved to this share of the pull of the predictors that it has just taken in.
_ROUGHNESS = 0.05
# Its Gram matrix is copied this many columns at a time.
_RUN = 8


def _descend(problem: Node, values: Array, state: NodeState, tol: Array, most: Array) -> Regression:
    stretch, gain = jnp.ones_like(state.variance), problem.gain(state.variance)
    sweeps = most - state.steps
    return regress(problem, values, stretch, gain, state.steps, tol=tol, max_sweeps=sweeps)


def on_all_predictors(
    problem: Node, state: NodeState, memory: None, tol: Array, most: Array
) -> tuple[NodeState, None]:
    """Each step reads a whole row of the correlations, which is best while the rows are short."""
    fit = _descend(problem, state.values, state, tol, most)
    state = state._replace(values=fit.slopes.values, steps=state.steps + fit.sweeps)
    return assess(problem, state, fit.chosen), memory


def room_for_gram(cross: Array) -> Array:
    """The memory of `on_short_list`."""
    return jnp.zeros_like(cross, shape=(len(cross), _ROOM, _ROOM))


def on_short_list(
    problem: Node, state: NodeState, gram: Array, tol: Array, most: Array
) -> tuple[NodeState, Array]:
    """Descend on the predictors in use and the strongest others."""
    used, (candidates, pulls) = WorkingSet.of(in_use(state.values)), strongest(state, _LANES)

    def enter(lane: Array, listed: WorkingSet) -> WorkingSet:
        members = write(listed.members, read(candidates, lane), listed.size)
        return WorkingSet(members, listed.size + (read(pulls, lane) > 0))

    members, size = repeat(_LANES, enter, WorkingSet(used.members[:_ROOM], used.size))
    listed = jnp.arange(_ROOM, dtype=size.dtype) < size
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
    fit = _descend(small, values, state, jnp.maximum(tol, _ROUGHNESS * largest(pulls)), most)
    kept = WorkingSet(take(members, fit.chosen.members[:_ROOM] % _ROOM), fit.chosen.size)
    state = state._replace(
        values=spread(state.values, members, fit.slopes.values, size),
        steps=state.steps + fit.sweeps,
        stuck=kept.size >= _ROOM - _LANES,
    )
    return assess(problem, state, kept), gram


@never_batched
def on_own_grams(
    gram: Array,
    cross: Array,
    start: Array,
    gain: Array,
    weights: Array,
    penalty: Array,
    tol: Array,
    most: Array,
) -> tuple[Array, Array]:
    """Regress the first variable of each of m (k, m, width, width) Gram matrices on the others.

    All but `penalty` have a value for each. Returns the coefficients and the sweeps taken.
    """

    def solve(place: Array, answer: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix, own_cross, values, own_gain, own_weights, aim, limit = finish_reads(
            lambda: (
                *(read(x, place, 1) for x in (gram, cross, start, gain, weights)),
                *(read(x, place) for x in (tol, most)),
            )
        )
        problem = Node(matrix, own_cross, 0 * place, own_cross.shape[1], own_weights, penalty)
        stretch = jnp.ones_like(own_gain)
        fit = regress(problem, values, stretch, own_gain, limit, tol=aim, max_sweeps=limit)
        return write(answer[0], fit.slopes.values, place, 1), write(answer[1], fit.sweeps, place)

    return as_one_kernel(
        lambda: repeat(len(tol), solve, (jnp.zeros_like(start), jnp.zeros_like(most)))
    )
