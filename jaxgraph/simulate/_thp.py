"""Models I and II of Ren, Kang, Fan and Lv, section 4.1."""

import math
from typing import Literal

import jax
import jax.numpy as jnp
from jax import lax

from jaxgraph.backend.types import Array, as_key
from jaxgraph.inputs.settings import check_option
from jaxgraph.launch.program import compiled
from jaxgraph.numerics.factor import log_determinant
from jaxgraph.numerics.linalg import with_diagonal
from jaxgraph.simulate._graphs import mirror

Model = Literal["I", "II"]

_BLOCK = 8
_MOST_DRAWS = 200


@compiled("k", "p", "model")
def thp_model(key: Array, k: int, p: int, model: Model = "I") -> Array:
    """(k, p, p) precision matrices, block diagonal in blocks of 8.

    The first half of the blocks have diagonal 1 and entries uniform on [0.2, 0.4]; the rest are
    three times that. In model `"II"`, each edge is with probability ½ kept in just one group.
    Entries are drawn again wherever they make a block indefinite.

    Args:
        model: `"I"` or `"II"`.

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
