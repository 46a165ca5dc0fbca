"""The counter behind `make gpu-check`."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.testing import assert_allclose

from benchmarks.counter import Counts, count
from jaxgraph._core.numerics.factor import cholesky, eigh


def test_work_is_counted_as_often_as_the_cuda_branch_runs_it():
    def turn(matrix):
        doubled = lax.fori_loop(0, 2, lambda _, x: x @ (2 * jnp.eye(40)), matrix)
        return lax.cond(matrix[0, 0] > 10, lambda x: x + 0 * eigh(x)[0], lambda x: x, doubled)

    def grow(matrix):
        return cholesky(lax.while_loop(lambda x: x[0, 0] < 50, turn, matrix))

    def function(matrix):
        return lax.platform_dependent(matrix, cpu=jnp.negative, default=grow)

    answer, counts = count(function, np.eye(40, dtype=np.float32))
    assert_allclose(answer, 8 * np.eye(40))
    assert counts == Counts(3, 6, 6 * 2 * 40**3, 1, 1)
    # A batch runs until its slowest ends, takes both branches, and is one call.
    answers, counts = count(jax.vmap(function), np.float32([np.eye(40), 25 * np.eye(40)]))
    assert_allclose(answers[:, 0, 0], [8, 10])
    assert counts == Counts(3, 6, 12 * 2 * 40**3, 1, 3)
