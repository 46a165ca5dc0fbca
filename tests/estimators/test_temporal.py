"""Lagged graphs: the solver, the tests, and which rows are paired."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxgraph as jg
from benchmarks.tables.temporal import diary, least_squares, rates, unlinked, var
from jaxgraph._core.launch import devices
from jaxgraph._core.types import Route
from jaxgraph.solvers.nodewise.lagged import Lagged
from tests.optional import optional

cp = optional("cvxpy")

ESTIMATOR = jg.TemporalGraph()
(ROWS,), LINKS = var(np.random.default_rng(0), 6, 1000)
TABLE = pd.DataFrame(ROWS, columns=list("abcdef"))
STEP = np.arange(1000)
LONG = TABLE.assign(who=STEP // 100, day=STEP // 10 % 10, beep=STEP % 10)
ROLES = {"time": "beep", "series": "day", "subjects": "who"}
BETWEEN = ~np.eye(6, dtype=bool)


def test_the_lassos_agree_with_cvxpy():
    wide = stats.zscore(np.hstack([ROWS[2:], ROWS[1:-1], ROWS[:-2]]))

    @jax.jit
    def solve(table):
        rows = Lagged.of(table, 1 + 0 * table[0], 6)
        return rows.select(np.full((12, 12), 0.06), 1e-5, 999, Route(quick=True))[0]

    found = np.asarray(solve(wide.T).coefficients[0])
    assert not found[:, :6].any()
    for node in (0, 3, 8):
        others = [j for j in range(6, 18) if j != node]
        slopes = cp.Variable(len(others))
        spread = cp.norm2(wide[:, node] - wide[:, others] @ slopes) / len(wide) ** 0.5
        cp.Problem(cp.Minimize(spread + 0.06 * cp.norm1(slopes))).solve()
        np.testing.assert_allclose(found[node, others], slopes.value, atol=2e-4)


def test_it_finds_the_links_and_the_same_time_graph():
    fit = jg.TemporalGraph(alpha=0.001).fit(TABLE)
    np.testing.assert_array_equal(fit.adjacency, (LINKS[0] != 0) & BETWEEN)
    standardised = LINKS * ROWS.std(0)[:, None] / ROWS.std(0)
    np.testing.assert_allclose(fit.coefficients * BETWEEN, standardised * BETWEEN, atol=0.08)
    edges = fit.edges()
    assert list(edges) == ["source", "target", "lag", "coefficient", "p_value", "q_value"]
    assert edges.p_value.is_monotonic_increasing and edges.q_value.max() <= 0.001
    expected = stats.false_discovery_control(fit.p_value[0][BETWEEN].astype(float))
    np.testing.assert_allclose(fit.q_value[0][BETWEEN], expected, rtol=1e-4)
    assert set(fit.same_time.edges()[:3].eval("source + target")) == {"ab", "cd", "ef"}


def test_each_lag_has_its_place():
    rows = np.random.default_rng(0).normal(size=(1000, 3))
    rows[2:, 0] += 0.5 * rows[:-2, 2]
    edges = jg.TemporalGraph(lags=2, alpha=0.001).fit(rows).edges()
    assert edges[["source", "target", "lag"]].to_numpy().tolist() == [[2, 0, 2]]


@pytest.mark.parametrize(
    "model", [lambda rng: var(rng, 6, 1000, freedom=5), lambda rng: diary(rng, 6, 57), unlinked]
)
def test_level_and_false_discovery_rate_hold(model):
    draws = [model(np.random.default_rng(seed)) for seed in range(60)]
    level, false, power = np.mean([rates(ESTIMATOR.fit(x).p_value, own) for x, own in draws], 0)
    plain = np.mean([rates(least_squares(x, 1), own) for x, own in draws], 0)
    assert 0.035 < level < 0.062 and false < 0.17
    assert plain[1] > 0.25 if model is unlinked else power > 0.95 * plain[2]


def test_baselines_trends_covariates_units_and_order_change_nothing():
    dose = np.random.default_rng(1).normal(size=1000)
    fit = ESTIMATOR.fit(LONG.assign(dose=dose), **ROLES, covariates="dose")
    baselines = 30 * ROWS[LONG.who]
    moved = 1e-6 * (TABLE.add(3 * dose + LONG.beep + LONG.day, axis=0) + baselines + 1e4)
    other = LONG.assign(dose=dose, **moved).sample(frac=1, random_state=0).iloc[:, ::-1]
    again = ESTIMATOR.fit(other, **ROLES, covariates="dose")
    np.testing.assert_allclose(again.statistic[0, ::-1, ::-1], fit.statistic[0], atol=1e-3)


def test_only_rows_one_step_apart_in_one_series_are_paired():
    assert len(ESTIMATOR.fit(LONG, **ROLES).innovations) == 900
    missed = LONG.drop([15, 40])
    blank = LONG.assign(**TABLE.drop([15, 40]), beep=1.0 * LONG.beep)
    blank.loc[[15, 40], "beep"] = 4, np.nan  # unanswered prompts often have such times
    fits = [ESTIMATOR.fit(x, **ROLES) for x in (missed, blank)]
    apart = ESTIMATOR.fit(missed.groupby("who"), time="beep", series="day")
    for fit in (*fits, apart):
        assert len(fit.innovations) == 897
        np.testing.assert_allclose(fit.statistic, apart.statistic, atol=1e-5)
    for dates in (pd.bdate_range("2020", periods=1000), pd.period_range("1900", None, 1000, "Q")):
        assert len(ESTIMATOR.fit(TABLE.set_index(dates).drop(dates[9])).innovations) == 997
    hours = pd.date_range("2020-10", periods=1000, freq="h", tz="Europe/Berlin")
    assert len(ESTIMATOR.fit(TABLE, time=hours).innovations) == 999


def test_blanks_do_not_shrink_the_coefficients():
    gappy = np.where(np.random.default_rng(0).random(ROWS.shape) < 0.2, np.nan, ROWS)
    whole, found = (np.asarray(ESTIMATOR.fit(x).coefficients) for x in (ROWS, gappy))
    both = (whole != 0) & (found != 0)
    assert both.sum() >= 8 and abs(found[both]).sum() / abs(whole[both]).sum() > 0.93


def test_blanks_do_not_shrink_the_same_time_graph():
    gappy = np.where(np.random.default_rng(0).random(ROWS.shape) < 0.2, np.nan, ROWS)
    whole, found = (ESTIMATOR.fit(x).same_time.partial_correlation for x in (ROWS, gappy))
    np.testing.assert_allclose(np.diag(found, 1)[::2], np.diag(whole, 1)[::2], atol=0.06)


@pytest.mark.parametrize("pattern", [np.sin(STEP * np.pi / 6), STEP > 400], ids=["season", "shift"])
def test_a_common_pattern_makes_no_link(pattern):
    rows = np.random.default_rng(0).normal(size=ROWS.shape) + 2 * pattern[:, None]
    assert len(ESTIMATOR.fit(rows).edges()) == 0
    assert len(jg.TemporalGraph(trend=False).fit(rows).edges()) > 5


def test_the_edge_of_a_filters_band_is_no_cycle(data_folder):
    scans = np.load(data_folder / "cni_adhd_fmri.npz")["X"]
    assert sum(ESTIMATOR.fit(scans[:, :, region].T).adjacency.sum() for region in range(8)) == 0


def test_rare_events_have_links():
    rng = np.random.default_rng(0)
    events = rng.random(ROWS.shape) < 0.02
    events[1:, 1] |= events[:-1, 0] & (rng.random(999) < 0.5)
    assert np.argwhere(ESTIMATOR.fit(1.0 * events).adjacency).tolist() == [[0, 1]]


def test_a_forbidden_link_is_neither_fitted_nor_tested():
    source, target = np.argwhere((LINKS[0] != 0) & BETWEEN)[0]
    penalty = np.full((6, 6), 0.05)
    penalty[source, target] = np.inf
    for data in (ROWS, ROWS.reshape(10, 100, 6), ROWS.reshape(250, 4, 6)):
        fit = jg.TemporalGraph(penalty=penalty).fit(data)
        assert fit.coefficients[0, source, target] == 0 and fit.p_value[0, source, target] == 1
        assert np.count_nonzero(fit.p_value < 1) == 35


def test_innovations_keep_their_names_times_and_subjects():
    table = ESTIMATOR.fit(LONG[::-1], **ROLES).innovation_table()
    given = LONG.set_index(["who", "day", "beep"]).a.loc[table.index]
    assert (
        list(table) == list(TABLE) and len(table) == 900 and np.corrcoef(table.a, given)[0, 1] > 0.8
    )


@pytest.mark.parametrize("trend", [False, True])
def test_the_mood_diary_agrees_with_least_squares(read_csv, trend):
    table = read_csv("mood_diary")
    fit = jg.TemporalGraph(trend=trend).fit(table, time="beep", series="date")
    pairs = table.merge(table.assign(beep=table.beep + 1), on=["date", "beep"]).dropna()
    values = pairs.iloc[:, 2:].to_numpy(float)
    lines = np.c_[np.ones(len(pairs)), pairs.beep * trend, pairs.date.factorize()[0] * trend]
    now, before = np.split(stats.zscore(values - lines @ np.linalg.lstsq(lines, values)[0]), 2, 1)
    assert len(fit.innovations) == len(pairs)
    slopes = np.linalg.lstsq(before, now)[0]
    variances = np.outer(np.diag(np.linalg.inv(before.T @ before)), (now - before @ slopes).var(0))
    strong = abs(slopes) > 4 * variances**0.5
    assert strong.sum() >= 4
    np.testing.assert_allclose(fit.coefficients[0][strong], slopes[strong], atol=0.05)


@pytest.mark.parametrize(
    ("data", "roles", "words"),
    [
        (LONG.drop(columns="who"), {"time": "beep", "series": "day"}, "Times are repeated"),
        (TABLE, {"time": STEP * 0.72}, "whole numbers or dates"),
        (ROWS[:9], {}, "Too few rows can be paired"),
        (TABLE.assign(f=TABLE.a.shift(1)), {}, "past determines these columns exactly: 'f'"),
        (TABLE.assign(f=1.0), {}, "Constant columns: 'f'"),
    ],
)
def test_bad_input_is_named(data, roles, words):
    with pytest.raises(jg.InputError, match=words):
        ESTIMATOR.fit(data, **roles)


def test_whole_numbers_may_count_in_any_unit():
    expected = ESTIMATOR.fit(TABLE).statistic
    np.testing.assert_array_equal(ESTIMATOR.fit(TABLE, time=60 * STEP + 7).statistic, expected)


def test_a_batch_under_jit_equals_plain_fits():
    shorter = np.where(STEP[:, None] < 900, ROWS[::-1], np.nan)
    batch = np.stack([ROWS, shorter, 0 * ROWS])
    fits = jax.jit(jax.vmap(ESTIMATOR.fit))(batch)
    assert fits.status.tolist() == [0, 0, jg.Status.CONSTANT_COLUMN]
    for k in range(2):
        plain = ESTIMATOR.fit(batch[k])
        np.testing.assert_allclose(fits.statistic[k], plain.statistic, atol=2e-3)
        np.testing.assert_allclose(
            fits.same_time.precision[k], plain.same_time.precision, atol=2e-3
        )


def test_selection_and_resampling():
    choice = jg.select.cross_validate(ESTIMATOR, LONG, **ROLES)
    assert choice.setting == "alpha" and choice.scores[0] > choice.scores.min()
    assert jg.select.ebic(ESTIMATOR, TABLE).fit.adjacency[(LINKS[0] != 0) & BETWEEN].all()
    draws = jg.select.bootstrap(ESTIMATOR, TABLE, resamples=10)
    true = (LINKS[0] != 0) & BETWEEN
    assert draws.frequency[true].min() > 0.8 > 0.2 > draws.frequency[~true].mean()
    assert len(draws.edges(0.8, level=0.9)) == 6 and "in_strength_lower" in draws.centrality()
    with pytest.raises(ValueError, match="TIGER takes no time="):
        jg.select.path(jg.TIGER(), TABLE, time=STEP)
    with pytest.raises(TypeError, match="Gaussian"):
        jg.select.decoys(ESTIMATOR, TABLE)


def test_centralities_exports_and_arrows_follow_the_direction():
    import networkx as nx
    from matplotlib.patches import FancyArrowPatch

    fit = pickle.loads(pickle.dumps(ESTIMATOR.fit(TABLE)))
    table, weights = fit.centrality(), abs(fit.to_scipy().toarray())
    graph = nx.DiGraph(np.divide(1, weights, where=weights > 0, out=0 * weights))
    np.testing.assert_allclose(table.out_strength, weights.sum(1))
    np.testing.assert_allclose(table.strength, fit.strength, rtol=1e-5)
    between = nx.betweenness_centrality(graph, weight="weight", normalized=False)
    close = nx.closeness_centrality(graph.reverse(), distance="weight")
    np.testing.assert_allclose(table.betweenness, list(between.values()))
    np.testing.assert_allclose(table.closeness, np.array(list(close.values())) / 5)
    assert set(fit.to_networkx().edges()) == set(
        zip(fit.edges().source, fit.edges().target, strict=True)
    )
    ax = jg.plot.networks(fit)
    ax.figure.canvas.draw()
    assert sum(isinstance(x, FancyArrowPatch) for x in ax.patches) == len(fit.edges())


def test_the_memory_guard_counts_every_lag(monkeypatch):
    monkeypatch.setattr(devices, "memory", lambda: 1e9)
    rows = np.random.default_rng(0).normal(size=(60, 1000))
    with pytest.raises(jg.InputError, match="5 GB of memory"):
        jg.TemporalGraph(lags=8).fit(rows)
