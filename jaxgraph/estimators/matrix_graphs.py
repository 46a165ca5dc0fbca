"""Multiple matrix graphs: one spatial network for each group of subjects."""

from typing import Any

import jax.numpy as jnp
from jax import lax

from jaxgraph.core.compiled import compiled
from jaxgraph.core.derivatives import no_derivative
from jaxgraph.core.linalg import group_norm, inverse_diagonal, with_diagonal
from jaxgraph.core.records import replace
from jaxgraph.core.sample import Sample
from jaxgraph.core.status import InputError, first_failure, judge
from jaxgraph.core.types import Array, Number
from jaxgraph.estimators.base import GraphEstimator, Traits
from jaxgraph.estimators.likelihood import LIKELIHOOD_NEEDS
from jaxgraph.inputs.groups import Dataset
from jaxgraph.inputs.settings import (
    COUNT,
    NON_NEGATIVE,
    POSITIVE,
    Range,
    cast,
    number,
    option,
    settings,
)
from jaxgraph.inputs.subjects import read_subjects
from jaxgraph.inputs.summary import Summary
from jaxgraph.results.matrix import MatrixResult
from jaxgraph.solvers.likelihood.majorize_minimize import SHAPES, ConcaveSolution, majorize_minimize
from jaxgraph.tuning.criteria import gaussian_loss
from jaxgraph.tuning.folds import Fold, fixed_folds_of, over_folds, rows_of, split
from jaxgraph.tuning.search import Choice, PenaltyPairs, search, warn_at_grid_end

# Below the textbook 3 and 3.7, so that strong edges lose their shrinkage sooner.
_CONCAVITY = {"mcp": 2.0, "scad": 2.5, "tlp": 1.0, "l1": 1.0}
_FOLDS = 5  # as in the paper
# Cross-validation only ranks penalties, and the first few reweightings do nearly all the work.
_TUNING_STEPS = 3
_TUNING_TOL = 6e-3
# Every point of the search costs five fits, and the held-out loss is smooth. So the steps are
# long, the search stops early, and it tries only each penalty alone and one blend.
_RATIO = 0.7
_PATIENCE = 2
_MIXES = ((1, 0), (0.6, 0.4), (0, 1))
# Held-out losses within this much for each variable differ only by float32's rounding.
_TIE = 1e-5


@settings
class MatrixGraphs(GraphEstimator[MatrixResult]):
    """Zhu and Li's joint estimator for matrix-valued data, such as times × brain regions.

    With S_t the pooled spatial correlation of group t and N_t its subjects × times, it minimises
    `Σ_t (N_t / min N)·(tr S_t Ω_t − log det Ω_t + Σ_{i≠j} P(|ω_tij|)) + Σ_{i≠j} P(||ω[:, i, j]||)`.
    The precision is on the correlation scale. A penalty left as None is chosen by 5-fold
    cross-validation over subjects.

    Args:
        penalty: The first P's slope at zero, in units of √(log max(p, times) / N_t).
        group_penalty: The second P's slope at zero, in the same units at the smallest N_t.
        shape: P is `"mcp"`, `"scad"`, `"tlp"` (truncated ℓ1) or `"l1"`, the convex variant.
        concavity: P is flat from this multiple of its slope on. By default 2 for MCP, 2.5 for
            SCAD and 1 for the truncated ℓ1.
        center: Subtract the `"group"`'s mean at each time, or each `"subject"`'s mean over time.
        scale_subjects: Give every region of every subject unit variance over time.
        max_eigenvalue: A cap on the eigenvalues of each Ω_t. It keeps a concave problem bounded
            when S_t is singular.
        tol: The largest violation of stationarity accepted.
        max_iter: The most majorise–minimise steps.
    """

    penalty: Number | None = number(None, NON_NEGATIVE)
    group_penalty: Number | None = number(None, NON_NEGATIVE)
    shape: str = option(*SHAPES)
    concavity: Number | None = number(None, Range("a finite number above 1", 1))
    center: str = option("group", "subject")
    scale_subjects: bool = option(False, True)
    max_eigenvalue: Number | None = number(None, POSITIVE)
    tol: Number = number(1e-3, POSITIVE)
    max_iter: Number = number(500, COUNT)

    _traits = Traits(
        LIKELIHOOD_NEEDS._replace(arrays=48, effective_size=False),
        tuned=("penalty", "group_penalty"),
        correlation_scale=True,
    )

    def fit(
        self, data: Any, groups: Any = None, *, subjects: Any = None, covariates: Any = None
    ) -> MatrixResult:
        """Fit k groups of subjects.

        Args:
            data: A list, dict or stack of k groups, each a (subjects, times, p) array or a list
                of (times, p) arrays or tables; or all the subjects together.
            groups: For subjects given together, one label each.
            subjects: Only for data in long form, with a row for each time of each subject: a
                column name or one label a row. `groups` and `covariates` are then by row too.
            covariates: One row of values for each subject, a (times, q) array for each, or names
                of columns in their tables. They are regressed out after centring.
        """
        return self._fit(self._prepare(data, groups, subjects, covariates))

    def _read(self, data: Any, groups: Any, subjects: Any, covariates: Any) -> Dataset:
        return read_subjects(data, groups, self.center, self.scale_subjects, subjects, covariates)

    def _fit(self, summary: Summary) -> MatrixResult:
        if self.penalty is not None and self.group_penalty is not None:
            return super()._fit(summary)
        fewest, needed = min(summary.dataset.unit_counts), 3 if self.center == "group" else 2
        if fewest < needed:
            raise InputError(
                f"Cross-validation needs {needed} subjects in every group, and one has {fewest}. "
                "Give penalty and group_penalty."
            )
        sample = summary.sample
        choice = _cross_validate(cast(self, sample.n.dtype), sample, min(fewest, _FOLDS))
        penalty, group_penalty = choice.fit
        result = replace(self, penalty=penalty, group_penalty=group_penalty)._fit(summary)
        warn_at_grid_end(choice.at_grid_end)
        return result

    def _estimate(self, sample: Sample) -> MatrixResult:
        penalty, group_penalty = jnp.asarray(self.penalty), jnp.asarray(self.group_penalty)
        solution = self._minimize(sample, penalty, group_penalty, None)
        return MatrixResult(
            _reading=(self.center, self.scale_subjects),
            precision=solution.precision,
            penalty=penalty,
            group_penalty=group_penalty,
            residual=solution.residual,
            iterations=solution.iterations,
            _code=first_failure(solution.inner_status, judge(solution.residual, self.tol)),
        )

    def _minimize(
        self, sample: Sample, penalty: Array, group_penalty: Array, start: Array | None
    ) -> ConcaveSolution:
        rate = _rate(sample)
        return majorize_minimize(
            sample.correlation,
            penalty * rate,
            group_penalty * rate.max(),
            weights=sample.n / sample.n.min(),
            shape=self.shape,
            concavity=_CONCAVITY[self.shape] if self.concavity is None else self.concavity,
            max_eigenvalue=self.max_eigenvalue,
            start=start,
            mesh=self._mesh,
            tol=self.tol,
            max_iter=self.max_iter,
        )


