"""The penalised Gaussian likelihood of k groups: one engine for every convex penalty."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh

from jaxgraph._core.blocks import in_turn, in_turn_on_cpu
from jaxgraph._core.deferred import deferred, jit
from jaxgraph._core.numerics.arguments import as_given, as_groups, finite_part, like, per_group
from jaxgraph._core.numerics.derivatives import differentiate_as, no_derivative
from jaxgraph._core.numerics.driver import only_if
from jaxgraph._core.numerics.factor import inverse, log_determinant
from jaxgraph._core.numerics.linalg import average_with_transpose, diagonal, inner, with_diagonal
from jaxgraph._core.target import Target, by_platform, target
from jaxgraph._core.types import Array, Number, Route
from jaxgraph.solvers.likelihood.admm import by_admm
from jaxgraph.solvers.likelihood.dual_ascent import by_dual_ascent
from jaxgraph.solvers.likelihood.penalties import BuiltInPenalty, Divided, Penalty, capped
from jaxgraph.solvers.likelihood.problem import (
    EXTRA_ACCURACY,
    Likelihood,
    LikelihoodSolution,
    Limits,
    above_every_slope,
    below_cap,
    common_units,
    follow_optimum,
    usable_start,
)
from jaxgraph.solvers.likelihood.sweeps import by_columns

_Terms = tuple[Array, Array, Penalty]  # the covariances, their weights and the penalty
_Method = Callable[[Likelihood, Array | None, Limits], LikelihoodSolution]


@jit("mesh")
def penalized_likelihood(
    covariance: Array,
    penalty: Penalty,
    *,
    weights: Array | None = None,
    max_eigenvalue: Number | None = None,
    start: LikelihoodSolution | Array | None = None,
    tol: Number = 1e-3,
    aim: Number | None = None,
    max_iter: Number = 5_000,
    mesh: Mesh | None = None,
) -> LikelihoodSolution:
    """Minimise `Σ_t weights[t]·(tr S_t Ω_t − log det Ω_t) + penalty(Ω)`.

    The residual is the largest distance of a negative gradient from the penalty's subdifferential,
    once the variances are scaled to about 1. Derivatives exist for the built-in penalties.

    An ascent on the dual, by matrix products alone, serves every penalty and device. On a CPU the
    built-in penalties first try a column at a time, which uses the answer's sparsity. ADMM serves
    the eigenvalue cap, and takes over whatever stalls.

    Args:
        covariance: S, (p, p) or (k, p, p), in any units.
        penalty: A `SparseGroupPenalty`, a `FusedPenalty` or your own `Penalty`. In the first two, a
            weight of `inf` forbids a pair; as `fusion`, it makes the pair equal in all groups.
        weights: One for each group; 1 by default.
        max_eigenvalue: A cap on the eigenvalues of each Ω_t.
        start: An earlier solution, or a positive definite precision. Zeros are a cold start.
        tol: The largest residual accepted.
        aim: Once within `tol`, it goes on towards this for a few rounds; tol/5 by default.
        max_iter: The most sweeps, rounds of dual ascent and steps of ADMM.
        mesh: Devices over which to split the groups.

    >>> from jaxgraph.solvers import SparseGroupPenalty
    >>> lasso = SparseGroupPenalty(sparsity=0.3 * (1 - jnp.eye(2)))
    >>> solution = penalized_likelihood(jnp.array([[1.0, 0.8], [0.8, 1.0]]), lasso)
    >>> round(float(solution.precision[0, 1]), 2)
    -0.67
    """
    limits = Limits(tol, tol / EXTRA_ACCURACY if aim is None else aim, max_iter)
    matrices = as_groups(covariance)
    weights = per_group(matrices, weights)
    variances = matrices
    # A penalty on the diagonal adds to the variances. Only the built-in ones can be rescaled entry
    # by entry, and a cap cannot.
    if isinstance(penalty, BuiltInPenalty):
        penalty = like(matrices, penalty)
        ridge = jax.tree.map(finite_part, penalty).slope(with_diagonal(0 * matrices, 1))
        variances += ridge / weights[:, None, None]
    units = common_units(variances)
    if not isinstance(penalty, BuiltInPenalty) or max_eigenvalue is not None:
        units = diagonal(units).mean()
    cap = None if max_eigenvalue is None else like(matrices, max_eigenvalue) * units
    by_pair = jnp.broadcast_to(units, matrices.shape[1:])
    if isinstance(penalty, BuiltInPenalty):
        penalty = capped(penalty, by_pair, above_every_slope(variances / units, weights, cap))
    else:
        penalty = Divided(penalty, units)
    start = start.precision if isinstance(start, LikelihoodSolution) else start
    found = minimize(
        matrices / units,
        penalty,
        weights,
        None if start is None else usable_start(start, matrices / units, units),
        limits,
        cap=cap,
        route=Route(mesh=mesh),
    )
    shift = jnp.log(diagonal(by_pair)).sum()
    found = found._replace(
        precision=found.precision / units,
        losses=found.losses + shift,
        descent=found.descent * units,
    )
    return as_given(covariance, found, "precision", "losses", "descent")


def minimize(
    covariance: Array,
    penalty: Penalty,
    weights: Array | None,
    start: Array | None,
    limits: Limits,
    *,
    cap: Number | None = None,
    route: Route,
    size: Array | None = None,
) -> LikelihoodSolution:
    """`penalized_likelihood`, for callers that are compiled already and choose their route.

    Variables past `size` are padding: independent of all others, with unit variance.
    """
    weights = per_group(covariance, weights)
    covariance = average_with_transpose(covariance)
    terms = covariance, weights, penalty
    inputs = lax.stop_gradient((terms, start, limits, cap, size))
    on_whole_matrices = partial(_in_succession, [by_dual_ascent] if cap is None else [], route)
    if cap is not None or route.mesh or not isinstance(penalty, BuiltInPenalty):
        solution = in_turn_on_cpu(on_whole_matrices, covariance.size)(*inputs)
    else:
        # A caller's program must hold every fallback, and each takes seconds to compile.
        methods = [by_columns, by_dual_ascent] if target.value is Target.OWN_CPU else [by_columns]
        on_cpu = in_turn(partial(_in_succession, methods, route), covariance.size)
        solution = deferred(partial(by_platform, cpu=on_cpu, default=on_whole_matrices))(*inputs)
    if not isinstance(penalty, BuiltInPenalty):
        terms = no_derivative(terms, "a penalty of your own")
    trusted = (solution.status == 0) & below_cap(solution.precision, cap)
    precision, losses, descent = differentiate_as(
        _with_losses_and_descent, solution[:3], (terms, trusted)
    )
    return solution._replace(precision=precision, losses=losses, descent=descent)


def _in_succession(
    methods: Sequence[_Method],
    route: Route,
    terms: _Terms,
    start: Array | None,
    limits: Limits,
    cap: Number | None,
    size: Array | None,
) -> LikelihoodSolution:
    """Each method takes over what the one before leaves unsolved, and ADMM comes last."""
    problem = Likelihood(*terms, route.mesh, size)
    first, *others = *methods, partial(by_admm, cap=cap)

    def take_over(method: _Method, stalled: LikelihoodSolution) -> LikelihoodSolution:
        rest = limits._replace(max_iter=limits.max_iter - stalled.iterations)
        solution = method(problem, stalled.precision, rest)
        return solution._replace(iterations=solution.iterations + stalled.iterations)

    solution = first(problem, start, limits)
    for method in () if route.quick else others:
        unsolved = (solution.status != 0) & (solution.iterations < limits.max_iter)
        solution = only_if(unsolved, partial(take_over, method), solution)
    return solution


def _with_losses_and_descent(
    answer: tuple[Array, ...], inputs: tuple[Any, Array]
) -> tuple[Array, ...]:
    (covariance, weights, penalty), trusted = inputs
    precision = follow_optimum(
        lambda _, fixed: fixed, answer[0], covariance, weights, penalty, trusted
    )
    losses = inner(covariance, precision).sum((1, 2)) - log_determinant(precision)
    return precision, losses, weights[:, None, None] * (inverse(precision) - covariance)
