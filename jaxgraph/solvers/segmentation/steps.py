"""CASE for change points: screen, clean, and estimate whatever was not given."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxgraph._core.blocks import in_turn_on_cpu
from jaxgraph._core.deferred import jit
from jaxgraph._core.numerics.arguments import as_floats, like
from jaxgraph._core.numerics.derivatives import no_derivative
from jaxgraph._core.numerics.driver import only_if, pick
from jaxgraph._core.numerics.segments import segment_sums, shift
from jaxgraph._core.status import Status, first_failure, flag, judge
from jaxgraph._core.target import with_own_rules
from jaxgraph._core.types import Array, Number, exportable
from jaxgraph.solvers.case.thresholds import cleaning_penalty, estimate_min_signal, u_squared
from jaxgraph.solvers.segmentation.clean import fit_levels, partition
from jaxgraph.solvers.segmentation.exact import optimal_partition
from jaxgraph.solvers.segmentation.pieces import Pieces, Series
from jaxgraph.solvers.segmentation.screen import candidates_at, patched_scores, unpatched_screen

# Room for this many candidates costs little, so a shorter series can never run out of it.
_LEAST_CAPACITY = 50_000


class Model(NamedTuple):
    """What the user has fixed; None for what is to be estimated."""

    sparsity: Number | None = None
    min_jump: Number | None = None
    known_noise: bool = False
    min_length: Number | None = None
    penalty: Number | None = None
    surcharge: Number = 0  # added to the paper's penalty, in noise variances

    def in_units_of(self, series: Series) -> "Model":
        """Convert from the data's units. The functions below take a model in the series' own."""
        return self._replace(
            min_jump=None if self.min_jump is None else self.min_jump / series.unit,
            penalty=None if self.penalty is None else self.penalty / series.unit / series.unit,
        )


class Override(NamedTuple):
    """A penalty and a noise level that replace the paper's if `active`, and further candidates."""

    active: Array
    penalty: Array
    noise: Array
    candidates: Array


class Segmentation(NamedTuple):
    """Segments and the tuning behind them, in the units of their `Series`."""

    segments: Pieces
    ties: Array  # the sign of each jump that is held at `min_jump`
    noise: Array
    sparsity: Array
    min_jump: Array
    penalty: Array
    overflow: Array  # whether there were more candidates than room for them

    @classmethod
    def of(cls, segments: Pieces, noise: Array, penalty: Array, overflow: Array) -> "Segmentation":
        """Segments that were found with no minimum jump."""
        sparsity = jnp.maximum(segments.changes.astype(noise.dtype), 0.5)
        return cls(segments, 0 * segments.size, noise, sparsity, 0 * noise, penalty, overflow)


class Solution(NamedTuple):
    """A segmentation, its final levels, and how far they are proved."""

    found: Segmentation
    mean: Array
    certified: Array
    residual: Array
    iterations: Array
    status: Array

    @classmethod
    def of(cls, found: Segmentation, exact: bool = False) -> "Solution":
        """The segments' plain means. They are certified only if the search was `exact`."""
        status = flag(found.overflow, Status.CAPACITY_EXCEEDED)
        certified, iterations = exact & ~found.overflow, jnp.int32(exact)
        return cls(found, found.segments.fitted, certified, 0 * found.noise, iterations, status)


def _clean(
    blocks: Pieces, penalty: Array, min_jump: Array, min_length: Number | None
) -> tuple[Array, Array]:
    """`partition`, with a short cut that is worth compiling only for many blocks.

    `optimal_partition` is far quicker, but knows no minimum jump. Its answer stands wherever the
    jumps are large enough, so only the segments beside the others are searched again.
    """
    capacity = len(blocks.size)
    if min_length is not None or capacity <= _LEAST_CAPACITY:
        return partition(blocks, penalty, min_jump, min_length)
    starts = optimal_partition(blocks.size, blocks.mean, penalty, buffer=64)[0]

    def with_minimum(_: tuple[Array, Array]) -> tuple[Array, Array]:
        segments = Pieces.of(blocks.mean, blocks.size, starts, capacity)
        small = segments.has_jump & (jnp.abs(segments.jumps) < min_jump)
        kept = starts | (small | shift(small, 1))[segments.member] & blocks.has_jump
        fewer = Pieces.of(blocks.mean, blocks.size, kept, capacity)
        new, ties = partition(fewer, penalty, min_jump)
        return kept & new[fewer.member], jnp.where(kept, ties[fewer.member], 0)

    return only_if(min_jump > 0, with_minimum, (starts, 0 * blocks.size))


