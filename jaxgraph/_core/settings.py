"""Settings that declare their allowed values, and the checks that follow from that."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple, Protocol, TypeVar, dataclass_transform, get_args

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxgraph._core.launch import is_traced, namespace
from jaxgraph._core.status import Status, flag
from jaxgraph._core.types import Array, register, replace


class Settings(Protocol):
    """Any dataclass whose fields were declared with `number`, `tuned`, `size` or `option`."""

    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field[Any]]]


T = TypeVar("T")
AnySettings = TypeVar("AnySettings", bound=Settings)


class Range(NamedTuple):
    """The numbers that a setting may take."""

    words: str
    low: float
    high: float = math.inf
    closed: bool = False  # whether `low` itself is allowed
    whole: bool = False
    infinite: bool = False  # whether infinity is allowed
    pairwise: bool = False  # whether a (p, p) matrix is, and infinity in that
    several: bool = False  # whether one for each variable is

    def holds(self, value: Any) -> Any:
        """Whether every entry of `value`, which may be traced, is in range."""
        above = value >= self.low if self.closed else value > self.low
        endless = self.infinite or (self.pairwise and np.ndim(value) >= 2)
        inside = above & ((value < self.high) | endless)
        return inside if isinstance(inside, bool) else inside.all()


NON_NEGATIVE = Range("a finite number, 0 or more", 0, closed=True)
PENALTY = NON_NEGATIVE._replace(
    words="a finite number, 0 or more, or a matrix of such numbers and inf", pairwise=True
)
POSITIVE = Range("a finite number above 0", 0)
PROBABILITY = Range("between 0 and 1, exclusive", 0, 1)
# The default grid of an estimator whose edges are tests.
LEVELS = 1e-8, 1e-6, 1e-4, 1e-3, 0.01, 0.03, 0.1, 0.2, 0.4, 0.7
COUNT = Range("a whole number, 1 or more", 1, 2**31 - 1, closed=True, whole=True)


def check_number(name: str, value: Any, allowed: Range, *, scalar: bool = True) -> None:
    """Raise `ValueError` if a concrete `value` is out of range, or any has the wrong shape."""
    if type(value) in (int, float) and allowed.holds(value) and not (allowed.whole and value % 1):
        return  # the usual case, ten times quicker without NumPy
    if scalar and np.ndim(value) != 0:
        raise ValueError(f"{name} must be a single number; use jax.vmap for several.")
    if is_traced(value):
        return
    array = np.asarray(value)
    if array.dtype.kind not in "fiu" or not allowed.holds(array) or (allowed.whole and array % 1):
        raise ValueError(f"{name} must be {allowed.words}; got {value!r}.")


def check_option(name: str, value: Any, options: Any) -> None:
    """Raise `ValueError` unless `value` is one of `options`: a `Literal`, `bool` or a tuple."""
    allowed = (True, False) if options is bool else get_args(options) or options
    single = isinstance(value, str | int | tuple) or not (is_traced(value) or np.ndim(value))
    if not single or value not in allowed:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}; got {value!r}.")


def number(default: float | None, allowed: Range, grid: tuple[float, ...] = ()) -> Any:
    """A numeric setting. It may be traced, and a new value does not recompile.

    `select` varies the setting that has a `grid` by default, and otherwise the penalty.
    """
    return dataclasses.field(default=default, metadata={"range": allowed, "grid": grid})


def tuned(allowed: Range) -> Any:
    """A numeric setting that a search fills in, if a penalty is left as None."""
    return dataclasses.field(default=None, metadata={"range": allowed, "tuned": True})


def size(default: int | None, least: int) -> Any:
    """A whole number that fixes array shapes. Each value is compiled on its own."""
    allowed = COUNT._replace(words=f"a whole number, {least} or more", low=least)
    return dataclasses.field(default=default, metadata={"static": True, "range": allowed})


def option(default: Any) -> Any:
    """A choice among the values of its annotation. Each is compiled on its own."""
    return dataclasses.field(default=default, metadata={"static": True, "option": True})


def reading(default: Any) -> Any:
    """An `option` that only says how to read the data, and so is kept out of compiled code."""
    return dataclasses.field(default=default, metadata={"static": True, "option": True, "host": 1})


@dataclass_transform(frozen_default=True, kw_only_default=True)
def settings(cls: type[T]) -> type[T]:
    """Declare an estimator: a frozen, keyword-only dataclass and a pytree."""
    return register(dataclasses.dataclass(frozen=True, kw_only=True)(cls))


def validate(estimator: Settings) -> None:
    """Check every setting whose value is known."""
    for field in dataclasses.fields(estimator):
        value, rules = getattr(estimator, field.name), field.metadata
        if "option" in rules:
            check_option(field.name, value, field.type)
        elif "range" in rules and not (value is None and field.default is None):
            scalar = not (rules["range"].pairwise or rules["range"].several)
            check_number(field.name, value, rules["range"], scalar=scalar)


def numeric_names(estimator: Settings) -> list[str]:
    """The names of the settings that take numbers."""
    return [field.name for field in dataclasses.fields(estimator) if "range" in field.metadata]


def tuned_names(estimator: Settings) -> list[str]:
    """The names of the settings that were declared `tuned`."""
    return [field.name for field in dataclasses.fields(estimator) if "tuned" in field.metadata]


def penalty_is_free(estimator: Settings) -> bool:
    """Whether some penalty was left as None."""
    return any(x is None and name.endswith("penalty") for name, x in vars(estimator).items())


def usual_grid(estimator: Settings) -> tuple[str, tuple[float, ...]]:
    """The setting to vary by default, and its values unless they follow from a fit."""
    for field in dataclasses.fields(estimator):
        if field.metadata.get("grid") and "penalty" not in matrices(estimator):
            return field.name, field.metadata["grid"]
    return "penalty", ()


def matrices(estimator: Settings) -> dict[str, Any]:
    """The penalties that were given pair by pair."""
    return {name: x for name, x, rule in _numbers(estimator) if rule.pairwise and np.ndim(x)}


def _numbers(estimator: Settings) -> Iterator[tuple[str, Any, Range]]:
    for field in dataclasses.fields(estimator):
        value = getattr(estimator, field.name)
        if "range" in field.metadata and "static" not in field.metadata and value is not None:
            yield field.name, value, field.metadata["range"]


def restated(cls: type[AnySettings], estimator: Settings, **others: Any) -> AnySettings:
    """A `cls` with the estimator's settings of the same names, and these `others`."""
    shared = {name: x for name, x in vars(estimator).items() if name in cls.__dataclass_fields__}
    return cls(**shared, **others)


def cast(estimator: AnySettings, dtype: DTypeLike) -> AnySettings:
    """The settings as compiled code takes them, so that 1, 0.5 and arrays share one program."""
    numbers = {
        name: namespace(value).asarray(value, np.int32 if rule.whole else dtype)
        for name, value, rule in _numbers(estimator)
    }
    unread = {x.name: x.default for x in dataclasses.fields(estimator) if "host" in x.metadata}
    return replace(estimator, **numbers, **unread)


def settings_code(estimator: Settings) -> Array:
    """`INVALID_SETTING` if a traced setting is out of range."""
    valid = [rule.holds(value) for _, value, rule in _numbers(estimator)]
    return flag(~jnp.array(valid, bool).all(), Status.INVALID_SETTING)
