"""The square-root lasso of each variable on all the others, with no p × p array.

A round has two steps. One product of the residuals with all columns certifies each node, and lists
the predictors that pull hardest on it. Then each unsolved node is solved on its list, by the
methods that solve it on a whole correlation matrix.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxgraph._core.blocks import in_turn, update_some
from jaxgraph._core.numerics.linalg import group_norm, inner, variance_floor, worst
from jaxgraph._core.numerics.lists import Lists, gram_of, left_by, residuals_of
from jaxgraph._core.numerics.prox import group_violation
from jaxgraph._core.status import Status, first_failure, flag, judge
from jaxgraph._core.target import ACCELERATOR, CPU, Budget, by_platform
from jaxgraph._core.types import Array
from jaxgraph.data.sample import determines
from jaxgraph.solvers.nodewise.in_turn import on_own_grams
from jaxgraph.solvers.nodewise.thresholding import (
    Regression,
    WorkingSet,
    loss_gain,
    threshold,
    unsolved,
)

# Predictors are dealt into this many lanes for each place in a list, and only the strongest of a
# lane can enter. That finds nearly the strongest of all, and sorts no long row.
_LANES_A_PLACE = 8
# A product takes as many nodes as give this many entries, within these limits. With fewer nodes,
# reading the columns costs more than multiplying them.
_PRODUCT_ENTRIES, _FEWEST_IN_PRODUCT, _MOST_IN_PRODUCT = 2**24, 64, 256
# Lists are solved at least this many at a time, to share the cost of starting the kernels.
_FEWEST_SOLVED = 16
# A list is solved to this share of its node's violation, but no finer than the second share of the
# tolerance. Sweeps are far cheaper than another round.
_ROUGHNESS, _AIM = 0.003, 0.02
# A violation of this many roundings cannot be lowered.
_ROUNDINGS = 8
# Real data need under ten rounds, and a few hundred sweeps in each.
_MOST_ROUNDS, _MOST_STEPS = 100, 2_000
# For this long, a predictor enters even if it is within the tolerance of staying out. A refit gives
# it full weight, so it is worth a round for the few nodes that have one.
_SETTLING_ROUNDS = 8


class Terms(NamedTuple):
    """What all nodes' problems share."""

    columns: Array  # (k, p, n)
    weights: Array  # (k,)
    penalty: Array
    tol: Array
    max_iter: Array


class SparseNeighbourhoods(NamedTuple):
    """The regressions of m nodes, on the correlation scale. Members in use come first."""

    lists: Lists
    variance: Array  # (k, m, 1)
    violation: Array  # (1, m, 1)
    iterations: Array  # (1, m, 1)
    outside: Array  # (1, m, 1) the part of the violation that is due to predictors not in use
    twin: Array  # (k, m, 1) the first variable found to repeat the node, or else p

    @classmethod
    def at_zero(cls, nodes: Array, columns: Array) -> "SparseNeighbourhoods":
        """Regressions on nothing, with lists that hold only their heads."""
        (k, p, _), heads = columns.shape, nodes.astype(jnp.int32)[None, :, None]
        zero = jnp.zeros((k, len(nodes), 1), columns.dtype)
        none = jnp.full(zero.shape, p, jnp.int32)
        return cls(Lists(heads, zero), zero + 1, zero[:1] + jnp.inf, 0 * heads, zero[:1], none)

    @property
    def full(self) -> Array:
        """Whether each list has no place to spare."""
        return (group_norm(self.lists.values)[..., 1:] > 0).all(-1, keepdims=True)

    def crowded(self, tol: Array) -> Array:
        """Whether each list is full, and keeps out a predictor that should enter."""
        return self.full & (self.outside > tol)

    def status(self, terms: Terms) -> Array:
        """How the worst node ended."""
        return first_failure(
            flag((self.twin < terms.columns.shape[1]).any(), Status.DUPLICATE_COLUMNS),
            flag(~jnp.isfinite(self.variance).all(), Status.NUMERICAL_FAILURE),
            flag((self.variance <= variance_floor(self.variance.dtype)).any(), Status.EXACT_FIT),
            flag(self.crowded(terms.tol).any(), Status.CAPACITY_EXCEEDED),
            judge(worst(self.violation), terms.tol),
        )


