"""What the graphical lassos share: scaling, solving, and the choice of penalties."""

from abc import abstractmethod
from functools import partial
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial

from jaxgraph._core.launch import compiled, launched, padded, quick_first
from jaxgraph._core.numerics.arguments import capped_penalty, typical
from jaxgraph._core.numerics.driver import pick
from jaxgraph._core.numerics.linalg import count_edges, on_real, outer, with_diagonal
from jaxgraph._core.settings import cast, tuned_names
from jaxgraph._core.status import first_failure
from jaxgraph._core.types import Array, Number, Route, replace
from jaxgraph.data.sample import Sample
from jaxgraph.data.summary import Needs
from jaxgraph.estimators.base import Chosen
from jaxgraph.estimators.gaussian import Fit, GaussianEstimator
from jaxgraph.select.criteria import (
    TIE,
    USUAL_GAMMA,
    information,
    refit_problem,
    shrinkage_kept,
    steep_rise,
)
from jaxgraph.select.folds import Fold, folds_of, over_folds, rows_of, split
from jaxgraph.select.host_search import search, suitably
from jaxgraph.select.search import Choice, Modelled, PenaltyPaths, Stride
from jaxgraph.solvers.likelihood.approximate import (
    APPROXIMATE_STEPS,
    Approximation,
    solve_approximately,
    tolerance_at,
)
from jaxgraph.solvers.likelihood.on_graph import without_shrinkage
from jaxgraph.solvers.likelihood.penalized_likelihood import EXTRA_ACCURACY, Limits, minimize
from jaxgraph.solvers.likelihood.penalties import BuiltInPenalty
from jaxgraph.solvers.likelihood.problem import above_every_slope, usable_start

LIKELIHOOD_NEEDS = Needs(distinct_columns=False, semidefinite=False, arrays=24)
Penalties = tuple[Array, ...]
_Warm = Modelled[Approximation]
# Five steps halve the penalty: the extended BIC is flat enough that finer ones gain little. It is
# also jagged, since edges enter in bunches, so one or two rises prove nothing. Under a common
# factor it has a long plateau, where some edges leave as others enter.
_BY_EBIC = Stride(ratio=0.87, patience=4, margin=TIE, plateau=0.005, least_fall=0.005)
# A held-out loss is smooth and each point costs a fit a fold, so the steps are long.
_CV_RATIO, _CV_PATIENCE, _FOLDS = 0.7, 2, 5
# Held-out losses within this much for each variable differ only by float32's rounding.
_CV_TIE = 1e-5
# Its fits only rank penalties, so they can be rough.
_CV_TOL = 2e-2
# A resample's tolerance is at most this share of the penalty. The solver aims at a fifth of it.
_TOL_PER_PENALTY = 0.25


class Scaled(NamedTuple):
    """The problem rescaled so that variances are near 1, as the solver needs.

    The user's penalty applies to the correlations or to the covariances. Multiplied by `per_unit`,
    it poses the same problem on this scale.
    """

    covariance: Array  # (k, p, p)
    per_unit: Array  # (p, p) turns a penalty into these units; zero on the diagonal
    scale: Array  # (k, p) turns these units into the data's

    @classmethod
    def of(cls, sample: Sample, standardize: bool, ridge: Array | None = None) -> "Scaled":
        """Rescale a sample. `ridge` is a penalty on the diagonal, or None.

        The diagonal is positive, so that penalty is linear and can be added to the variances.
        """
        own = jnp.ones_like(sample.scale) if standardize else sample.scale
        total = own if ridge is None else on_real(jnp.sqrt(own**2 + ridge), sample.size, 1)
        common = jnp.exp(jnp.log(total).mean(0))
        covariance = with_diagonal(sample.correlation * outer(own / common), (total / common) ** 2)
        return cls(covariance, with_diagonal(1 / outer(common), 0), sample.scale / own * common)

    def rescale(self, penalty: Number | None) -> Array:
        """A penalty in these units."""
        wall = above_every_slope(self.covariance, jnp.ones_like(self.scale[:, 0]))
        return capped_penalty(penalty, wall, self.per_unit)

    def slopes(self, weights: Array) -> Array:
        """The gradient at the empty graph, in the penalty's units."""
        ratio = self.covariance / with_diagonal(self.per_unit, jnp.inf)
        return weights[:, None, None] * ratio


