"""Random and fixed graphs, as symmetric boolean matrices with a false diagonal."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxgraph._core.numerics.linalg import with_diagonal
from jaxgraph._core.types import Array


def mirror(values: Array) -> Array:
    """The strict upper triangle, reflected."""
    upper = jnp.triu(values, 1)
    return upper + upper.mT


def band(p: int, reach: int) -> Array:
    """Nodes joined to those at most `reach` places away."""
    node = jnp.arange(p)
    return with_diagonal(jnp.abs(node[:, None] - node) <= reach, False)


def cliques(p: int, size: int) -> Array:
    """Runs of `size` nodes, each fully joined."""
    block = jnp.arange(p) // size
    return with_diagonal(block[:, None] == block, False)


def hubs(p: int, size: int) -> Array:
    """Runs of `size` nodes, each joined to its first."""
    centre = jnp.arange(p) % size == 0
    return cliques(p, size) & (centre[:, None] | centre)


def erdos_renyi(key: Array, p: int, probability: float) -> Array:
    """Every pair joined independently."""
    return mirror(jax.random.bernoulli(key, probability, (p, p)))


def scale_free(key: Array, p: int) -> Array:
    """A tree grown by preferential attachment."""
    draws = jax.random.uniform(key, (p,))

    # A uniform end of a uniform edge is a node drawn in proportion to its degree.
    def attach(node: Array, parents: Array) -> Array:
        end = (draws[node] * 2 * (node - 1)).astype(parents.dtype)
        child = end // 2 + 1
        return parents.at[node].set(jnp.where(end % 2, child, parents[child]))

    parents = lax.fori_loop(2, p, attach, jnp.zeros(p, jnp.int32))
    return mirror(parents == jnp.arange(p)[:, None])


def add_edges(key: Array, graph: Array, count: Array | int) -> Array:
    """`graph` with `count` more edges, drawn uniformly from the pairs that it lacks."""
    p = len(graph)
    free = jnp.triu(~graph, 1).ravel()
    order = jax.random.permutation(key, p * p)
    chosen = free[order] & (jnp.cumsum(free[order]) <= count)
    return graph | mirror(jnp.zeros_like(free).at[order].set(chosen).reshape(p, p))


def signed_uniform(key: Array, shape: tuple[int, ...], low: float, high: float) -> Array:
    """Magnitudes uniform between `low` and `high`, with random signs."""
    size_key, sign_key = jax.random.split(key)
    size = jax.random.uniform(size_key, shape, minval=low, maxval=high)
    return size * jax.random.rademacher(sign_key, shape, size.dtype)
