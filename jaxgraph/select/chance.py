"""The ζ at which a given share of TIGER's edges are chance, predicted from one fit.

A predictor enters a node's regression if its correlation with the residual exceeds the penalty.
For an unrelated pair the two such correlations have a known law, which gives the number of chance
edges at any penalty. The fit's coefficients say how many of its edges a larger penalty would keep.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgraph._core.deferred import jit
from jaxgraph._core.launch import compiled
from jaxgraph._core.numerics.linalg import count_of, inner, on_real
from jaxgraph._core.numerics.lists import Lists
from jaxgraph._core.types import Array, Number

PAPER_ZETA = math.sqrt(2) / math.pi
# The paper's range, in steps of 1%, as multiples of its lower end. On a grid, rounding seldom moves
# the choice, so devices agree.
_FACTORS = np.geomspace(1, 1 / PAPER_ZETA, 81)
# Points of the two quadratures: over the nodes, and over the angle of a pair's correlations.
_LEVELS, _ANGLES = 17, 32


@compiled()
def penalty_at(zeta: Number, n: Array, p: Array) -> Array:
    """The paper's ζ·π·√(log p / 2n)."""
    return jnp.sqrt(jnp.log(p) / (2 * n[0])) * math.pi * zeta


def chance_edges(penalties: Array, n: Array, own: Array, size: Array | None, rule: str) -> Array:
    """The expected number of edges among unrelated variables, at each of the `penalties`.

    `own` is the correlation of each node's residual with the node. A pair's two gradients
    correlate as the product of its ends' values, and Owen's T gives the chance that both are large.
    """
    p, levels = count_of(size, len(own), n.dtype), np.linspace(0, 1, _LEVELS, dtype=n.dtype)
    shares = on_real(jnp.maximum(1 - abs(levels[:, None] - own) * (_LEVELS - 1), 0), size)
    shares = shares.sum(1) / p
    # The squared normal score of a sample correlation as large as the penalty.
    squared = -jnp.maximum(n - 2.5, 0) * jnp.log1p(-jnp.minimum(penalties**2, 1 - 1e-6))
    angles = (np.arange(_ANGLES, dtype=n.dtype) + 0.5) * (math.pi / 2 / _ANGLES)
    first = np.arccos(np.outer(levels, levels)) / 2
    past = ((angles[:, None, None] - first) * (2 * _ANGLES / math.pi) + 0.5).clip(0, 1)
    density = jnp.exp(-squared[:, None] / (2 * np.cos(angles) ** 2)) / _ANGLES
    both = density @ (past @ shares @ shares)
    return p * (p - 1) / 2 * (both if rule == "and" else 2 * density.sum(1) - both)


@jit("rule")
def factor_for_chance(
    slopes: Array | Lists,
    variance: Array,
    penalty: Array,
    n: Array,
    share: Number,
    size: Array | None,
    rule: str,
) -> Array:
    """The least factor on the paper's `penalty` at which at most `share` of the edges are chance.

    `slopes` and `variance` are one group's regressions at that penalty.
    """
    values = abs(slopes.values if isinstance(slopes, Lists) else slopes)
    spread = jnp.sqrt(variance).reshape(1, -1, 1)
    own = spread + penalty * inner(values, jnp.ones_like(values))  # by the optimality conditions
    # The others in its regression typically leave 85% of a predictor's variance.
    margin = 0.85 * values / spread  # how much more penalty each would bear
    other = slopes._replace(values=margin).mirrored() if isinstance(slopes, Lists) else margin.mT
    margin = jnp.where(
        margin > 0, (jnp.minimum if rule == "and" else jnp.maximum)(margin, other), 0
    )
    steps = jnp.where(margin > 0, jnp.log1p(margin / penalty) / math.log(_FACTORS[1]), -1)
    last = steps.clip(max=len(_FACTORS) - 1).astype(jnp.int32)
    ends = jnp.zeros(len(_FACTORS), jnp.int32)
    ends = ends.at[last].add(1 + (other == 0), mode="drop", wrap_negative_indices=False)
    edges = lax.cumsum(ends, reverse=True).astype(n.dtype) / 2

    p, factors = count_of(size, values.shape[1], n.dtype), jnp.asarray(_FACTORS, n.dtype)
    # Shrinkage also joins variables that only share a neighbour, by weak edges. In the paper's
    # models they are as many as chance gives among 30 further variables for each neighbour, up to
    # three.
    further = 30 * jnp.minimum(2 * edges / p, 3)
    # So chance is judged against the weak edges too, which may be two thirds of all at no cost.
    counted = jnp.minimum(edges, (edges - edges[-1]) * 1.5) * p / (p + further)
    # The allowance for indirect edges is limited, since a prediction far from the fit is poor.
    allowed = share * jnp.maximum(counted, 0.3 * edges)
    clean = chance_edges(penalty * factors, n[0], own.ravel().clip(0, 1), size, rule) <= allowed
    return factors[clean.at[-1].set(True).argmax()]
