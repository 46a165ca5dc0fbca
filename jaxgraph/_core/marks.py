"""Mark a call with a hint for XLA's CPU compiler: to compile it whole, or not to inline it."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import sequential_vmap
from jax.sharding import NamedSharding, PartitionSpec

from jaxgraph._core import unstable
from jaxgraph._core.target import Target, target, with_own_rules
from jaxgraph._core.types import Array

Output = TypeVar("Output")


def _not_inlined(value: Array, **more: str) -> Array:
    """A mark on a value goes to the operation that made it."""
    return unstable.set_xla_metadata(value, inlineable="false", **more)  # type: ignore[no-any-return]


_small = functools.partial(_not_inlined, xla_cpu_small_call="true")


def _lower_by_device_count(context: Any, value: Any) -> Any:
    several = getattr(context.module_context.axis_context, "num_devices", 1) > 1
    return unstable.lower_fun(_not_inlined if several else _small, False)(context, value)


# A caller's `out_shardings`, or a later constraint, spreads a program over devices after it has
# been traced. Only its lowering can tell, so this mark is chosen there.
_by_lowering = unstable.lower_fun and unstable.identity_primitive(
    "small_on_one_device", lambda value: value, _lower_by_device_count
)
_small_on_one_device = _by_lowering.bind if _by_lowering else _not_inlined

AVAILABLE = all((unstable.set_xla_metadata, unstable.jaxpr_as_fun, unstable.ClosedJaxpr))
# Whether calls may be marked. The launcher, which can try the marks out, supplies the answer.
are_safe: Callable[[], bool] = bool


def _marked(
    mark: Callable[[Array], Array], function: Callable[[], Output], inputs: Sequence[Array] = ()
) -> Output:
    """Call `function` as one marked call, which also has a spare output that reads `inputs`.

    Without a second output, XLA would spread a large one over threads, and that fails to link
    inside a kernel.
    """

    def with_spare() -> tuple[Output, Array]:
        corners = (x[(0,) * x.ndim].astype(bool) for x in inputs if x.size)
        return function(), functools.reduce(jnp.logical_xor, corners, jnp.zeros((), bool))

    output, spare = jax.jit(with_spare)()
    return lax.optimization_barrier((output, mark(spare)))[0]  # type: ignore[no-any-return]


def separate_call(function: Callable[[], Output]) -> Output:
    """Call `function`, and keep XLA from fusing it with its surroundings."""
    return _marked(_not_inlined, function)


def small_call(function: Callable[[], Output]) -> Output:
    """Call `function`, and ask XLA to compile it whole.

    Messages between devices fail to link in such a call. So under a mesh every device makes all of
    it, and a program that is split with no mesh in sight goes without the hint.
    """
    program, shapes = jax.make_jaxpr(function, return_shape=True)()
    inputs = list(program.consts)
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(x).sharding.mesh for x in inputs)]
    mesh = next((mesh for mesh in meshes if not mesh.empty), meshes[0])

    def call(inputs: list[Array]) -> Any:
        # XLA can abort the process if it has optimised away every use of one of the inputs. The
        # spare output uses them all, and the barrier keeps constants from being folded in.
        inputs = lax.optimization_barrier(inputs)
        run = unstable.jaxpr_as_fun(unstable.ClosedJaxpr(program.jaxpr, inputs))
        unknown = mesh.empty and target.value is not Target.OWN_CPU
        return _marked(_small_on_one_device if unknown else _small, run, inputs)

    def whole(tree: Any) -> Any:
        return lax.with_sharding_constraint(tree, NamedSharding(mesh, PartitionSpec()))

    @sequential_vmap  # a batch's own axis would be left free to be split
    @with_own_rules
    def on_every_device(inputs: list[Array]) -> Any:
        return whole(call(whole(inputs)))

    leaves = on_every_device(inputs) if mesh.auto_axes else call(inputs)
    return jax.tree.unflatten(jax.tree.structure(shapes), leaves)  # type: ignore[no-any-return]
