"""The iteration that solves each column: Peaceman–Rachford splitting, anchored and restarted.

It alternates between the objective in x, the constraint on z, and the link z = Ax − b, as ADMM
does at its largest relaxation. Alone that can circle for ever, so each step is also pulled towards
an anchor, ever more weakly (Halpern's method). Moving the anchor up from time to time, as PDLP
does, removes the slow tail.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxgraph._core.numerics.driver import fixed_steps, pick
from jaxgraph._core.numerics.linalg import inner, sum_groups
from jaxgraph._core.target import by_platform
from jaxgraph._core.types import Array
from jaxgraph.solvers.constrained.columns import Certificate, Columns

# A certificate costs a few steps, so checking this seldom keeps it to a tenth of the work.
STEPS_PER_CHECK = 40
# On an accelerator, steps that are written out together need fewer kernels.
_WRITTEN_OUT = 4
# PDLP's three reasons to restart: the error has fallen to the first share of its value at the
# last restart; it has fallen to the second and is rising; or the run since then is the third
# share of all the steps taken.
_SUFFICIENT_DECAY, _NECESSARY_DECAY, _LONGEST_RUN = 0.2, 0.8, 0.25
# A restart changes the step by at most this factor, since one run's moves are a noisy guide.
_MOST_STEP_CHANGE = 3
# Outside this range, the primal or the dual part of a point is lost to float32's rounding.
_STEP_RANGE = 1e-5, 1e5
# The resolvent of a large matrix outgrows a CPU's cache. So many of its eigenvectors do not.
_TILE = 112


class Iterate(NamedTuple):
    """Arrays are (k, m, p), or (k or 1, m, 1) for what belongs to a whole column."""

    point: tuple[Array, Array]  # primal + step·dual, for x and for z
    anchor: tuple[Array, Array]
    shares: Array
    step: Array
    age: Array  # steps since the last restart
    first_error: Array  # the fixed-point error just after it
    last_error: Array
    solution: Array
    multipliers: Array
    certificate: Certificate
    iterations: Array


class _Sweep(NamedTuple):
    point: tuple[Array, Array]
    image: tuple[Array, Array]
    shares: Array
    multiplier: Array
    pulled: Array  # A times the multiplier


def fresh(point: tuple[Array, Array], shares: Array, step: Array) -> Iterate:
    """The state before any step from `point`."""
    zero = jnp.zeros_like(step)
    unknown = zero + jnp.inf
    certificate = Certificate(unknown, unknown, zero > 0)
    solution, steps = jnp.zeros_like(point[0]), zero.astype(jnp.int32)
    return Iterate(
        point, point, shares, step, zero, unknown, unknown, solution, solution, certificate, steps
    )


def _size(pair: tuple[Array, ...]) -> Array:
    return jnp.sqrt(sum_groups(inner(pair[0], pair[0]) + inner(pair[1], pair[1])))


def _minus(left: tuple[Array, ...], right: tuple[Array, ...]) -> tuple[Array, Array]:
    return left[0] - right[0], left[1] - right[1]


def _by_resolvent(problem: Columns, x: Array, wanted: Array) -> Sequence[Array]:
    """The multiplier's change that makes Ax what is `wanted`, and A times that change."""
    assert problem.operator is not None
    mismatch = problem.times(x, problem.matrix) - wanted
    return jnp.split(problem.times(mismatch, problem.operator.resolvent), 2, -1)


