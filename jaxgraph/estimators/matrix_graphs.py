"""Multiple matrix graphs: one spatial network for each group of subjects."""

from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax

from jaxgraph._core.launch import compiled, placed, quick_first
from jaxgraph._core.numerics.arguments import capped_penalty
from jaxgraph._core.numerics.linalg import group_norm, with_diagonal
from jaxgraph._core.settings import COUNT, PENALTY, POSITIVE, Range, number, option, settings, tuned
from jaxgraph._core.status import InputError
from jaxgraph._core.target import map_replicates
from jaxgraph._core.types import Array, Number, PairPenalty, Route, replace
from jaxgraph.data.dataset import Dataset
from jaxgraph.data.sample import Sample
from jaxgraph.data.study import read_subjects
from jaxgraph.data.table import About
from jaxgraph.estimators.base import Chosen
from jaxgraph.estimators.gaussian import GaussianEstimator
from jaxgraph.estimators.likelihood import LIKELIHOOD_NEEDS, held_out_stride
from jaxgraph.results.matrix import MatrixResult
from jaxgraph.select.folds import Fold, fixed_folds_of, over_folds, rows_of, split
from jaxgraph.select.host_search import search, suitably
from jaxgraph.select.search import Choice, PenaltyPaths
from jaxgraph.solvers.likelihood.approximate import Approximation, tolerance_at
from jaxgraph.solvers.likelihood.majorize_minimize import (
    CONCAVITY,
    Levels,
    Shape,
    approximate_concave,
    majorize_minimize,
)

_FOLDS = 5  # as in the paper
# Cross-validation only ranks penalties, and the first few reweightings do nearly all the work.
_TUNING_STEPS = 3
# A held-out loss counts no edges, so far down a path its sketches can be this much rougher.
_ROUGHER = 2
# Every point of the search costs five fits, so it tries only each penalty alone and one blend.
_MIXES = ((1, 0), (0.6, 0.4), (0, 1))


