"""Changes in the mean of a series."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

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
from jaxgraph._core.numerics.driver import only_if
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
from jaxgraph.series.methods import Fitted, find_changes, rank_changes
from jaxgraph.series.periods import Calendar
from jaxgraph.series.preparation import Plan, Prepared
from jaxgraph.series.stages import prepare
from jaxgraph.series.uneven import weighted_levels
from jaxgraph.solvers.segmentation.segmentation import Model

# float32 cannot hold a much smaller sparsity, so the rest of one is passed as a logarithm.
_LEAST_SPARSITY = 1e-30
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
        periods = None
        if self.period != "auto" or not assesses:
            given: Any = () if self.period in ("auto", None) else self.period
            periods = tuple(np.ravel(given).astype(float).tolist())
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
            surcharge = 2 * math.log(max(_LEAST_SPARSITY / float(self.sparsity), 1))
            estimator = replace(estimator, sparsity=max(float(self.sparsity), _LEAST_SPARSITY))
        return _fit(estimator, y, surcharge)  # type: ignore[return-value]

    @property
    def _plan(self) -> Plan:
        assesses = self.noise_model == "auto" and self.noise is None and self.penalty is None
        return self._plan_with(assesses, evens=self.min_jump is None)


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


Method = ChangePoints | SaRa


def _fit(estimator: Method, y: Any, surcharge: float) -> SegmentResult:
    centred, origin, index = read_series(y)
    times, hints = calendar_of(index and in_time(index, index.labels))
    periods, span = (
        estimator._plan.wanted.periods,
        len(centred) if times is None else times.max() + 1,
    )
    if periods and max(periods) > span:
        raise InputError(f"A period of {max(periods):g} is longer than the series of {span:.0f}.")
    calendar = Calendar(
        None if times is None else times.astype(centred.dtype), hints.astype(centred.dtype)
    )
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
        usable, code = _admit(estimator, y)
        prepared = prepare(usable, estimator.noise, estimator._plan, calendar, length)
        return _conclude(estimator, prepared, surcharge, y, origin, code)

    if is_plain_call():
        return stages(estimator, y, origin, surcharge, calendar)
    estimator, y = no_derivative((estimator, y), "change points")
    return in_turn_on_cpu(stages)(estimator, y, origin, surcharge, calendar)


@compiled()
def _admit(estimator: Method, y: Array) -> tuple[Array, Array]:
    """The series, or zeros if it or a setting is faulty, and the status that says so."""
    faulty = jnp.isinf(y).any() | jnp.isnan(y).all()
    code = first_failure(flag(faulty, Status.NON_FINITE_INPUT), settings_code(estimator))
    return jnp.where(code == 0, y, 0), code


@compiled()
def _conclude(
    estimator: Method, prepared: Prepared, surcharge: Number, y: Array, origin: Array, code: Array
) -> SegmentResult:
    result = (
        _rank_changes(estimator, prepared)
        if isinstance(estimator, SaRa)
        else _find_changes(estimator, prepared, surcharge)
    )
    baseline, relative = prepared.baseline, prepared.relative

    def in_own_units(levels: tuple[Array, Array]) -> tuple[Array, Array]:
        mean = weighted_levels(y - baseline.values, relative, levels[1], result._outliers)  # type: ignore[arg-type]
        return mean, jnp.diff(mean)

    mean, jumps = result.mean, result.jumps
    if estimator._plan.assesses:
        mean, jumps = only_if(prepared.uneven, in_own_units, (mean, jumps))
    result = replace(
        result,
        mean=mean + origin,
        jumps=jumps,
        _baseline=baseline.values,
        _periods=baseline.periods,
        _relative_noise=relative,
        _certified=result._certified & ~baseline.found,  # type: ignore[operator]
        _gaps=jnp.isnan(y),
    )
    return set_status(result, result.mean, code)


def _fields(fitted: Fitted) -> dict[str, Any]:
    """The arguments that every `SegmentResult` takes."""
    return {
        "mean": fitted.mean,
        "jumps": fitted.jumps,
        "noise": fitted.noise,
        "autocorrelation": fitted.autocorrelation,
        "_long_run_noise": fitted.long_run_noise,
        "_kind": fitted.kind,
        "_outliers": fitted.outliers,
    }


def _find_changes(
    estimator: ChangePoints, prepared: Prepared, surcharge: Number
) -> ChangePointsResult:
    found = find_changes(
        prepared,
        Model(
            estimator.sparsity,
            estimator.min_jump,
            estimator.noise is not None,
            estimator.min_length,
            surcharge,
        ),
        price=estimator.penalty,
        patched=estimator.screen == "patched",
        capacity=estimator.capacity and int(estimator.capacity),
        tol=estimator.tol,
        max_iter=estimator.max_iter,
    )
    return ChangePointsResult(
        **_fields(found.fitted),
        sparsity=found.sparsity,
        min_jump=found.least,
        penalty=found.price,
        residual=found.violation,
        iterations=found.iterations,
        _certified=found.certified,
        _code=found.status,
    )


def _rank_changes(estimator: SaRa, prepared: Prepared) -> SaRaResult:
    fitted, bandwidth, threshold = rank_changes(
        prepared,
        bandwidth=estimator.bandwidth,
        threshold=estimator.threshold,
        noise=estimator.noise,
        min_length=estimator.min_length,
    )
    return SaRaResult(
        **_fields(fitted),
        bandwidth=bandwidth,
        threshold=threshold,
        residual=jnp.zeros_like(threshold),
        iterations=jnp.int32(1),
        _certified=jnp.array(False),
        _code=jnp.int32(0),
    )
