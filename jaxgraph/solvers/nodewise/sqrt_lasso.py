"""The heterogeneous group square-root lasso of each variable on all the others."""

import math
from functools import partial
from typing import Literal, NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh

from jaxgraph._core.blocks import FREE_PRODUCT, block_size, in_turn, map_blocks, update_some
from jaxgraph._core.deferred import deferred, jit
from jaxgraph._core.numerics.arguments import (
    as_given,
    as_groups,
    capped_penalty,
    like,
    per_group,
    regression_units,
)
from jaxgraph._core.numerics.derivatives import differentiate_as, follow
from jaxgraph._core.numerics.distributions import cosine_norm_quantile
from jaxgraph._core.numerics.driver import Progress, iterate
from jaxgraph._core.numerics.linalg import (
    diagonal,
    group_norm,
    inner,
    residuals,
    sum_groups,
    variance_floor,
    worst,
)
from jaxgraph._core.sharding import split_over
from jaxgraph._core.status import Status, first_failure, flag, judge
from jaxgraph._core.target import ACCELERATOR, CPU, Budget, by_platform
from jaxgraph._core.types import Array, Number, Route, exportable
from jaxgraph.solvers.nodewise.in_turn import Answer, solve_in_turn
from jaxgraph.solvers.nodewise.thresholding import (
    Regression,
    WorkingSets,
    loss_gain,
    threshold,
    unsolved,
)

PenaltyRule = Literal["quantile", "bound"]


@exportable
class SqrtLassoSolution(NamedTuple):
    """Regressions of m nodes in k groups."""

    coefficients: Array  # (k, m, p)
    variance: Array  # (k, m) residual variances
    residual: Array
    iterations: Array
    status: Array


class _Terms(NamedTuple):
    correlation: Array
    weights: Array
    penalty: Array  # one number, or (p, p)
    scale: Array | None  # the penalty is on slopes in these units

    def regression(self, nodes: Array) -> Regression:
        """Each node's objective, over its own typical scale."""
        allowed = (jnp.arange(self.correlation.shape[-1]) != nodes[:, None])[None]
        weights, units = self.weights[:, None, None], None
        if self.scale is not None:
            own = self.scale[:, nodes, None] / self.scale[:, nodes, None].mean(0)
            weights, units = weights * own, own / self.scale[:, None]
        penalty = self.penalty[None, nodes] if self.penalty.ndim else self.penalty
        return Regression(self.correlation[:, nodes], allowed, weights, penalty, units)


class _Fit(NamedTuple):
    coefficients: Array
    residual_covariance: Array
    variance: Array
    violation: Array


@jit("mesh")
def sqrt_lasso(
    correlation: Array,
    penalty: Number,
    *,
    weights: Array | None = None,
    nodes: Array | None = None,
    start: SqrtLassoSolution | None = None,
    tol: Number = 1e-4,
    max_iter: Number = 10_000,
    mesh: Mesh | None = None,
) -> SqrtLassoSolution:
    """For each node j, minimise `Σ_t weights[t]·σ_t(β_t) + penalty·Σ_l ||β[:, l]||_2`.

    `σ_t(β)²` is the variance left in variable j of group t by the coefficients β, of which β[j] is
    zero. The residual is the largest distance of a negative gradient from the penalty's
    subdifferential, on the correlation scale. This is the solver of `TIGER`, `THP` and `HGSL`.

    A CPU solves the nodes one by one, by coordinate descent or an active set. An accelerator takes
    blocks of them through accelerated thresholding, which also finishes any that a CPU leaves.

    Args:
        correlation: A semidefinite (p, p) or (k, p, p) correlation or covariance, in any units.
            Unequal variances are left to thresholding, which is slower on a CPU.
        penalty: One number.
        weights: One for each group; 1 by default.
        nodes: The variables to regress; all by default.
        start: An earlier solution. A CPU uses it for up to 384 variables.
        tol: The largest residual accepted.
        max_iter: The most steps for any node.
        mesh: Devices over which to split the nodes.

    >>> solution = sqrt_lasso(jnp.array([[1.0, 0.8], [0.8, 1.0]]), 0.6)
    >>> round(float(solution.coefficients[0, 1]), 3)
    0.35
    """
    matrices, own, slopes = regression_units(correlation, nodes)
    first = start and jnp.nan_to_num(like(own, start.coefficients).reshape(slopes.shape) / slopes)
    found = regress_nodes(
        matrices,
        penalty,
        weights=weights,
        nodes=nodes,
        start=first,  # type: ignore[arg-type]
        scale=jnp.sqrt(diagonal(as_groups(correlation))),
        tol=tol,
        max_iter=max_iter,
        route=Route(mesh=mesh),
    )
    found = found._replace(
        coefficients=found.coefficients * slopes, variance=found.variance * own**2
    )
    return as_given(correlation, found, "coefficients", "variance")


