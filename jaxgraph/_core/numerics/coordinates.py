"""One variable's penalised regression on the others, by coordinate descent on a working set.

Written for `as_one_kernel`. Coordinates are visited in a fresh random order each time: in a fixed
order, a factor common to m predictors slows descent by up to m² (Sun and Ye 2021), and in a random
one it costs nothing.

In group t the slopes are β = x / divisor. The loss's direction of descent in x is
gain·(cross − Gβ), and the penalty acts on x. Arrays are (k groups, p predictors).
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgraph._core.kernel import (
    across_groups,
    add_rows,
    draw,
    finish_reads,
    largest,
    read,
    repeat,
    write,
)
from jaxgraph._core.numerics.driver import only_if
from jaxgraph._core.numerics.linalg import group_norm
from jaxgraph._core.types import Array

_WORD = 32  # bits


class Slopes(NamedTuple):
    """The current iterate of a regression."""

    values: Array  # (k, p) x
    residual_covariance: Array  # (k, p) cross − Gβ
    divisor: Array  # (k,)
    gain: Array  # (k,)


class WorkingSet(NamedTuple):
    """The predictors that may move: the first `size` of `members`."""

    members: Array
    size: Array

    @classmethod
    def of(cls, wanted: Array) -> "WorkingSet":
        """The predictors for which the (p,) `wanted` holds."""
        p, words = len(wanted), -(-len(wanted) // _WORD)

        def pack() -> tuple[Array, Array]:
            flags = finish_reads(lambda: wanted.astype(jnp.uint32))
            place = np.arange(_WORD, dtype="u4")
            whole = (words - 1) * _WORD  # padding the last word would leave the copy unvectorised
            parts = flags[:whole].reshape(-1, _WORD), flags[None, whole:]
            masks = jnp.concatenate([(x << place[: x.shape[1]]).sum(1, jnp.uint32) for x in parts])
            return masks, lax.population_count(masks).sum(dtype=jnp.uint32)

        # Each step takes the lowest bit of a word, or moves to the next word if there is none.
        def take(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
            members, size, word, bits = state
            members = write(members, word * _WORD + lax.population_count(~bits & (bits - 1)), size)
            rest = jnp.where(bits == 0, read(masks, word + 1), bits & (bits - 1))
            return members, size + (bits != 0), word + (bits == 0), rest

        masks, size = finish_reads(pack)
        zero = jnp.zeros_like(size)
        start: tuple[Array, ...] = jnp.zeros_like(masks, shape=p + 1), zero, zero, masks[0]
        return cls(repeat(size + words - 1, take, start)[0], size)

    def total(self, term: Callable[[Array], Array]) -> Array:
        """The sum of `term(predictor)` over the members."""
        zero = jnp.zeros_like(term(self.members[0]))
        return repeat(self.size, lambda a, total: total + term(read(self.members, a)), zero)


class Objective(Protocol):
    """What a regression's loss and penalty must supply."""

    @property
    def matrix(self) -> Array:
        """G, shaped (k, p, p)."""

    @property
    def cross(self) -> Array:
        """The response's covariance with every variable, (k, p)."""

    @property
    def node(self) -> Array:
        """The response, which is no predictor."""

    def prox(self, predictor: Array, values: Array, step: Array) -> Array:
        """The proximal map of one predictor's penalty, on its (k,) values."""

    def excess(self, descent: Array) -> Array:
        """For all (p,) predictors, how far the descent lies outside the subgradients at zero."""

    def rescale(self, slopes: Slopes, chosen: WorkingSet) -> Slopes:
        """Lower the objective through the divisor or the gain."""


class Descent(NamedTuple):
    """The outcome of `regress`."""

    slopes: Slopes
    chosen: WorkingSet
    first_error: Array  # the largest violation met in the first sweep
    error: Array  # and in the last
    sweeps: Array
    steps: Array
    seed: Array


