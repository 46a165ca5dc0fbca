"""The models of Cai, Li, Liu and Xie, section 4.1."""

from typing import Literal

import jax
import jax.numpy as jnp

from jaxgraph.backend.types import Array, Number, as_key
from jaxgraph.inputs.settings import check_option
from jaxgraph.launch.program import compiled
from jaxgraph.numerics.factor import eigenvalues
from jaxgraph.numerics.linalg import with_diagonal
from jaxgraph.simulate import _graphs

Graph = Literal["erdos-renyi", "watts-strogatz"]


def _small_world(key: Array, p: int) -> Array:
    """A ring joined 15 places each way, with 1% of its edges moved to random pairs."""
    cut_key, new_key = jax.random.split(key)
    ring = _graphs.band(p, 15) | with_diagonal(~_graphs.band(p, p - 16), False)
    cut = ring & _graphs.erdos_renyi(cut_key, p, 0.01)
    return _graphs.add_edges(new_key, ring, cut.sum() // 2) & ~cut


_GRAPHS = {
    "erdos-renyi": lambda key, p: _graphs.erdos_renyi(key, p, 0.05),
    "watts-strogatz": _small_world,
}


@compiled("graph", "p", "k")
def mpe_model(key: Array, graph: Graph, p: int, k: int = 3, specific: Number = 0.0) -> Array:
    """(k, p, p) precision matrices on an `"erdos-renyi"` or `"watts-strogatz"` graph.

    Each group has `specific` times as many edges of its own as there are common ones. Entries have
    magnitude 0.5 to 1 and random signs, and a constant diagonal makes the condition number p.

    Args:
        graph: Which kind.
        specific: 0 for one graph in all groups.

    >>> jg.simulate.mpe_model(key, "erdos-renyi", 20).shape
    (3, 20, 20)
    """
    check_option("graph", graph, Graph)
    graph_key, extra_key, weight_key = jax.random.split(as_key(key), 3)
    common = _GRAPHS[graph](graph_key, p)
    graphs = jax.vmap(_graphs.add_edges, (0, None, None))(
        jax.random.split(extra_key, k), common, jnp.floor(common.sum() // 2 * specific)
    )
    weights = graphs * _graphs.mirror(_graphs.signed_uniform(weight_key, (k, p, p), 0.5, 1))
    spectrum = eigenvalues(weights)
    shift = (spectrum[:, -1:] - p * spectrum[:, :1]) / max(p - 1, 1)
    return with_diagonal(weights, jnp.where(shift > 0, shift, 1))
