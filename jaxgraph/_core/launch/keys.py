"""Names for compiled programs, which change whenever the program could."""

import hashlib
import operator
import os
import sys
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np

from jaxgraph._core.launch import machine
from jaxgraph._core.target import as_accelerator

_PACKAGE = Path(__file__).parents[2]
_FLAGS = "XLA_FLAGS", "LIBTPU_INIT_ARGS"
# JAX's settings with these words in their names say only what it logs and where it keeps things.
_HARMLESS = ["log_", "logging", "explain", "compilation_cache", "persistent_cache", "traceback"]
# These only lead to the device, which is in every key itself.
_HARMLESS += ["default_device", "num_cpu_devices"]
# And our own rules override these.
_HARMLESS += ["matmul_precision", "rank_promotion", "dtype_promotion"]


class ForeignError(Exception):
    """A value is the user's own, so no name can stand for it."""


def _source_digest() -> str | None:
    digest, files = hashlib.sha256(), sorted(_PACKAGE.rglob("*.py"))
    try:
        for path in files:
            digest.update(path.relative_to(_PACKAGE).as_posix().encode() + path.read_bytes())
    except OSError:
        return None
    return digest.hexdigest() if files else None


# Both are taken on import, since the files and the variables may change under a running process.
SOURCE = _source_digest()
_FLAGS_ON_IMPORT = [os.environ.get(name) for name in _FLAGS]
_SETTINGS = sorted(x for x in jax.config.values if not any(word in x for word in _HARMLESS))
_pick_settings = operator.itemgetter(*_SETTINGS)


def settings() -> tuple[Any, ...]:
    """The values of JAX's settings in this thread, and of our own switch."""
    return _pick_settings(jax.config.values), as_accelerator.value


def is_ours(definition: Any) -> bool:
    """Whether a class or a function is part of this package."""
    return bool((getattr(definition, "__module__", None) or "").startswith("jaxgraph."))


def describe(value: Any) -> str:
    """Words that fix a static value, or the structure of a pytree, in any process.

    It raises `ForeignError` for the user's code, for a mesh, and for labels from the data.
    """
    kind = type(value)
    if value is None or kind in (bool, int, float, str) or isinstance(value, np.generic):
        return repr(value)
    if isinstance(value, jax.tree_util.PyTreeDef):
        return describe((value.node_data(), value.children()))
    if isinstance(value, tuple) and getattr(value, "holds_labels", False):
        raise ForeignError
    if kind in (tuple, list) or (isinstance(value, tuple) and is_ours(kind)):
        return f"{kind.__name__}({', '.join(map(describe, value))})"
    if any(value is container for container in (tuple, list, dict, type(None))):
        return str(value.__name__)
    if is_ours(value) and "<" not in getattr(value, "__qualname__", "<"):  # a closure has no name
        return f"{value.__module__}.{value.__qualname__}"
    raise ForeignError


def name_for(what: str, device: Any) -> str:
    """A digest of `what`, and of all else that decides how it is compiled for `device`."""
    versions = SOURCE, sys.version, jax.__version__, jaxlib.__version__, np.__version__
    flags = _FLAGS_ON_IMPORT, [os.environ.get(name) for name in _FLAGS]
    hardware: Any = (
        device.client.platform_version,
        device.device_kind,
        device.id,
        machine.processor(),
    )
    if device.platform != "cpu":
        hardware += getattr(device, "compute_capability", None), machine.gpu_software()
    everything = what, versions, flags, hardware, _SETTINGS, settings()
    return hashlib.sha256(repr(everything).encode()).hexdigest()
