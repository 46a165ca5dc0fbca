"""The graphical lasso with hidden factors."""

from typing import Any

import jax.numpy as jnp
from jax.tree_util import Partial

from jaxgraph._core.launch import compiled
from jaxgraph._core.numerics.factor import eigenvalues
from jaxgraph._core.numerics.linalg import outer, with_diagonal
from jaxgraph._core.settings import (
    COUNT,
    NON_NEGATIVE,
    PENALTY,
    POSITIVE,
    number,
    option,
    settings,
    tuned,
    tuned_names,
)
from jaxgraph._core.types import Array, Number, PairPenalty, Route, replace
from jaxgraph.data.sample import EIGENVALUE_SLACK, Sample
from jaxgraph.data.summary import Needs
from jaxgraph.estimators.base import OneGroupEstimator, with_status
from jaxgraph.estimators.likelihood import Scaled
from jaxgraph.results.graph import LatentResult
from jaxgraph.select.criteria import TIE, USUAL_GAMMA, extended_bic
from jaxgraph.select.estimator import cold_start
from jaxgraph.select.search import Chosen, choose_and_solve, search, steep_rise
from jaxgraph.select.walk import Choice, PenaltyPaths, Stride
from jaxgraph.solvers.latent.sparse_minus_low_rank import separate
from jaxgraph.solvers.likelihood.problem import usable_start

# The ratios of rank_penalty to penalty that self-tuning tries, in units of √p. Noise has a spectral
# norm about √p times its largest entry, so a lower ratio would let in factors before edges.
_RATIOS = (0.5, 1, 2, 4)


@settings
class LatentGraphicalLasso(OneGroupEstimator[LatentResult]):
    """A sparse graph beneath a few hidden factors (Chandrasekaran, Parrilo and Willsky 2012).

    A factor that touches most variables, such as a market or a batch, joins every pair of them.
    This method gives such effects to a matrix L of low rank, and keeps the graph Θ sparse. It
    minimises `tr S(Θ − L) − log det(Θ − L) + penalty·Σ_{i≠j} |θ_ij| + rank_penalty·tr L` over
    positive semidefinite L. A penalty left as None is chosen by extended BIC.

    Args:
        correlation: `"pearson"`; `"spearman"` or `"kendall"` for skewed columns; `"polychoric"` for
            ordered answers.
        missing: `"error"`, or `"pairwise"` or `"em"` to accept NaN.
        center: `"subject"` removes each subject's own mean, for the graph within subjects.
        penalty: Removes edges. It may be a matrix, as in `GraphicalLasso`.
        rank_penalty: Removes factors. A large one gives `GraphicalLasso`.
        standardize: Let S be the correlation matrix; otherwise the covariance, with divisor n.
        tol: The largest optimality violation accepted, on the correlation scale.
        max_iter: The most steps for one pair of penalties.

    >>> import numpy as np
    >>> draws = np.random.default_rng(0).normal(size=(500, 11))
    >>> fit = LatentGraphicalLasso(penalty=0.2, rank_penalty=0.5).fit(draws[:, 1:] + draws[:, :1])
    >>> int(fit.rank), len(fit.edges())
    (1, 0)
    """

    _needs = Needs(
        distinct_columns=False, semidefinite=True, arrays=32, decomposes=True, warm_start=True
    )
    penalty: PairPenalty = tuned(PENALTY)
    rank_penalty: Number | None = tuned(NON_NEGATIVE)
    standardize: bool = option(True)
    tol: Number = number(1e-3, POSITIVE)
    max_iter: Number = number(2_000, COUNT)

    def _compute(self, sample: Sample, route: Route, start: Array | None) -> LatentResult:
        return choose_and_solve(choose, _solve, self, sample, route, start)


def choose(estimator: LatentGraphicalLasso, sample: Sample, route: Route) -> Choice[Chosen]:
    """The penalties whose graph and rank, refitted, have the lowest extended BIC."""
    paths, far, full_rank = _set_out(estimator, sample)
    stride = Stride(ratio=0.8, patience=2, margin=TIE, smallest=0.005, plateau=0.005, lead=2)
    stride = stride._replace(long_above=far, steep=steep_rise(sample))
    cold = cold_start(estimator, sample.correlation)
    evaluate = Partial(_extended_bic, estimator, sample, paths, full_rank)
    # A later path is walked from two steps above the best point to two below it, as a rule.
    return search(evaluate, cold, stride, paths=paths.paths, ahead=5)


