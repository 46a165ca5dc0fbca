"""Changes in the mean of a series."""

from typing import Any, TypeVar

import jax.numpy as jnp

from jaxgraph.core.compiled import compiled
from jaxgraph.core.derivatives import no_derivative
from jaxgraph.core.records import replace
from jaxgraph.core.status import Status, first_failure, flag
from jaxgraph.core.types import Array, Number
from jaxgraph.estimators.base import Estimator
from jaxgraph.inputs.regression import read_series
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
from jaxgraph.results.base import report, seal
from jaxgraph.results.segments import ChangePointsResult, SaRaResult
from jaxgraph.signals.series import sara
from jaxgraph.signals.series.pieces import Series, residual_noise
from jaxgraph.signals.series.segmentation import segment

# Room for this many candidates costs little, so a shorter series can never run out of it.
_LEAST_CAPACITY = 50_000


@settings
class ChangePoints(Estimator):
    """CASE for changes in the mean of a series with independent noise (Ke, Jin and Fan 2014).

    Local χ² tests choose candidate places. Among them, it minimises the squared error plus a
    price for each change, with every jump at least `min_jump`. NaN is a gap.

    Args:
        sparsity: The expected number of changes. Estimated by default.
        min_jump: The smallest jump, in the data's units. Estimated by default.
        noise: The noise's standard deviation. Estimated by default.
        screen: `"patched"` tests each place with windows of many widths; `"unpatched"` is the
            paper's screen, which sees only neighbouring values and loses weak jumps.
        capacity: The most candidates. By default n, or n/4 for a long series.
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
    screen: str = option("patched", "unpatched")
    capacity: int | None = size(None, 1)
    tol: Number = number(1e-2, POSITIVE)
    max_iter: Number = number(100, COUNT)

    def fit(self, y: Any) -> ChangePointsResult:
        """Fit a series of shape (n,)."""
        centred, origin, index = read_series(y)
        result = _find_changes(cast(self, centred.dtype), centred, origin)
        return report(replace(result, _index=index), "ChangePoints")


@settings
class SaRa(Estimator):
    """The screening and ranking algorithm (Niu and Zhang 2012). NaN is a gap.

    A change is placed wherever the difference between the means of `bandwidth` values on either
    side exceeds `threshold` and is the largest nearby. Settings left as None minimise the BIC.

    Args:
        bandwidth: The number of values on each side.
        threshold: In the data's units. It widens at the ends, where a window is cut short.
        noise: The noise's standard deviation. Estimated by default.
    """

    bandwidth: Number | None = number(None, COUNT)
    threshold: Number | None = number(None, NON_NEGATIVE)
    noise: Number | None = number(None, POSITIVE)

    def fit(self, y: Any) -> SaRaResult:
        """Fit a series of shape (n,)."""
        centred, origin, index = read_series(y)
        result = _rank_changes(cast(self, centred.dtype), centred, origin)
        return report(replace(result, _index=index), "SaRa")


Method = TypeVar("Method", ChangePoints, SaRa)


def _prepare(estimator: Method, y: Array) -> tuple[Method, Series, Array]:
    estimator, y = no_derivative((estimator, y), "change points")
    faulty = jnp.isinf(y).any() | jnp.isnan(y).all()
    code = first_failure(flag(faulty, Status.NON_FINITE_INPUT), settings_code(estimator))
    return estimator, Series.of(jnp.where(code == 0, y, 0), estimator.noise), code


@compiled()
def _find_changes(estimator: ChangePoints, y: Array, origin: Array) -> ChangePointsResult:
    estimator, series, code = _prepare(estimator, y)
    found = segment(
        series,
        sparsity=estimator.sparsity,
        least=None if estimator.min_jump is None else estimator.min_jump / series.unit,
        known_noise=estimator.noise is not None,
        patched=estimator.screen == "patched",
        capacity=int(min(estimator.capacity or max(len(y) // 4, _LEAST_CAPACITY), len(y))) + 1,
        tol=estimator.tol,
        max_iter=estimator.max_iter,
    )
    mean, jumps = series.restore(found.mean)
    result = ChangePointsResult(
        mean=mean + origin,
        jumps=jumps,
        noise=found.noise * series.unit,
        sparsity=found.sparsity,
        min_jump=found.least * series.unit,
        residual=found.residual,
        iterations=found.iterations,
        _code=found.status,
    )
    return seal(result, result.mean, code)


@compiled()
def _rank_changes(estimator: SaRa, y: Array, origin: Array) -> SaRaResult:
    estimator, series, code = _prepare(estimator, y)
    given = None if estimator.threshold is None else estimator.threshold / series.unit
    width, threshold = sara.choose(series, estimator.bandwidth, given, estimator.noise is not None)
    starts = sara.peaks(series, width) * jnp.sqrt(2 / width.astype(y.dtype)) > threshold
    fitted = sara.piecewise_mean(series, starts)
    noise = residual_noise(series, fitted, starts.sum()) * series.unit
    mean, jumps = series.restore(fitted)
    result = SaRaResult(
        mean=mean + origin,
        jumps=jumps,
        noise=noise if estimator.noise is None else jnp.asarray(estimator.noise),
        bandwidth=width,
        threshold=threshold * series.unit,
        residual=jnp.zeros_like(noise),  # a formula, with nothing left to optimise
        iterations=jnp.int32(1),
        _code=jnp.int32(0),
    )
    return seal(result, result.mean, code)
