"""Each row's influence on correlations that come from rows with gaps or ordered answers.

A complete row contributes its outer product to the correlations. Here every row gets a matrix that
plays the same part: the mean of those matrices estimates the correlations, and their spread gives
its variance.

An answer is scored by the mean of the Gaussian behind it. The correlation of two such scores is a
power series in the Gaussians' own correlation (Mehler's formula), whose inverse is the estimate. A
row also moves the thresholds, or the mean and scale of a continuous column, and that is included.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtr
from jax.scipy.stats import norm

from jaxgraph._core.numerics.linalg import (
    average_with_transpose,
    on_real_pairs,
    outer,
    with_diagonal,
)
from jaxgraph._core.types import Array
from jaxgraph.data.correlations.estimate import covariate_map
from jaxgraph.data.correlations.ordinal import FAR, Levels
from jaxgraph.data.correlations.pairwise import observed, pearson, shared_rows, standardized
from jaxgraph.data.sample import FEWEST_SHARED, CorrelationMethod

# Up to this limit, so many terms give a correlation of two even splits to within 0.01.
_TERMS, _LIMIT = 40, 0.98


class Margins(NamedTuple):
    """One group's columns, each on its own. P counts any covariates that follow the variables."""

    scores: Array  # (n, P) standardised, and zero at a gap
    seen: Array  # (n, P)
    shifts: Array  # (n, P, F) how a row moves each threshold, or the scale
    hermite: Array  # (terms, P) the scores' coefficients on the Gaussian's Hermite polynomials
    at_cuts: Array  # (terms, P, F) those polynomials at each threshold, times the score's jump
    jump: Array  # (P,) the largest; zero for a continuous column

    @classmethod
    def of(
        cls, method: CorrelationMethod, values: Array, weights: Array, p: Array | int
    ) -> "Margins":
        """Columns past the first `p` are never ordinal."""
        values = jnp.where(weights[:, None] > 0, values, jnp.nan)
        scores, seen = standardized(values, weights)[0], observed(values)
        one = jnp.ones_like(scores[:1])
        smooth = cls(
            scores, seen, (scores**2 - seen)[..., None] / 2, one, one[..., None], 0 * one[0]
        )
        if method.correlation != "polychoric":
            return smooth
        levels = Levels.of(values, method.levels, p)
        ordinal, terms, slots = levels.ordinal, _TERMS - 1, method.levels - 2
        stepped = cls._of_answers(levels, seen, weights)
        return cls(
            jnp.where(ordinal, stepped.scores, scores),
            seen,
            jnp.where(ordinal[:, None], stepped.shifts, _widened(smooth.shifts, 0, slots)),
            jnp.where(ordinal, stepped.hermite, jnp.pad(one, ((0, terms), (0, 0)))),
            jnp.where(ordinal[:, None], stepped.at_cuts, _widened(smooth.at_cuts, terms, slots)),
            jnp.where(ordinal, stepped.jump, 0),
        )

    @classmethod
    def _of_answers(cls, levels: Levels, seen: Array, weights: Array) -> "Margins":
        cuts, means, revealed = levels.thresholds(weights)
        means *= jnp.where(revealed > 0, lax.rsqrt(revealed), 0)[:, None]
        cuts = cuts[:, 1:-1]
        jumps = jnp.where(jnp.abs(cuts) < FAR, jnp.diff(means), 0)

        def next_term(
            last: tuple[Array, Array], degree: Array
        ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
            lower, current = last
            new = (cuts * current - jnp.sqrt(degree - 1) * lower) * lax.rsqrt(degree)
            return (current, new), ((norm.pdf(cuts) * current).sum(1) * lax.rsqrt(degree), new)

        degrees = jnp.arange(1, _TERMS + 1, dtype=cuts.dtype)
        hermite, at_cuts = lax.scan(next_term, (0 * jumps, jumps), degrees)[1]
        shifts = ndtr(cuts) * seen[..., None] - levels.chosen.cumsum(2)[..., :-1]
        scores = jnp.einsum("npl,pl->np", levels.chosen, means)
        return cls(scores, seen, shifts, hermite, at_cuts, jumps.max(1))

    def _series(self, term: Callable[[Array], Array], rho: Array) -> Array:
        """Σ term(i)·ρ^i, from i = 0."""
        last = len(self.hermite) - 1
        return lax.fori_loop(  # type: ignore[no-any-return]
            0, last, lambda i, total: total * rho + term(last - 1 - i), term(jnp.int32(last))
        )

    def expected(self, rho: Array) -> Array:
        """The scores' correlations, where those of the Gaussians are `rho`."""
        return rho * self._series(lambda i: outer(self.hermite[i]), rho)

    def solve(self, weights: Array) -> tuple[Array, Array]:
        """The Gaussians' correlations, and the part of the scores' that these leave unexplained."""
        found = pearson(jnp.where(self.seen > 0, self.scores, jnp.nan), weights)
        if len(self.hermite) == 1:
            return found, jnp.zeros_like(found)
        limit = jnp.where(outer(self.jump == 0), 1, _LIMIT).astype(found.dtype)
        # As if half a row were in each empty corner of the table.
        margin = outer(self.jump) / (2 * jnp.maximum(shared_rows_of(self, weights), 1))
        low, high = lax.map(self.expected, jnp.stack([-limit, limit]))
        target = jnp.clip(found, jnp.minimum(low + margin, 0), jnp.maximum(high - margin, 0))

        def halve(step: Array, rho: Array) -> Array:
            return rho + jnp.sign(target - self.expected(rho)) * limit * 0.5 ** (step + 1)

        return lax.fori_loop(0, 14, halve, jnp.zeros_like(found)), found - target  # to 1e-4

    def around(
        self, rho: Array, unexplained: Array, weights: Array, p: int, size: Array | None
    ) -> "Influence":
        """The rows' influence where the Gaussians' correlations are `rho`."""
        shared = on_real_pairs(shared_rows_of(self, weights), size)
        known = (shared >= FEWEST_SHARED) & outer(weights @ self.scores**2 > 0)
        steepness = self._series(lambda i: (i + 1) * outer(self.hermite[i]), rho)
        # Where a table has an empty corner the series is flat, so a tenth of its first slope stays.
        steepness = jnp.maximum(steepness, 0.1 * outer(self.hermite[0]))
        wide = rho[:, None]
        slopes = wide * self._series(lambda i: self.at_cuts[i][..., None] * self.hermite[i], wide)
        gain = jnp.where(known & (steepness > 0), weights.sum() / (shared * steepness), 0)
        influence = Influence(self, rho, self.expected(rho) + unexplained, slopes, gain, None)
        if p == len(rho):
            return influence
        return influence._replace(given=covariate_map(influence.mean(weights), p))


def _widened(values: Array, more_first: int, more_last: int) -> Array:
    return jnp.pad(values, ((0, more_first), (0, 0), (0, more_last)))


def shared_rows_of(margins: Margins, weights: Array) -> Array:
    """For each pair of columns, how many rows have both."""
    return shared_rows(jnp.where(margins.seen > 0, margins.scores, jnp.nan), weights)


class Influence(NamedTuple):
    """What each row of one group contributes to its correlations, near the values `about`."""

    margins: Margins
    about: Array  # (P, P)
    expected: Array  # (P, P) the scores' correlations there
    slopes: Array  # (P, F, P) of a pair's `expected`, in each of its first column's shifts
    gain: Array  # (P, P) from a row's product of scores to its part in the estimate
    given: Array | None  # (p, P) the map that takes the covariates out, if there are any

    def mean(self, weights: Array) -> Array:
        """The estimate: the mean of the rows' `products`, with the covariates held fixed."""
        scores, seen, shifts = self.margins[:3]
        shares = weights / weights.sum()
        moved = (jnp.einsum("n,naf,nb->afb", shares, shifts, seen) * self.slopes).sum(1)
        excess = (scores.T * shares) @ scores - (seen.T * shares) @ seen * self.expected
        found = with_diagonal(self.about + self.gain * (excess - moved - moved.T), 1)
        found = found if self.given is None else self.given @ found @ self.given.T
        return with_diagonal(average_with_transpose(found), 1)

    def products(self, rows: Array, residual_map: Array | None) -> Array:
        """(p, p, rows) what stands for some rows' outer products, after a map of the variables."""
        scores, seen, shifts = (jnp.moveaxis(x[rows], 0, -1) for x in self.margins[:3])
        moved = jnp.einsum("afb,afn->abn", self.slopes, shifts) * seen
        excess = scores[:, None] * scores - seen[:, None] * seen * self.expected[..., None]
        gain, about = with_diagonal(self.gain, 0), with_diagonal(self.about, 1)
        each = about[..., None] + gain[..., None] * (excess - moved - moved.swapaxes(0, 1))
        if self.given is not None:
            residual_map = self.given if residual_map is None else residual_map @ self.given
        if residual_map is None:
            return each
        half = jnp.tensordot(residual_map, each, 1)
        return jnp.tensordot(residual_map, half.swapaxes(0, 1), 1)

    def proxies(self, weights: Array, size: Array | None) -> Array:
        """(n, p) columns whose products vary as `products` do, for pairs with no correlation."""
        scores, seen, _, hermite = self.margins[:4]
        shares = weights / weights.sum()
        present, together = shares @ seen, on_real_pairs((seen.T * shares) @ seen, size)
        # Gaps that come together cost a pair fewer rows than gaps that come apart.
        counted = with_diagonal(together > 0, False)
        crowding = jnp.where(counted, outer(present) / together, 0).sum() / counted.sum().clip(1)
        reach = present * hermite[0]
        columns = scores * jnp.where(reach > 0, crowding**0.25 / reach, 0)
        return columns if self.given is None else columns @ self.given.T
