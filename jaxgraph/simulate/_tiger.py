"""The six models of Liu and Wang (2017), section 5.1."""

from typing import Literal

import jax
import jax.numpy as jnp

from jaxgraph.backend.types import Array, as_key
from jaxgraph.inputs.settings import check_option
from jaxgraph.launch.program import compiled
from jaxgraph.numerics.factor import eigenvalues, inverse
from jaxgraph.numerics.linalg import diagonal, outer, with_diagonal
from jaxgraph.simulate import _graphs

Graph = Literal["scale-free", "random", "hub", "cluster", "band", "block"]

_GRAPHS = {
    "scale-free": _graphs.scale_free,
    "random": lambda key, p: _graphs.erdos_renyi(key, p, 0.02),
    "hub": lambda key, p: _graphs.hubs(p, 20),
    "cluster": lambda key, p: _graphs.cliques(p, 20) & _graphs.erdos_renyi(key, p, 0.2),
    "band": lambda key, p: _graphs.band(p, 3),
}


@compiled("graph", "p")
def tiger_model(key: Array, graph: Graph, p: int) -> Array:
    """A (p, p) precision matrix.

    `graph` is `"scale-free"`, `"random"`, `"hub"`, `"cluster"`, `"band"` or `"block"`. Except
    in the block model, variances are scaled to 1. The second half of the variables are then
    divided by 3 (scale-free) or 1.5. Blocks have 5 nodes, which is what the paper's tables show.

    Args:
        graph: Which kind.

    >>> jg.simulate.tiger_model(key, "hub", 40).shape
    (40, 40)
    """
    check_option("graph", graph, Graph)
    if graph == "block":
        order = jax.random.permutation(as_key(key), p)
        precision = with_diagonal(0.5 * _graphs.cliques(p, 5)[order][:, order], 1)
    else:
        weights = 0.3 * _GRAPHS[graph](as_key(key), p)
        precision = with_diagonal(weights, 0.2 - eigenvalues(weights)[0])
        precision *= outer(jnp.sqrt(diagonal(inverse(precision))))
    stretch = jnp.where(jnp.arange(p) < p // 2, 1, 3 if graph == "scale-free" else 1.5)
    return precision * outer(stretch)
