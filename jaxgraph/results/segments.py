"""The results of the change-point methods."""

from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgraph._core.launch import as_array, compiled, is_traced
from jaxgraph._core.settings import PROBABILITY, check_number
from jaxgraph._core.status import InputWarning, warn
from jaxgraph._core.types import AnyArray, Array, HostArray, InTime, record, replace, static
from jaxgraph.data.series import Index, as_given, given_positions
from jaxgraph.inference.locations import location_limits
from jaxgraph.results.base import Result, require_one_fit
from jaxgraph.series.assessment import Kind

if TYPE_CHECKING:
    import pandas as pd


@compiled()
def _both(one: Array, other: Array | bool) -> Array:
    return one & other


@compiled()
def _nan_unless(certified: Array, residual: Array) -> Array:
    return jnp.where(certified, residual, jnp.nan)


@compiled("size")
def _first_changes(jumps: Array, size: int) -> Array:
    """The places of the first `size` changes, padded with −1."""
    first = partial(jnp.flatnonzero, size=size, fill_value=-2)
    return jnp.vectorize(first, signature="(n)->(m)")(jnp.abs(jumps) > 0) + 1  # type: ignore[no-any-return]


@compiled("level", "size")
def _first_intervals(fit: "SegmentResult", level: float, size: int) -> AnyArray:
    # One more change than is asked for bounds the last interval.
    return fit._intervals(level, _first_changes(fit.jumps, size + 1))[:size]


def segment_columns(changes: HostArray, length: int, index: Index | None) -> dict[str, Any]:
    """The columns that say where each segment lies, given the changes' places in time."""
    start, stop = np.append(0, changes), np.append(changes, length)
    first, last = given_positions(index, start), given_positions(index, stop - 1)
    columns = {"start": first, "stop": np.append(first[1:], length), "length": stop - start}
    if index is None:
        return columns
    return columns | {"first": index.labels[first], "last": index.labels[last]}


