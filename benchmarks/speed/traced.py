"""How long a caller's own `jit(vmap(fit))` takes to be ready, for each default estimator.

Each is measured in a new process, and again in a later one that finds it in JAX's cache. To measure
another release in the same run, name its folder in `JAXGRAPH_OTHER`.
"""

import json
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator

import jax
import numpy as np
from scipy.stats import gmean

import jaxgraph as jg

ONE, MANY = (200, 40), (2, 100, 40)
# Each call, and the shape of one of its ten replicates.
CALLS = {
    "TIGER": (jg.TIGER().fit, ONE),
    "THP": (jg.THP().fit, MANY),
    "HGSL": (lambda x: jg.HGSL().fit(x[..., 1:], x[..., 0]), MANY),
    "GraphicalLasso": (jg.GraphicalLasso().fit, ONE),
    "GroupGraphicalLasso": (jg.GroupGraphicalLasso().fit, MANY),
    "FusedGraphicalLasso": (jg.FusedGraphicalLasso().fit, MANY),
    "LatentGraphicalLasso": (jg.LatentGraphicalLasso().fit, ONE),
    "CLIME": (jg.CLIME().fit, ONE),
    "MPE": (jg.MPE().fit, MANY),
    "MatrixGraphs": (jg.MatrixGraphs().fit, (2, 6, 30, 40)),
    "MixedGraph": (lambda x: jg.MixedGraph(kinds="binary").fit(x > 0), ONE),
    "TemporalGraph": (jg.TemporalGraph().fit, ONE),
    "CASE": (lambda x: jg.CASE().fit(x[:, 1:], x[:, 0]), ONE),
    "ChangePoints": (jg.ChangePoints().fit, (700,)),
    "SaRa": (jg.SaRa().fit, (700,)),
    "DistributionChanges": (jg.DistributionChanges().fit, ONE),
}


def readiness(name: str) -> list[float]:
    """Seconds to trace and lower, seconds to compile, and the fusions in the program."""
    call, shape = CALLS[name]
    jax.devices()
    start = time.perf_counter()
    lowered = jax.jit(jax.vmap(call)).lower(jax.ShapeDtypeStruct((10, *shape), np.float32))
    traced = time.perf_counter()
    program = lowered.compile()
    end = time.perf_counter()
    return [traced - start, end - traced, len(re.findall(r" fusion\(", program.as_text()))]


def in_new_processes(name: str, package: str) -> list[float]:
    """`readiness`, and then the whole wait in a later process."""
    with tempfile.TemporaryDirectory() as cache:
        settings = os.environ | {"PYTHONPATH": package, "JAX_COMPILATION_CACHE_DIR": cache}
        settings["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
        command = [sys.executable, __file__, name]
        first, later = (json.loads(subprocess.check_output(command, env=settings)) for _ in "12")
    return [*first, later[0] + later[1]]


def rows(packages: list[str]) -> Iterator[list[str]]:
    def cells(figures: np.ndarray) -> list[str]:
        forms = ".2g", ".2g", ",.0f", ".2g"
        return [
            " / ".join(format(x, y) for x in own) for own, y in zip(figures.T, forms, strict=True)
        ]

    found = []
    for name in CALLS:
        found.append(np.array([in_new_processes(name, package) for package in packages]))
        yield [name, *cells(found[-1])]
    yield ["Geometric mean", *cells(gmean(found))]


def run() -> None:
    from benchmarks.harness import table

    packages = [os.path.dirname(jg.__path__[0]), *filter(None, [os.environ.get("JAXGRAPH_OTHER")])]
    header = ["Estimator", "Tracing, s", "Compiling, s", "Fusions", "Ready from JAX's cache, s"]
    table("Under jit(vmap)", header, rows(packages))


if __name__ == "__main__":
    print(json.dumps(readiness(sys.argv[1])))
