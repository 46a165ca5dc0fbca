"""Wild rows, repeated measures, and what a spreadsheet leaves behind."""

import io

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxgraph as jg
from benchmarks.tables import studies
from jaxgraph.select.estimator import prepare
from tests import data
from tests.cases import CASES
from tests.estimators.test_invariance import GRAPHS
from tests.optional import optional

pl = optional("polars")

RNG = np.random.default_rng(0)


def check(estimator, *arguments):
    return prepare(estimator, *arguments, dense=False)[1]


@pytest.mark.filterwarnings("ignore:The subjects in group 0 have scales")
@pytest.mark.parametrize("name", GRAPHS)
def test_every_estimator_names_a_row_in_other_units(name):
    rows = CASES[name].make(0).copy()
    rows[(0,) * (rows.ndim - 2) + (17,)] *= 100
    with pytest.warns(jg.InputWarning, match=r"own: row 17( of subject 0)?( in group 0)?\. Look"):
        check(CASES[name].estimator(), rows)


SPOILERS = {
    "not logged": lambda rows: 2**rows,
    "a failed sample": lambda rows: 0 * rows - 40,
    "half of it in other units": lambda rows: rows * np.where(np.arange(rows.shape[1]) % 2, 1, 1e3),
}


@pytest.mark.parametrize("spoil", SPOILERS.values(), ids=SPOILERS)
@pytest.mark.parametrize("n", [25, 128])
def test_spoiled_samples_among_real_ones_are_named_by_label(data_folder, spoil, n):
    table = pd.DataFrame(np.load(data_folder / "all_leukaemia.npz")["X"][:n, :200], dtype=float)
    table = table.set_axis([f"s{i}" for i in range(n)])
    check(jg.TIGER(sparse=True), table)
    table.loc[["s3", "s20"]] = spoil(table.loc[["s3", "s20"]])
    with pytest.warns(jg.InputWarning, match=r"own: row 's(3|20)', row 's(3|20)'\. Look"):
        check(jg.TIGER(sparse=True), table)
    check(jg.TIGER(correlation="spearman"), table.iloc[:, :10])


def test_a_scanner_that_warms_up_is_blamed_and_not_the_rest_of_its_scan(data_folder):
    scans = np.load(data_folder / "cni_adhd_fmri.npz")["X"][:6, :, :40].astype(float)
    scans /= scans.std(1, keepdims=True)
    scans[4, :2] += [[60], [40]]
    named = dict(zip("abcdef", scans, strict=True))
    with pytest.warns(jg.InputWarning, match=r"own: row 0 of subject 'e', row 1 of subject 'e'\. "):
        check(jg.MatrixGraphs(center="subject"), named)


def test_the_stock_returns_that_are_named_are_days_of_splits(data_folder):
    returns = np.load(data_folder / "stocks.npz")["X"]
    with pytest.warns(jg.InputWarning, match="unlike the others") as said:
        check(jg.TIGER(), returns)
    days = [int(day.split()[0].rstrip(",")) for day in str(said[0].message).split("row ")[1:]]
    assert len(days) == 10 and ((np.abs(returns[days]) > 0.25).sum(1) >= 2).all()


@pytest.mark.parametrize(("n", "p"), [(20, 30), (100, 10)])
def test_heavy_tails_alone_name_no_row(n, p):
    draws = (studies.student(np.random.default_rng(s), studies.path(p), n) for s in range(400))
    assert np.mean(list(map(studies.is_named, draws))) < 0.02


WHO = RNG.permutation(np.arange(40).repeat(RNG.integers(1, 6, 40)))
DOSE = RNG.normal(size=len(WHO))
VISITS = data.chain(len(WHO), 10) + 3 * RNG.normal(size=(40, 10))[WHO] + DOSE[:, None]


@pytest.mark.parametrize("weights", [None, RNG.uniform(1, 3, len(WHO))], ids=["plain", "weighted"])
@pytest.mark.parametrize("gaps", [0, 0.05])
@pytest.mark.quick
def test_centring_agrees_with_a_dummy_for_each_subject(weights, gaps):
    rows, dose = data.with_gaps(VISITS, gaps), np.zeros((len(WHO), 0)) if gaps else DOSE[:, None]
    dummies = np.c_[dose, WHO[:, None] == np.arange(40)]
    within = jg.TIGER(center="subject", missing="pairwise")
    found = within.fit(rows, subjects=WHO, covariates=None if gaps else dose, sample_weight=weights)
    expected = jg.TIGER(missing="pairwise").fit(rows, covariates=dummies, sample_weight=weights)
    assert_allclose(found.penalty, expected.penalty, rtol=1e-5)
    assert_allclose(found.precision, expected.precision, atol=2e-3)


