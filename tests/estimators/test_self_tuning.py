"""Default fits choose well on the kinds of data that lead a search astray."""

import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from numpy.testing import assert_allclose

import jaxgraph as jg
from jaxgraph._core.target import as_accelerator
from jaxgraph.select.criteria import information
from jaxgraph.select.search import search
from jaxgraph.select.walk import Stride
from tests import data
from tests.oracles import likelihood, nodewise

CHAIN = abs(np.subtract.outer(range(10), range(10))) == 1
at_an_end = pytest.mark.filterwarnings("ignore::jaxgraph.SelectionWarning")


@pytest.mark.parametrize("estimator", [jg.GroupGraphicalLasso, jg.FusedGraphicalLasso])
@pytest.mark.thorough("Group")
def test_edges_too_weak_for_one_group_are_shared_by_many(estimator):
    groups = np.stack([data.chain(40, 10, seed, 0.4) for seed in range(20)])
    found = np.asarray(estimator().fit(groups).adjacency)
    assert found[:, CHAIN].mean() > 0.95 and found[:, ~CHAIN].mean() < 0.05


def test_an_edge_is_searched_for_once_and_its_pattern_counts():
    precision = np.tile(np.eye(10), (4, 1, 1))
    precision[:, 0, 1] = precision[:, 1, 0] = precision[:2, 2, 3] = precision[:2, 3, 2] = 0.1
    score = information(np.zeros(4, np.float32), precision, np.full(4, 50.0), gamma=0.5)
    assert float(score) == pytest.approx(6 * np.log(50) + 2 * np.log(100) + np.log(6))


def test_real_subtypes_share_edges(read_csv):
    fit = jg.GroupGraphicalLasso().fit(read_csv("tcga_brca_microarray"), groups="subtype")
    assert fit.group_penalty > 0


@pytest.mark.parametrize("dependence", ["dummies", "total"])
def test_columns_that_determine_another_do_no_harm_or_are_named(dependence):
    rng = np.random.default_rng(0)
    parts, dummies = rng.normal(size=(300, 2)), np.eye(3)[rng.integers(0, 3, 300)]
    tied = dummies if dependence == "dummies" else np.c_[parts, parts.sum(1)]
    rows = np.c_[data.chain(300, 10, strength=0.45), tied]
    found = np.asarray(jg.GraphicalLasso().fit(rows).adjacency)
    assert found[:10, :10][CHAIN].all() and found[:10].sum() <= CHAIN.sum() + 12
    with pytest.warns(jg.InputWarning, match="Columns 10, 11, 12 determine each other"):
        jg.CLIME().fit(rows)


def test_the_adapter_keeps_a_common_factor_in_its_covariance():
    rows = data.factor(250, 60)
    model = jg.sklearn.GraphicalLasso().fit(rows)
    assert model.covariance_.mean() > 0.6 * rows.mean(1).var()
    fresh = data.factor(2000, 60)[250:]
    assert model.score(fresh) > jg.GraphicalLasso().fit(rows).log_likelihood(fresh)


def test_cross_validation_leaves_out_a_fold_that_cannot_be_fitted():
    rows = data.chain(100, 10)
    rows[:, 3] = np.arange(100) == 5
    with pytest.warns(jg.ConvergenceWarning, match="20% of the resampled fits"):
        choice = jg.select.cross_validate(jg.GraphicalLasso(), rows, values=[0.9, 0.07, 0.001])
    assert np.isfinite(choice.scores).all() and choice.best == np.float32(0.07)
    assert np.isfinite(jg.sklearn.GraphicalLasso().fit(rows).penalty_)


@pytest.mark.parametrize("choose", [jg.select.cross_validate, jg.select.ebic, jg.select.stars])
def test_a_choice_among_failures_is_an_error(choose):
    with pytest.raises(jg.InputError, match="Every value that was tried failed"):
        choose(jg.GraphicalLasso(max_iter=1), data.chain(100, 10), values=[0.02, 0.01])


@at_an_end
@pytest.mark.parametrize("refit", [False, True])
def test_the_extended_bic_is_its_formula(refit):
    rows = nodewise.scores(data.chain(100, 10))
    correlation = np.corrcoef(rows.T)
    choice = jg.select.ebic(jg.GraphicalLasso(), rows, values=[0.5, 0.3, 0.1], refit=refit)
    for penalty, score in zip(choice.values, choice.scores, strict=True):
        omega = np.asarray(jg.GraphicalLasso(penalty=penalty).fit(rows).precision, float)
        edges = np.count_nonzero(np.triu(omega, 1))
        omega = likelihood.on_graph(correlation, omega != 0) if refit else omega
        loss = np.sum(correlation * omega) - np.linalg.slogdet(omega)[1] - 10
        expected = 100 * loss + edges * (np.log(100) + 2 * np.log(10))
        assert float(score) == pytest.approx(expected, abs=4 if refit else 0.2)


@at_an_end
def test_the_extended_bic_scores_the_graphs_that_a_fit_returns():
    # With heavy tails, THP's edges differ from those that the correlations alone give.
    groups = np.random.default_rng(0).standard_t(4, size=(2, 150, 12)).cumsum(2)
    choice = jg.select.ebic(jg.THP(), groups)
    edges = [fit.adjacency.sum() for fit in jg.select.path(jg.THP(), groups)]
    changes = np.diff(edges) != 0
    assert changes.any() and np.array_equal(abs(np.diff(choice.scores)) > 0.1, changes)


