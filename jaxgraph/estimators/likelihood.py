"""The three graphical lassos as one problem: its scaling, its solve and its choice of penalties."""

from functools import partial
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial

from jaxgraph._core.launch import compiled, launched, padded, quick_first
from jaxgraph._core.numerics.arguments import capped_penalty, typical
from jaxgraph._core.numerics.driver import pick
from jaxgraph._core.numerics.linalg import (
    count_edges,
    diagonal,
    group_norm,
    on_real,
    outer,
    with_diagonal,
)
from jaxgraph._core.numerics.prox import over_groups, positions
from jaxgraph._core.settings import (
    COUNT,
    PENALTY,
    POSITIVE,
    cast,
    number,
    option,
    penalty_is_free,
    settings,
    tuned,
    tuned_names,
)
from jaxgraph._core.status import first_failure
from jaxgraph._core.types import Array, Number, PairPenalty, Route, replace
from jaxgraph.data.sample import Sample
from jaxgraph.data.summary import Needs
from jaxgraph.estimators.base import with_status
from jaxgraph.results.graph import GraphResult
from jaxgraph.results.penalized import FusedResult, GroupResult
from jaxgraph.select.criteria import TIE, USUAL_GAMMA, information, refit_problem, shrinkage_kept
from jaxgraph.select.folds import Fold, folds_of, over_folds, rows_of, split
from jaxgraph.select.search import Chosen, by_suitable_solver, choose_and_solve, search, steep_rise
from jaxgraph.select.walk import Choice, Modelled, PenaltyPaths, Stride
from jaxgraph.solvers.likelihood.approximate import (
    APPROXIMATE_STEPS,
    Approximation,
    solve_approximately,
    tolerance_at,
)
from jaxgraph.solvers.likelihood.on_graph import without_shrinkage
from jaxgraph.solvers.likelihood.penalized_likelihood import minimize
from jaxgraph.solvers.likelihood.penalties import BuiltInPenalty, FusedPenalty, SparseGroupPenalty
from jaxgraph.solvers.likelihood.problem import (
    EXTRA_ACCURACY,
    LikelihoodSolution,
    Limits,
    above_every_slope,
    usable_start,
)

LIKELIHOOD_NEEDS = Needs(distinct_columns=False, semidefinite=False, arrays=24, warm_start=True)
_Warm = Modelled[Approximation]
# For fits that only rank penalties.
_ROUGH_TOL = 2e-2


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
        cap = above_every_slope(self.covariance, jnp.ones_like(self.scale[:, 0]))
        return capped_penalty(penalty, cap, self.per_unit)

    def slopes(self, weights: Array) -> Array:
        """The gradient at the empty graph, in the penalty's units."""
        ratio = self.covariance / with_diagonal(self.per_unit, jnp.inf)
        return weights[:, None, None] * ratio


@settings
class Lasso:
    """The settings of a graphical lasso.

    Attributes:
        joint: What joins the groups: nothing, a group penalty, or the fusion of some pairs.
        joint_penalty: The weight of that term.
        by_size: Whether each group's likelihood is weighted by its share of the rows.
    """

    penalty: PairPenalty = tuned(PENALTY)
    joint_penalty: PairPenalty = tuned(PENALTY)
    joint: Literal["none", "group", "all", "adjacent"] = option("none")
    by_size: bool = option(False)
    standardize: bool = option(True)
    penalize_diagonal: bool = option(False)
    refit: bool = option(False)
    tol: Number = number(None, POSITIVE)
    max_iter: Number = number(None, COUNT)


def _weights(lasso: Lasso, sample: Sample) -> Array:
    return sample.n / sample.n.sum() if lasso.by_size else jnp.ones_like(sample.n)


def _pose(lasso: Lasso, sample: Sample) -> tuple[Scaled, BuiltInPenalty]:
    """The problem to solve, once every penalty is known."""
    penalty = jnp.asarray(lasso.penalty)
    ridge = diagonal(penalty) if penalty.ndim else penalty
    scaled = Scaled.of(sample, lasso.standardize, ridge if lasso.penalize_diagonal else None)
    sparsity = scaled.rescale(penalty)
    if lasso.joint == "none":
        return scaled, SparseGroupPenalty(sparsity=sparsity)
    joint = scaled.rescale(lasso.joint_penalty)
    if lasso.joint == "group":
        return scaled, SparseGroupPenalty(sparsity=sparsity, group=joint)
    return scaled, FusedPenalty(sparsity=sparsity, fusion=joint, adjacent=lasso.joint == "adjacent")


