"""The estimate of each partial correlation that THP reports, from enlarged regressions.

The penalty misses weak neighbours, and leaving one out biases an edge if it is tied to both ends.
So each node also takes in the variables that are closest to it, directly or through a third. Those
are mostly not chosen for their own sample correlation with it, so they take up little noise.
"""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh

from jaxgraph._core.blocks import in_blocks, map_blocks
from jaxgraph._core.launch import compiled
from jaxgraph._core.numerics.linalg import count_of, inner, with_diagonal
from jaxgraph._core.numerics.lists import Lists
from jaxgraph._core.sharding import own_parts, replicate
from jaxgraph._core.types import Array
from jaxgraph.inference.tiles import Residuals
from jaxgraph.solvers.nodewise.debiased import (
    DebiasedEstimates,
    freedom_left,
    residual_correlation,
    within_bounds,
)
from jaxgraph.solvers.nodewise.least_squares import refit_supports, refit_with_residuals

# A node takes in up to this many more, and spends at most the second share of its rows on them.
_MOST_ADDED, _SHARE_OF_ROWS = 24, 1 / 4
# Most of the enlarged regressions have fewer predictors than this.
_USUAL_WIDTH = 64
# Every block of nodes reads all the lists, so the blocks are large.
_BLOCK = 512
# Any nonzero coefficient marks a variable for the refit.
_MARK = 1e-12


def _variables_to_add(
    ties: Callable[[Array], Array],
    closed: Callable[[Array], Array],
    room: Array,
    p: int,
    real: Array,
) -> Lists:
    """For each node, the variables that join its regression, with the value `_MARK`.

    `ties` gives how strongly m nodes are tied to all p, and `closed` which of those may not join.
    Each node has `room` for so many, among the `real` variables that are not padding.
    """
    nodes = jnp.arange(p)

    def best(scores: Array, count: int) -> Lists:
        values, members = lax.top_k(scores.astype(jnp.float32), min(count, p))
        return Lists(members[None], values[None])

    # Paths through a third node follow only each node's twelve strongest ties.
    strongest = map_blocks(lambda block: best(ties(block), 12), nodes, _BLOCK)

    def of_block(block: Array) -> Lists:
        (first,), (near,) = strongest.at(block)
        (second,), (far,) = strongest.at(first)
        direct, row = ties(block), jnp.arange(len(block))[:, None, None]
        paths = jnp.zeros(direct.shape, far.dtype).at[row, second].add(near[..., None] * far)
        # Direct ties come first. If all the variables fit, all are taken, which leaves no bias.
        all_fit = real - 1 <= jnp.minimum(room, _MOST_ADDED)
        scores = jnp.where(direct > 0, 1 + direct, paths / (1 + paths) + _MARK * all_fit)
        members, scores = best(jnp.where(closed(block) | (nodes >= real), 0, scores), _MOST_ADDED)
        taken = (scores > 0) & (jnp.arange(scores.shape[-1]) + 1 <= room)
        return Lists(members, _MARK * taken.astype(room.dtype))

    return map_blocks(of_block, nodes, _BLOCK)


def _tested_ties(estimate: Array, p_value: Array, edges: Array, p: Array) -> Array:
    """The sizes of the edges, and of pairs whose p-value chance reaches twice for each node."""
    return jnp.where(edges | (p_value * p <= 2), abs(estimate).mean(0), 0)


def _estimate(r: Array, forward: Array, backward: Array) -> Array:
    """The partial correlation, from two nodes' standardised slopes on each other.

    `r` is their residuals' correlation. If both have a slope, their mean varies less than the
    paper's statistic, and is less biased.
    """
    mutual = (forward != 0) & (backward != 0)
    slopes = forward + backward
    return within_bounds(jnp.where(mutual, slopes / 2, r + slopes), r, mutual)


