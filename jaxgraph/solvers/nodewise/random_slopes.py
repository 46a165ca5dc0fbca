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
    """The sources that lassos selected, where the rows are too few to adjust for every one."""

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


def _impulse_responses(slopes: Array, horizon: int) -> Array:
    """(horizon, shock, source) the impulse responses, from one step after a shock.

    Each variable's are held to a length of 1, so that they are finite for explosive slopes.
    """
    p, d = slopes.shape

    def step(response: Array, _: None) -> tuple[Array, Array]:
        later = response @ slopes.T
        later *= lax.stop_gradient(lax.rsqrt(jnp.maximum((later**2).sum(0), 1)))
        return jnp.hstack([later, response[:, : d - p]]), response

    return lax.scan(step, jnp.eye(p, d, dtype=slopes.dtype) + 0 * slopes, length=horizon)[1]


def _nickell_bias(observed_share: Array, slopes: Array, hat_sums: Array, noise: Array) -> Array:
    """The expected cross-products of shocks and sources that centring each subject removes.

    See Breitung, Kripfganz and Hayakawa (2022).
    """
    # Imputation has inflated the residuals' variances. A missing source holds none of a shock, but
    # a target that was observed is known as the next row's source.
    (p, d), variances = slopes.shape, diagonal(noise) * observed_share[: len(slopes)]
    responses = jnp.tensordot(
        hat_sums, _impulse_responses(slopes, hat_sums.shape[-1]) * observed_share[p:], 1
    )
    certain = hat_sums[..., :1] * variances * (1 - observed_share[:p])
    own = certain[..., None] * jnp.eye(p, d, dtype=slopes.dtype)
    return with_diagonal(noise, variances) @ responses + own


def _correction_limit(moments: SubjectMoments, counts: Array, p: int) -> Callable[[Array], Array]:
    """A map from a bias correction to the (p, p) factor that caps it at a stationary series' bias.

    Near a unit root, which noise in many links can mimic, the corrected equations have no solution.
    """
    gram, n = jnp.tensordot(counts, moments.gram, 1)[p:, p:], counts @ moments.freedom
    persistence = np.linspace(0, 0.99, 34, dtype=gram.dtype)
    bias_terms = (
        counts @ moments.hat_sums @ persistence ** jnp.arange(moments.hat_sums.shape[1])[:, None]
    )
    most = (
        (1 - persistence**2) * bias_terms / jnp.maximum(n - 2 * persistence * bias_terms, 1)
    ).max()
    gram = with_diagonal(gram, diagonal(gram) * (1 + len(gram) / n) + 1e-10)
    whitener = inverse_factor(gram)
    back = gram[:p, :p] @ whitener[:p, :p].T

    def factor(correction: Array) -> Array:
        bias = whitener[:p, :p] @ correction @ whitener.T
        squares, axes = eigh(bias @ bias.T)
        kept = jnp.minimum(most * lax.rsqrt(squares.clip(1e-20)), 1)
        return back @ from_spectrum(kept, axes) @ whitener[:p, :p]

    return factor


def _cross_target_bias(
    moments: SubjectMoments, counts: Array, last: _Round, damping: Array
) -> Array:
    """The bias in those cross-products that comes of fitting each target alone.

    A subject's weight depends on their later values, and so on the other targets' shocks. By
    Stein's lemma that biases the average, as far as shocks are more correlated than slopes are.
    """
    p, scale = len(last.average), outer(jnp.sqrt(last.variance[:, 0]))
    noise = jnp.tensordot(counts * moments.freedom, last.noise, 1) / (counts @ moments.freedom)
    chance = counts @ (last.information * last.damping).sum((2, 3)).mean(1)
    fisher, ratio = last.fisher.sum((1, 2)).mean(), last.ratio.mean()
    slope_covariance = jnp.tensordot(counts, last.scores @ last.scores.mT, 1) - chance * noise
    # Shrink this covariance of two targets' slopes: by half if its squared error is 1/8.
    slope_covariance = (slope_covariance * ratio / (fisher * ratio**2 + 8)).clip(-scale, scale)
    responses = _impulse_responses(last.average, moments.hat_sums.shape[1] + 1)
    fitted = 1 - diagonal(damping).mean(1)[:, :p]
    hat_sums = fitted @ diagonal(responses[1:]).T * moments.hat_sums.clip(0, 1)
    return with_diagonal(noise - slope_covariance, 0) @ jnp.tensordot(hat_sums, responses[:-1], 1)


