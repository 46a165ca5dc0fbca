"""Count the work that a GPU would do in calls on real files. It needs no GPU, and gives no time."""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxgraph as jg
from benchmarks import real_files as files
from benchmarks.counter import count
from benchmarks.harness import data_file, table


def _subtypes() -> list[np.ndarray]:
    return files.subtypes("tcga_brca_microarray")


def _scans() -> np.ndarray:
    scans = np.load(data_file("cni_adhd_fmri.npz"))["X"][:20, :, :60]
    return scans.reshape(2, 10, *scans.shape[1:])


def _blocks_of_stocks() -> np.ndarray:
    """Five stretches of 250 days, of each of four sets of 100 stocks."""
    years = np.split(files.stocks()[:1250, :400], 5)
    return np.stack([block for year in years for block in np.split(year, 4, axis=1)])


def _draws_of_stocks() -> np.ndarray:
    """200 draws of 250 days of 100 stocks."""
    stocks, rng = files.stocks()[:, :100], np.random.default_rng(0)
    return np.stack([rng.choice(stocks, 250, replace=False) for _ in range(200)])


class Row(NamedTuple):
    title: str
    call: Callable[[Any], Any]
    data: Callable[[], Any]


_LASSO = jg.GraphicalLasso(penalty=0.3).fit
_LASSOS = jax.vmap(jg.GraphicalLasso(penalty=0.15).fit)
_MATRIX = jg.MatrixGraphs(center="subject", scale_subjects=True).fit
ROWS = {
    "tiger": Row("TIGER, 2,000 probes", jg.TIGER().fit, partial(files.leukaemia, 2000)),
    "thp": Row("THP, microarray", jg.THP().fit, _subtypes),
    "lasso": Row("GraphicalLasso at 0.3, stocks", _LASSO, files.stocks),
    "probes": Row("GraphicalLasso at 0.3, 1,000 probes", _LASSO, partial(files.leukaemia, 1000)),
    "tuned": Row("GraphicalLasso, stocks", jg.GraphicalLasso().fit, files.stocks),
    "group": Row("GroupGraphicalLasso, microarray", jg.GroupGraphicalLasso().fit, _subtypes),
    "fused": Row("FusedGraphicalLasso, microarray", jg.FusedGraphicalLasso().fit, _subtypes),
    "matrix": Row("MatrixGraphs, 20 scans of 60 regions", _MATRIX, _scans),
    "latent": Row(
        "LatentGraphicalLasso, 150 stocks",
        jg.LatentGraphicalLasso().fit,
        lambda: files.stocks()[:, :150],
    ),
    "mpe": Row("MPE, microarray", jg.MPE().fit, _subtypes),
    "clime": Row("CLIME, microarray", jg.CLIME().fit, partial(files.small, "Microarray")),
    "temporal": Row("TemporalGraph, stocks", jg.TemporalGraph().fit, files.stocks),
    "mixed": Row(
        "MixedGraph, signs of 100 stocks",
        jg.MixedGraph(kinds="binary").fit,
        lambda: files.stocks()[:, :100] > 0,
    ),
    "replicates": Row("GraphicalLasso at 0.15, 20 × 100 stocks", _LASSOS, _blocks_of_stocks),
    "draws": Row("GraphicalLasso at 0.15, 200 × 100 stocks", _LASSOS, _draws_of_stocks),
}
HEADER = ["Call", "Turns", "Kernels", "GFLOP", "Factorisations", "`eigh`", "Penalty", "Converged"]


def cells(row: Row) -> list[str]:
    fit, counts = count(row.call, jax.tree.map(np.float32, row.data()))
    numbers = (f"{x:,.0f}" for x in counts._replace(flop=counts.flop / 1e9))
    return [
        row.title,
        *numbers,
        f"{fit.penalty.mean():.3g}",
        "yes" if fit.converged.all() else "NO",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.counts", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"starts of titles, or any of: {', '.join(ROWS)}")
    names = tuple(parser.parse_args().names) or ("",)
    chosen = [row for name, row in ROWS.items() if name in names or row.title.startswith(names)]
    if not files.available():
        print("The counts are skipped: set JAXGRAPH_DATA to the folder of real data files.")
    elif not chosen:
        print(f"No call is counted for {', '.join(names)}.")
    else:
        table(f"A GPU's work, counted with JAX {jax.__version__}", HEADER, map(cells, chosen))


if __name__ == "__main__":
    main()