@compiled("finite_sample", "mesh")
def estimate_all(
    debiased: DebiasedEstimates,
    tested: tuple[Array, Array, Array],
    correlation: Array,
    coefficients: Array,
    n: Array,
    size: Array | None,
    *,
    finite_sample: bool,
    mesh: Mesh | None,
) -> DebiasedEstimates:
    """`debiased` with the reported estimates, given the regressions that it came from.

    `tested` holds the pairs' p-values, the edges, and the pairs that are forbidden.
    """
    (p_value, edges, forbidden), p = tested, correlation.shape[-1]
    sizes, real = abs(lax.stop_gradient(coefficients)).mean(0), count_of(size, p, n.dtype)
    ties = _tested_ties(lax.stop_gradient(debiased.estimate), p_value, edges, real)
    ties = with_diagonal(ties + (sizes + sizes.T) / 2, 0)
    closed = with_diagonal((sizes > 0) | forbidden, True)
    room = _SHARE_OF_ROWS * lax.stop_gradient(n).min()
    members, marks = _variables_to_add(lambda x: ties[x], lambda x: closed[x], room, p, real)
    start = coefficients + jnp.zeros_like(ties).at[jnp.arange(p)[:, None], members[0]].set(marks[0])
    refit, variance, _ = refit_supports(correlation, start, n, mesh=mesh, usual=_USUAL_WIDTH)
    refit = jnp.where(abs(refit) == _MARK, 0, refit)  # where the refit failed
    slopes = refit * jnp.sqrt(variance[:, None, :] / variance[:, :, None])
    slopes = lax.optimization_barrier(slopes)  # one rounding for both ends
    estimate = _estimate(residual_correlation(correlation, refit, variance), slopes, slopes.mT)
    freedom = freedom_left(refit, n, finite_sample)
    return debiased._replace(estimate=with_diagonal(estimate, 0), freedom=freedom)


def enlarge_lists(
    lists: Lists, tested: tuple[Lists, Array, Array], columns: Array, n: Array, mesh: Mesh | None
) -> Residuals:
    """The enlarged regressions, in sparse form. `tested` holds each node's strongest pairs."""
    p = columns.shape[1]
    whole, (pairs, p_value, edges) = replicate(mesh, (lists, tested))
    real = jnp.asarray(p, n.dtype)
    sizes = abs(whole.values).mean(0) / 2, _tested_ties(pairs.values, p_value[0], edges[0], real)
    members = jnp.hstack([whole.members[0], pairs.members[0]])[:p]
    strengths, nodes = jnp.hstack(sizes)[:p], jnp.arange(p)

    def ties(block: Array) -> Array:
        zero, row = jnp.zeros((len(block), p), n.dtype), jnp.arange(len(block))[:, None]
        place = jnp.where((strengths > 0) & (members >= block[0]), members - block[0], p)
        own = zero.at[row, members[block]].add(strengths[block])
        return own.at[place, nodes[:, None]].add(strengths, mode="drop")

    def closed(block: Array) -> Array:
        some, row = whole.at(block), jnp.arange(len(block))[:, None]
        used = jnp.where((some.values != 0).any(0), some.members[0], block[:, None])
        return (nodes == block[:, None]).at[row, used].set(True)

    further = _variables_to_add(ties, closed, _SHARE_OF_ROWS * n.min(), p, real)
    further = further.at(jnp.arange(whole.members.shape[1]).clip(max=p - 1))
    marks = jnp.broadcast_to(further.values, (len(n), *further.values.shape[1:]))
    joined = [jnp.concatenate(x, -1) for x in zip(whole, (further.members, marks), strict=True)]
    # The node itself comes first, then the predictors in use.
    order = jnp.argsort((joined[1] == 0).all(0).at[:, 0].set(False), stable=True)[None]
    start = Lists(*(jnp.take_along_axis(x, order, -1) for x in joined))
    refit = partial(refit_with_residuals, usual=_USUAL_WIDTH)
    (members, values), residuals = replicate(mesh, own_parts(mesh, refit, start, columns, n))
    refitted = Lists(members, jnp.where(abs(values) == _MARK, 0, values)).at(slice(p))
    return Residuals.of(refitted, residuals[:, :p], n, True)


@compiled()
def estimate_sparse(fit: Residuals, nodes: Array, others: Array) -> Array:
    """The (k, m, w) reported estimates for m `nodes`, each with its (m, w) `others`."""

    def of_block(block: Array) -> Array:
        here, there = nodes[block, None], others[block]
        r = inner(fit.unit[:, here], fit.unit[:, there])[..., 0]
        return _estimate(r, fit.slopes.lookup(here, there), fit.slopes.lookup(there, here))

    (k, _, length), width = fit.unit.shape, fit.slopes.members.shape[-1]
    return in_blocks(of_block, jnp.arange(len(nodes)), k * others.shape[1] * (length + width))
