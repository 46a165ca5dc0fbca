"""Spend less on compiling programs that run a few times on tiny arrays.

The tests' own `jit`s are not optimised, except in a test marked `optimised`. The programs of plain
calls are exactly a user's, except in a test marked `hasty`. OPTIMISED=1 turns both savings off.
"""

import functools
import gc
import os
import threading

import jax
from jax._src import compiler

HASTY = {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 1}
if jax.__version_info__ < (0, 11):
    HASTY["xla_cpu_use_fusion_emitters"] = False

_usual_options = compiler.get_compile_options


def _hasty_options(plain_calls, *args, env_options_overrides=None, **kwargs):
    if threading.current_thread().name.startswith("jaxgraph"):
        chosen = (env_options_overrides or {}) | HASTY if plain_calls else env_options_overrides
    else:
        chosen = env_options_overrides or HASTY
    return _usual_options(*args, env_options_overrides=chosen, **kwargs)


def hurry(wanted=True, plain_calls=False):
    hasty = wanted and not os.environ.get("OPTIMISED")
    hasty_options = functools.partial(_hasty_options, plain_calls)
    compiler.get_compile_options = hasty_options if hasty else _usual_options
    # This setting is in the store's key, so no other test is served a hasty program.
    jax.config.update("jax_optimization_level", "O0" if hasty and plain_calls else "UNKNOWN")
    # A quarter of the time to trace goes to recording tracebacks and to collecting garbage.
    jax.config.update("jax_traceback_in_locations_limit", 0)
    gc.set_threshold(100_000, 20, 50)
