import os
from pathlib import Path

import jax
import pandas as pd
import pytest

from tests.compiler import hurry

# Most of the suite's time is compilation. Workers, subprocesses and later runs share it on disk,
# in the checkout and never in the user's own store.
ROOT = Path(__file__).parent
os.environ["JAXGRAPH_CACHE_DIR"] = str(ROOT / ".jaxgraph_cache")
CACHE = os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(ROOT / ".jax_cache"))
os.environ["NUMBA_DISABLE_JIT"] = "1"  # GGLasso's few small fits take less than compiling them
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
jax.config.update("jax_compilation_cache_dir", CACHE)
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


@pytest.fixture
def data_folder():
    if not os.environ.get("JAXGRAPH_DATA"):
        pytest.skip("set JAXGRAPH_DATA to the folder of real data files")
    return Path(os.environ["JAXGRAPH_DATA"])


@pytest.fixture
def read_csv(data_folder):
    return lambda name: pd.read_csv(data_folder / f"{name}.csv")


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield


@pytest.fixture
def own_programs(monkeypatch):
    """For a test that alters the package: it neither meets other tests' programs nor leaves any."""
    monkeypatch.setenv("JAXGRAPH_CACHE_DIR", "")
    jax.clear_caches()
    yield
    jax.clear_caches()


@pytest.fixture
def compilations():
    """The names of the programs that are lowered during a test."""
    names = []

    def listen(event, seconds, fun_name="", **_):
        names.extend([fun_name] * event.endswith("jaxpr_to_mlir_module_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)


def is_hasty(test):
    return isinstance(test, pytest.DoctestItem) or bool(test.get_closest_marker("hasty"))


def pytest_collection_modifyitems(items):
    """Hasty tests come last, since they can use the others' programs. Short files end the run."""
    hasty = {test.path for test in items} - {test.path for test in items if not is_hasty(test)}
    weights = {path: path.stat().st_size * (path.parent.name == "tests") for path in hasty}
    items.sort(key=lambda test: (test.path in hasty, -weights.get(test.path, 0)))


@pytest.fixture(autouse=True)
def effort_of_the_compiler(request):
    hurry(not request.node.get_closest_marker("optimised"), plain_calls=is_hasty(request.node))


@pytest.fixture(autouse=True, scope="module")
def release_compiled_programs():
    """Thousands of live executables would exhaust the process's memory maps."""
    yield
    jax.clear_caches()
