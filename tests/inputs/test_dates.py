"""Dates in every form give the order and the steps that their step numbers do."""

import datetime
import io
import pickle
import subprocess
import sys

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxgraph as jg
from jaxgraph.data.dates import time_order
from jaxgraph.data.table import About
from jaxgraph.data.times import read_in_time
from tests.optional import optional

pl = optional("polars")
pa = pytest.importorskip("pyarrow")

pytestmark = pytest.mark.filterwarnings("error")

N = 240
RNG = np.random.default_rng(0)
STEP = np.delete(np.arange(N + 6), [30, 31, 70, 150, 151, 152])
SHUFFLE = RNG.permutation(N)
TABLE = pd.DataFrame(RNG.normal(size=(N, 3)), columns=list("abc"))


def every(freq, start="2024-01-03", tz=None):
    return pd.date_range(start, periods=N + 6, freq=freq, tz=tz)[STEP]


def with_offsets(times):
    return [datetime.datetime.fromisoformat(x.isoformat()) for x in times]


def late(minutes):
    return pd.to_timedelta(RNG.integers(0, minutes, N), "min")


DAYS = every("D")
SYDNEY = every("B", "2024-02-01 09:00", "Australia/Sydney")
EVEN = {
    **{x: every(x) for x in ("ms", "90min", "D", "B", "W", "28D", "30D", "42D", "MS", "BME", "QE")},
    "years": every("YS", "1800"),
    "hours in Cairo": every("h", "2024-04-20", "Africa/Cairo"),
    "hours in autumn": every("h", "2024-10-22", "Europe/Berlin"),
    "days in Santiago": every("D", "2024-03-01 12:00", "America/Santiago"),
    "days that cross midnight": every("D", "2024-03-01 22:30", "UTC").tz_convert("Europe/Berlin"),
    "three hours by the wall": every("3h", "2024-03-20").tz_localize("Europe/Berlin"),
    "working days in Sydney": SYDNEY,
    "hours with offsets": with_offsets(every("h", "2024-10-22", "Europe/Berlin")),
    "working days with offsets": with_offsets(SYDNEY),
    "text with offsets": SYDNEY.astype(str),
    "evenings": every("D", "2024-01-01 20:00") + late(90),
    "around midnight": every("D", "2024-01-01 22:00") + late(240),
    "any waking hour": every("D", "2024-01-01 06:00") + late(1000),
    "date objects": DAYS.date,
    "categories": pd.Categorical(DAYS),
    "NumPy's months": np.datetime64("2000-01") + STEP,
    "periods": pd.period_range("1300", periods=N + 6, freq="Q")[STEP],
    "durations": pd.to_timedelta(STEP * 720, "ms"),
    "ISO text": DAYS.strftime("%Y-%m-%d"),
    "Arrow-backed": pd.array(DAYS.date, pd.ArrowDtype(pa.date32())),
    "Arrow-backed zone": pd.array(SYDNEY, pd.ArrowDtype(pa.timestamp("us", "Australia/Sydney"))),
}


def steps(data, **about):
    """Each row's step, after checking that the rows are back in time order."""
    table, line = read_in_time(data, About(**about))
    assert_allclose(table.block, TABLE)
    return line.step


@pytest.mark.parametrize("name", EVEN)
def test_even_dates_are_their_step_numbers(name):
    indexed = TABLE.set_axis(pd.Index(EVEN[name])).iloc[SHUFFLE]
    assert_allclose(steps(indexed), STEP)
    assert_allclose(steps(indexed.reset_index()), STEP)
    assert_allclose(steps(TABLE, time=EVEN[name]), STEP)
    assert_array_equal(time_order(indexed.index), SHUFFLE.argsort())


@pytest.mark.parametrize("library", [pl.from_pandas, pa.Table.from_pandas])
@pytest.mark.parametrize("dates", [SYDNEY, DAYS.date, DAYS - DAYS[0], DAYS.astype(str)])
def test_polars_and_arrow_dates(library, dates):
    table = library(TABLE.assign(when=dates)[::-1])
    assert_allclose(steps(table), STEP)
    assert_allclose(steps(table, time="when"), STEP)


@pytest.mark.parametrize(
    "form", ["%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y %H:%M", "%b %d, %Y", "%Y/%m/%d"]
)
def test_text_as_read_csv_leaves_it(form):
    text = TABLE.assign(when=DAYS).iloc[SHUFFLE].to_csv(index=False, date_format=form)
    table = pd.read_csv(io.StringIO(text))
    assert_allclose(steps(table, time="when"), STEP)


