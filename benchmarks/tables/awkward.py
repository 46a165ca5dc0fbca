"""Gaps, ordinal answers and hidden factors, at default settings."""

import warnings
from collections.abc import Iterator

import numpy as np

import jaxgraph as jg
from benchmarks import real_files as files
from benchmarks.harness import data_file, table
from tests import data

REPLICATES = 10
DAMAGE = {
    'A quarter missing, `"pairwise"`': (data.with_gaps, {"missing": "pairwise"}),
    'A quarter missing, `"em"`': (data.with_gaps, {"missing": "em"}),
    'Three levels, `"polychoric"`': (data.as_answers, {"correlation": "polychoric"}),
    "Three levels, Pearson": (data.as_answers, {}),
}


def sources() -> Iterator[tuple[str, list[np.ndarray]]]:
    for n, p in [(2000, 20), (500, 20), (100, 139)]:
        yield (
            f"Chain, {n:,} × {p}",
            [data.with_factors(n, p, 0, seed) for seed in range(REPLICATES)],
        )
    if files.available():
        rows = np.asarray(jg.transforms.normal_scores(files.small("Microarray")), float)
        yield "Microarray, 293 × 139", [rows] * 3
        yield "Stocks, 1,257 × 139", [files.stocks()[:, :139]] * 3


def tiger(penalty: float | None = None, **recipe: str) -> jg.TIGER:
    """The paper's, which is not refitted, so that its two columns differ in the penalty alone."""
    return jg.TIGER(penalty=penalty, zeta=data.PAPER_ZETA, **recipe)


def biases() -> Iterator[list[str]]:
    for source, replicates in sources():
        for name, (damage, recipe) in DAMAGE.items():
            found = []
            for seed, rows in enumerate(replicates):
                given = damage(rows, seed=seed) if "missing" in recipe else damage(rows)
                for method in (jg.GraphicalLasso, tiger):
                    clean = method().fit(rows)
                    whole, chain = np.asarray(clean.partial_correlation), source.startswith("Chain")
                    edges = np.eye(len(whole), k=1) > 0 if chain else np.asarray(clean.adjacency)
                    for penalty in (clean.penalty, None):
                        fit = method(penalty=penalty, **recipe).fit(given)
                        change = np.asarray(fit.partial_correlation) - whole
                        found.append((change * (1 if chain else np.sign(whole)))[edges].mean())
            yield [source, name, *(f"{x:+.3f}" for x in np.reshape(found, (-1, 4)).mean(0))]


def ranks() -> Iterator[list[object]]:
    for n, p in [(500, 30), (1000, 100), (150, 100)]:
        cells = []
        for rank in (0, 1, 3, 5):
            fits = [
                jg.LatentGraphicalLasso().fit(data.with_factors(n, p, rank, seed))
                for seed in range(REPLICATES)
            ]
            cells.append(sum(int(fit.rank) == rank for fit in fits))
        yield [f"{n:,} × {p}", *cells]


def stocks() -> Iterator[list[object]]:
    raw = np.load(data_file("stocks.npz"))["X"].astype(float)
    day = np.arange(len(raw))
    for name, rows in [("Normal scores", files.stocks()), ("Raw", raw / raw.std(0))]:
        for split, held in [("every fourth", day % 4 == 0), ("the last quarter", day >= 943)]:
            latent, plain = (
                method().fit(rows[~held]) for method in (jg.LatentGraphicalLasso, jg.GraphicalLasso)
            )
            scores = (
                f"{fit.log_likelihood(rows[held]):.1f} ({len(fit.edges()):,})"
                for fit in (latent, plain)
            )
            yield [f"{name}, {split}", *scores, int(latent.rank)]


def run() -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jg.InputWarning)  # of the repairs
        header = ["Graphical lasso, same penalty", "Self-tuned", "TIGER, same penalty", "Same ζ"]
        table("Mean bias of the true edges", ["Data", "Damage", *header], biases())
    table(f"Planted ranks found, of {REPLICATES}", ["Data", "Rank 0", "1", "3", "5"], ranks())
    if files.available():
        table(
            "Held-out stocks",
            ["Data, days held out", "Latent (edges)", "Graphical lasso (edges)", "Rank"],
            stocks(),
        )