def test_a_warm_started_path_is_the_separate_fits():
    rows = data.factor(60, 10) * np.logspace(-2, 2, 10)
    values = [0.3, 0.02, 0.6]
    for value, fit in zip(
        values, jg.select.path(jg.GraphicalLasso(), rows, values=values), strict=True
    ):
        alone = jg.GraphicalLasso(penalty=value).fit(rows)
        assert_allclose(fit.partial_correlation, alone.partial_correlation, atol=1e-3)


def test_an_infinite_concavity_is_the_convex_penalty():
    groups = [x.reshape(-1, 20, 6) for x in data.chains((80, 140), 6)]
    convex = jg.MatrixGraphs(penalty=0.4, group_penalty=0.3, shape="l1").fit(groups)
    for shape in ("mcp", "scad", "tlp"):
        fit = jg.MatrixGraphs(penalty=0.4, group_penalty=0.3, shape=shape, concavity=np.inf).fit(
            groups
        )
        assert_allclose(fit.precision, convex.precision, atol=1e-3)


@pytest.mark.parametrize("seed", [None, 1])
@pytest.mark.thorough
def test_matrix_graphs_fall_back_on_real_eeg(data_folder, seed):
    study = np.load(data_folder / "eeg.npz")
    order = np.arange(10) if seed is None else np.random.default_rng(seed).permutation(10)
    groups = [study["X"][study["group"] == label][order] for label in np.unique(study["group"])]
    fit = jg.MatrixGraphs().fit([x[:7] for x in groups])
    independence = -32 * (np.log(2 * np.pi) + 1)
    assert fit.log_likelihood([x[7:] for x in groups]).mean() > independence + 20
    chosen = {name: getattr(fit, name) for name in ("penalty", "group_penalty", "concavity")}
    assert_allclose(jg.MatrixGraphs(**chosen).fit([x[:7] for x in groups]).precision, fit.precision)


def test_a_default_fit_shows_its_progress_but_not_under_a_trace(monkeypatch):
    shown = []
    monkeypatch.setattr("tqdm.tqdm", lambda steps, desc, **_: shown.append(desc) or steps)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    rows = data.chain(80, 10).astype(np.float32)
    traced = jax.jit(lambda: jg.GraphicalLasso().fit(rows).penalty)()
    assert shown == []
    assert jg.GraphicalLasso().fit(rows).penalty == pytest.approx(traced)
    assert shown == ["Choosing the penalty"]


@pytest.mark.parametrize(
    ("bottoms", "depths", "best", "most"),
    [
        ((8, 9, 8, 8), (10, 12, 11, 9), (1, 9), 23),
        ((12, 3, 3, 3), (10, 12, 13, 14), (3, 3), 36),  # later paths are best far higher up
        ((5, 5, 5, 5), (10, 10, 10, 10), (3, 5), 23),
    ],
)
def test_paths_that_follow_each_other_find_the_best_point_in_fewer_steps(
    bottoms, depths, best, most
):
    tried = []

    def evaluate(path, level, warm):
        step = round(np.log(level) / np.log(0.8))
        tried.append(step)
        return (
            np.array([path, step]),
            np.float32(abs(step - bottoms[path]) - 100 * depths[path]),
            warm,
        )

    stride = Stride(ratio=0.8, patience=2, margin=0.5, lead=2)
    assert tuple(search(Partial(evaluate), None, stride, paths=4).fit) == best
    assert len(tried) <= most


def from_table(scores, path, level, warm):
    step = jnp.round(jnp.log(level) / np.log(0.5)).astype(int)
    return jnp.stack([path, step]), scores[path, step], warm


HALVING = Stride(ratio=0.5, patience=2, margin=0.1, smallest=0.5**9.5)


@pytest.mark.parametrize("lead", [None, 2])
def test_a_search_in_batches_chooses_as_one_in_turn_does(lead):
    rng, stride = np.random.default_rng(0), HALVING._replace(lead=lead)
    for _ in range(30):
        scores = np.float32(rng.normal(size=(3, 14)).cumsum(1))
        scores[rng.random(scores.shape) < 0.15] = np.nan
        find = partial(search, Partial(from_table, jnp.asarray(scores)), None, stride, paths=3)
        with as_accelerator(True):
            batched = find(ahead=4)
        jax.tree.map(np.testing.assert_array_equal, batched, find())


@pytest.mark.parametrize(
    ("scores", "step", "warned"),
    [
        ([5, 4, np.nan, 2, 3, 4], 3, False),
        ([np.nan, 4, 3, 4, np.nan, 5], 2, False),
        ([5, 4, 3, np.nan, 5, 6], 2, True),
        ([5, 3, 4, np.nan, np.nan, 0], 1, True),
    ],
)
def test_a_level_that_fails_is_passed_over_or_reported(scores, step, warned):
    choice = search(Partial(from_table, jnp.array([scores + [9] * 4], "float32")), None, HALVING)
    assert choice.fit[1] == step and choice.at_grid_end == warned
