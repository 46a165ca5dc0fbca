"""CASE for a general design: screen, clean, and estimate whatever was not given."""

from collections.abc import Sequence
from typing import Annotated, Any, Literal, NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxgraph._core.blocks import in_turn_on_cpu
from jaxgraph._core.deferred import jit
from jaxgraph._core.numerics.arguments import as_floats, like
from jaxgraph._core.numerics.derivatives import no_derivative
from jaxgraph._core.numerics.driver import Progress, begin
from jaxgraph._core.numerics.linalg import on_real
from jaxgraph._core.status import Status, first_failure, flag, judge
from jaxgraph._core.types import AnyArray, Array, Layout, Number, exportable
from jaxgraph.solvers.case.clean import Estimate, clean
from jaxgraph.solvers.case.gram import Gram
from jaxgraph.solvers.case.screen import prepare_tests, retained_by
from jaxgraph.solvers.case.thresholds import (
    cleaning_penalty,
    estimate_min_signal,
    robust_scale,
    u_squared,
)

Filter = Sequence[float] | Array | None


class Tuning(NamedTuple):
    """The settings of the model; None for those to estimate."""

    noise: Any
    sparsity: Any
    min_signal: Any


class Regression(NamedTuple):
    """The n rows behind a Gram matrix."""

    design: Annotated[AnyArray, Layout("np")]
    y: Annotated[AnyArray, Layout("n")]
    n: Number


@exportable
class CASESolution(NamedTuple):
    """The sparse coefficients and the tuning behind them, in the data's units."""

    coefficients: Array
    candidates: Array
    noise: Array
    sparsity: Array
    min_signal: Array
    residual: Array
    iterations: Array
    status: Array


_Round = tuple[Tuning, Array, Progress[Estimate]]  # with the candidates in the middle


def in_rounds(order: int, patch: int, *arrays: Any, **named: Any) -> CASESolution:
    """`_in_rounds`. Replicates differ so much in their candidates that a CPU takes them in turn."""
    solve = in_turn_on_cpu(lambda arrays, named: _in_rounds(order, patch, *arrays, **named))
    return solve(*no_derivative((arrays, named), "CASE"))


def _in_rounds(
    order: int,
    patch: int,
    xtx: Array,
    xty: Array,
    *,
    taps: Array,
    given: Tuning,
    screen_level: Number | None,
    tol: Number,
    max_iter: Number,
    rows: Regression | None = None,
    fault: Array | int = 0,
    size: Array | None = None,
    start: Array | None = None,
) -> CASESolution:
    """Screen and clean several times. Each round estimates its tuning from the round before.

    The `rows`, if they are known, give a better estimate of the noise. `fault` is the status of
    the settings, and `start` holds earlier coefficients.
    """
    gram, lengths = Gram.normalize(xtx, taps, size)
    code = first_failure(
        flag(~(jnp.isfinite(xtx).all() & jnp.isfinite(xty).all()), Status.NON_FINITE_INPUT),
        flag(~(lengths > 0).all(), Status.CONSTANT_COLUMN),
        jnp.int32(fault),
    )
    xty, nodes, p = jnp.where(code == 0, xty / lengths, 0), jnp.arange(gram.p), gram.true_p
    # An estimated minimum applies to standardised columns, so that their units cannot matter.
    typical = jnp.exp(on_real(jnp.log(lengths), size).sum() / p)
    units = jnp.full_like(lengths, typical) if given.min_signal is None else lengths
    tests = prepare_tests(gram, units, xty, order, patch)
    spread = jnp.sqrt(gram.covariance(nodes, nodes))
    # With less noise than this, rounding in the largest terms would pass for a gain.
    floor = jnp.maximum(4 * jnp.finfo(xty.dtype).eps * jnp.abs(xty).max() / tol, 1e-15)

    def estimate_noise(estimate: Estimate) -> Array:
        used = (estimate.coefficients != 0).sum()
        # A filtered statistic with next to no spread is the difference of two equal columns.
        scores = jnp.where(spread > 1e-3, gram.filter(estimate.residual_covariance) / spread, 0)
        noise = robust_scale(scores, p.astype(jnp.int32))
        noise *= jnp.sqrt(p / jnp.maximum(p - used, p / 2))
        if rows is None:
            return noise
        residuals = rows.y - rows.design @ (estimate.coefficients / lengths)
        direct = jnp.sqrt(residuals @ residuals / jnp.maximum(rows.n - used, 1))
        # With nothing fitted, the residuals hold all the signal. A median of 50 scores does better.
        return jnp.where((used == 0) & (p >= 50), jnp.minimum(noise, direct), direct)

    def next_round(index: Array, last: _Round) -> _Round:
        (noise, sparsity, min_signal), _, fit = last
        coefficients, residual_covariance = fit.state
        found = coefficients != 0
        if given.noise is None:
            noise = estimate_noise(fit.state)
        noise = jnp.maximum(noise, floor).astype(xty.dtype)
        if given.sparsity is None:
            sparsity = jnp.maximum(found.sum(), 1).astype(xty.dtype)
        if given.min_signal is None:
            min_signal = estimate_min_signal(
                jnp.abs(coefficients) / typical, noise / typical, found
            )
        penalty = cleaning_penalty(p, sparsity, min_signal * typical / noise) * noise**2
        assumed = jnp.where(min_signal > 0, min_signal, jnp.sqrt(penalty) / typical)
        u2 = u_squared(p, sparsity)
        screened = retained_by(tests, gram.p, noise, assumed, u2, screen_level, size)
        # Later rounds also admit what the tests missed but the residuals now show. A third of the
        # penalty is enough, because two signals that cancel show little one at a time.
        missed = ((index > 0) | found.any()) & (residual_covariance**2 > penalty / 3)
        candidates = screened | found | missed
        minimum = min_signal * units
        fit = clean(gram, xty, candidates, penalty, minimum, tol=tol * noise, max_iter=max_iter)
        return Tuning(noise, sparsity, min_signal), candidates, fit

    zero = jnp.zeros_like(floor)
    tuning = Tuning(*(zero if value is None else zero + value for value in given))
    estimate = Estimate(0 * xty, xty)
    if start is not None:
        scaled = jnp.nan_to_num(start) * lengths
        estimate = Estimate(scaled, xty - lax.map(lambda i: gram.row(i) @ scaled, nodes))
    # The second round admits what screening missed. Estimated settings need two more to settle.
    rounds = 4 if any(value is None for value in given) else 2
    first = tuning, jnp.zeros(gram.p, bool), begin(estimate, zero)
    (noise, sparsity, min_signal), candidates, fit = lax.fori_loop(0, rounds, next_round, first)
    coefficients, residual = fit.state.coefficients / lengths, fit.residual / noise
    status = first_failure(code, judge(residual, tol))
    return CASESolution(
        coefficients, candidates, noise, sparsity, min_signal, residual, fit.iterations, status
    )


