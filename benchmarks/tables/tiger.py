"""Tables 1 and 2 of Liu and Wang (2017), at n = 200."""

import jax

import jaxgraph as jg
from benchmarks.harness import replicate, table
from tests.data import PAPER_ZETA

# (Frobenius, spectral) errors at p = 100 and p = 200.
PAPER = {
    "scale-free": [(11.52, 3.71), (16.33, 4.12)],
    "hub": [(5.43, 2.67), (8.23, 3.02)],
    "band": [(16.72, 5.73), (24.68, 6.04)],
    "block": [(12.78, 3.88), (19.20, 4.21)],
    "random": [(4.92, 1.40), (9.36, 1.93)],
    "cluster": [(8.92, 3.85), (11.67, 3.66)],
}


def row(graph: str, p: int, paper: tuple[float, float]) -> list[object]:
    def trial(key: jax.Array) -> tuple[jax.Array, ...]:
        model_key, data_key = jax.random.split(key)
        truth = jg.simulate.tiger_model(model_key, graph, p)
        fit = jg.TIGER(zeta=PAPER_ZETA).fit(jg.simulate.gaussian(data_key, truth, 200))
        errors = jg.metrics.frobenius_error, jg.metrics.spectral_error
        return fit.converged, *(error(fit.precision, truth) for error in errors)

    converged, frobenius, spectral = replicate(trial, 50)
    assert converged.all()
    ours = f"{frobenius.mean():.2f} ({frobenius.std():.2f})"
    gap = f"{frobenius.mean() / paper[0] - 1:+.0%}"
    return [graph, p, ours, paper[0], gap, f"{spectral.mean():.2f}", paper[1]]


def run() -> None:
    table(
        "TIGER, Tables 1–2",
        ["Graph", "p", "Frobenius (sd)", "Paper", "Gap", "Spectral", "Paper"],
        (row(g, p, cell) for g in PAPER for p, cell in zip((100, 200), PAPER[g], strict=True)),
    )