def regress(
    problem: Objective,
    values: Array,
    divisor: Array,
    gain: Array,
    seed: Array,
    *,
    tol: Array,
    max_sweeps: Array | int,
) -> Descent:
    """Sweep the working set, add the predictors that most violate optimality, and repeat."""

    def one_pass(state: tuple[Descent, Array]) -> tuple[Descent, Array]:
        fit = state[0]
        values, residual_covariance, _, gain = fit.slopes

        def of_unused() -> Array:
            return jnp.where(in_use(values), 0, problem.excess(gain[:, None] * residual_covariance))

        violations = finish_reads(of_unused)
        violations = write(violations, jnp.zeros_like(tol), problem.node)
        entering = largest(violations)

        def widen(_: WorkingSet) -> WorkingSet:
            # Admit only violations of at least half the largest. Under a common factor nearly all
            # predictors violate at first, and admitting them all doubles the steps.
            return WorkingSet.of((violations > jnp.maximum(tol, 0.5 * entering)) | in_use(values))

        # While the set is still changing, it need only be solved roughly.
        rough, error = jnp.maximum(tol, 0.2 * entering), jnp.maximum(fit.error, entering)
        fit = fit._replace(
            chosen=only_if(entering > tol, widen, fit.chosen),
            first_error=jnp.where(fit.sweeps == 0, entering, fit.first_error),
            error=error,
        )

        def unsettled(fit: Descent) -> Array:
            return (fit.error > rough) & (fit.sweeps < max_sweeps)

        # A pass with no sweep is the last, so the passes end even after an overflow.
        return lax.while_loop(unsettled, lambda fit: _sweep(problem, fit), fit), unsettled(fit)

    chosen = WorkingSet.of(in_use(values))
    explained = add_rows(problem.matrix, chosen.members, values, chosen.size, by_row=True)
    slopes = Slopes(values, problem.cross - explained * (1 / divisor)[:, None], divisor, gain)
    unknown = jnp.full_like(divisor[0], jnp.inf)
    none = jnp.zeros_like(chosen.size)
    start = Descent(slopes, chosen, unknown, unknown, none, none, seed)
    return lax.while_loop(lambda state: state[1], one_pass, (start, unknown > 0))[0]


def group_excess(descent: Array, penalty: Array) -> Array:
    """How far the norm of each predictor's descent across groups exceeds `penalty`."""
    return jnp.maximum(group_norm(descent)[0] - penalty, 0)


def in_use(values: Array) -> Array:
    """Which predictors are nonzero in any group."""
    return across_groups(jnp.logical_or, values != 0)


def _sweep(problem: Objective, fit: Descent) -> Descent:
    """Move each member once."""
    count, gain, reciprocal = fit.chosen.size, fit.slopes.gain, 1 / fit.slopes.divisor

    def visit(done: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        values, residual_covariance, members, seed, error = state
        i, members, seed = draw(members, seed, done, count)

        def propose() -> tuple[Array, Array, Array]:
            curvature = (gain * reciprocal * read(read(problem.matrix, i, 1), i)).max()
            old, step = read(values, i), 1 / curvature
            new = problem.prox(i, old + step * gain * read(residual_covariance, i), step)
            return new, (new - old) * reciprocal, jnp.abs(new - old).max() * curvature

        new, change, moved = finish_reads(propose)
        residual_covariance = only_if(
            moved > 0,
            lambda rest: rest - change[:, None] * read(problem.matrix, i, 1),
            residual_covariance,
        )
        error = jnp.where(moved > error, moved, error)
        return write(values, new, i), residual_covariance, members, seed, error

    error = jnp.zeros_like(fit.error)
    state: tuple[Array, ...] = *fit.slopes[:2], fit.chosen.members, fit.seed, error
    values, residual_covariance, members, seed, error = repeat(count, visit, state)
    chosen = WorkingSet(members, count)
    slopes = problem.rescale(
        fit.slopes._replace(values=values, residual_covariance=residual_covariance), chosen
    )
    first_error = jnp.maximum(fit.first_error, jnp.where(fit.sweeps == 0, error, 0))
    return Descent(slopes, chosen, first_error, error, fit.sweeps + 1, fit.steps + count, seed)
