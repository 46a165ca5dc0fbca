import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxgraph as jg
from tests import data
from tests.oracles import nodewise

pytestmark = pytest.mark.optimised


@pytest.mark.quick
def test_tiger_agrees_with_cvxpy():
    array = data.chain(50, 70)
    fit = jg.TIGER(zeta=data.PAPER_ZETA).fit(array)
    assert fit.penalty == pytest.approx(np.sqrt(np.log(70) / 50))
    for node in (0, 33, 69):
        expected = nodewise.solve_node([array], node, float(fit.penalty))
        assert_allclose(fit.coefficients[node], expected[0], atol=1e-3)


def test_unequal_sizes_and_noise_agree_with_cvxpy():
    groups = [*data.chains((40, 90, 300), 40), data.chain(60, 40, 7, 1.0)]
    fit = jg.THP().fit(groups)
    assert nodewise.violation(groups, fit.coefficients, fit.penalty) < 2e-4
    for node in (0, 5):
        expected = nodewise.solve_node(groups, node, float(fit.penalty))
        assert_allclose(fit.coefficients[:, node], expected, atol=2e-3)


@pytest.mark.parametrize(
    ("array", "penalty", "degree"),
    [
        (data.hub(1500, 520, 150), 0.04, 150),  # passes through every stage
        (data.hub(1500, 520, 40), None, 40),
        (data.collinear(300, 100), None, 17),
    ],
    ids=["hub150", "hub40", "collinear"],
)
def test_hard_problems_reach_the_optimum(array, penalty, degree):
    fit = jg.TIGER(penalty=penalty).fit(array)
    assert np.count_nonzero(fit.coefficients, axis=1).max() >= degree
    recomputed = nodewise.violation([array], fit.coefficients, fit.penalty)
    assert recomputed < 2e-4
    assert fit.residual == pytest.approx(recomputed, abs=5e-5)


@pytest.mark.parametrize(
    ("name", "both", "either"),
    [
        ("arabidopsis_isoprenoid", 117, 190),
        ("bdgraph_gene_expression", 194, 415),
        ("tcga_brca_microarray", 975, 1696),
    ],
)
def test_edge_counts_on_real_data(read_csv, name, both, either):
    frame = read_csv(name).select_dtypes("number")
    for rule, count in [("and", both), ("or", either)]:
        fit = jg.TIGER(zeta=data.PAPER_ZETA, rule=rule).fit(frame)
        assert abs(len(fit.edges()) - count) <= 2
        assert nodewise.violation([frame.to_numpy()], fit.coefficients, fit.penalty) < 2e-4


@pytest.mark.parametrize("rule", ["and", "or"])
def test_the_precision_follows_from_the_regressions(rule):
    array = data.chain(80, 10) * np.logspace(-1, 1, 10)
    fit = jg.TIGER(zeta=data.PAPER_ZETA, rule=rule).fit(array)
    scores, rows = nodewise.scores(array), np.asarray(fit.coefficients, float)
    rows = (np.eye(10) - rows) / (scores - scores @ rows.T).var(0)[:, None]
    rows /= np.outer(array.std(0), array.std(0))
    smaller = np.where(abs(rows) < abs(rows.T), rows, rows.T)
    assert_allclose(fit.precision, smaller if rule == "and" else (rows + rows.T) / 2, rtol=1e-4)
    assert (fit.precision == fit.precision.T).all()
    assert fit.positive_definite == (np.linalg.eigvalsh(fit.precision)[0] > 0)


@pytest.mark.parametrize("degree", [5, 45])
def test_the_refit_is_least_squares(degree):
    array = nodewise.scores(data.hub(600, 80, degree))
    start = jg.TIGER().fit(array).coefficients[None]
    refit = jg.solvers.least_squares(np.corrcoef(array.T)[None], start, np.array([600.0]))
    assert refit.refitted.all()
    assert_allclose(
        refit.coefficients[0], nodewise.refit(array, np.asarray(start[0] != 0)), atol=1e-4
    )


