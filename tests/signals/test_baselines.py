"""Steps under cycles and drifts, in uneven noise, and in short series."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

import jaxgraph as jg
from benchmarks.tables import series as study
from tests.signals.test_change_points import both_methods, draw, noise

TIME = np.arange(700)
WEEK = np.array([4, 5, 3, 4, 2, -9, -9])[TIME % 7]
STEP = 3.0 * (TIME >= 400)


@pytest.mark.parametrize(
    "name",
    ["Weekends, 200", "A spike every 52.18, 520", "A week and a year, 1,460", "A drift of 20, 400"],
)
@pytest.mark.thorough("Weekends", "A drift")
def test_a_baseline_neither_invents_a_step_nor_hides_one(name):
    alarms, right = study.baseline_rates(name, jg.ChangePoints, 20)
    assert alarms <= 0.1 and right >= 0.85


@both_methods
def test_the_fit_is_least_squares_on_the_steps_the_weekdays_and_a_line(method):
    y = WEEK + TIME / 50 + STEP + noise(700)
    y[100:130] = np.nan
    fit = method().fit(y)
    assert fit.periods == (7,) and fit.locations().tolist() == [400] and "periods" in repr(fit)
    design, seen = np.c_[STEP, TIME, TIME[:, None] % 7 == np.arange(7)], ~np.isnan(y)
    expected = design @ np.linalg.lstsq(design[seen], y[seen])[0]
    assert_allclose(fit.mean + fit.baseline, expected, atol=0.03)


def test_a_series_with_neither_gets_the_answer_without_them():
    plain = jg.ChangePoints(period=None, slope=False)
    square = 4.0 * (np.arange(2000) // 100 % 2) + noise(2000)
    for y in (square, *(draw(700, count, 4, seed)[1] for count in (1, 4, 30) for seed in range(8))):
        fit = jg.ChangePoints().fit(y)
        assert_array_equal(fit.mean, plain.fit(y).mean)
        assert fit.periods == () and not np.any(fit.baseline)


@pytest.mark.parametrize("size", [0, 1])
@pytest.mark.thorough
def test_regular_steps_in_a_long_series_stay_changes_with_or_without_a_cycle(size):
    time = np.arange(200_000)
    fit = jg.ChangePoints().fit(
        5.0 * (time // 250 % 2) + size * WEEK[time % 7] / 9 + noise(len(time))
    )
    assert fit.periods == (7,) * size
    assert_allclose(fit.locations(), time[250::250], atol=3)


def test_a_given_penalty_fits_only_the_baseline_that_is_asked_for():
    y = WEEK + STEP + noise(700)
    assert len(jg.ChangePoints(penalty=20).fit(y).locations()) > 100
    fit = jg.ChangePoints(penalty=20, period=[7], slope=True).fit(y)
    assert fit.locations().tolist() == [400] and fit.periods == (7,) and not fit.certified
    for period in (1, "weekly", [7, -1]):
        with pytest.raises(ValueError, match="period must be"):
            jg.ChangePoints(period=period)


def test_cycles_follow_scattered_dates_and_the_local_clock():
    rng = np.random.default_rng(0)
    day = np.sort(rng.choice(4380, 700, replace=False))
    hours = pd.date_range("2023-03-15", periods=700, freq="h", tz="Europe/Berlin")
    for cycle, index in (
        (7 * np.sin(2 * np.pi * day / 365.25), pd.Timestamp("2005") + pd.to_timedelta(day, "D")),
        (20.0 * ((hours.hour >= 8) & (hours.hour < 18)), hours),
        (0, pd.period_range("1300", periods=700, freq="Y")),
    ):
        fit = jg.ChangePoints().fit(pd.Series(cycle + STEP + rng.normal(size=700), index))
        assert_allclose(fit.locations(), [400], atol=3)


@pytest.mark.parametrize("scale", [0, 0.002, 0.05])
def test_a_line_with_little_noise_has_only_its_steps(scale):
    rest = STEP + 2 * (TIME >= 150) + scale * np.random.default_rng(0).normal(size=700)
    for slope in (0.001, 0.1, 1):
        assert jg.ChangePoints().fit(slope * TIME + rest).locations().tolist() == [150, 400]


@pytest.mark.filterwarnings("ignore:This series is mostly trend")
def test_a_cycle_over_a_wandering_level_has_no_step():
    def alarm(rng):
        level = lfilter([0.25], [1, -0.97], rng.normal(size=360)) + 0.3 * rng.normal(size=360)
        fit = jg.ChangePoints().fit(WEEK[:360] + level)
        return fit.noise_model != "trend" and len(fit.locations()) > 0

    assert sum(alarm(np.random.default_rng(seed)) for seed in range(40)) <= 3


def test_absent_dates_do_not_break_a_cycle(tmp_path):
    y = pd.Series(WEEK + STEP + noise(700), pd.date_range("2020", periods=700))
    y = y[(np.random.default_rng(0).random(700) > 0.15) | (TIME == 400)]
    fit = jg.ChangePoints().fit(y)
    assert fit.periods == (7,) and fit.segments()["first"].tolist()[1:] == [
        pd.Timestamp("2021-02-04")
    ]
    assert_allclose(fit.jumps, np.diff(fit.mean), atol=1e-5)
    jg.plot.segments(fit, y).figure.savefig(tmp_path / "figure.png")


@both_methods
def test_each_step_is_judged_against_the_noise_around_it(method):
    spread = np.repeat([30, 1, 1, 10], [200, 150, 150, 200])
    levels = np.repeat([0, 0, 3, 3], [200, 150, 150, 200])
    fits = [method().fit(levels + spread * noise(700, seed)) for seed in range(10)]
    right = [x for x in fits if len(x.locations()) == 1 and abs(x.locations()[0] - 350) <= 3]
    assert len(right) >= 9
    assert all(np.ptp(fit.intervals()) <= 6 and abs(fit.jumps.sum() - 3) < 0.5 for fit in right)


@pytest.mark.parametrize("name", ["Gaussian", "AR(1), 0.6", "t(3)"])
@pytest.mark.filterwarnings("ignore:This series is mostly trend")
@pytest.mark.thorough
def test_short_series_get_few_false_changes(name):
    alarms, right = study.short_rates(name, 50, jg.ChangePoints, 150)
    assert alarms <= 0.1 and right >= (0.45 if "AR" in name else 0.85)


def test_sara_is_as_careful_with_a_short_series():
    alarms, right = study.short_rates("Gaussian", 50, jg.SaRa, 60)
    assert alarms <= 0.04 and right >= 0.85


def test_a_weak_drift_is_seldom_taken_for_a_step():
    rise = np.linspace(0, 1.2, 400)
    assert sum(len(jg.ChangePoints().fit(rise + noise(400, s)).locations()) for s in range(30)) <= 3


def test_a_slow_cycle_is_found_beneath_large_steps():
    found = 0
    for seed in range(10):
        rng = np.random.default_rng(seed)
        steps = ((rng.random(1000) < 1 / 150) * rng.choice([-6, 6], 1000)).cumsum()
        y = steps + np.sin(2 * np.pi * np.arange(1000) / 88.5) + rng.normal(size=1000)
        found += any(abs(period - 88.5) < 2 for period in jg.ChangePoints().fit(y).periods)
    assert found >= 8
