"""Fit a series' cycles and drift together with its steps.

A cycle is a sum of as many harmonics as the data support, so it may have any shape. The steps and
the baseline are improved in turn. A fit's score is −2 times the log-likelihood of its residuals
under an AR(1), plus a penalty for each part. Baselines compete with each other, and with none.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxgraph._core.numerics.driver import only_if, pick
from jaxgraph._core.numerics.linalg import conjugate_gradients
from jaxgraph._core.numerics.segments import ahead, compact, segment_sums, shift
from jaxgraph._core.types import Array
from jaxgraph.series.noise import CHANGE_PENALTY, fit_ar1, sum_of_squares
from jaxgraph.series.outliers import winsorized
from jaxgraph.series.periods import Calendar, Peak, strongest_peak
from jaxgraph.solvers.segmentation.exact import optimal_partition
from jaxgraph.solvers.segmentation.pieces import Pieces, Series

# A cycle is tabulated at this many phases. So many harmonics give any shape to 512 values.
_PHASES, _HARMONICS = 2048, 256
# Each iteration's penalty for a step, in log n variances; and the share of the sharpest step's gain
# that another needs, or 0 if blunt steps count too. A cycle must take shape before any step is
# sought. A low penalty then finds a step that the baseline has partly absorbed. Blunt steps follow
# a baseline's error, and would keep it uncorrected.
_NO_STEPS = 1e12
_SCHEDULE = *[(_NO_STEPS, 0)] * 2, (1.5, 0.05), (1.5, 1e-9), (3, 0), (3, 1e-9), (3, 0), (3, 0)
# Sharp steps this far apart are changes even if they come regularly.
LONG_SEGMENT = 95
# In a long series a step may lie at so many evenly spaced places, and at up to so many that were
# found with no baseline.
_MOST_BLOCKS, _MOST_KNOWN = 2**15, 2**14


class Wanted(NamedTuple):
    """The cycles and the drift that the user asked for. None leaves it to the data."""

    periods: tuple[float, ...] | None = None
    slope: bool | None = None

    @property
    def required(self) -> bool:
        """Whether some baseline must be fitted."""
        return bool(self.periods or self.slope)


class Baseline(NamedTuple):
    """A sum of cycles and a drift, with a mean of about zero."""

    values: Array  # at every place, gaps included
    periods: Array  # zero in a slot that is not used
    drifts: Array

    @classmethod
    def none(cls, y: Array, wanted: Wanted) -> "Baseline":
        """Zero throughout, with room for the periods that are given, or else for two."""
        slots = 2 if wanted.periods is None else max(len(wanted.periods), 1)
        return cls(jnp.zeros_like(y), jnp.zeros_like(y, shape=slots), jnp.array(False))

    @property
    def cycles(self) -> Array:
        """How many it has."""
        return (self.periods > 0).sum()

    @property
    def found(self) -> Array:
        """Whether it has any part."""
        return self.drifts | self.periods.any()


class _Fit(NamedTuple):
    """A baseline and the steps under it. A lower score is better."""

    baseline: Baseline
    spectra: Array  # (slots, 2, harmonics) the coefficients of cosines and sines
    segments: Pieces
    residuals: Array  # winsorized
    score: Array


def _cycles(spectra: Array, phases: Array) -> Array:
    """(slots, n) sums of harmonics of variance 1."""
    terms = lax.complex(spectra[:, 0], spectra[:, 1])
    terms = jnp.pad(terms, ((0, 0), (1, _PHASES // 2 - _HARMONICS)))
    return jnp.take_along_axis(jnp.fft.irfft(terms) * (_PHASES / 2**0.5), phases, 1)


def _local_gains(blocks: Pieces, width: Array) -> Array:
    """By how much a step before each block lowers the squares within `width` blocks a side."""
    sums = jnp.stack([blocks.size, blocks.size * blocks.mean], 1)
    after = ahead(sums, width, jnp.add)
    before = jnp.roll(ahead(sums[::-1], width, jnp.add)[::-1], 1, 0)
    (m, left), (n, right) = before.T, after.T
    return (left * n - right * m) ** 2 / (m * n * (m + n)).clip(1)  # type: ignore[no-any-return]


class _Problem(NamedTuple):
    """A series, and what a fit of it may vary."""

    series: Series
    places: Array  # of its values, among the gaps
    known: Array  # the steps that were found with no baseline
    calendar: Calendar
    wanted: Wanted
    drift_penalty: Array  # times log n

    @property
    def extent(self) -> Array:
        return self.calendar.extent(self.series.span)

    @property
    def time(self) -> Array:
        times, even = self.calendar.times, jnp.arange(len(self.places), dtype=self.extent.dtype)
        return (even if times is None else times) - self.extent // 2

    def without_gaps(self, values: Array) -> Array:
        return jnp.where(self.series.valid, values.at[self.places].get(mode="clip"), 0)

    def within(self, segments: Pieces, values: Array) -> Array:
        """`values` less their means in these segments."""
        series = self.series._replace(values=values)
        return series.residuals(series.split(segments.starts, len(segments.size)))

    def refit(self, fit: _Fit, hold_periods: Array) -> _Fit:
        """The baseline by least squares within the segments, with a Newton step for each period.

        If `hold_periods`, those that are whole or the calendar's stay as they are. The score
        returned is only the baseline's penalty.
        """
        (_, periods, drifts), n, time = fit.baseline, self.series.n, self.time
        lengths, harmonic = periods.clip(2)[:, None], jnp.arange(1, _HARMONICS + 1).astype(n.dtype)
        ages = time - lengths * jnp.floor(time / lengths)  # a remainder is slower
        phases = (ages * (_PHASES / lengths)).round().astype(jnp.int32) & (_PHASES - 1)
        ramp = time * (12**0.5 / self.extent)
        variance, phi = fit_ar1(fit.residuals, n)
        inverse_spectrum = 1 + phi**2 - 2 * phi * jnp.cos(2 * jnp.pi * harmonic / lengths)
        noise = (
            variance + self.series.floor**2
        ) / inverse_spectrum  # its spectrum, at each harmonic

        # Each cycle's derivative in its frequency is one more regressor.
        derivative = fit.spectra[:, ::-1] * harmonic * jnp.array([-1, 1], n.dtype)[:, None]
        derivative *= (harmonic < lengths / 2)[:, None]
        held = hold_periods & (
            (periods % 1 == 0) | (periods[:, None] == self.calendar.hints).any(1)
        )
        norm = jnp.sqrt((derivative**2).sum((1, 2))) * (~held & (self.wanted.periods is None))
        tangents = _cycles(derivative, phases) * jnp.where(norm > 0, 1 / norm, 0)[:, None] * ramp
        # Short segments leave little of a line, and unscaled the solver would all but ignore it.
        spread = sum_of_squares(self.within(fit.segments, self.without_gaps(ramp)))
        line = drifts * ramp * lax.rsqrt(spread / n + n**-2)

        def split(flat: Array) -> tuple[Array, Array]:
            return flat[: fit.spectra.size].reshape(fit.spectra.shape), flat[fit.spectra.size :]

        def design(flat: Array) -> Array:
            spectra, rest = split(flat)
            return sum(_cycles(spectra, phases) + rest[1:, None] * tangents) + rest[0] * line  # type: ignore[no-any-return]

        def transposed(values: Array) -> Array:
            placed = self.series.with_zeros(values)
            folded = lax.map(lambda own: segment_sums(placed, own, _PHASES, ordered=False), phases)
            terms = 2**0.5 * jnp.fft.rfft(folded)[:, 1 : _HARMONICS + 1]
            rest = jnp.vstack([line, tangents]) @ placed
            return jnp.append(jnp.stack([terms.real, terms.imag], 1), rest)

        def centred(values: Array) -> Array:
            return self.within(fit.segments, self.without_gaps(values))

        # Each cycle keeps the number of harmonics that gains most over their penalty.
        strength, per_harmonic = fit.spectra + split(transposed(fit.residuals))[0] / n, 5
        gains = n * (strength**2).sum(1) / noise - per_harmonic
        gains = jnp.where(harmonic <= periods[:, None] / 2 + 1e-3, gains, -1)
        count = jnp.where(periods > 0, 1 + gains.cumsum(1).argmax(1), 0)
        kept = jnp.broadcast_to((harmonic <= count[:, None])[:, None], fit.spectra.shape)
        free = jnp.append(kept.ravel(), jnp.ones(1 + len(periods), bool))
        solution = conjugate_gradients(
            lambda x: free * transposed(centred(design(x))) / n + 1e-6 * x,
            free * transposed(fit.residuals + centred(fit.baseline.values)) / n,
            tol=0.01 * jnp.sqrt(variance / n),
            max_iter=10,
        )
        spectra, rest = split(solution)
        if self.wanted.periods is None:
            per_unit = jnp.where(norm > 0, 12**0.5 / (2 * jnp.pi * norm), 0) / self.extent
            periods = self.moved(periods, rest[1:] * per_unit, per_unit * jnp.sqrt(noise[:, 0] / n))
        baseline = Baseline(design(solution), periods, drifts)
        # A cycle costs the BIC of two parameters and 5 more, and 9 again if its period is free.
        penalty = per_harmonic * count.sum(dtype=n.dtype)
        penalty += (2 * jnp.log(n) + 5) * baseline.cycles.astype(n.dtype)
        penalty += 9 * (norm > 0).sum(dtype=n.dtype) + drifts * self.drift_penalty * jnp.log(n)
        return fit._replace(baseline=baseline, spectra=spectra, score=penalty)

    def moved(self, periods: Array, change: Array, error: Array) -> Array:
        """After a `change` of frequency. A whole period or a hint within 6 errors is preferred."""
        bound = 0.3 / self.extent
        frequency = (1 / periods.clip(2) + change.clip(-bound, bound)).clip(1.5 * bound / 0.3, 0.5)
        best = 1 / frequency
        reach = jnp.where(error > 0, jnp.clip(6 * error, 1e-7 * frequency, bound), bound / 2)
        for option in (best.round(), *self.calendar.hints):
            best = jnp.where(jnp.abs(1 / option - frequency) <= reach, option, best)
        return jnp.where(periods > 0, best, 0)

    def resegment(self, fit: _Fit, multiple: Array, share: Array) -> _Fit:
        """The steps under the baseline, at one entry of `_SCHEDULE`, and the score of both."""
        n, floor, allowed = self.series.n, self.series.floor, self.series.has_step
        series = self.series._replace(
            values=self.series.values - self.without_gaps(fit.baseline.values)
        )
        series = series._replace(values=winsorized(series, 4))
        variance, phi = fit_ar1(self.within(fit.segments, series.values), n)
        # Until the steps are known they would pass for dependence, so only neighbours are compared.
        early = multiple < CHANGE_PENALTY
        long_run = jnp.where(early, series.short_run_noise**2, variance / (1 - phi) ** 2)
        penalty = multiple * jnp.log(n) * jnp.maximum(long_run, floor**2)
        spacing = -(-series.length // _MOST_BLOCKS)
        if len(allowed) > _MOST_BLOCKS:
            known = self.known & (self.known.sum() <= _MOST_KNOWN)
            allowed &= (jnp.arange(len(allowed)) % spacing == 0) | known
        blocks = series.split(allowed, len(fit.segments.size))
        starts = only_if(
            multiple < _NO_STEPS,
            lambda _: optimal_partition(blocks.size, blocks.mean, penalty)[0],
            blocks.size < 0,
        )
        # A step is sharp if it repays the full penalty within a 24th of the series on either side.
        width = (1 / 24 * n).astype(jnp.int32).clip(6, 64)
        gains = _local_gains(blocks, -(-width // spacing) + (spacing > 1))
        sharp = gains > jnp.maximum(penalty * (CHANGE_PENALTY / multiple), share * gains.max())
        segments = blocks.merge(starts & (sharp | (share == 0)))
        residuals = series.residuals(segments)
        variance, phi = fit_ar1(residuals, n)

        # Of sharp steps between long segments, two pay in full, 20 more a tenth each, and the rest
        # nothing. Otherwise a cycle would win once regular steps had come round often enough.
        spaced = n >= LONG_SEGMENT * (segments.changes + 1)
        further = ((starts & sharp).sum(dtype=n.dtype) - 2).clip(0)
        spared = jnp.where(spaced, further - 0.1 * further.clip(max=20), 0)
        score = fit.score + n * jnp.log(variance + floor**2)
        score += CHANGE_PENALTY * jnp.log(n) * (segments.changes.astype(n.dtype) - spared)
        if self.wanted.slope is None:
            # A random walk is no drift. About a line, it has n(1 − φ) below 18 nine times in ten.
            walk = (n * (1 - phi) < 18) & (phi > 0.7) & (variance > floor**2)
            # Nor is a faint slope that only breaks the ties of a series which mostly stands still.
            faint = (2 * (self.series.steps != 0).sum() < n) & (jnp.ptp(fit.baseline.values) < 1)
            score = jnp.where((walk | faint) & fit.baseline.drifts, jnp.inf, score)
        return fit._replace(segments=segments, residuals=residuals, score=score)

    def blank(self, baseline: Baseline) -> _Fit:
        """No steps, and the parts of `baseline` not yet fitted."""
        series, zero = self.series, 0 * self.series.values
        room = min(len(zero), _MOST_BLOCKS + _MOST_KNOWN) + 1
        whole = series.split(jnp.zeros_like(series.valid), room)
        spectra = jnp.zeros_like(zero, shape=(len(baseline.periods), 2, _HARMONICS))
        baseline = baseline._replace(values=zero)
        return _Fit(baseline, spectra, whole, series.residuals(whole), series.unit + jnp.inf)

    def fit(self, parts: Baseline, rival: _Fit, try_shortcut: Array) -> _Fit:
        """The best fit of these `parts` along `_SCHEDULE`.

        The shortcut is one iteration, numbered −1, from the `rival`'s steps and the known ones. It
        is enough if it shows that the rival needs no drift, or that it cannot do without cycles.
        """
        start, schedule = self.blank(parts), jnp.array(_SCHEDULE, self.series.unit.dtype)
        log_n = jnp.log(self.series.n)

        def advance(state: tuple[Array, _Fit, _Fit]) -> tuple[Array, _Fit, _Fit]:
            iteration, last, best = state
            shortcut = iteration < 0
            new = self.refit(last, hold_periods=shortcut | (iteration >= 5))
            new = self.resegment(new, *schedule[iteration])
            # It loses if it would even with its steps for nothing.
            steps = jnp.maximum(new.segments.changes, rival.segments.changes) + 1
            loses = new.score - CHANGE_PENALTY * log_n * steps > rival.score
            # A drift that wastes three quarters of its penalty has absorbed no step.
            no_drift = new.score < rival.score - 0.75 * self.drift_penalty * log_n
            settled = shortcut & jnp.where(parts.periods.any(), no_drift, loses)
            new = pick(shortcut & ~settled, start, new)
            best = pick(new.score < best.score, new, best)
            return jnp.where(settled, len(schedule), iteration + 1), new, best

        rest = self.series._replace(values=rival.residuals)
        both = rest.split(rival.segments.starts | self.known, len(start.segments.size))
        baseline = parts._replace(values=rival.baseline.values)
        warm = rival._replace(baseline=baseline, segments=both, residuals=rest.residuals(both))
        first = -try_shortcut.astype(jnp.int32), pick(try_shortcut, warm, start), start
        return lax.while_loop(lambda state: state[0] < len(schedule), advance, first)[2]

    def next_peak(self, baseline: Baseline, residuals: Array, second_best: Array) -> Peak:
        """The stronger of two cycles: that of the series less `baseline`, and the `residuals`'."""
        series = self.series
        rest = series.detrended(series.values - self.without_gaps(baseline.values))
        both = jnp.stack([rest, residuals])
        peaks = lax.map(
            lambda x: strongest_peak(series.with_zeros(x), series.span, self.calendar.times), both
        )
        height, period = (x[peaks.height.argmax() ^ second_best] for x in peaks)
        distinct = jnp.ptp(1 / peaks.period) * self.extent > 1
        return Peak(height * (distinct | ~second_best), period)


