"""One row for each estimator, shared by the tests of transformations."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

import jaxgraph as jg
from jaxgraph.data.sample import Rows
from tests import data


class Case(NamedTuple):
    estimator: Callable
    make: Callable  # seed -> one array
    settings: dict  # the first is the one that tests vary
    answer: str = "precision"
    split: Callable = lambda array: (array,)
    atol: float = 2e-3

    def fit(self, array, **settings):
        return self.estimator(**settings).fit(*self.split(array))

    def replicates(self, count=3):
        return np.stack([self.make(seed) for seed in range(count)]).astype(np.float32)


def one(seed):
    return data.chain(80, 10, seed)


def many(seed):
    return np.stack(data.chains((80, 80), 10, seed))


def subjects(seed):
    return np.stack(data.chains((180, 180), 10, seed)).reshape(2, 6, 30, 10)


def rows_of_sizes(*sizes):
    scores = [np.zeros((n, 2), np.float32) for n in sizes]
    return Rows(
        scores=scores, units=None, unit_counts=sizes, variance_correction=np.ones(len(sizes))
    )


def steps(seed):
    return np.repeat([0, 5, 1, -3], 50) + np.random.default_rng(seed).normal(size=200)


def sparse_regression(seed):
    rows = data.chain(80, 21, seed)
    rows[:, 0] += 2 * rows[:, 5] - 2 * rows[:, 6] + rows[:, 15]
    return rows


CASES = {
    "ChangePoints": Case(jg.ChangePoints, steps, {"min_jump": 2.0}, "jumps"),
    "SaRa": Case(jg.SaRa, steps, {"threshold": 2.0}, "jumps"),
    "CASE": Case(
        jg.CASE,
        sparse_regression,
        {"min_signal": 0.5},
        "coefficients",
        lambda a: (a[:, 1:], a[:, 0]),
    ),
    "CLIME": Case(jg.CLIME, one, {"penalty": 0.15}, atol=2e-2),
    "MPE": Case(jg.MPE, many, {"penalty": 0.15}, atol=3e-2),
    "GraphicalLasso": Case(jg.GraphicalLasso, one, {"penalty": 0.2}),
    "Group": Case(jg.GroupGraphicalLasso, many, {"penalty": 0.1, "group_penalty": 0.1}),
    "Fused": Case(jg.FusedGraphicalLasso, many, {"penalty": 0.1, "fusion_penalty": 0.05}),
    "Latent": Case(
        jg.LatentGraphicalLasso,
        lambda seed: data.with_factors(80, 10, 1, seed),
        {"penalty": 0.2, "rank_penalty": 0.5},
        atol=1e-2,
    ),
    "MatrixGraphs": Case(
        jg.MatrixGraphs, subjects, {"penalty": 1.0, "group_penalty": 1.0}, atol=1e-2
    ),
    "TIGER": Case(jg.TIGER, lambda seed: data.chain(80, 40, seed), {"penalty": 0.2}),
    "THP": Case(jg.THP, many, {"penalty": 0.3}),
    "HGSL": Case(
        jg.HGSL, many, {"penalty": 0.3}, "coefficients", lambda a: (a[..., 1:], a[..., 0])
    ),
}


# Each way of making correlations, once.
RECIPES = {
    "em": Case(
        partial(jg.TIGER, missing="em"), lambda s: data.with_gaps(one(s), 0.1, s), {"penalty": 0.2}
    ),
    "spearman": Case(
        partial(jg.TIGER, correlation="spearman", missing="pairwise"),
        lambda seed: data.with_gaps(one(seed), 0.1, seed),
        {"penalty": 0.2},
    ),
    "kendall": Case(partial(jg.TIGER, correlation="kendall"), one, {"penalty": 0.2}),
    "polychoric": Case(
        partial(jg.TIGER, correlation="polychoric"),
        lambda seed: np.c_[data.as_answers(one(seed)[:, :8]), one(seed)[:, 8:]],
        {"penalty": 0.2},
    ),
}