@exportable
class Screening(NamedTuple):
    """Whether each of the p variables has passed."""

    candidates: Array


def _read(gram: Array, xty: Array, filter: Filter) -> tuple[Array, Array, Array]:
    import chex

    gram = as_floats(gram)
    chex.assert_rank([gram, xty], [{1, 2}, 1])
    chex.assert_shape(gram, (len(xty),) * gram.ndim)
    taps = jnp.asarray((1,) if filter is None else filter, gram.dtype)
    return no_derivative((gram, like(gram, xty), taps), "CASE")


@jit("order", "patch")
def screen(
    gram: Array,
    xty: Array,
    *,
    noise: Number,
    sparsity: Number,
    min_signal: Number,
    filter: Filter = (1, -1),
    order: Literal[1, 2, 3] = 2,
    patch: int = 8,
    screen_level: Number | None = None,
) -> Screening:
    """CASE's χ² screening for y = Xβ + noise: the `candidates` that a cleaning would choose among.

    Args:
        gram: XᵀX, (p, p); or its first row, if it is Toeplitz.
        xty: Xᵀy, (p,).
        noise: The noise's standard deviation.
        sparsity: The expected number of nonzero coefficients.
        min_signal: Their least magnitude, above 0.
        filter: As in `CASE`.
        order: Likewise.
        patch: Likewise.
        screen_level: Likewise.

    >>> xty = jnp.zeros(20).at[7].set(9)
    >>> found = screen(jnp.eye(20), xty, noise=1, sparsity=1, min_signal=5, filter=None)
    >>> jnp.flatnonzero(found.candidates).tolist()
    [7]
    """
    gram, xty, taps = _read(gram, xty, filter)
    filtered, lengths = Gram.normalize(gram, taps)
    tests = prepare_tests(filtered, lengths, xty / lengths, order, patch)
    spread, minimum, u2 = like(gram, (noise, min_signal, u_squared(len(xty), sparsity)))
    return Screening(retained_by(tests, len(xty), spread, minimum, u2, screen_level))


@jit("order", "patch")
def screen_and_clean(
    gram: Array,
    xty: Array,
    *,
    noise: Number | None = None,
    sparsity: Number | None = None,
    min_signal: Number | None = None,
    filter: Filter = (1, -1),
    order: Literal[1, 2, 3] = 2,
    patch: int = 8,
    screen_level: Number | None = None,
    start: CASESolution | None = None,
    tol: Number = 1e-2,
    max_iter: Number = 1_000,
) -> CASESolution:
    """All of CASE: `screen`, then an ℓ0 fit of the `coefficients` among the candidates.

    Args:
        gram: XᵀX, (p, p); or its first row, if it is Toeplitz.
        xty: Xᵀy, (p,).
        noise: As in `screen`, but estimated by default.
        sparsity: Likewise.
        min_signal: Likewise.
        filter: As in `CASE`.
        order: Likewise.
        patch: Likewise.
        screen_level: Likewise.
        start: An earlier solution. Its signals are candidates, and give the first estimates.
        tol: No move may lower the objective by more than this, squared, in noise variances.
        max_iter: The most sweeps of cleaning.

    >>> found = screen_and_clean(jnp.eye(20), jnp.zeros(20).at[7].set(9), noise=1, filter=None)
    >>> jnp.flatnonzero(found.coefficients).tolist()
    [7]
    """
    gram, xty, taps = _read(gram, xty, filter)
    return in_rounds(
        order,
        patch,
        gram,
        xty,
        taps=taps,
        given=like(gram, Tuning(noise, sparsity, min_signal)),
        screen_level=screen_level,
        tol=like(gram, tol),
        max_iter=max_iter,
        start=None if start is None else like(gram, start.coefficients),
    )
