import os
from pathlib import Path

import jax
import pandas as pd
import pytest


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


@pytest.fixture(autouse=True, scope="module")
def release_compiled_programs():
    """Thousands of live executables would exhaust the process's memory maps."""
    yield
    jax.clear_caches()
