"""MatrixGraphs' problem: its units of penalty, its solve, and cross-validation over subjects."""

from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxgraph._core.launch import compiled, quick_first
from jaxgraph._core.numerics.arguments import capped_penalty
from jaxgraph._core.numerics.linalg import group_norm, with_diagonal
from jaxgraph._core.status import InputError
from jaxgraph._core.target import map_replicates
from jaxgraph._core.types import Array, Route, replace
from jaxgraph.data.sample import Sample
from jaxgraph.estimators.base import with_status
from jaxgraph.estimators.likelihood import held_out_stride
from jaxgraph.results.matrix import MatrixResult
from jaxgraph.select.folds import Fold, fixed_folds_of, over_folds, rows_of, split
from jaxgraph.select.search import Chosen, by_suitable_solver, search
from jaxgraph.select.walk import Choice, PenaltyPaths
from jaxgraph.solvers.likelihood.approximate import Approximation, tolerance_at
from jaxgraph.solvers.likelihood.majorize_minimize import (
    CONCAVITY,
    Levels,
    approximate_concave,
    majorize_minimize,
)

if TYPE_CHECKING:
    from jaxgraph.estimators.matrix_graphs import MatrixGraphs


def choose(estimator: "MatrixGraphs", sample: Sample, route: Route) -> Choice[Chosen]:
    """The penalties that best predict held-out subjects."""
    fewest, needed = int(min(rows_of(sample).sizes)), 3 if estimator.center == "group" else 2
    if fewest < needed:
        raise InputError(
            f"Cross-validation needs {needed} subjects in every group, and one has {fewest}. "
            "Give penalty and group_penalty."
        )
    folds, paths, cold = _set_out(estimator, sample, min(fewest, 5))  # as in the paper
    evaluate = by_suitable_solver(_held_out_loss, route, estimator, folds, paths)
    return search(evaluate, cold, held_out_stride(sample.p), paths=paths.paths)


def _concavity(estimator: "MatrixGraphs", sample: Sample) -> Array:
    concavity = CONCAVITY[estimator.shape] if estimator.concavity is None else estimator.concavity
    return jnp.asarray(concavity, sample.n.dtype)


def solve(estimator: "MatrixGraphs", sample: Sample, route: Route, start: None) -> MatrixResult:
    """At the penalties as they stand."""
    return quick_first(partial(_estimate, estimator, sample._replace(rows=None)), route)


@compiled()
def _estimate(estimator: "MatrixGraphs", sample: Sample, route: Route) -> MatrixResult:
    solution = majorize_minimize(
        sample.correlation,
        estimator.shape,
        _levels(estimator, sample),
        max_eigenvalue=estimator.max_eigenvalue,
        route=route,
        size=sample.size,
        tol=estimator.tol,
        max_iter=estimator.max_iter,
    )
    result = MatrixResult(
        _reading=(estimator.center, estimator.scale_subjects),
        precision=solution.precision,
        penalty=jnp.asarray(estimator.penalty),
        group_penalty=jnp.asarray(estimator.group_penalty),
        _curvature=1 / _concavity(estimator, sample),
        residual=solution.residual,
        iterations=solution.iterations,
        _code=solution.status,
    )
    return with_status(estimator, result, sample, route, units=False)


def _levels(estimator: "MatrixGraphs", sample: Sample) -> Levels:
    rate, weights = _rate(sample), sample.n / sample.n.min()
    cap = 4 * weights.sum()
    penalty = capped_penalty(estimator.penalty, cap, rate[:, None, None])
    group_penalty = capped_penalty(estimator.group_penalty, cap, rate.max())
    return Levels(penalty, group_penalty, _concavity(estimator, sample), weights)


def _rate(sample: Sample) -> Array:
    """Each group's unit of penalty."""
    return jnp.sqrt(jnp.log(jnp.maximum(jnp.maximum(sample.p, 2), sample.unit_size)) / sample.n)


