"""The differences between the groups' correlations, for every pair and relabelling at once.

Each unit's scores are summed over a relabelled group by one matrix product. A sum over thousands of
pairs picks up the least difference in how true and relabelled groups are treated, so three are
removed: the true groups were centred, they were scaled, and their units may vary unequally.

Pairs are taken p at a time. At *offset* d, variable a is paired with a + d, round in a circle.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgraph._core.kernel import computed_once
from jaxgraph._core.launch import compiled
from jaxgraph._core.numerics.factor import inverse
from jaxgraph._core.numerics.linalg import inner, sum_groups, variance_floor
from jaxgraph._core.numerics.segments import segment_sums
from jaxgraph._core.types import AnyArray, Array, PerUnit
from jaxgraph.data.correlations.pair_scores import PairScores, along, offsets_for, row_scores
from jaxgraph.data.sample import Rows
from jaxgraph.inference.confounders import NEGLIGIBLE, Confounders

State = TypeVar("State")

# A random group can have one value throughout a column that is mostly ties.
_LEAST_VARIANCE = 0.1


class Relabelling(NamedTuple):
    """The labels that each draw gives to the cells. A cell is one unit, or a bundle of them.

    One cell of each group, its *pivot*, keeps its label: centring the group used up that freedom.
    """

    cells: list[PerUnit]  # for each group, its units' cells
    labels: AnyArray  # (draws, cells); the first draw is the truth
    pivots: AnyArray  # (k,)


class RelabelledGroups(NamedTuple):
    """The relabelled groups, as indicators of cells. All groups' rows are concatenated."""

    rows: Rows
    group: AnyArray  # each row's true group
    cell: Array  # and its cell
    weights: Array  # and its weight
    pivots: AnyArray
    members: Array  # (cells, k − 1, draws); the last group has the rest

    @classmethod
    def of(cls, rows: Rows, relabelling: Relabelling) -> "RelabelledGroups":
        """For the rows that were relabelled."""
        cells, labels, pivots = relabelling
        groups = np.arange(len(cells))
        return cls(
            rows,
            np.repeat(groups, [len(own) for own in rows.scores]),
            jnp.concatenate([rows.per_row(t, jnp.asarray(own)) for t, own in enumerate(cells)]),
            jnp.concatenate([rows.weights(t) for t in range(len(cells))]),
            pivots,
            (groups[:-1, None] == labels.T[:, None]).astype(rows.scores[0].dtype),
        )

    @property
    def shares(self) -> Array:
        """(k, n) each row's weight in the mean of each true group."""
        own = jnp.where(jnp.arange(len(self.pivots))[:, None] == self.group, self.weights, 0)
        return own / own.sum(1, keepdims=True)

    def by_cell(self, values: Array) -> Array:
        """The (m, cells) weighted sums of (n, m) `values`."""
        count = len(self.members)
        return segment_sums(self.weights[:, None] * values, self.cell, count, ordered=False).T

    def by_group(self, cells: Array) -> Array:
        """Each relabelled group's (k, m, draws) sums of the (m, cells) values."""
        sums = jnp.tensordot(cells, self.members, 1).swapaxes(0, 1)
        # Unlike a concatenation, a choice fuses with what follows.
        found = computed_once(inner(cells, jnp.ones_like(cells))) - sum_groups(sums)
        for t, own in enumerate(sums):
            found = jnp.where(jnp.arange(len(sums) + 1)[:, None, None] == t, own, found)
        return found

    def uncentred(self, columns: Array) -> Array:
        """Reflect each group's cell means so that its pivot's is zero. Its products stay the same.

        Centred cells lean against each other, which no relabelled group would. Reflected, all but
        the pivot are uncorrelated about a known mean, and for Gaussian rows exactly exchangeable.
        """
        is_pivot = self.cell == jnp.asarray(self.pivots)[self.group]
        shares = self.shares * is_pivot
        root = jnp.sqrt(shares.sum(1))[self.group]
        moved = jnp.where(is_pivot, 1 / root, 1 / (1 + root)) / root
        return columns - moved[:, None] * (shares @ columns)[self.group]

    def even_within(self, columns: Array) -> Array:
        """(k, p) factors that give standardised groups one variance within their cells.

        Scaled by its whole variance, a group has shrunk its own outlying subjects, which a
        relabelled group would shrink again. The factors count as far as subjects have repeats.
        """
        mass = self.by_cell(jnp.ones_like(columns[:, :1]))
        means = (self.by_cell(columns) / jnp.where(mass > 0, mass, 1)).T[self.cell]
        within = self.shares @ (columns - means) ** 2 + _LEAST_VARIANCE**2
        repeats = 1 - (mass > 0).sum(dtype=mass.dtype) / (self.weights > 0).sum(dtype=mass.dtype)
        return (within.mean(0) / within) ** (repeats / 2)  # type: ignore[no-any-return]


