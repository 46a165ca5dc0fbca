"""Changes in the mean of a series."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp

from jaxgraph.estimators.base import Estimator
from jaxgraph.inputs.reading.series import read_series
from jaxgraph.inputs.settings import (
    COUNT,
    NON_NEGATIVE,
    POSITIVE,
    cast,
    number,
    option,
    settings,
    settings_code,
    size,
)
from jaxgraph.numerics.derivatives import no_derivative
from jaxgraph.results.base import report, seal
from jaxgraph.results.segments import ChangePointsResult, SaRaResult, SegmentResult, warn_if_trend
from jaxgraph.runtime.blocks import in_turn_on_cpu
from jaxgraph.runtime.placement import placed
from jaxgraph.runtime.program import compiled
from jaxgraph.runtime.records import replace
from jaxgraph.runtime.types import Array, Number, is_traced
from jaxgraph.signals.series.methods import Fitted, find_changes, rank_changes
from jaxgraph.signals.series.segmentation import Model
from jaxgraph.status import Status, first_failure, flag

# float32 cannot hold a much smaller sparsity, so the rest of one is passed as a logarithm.
_LEAST_SPARSITY = 1e-30


@settings
class ChangePoints(Estimator):
    """Changes in the mean of a series, by CASE (Ke, Jin and Fan 2014). NaN is a gap.

    Local χ² tests choose candidate places. Among them, it minimises the squared error plus a
    price for each change, with every jump at least `min_jump`.

    Args:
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

    >>> import numpy as np
    >>> y = np.repeat([0, 4, 1], 50) + np.random.default_rng(0).normal(size=150) / 2
    >>> ChangePoints().fit(y).locations().tolist()
    [50, 100]
    """

    sparsity: Number | None = number(None, POSITIVE)
    min_jump: Number | None = number(None, NON_NEGATIVE)
    noise: Number | None = number(None, POSITIVE)
    noise_model: str = option("auto", "independent")
    min_length: Number | None = number(None, COUNT)
    penalty: Number | None = number(None, NON_NEGATIVE)
    screen: str = option("patched", "unpatched")
    capacity: int | None = size(None, 1)
    tol: Number = number(1e-2, POSITIVE)
    max_iter: Number = number(100, COUNT)

    @placed
    def fit(self, y: Any) -> ChangePointsResult:
        """Fit a series of shape (n,)."""
        estimator, surcharge = self, 0.0
        if self.penalty is not None and self.min_jump is None:
            estimator = replace(estimator, min_jump=0)
        if self.sparsity is not None and not is_traced(self.sparsity):
            surcharge = 2 * math.log(max(_LEAST_SPARSITY / float(self.sparsity), 1))
            estimator = replace(estimator, sparsity=max(float(self.sparsity), _LEAST_SPARSITY))
        return _fit(_find_changes, estimator, y, surcharge)


@settings
class SaRa(Estimator):
    """The screening and ranking algorithm (Niu and Zhang 2012). NaN is a gap.

    A change is placed wherever the difference between the means of `bandwidth` values on either
    side exceeds `threshold` and is the largest nearby. Settings left as None minimise the BIC.

    Args:
        bandwidth: The number of values on each side.
        threshold: In the data's units. It widens at the ends, where a window is cut short.
        noise: The noise's standard deviation. Estimated by default.
        noise_model: As in `ChangePoints`. Giving `noise` or `threshold` implies `"independent"`.
        min_length: The fewest observed values in a segment.
    """

    bandwidth: Number | None = number(None, COUNT)
    threshold: Number | None = number(None, NON_NEGATIVE)
    noise: Number | None = number(None, POSITIVE)
    noise_model: str = option("auto", "independent")
    min_length: Number | None = number(None, COUNT)

    @placed
    def fit(self, y: Any) -> SaRaResult:
        """Fit a series of shape (n,)."""
        return _fit(_rank_changes, self, y)


Method = TypeVar("Method", ChangePoints, SaRa)
Segments = TypeVar("Segments", bound=SegmentResult)


def _fit(solve: Callable[..., Segments], estimator: Method, y: Any, *more: float) -> Segments:
    centred, origin, index = read_series(y)
    result = _run(solve, cast(estimator, centred.dtype), centred, origin, *more)
    warn_if_trend(result)
    return report(replace(result, _index=index), type(estimator).__name__)


@compiled("solve")
def _run(
    solve: Callable[..., Segments], estimator: Method, y: Array, origin: Array, *more: Number
) -> Segments:
    estimator, y = no_derivative((estimator, y), "change points")
    faulty = jnp.isinf(y).any() | jnp.isnan(y).all()
    code = first_failure(flag(faulty, Status.NON_FINITE_INPUT), settings_code(estimator))
    result = in_turn_on_cpu(solve, len(y))(estimator, jnp.where(code == 0, y, 0), *more)
    result = replace(result, mean=result.mean + origin, _gaps=jnp.isnan(y))
    return seal(result, result.mean, code)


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


def _find_changes(estimator: ChangePoints, y: Array, surcharge: Array) -> ChangePointsResult:
    noise, price = estimator.noise, estimator.penalty
    found = find_changes(
        y,
        Model(
            estimator.sparsity,
            estimator.min_jump,
            noise is not None,
            estimator.min_length,
            surcharge,
        ),
        noise=noise,
        price=price,
        auto=estimator.noise_model == "auto" and noise is None and price is None,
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


def _rank_changes(estimator: SaRa, y: Array) -> SaRaResult:
    noise, threshold = estimator.noise, estimator.threshold
    fitted, bandwidth, threshold = rank_changes(
        y,
        bandwidth=estimator.bandwidth,
        threshold=threshold,
        noise=noise,
        min_length=estimator.min_length,
        auto=estimator.noise_model == "auto" and noise is None and threshold is None,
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
