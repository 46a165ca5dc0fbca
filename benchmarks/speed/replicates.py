"""Replicates of real rows: on all cores and under vmap, against a loop and `lax.map`."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

import jaxgraph as jg
from benchmarks import real_files
from benchmarks.harness import duration, in_turns, table
from tests.data import PAPER_ZETA

ROWS = 250


def halves(rows: jax.Array) -> jax.Array:
    return rows.reshape(2, ROWS // 2, -1)


def with_steps(rows: jax.Array) -> jax.Array:
    return rows.T.ravel() + 4 * (np.arange(rows.size) // 400 % 2)


# Each call, its number of replicates, and the numbers of stocks that it is given.
CALLS: dict[str, tuple[Callable[[jax.Array], Any], int, tuple[int, ...]]] = {
    "Lasso at 0.2": (lambda x: jg.GraphicalLasso(penalty=0.2).fit(x).precision, 200, (25, 100)),
    "Lasso": (lambda x: jg.GraphicalLasso().fit(x).precision, 50, (50,)),
    "TIGER": (lambda x: jg.TIGER(zeta=PAPER_ZETA).fit(x).precision, 200, (25, 100)),
    "THP": (lambda x: jg.THP().fit(halves(x)).precision, 200, (25, 100)),
    "MPE": (lambda x: jg.MPE().fit(halves(x)).precision, 20, (25,)),
    "CASE": (lambda x: jg.CASE().fit(x[:, 1:], x[:, 0]).coefficients, 50, (100,)),
    "ChangePoints": (lambda x: jg.ChangePoints().fit(with_steps(x)).mean, 50, (8,)),
}


def rows() -> Iterator[list[str]]:
    stocks, rng = real_files.stocks().astype(np.float32), np.random.default_rng(0)
    for name, (call, count, widths) in CALLS.items():
        days = np.array([rng.choice(len(stocks), ROWS, replace=False) for _ in range(count)])
        for p in widths:
            replicates, single = stocks[days, :p], jax.jit(call)
            batch, each = jax.device_put(replicates), list(map(jax.device_put, replicates))
            loop, *others = in_turns(
                lambda single=single, each=each: list(map(single, each)),
                partial(jax.jit(partial(jax.lax.map, single)), batch),
                partial(jax.jit(jax.vmap(single)), batch),
                partial(jg.parallel.map_replicates, single, batch),
                budget=6,
            )
            label = f"{name}, {count} × {p} stocks"
            yield [label, duration(loop), *(f"{loop / x:.2f}×" for x in others)]


def run() -> None:
    if real_files.available():
        header = ["Replicates", "A loop of jitted calls", "lax.map", "vmap", "map_replicates"]
        table("Replicates", header, rows())
