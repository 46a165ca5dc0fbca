"""A vector autoregression whose slopes scatter between subjects: a mixed model for each target.

Subject i's slopes are β plus independent deviations, whose variances are `ratio` times the target's
noise variance. With their Gram matrix G, they then carry the information W = (G⁻¹ + ratio)⁻¹ on β.
Slopes are (target, source), where the sources are the variables at each lag.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgraph.backend.types import Array, Number
from jaxgraph.numerics.driver import Progress, begin, iterate
from jaxgraph.numerics.factor import for_each_matrix
from jaxgraph.numerics.inversion import inverse_and_log_determinant
from jaxgraph.numerics.linalg import (
    conjugate_gradients,
    diagonal,
    outer,
    variance_floor,
    with_diagonal,
    worst,
)
from jaxgraph.solvers.nodewise.subject_moments import SubjectMoments

# Rounds of Fisher scoring for the variances, from a spread that is usual in diaries.
_ROUNDS, _FIRST_RATIO = 4, 0.01
# While p·(lags·p)² is within this, each target weighs the subjects by its own ratios. Beyond it
# they share the mean ratios, which spares a factor of p.
_MOST_ENTRIES = 8_000
# Steps towards the variances that are not negative.
_PROJECTED_STEPS = 100
# The series for an influence ends at a term of this relative size, or after so many.
_SMALL_TERM, _MOST_TERMS = 0.01, 10

_inverse = for_each_matrix(jnp.linalg.inv)


class RandomSlopes(NamedTuple):
    """The fit to m subjects. The last two axes are (target, source)."""

    average: Array
    spread: Array
    deviations: Array  # (m, ...) best linear unbiased predictions
    influence: Array  # (m, ...) each subject's part in the error of the average
    share: Array  # (m, ...) and in its information
    expected: Array  # the variance of the average, if the model holds
    explained: Array  # (target,)
    residual: Array
    iterations: Array


class Selected(NamedTuple):
    """What lassos have chosen, where the rows are too few to hold every source fixed."""

    used: Array  # (target, source)
    innovations: Array  # (source, source) each source less its regression on the others


def _times(matrices: Array, slopes: Array) -> Array:
    """Multiply each target's slopes by its own (..., target, d, d) matrix, or by a shared one."""
    if matrices.shape[-3] == 1:
        return slopes @ matrices[..., 0, :, :].mT
    return jnp.einsum("...kjl,...kl->...kj", matrices, slopes)


def _information(gram: Array, ratio: Array) -> Array:
    """(m, targets, d, d), by Woodbury's identity, since a subject's G may be singular."""
    root = jnp.sqrt(ratio)[..., None]
    half = root * gram[:, None]
    core = half * root.mT + jnp.eye(gram.shape[-1], dtype=gram.dtype)
    inverted = inverse_and_log_determinant(core.reshape(-1, *gram.shape[1:]))[0]
    return gram[:, None] - half.mT @ inverted.reshape(core.shape) @ half


def _nickell(slopes: Array, leak: Array, noise: Array) -> Array:
    """What centring takes from the products of the shocks with the sources, in expectation.

    It follows from the impulse responses (Breitung, Kripfganz and Hayakawa 2022). Those of
    standardised variables are bounded by 1, so that a correction always exists.
    """
    p, d = slopes.shape

    def step(response: Array, _: None) -> tuple[Array, Array]:
        later = response @ slopes.T
        later += lax.stop_gradient(later.clip(-1, 1) - later)
        return jnp.hstack([later, response[:, : d - p]]), response

    first = jnp.eye(p, d, dtype=slopes.dtype) + 0 * slopes
    return noise @ jnp.tensordot(leak, lax.scan(step, first, length=leak.shape[-1])[1], 1)