def _paths(lasso: Lasso, slopes: Array) -> PenaltyPaths:
    """Where to look for the penalties not given, from the gradient at the empty graph."""
    k, largest = len(slopes), jnp.abs(slopes).max()
    if lasso.joint in ("none", "group"):
        joint, mixes = group_norm(slopes).max(), [(1, 0), (2 / 3, 1 / 3), (1 / 3, 2 / 3), (0, 1)]
    else:  # fusion cannot empty a graph, so it runs from none to enough to fuse everything
        joint = largest * (k / 2 if lasso.joint == "adjacent" else 2 / k)
        mixes = [(1, 0), (1, 0.1), (1, 0.4), (1, 4)]
    given = lasso.penalty, lasso.joint_penalty
    return PenaltyPaths(given, (largest, joint), tuple(mixes if k > 1 else mixes[:1]))


def _parameters(lasso: Lasso, precision: Array) -> Array:
    """Count each group's edges, less those fused to an earlier group."""

    def drop_copies(t: Array, kept: Array) -> Array:
        return jnp.where((positions(precision) > t) & (precision == precision[t]), 0, kept)

    fused = lasso.joint in ("all", "adjacent")
    return count_edges(over_groups(len(precision), drop_copies, precision) if fused else precision)


def _minimize(
    lasso: Lasso, sample: Sample, route: Route, start: Array | None
) -> LikelihoodSolution:
    """The (k, p, p) solution, in the data's units."""
    scaled, penalty = _pose(lasso, sample)
    start = None if start is None else usable_start(start, scaled.covariance, outer(scaled.scale))
    limits = Limits(lasso.tol, lasso.tol / EXTRA_ACCURACY, lasso.max_iter)
    weights = _weights(lasso, sample)
    fit = minimize(
        scaled.covariance, penalty, weights, start, limits, route=route, size=sample.size
    )
    return fit._replace(precision=fit.precision / outer(scaled.scale))


def fit_lasso(lasso: Lasso, sample: Sample, route: Route, start: Array | None) -> Any:
    """Choose any penalty left as None, and solve."""
    # Without standardising, a penalty is not on the scale of the tolerance.
    if route.rough and lasso.standardize and not penalty_is_free(lasso):
        largest = jnp.maximum(*(typical(getattr(lasso, x)) for x in tuned_names(lasso)))
        lasso = replace(lasso, tol=jnp.maximum(lasso.tol, jnp.minimum(_ROUGH_TOL, largest / 4)))
    return choose_and_solve(choose_by_ebic, _solve, lasso, sample, route, start)


def _solve(lasso: Lasso, sample: Sample, route: Route, start: Array | None) -> GraphResult:
    return quick_first(partial(_estimate, lasso, sample, start), route)


@compiled()
def _estimate(lasso: Lasso, sample: Sample, start: Array | None, route: Route) -> GraphResult:
    fit = _minimize(lasso, sample, route, start)
    precision, residual, code = fit.precision, fit.residual, fit.status
    if lasso.refit:
        refit = without_shrinkage(sample.correlation, precision != 0, lasso.tol)
        precision = refit.precision / outer(sample.scale)
        residual, code = jnp.maximum(residual, refit.residual), first_failure(code, refit.status)
    result = GraphResult(
        precision=precision[0] if lasso.joint == "none" else precision,
        penalty=jnp.asarray(lasso.penalty),
        residual=residual,
        iterations=fit.iterations,
        _code=code,
    )
    if lasso.joint == "group":
        result = GroupResult(**vars(result), group_penalty=jnp.asarray(lasso.joint_penalty))
    elif lasso.joint != "none":
        result = FusedResult(**vars(result), fusion_penalty=jnp.asarray(lasso.joint_penalty))
    return with_status(lasso, result, sample, route)


def choose_by_ebic(lasso: Lasso, sample: Sample, route: Route) -> Choice[Chosen]:
    """The penalties whose graph, refitted, has the lowest extended BIC."""
    paths, rises_below, cold = _set_out(lasso, sample)
    evaluate = by_suitable_solver(_extended_bic, route, lasso, sample, paths)
    # Five steps halve the penalty: the extended BIC is flat enough that finer ones gain little. It
    # is also jagged, since edges enter in bunches, so one or two rises prove nothing. Under a
    # common factor it has a long plateau, where some edges leave as others enter.
    stride = Stride(ratio=0.87, patience=4, margin=TIE, plateau=0.005, least_fall=0.005)
    stride = stride._replace(rises_below=rises_below, steep=steep_rise(sample))
    return search(evaluate, cold, stride, paths=paths.paths, ahead=stride.patience)


def _at(paths: PenaltyPaths, path: Array, level: Array) -> dict[str, Array]:
    return dict(zip(("penalty", "joint_penalty"), paths.at(path, level), strict=True))


