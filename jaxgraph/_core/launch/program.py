"""The one place where concrete arrays become a running program.

A plain call finds its executable in memory or in the store, and otherwise compiles it. A call under
a transformation or a mesh, or with the user's own code or labels in it, is left to `jax.jit`.
"""

import functools
import inspect
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar, cast

import jax
import numpy as np

from jaxgraph._core import unstable
from jaxgraph._core.deferred import jit
from jaxgraph._core.launch import devices, executables, keys
from jaxgraph._core.launch.devices import too_wide, type_of
from jaxgraph._core.launch.executables import Address, Executable
from jaxgraph._core.target import with_own_rules
from jaxgraph._core.types import Route, record, replace, static

Function = TypeVar("Function", bound=Callable[..., Any])

_UNKNOWN: Any = object()
Outcome = TypeVar("Outcome")


def compiled(*static_names: str, donate: str | None = None) -> Callable[[Function], Function]:
    """Decorator: `deferred.jit`, and then `launched`."""
    return lambda function: launched(jit(*static_names)(function), donate)


@functools.cache
def _launched(jitted: Any, donate: str | None) -> Any:
    function, static_names = jitted.function, jitted.static_names
    names = list(inspect.signature(function).parameters)
    program = _Program(function, names.index(donate) if donate else None)
    static_places = [names.index(name) for name in static_names]

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        if is_plain_call():
            leaves, structure = jax.tree.flatten(
                (
                    [_Fixed(value=x) if i in static_places else x for i, x in enumerate(args)],
                    {n: _Fixed(value=x) if n in static_names else x for n, x in kwargs.items()},
                )
            )
            if too_wide(leaves):
                with unstable.enable_x64():
                    return call(*args, **kwargs)
            if (executable := program.executable_for(structure, leaves)) is not None:
                try:
                    return _run(executable, leaves)
                except jax.errors.JaxRuntimeError:
                    if not executable.loaded:
                        raise
                    return _run(program.executable_for(structure, leaves, anew=True), leaves)
        return jitted(*args, **kwargs)

    return call


def launched(jitted: Function, donate: str | None = None) -> Function:
    """A function under `deferred.jit`, whose plain calls use the store.

    They may reuse the memory of the positional argument `donate`.
    """
    return cast(Function, _launched(jitted, donate))


def in_stages(function: Function) -> Function:
    """Decorator, for a function that only calls compiled ones. A plain call runs them one by one.

    So a stage that is not reached is not compiled.
    """
    whole = compiled()(function)
    return cast(
        Function, functools.wraps(function)(lambda *x: (function if is_plain_call() else whole)(*x))
    )


def is_plain_call() -> bool:
    """Whether no transformation, mesh or debugging mode of JAX is in force."""
    config: Any = jax.config
    if config.jax_disable_jit or config.jax_debug_nans or config.jax_debug_infs:
        return False
    if not jax.sharding.get_abstract_mesh().empty:
        return False
    return is_at_top_level()


def is_at_top_level() -> bool:
    """Whether nothing is being traced, so that what a function returns can be read."""
    find = unstable.find_top_trace
    return find is not None and type(find(())).__name__ == "EvalTrace"


@record
class _Fixed:
    """A static argument, as a part of the structure of a call."""

    value: Any = static()


class _Memory(dict[Any, Executable | None]):
    """The executables of this process, newest last. None stands for a call left to `jax.jit`."""

    lock = threading.RLock()
    __hash__ = object.__hash__  # type: ignore[assignment]

    def cache_clear(self) -> None:
        self.clear()


_memory = _Memory()
if unstable.register_cache is not None:
    unstable.register_cache(_memory, "jaxgraph")  # so that `jax.clear_caches` empties it


@dataclass(frozen=True, eq=False)
class _Program:
    function: Callable[..., Any]
    donated: int | None

    def executable_for(
        self, structure: Any, leaves: list[Any], anew: bool = False
    ) -> Executable | None:
        device = devices.current()
        on_host = np.ndarray, np.generic, bool, int, float
        if not all(isinstance(x, on_host) or devices.can_use(device, x) for x in leaves):
            return None
        types = tuple(map(type_of, leaves))
        key = self, structure, types, device, keys.settings()
        found = _memory.get(key, _UNKNOWN)
        if found is _UNKNOWN or anew:
            with _memory.lock:
                known = key in _memory and not anew  # another thread may have been first
                found = _memory[key] if known else self._obtain(key, device, may_load=not anew)
        return found  # type: ignore[no-any-return]

    def _obtain(self, key: Any, device: Any, *, may_load: bool) -> Executable | None:
        _, structure, types, *_ = key
        try:
            address = Address.of(f"{keys.describe((self.function, structure))} {types}", device)
        except keys.ForeignError:
            found = None
        else:
            found = executables.load(address, device) if may_load else None
            found = found or self._compile(structure, types, address, device)
        _memory[key] = found
        # Each executable holds memory maps, of which a process may have only so many.
        if len(_memory) > 400:
            del _memory[next(iter(_memory))]
        return found

    def _compile(
        self, structure: Any, types: Any, address: Address | None, device: Any
    ) -> Executable:
        @functools.wraps(self.function)
        def on_leaves(*leaves: Any) -> Any:
            args, kwargs = jax.tree.map(
                lambda x: x.value if isinstance(x, _Fixed) else x,
                structure.unflatten(leaves),
                is_leaf=lambda x: isinstance(x, _Fixed),
            )
            return with_own_rules(self.function)(*args, **kwargs)

        places = structure.unflatten(range(len(types)))[0]
        donated = [] if self.donated is None else jax.tree.leaves(places[self.donated])
        inputs = [jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in types]
        return executables.compile_and_store(on_leaves, inputs, donated, address, device)


def _run(executable: Any, leaves: list[Any]) -> Any:
    return executable.structure.unflatten(executable.program(*leaves))


def sees_failures(route: Route) -> bool:
    """Whether a quick route's outcome can be read in time to take another."""
    return not route.quick and is_plain_call() and devices.uses_cpu_methods()


def quick_first(
    solve: Callable[[Route], Outcome],
    route: Route,
    failed: Callable[[Any], Any] = lambda outcome: int(outcome.status),
) -> Outcome:
    """Solve by the quick route where a failure can be seen, and by the full one only after that."""
    if sees_failures(route):
        outcome = solve(replace(route, quick=True))
        if not failed(outcome):
            return outcome
        del outcome  # before its successor needs the room
    return solve(route)
