"""CASE for a general design: screen, clean, and estimate whatever was not given."""

from typing import Annotated, Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgraph._core.blocks import in_turn_on_cpu
from jaxgraph._core.numerics.derivatives import no_derivative
from jaxgraph._core.numerics.driver import Progress, begin
from jaxgraph._core.numerics.linalg import on_real
from jaxgraph._core.status import Status, first_failure, flag, judge
from jaxgraph._core.types import AnyArray, Array, Layout, Number, exportable
from jaxgraph.solvers.case.clean import Estimate, clean
from jaxgraph.solvers.case.gram import Gram
from jaxgraph.solvers.case.screen import prepare_tests, retained_by
from jaxgraph.solvers.case.thresholds import cleaning_penalty, least_signal, rarity, robust_scale

# The second round admits what screening missed. Estimated settings need two more to settle.
_ROUNDS, _TUNING_ROUNDS = 2, 4
# A variable is admitted late if adding it alone would repay this share of its price. It is below
# 1 because two signals that cancel show little when taken one at a time.
_MISSED = 1 / 3
# With fewer variables, the median of the filtered statistics is too rough to set the noise.
_ENOUGH_FOR_A_MEDIAN = 50
# A filtered statistic with less spread than this is the difference of two equal columns.
_NO_SPREAD = 1e-3


class Tuning(NamedTuple):
    """The settings of the model; None for those to estimate."""

    noise: Number | None
    sparsity: Number | None
    least: Number | None


class Observed(NamedTuple):
    """The rows behind a Gram matrix."""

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


class _Round(NamedTuple):
    noise: Array
    sparsity: Array
    least: Array
    candidates: Array
    fit: Progress[Estimate]


def in_rounds(order: int, patch: int, *arrays: Any, **named: Any) -> CASESolution:
    """`_in_rounds`. Replicates differ so much in their candidates that a CPU takes them in turn."""
    solve = in_turn_on_cpu(lambda arrays, named: _in_rounds(order, patch, *arrays, **named))
    return solve(*no_derivative((arrays, named), "CASE"))


def _in_rounds(
    order: int,
    patch: int,
    raw_gram: Array,
    xty: Array,
    *,
    taps: Array,
    given: Tuning,
    screen_level: Number | None,
    tol: Number,
    max_iter: Number,
    rows: Observed | None = None,
    fault: Array | int = 0,
    size: Array | None = None,
    first: Array | None = None,
) -> CASESolution:
    """Fit XᵀX and Xᵀy. Each round tunes itself on the answer of the one before.

    The `rows`, if they are known, give a better estimate of the noise.
    `fault` is a status already earned by the settings. `first` is an earlier answer.
    """
    gram, lengths = Gram.normalize(raw_gram, taps / taps[0], size)
    code = first_failure(
        flag(~(jnp.isfinite(raw_gram).all() & jnp.isfinite(xty).all()), Status.NON_FINITE_INPUT),
        flag(~(lengths > 0).all(), Status.CONSTANT_COLUMN),
        jnp.int32(fault),
    )
    xty, room, p = jnp.where(code == 0, xty / lengths, 0), gram.p, gram.true_p
    # An estimated minimum applies to standardised columns, so that their units cannot matter.
    typical = jnp.exp(on_real(jnp.log(lengths), size).sum() / p)
    reach = jnp.full_like(lengths, typical) if given.least is None else lengths
    tests = prepare_tests(gram, reach, xty, order, patch)
    spread = jnp.sqrt(gram.covariance(jnp.arange(room), jnp.arange(room)))
    # Below this, rounding in the largest terms would pass for a move worth making.
    floor = jnp.maximum(4 * jnp.finfo(xty.dtype).eps * jnp.abs(xty).max() / tol, 1e-15)

    def estimate_noise(estimate: Estimate) -> Array:
        if given.noise is not None:
            return jnp.maximum(given.noise, floor)
        used = (estimate.coefficients != 0).sum()
        innovations = jnp.where(
            spread > _NO_SPREAD, gram.filter(estimate.residual_covariance) / spread, 0
        )
        noise = robust_scale(innovations, p.astype(np.int32)) * jnp.sqrt(
            p / jnp.maximum(p - used, p / 2)
        )
        if rows is not None:
            misfit = rows.y - rows.design @ (estimate.coefficients / lengths)
            direct = jnp.sqrt(misfit @ misfit / jnp.maximum(rows.n - used, 1))
            # With nothing fitted yet, the residuals still hold all the signal.
            noise = jnp.where(
                (used == 0) & (p >= _ENOUGH_FOR_A_MEDIAN), jnp.minimum(noise, direct), direct
            )
        return jnp.maximum(noise, floor).astype(xty.dtype)

    def next_round(index: Array, last: _Round) -> _Round:
        coefficients, residual_covariance = last.fit.state
        noise, found = estimate_noise(last.fit.state), coefficients != 0
        sparsity, least = last.sparsity, last.least
        if given.sparsity is None:
            sparsity = jnp.maximum(found.sum(), 1).astype(xty.dtype)
        if given.least is None:
            least = least_signal(jnp.abs(coefficients) / typical, noise / typical, found)
        penalty = cleaning_penalty(p, sparsity, least * typical / noise) * noise**2
        rare = rarity(p, sparsity)
        assumed = jnp.where(least > 0, least, jnp.sqrt(penalty) / typical)
        # Later rounds also admit what the tests missed but the residuals now show.
        missed = found | ((index > 0) | found.any()) & (residual_covariance**2 > _MISSED * penalty)
        candidates = retained_by(tests, room, noise, assumed, rare, screen_level, size) | missed
        fit = clean(
            gram,
            xty,
            candidates,
            penalty,
            least * reach,
            tol=tol * noise,
            max_iter=max_iter,
        )
        return _Round(noise, sparsity, least, candidates, fit)

    zero = jnp.zeros_like(floor)
    noise, sparsity, least = (zero if value is None else zero + value for value in given)
    estimate = Estimate(0 * xty, xty)
    if first is not None:
        scaled = jnp.nan_to_num(first) * lengths
        estimate = Estimate(scaled, xty - lax.map(lambda i: gram.row(i) @ scaled, jnp.arange(room)))
    start = _Round(noise, sparsity, least, jnp.zeros(room, bool), begin(estimate, zero))
    rounds = _TUNING_ROUNDS if any(value is None for value in given) else _ROUNDS
    end = lax.fori_loop(0, rounds, next_round, start)
    coefficients, residual = end.fit.state.coefficients / lengths, end.fit.residual / end.noise
    tuning = end.noise, end.sparsity, end.least
    status = first_failure(code, judge(residual, tol))
    return CASESolution(coefficients, end.candidates, *tuning, residual, end.fit.iterations, status)
