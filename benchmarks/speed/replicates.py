"""200 replicates of real rows: on all cores and under vmap, against a loop."""

from collections.abc import Iterator
from functools import partial

import jax
import numpy as np

import jaxgraph as jg
from benchmarks import real_files
from benchmarks.harness import duration, in_turns, table

COUNT, ROWS = 200, 250
ESTIMATORS = {"Lasso": jg.GraphicalLasso(penalty=0.2), "TIGER": jg.TIGER(), "THP": jg.THP()}


def rows() -> Iterator[list[str]]:
    stocks, rng = real_files.stocks().astype(np.float32), np.random.default_rng(0)
    days = np.array([rng.choice(len(stocks), ROWS, replace=False) for _ in range(COUNT)])
    for name, estimator in ESTIMATORS.items():
        for p in (25, 100, 250):
            replicates = stocks[days, :p]
            replicates = replicates.reshape(COUNT, 2, -1, p) if name == "THP" else replicates
            batch, each = jax.device_put(replicates), list(map(jax.device_put, replicates))
            single = jax.jit(lambda data, estimator=estimator: estimator.fit(data).precision)
            together = jax.jit(jax.vmap(single))
            loop, *others = in_turns(
                lambda single=single, each=each: list(map(single, each)),
                partial(jg.parallel.map_replicates, single, batch),
                partial(together, batch),
            )
            yield [f"{name}, p = {p}", duration(loop), *(f"{loop / x:.2f}×" for x in others)]


def run() -> None:
    if real_files.available():
        table(
            "Replicates",
            ["200 replicates", "A loop of jitted calls", "map_replicates", "vmap"],
            rows(),
        )
