"""The papers' simulations. Each takes a JAX key first, and works under `jit` and `vmap`."""

from jaxgraph.simulate._draws import gaussian, laplace
from jaxgraph.simulate._matrix import matrix_model, matrix_normal
from jaxgraph.simulate._mpe import mpe_model
from jaxgraph.simulate._thp import thp_model
from jaxgraph.simulate._tiger import tiger_model

__all__ = [
    "gaussian",
    "laplace",
    "matrix_model",
    "matrix_normal",
    "mpe_model",
    "thp_model",
    "tiger_model",
]
