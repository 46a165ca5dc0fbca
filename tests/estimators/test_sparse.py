"""`sparse=True`: against the optimality conditions in NumPy, and against the dense fits."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.datasets import load_breast_cancer

import jaxgraph as jg
from jaxgraph._core.launch import devices
from jaxgraph.inference import common_network
from jaxgraph.inference.multiplicity import q_values_among
from tests import data
from tests.oracles import nodewise

ROWS = data.factor(60, 301)
GROUPS = data.chains((90, 60), 151)


def as_matrices(fit):
    values = np.asarray(fit.coefficients)
    p = values.shape[-2]
    matrices = np.zeros((*values.shape[:-1], p))
    np.add.at(matrices, (..., np.arange(p)[:, None], np.asarray(fit.neighbours)), values)
    return matrices


def assert_same_tables(sparse, dense, rtol=2e-3):
    keys = [name for name in ("source", "target", "group") if name in dense]
    assert len(dense) > 20
    pd.testing.assert_frame_equal(
        *(table.sort_values(keys, ignore_index=True) for table in (sparse, dense)),
        rtol=rtol,
        atol=1e-12 if "q_value" in dense else 1e-4,
    )


@pytest.mark.parametrize("settings", [{}, {"rule": "or", "refit": True}], ids=["default", "or"])
def test_tiger_is_optimal_and_equals_the_dense_fit(settings):
    table = pd.DataFrame(ROWS * np.geomspace(0.5, 2, 301)).add_prefix("g")
    sparse = jg.TIGER(sparse=True, capacity=31, **settings).fit(table)
    with jax.enable_x64():
        dense = jax.device_get(jg.TIGER(tol=1e-9, **settings).fit(table))
    violation = nodewise.violation([ROWS], as_matrices(sparse), sparse.penalty)
    assert violation < 1e-4 and abs(violation - sparse.residual) < 5e-6
    assert_allclose(as_matrices(sparse), dense.coefficients, atol=1e-3)
    # A refit gives full weight to a predictor that is tied for entering.
    untied = ((as_matrices(sparse) != 0) == (dense.coefficients != 0)).all(1)
    assert untied.sum() >= 298
    both = (x[untied][:, untied] for x in (sparse.to_scipy().toarray(), dense.precision))
    assert_allclose(*both, rtol=2e-3, atol=2e-3)
    assert_allclose(sparse.hubs(3).degree, dense.hubs(3).degree, atol=1)
    assert list(sparse.to_networkx()) == list(table)
    assert pickle.loads(pickle.dumps(sparse)).edges().equals(sparse.edges())
    assert f"p=301, edges={len(sparse.edges())}," in repr(sparse)


def heavy_tailed(rows):
    return rows / np.sqrt(np.random.default_rng(0).chisquare(5, (len(rows), 1)))


@pytest.mark.parametrize(
    ("settings", "given", "arguments"),
    [
        ({}, list(map(heavy_tailed, GROUPS)), {}),
        ({"robust": False, "refit": False, "correction": "support"}, GROUPS, {}),
        (
            {"correction": "by", "finite_sample": False},
            [rows[:, :40] for rows in GROUPS],
            {"subjects": [np.arange(90) % 45, np.arange(60) // 2]},
        ),
    ],
    ids=["heavy tails", "the paper's", "subjects"],
)
def test_thp_equals_the_dense_fit_in_every_column(x64, settings, given, arguments):
    sparse = jg.THP(sparse=True, capacity=24, tol=1e-9, **settings).fit(given, **arguments)
    dense = jg.THP(tol=1e-9, **settings).fit(given, **arguments)
    assert_same_tables(sparse.edges(), dense.edges(), rtol=1e-5)
    assert_allclose([x.toarray() for x in sparse.to_scipy()], dense.precision, atol=1e-6)


def test_the_difference_test_equals_the_dense_one(monkeypatch, own_programs):
    monkeypatch.setattr(common_network, "SELECTION_TOL", 1e-5)  # so that both choose alike
    groups = [pd.DataFrame(rows[:, :40]).add_prefix("g") for rows in GROUPS]
    groups[1][["g3", "g20"]] *= -1
    for subjects in None, [np.arange(90) // 2, np.arange(60) // 2 + 25]:
        sparse, dense = (
            jg.THP(sparse=kind).fit(groups, subjects=subjects).difference_test()
            for kind in (True, False)
        )
        assert_same_tables(sparse.edges(0.05, "none"), dense.edges(0.05, "none"), rtol=0.02)
        assert len(sparse.edges()) == len(dense.edges()) >= 2


def test_a_difference_test_says_when_its_lists_are_full():
    groups = [rows[:, :40] for rows in GROUPS]
    test = jg.THP(sparse=True, capacity=12).fit(groups).difference_test()
    with pytest.warns(jg.InputWarning, match="Raise capacity"):
        test.edges(0.9, "none")
    with pytest.raises(ValueError, match="THP fit of at least two groups"):
        jg.TIGER(sparse=True).fit(groups[0]).difference_test()


@pytest.mark.thorough
def test_thp_on_the_two_lineages(data_folder):
    study = np.load(data_folder / "all_leukaemia.npz")
    sparse, dense = (
        jg.THP(sparse=kind).fit(study["X"][:, :1100], groups=study["lineage"]).edges()
        for kind in (True, False)
    )
    assert_same_tables(sparse, dense, rtol=0.02)


@pytest.mark.parametrize("p", [1, 2])
def test_the_fewest_variables(p):
    groups = [rows[:, :p] for rows in GROUPS]
    for estimator, given in ((jg.TIGER, groups[0]), (jg.THP, groups)):
        found = estimator(sparse=True).fit(given).edges()
        assert len(found.drop_duplicates(["source", "target"])) == p - 1


def test_a_given_capacity_sets_the_status_and_the_default_grows():
    rows = data.hub(2000, 170, 150)
    with pytest.warns(jg.ConvergenceWarning, match="Raise capacity"):
        cramped = jg.TIGER(sparse=True, capacity=127, penalty=0.01).fit(rows)
    assert cramped.status == jg.Status.CAPACITY_EXCEEDED and cramped.residual > 1e-3
    fit = jg.TIGER(sparse=True, penalty=0.01).fit(rows)
    assert np.count_nonzero(fit.coefficients[0]) >= 150
    assert nodewise.violation([rows], as_matrices(fit), 0.01) < 1e-4


def test_too_many_discoveries_for_the_capacity_set_the_status():
    estimator = jg.THP(sparse=True, capacity=24, correction="none", alpha=0.5)
    with pytest.warns(jg.ConvergenceWarning, match="CAPACITY_EXCEEDED"):
        assert estimator.fit(GROUPS).residual < 1e-4


def test_q_values_from_the_least_count_every_test():
    from scipy.stats import false_discovery_control

    p_values = np.sort(np.random.default_rng(0).random(2000) ** 3)
    expected = false_discovery_control(p_values)
    least = p_values[expected <= 0.05]
    assert_allclose(q_values_among(least, least, 2000, "fdr"), expected[: len(least)])


@pytest.mark.parametrize("estimator", [jg.TIGER, jg.THP])
def test_no_array_has_two_long_axes(estimator):
    p = 300_007
    shape = jax.ShapeDtypeStruct((50, p), np.float32)
    for platform in ("cpu", "cuda"):
        program = jax.export.export(jax.jit(estimator(sparse=True).fit), platforms=[platform])
        lines = program(shape).mlir_module().splitlines()
        assert any(f"x{p}x" in line for line in lines)
        assert not any(f"{p}x{p}" in line for line in lines)
        assert all("HIGHEST" in line for line in lines if "stablehlo.dot_general" in line)


@pytest.mark.parametrize("estimator", [jg.TIGER, jg.THP])
def test_batched_equals_the_loop_and_isolates_faults(estimator, caplog):
    replicates = np.stack([data.chain(80, 40, seed) for seed in range(4)]).astype(np.float32)
    replicates[1, 0, 0] = np.nan
    replicates[2, :, 3] = -2 * replicates[2, :, 30]
    batch = jax.jit(jax.vmap(estimator(sparse=True).fit))(replicates)
    assert batch.status.tolist() == [0, jg.Status.NON_FINITE_INPUT, jg.Status.DUPLICATE_COLUMNS, 0]
    assert np.isnan(batch.coefficients[1:3]).all()
    alone = estimator(sparse=True).fit(replicates[3])
    assert_same_tables(jax.tree.map(lambda x: x[3], batch).edges(), alone.edges())
    with jax.log_compiles():
        estimator(sparse=True, penalty=0.3, tol=1e-3, refit=True).fit(replicates[0])
    assert "Compiling" not in caplog.text
    with pytest.raises(jg.InputError, match=r"3 and 30.*Drop \[30\]"):
        estimator(sparse=True).fit(replicates[2])


def test_what_needs_dense_arrays_is_refused_in_plain_words(monkeypatch):
    rows, estimator = data.chain(80, 40).astype(np.float32), jg.TIGER(sparse=True)
    first, second = jg.select.path(estimator, rows, values=[0.5, 0.2])
    assert len(first.edges()) < len(second.edges())
    with pytest.raises(AttributeError, match="to_scipy"):
        _ = first.precision
    with pytest.raises(ValueError, match="sparse=True"):
        jg.select.cross_validate(estimator, rows)
    with pytest.raises(ValueError, match="normal_scores"):
        jg.TIGER(sparse=True, correlation="kendall")
    with pytest.raises(jg.InputError, match="Moments has none"):
        estimator.fit(jg.transforms.moments(rows))
    with pytest.raises(TypeError, match="a sparse fit"):
        jax.grad(lambda x: estimator.fit(x).coefficients.sum())(rows)
    monkeypatch.setattr(devices, "memory", lambda: 1e9)
    with pytest.raises(jg.InputError, match="sparse=True"):
        jg.TIGER().fit(data.chain(5, 20_000))


def test_nearly_collinear_columns_converge_and_warn_as_in_the_dense_fit():
    table = load_breast_cancer(as_frame=True).frame
    with pytest.warns(jg.InputWarning, match="beyond ±1") as caught:
        for sparse in False, True:
            assert jg.THP(robust=False, sparse=sparse).fit(table, groups="target").converged
    dense, sparse = (str(x.message) for x in caught if "beyond ±1" in str(x.message))
    assert dense == sparse


@pytest.mark.quick
def test_dense_results_export_to_scipy():
    rows = data.chain(80, 40)
    one, many = jg.TIGER().fit(rows), jg.THP().fit(np.stack(data.chains((80, 80), 10)))
    assert (one.to_scipy().toarray() == one.precision).all()
    assert one.to_scipy().nnz == np.count_nonzero(one.precision)
    assert (np.array([x.toarray() for x in many.to_scipy()]) == many.precision).all()