def _solve(
    estimator: LatentGraphicalLasso, sample: Sample, route: Route, start: Any
) -> LatentResult:
    """Every start has one shape, so a search and its final fit share their program."""
    return _estimate(
        estimator, sample, cold_start(estimator, sample.correlation) if start is None else start
    )


@compiled()
def _estimate(estimator: LatentGraphicalLasso, sample: Sample, start: Any) -> LatentResult:
    scaled = Scaled.of(sample, estimator.standardize)
    penalty, rank_penalty = jnp.asarray(estimator.penalty), jnp.asarray(estimator.rank_penalty)
    units = outer(scaled.scale[0])
    solution = separate(
        scaled.covariance[0],
        scaled.rescale(penalty),
        rank_penalty / (jnp.ones_like(units[0]) if estimator.standardize else scaled.scale[0] ** 2),
        usable_start(start, scaled.covariance, units)[0],
        tol=estimator.tol,
        max_iter=estimator.max_iter,
        size=sample.size,
    )
    result = LatentResult(
        precision=solution.sparse / units,
        low_rank=solution.low_rank / units,
        rank=solution.rank,
        penalty=penalty,
        rank_penalty=rank_penalty,
        residual=solution.residual,
        iterations=solution.iterations,
        _code=solution.status,
    )
    return with_status(estimator, result, sample, Route())


@compiled()
def _set_out(estimator: LatentGraphicalLasso, sample: Sample) -> tuple[PenaltyPaths, Array, Array]:
    """The paths, the level above which they take long steps, and the rank of the data."""
    full_rank = sample.p - (eigenvalues(sample.correlation) < EIGENVALUE_SLACK).sum()
    slopes = Scaled.of(sample, estimator.standardize).slopes(jnp.ones_like(sample.n))
    largest = jnp.abs(slopes).max()
    top = _RATIOS[-1] * jnp.sqrt(sample.p) * largest
    mixes = [(1, ratio / _RATIOS[-1]) for ratio in _RATIOS]
    paths = PenaltyPaths((estimator.penalty, estimator.rank_penalty), (largest, top), mixes)
    if estimator.penalty is not None:
        return paths, jnp.ones_like(largest), full_rank
    n, strongest = sample.n[0], jnp.abs(with_diagonal(sample.correlation, 0)).max()
    # The criterion keeps an edge from about √((log n + 2 log p) / n). Steps are long down to twice
    # that.
    return paths, 2 * jnp.sqrt(jnp.log(n * sample.p**2) / n) / strongest, full_rank


def _extended_bic(
    estimator: LatentGraphicalLasso,
    sample: Sample,
    paths: PenaltyPaths,
    full_rank: Array,
    path: Array,
    level: Array,
    start: Array,
) -> tuple[Chosen, Array, Array]:
    rough = _on_path(estimator, paths, path, level)
    score, start = _score(_estimate(rough, sample, start), sample, full_rank)
    return Chosen({name: getattr(rough, name) for name in tuned_names(rough)}), score, start


@compiled()
def _on_path(
    estimator: LatentGraphicalLasso, paths: PenaltyPaths, path: Array, level: Array
) -> LatentGraphicalLasso:
    penalty, rank_penalty = paths.at(path, level)
    # Fits along a path only rank penalties, so they can be rough.
    tol = jnp.maximum(estimator.tol, jnp.minimum(2e-2, 0.1 * level))
    steps = jnp.minimum(estimator.max_iter, 300)
    return replace(estimator, penalty=penalty, rank_penalty=rank_penalty, tol=tol, max_iter=steps)


@compiled()
def _score(fit: LatentResult, sample: Sample, full_rank: Array) -> tuple[Array, Array]:
    """The fit's score, and its precision for the next fit to start from."""
    units = outer(sample.scale)
    factors = fit.low_rank * units, fit.rank
    score = extended_bic(sample, fit.precision * units, USUAL_GAMMA, factors)
    score = jnp.where(fit.converged, score, jnp.nan)
    # Factors that span singular data leave no noise, so their likelihood has no maximum to score.
    return jnp.where(fit.rank < full_rank, score, jnp.inf), fit.precision[None]