@record
class SegmentResult(Result):
    """A piecewise constant mean, perhaps above a `baseline` of cycles and drift.

    Positions refer to the rows as they were given, and are listed in time order.

    Attributes:
        mean: (n,), for the rows as given. Across a gap it keeps the level before the gap.
        jumps: (n − 1,) the differences of `mean` in time order.
        noise: The noise's standard deviation, as given or estimated.
        autocorrelation: The noise's autocorrelation at lag 1.
        residual: 0 if the answer is `certified`, and otherwise NaN: nothing is claimed.
    """

    mean: InTime
    jumps: InTime
    noise: Array
    autocorrelation: Array | None = None
    # The private arrays are all in time order. Their defaults serve the pickles of early releases.
    _long_run_noise: Array | None = None
    _kind: Array | int = 0
    _outliers: InTime | bool = False
    _gaps: InTime | bool = False
    _certified: Array | None = None
    _baseline: InTime | None = None
    _periods: Array | float = 0.0  # zero in a slot that is not used
    _relative_noise: InTime | float = 1.0
    _index: Index | None = static(default=None)

    @property
    def baseline(self) -> Array:
        """(n,) the fitted cycles and drift, or zeros. With `mean`, it makes the fitted values."""
        if self._baseline is None:
            return 0 * self.mean
        return as_array(as_given(self._index, self._baseline))

    @property
    def periods(self) -> tuple[float, ...]:
        """The lengths of the cycles that were fitted, shortest first."""
        require_one_fit(self, "periods")
        found = np.sort(np.asarray(self._periods), None).tolist()
        return tuple(float(f"{period:.7g}") for period in found if period > 0)

    @property
    def certified(self) -> Array:
        """Whether the answer is proved to be the global minimum of its objective."""
        return _both(self.converged, self._certified is not None and self._certified)

    @property
    def noise_model(self) -> str:
        """What was assumed: `"independent"`, `"non-gaussian"`, `"dependent"` or `"trend"`."""
        require_one_fit(self, "noise_model")
        return Kind(int(self._kind)).name.lower().replace("_", "-")

    def outliers(self) -> HostArray:
        """The 0-based positions of the values that were set aside."""
        require_one_fit(self, "outliers()")
        return given_positions(self._index, np.flatnonzero(np.asarray(self._outliers)))

    def intervals(self, level: float = 0.95, *, size: int | None = None) -> AnyArray:
        """(changes, 2) earlier and later confidence limits for `locations()`, both inclusive.

        Each assumes that its change is real, and that none beside it was missed.

        Args:
            level: The share of intervals that should cover their change.
            size: As in `locations`.

        >>> import jax, numpy as np, jaxgraph as jg
        >>> series = np.repeat([0, 4, 1], 50) + np.random.default_rng(0).normal(size=150) / 2
        >>> jg.ChangePoints().fit(series).intervals().shape
        (2, 2)
        """
        check_number("level", level, PROBABILITY)
        if size is None:
            return given_positions(self._index, self._intervals(float(level), self._places()))
        each = partial(_first_intervals, level=float(level), size=size)
        for _ in range(np.ndim(self._code)):
            each = jax.vmap(each)  # type: ignore[assignment]
        return as_array(given_positions(self._index, each(replace(self, _index=None))))

    def _intervals(self, level: float, changes: AnyArray) -> Any:
        noise = self.noise if self._long_run_noise is None else self._long_run_noise
        return location_limits(
            changes, self.jumps, self._gaps, self._outliers, noise, self._relative_noise, level
        )

    def locations(self, *, size: int | None = None) -> AnyArray:
        """The 0-based position at which each new segment starts.

        Args:
            size: Give just this many, with −1 for any that are missing. That fixes the shape, so
                it works under `jit` and on a batch.

        >>> import jax, numpy as np, jaxgraph as jg
        >>> series = np.repeat([0, 4, 1], 50) + np.random.default_rng(0).normal(size=150) / 2
        >>> jg.ChangePoints().fit(series).locations(size=3).tolist()
        [50, 100, -1]
        """
        if size is not None:
            return as_array(given_positions(self._index, _first_changes(self.jumps, size)))
        return given_positions(self._index, self._places())

    def _places(self) -> HostArray:
        """The changes' places in time."""
        require_one_fit(self, "locations(), without size=,")
        return np.flatnonzero(np.abs(np.asarray(self.jumps)) > 0) + 1

    def segments(self, level: float = 0.95) -> "pd.DataFrame":
        """One row a segment: `start`, `stop` (exclusive), `length`, `mean` and the `jump` into it.

        `start_lower` and `start_upper` are the confidence limits of `start` at this `level`.
        For a pandas series, `first` and `last` hold the index labels of its two ends. `stop` is
        the next segment's `start`, or n, so the two make a slice only of rows in time order.

        Args:
            level: The confidence level, between 0 and 1.

        >>> import jax, numpy as np, jaxgraph as jg
        >>> series = np.repeat([0, 4, 1], 50) + np.random.default_rng(0).normal(size=150) / 2
        >>> jg.ChangePoints().fit(series).segments().length.tolist()
        [50, 50, 50]
        """
        import pandas as pd

        changes = self._places()
        columns = segment_columns(changes, len(self.mean), self._index)
        jump = np.append(np.nan, np.asarray(self.jumps)[changes - 1])
        lower, upper = np.vstack([columns["start"][[0, 0]], self.intervals(level)]).T
        columns |= {"mean": np.asarray(self.mean)[columns["start"]], "jump": jump}
        return pd.DataFrame({**columns, "start_lower": lower, "start_upper": upper})

    def _describe(self) -> str:
        return (
            f"n={len(self.mean)}, changes={len(self.locations())}, noise={self.noise:.3g}, "
            f"noise_model={self.noise_model!r}, outliers={len(self.outliers())}, "
            + f"periods={self.periods}, "
            * bool(self.periods)
        )


class NaNUnlessCertified:
    """Shows a result's `residual` as NaN where it proves nothing.

    The stored number stays finite, so a sound fit does not trip `jax_debug_nans`.
    """

    def __get__(self, result: Result | None, owner: type) -> "Array | NaNUnlessCertified":
        if result is None:
            return self
        stored, certified = vars(result)["residual"], vars(result).get("_certified")
        return stored if certified is None else _nan_unless(certified, stored)

    def __set__(self, result: Result, value: Array) -> None:
        vars(result)["residual"] = value


@record
class ChangePointsResult(SegmentResult):
    """A piecewise constant mean, with the `sparsity`, `min_jump` and `penalty` that were used."""

    sparsity: Array
    min_jump: Array
    penalty: Array | None = None


@record
class SaRaResult(SegmentResult):
    """A piecewise constant mean, with the `bandwidth` and `threshold` that were used."""

    bandwidth: Array
    threshold: Array


setattr(SegmentResult, "residual", NaNUnlessCertified())  # noqa: B010


def warn_if_trend(fit: SegmentResult) -> None:
    """Warn if a finished fit found that its series has no steady levels."""
    if not is_traced(fit) and fit.noise_model == "trend":
        warn(
            "This series is mostly trend or slow drift, not steady levels with changes between "
            "them. Any changes returned only summarise its shape, and are not tested. To find "
            "changes in its slope, fit its differences.",
            InputWarning,
        )
