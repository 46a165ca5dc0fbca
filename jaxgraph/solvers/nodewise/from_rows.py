"""The square-root lasso of each variable on all the others, with no p × p array.

A round has two steps. One product of the residuals with all columns certifies each node, and lists
the predictors that most violate optimality. Then each unsolved node is solved on its list, by the
methods that solve it on a whole correlation matrix.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxgraph._core.blocks import in_turn, update_some
from jaxgraph._core.numerics.linalg import group_norm, inner, variance_floor, worst
from jaxgraph._core.numerics.lists import Lists, gram_of, residuals_given, residuals_of, times_gram
from jaxgraph._core.numerics.prox import group_violation
from jaxgraph._core.status import Status, first_failure, flag, judge
from jaxgraph._core.target import ACCELERATOR, CPU, Budget, by_platform
from jaxgraph._core.types import Array
from jaxgraph.data.sample import determines
from jaxgraph.solvers.nodewise.in_turn import on_own_grams
from jaxgraph.solvers.nodewise.thresholding import Regression, loss_gain, threshold, unsolved

# A list is solved no finer than this share of the tolerance.
_AIM = 0.02
# A violation of this many roundings cannot be lowered.
_ROUNDINGS = 8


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
    twin: Array  # (k, m, 1) the first variable found to duplicate the node, or else p

    @classmethod
    def at_zero(cls, nodes: Array, columns: Array) -> "SparseNeighbourhoods":
        """Regressions on nothing, with lists that hold only the nodes themselves."""
        (k, p, _), own = columns.shape, nodes.astype(jnp.int32)[None, :, None]
        zero = jnp.zeros((k, len(nodes), 1), columns.dtype)
        none = jnp.full(zero.shape, p, jnp.int32)
        return cls(Lists(own, zero), zero + 1, zero[:1] + jnp.inf, 0 * own, zero[:1], none)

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

    It ends early if it finds duplicated columns.
    """
    start = start._replace(lists=start.lists.widened(width))
    on_cpu = in_turn(partial(_in_rounds, CPU, on_own_grams), terms.columns.size)
    elsewhere = partial(_in_rounds, ACCELERATOR, _by_thresholding)
    return by_platform(start, terms, cpu=on_cpu, default=elsewhere)


# The regressions, and their (k, m, n) residuals.
_State = tuple[SparseNeighbourhoods, Array]
# Has the signature of `on_own_grams`.
_Method = Callable[[Regression, Array, Array, Array, Array, Array], tuple[Array, Array]]


def _in_rounds(
    budget: Budget, method: _Method, start: SparseNeighbourhoods, terms: Terms
) -> SparseNeighbourhoods:
    (k, p, n), width = terms.columns.shape, start.lists.members.shape[-1]
    # At least 16 lists share the cost of starting the kernels.
    solved_together = max(budget.how_many_fit(k * width * (width + n)), 16)
    # With fewer than 64 nodes, reading the columns costs more than multiplying them.
    multiplied_together = max(2**24 // (k * p), 64)
    if budget is CPU:
        multiplied_together = min(multiplied_together, 256)
    attainable = jnp.maximum(terms.tol, _ROUNDINGS * jnp.finfo(terms.tol.dtype).eps)

    def waiting(fit: SparseNeighbourhoods, rounds: Array) -> Array:
        # At first, a predictor enters even if it is within the tolerance of staying out. A refit
        # gives it full weight, so it is worth a round for the few nodes that have one.
        early = (rounds < 8) & ~fit.full
        error = jnp.maximum(fit.violation, jnp.where(early, fit.outside / _AIM, 0))
        left = (unsolved(error, fit.variance) > attainable) & (fit.iterations < terms.max_iter)
        # Real data need under ten rounds.
        return (left & ~fit.crowded(terms.tol) & (rounds < 100))[0, :, 0]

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

    first = (start, residuals_of(start.lists, terms.columns)), start.violation[0, :, 0] > attainable
    return lax.while_loop(lambda carry: carry[1].any(), one_round, (*first, jnp.int32(0)))[0][0]


def _certify(terms: Terms, state: _State) -> _State:
    """Check some nodes against all predictors, and list the worst violators in the spare places."""
    fit, residuals = state
    members, values = fit.lists
    (m, width), p = members.shape[1:], terms.columns.shape[1]
    variance = inner(residuals, residuals)
    descent = (loss_gain(terms.weights[:, None, None], variance) * residuals) @ terms.columns.mT
    in_use, row = group_norm(values) > 0, jnp.arange(m)[:, None]
    inside = group_violation(values, descent[:, row, members[0]], terms.penalty)

    kept = (in_use | (jnp.arange(width) == 0))[0]
    gradients = group_norm(descent)[0].at[row, jnp.where(kept, members[0], p)].set(-1, mode="drop")
    # Predictors are dealt into 8 classes for each place in a list, and only the best of a class can
    # enter. That finds nearly the best of all, and sorts no long row.
    classes = min(8 * width, p)
    gradients = jnp.pad(gradients, ((0, 0), (0, -p % classes)), constant_values=-1)
    gradients = gradients.reshape(m, -1, classes)
    strongest = gradients.max(1)
    outside = jnp.maximum(strongest.max(1) - terms.penalty, 0)[None, :, None]

    # Ties keep their order, so the node itself stays first.
    ranks = jnp.hstack([jnp.where(kept, jnp.inf, -2), strongest]).astype(jnp.float32)
    places = lax.top_k(ranks, width)[1]
    old, chosen = places < width, jnp.maximum(places - width, 0)
    entrants = gradients[row, :, chosen].argmax(-1).astype(jnp.int32) * classes + chosen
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
    aim = jnp.maximum(0.003 * fit.violation[0, :, 0], finest)  # sweeps cost far less than a round
    # Real data need a few hundred sweeps in a round.
    most = jnp.minimum(terms.max_iter - fit.iterations[0, :, 0], 2_000)
    problem = _matched(terms, fit, gram, jnp.einsum("kmwn,kmn->kmw", listed, residuals))
    values, steps = method(problem, gram, fit.lists.values, fit.variance, aim, most)
    same = determines(gram[:, :, 0]) & (members != members[..., :1])
    fit = fit._replace(
        lists=Lists(members, values),
        iterations=fit.iterations + jnp.maximum(steps, 1)[None, :, None].astype(jnp.int32),
        twin=jnp.where(same, members, fit.twin).min(-1, keepdims=True),
    )
    return fit, residuals_given(values, listed)


def _matched(
    terms: Terms, fit: SparseNeighbourhoods, gram: Array, residual_covariance: Array
) -> Regression:
    """The problems on `gram` whose gradients at `fit` are those that the rows give.

    A node that is nearly determined magnifies the rounding in `gram` beyond the tolerance. It
    would otherwise return to the same wrong point in every round.
    """
    values = fit.lists.values
    cross = residual_covariance + times_gram(gram, values)
    weights = terms.weights[:, None, None]
    problem = Regression(cross, jnp.arange(gram.shape[-1]) > 0, weights, terms.penalty)
    gain_on_gram = loss_gain(jnp.ones_like(weights), problem.variance(values, residual_covariance))
    return problem._replace(weights=loss_gain(weights, fit.variance) / gain_on_gram)


def _by_thresholding(
    problem: Regression, gram: Array, start: Array, variance: Array, aim: Array, most: Array
) -> tuple[Array, Array]:
    apply = partial(times_gram, gram)
    values, steps = threshold(
        problem, apply, start, problem.cross - apply(start), tol=aim[:, None], max_iter=most.min()
    )
    return values, jnp.broadcast_to(steps, most.shape)