@pytest.mark.parametrize("name", [name for name in GRAPHS if name != "MatrixGraphs"])
def test_every_estimator_says_that_baselines_differ_and_can_remove_them(name):
    case = CASES[name]
    rows = case.make(0)
    who = np.arange(rows[..., 0].size).reshape(rows.shape[:-1]) // 4
    shifted = rows + 3 * RNG.normal(size=(who.max() + 1, rows.shape[-1]))[who]
    with pytest.warns(jg.InputWarning, match="center='subject'"):
        check(case.estimator(), shifted, None, who)
    within = case.estimator(center="subject", **case.settings)
    fits = [within.fit(x, subjects=who) for x in (rows, shifted)]
    assert_allclose(fits[0].precision, fits[1].precision, atol=5e-3)


def test_ten_thousand_subjects_need_no_dummies():
    rows, who = studies.repeated(RNG, 10_000, 3), np.arange(30_000) // 3
    within = jg.TIGER(center="subject")
    fit = within.fit(rows, subjects=who)
    assert_allclose(np.diagonal(fit.partial_correlation, 1), 0.35, atol=0.03)
    penalty = jg.TIGER(center="subject", zeta=1).fit(rows, subjects=who).penalty
    assert penalty == pytest.approx(float(jg.TIGER(zeta=1).fit(data.chain(20_001, 10)).penalty))
    assert np.isfinite(fit.log_likelihood(rows[:300], subjects=who[:300]))
    traced = jax.jit(lambda x: within.fit(x, subjects=who))(rows)
    assert_allclose(traced.precision, fit.precision, atol=2e-3)


def test_tests_within_subjects_keep_their_level():
    *levels, whole, cover = np.mean([studies.centred_rates(s, 60, 2) for s in range(40)], 0)
    assert 0.025 < min(levels) <= max(levels) < 0.07 and whole <= 0.15 and cover > 0.92


def test_centring_that_would_leave_nothing_is_refused():
    within = jg.TIGER(center="subject")
    with pytest.raises(jg.InputError, match="needs subjects="):
        within.fit(VISITS)
    with pytest.raises(jg.InputError, match=r"never change within a subject.*: 10\."):
        within.fit(np.c_[VISITS, 0.1 * WHO], subjects=WHO)


CLEAN = pd.DataFrame(data.chain(120, 4).round(3), columns=["a", "b", "c", "d"]).assign(
    ARM=np.repeat(["x", "y"], 60),
    id=np.arange(120) // 3,
    w=1 + np.arange(120) % 4,
    site=["n", "s"] * 60,
)
LINES = CLEAN.to_csv(index=False).splitlines()
LEFTOVERS = {
    "empty rows": [*LINES[:50], ",,,,,,,", *LINES[50:], ",,,,,,,", ",,,,,,,"],
    "an empty column": [f"{line}," for line in LINES],
    "a space after each comma": [line.replace(",", ", ") for line in LINES],
    "stray spaces": [
        x.replace(",x,", ",x ,").replace(",n", ", n") if i % 3 else x for i, x in enumerate(LINES)
    ],
}


@pytest.mark.parametrize("lines", LEFTOVERS.values(), ids=LEFTOVERS)
@pytest.mark.quick
def test_what_a_spreadsheet_leaves_gives_the_clean_tables_result(lines):
    estimator = jg.GroupGraphicalLasso(penalty=0.1, group_penalty=0.1)
    expected = estimator.fit(CLEAN, "ARM", subjects="id", covariates="site", sample_weight="w")
    table = pd.read_csv(io.StringIO("\n".join(lines)))
    for given in (table, pl.from_pandas(table)):
        found = estimator.fit(given, "arm", subjects="ID", covariates=["Site"], sample_weight="W")
        assert_array_equal(found.precision, expected.precision)
        assert (found.groups, found.variables) == (("x", "y"), tuple("abcd"))
    assert_allclose(found.log_likelihood(table, "arm"), expected.log_likelihood(CLEAN, "ARM"))


def test_what_is_ambiguous_is_not_guessed():
    with pytest.raises(jg.InputError, match="'ARM' and 'Arm' each differ"):
        jg.THP().fit(CLEAN.rename(columns={"site": "Arm"}), "arm")
    blank = CLEAN[[*"abcd", "ARM"]].copy()
    blank.loc[5, list("abcd")] = np.nan
    with pytest.raises(jg.InputError, match="missing='pairwise'"):
        jg.THP().fit(blank, "ARM")
    with pytest.raises(jg.InputError, match="Empty columns: 'e'"):
        jg.TIGER().fit(CLEAN[list("abcd")].assign(e=np.nan))
