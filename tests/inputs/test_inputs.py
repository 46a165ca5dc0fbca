"""Forms and faults of input. Reading is shared, so most rows need only one estimator."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxgraph as jg
from tests import data
from tests.optional import optional

pl = optional("polars")
pa = pytest.importorskip("pyarrow")

pytestmark = pytest.mark.quick

NAMES = list("abcdefghij")
COUNTS = (10 * data.chain(80, 10)).round()
FRAME = pd.DataFrame(COUNTS, columns=NAMES)
LABELS = ["x"] * 30 + ["y"] * 50


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


FORMS = {
    "integers": COUNTS.astype(np.int16),
    "lists": COUNTS.tolist(),
    "objects": COUNTS.astype(object),
    "half": COUNTS.astype(np.float16),
    "fortran": np.asfortranarray(COUNTS),
    "read-only": read_only(COUNTS),
    "far from zero": COUNTS + 1e9,
    "pandas": FRAME,
    "unnamed pandas": pd.DataFrame(COUNTS),
    "nullable": FRAME.astype("Int64"),
    "object columns": FRAME.astype(object),
    "arrow-backed": FRAME.astype("float64[pyarrow]"),
    "polars": pl.from_pandas(FRAME),
    "arrow": pa.Table.from_pandas(FRAME),
    "moments": jg.Moments(FRAME.cov(ddof=0), 80),
    "rounded moments": jg.Moments(FRAME.cov(ddof=0) + 1e-5 * np.tri(10), 80),
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_every_form_gives_the_same_fit(form):
    assert_allclose(jg.TIGER().fit(form).precision, jg.TIGER().fit(COUNTS).precision, atol=1e-6)


@pytest.mark.parametrize("wrap", [lambda x: x, pl.from_pandas, pa.Table.from_pandas])
def test_boolean_columns(wrap):
    frame = FRAME.assign(a=FRAME.a > 0)
    assert_allclose(
        jg.TIGER().fit(wrap(frame)).precision, jg.TIGER().fit(frame.astype(float)).precision
    )
    assert_allclose(
        jg.TIGER().fit(COUNTS > 0).precision, jg.TIGER().fit(1.0 * (COUNTS > 0)).precision
    )


TABLE = FRAME.assign(kind=LABELS)
COVARIANCES = np.stack([np.cov(x.T, bias=True) for x in (COUNTS[:30], COUNTS[30:])])
GROUPED = {
    "dict": ({"x": FRAME[:30], "y": FRAME[30:].iloc[:, ::-1]}, None),
    "mixed": ((COUNTS[:30], jg.Moments(COVARIANCES[1], 50)), None),
    "reordered moments": (
        [FRAME[:30], jg.Moments(COVARIANCES[1, ::-1, ::-1], 50, names=NAMES[::-1])],
        None,
    ),
    "stacked moments": (jg.Moments(COVARIANCES, [30, 50]), None),
    "column": (TABLE, "kind"),
    "categorical": (TABLE.astype({"kind": "category"}), "kind"),
    "polars": (pl.from_pandas(TABLE), "kind"),
    "arrow": (pa.Table.from_pandas(TABLE), "kind"),
    "labels": (COUNTS, LABELS),
    "series": (FRAME, pl.Series(LABELS)),
}


@pytest.mark.parametrize(("given", "groups"), GROUPED.values(), ids=GROUPED)
def test_every_form_of_groups_gives_the_same_fit(given, groups):
    thp = jg.THP(robust="Moments" not in repr(given))  # robust tests need the rows
    expected = thp.fit([COUNTS[:30], COUNTS[30:]]).precision
    assert_allclose(thp.fit(given, groups).precision, expected, atol=1e-6)


def changed(column, values):
    return TABLE.assign(**{column: values})


FAULTS = {
    "nan": (
        changed("c", [np.nan] * 2 + [*range(78)]),
        r"2 in group 'x', in columns 'c' \(2\).*missing=",
    ),
    "inf": (changed("c", [*range(79), np.inf]), r"group 'y', in columns 'c'"),
    "NA": (changed("c", pd.array([None, *range(79)], "Int64")), r"NaN.*'c' \(1\)"),
    "constant": (
        changed("b", 0.1).assign(e=[1] * 30 + [*range(50)]),
        "'b', 'e' in group 'x'; 'b' in group 'y'",
    ),
    "duplicates": (changed("h", 3 - 2 * FRAME.b), r"'b' and 'h' in group 'x'.*Drop \['h'\]"),
    "text": (changed("who", [f"s{i}" for i in range(80)]), r"'who' \(such as 's0'\)"),
    "decimal commas": (changed("d", ["2"] + ["1,5"] * 79), r"'d' \(such as '1,5'\)"),
    "dates": (changed("day", pd.date_range("2020", periods=80)), "'day'"),
    "row numbers": (changed("Unnamed: 0", range(80)), "'Unnamed: 0'.*row ID"),
    "missing label": (changed("kind", [None, *LABELS[1:]]), r"missing in 1 rows \(positions 0\)"),
    "one row": (changed("kind", ["z", *LABELS[1:]]), "1 in group 'z'"),
    "repeated names": (TABLE.rename(columns={"b": "a"}), "repeated: 'a'"),
    "no such column": (FRAME, "'kind' is not a column"),
}


@pytest.mark.parametrize(("table", "message"), FAULTS.values(), ids=FAULTS)
def test_faults_are_named(table, message):
    with pytest.raises(jg.InputError, match=message):
        jg.THP().fit(table, groups="kind")


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (COUNTS[:, 0], r"must be \(n, p\)"),
        (COUNTS[:0], r"must be \(n, p\)"),
        (np.stack([COUNTS] * 2), "takes one group"),
        ([[1, 2], [3]], "differ in length"),
        (COUNTS + 1j, "Complex"),
        (np.ma.masked_greater(COUNTS, 25), "NaN"),
        (jg.Moments([[1, 0.5], [0.1, 1]], 9), "not symmetric"),
        (jg.Moments([[1, np.nan], [np.nan, 1]], 9), "NaN"),
        (jg.Moments([[1, 0], [0, -1]], 9), "negative variances"),
        (jg.Moments(1.9 * np.eye(3) - 0.9, 9), "smallest eigenvalue .* is -0.8"),
        (np.zeros((3, 2_000_000), np.float32), "GB.*transpose"),
    ],
)
def test_unusable_data_are_refused(given, message):
    with pytest.raises(jg.InputError, match=message):
        jg.TIGER().fit(given)


def test_differing_columns_are_listed():
    with pytest.raises(jg.InputError, match=r"Missing: 'a'\. Extra: 'z'"):
        jg.THP().fit([FRAME, FRAME.rename(columns={"a": "z"})])
    with pytest.raises(jg.InputError, match="10 in group 0, 9 in group 1"):
        jg.THP().fit([COUNTS, COUNTS[:, 1:]])


def test_doubtful_data_get_a_warning():
    with pytest.warns(jg.InputWarning, match="'x' and 'X'"):
        jg.THP().fit(COUNTS, ["x"] * 30 + ["X "] * 50)
    with pytest.warns(jg.InputWarning, match="Moments"):
        jg.TIGER(penalty=0.99).fit(FRAME.corr())


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"penalty": -1}, "0 or more"),
        ({"penalty": "auto"}, "0 or more"),
        ({"penalty": [0.1, 0.2]}, r"a number or a \(p, p\) matrix"),
        ({"alpha": [0.1, 0.2]}, "single number"),
        ({"alpha": 1}, "between 0 and 1"),
        ({"tol": float("nan")}, "above 0"),
        ({"max_iter": 2.5}, "whole number"),
        ({"correction": "sidak"}, "'fdr', 'by', 'holm', 'support', 'none'"),
    ],
)
def test_bad_settings_say_what_is_allowed(settings, message):
    with pytest.raises(ValueError, match=message):
        jg.THP(**settings)
