"""The papers' simulations. Each takes a JAX key first, and works under `jit` and `vmap`."""

from jaxgraph.simulate._draws import gaussian, ising, lagged_series, laplace, matrix_normal
from jaxgraph.simulate._models import matrix_model, mpe_model, thp_model, tiger_model
from jaxgraph.simulate._signals import (
    change_point_series,
    farima_gram,
    rare_signals,
    toeplitz_response,
)

__all__ = [
    "change_point_series",
    "farima_gram",
    "gaussian",
    "ising",
    "lagged_series",
    "laplace",
    "matrix_model",
    "matrix_normal",
    "mpe_model",
    "rare_signals",
    "thp_model",
    "tiger_model",
    "toeplitz_response",
]
