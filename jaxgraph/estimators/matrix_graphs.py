"""Multiple matrix graphs: one spatial network for each group of subjects."""

from typing import Any, Literal, Self

from jaxgraph._core.launch import placed
from jaxgraph._core.settings import (
    COUNT,
    PENALTY,
    POSITIVE,
    Range,
    number,
    option,
    penalty_is_free,
    settings,
    tuned,
)
from jaxgraph._core.types import Number, PairPenalty, Route
from jaxgraph.data.sample import Sample
from jaxgraph.data.study import read_subjects
from jaxgraph.data.summary import Needs, Summary
from jaxgraph.data.table import About
from jaxgraph.estimators.base import GaussianEstimator, summarised
from jaxgraph.estimators.concave import choose, solve
from jaxgraph.results.matrix import MatrixResult
from jaxgraph.select.search import choose_and_solve
from jaxgraph.solvers.likelihood.majorize_minimize import Shape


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

    penalty: PairPenalty = tuned(PENALTY)
    group_penalty: PairPenalty = tuned(PENALTY)
    shape: Shape = option("mcp")
    concavity: Number | None = tuned(Range("a number above 1", 1, infinite=True))
    center: Literal["group", "subject"] = option("group")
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

    @property
    def _needs(self) -> Needs:
        return Needs(
            distinct_columns=False,
            semidefinite=False,
            arrays=62,
            effective_size=False,
            tested=True,
            reads_rows=penalty_is_free(self),
        )

    def _read(self, data: Any, about: About) -> tuple[Self, Summary]:
        dataset = read_subjects(data, about, self._method, self.center, self.scale_subjects)
        return summarised(self, dataset)

    def _compute(self, sample: Sample, route: Route, start: None) -> MatrixResult:
        return choose_and_solve(choose, solve, self, sample, route, start)
