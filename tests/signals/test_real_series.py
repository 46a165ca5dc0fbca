"""Change points in noise that is not independent and Gaussian; the exact optimum; intervals."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxgraph as jg
from benchmarks.tables import series as study
from jaxgraph.solvers.segmentation.pieces import Series
from jaxgraph.solvers.segmentation.steps import Model, find_changes
from tests.oracles import signals
from tests.signals.test_change_points import both_methods, draw, noise

STEP = np.repeat([0.0, 3.0], 500)


@pytest.mark.parametrize("name", study.NOISES)
@pytest.mark.filterwarnings("ignore:This series is mostly trend")  # steps missed in AR(0.9)
@pytest.mark.thorough("Gaussian", "AR(1), 0.6", "t(3)", "Poisson(2)")
def test_no_change_is_invented_and_steps_are_counted(name):
    alarms, right, covered = study.noise_rates(name, jg.ChangePoints, 50)
    assert alarms <= 0.1 and right >= (0.6 if "0.9" in name else 0.8) and covered >= 0.92


@pytest.mark.parametrize("name", ["AR(1), 0.6", "t(3)", "Poisson(0.1)", "Rounded, sd 0.3"])
def test_sara_allows_for_the_same_noise(name):
    alarms, right, covered = study.noise_rates(name, jg.SaRa, 30)
    assert alarms <= 0.1 and right >= 0.8 and covered >= 0.92


@both_methods
def test_gaussian_noise_gets_the_papers_model(method):
    draws = [draw(1000, count, 4, seed)[1] for count in (1, 20, 80) for seed in range(10)]
    pairs = [(method().fit(y), method(noise_model="independent").fit(y)) for y in draws]
    plain = [pair for pair in pairs if pair[0].noise_model == "independent"]
    assert len(plain) >= 28
    for auto, independent in plain:
        assert_array_equal(auto.locations(), independent.locations())


def test_the_result_says_what_it_assumed():
    rng = np.random.default_rng(0)
    slow = study.autoregressive(0.6)(rng, 1000)
    fit = jg.ChangePoints().fit(slow + 2 * STEP)
    assert fit.noise_model == "dependent" and "dependent" in repr(fit) and not len(fit.outliers())
    assert fit.autocorrelation == pytest.approx(0.6, abs=0.06)
    assert fit.noise == pytest.approx(slow.std(), rel=0.03)
    assert len(jg.ChangePoints(noise_model="independent").fit(slow).locations()) > 10
    y, places = noise(1000) + STEP, [0, 100, 350, 351, 700, 999]
    y[places] += [20, -30, 15, 25, 12, -40]
    y[200:220] = np.nan
    fit = jg.ChangePoints().fit(y)
    assert fit.noise_model == "non-gaussian" and fit.locations().tolist() == [500]
    assert set(places) <= set(fit.outliers()) and len(fit.outliers()) < 20
    assert fit.mean[0] == pytest.approx(np.nanmean(np.delete(y, fit.outliers())[:400]), abs=0.05)


@both_methods
@pytest.mark.parametrize("code", [-999, 9999999, 9.96921e36])
@pytest.mark.parametrize("places", [[0], [100], range(600, 640)], ids=["first", "one", "run"])
def test_fill_codes_neither_hide_nor_invent_changes(method, code, places):
    y = noise(1000) + STEP
    y[places] = code
    fit = method().fit(y)
    assert fit.outliers().tolist() == list(places)
    assert_allclose(fit.locations(), [500], atol=2)


def test_a_fill_code_stays_out_of_the_levels_in_uneven_noise():
    y = noise(1000) * np.linspace(0.2, 2, 1000) + 3 * STEP
    clean = jg.ChangePoints().fit(y)
    y[100] = 9.97e36
    assert_allclose(jg.ChangePoints().fit(y).mean, clean.mean, atol=0.05)


def test_a_huge_value_hides_nothing_under_the_papers_model_either():
    y = noise(1000) + STEP
    y[100] = 9999999
    found = jg.ChangePoints(noise_model="independent").fit(y).locations()
    assert_allclose(found, [100, 101, 500], atol=1)


TIME = np.arange(1000)
UNEVEN = {
    "flat, then noisy": (noise(1000) * (TIME >= 800), []),
    "half flat": (np.where(TIME < 500, 0, 5 + noise(1000)), [500]),
    "a rising rate": (np.random.default_rng(0).poisson(np.where(TIME < 500, 0.1, 1.5)), [500]),
    "rare events": (np.random.default_rng(0).random(1000) < 0.01, []),
    "few events, in a short series": (
        np.where(TIME < 40, np.isin(TIME, [3, 14, 15, 22, 31]), np.nan),
        [],
    ),
    "switched off": (np.where(TIME < 700, 1000 + noise(1000), 0), [700]),
    "noise-free, mixed sizes": (np.repeat([0, 0.1, 1e4, 2e4, 7], 200), [200, 400, 600, 800]),
}


@pytest.mark.parametrize(("y", "expected"), UNEVEN.values(), ids=UNEVEN)
def test_noise_that_defeats_a_median(y, expected):
    assert_allclose(jg.ChangePoints().fit(y).locations(), expected, atol=10)


TRENDS = {
    "growth": np.exp(TIME / 200),
    "walk": noise(1000).cumsum(),
    "long walk": noise(100_000).cumsum(),
}


@pytest.mark.parametrize("y", TRENDS.values(), ids=TRENDS)
def test_a_trend_gets_few_changes_and_a_message(y):
    with pytest.warns(jg.InputWarning, match="mostly trend"):
        fit = jg.ChangePoints().fit(y)
    assert fit.noise_model == "trend" and len(fit.locations()) <= 8


def test_a_long_series_with_dependent_noise():
    y = study.autoregressive(0.7)(np.random.default_rng(0), 100_000) + 5 * (
        np.arange(100_000) // 2500 % 2
    )
    assert_allclose(jg.ChangePoints().fit(y).locations(), np.arange(2500, 100_000, 2500), atol=10)


def test_the_annotated_series(data_folder):
    f1, covering, well_log = study.real_scores(
        lambda y: (
            jg.ChangePoints().fit(np.pad(y, (0, 1000 - len(y)), constant_values=np.nan)).locations()
        )
    )
    assert f1 >= 0.81 and covering >= 0.7 and well_log >= 0.85
    assert_allclose(study.real_scores(lambda y: [])[:2], [0.642, 0.544], atol=1e-3)


def test_the_niles_interval_is_near_bais(read_csv):
    (limits,) = 1871 + jg.ChangePoints().fit(read_csv("tcpd_nile").value).intervals()
    assert_allclose(limits, [1895, 1902], atol=2)


def ten_segments(seed, n=300):
    rng = np.random.default_rng(seed)
    return np.repeat(rng.normal(0, 2, 10), rng.multinomial(n - 10, [0.1] * 10) + 1) + rng.normal(
        size=n
    )


def objective(y, fit):
    pieces = np.split(y, fit.locations())
    return sum(np.count_nonzero(~np.isnan(x)) * np.nanvar(x) for x in pieces) + float(
        fit.penalty
    ) * (len(pieces) - 1)


@pytest.mark.parametrize("min_length", [None, 1, 7, 40, 200, 1000])
def test_with_no_minimum_jump_the_answer_is_the_optimum(min_length):
    for seed, penalty in enumerate([0.5, 3, 6, 14, 14, 14, 60, 1000]):
        y = ten_segments(seed)
        y[5 * seed : 7 * seed] = np.nan
        fit = jg.ChangePoints(penalty=penalty, min_length=min_length).fit(y)
        best = signals.optimal_cost(y[~np.isnan(y)], penalty, min_length or 1)
        assert fit.certified and fit.residual == 0
        assert objective(y, fit) == pytest.approx(best, abs=2e-3)


def test_an_estimated_price_is_certified_too_and_nothing_else_is():
    y = ten_segments(0)
    fit = jg.ChangePoints(min_jump=0).fit(y)
    assert fit.certified and objective(y, fit) == pytest.approx(
        signals.optimal_cost(y, float(fit.penalty)), abs=2e-3
    )
    for method in (jg.ChangePoints(), jg.ChangePoints(min_jump=1), jg.SaRa()):
        fit = method.fit(y)
        assert fit.converged and not fit.certified and np.isnan(fit.residual)


def test_the_exact_programme_reports_an_overflow():
    y = np.linspace(0, 1, 300)
    with pytest.warns(jg.ConvergenceWarning, match="capacity"):
        fit = jg.ChangePoints(penalty=2, capacity=8).fit(y)
    assert not fit.certified and np.isnan(fit.residual)
    fit = jg.ChangePoints(penalty=2, capacity=300).fit(y)
    assert fit.certified and objective(y, fit) == pytest.approx(
        signals.optimal_cost(y, 2), abs=1e-3
    )


@pytest.mark.parametrize("price", [14, 200, 1000])
def test_the_equivalent_of_ruptures(price):
    import ruptures

    y = 3 * ten_segments(1)
    expected = ruptures.Pelt(model="l2", jump=1, min_size=1).fit(y).predict(pen=price)[:-1]
    by_sparsity = jg.ChangePoints(noise=1, min_jump=0, sparsity=300 * np.exp(3 - price / 2))
    for method in (jg.ChangePoints(penalty=price), by_sparsity):
        assert method.fit(y).locations().tolist() == expected != []


@both_methods
def test_min_length(method):
    y = np.repeat([0, 6, 0, 5, 0], [100, 8, 100, 60, 32]) + noise(300)
    assert_allclose(method(min_length=1).fit(y).mean, method().fit(y).mean, atol=1e-5)
    fit = method(min_length=20).fit(y)
    assert fit.segments().length.min() >= 20 and {208, 268} <= set(fit.locations())
    assert not len(method(min_length=151).fit(y).locations())
    for seed in range(10):
        assert method(min_length=25).fit(ten_segments(seed)).segments().length.min() >= 25


@pytest.mark.parametrize("jump", [0.6, 1, 2])
@pytest.mark.thorough
def test_intervals_cover(jump):
    assert study.coverage(jump, jg.ChangePoints, 300) >= 0.92


def test_intervals_in_the_table_and_the_figure(tmp_path):
    y = pd.Series(noise(1000) + STEP / 3, pd.date_range("2020", periods=1000))
    y.iloc[300] = -999
    fit = jg.ChangePoints().fit(y)
    ((lower, upper),), ((narrow, _),) = fit.intervals(), fit.intervals(0.5)
    assert lower < narrow < fit.locations()[0] < upper < lower + 50
    assert fit.segments()[["start_lower", "start_upper"]].to_numpy().tolist() == [
        [0, 0],
        [lower, upper],
    ]
    ax = jg.plot.segments(fit, y)
    assert ax.collections[0].get_paths()[0].get_extents().width == upper - lower
    assert ax.get_ylim()[0] > -20
    nested = y.set_axis(pd.MultiIndex.from_product([range(10), range(100)]))
    for each in (ax, jg.plot.segments(jg.ChangePoints().fit(nested), nested)):
        each.figure.savefig(tmp_path / "figure.png")
    gapped = np.where(abs(TIME - 500) < 20, np.nan, 10 * STEP + noise(1000))
    assert_allclose(jg.ChangePoints().fit(gapped).intervals(), [[481, 520]], atol=1)


@pytest.mark.thorough
def test_every_kind_of_noise_under_one_vmap():
    rng = np.random.default_rng(0)
    names = "Gaussian", "AR(1), 0.6", "t(3)"
    batch = np.stack([study.NOISES[name](rng, 1000) + 2 * STEP for name in names]).astype(
        np.float32
    )
    batch = np.vstack(
        [batch, batch[0] + 5 * (TIME % 7 > 4), batch[0] + TIME / 50], dtype=np.float32
    )
    fits = jax.jit(jax.vmap(jg.ChangePoints().fit))(batch)
    for i, y in enumerate(batch):
        together, alone = jax.tree.map(lambda x, i=i: x[i], fits), jg.ChangePoints().fit(y)
        assert together.noise_model == alone.noise_model
        assert together.periods == alone.periods == (7,) * (i == 3)
        assert_allclose([together.mean, together.baseline], [alone.mean, alone.baseline], atol=2e-3)


@pytest.mark.parametrize("least", [0.0, 2.0])
def test_in_lockstep_the_programmes_agree_and_copy_no_long_array(least):
    """In lockstep, as on an accelerator, a loop with a count for each replicate is quadratic."""

    def find(y):
        series = Series.of(y, 1.0)
        return series.restore(find_changes(series, Model(5.0, least, True)).mean)[0]

    batch = np.stack(
        [ten_segments(0), noise(300), np.where(TIME[:300] % 3, np.nan, ten_segments(1))]
    )
    assert_allclose(jax.jit(jax.vmap(find))(batch), list(map(jax.jit(find), batch)), atol=1e-4)
    loops = [
        eqn
        for eqn in walk(jax.make_jaxpr(jax.vmap(find))(batch).jaxpr)
        if eqn.primitive.name == "while"
    ]
    filling = [eqn for eqn in loops if any(out.aval.shape == (3, 301, 4) for out in eqn.outvars)]
    assert filling and all(eqn.params["cond_jaxpr"].out_avals[0].shape == () for eqn in filling)


def walk(jaxpr):
    for eqn in jaxpr.eqns:
        yield eqn
        for value in jax.tree.leaves(list(eqn.params.values())):
            if hasattr(value, "eqns"):
                yield from walk(value)


def test_crowded_steps_in_heavy_tailed_noise_are_not_taken_for_a_walk():
    rng = np.random.default_rng(0)
    for _ in range(5):
        jumps = (rng.random(1000) < 0.05) * rng.choice([-6, 6], 1000)
        fit = jg.ChangePoints().fit(jumps.cumsum() + rng.standard_t(5, 1000))
        assert len(fit.locations()) == pytest.approx(np.count_nonzero(jumps), rel=0.3)
