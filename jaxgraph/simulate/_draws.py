"""Observations from a given precision matrix, and matrix-valued ones after Zhu and Li.

Their section 5.1 gives no edge weights.
"""

import math
from typing import Literal

import jax
import jax.numpy as jnp

from jaxgraph._core.launch import compiled
from jaxgraph._core.numerics.factor import eigenvalues, eigh, from_spectrum, inverse, inverse_factor
from jaxgraph._core.numerics.linalg import diagonal, outer, with_diagonal
from jaxgraph._core.settings import check_option
from jaxgraph._core.types import Array, Number, as_key
from jaxgraph.simulate import _graphs

Graph = Literal["chain", "hub", "random"]

_GRAPHS = {
    "chain": lambda key, p: _graphs.band(p, 1),
    "hub": lambda key, p: _graphs.hubs(p, 10),
    "random": lambda key, p: _graphs.erdos_renyi(key, p, 3 / p),
}


@compiled("n")
def gaussian(key: Array, precision: Array, n: int) -> Array:
    """n centred Gaussian rows for each precision matrix: (..., p, p) gives (..., n, p).

    Args:
        key: A `jax.random` key or a whole number, which fixes the draws.
        precision: Inverse covariance matrices, (..., p, p).
        n: The number of rows.

    >>> import jax, numpy as np, jaxgraph as jg
    >>> key = jax.random.key(0)
    >>> jg.simulate.gaussian(key, np.eye(3), 10).shape
    (10, 3)
    """
    root = inverse_factor(precision * 1.0)
    return jax.random.normal(as_key(key), (*root.shape[:-2], n, root.shape[-1]), root.dtype) @ root


@compiled("n")
def laplace(key: Array, precision: Array, n: int) -> Array:
    """Like `gaussian`, but independent Laplace variables times the covariance's square root.

    Args:
        key: A `jax.random` key or a whole number, which fixes the draws.
        precision: Inverse covariance matrices, (..., p, p).
        n: The number of rows.

    >>> import jax, numpy as np, jaxgraph as jg
    >>> key = jax.random.key(0)
    >>> jg.simulate.laplace(key, np.eye(3), 10).shape
    (10, 3)
    """
    values, vectors = eigh(precision * 1.0)
    root = from_spectrum(1 / jnp.sqrt(values), vectors)
    shape = (*precision.shape[:-2], n, precision.shape[-1])
    return jax.random.laplace(as_key(key), shape, root.dtype) / math.sqrt(2) @ root


@compiled("graph", "p", "k")
def matrix_model(key: Array, graph: Graph, p: int, k: int = 2) -> Array:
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
    check_option("graph", graph, Graph)
    graph_key, extra_key, weight_key = jax.random.split(as_key(key), 3)
    graphs = jax.vmap(_graphs.add_edges, (0, None, 0))(
        jax.random.split(extra_key, k),
        _GRAPHS[graph](graph_key, p),
        (jnp.arange(k) > 0) * (p // 20),
    )
    weights = graphs * _graphs.mirror(_graphs.signed_uniform(weight_key, (p, p), 0.3, 0.5))
    precision = with_diagonal(weights, 0.3 - eigenvalues(weights)[:, :1])
    return precision * outer(jnp.sqrt(diagonal(inverse(precision))))


@compiled("subjects", "times")
def matrix_normal(
    key: Array, precision: Array, subjects: int, times: int, autocorrelation: Number = 0.5
) -> Array:
    """(..., subjects, times, p) series: AR(1) in time, with this (..., p, p) spatial precision.

    Args:
        key: A `jax.random` key or a whole number, which fixes the draws.
        precision: Inverse covariance matrices, (..., p, p).
        subjects: How many series.
        times: The length of each.
        autocorrelation: Between neighbouring times.

    >>> import jax, numpy as np, jaxgraph as jg
    >>> key = jax.random.key(0)
    >>> jg.simulate.matrix_normal(key, np.eye(3), 5, 20).shape
    (5, 20, 3)
    """
    *groups, p, _ = precision.shape
    shocks = gaussian(key, precision, subjects * times).reshape(*groups, subjects, times, p)
    lag = jnp.arange(times)[:, None] - jnp.arange(times)
    size = jnp.where(jnp.arange(times) == 0, 1, jnp.sqrt(1 - jnp.square(autocorrelation)))
    return jnp.tril(jnp.power(autocorrelation, jnp.abs(lag))) * size @ shocks
