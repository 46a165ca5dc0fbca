"""200 replicates under vmap, against loops."""

import jax
import numpy as np

import jaxgraph as jg
from benchmarks.harness import duration, measure, ratio, table
from benchmarks.speed.nodewise import pyhuge_tiger


def row(title: str, estimator: jg.TIGER | jg.THP, truth: jax.Array, n: int) -> list[str]:
    replicates = jg.simulate.gaussian(jax.random.key(1), np.stack([truth] * 200), n)
    each = list(replicates)
    single = jax.jit(lambda data: estimator.fit(data).precision)
    together = jax.jit(jax.vmap(single))
    batch = measure(lambda: together(replicates))
    loop = measure(lambda: [single(data) for data in each])
    cells = [
        title,
        duration(batch.seconds),
        duration(loop.seconds),
        ratio(loop.seconds, batch.seconds),
    ]
    if isinstance(estimator, jg.THP):
        return [*cells, "", ""]
    host = np.asarray(replicates, float)
    peer = measure(lambda: len([pyhuge_tiger(data) for data in host]))
    return [*cells, duration(peer.seconds), ratio(peer.seconds, batch.seconds)]


def run() -> None:
    key = jax.random.key(0)
    cases = [
        ("TIGER, band, 200 × 100", jg.TIGER(), jg.simulate.tiger_model(key, "band", 100), 200),
        ("THP, Model I, k = 5, 100 × 50", jg.THP(), jg.simulate.thp_model(key, 5, 50), 100),
    ]
    header = ["200 replicates", "vmap", "Loop of compiled calls", "Ratio", "pyhuge loop", "Ratio"]
    table("Replicates", header, (row(*case) for case in cases))
