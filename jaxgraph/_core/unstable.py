"""Every name that we take from JAX without a promise. Importing this module cannot fail.

| Lost | What it costs |
|---|---|
| `serialize`, `deserialize_and_load` | The store |
| `find_top_trace` | The store, padding and threads, since every call is then left to `jax.jit` |
| `set_xla_metadata`, `jaxpr_as_fun`, `ClosedJaxpr` | Scalar kernels, and so speed on a CPU |
| Primitives | The same under the caller's `jit`, and fits in a `shard_map` that checks types |
| They, `Zero`, `JVPTracer` | A caller's trace then holds every device's methods |
| `process_allgather` | Reading a result that several processes hold |
| The others | A little speed |
"""

import importlib
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from functools import partial
from typing import Any

import jax


def _find(module: str, name: str, otherwise: Any = None) -> Any:
    try:
        return getattr(importlib.import_module(module), name)
    except Exception:  # a deprecation that has become an error counts too
        return otherwise


enable_x64 = _find("jax" if hasattr(jax, "enable_x64") else "jax.experimental", "enable_x64")
serialize = _find("jax.experimental.serialize_executable", "serialize")
deserialize_and_load = _find("jax.experimental.serialize_executable", "deserialize_and_load")
set_xla_metadata = _find("jax.experimental.xla_metadata", "set_xla_metadata")
process_allgather = _find("jax.experimental.multihost_utils", "process_allgather")
register_cache = _find("jax.extend.backend", "register_backend_cache")
ClosedJaxpr = _find("jax.extend.core", "ClosedJaxpr")
find_top_trace = _find("jax._src.core", "find_top_trace")
jaxpr_as_fun = _find("jax.extend.core", "jaxpr_as_fun")
lower_fun = _find("jax.interpreters.mlir", "lower_fun")
Zero, JVPTracer = (_find("jax.interpreters.ad", name) for name in ("Zero", "JVPTracer"))
traceback_limit = _find("jax._src.config", "traceback_in_locations_limit", nullcontext)
cache_only_above = _find("jax._src.config", "persistent_cache_min_compile_time_secs", nullcontext)
put_directly = _find("jax._src.interpreters.pxla", "batched_device_put")
initialize_lapack = getattr(_find("jaxlib.lapack", "_lapack"), "initialize", None)


def identity_primitive(
    name: str,
    typed: Callable[..., Any],
    lowered: Callable[..., Any],
    transposed: Callable[..., Any] | None = None,
) -> Any:
    """A primitive that returns its argument, with these rules; None if it cannot be defined."""
    try:
        primitive = _find("jax.extend.core", "Primitive")(name)
        primitive.def_impl(lambda value, **_: value)
        primitive.def_abstract_eval(typed)
        _find("jax.interpreters.batching", "defvectorized")(primitive)
        _find("jax.interpreters.mlir", "register_lowering")(primitive, lowered, cacheable=False)
        if transposed is not None:
            _find("jax.interpreters.ad", "deflinear2")(primitive, transposed)
    except (AttributeError, TypeError):
        return None
    return primitive


def call_primitive(
    name: str,
    lowerings: Mapping[str | None, Callable[..., Any]],
    batched: Callable[..., Any],
    differentiated: Callable[..., Any],
) -> Any:
    """A primitive with the outputs of its setting `jaxpr`, and these rules; or None, as above."""
    try:
        primitive = _find("jax.extend.core", "Primitive")(name)
        primitive.multiple_results = True
        primitive.def_impl(lambda *x, **settings: jax.jit(partial(primitive.bind, **settings))(*x))
        primitive.def_abstract_eval(lambda *_, jaxpr, **__: jaxpr.out_avals)
        for platform, lowered in lowerings.items():
            _find("jax.interpreters.mlir", "register_lowering")(primitive, lowered, platform)
        _find("jax.interpreters.batching", "primitive_batchers")[primitive] = batched
        _find("jax.interpreters.ad", "primitive_jvps")[primitive] = differentiated
    except (AttributeError, TypeError):
        return None
    return primitive if all((lower_fun, jaxpr_as_fun, Zero, JVPTracer)) else None
