"""Multiple matrix graphs: one spatial network for each group of subjects."""

from typing import Any

import jax.numpy as jnp
from jax import lax

from jaxgraph.core.compiled import compiled
from jaxgraph.core.derivatives import no_derivative
from jaxgraph.core.linalg import group_norm, with_diagonal
from jaxgraph.core.observations import Observations
from jaxgraph.core.records import record, replace, static
from jaxgraph.core.sample import Sample
from jaxgraph.core.status import InputError, first_failure, judge
from jaxgraph.core.types import Array, Number
from jaxgraph.estimators.base import GraphEstimator
from jaxgraph.estimators.joint_lasso import GroupResult
from jaxgraph.estimators.likelihood import LIKELIHOOD_NEEDS
from jaxgraph.inputs.checks import check_memory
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
from jaxgraph.inputs.summary import observe, summarise
from jaxgraph.select._criteria import gaussian_loss
from jaxgraph.select._search import Choice, PenaltyPairs, search, warn_at_grid_end
from jaxgraph.solvers.majorize_minimize import SHAPES, ConcaveSolution, majorize_minimize

_CONCAVITY = {"mcp": 2.0, "scad": 2.5, "tlp": 1.0, "l1": 1.0}
_FOLDS = 5
# Cross-validation only ranks penalties, and the first few reweightings do nearly all the work.
_TUNING_STEPS = 3
_TUNING_TOL = 6e-3


@record
class MatrixResult(GroupResult):
    """k graphs on the correlation scale. `log_likelihood` standardises new subjects likewise."""

    _reading: tuple[str, bool] = static()

    def _second_moments(self, data: Any, groups: Any) -> Array:
        dataset = self._match(read_subjects(data, groups, *self._reading))
        return summarise(dataset, LIKELIHOOD_NEEDS)[0].correlation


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

    _needs = LIKELIHOOD_NEEDS._replace(arrays=48)
    _tuned = ("penalty", "group_penalty")
    _correlation_scale = True

    def fit(self, data: Any, groups: Any = None) -> MatrixResult:
        """Fit k groups of subjects.

        Args:
            data: A list, dict or stack of k groups, each a (subjects, times, p) array or a list
                of (times, p) arrays or tables; or all the subjects together.
            groups: For subjects given together, one label each.
        """
        return self._fit(self._read(data, groups))

    def _read(self, data: Any, groups: Any) -> Dataset:
        return read_subjects(data, groups, self.center, self.scale_subjects)

    def _fit(self, dataset: Dataset) -> MatrixResult:
        if self.penalty is not None and self.group_penalty is not None:
            return super()._fit(dataset)
        fewest, needed = min(dataset.unit_counts), 3 if self.center == "group" else 2
        if fewest < needed:
            raise InputError(
                f"Cross-validation needs {needed} subjects in every group, and one has {fewest}. "
                "Give penalty and group_penalty."
            )
        check_memory(dataset, 4 * self._needs.arrays)
        observations = observe(dataset)
        estimator = cast(self, observations.scale.dtype)
        choice = _cross_validate(estimator, observations, min(fewest, _FOLDS))
        penalty, group_penalty = choice.fit
        result = replace(self, penalty=penalty, group_penalty=group_penalty)._fit(dataset)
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


@compiled("folds")
def _cross_validate(
    estimator: MatrixGraphs, observations: Observations, folds: int
) -> Choice[tuple[Array, ...]]:
    """Minimise the criterion of the paper's section 2.2."""
    estimator, observations = no_derivative(
        (estimator, observations), "MatrixGraphs while it tunes itself"
    )
    subjects = [jnp.arange(len(rows)) for rows in observations.scores]  # an upper bound will do

    def split(fold: Array) -> tuple[Sample, Array]:
        held = [subject % folds == fold for subject in subjects]
        return observations.resample([~out for out in held]), observations.resample(
            held
        ).correlation

    training, held_out = lax.map(split, jnp.arange(folds))
    rough = replace(estimator, tol=jnp.maximum(estimator.tol, _TUNING_TOL), max_iter=_TUNING_STEPS)

    def reach(sample: Sample) -> tuple[Array, Array]:
        pull, rate = with_diagonal(sample.correlation, 0), _rate(sample)
        weighted = pull * (sample.n / sample.n.min())[:, None, None]
        return (jnp.abs(pull).max((1, 2)) / rate).max(), group_norm(weighted).max() / rate.max()

    largest, largest_group = lax.map(reach, training)
    grid = PenaltyPairs(
        (estimator.penalty, estimator.group_penalty),
        (largest.max(), largest_group.max()),
        [(1, 0), (0.6, 0.4), (0, 1)] if len(subjects) > 1 else [(1, 0)],
    )

    def evaluate(
        path: Array, level: Array, starts: Array
    ) -> tuple[tuple[Array, ...], Array, Array]:
        penalties = grid.at(path, level)

        def validate(fold: tuple[Sample, Array, Array]) -> tuple[Array, Array]:
            sample, correlation, start = fold
            solution = rough._minimize(sample, penalties[0], penalties[1], start)
            loss = gaussian_loss(correlation, solution.precision).mean()
            return jnp.where(solution.inner_status == 0, loss, jnp.nan), solution.convex_precision

        losses, starts = lax.map(validate, (training, held_out, starts))
        return penalties, losses.mean(), starts

    cold = with_diagonal(jnp.zeros_like(held_out), 1)
    margin = 1e-5 * held_out.shape[-1]
    return search(evaluate, cold, paths=grid.paths, ratio=0.7, patience=2, margin=margin)
