"""Let small problems of nearby sizes share one program, by padding them on the host.

The `Layout` annotations of `_core.types` say which axes to pad, and where their true lengths go.
"""

import functools
import inspect
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast, get_args, get_origin, get_type_hints

import jax
import numpy as np
from jax.sharding import Mesh

from jaxgraph._core import unstable
from jaxgraph._core.launch import devices
from jaxgraph._core.launch.devices import PLAIN_TYPES, too_wide
from jaxgraph._core.launch.keys import is_ours
from jaxgraph._core.launch.program import is_plain_call
from jaxgraph._core.types import Layout, TrueSize, replace

Function = TypeVar("Function", bound=Callable[..., Any])
T = TypeVar("T")


# The lengths that each kind of axis is padded to. Beyond the last, padding costs more than the
# compiling that it spares.
_ROWS = 128, 192, 256, 384, 512, 768, *(m << e for e in range(8, 13) for m in (4, 5, 6, 7))
_RUNGS = {
    "p": (16, 32, 48, 64, 80, 96, 112, 128, 152, 176, 200, 224, 256),
    "n": _ROWS,
    "u": _ROWS,
    "s": tuple(1024 * m for m in (1, 2, 4, 8, 12, 16, 24, 32)),
}
_MOST_ENTRIES = 2**19


class _UnsuitableError(Exception):
    """These values keep their exact shapes."""


class _Hint(NamedTuple):
    """What a type says of the arrays in it. Types are slow to look into, so that is done once."""

    layout: Layout | TrueSize | None = None
    members: tuple["_Hint", ...] = ()  # of a tuple of fixed length

    @classmethod
    @functools.cache
    def of(cls, hint: Any) -> "_Hint":
        if isinstance(hint, _Hint):
            return hint
        if isinstance(hint, Layout | TrueSize):
            return cls(hint)
        members = tuple(map(cls.of, get_args(hint)))
        layout = next((own.layout for own in members if own.layout), None)
        return cls(layout, members * (get_origin(hint) is tuple and ... not in get_args(hint)))


@functools.cache
def _hints(definition: Any) -> dict[str, _Hint]:
    hints = get_type_hints(definition, include_extras=True)
    return {name: _Hint.of(hint) for name, hint in hints.items()}


@functools.cache
def _fields(kind: type) -> dict[str, _Hint]:
    """The fields of a named tuple or a record. Other types have none."""
    has_fields = issubclass(kind, tuple) or hasattr(kind, "__dataclass_fields__")
    if kind is Mesh or (has_fields and not is_ours(kind)):
        raise _UnsuitableError  # a user's own estimator knows nothing of padding
    return _hints(kind) if has_fields else {}


def _walk(change: Callable[[Any, Any], Any], value: Any, hint: _Hint) -> Any:
    """`value`, with `change` applied to whatever in it has a layout."""
    kind: Any = type(value)
    if kind in PLAIN_TYPES and hint.layout is None:
        return value
    if kind is list or kind is tuple:
        hints = hint.members if len(hint.members) == len(value) else [hint] * len(value)
        return kind([_walk(change, *pair) for pair in zip(value, hints, strict=True)])
    if hint.layout is not None:
        return change(value, hint.layout)
    if not (fields := _fields(kind)):
        return value
    if isinstance(value, tuple):
        return kind(*[_walk(change, *x) for x in zip(value, fields.values(), strict=True)])
    if hasattr(value, "with_sizes_as_arrays"):
        value = value.with_sizes_as_arrays()
    given = vars(value)
    changed = {
        name: _walk(change, x, own)
        for name, own in fields.items()
        if type(x := given.get(name)) not in PLAIN_TYPES or own.layout
    }
    return replace(value, **changed)


