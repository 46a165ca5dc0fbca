"""Changes in the joint distribution of a table."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter
from sklearn.metrics import adjusted_rand_score

import jaxgraph as jg
from benchmarks.tables import distribution as study
from jaxgraph.series.distribution.scan import _by_rows, _by_variables
from jaxgraph.series.distribution.stretch import Stretch
from tests import data
from tests.estimators.test_lowering import products
from tests.optional import optional

pl = optional("polars")

FIND = jg.DistributionChanges().fit


def three_kinds(seed=0):
    rows = data.chain(760, 6, seed)
    rows[200:, 1] += 3
    rows[400:, 3] *= 4
    rows[600:, 5] *= -1
    return pd.DataFrame(rows, pd.date_range("2020", periods=760, name="day"), list("abcdef"))


@pytest.mark.quick
def test_each_kind_of_change_is_found_and_named(tmp_path):
    table = three_kinds()
    fit = FIND(table)
    found = fit.changes()
    assert_allclose(found.location, [200, 400, 600], atol=6)
    assert found.kind.tolist() == ["level", "spread", "dependence"]
    assert [own[:2] for own in found.variables] == [("b",), ("d",), ("f", "e")]
    assert (found.p_value < 1e-3).all() and (found.label == table.index[found.location]).all()
    assert_array_equal(np.bincount(fit.labels()), fit.segments().length)
    assert fit.converged and np.isnan(fit.residual) and "changes=3" in repr(fit)
    assert jg.THP().fit(table, groups=fit.labels()).groups == (0, 1, 2, 3)
    jg.plot.changes(fit, table).figure.savefig(tmp_path / "figure.png")


def test_units_skew_order_and_the_kind_of_table_do_not_matter():
    table = three_kinds()
    expected = FIND(table).locations()
    others = (
        np.exp(table).iloc[:, ::-1] * 1e-9,
        pl.from_pandas(table.reset_index()),
        table.assign(g=7),
    )
    for other in others:
        assert_array_equal(FIND(other).locations(), expected)
    assert_allclose(FIND(table.b).locations(), [200], atol=3)
    assert jg.DistributionChanges(min_length=250).fit(table).segments().length.min() >= 250


def test_gaps_are_no_change_even_when_they_come_and_go():
    rows = data.with_gaps(three_kinds().to_numpy(), 0.1)
    rows[50:120, 0] = rows[700:, 2] = np.nan
    assert_allclose(FIND(rows).locations(), [200, 400, 600], atol=8)
    with pytest.raises(jg.InputError, match="Infinite"):
        FIND(np.nan_to_num(rows, nan=np.inf))


@pytest.mark.parametrize("rows", [np.zeros((40, 2)), [1.0], np.arange(6.0)])
def test_too_little_gives_no_change(rows):
    assert FIND(rows).changes().empty


@pytest.mark.parametrize(("name", "least"), [("iris", 0.98), ("wine", 0.97), ("glass", 0.83)])
@pytest.mark.thorough
def test_real_classes_are_told_apart(data_folder, name, least):
    draws = (
        study.end_to_end(*study.classified()[name], np.random.default_rng(s)) for s in range(8)
    )
    assert np.mean([adjusted_rand_score(truth, study.ours(x)) for x, truth in draws]) >= least


def test_a_rewired_graph_is_found():
    draws = map(study.rewired, map(np.random.default_rng, range(4)))
    assert np.mean([adjusted_rand_score(truth, study.ours(x)) for x, truth in draws]) >= 0.9


@pytest.mark.parametrize("law", ["t(3)", "AR(0.6)"])
@pytest.mark.thorough("t(3)")
def test_false_alarms_are_rare_and_follow_alpha(law):
    def draw(rng):
        if law == "t(3)":
            return rng.normal(size=(190, 5)) / np.sqrt(rng.chisquare(3, (190, 1)))
        return study.autoregressive(rng, 190, 5)

    rates = [
        np.mean(
            [
                jg.DistributionChanges(alpha=x).fit(draw(np.random.default_rng(s))).labels()[-1] > 0
                for s in range(150)
            ]
        )
        for x in (0.02, 0.3)
    ]
    assert rates[0] <= 0.04 and rates[0] + 0.02 < rates[1] <= 0.4


def test_a_change_is_found_through_dependent_rows():
    rows = study.autoregressive(np.random.default_rng(0), 760, 5)
    rows[300:, 2] *= -1
    fit = FIND(rows)
    assert_allclose(fit.locations(), [300], atol=15)
    assert_allclose(fit.autocorrelation, 0.6, atol=0.06)


@pytest.mark.thorough
def test_band_passed_scans_change_where_they_are_joined(data_folder):
    scans = np.load(data_folder / "cni_adhd_fmri.npz")["X"][:10]
    assert sum(len(FIND(rows).locations()) for rows in scans) <= 1
    joined = np.concatenate(scans[:2] / scans[:2].std(1, keepdims=True))
    assert_allclose(FIND(joined).locations(), [156], atol=6)


@pytest.mark.thorough
def test_slow_columns_and_gaps_that_start_are_no_change():
    def slow(rng):
        return lfilter([1], [1, -0.98], rng.normal(size=(1060, 6)), axis=0)[300:]

    def with_gaps(rng):
        rows = lfilter([0.3], [1, -0.95], rng.normal(size=(760, 46)))[:, 40:]
        rows[380:][rng.random((380, 6)) < 0.3] = np.nan
        return rows

    for draw in (slow, with_gaps):
        assert sum(FIND(draw(np.random.default_rng(x))).labels()[-1] > 0 for x in range(30)) <= 3


def test_repeated_steps_are_not_taken_for_dependence():
    truth, rng = [45, 80, 110, 160, 195, 240, 270, 320], np.random.default_rng(0)
    level = 10.0 * (np.searchsorted(truth, np.arange(360), side="right") % 2)
    fit = FIND(level + lfilter([0.87], [1, -0.5], rng.normal(size=360)))
    assert_allclose(fit.locations(), truth, atol=5)


def test_vmap_equals_the_loop_and_spoils_only_a_bad_replicate():
    batch = np.stack([three_kinds(seed).to_numpy(np.float32) for seed in range(3)])
    batch[1, 5, 0] = np.inf
    fits = jax.jit(jax.vmap(FIND))(batch)
    assert fits.status.tolist() == [0, jg.Status.NON_FINITE_INPUT, 0]
    assert_array_equal(fits.labels()[::2], [FIND(rows).labels() for rows in batch[::2]])


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_it_lowers_at_full_precision(platform):
    found = products(FIND, np.zeros((200, 4), np.float32), platform)
    assert found and all("HIGHEST" in line for line in found)


@pytest.mark.parametrize("least", [0, 0.6])
@pytest.mark.thorough
def test_columns_of_many_speeds_get_no_change(least):
    draws = (study.slow(np.random.default_rng(seed), 300, least) for seed in range(40))
    assert sum(study.ours(rows)[-1] > 0 for rows in draws) <= 4


def test_the_products_of_rows_give_the_likeness_of_the_blocks():
    table = jax.numpy.asarray(data.chain(330, 40), np.float32)
    edges = np.array([10, 10, 50, 137, 138, 260, 310], np.int32)

    @jax.jit
    def both(table, edges):
        stretch = Stretch.of(table, edges[0], edges[-1])
        return _by_rows(stretch, edges), _by_variables(stretch, edges, False)

    by_rows, by_variables = both(table, edges)
    scale = abs(by_variables).max((1, 2), keepdims=True)
    assert_allclose(by_rows / scale, by_variables / scale, atol=1e-4)