def _by_spectrum(problem: Columns, near: Array, image: Array, x: Array, wanted: Array) -> Array:
    """The same, in time with the rank. The exact `image` of a `near` point keeps rounding small."""
    assert problem.operator is not None and problem.operator.spectrum is not None
    spectrum, (k, m, p) = problem.operator.spectrum, x.shape
    given = jnp.concatenate([x - near, image - wanted], 1)

    def add(tile: Array, total: Array) -> Array:
        first = jnp.minimum(tile * _TILE, p - _TILE)
        values, vectors = (lax.dynamic_slice_in_dim(own, first, _TILE, 1) for own in spectrum)
        values = jnp.where(first + jnp.arange(_TILE) >= tile * _TILE, values, 0)[:, None]
        move, rest = jnp.split(given @ vectors.mT, 2, 1)
        pull = (move * values + rest) * values / (1 + values**2)
        return total + jnp.concatenate([(move - pull) * values, pull], 1) @ vectors

    tiles = -(-jnp.count_nonzero(spectrum[0], 1).max() // _TILE)
    total = lax.fori_loop(0, tiles, add, jnp.concatenate([image - wanted, 0 * x], 1))
    return total.reshape(k, 2, m, p).swapaxes(0, 1)  # type: ignore[no-any-return]


def _reflect(problem: Columns, state: Iterate, steps: Array, spectral: bool = False) -> _Sweep:
    """The steps between two checks."""
    matrix, times = problem.matrix, problem.times

    def one_step(index: Array, sweep: _Sweep) -> _Sweep:
        shares = problem.level(sweep.point[0], state.step, sweep.shares)
        x = problem.threshold(sweep.point[0], state.step, shares)
        z = problem.project_on_balls(sweep.point[1])
        # Project the reflection on z = Ax − b by correcting the last step's multiplier. Solving
        # afresh would let the rounding in the resolvent shift the fixed point.
        x, z = 2 * x - sweep.point[0], 2 * z - sweep.point[1]
        change, pull = project(x - sweep.pulled, problem.target + (z + sweep.multiplier))
        multiplier, pulled = sweep.multiplier + change, sweep.pulled + pull
        image = x - 2 * pulled, z + 2 * multiplier
        # The last step stays put: its average with its image is the point to certify.
        weight = 1 / (state.age + index + 2)
        moved_x, moved_z = (
            jnp.where(index < steps - 1, new + weight * (anchor - new), old)
            for old, new, anchor in zip(sweep.point, image, state.anchor, strict=True)
        )
        return _Sweep((moved_x, moved_z), image, shares, multiplier, pulled)

    guess = state.point[1] - problem.project_on_balls(state.point[1])
    first = _Sweep(state.point, state.point, state.shares, guess, times(guess, matrix))
    project: Any = partial(_by_resolvent, problem)
    if spectral:
        x = problem.threshold(state.point[0], state.step, state.shares)
        near = 2 * x - state.point[0] - first.pulled
        project = partial(_by_spectrum, problem, near, near @ matrix)
    if problem.size is not None:
        return lax.fori_loop(0, steps[0, 0, 0], one_step, first)  # type: ignore[no-any-return]
    return fixed_steps(STEPS_PER_CHECK, one_step, first, written_out=_WRITTEN_OUT)


def advance(problem: Columns, state: Iterate, steps: Array) -> Iterate:
    """Take up to `STEPS_PER_CHECK` steps, as many as `steps` allows each column, and certify.

    What is returned for a column with no steps means nothing.
    """

    def primal(point: tuple[Array, Array], shares: Array) -> tuple[Array, Array]:
        return problem.threshold(point[0], state.step, shares), problem.project_on_balls(point[1])

    reflect = partial(_reflect, problem, state, steps)
    if problem.size is None and problem.matrix.shape[-1] >= 2 * _TILE:
        reflect = partial(by_platform, cpu=partial(reflect, spectral=True), default=reflect)
    point, image, shares, _, _ = reflect()
    error = _size(_minus(image, point))
    middle = (point[0] + image[0]) / 2, (point[1] + image[1]) / 2
    shares = lax.fori_loop(0, 2, lambda _, s: problem.level(middle[0], state.step, s), shares)
    values = primal(middle, shares)
    duals = _minus(middle, values)
    certificate = problem.certify(values[0], duals[1])

    age, iterations = state.age + steps - 1, state.iterations + steps
    restart = (
        (error <= _SUFFICIENT_DECAY * state.first_error)
        | ((error <= _NECESSARY_DECAY * state.first_error) & (error > state.last_error))
        | (age >= _LONGEST_RUN * iterations)
    )
    # Balance the distances that the primal and the dual have moved since the last restart.
    primal_move = _minus(values, primal(state.anchor, state.shares))
    dual_move = _minus(_minus(middle, state.anchor), primal_move)
    balance = (_size(primal_move) + 1e-12) / (_size(dual_move) + 1e-12)
    factor = jnp.clip(jnp.sqrt(balance), 1 / _MOST_STEP_CHANGE, _MOST_STEP_CHANGE)
    step = jnp.clip(state.step * factor, *_STEP_RANGE)
    moved = values[0] + step / state.step * duals[0], values[1] + step / state.step * duals[1]

    going_on = state._replace(
        point=point,
        shares=shares,
        age=age,
        last_error=error,
        solution=values[0],
        multipliers=duals[1] / state.step,
        certificate=certificate,
        iterations=iterations,
    )
    anew = going_on._replace(point=moved, anchor=moved, step=step, age=0 * age, first_error=error)
    return pick(restart, anew, going_on)
