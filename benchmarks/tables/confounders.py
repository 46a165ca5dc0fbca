"""Tests of groups and traits, where an edge depends on a covariate."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import jaxgraph as jg
from benchmarks.harness import table

DRAWS, PERMUTATIONS, P = 200, 199, 10
# The estimator, the subjects in a group, and the rows of a subject.
DESIGNS: dict[str, tuple[Callable[[], Any], int, int]] = {
    "MatrixGraphs, 20 subjects": (
        lambda: jg.MatrixGraphs(center="subject", penalty=1.0, group_penalty=1.0), 20, 60,
    ),
    "THP, 20 subjects": (jg.THP, 20, 60),
    "THP, 200 rows": (jg.THP, 200, 1),
}  # fmt: skip


def study(
    rng: np.random.Generator, subjects: int, times: int, confounded: bool
) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """The table, a trait, and each subject's mean product for the first edge.

    If it is `confounded`, age explains all. Otherwise age is idle, and group and trait matter.
    """
    case, (age, trait) = np.arange(2 * subjects) % 2, rng.normal(size=(2, 2 * subjects))
    if confounded:
        age, trait = age + case, trait + age
    error = 1 / np.sqrt(subjects * times)
    slope = 0.2 + error * (4 * age if confounded else 4 * case + 2 * trait)
    values = rng.normal(size=(2 * subjects, times, P))
    for j in range(3, P):
        values[..., j] += 0.4 * values[..., j - 1]
    values[..., 1] += slope[:, None] * values[..., 0]
    about = {"id": range(2 * subjects), "case": case, "age": age}
    about["site"] = rng.choice(["north", "south", "west"], 2 * subjects)
    rows = pd.DataFrame(values.reshape(-1, P)).add_prefix("x")
    rows = rows.assign(**{name: np.repeat(x, times) for name, x in about.items()})
    return rows, trait, (values[..., 0] * values[..., 1]).mean(1)


def p_values(fit: Any, trait: np.ndarray) -> list[float]:
    by_variable = fit.variable_test(PERMUTATIONS).set_index("variable").p_value
    edge, of_trait = fit.difference_test().p_value[0, 1], fit.trait_test(trait).p_value[0, 1]
    return [edge, by_variable["x0"], fit.global_test(PERMUTATIONS).p_value, of_trait]


def rows(confounded: bool) -> Iterator[list[str]]:
    for name, (estimator, subjects, times) in DESIGNS.items():
        rng, found = np.random.default_rng(0), []
        for _ in range(DRAWS):
            data, trait, products = study(rng, subjects, times, confounded)
            adjusted = estimator().fit(data, "case", subjects="id", covariates=["age", "site"])
            plain = estimator().fit(data.drop(columns=["age", "site"]), "case", subjects="id")
            t_test = stats.ttest_ind(products[::2], products[1::2]).pvalue
            found.append([*p_values(adjusted, trait), *p_values(plain, trait), t_test])
        rates = 100 * (np.array(found, float) <= 0.05).mean(0)
        yield [
            name,
            *(f"{a:.0f} ({b:.0f})" for a, b in rates[:-1].reshape(2, -1).T),
            f"{rates[-1]:.0f}",
        ]


def run() -> None:
    header = ["Study", "Edge", "Variable", "Global", "Trait", "t test"]
    table("Only age matters: % rejected at 5% (without covariates)", header, rows(True))
    table("Group and trait matter: % rejected at 5% (without covariates)", header, rows(False))
