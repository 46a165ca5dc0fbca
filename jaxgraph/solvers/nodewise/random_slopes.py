"""A vector autoregression whose slopes scatter between subjects: a mixed model for each target.

Subject i's slopes are β plus independent deviations, whose variances are `ratio` times the target's
noise variance. With their Gram matrix G, they then carry the information W = (G⁻¹ + ratio)⁻¹ on β.
Slopes are (target, source), where the sources are the variables at each lag.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgraph._core.numerics.driver import Progress, begin, iterate
from jaxgraph._core.numerics.factor import (
    eigh,
    for_each_matrix,
    from_spectrum,
    inverse_and_log_determinant,
    inverse_factor,
)
from jaxgraph._core.numerics.linalg import (
    conjugate_gradients,
    diagonal,
    outer,
    variance_floor,
    with_diagonal,
    worst,
)
from jaxgraph._core.types import AnyArray, Array, Number
from jaxgraph.solvers.nodewise.subject_moments import SubjectMoments

# Rounds of Fisher scoring for the variances, from zero.
_ROUNDS = 5
# While p·(lags·p)² is within this, each target weighs the subjects by its own ratios. Beyond it
# they share the mean ratios, which spares a factor of p.
_MOST_ENTRIES = 8_000
# The correlation of two targets' slopes is halved if its squared error is one over this.
_PRIOR_ERRORS = 8
# An average that has not settled after so many steps is circling, and takes shorter ones.
_FULL_STEPS = 30
# Steps towards the variances that are not negative.
_PROJECTED_STEPS = 100
# The series for an influence ends at a term of this relative size, or after so many.
_SMALL_TERM, _MOST_TERMS = 0.01, 20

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


class _Round(NamedTuple):
    """A fit at the last round's ratios, and the better ones that follow from it."""

    average: Array
    ratio: Array
    noise: Array  # (m, p, p) each subject's covariance of shocks
    iterations: Array
    residual: Array
    variance: Array  # (p, 1) of the shocks
    fisher: Array  # the ratios solve `fisher @ ratio = target`
    target: Array
    deviations: Array
    scores: Array
    information: Array
    damping: Array


def _times(matrices: Array, slopes: Array) -> Array:
    """Multiply each target's slopes by its own (..., target, d, d) matrix, or by a shared one."""
    if matrices.shape[-3] == 1:
        return slopes @ matrices[..., 0, :, :].mT
    return jnp.einsum("...kjl,...kl->...kj", matrices, slopes)


def _damping(gram: Array, ratio: Array) -> Array:
    """(m, targets, d, d) (1 + G·ratio)⁻¹, by way of a symmetric matrix. Its product with G is W."""
    root = jnp.sqrt(jnp.maximum(ratio, 1e-10))[..., None]
    core = root * gram[:, None] * root.mT + jnp.eye(gram.shape[-1], dtype=gram.dtype)
    inverted = inverse_and_log_determinant(core.reshape(-1, *gram.shape[1:]))[0]
    return inverted.reshape(core.shape) * root.mT / root


def _responses(slopes: Array, horizon: int) -> Array:
    """(horizon, shock, source) the impulse responses, from one step after a shock.

    Each variable's are held to a length of 1, so that they are finite for explosive slopes.
    """
    p, d = slopes.shape

    def step(response: Array, _: None) -> tuple[Array, Array]:
        later = response @ slopes.T
        later *= lax.stop_gradient(lax.rsqrt(jnp.maximum((later**2).sum(0), 1)))
        return jnp.hstack([later, response[:, : d - p]]), response

    return lax.scan(step, jnp.eye(p, d, dtype=slopes.dtype) + 0 * slopes, length=horizon)[1]


def _nickell(answered: Array, slopes: Array, leak: Array, noise: Array) -> Array:
    """What centring takes from the products of the shocks with the sources, in expectation.

    See Breitung, Kripfganz and Hayakawa (2022).
    """
    # Blanks have inflated the residuals' variances. A source that is blank holds none of a shock,
    # but a target that was answered is known as the next row's source.
    (p, d), variances = slopes.shape, diagonal(noise) * answered[: len(slopes)]
    responses = jnp.tensordot(leak, _responses(slopes, leak.shape[-1]) * answered[p:], 1)
    certain = leak[..., :1] * variances * (1 - answered[:p])
    own = certain[..., None] * jnp.eye(p, d, dtype=slopes.dtype)
    return with_diagonal(noise, variances) @ responses + own


