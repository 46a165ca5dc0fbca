"""Square-root lassos by coordinate descent, one node after another, for a CPU.

The loss σ is the least value of (variance / s + s) / 2 over s. So for a given s the problem is a
group lasso, and s is set to the residual's standard deviation after every sweep.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.custom_batching import sequential_vmap

from jaxgraph.core.coordinates import Slopes, WorkingSet, group_excess, regress, shorten
from jaxgraph.core.kernel import (
    across_groups,
    add_rows,
    as_one_kernel,
    first,
    largest,
    read,
    repeat,
    write,
)
from jaxgraph.core.sample import variance_floor
from jaxgraph.core.types import Array

# Real data take 10 to 100 sweeps. A node that needs more is nearly collinear, and needs momentum.
_MOST_SWEEPS = 300
# The sweeps aim at this share of the tolerance, since their own measure of the error runs low.
_AIM = 0.3


class Answer(NamedTuple):
    """The regressions of m nodes."""

    coefficients: Array  # (k, m, p)
    variance: Array  # (k, m, 1)
    violation: Array  # (1, m, 1)
    iterations: Array  # (1, m, 1)


class _Node(NamedTuple):
    matrix: Array
    cross: Array
    node: Array
    weights: Array
    penalty: Array

    def prox(self, predictor: Array, values: Array, step: Array) -> Array:
        return shorten(values, step * self.penalty)

    def excess(self, descent: Array) -> Array:
        return group_excess(descent, self.penalty)

    def variance(self, values: Array, leftover: Array, chosen: WorkingSet) -> Array:
        return 1 - chosen.total(
            lambda i: read(values, i) * (read(self.cross, i) + read(leftover, i))
        )

    def gain(self, variance: Array) -> Array:
        return self.weights / jnp.sqrt(jnp.maximum(variance, variance_floor(variance.dtype)))

    def rescale(self, slopes: Slopes, chosen: WorkingSet) -> Slopes:
        return slopes._replace(gain=self.gain(self.variance(*slopes[:2], chosen)))

    def certify(self, values: Array, chosen: WorkingSet) -> tuple[Array, Array]:
        """The residual variances and the violation, from leftovers that are computed afresh."""
        leftover = self.cross - add_rows(
            self.matrix, chosen.members, values, chosen.size, by_row=True
        )
        variance = self.variance(values, leftover, chosen)
        descent = first(lambda: self.gain(variance))[:, None] * leftover
        norm = (
            jnp.abs(values[0]) if len(values) == 1 else jnp.sqrt(across_groups(jnp.add, values**2))
        )
        pull = jnp.where(norm > 0, self.penalty / norm, 0)
        distance = group_excess(descent - pull * values, jnp.where(norm > 0, 0, self.penalty))
        return variance, largest(write(distance, jnp.zeros_like(self.penalty), self.node))


@sequential_vmap
def descend_nodes(
    nodes: Array, correlation: Array, weights: Array, penalty: Array, tol: Array, max_iter: Array
) -> Answer:
    """Solve each of `nodes` from zero, and certify it."""
    k, p, _ = correlation.shape
    most = jnp.minimum(max_iter, _MOST_SWEEPS).astype(jnp.uint32)

    def solve(place: Array, answer: Answer) -> Answer:
        node = read(nodes, place).astype(jnp.uint32)
        problem = _Node(
            correlation, first(lambda: read(correlation, node, 1)), node, weights, penalty
        )

        def attempt(old: Answer) -> Answer:
            fit = regress(
                problem,
                old.coefficients,
                jnp.ones_like(weights),
                problem.gain(old.variance),
                node + old.iterations,
                tol=_AIM * tol,
                max_sweeps=most - old.iterations,
            )
            values = fit.slopes.values
            sweeps = old.iterations + jnp.maximum(fit.sweeps, 1)
            return Answer(values, *problem.certify(values, fit.chosen), sweeps)

        start = Answer(
            jnp.zeros_like(problem.cross),
            jnp.ones_like(problem.cross[:, 0]),
            problem.cross[0, 0] + jnp.inf,
            0 * node,
        )
        end = lax.while_loop(lambda x: (x.violation > tol) & (x.iterations < most), attempt, start)
        return Answer(
            write(answer.coefficients, end.coefficients, place, 1),
            write(answer.variance, end.variance, place),
            write(answer.violation, end.violation, place),
            write(answer.iterations, end.iterations, place),
        )

    def solve_all() -> Answer:
        zero = jnp.zeros_like(correlation, shape=(k, len(nodes), p))
        empty = Answer(zero, zero[..., 0], zero[0, :, 0], zero[0, :, 0].astype(jnp.uint32))
        return repeat(len(nodes), solve, empty)

    coefficients, variance, violation, sweeps = as_one_kernel(solve_all)
    return Answer(
        coefficients,
        variance[..., None],
        violation[None, :, None],
        sweeps[None, :, None].astype(jnp.int32),
    )
