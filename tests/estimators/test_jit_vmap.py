import jax
import numpy as np
import pytest

import jaxgraph as jg
from tests import data
from tests.cases import CASES, RECIPES

every_case = pytest.mark.parametrize("case", (CASES | RECIPES).values(), ids=CASES | RECIPES)


@pytest.mark.optimised
@every_case
@pytest.mark.thorough(*CASES, "em")
def test_batched_default_fit_equals_the_loop_and_isolates_a_bad_replicate(case):
    replicates = case.replicates(4)
    # A series may have gaps, as may some recipes, so only infinity is a fault there.
    gaps = replicates.ndim == 2 or np.isnan(replicates).any()
    replicates[1].flat[5] = np.inf if gaps else np.nan
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        batch = jax.jit(jax.vmap(case.fit))(replicates)
    assert batch.converged.tolist() == [True, False, True, True]
    assert batch.status[1] == jg.Status.NON_FINITE_INPUT
    assert np.isnan(getattr(batch, case.answer)[1]).all()
    assert "converged=3" in repr(batch)
    for i in (0, 2, 3):
        alone = getattr(case.fit(replicates[i]), case.answer)
        assert np.count_nonzero(alone)
        np.testing.assert_allclose(getattr(batch, case.answer)[i], alone, atol=case.atol)


@every_case
@pytest.mark.thorough("ChangePoints", "SaRa", "MPE", "GraphicalLasso", "TIGER", "THP")
def test_vmap_over_a_setting_and_new_values_do_not_recompile(case, caplog):
    first, second = case.replicates(2)
    name, value = next(iter(case.settings.items()))

    def fit(array, value):
        return case.fit(array, **{**case.settings, name: value})

    batch = jax.vmap(lambda v: fit(first, v))(np.array([value, 1.5 * value, -1], np.float32))
    assert batch.status[2] == jg.Status.INVALID_SETTING
    alone = fit(first, value)
    np.testing.assert_allclose(
        getattr(batch, case.answer)[0], getattr(alone, case.answer), atol=case.atol
    )
    with jax.log_compiles():
        for other in (1.5 * value, np.float32(value), np.array(value), int(value) + 1):
            fit(second, other)
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(first)
        assert "Compiling" in caplog.text


def test_tests_and_intervals_under_vmap_equal_the_loop():
    def infer(array):
        fit = jg.THP().fit(array)
        tests = fit.chi_test(), fit.linear_test([1, -1], "less"), fit.difference_test()
        return (
            tests,
            tests[0].reject(0.1, "by"),
            fit.confidence_interval(0.9),
            fit.positive_definite,
        )

    replicates = CASES["THP"].replicates()
    batch = jax.tree.leaves(jax.jit(jax.vmap(infer))(replicates))
    for i, array in enumerate(replicates):
        for together, alone in zip(batch, jax.tree.leaves(infer(array)), strict=True):
            np.testing.assert_allclose(together[i], alone, atol=1e-3)


def test_a_batched_result_can_be_tested_afterwards():
    replicates = CASES["THP"].replicates()
    batch = jax.vmap(jg.THP().fit)(replicates)
    alone = jg.THP().fit(replicates[2])
    assert (batch.chi_test().reject(0.1, "fdr")[2] == alone.chi_test().reject(0.1, "fdr")).all()
    assert batch.positive_definite.shape == (3,)
    with pytest.raises(TypeError, match="one finished fit"):
        batch.edges()
    assert len(jax.tree.map(lambda x: x[2], batch).edges()) == len(alone.edges())


@pytest.mark.thorough
def test_a_batch_has_its_variables_tests_and_its_changes_as_arrays():
    replicates = CASES["THP"].replicates(2)
    table = jg.THP().fit(replicates[1]).variable_test(19).sort_values("variable")
    batch = jax.vmap(jg.THP().fit)(replicates).variable_test(19)
    np.testing.assert_allclose(batch.statistic[1], table.statistic, atol=0.02)
    series = CASES["ChangePoints"].replicates(2) + data.chain(2, 200, strength=0)
    series[:, 48:52] = np.nan
    fits = [jg.ChangePoints(penalty=30).fit(y) for y in series]
    batch = jax.tree.map(lambda *x: np.stack(x), *fits)
    for size in (2, 5):
        found = batch.locations(size=size)[1], batch.intervals(size=size)[1]
        for fixed, own in zip(found, (fits[1].locations(), fits[1].intervals()), strict=True):
            assert np.array_equal(fixed[:3], own[:size]) and (fixed[3:] == -1).all()


@pytest.mark.quick
def test_traced_faults_set_the_status():
    replicates = CASES["TIGER"].replicates()
    replicates[0, :, 3] = 0.1
    replicates[1, :, 3] = -2 * replicates[1, :, 7]
    status = jax.vmap(jg.TIGER().fit)(replicates).status
    assert status.tolist() == [jg.Status.CONSTANT_COLUMN, jg.Status.DUPLICATE_COLUMNS, 0]


def test_estimators_and_moments_are_pytrees():
    array = CASES["TIGER"].make(0)
    moments = jg.Moments(np.cov(array.T, bias=True), len(array))
    fit = jax.jit(lambda estimator, given: estimator.fit(given))(jg.TIGER(penalty=0.2), moments)
    np.testing.assert_allclose(fit.precision, jg.TIGER(penalty=0.2).fit(array).precision, atol=1e-3)