class _Warm(NamedTuple):
    """What cross-validation carries down a path."""

    starts: Approximation  # each fold's ℓ1 estimate
    concave_loss: Array  # at the last level; NaN once the concave penalty is out of the running

    @property
    def switch_solver(self) -> Array:
        return self.starts.switch_solver


@compiled("count")
def _set_out(
    estimator: "MatrixGraphs", sample: Sample, count: int
) -> tuple[Fold, PenaltyPaths, _Warm]:
    folds = split(sample, fixed_folds_of(rows_of(sample), count), hold_out=True)

    def reach(sample: Sample) -> tuple[Array, Array]:
        slopes, rate = with_diagonal(sample.correlation, 0), _rate(sample)
        weighted = slopes * (sample.n / sample.n.min())[:, None, None]
        return (jnp.abs(slopes).max((1, 2)) / rate).max(), group_norm(weighted).max() / rate.max()

    largest, largest_group = lax.map(reach, folds.training)
    paths = PenaltyPaths(
        (estimator.penalty, estimator.group_penalty),
        (largest.max(), largest_group.max()),
        # Every point costs five fits, so only each penalty alone and one blend are tried.
        ((1, 0), (0.6, 0.4), (0, 1)) if len(sample.n) > 1 else ((1, 0),),
    )
    unknown = jnp.full((), jnp.inf, sample.n.dtype)
    return folds, paths, _Warm(jax.vmap(Approximation.empty)(folds.training.correlation), unknown)


@compiled()
def _held_out_loss(
    estimator: "MatrixGraphs",
    folds: Fold,
    paths: PenaltyPaths,
    path: Array,
    level: Array,
    warm: _Warm,
    route: Route,
) -> tuple[Chosen, Array, _Warm]:
    """Score one point of a path by the likelihood of held-out subjects (section 2.2).

    A concave fit begins with the ℓ1 estimate, so that is scored too, at no cost.
    """
    penalty, group_penalty = paths.at(path, level)
    there = replace(estimator, penalty=penalty, group_penalty=group_penalty)
    may_be_convex, count = estimator.concavity is None, len(warm.starts.solved)
    convex_only = jnp.isnan(warm.concave_loss) & may_be_convex
    convex_only |= jnp.isinf(_concavity(there, folds.training)) | (estimator.shape == "l1")

    def validate(fold: Fold, start: Approximation) -> tuple[Array, Array, Approximation]:
        training, held_out = fold

        def loss(fit: Approximation) -> Array:
            assert held_out is not None
            losses = fit.held_out_losses(held_out.correlation, training.size)
            return jnp.where(fit.solved, losses.mean(), jnp.nan)

        convex, concave = approximate_concave(
            training.correlation,
            estimator.shape,
            _levels(there, training),
            start,
            jnp.where(convex_only, 1, 3),  # the first few reweightings do nearly all the work
            # A held-out loss counts no edges, so its fits can be twice as rough.
            tol=tolerance_at(2 * level).astype(training.n.dtype),
            cap=estimator.max_eigenvalue,
            route=route,
            size=training.size,
        )
        both = jax.tree.map(lambda *parts: jnp.stack(parts), concave, convex)
        return map_replicates(loss, both), jnp.array(True), convex

    totals, _, starts = over_folds(validate, folds, warm.starts)
    concave, convex = totals / count
    concavity = _concavity(estimator, folds.training)
    if may_be_convex:
        concave = jnp.where(jnp.isnan(warm.concave_loss), jnp.nan, concave)
        margin = held_out_stride(folds.training.p.max()).margin
        concavity = jnp.where(concave <= convex + margin, concavity, jnp.inf)
        score = jnp.where(jnp.isinf(concavity), convex, concave)
        # Once it is rising and behind, it falls further behind, and its fits are the slow ones.
        concave = jnp.where((concave > warm.concave_loss) & (concave > convex), jnp.nan, concave)
    else:
        score = concave
    chosen = {"penalty": penalty, "group_penalty": group_penalty, "concavity": concavity}
    return Chosen(chosen), score, _Warm(starts, concave)
