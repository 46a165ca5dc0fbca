"""Choose a series' cycles and drift. Baselines compete with each other, and with none at all."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxgraph._core.deferred import jit
from jaxgraph._core.numerics.driver import only_if, pick
from jaxgraph._core.numerics.segments import compact, shift
from jaxgraph._core.types import Array
from jaxgraph.series.baseline_fit import CHANGE_PRICE, Baseline, BaselineModel, Fit, step_places
from jaxgraph.series.periods import Calendar, Peak
from jaxgraph.solvers.segmentation.pieces import Series

# A drift has no place to choose, so it costs less than a change. At the same price, a weak one
# would be taken for a step in half of all series. But noise that is loud at one end mimics a drift,
# so in uneven noise it pays in full.
_DRIFT_PRICE = 2
MOST_FOUND = 2
# The attempts, in order. A cycle comes first, since a strong one spares its rivals most turns.
_CYCLE, _LEAST, _DRIFT, _FURTHER_CYCLE, _NO_DRIFT = range(5)


class Wanted(NamedTuple):
    """What was asked for. None leaves it to the data."""

    periods: tuple[float, ...] | None = None
    slope: bool | None = None

    @property
    def insists(self) -> bool:
        """Whether some baseline must be fitted."""
        return bool(self.periods or self.slope)

    @property
    def slots(self) -> int:
        """The room for periods."""
        return MOST_FOUND if self.periods is None else max(len(self.periods), 1)


@jit("wanted")
def find_baseline(
    series: Series, fitted: Array, calendar: Calendar, uneven: Array, wanted: Wanted
) -> Baseline:
    """The best baseline, in the data's units. `fitted` are the levels that were found with none."""
    problem = BaselineModel(
        series,
        compact(series.observed, len(fitted)),
        step_places(series, fitted),
        calendar,
        wanted.periods is None,
        wanted.slope is None,
        jnp.where(uneven, CHANGE_PRICE, _DRIFT_PRICE).astype(fitted.dtype),
    )
    none = Baseline.none(fitted, wanted.slots)
    least = none._replace(drifts=jnp.array(wanted.slope is True))
    if wanted.periods:
        least = least._replace(periods=jnp.array(wanted.periods, fitted.dtype))
    searches, free_slope = wanted.periods is None, wanted.slope is None
    known = (fitted != shift(fitted, -1)).at[0].set(False) & series.valid

    def attempt(turn: Array, state: tuple[Fit, Baseline, Array]) -> tuple[Fit, Baseline, Array]:
        best, last, left = state
        seeking = searches & ((turn == _CYCLE) | (turn == _FURTHER_CYCLE))
        slot, plain = (last.periods > 0).sum(), (turn == _LEAST) | (turn == _NO_DRIFT)
        parts = last._replace(drifts=jnp.where(plain, least.drifts, wanted.slope is not False))
        cycles = slot > (least.periods > 0).sum()
        needed = (turn == _LEAST) | free_slope & ((turn == _DRIFT) | (turn == _NO_DRIFT) & cycles)

        def highest(_: Peak) -> Peak:
            rest = series.less_line(series.values - problem.observed(last.values))
            peaks = lax.map(problem.peak, jnp.stack([rest, left]))
            # If the higher one has failed, as that of regular steps does, the other gets its turn.
            failed = (turn == _FURTHER_CYCLE) & ~cycles
            height, period = (x[peaks.height.argmax() ^ failed] for x in peaks)
            apart = jnp.ptp(1 / peaks.period) * problem.extent > 1
            return Peak(height * (apart | ~failed), period)

        if searches:
            peak = only_if(seeking, highest, Peak(*none.periods))
            needed = jnp.where(seeking, peak.height > 1, needed)
            parts = parts._replace(
                periods=jnp.where(seeking, parts.periods.at[slot].set(peak.period), parts.periods)
            )
        tries = ~seeking & best.baseline.periods.any() & searches
        new = only_if(needed, lambda _: problem.fit(parts, best, known, tries), best)
        best = pick(new.score < best.score, new, best)
        gained = (turn >= _DRIFT) & ((best.baseline.periods > 0).sum() > slot)
        return best, *pick(gained, (best.baseline, best.left), (last, left))

    start: Any = problem.blank(none), least, jnp.where(series.valid, series.values - fitted, 0)
    found = lax.fori_loop(0, _NO_DRIFT + 1, attempt, start)[0].baseline
    return found._replace(values=found.values * series.unit)  # type: ignore[no-any-return]
