"""The precision matrices of the papers' simulations.

They follow Liu and Wang (2017), section 5.1; Ren, Kang, Fan and Lv, section 4.1; and Cai, Li, Liu
and Xie, section 4.1.
"""

import math
from typing import Literal

import jax
import jax.numpy as jnp
from jax import lax

from jaxgraph._core.launch import compiled
from jaxgraph._core.numerics.factor import eigenvalues, inverse, log_determinant
from jaxgraph._core.numerics.linalg import diagonal, outer, with_diagonal
from jaxgraph._core.settings import check_option
from jaxgraph._core.types import Array, Number, as_key
from jaxgraph.simulate import _graphs
from jaxgraph.simulate._graphs import mirror

Graph = Literal["scale-free", "random", "hub", "cluster", "band", "block"]

_GRAPHS = {
    "scale-free": _graphs.scale_free,
    "random": lambda key, p: _graphs.erdos_renyi(key, p, 0.02),
    "hub": lambda key, p: _graphs.hubs(p, 20),
    "cluster": lambda key, p: _graphs.cliques(p, 20) & _graphs.erdos_renyi(key, p, 0.2),
    "band": lambda key, p: _graphs.band(p, 3),
}
Model = Literal["I", "II"]

_BLOCK = 8
_MOST_DRAWS = 200
JointGraph = Literal["erdos-renyi", "watts-strogatz"]


@compiled("graph", "p")
def tiger_model(key: Array, graph: Graph, p: int) -> Array:
    """A (p, p) precision matrix.

    `graph` is `"scale-free"`, `"random"`, `"hub"`, `"cluster"`, `"band"` or `"block"`. Except
    in the block model, variances are scaled to 1. The second half of the variables are then
    divided by 3 (scale-free) or 1.5. Blocks have 5 nodes, which is what the paper's tables show.

    Args:
        key: A `jax.random` key or a whole number, which fixes the draws.
        graph: Which kind.
        p: The number of variables.

    >>> import jax, numpy as np, jaxgraph as jg
    >>> key = jax.random.key(0)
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


@compiled("k", "p", "model")
def thp_model(key: Array, k: int, p: int, model: Model = "I") -> Array:
    """(k, p, p) precision matrices, block diagonal in blocks of 8.

    The first half of the blocks have diagonal 1 and entries uniform on [0.2, 0.4]; the rest are
    three times that. In model `"II"`, each edge is with probability ½ kept in just one group.
    Entries are drawn again wherever they make a block indefinite.

    Args:
        key: A `jax.random` key or a whole number, which fixes the draws.
        k: The number of groups.
        p: The number of variables.
        model: `"I"` or `"II"`.

    >>> import jax, numpy as np, jaxgraph as jg
    >>> key = jax.random.key(0)
    >>> jg.simulate.thp_model(key, k=3, p=16).shape
    (3, 16, 16)
    """
    check_option("model", model, Model)
    count = math.ceil(p / _BLOCK)
    shape = (k, count, _BLOCK, _BLOCK)
    value_key, coin_key, owner_key = jax.random.split(as_key(key), 3)
    present = jnp.ones(shape, bool)
    if model == "II":
        owner = jax.random.randint(owner_key, shape[1:], 0, k)
        shared = jax.random.bernoulli(coin_key, 0.5, shape[1:])
        present = shared | (owner == jnp.arange(k)[:, None, None, None])

    def indefinite(blocks: Array) -> Array:
        return jnp.isnan(log_determinant(with_diagonal(blocks, 0.99)))

    def redraw(state: tuple[Array, Array]) -> tuple[Array, Array]:
        draws, blocks = state
        values = jax.random.uniform(jax.random.fold_in(value_key, draws), shape, float, 0.2, 0.4)
        fresh = with_diagonal(mirror(values * present), 1)
        return draws + 1, jnp.where(indefinite(blocks)[..., None, None], fresh, blocks)

    _, blocks = lax.while_loop(
        lambda state: indefinite(state[1]).any() & (state[0] < _MOST_DRAWS),
        redraw,
        (jnp.int32(0), jnp.full(shape, jnp.nan)),
    )
    size = jnp.where(jnp.arange(count) < max(p // _BLOCK // 2, 1), 1.0, 3.0)
    whole = jnp.einsum("kaij,ab->kaibj", blocks, jnp.diag(size))
    return whole.reshape(k, count * _BLOCK, count * _BLOCK)[:, :p, :p]


def _small_world(key: Array, p: int) -> Array:
    """A ring joined 15 places each way, with 1% of its edges moved to random pairs."""
    cut_key, new_key = jax.random.split(key)
    ring = _graphs.band(p, 15) | with_diagonal(~_graphs.band(p, p - 16), False)
    cut = ring & _graphs.erdos_renyi(cut_key, p, 0.01)
    return _graphs.add_edges(new_key, ring, cut.sum() // 2) & ~cut


_JOINT_GRAPHS = {
    "erdos-renyi": lambda key, p: _graphs.erdos_renyi(key, p, 0.05),
    "watts-strogatz": _small_world,
}


@compiled("graph", "p", "k")
def mpe_model(key: Array, graph: JointGraph, p: int, k: int = 3, specific: Number = 0.0) -> Array:
    """(k, p, p) precision matrices on an `"erdos-renyi"` or `"watts-strogatz"` graph.

    Each group has `specific` times as many edges of its own as there are common ones. Entries have
    magnitude 0.5 to 1 and random signs, and a constant diagonal makes the condition number p.

    Args:
        key: A `jax.random` key or a whole number, which fixes the draws.
        graph: Which kind.
        p: The number of variables.
        k: The number of groups.
        specific: 0 for one graph in all groups.

    >>> import jax, numpy as np, jaxgraph as jg
    >>> key = jax.random.key(0)
    >>> jg.simulate.mpe_model(key, "erdos-renyi", 20).shape
    (3, 20, 20)
    """
    check_option("graph", graph, JointGraph)
    graph_key, extra_key, weight_key = jax.random.split(as_key(key), 3)
    common = _JOINT_GRAPHS[graph](graph_key, p)
    graphs = jax.vmap(_graphs.add_edges, (0, None, None))(
        jax.random.split(extra_key, k), common, jnp.floor(common.sum() // 2 * specific)
    )
    weights = graphs * _graphs.mirror(_graphs.signed_uniform(weight_key, (k, p, p), 0.5, 1))
    spectrum = eigenvalues(weights)
    shift = (spectrum[:, -1:] - p * spectrum[:, :1]) / max(p - 1, 1)
    return with_diagonal(weights, jnp.where(shift > 0, shift, 1))