@compiled()
def _set_out(lasso: Lasso, sample: Sample) -> tuple[PenaltyPaths, Array, _Warm]:
    """The paths, the level below which a rise of the score counts, and the first start.

    A penalty above the variance that one column leaves in another joins their neighbours too, and
    they part again lower down. That rise is no overfitting, until edges begin to enter by chance.
    """
    strongest = jnp.abs(with_diagonal(sample.correlation, 0)).max()
    chance = 2 * jnp.sqrt(jnp.log(sample.p) / sample.n.mean())
    rises_below = jnp.maximum(chance, 1 - strongest**2) / strongest
    slopes = Scaled.of(sample, lasso.standardize).slopes(_weights(lasso, sample))
    empty = Approximation.empty(sample.correlation)
    model = _model(lasso, empty.precision, jnp.zeros((), slopes.dtype))
    return _paths(lasso, slopes), rises_below, Modelled(empty, model)


def _model(lasso: Lasso, precision: Array, kept: Array) -> tuple[Array, ...]:
    """What decides a refit's score: the signs, the free values, and the penalty that it keeps."""
    return jnp.sign(precision).astype(jnp.int8), _parameters(lasso, precision), kept


@compiled()
def _extended_bic(
    lasso: Lasso,
    sample: Sample,
    paths: PenaltyPaths,
    path: Array,
    level: Array,
    previous: _Warm,
    route: Route,
) -> tuple[Chosen, Array, _Warm]:
    """Fit roughly at one point of a path, refit that graph, and score it."""
    chosen = _at(paths, path, level)
    scaled, penalty = _pose(replace(lasso, **chosen), sample)
    weights, ratio = _weights(lasso, sample), sample.scale / scaled.scale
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
            again > 0, APPROXIMATE_STEPS, jnp.minimum(lasso.max_iter, APPROXIMATE_STEPS)
        )
        return last, solve_approximately(
            target, terms, weights, warm, tol=tol, max_iter=steps, route=route, size=sample.size
        )

    fit, refit = lax.fori_loop(0, 2, solve, (previous.start, previous.start))
    empty = 2 * jnp.log(ratio).sum(1) + ratio.shape[1]  # so that the empty graph scores zero
    losses, parameters = refit.losses(covariance) - empty, _parameters(lasso, fit.precision)
    score = information(losses, fit.precision, sample.n, USUAL_GAMMA, parameters, sample.size)
    fit = fit._replace(switch_solver=fit.switch_solver | refit.switch_solver)
    slope = penalty.slope(fit.precision) / weights[:, None, None]
    model = _model(lasso, fit.precision, shrinkage_kept(slope, fit.precision, sample)[1])
    return (
        Chosen(chosen),
        jnp.where(fit.solved & refit.solved, score, jnp.nan),
        Modelled(fit, model),
    )


def held_out_stride(p: Number) -> Stride:
    """How a search by cross-validation moves, for p variables.

    The loss is smooth and each point costs a fit a fold, so the steps are long. Losses within the
    margin differ only by float32's rounding.
    """
    return Stride(ratio=0.7, patience=2, margin=1e-5 * p)


@padded
def cross_validate(lasso: Lasso, sample: Sample) -> Choice[Chosen]:
    """Choose the penalties that best predict five folds. That favours denser graphs."""
    rows = rows_of(sample)
    lasso = cast(lasso, sample.n.dtype)
    folds = launched(split)(
        sample, launched(folds_of)(rows, None, int(min(*rows.sizes, 5))), hold_out=True
    )
    paths, *_ = _set_out(lasso, sample._replace(rows=None, repair=None, settled=None))
    evaluate = Partial(_held_out_loss, lasso, sample.scale, folds, paths)
    cold = np.zeros(folds.training.correlation.shape, sample.n.dtype)
    return search(evaluate, cold, held_out_stride(sample.p), paths=paths.paths)


@compiled()
def _held_out_loss(
    lasso: Lasso,
    scale: Array,
    folds: Fold,
    paths: PenaltyPaths,
    path: Array,
    level: Array,
    starts: Array,
) -> tuple[Chosen, Array, Array]:
    chosen = _at(paths, path, level)
    rough = replace(lasso, **chosen, tol=jnp.maximum(lasso.tol, _ROUGH_TOL))

    def validate(fold: Fold, start: Array) -> tuple[Array, Array, Array]:
        assert fold.held_out is not None
        fit = _minimize(rough, fold.training, Route(quick=True), start)
        loss = fold.held_out.loss(fit.precision * outer(scale))
        return loss, fit.status == 0, fit.precision

    # A fold that lacks all the variation of some column cannot be fitted at any penalty.
    sound = folds.training.code == 0
    total, good, starts = over_folds(validate, folds, starts, wanted=sound)
    return Chosen(chosen), jnp.where(good == sound.sum(), total / good, jnp.nan), starts