def _moderated(ratio: Array, variance: Array, allowed: Array) -> Array:
    """Shrink noisy variance ratios towards their mean, among self-links and among the others."""
    p, d = ratio.shape
    own, found = jnp.tile(jnp.eye(p, dtype=bool), d // p), jnp.zeros_like(ratio)
    for kind in (own & allowed, ~own & allowed):
        weights = kind / variance
        mean = (weights * ratio).sum() / (weights.sum() + 1e-30)
        excess = (weights**2 * ((ratio - mean) ** 2 - variance)).sum().clip(0)
        scatter = excess / ((weights**2).sum() + 1e-30)
        found += kind * (mean + scatter / (scatter + variance) * (ratio - mean))
    return found.clip(0)


def _nonnegative_solution(fisher: Array, target: Array, start: Array, allowed: Array) -> Array:
    """Solve `fisher @ x = target` by least squares among the x ≥ 0, by projected gradient steps."""

    def step(_: Array, x: Array) -> Array:
        return (x + allowed * (target - _times(fisher, x)) / (fisher.sum(-1) + 1e-30)).clip(0)

    return lax.fori_loop(0, 100, step, start)  # type: ignore[no-any-return]


def _on_allowed(matrices: Array, allowed: AnyArray) -> Array:
    """The inverse of each target's block of the sources that it may use, and zeros elsewhere."""
    kept = outer(jnp.asarray(allowed))
    ridge = variance_floor(matrices.dtype) * jnp.abs(diagonal(matrices)) + 1e-20
    blocks = with_diagonal(kept * matrices, jnp.where(allowed, diagonal(matrices) + ridge, 1))
    return kept * _inverse(blocks)


def _neumann_series(apply: Callable[[Array], Array], first: Array) -> Array:
    """(1 − apply)⁻¹ of `first`. Where that does not exist it is large, which is the safe side."""

    def add(state: tuple[Array, Array], _: Array) -> Progress[tuple[Array, Array]]:
        term = apply(state[1])
        term *= jnp.sqrt(jnp.minimum((state[1] ** 2).sum() / ((term**2).sum() + 1e-30), 1))
        size = jnp.sqrt(((term**2).sum(0) / ((first**2).sum(0) + 1e-30)).max())
        return Progress((state[0] + term, term), size, jnp.int32(1))

    start = begin((first, first), 1 + 0 * first.sum())
    return iterate(add, start, tol=0.01, max_iter=20).state[0]


def _residual_products(moments: SubjectMoments, slopes: Array) -> Array:
    """(m, p, p) the cross-products of each subject's residuals."""
    p = slopes.shape[-2]
    gram, cross = moments.gram[:, p:, p:], moments.gram[:, :p, p:]
    return moments.gram[:, :p, :p] - (cross - slopes @ gram) @ slopes.mT - slopes @ cross.mT


def _explained(moments: SubjectMoments, counts: Array, slopes: Array) -> Array:
    remaining = counts @ diagonal(_residual_products(moments, slopes))
    return 1 - remaining / (counts @ diagonal(moments.gram))[: len(slopes)]


def _residual_share(used: Array, n: Array) -> Array:
    """The share of the n degrees of freedom that remains once the other sources are fitted."""
    return jnp.maximum(1 - (used.sum(1, keepdims=True) - 1).astype(n.dtype) / n, 1 / n)


def instrumented_slopes(moments: SubjectMoments, counts: Array, allowed: Array) -> RandomSlopes:
    """Common slopes by instrumental variables, for a panel too short to show how they vary."""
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
        influence=_times(inverted, errors) * lax.rsqrt(_residual_share(allowed, n)) / shrinkage,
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
    used = allowed if selected is None else selected.used
    # In a small model each target weighs the subjects by its own ratios. In a large one they share
    # the mean ratios, which spares a factor of p.
    own_ratios = p * d * d <= 8_000
    remaining, total = _residual_share(used, n), partial(jnp.tensordot, counts, axes=1)
    limit, nickell = _correction_limit(moments, counts, p), partial(_nickell_bias, moments.observed)

    def one_round(_: Array, last: _Round) -> _Round:
        ratio = last.ratio if own_ratios else last.ratio.mean(0, keepdims=True)
        damping = _damping(gram, ratio)
        corrected = cross + _cross_target_bias(moments, counts, last, damping)
        summed = total(information := damping @ gram[:, None])
        if selected is None:
            solve = partial(_times, _on_allowed(summed, used))
        else:
            solve = partial(
                conjugate_gradients, lambda x: used * _times(summed, x), tol=tol, max_iter=d
            )

        def gradients(average: Array) -> tuple[Array, Array]:
            """Of each subject's own least squares, and of their marginal likelihood."""
            bias_terms = nickell(average, moments.hat_sums, last.noise)
            own = corrected - average @ gram + limit(total(bias_terms)) @ bias_terms
            return own, _times(damping, own)

        def newton(average: Array, budget: Array) -> Progress[Array]:
            step = solve(used * total(gradients(average)[1]))
            # An average that has not settled in 30 steps is oscillating, and takes shorter ones.
            rate = jnp.where(max_iter - budget < 30, 1, 0.25).astype(step.dtype)
            return Progress(average + rate * step, jnp.abs(step).max(), jnp.int32(1))

        start = begin(last.average, jnp.inf + n)
        average, residual, steps = iterate(newton, start, tol=tol, max_iter=max_iter)
        own, scores = gradients(average)
        squares = diagonal(_residual_products(moments, average)) - (ratio * own * scores).sum(-1)
        squares = squares.clip(0)
        variance = total(squares)[:, None] / (n * remaining)
        variance = jnp.maximum(variance, variance_floor(n.dtype) ** 2)

        # The squared scores are linear in the true ratios, in expectation (Rao's MINQUE).
        fisher, share = total(information**2), diagonal(information) / (diagonal(summed) + 1e-30)
        observed = total(scores**2 / jnp.maximum(1 - used * share, 1 / n)) / (remaining * variance)
        target = observed - diagonal(summed) + _times(fisher, ratio)
        unmixed = _on_allowed(fisher, allowed if own_ratios else np.ones((1, d), bool))
        error = 2 * diagonal(unmixed).clip(1e-12) + 0 * target
        better = _moderated(_times(unmixed, target), error, allowed).clip(max=1 / variance)

        deviations, fitted = last.ratio * scores, (ratio * diagonal(information)).sum(-1).mean(-1)
        noise = _residual_products(moments, average + deviations)
        noise /= jnp.maximum(moments.freedom - fitted, 1)[:, None, None]
        state = average, better, noise, last.iterations + steps, residual, variance
        return _Round(*state, fisher, target, deviations, scores, information, damping)

    zero, each = 0 * cross[0] * n, 0 * cross * n
    freedom = jnp.maximum(moments.freedom, 1)[:, None, None]
    within = 0 * each[..., :p] + moments.gram[:, :p, :p] / freedom
    blank = 0 * (zero if own_ratios else zero[:1])[..., None] * gram[:, None]
    state = zero, zero, within, jnp.int32(0), n, zero[:, :1]
    start = _Round(*state, blank[0], zero, each, each, blank, blank)
    # Five rounds of Fisher scoring for the variances, from zero.
    end: _Round = lax.fori_loop(0, 5, one_round, start)

    summed = total(end.information)
    if selected is None:
        to_slopes = _on_allowed(summed, allowed)
    else:
        to_slopes = selected.innovations / (selected.innovations * summed).sum(-1, keepdims=True)
    own = (to_slopes @ end.information * to_slopes).sum(-1)
    share = jnp.broadcast_to(own / (total(own) + 1e-30), (m, p, d))

    # The correction moves with the average, by way of the responses and of the shocks' covariance.
    # That spreads every subject's influence further.
    weights = counts * moments.hat_sums[:, 0] / (counts @ moments.hat_sums[:, 0] + 1e-30)
    damping, noise = (jnp.tensordot(weights, x, 1) for x in (end.damping, end.noise))
    hat_sums = total(moments.hat_sums)
    bias_terms, moved = jax.linearize(lambda x: nickell(x, hat_sums, noise), end.average)
    reach = jnp.tensordot(hat_sums, _impulse_responses(end.average, len(hat_sums)), 1)
    held = limit(bias_terms)

    def feedback(change: Array) -> Array:
        shocks = change @ bias_terms.T / n
        moves = jax.vmap(moved)(change) + (shocks + shocks.mT) @ reach
        return _times(to_slopes, _times(damping, held @ moves))

    influence = _neumann_series(feedback, _times(to_slopes, end.scores))
    debiased = total(influence) * ~used  # for the sources that the lasso left out
    ratio = _nonnegative_solution(end.fisher, end.target, end.ratio, allowed)
    return RandomSlopes(
        average=allowed * (end.average + debiased),
        spread=jnp.sqrt(ratio * end.variance),
        deviations=end.deviations,
        influence=allowed * (influence - share * debiased) * lax.rsqrt(remaining),
        share=share,
        expected=total(own) * end.variance,
        explained=_explained(moments, counts, end.average),
        residual=worst(end.residual),
        iterations=end.iterations,
    )