class PenalizedLikelihood(GaussianEstimator[Fit]):
    """A subclass declares its penalties `tuned`, and says what problem they pose."""

    _needs, _starts_warm = LIKELIHOOD_NEEDS, True
    standardize: bool
    refit: bool
    tol: Number
    max_iter: Number

    @abstractmethod
    def _paths(self, slopes: Array) -> PenaltyPaths:
        """Where to look for the penalties not given, from the gradient at the empty graph."""

    @abstractmethod
    def _pose(self, sample: Sample) -> tuple[Scaled, BuiltInPenalty]:
        """The problem to solve, once every penalty is known."""

    @abstractmethod
    def _result(self, fields: dict[str, Any]) -> Fit:
        """Wrap the `_fields` of an answer."""

    def _weights(self, sample: Sample) -> Array:
        return jnp.ones_like(sample.n)

    def _parameters(self, precision: Array) -> Array:
        """Count each group's free parameters."""
        return count_edges(precision)

    def _roughly(self) -> Self:
        given = [getattr(self, name) for name in tuned_names(self)]
        # Without standardising, a penalty is not on the scale of the tolerance.
        if not self.standardize or any(value is None for value in given):
            return self
        penalties = [typical(value) for value in given]
        rough = jnp.minimum(_CV_TOL, _TOL_PER_PENALTY * jnp.stack(penalties).max())
        return replace(self, tol=jnp.maximum(self.tol, rough))

    def _tune(self, sample: Sample, route: Route) -> Choice[Chosen]:
        paths, rises_below, cold = _set_out(self, sample)
        evaluate = suitably(_extended_bic, route, self, sample, paths)
        stride = _BY_EBIC._replace(rises_below=rises_below, steep=steep_rise(sample))
        return search(evaluate, cold, stride, paths=paths.paths, ahead=stride.patience)

    def _solve(self, sample: Sample, route: Route, start: Array | None) -> Fit:
        return quick_first(partial(_estimate, self, sample, start), route)

    def _fields(self, sample: Sample, route: Route, start: Array | None) -> dict[str, Any]:
        """Solve, and return the arguments of the result. The precision is (k, p, p)."""
        scaled, penalty = self._pose(sample)
        start = (
            None if start is None else usable_start(start, scaled.covariance, outer(scaled.scale))
        )
        limits = Limits(self.tol, self.tol / EXTRA_ACCURACY, self.max_iter)
        fit = minimize(
            scaled.covariance,
            penalty,
            self._weights(sample),
            start,
            limits,
            route=route,
            size=sample.size,
        )
        return {
            "precision": fit.precision / outer(scaled.scale),
            "residual": fit.residual,
            "iterations": fit.iterations,
            "_code": fit.status,
            **{name: jnp.asarray(getattr(self, name)) for name in tuned_names(self)},
        }


@compiled()
def _estimate(
    estimator: PenalizedLikelihood[Fit], sample: Sample, start: Array | None, route: Route
) -> Fit:
    fields = estimator._fields(sample, route, start)
    if estimator.refit:
        refit = without_shrinkage(sample.correlation, fields["precision"] != 0, estimator.tol)
        fields["precision"] = refit.precision / outer(sample.scale)
        fields["residual"] = jnp.maximum(fields["residual"], refit.residual)
        fields["_code"] = first_failure(fields["_code"], refit.status)
    return estimator._sealed(estimator._result(fields), sample, route)


def _at(estimator: PenalizedLikelihood[Fit], values: Penalties) -> dict[str, Array]:
    return dict(zip(tuned_names(estimator), values, strict=True))


@compiled()
def _set_out(
    estimator: PenalizedLikelihood[Fit], sample: Sample
) -> tuple[PenaltyPaths, Array, _Warm]:
    """The paths, the level below which a rise of the score counts, and the first start.

    A penalty above the variance that one column leaves in another joins their neighbours too, and
    they part again lower down. That rise is no overfitting, until edges begin to enter by chance.
    """
    strongest = jnp.abs(with_diagonal(sample.correlation, 0)).max()
    chance = 2 * jnp.sqrt(jnp.log(sample.p) / sample.n.mean())
    rises_below = jnp.maximum(chance, 1 - strongest**2) / strongest
    slopes = Scaled.of(sample, estimator.standardize).slopes(estimator._weights(sample))
    empty = Approximation.empty(sample.correlation)
    model = _model(estimator, empty.precision, jnp.zeros((), slopes.dtype))
    return estimator._paths(slopes), rises_below, Modelled(empty, model)


