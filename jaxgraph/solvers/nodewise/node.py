"""One node's square-root lasso and its certificate, for the kernels that a CPU runs."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxgraph._core.kernel import add_rows, finish_reads, read, repeat, window, write
from jaxgraph._core.numerics.coordinates import (
    Slopes,
    WorkingSet,
    group_excess,
    in_use,
    norm_across_groups,
    shorten,
)
from jaxgraph._core.types import Array
from jaxgraph.solvers.nodewise.thresholding import loss_gain


class Node(NamedTuple):
    """One regression, on the first `size` of the predictors in `matrix`."""

    matrix: Array
    cross: Array
    node: Array
    size: Array | int
    weights: Array
    penalty: Array  # one number, or one for each predictor

    def prox(self, predictor: Array, values: Array, step: Array) -> Array:
        own = read(self.penalty, predictor) if self.penalty.ndim else self.penalty
        return shorten(values, step * own)

    def excess(self, descent: Array) -> Array:
        real = jnp.arange(descent.shape[1], dtype=jnp.uint32) < self.size
        return jnp.where(real, group_excess(descent, self.penalty), 0)

    def variance(self, values: Array, residual_covariance: Array, chosen: WorkingSet) -> Array:
        def explained(i: Array) -> Array:
            return read(values, i) * (read(self.cross, i) + read(residual_covariance, i))

        return 1 - chosen.total(explained)

    def gain(self, variance: Array) -> Array:
        return loss_gain(self.weights, variance)

    def rescale(self, slopes: Slopes, chosen: WorkingSet) -> Slopes:
        return slopes._replace(gain=self.gain(self.variance(*slopes[:2], chosen)))


class NodeState(NamedTuple):
    """How far a node has come."""

    values: Array  # (k, p)
    residual_covariance: Array  # (k, p) the residual's covariance with each predictor
    variance: Array  # (k,)
    distances: Array  # (p,) each predictor's, from its optimality condition
    steps: Array
    stuck: Array  # whether the method can go no further


def assess(problem: Node, state: NodeState, chosen: WorkingSet) -> NodeState:
    """Fill in the variances and distances, from leftovers that are computed afresh."""
    values = state.values
    explained = add_rows(problem.matrix, chosen.members, values, chosen.size, by_row=True)
    residual_covariance = problem.cross - explained
    variance = problem.variance(values, residual_covariance, chosen)
    descent = finish_reads(lambda: problem.gain(variance))[:, None] * residual_covariance
    norm = norm_across_groups(values)
    direction = jnp.sign(values) if len(values) == 1 else jnp.where(norm > 0, values / norm, 0)
    distances = finish_reads(
        lambda: group_excess(descent - problem.penalty * direction, (norm == 0) * problem.penalty)
    )
    distances = write(distances, jnp.zeros_like(problem.penalty, shape=()), problem.node)
    return state._replace(
        residual_covariance=residual_covariance, variance=variance, distances=distances
    )


def strongest(state: NodeState, lanes: int) -> tuple[Array, Array]:
    """The outsider that pulls hardest in each of some interleaved lanes, and its pull.

    These are nearly the strongest of all, and need no sort.
    """
    runs = -(-len(state.distances) // lanes)
    # Such floats are ordered as their bits are, and the lowest bits can carry the run's number.
    low = jnp.uint32(2 ** runs.bit_length() - 1)

    def as_bits(run: Array | int, part: Callable[[Array], Array]) -> Array:
        values, distances = part(state.values), part(state.distances)
        pulls = jnp.where(in_use(values), 0, distances).astype(jnp.float32)
        return lax.bitcast_convert_type(pulls, jnp.uint32) & ~low | run

    def compare(run: Array, best: Array) -> Array:
        return jnp.maximum(best, as_bits(run, lambda x: window(x, run, lanes)))

    last = as_bits(runs - 1, lambda x: x[..., (runs - 1) * lanes :])
    best = repeat(runs - 1, compare, jnp.pad(last, (0, lanes - len(last))))
    pulls = lax.bitcast_convert_type(best & ~low, jnp.float32).astype(state.distances.dtype)
    return jnp.where(
        pulls > 0, (best & low) * lanes + jnp.arange(lanes, dtype=jnp.uint32), 0
    ), pulls