@settings
class MatrixGraphs(GaussianEstimator[MatrixResult]):
    """Zhu and Li's joint estimator for matrix-valued data, such as times × brain regions.

    With S_t the pooled spatial correlation of group t and N_t its subjects × times, it minimises
    `Σ_t (N_t / min N)·(tr S_t Ω_t − log det Ω_t + Σ_{i≠j} P(|ω_tij|)) + Σ_{i≠j} P(||ω[:, i, j]||)`.
    The precision is on the correlation scale. A penalty left as None is chosen by 5-fold
    cross-validation over subjects.

    Args:
        correlation: `"pearson"`; `"spearman"` or `"kendall"` for skewed columns; `"polychoric"` for
            ordered answers.
        missing: `"error"`, or `"pairwise"` or `"em"` to accept NaN.
        center: Subtract the `"group"`'s mean at each time, or each `"subject"`'s mean over time.
        penalty: The first P's slope at zero, in units of √(log max(p, times) / N_t). Either
            penalty may be a matrix, as in `GraphicalLasso`.
        group_penalty: The second P's slope at zero, in the same units at the smallest N_t.
        shape: P is `"mcp"`, `"scad"`, `"tlp"` (truncated ℓ1) or `"l1"`, the convex variant.
        concavity: P is flat from this multiple of its slope on. By default 2 for MCP, 2.5 for
            SCAD and 1 for the truncated ℓ1. Infinity gives the convex ℓ1 penalty, which
            cross-validation also tries unless a concavity is given.
        scale_subjects: Give every region of every subject unit variance over time.
        max_eigenvalue: A cap on the eigenvalues of each Ω_t. It keeps a concave problem bounded
            when S_t is singular.
        tol: The largest violation of stationarity accepted.
        max_iter: The most majorise–minimise steps.

    >>> import jax, numpy as np, jaxgraph as jg
    >>> groups = np.random.default_rng(0).normal(size=(2, 100, 6)).cumsum(2)
    >>> scans = groups.reshape(2, 5, 20, 6)  # groups, subjects, times, regions
    >>> jg.MatrixGraphs(penalty=1, group_penalty=1).fit(scans).precision.shape
    (2, 6, 6)
    """

    _needs = LIKELIHOOD_NEEDS._replace(arrays=62, effective_size=False, tested=True)
    _splits = True
    penalty: PairPenalty = tuned(PENALTY)
    group_penalty: PairPenalty = tuned(PENALTY)
    shape: Shape = option("mcp")
    concavity: Number | None = tuned(Range("a number above 1", 1, infinite=True))
    scale_subjects: bool = option(False)
    max_eigenvalue: Number | None = number(None, POSITIVE)
    tol: Number = number(1e-3, POSITIVE)
    max_iter: Number = number(500, COUNT)

    @placed
    def fit(
        self,
        data: Any,
        groups: Any = None,
        *,
        subjects: Any = None,
        covariates: Any = None,
        sample_weight: Any = None,
    ) -> MatrixResult:
        """Fit k groups of subjects.

        Args:
            data: A list, dict or stack of k groups, each a (subjects, times, p) array or a list
                or dict of (times, p) arrays or tables; or all the subjects together.
            groups: For subjects given together, one label each; by name, if they have names.
            subjects: Only for data in long form, with a row for each time of each subject: a
                column name or one label a row. `groups` and `covariates` are then by row too.
                A subject whose label or name is in several groups is paired in the tests.
            covariates: One row of values for each subject, a (times, q) array for each, or names
                of columns in their tables. They are regressed out after centring.
            sample_weight: One sampling weight for each subject, or for each of its rows; or the
                name of a column.
        """
        return self._fit(data, About(groups, subjects, covariates, sample_weight))

    def _read(self, data: Any, about: About) -> Dataset:
        return read_subjects(data, about, self._method, self.center, self.scale_subjects)

    def _for_solvers(self) -> Self:
        return replace(super()._for_solvers(), center=self.center)

    @property
    def _reads_rows(self) -> bool:
        return self._searches()

    def _units(self, scale: Array) -> None:
        return None

    def _tune(self, sample: Sample, route: Route) -> Choice[Chosen]:
        fewest, needed = int(min(rows_of(sample).sizes)), 3 if self.center == "group" else 2
        if fewest < needed:
            raise InputError(
                f"Cross-validation needs {needed} subjects in every group, and one has {fewest}. "
                "Give penalty and group_penalty."
            )
        folds, paths, cold = _set_out(self, sample, min(fewest, _FOLDS))
        evaluate = suitably(_held_out_loss, route, self, folds, paths)
        return search(evaluate, cold, held_out_stride(sample.p), paths=paths.paths)

    def _concavity(self, sample: Sample) -> Array:
        concavity = CONCAVITY[self.shape] if self.concavity is None else self.concavity
        return jnp.asarray(concavity, sample.n.dtype)

    def _solve(self, sample: Sample, route: Route, start: None) -> MatrixResult:
        return quick_first(partial(self._estimate, sample._replace(rows=None)), route)

    @compiled()
    def _estimate(self, sample: Sample, route: Route) -> MatrixResult:
        solution = majorize_minimize(
            sample.correlation,
            self.shape,
            self._levels(sample),
            max_eigenvalue=self.max_eigenvalue,
            route=route,
            size=sample.size,
            tol=self.tol,
            max_iter=self.max_iter,
        )
        result = MatrixResult(
            _reading=(self.center, self.scale_subjects),
            precision=solution.precision,
            penalty=jnp.asarray(self.penalty),
            group_penalty=jnp.asarray(self.group_penalty),
            _curvature=1 / self._concavity(sample),
            residual=solution.residual,
            iterations=solution.iterations,
            _code=solution.status,
        )
        return self._sealed(result, sample, route)

    def _levels(self, sample: Sample) -> Levels:
        rate, weights = _rate(sample), sample.n / sample.n.min()
        wall = 4 * weights.sum()
        penalty = capped_penalty(self.penalty, wall, rate[:, None, None])
        group_penalty = capped_penalty(self.group_penalty, wall, rate.max())
        return Levels(penalty, group_penalty, self._concavity(sample), weights)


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
    estimator: MatrixGraphs, sample: Sample, count: int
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
        _MIXES if len(sample.n) > 1 else _MIXES[:1],
    )
    unknown = jnp.full((), jnp.inf, sample.n.dtype)
    return folds, paths, _Warm(jax.vmap(Approximation.empty)(folds.training.correlation), unknown)


@compiled()
def _held_out_loss(
    estimator: MatrixGraphs,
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
    convex_only |= jnp.isinf(there._concavity(folds.training)) | (estimator.shape == "l1")

    def validate(fold: Fold, start: Approximation) -> tuple[Array, Array, Approximation]:
        training, held_out = fold

        def loss(fit: Approximation) -> Array:
            assert held_out is not None
            losses = fit.held_out_losses(held_out.correlation, training.size)
            return jnp.where(fit.solved, losses.mean(), jnp.nan)

        convex, concave = approximate_concave(
            training.correlation,
            estimator.shape,
            there._levels(training),
            start,
            jnp.where(convex_only, 1, _TUNING_STEPS),
            tol=tolerance_at(_ROUGHER * level).astype(training.n.dtype),
            cap=estimator.max_eigenvalue,
            route=route,
            size=training.size,
        )
        both = jax.tree.map(lambda *parts: jnp.stack(parts), concave, convex)
        return map_replicates(loss, both), jnp.array(True), convex

    totals, _, starts = over_folds(validate, folds, warm.starts)
    concave, convex = totals / count
    concavity = estimator._concavity(folds.training)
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
