import sys

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxgraph as jg
from jaxgraph.select.folds import bootstraps_of, folds_of
from tests import data
from tests.cases import CASES, rows_of_sizes

ROWS = data.chain(100, 10) * np.logspace(-1, 1, 10)
CHAIN = abs(np.subtract.outer(range(10), range(10))) == 1
at_an_end = pytest.mark.filterwarnings("ignore::jaxgraph.SelectionWarning")


def test_a_path_is_the_separate_fits():
    fits = jg.select.path(jg.TIGER(), ROWS, values=[0.1, 0.5])
    assert_allclose(fits[1].precision, jg.TIGER(penalty=0.5).fit(ROWS).precision)
    with pytest.raises(ValueError, match="0 or more"):
        jg.select.path(jg.TIGER(), ROWS, values=[-1])
    with pytest.raises(ValueError, match="'zeta'"):
        jg.select.path(jg.TIGER(), ROWS, setting="rule", values=[1])


@pytest.mark.quick
def test_cross_validation_is_the_held_out_likelihood_of_plain_fits():
    choice = jg.select.cross_validate(
        jg.GraphicalLasso(), ROWS, values=[0.001, 0.5, 0.04], batch_size=2
    )
    (training,) = np.asarray(folds_of(rows_of_sizes(100), None, 5))
    assert (training.sum(0) == 4).all()

    def loss(penalty, kept):
        covariance = np.linalg.inv(jg.GraphicalLasso(penalty=penalty).fit(ROWS[kept]).precision)
        return -stats.multivariate_normal(ROWS[kept].mean(0), covariance).logpdf(ROWS[~kept]).mean()

    expected = np.array(
        [np.mean([loss(value, kept) for kept in training]) for value in choice.values]
    )
    assert_allclose(np.diff(choice.scores), np.diff(expected), atol=2e-3)
    assert choice.best == choice.fit.penalty == choice.estimator.penalty == np.float32(0.04)


def test_the_papers_grids_and_the_warning_at_their_ends():
    with pytest.warns(jg.SelectionWarning):
        choice = jg.select.cross_validate(jg.TIGER(), ROWS)
    assert choice.setting == "zeta"
    assert_allclose(choice.values, [1, 0.6, np.sqrt(2) / np.pi], rtol=1e-6)
    choice = jg.select.cross_validate(jg.THP(), data.chains((100, 120), 10))
    assert choice.setting == "alpha" and (choice.fit.adjacency >= CHAIN).all()


@at_an_end
@pytest.mark.parametrize("choose", [jg.select.ebic, jg.select.stars])
def test_selection_recovers_a_chain(choose):
    choice = choose(jg.TIGER(), data.chain(400, 10), setting="penalty")
    assert jg.metrics.matthews_correlation(choice.fit.adjacency, CHAIN) > 0.9
    assert "penalty=" in repr(choice)


@pytest.mark.parametrize("batch_size", [None, 7])
def test_stars_stops_early_at_the_choice_of_its_whole_grid(batch_size):
    early = jg.select.stars(jg.GraphicalLasso(), ROWS, batch_size=batch_size)
    denser = np.r_[early.values, early.values[-1] / 2]
    whole = jg.select.stars(jg.GraphicalLasso(), ROWS, values=denser)
    assert early.best == whole.best and 1 < len(early.values) < 14
    assert_allclose(early.scores, whole.scores[:-1], atol=1e-6)
    assert early.scores[-2] <= 0.05 < early.scores[-1]


@at_an_end
def test_a_matrix_of_penalties_is_scaled():
    p = ROWS.shape[1]
    matrix = np.full((p, p), 4.0)
    matrix[0, 1] = matrix[1, 0] = 1e6
    plain, scaled = (jg.select.ebic(jg.GraphicalLasso(penalty=x), ROWS) for x in (None, matrix))
    assert_allclose(4 * scaled.values, plain.values, rtol=1e-5)
    assert_allclose(scaled.estimator.penalty, scaled.best * matrix, rtol=1e-5)
    assert plain.fit.adjacency[0, 1] and not scaled.fit.adjacency[0, 1]


def test_a_whole_number_serves_as_a_key():
    def draw(key):
        rows = jg.simulate.gaussian(key, np.eye(4), 60)
        return jg.select.bootstrap(jg.GraphicalLasso(penalty=0.1), rows, resamples=5, key=key)

    assert (draw(1).frequency == draw(jax.random.key(1)).frequency).all()


@at_an_end
@pytest.mark.parametrize("name", ["CLIME", "Group", "MatrixGraphs"])
def test_any_graph_estimator_can_be_resampled(name):
    case = CASES[name]
    estimator, array = case.estimator(**case.settings), case.make(0)
    values = case.settings["penalty"] * np.array([5, 1])
    assert jg.select.cross_validate(estimator, array, values=values, folds=3).scores.argmin() == 1


def test_bootstrap_frequencies_are_those_of_plain_fits():
    groups = dict(zip("uv", data.chains((60, 90), 10), strict=True))
    result = jg.select.bootstrap(jg.THP(), groups, resamples=7, batch_size=3)
    counts = bootstraps_of(rows_of_sizes(60, 90), None, 7)
    draws = [
        [np.repeat(x, c[b], 0) for x, c in zip(groups.values(), counts, strict=True)]
        for b in range(7)
    ]
    fits = [jg.THP().fit(d, subjects=np.arange(150)) for d in draws]  # the copies are no series
    assert_allclose(result.frequency, np.mean([fit.adjacency for fit in fits], 0), atol=1e-6)
    table = result.edges()
    assert len(table) == (result.frequency > 0.5).sum() // 2 and set(table.group) == {"u", "v"}


def test_failed_resamples_are_counted_and_left_out():
    rows = ROWS.copy()
    rows[:, 0] = np.arange(100) == 7
    with pytest.warns(jg.ConvergenceWarning, match="left out"):
        result = jg.select.bootstrap(jg.TIGER(), rows, resamples=20)
    assert 0 < result.converged < 1 and result.frequency[4, 5] == 1


def test_the_bar_shows_on_a_terminal_but_not_under_a_trace(monkeypatch):
    shown = []
    monkeypatch.setattr("tqdm.tqdm", lambda steps, desc, **_: shown.append(desc) or steps)

    def frequencies(rows):
        return jg.select.bootstrap(jg.TIGER(), rows, resamples=20).frequency

    plain = frequencies(ROWS)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert_allclose(jax.jit(frequencies)(ROWS), plain, atol=0.06)
    assert shown == []
    frequencies(ROWS)
    assert shown == ["Bootstrap"]
