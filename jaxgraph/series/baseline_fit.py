"""Fit given cycles and a steady drift together with the steps.

A cycle is a sum of as many harmonics as the data support, so it may have any shape. The steps and
the baseline are improved in turn. A fit's score is the likelihood of its residuals under an
autoregression, with a price for each part.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxgraph._core.numerics.driver import only_if, pick
from jaxgraph._core.numerics.linalg import conjugate_gradients, inner
from jaxgraph._core.numerics.segments import ahead, segment_sums, shift
from jaxgraph._core.types import Array
from jaxgraph.series.noise import autoregressive_fit
from jaxgraph.series.outliers import brought_in
from jaxgraph.series.periods import Calendar, Peak, strongest_peak
from jaxgraph.solvers.segmentation.exact import optimal_partition
from jaxgraph.solvers.segmentation.pieces import Pieces, Series

# A cycle is tabulated at this many phases. So many harmonics give any shape to 512 values.
_PHASES, _HARMONICS = 2048, 256
# Prices, in twice the log-likelihood. Those of a change and of a whole part also grow with log n.
_HARMONIC_PRICE, CHANGE_PRICE, _CYCLE_SURCHARGE = 5, 3, 5
# The turns of a fit: the price of a step, in log n variances, and unless all steps count, the
# share of the sharpest one's gain that a sharp one needs.
# A cycle must take shape before any step is sought. A low price then finds a step that the baseline
# has partly taken up. Blunt steps follow a baseline's error, and would keep it uncorrected.
_NO_STEPS = 1e12
_TURNS = *[(_NO_STEPS, 0)] * 2, (1.5, 0.05), (1.5, 1e-9), (3, 0), (3, 1e-9), (3, 0), (3, 0)
# A step is sharp if it repays its price within this share of the series on either side.
_NEAR, _NEAREST, _FURTHEST = 1 / 24, 6, 64
# Sharp steps this far apart are changes even if they come regularly, so they cost less.
# Only so many pay that much, or else a cycle would win once it had come round often enough.
LONG_SEGMENT, _SPARED, _MOST_PAYING = 95, 0.9, 20
_LEAST_SQUARES_STEPS, _BUFFER = 10, 32
# In a long series a step may lie at so many evenly spaced places, and at up to so many that were
# found with no baseline.
_MOST_BLOCKS, _MOST_KNOWN = 2**15, 2**14
# A period is taken as whole, or as the calendar's, within this many standard errors.
_SNAP_ERRORS = 6
# After so many turns such a period is held. One that still slides pays for that freedom.
_TURNS_TO_SLIDE, _SLIDE_PRICE = 5, 9
# About a line, a random walk has n(1 − φ) below this nine times in ten.
_LEAST_RETURN, _STEADY_PHI = 18, 0.7
_CLIP = 4
# A drift that wastes this share of its price has taken up no step.
_IDLE_SHARE = 0.75


class Baseline(NamedTuple):
    """A sum of cycles and a drift, with a mean of about zero."""

    values: Array  # at every place, gaps included
    periods: Array  # zero in a slot that is not used
    drifts: Array

    @classmethod
    def none(cls, y: Array, slots: int) -> "Baseline":
        """Zero throughout."""
        return cls(jnp.zeros_like(y), jnp.zeros_like(y, shape=slots), jnp.array(False))

    @property
    def found(self) -> Array:
        """Whether it has any part."""
        return self.drifts | self.periods.any()


class Fit(NamedTuple):
    """A baseline and the steps under it. A lower score is better."""

    baseline: Baseline
    spectra: Array  # (slots, 2, harmonics) the coefficients of cosines and sines
    segments: Pieces
    left: Array  # the residuals, with wild ones brought in
    score: Array


def _cycles(spectra: Array, phases: Array) -> Array:
    """(slots, n) sums of harmonics of variance 1."""
    terms = jnp.pad(
        lax.complex(spectra[:, 0], spectra[:, 1]), ((0, 0), (1, _PHASES // 2 - _HARMONICS))
    )
    return jnp.take_along_axis(jnp.fft.irfft(terms) * (_PHASES / 2**0.5), phases, 1)


def _local_gains(blocks: Pieces, width: Array) -> Array:
    """What a step before each block gains, within `width` blocks on either side."""
    sums = jnp.stack([blocks.size, blocks.size * blocks.mean], 1)
    after = ahead(sums, width, jnp.add)
    before = jnp.roll(ahead(sums[::-1], width, jnp.add)[::-1], 1, 0)
    (m, left), (n, right) = before.T, after.T
    return (left * n - right * m) ** 2 / (m * n * (m + n)).clip(1)  # type: ignore[no-any-return]


def _spacing(series: Series) -> Array:
    return -(-series.length // _MOST_BLOCKS)


def step_places(series: Series, levels: Array) -> Array:
    """Where a step may lie, given the `levels` that were found with no baseline."""
    place = jnp.arange(len(levels))
    allowed = (place > 0) & series.valid
    if len(levels) <= _MOST_BLOCKS:
        return allowed
    known = levels != shift(levels, -1)
    return allowed & ((place % _spacing(series) == 0) | known & (known.sum() <= _MOST_KNOWN))


class BaselineModel(NamedTuple):
    """A series, and what a fit of it may vary."""

    series: Series
    places: Array  # of its values
    grid: Array  # where a step may lie
    calendar: Calendar
    periods_are_free: bool
    slope_is_free: bool
    drift_price: Array

    @property
    def extent(self) -> Array:
        times = self.calendar.times
        return self.series.span.astype(self.series.unit.dtype) if times is None else times.max() + 1

    @property
    def time(self) -> Array:
        times, even = self.calendar.times, jnp.arange(len(self.places), dtype=self.extent.dtype)
        return (even if times is None else times) - self.extent // 2

    def phases(self, lengths: Array) -> Array:
        """Each place's entry in the table of a cycle of each of the (slots, 1) `lengths`."""
        ages = self.time - lengths * jnp.floor(self.time / lengths)  # a remainder is slower
        return (ages * (_PHASES / lengths)).round().astype(jnp.int32) & (_PHASES - 1)

    def observed(self, values: Array) -> Array:
        return jnp.where(self.series.valid, values.at[self.places].get(mode="clip"), 0)

    def about(self, segments: Pieces, values: Array) -> Array:
        valid, capacity = self.series.valid, len(segments.size)
        return jnp.where(
            valid, values - Pieces.of(values, valid, segments.starts, capacity).fitted, 0
        )

    def in_place(self, values: Array) -> Array:
        return jnp.where(self.series.observed, self.series.spread_out(values), 0)

    def peak(self, values: Array) -> Peak:
        return strongest_peak(self.in_place(values), self.series.span, self.calendar.times)

    def refit(self, fit: Fit, late: Array) -> Fit:
        """The baseline by least squares within the segments, with a Newton step for each period."""
        (_, periods, drifts), n = fit.baseline, self.series.length.astype(fit.left.dtype)
        lengths, harmonic = periods.clip(2)[:, None], jnp.arange(1, _HARMONICS + 1).astype(n.dtype)
        phases = self.phases(lengths)
        ramp = self.time * (12**0.5 / self.extent)
        variance, phi = autoregressive_fit(fit.left, n)
        noise = (variance + self.series.floor**2) / (
            1 + phi**2 - 2 * phi * jnp.cos(2 * jnp.pi * harmonic / lengths)
        )
        turned = (
            fit.spectra[:, ::-1]
            * harmonic
            * jnp.array([-1, 1], n.dtype)[:, None]
            * (harmonic < lengths / 2)[:, None]
        )
        settled = late & ((periods % 1 == 0) | (periods[:, None] == self.calendar.hints).any(1))
        speed = jnp.sqrt((turned**2).sum((1, 2))) * (~settled & self.periods_are_free)
        slides = _cycles(turned, phases) * jnp.where(speed > 0, 1 / speed, 0)[:, None] * ramp

        # Short segments leave little of a line, and the solver would then all but ignore it.
        within = self.about(fit.segments, self.observed(ramp))
        line = drifts * ramp * lax.rsqrt(inner(within, within) / n + n**-2)

        def build(spectra: Array, rest: Array) -> Array:
            return sum(_cycles(spectra, phases) + rest[1:, None] * slides) + rest[0] * line  # type: ignore[no-any-return]

        def split(flat: Array) -> tuple[Array, Array]:
            return flat[: fit.spectra.size].reshape(fit.spectra.shape), flat[fit.spectra.size :]

        def design(flat: Array) -> Array:
            return self.observed(build(*split(flat)))

        def transposed(values: Array) -> Array:
            placed = self.in_place(values)
            folded = lax.map(lambda own: segment_sums(placed, own, _PHASES, ordered=False), phases)
            terms = 2**0.5 * jnp.fft.rfft(folded)[:, 1 : _HARMONICS + 1]
            rest = jnp.vstack([line, slides]) @ placed
            return jnp.append(jnp.stack([terms.real, terms.imag], 1), rest)

        strength = fit.spectra + split(transposed(fit.left))[0] / n
        gains = jnp.where(
            harmonic <= periods[:, None] / 2 + 1e-3,
            n * (strength**2).sum(1) / noise - _HARMONIC_PRICE,
            -1,
        )
        count = jnp.where(periods > 0, 1 + gains.cumsum(1).argmax(1), 0)
        kept = jnp.broadcast_to((harmonic <= count[:, None])[:, None], fit.spectra.shape)
        free = jnp.append(kept.ravel(), jnp.ones(1 + len(periods), bool))
        target = fit.left + self.about(fit.segments, self.observed(fit.baseline.values))
        pull = free * transposed(target) / n
        solution = conjugate_gradients(
            lambda x: free * transposed(self.about(fit.segments, design(x))) / n + 1e-6 * x,
            pull,
            tol=0.01 * jnp.sqrt(variance / n),
            max_iter=_LEAST_SQUARES_STEPS,
        )
        spectra, rest = split(solution)
        # A slide of 1 turns a cycle by so many turns more over the whole series.
        per_slide = jnp.where(speed > 0, 12**0.5 / (2 * jnp.pi * speed), 0) / self.extent
        error = per_slide * jnp.sqrt(noise[:, 0] / n)
        periods = self.improved(periods, rest[1:] * per_slide, error)
        parts = _HARMONIC_PRICE * count.sum(dtype=n.dtype) + (2 * jnp.log(n) + _CYCLE_SURCHARGE) * (
            periods > 0
        ).sum(dtype=n.dtype)
        parts += _SLIDE_PRICE * (speed > 0).sum(
            dtype=n.dtype
        ) + drifts * self.drift_price * jnp.log(n)
        return fit._replace(
            baseline=Baseline(build(spectra, rest), periods, drifts), spectra=spectra, score=parts
        )

    def improved(self, periods: Array, change: Array, error: Array) -> Array:
        """After a `change` of frequency. A whole period or a hint is preferred if it is as good."""
        if not self.periods_are_free:
            return periods
        bound = 0.3 / self.extent
        frequency = (1 / periods.clip(2) + change.clip(-bound, bound)).clip(1.5 * bound / 0.3, 0.5)
        best = 1 / frequency
        reach = jnp.where(
            error > 0, jnp.clip(_SNAP_ERRORS * error, 1e-7 * frequency, bound), bound / 2
        )
        for option in (best.round(), *self.calendar.hints):
            best = jnp.where(jnp.abs(1 / option - frequency) <= reach, option, best)
        return jnp.where(periods > 0, best, 0)

    def resegment(self, fit: Fit, price: Array, share: Array) -> Fit:
        """The steps under the baseline, and the score of both."""
        series, n = self.series, self.series.length.astype(fit.left.dtype)
        values = brought_in(
            series._replace(values=series.values - self.observed(fit.baseline.values)), _CLIP
        )
        variance, phi = autoregressive_fit(self.about(fit.segments, values), n)
        # Until the steps are known they would pass for dependence, so only neighbours are compared.
        short_run = series._replace(values=values).short_run_noise ** 2
        long_run = jnp.where(price < CHANGE_PRICE, short_run, variance / (1 - phi) ** 2)
        blocks = Pieces.of(values, series.valid, self.grid, len(fit.segments.size))
        penalty = price * jnp.log(n) * jnp.maximum(long_run, series.floor**2)
        starts = only_if(
            price < _NO_STEPS,
            lambda _: optimal_partition(blocks.size, blocks.mean, penalty, _BUFFER)[0],
            blocks.size < 0,
        )
        width, block = (_NEAR * n).astype(jnp.int32).clip(_NEAREST, _FURTHEST), _spacing(series)
        gains = _local_gains(blocks, -(-width // block) + (block > 1))
        sharp = gains > jnp.maximum(penalty * (CHANGE_PRICE / price), share * gains.max())
        segments = blocks.merge(starts & (sharp | (share == 0)))
        left = jnp.where(series.valid, values - segments.fitted, 0)
        variance, phi = autoregressive_fit(left, n)
        score = fit.score + n * jnp.log(variance + series.floor**2)
        spaced = n >= LONG_SEGMENT * (segments.changes + 1)
        further = ((starts & sharp).sum(dtype=n.dtype) - 2).clip(0)
        spared = jnp.where(spaced, further - (1 - _SPARED) * further.clip(max=_MOST_PAYING), 0)
        score += CHANGE_PRICE * jnp.log(n) * (segments.changes.astype(n.dtype) - spared)
        # Any walk ends somewhere else, which is no steady drift.
        wanders = (
            (n * (1 - phi) < _LEAST_RETURN) & (phi > _STEADY_PHI) & (variance > series.floor**2)
        )
        # Nor is a faint slope that only breaks the ties of a series which mostly stands still.
        wanders |= (2 * (series.steps != 0).sum() < n) & (jnp.ptp(fit.baseline.values) < 1)
        score = jnp.where(wanders & fit.baseline.drifts & self.slope_is_free, jnp.inf, score)
        return fit._replace(segments=segments, left=left, score=score)

    def blank(self, baseline: Baseline) -> Fit:
        """No steps, and the parts of `baseline` not yet fitted."""
        values, valid = self.series.values, self.series.valid
        room = min(len(values), _MOST_BLOCKS + _MOST_KNOWN) + 1
        whole = Pieces.of(values, valid, jnp.zeros_like(valid), room)
        spectra = jnp.zeros_like(values, shape=(len(baseline.periods), 2, _HARMONICS))
        left = jnp.where(valid, values - whole.fitted, 0)
        return Fit(
            baseline._replace(values=0 * values), spectra, whole, left, self.series.unit + jnp.inf
        )

    def fit(self, baseline: Baseline, rival: Fit, known: Array, tries: Array) -> Fit:
        """The best fit of these parts that turns up.

        If it `tries`, it first takes one turn from the `rival`'s steps and the `known` ones. That
        is enough if it shows the rival's drift to be idle, or its cycles to be indispensable.
        """
        start, turns = self.blank(baseline), jnp.array(_TURNS, self.series.unit.dtype)
        log_n = jnp.log(self.series.length.astype(turns.dtype))

        def advance(state: tuple[Array, Fit, Fit]) -> tuple[Array, Fit, Fit]:
            turn, last, best = state
            late = (turn >= _TURNS_TO_SLIDE) | (turn < 0)
            new = self.resegment(self.refit(last, late), *turns[turn])
            # It loses if it would even with its steps for nothing.
            steps = jnp.maximum(new.segments.changes, rival.segments.changes) + 1
            loses = new.score - CHANGE_PRICE * log_n * steps > rival.score
            idle = new.score < rival.score - _IDLE_SHARE * self.drift_price * log_n
            settled = (turn < 0) & jnp.where(baseline.periods.any(), idle, loses)
            new = pick((turn < 0) & ~settled, start, new)
            best = pick(new.score < best.score, new, best)
            return jnp.where(settled, len(turns), turn + 1), new, best

        valid, room = self.series.valid, len(start.segments.size)
        both = Pieces.of(rival.left, valid, rival.segments.starts | known, room)
        left = jnp.where(valid, rival.left - both.fitted, 0)
        parts = baseline._replace(values=rival.baseline.values)
        trial = rival._replace(baseline=parts, segments=both, left=left)
        first = -tries.astype(jnp.int32), pick(tries, trial, start), start
        return lax.while_loop(lambda state: state[0] < len(turns), advance, first)[2]