def _limiter(moments: SubjectMoments, counts: Array, p: int) -> Callable[[Array], Array]:
    """From a summed correction, the (p, p) factor that holds it to a stationary series' bias.

    Near a unit root, which noise in many links can mimic, the corrected equations have no solution.
    """
    gram, n = jnp.tensordot(counts, moments.gram, 1)[p:, p:], counts @ moments.freedom
    carry = np.linspace(0, 0.99, 34, dtype=gram.dtype)
    leaked = counts @ moments.leak @ carry ** jnp.arange(moments.leak.shape[1])[:, None]
    most = ((1 - carry**2) * leaked / jnp.maximum(n - 2 * carry * leaked, 1)).max()
    gram = with_diagonal(gram, diagonal(gram) * (1 + len(gram) / n) + 1e-10)
    whitener = inverse_factor(gram)
    back = gram[:p, :p] @ whitener[:p, :p].T

    def factor(correction: Array) -> Array:
        bias = whitener[:p, :p] @ correction @ whitener.T
        squares, axes = eigh(bias @ bias.T)
        kept = jnp.minimum(most * lax.rsqrt(squares.clip(1e-20)), 1)
        return back @ from_spectrum(kept, axes) @ whitener[:p, :p]

    return factor


def _between_targets(moments: SubjectMoments, counts: Array, last: _Round, damping: Array) -> Array:
    """What fitting each target alone takes from the same products.

    A subject's weight depends on their later values, and so on the other targets' shocks. By
    Stein's lemma that biases the average, as far as shocks are more correlated than slopes are.
    """
    p, scale = len(last.average), outer(jnp.sqrt(last.variance[:, 0]))
    noise = jnp.tensordot(counts * moments.freedom, last.noise, 1) / (counts @ moments.freedom)
    chance = counts @ (last.information * last.damping).sum((2, 3)).mean(1)
    fisher, ratio = last.fisher.sum((1, 2)).mean(), last.ratio.mean()
    alike = jnp.tensordot(counts, last.scores @ last.scores.mT, 1) - chance * noise
    alike = (alike * ratio / (fisher * ratio**2 + _PRIOR_ERRORS)).clip(-scale, scale)
    responses = _responses(last.average, moments.leak.shape[1] + 1)
    fitted = 1 - diagonal(damping).mean(1)[:, :p]
    leak = fitted @ diagonal(responses[1:]).T * moments.leak.clip(0, 1)
    return with_diagonal(noise - alike, 0) @ jnp.tensordot(leak, responses[:-1], 1)


