"""Series with gaps, and their pieces. Sums are local, so float32 does not decay along a series."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxgraph.numerics.driver import only_if
from jaxgraph.numerics.extent import count_of
from jaxgraph.numerics.segments import segment_sums
from jaxgraph.runtime.types import Array, Number
from jaxgraph.signals.indexing import compact, shift
from jaxgraph.signals.thresholds import robust_scale, typical_size

# Values stay within this many units of zero, so that sums of their squares fit in float32.
_WIDEST_RANGE = 1e12


class Series(NamedTuple):
    """The observed values, moved to the front and divided by a first estimate of the noise."""

    values: Array  # zero from `length` on
    length: Array
    observed: Array
    unit: Array
    floor: Array  # in these units, the least noise that rounding lets us tell from none
    span: Array  # the length with the gaps, but without any padding

    @classmethod
    def of(cls, y: Array, noise: Number | None, length: Array | None = None) -> "Series":
        """NaN marks a gap. Values past `length` are padding, and must be gaps."""
        span = jnp.asarray(count_of(length, len(y), jnp.int32))
        observed = ~jnp.isnan(y)
        count = observed.sum(dtype=jnp.int32)
        values = only_if(
            count < len(y),
            lambda y: y.at[compact(observed, len(y))].get(mode="fill", fill_value=0),
            y,
        )
        spread = jnp.abs(values).max()
        # Rounding is judged on typical values, so that a huge one cannot hide other changes.
        bulk = typical_size(values, span)
        rounding = 8 * jnp.finfo(y.dtype).eps * jnp.where(bulk > 0, bulk, spread)
        floor = jnp.where(spread > 0, jnp.maximum(rounding, spread / _WIDEST_RANGE), 1)
        if noise is None:
            noise = robust_scale(shift(values, 1) - values, count - 1) / 2**0.5
        unit = jnp.maximum(noise, floor)
        return cls(values / unit, count, observed, unit, floor / unit, span)

    @property
    def valid(self) -> Array:
        """Which of `values` are observations."""
        return jnp.arange(len(self.values)) < self.length

    @property
    def steps(self) -> Array:
        """Each value less the one before it; zero at the first, and past the last."""
        inside = self.valid & (jnp.arange(len(self.values)) > 0)
        return jnp.where(inside, self.values - shift(self.values, -1), 0)

    def spread_out(self, values: Array) -> Array:
        """Move one value for each observation back to its place. A gap repeats the one before."""

        def spread(values: Array) -> Array:
            return values[jnp.maximum(jnp.cumsum(self.observed, dtype=jnp.int32) - 1, 0)]

        return only_if(self.length < len(values), spread, values)

    def restore(self, mean: Array) -> tuple[Array, Array]:
        """`mean` and its jumps, at the original places and in the original units."""
        mean = self.spread_out(mean)
        return mean * self.unit, jnp.diff(mean) * self.unit  # scaled last, to keep exact zeros


class Pieces(NamedTuple):
    """Consecutive runs of weighted values. Unused slots have size zero."""

    size: Array
    mean: Array
    member: Array  # for each value, its run

    @classmethod
    def of(cls, values: Array, weights: Array, starts: Array, capacity: int) -> "Pieces":
        """`starts` is true at the first value of every run but the first."""
        member = jnp.minimum(jnp.cumsum(starts, dtype=jnp.int32), capacity - 1)

        def total(terms: Array) -> Array:
            return segment_sums(terms, member, capacity)

        first = total(jnp.where(starts | (jnp.arange(len(values)) == 0), values, 0))
        size = total(weights.astype(jnp.int32)).astype(values.dtype)
        offset = total(weights * (values - first[member])) / jnp.maximum(size, 1)
        return cls(size, jnp.where(size > 0, first + offset, 0), member)

    @property
    def changes(self) -> Array:
        """The number of runs after the first."""
        return jnp.maximum((self.size > 0).sum() - 1, 0)

    @property
    def fitted(self) -> Array:
        """Each value's mean."""
        return self.mean[self.member]

    @property
    def starts(self) -> Array:
        """True at the first value of every run but the first."""
        return self.member > shift(self.member, -1)

    def merge(self, starts: Array) -> "Pieces":
        """Join these runs into longer ones, which begin at the runs marked in `starts`."""
        longer = Pieces.of(self.mean, self.size, starts, len(self.size))
        return longer._replace(member=longer.member[self.member])


def residual_noise(series: Series, mean: Array, changes: Array) -> Array:
    """The noise about `mean`, allowing two degrees of freedom for each change."""
    squares = jnp.where(series.valid, (series.values - mean) ** 2, 0).sum()
    return jnp.sqrt(squares / jnp.maximum(series.length - 1 - 2 * changes, series.length / 2))
