import gc
import os
from pathlib import Path

import jax
import pandas as pd
import pytest

from tests.optional import is_absent

# Most of the suite's time is compilation. Workers, subprocesses and later runs share it on disk,
# in the checkout and never in the user's own store.
ROOT = Path(__file__).parent
os.environ["JAXGRAPH_CACHE_DIR"] = str(ROOT / ".jaxgraph_cache")
CACHE = os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(ROOT / ".jax_cache"))
os.environ["NUMBA_DISABLE_JIT"] = "1"  # GGLasso's few small fits take less than compiling them
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
jax.config.update("jax_compilation_cache_dir", CACHE)
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
# A quarter of the time to trace goes to recording tracebacks and to collecting garbage.
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(100_000, 20, 50)

HASTY = [
    "--xla_backend_optimization_level=0",
    "--xla_cpu_parallel_codegen_split_count=1",  # the other worker has the other core
    "--xla_disable_hlo_passes=tree_reduction_rewriter,simplify-while-loops,"
    "while-loop-invariant-code-motion,while-loop-constant-sinking",
    *["--xla_cpu_use_fusion_emitters=false"] * (jax.__version_info__ < (0, 11)),
]


def pytest_addoption(parser):
    parser.addoption("--hasty", action="store_true", help="compile without optimisation")
    parser.addoption("--brief", action="store_true", help="leave out what is marked thorough")


def pytest_configure(config):
    if config.getoption("hasty"):
        os.environ["XLA_FLAGS"] = " ".join(HASTY)


def is_thorough(test):
    """Whether it is marked so. The mark may name cases to spare, by how their IDs begin."""
    mark = test.get_closest_marker("thorough")
    return mark and not test.name.partition("[")[2].startswith(mark.args)


def pytest_collection_modifyitems(config, items):
    """Short files end the run, so that both workers finish together."""
    if config.getoption("brief"):
        config.hook.pytest_deselected(items=[test for test in items if is_thorough(test)])
        items[:] = [test for test in items if not is_thorough(test)]
    for test in items:
        if is_absent(tuple(getattr(getattr(test, "callspec", None), "params", {}).values())):
            test.add_marker(pytest.mark.skip("needs a package that is absent"))
    items.sort(key=lambda test: -test.path.stat().st_size * ("tests" in test.path.parts))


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


@pytest.fixture(autouse=True, scope="module")
def release_compiled_programs():
    """Thousands of live executables would exhaust the process's memory maps."""
    yield
    jax.clear_caches()
