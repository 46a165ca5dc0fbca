"""Changes in the mean of a series."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from jaxgraph._core.blocks import in_turn_on_cpu
from jaxgraph._core.launch import (
    as_array,
    compiled,
    in_stages,
    is_plain_call,
    is_traced,
    padded,
    placed,
)
from jaxgraph._core.numerics.derivatives import no_derivative
from jaxgraph._core.settings import (
    COUNT,
    NON_NEGATIVE,
    POSITIVE,
    cast,
    check_number,
    check_option,
    number,
    option,
    settings,
    settings_code,
    size,
)
from jaxgraph._core.status import InputError, Status, first_failure, flag
from jaxgraph._core.types import Array, InTime, Length, Number, replace, static
from jaxgraph.data.dates import calendar_of
from jaxgraph.data.series import as_given, in_time, read_series
from jaxgraph.estimators.base import Estimator
from jaxgraph.results.base import report, set_status
from jaxgraph.results.segments import ChangePointsResult, SaRaResult, SegmentResult, warn_if_trend
from jaxgraph.series.baseline import Wanted
from jaxgraph.series.methods import by_case, by_sara
from jaxgraph.series.periods import Calendar
from jaxgraph.series.preparation import Plan, Prepared, prepare
from jaxgraph.solvers.segmentation.steps import Model

_PERIOD = COUNT._replace(
    words='"auto", None, or one or more lengths of at least 2', low=2, whole=False
)


@dataclass(frozen=True, kw_only=True)
class _OfSeries(Estimator):
    """The settings of the baseline beneath the steps."""

    period: str | float | Sequence[float] | None = static(default="auto")
    slope: Literal["auto", True, False, None] = option("auto")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.period is None or isinstance(self.period, str):
            check_option("period", self.period, ("auto", None))
            return
        if is_traced(self.period):
            raise ValueError("period is part of a program's shape, so it cannot be traced.")
        check_number("period", np.asarray(self.period), _PERIOD, scalar=False)
        if np.ndim(self.period):
            object.__setattr__(self, "period", tuple(np.ravel(self.period).tolist()))

    def _plan_with(self, assesses: bool, evens: bool) -> Plan:
        """The choice of baseline is left to the data only if the noise is assessed."""
        given: Any = () if self.period in ("auto", None) else self.period
        periods = None if self.period == "auto" and assesses else tuple(map(float, np.ravel(given)))
        slope = (
            None if self.slope == "auto" and assesses else self.slope not in ("auto", False, None)
        )
        return Plan(assesses, Wanted(periods, slope), evens)


@settings
class ChangePoints(_OfSeries):
    """Changes in the mean of a series, by CASE (Ke, Jin and Fan 2014). NaN is a gap.

    Local χ² tests choose candidate places. Among them, it minimises the squared error plus a
    price for each change, with every jump at least `min_jump`.

    Args:
        period: `"auto"` looks for up to two cycles of any shape. Or None, a length, or several.
        slope: `"auto"` looks for a steady drift; or True or False. Both are fitted along with the
            steps. They are looked for only if the noise is assessed.
        sparsity: The expected number of changes. Estimated by default.
        min_jump: The smallest jump, in the data's units. Estimated by default. At 0, every place is
            a candidate and the answer is the exact minimum.
        noise: The noise's standard deviation. Estimated by default.
        noise_model: `"auto"` allows for dependence, heavy tails, counts and outliers where the
            series shows them. `"independent"` is the paper's Gaussian noise; giving `noise` or
            `penalty` implies it.
        min_length: The fewest observed values in a segment.
        penalty: The price of a change, in squared units of the data, in place of the one that
            follows from the noise and the sparsity. `min_jump` then defaults to 0.
        screen: `"patched"` tests each place with windows of many widths; `"unpatched"` is the
            paper's screen, which sees only neighbouring values and loses weak jumps.
        capacity: The most candidates. By default n, or n/4 for a long series. With `min_jump=0`,
            the most that are held at one time, by default 128.
        tol: The largest optimality violation accepted in the levels, in standard errors.
        max_iter: The most active-set steps for the levels.

    >>> import jax, numpy as np, jaxgraph as jg
    >>> series = np.repeat([0, 4, 1], 50) + np.random.default_rng(0).normal(size=150) / 2
    >>> jg.ChangePoints().fit(series).locations().tolist()
    [50, 100]
    """

    sparsity: Number | None = number(None, POSITIVE)
    min_jump: Number | None = number(None, NON_NEGATIVE)
    noise: Number | None = number(None, POSITIVE)
    noise_model: Literal["auto", "independent"] = option("auto")
    min_length: Number | None = number(None, COUNT)
    penalty: Number | None = number(None, NON_NEGATIVE)
    screen: Literal["patched", "unpatched"] = option("patched")
    capacity: int | None = size(None, 1)
    tol: Number = number(1e-2, POSITIVE)
    max_iter: Number = number(100, COUNT)

    @placed
    def fit(self, y: Any) -> ChangePointsResult:
        """Fit a series of shape (n,). If it has dates, it may be in any order."""
        estimator, surcharge = self, 0.0
        if self.sparsity is not None and not is_traced(self.sparsity):
            # float32 cannot hold a much smaller sparsity, so the rest goes into the penalty.
            sparsity = max(float(self.sparsity), 1e-30)
            surcharge = 2 * math.log(sparsity / float(self.sparsity))
            estimator = replace(self, sparsity=sparsity)
        return _fit(estimator, y, surcharge)  # type: ignore[return-value]

    @property
    def _plan(self) -> Plan:
        assesses = self.noise_model == "auto" and self.noise is None and self.penalty is None
        return self._plan_with(assesses, evens=self.min_jump is None)

    def _search(self, prepared: Prepared, y: Array, surcharge: Number) -> SegmentResult:
        known = self.noise is not None
        model = Model(self.sparsity, self.min_jump, known, self.min_length, self.penalty, surcharge)
        patched, capacity = self.screen == "patched", self.capacity and int(self.capacity)
        fields = by_case(prepared, y, model, patched, capacity, self.tol, self.max_iter)
        return ChangePointsResult(**fields)


@settings
class SaRa(_OfSeries):
    """The screening and ranking algorithm (Niu and Zhang 2012). NaN is a gap.

    A change is placed wherever the difference between the means of `bandwidth` values on either
    side exceeds `threshold` and is the largest nearby. Settings left as None minimise the BIC.

    Args:
        period: As in `ChangePoints`.
        slope: Likewise.
        bandwidth: The number of values on each side.
        threshold: In the data's units. It widens at the ends, where a window is cut short.
        noise: The noise's standard deviation. Estimated by default.
        noise_model: As in `ChangePoints`. Giving `noise` or `threshold` implies `"independent"`.
        min_length: The fewest observed values in a segment.

    >>> import jax, numpy as np, jaxgraph as jg
    >>> series = np.repeat([0, 4, 1], 50) + np.random.default_rng(0).normal(size=150) / 2
    >>> jg.SaRa().fit(series).locations().tolist()
    [50, 100]
    """

    bandwidth: Number | None = number(None, COUNT)
    threshold: Number | None = number(None, NON_NEGATIVE)
    noise: Number | None = number(None, POSITIVE)
    noise_model: Literal["auto", "independent"] = option("auto")
    min_length: Number | None = number(None, COUNT)

    @placed
    def fit(self, y: Any) -> SaRaResult:
        """Fit a series of shape (n,). If it has dates, it may be in any order."""
        return _fit(self, y, 0.0)  # type: ignore[return-value]

    @property
    def _plan(self) -> Plan:
        assesses = self.noise_model == "auto" and self.noise is None and self.threshold is None
        return self._plan_with(assesses, evens=True)

    def _search(self, prepared: Prepared, y: Array, _: Number) -> SegmentResult:
        known = self.noise is not None
        fields = by_sara(prepared, y, self.bandwidth, self.threshold, known, self.min_length)
        return SaRaResult(**fields)


Method = ChangePoints | SaRa


def _fit(estimator: Method, y: Any, surcharge: float) -> SegmentResult:
    """Read the series and its dates, find its steps, and give them the rows' labels."""
    centred, origin, index = read_series(y)
    times, hints = calendar_of(index and in_time(index, index.labels))
    span = len(centred) if times is None else times.max() + 1
    if (longest := max(estimator._plan.wanted.periods or [0])) > span:
        raise InputError(f"A period of {longest:g} is longer than the series of {span:.0f}.")
    calendar = jax.tree.map(lambda x: x.astype(centred.dtype), Calendar(times, hints))
    result = _solve(cast(estimator, centred.dtype), centred, origin, surcharge, calendar)
    warn_if_trend(result)
    mean = as_array(as_given(index, result.mean))
    return report(replace(result, mean=mean, _index=index), type(estimator).__name__)