def screen_and_clean(
    series: Series,
    model: Model,
    scores: Array | None,
    capacity: int | None = None,
    override: Override | None = None,
) -> Segmentation:
    """Find the changes, by their `patched_scores` or else by the paper's own screen.

    If a setting is missing, a strict first pass finds the clear jumps, and the setting is estimated
    from those for a second pass. `capacity` bounds the number of candidates.
    """
    values, one = series.values, jnp.ones_like(series.unit)
    room = min(capacity or max(len(values) // 4, _LEAST_CAPACITY), len(values)) + 1

    def retune(last: Segmentation) -> Segmentation:
        segments, _, _, sparsity, min_jump, *_ = last
        noise = jnp.maximum(
            one if model.known_noise else series.noise_about(segments), series.floor
        )
        if model.sparsity is None:
            sparsity = jnp.maximum(segments.changes * one, 0.5)
        if model.min_jump is None:
            errors = noise * jnp.sqrt(1 / segments.size + 1 / shift(segments.size, -1))
            min_jump = estimate_min_signal(jnp.abs(segments.jumps), errors, segments.has_jump)
        return last._replace(noise=noise, sparsity=sparsity, min_jump=min_jump)

    def run(tuning: Segmentation) -> Segmentation:
        _, _, noise, sparsity, min_jump, *_ = tuning
        strength = min_jump / noise
        # 2 more than u², since a change may also slide to whichever place suits the noise best.
        penalty = cleaning_penalty(series.n, sparsity, strength, extra=2)
        penalty = (penalty + model.surcharge) * noise**2
        if override is not None:
            penalty, noise = pick(
                override.active, (override.penalty, override.noise), (penalty, noise)
            )
            min_jump = jnp.where(override.active & (model.min_jump is None), 0, min_jump)
        if scores is not None:
            candidates = candidates_at(scores, penalty)
        else:
            u2 = u_squared(series.n, sparsity)
            assumed = jnp.where(strength > 0, strength, jnp.sqrt(2 * u2))
            candidates = unpatched_screen(series, noise, assumed, u2)
        if override is not None:
            candidates |= override.active & override.candidates
        blocks = series.split(candidates, room)
        starts, ties = _clean(blocks, penalty, min_jump, model.min_length)
        if model.min_jump is None:  # only a minimum that was given binds the levels
            ties = tuning.ties
        else:
            ties = segment_sums(ties, jnp.cumsum(starts, dtype=jnp.int32), room)
        overflow = tuning.overflow | (candidates.sum() >= room)
        return Segmentation(
            blocks.merge(starts), ties, noise, sparsity, min_jump, penalty, overflow
        )

    empty = jnp.zeros(room, values.dtype)
    start = Segmentation(
        segments=Pieces(empty, empty, jnp.zeros(len(values), jnp.int32)),
        ties=empty,
        noise=one,
        sparsity=one * (4 if model.sparsity is None else model.sparsity),  # few, so only clear ones
        min_jump=one * (0 if model.min_jump is None else model.min_jump),
        penalty=one,
        overflow=one < 0,
    )
    if model.known_noise and model.sparsity is not None and model.min_jump is not None:
        return run(start)
    return lax.fori_loop(
        0, 2, lambda i, last: run(lax.cond(i > 0, retune, lambda x: x, last)), start
    )


def _exact_minimum(series: Series, model: Model, penalty: Array, capacity: int | None) -> Solution:
    n, one = len(series.values), jnp.ones_like(series.unit)
    # Noisy series need a buffer of under 30. Smooth ones need more, up to a segment's length.
    buffer = min(capacity or 128, n) + 1
    starts, overflow = optimal_partition(
        series.valid * one, series.values, penalty, buffer, model.min_length
    )
    found = Segmentation.of(series.split(starts, n), one, penalty, overflow)
    if model.sparsity is not None:
        found = found._replace(sparsity=one * model.sparsity)
    return Solution.of(found, exact=True)


def find_changes(
    series: Series,
    model: Model,
    override: Override | None = None,
    *,
    patched: bool = True,
    capacity: int | None = None,
    tol: Number = 1e-2,
    max_iter: Number = 100,
) -> Solution:
    """Minimise `Σ (value − level)² + penalty·changes`: exactly if jumps may be of any size."""
    if model.penalty is not None:
        penalty, one = jnp.asarray(model.penalty), jnp.ones_like(series.unit)
        if model.min_jump is None:  # there is nothing to estimate or to screen
            return _exact_minimum(series, model, penalty, capacity)
        override = Override(one > 0, penalty, one, jnp.zeros_like(series.valid))
    scores = patched_scores(series) if patched else None
    found = screen_and_clean(series, model, scores, capacity, override)
    plain = Solution.of(found)
    if model.min_jump is None:  # an estimated minimum helps to find jumps, but must not bias them
        return plain

    def bounded() -> Solution:
        (levels, _), violation, iterations = fit_levels(
            found.segments, found.ties, found.min_jump, tol=tol * found.noise, max_iter=max_iter
        )
        residual = violation / jnp.maximum(found.noise, series.floor)
        status = first_failure(plain.status, judge(residual, tol))
        mean = levels[found.segments.member]
        return Solution(found, mean, plain.certified, residual, iterations, status)

    def exact() -> Solution:
        return _exact_minimum(series, model, found.penalty, capacity)._replace(found=found)

    return lax.cond(found.min_jump == 0, exact, bounded)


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
    jump = None if isinstance(min_jump, int | float) and min_jump == 0 else like(y, min_jump)
    length = None if isinstance(min_length, int) and min_length == 1 else jnp.int32(min_length)
    return _segment(*no_derivative((y, like(y, penalty), jump), "change points"), length)


@jit()
def _segment(y: Array, penalty: Number, min_jump: Number | None, min_length: Array | None) -> Steps:
    def solve(y: Array, penalty: Array, min_jump: Array | None, min_length: Array | None) -> Steps:
        fault = flag(jnp.isinf(y).any() | jnp.isnan(y).all(), Status.NON_FINITE_INPUT)
        origin = jnp.nanmean(y)
        series = Series.of(jnp.where(fault == 0, y - origin, 0), None)
        model = Model(min_jump=min_jump, min_length=min_length, penalty=penalty)
        solution = find_changes(series, model.in_units_of(series))
        mean, jumps = series.restore(solution.mean)
        status = first_failure(fault, solution.status)
        return Steps(mean + origin, jumps, solution.certified & (fault == 0), status)

    return in_turn_on_cpu(solve, len(y))(y, penalty, min_jump, min_length)
