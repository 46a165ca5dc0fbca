"""Series with gaps, and their runs. Sums are local, so float32 is as accurate late as early."""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxgraph._core.kernel import WINDOW, as_one_kernel, read, write
from jaxgraph._core.numerics.driver import only_if, pick
from jaxgraph._core.numerics.linalg import count_of, inner
from jaxgraph._core.numerics.segments import compact, segment_sums, shift
from jaxgraph._core.target import by_platform, never_batched
from jaxgraph._core.types import Array, Number
from jaxgraph.solvers.case.thresholds import robust_scale, typical_size


def _has_gaps(observed: Array, count: Array) -> Array:
    """Whether some place before the last observed one is empty."""
    return (observed & (jnp.arange(len(observed)) >= count)).any()


class Series(NamedTuple):
    """The observed values, moved to the front and divided by a first estimate of the noise."""

    values: Array  # zero from `length` on
    length: Array
    observed: Array  # at the original places, which are not gaps
    unit: Array  # what the values were divided by
    floor: Array  # in these units, the least noise that rounding lets us tell from none
    span: Array  # the length with the gaps, but without any padding

    @classmethod
    def of(
        cls, y: Array, noise: Number | None, length: Array | None = None, rounding: Number = 0
    ) -> "Series":
        """NaN marks a gap. Values past `length` are padding, and must be gaps."""
        span = jnp.asarray(count_of(length, len(y), jnp.int32))
        observed = ~jnp.isnan(y)
        count = observed.sum(dtype=jnp.int32)
        values = only_if(
            _has_gaps(observed, count),
            lambda y: y.at[compact(observed, len(y))].get(mode="fill", fill_value=0),
            jnp.where(observed, y, 0),
        )
        spread = jnp.abs(values).max()
        # Rounding is judged on typical values, so that a huge one cannot hide other changes.
        bulk = typical_size(values, span)
        rounding += 8 * jnp.finfo(y.dtype).eps * jnp.where(bulk > 0, bulk, spread)
        # Values stay within 1e12 units of zero, so that sums of their squares fit in float32.
        floor = jnp.where(spread > 0, jnp.maximum(rounding, spread / 1e12), 1)
        if noise is None:
            noise = robust_scale(shift(values, 1) - values, count - 1) / 2**0.5
        unit = jnp.maximum(noise, floor)
        return cls(values / unit, count, observed, unit, floor / unit, span)

    @property
    def n(self) -> Array:
        """The length, as a float."""
        return self.length.astype(self.values.dtype)

    @property
    def valid(self) -> Array:
        """Which of `values` are observations."""
        return jnp.arange(len(self.values)) < self.length

    @property
    def has_step(self) -> Array:
        """Which of `values` are observations that follow another."""
        return self.valid & (jnp.arange(len(self.values)) > 0)

    @property
    def steps(self) -> Array:
        """Each value less the one before it; zero at the first, and past the last."""
        return jnp.where(self.has_step, self.values - shift(self.values, -1), 0)

    @property
    def short_run_noise(self) -> Array:
        """The noise's standard deviation, from the differences of neighbouring values."""
        return robust_scale(shift(self.steps, 1), self.length - 1) / 2**0.5

    @property
    def total_squares(self) -> Array:
        """The sum of squares about the mean."""
        return self.values.var(where=self.valid) * self.n

    def split(self, starts: Array, capacity: int) -> "Pieces":
        """Cut the values into at most `capacity` runs, with a new one at each of the `starts`."""
        return Pieces.of(self.values, self.valid, starts, capacity)

    def residuals(self, segments: "Pieces") -> Array:
        """The values less their segments' means; zero past the last."""
        return jnp.where(self.valid, self.values - segments.fitted, 0)

    def noise_about(self, segments: "Pieces") -> Array:
        """The residuals' standard deviation, allowing two degrees of freedom for each change."""
        freedom = jnp.maximum(self.length - 1 - 2 * segments.changes, self.length / 2)
        return jnp.sqrt((self.residuals(segments) ** 2).sum() / freedom)

    def detrended(self, values: Array) -> Array:
        """One value for each observation, less their least-squares line."""
        n = self.n
        time = jnp.where(self.valid, (jnp.arange(len(values), dtype=n.dtype) - (n - 1) / 2) / n, 0)
        centred = jnp.where(self.valid, values - values.sum() / n, 0)
        return centred - time * inner(centred, time) / (inner(time, time) + 1e-30)

    def with_gaps(self, values: Array) -> Array:
        """Move one value for each observation back to its place. A gap repeats the one before."""

        def spread(values: Array) -> Array:
            return values[jnp.maximum(jnp.cumsum(self.observed, dtype=jnp.int32) - 1, 0)]

        last = values[jnp.maximum(self.length - 1, 0)]
        return only_if(
            _has_gaps(self.observed, self.length), spread, jnp.where(self.valid, values, last)
        )

    def with_zeros(self, values: Array) -> Array:
        """`with_gaps`, but a gap holds zero."""
        return jnp.where(self.observed, self.with_gaps(values), 0)

    def restore(self, mean: Array) -> tuple[Array, Array]:
        """`mean` and its jumps, at the original places and in the original units."""
        mean = self.with_gaps(mean)
        return mean * self.unit, jnp.diff(mean) * self.unit  # scaled last, to keep exact zeros