def regress_nodes(
    correlation: Array,
    penalty: Number,
    *,
    weights: Array | None = None,
    nodes: Array | None = None,
    start: Array | None = None,
    scale: Array | None = None,
    tol: Number,
    max_iter: Number = 10_000,
    route: Route,
    directed: bool = False,
) -> SqrtLassoSolution:
    """`sqrt_lasso` on the correlation scale, for variables with these (k, p) standard deviations.

    With `route.quick`, a CPU does not fall back on thresholding. If `directed`, each node has its
    own row of a matrix of penalties.
    """
    nodes = jnp.arange(correlation.shape[-1]) if nodes is None else nodes
    weights = per_group(correlation, weights)  # they bound the loss's slopes
    penalty, large = like(correlation, penalty), 2 * weights.sum()
    large *= 1 if scale is None else scale.max()
    finite = jnp.minimum(penalty, large) if directed else capped_penalty(penalty, large)
    terms = _Terms(correlation, weights, finite, scale)
    share = nodes, None if start is None else start.swapaxes(0, 1)
    coefficients, variance, violation, iterations = split_over(
        route.mesh,
        partial(_solve_on_device, route.quick),
        *lax.stop_gradient((share, terms, tol, max_iter)),
        axis=1,
    )
    residual, floor = worst(violation), variance_floor(correlation.dtype)
    status = first_failure(
        flag(~jnp.isfinite(variance).all(), Status.NUMERICAL_FAILURE),
        flag((variance <= floor).any(), Status.EXACT_FIT),
        judge(residual, tol),
    )
    coefficients, variance = differentiate_as(
        _on_active_set, (coefficients, variance), (terms, nodes, status)
    )
    variance = jnp.maximum(variance[..., 0], floor)
    return SqrtLassoSolution(coefficients, variance, residual, iterations.max(), status)


def _solve_on_device(
    quick: bool, share: tuple[Array, Array | None], terms: _Terms, tol: Number, max_iter: Number
) -> Answer:
    (k, p, _), nodes = terms.correlation.shape, share[0]
    start = None if share[1] is None else share[1].swapaxes(0, 1)
    if terms.scale is None:
        on_cpu = in_turn(partial(_one_by_one, quick), k * p * len(nodes))
        solve = deferred(partial(by_platform, cpu=on_cpu, default=_by_blocks))
        return solve(nodes, start, terms, tol, max_iter)
    # The CPU's methods need one penalty for all predictors, and so one scale.
    unit = terms.scale.mean()
    even = jnp.abs(terms.scale / unit - 1).max() < tol / 10
    alike = terms._replace(penalty=terms.penalty / unit, scale=None)
    answer = _solve_on_device(True, share, alike, tol, jnp.where(even, max_iter, 0))
    answer = answer._replace(violation=jnp.where(even, answer.violation, jnp.inf))
    return _finish(answer, nodes, terms, tol, max_iter, [p], CPU)


