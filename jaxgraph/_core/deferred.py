"""Keep in a caller's trace only the method that its device will run.

A trace does not know its device. So a call is traced for the default one, and left in the program
as one operation. If that is lowered for another, as by `jax.export`, the call is then traced again.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import count
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import lax

from jaxgraph._core import unstable
from jaxgraph._core.target import (
    Target,
    as_accelerator,
    current_device,
    target,
    traced_for,
    with_own_rules,
)
from jaxgraph._core.types import Array
from jaxgraph._core.unstable import JVPTracer, Zero

Function = TypeVar("Function", bound=Callable[..., Any])
Flat = Callable[..., Sequence[Array]]

# Below this many entries, starting each kernel costs a CPU more than running it, so lockstep wins.
TINY = 1000


@dataclass(frozen=True, eq=False)
class _Source:
    """What it takes to trace a call again."""

    function: Flat
    first: Target  # what it has been traced for
    x64: bool
    in_turn: bool

    def __repr__(self) -> str:
        return self.first.name

    def trace(self, device: Target, types: Sequence[Any]) -> Any:
        with unstable.enable_x64(self.x64):
            return jax.make_jaxpr(with_own_rules(traced_for(device, self.function)))(*types)


def _bind(function: Flat, arrays: Sequence[Array], in_turn: bool) -> Sequence[Array]:
    types = list(map(jax.typeof, arrays))
    meshes = [jax.sharding.get_abstract_mesh(), *(x.sharding.mesh for x in types)]
    if _call is None or not all(mesh.empty for mesh in meshes):
        return function(*arrays)
    first = Target.CPU if current_device().platform == "cpu" else Target.ACCELERATOR
    source = _Source(function, first, jax.config.jax_enable_x64, in_turn)  # type: ignore[attr-defined]
    jaxpr = source.trace(first, types)
    # A user's own code may print, or close over tracers that will be gone by the next trace.
    if jaxpr.effects or any(isinstance(x, jax.core.Tracer) for x in jaxpr.consts):
        return function(*arrays)
    return _call.bind(*arrays, jaxpr=jaxpr, source=source)  # type: ignore[no-any-return]


def _lower(device: Target, context: Any, *values: Any, jaxpr: Any, source: _Source) -> Any:
    own = jaxpr if device is source.first else source.trace(device, jaxpr.in_avals)

    def run(*arrays: Array) -> Any:
        # XLA would otherwise compute, slowly and while it compiles, with data that are constants.
        held = (lax.optimization_barrier(x) if x.ndim > 1 else x for x in arrays)
        return unstable.jaxpr_as_fun(own)(*held)

    return unstable.lower_fun(run)(context, *values)


def _batch(arrays: Any, axes: Any, *, jaxpr: Any, source: _Source) -> Any:
    """A CPU takes all but tiny replicates one at a time, so its trace serves as it is."""
    own = {j: jnp.moveaxis(arrays[j], x, 0) for j, x in enumerate(axes) if x is not None}
    in_turn = source.in_turn or max(jaxpr.in_avals[j].size for j in own) >= TINY

    def batched(*arrays: Array) -> Sequence[Array]:
        def one(replicate: dict[int, Array]) -> Sequence[Array]:
            function = (
                unstable.jaxpr_as_fun(jaxpr) if target.value is source.first else source.function
            )
            return function(*(replicate.get(j, x) for j, x in enumerate(arrays)))

        replicates = {j: arrays[j] for j in places}
        if target.value is not Target.CPU:
            return jax.vmap(one)(replicates)
        if in_turn:
            return lax.map(one, replicates)  # type: ignore[no-any-return]
        return traced_for(Target.CPU_BATCH, jax.vmap(one))(replicates)

    places = list(own)
    outputs = _bind(batched, [own.get(j, x) for j, x in enumerate(arrays)], in_turn)
    return outputs, [0] * len(outputs)


def _differentiate(arrays: Any, tangents: Any, *, jaxpr: Any, source: _Source) -> Any:
    """The call is opened up. Its solvers have no tangents, and are deferred in their turn."""
    places = [j for j, x in enumerate(tangents) if type(x) is not Zero]
    moved: list[bool] = []

    def opened(moving: dict[int, Array]) -> Sequence[Array]:
        found = source.function(*(moving.get(j, x) for j, x in enumerate(arrays)))
        outputs: list[Any] = list(map(jnp.asarray, found))
        moved.extend(type(x) is JVPTracer and type(x.tangent) is not Zero for x in outputs)
        return outputs

    at, along = ({j: x[j] for j in places} for x in (arrays, tangents))
    outputs, changes = jax.jvp(with_own_rules(opened), (at,), (along,))
    each = zip(changes, jaxpr.out_avals, moved, strict=True)
    return outputs, [x if own else Zero(kind.to_tangent_aval()) for x, kind, own in each]


_LOWERINGS = {None: partial(_lower, Target.ACCELERATOR), "cpu": partial(_lower, Target.CPU)}
_call = unstable.call_primitive("for_its_device", _LOWERINGS, _batch, _differentiate)


def deferred(function: Function, in_turn: bool = False) -> Function:
    """`function`, traced for one device at a time. Its tracers must all be arguments.

    `in_turn` makes a CPU take even tiny replicates one after another.
    """

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        if target.value is not Target.UNKNOWN or as_accelerator.value or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            return function(*args, **kwargs)
        leaves, structure = jax.tree.flatten((args, kwargs))
        places = [j for j, x in enumerate(leaves) if isinstance(x, jax.core.Tracer)]
        if not places:
            return function(*args, **kwargs)
        fixed, answers = [None if j in places else x for j, x in enumerate(leaves)], []

        def flat(*arrays: Array) -> list[Array]:
            given = dict(zip(places, arrays, strict=True))
            args, kwargs = jax.tree.unflatten(structure, map(given.get, count(), fixed))
            outputs, answer = jax.tree.flatten(function(*args, **kwargs))
            answers.append(answer)
            return outputs

        outputs = _bind(flat, [leaves[j] for j in places], in_turn)
        return jax.tree.unflatten(answers[0], outputs)

    return cast(Function, call)


def jit(*static_names: str) -> Callable[[Function], Function]:
    """Decorator: `jax.jit`, deferred and under our rules, for each value of the named arguments."""

    def decorate(function: Function) -> Function:
        jitted: Any = jax.jit(with_own_rules(deferred(function)), static_argnames=static_names)
        jitted.function, jitted.static_names = function, static_names
        return cast(Function, jitted)

    return decorate