def regress_sparse(start: SparseNeighbourhoods, terms: Terms, width: int) -> SparseNeighbourhoods:
    """Solve the problems of `sqrt_lasso` from `start`, with lists of this width.

    It ends early if it finds columns that repeat each other.
    """
    start = start._replace(lists=start.lists.widened(width))
    on_cpu = in_turn(partial(_in_rounds, CPU, _by_sweeps), terms.columns.size)
    elsewhere = partial(_in_rounds, ACCELERATOR, _by_thresholding)
    return by_platform(start, terms, cpu=on_cpu, default=elsewhere)


# The regressions, and their (k, m, n) residuals.
_State = tuple[SparseNeighbourhoods, Array]
# Takes the problems, the regressions, their Gram matrices, and each one's tolerance and most steps.
_Method = Callable[[Regression, SparseNeighbourhoods, Array, Array, Array], tuple[Array, Array]]


def _in_rounds(
    budget: Budget, method: _Method, start: SparseNeighbourhoods, terms: Terms
) -> SparseNeighbourhoods:
    (k, p, n), width = terms.columns.shape, start.lists.members.shape[-1]
    solved_together = max(budget.how_many_fit(k * width * (width + n)), _FEWEST_SOLVED)
    multiplied_together = max(_PRODUCT_ENTRIES // (k * p), _FEWEST_IN_PRODUCT)
    if budget is CPU:
        multiplied_together = min(multiplied_together, _MOST_IN_PRODUCT)
    reach = jnp.maximum(terms.tol, _ROUNDINGS * jnp.finfo(terms.tol.dtype).eps)

    def waiting(fit: SparseNeighbourhoods, rounds: Array) -> Array:
        early = (rounds < _SETTLING_ROUNDS) & ~fit.full
        error = jnp.maximum(fit.violation, jnp.where(early, fit.outside / _AIM, 0))
        left = (unsolved(error, fit.variance) > reach) & (fit.iterations < terms.max_iter)
        return (left & ~fit.crowded(terms.tol) & (rounds < _MOST_ROUNDS))[0, :, 0]

    def one_round(carry: tuple[_State, Array, Array]) -> tuple[_State, Array, Array]:
        state, changed, rounds = carry
        state = update_some(
            lambda part, _: _certify(terms, part), state, changed, multiplied_together
        )
        changed = waiting(state[0], rounds)
        state = update_some(
            lambda part, _: _improve(method, terms, part), state, changed, solved_together
        )
        return state, changed & (state[0].twin == p).all(), rounds + 1

    first = (start, residuals_of(start.lists, terms.columns)), start.violation[0, :, 0] > reach
    return lax.while_loop(lambda carry: carry[1].any(), one_round, (*first, jnp.int32(0)))[0][0]


def _certify(terms: Terms, state: _State) -> _State:
    """Check some nodes against all predictors, and fill their spare places with the strongest."""
    fit, residuals = state
    members, values = fit.lists
    (m, width), p = members.shape[1:], terms.columns.shape[1]
    variance = inner(residuals, residuals)
    descent = (loss_gain(terms.weights[:, None, None], variance) * residuals) @ terms.columns.mT
    in_use, row = group_norm(values) > 0, jnp.arange(m)[:, None]
    inside = group_violation(values, descent[:, row, members[0]], terms.penalty)

    kept = (in_use | (jnp.arange(width) == 0))[0]
    pulls = group_norm(descent)[0].at[row, jnp.where(kept, members[0], p)].set(-1, mode="drop")
    lanes = min(_LANES_A_PLACE * width, p)
    pulls = jnp.pad(pulls, ((0, 0), (0, -p % lanes)), constant_values=-1).reshape(m, -1, lanes)
    strongest = pulls.max(1)
    outside = jnp.maximum(strongest.max(1) - terms.penalty, 0)[None, :, None]

    # Ties keep their order, so the head stays first.
    ranks = jnp.hstack([jnp.where(kept, jnp.inf, -2), strongest]).astype(jnp.float32)
    places = lax.top_k(ranks, width)[1]
    old, lane = places < width, jnp.maximum(places - width, 0)
    entrants = pulls[row, :, lane].argmax(-1).astype(jnp.int32) * lanes + lane
    places = jnp.minimum(places, width - 1)
    lists = Lists(
        jnp.where(old, members[:, row, places], entrants), jnp.where(old, values[:, row, places], 0)
    )
    violation = jnp.maximum(jnp.where(in_use, inside, 0).max(-1, keepdims=True), outside)
    fit = fit._replace(lists=lists, variance=variance, violation=violation, outside=outside)
    return fit, residuals


def _improve(method: _Method, terms: Terms, state: _State) -> _State:
    """Solve some nodes on their lists."""
    (fit, residuals), dtype = state, terms.tol.dtype
    members = fit.lists.members
    listed = terms.columns[:, members[0]]
    gram = gram_of(listed)
    finest = jnp.maximum(_AIM * terms.tol, _ROUNDINGS / 2 * jnp.finfo(dtype).eps)
    aim = jnp.maximum(_ROUGHNESS * fit.violation[0, :, 0], finest)
    most = jnp.minimum(terms.max_iter - fit.iterations[0, :, 0], _MOST_STEPS)
    problem = _matched(terms, fit, gram, jnp.einsum("kmwn,kmn->kmw", listed, residuals))
    values, steps = method(problem, fit, gram, aim, most)
    same = determines(gram[:, :, 0]) & (members != members[..., :1])
    fit = fit._replace(
        lists=Lists(members, values),
        iterations=fit.iterations + jnp.maximum(steps, 1)[None, :, None].astype(jnp.int32),
        twin=jnp.where(same, members, fit.twin).min(-1, keepdims=True),
    )
    return fit, left_by(values, listed)


def _matched(
    terms: Terms, fit: SparseNeighbourhoods, gram: Array, residual_covariance: Array
) -> Regression:
    """The problems on `gram` whose gradients at `fit` are those that the rows give.

    A node that is nearly determined magnifies the rounding in `gram` beyond the tolerance. It
    would otherwise return to the same wrong point in every round.
    """
    members, values = fit.lists
    cross = residual_covariance + WorkingSet(members[0], gram).apply(values)
    weights = terms.weights[:, None, None]
    problem = Regression(cross, jnp.arange(gram.shape[-1]) > 0, weights, terms.penalty)
    gain_on_gram = loss_gain(jnp.ones_like(weights), problem.variance(values, residual_covariance))
    return problem._replace(weights=loss_gain(weights, fit.variance) / gain_on_gram)


def _by_sweeps(
    problem: Regression, fit: SparseNeighbourhoods, gram: Array, aim: Array, most: Array
) -> tuple[Array, Array]:
    cross, _, weights, penalty, _ = problem
    gain, most = loss_gain(weights, fit.variance)[..., 0], most.astype(jnp.uint32)
    return on_own_grams(gram, cross, fit.lists.values, gain, weights[..., 0], penalty, aim, most)


def _by_thresholding(
    problem: Regression, fit: SparseNeighbourhoods, gram: Array, aim: Array, most: Array
) -> tuple[Array, Array]:
    members, start = fit.lists
    apply = WorkingSet(members[0], gram).apply
    values, steps = threshold(
        problem, apply, start, problem.cross - apply(start), tol=aim[:, None], max_iter=most.min()
    )
    return values, jnp.broadcast_to(steps, most.shape)
