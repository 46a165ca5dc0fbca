"""An accelerator's methods reach the model that a CPU's do."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxgraph as jg
from benchmarks.tables.same_model import METHODS, compare
from jaxgraph._core.target import as_accelerator
from tests import data
from tests.oracles import constrained, likelihood, nodewise


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("GraphicalLasso", (2, 256, 64)),
        ("CLIME", (6, 256, 64)),
        ("GroupGraphicalLasso", (1, 2, 256, 16)),
    ],
)
@pytest.mark.thorough
def test_single_subjects_eeg_gets_one_model(name, shape, data_folder):
    """Its channels nearly repeat. `make tables ONLY=same_model` takes every file and subject."""
    subjects = np.random.default_rng(0).permutation(np.load(data_folder / "eeg.npz")["X"])
    method, count = METHODS[name], shape[0]
    # In time order, a subject's rows are worth too few for any edge, which would test nothing.
    subjects = np.random.default_rng(1).permutation(subjects, 1)
    sets = subjects[..., : shape[-1]].reshape(-1, *shape[1:])
    found = [compare(method, rows) for rows in sets[:count]]
    # Searches that failed at their first step would agree too, on the empty graph.
    assert sum(min(one.edges) > 0 for one in found) > count / 2
    for one in found:
        assert abs(one.apart) < 0.005 and max(one.violations) < 1.05e-3


def test_pivots_in_lockstep_resume_from_a_start_only_if_it_suits():
    own, other = (likelihood.correlations([data.factor(60, 20, seed)]) for seed in range(2))
    both, solve = np.stack([own, other]), jg.solvers.constrained_l1
    with as_accelerator(True):
        from_each = jax.jit(jax.vmap(lambda s, penalty, start: solve(s, penalty, start=start)))
        blank = jax.eval_shape(jax.vmap(lambda s: solve(s, 0.1).warm), both)
        start = jax.tree.map(lambda x: np.ones(x.shape, x.dtype), blank)
        cold = from_each(both, np.float32([0.11, 0.11]), start)
        warm = from_each(np.stack([own, own]), np.float32([0.1, 0.1]), cold.warm)
    expected = [constrained.highs(own[0], node, 0.1) for node in range(20)]
    for columns in warm.coefficients:
        assert constrained.violation(own, [60], columns, 0.1).max() < 1e-4
        assert_allclose(constrained.objective(columns), expected, rtol=1e-4)
    assert warm.iterations[0] < warm.iterations[1] / 2 < 60


def test_a_hub_outgrows_both_working_sets():
    rows = data.hub(900, 700, 200)
    with as_accelerator(True):
        fit = jg.solvers.sqrt_lasso(likelihood.correlations([rows]), 0.04)
    assert fit.status == 0 and np.count_nonzero(fit.coefficients, -1).max() > 80
    assert nodewise.violation([rows], fit.coefficients, 0.04) < 2e-4
