"""Nearby sizes share a program, and the padding that allows it shows in nothing."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxgraph as jg
from jaxgraph._core.launch import padding
from jaxgraph.select import folds as draws
from tests import data
from tests.cases import CASES, rows_of_sizes

pytestmark = pytest.mark.filterwarnings("ignore::jaxgraph.SelectionWarning")


def tied(rows):
    """Rounded, so that values tie; the last two columns mirror the first two, so that edges do."""
    rows = (2 * rows).round() / 2
    rows[..., -2:] = rows[..., ::-1, :2]
    return rows


def one(seed):
    return tied(data.chain(80, 10, seed))


def unequal(seed):
    return [tied(rows) for rows in data.chains((90, 57), 10, seed)]


def gappy(seed):
    return data.with_gaps(np.c_[data.as_answers(one(seed)[:, :7]), one(seed)[:, 7:]], 0.1, seed)


def series(seed):
    rng = np.random.default_rng(seed)
    y = np.repeat([0, 3, 1, -3], 50) + rng.standard_t((30, 3, 2)[seed], 200).round(1)
    y[rng.integers(200, size=3 * seed)] = np.nan
    return y


def with_tests(fit):
    tests = fit.chi_test(), fit.difference_test()
    return fit, tests, [test.reject(0.2, way) for test in tests for way in ("fdr", "by", "support")]


def thp(groups, subjects=None, **settings):
    fit = jg.THP(**settings).fit(groups, subjects=subjects)
    return with_tests(fit), fit.confidence_interval(), fit.linear_test([1, -1])


def permuted(fit):
    return fit.difference_test().statistic, fit.global_test(39).statistic


def scored(fit, rows):
    derived = fit.partial_correlation, fit.strength, fit.positive_definite_precision()
    return fit, derived, fit.log_likelihood(rows), fit.maximum_likelihood(rows)


PENALTIES = 0.1 + 0.1 * (np.add.outer(range(10), range(10)) % 3)
TOEPLITZ, SIGNALS = (
    0.6 ** abs(np.subtract.outer(range(70), range(70))),
    6.0 * (np.arange(70) % 23 == 0),
)
SUBJECTS = [np.arange(90) // 3, np.arange(57) % 19]
CALLS = {
    **{
        name: lambda s, case=case: case.fit(tied(case.make(s)))
        for name, case in CASES.items()
        if name not in ("ChangePoints", "SaRa", "THP", "MatrixGraphs")
    },
    "MatrixGraphs": lambda s: with_tests(
        jg.MatrixGraphs().fit(tied(CASES["MatrixGraphs"].make(s)))
    ),
    "ChangePoints": lambda s: jg.ChangePoints().fit(series(s)),
    "exact changes": lambda s: jg.ChangePoints(penalty=20, min_length=3).fit(series(s)),
    "a cycle, in uneven noise": lambda s: jg.ChangePoints().fit(
        series(s) * np.repeat([0.2, 1], 100) + 5 * (np.arange(200) % 7 > 4)
    ),
    "DistributionChanges": lambda s: jg.DistributionChanges().fit(
        data.with_gaps(np.r_[one(s), one(s + 1) * (-1) ** np.arange(10)], 0.05, s)
    ),
    "SaRa": lambda s: jg.SaRa().fit(series(s)),
    "CASE, Toeplitz": lambda s: jg.CASE(noise=1.0).fit_gram(
        TOEPLITZ[0], TOEPLITZ @ SIGNALS + data.chain(1, 70, s)[0]
    ),
    "THP": lambda s: thp(unequal(s)),
    "THP, subjects": lambda s: with_tests(jg.THP().fit(unequal(s), subjects=SUBJECTS)),
    "THP, paired with gaps": lambda s: permuted(
        jg.THP(missing="pairwise").fit(
            [data.with_gaps(rows, 0.05, s) for rows in unequal(s)], subjects=[range(90), range(57)]
        )
    ),
    "THP, Gaussian": lambda s: thp(unequal(s), robust=False, correction="by"),
    "diagonal, in units": lambda s: jg.GraphicalLasso(
        standardize=False, penalize_diagonal=True
    ).fit(one(s)),
    "penalty matrix": lambda s: scored(
        jg.GraphicalLasso(penalty=PENALTIES).fit(one(s)), one(s + 1)
    ),
    "many hidden": lambda s: jg.LatentGraphicalLasso(penalty=0.1, rank_penalty=1).fit(
        data.with_factors(200, 70, 2, s)
    ),
    "em": lambda s: jg.TIGER(missing="em", correlation="spearman").fit(gappy(s)),
    "kendall": lambda s: jg.TIGER(missing="pairwise", correlation="kendall").fit(gappy(s)),
    "polychoric": lambda s: jg.TIGER(missing="pairwise", correlation="polychoric").fit(gappy(s)),
    "repaired": lambda s: jg.TIGER(missing="pairwise").fit(data.with_gaps(one(s)[:25], 0.3, s)),
    "cross-validation": lambda s: jg.select.cross_validate(
        jg.CLIME(), one(s), values=[0.4, 0.2, 0.1]
    ),
    "ebic": lambda s: jg.select.ebic(jg.TIGER(), one(s)),
    "stars": lambda s: jg.select.stars(jg.GraphicalLasso(), one(s)),
    "bootstrap": lambda s: jg.select.bootstrap(
        jg.THP(), unequal(s), subjects=SUBJECTS, resamples=8
    ),
    "stability": lambda s: jg.select.stability(jg.TIGER(), one(s), resamples=4),
    "adapter": lambda s: jg.sklearn.GraphicalLasso().fit(one(s)).result_,
}


def outcome(call, seed):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        leaves, structure = jax.tree_util.tree_flatten_with_path(call(seed))
    return leaves, structure, [str(warning.message) for warning in said]


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
@pytest.mark.thorough(
    "MPE",
    "GraphicalLasso",
    "Group",
    "Latent",
    "TIGER",
    "HGSL",
    "ChangePoints",
    "THP]",
    "em",
    "kendall",
    "cross",
    "bootstrap",
)
def test_padded_and_exact_calls_agree(call, monkeypatch):
    padded = [outcome(call, seed) for seed in range(3)]
    monkeypatch.setattr(padding, "_MOST_ENTRIES", 0)
    monkeypatch.setenv("JAXGRAPH_CACHE_DIR", "")
    for seed, (leaves, structure, said) in enumerate(padded):
        expected, *rest = outcome(call, seed)
        assert [structure, said] == rest
        for (path, found), (_, exact) in zip(leaves, expected, strict=True):
            name = jax.tree_util.keystr(path)
            assert (type(found), jax.typeof(found)) == (type(exact), jax.typeof(exact)), name
            found = np.asarray(found)
            if name.endswith("iterations"):
                continue
            if found.dtype.kind == "f":
                assert_allclose(found, exact, rtol=2e-3, atol=2e-3, err_msg=name)
            if found.dtype.kind != "f" or name.endswith(("precision", "jumps")):
                assert_array_equal(found != 0, exact != 0, err_msg=name)


def session(n, p):
    """What a user might do with a table, down to printing."""
    groups = [pd.DataFrame(rows) for rows in data.chains((n, n - 9), p)]
    compared, lasso = jg.THP().fit(groups), jg.GraphicalLasso()
    boot = jg.select.bootstrap(lasso, groups[0], resamples=6)
    changes = jg.ChangePoints().fit(np.repeat([0, 5], n) + data.chain(2 * n, 1)[:, 0])
    return repr(
        [
            compared,
            compared.edges(),
            compared.difference_test().edges(),
            compared.confidence_interval(),
            boot.edges(level=0.9),
            boot.fit.strength,
            boot.fit.positive_definite,
            boot.fit.log_likelihood(groups[1]),
            jg.select.stars(lasso, groups[0]),
            jg.select.cross_validate(lasso, groups[0]),
            jg.TIGER(missing="pairwise").fit(data.with_gaps(groups[0].to_numpy(), 0.05)),
            changes,
            changes.segments(),
        ]
    )


def test_a_nearby_size_compiles_nothing(compilations, monkeypatch):
    session(80, 10)
    monkeypatch.setenv("JAXGRAPH_CACHE_DIR", "")  # so that whatever is missing must be compiled
    compilations.clear()
    session(97, 13)
    assert compilations == []
    jg.TIGER().fit(data.chain(80, 300))
    assert compilations


def test_twenty_to_150_variables_take_few_programs(compilations, own_programs):
    rows = data.chain(100, 150)
    for p in range(20, 151):
        assert jg.TIGER().fit(rows[:, :p]).precision.shape == (p, p)
    assert 0 < sum("regress_nodes" in name for name in compilations) <= 8


def test_transformations_keep_exact_shapes():
    text = str(jax.make_jaxpr(jg.TIGER().fit)(data.chain(80, 10)))
    assert "f32[1,10,10]" in text and "16,16]" not in text


@pytest.mark.parametrize("n", [7, 100, 1700])
def test_draws_are_those_of_jax_whatever_the_padding(n):
    key, rows = jax.random.key(3), rows_of_sizes(n)
    (own,) = jax.random.split(key, 1)
    shuffled = jax.random.permutation(own, np.tile(np.arange(n), (20, 1)), 1, independent=True)
    expected = (
        jax.random.permutation(own, n) % 5 != np.arange(5)[:, None],
        shuffled < n // 2,
        [
            np.bincount(row, minlength=n)
            for row in np.asarray(jax.random.randint(own, (20, n), 0, n))
        ],
    )
    for given in rows, padding.Padding.of(rows).add(rows):
        found = (
            draws.folds_of(given, key, 5),
            draws.subsamples_of(given, key, [np.full(20, n // 2)]),
            draws.bootstraps_of(given, key, 20),
        )
        for (counts,), exact in zip(found, expected, strict=True):
            assert_array_equal(np.asarray(counts)[:, :n], exact)
            assert not np.asarray(counts)[:, n:].any()
    assert counts.shape[1] > n
