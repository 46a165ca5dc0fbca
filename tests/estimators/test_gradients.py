import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxgraph as jg
from tests import data
from tests.cases import CASES
from tests.estimators.test_lowering import products

ARRAYS = "precision", "partial_correlation", "strength", "coefficients", "low_rank", "noise"
MATRIX = 0.1 + 0.01 * np.add.outer(range(10), range(10))
SMOOTH = {
    "TIGER": (CASES["TIGER"], {"penalty": 0.2}, {}),
    "TIGER refit": (CASES["TIGER"], {"zeta": 0.5}, {"refit": True, "rule": "or"}),
    "HGSL": (CASES["HGSL"], {"penalty": 0.15}, {}),
    "GraphicalLasso": (
        CASES["GraphicalLasso"],
        {"penalty": MATRIX},
        {"penalize_diagonal": True, "standardize": False},
    ),
    "Group": (CASES["Group"], {"penalty": 0.05, "group_penalty": 0.1}, {"weights": "size"}),
    "Fused": (CASES["Fused"], {"penalty": 0.05, "fusion_penalty": 0.04}, {}),
    "Latent": (CASES["Latent"], {"penalty": 0.1, "rank_penalty": 0.3}, {}),
    "THP": (CASES["THP"], {"penalty": 0.2}, {}),
    "CLIME": (CASES["CLIME"], {"penalty": 0.15}, {}),
    "MPE": (CASES["MPE"], {"penalty": 0.15}, {"max_iter": 10**6}),
    "MatrixGraphs": (
        CASES["MatrixGraphs"],
        {"penalty": 0.5, "group_penalty": 0.5},
        {"concavity": 6},
    ),
}
every_case = pytest.mark.parametrize(("case", "penalties", "fixed"), SMOOTH.values(), ids=SMOOTH)


def loss_of(case, **fixed):
    def loss(array, penalties):
        fit, rng = case.fit(array, **penalties, **fixed), np.random.default_rng(0)
        arrays = [getattr(fit, name) for name in ARRAYS if hasattr(fit, name)]
        return sum((jnp.sin(x) * rng.normal(size=x.shape).astype(x.dtype)).sum() for x in arrays)

    return loss


@every_case
def test_gradients_match_finite_differences(x64, case, penalties, fixed):
    loss = jax.jit(loss_of(case, tol=1e-11, **fixed))
    array, rng = case.make(0), np.random.default_rng(1)
    to_array, to_penalties = jax.grad(loss, (0, 1))(array, penalties)
    direction = 1e-6 * rng.normal(size=array.shape)
    change = (loss(array + direction, penalties) - loss(array - direction, penalties)) / 2
    assert float((to_array * direction).sum()) == pytest.approx(float(change), rel=1e-4, abs=1e-11)
    for name, value in penalties.items():
        step = 1e-6 * value
        up, down = (loss(array, {**penalties, name: value + sign * step}) for sign in (1, -1))
        assert float((to_penalties[name] * step).sum()) == pytest.approx(
            float(up - down) / 2, rel=1e-4, abs=1e-12
        )


@every_case
@pytest.mark.thorough("TIGER refit", "Group", "Latent", "MatrixGraphs", "CLIME")
def test_hessians_match_finite_differences(x64, case, penalties, fixed):
    array, loss = case.make(0), loss_of(case, tol=1e-11, **fixed)
    direction = np.random.default_rng(1).normal(size=array.shape) / 3

    @jax.jit
    def slope_and_hessian(at):
        def moved(at):
            return loss(
                array + at[0] * direction, {k: x * (1 + at[1]) for k, x in penalties.items()}
            )

        return jax.jacfwd(lambda at: (jax.grad(moved)(at),) * 2, has_aux=True)(at)[::-1]

    changes = [slope_and_hessian(x)[0] - slope_and_hessian(-x)[0] for x in 1e-6 * np.eye(2)]
    hessian = slope_and_hessian(np.zeros(2))[1]
    assert abs(hessian).min() > 1e-3
    assert_allclose(hessian, np.array(changes) / 2e-6, rtol=2e-3, atol=1e-4)


@pytest.mark.parametrize(("name", "share"), [("CLIME", 1), ("MPE", 0.9)])
def test_float32_gives_a_constrained_fits_derivative_at_the_default_tolerance(name, share):
    """A column of MPE that is nearly tied may still hold an entry that its optimum lacks."""

    def slopes(**settings):
        def columns(penalty):
            return CASES[name].fit(CASES[name].make(0), penalty=penalty, **settings).coefficients

        return np.asarray(jax.jit(jax.jacfwd(columns))(0.15)).reshape(-1, 10, 10)

    with jax.enable_x64():
        exact = slopes(tol=1e-9, max_iter=10**6)
    assert np.mean(abs(slopes() - exact).max((0, 2)) < 0.02 * abs(exact).max((0, 2))) >= share


@every_case
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_gradients_lower_at_full_precision(case, penalties, fixed, platform):
    gradient = jax.grad(loss_of(case, **fixed), (0, 1))
    found = products(lambda array: gradient(array, penalties), case.replicates(1)[0], platform)
    assert found and all("HIGHEST" in line for line in found)


@pytest.mark.parametrize("name", ["TIGER", "Group", "MatrixGraphs"])
def test_gradients_under_vmap_and_at_a_diagonal_solution(name):
    case, penalties, fixed = SMOOTH[name]
    gradient = jax.jit(jax.grad(loss_of(case, **fixed), (0, 1)))
    replicates = case.replicates(2)
    batch, _ = jax.vmap(gradient, (0, None))(replicates, penalties)
    assert_allclose(batch[1], gradient(replicates[1], penalties)[0], atol=2e-3)
    to_array, to_penalties = gradient(replicates[0], dict.fromkeys(penalties, 50.0))
    assert np.isfinite(to_array).all() and all(value == 0 for value in to_penalties.values())


