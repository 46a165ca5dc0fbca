"""Tables 1–4 and 6 of Ren, Kang, Fan and Lv, and the inference that goes beyond them."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxgraph as jg
from benchmarks.harness import replicate, table
from jaxgraph._core.numerics.factor import log_determinant

SETTINGS = [(5, 50), (10, 50), (10, 200)]
SIZES = {"I": 100, "II": 200}
TESTS = ("linear", "chi")
# Misses, level and ROC area in percent, for each setting.
PAPER_TESTS = {
    ("gaussian", "I", "linear"): [(0.37, 5.04, 99.90), (0, 4.95, 100), (0.00, 5.01, 100)],
    ("gaussian", "I", "chi"): [(3.16, 5.12, 99.26), (0.01, 5.35, 100), (0.08, 4.90, 99.97)],
    ("gaussian", "II", "linear"): [(22.4, 5.15, 94.54), (32.7, 5.05, 90.26), (30.5, 5.04, 91.12)],
    ("gaussian", "II", "chi"): [(6.4, 5.13, 98.42), (9.4, 5.42, 97.66), (9.0, 5.02, 97.79)],
    ("laplace", "I", "linear"): [(0.36, 4.99, 99.91), (0, 5.09, 100), (0, 5.03, 100)],
    ("laplace", "I", "chi"): [(2.81, 5.29, 99.32), (0, 5.70, 100), (0.06, 5.07, 99.98)],
    ("laplace", "II", "linear"): [(22.6, 5.05, 94.49), (31.9, 5.01, 90.88), (30.8, 5.05, 91.03)],
    ("laplace", "II", "chi"): [(6.6, 5.39, 98.43), (9.0, 5.38, 97.66), (8.8, 5.08, 97.83)],
}
# Matrix 1-norm, spectral and Frobenius errors.
PAPER_ERRORS = {
    ("I", "linear"): [(4.97, 3.42, 6.66), (5.12, 3.28, 6.42), (5.84, 4.00, 14.3)],
    ("I", "chi"): [(5.68, 3.89, 7.58), (5.19, 3.33, 6.54), (6.47, 4.67, 16.79)],
    ("II", "linear"): [(3.65, 2.09, 4.72), (3.10, 1.90, 4.21), (6.04, 2.70, 11.18)],
    ("II", "chi"): [(3.37, 2.04, 4.39), (3.02, 1.88, 4.10), (5.60, 3.45, 15.19)],
}


def simulate(
    key: jax.Array, draw: str, model: str, k: int, p: int, **settings: Any
) -> tuple[Any, ...]:
    model_key, data_key, spare_key = jax.random.split(key, 3)
    truth = jg.simulate.thp_model(model_key, k, p, model)
    fit = jg.THP(**settings).fit(getattr(jg.simulate, draw)(data_key, truth, SIZES[model]))
    # The paper's linear test is one-sided; every entry of these models is positive.
    tests = {"linear": fit.linear_test(alternative="greater"), "chi": fit.chi_test()}
    return truth, fit, tests, spare_key


def rates(key: jax.Array, *design: Any) -> dict[str, jax.Array]:
    truth, fit, tests, _ = simulate(key, *design)
    graph = (truth != 0).any(0)
    return {
        name: jnp.where(fit.converged, 100, jnp.nan)
        * jnp.array(
            [
                jg.metrics.false_negative_rate(test.reject(0.05), graph),
                jg.metrics.false_positive_rate(test.reject(0.05), graph),
                jg.metrics.roc_area(test.statistic, graph),
                jg.metrics.false_discovery_rate(test.reject(0.1, "fdr"), graph),
            ]
        )
        for name, test in tests.items()
    }


def errors(key: jax.Array, draw: str, model: str, k: int, p: int) -> dict[str, jax.Array]:
    """Errors at the level, out of ten, that maximises (41) on a validation sample."""
    truth, fit, tests, spare_key = simulate(key, draw, model, k, p, robust=False)
    held_out = jg.simulate.gaussian(spare_key, truth, SIZES[model])
    covariance = held_out.mT @ held_out / SIZES[model]

    def best(test: Any) -> jax.Array:
        levels = jnp.logspace(-10, -1, 10)
        candidates = jax.vmap(lambda alpha: fit.precision_on(test.reject(alpha)))(levels)
        criterion = log_determinant(candidates).sum(1) - (candidates * covariance).sum((1, 2, 3))
        return candidates[jnp.nan_to_num(criterion, nan=-jnp.inf).argmax()]

    norms = jg.metrics.l1_error, jg.metrics.spectral_error, jg.metrics.frobenius_error
    chosen = {name: best(test) for name, test in tests.items()}
    return {name: jnp.array([norm(chosen[name], truth).mean() for norm in norms]) for name in tests}


def rows(trial: Callable[..., Any], draw: str, paper: Callable[..., Any]) -> Iterator[list[object]]:
    for model in SIZES:
        for index, (k, p) in enumerate(SETTINGS):
            ours = replicate(lambda key, d=(draw, model, k, p): trial(key, *d), 100)
            for test in TESTS:
                cells = [f"{value:.2f}" for value in ours[test].mean(0)]
                for j, value in enumerate(paper(model, test)[index]):
                    cells[j] += f" ({value:g})"
                yield [model, k, p, test, *cells]


def extension_row(k: int, p: int, n: int) -> list[object]:
    def trial(key: jax.Array) -> list[jax.Array]:
        model_key, data_key = jax.random.split(key)
        truth = jnp.repeat(jg.simulate.thp_model(model_key, 1, p), k, 0)
        fit = jg.THP().fit(jg.simulate.gaussian(data_key, truth, n))
        root = jnp.sqrt(truth[0].diagonal())
        target = -truth[0] / jnp.outer(root, root)
        lower, upper = fit.confidence_interval()
        covered = ((lower <= target) & (target <= upper)).mean(0)
        differs = fit.difference_test().reject(0.05)
        pairs = (truth[0] != 0) & ~jnp.eye(p, dtype=bool), truth[0] == 0
        return [values.mean(where=kind) for values in (differs, covered) for kind in pairs]

    return [k, p, n, *(f"{100 * np.mean(values):.1f}" for values in replicate(trial, 100))]


def run() -> None:
    design = ["Model", "k", "p", "Test"]
    for draw, title in [("gaussian", "Tables 1–2"), ("laplace", "Table 6 (Laplace)")]:
        table(
            f"THP, {title}",
            [*design, "Misses %", "Level %", "ROC area %", "False discoveries % at 10%"],
            rows(rates, draw, lambda *cell, draw=draw: PAPER_TESTS[draw, *cell]),
        )
    table(
        "THP, Tables 3–4",
        [*design, "ℓ1", "Spectral", "Frobenius"],
        rows(errors, "gaussian", lambda *cell: PAPER_ERRORS[cell]),
    )
    table(
        "THP, difference test and 95% intervals",
        [
            "k",
            "p",
            "n",
            "Level %, edges",
            "Level %, non-edges",
            "Cover %, edges",
            "Cover %, non-edges",
        ],
        (extension_row(*size) for size in [(3, 50, 200), (5, 50, 100), (2, 100, 200)]),
    )