def find_baseline(
    series: Series, levels: Array, calendar: Calendar, uneven: Array, wanted: Wanted
) -> Baseline:
    """The best baseline, in the data's units. `levels` are those that were found with none."""
    # A drift has no place to choose, so it costs less than a change. At the same penalty, a weak
    # one would be taken for a step in half of all series. But noise that is loud at one end mimics
    # a drift, so in uneven noise it pays in full.
    drift_penalty = jnp.where(uneven, CHANGE_PENALTY, 2).astype(levels.dtype)
    known = (levels != shift(levels, -1)) & series.has_step
    places = compact(series.observed, len(levels))
    problem = _Problem(series, places, known, calendar, wanted, drift_penalty)
    none = Baseline.none(levels, wanted)
    required = none._replace(drifts=jnp.array(wanted.slope is True))
    if wanted.periods:
        required = required._replace(periods=jnp.array(wanted.periods, levels.dtype))
    searches = wanted.periods is None

    def attempt(index: Array, state: tuple[_Fit, Baseline, Array]) -> tuple[_Fit, Baseline, Array]:
        best, last, residuals = state
        # A cycle is tried first, since a strong one lets its rivals take the shortcut.
        first_cycle, only_required, drift, further_cycle, no_drift = index == jnp.arange(5)
        seeking, has_cycle = searches & (first_cycle | further_cycle), last.cycles > required.cycles
        drifts = jnp.where(only_required | no_drift, required.drifts, wanted.slope is not False)
        parts = last._replace(drifts=drifts)
        needed = only_required | (wanted.slope is None) & (drift | no_drift & has_cycle)
        if searches:
            # If the stronger peak has failed, as that of regular steps does, the other is tried.
            failed, no_peak = further_cycle & ~has_cycle, Peak(*none.periods)
            peak = only_if(seeking, lambda _: problem.next_peak(last, residuals, failed), no_peak)
            needed = jnp.where(seeking, peak.height > 1, needed)
            more = last.periods.at[last.cycles].set(peak.period)
            parts = parts._replace(periods=jnp.where(seeking, more, last.periods))
        try_shortcut = searches & ~seeking & best.baseline.periods.any()
        new = only_if(needed, lambda _: problem.fit(parts, best, try_shortcut), best)
        best = pick(new.score < best.score, new, best)
        # A cycle is built on only once it has beaten the fits without one.
        gained = ~(first_cycle | only_required) & (best.baseline.cycles > last.cycles)
        return best, *pick(gained, (best.baseline, best.residuals), (last, residuals))

    start: Any = problem.blank(none), required, jnp.where(series.valid, series.values - levels, 0)
    found = lax.fori_loop(0, 5, attempt, start)[0].baseline
    return found._replace(values=found.values * series.unit)  # type: ignore[no-any-return]