def test_quarters_as_text():
    assert_allclose(steps(TABLE, time=every("QS").to_period("Q").astype(str)), STEP)


@pytest.mark.parametrize(
    ("times", "words"),
    [
        (every("MS").strftime("%d/%m/%Y"), "Day and month are ambiguous"),
        ([*DAYS.astype(str)[1:], "soon"], "whole numbers or dates, and has 'soon'"),
        ([f"T{i % 9}" for i in STEP], "whole numbers or dates, and has 'T0'"),
        (DAYS[np.arange(N) // 2], "Times are repeated"),
    ],
)
def test_times_that_cannot_be_read(times, words):
    with pytest.raises(jg.InputError, match=words):
        steps(TABLE, time=times)


def test_irregular_times_draw_a_warning():
    with pytest.warns(jg.InputWarning, match="one step after"):
        steps(TABLE, time=DAYS[0] + pd.to_timedelta(RNG.exponential(size=N).cumsum(), "h"))


@pytest.mark.parametrize("months", [1, 3])
def test_each_subject_on_a_day_of_their_own(months):
    who, step = np.arange(N) // 60, np.tile(STEP[:60], 4)
    dates = [
        pd.Timestamp(2010, 1, 1 + 10 * s) + pd.DateOffset(months=months * k)
        for s, k in zip(who, step, strict=True)
    ]
    assert_allclose(steps(TABLE, time=dates, subjects=who), step)


def test_the_other_level_of_an_index_gives_the_subjects():
    who, step = np.arange(N) // 60, np.tile(STEP[:60], 4)
    fit = jg.TemporalGraph().fit
    expected = fit(TABLE, time=step, subjects=who).statistic
    table = TABLE.set_index([who, np.tile(DAYS[:60], 4)])
    for given in (table, table.iloc[SHUFFLE], table.swaplevel().sort_index()):
        assert_allclose(fit(given).statistic, expected, atol=1e-4)
    line = read_in_time(table, About(subjects=who // 2, series=who))[1]
    assert_array_equal(line.subject, who // 2)
    with pytest.raises(jg.InputError, match="Times are repeated"):
        fit(TABLE.set_axis(pd.MultiIndex.from_product([range(4), DAYS[:12], range(5)])))


def test_dates_that_only_name_the_series_leave_the_rows_in_order():
    day = DAYS.date.repeat(6)[:N]
    assert_array_equal(steps(TABLE.set_axis(day), series=day), np.arange(N) % 6)


def test_time_order_leaves_alone_what_is_undated_blank_or_sorted():
    people = pd.MultiIndex.from_product([["b", "a"], DAYS[:3]])
    for index in (
        None,
        pd.Index(SHUFFLE),
        pd.Index(["2001", "1999", "2000"]),
        pd.Index(["2020-01", "1234-56"]),
        pd.MultiIndex.from_product([[2, 1], ["y", "x"]]),
        DAYS[::-1].insert(3, pd.NaT),
        DAYS,
        DAYS[:0],
        people,
    ):
        assert time_order(index) is None
    assert time_order(people[::-1]).tolist() == [2, 1, 0, 5, 4, 3]
    assert time_order(pd.Index(["2020-02", "", None, "2020-01"]), blanks=True).tolist() == [
        3,
        0,
        1,
        2,
    ]
    assert time_order(DAYS[[1, 1, 0, 0]]).tolist() == [2, 3, 0, 1]


def test_time_order_imports_no_pandas_for_an_array():
    program = (
        "import sys; from jaxgraph.data.dates import time_order; time_order(None); "
        "sys.exit('pandas' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0


LEVELS = np.repeat([0.0, 3, 1], 80) + 4 * (STEP % 7 == 2) + RNG.standard_t(4, N) / 3
LEVELS[[20, 200]], LEVELS[100] = -999, np.nan
SERIES = pd.Series(LEVELS, DAYS)
ORDERS = pytest.mark.parametrize("order", [np.arange(N)[::-1], SHUFFLE], ids=["reversed", "mixed"])


def drawn(ax):
    shapes = [path.vertices for each in ax.collections for path in each.get_paths()]
    points = np.vstack([*(line.get_xydata() for line in ax.lines), *shapes])
    plt.close(ax.figure)
    return points


@ORDERS
@pytest.mark.parametrize("method", [jg.ChangePoints(), jg.SaRa()], ids=["CASE", "SaRa"])
def test_a_series_in_any_order_has_the_same_segments(method, order):
    y, right = SERIES.iloc[order], method.fit(SERIES)
    fit = pickle.loads(pickle.dumps(method.fit(y)))
    assert len(right.locations()) == 2 and len(right.outliers()) and right.periods == (7,)
    assert_array_equal(fit.jumps, right.jumps)
    assert_array_equal(fit.mean, np.asarray(right.mean)[order])
    assert_array_equal(fit.baseline, np.asarray(right.baseline)[order])
    for name in ("locations", "outliers", "intervals"):
        assert_array_equal(order[getattr(fit, name)()], getattr(right, name)())
    found, expected = fit.segments(), right.segments()
    same = ["length", "first", "last", "mean", "jump"]
    pd.testing.assert_frame_equal(found[same], expected[same])
    for name in ("start", "start_lower", "start_upper"):
        assert_array_equal(order[found[name]], expected[name])
    assert found.stop.tolist() == [*found.start[1:], N]
    assert_array_equal(drawn(jg.plot.segments(fit, y)), drawn(jg.plot.segments(right, SERIES)))


def test_positions_of_a_fixed_size_and_under_a_trace():
    y = SERIES.iloc[SHUFFLE].clip(-5)
    plain = jg.SaRa(threshold=1.5, bandwidth=14, period=None).fit(y)
    count = len(plain.locations())

    def answers(threshold):
        fit = jg.SaRa(threshold=threshold, bandwidth=14, period=None).fit(y)
        return fit.mean, fit.locations(size=count + 1), fit.intervals(size=count + 1)

    batch = jax.jit(jax.vmap(answers))(np.full(2, 1.5))
    for mean, locations, limits in (answers(1.5), [x[1] for x in batch]):
        assert_allclose(mean, plain.mean, atol=1e-4)
        assert locations.tolist() == [*plain.locations(), -1]
        assert limits.tolist() == [*plain.intervals().tolist(), [-1, -1]]


@pytest.mark.parametrize(
    "form",
    [
        lambda y: y.set_axis(y.index.date),
        lambda y: y.set_axis(y.index.astype(str)),
        lambda y: y.to_period("D"),
        lambda y: pd.concat({"ann": y}),
        lambda y: y.rename("y").reset_index(),
        lambda y: pl.DataFrame({"day": y.index.to_numpy("datetime64[D]"), "y": y.to_numpy()}),
    ],
)
def test_every_form_of_a_dated_series(form):
    right, y = jg.ChangePoints().fit(SERIES), form(SERIES.iloc[SHUFFLE])
    fit, ordered = jg.ChangePoints().fit(y), form(SERIES)
    assert_array_equal(fit.jumps, right.jumps)
    assert_array_equal(drawn(jg.plot.segments(fit, y)), drawn(jg.plot.segments(right, ordered)))


def test_a_row_with_no_date_stays_behind_the_row_above():
    y = SERIES.set_axis(DAYS.where(np.arange(N) != 50))[::-1]
    fit = jg.ChangePoints(period=None).fit(y)
    expected = jg.ChangePoints(period=None).fit(SERIES).segments()
    assert fit.segments()["first"].equals(expected["first"])


@ORDERS
def test_a_table_in_any_order_has_the_same_changes(order):
    table = TABLE.assign(b=TABLE.b * np.repeat([1, 6], [150, 90])).set_axis(DAYS)
    given = table.iloc[order]
    right, fit = map(jg.DistributionChanges().fit, (table, given))
    assert_allclose(right.locations(), [150], atol=3)
    assert_array_equal(order[fit.locations()], right.locations())
    assert_array_equal(fit.labels(), right.labels()[order])
    assert_array_equal(jax.jit(lambda x: x.labels())(fit), fit.labels())
    changes = fit.changes()
    pd.testing.assert_frame_equal(changes.assign(location=order[changes.location]), right.changes())
    same = ["length", "first", "last"]
    pd.testing.assert_frame_equal(fit.segments()[same], right.segments()[same])
    assert_array_equal(drawn(jg.plot.changes(fit, given)), drawn(jg.plot.changes(right, table)))


@ORDERS
def test_prewhitening_runs_in_time_and_keeps_the_rows_in_place(order):
    table = TABLE.cumsum().set_axis(DAYS)
    expected = jg.transforms.prewhiten(table).iloc[order]
    pd.testing.assert_frame_equal(jg.transforms.prewhiten(table.iloc[order]), expected)
    for library in (pd.DataFrame, pl.from_pandas):
        found = jg.transforms.prewhiten(library(table.iloc[order].reset_index()))
        assert list(found.columns) == ["index", *"abc"]
        assert_array_equal(found["index"], expected.index)
        assert_allclose(found[list("abc")], expected)
