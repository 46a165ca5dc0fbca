"""Tables 1–6 of Ke, Jin and Fan."""

import os
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial

import jax
import numpy as np

import jaxgraph as jg
from benchmarks.harness import table

SHARE = float(os.environ.get("SHARE", 1))  # of the paper's replicates
STRENGTHS = {0.3: np.arange(4, 7, 0.5)} | dict.fromkeys((0.45, 0.6, 0.75), np.arange(3, 6, 0.5))
KNOWN = {
    0.3: (105.8, 63.9, 37.6, 18.5, 8.9, 4.8),
    0.45: (50.1, 35.5, 26.3, 20.0, 12.8, 6.2),
    0.6: (14.4, 11.1, 8.9, 6.7, 5.0, 3.9),
    0.75: (3.5, 2.9, 2.4, 1.8, 1.6, 1.3),
}
ADAPTIVE = {
    0.3: (100.3, 63.6, 37.8, 18.6, 8.9, 4.8),
    0.45: (48.6, 33.9, 26.0, 20.8, 16.6, 9.7),
    0.6: (14.0, 11.0, 8.8, 6.5, 4.8, 3.4),
    0.75: (3.7, 3.0, 2.2, 1.8, 1.5, 1.3),
}
LONG = {
    0.35: (956.7, 332.6, 117.5, 49.1),
    0.5: (195.3, 68.8, 20.8, 5.0),
    0.75: (9.3, 3.1, 2.3, 0.4),
}
SPREAD = {"mixed": (14.26, 6.32, 5.50, 4.78, 4.56), "positive": (13.44, 6.18, 4.90, 5.38, 4.14)}
FARIMA = {
    ("mixed", 0.35): (118.0, 60.7, 26.3, 9.5, 4.3),
    ("mixed", 0.45): (60.3, 27.7, 11.8, 4.0, 1.9),
    ("mixed", 0.55): (27.9, 13.4, 4.3, 1.4, 0.5),
    ("pairs", 0.35): (138.6, 60.8, 23.3, 7.2, 1.8),
    ("pairs", 0.45): (75.7, 36.4, 13.3, 3.7, 0.9),
    ("pairs", 0.55): (38.6, 20.0, 8.9, 3.6, 1.0),
}


def keys(count: int) -> jax.Array:
    return jax.random.split(jax.random.key(0), (max(round(count * SHARE), 2), 2))


def series(
    n: int, rarity: float, strength: float, count: int, spread: float = 1, signs: str = "mixed"
) -> Iterator[tuple[jax.Array, np.ndarray]]:
    for signal_key, noise_key in keys(count):
        jumps = jg.simulate.rare_signals(
            signal_key, n - 1, n ** (1 - rarity), strength, spread, signs
        )
        yield jumps, np.asarray(jg.simulate.change_point_series(noise_key, jumps))


@cache
def jump_error(n: int, rarity: float, strength: float, known: bool, *more: object) -> float:
    settings = {"sparsity": n ** (1 - rarity), "min_jump": strength, "noise": 1} if known else {}
    draws = series(n, rarity, strength, 100 if n < 10**6 else 50, *more)
    fit = jg.ChangePoints(**settings).fit
    return np.mean([jg.metrics.hamming_error(fit(y).jumps, jumps) for jumps, y in draws])


def pelt(y: np.ndarray, penalty: float) -> np.ndarray:
    """KernelCPD with a linear kernel is ruptures' compiled PELT for changes in the mean."""
    import ruptures

    return np.array(
        ruptures.KernelCPD(min_size=1).fit(y.astype(float)).predict(pen=penalty)[:-1], int
    )


def pelt_error(rarity: float, strength: float) -> float:
    def error(jumps: jax.Array, y: np.ndarray, penalty: float) -> int:
        starts, estimate = pelt(y, penalty), np.zeros(len(jumps))
        estimate[starts - 1] = np.diff([piece.mean() for piece in np.split(y, starts)])
        return (np.sign(estimate) != np.sign(jumps)).sum()

    draws = list(series(5000, rarity, strength, 100))
    return min(
        np.mean([error(*draw, penalty) for draw in draws]) for penalty in (7, 9, 11, 13, 16, 20)
    )


def farima_errors(signs: str, rarity: float, strength: float) -> float:
    first_row, sparsity = jg.simulate.farima_gram(5000), 5000 ** (1 - rarity)

    def error(pair: jax.Array) -> jax.Array:
        truth = jg.simulate.rare_signals(pair[0], 5000, sparsity, strength, signs=signs)
        xty = jg.simulate.toeplitz_response(pair[1], first_row, truth)
        fit = jg.CASE(sparsity=sparsity, min_signal=strength, noise=1).fit_gram(first_row, xty)
        return jg.metrics.hamming_error(fit.coefficients, truth)

    return np.mean([error(pair) for pair in keys(100)])


def cells(
    error: Callable[[float], float], grid: Sequence[float], paper: Sequence[float]
) -> list[str]:
    return [f"{error(value):.1f} ({theirs:g})" for value, theirs in zip(grid, paper, strict=True)]


def run() -> None:
    header = ["ϑ", "Least τ", *(f"+{step / 2:g}" for step in range(6))]
    for title, known, paper in [
        ("Table 1", True, KNOWN),
        ("Table 2 (no arguments)", False, ADAPTIVE),
    ]:
        rows = (
            [
                r,
                grid[0],
                *cells(lambda t, r=r, known=known: jump_error(5000, r, t, known), grid, paper[r]),
            ]
            for r, grid in STRENGTHS.items()
        )
        table(f"CASE, {title}", header, rows)
    design = [(rarity, strength) for rarity, grid in STRENGTHS.items() for strength in grid]
    sums = [sum(jump_error(5000, *cell, known) for cell in design) for known in (True, False)]
    sums += [sum(pelt_error(*cell) for cell in design), sum(map(sum, KNOWN.values()))]
    names = ["jaxgraph", "jaxgraph, no arguments", "PELT, best penalty in each cell", "Paper"]
    table("CASE, summed over Table 1", names, [[f"{total:.0f}" for total in sums]])
    rows = (
        [r, *cells(lambda t, r=r: jump_error(10**6, r, t, True), (5, 6, 7, 8), LONG[r])]
        for r in LONG
    )
    table("CASE, Table 3 (a million points)", ["ϑ", "τ = 5", "6", "7", "8"], rows)
    spreads = (1, 1.5, 2, 2.5, 3)
    rows = (
        [s, *cells(lambda a, s=s: jump_error(5000, 0.5, 4.5, True, a, s), spreads, SPREAD[s])]
        for s in SPREAD
    )
    table("CASE, Table 4", ["Signs", "a = 1", "1.5", "2", "2.5", "3"], rows)
    rows = (
        [*row, *cells(partial(farima_errors, *row), range(4, 9), FARIMA[row])] for row in FARIMA
    )
    table("CASE, Tables 5–6 (FARIMA)", ["Signs", "ϑ", "τ = 4", "5", "6", "7", "8"], rows)
