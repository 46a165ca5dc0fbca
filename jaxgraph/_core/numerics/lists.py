"""Node-wise coefficients in sparse form, for when a p × p array would be too large."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxgraph._core.blocks import in_blocks
from jaxgraph._core.types import Array, exportable


@exportable
class Lists(NamedTuple):
    """For each of m nodes, a short list of variables, with a value for each in every group.

    A member whose values are all zero is only padding. In a regression, the node itself comes
    first in its list, with the value zero.
    """

    members: Array  # (1, m, width)
    values: Array  # (k, m, width)

    def at(self, places: Array | slice) -> "Lists":
        """The lists at these places."""
        return Lists(self.members[:, places], self.values[:, places])

    def widened(self, width: int) -> "Lists":
        """The same lists, with room for more members."""
        more = (0, 0), (0, 0), (0, width - self.members.shape[-1])
        return Lists(jnp.pad(self.members, more, "edge"), jnp.pad(self.values, more))

    def lookup(self, nodes: Array, members: Array) -> Array:
        """The (k, ...) values that some nodes' lists hold for as many members; zero if none."""
        same = self.members[0, nodes] == members[..., None]
        return jnp.where(same, self.values[:, nodes], 0).sum(-1)

    def mirrored(self) -> Array:
        """The transpose: for member j of node i's list, the values that j's list holds for i."""
        k, m, width = self.values.shape
        return in_blocks(
            lambda x: self.lookup(self.members[0, x], x[:, None]), jnp.arange(m), k * width**2
        )


def gram_of(listed: Array) -> Array:
    """The correlations within each list, from its members' (k, m, width, n) columns."""
    return listed @ listed.mT


def times_gram(gram: Array, values: Array) -> Array:
    """Multiply each node's (k, m, width) values by its own Gram matrix."""
    return jnp.einsum("kmvw,kmv->kmw", gram, values)


def residuals_given(values: Array, listed: Array) -> Array:
    """The (k, m, n) residuals of some nodes, given the data of their lists' members."""
    return listed[:, :, 0] - jnp.einsum("kmw,kmwn->kmn", values, listed)


def residuals_of(lists: Lists, columns: Array) -> Array:
    """Each node's column, less the sum of its members' columns times their values."""

    def of_block(block: Array) -> Array:
        some = lists.at(block)
        return residuals_given(some.values, columns[:, some.members[0]])

    k, m, width = lists.values.shape
    return in_blocks(of_block, jnp.arange(m), k * width * columns.shape[-1])