def _by_blocks(
    nodes: Array, start: Array | None, terms: _Terms, tol: Number, max_iter: Number
) -> Answer:
    k, p, _ = terms.correlation.shape
    solve = partial(_solve_nodes, terms, tol, max_iter)
    size, widths = block_size(len(nodes), k * p, ACCELERATOR), _widths(k, len(nodes), p)

    def first_stage(rows: Array) -> Answer:
        if start is None:
            return solve(widths[:1], None, nodes[rows])
        one = jnp.ones_like(start[:, rows, :1])
        unchecked = Answer(start[:, rows], one, one[:1] * jnp.inf, jnp.int32(0))
        return solve(widths[:1], unchecked, nodes[rows])

    answer = map_blocks(first_stage, jnp.arange(len(nodes)), size)
    if len(widths) == 1:
        return answer
    return _finish(answer, nodes, terms, tol, max_iter, widths[1:], ACCELERATOR)


def _one_by_one(
    quick: bool, nodes: Array, start: Array | None, terms: _Terms, tol: Number, max_iter: Number
) -> Answer:
    limits = jnp.asarray(tol, terms.penalty.dtype), jnp.asarray(max_iter, jnp.int32)
    answer, p = solve_in_turn(nodes, start, *terms[:3], *limits), terms.correlation.shape[-1]
    return answer if quick else _finish(answer, nodes, terms, tol, max_iter, [p], CPU)


def _on_active_set(
    answer: tuple[Array, Array], inputs: tuple[_Terms, Array, Array]
) -> tuple[Array, Array]:
    terms, nodes, status = inputs
    active = group_norm(answer[0]) > 0

    def condition(coefficients: Array, terms: _Terms) -> Array:
        _, _, weights, penalty, units = terms.regression(nodes)
        residual_covariance, variance = residuals(terms.correlation, nodes, coefficients)
        pull = coefficients if units is None else units**2 * coefficients
        size = jnp.sqrt(jnp.where(active, sum_groups(pull * coefficients), 1))
        gain = (weights * lax.rsqrt(variance))[..., 0]
        # As a product, its transpose is one too, which XLA runs many times as fast as a sum.
        return penalty * pull / size - jnp.einsum("km,kmp->kmp", gain, residual_covariance)

    def dot(left: Array, right: Array) -> Array:
        return sum_groups(inner(left, right))

    coefficients = follow(condition, answer[0], (terms,), active, status == 0, dot)
    return coefficients, residuals(terms.correlation, nodes, coefficients)[1]


def _widths(k: int, m: int, p: int) -> list[int]:
    """How many predictors a node may use at each stage; the last stage has all p.

    Working sets repay their rounds only where a product with all predictors outlasts its launch.
    A wide one needs few rounds, but its Gram matrices must stay within twice the block's memory.
    """
    if k * m * p * p <= FREE_PRODUCT:
        return [p]
    # Real nodes seldom have more than 64 neighbours. Only speed depends on it.
    first = min(64, 8 * math.ceil(math.sqrt(2 * p) / 8))
    return [width for width in (first, 2 * first) if 8 * width < p] + [p]


