"""Each engine has one method for a CPU and another for accelerators. Both must be right."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxgraph as jg
from jaxgraph._core import kernel
from jaxgraph._core.blocks import count_by_rows
from jaxgraph._core.kernel import as_one_kernel, finish_reads, repeat
from jaxgraph._core.launch import devices
from jaxgraph._core.numerics.coordinates import WorkingSet
from jaxgraph._core.target import Target, as_accelerator, target
from jaxgraph._core.types import Route
from jaxgraph.solvers.constrained.constrained_l1 import solve_columns
from jaxgraph.solvers.likelihood.approximate import Approximation, solve_approximately
from jaxgraph.solvers.likelihood.penalized_likelihood import minimize
from jaxgraph.solvers.likelihood.problem import Limits
from tests import data
from tests.cases import CASES
from tests.oracles import constrained, likelihood, nodewise

pytestmark = pytest.mark.optimised

GROUPS = [nodewise.scores(data.factor(n, 40, seed)) for seed, n in enumerate((60, 90))]
WIDER = [nodewise.scores(data.factor(n, 50, seed)) for seed, n in enumerate((60, 90))]
FITS = {
    "lasso": lambda: jg.GraphicalLasso(penalty=0.1).fit(GROUPS[0]),
    "self-tuned": lambda: jg.GraphicalLasso().fit(nodewise.scores(data.chain(300, 12))),
    "group": lambda: jg.GroupGraphicalLasso(penalty=0.05, group_penalty=0.1).fit(GROUPS),
    "fused": lambda: jg.FusedGraphicalLasso(penalty=0.1, fusion_penalty=0.05).fit(GROUPS),
    "TIGER": lambda: jg.TIGER(zeta=math.sqrt(2) / math.pi).fit(
        nodewise.scores(data.hub(400, 500, 90))
    ),
    "THP": lambda: jg.THP(correction="none", alpha=0.999, robust=False).fit(GROUPS),
    "em": lambda: jg.TIGER(missing="em").fit(data.with_gaps(GROUPS[0], 0.1)),
    "subjects": lambda: jg.THP(refit=False).fit(GROUPS[0], subjects=np.arange(len(GROUPS[0])) % 25),
    "sparse": lambda: jg.THP(sparse=True, refit=False, capacity=30).fit(GROUPS),
    "CLIME": lambda: jg.CLIME(penalty=0.2).fit(GROUPS[1]),
    "MPE": lambda: jg.MPE(penalty=0.2).fit(WIDER),
}


def matrices(fit):
    return [x.toarray() for x in fit.to_scipy()] if fit.groups else fit.to_scipy().toarray()


@pytest.mark.thorough
def test_the_methods_for_accelerators_give_the_same_answers(monkeypatch):
    series = CASES["ChangePoints"].make(0)
    segmenters = jg.ChangePoints(), jg.ChangePoints(penalty=3, min_length=3)
    levels = [estimator.fit(series).mean for estimator in segmenters]
    expected = {name: fit() for name, fit in FITS.items()}

    def no_kernel(function):
        pytest.fail("An accelerator has no scalar kernels.")

    monkeypatch.setattr(kernel, "small_call", no_kernel)
    with as_accelerator(True):
        assert_allclose([estimator.fit(series).mean for estimator in segmenters], levels, atol=1e-4)
        found = {name: fit() for name, fit in FITS.items()}
    for name, dense in found.items():
        sparse = expected[name]
        assert dense.converged and len(dense.edges()), name
        if name in ("CLIME", "MPE"):  # they certify the objective, whose minimum can be flat
            shape = -1, *dense.precision.shape[-2:]
            norms = [constrained.objective(x.coefficients.reshape(shape)) for x in (dense, sparse)]
            assert_allclose(*norms, rtol=2e-3)
        else:
            assert_allclose(*map(matrices, (dense, sparse)), atol=0.02, rtol=0.01, err_msg=name)


@pytest.mark.quick
def test_loops_are_compiled_whole_without_changing_their_answer():
    def shuffle(order):
        def draw(done, state):
            return kernel.draw(*state, done, len(order))[1:]

        return kernel.repeat(len(order), draw, (order, jnp.uint32(1)))[0]

    order = jnp.arange(5000, dtype=jnp.uint32)
    whole = jax.jit(lambda order: kernel.as_one_kernel(lambda: shuffle(order)))
    assert "xla_cpu_small_call" in whole.lower(order).as_text()
    shuffled = np.asarray(whole(order))
    assert (shuffled == jax.jit(shuffle)(order)).all() and (np.sort(shuffled) == order).all()
    assert abs(np.corrcoef(shuffled, order)[0, 1]) < 0.05


@pytest.mark.parametrize("p", [1, 32, 33, 100])
def test_a_working_set_lists_exactly_what_is_wanted(p):
    listing = jax.jit(WorkingSet.of)
    for share in (0, 0.3, 1):
        wanted = np.random.default_rng(p).random(p) < share
        members, size = listing(wanted)
        assert members[:size].tolist() == np.flatnonzero(wanted).tolist()


@jax.jit
def by_sweeps_alone(correlation, penalty, start=None):
    limits = Limits(1e-3, 2e-4, 500)
    return minimize(correlation, penalty, None, start, limits, route=Route(quick=True))


def lasso(level, p):
    return jg.solvers.SparseGroupPenalty(sparsity=level * (1 - jnp.eye(p)))


def test_a_dominant_factor_costs_few_sweeps_from_any_start():
    correlation = likelihood.correlations([data.factor(100, 150)])
    start = None
    for level in (0.6, 0.05, 0.3):
        fit = by_sweeps_alone(correlation, lasso(level, 150), start)
        assert likelihood.violation(correlation, fit.precision, level) < 1e-3
        assert fit.iterations <= 60
        start = fit.precision


def test_a_penalty_on_the_diagonal_needs_no_other_method():
    correlation = likelihood.correlations(GROUPS[:1])
    fit = by_sweeps_alone(correlation, jg.solvers.SparseGroupPenalty(sparsity=jnp.float32(0.2)))
    assert likelihood.violation(correlation + 0.2 * np.eye(40), fit.precision, 0.2) < 1e-3


def test_dual_ascent_takes_over_where_sweeps_are_slow():
    rows = nodewise.scores(np.random.default_rng(0).normal(size=(70, 60)).cumsum(1))
    correlation = likelihood.correlations([rows])
    assert by_sweeps_alone(correlation, lasso(0.0, 60)).status == jg.Status.MAX_ITER
    fit = jg.GraphicalLasso(penalty=0).fit(rows)
    assert likelihood.violation(correlation, fit.precision, 0) < 1.5e-3


def test_sweeps_end_on_a_problem_that_overflows():
    correlation = 1.9 * np.eye(40)[None] - 0.9
    assert by_sweeps_alone(correlation, lasso(0.1, 40)).status != 0


def test_an_approximate_solve_has_the_loss_of_the_exact_answer():
    correlation = likelihood.correlations([data.factor(100, 150)])
    exact = np.asarray(by_sweeps_alone(correlation, lasso(0.3, 150)).precision[0], float)
    given = jnp.asarray(correlation)
    rough = jax.jit(solve_approximately)(
        given, lasso(0.3, 150), jnp.ones(1), Approximation.empty(given), route=Route()
    )
    expected = np.sum(correlation[0] * exact) - np.linalg.slogdet(exact)[1]
    assert rough.solved and float(rough.losses(given)[0]) == pytest.approx(expected, abs=0.05)


@pytest.mark.parametrize("kind", ["group", "fused"])
@pytest.mark.thorough("group")
def test_many_groups_of_many_variables(kind):
    """Sums of this size are handed to libraries, which a kernel must not contain."""
    groups = [nodewise.scores(data.chain(80, 700, seed)) for seed in range(6)]
    if kind == "group":
        fit = jg.GroupGraphicalLasso(penalty=0.2, group_penalty=0.4).fit(groups)
        assert likelihood.violation(likelihood.correlations(groups), fit.precision, 0.2, 0.4) < 1e-3
    else:
        fit = jg.FusedGraphicalLasso(penalty=0.4, fusion_penalty=0.1).fit(groups)
    assert fit.converged and fit.iterations < 60 and len(fit.edges())


def near_twins(n, p, seed=0):
    """A dominant factor, and columns in pairs that correlate above 0.98."""
    rows = np.repeat(data.factor(n, p // 2, seed), 2, 1)
    return rows + 0.1 * np.random.default_rng(seed + 50).normal(size=rows.shape)


@pytest.mark.parametrize("k", [1, 2, 5])
@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.thorough("False-1", "True-2")
def test_square_root_lassos_with_long_rows(k, x64):
    groups = [near_twins(60, 400, seed) for seed in range(k)]
    penalty, tol = 0.3 * np.sqrt(k), 1e-8 if x64 else 1e-4
    with jax.enable_x64(x64):
        fit = jg.solvers.sqrt_lasso(likelihood.correlations(groups), penalty, tol=tol)
        assert fit.status == 0
        assert nodewise.violation(groups, fit.coefficients, penalty) < 2 * tol


def test_the_simplex_alone_solves_a_dominant_factor():
    rows = data.factor(200, 80)
    correlation = likelihood.correlations([rows])
    fit = jax.jit(
        lambda s: solve_columns(s, 0.08, tol=5e-4, max_iter=3000, route=Route(quick=True))
    )(correlation)
    assert fit.status == 0
    assert constrained.violation(correlation, [200], fit.coefficients, 0.08).max() < 1e-3
    expected = [constrained.highs(correlation[0], node, 0.08) for node in range(0, 80, 9)]
    assert_allclose(constrained.objective(fit.coefficients)[::9], expected, rtol=2e-4)


@pytest.mark.thorough
def test_columns_too_dense_for_the_simplex_are_finished():
    rows = data.chain(260, 190, strength=0.2)
    fit = jg.CLIME(penalty=0.02).fit(rows)
    assert np.count_nonzero(fit.coefficients, 1).max() > 160
    correlation = np.corrcoef(rows.T)[None]
    assert constrained.violation(correlation, [260], fit.coefficients, 0.02).max() < 2e-3


@pytest.mark.parametrize("length", [5, 64, 97, 1001])
def test_a_kernel_finds_the_largest_value_in_any_window(length):
    @jax.jit
    def find(x):
        return as_one_kernel(lambda: (kernel.largest(x), kernel.place_of_largest(x)))

    for place in range(length):
        values = np.where(np.arange(length) == place, 3, 1).astype(np.float32)
        assert [float(x) for x in find(values)] == [3, place]


def test_a_count_by_rows_takes_each_entry_once():
    matrix = np.random.default_rng(0).normal(size=(2, 700, 700)).astype(np.float32)

    def above_diagonal(rows, places):
        return (rows > 1) & (places[:, None] < jnp.arange(700))

    with target(Target.OWN_CPU):
        count = jax.jit(lambda x: count_by_rows(above_diagonal, x))(matrix)
    assert count == np.triu(matrix > 1, 1).sum()


def test_a_kernel_links_with_a_wide_output_and_survives_an_unused_input():
    def program(x, unused):
        def body(_, y):
            return finish_reads(lambda: jnp.sin(y) + 0 * unused)

        return as_one_kernel(lambda: repeat(2, body, x))

    x = np.linspace(0, 1, 500_000, dtype=np.float32)
    assert_allclose(jax.jit(program)(x, 3), np.sin(np.sin(x)), atol=1e-6)


@pytest.mark.parametrize(
    ("method", "shape"), [(jg.TIGER(), (60, 199)), (jg.MPE(penalty=0.4), (2, 150, 199))]
)
def test_threads_give_the_answer_of_one(method, shape, monkeypatch):
    rows = data.chain(math.prod(shape[:-1]), shape[-1]).reshape(shape)
    fits = []
    for cores in (1, 3):
        monkeypatch.setattr(devices, "cores", lambda cores=cores: cores)
        fits.append(method.fit(rows))
    assert fits[1].converged and fits[1].adjacency.any()
    assert_allclose(fits[1].coefficients, fits[0].coefficients, atol=2e-2)


def test_threads_keep_the_callers_float64(x64, monkeypatch):
    monkeypatch.setattr(devices, "cores", lambda: 2)
    fit = jg.TIGER(tol=1e-9).fit(data.chain(60, 128))
    assert fit.converged and fit.coefficients.dtype == np.float64