def test_a_support_too_large_keeps_its_coefficients():
    start = 0.01 * (1 - np.eye(8, dtype=np.float32))[None]
    refit = jg.solvers.least_squares(np.corrcoef(data.chain(8, 8).T)[None], start, np.array([8.0]))
    assert not refit.refitted.any() and (refit.coefficients == start).all()


def test_float64_reaches_a_tight_tolerance(x64):
    array = data.chain(60, 40)
    fit = jg.TIGER(tol=1e-11).fit(array)
    assert fit.precision.dtype == np.float64
    assert nodewise.violation([array], fit.coefficients, fit.penalty) < 2e-11
    assert jg.THP().fit([array, array[:30]]).chi_test().p_value.dtype == np.float64
    assert jg.THP().fit([array.astype(np.float32)]).precision.dtype == np.float32


def test_collinearity_beyond_float32_is_reported_and_float64_solves_it():
    array = data.chain(60, 40, 7, 1.13)
    with pytest.warns(jg.ConvergenceWarning, match="float64"):
        jg.TIGER().fit(array)
    with jax.enable_x64():
        assert jg.TIGER(max_iter=200_000).fit(array).converged


def test_the_iteration_limit_is_kept_and_reported():
    array = data.chain(80, 40)
    with pytest.warns(jg.ConvergenceWarning, match="max_iter") as caught:
        fit = jg.TIGER(max_iter=2).fit(array)
    assert caught[0].filename == __file__
    assert (fit.status, fit.iterations, fit.converged) == (jg.Status.MAX_ITER, 2, False)
    assert fit.residual == pytest.approx(
        nodewise.violation([array], fit.coefficients, fit.penalty), 1e-3
    )


def test_an_exact_fit_is_never_called_converged():
    with pytest.warns(jg.ConvergenceWarning, match="Raise the penalty"):
        fit = jg.TIGER(penalty=0.02).fit(data.chain(10, 120))
    assert fit.status == jg.Status.EXACT_FIT


def test_hgsl_agrees_with_cvxpy_and_predicts_in_the_datas_units():
    rng = np.random.default_rng(0)
    designs = [5 + rng.normal(size=(n, 50)) * rng.uniform(0.5, 2, 50) for n in (60, 120)]
    responses = [
        7 + 2 * x[:, 0] - 3 * x[:, 1] + noise * rng.normal(size=len(x))
        for x, noise in zip(designs, (0.3, 3), strict=True)
    ]
    fit = jg.HGSL().fit(designs, responses)
    joined = [np.column_stack(pair) for pair in zip(designs, responses, strict=True)]
    expected = nodewise.solve_node(joined, 50, float(fit.penalty))[:, :50]
    for t, (x, y) in enumerate(zip(designs, responses, strict=True)):
        assert_allclose(fit.coefficients[t] * x.std(0) / y.std(), expected[t], atol=1e-3)
        predicted = fit.predict(designs)[t]
        assert_allclose(predicted, x @ fit.coefficients[t] + fit.intercept[t], atol=1e-4)
        assert np.sqrt(np.mean((y - predicted) ** 2)) == pytest.approx(
            float(fit.noise[t]), rel=1e-3
        )
    assert_allclose(jg.HGSL(refit=True).fit(designs, responses).noise, (0.3, 3), rtol=0.2)


def test_hgsl_matches_groups_and_columns_by_name():
    frames = {
        t: pd.DataFrame(x, columns=list("abcde"))
        for t, x in zip("uv", data.chains((60, 70), 5), strict=True)
    }
    responses = {t: frames[t].pop("a") for t in "vu"}
    fit = jg.HGSL().fit(frames, responses)
    shuffled = {t: frames[t].iloc[:, ::-1] for t in "vu"}
    assert_allclose(fit.predict(shuffled)["v"], fit.predict(frames)["v"], atol=1e-6)
    with pytest.raises(jg.InputError, match="60 rows but its response has 70"):
        jg.HGSL().fit(frames, list(responses.values()))