def _finish(
    answer: Answer,
    nodes: Array,
    terms: _Terms,
    tol: Number,
    max_iter: Number,
    widths: list[int],
    budget: Budget,
) -> Answer:
    """Solve again, by thresholding, just the nodes that are still unsolved."""
    solve = partial(_solve_nodes, terms, tol, max_iter, widths)
    # They are few, so take a quarter of a block at a time, but enough for efficient products.
    few = max(32, block_size(len(nodes), math.prod(terms.correlation.shape[:2]), budget) // 4)
    waiting = (unsolved(answer.violation, answer.variance) > tol) & (answer.iterations < max_iter)
    return update_some(lambda part, rows: solve(part, nodes[rows]), answer, waiting[0, :, 0], few)


def _solve_nodes(
    terms: _Terms,
    tol: Number,
    max_iter: Number,
    widths: list[int],
    start: Answer | None,
    nodes: Array,
) -> Answer:
    correlation, problem = terms.correlation, terms.regression(nodes)
    p, allowed = correlation.shape[-1], problem.allowed

    def assess(coefficients: Array, explained: Array) -> _Fit:
        residual_covariance = problem.cross - explained
        variance = problem.variance(coefficients, residual_covariance)
        violation = problem.violation(coefficients, residual_covariance, variance)
        return _Fit(coefficients, residual_covariance, variance, violation)

    def with_room(width: int, fit: _Fit) -> Array:
        """The worst violation among the nodes that have not filled a set of this width."""
        has_room = (group_norm(fit.coefficients) > 0).sum(-1, keepdims=True) < width
        return jnp.where(has_room, unsolved(fit.violation, fit.variance), 0).max()

    def on_working_set(width: int, fit: _Fit, budget: Array) -> Progress[_Fit]:
        gradient = group_norm(loss_gain(problem.weights, fit.variance) * fit.residual_covariance)
        excess = jnp.where(allowed, gradient - problem.penalty, -jnp.inf)
        score = jnp.where(group_norm(fit.coefficients) > 0, jnp.inf, excess)
        chosen = WorkingSets.choose(correlation, score[0], width)
        own = chosen.gather(problem.penalty) if problem.penalty.ndim else problem.penalty
        # The set will be chosen again, so it is solved only roughly. A short round also recomputes
        # the residuals before rounding in their updates can add up.
        values, steps = threshold(
            problem._replace(
                cross=chosen.gather(problem.cross), allowed=jnp.array(True), penalty=own
            ),
            chosen.apply,
            chosen.gather(fit.coefficients),
            chosen.gather(fit.residual_covariance),
            tol=jnp.maximum(tol / 2, 0.05 * jnp.minimum(with_room(width, fit), 1)),
            max_iter=jnp.minimum(budget, 200),
        )
        fit = assess(chosen.scatter(values, p), chosen.apply_fully(correlation, values))
        return Progress(fit, with_room(width, fit), steps)

    def on_all_predictors(fit: _Fit, budget: Array) -> Progress[_Fit]:
        # There is no set to choose again, so a round is longer.
        coefficients, steps = threshold(
            problem,
            lambda values: values @ correlation,
            fit.coefficients,
            fit.residual_covariance,
            tol=tol / 2,
            max_iter=jnp.minimum(budget, 1000),
        )
        fit = assess(coefficients, coefficients @ correlation)
        return Progress(fit, unsolved(fit.violation, fit.variance).max(), steps)

    if start is None:
        zero = jnp.zeros_like(problem.cross)
        fit = _Fit(zero, problem.cross, zero[..., :1] + 1, zero[:1, :, :1] + jnp.inf)
        iterations = jnp.int32(0)
    else:
        if widths[0] == p:
            explained = start.coefficients @ correlation
        else:
            held = WorkingSets.choose(correlation, group_norm(start.coefficients)[0], widths[0])
            explained = held.apply_fully(correlation, held.gather(start.coefficients))
        residual_covariance = problem.cross - explained
        fit = _Fit(start.coefficients, residual_covariance, start.variance, start.violation)
        iterations = start.iterations.max()
    for width in widths:
        advance = on_all_predictors if width == p else partial(on_working_set, width)
        progress = Progress(fit, unsolved(fit.violation, fit.variance).max(), iterations)
        fit, _, iterations = iterate(advance, progress, tol=tol, max_iter=max_iter)
    steps = jnp.full(fit.violation.shape, iterations)
    return Answer(fit.coefficients, fit.variance, fit.violation, steps)


@jit()
def loss_weights(n: Array) -> Array:
    """The weight of each group's residual standard deviation in objective (30)."""
    return jnp.sqrt(n / n.min())


@jit("rule")
def tuning_free_penalty(n: Array, p: Array, rule: str) -> Array:
    """The quantile (35) or the bound of Theorem 5, both with δ = 1 and ξ = ∞."""
    p = jnp.maximum(p, 2).astype(n.dtype)
    if rule == "quantile":
        return cosine_norm_quantile(n, 1 / p) / jnp.sqrt(n.min())
    k, log_p = len(n), jnp.log(p)
    slack = jnp.sqrt(8 * (log_p + math.log(k)) / n.min())
    return jnp.sqrt((k + 2 * log_p + 2 * jnp.sqrt(k * log_p)) / (n.min() * (1 - slack)))
