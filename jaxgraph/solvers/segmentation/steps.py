"""Steps in independent noise, at a given price for each."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxgraph._core.blocks import in_turn_on_cpu
from jaxgraph._core.deferred import jit
from jaxgraph._core.numerics.arguments import as_floats, like
from jaxgraph._core.numerics.derivatives import no_derivative
from jaxgraph._core.status import Status, first_failure, flag
from jaxgraph._core.target import with_own_rules
from jaxgraph._core.types import Array, Number, exportable
from jaxgraph.solvers.segmentation.segmentation import Model

_TOL, _MOST_STEPS = 1e-2, 100  # those of ChangePoints


@exportable
class Steps(NamedTuple):
    """A piecewise constant mean."""

    mean: Array  # (n,)
    jumps: Array  # (n − 1,), exactly zero within a segment
    certified: Array  # whether it is proved to be the minimum
    status: Array


@with_own_rules
def segment(y: Array, penalty: Number, *, min_jump: Number = 0, min_length: Number = 1) -> Steps:
    """Minimise `Σ (y − mean)² + penalty·changes`. Unlike `ChangePoints`, it assesses nothing.

    Args:
        y: A series, (n,). NaN is a gap.
        penalty: The price of a change, in squared units of y.
        min_jump: The smallest jump. At 0 the answer is the exact minimum, and otherwise CASE's.
        min_length: The fewest observed values in a segment.

    >>> segment(jnp.array([0, 0.2, 0.1, 3, 3.2]), 1.0).mean.round(1).astype(int).tolist()
    [0, 0, 0, 3, 3]
    """
    import chex

    chex.assert_rank(y := as_floats(y), 1)
    # A constraint that is known not to bind stays out of the program.
    least = None if isinstance(min_jump, int | float) and min_jump == 0 else like(y, min_jump)
    length = None if isinstance(min_length, int) and min_length == 1 else jnp.int32(min_length)
    return _segment(*no_derivative((y, like(y, penalty), least), "change points"), length)


@jit()
def _segment(y: Array, penalty: Number, least: Number | None, length: Array | None) -> Steps:
    from jaxgraph.series.methods import find_changes
    from jaxgraph.series.preparation import Plan, set_codes_aside

    def solve(y: Array, penalty: Array, least: Array | None, length: Array | None) -> Steps:
        fault = flag(jnp.isinf(y).any() | jnp.isnan(y).all(), Status.NON_FINITE_INPUT)
        origin = jnp.nanmean(y)
        found = find_changes(
            set_codes_aside(jnp.where(fault == 0, y - origin, 0), None, Plan(False), None)[1],
            Model(least=least, min_length=length),
            price=penalty,
            patched=True,
            capacity=None,
            tol=_TOL,
            max_iter=_MOST_STEPS,
        )
        mean, jumps = found.fitted[:2]
        status = first_failure(fault, found.status)
        return Steps(mean + origin, jumps, found.certified & (fault == 0), status)

    return in_turn_on_cpu(solve, len(y))(y, penalty, least, length)