def _rate(sample: Sample) -> Array:
    """Each group's unit of penalty."""
    return jnp.sqrt(
        jnp.log(jnp.maximum(max(sample.scale.shape[1], 2), sample.unit_size)) / sample.n
    )


@compiled("count")
def _cross_validate(
    estimator: MatrixGraphs, sample: Sample, count: int
) -> Choice[tuple[Array, ...]]:
    """Choose the penalties with the best likelihood on held-out subjects (section 2.2)."""
    estimator, sample = no_derivative((estimator, sample), "MatrixGraphs while it tunes itself")
    folds = split(sample, fixed_folds_of(rows_of(sample).unit_counts, count), hold_out=True)
    rough = replace(estimator, tol=jnp.maximum(estimator.tol, _TUNING_TOL), max_iter=_TUNING_STEPS)

    def reach(sample: Sample) -> tuple[Array, Array]:
        pull, rate = with_diagonal(sample.correlation, 0), _rate(sample)
        weighted = pull * (sample.n / sample.n.min())[:, None, None]
        return (jnp.abs(pull).max((1, 2)) / rate).max(), group_norm(weighted).max() / rate.max()

    largest, largest_group = lax.map(reach, folds.training)
    grid = PenaltyPairs(
        (estimator.penalty, estimator.group_penalty),
        (largest.max(), largest_group.max()),
        _MIXES if len(sample.n) > 1 else _MIXES[:1],
    )

    def evaluate(
        path: Array, level: Array, starts: Array
    ) -> tuple[tuple[Array, ...], Array, Array]:
        penalties = grid.at(path, level)

        def validate(fold: Fold, start: Array) -> tuple[Array, Array, Array]:
            solution = rough._minimize(fold.training, penalties[0], penalties[1], start)
            assert fold.held_out is not None
            loss = gaussian_loss(fold.held_out.correlation, solution.precision).mean()
            return loss, solution.inner_status == 0, solution.convex_precision

        total, good, starts = over_folds(validate, folds, starts, lockstep=False)
        return penalties, jnp.where(good == count, total / count, jnp.nan), starts

    cold, margin = inverse_diagonal(folds.training.correlation), _TIE * sample.scale.shape[1]
    return search(evaluate, cold, paths=grid.paths, ratio=_RATIO, patience=_PATIENCE, margin=margin)
