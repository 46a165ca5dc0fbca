"""THP's chi test for every pair, one rectangular tile at a time, keeping only the strongest.

Each pair belongs to one of its ends: a node has its pairs with the next half of the variables,
counted round in a circle. So no pair is tested twice, and all nodes have equally many.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import lax

from jaxgraph._core.blocks import map_blocks
from jaxgraph._core.numerics.distributions import chi_square_tail
from jaxgraph._core.numerics.linalg import inner, variance_floor
from jaxgraph._core.numerics.lists import Lists
from jaxgraph._core.types import Array, exportable
from jaxgraph.data.correlations.pair_scores import Explained, variance_between
from jaxgraph.data.sample import Rows
from jaxgraph.inference.multiplicity import cutoff
from jaxgraph.inference.robust import Shrinkage, variance_ratio
from jaxgraph.solvers.nodewise.debiased import (
    freedom_left,
    normal_scores,
    overlap_of,
    summed_squares,
    within_bounds,
)

T = TypeVar("T")

# P-values below α are counted in bins, so many to each halving, and the last takes all the rest.
_BINS_A_HALVING, _BINS = 4, 64


@exportable
class Residuals(NamedTuple):
    """All p nodes' regressions, as the tests need them."""

    unit: Array  # (k, p, n) residuals of length 1
    slopes: Lists  # each coefficient times its predictor's residual spread over its node's
    freedom: Array  # (k, p)
    n: Array

    @classmethod
    def of(cls, lists: Lists, residuals: Array, n: Array, finite_sample: bool) -> "Residuals":
        """From the regressions and their (k, p, n) residuals."""
        spread = jnp.sqrt(jnp.maximum(inner(residuals, residuals), variance_floor(residuals.dtype)))
        slopes = lists.values * spread[:, lists.members[0], 0] / spread
        freedom = freedom_left(lists.values, n, finite_sample)
        return cls(residuals / spread, lists._replace(values=slopes), freedom, n)


class RobustTerms(NamedTuple):
    """What measured variances need, besides the residuals."""

    rows: Rows  # for their units
    shrinkage: Shrinkage
    feedback: Array
    overlap: Array | None  # as in `DebiasedEstimates`


class Strongest(NamedTuple):
    """Each node's pairs with the largest statistics, in descending order."""

    estimates: Lists
    squared: Array  # (1, m, width) the squared statistics; negative in a place that is empty
    counts: Array  # (1, m, bins) of the p-values of all its pairs

    @classmethod
    def empty(cls, n: Array, nodes: int, width: int) -> "Strongest":
        """For groups of sizes `n`, before any pair is tested."""
        zero = jnp.zeros_like(n, shape=(len(n), nodes, width))
        members = jnp.zeros_like(zero[:1], jnp.int32)
        counts = jnp.zeros_like(members, shape=(1, nodes, _BINS))
        return cls(Lists(members, zero), zero[:1] - 1, counts)


class Tile(NamedTuple):
    """The pairs between two runs of consecutive nodes. Numbers past p wrap round."""

    p: int
    here: Array
    there: Array

    @property
    def owned(self) -> Array:
        """Which pairs belong to their first ends."""
        p, node = self.p, self.here[:, None]
        twice = 2 * (self.there - node)
        return (node < p) & (twice > 0) & ((twice < p) | (twice == p) & (self.there < p))

    def ends(self, values: Array) -> tuple[Array, Array]:
        """The two runs' parts of (k, p, ...) values."""
        return values[:, self.here % self.p], values[:, self.there % self.p]

    def entries(self, lists: Lists) -> tuple[Array, Array]:
        """What the first ends' lists hold for the second, and the second's for the first."""

        def spread_out(nodes: Array, others: Array) -> Array:
            members, values = lists.at(nodes % self.p)
            place = jnp.where((values != 0).any(0), (members[0] - others[0]) % self.p, self.p)
            empty = jnp.zeros_like(values, shape=(len(values), len(nodes), len(others)))
            return empty.at[:, jnp.arange(len(nodes))[:, None], place].set(values, mode="drop")

        return spread_out(self.here, self.there), spread_out(self.there, self.here).mT

    def products(self, columns: Array) -> Array:
        """The inner products of the two ends' (k, p, n) `columns`."""
        here, there = self.ends(columns)
        return here @ there.mT

    def variances(
        self, columns: Array, rows: Rows, r: Array, explained: Sequence[Explained | None] = ()
    ) -> Array:
        """The variances of each group's mean scores, less what covariates have `explained`."""
        ends = *map(rows.from_columns, self.ends(columns)), r, explained or [None] * len(r)
        each = enumerate(zip(*ends, strict=True))
        return jnp.stack([variance_between(rows.of_group(t), *own) for t, own in each])

    def keep_best(self, best_so_far: "Strongest", estimate: Array, squared: Array) -> "Strongest":
        """Let this tile's pairs take the places of weaker ones."""
        squared = jnp.concatenate([best_so_far.squared, squared], -1)
        best = lax.top_k(squared.astype(jnp.float32), best_so_far.squared.shape[-1])[1]
        members = jnp.broadcast_to(self.there % self.p, (1, *estimate.shape[1:]))
        joined = [
            jnp.concatenate(x, -1)
            for x in zip(best_so_far.estimates, (members, estimate), strict=True)
        ]
        members, estimate, squared = (jnp.take_along_axis(x, best, -1) for x in (*joined, squared))
        return Strongest(Lists(members, estimate), squared, best_so_far.counts)


