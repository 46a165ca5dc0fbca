"""How long a caller's own `jit(vmap(fit))` takes to be ready, for each default estimator."""

import time
from collections.abc import Iterator

import jax
import numpy as np

import jaxgraph as jg
from benchmarks.harness import duration, table

# Each call, and the shape of one of its eight replicates.
CALLS = {
    "`TIGER()`": (jg.TIGER().fit, (200, 50)),
    "THP": (jg.THP().fit, (2, 100, 50)),
    "GraphicalLasso": (jg.GraphicalLasso().fit, (200, 50)),
    "MPE": (jg.MPE().fit, (2, 100, 30)),
    "MatrixGraphs": (jg.MatrixGraphs().fit, (2, 6, 30, 20)),
    "CASE": (lambda x: jg.CASE().fit(x[:, 1:], x[:, 0]), (200, 101)),
    "ChangePoints": (jg.ChangePoints().fit, (1000,)),
}


def rows() -> Iterator[list[str]]:
    for name, (call, shape) in CALLS.items():
        jax.clear_caches()
        start = time.perf_counter()
        lowered = jax.jit(jax.vmap(call)).lower(jax.ShapeDtypeStruct((8, *shape), np.float32))
        traced = time.perf_counter()
        lowered.compile()
        end = time.perf_counter()
        yield [name, *map(duration, (traced - start, end - traced, end - start))]


def run() -> None:
    table("Under jit(vmap)", ["Estimator", "Tracing", "Compiling", "Ready after"], rows())
