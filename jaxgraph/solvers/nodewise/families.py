"""Columns of several kinds as exponential families.

A column is one term, or one for each level if it is nominal. Arrays are (terms, rows).
"""

from collections.abc import Callable
from itertools import groupby
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logit

from jaxgraph.backend.types import Array, HostArray
from jaxgraph.sample import Kind


class _Family(NamedTuple):
    """Functions of (columns, terms of each, rows) arrays."""

    link: Callable[[Array], Array]
    mean: Callable[[Array], Array]
    slope: Callable[[Array], Array]  # of the mean, as a function of the mean
    loss: Callable[[Array, Array], Array]  # half the deviance, of values and linear predictors


def _logistic(x: Array) -> Array:
    return 0.5 + 0.5 * jnp.tanh(x / 2)


def _poisson(y: Array, x: Array) -> Array:
    """In a form whose terms do not cancel where a large count is near its mean."""
    ratio = x - jnp.log(y)
    return jnp.where(y > 0, y * (jnp.expm1(ratio) - ratio), jnp.exp(x) - y * x)


_FAMILIES = {
    "continuous": _Family(jnp.asarray, jnp.asarray, jnp.ones_like, lambda y, x: (y - x) ** 2 / 2),
    "binary": _Family(
        logit, _logistic, lambda m: m * (1 - m), lambda y, x: jax.nn.softplus(x) - y * x
    ),
    "nominal": _Family(
        jnp.log,
        lambda x: jax.nn.softmax(x, 1),
        jnp.asarray,
        lambda y, x: -y * jax.nn.log_softmax(x, 1),
    ),
    "count": _Family(jnp.log, jnp.exp, jnp.asarray, _poisson),
}


class Columns(NamedTuple):
    """Each column's kind and number of terms. Like terms lie side by side, for few kernels."""

    kinds: tuple[Kind, ...]
    widths: tuple[int, ...]

    @property
    def owner(self) -> HostArray:
        """The column of each term."""
        order = np.lexsort((self.widths, self.kinds))
        return np.repeat(order, np.take(self.widths, order))

    @property
    def level(self) -> HostArray:
        """The place of each term in its column."""
        return np.concatenate([np.arange(width) for _, width in sorted(zip(*self, strict=True))])

    @property
    def members(self) -> Array:
        """(columns, terms) true where the term is the column's."""
        return jnp.arange(len(self.widths))[:, None] == self.owner

    def are(self, *kinds: Kind) -> HostArray:
        """Which columns are of these kinds."""
        return np.isin(self.kinds, kinds)

    def terms(self, table: Array) -> Array:
        """From a (columns, rows) table whose nominal columns count their levels from 0."""
        values, nominal = table[self.owner], self.are("nominal")[self.owner, None]
        return jnp.where(nominal & ~jnp.isnan(values), values == self.level[:, None], values)

    def apply(self, function: str, *arrays: Array) -> Array:
        """Each family's `function`, on its own terms."""
        parts, first = [], 0
        for (kind, width), run in groupby(sorted(zip(*self, strict=True))):
            count = len(list(run))
            own = (x[first : first + count * width].reshape(count, width, -1) for x in arrays)
            parts.append(getattr(_FAMILIES[kind], function)(*own).reshape(count * width, -1))
            first += count * width
        return jnp.concatenate(parts)