@padded
@in_stages
def _solve(
    estimator: Method,
    y: InTime,
    origin: Array,
    surcharge: Number,
    calendar: Calendar,
    length: Length = None,
) -> SegmentResult:
    def stages(
        estimator: Method, y: Array, origin: Array, surcharge: Number, calendar: Calendar
    ) -> SegmentResult:
        usable, code = _check(estimator, y)
        prepared = prepare(usable, estimator.noise, estimator._plan, calendar, length)
        return _find_steps(estimator, prepared, surcharge, y, origin, code)

    if is_plain_call():
        return stages(estimator, y, origin, surcharge, calendar)
    estimator, y = no_derivative((estimator, y), "change points")
    return in_turn_on_cpu(stages)(estimator, y, origin, surcharge, calendar)


@compiled()
def _check(estimator: Method, y: Array) -> tuple[Array, Array]:
    """The series, or zeros if it or a setting is faulty, and the status that says so."""
    faulty = jnp.isinf(y).any() | jnp.isnan(y).all()
    code = first_failure(flag(faulty, Status.NON_FINITE_INPUT), settings_code(estimator))
    return jnp.where(code == 0, y, 0), code


@compiled(donate="prepared")
def _find_steps(
    estimator: Method, prepared: Prepared, surcharge: Number, y: Array, origin: Array, code: Array
) -> SegmentResult:
    result = estimator._search(prepared, y, surcharge)
    mean = result.mean + origin
    return set_status(replace(result, mean=mean), mean, code)