@pytest.mark.parametrize("name", [name for name in CASES if name not in ("TIGER", "HGSL", "THP")])
def test_no_derivative_is_an_error(name):
    case = CASES[name]  # with no penalty given, so that the likelihood methods tune themselves
    with pytest.raises(TypeError, match="no derivative"):
        jax.eval_shape(
            jax.grad(lambda x: getattr(case.fit(x), case.answer).sum()), case.replicates(1)[0]
        )


@pytest.mark.filterwarnings("ignore::jaxgraph.ConvergenceWarning")
def test_no_derivative_is_silently_wrong():
    array = data.chain(80, 10)

    def total(penalty, **settings):
        return jg.GraphicalLasso(penalty=penalty, **settings).fit(array).precision.sum()

    assert np.isnan(jax.grad(total)(0.1, max_iter=3)) and np.isfinite(jax.grad(total)(0.1))
    assert jax.jvp(total, (0.1,), (1.0,))[1] == pytest.approx(float(jax.grad(total)(0.1)), rel=1e-3)
    assert np.isnan(jax.grad(jax.grad(total))(0.1, max_iter=3))


def test_a_failed_replicate_spoils_the_gradient_only_if_it_is_used():
    def loss(penalty, used):
        def fit(rows, most):
            return jg.GraphicalLasso(penalty=penalty, max_iter=most).fit(rows).precision

        each = jax.vmap(fit)(CASES["GraphicalLasso"].replicates(2), jnp.array([1, 500]))
        return jnp.where(used, (each**2).sum((1, 2)), 0).sum()

    slope = jax.jit(jax.grad(loss))
    assert slope(0.1, np.array([False, True])) < 0 and np.isnan(slope(0.1, np.array([True, True])))


def test_thps_tests_have_no_derivative():
    with pytest.raises(TypeError, match="no derivative for a test"):
        slope = jax.grad(lambda x: jg.THP().fit(x).chi_test().statistic.sum())
        jax.eval_shape(slope, CASES["THP"].replicates(1)[0])


@pytest.mark.parametrize("adjacent", [True, False])
@pytest.mark.thorough
def test_a_solvers_derivative_keeps_ties_and_units(x64, adjacent):
    scale = np.linspace(0.1, 3, 6)
    covariance = np.array([np.cov((data.chain(50, 6, seed) * scale).T) for seed in range(4)])
    off = (1 - np.eye(6)) * np.outer(scale, scale)

    @jax.jit
    def loss(x):
        penalty = jg.solvers.FusedPenalty(sparsity=0.1 * off, fusion=x * off, adjacent=adjacent)
        matrices = covariance + x * np.eye(6)
        fused = jg.solvers.penalized_likelihood(matrices, penalty, tol=1e-11).precision
        slopes = jg.solvers.sqrt_lasso(matrices, 5 * x, tol=1e-11).coefficients
        return jnp.sin(fused * off).sum() + jnp.sin(slopes).sum()

    change = (loss(0.05 + 1e-6) - loss(0.05 - 1e-6)) / 2e-6
    assert float(jax.grad(loss)(0.05)) == pytest.approx(float(change), rel=1e-4)


def test_memory_does_not_grow_with_the_iterations():
    def workspace(max_iter):
        gradient = jax.jit(jax.grad(loss_of(CASES["GraphicalLasso"], max_iter=max_iter)))
        return (
            gradient.lower(data.chain(80, 10), {"penalty": 0.1})
            .compile()
            .memory_analysis()
            .temp_size_in_bytes
        )

    assert workspace(100_000) == workspace(10)


def test_tune_finds_the_best_penalty_and_a_matrix_does_better():
    training, validation = data.chain(40, 10), data.chain(400, 10, 1)
    one = jg.select.tune(jg.GraphicalLasso(penalty=0.4), training, validation, steps=60)
    grid = jg.select.path(jg.GraphicalLasso(), training, values=np.geomspace(0.01, 0.4, 20))
    assert (
        one.fit.log_likelihood(validation)
        > max(fit.log_likelihood(validation) for fit in grid) - 2e-3
    )
    start = jg.GraphicalLasso(penalty=np.full((10, 10), one.estimator.penalty))
    many = jg.select.tune(start, training, validation, optimizer=optax.adam(0.2), steps=30)
    assert many.losses.min() < one.losses.min() - 0.05


@pytest.mark.parametrize("optimizer", [optax.lbfgs(), optax.adamw(0.2)], ids=["lbfgs", "adamw"])
def test_tune_learns_a_matrix_with_zeros_by_any_optimizer(optimizer):
    training, validation = data.chain(40, 10), data.chain(400, 10, 1)
    start = 0.4 * (1 - np.eye(10))
    start[0, 1] = start[1, 0] = 0
    tuned = jg.select.tune(
        jg.GraphicalLasso(penalty=start), training, validation, optimizer=optimizer, steps=15
    )
    assert ((tuned.estimator.penalty == 0) == (start == 0)).all()
    assert tuned.losses.min() < tuned.losses[0] - 0.5
    assert abs(tuned.fit.log_likelihood(validation) + tuned.losses.min()) < 1e-3


def test_a_whole_estimator_has_a_gradient():
    rows = CASES["GraphicalLasso"].make(0)

    def loss(estimator):
        return estimator.fit(rows).partial_correlation.sum()

    whole = jax.grad(loss)(jg.GraphicalLasso(penalty=0.2))
    alone = jax.grad(lambda penalty: loss(jg.GraphicalLasso(penalty=penalty)))(0.2)
    assert alone < -1 and whole.max_iter == 0
    assert float(whole.penalty) == pytest.approx(float(alone), rel=1e-4)
