"""Subjects, covariates, and rows in time order."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import jaxgraph as jg
from tests import data
from tests.cases import CASES
from tests.estimators.test_invariance import GRAPHS
from tests.optional import optional

pl = optional("polars")

RNG = np.random.default_rng(0)
NAMES = list("abcdefghij")
AGE, SITE = RNG.uniform(20, 70, 160), RNG.choice(["north", "south", "east"], 160)
ROWS = np.concatenate(data.chains((80, 80), 10)) + np.outer(
    AGE / 10 + 2 * (SITE == "east"), np.ones(10)
)
ID, KIND = np.arange(160) // 4, np.repeat(["x", "y"], 80)
TABLE = pd.DataFrame(ROWS, columns=NAMES).assign(kind=KIND, id=ID, age=AGE, site=SITE)
DESIGN = np.column_stack([AGE, SITE == "north", SITE == "south"])
BY_NAME = {"subjects": "id", "covariates": ["age", "site"]}
SHUFFLED = TABLE.sample(frac=1, random_state=0)
APART = {name: rows.drop(columns="kind") for name, rows in TABLE.groupby("kind")}


def residuals(rows, design):
    design = np.column_stack([np.ones(len(design)), design])
    return rows - design @ np.linalg.lstsq(design, rows)[0]


FORMS = {
    "polars": (pl.from_pandas(TABLE), "kind", BY_NAME),
    "arrays": (ROWS, KIND, {"subjects": ID, "covariates": DESIGN}),
    "lists": (
        ROWS,
        KIND,
        {"subjects": ID.tolist(), "covariates": TABLE[["age", "site"]].values.tolist()},
    ),
    "by index": (
        TABLE[NAMES],
        SHUFFLED.kind,
        {"subjects": SHUFFLED.id, "covariates": SHUFFLED[["age", "site"]]},
    ),
    "coded categories": (TABLE.assign(site=pd.Categorical(pd.factorize(SITE)[0])), "kind", BY_NAME),
    "dates": (TABLE.assign(age=pd.to_datetime(AGE, unit="D")), "kind", BY_NAME),
    "redundant": (
        TABLE.assign(months=12 * AGE, one=1),
        "kind",
        {"subjects": "id", "covariates": ["age", "site", "months", "one"]},
    ),
    "dict": (APART, None, BY_NAME),
    "parts": (
        {name: rows[NAMES] for name, rows in APART.items()},
        None,
        {"subjects": {"y": ID[80:], "x": ID[:80]}, "covariates": [DESIGN[:80], DESIGN[80:]]},
    ),
    "stack": (ROWS.reshape(2, 80, 10), None, {"subjects": ID.reshape(2, 80), "covariates": DESIGN}),
}


@pytest.mark.parametrize(("given", "groups", "roles"), FORMS.values(), ids=FORMS)
def test_every_form_gives_the_same_tests(given, groups, roles):
    expected = jg.THP().fit(TABLE, "kind", **BY_NAME)
    assert expected.variables == tuple(NAMES)
    found = jg.THP().fit(given, groups, **roles)
    assert_allclose(found.chi_test().statistic, expected.chi_test().statistic, atol=2e-3)


@pytest.mark.parametrize("name", [name for name in GRAPHS if name != "MatrixGraphs"])
def test_covariates_are_regressed_out_within_groups(name):
    case = CASES[name]
    clean = case.make(0)
    design = RNG.normal(size=(*clean.shape[:-1], 2))
    rows = clean + design @ RNG.normal(size=(*clean.shape[:-2], 2, clean.shape[-1]))
    by_hand = np.vectorize(residuals, signature="(n,p),(n,q)->(n,p)")(rows, design)
    fit = case.estimator(**case.settings).fit(rows, covariates=design)
    assert_allclose(fit.precision, case.fit(by_hand, **case.settings).precision, atol=case.atol)


def test_tests_allow_for_the_degrees_of_freedom_that_covariates_take():
    def level(seed, adjust):
        rng = np.random.default_rng(seed)
        rows, design = rng.normal(size=(2, 80, 10)), rng.normal(size=(2, 80, 35))
        fit = (
            jg.THP().fit(rows, covariates=design)
            if adjust
            else jg.THP().fit(list(map(residuals, rows, design)))
        )
        return [
            test.reject(0.05)[np.triu_indices(10, 1)].mean()
            for test in (fit.chi_test(), fit.difference_test())
        ]

    allowed, ignored = (
        np.mean([level(seed, adjust) for seed in range(60)], 0) for adjust in (True, False)
    )
    assert (allowed > 0.025).all() and (allowed <= 0.065).all() and (ignored > 0.1).all()


def test_traced_covariates_give_the_same_fit():
    rows, design = ROWS.reshape(2, 80, 10), np.column_stack([DESIGN, 2 * AGE]).reshape(2, 80, 4)

    def fit(rows, design):
        return jg.TIGER(zeta=data.PAPER_ZETA).fit(rows, subjects=ID[:80], covariates=design)

    batch = jax.jit(jax.vmap(fit))(rows, design)
    assert_allclose(batch.precision[1], fit(rows[1], design[1]).precision, atol=2e-3)
    assert batch.penalty[1] == pytest.approx(np.sqrt(np.log(10) / 77), rel=1e-5)


@pytest.mark.filterwarnings("ignore:The subjects have baselines")
def test_copies_of_a_row_count_once():
    rows = data.chain(80, 10)
    copies = jg.TIGER().fit(rows.repeat(4, 0), subjects=np.arange(320) // 4)
    assert_allclose(copies.precision, jg.TIGER().fit(rows).precision, atol=1e-3)


@pytest.mark.filterwarnings("ignore:The subjects have baselines")
def test_resampling_keeps_a_subjects_rows_together():
    rows, values = data.chain(30, 10), [0.9, 0.1, 0.001]
    lasso, copies = jg.GraphicalLasso(), rows.repeat(4, 0)
    choice = jg.select.cross_validate(lasso, copies, values=values, subjects=np.arange(120) // 4)
    assert_allclose(
        choice.scores, jg.select.cross_validate(lasso, rows, values=values).scores, rtol=1e-2
    )


@pytest.mark.filterwarnings("ignore::jaxgraph.SelectionWarning")
def test_every_selection_takes_subjects_and_covariates():
    table, lasso, grid = (
        APART["x"],
        jg.GraphicalLasso(penalty=0.2),
        {"values": [0.4, 0.2], **BY_NAME},
    )
    fits = [
        jg.select.path(lasso, table, **grid)[1],
        jg.select.ebic(lasso, table, **grid).fit,
        jg.select.stars(lasso, table, **grid).fit,
        jg.select.bootstrap(lasso, table, resamples=20, **BY_NAME).fit,
        jg.select.tune(lasso, table, APART["y"], steps=2, **BY_NAME).fit,
    ]
    for fit in fits:
        expected = jg.GraphicalLasso(penalty=fit.penalty).fit(residuals(ROWS[:80], DESIGN[:80]))
        assert_allclose(fit.precision, expected.precision, atol=2e-3)


def test_matrix_graphs_take_covariates_and_long_tables():
    clean = CASES["MatrixGraphs"].make(0)
    motion = RNG.normal(size=(2, 6, 30, 1))
    estimator = jg.MatrixGraphs(penalty=1, group_penalty=1)
    expected = estimator.fit(clean, covariates=motion).precision
    assert_allclose(expected, estimator.fit(clean).precision, atol=0.15)
    moved = clean + 3 * motion
    frames = [
        pd.DataFrame(x, columns=[*NAMES, "motion"])
        for x in np.concatenate([moved, motion], 3).reshape(12, 30, 11)
    ]
    long = pd.concat([x.assign(id=i, kind=i // 6, time=range(30)) for i, x in enumerate(frames)])
    long = long.sort_values("time", kind="stable").drop(columns="time")
    for fit in (
        estimator.fit(moved, covariates=motion),
        estimator.fit(frames, np.arange(12) // 6, covariates="motion"),
        estimator.fit(long, "kind", subjects="id", covariates=["motion"]),
    ):
        assert_allclose(fit.precision, expected, atol=5e-3)
    ages = RNG.normal(size=12)
    aged = (clean + ages.reshape(2, 6, 1, 1)).reshape(12, 30, 10)
    fit = estimator.fit(aged, np.arange(12) // 6, covariates=pd.DataFrame({"age": ages}))
    assert_allclose(fit.precision, estimator.fit(clean, covariates=ages).precision, atol=5e-3)


FAULTS = {
    "no such column": (TABLE, {"subjects": "who"}, "subjects='who' is not a column"),
    "no such covariate": (
        TABLE,
        {"covariates": ["age", "sex"]},
        "covariates='sex' is not a column",
    ),
    "blank subject": (
        TABLE.assign(id=[None, *ID[1:]]),
        BY_NAME,
        "subject label is missing in 1 rows",
    ),
    "blank covariate": (TABLE.assign(age=[np.nan, *AGE[1:]]), BY_NAME, "'age' is missing"),
    "one subject": (TABLE.assign(id=KIND), BY_NAME, "one subject.*prewhiten"),
    "text ID": (TABLE.assign(site=list(map(str, range(160)))), BY_NAME, "79 degrees of freedom"),
    "explained": (TABLE.assign(c=2 * AGE), BY_NAME, "determine these columns in group 'x': 'c'"),
    "too few": (TABLE[[*NAMES, "kind"]], {"subjects": ID[1:]}, "each of 160 rows"),
    "other index": (
        TABLE[[*NAMES, "kind"]].rename(index=str),
        {"subjects": TABLE.id.rename(index="s{}".format)},
        "index of subjects does not match",
    ),
}


@pytest.mark.parametrize(("table", "roles", "message"), FAULTS.values(), ids=FAULTS)
def test_faults_are_named(table, roles, message):
    with pytest.raises(jg.InputError, match=message):
        jg.THP().fit(table, "kind", **roles)


def test_moments_take_no_subjects():
    with pytest.raises(jg.InputError, match="Moments has none"):
        jg.TIGER().fit(jg.Moments(np.eye(3), 9), subjects=range(9))


@pytest.mark.parametrize("poles", [[1, -0.7], [1, -0.5, -0.3], [1, 0, -0.7], [1, 0.7]])
def test_prewhiten_recovers_the_innovations(poles):
    shocks = data.chain(400, 10)
    series = pd.DataFrame(1e6 + lfilter([1], poles, shocks, axis=0), range(7, 407), NAMES)
    white = jg.transforms.prewhiten(series)
    assert white.index.equals(series.index) and list(white) == NAMES
    assert (white.to_numpy() - shocks + shocks.mean(0))[2:].std() < 0.08 * shocks.std()
    penalties = [float(jg.TIGER(zeta=1).fit(rows).penalty) for rows in (shocks, white, series)]
    assert penalties[0] == penalties[1] < penalties[2] / 1.3


def test_prewhiten_leaves_independent_rows_alone_and_can_be_traced():
    rows = data.chain(400, 10)
    assert_allclose(jg.transforms.prewhiten(rows), rows - rows.mean(0), atol=1e-5)
    stack = np.stack([rows, rows.cumsum(0)]).astype(np.float32)
    assert_allclose(
        jax.jit(jax.vmap(jg.transforms.prewhiten))(stack), jg.transforms.prewhiten(stack), atol=1e-3
    )
    steps = jg.transforms.prewhiten(stack[1], order=1)
    assert np.corrcoef(steps[1:, 0], rows[1:, 0])[0, 1] > 0.99