class _Confounding(NamedTuple):
    """The covariates, regressed out of the scores of all groups together."""

    probe: Array  # (n, q) gives the slopes of the rows' scores
    cells: Array  # (q, cells) sums
    stretch: Array  # (draws,) restores the variance that a contrast loses to the regression

    @classmethod
    def of(cls, relabelled: RelabelledGroups, held: Confounders, totals: Array) -> "_Confounding":
        values = jnp.concatenate(held.basis) + held.gaps[relabelled.group]
        weights, cells = jnp.concatenate(held.weights), relabelled.by_cell(values)
        shares = jnp.stack([own.sum() for own in held.weights])
        inverted = inverse(
            jnp.eye(len(cells), dtype=cells.dtype) + (held.gaps.T * shares) @ held.gaps
        )
        sums = relabelled.by_group(cells)
        lost = (sums * (inverted @ sums) / totals).sum((0, 1)) / totals.sum(0)[0]
        stretch = lax.rsqrt(jnp.maximum(1 - lost / (len(sums) - 1), NEGLIGIBLE))
        return cls(weights[:, None] * values @ inverted, cells, stretch)


class Contrast(NamedTuple):
    """One set of columns whose correlations are compared."""

    scores: list[PairScores]
    noise: Array | None  # (k, p), the factors by which gaps or coarse answers raise variances
    # The freed pairs, whose residuals show no difference, and the groups' (k, p, p) estimates.
    freed: tuple[Array, Array] | None = None


class Deviations(NamedTuple):
    """How the groups' correlations deviate from their mean, for the pairs at one offset."""

    deviations: Array  # (k, p, draws) the groups' correlations, less their weighted mean
    weights: Array  # (k, p, 1) in that mean
    expected: Array  # (p, 1) their weighted mean square, for independent Gaussian rows


