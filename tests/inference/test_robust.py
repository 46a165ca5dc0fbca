"""Edge tests on rows that are skewed, heavy-tailed or clustered."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxgraph as jg
from benchmarks.tables import robustness, splits
from jaxgraph._core.numerics.distributions import as_chi_square, student_quantile
from jaxgraph.data.correlations.pair_scores import PairScores
from jaxgraph.data.sample import Rows
from jaxgraph.solvers.nodewise.least_squares import shared_slopes
from tests import data
from tests.cases import CASES
from tests.estimators.test_lowering import products
from tests.oracles.nodewise import scores

UPPER = np.triu_indices(10, 1)


def flipped(n=80):
    groups = {name: data.chain(n, 10, seed, 0.8) for seed, name in enumerate("uv")}
    groups["v"][:, 0] *= -1
    return {name: pd.DataFrame(rows, columns=list("abcdefghij")) for name, rows in groups.items()}


@pytest.mark.parametrize("p", [4, 5])
@pytest.mark.parametrize("clustered", [False, True])
def test_score_variances_match_a_direct_sum(p, clustered):
    rng = np.random.default_rng(0)
    u = scores(np.exp(data.chain(30, p) / 2)).astype(np.float32)
    unit = rng.permutation(np.arange(30) % 7) if clustered else np.arange(30)
    r = np.corrcoef(data.chain(30, p, 1).T).astype(np.float32)
    each = u[:, :, None] * u[:, None] - r * (u[:, :, None] ** 2 + u[:, None] ** 2) / 2
    sums = np.array([(each - each.mean(0))[unit == s].sum(0) for s in np.unique(unit)])
    # Unbiased if each unit's mean has one variance, whatever its share h of the rows.
    h = np.bincount(unit) / 30
    expected = (sums**2).sum(0) / 30**2 * (h @ h) / (h**2 @ (1 - 2 * h + h @ h)) * (1 - np.eye(p))
    rows = Rows(
        scores=[u],
        units=[unit] if clustered else None,
        unit_counts=(len(sums),),
        variance_correction=np.ones(1),
    )
    assert_allclose(jax.jit(PairScores.variance)(PairScores(u, r), rows), expected, rtol=1e-3)


@pytest.mark.parametrize(("degrees", "freedom"), [(1, 5), (1, 40), (2, 17), (8, 100)])
def test_small_sample_laws_match_scipy(degrees, freedom):
    tails = np.array([0.2, 0.05, 1e-3, 1e-5])
    converted = as_chi_square(degrees * stats.f.isf(tails, degrees, freedom), degrees, freedom)
    assert_allclose(np.log(stats.chi2.sf(converted, degrees)), np.log(tails), rtol=0.04)
    assert student_quantile(1.96, freedom) == pytest.approx(stats.t.ppf(0.975, freedom), rel=0.02)


@pytest.mark.filterwarnings("ignore::jaxgraph.InputWarning")
@pytest.mark.parametrize("law", robustness.LAWS)
@pytest.mark.thorough("Gaussian", "t(5)")
def test_the_chi_test_holds_its_level(law):
    level, false, *_ = np.mean([robustness.chi_rates(law, 48, seed) for seed in range(60)], 0)
    assert 0.01 < level <= 0.065 and false <= 0.12


def test_heavy_tails_break_the_papers_statistics_but_cost_ours_little():
    ours, papers = (
        np.mean([robustness.chi_rates("t(5)", 48, seed, robust) for seed in range(20)], 0)
        for robust in (True, False)
    )
    assert papers[0] > 0.09 and ours[2] > 0.9 and ours[3] >= 0.92 > papers[3]


@pytest.mark.parametrize("law", ["Gaussian", "t(5)"])
def test_edges_that_differ_do_not_drag_their_neighbours_along(law):
    each = [robustness.difference_rates(law, (200, 200), -1, seed) for seed in range(20)]
    false, power, _, papers_power = np.mean(each, 0)
    assert false <= 0.12 and power >= 0.9 * papers_power


@pytest.mark.parametrize(
    ("name", "shares"), [("RNA-seq, luminal A, raw", (1, 4)), ("EEG, by subject", (1, 1))]
)
@pytest.mark.thorough("RNA-seq")
def test_random_parts_of_one_population_do_not_differ(data_folder, name, shares):
    units = splits.populations()[name][..., :40]
    each = [splits.rates(splits.fit_thp(splits.split(units, shares, seed))) for seed in range(20)]
    level, discoveries = np.mean(each, 0)
    assert 0.03 <= level <= 0.065 and discoveries <= 0.15


@pytest.mark.parametrize(("p", "draws", "least"), [(10, 60, 0.92), (48, 20, 0.9)])
def test_intervals_with_ten_subjects_cover(p, draws, least):
    law = "AR(2), 10 subjects of 20 rows"
    assert np.mean([robustness.chi_rates(law, p, seed)[3] for seed in range(draws)]) >= least


def test_real_subtypes_do_differ(read_csv):
    fit = jg.THP().fit(read_csv("tcga_brca_microarray"), groups="subtype")
    assert fit.global_test(99).p_value == pytest.approx(0.01)


def test_moments_give_the_papers_statistics():
    groups = flipped()
    given = jg.THP().fit({name: jg.transforms.moments(rows) for name, rows in groups.items()})
    papers = jg.THP(robust=False).fit(groups)
    for test in ("chi_test", "difference_test"):
        assert_allclose(
            getattr(given, test)().statistic,
            getattr(papers, test)().statistic,
            rtol=1e-3,
            atol=1e-3,
        )
    assert papers.global_test(99).p_value <= 0.05
    with pytest.raises(jg.InputError, match="needs the rows"):
        given.global_test()


@pytest.mark.quick
def test_the_table_and_the_figure_name_the_edge_that_differs(tmp_path):
    fit = jg.THP().fit(flipped())
    table = fit.difference_test().edges()
    (row,) = table.itertuples()
    assert (row.source, row.target) == ("a", "b")
    assert row.partial_correlation_u > 0.3 > -0.3 > row.partial_correlation_v
    assert row.p_value == pytest.approx(stats.chi2.sf(row.statistic, 1))
    assert row.q_value == pytest.approx(45 * row.p_value)
    ax = jg.plot.differences(fit)
    assert {text.get_text() for text in ax.texts} == {"a", "b"}
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["highest in u"]
    empty = jg.plot.differences(fit.difference_test(), alpha=1e-30)
    assert empty.get_title() == "0 edges differ"
    for each in (ax, empty):
        each.figure.savefig(tmp_path / "figure.png")


def test_every_edge_test_has_a_table():
    fit = jg.THP().fit(flipped())
    for test in (
        fit.chi_test(),
        *(fit.linear_test([1, 1], side) for side in ("less", "greater", "two-sided")),
    ):
        table = test.edges(0.3, "none")
        assert (
            len(table) == test.reject(0.3).sum() // 2 > 0 and table.p_value.is_monotonic_increasing
        )
        i, j = ([fit.variables.index(name) for name in table[end]] for end in ("source", "target"))
        assert_allclose(table.p_value, np.asarray(test.p_value)[i, j], rtol=1e-3, atol=1e-30)


def test_tests_ignore_units_and_the_order_of_columns():
    groups = [np.exp(rows.to_numpy() / 3) for rows in flipped().values()]
    rng = np.random.default_rng(0)
    order = rng.permutation(10)
    plain = jg.THP().fit(groups)
    other = jg.THP().fit([((x + 1e4) * 10 ** rng.uniform(-5, 5, 10))[:, order] for x in groups])
    for test in ("chi_test", "difference_test"):
        expected = getattr(plain, test)().statistic[order][:, order]
        assert_allclose(getattr(other, test)().statistic, expected, rtol=0.02, atol=0.02)
    assert other.global_test(99).statistic == pytest.approx(
        float(plain.global_test(99).statistic), rel=0.01
    )


def test_the_global_p_value_is_uniform_and_follows_its_key():
    fits = [jg.THP().fit([data.chain(80, 10, 2 * s + t) for t in range(2)]) for s in range(60)]
    p_values = [float(fit.global_test(99).p_value) for fit in fits]
    assert stats.kstest(p_values, "uniform").pvalue > 0.01
    others = [float(fit.global_test(99, jax.random.key(1)).p_value) for fit in fits[:5]]
    assert others != p_values[:5] and fits[0].global_test(99).p_value == p_values[0]


def test_whole_subjects_are_permuted():
    groups = [data.chain(120, 10, seed, strength) for seed, strength in enumerate((0.8, -0.8))]
    fit = jg.THP().fit(groups, subjects=np.arange(240) // 40)
    splits = len(list(itertools.combinations(range(4), 2)))  # one subject of each group stays
    with pytest.warns(jg.InputWarning, match="too few to show a difference"):
        assert fit.global_test().p_value == pytest.approx(1 / splits, abs=0.03)


def scans(seed):
    groups = CASES["MatrixGraphs"].make(seed)
    groups[1, ..., 0] *= -1
    return groups


def test_matrix_graphs_tests_are_thps_on_the_same_subjects():
    groups = scans(0)
    fit = jg.MatrixGraphs(penalty=1, group_penalty=1, center="subject").fit(groups)
    centred = (groups - groups.mean(2, keepdims=True)).reshape(2, 180, 10)
    same = jg.THP().fit(centred, subjects=np.arange(360) // 30)
    for test in ("chi_test", "difference_test"):
        assert_allclose(
            getattr(fit, test)().statistic, getattr(same, test)().statistic, rtol=0.01, atol=0.02
        )
    assert fit.difference_test().edges().iloc[0][["source", "target"]].tolist() == [0, 1]
    assert fit.global_test(99).p_value <= 0.05


def test_removing_the_mean_subject_does_not_inflate_the_tests():
    truth = np.stack([np.eye(10)] * 2)
    draws = (
        jg.simulate.matrix_normal(jax.random.key(seed), truth, 6, 30, 0.7) for seed in range(60)
    )
    fits = [jg.MatrixGraphs(penalty=1, group_penalty=1).fit(np.asarray(x)) for x in draws]
    for test in ("chi_test", "difference_test"):
        assert 0.01 < np.mean([getattr(fit, test)().reject(0.05)[UPPER] for fit in fits]) <= 0.065


def infer(array):
    fit = jg.MatrixGraphs(penalty=1, group_penalty=1).fit(array)
    return fit.chi_test().statistic, fit.difference_test().statistic, fit.global_test(19).statistic


@pytest.mark.thorough
def test_tests_under_vmap_equal_the_loop_and_spoil_only_a_bad_replicate():
    replicates = np.stack([scans(seed) for seed in range(3)]).astype(np.float32)
    replicates[1].flat[5] = np.nan
    batch = jax.jit(jax.vmap(infer))(replicates)
    for together, alone in zip(batch, infer(replicates[2]), strict=True):
        assert_allclose(together[2], alone, rtol=0.02, atol=0.02)
        assert np.isnan(together[1]).any() and np.isfinite(together[0]).all()


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_inference_lowers_at_full_precision(platform):
    def everything(array):
        rows = jg.transforms.prewhiten(array.reshape(2, 180, 10))
        given = {"covariates": rows[..., :1]}
        fit = jg.THP().fit(rows[..., 1:], subjects=np.arange(180) // 3, **given)
        return (
            infer(array),
            fit.confidence_interval(),
            fit.maximum_likelihood(rows[..., 1:], **given),
        )

    found = products(everything, scans(0).astype(np.float32), platform)
    assert found and all("HIGHEST" in line for line in found)


@pytest.mark.parametrize(("p", "hub"), [(12, 8), (800, 8), (800, 120)])
def test_shared_slopes_are_least_squares(p, hub):
    groups = [scores(x) for x in data.chains((300, 500), p)]
    used = abs(np.subtract.outer(range(p), range(p))) == 1
    used[0, 1 : hub + 1] = True
    own = np.zeros_like(used)
    own[0, 2] = True
    covariance = np.array([np.corrcoef(x.T) for x in groups])
    shares = np.array([3 / 8, 5 / 8])[:, None, None]
    found = jax.jit(shared_slopes)(covariance, 0 * covariance, used, own, shares)
    rows, second = np.concatenate(groups), np.arange(800) >= 300
    slopes = np.linalg.lstsq(
        np.column_stack([rows[:, 1 : hub + 1], rows[:, 2] * second]), rows[:, 0]
    )[0]
    expected = np.stack([slopes[:-1], slopes[:-1] + slopes[-1] * (np.arange(hub) == 1)])
    assert_allclose(found[:, 0, 1 : hub + 1], expected, atol=2e-3)