def _moderated(ratio: Array, variance: Array, allowed: Array) -> Array:
    """Noisy ratios, drawn towards the mean of the self-links' or of the other links'."""
    p, d = ratio.shape
    own, found = jnp.tile(jnp.eye(p, dtype=bool), d // p), jnp.zeros_like(ratio)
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


def _on_allowed(matrices: Array, allowed: AnyArray) -> Array:
    """The inverse of each target's block of the sources that it may use, and zeros elsewhere."""
    kept = outer(jnp.asarray(allowed))
    ridge = variance_floor(matrices.dtype) * jnp.abs(diagonal(matrices)) + 1e-20
    blocks = with_diagonal(kept * matrices, jnp.where(allowed, diagonal(matrices) + ridge, 1))
    return kept * _inverse(blocks)


def _series_sum(apply: Callable[[Array], Array], first: Array) -> Array:
    """(1 − apply)⁻¹ of `first`. Where that does not exist it is large, which is the safe side."""

    def add(state: tuple[Array, Array], _: Array) -> Progress[tuple[Array, Array]]:
        term = apply(state[1])
        term *= jnp.sqrt(jnp.minimum((state[1] ** 2).sum() / ((term**2).sum() + 1e-30), 1))
        size = jnp.sqrt(((term**2).sum(0) / ((first**2).sum(0) + 1e-30)).max())
        return Progress((state[0] + term, term), size, jnp.int32(1))

    start = begin((first, first), 1 + 0 * first.sum())
    return iterate(add, start, tol=_SMALL_TERM, max_iter=_MOST_TERMS).state[0]


def _products_left(moments: SubjectMoments, slopes: Array) -> Array:
    """(m, p, p) of each subject's residuals."""
    p = slopes.shape[-2]
    gram, cross = moments.gram[:, p:, p:], moments.gram[:, :p, p:]
    return moments.gram[:, :p, :p] - (cross - slopes @ gram) @ slopes.mT - slopes @ cross.mT


def _explained(moments: SubjectMoments, counts: Array, slopes: Array) -> Array:
    left = counts @ diagonal(_products_left(moments, slopes))
    return 1 - left / (counts @ diagonal(moments.gram))[: len(slopes)]


def _share_left(used: Array, n: Array) -> Array:
    """Of the residuals' variance, once the other sources have been fitted."""
    return jnp.maximum(1 - (used.sum(1, keepdims=True) - 1).astype(n.dtype) / n, 1 / n)


def instrumented_slopes(moments: SubjectMoments, counts: Array, allowed: Array) -> RandomSlopes:
    """The average of a panel, whose few waves cannot tell a spread of slopes from noise."""
    assert moments.instrumented is not None
    p, n = moments.gram.shape[1] - allowed.shape[1], counts @ moments.freedom
    now, past = moments.instrumented[..., :p].mT, moments.instrumented[..., p:]
    jacobian = outer(allowed) * jnp.tensordot(counts, past, 1)
    # Weak instruments would give wild answers. A ridge of the size of their noise keeps those
    # finite, at a bias of order 1 / subjects, as in Fuller (1977).
    ridge = jnp.tensordot(counts, past.mT @ past, 1) / past.shape[-1]
    inverted = _on_allowed(jacobian.mT @ jacobian + ridge, allowed) @ jacobian.mT
    average = _times(inverted, jnp.tensordot(counts, now, 1))
    shrinkage = jnp.where(allowed, diagonal(inverted @ jacobian), 1)
    errors = allowed * (now - average @ past.mT)
    unsolved = allowed * (_times(jacobian.mT, jnp.tensordot(counts, errors, 1)) - average @ ridge)
    return RandomSlopes(
        average=average,
        spread=average * jnp.nan,
        deviations=0 * errors,
        influence=_times(inverted, errors) * lax.rsqrt(_share_left(allowed, n)) / shrinkage,
        share=jnp.broadcast_to((moments.freedom / n)[:, None, None], errors.shape),
        expected=0 * average,
        explained=_explained(moments, counts, average),
        residual=worst(jnp.abs(unsolved)) / jnp.abs(jacobian.mT @ jacobian + ridge).max(),
        iterations=jnp.int32(1),
    )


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

    The average is by generalised least squares without Nickell's bias, and the variances are by
    restricted maximum likelihood.
    """
    (m, width, _), d = moments.gram.shape, allowed.shape[1]
    p, n = width - d, counts @ moments.freedom
    gram, cross = moments.gram[:, p:, p:], moments.gram[:, :p, p:]
    apart, used = p * d * d <= _MOST_ENTRIES, allowed if selected is None else selected.used
    left, total = _share_left(used, n), partial(jnp.tensordot, counts, axes=1)
    limit, nickell = _limiter(moments, counts, p), partial(_nickell, moments.answered)

    def one_round(_: Array, last: _Round) -> _Round:
        ratio = last.ratio if apart else last.ratio.mean(0, keepdims=True)
        damping = _damping(gram, ratio)
        corrected = cross + _between_targets(moments, counts, last, damping)
        summed = total(information := damping @ gram[:, None])
        if selected is None:
            solve = partial(_times, _on_allowed(summed, used))
        else:
            solve = partial(
                conjugate_gradients, lambda x: used * _times(summed, x), tol=tol, max_iter=d
            )

        def gradients(average: Array) -> tuple[Array, Array]:
            """Of each subject's own least squares, and of their marginal likelihood."""
            leaked = nickell(average, moments.leak, last.noise)
            own = corrected - average @ gram + limit(total(leaked)) @ leaked
            return own, _times(damping, own)

        def newton(average: Array, budget: Array) -> Progress[Array]:
            step = solve(used * total(gradients(average)[1]))
            rate = jnp.where(max_iter - budget < _FULL_STEPS, 1, 0.25).astype(step.dtype)
            return Progress(average + rate * step, jnp.abs(step).max(), jnp.int32(1))

        start = begin(last.average, jnp.inf + n)
        average, residual, steps = iterate(newton, start, tol=tol, max_iter=max_iter)
        own, scores = gradients(average)
        squares = (
            diagonal(_products_left(moments, average)) - (ratio * own * scores).sum(-1)
        ).clip(0)
        variance = jnp.maximum(total(squares)[:, None] / (n * left), variance_floor(n.dtype) ** 2)

        # The squared scores are linear in the true ratios, in expectation (Rao's MINQUE).
        fisher, share = total(information**2), diagonal(information) / (diagonal(summed) + 1e-30)
        observed = total(scores**2 / jnp.maximum(1 - used * share, 1 / n)) / (left * variance)
        target = observed - diagonal(summed) + _times(fisher, ratio)
        unmixed = _on_allowed(fisher, allowed if apart else np.ones((1, d), bool))
        error = 2 * diagonal(unmixed).clip(1e-12) + 0 * target
        better = _moderated(_times(unmixed, target), error, allowed).clip(max=1 / variance)

        deviations, fitted = last.ratio * scores, (ratio * diagonal(information)).sum(-1).mean(-1)
        noise = _products_left(moments, average + deviations)
        noise /= jnp.maximum(moments.freedom - fitted, 1)[:, None, None]
        state = average, better, noise, last.iterations + steps, residual, variance
        return _Round(*state, fisher, target, deviations, scores, information, damping)

    zero, each = 0 * cross[0] * n, 0 * cross * n
    within = (
        0 * each[..., :p] + moments.gram[:, :p, :p] / jnp.maximum(moments.freedom, 1)[:, None, None]
    )
    blank = 0 * (zero if apart else zero[:1])[..., None] * gram[:, None]
    state = zero, zero, within, jnp.int32(0), n, zero[:, :1]
    start = _Round(*state, blank[0], zero, each, each, blank, blank)
    end: _Round = lax.fori_loop(0, _ROUNDS, one_round, start)

    summed = total(end.information)
    if selected is None:
        probe = _on_allowed(summed, allowed)
    else:
        probe = selected.innovations / (selected.innovations * summed).sum(-1, keepdims=True)
    own = (probe @ end.information * probe).sum(-1)
    share = jnp.broadcast_to(own / (total(own) + 1e-30), (m, p, d))

    # The correction moves with the average, by way of the responses and of the shocks' covariance.
    # That spreads every subject's influence further.
    weights = counts * moments.leak[:, 0] / (counts @ moments.leak[:, 0] + 1e-30)
    damping, noise = (jnp.tensordot(weights, x, 1) for x in (end.damping, end.noise))
    leak = total(moments.leak)
    leaked, moved = jax.linearize(lambda x: nickell(x, leak, noise), end.average)
    reach, held = jnp.tensordot(leak, _responses(end.average, len(leak)), 1), limit(leaked)

    def feedback(change: Array) -> Array:
        shocks = change @ leaked.T / n
        moves = jax.vmap(moved)(change) + (shocks + shocks.mT) @ reach
        return _times(probe, _times(damping, held @ moves))

    influence = _series_sum(feedback, _times(probe, end.scores))
    debiased = total(influence) * ~used  # for the sources that the lasso left out
    return RandomSlopes(
        average=allowed * (end.average + debiased),
        spread=jnp.sqrt(_not_negative(end.fisher, end.target, end.ratio, allowed) * end.variance),
        deviations=end.deviations,
        influence=allowed * (influence - share * debiased) * lax.rsqrt(left),
        share=share,
        expected=total(own) * end.variance,
        explained=_explained(moments, counts, end.average),
        residual=worst(end.residual),
        iterations=end.iterations,
    )
