"""Least squares of each variable on a given set of the others."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh

from jaxgraph.core.blocks import block_size, in_turn, map_blocks
from jaxgraph.core.compiled import compiled
from jaxgraph.core.derivatives import differentiate_as, follow
from jaxgraph.core.driver import only_if
from jaxgraph.core.linalg import conjugate_gradients, group_norm, inner, residuals
from jaxgraph.core.sample import variance_floor
from jaxgraph.core.sharding import split_over
from jaxgraph.core.types import Array
from jaxgraph.solvers.nodewise._working_set import WorkingSet

# Most nodes have fewer neighbours than this, and are refitted on a Gram matrix of this size.
_WIDTH = 32


class LeastSquaresSolution(NamedTuple):
    """Regressions of m nodes in k groups, on the correlation scale."""

    coefficients: Array  # (k, m, p)
    variance: Array  # (k, m) residual variances
    refitted: Array  # (k, m); false where the coefficients given were kept


@compiled("mesh")
def least_squares(
    correlation: Array,
    coefficients: Array,
    n: Array,
    *,
    nodes: Array | None = None,
    mesh: Mesh | None = None,
) -> LeastSquaresSolution:
    """Refit each row of `coefficients`, (k, m, p), on its own nonzero entries.

    A row is kept as it is where n[t] observations cannot support the refit: it has n[t] − 2
    entries or more, leaves no residual, or has normal equations that rounding makes singular.
    """
    _, m, p = coefficients.shape
    nodes = jnp.arange(p) if nodes is None else nodes

    shared = lax.stop_gradient((correlation, coefficients, nodes, n))
    refit, variance, refitted = split_over(
        mesh, in_turn(_refit_share, coefficients.size), jnp.arange(m), *shared, axis=1
    )
    refit, variance = differentiate_as(
        _on_support, (refit, variance), (correlation, coefficients, nodes, refitted)
    )
    return LeastSquaresSolution(refit, variance[..., 0], refitted[..., 0])


def _refit_share(
    rows: Array, correlation: Array, start: Array, nodes: Array, n: Array
) -> tuple[Array, Array, Array]:
    def solve(block: Array) -> tuple[Array, Array, Array]:
        return _refit_block(correlation, correlation[:, nodes[block]], start[:, block], n)

    return map_blocks(solve, rows, block_size(len(rows), start[:, 0].size))


def _on_support(answer: tuple[Array, Array], inputs: tuple[Array, ...]) -> tuple[Array, Array]:
    correlation, given, nodes, refitted = inputs

    def condition(coefficients: Array, correlation: Array) -> Array:
        return -residuals(correlation, nodes, coefficients)[0]

    refit = follow(
        condition, answer[0], (correlation,), refitted & (given != 0), jnp.array(True), inner
    )
    refit = jnp.where(refitted, refit, given)
    return refit, residuals(correlation, nodes, refit)[1]


def _refit_block(
    correlation: Array, cross: Array, start: Array, n: Array
) -> tuple[Array, Array, Array]:
    p = start.shape[-1]
    eps = jnp.finfo(start.dtype).eps
    used = (start != 0).astype(start.dtype)
    enough = inner(used, used) < n[:, None, None] - 2
    used = used * enough
    solve = partial(conjugate_gradients, tol=4 * eps, max_iter=4 * p)

    def on_all_predictors(_: tuple[Array, ...]) -> tuple[Array, ...]:
        before = cross - start @ correlation
        change = solve(lambda x: used * (x @ correlation), used * before)
        return change, *_assess(start, change, cross, before, change @ correlation, used)

    if p <= 2 * _WIDTH:
        change, *report = on_all_predictors(())
    else:
        size = group_norm(start)[0]
        chosen = WorkingSet.choose(correlation, size, _WIDTH)
        first, target, mask = map(chosen.gather, (start, cross, used))
        before = target - chosen.apply(first)
        step = solve(lambda x: mask * chosen.apply(x), mask * before)
        quick: tuple[Array, ...] = (
            chosen.scatter(step, p),
            *_assess(first, step, target, before, chosen.apply(step), mask),
        )
        wide = ((size > 0).sum(-1) > _WIDTH).any()
        change, *report = only_if(wide, on_all_predictors, quick)
    old_variance, variance, error = report
    good = enough & (variance > variance_floor(start.dtype)) & (error < eps**0.5)
    return jnp.where(good, start + change, start), jnp.where(good, variance, old_variance), good


def _assess(
    start: Array, change: Array, cross: Array, before: Array, image: Array, used: Array
) -> tuple[Array, Array, Array]:
    """Residual variances before and after `change`, and the error in the normal equations."""
    after = before - image
    return (
        1 - inner(start, cross + before),
        1 - inner(start + change, cross + after),
        jnp.sqrt(inner(used * after, after)),
    )
