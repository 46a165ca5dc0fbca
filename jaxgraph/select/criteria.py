"""Scores for comparing fits. Lower is better."""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax

from jaxgraph._core.numerics.driver import only_if
from jaxgraph._core.numerics.factor import gaussian_loss, inverse_and_log_determinant
from jaxgraph._core.numerics.linalg import count_edges, count_of, inner, sum_groups, with_diagonal
from jaxgraph._core.types import Array, Number, Route
from jaxgraph.data.sample import Sample
from jaxgraph.solvers.latent.refit import basis_for, refit_factors
from jaxgraph.solvers.likelihood.approximate import Approximation, solve_approximately
from jaxgraph.solvers.likelihood.penalties import BuiltInPenalty, SparseGroupPenalty

# Information criteria that differ by less than this are tied: it is within a rough fit's error.
TIE = 0.5
# Foygel and Drton's advice for the extended BIC of a graph.
USUAL_GAMMA = 0.5


def refit_problem(
    covariance: Array, penalty: BuiltInPenalty, weights: Array, fit: Approximation, sample: Sample
) -> tuple[Array, BuiltInPenalty, Approximation]:
    """The covariance, penalty and start that refit the graph of `fit` with almost no shrinkage.

    An information criterion is meant for the maximum likelihood of each model; on shrunken
    estimates it favours the empty graph. The refit doubles the penalty, which holds zero entries
    at zero and fused entries together. It then subtracts the doubled penalty's slope at
    the fit, a linear term, which cancels the shrinkage of the other entries.
    """
    slope = penalty.slope(fit.precision) / weights[:, None, None]
    kept, _ = shrinkage_kept(slope, fit.precision, sample)
    # The fit's covariance is feasible for the refit once its shrinkage is cut by the same share.
    start = fit._replace(covariance=covariance + kept * (fit.covariance - covariance))
    return covariance - (2 - kept) * slope, jax.tree.map(lambda weight: 2 * weight, penalty), start


def shrinkage_kept(slope: Array, precision: Array, sample: Sample) -> tuple[Array, Array]:
    """What a refit keeps of a penalty with this slope: as a share, and as a penalty."""
    edges = jnp.maximum(count_edges(precision).sum(), 1)
    typical = inner(slope, jnp.sign(slope)).sum() / (2 * edges)
    # With this much penalty a refit has a minimum even when columns are dependent. It is the same
    # all along a path, so that only a change of graph changes the score.
    wanted = 0.1 * jnp.sqrt(jnp.log(sample.p) / sample.n.mean())
    # Of a penalty that is as small as that already, it keeps half.
    share = jnp.where(wanted < 0.5 * typical, wanted / typical, 0.5)
    return share, jnp.minimum(wanted, 0.5 * typical)


def information(
    losses: Array,
    precision: Array,
    n: Array,
    gamma: Number,
    parameters: Array | None = None,
    size: Array | None = None,
) -> Array:
    """The extended BIC (Foygel and Drton 2010), summed over groups; at `gamma=0`, the BIC.

    Its extra term is 2γ times the logarithm of the number of graphs that were searched. An edge
    is found once, among p² pairs, however many groups have it; one that is in m of the k groups is
    also one of C(k, m) patterns. `parameters` are each group's free values, by default its edges.
    """
    parameters = count_edges(precision) if parameters is None else parameters
    bic = (n * losses + parameters * jnp.log(n)).sum()
    if isinstance(gamma, int) and gamma == 0:
        return bic
    k, p = len(precision), count_of(size, precision.shape[-1], losses.dtype)
    having = sum_groups(with_diagonal(precision != 0, False).astype(jnp.int32))[0]
    patterns = jnp.array([math.log(math.comb(k, m)) for m in range(k + 1)], losses.dtype)
    searched = jnp.where(having > 0, 2 * jnp.log(p) + patterns[having], 0).sum() / 2
    return bic + 2 * gamma * searched


def extended_bic(
    sample: Sample,
    precision: Array,
    gamma: Number,
    factors: tuple[Array, Array] | None = None,
    *,
    refit: bool = True,
) -> Array:
    """Score any positive definite (k, p, p) precision on the correlation scale; NaN on failure.

    `factors` are a low-rank part to subtract from it, and that part's rank. A refit keeps the
    graph and the rank, and improves the two parts in turn.
    """
    correlation, p = sample.correlation, precision.shape[-1]
    low_rank, rank = (0, 0) if factors is None else factors
    parameters = count_edges(precision) + rank * sample.p - rank * (rank - 1) // 2
    if not refit:
        losses = gaussian_loss(correlation, precision - low_rank)
        return information(losses - p, precision, sample.n, gamma, parameters, sample.size)
    yes = jnp.array(True)
    given = Approximation(precision, inverse_and_log_determinant(precision)[0], yes, ~yes)
    # A penalty on the edges that the refit cancels, and one off them that no correlation overcomes.
    by_pair = with_diagonal(jnp.where(precision != 0, 0.2, 5), 0)
    penalty = SparseGroupPenalty(sparsity=by_pair.astype(precision.dtype))
    weights = jnp.ones_like(sample.n)
    target, terms, warm = refit_problem(correlation, penalty, weights, given, sample)
    solve = partial(solve_approximately, route=Route(), size=sample.size)
    if factors is None:
        rough = solve(target, terms, weights, warm)
        losses = rough.losses(correlation)
    else:
        State = tuple[Approximation, Array, Array, Array]

        def alternate(step: Array, state: State) -> State:
            fit, basis, hidden, _ = state
            fit = only_if(step > 0, partial(solve, target - hidden, terms, weights), fit)
            return fit, *refit_factors(correlation, fit.covariance, basis, rank)

        # The graph and the factors each take three turns, of which the first gains most.
        rounds = jnp.where(rank > 0, 3, 1)
        basis = basis_for(jnp.reshape(low_rank, precision.shape), sample.size)
        start = given, basis, jnp.zeros_like(precision), jnp.zeros_like(weights)
        rough, *_, losses = lax.fori_loop(0, rounds + 1, alternate, start)
    score = information(losses - p, precision, sample.n, gamma, parameters, sample.size)
    return jnp.where(rough.solved, score, jnp.nan)