def _by_segment_sums(
    capacity: int, values: Array, weights: Array, starts: Array
) -> tuple[Array, ...]:
    """Each run's weight, its first value and its weighted sum about that; each value's run."""
    member = jnp.minimum(jnp.cumsum(starts, dtype=jnp.int32), capacity - 1)
    total = partial(segment_sums, segment=member, count=capacity)
    first = total(jnp.where(starts | (jnp.arange(len(values)) == 0), values, 0))
    size = total(weights.astype(jnp.int32) if weights.dtype == bool else weights)
    return size.astype(values.dtype), first, total(weights * (values - first[member])), member


def _in_one_pass(capacity: int, values: Array, weights: Array, starts: Array) -> tuple[Array, ...]:
    """The same, in one kernel for a CPU. Each turn adds a window of one run's values."""
    n, width = len(values), min(len(values), WINDOW)
    weight_type = jnp.int32 if weights.dtype == bool else weights.dtype

    def add(state: tuple[Any, ...]) -> tuple[Any, ...]:
        i, run, begin, own, sums, member = state
        left = jnp.minimum(i, n - width)
        place, first = left + jnp.arange(width, dtype=jnp.int32), read(values, begin)
        part = partial(
            lax.dynamic_slice_in_dim,
            start_index=left,
            slice_size=width,
            allow_negative_indices=False,
        )
        is_next = part(starts) & (place >= i) & (place > begin) & (run < capacity - 1)
        stop = jnp.where(is_next, place, n).min()
        weight = jnp.where((place >= i) & (place < stop), part(weights), 0).astype(weight_type)
        size = own[0] + weight.sum(dtype=weight_type)
        offset = own[1] + (weight.astype(values.dtype) * (part(values) - first)).sum()
        sums = tuple(map(write, sums, (size, first, offset), [run] * 3))
        # What this writes past the run's end, the next turn overwrites.
        member = lax.dynamic_update_slice_in_dim(
            member, jnp.full(width, run), i, 0, allow_negative_indices=False
        )
        begun, continued = (stop, run + 1, stop, (0, 0)), (left + width, run, begin, (size, offset))
        return *pick(stop < n, begun, continued), sums, member

    def run() -> tuple[Array, ...]:
        zero, i = jnp.zeros(capacity, values.dtype), jnp.int32(0)
        sums = zero.astype(weight_type), zero, zero
        start = i, i, i, (sums[0][0], zero[0]), sums, jnp.zeros(n + width, jnp.int32)
        *_, sums, member = lax.while_loop(lambda state: state[0] < n, add, start)
        return *sums, member

    size, first, offset, member = as_one_kernel(run)
    return size.astype(values.dtype), first, offset, member[:n]


class Pieces(NamedTuple):
    """Consecutive runs of weighted values. Unused slots have size zero."""

    size: Array
    mean: Array
    member: Array  # for each value, its run

    @classmethod
    def of(cls, values: Array, weights: Array, starts: Array, capacity: int) -> "Pieces":
        """`starts` is true at the first value of every run but the first."""
        size, first, offset, member = by_platform(
            values,
            weights,
            starts,
            cpu=never_batched(partial(_in_one_pass, capacity)),
            default=partial(_by_segment_sums, capacity),
        )
        return cls(size, jnp.where(size > 0, first + offset / jnp.maximum(size, 1), 0), member)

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

    @property
    def has_jump(self) -> Array:
        """Which slots hold a run that follows another."""
        return (self.size > 0) & (jnp.arange(len(self.size)) > 0)

    @property
    def jumps(self) -> Array:
        """Each run's mean less that of the run before, or zero where there is no jump."""
        return jnp.where(self.has_jump, self.mean - shift(self.mean, -1), 0)

    @property
    def gains(self) -> Array:
        """By how much each run's start lowers the sum of squares; infinite where there is none."""
        size, before = self.size, shift(self.size, -1)
        return jnp.where(
            size * before > 0, self.jumps**2 * size * before / (size + before), jnp.inf
        )

    def merge(self, starts: Array) -> "Pieces":
        """Join these runs into longer ones, which begin at the runs marked in `starts`."""
        longer = Pieces.of(self.mean, self.size, starts, len(self.size))
        return longer._replace(member=longer.member[self.member])