def _shifted(values: Array, offset: Array) -> Array:
    """Each variable's partner at an offset, from values that list all variables twice."""
    return lax.dynamic_slice_in_dim(values, offset, values.shape[-2] // 2, -2)


def _into_partners(combine: Callable[..., Array], twice: Array, new: Array, offset: Array) -> Array:
    """Combine each variable's `new` values into its partner's place in such a double list."""
    return lax.dynamic_update_slice_in_dim(twice, combine(_shifted(twice, offset), new), offset, -2)


def _counted(pairs: Array, offset: Array) -> Array:
    """(p, 1) the values of `pairs` at an offset, with zeros where a pair comes up again."""
    p = len(pairs)
    again = (p == 2 * offset) & (jnp.arange(p) >= offset)
    return jnp.where(again, 0, along(pairs, offset))[:, None]


def _exchangeable(
    relabelled: RelabelledGroups, columns: Array, totals: Array
) -> tuple[Array, Array]:
    """Undo the groups' centring and scaling. The (k, p) scales that they are given follow."""
    # Had all true groups a variance of exactly 1, relabelled ones would mix too evenly. So they get
    # the variances of the last draw, which leaves their correlations as they are.
    last = relabelled._replace(members=relabelled.members[..., -1:])
    drawn = last.by_group(last.by_cell(columns**2)) / totals[..., -1:]
    stretch = jnp.sqrt(jnp.maximum(drawn[..., 0], _LEAST_VARIANCE))
    if relabelled.rows.units is not None:
        stretch *= relabelled.even_within(columns)
    return relabelled.uncentred(columns) * stretch[relabelled.group], stretch


def _over_pairs(
    relabelled: RelabelledGroups,
    contrast: Contrast,
    pairs: Array,
    add: Callable[[State, Array, Deviations], State],
    start: State,
    share: Any = (0, 1),
) -> tuple[State, Array]:
    """Fold `add(state, offset, deviations)` over the offsets, or over `share` (i, of so many).

    It also gives the variance of each draw's squares, summed over the (p, p) `pairs`.
    """
    rows, group, shares = relabelled.rows, relabelled.group, relabelled.shares
    scores, noise, freed = contrast
    k, p, dtype = len(scores), len(pairs), shares.dtype
    totals = relabelled.by_group(relabelled.by_cell(jnp.ones((len(group), 1), dtype)))
    floor, sizes = variance_floor(dtype), totals[:, :, 0] / totals[:, :, 0].sum()
    columns = jnp.concatenate([own.columns for own in scores])
    spread = jnp.sqrt(jnp.where((squares := shares @ columns**2) > 0, squares, 1))
    columns /= spread[group]
    r = (columns.T * relabelled.weights) @ columns / relabelled.weights.sum()
    exchangeable, stretch = _exchangeable(relabelled, columns, totals)
    seconds = jnp.tile(relabelled.by_cell(exchangeable**2), (2, 1))
    scales = computed_once(lax.rsqrt(jnp.maximum(relabelled.by_group(seconds), floor * totals)))
    # Covariates make the true groups vary more than relabelled ones, to which none were fitted.
    excess = (
        rows.variance_correction
        if rows.units
        else 1 / jnp.maximum(2 - rows.variance_correction, 0.1)
    )
    is_true = jnp.arange(relabelled.members.shape[-1]) == 0
    shrink = jnp.where(is_true, lax.rsqrt(excess)[:, None, None], 1)
    held = Confounders.between_units(rows)
    confounding = held and _Confounding.of(relabelled, held, totals)

    def at(offset: Array, carried: tuple[State, Array]) -> tuple[State, Array]:
        products, about = exchangeable * jnp.roll(exchangeable, -offset, 1), along(r, offset)
        unit = jnp.ones((k, 1), dtype)
        if noise is not None:
            # Units of unlike groups can trade places once their scores have one variance.
            each = jnp.concatenate([own.at(offset) for own in scores])
            unit = spread * jnp.roll(spread, -offset, 1)
            common = (sizes * (shares @ each) / unit).sum(0) / (sizes / unit).sum(0)
            plain = row_scores(columns, jnp.roll(columns, -offset, 1), about)
            both = stretch * jnp.roll(stretch, -offset, 1)
            products += both[group] * ((each - common) / unit[group] - plain)
        cells = relabelled.by_cell(products)
        if confounding:
            scored = (
                products - about * (exchangeable**2 + jnp.roll(exchangeable, -offset, 1) ** 2) / 2
            )
            cells -= (scored.T @ confounding.probe) @ confounding.cells
        about = about[:, None]
        # Fused with what follows, the slice would keep XLA from vectorising any of it.
        found = computed_once(relabelled.by_group(cells) * scales[:, :p] * _shifted(scales, offset))
        values = unit[..., None] * (found - about)
        restored = confounding.stretch if confounding else 1
        values *= restored
        if freed is not None:
            which, estimate = (along(x, offset)[..., None] for x in freed)
            estimate /= restored
            values = jnp.where(which & is_true, estimate, values)
        precision = sizes / unit**2
        weights = (precision / precision.sum(0))[..., None]
        deviations = (values - sum_groups(weights * values)) * shrink
        if noise is not None:
            # No relabelling moves the mean of all units, whose error unlike groups scale unequally.
            lost = 1 - (sizes / unit).sum(0) ** 2 / precision.sum(0)
            deviations *= jnp.where(is_true, 1, lax.rsqrt(1 - lost / (k - 1))[:, None])
        # Groups that are copies of each other differ by rounding, and must tie.
        deviations = jnp.where(jnp.abs(deviations) < floor, 0, deviations)
        cell_scores = cells - about * (seconds[:p] + _shifted(seconds, offset)) / 2
        counted = sizes * ((1 - weights) * jnp.abs(_counted(pairs, offset)))[..., 0]
        expected = (
            (k - 1) * (1 - about**2) ** 2 / (precision.sum(0)[:, None] * totals[..., 0].sum())
        )
        at_offset = Deviations(deviations, weights, expected)
        return add(carried[0], offset, at_offset), carried[1] + counted @ cell_scores**2

    none = jnp.zeros_like(seconds, shape=(k, seconds.shape[1]))
    first, last = (1 + len(offsets_for(p)) * (share[0] + i) // share[1] for i in (0, 1))
    state, squares = lax.fori_loop(first, last, at, (start, none))
    # A correlation does not grow with its group's variances, as these squares do.
    involved = jnp.abs(pairs).sum(1)
    size = involved @ relabelled.by_group(seconds[:p]) / involved.sum()
    return state, (jnp.diagonal(relabelled.by_group(squares)).T / size**2).sum(0)


def _studentising(variance: Array) -> Array:
    return jnp.where(variance > 0, variance[0] / variance, 1)


class SquaredDifferences(NamedTuple):
    """For each variable and draw, (p, draws) summaries of its pairs' squared differences."""

    total: Array  # their sum, with each in units of its own variance
    largest: Array
    raw: Array  # (draws,) the sum over all pairs as they are
    variance: Array  # (draws,) of that sum


@compiled()
def joined(shares: list[SquaredDifferences]) -> SquaredDifferences:
    """The summaries of several shares of the offsets together."""
    total, largest, raw, variance = (jnp.stack(x) for x in zip(*shares, strict=True))
    return SquaredDifferences(total.sum(0), largest.max(0), raw.sum(0), variance.sum(0))


@compiled()
def studentised(shares: list[SquaredDifferences]) -> Array:
    """`total`, `largest` and `raw` as (3, draws, p), with all draws at the truth's variance."""
    total, largest, raw, variance = joined(shares)
    return (jnp.stack([total, largest, raw + 0 * largest]) * _studentising(variance)).mT


def squares_by_variable(
    relabelled: RelabelledGroups, contrast: Contrast, pairs: Array, share: Any
) -> SquaredDifferences:
    """Summarise the differences of the (p, p) `pairs`."""
    State = tuple[Array, ...]
    zero = jnp.zeros_like(relabelled.weights, shape=(len(pairs), relabelled.members.shape[-1]))

    def add(state: State, offset: Array, at_offset: Deviations) -> State:
        squared = sum_groups(at_offset.weights * at_offset.deviations**2)[0] * _counted(
            pairs, offset
        )
        squared = computed_once(squared)  # or XLA would compute it for each of its uses
        mean = inner(squared, jnp.ones_like(squared)) / squared.shape[1]
        # Two rare answers that never meet hardly vary between draws, which is no sign of precision.
        scaled = squared / (jnp.maximum(mean, at_offset.expected) + variance_floor(mean.dtype) ** 2)
        total, largest, raw, their_total, their_largest = state
        return (
            total + scaled,
            jnp.maximum(largest, scaled),
            raw + jnp.ones(len(pairs), raw.dtype) @ squared,
            _into_partners(jnp.add, their_total, scaled, offset),
            _into_partners(jnp.maximum, their_largest, scaled, offset),
        )

    start: State = zero, zero, zero[0], *[jnp.tile(zero, (2, 1))] * 2
    (total, largest, raw, *theirs), variance = _over_pairs(
        relabelled, contrast, pairs, add, start, share
    )
    their_total, their_largest = (x.reshape(2, *zero.shape) for x in theirs)
    total, largest = total + their_total.sum(0), jnp.maximum(largest, their_largest.max(0))
    return SquaredDifferences(total, largest, raw, variance)


def sums_by_variable(relabelled: RelabelledGroups, contrast: Contrast, signs: Array) -> Array:
    """(k, p, draws) each variable's sum of its pairs' deviations, times their (p, p) `signs`."""
    State = tuple[Array, Array]
    shape = len(contrast.scores), len(signs), relabelled.members.shape[-1]

    def add(state: State, offset: Array, at_offset: Deviations) -> State:
        signed = computed_once(at_offset.deviations * _counted(signs, offset))
        return state[0] + signed, _into_partners(jnp.add, state[1], signed, offset)

    zero = jnp.zeros_like(relabelled.weights, shape=shape)
    (own, theirs), variance = _over_pairs(
        relabelled, contrast, signs, add, (zero, jnp.tile(zero, (2, 1)))
    )
    return jnp.sqrt(_studentising(variance)) * (own + sum(jnp.split(theirs, 2, 1)))