def over_tiles(
    columns: Array, nodes: Array, start: Callable[[Array], T], add: Callable[[Tile, T], T]
) -> T:
    """Fold `add` over the tiles of each block of (1, m) consecutive `nodes`, from its `start`."""
    k, p, _ = columns.shape
    # A tile has about 2¹⁹ entries in all groups. Filling it from the lists costs in proportion to
    # its side, and all else to its area, so the side is kept within limits.
    side = min(max(math.isqrt(2**19 // k), 128), 512, p)

    def of_block(here: Array) -> T:
        def add_tile(index: Array, state: T) -> T:
            there = here[0] + 1 + index * side + jnp.arange(side)
            return add(Tile(p, here, there.astype(here.dtype)), state)

        count = math.ceil((len(here) - 1 + p // 2) / side)
        return lax.fori_loop(0, count, add_tile, start(here))  # type: ignore[no-any-return]

    return map_blocks(of_block, nodes[0], math.ceil(nodes.size / math.ceil(nodes.size / side)))


def _variance_ratio(tile: Tile, fit: Residuals, rows: Rows, r: Array) -> Array:
    return variance_ratio(tile.variances(fit.unit, rows, r), r, fit.n[:, None, None])


def ratio_sums(nodes: Array, fit: Residuals, rows: Rows) -> Array:
    """Over each node's pairs, the (k, m, 2) sums of `variance_ratio` less 1, and of its square."""

    def add(tile: Tile, sums: Array) -> Array:
        excess = jnp.where(
            tile.owned, _variance_ratio(tile, fit, rows, tile.products(fit.unit)) - 1, 0
        )
        return sums + jnp.stack([excess.sum(-1), inner(excess, excess)[..., 0]], -1)

    return over_tiles(
        fit.unit, nodes, lambda here: jnp.zeros_like(fit.n, shape=(len(fit.n), len(here), 2)), add
    )


def shrinkage_for(sums: Array, fit: Residuals, rows: Rows) -> Shrinkage:
    """The shrinkage of the variance ratios, from all nodes' `ratio_sums`."""
    p = fit.unit.shape[1]
    mean, square = jnp.split(sums.sum(1, keepdims=True) / max(p * (p - 1) / 2, 1), 2, -1)
    return Shrinkage.of(rows, fit.n, 1 + mean, jnp.maximum(square - mean**2, 0))


def _bin(p_value: Array, alpha: Array) -> Array:
    """A p-value's bin, counted from α downwards; negative above α."""
    place = jnp.floor(_BINS_A_HALVING * jnp.log2(alpha / p_value))
    return place.clip(-1, _BINS - 1).astype(jnp.int32)


def strongest_pairs(
    nodes: Array, fit: Residuals, robust: RobustTerms | None, alpha: Array, width: int
) -> Strongest:
    """Test all the pairs of some consecutive `nodes`, and keep `width` for each."""

    def add(tile: Tile, best_so_far: Strongest) -> Strongest:
        r, (forward, backward) = tile.products(fit.unit), tile.entries(fit.slopes)
        estimate, (here, there) = r + forward + backward, tile.ends(fit.freedom)
        inflation = freedom = shared = None
        if robust is not None:
            estimate = within_bounds(estimate, r, (forward != 0) & (backward != 0))
            own = _variance_ratio(tile, fit, robust.rows, r)
            fitted = (forward != 0) | (backward != 0)
            inflation = robust.shrinkage.inflation(own, fitted, robust.feedback)
            freedom = robust.shrinkage.freedom
        if robust is not None and (each := robust.overlap) is not None:
            shared = overlap_of(each[..., tile.here % tile.p], each[..., tile.there % tile.p], each)
        scores = normal_scores(estimate, (here[..., None] + there[:, None]) / 2, inflation, freedom)
        squared = jnp.where(tile.owned, summed_squares(scores, shared), -1)
        bins = _bin(chi_square_tail(squared, len(r)), alpha)
        cells = 0, jnp.arange(len(tile.here))[:, None], bins
        counts = best_so_far.counts.at[cells].add(1, mode="drop", wrap_negative_indices=False)
        return tile.keep_best(best_so_far._replace(counts=counts), estimate, squared[None])

    return over_tiles(fit.unit, nodes, lambda here: Strongest.empty(fit.n, len(here), width), add)


def decide(found: Strongest, p: int, alpha: Array, correction: str) -> tuple[Array, Array]:
    """Which of the kept pairs are rejected, and whether a list was too short to tell.

    The bins bound the cutoff from above. If every pair below that bound was kept, the pairs kept
    give the cutoff exactly, and their q-values too.
    """
    k, _, width = found.estimates.values.shape
    p_value = jnp.where(found.squared < 0, jnp.inf, chi_square_tail(found.squared, k))
    up_to_bin = lax.cumsum(found.counts.sum((0, 1), alpha.dtype), reverse=True)
    slack = 1.001  # for rounding: counts are summed in floats, and bins found by logarithms
    bound = cutoff(
        lambda level: slack * up_to_bin[_bin(slack * level, alpha).clip(0)],
        alpha,
        p,
        "fdr" if correction == "support" else correction,  # its q-values look that far
    )
    exact = cutoff(lambda level: (p_value <= level).sum(), alpha, p, correction)
    return p_value <= exact, (p_value[..., -1] <= bound).any() & (width < p // 2)