class Padding(NamedTuple):
    """For each kind of axis, its true and its padded length. Groups all get the same room."""

    true: dict[str, int]
    room: dict[str, int]

    @classmethod
    def of(cls, values: Any, hints: Any = None) -> "Padding":
        """The padding that suits some values. It may be none."""
        found: list[tuple[tuple[int, ...], str]] = []

        def note(array: Any, layout: Layout | TrueSize) -> None:
            if isinstance(layout, TrueSize):
                if array is not None:
                    raise _UnsuitableError  # they are padded already
            elif np.ndim(array) >= len(layout.axes):
                if isinstance(array, jax.Array) and not devices.can_use(devices.current(), array):
                    raise _UnsuitableError
                found.append((np.shape(array), layout.axes))

        try:
            if is_plain_call():
                _walk(note, values, _Hint.of(hints))
            return cls._for_shapes(found)
        except _UnsuitableError:
            return cls({}, {})

    @classmethod
    def _for_shapes(cls, found: list[tuple[tuple[int, ...], str]]) -> "Padding":
        true: dict[str, int] = {}
        for shape, axes in found:
            for axis, length in zip(axes, shape[-len(axes) :], strict=True):
                if axis == "p" and true.get(axis, length) != length:
                    raise _UnsuitableError
                true[axis] = max(true.get(axis, 0), length)
        room = {x: next((r for r in _RUNGS[x] if r >= size), 0) for x, size in true.items()}
        entries = sum(
            math.prod(shape[: -len(axes)]) * math.prod(room[x] for x in axes)
            for shape, axes in found
        )
        if not all(room.values()) or entries > _MOST_ENTRIES:
            raise _UnsuitableError
        return cls(true, room)

    def add(self, values: T, hints: Any = None) -> T:
        """Pad `values`, in NumPy arrays."""
        return _walk(self._pad, values, _Hint.of(hints)) if self.room else values  # type: ignore[no-any-return]

    def remove(self, values: T, hints: Any = None) -> T:
        """Cut what was computed from padded values back to size, in JAX's arrays."""
        return _walk(self._cut, values, _Hint.of(hints)) if self.room else values  # type: ignore[no-any-return]

    def _pad(self, array: Any, layout: Layout | TrueSize) -> Any:
        if isinstance(layout, TrueSize):
            return np.int32(self.true[layout.axis])
        if np.ndim(array) < len(layout.axes):
            return array
        array = np.asarray(array)
        shape = *array.shape[: -len(layout.axes)], *(self.room[axis] for axis in layout.axes)
        wide = np.full(shape, layout.fill, array.dtype)
        if layout.diagonal:
            np.einsum("...ii->...i", wide)[...] = layout.diagonal
        wide[tuple(map(slice, array.shape))] = array
        return wide

    def _cut(self, array: Any, layout: Layout | TrueSize) -> Any:
        if isinstance(layout, TrueSize):
            return None
        if np.ndim(array) < len(layout.axes):
            return array
        array = np.asarray(array)
        if layout.axes == "t":
            return devices.as_array(
                array[..., np.triu_indices(self.room["p"], 1)[1] < self.true["p"]]
            )
        # An axis may be one short, as that of the jumps in a series is.
        ends = (slice(self.true[axis] - self.room[axis] or None) for axis in layout.axes)
        return devices.as_array(array[..., *ends].copy())


def padded(function: Function) -> Function:
    """Decorator: in a plain call on small arrays, pad the arguments and cut back the answer."""
    return cast(Function, _padded(function))


@functools.cache
def _padded(function: Any) -> Any:
    signature = inspect.signature(function)

    @functools.cache
    def annotations() -> tuple[_Hint, _Hint]:
        hints = _hints(function)
        members = tuple(hints.get(name, _Hint()) for name in signature.parameters)
        return _Hint(None, members), hints["return"]

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        if kwargs or len(args) != len(signature.parameters):
            bound = signature.bind(*args, **kwargs)
            bound.apply_defaults()
            args = tuple(bound.arguments.values())
        if too_wide(jax.tree.leaves(args)):
            with unstable.enable_x64():
                return call(*args)
        given, returned = annotations()
        padding = Padding.of(args, given)
        return padding.remove(function(*padding.add(args, given)), returned)

    return call