def _moderated(ratio: Array, variance: Array, allowed: Array) -> Array:
    """Noisy ratios, drawn towards the mean of the self-links' or of the other links'."""
    p, d = ratio.shape
    own, found = np.tile(np.eye(p, dtype=bool), d // p), jnp.zeros_like(ratio)
    for kind in (own & allowed, ~own & allowed):
        weights = kind / variance
        mean = (weights * ratio).sum() / (weights.sum() + 1e-30)
        excess = (weights**2 * ((ratio - mean) ** 2 - variance)).sum().clip(0)
        scatter = excess / ((weights**2).sum() + 1e-30)
        found += kind * (mean + scatter / (scatter + variance) * (ratio - mean))
    return found.clip(0)


def _not_negative(fisher: Array, target: Array, start: Array, allowed: Array) -> Array:
    """The least squares solution of `fisher @ x = target` among the x ≥ 0."""

    def step(_: Array, x: Array) -> Array:
        return (x + allowed * (target - _times(fisher, x)) / (fisher.sum(-1) + 1e-30)).clip(0)

    return lax.fori_loop(0, _PROJECTED_STEPS, step, start)  # type: ignore[no-any-return]


def _on_allowed(matrices: Array, allowed: Array) -> Array:
    """The inverse of each target's block of the sources that it may use, and zeros elsewhere."""
    kept = outer(allowed)
    ridge = variance_floor(matrices.dtype) * jnp.abs(diagonal(matrices)) + 1e-20
    blocks = with_diagonal(kept * matrices, jnp.where(allowed, diagonal(matrices) + ridge, 1))
    return kept * _inverse(blocks)


def _series_sum(apply: Callable[[Array], Array], first: Array) -> Array:
    """(1 − apply)⁻¹ of `first`. Where that does not exist it is large, which errs on the safe side."""

    def add(state: tuple[Array, Array], _: Array) -> Progress[tuple[Array, Array]]:
        term = apply(state[1])
        size = jnp.sqrt(((term**2).sum(0) / ((first**2).sum(0) + 1e-30)).max())
        return Progress((state[0] + term, term), size, jnp.int32(1))

    start = begin((first, first), 1 + 0 * first.sum())
    return iterate(add, start, tol=_SMALL_TERM, max_iter=_MOST_TERMS).state[0]


class _Round(NamedTuple):
    average: Array
    ratio: Array  # for the next round
    noise: Array  # (m, p, p) each subject's covariance of shocks
    variance: Array  # (p, 1) of the shocks
    spread: Array
    deviations: Array
    scores: Array
    information: Array
    used_ratio: Array
    residual: Array
    iterations: Array


def random_slopes(
    moments: SubjectMoments,
    counts: Array,
    allowed: Array,
    selected: Selected | None,
    *,
    tol: Number,
    max_iter: Number,
) -> RandomSlopes:
    """Fit the subjects, each taken so many times. `allowed` is (1 or targets, sources).

    The average is by generalised least squares without Nickell's bias, or by the instruments if
    there are any. The variances are by restricted maximum likelihood.
    """
    (m, width, _), d = moments.gram.shape, allowed.shape[1]
    p, instrumented = width - d, moments.instrumented
    gram, cross, n = moments.gram[:, p:, p:], moments.gram[:, :p, p:], counts @ moments.freedom
    apart = p * d * d <= _MOST_ENTRIES and instrumented is None
    used = allowed if selected is None else selected.used
    left = jnp.maximum(1 - (used.sum(1, keepdims=True) - 1).astype(n.dtype) / n, 1 / n)

    def total(values: Array) -> Array:
        return jnp.tensordot(counts, values, 1)

    def products_left(slopes: Array) -> Array:
        """(m, p, p) of each subject's residuals."""
        return moments.gram[:, :p, :p] - (cross - slopes @ gram) @ slopes.mT - slopes @ cross.mT

    def one_round(_: Array, last: _Round) -> _Round:
        ratio = last.ratio if apart else last.ratio.mean(0, keepdims=True)
        information = _information(gram, ratio)
        summed = total(information)

        def gradients(average: Array) -> tuple[Array, Array]:
            alone = cross - average @ gram + _nickell(average, moments.leak, last.noise)
            return alone, alone - _times(information, ratio * alone)

        inverted = _on_allowed(summed, used) if selected is None else None

        def newton(average: Array, _: Array) -> Progress[Array]:
            gradient = used * total(gradients(average)[1])
            if inverted is None:
                step = conjugate_gradients(
                    lambda x: used * _times(summed, x), gradient, tol=tol, max_iter=d
                )
            else:
                step = _times(inverted, gradient)
            return Progress(average + step, worst(jnp.abs(step)), jnp.int32(1))

        end = Progress(last.average, last.residual, jnp.int32(0))
        if instrumented is None:
            end = iterate(newton, end._replace(residual=jnp.inf + n), tol=tol, max_iter=max_iter)
        alone, scores = gradients(end.state)
        squares = diagonal(products_left(end.state)) - (ratio * alone * scores).sum(-1)
        variance = jnp.maximum(total(squares)[:, None] / (n * left), variance_floor(n.dtype) ** 2)

        # The squared scores are linear in the true ratios, in expectation (Rao's MINQUE).
        fisher, share = total(information**2), diagonal(information) / (diagonal(summed) + 1e-30)
        observed = total(scores**2 / jnp.maximum(1 - share, 1 / n)) / (left * variance)
        target = observed - diagonal(summed) + _times(fisher, ratio)
        unmixed = _on_allowed(fisher, allowed if apart else np.ones((1, d), bool))
        error = 2 * diagonal(unmixed).clip(1e-12) + 0 * target
        better = _moderated(_times(unmixed, target), error, allowed)
        spread = jnp.sqrt(_not_negative(fisher, target, better, allowed) * variance)

        deviations = last.ratio * scores
        fitted = (ratio * diagonal(information)).sum(-1).mean(-1)
        rows = jnp.maximum(moments.freedom - fitted, 1)[:, None, None]
        noise = products_left(end.state + deviations) / rows
        steps = last.iterations + end.iterations
        return _Round(
            end.state, better, noise, variance, spread, deviations, scores, information, ratio,
            end.residual, steps,
        )  # fmt: skip

    zero = jnp.zeros_like(cross[0]) * n
    average, residual = zero, 0 * n
    if instrumented is not None:
        probe = _on_allowed(total(instrumented)[None, :, p:], allowed)
        average = _times(probe, total(instrumented)[:, :p].T)
        errors = instrumented[..., :p].mT - average @ instrumented[..., p:].mT
        residual = worst(jnp.abs(allowed * total(errors))) / n
    noise = products_left(average) / jnp.maximum(moments.freedom, 1)[:, None, None]
    ratio = zero + _FIRST_RATIO * allowed
    shared = ratio if apart else ratio[:1]
    each, blank = zero + 0 * cross, shared[..., None] * gram[:, None]
    start = _Round(
        average, ratio, noise, zero[:, :1], zero, each, each, blank, shared, residual, jnp.int32(0)
    )
    end: _Round = lax.fori_loop(0, _ROUNDS, one_round, start)
    explained = 1 - diagonal(total(products_left(end.average))) / diagonal(total(moments.gram))[:p]

    if instrumented is not None:
        average, influence, expected = end.average, _times(probe, errors), zero
        share = jnp.broadcast_to((moments.freedom / n)[:, None, None], influence.shape)
    else:
        summed = total(end.information)
        if selected is None:
            probe = _on_allowed(summed, allowed)
        else:
            probe = selected.innovations / (selected.innovations * summed).sum(-1, keepdims=True)
        own = (probe @ end.information * probe).sum(-1)
        expected, share = total(own) * end.variance, own / (total(own) + 1e-30)

        # The correction moves with the average, which spreads every subject's influence further.
        weights = counts * moments.leak[:, 0] / (counts @ moments.leak[:, 0] + 1e-30)
        information, noise = (jnp.tensordot(weights, x, 1) for x in (end.information, end.noise))
        moved = jax.linearize(lambda x: _nickell(x, total(moments.leak), noise), end.average)[1]

        def feedback(change: Array) -> Array:
            pull = jax.vmap(moved)(change)
            return _times(probe, pull - _times(information, end.used_ratio * pull))

        influence = _series_sum(feedback, _times(probe, end.scores))
        # This takes the place of zero for a source that the lasso left out.
        error = total(influence) * ~used
        average, influence = end.average + error, influence - share * error
    return RandomSlopes(
        allowed * average,
        end.spread,
        end.deviations,
        allowed * influence * lax.rsqrt(left),
        jnp.broadcast_to(share, (m, p, d)),
        expected,
        explained,
        end.residual,
        end.iterations,
    )
