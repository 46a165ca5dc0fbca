"""The precision matrices of the papers' simulations, and the graphs that they are built on.

They follow Liu and Wang (2017), section 5.1; Ren, Kang, Fan and Lv, section 4.1; Cai, Li, Liu and
Xie, section 4.1; and Zhu and Li, section 5.1, which gives no edge weights. A graph is a symmetric
boolean matrix with a false diagonal.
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

Graph = Literal["scale-free", "random", "hub", "cluster", "band", "block"]

Model = Literal["I", "II"]

MatrixGraph = Literal["chain", "hub", "random"]
JointGraph = Literal["erdos-renyi", "watts-strogatz"]


def _mirror(values: Array) -> Array:
    """The strict upper triangle, reflected."""
    upper = jnp.triu(values, 1)
    return upper + upper.mT


def _band(p: int, reach: int) -> Array:
    """Nodes joined to those at most `reach` places away."""
    node = jnp.arange(p)
    return with_diagonal(jnp.abs(node[:, None] - node) <= reach, False)


def _cliques(p: int, size: int) -> Array:
    """Runs of `size` nodes, each fully joined."""
    block = jnp.arange(p) // size
    return with_diagonal(block[:, None] == block, False)


def _hubs(p: int, size: int) -> Array:
    """Runs of `size` nodes, each joined to its first."""
    centre = jnp.arange(p) % size == 0
    return _cliques(p, size) & (centre[:, None] | centre)


def _erdos_renyi(key: Array, p: int, probability: float) -> Array:
    """Every pair joined independently."""
    return _mirror(jax.random.bernoulli(key, probability, (p, p)))


def _scale_free(key: Array, p: int) -> Array:
    """A tree grown by preferential attachment."""
    draws = jax.random.uniform(key, (p,))

    # A uniform end of a uniform edge is a node drawn in proportion to its degree.
    def attach(node: Array, parents: Array) -> Array:
        end = (draws[node] * 2 * (node - 1)).astype(parents.dtype)
        child = end // 2 + 1
        return parents.at[node].set(jnp.where(end % 2, child, parents[child]))

    parents = lax.fori_loop(2, p, attach, jnp.zeros(p, jnp.int32))
    return _mirror(parents == jnp.arange(p)[:, None])


def _add_edges(key: Array, graph: Array, count: Array | int) -> Array:
    """`graph` with `count` more edges, drawn uniformly from the pairs that it lacks."""
    p = len(graph)
    free = jnp.triu(~graph, 1).ravel()
    order = jax.random.permutation(key, p * p)
    chosen = free[order] & (jnp.cumsum(free[order]) <= count)
    return graph | _mirror(jnp.zeros_like(free).at[order].set(chosen).reshape(p, p))


def _signed_uniform(key: Array, shape: tuple[int, ...], low: float, high: float) -> Array:
    """Magnitudes uniform between `low` and `high`, with random signs."""
    size_key, sign_key = jax.random.split(key)
    size = jax.random.uniform(size_key, shape, minval=low, maxval=high)
    return size * jax.random.rademacher(sign_key, shape, size.dtype)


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
        precision = with_diagonal(0.5 * _cliques(p, 5)[order][:, order], 1)
    else:
        graphs = {
            "scale-free": _scale_free,
            "random": lambda key, p: _erdos_renyi(key, p, 0.02),
            "hub": lambda key, p: _hubs(p, 20),
            "cluster": lambda key, p: _cliques(p, 20) & _erdos_renyi(key, p, 0.2),
            "band": lambda key, p: _band(p, 3),
        }
        weights = 0.3 * graphs[graph](as_key(key), p)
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
    side = 8
    count = math.ceil(p / side)
    shape = (k, count, side, side)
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
        fresh = with_diagonal(_mirror(values * present), 1)
        return draws + 1, jnp.where(indefinite(blocks)[..., None, None], fresh, blocks)

    _, blocks = lax.while_loop(
        lambda state: indefinite(state[1]).any() & (state[0] < 200),  # no loop may run for ever
        redraw,
        (jnp.int32(0), jnp.full(shape, jnp.nan)),
    )
    size = jnp.where(jnp.arange(count) < max(p // side // 2, 1), 1.0, 3.0)
    whole = jnp.einsum("kaij,ab->kaibj", blocks, jnp.diag(size))
    return whole.reshape(k, count * side, count * side)[:, :p, :p]


def _small_world(key: Array, p: int) -> Array:
    """A ring joined 15 places each way, with 1% of its edges moved to random pairs."""
    cut_key, new_key = jax.random.split(key)
    ring = _band(p, 15) | with_diagonal(~_band(p, p - 16), False)
    cut = ring & _erdos_renyi(cut_key, p, 0.01)
    return _add_edges(new_key, ring, cut.sum() // 2) & ~cut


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
    common = (
        _erdos_renyi(graph_key, p, 0.05) if graph == "erdos-renyi" else _small_world(graph_key, p)
    )
    graphs = jax.vmap(_add_edges, (0, None, None))(
        jax.random.split(extra_key, k), common, jnp.floor(common.sum() // 2 * specific)
    )
    weights = graphs * _mirror(_signed_uniform(weight_key, (k, p, p), 0.5, 1))
    spectrum = eigenvalues(weights)
    shift = (spectrum[:, -1:] - p * spectrum[:, :1]) / max(p - 1, 1)
    return with_diagonal(weights, jnp.where(shift > 0, shift, 1))


@compiled("graph", "p", "k")
def matrix_model(key: Array, graph: MatrixGraph, p: int, k: int = 2) -> Array:
    """(k, p, p) inverse correlation matrices on a `"chain"`, `"hub"` or `"random"` graph.

    Every group after the first has p/20 more edges of its own. Weights have magnitude 0.3 to 0.5
    and random signs, and the smallest eigenvalue is 0.3 before variances are scaled to 1.

    Args:
        key: A `jax.random` key or a whole number, which fixes the draws.
        graph: Which kind.
        p: The number of variables.
        k: The number of groups.

    >>> import jax, numpy as np, jaxgraph as jg
    >>> key = jax.random.key(0)
    >>> jg.simulate.matrix_model(key, "chain", 6).shape
    (2, 6, 6)
    """
    check_option("graph", graph, MatrixGraph)
    graph_key, extra_key, weight_key = jax.random.split(as_key(key), 3)
    if graph == "random":
        common = _erdos_renyi(graph_key, p, 3 / p)
    else:
        common = _band(p, 1) if graph == "chain" else _hubs(p, 10)
    graphs = jax.vmap(_add_edges, (0, None, 0))(
        jax.random.split(extra_key, k), common, (jnp.arange(k) > 0) * (p // 20)
    )
    weights = graphs * _mirror(_signed_uniform(weight_key, (p, p), 0.3, 0.5))
    precision = with_diagonal(weights, 0.3 - eigenvalues(weights)[:, :1])
    return precision * outer(jnp.sqrt(diagonal(inverse(precision))))
