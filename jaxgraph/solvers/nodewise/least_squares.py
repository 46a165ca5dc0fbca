"""Least squares of each variable on a given set of the others."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh

from jaxgraph._core.blocks import in_blocks, in_turn_on_cpu, update_some
from jaxgraph._core.deferred import jit
from jaxgraph._core.numerics.arguments import as_given, like, per_group, regression_units
from jaxgraph._core.numerics.derivatives import differentiate_as, follow
from jaxgraph._core.numerics.driver import only_if
from jaxgraph._core.numerics.linalg import (
    conjugate_gradients,
    group_norm,
    inner,
    residuals,
    sum_groups,
    variance_floor,
)
from jaxgraph._core.numerics.lists import Lists, gram_of, residuals_of, times_gram
from jaxgraph._core.sharding import split_over
from jaxgraph._core.types import Array, exportable
from jaxgraph.solvers.nodewise.thresholding import WorkingSets

# Most nodes have fewer neighbours than this, and are refitted on a Gram matrix of this size.
_WIDTH = 32


@exportable
class LeastSquaresSolution(NamedTuple):
    """Regressions of m nodes in k groups."""

    coefficients: Array  # (k, m, p)
    variance: Array  # (k, m) residual variances
    refitted: Array  # (k, m); false where the coefficients given were kept


@jit("mesh")
def least_squares(
    correlation: Array,
    coefficients: Array,
    n: Array,
    *,
    nodes: Array | None = None,
    mesh: Mesh | None = None,
) -> LeastSquaresSolution:
    """Refit each row of `coefficients` by least squares on its own nonzero entries.

    A row is kept as it is where n observations cannot support the refit: it has n − 2 entries or
    more, leaves no residual, or has normal equations that rounding makes singular.

    Args:
        correlation: A (p, p) or (k, p, p) correlation or covariance, in any units.
        coefficients: (m, p) or (k, m, p), as from `sqrt_lasso`.
        n: The number of observations: one number, or one for each group.
        nodes: The variable that each row predicts; by default all p, in order.
        mesh: Devices over which to split the rows.

    >>> pair = jnp.array([[1.0, 0.8], [0.8, 1.0]])
    >>> round(float(least_squares(pair, 1 - jnp.eye(2), 100).coefficients[0, 1]), 2)
    0.8
    """
    matrices, own, slopes = regression_units(correlation, nodes)
    given = like(matrices, coefficients).reshape(slopes.shape) / slopes
    found = refit_supports(matrices, given, per_group(matrices, n), nodes=nodes, mesh=mesh)
    found = found._replace(
        coefficients=found.coefficients * slopes, variance=found.variance * own**2
    )
    return as_given(correlation, found, *found._fields)


@jit("mesh", "usual")
def refit_supports(
    correlation: Array,
    coefficients: Array,
    n: Array,
    *,
    nodes: Array | None = None,
    mesh: Mesh | None = None,
    usual: int = _WIDTH,
) -> LeastSquaresSolution:
    """`least_squares`, for (k, p, p) correlations. Few rows exceed `usual` entries."""
    _, m, p = coefficients.shape
    nodes = jnp.arange(p) if nodes is None else nodes

    shared = lax.stop_gradient((correlation, coefficients, nodes, n))
    solve = in_turn_on_cpu(partial(_refit_on_device, usual), coefficients.size)
    refit, variance, refitted = split_over(mesh, solve, jnp.arange(m), *shared, axis=1)
    refit, variance = differentiate_as(
        _on_support, (refit, variance), (correlation, coefficients, nodes, refitted)
    )
    return LeastSquaresSolution(refit, variance[..., 0], refitted[..., 0])


def _refit_on_device(
    usual: int, rows: Array, correlation: Array, start: Array, nodes: Array, n: Array
) -> tuple[Array, Array, Array]:
    def solve(block: Array) -> tuple[Array, Array, Array]:
        return _refit_block(correlation, correlation[:, nodes[block]], start[:, block], n, usual)

    return in_blocks(solve, rows, start[:, 0].size)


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
    correlation: Array, cross: Array, start: Array, n: Array, usual: int
) -> tuple[Array, Array, Array]:
    p = start.shape[-1]

    def on_all_predictors(_: object) -> tuple[Array, Array, Array]:
        return _refit(lambda x: x @ correlation, cross, start, n)

    if p <= 2 * usual:
        return on_all_predictors(None)
    size = group_norm(start)[0]

    def on_gram(width: int, _: object, rows: Array | slice) -> tuple[Array, Array, Array]:
        chosen = WorkingSets.choose(correlation, size[rows], width)
        own_cross, own_start = chosen.gather(cross[:, rows]), chosen.gather(start[:, rows])
        values, *rest = _refit(chosen.apply, own_cross, own_start, n)
        return chosen.scatter(values, p), *rest  # type: ignore[return-value]

    degrees, fit, widest = (size > 0).sum(-1), on_gram(usual, None, slice(None)), usual
    if p > 4 * 128:  # nearly all nodes have under 128 neighbours
        widest = 128
        wide = (degrees > usual) & (degrees.max() <= widest)
        # Those that need the room are few. An accelerator's blocks are large, so bound the rounds.
        fit = update_some(partial(on_gram, widest), fit, wide, max(16, len(wide) // 8))
    return only_if(degrees.max() > widest, on_all_predictors, fit)


def refit_with_residuals(
    lists: Lists, columns: Array, n: Array, usual: int = _WIDTH
) -> tuple[Lists, Array]:
    """`least_squares` for lists whose members in use come first, from the (k, p, n) `columns`."""
    (k, m, width), length = lists.values.shape, columns.shape[-1]

    def on_first(count: int, some: Lists) -> Array:
        gram = gram_of(columns[:, some.members[0, :, :count]])
        values = _refit(partial(times_gram, gram), gram[:, :, 0], some.values[..., :count], n)[0]
        return some.values.at[..., :count].set(values)

    def solve(block: Array) -> Array:
        some = lists.at(block)
        if width <= 2 * usual:
            return on_first(width, some)
        wide = (some.values[..., usual:] != 0).any()
        return only_if(wide, lambda _: on_first(width, some), on_first(usual, some))

    refit = lists._replace(values=in_blocks(solve, jnp.arange(m), k * width * (width + length)))
    return refit, residuals_of(refit, columns)


def _refit(
    apply_gram: Callable[[Array], Array], cross: Array, start: Array, n: Array
) -> tuple[Array, Array, Array]:
    """The coefficients, their residual variances, and whether they are a refit or `start`."""
    eps, width = jnp.finfo(start.dtype).eps, start.shape[-1]
    used = (start != 0).astype(start.dtype)
    enough = inner(used, used) < n[:, None, None] - 2
    used = used * enough
    before = cross - apply_gram(start)
    # Conjugate gradients need a step for each neighbour, and in rounding a few times that.
    # Equations that take far more are singular.
    most = jnp.minimum(16 * inner(used, used).max(), 4 * width)
    change = conjugate_gradients(
        lambda x: used * apply_gram(x), used * before, tol=4 * eps, max_iter=most
    )
    after = before - apply_gram(change)
    old_variance = 1 - inner(start, cross + before)
    variance = 1 - inner(start + change, cross + after)
    error = jnp.sqrt(inner(used * after, after))
    good = enough & (variance > variance_floor(start.dtype)) & (error < eps**0.5)
    return jnp.where(good, start + change, start), jnp.where(good, variance, old_variance), good


def solve_shared(
    apply: Callable[[Array], Array], target: Array, used: Array, own: Array, shares: Array
) -> Array:
    """Solve the normal equations `apply(slopes) = target` of `shared_slopes`."""

    def restrict(values: Array) -> Array:
        return jnp.where(own, values, jnp.where(used, sum_groups(shares * values), 0))

    return conjugate_gradients(
        lambda direction: restrict(apply(direction)),
        restrict(target),
        tol=1e-4,  # errors in the slopes reach a test only through their products
        max_iter=200,  # it takes about as many steps as a node has neighbours
        dot=lambda left, right: sum_groups(shares * inner(left, right)),
    )


def shared_slopes(covariance: Array, start: Array, used: Array, own: Array, shares: Array) -> Array:
    """Regress each node on its `used` neighbours in k groups, weighted by `shares` (k, 1, 1).

    A slope is the same in all groups, except on the `own` pairs. `start` must be of that form.
    """
    solve = partial(solve_shared, shares=shares)

    def on_all_predictors(start: Array) -> Array:
        target = covariance - start @ covariance
        return start + solve(lambda direction: direction @ covariance, target, used, own)

    # Among many variables, it is quicker to give each node a small Gram matrix of its own.
    p, width = len(used), 96
    if p < 800:
        return on_all_predictors(start)
    chosen = WorkingSets.choose(covariance, used, width)
    first = chosen.gather(start)
    target = chosen.gather(covariance) - chosen.apply(first)
    step = solve(chosen.apply, target, chosen.gather(used[None]), chosen.gather(own[None]))
    too_wide = (used.sum(1) > width).any()
    return only_if(too_wide, on_all_predictors, chosen.scatter(first + step, p))