def _model(estimator: PenalizedLikelihood[Fit], precision: Array, kept: Array) -> tuple[Array, ...]:
    """What decides a refit's score: the signs, the free values, and the penalty that it keeps."""
    return jnp.sign(precision).astype(jnp.int8), estimator._parameters(precision), kept


@compiled()
def _extended_bic(
    estimator: PenalizedLikelihood[Fit],
    sample: Sample,
    paths: PenaltyPaths,
    path: Array,
    level: Array,
    previous: _Warm,
    route: Route,
) -> tuple[Chosen, Array, _Warm]:
    """Fit roughly at one point of a path, refit that graph, and score it."""
    chosen = _at(estimator, paths.at(path, level))
    scaled, penalty = replace(estimator, **chosen)._pose(sample)
    weights, ratio = estimator._weights(sample), sample.scale / scaled.scale
    covariance = sample.correlation * outer(ratio)
    tol = tolerance_at(level).astype(ratio.dtype)

    # The fit and its refit pass through one loop body, so that the solver is compiled once.
    def solve(
        again: Array, fits: tuple[Approximation, Approximation]
    ) -> tuple[Approximation, Approximation]:
        last = fits[1]
        refit = refit_problem(covariance, penalty, weights, last, sample)
        target, terms, warm = pick(again > 0, refit, (scaled.covariance, penalty, last))
        steps = jnp.where(
            again > 0, APPROXIMATE_STEPS, jnp.minimum(estimator.max_iter, APPROXIMATE_STEPS)
        )
        return last, solve_approximately(
            target, terms, weights, warm, tol=tol, max_iter=steps, route=route, size=sample.size
        )

    fit, refit = lax.fori_loop(0, 2, solve, (previous.start, previous.start))
    empty = 2 * jnp.log(ratio).sum(1) + ratio.shape[1]  # so that the empty graph scores zero
    losses, parameters = refit.losses(covariance) - empty, estimator._parameters(fit.precision)
    score = information(losses, fit.precision, sample.n, USUAL_GAMMA, parameters, sample.size)
    fit = fit._replace(switch_solver=fit.switch_solver | refit.switch_solver)
    slope = penalty.slope(fit.precision) / weights[:, None, None]
    model = _model(estimator, fit.precision, shrinkage_kept(slope, fit.precision, sample)[1])
    return (
        Chosen(chosen),
        jnp.where(fit.solved & refit.solved, score, jnp.nan),
        Modelled(fit, model),
    )


def held_out_stride(p: Number) -> Stride:
    """How a search by cross-validation moves, for p variables."""
    return Stride(_CV_RATIO, _CV_PATIENCE, margin=_CV_TIE * p)


@padded
def cross_validate(estimator: PenalizedLikelihood[Fit], sample: Sample) -> Choice[Chosen]:
    """Choose the penalties that best predict held-out rows. That favours denser graphs."""
    rows = rows_of(sample)
    estimator = cast(estimator, sample.n.dtype)
    folds = launched(split)(
        sample, launched(folds_of)(rows, None, int(min(*rows.sizes, _FOLDS))), hold_out=True
    )
    paths, *_ = _set_out(estimator, sample._replace(rows=None, repair=None, settled=None))
    evaluate = Partial(_held_out_loss, estimator, sample.scale, folds, paths)
    cold = np.zeros(folds.training.correlation.shape, sample.n.dtype)
    return search(evaluate, cold, held_out_stride(sample.p), paths=paths.paths)


@compiled()
def _held_out_loss(
    estimator: PenalizedLikelihood[Fit],
    scale: Array,
    folds: Fold,
    paths: PenaltyPaths,
    path: Array,
    level: Array,
    starts: Array,
) -> tuple[Chosen, Array, Array]:
    chosen = _at(estimator, paths.at(path, level))
    rough = replace(estimator, **chosen, tol=jnp.maximum(estimator.tol, _CV_TOL))

    def validate(fold: Fold, start: Array) -> tuple[Array, Array, Array]:
        assert fold.held_out is not None
        fit = rough._fields(fold.training, Route(quick=True), start)
        loss = fold.held_out.loss(fit["precision"] * outer(scale))
        return loss, fit["_code"] == 0, fit["precision"]

    # A fold that lacks all the variation of some column cannot be fitted at any penalty.
    sound = folds.training.code == 0
    total, good, starts = over_folds(validate, folds, starts, wanted=sound)
    return Chosen(chosen), jnp.where(good == sound.sum(), total / good, jnp.nan), starts
