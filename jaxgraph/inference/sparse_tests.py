"""THP's tests in sparse form: the steps of `debias_robustly`, then every tile of pairs."""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.sharding import Mesh

from jaxgraph._core.launch import compiled
from jaxgraph._core.numerics.distributions import chi_square_tail
from jaxgraph._core.numerics.linalg import inner, variance_floor
from jaxgraph._core.numerics.lists import Lists, residuals_of
from jaxgraph._core.sharding import own_parts, replicate
from jaxgraph._core.types import Array, replace
from jaxgraph.data.correlations.pair_scores import typical_overlap
from jaxgraph.data.sample import Rows
from jaxgraph.inference import tiles
from jaxgraph.inference.neighbourhoods import enlarge_lists, estimate_sparse
from jaxgraph.inference.robust import reweight
from jaxgraph.solvers.nodewise.least_squares import refit_with_residuals


class Regressed(NamedTuple):
    """The refitted regressions and their residuals, from which any pair can be tested."""

    nodes: Array  # (1, m) counted on past p, where devices hold spare copies
    variance: Array  # (k, p) of the residuals of the unweighted rows
    residuals: tiles.Residuals
    robust: tiles.RobustTerms | None
    regressions: Lists  # those that left the residuals
    columns: Array  # (k, p, n) the rows that they were fitted to


def _without_refit(lists: Lists, columns: Array, n: Array) -> tuple[Lists, Array]:
    return lists, residuals_of(lists, columns)


@compiled("refit", "robust", "finite_sample", "mesh")
def prepare(
    lists: Lists,
    columns: Array,
    rows: Rows,
    n: Array,
    *,
    refit: bool,
    robust: bool,
    finite_sample: bool,
    mesh: Mesh | None,
) -> Regressed:
    """Refit, weight the rows and refit again, then measure the variances of all pairs."""
    p, nodes = columns.shape[1], jnp.arange(lists.values.shape[1], dtype=jnp.int32)[None]

    def regress(lists: Lists, columns: Array) -> tuple[Lists, Array]:
        lists, residuals = own_parts(
            mesh, refit_with_residuals if refit else _without_refit, lists, columns, n
        )
        return lists, replicate(mesh, residuals)[:, :p]

    def for_tests(lists: Lists, residuals: Array) -> tiles.Residuals:
        return tiles.Residuals.of(replicate(mesh, lists).at(slice(p)), residuals, n, finite_sample)

    lists, residuals = regress(lists, columns)
    variance = jnp.maximum(inner(residuals, residuals)[..., 0], variance_floor(residuals.dtype))
    if not robust:
        return Regressed(nodes, variance, for_tests(lists, residuals), None, lists, columns)
    each = enumerate(zip(rows.from_columns(columns), rows.from_columns(residuals), strict=True))
    groups = [reweight(*own, variance[t], rows.shares(t)) for t, own in each]
    weighted, scales, feedback = zip(*groups, strict=True)
    scale = jnp.stack(scales)[:, lists.members[0]]
    lists = lists._replace(values=lists.values * scale / scale[..., :1])
    lists, residuals = regress(lists, columns := replace(rows, scores=weighted).as_columns())
    fit = for_tests(lists, residuals)
    sums = own_parts(mesh, tiles.ratio_sums, nodes, fit, rows)
    shrinkage = tiles.shrinkage_for(sums, fit, rows)
    shared = typical_overlap(rows, rows.from_columns(fit.unit)) if rows.links else None
    added = tiles.RobustTerms(rows, shrinkage, jnp.stack(feedback), shared)
    return Regressed(nodes, variance, fit, added, lists, columns)


class Tested(NamedTuple):
    """Each node's strongest pairs, and the verdict on them."""

    estimates: Lists
    statistic: Array  # (1, m, width), as is the next
    rejected: Array
    crowded: Array  # whether some list had no room for a pair that matters


@compiled("correction", "width", "mesh")
def examine_pairs(
    ready: Regressed, alpha: Any, *, correction: str, width: int, mesh: Mesh | None
) -> Tested:
    """Test every pair, and keep the `width` strongest of each node."""
    of_own = partial(tiles.strongest_pairs, width=width)
    found = own_parts(mesh, of_own, ready.nodes, ready.residuals, ready.robust, alpha)
    decision = tiles.decide(found, ready.variance.shape[1], alpha, correction)
    return Tested(found.estimates, jnp.sqrt(jnp.maximum(found.squared, 0)), *decision)


class Estimated(NamedTuple):
    """The precision on the pairs that were rejected, and the regressions that gave it."""

    precision: Lists
    diagonal: Array  # (k, m, 1)
    enlarged: tiles.Residuals | None


@compiled("enlarge", "mesh")
def estimate_edges(
    ready: Regressed, tested: Tested, scale: Array, *, enlarge: bool, mesh: Mesh | None
) -> Estimated:
    """Estimate the precision on the edges, as a dense fit does."""
    n, (members, estimate), enlarged = ready.residuals.n, tested.estimates, None
    nodes = ready.nodes.clip(max=scale.shape[1] - 1)
    if enlarge:
        p_value = chi_square_tail(tested.statistic**2, len(n))
        pairs = tested.estimates, jnp.where(tested.statistic > 0, p_value, jnp.inf), tested.rejected
        enlarged = enlarge_lists(ready.regressions, pairs, ready.columns, n, mesh)
        estimate = own_parts(
            mesh, lambda x, fit: estimate_sparse(fit, x[0][0], x[1][0]), (nodes, members), enlarged
        )
    inverse_variance = 1 / (ready.variance * scale**2)
    own = inverse_variance[:, nodes.T]
    entries = -estimate * jnp.sqrt(own) * jnp.sqrt(inverse_variance[:, members[0]])
    return Estimated(Lists(members, jnp.where(tested.rejected, entries, 0)), own, enlarged)
