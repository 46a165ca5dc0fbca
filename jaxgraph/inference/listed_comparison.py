"""The test of `comparison`, with a short list for each node in place of every p × p array."""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxgraph.backend.blocks import in_blocks
from jaxgraph.backend.deferred import jit
from jaxgraph.backend.types import AnyArray, Array
from jaxgraph.correlations.pair_scores import Explained, overlap_between, summed_scores
from jaxgraph.inference import common_network, tiles
from jaxgraph.inference.common_network import Network, best_scales, standardising
from jaxgraph.inference.confounders import Confounders
from jaxgraph.inference.robust import mean_over_pairs
from jaxgraph.inference.tiles import Strongest, Tile
from jaxgraph.inference.wald import Covariances, Pairs, relative_variances, wald
from jaxgraph.numerics.linalg import inner, variance_floor
from jaxgraph.numerics.lists import Lists, gram_of, residuals_of
from jaxgraph.numerics.segments import segment_sums
from jaxgraph.sample import Rows
from jaxgraph.solvers.nodewise.from_rows import Listed, Terms, regress_listed
from jaxgraph.solvers.nodewise.shared_slopes import solve_shared

_LASSO_WIDTH, _LASSO_STEPS = 128, 10_000
# A group's level of variance is measured on the pairs of this many variables.
_PILOT = 512


class Graph(NamedTuple):
    """Each node's list, with the node first."""

    members: AnyArray  # (p, width)
    used: AnyArray
    own: AnyArray


@jit()
def choose_and_weigh(rows: Rows, n: Array) -> tuple[Rows, Lists]:
    """The weighted rows, and the neighbours that the pooled groups choose."""
    scores, shares = common_network.together(rows)
    columns, p = (scores.T * jnp.sqrt(shares))[None], scores.shape[1]
    limits = common_network.selection_penalty(p, n), common_network.SELECTION_TOL, _LASSO_STEPS
    terms = Terms(columns, jnp.ones(1, n.dtype), *map(jnp.asarray, limits))
    lasso = regress_listed(Listed.at_zero(jnp.arange(p), columns), terms, min(_LASSO_WIDTH, p))
    left = residuals_of(lasso.lists, scores.T[None])[0].T
    return common_network.weighted(rows, left, lasso.variance[0, :, 0]), lasso.lists


@jit()
def refit(rows: Rows, graph: Graph, scale: Array, n: Array) -> Network:
    """As `common_network.refit` does, with coefficients in the graph's lists."""
    columns, members = rows.as_columns(), jnp.asarray(graph.members)
    (p, width), shares = members.shape, (n / n.sum())[:, None, None]
    size = len(n) * width * (width + columns.shape[-1])
    gram = in_blocks(lambda block: gram_of(columns[:, members[block]]), jnp.arange(p), size)
    head = (jnp.arange(width) == 0).astype(n.dtype)

    def times_covariance(scale: Array, values: Array) -> Array:
        return scale[:, members] * jnp.einsum("kmvw,kmw->kmv", gram, scale[:, members] * values)

    def by_member(values: Array) -> Array:
        return segment_sums(values.reshape(len(n), -1).T, members.ravel(), p, ordered=False).T

    def slopes_for(network: Network) -> Array:
        apply = partial(times_covariance, network.scale)
        target = apply(head - network.coefficients)
        return network.coefficients + solve_shared(apply, target, graph.used, graph.own, shares)  # type: ignore[arg-type]

    def factors_for(network: Network) -> Array:
        apply, maps = partial(times_covariance, network.scale), head - network.coefficients
        maps = standardising(maps, apply(maps), shares)
        own_part = by_member((maps * network.scale[:, members]) ** 2)
        return best_scales(lambda x: by_member(maps * apply(maps * x[:, members])), own_part)

    start = Network(jnp.zeros((len(n), p, width), n.dtype), scale)
    return common_network.alternate(start, shares, slopes_for, factors_for)


@jit("width")
def strongest_differences(
    rows: Rows, graph: Graph, network: Network, n: Array, width: int
) -> Strongest:
    """Test every pair, and keep the `width` strongest of each node."""
    shares, members = n / n.sum(), jnp.asarray(graph.members)[None]
    scaled = rows.as_columns() * network.scale[..., None]
    left, p = residuals_of(Lists(members, network.coefficients), scaled), members.shape[1]
    spread = jnp.sqrt(jnp.maximum(shares @ inner(left, left)[..., 0], variance_floor(n.dtype)))
    left /= spread[:, None]
    slopes = Lists(members, network.coefficients * spread[members] / spread[:, None])
    freed, squares = Lists(members, jnp.asarray(graph.own, n.dtype)[None]), inner(left, left)

    confounders = Confounders.between_units(rows)

    def measure(tile: Tile, own: Array, slopes: tuple[Array, Array]) -> tuple[Pairs, Array, Any]:
        """The pairs, their variances, and their correlations between groups."""
        here, there = tile.ends(squares)
        covariances = Covariances(tile.products(left), here, there.mT)
        pairs = Pairs.of(covariances, covariances, slopes, own, shares)
        first, second = map(rows.from_columns, tile.ends(left))
        less: list[Explained | None] = [None] * len(n)
        if confounders is not None:
            found = confounders.slopes(
                lambda t, x: summed_scores(x, first[t], second[t], pairs.r[t])
            )
            pairs = pairs.adjusted(confounders, found)
            less = [Explained(basis, found) for basis in confounders.basis]
        shared = rows.links and overlap_between(rows, first, second, pairs.r, less)
        return pairs, pairs.on_compared_scale(tile.variances(left, rows, pairs.r, less)), shared

    some, zero = jnp.arange(min(p, _PILOT)) * p // min(p, _PILOT), jnp.zeros((), n.dtype)
    pilot = measure(Tile(p, some, some), zero > 0, (zero, zero))[1]
    level = mean_over_pairs(relative_variances(pilot, rows), None)

    def add(tile: Tile, held: Strongest) -> Strongest:
        own = jnp.minimum(*tile.entries(freed))[0] > 0
        pairs, variance, shared = measure(tile, own, tile.entries(slopes))
        statistic = wald(pairs.compared, variance, rows, level, 1, shared, confounders)
        return tile.keep_best(held, pairs.estimate, jnp.where(tile.owned, statistic, -1)[None])

    nodes = jnp.arange(p, dtype=jnp.int32)[None]
    return tiles.over_tiles(left, nodes, lambda here: Strongest.empty(n, len(here), width), add)
