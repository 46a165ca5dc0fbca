"""Seeded awkward data: every fit raises InputError, or ends with a verdict that is true."""

import jax
import numpy as np
import pytest

import jaxgraph as jg
from tests.cases import CASES

pytestmark = pytest.mark.optimised

DAMAGE = [
    lambda x, rng: x,
    lambda x, rng: x * 10.0 ** rng.integers(-12, 12, x.shape[-1]),
    lambda x, rng: x * 10.0 ** rng.choice([-30, 30]),
    lambda x, rng: x.round(),
    lambda x, rng: x * (rng.random(x.shape) < 0.3),
    lambda x, rng: x[..., :1] + 10.0 ** rng.integers(-5, -1) * x,
    lambda x, rng: x - x.mean(-1, keepdims=True),
    lambda x, rng: x / rng.normal(size=x.shape) ** 3,
    lambda x, rng: 0 * x,
]
SHAPES = {1: [(3,), (40,)], 2: [(3, 5), (30, 3)], 3: [(1, 30, 3), (3, 4, 6)], 4: [(2, 3, 2, 6)]}


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.thorough(
    "ChangePoints", "SaRa", "CASE", "CLIME", "GraphicalLasso", "Latent", "TIGER", "THP", "HGSL"
)
def test_no_crash_and_no_false_claim(case):
    rng, converged = np.random.default_rng(0), 0
    for shape in SHAPES[case.make(0).ndim]:
        for damage in DAMAGE * 2:
            try:
                fit = case.fit(damage(rng.normal(size=shape), rng))
            except jg.InputError:
                continue
            if fit.converged:
                converged += 1
                assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(fit))
                assert np.isfinite(getattr(fit, "partial_correlation", 0)).all()
    assert converged >= 4
