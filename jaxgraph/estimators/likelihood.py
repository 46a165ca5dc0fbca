"""What the graphical lassos share: scaling, and the choice of penalties by extended BIC."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.sharding import Mesh

from jaxgraph.core.linalg import inverse_diagonal, outer, with_diagonal
from jaxgraph.core.sample import Sample
from jaxgraph.core.types import Array, Number
from jaxgraph.inputs.summary import Needs
from jaxgraph.solvers import penalized_likelihood
from jaxgraph.solvers.likelihood.penalized_likelihood import LikelihoodSolution
from jaxgraph.solvers.likelihood.penalties import BuiltInPenalty
from jaxgraph.tuning.criteria import TIE, USUAL_GAMMA, count_edges, information, refitted_losses
from jaxgraph.tuning.search import search

LIKELIHOOD_NEEDS = Needs(distinct_columns=False, semidefinite=False, arrays=24)
Penalties = tuple[Array, ...]
# Five steps halve the penalty. The extended BIC is flat enough that finer ones gain little.
_RATIO = 0.87
# The criterion is jagged, since edges enter in bunches, so one or two rises prove nothing.
_PATIENCE = 4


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
        total = own if ridge is None else jnp.sqrt(own**2 + ridge)
        common = jnp.exp(jnp.log(total).mean(0))
        covariance = with_diagonal(sample.correlation * outer(own / common), (total / common) ** 2)
        return cls(covariance, with_diagonal(1 / outer(common), 0), sample.scale / own * common)

    def pull(self, weights: Array) -> Array:
        """The gradient at the empty graph, in the penalty's units."""
        ratio = self.covariance / with_diagonal(self.per_unit, jnp.inf)
        return weights[:, None, None] * ratio


class Tuned(NamedTuple):
    """A solution, with its precision in the data's units."""

    solution: LikelihoodSolution
    penalties: Penalties
    at_grid_end: Array | None

    def fields(self) -> dict[str, Any]:
        """The arguments of a `GraphResult` other than its precision."""
        return {
            "penalty": self.penalties[0],
            "residual": self.solution.residual,
            "iterations": self.solution.iterations,
            "_code": self.solution.status,
            "_at_grid_end": self.at_grid_end,
        }


def solve_or_tune(
    pose: Callable[[Penalties], tuple[Scaled, BuiltInPenalty]],
    penalties: Callable[[Array, Array], Penalties],
    paths: int,
    sample: Sample,
    weights: Array,
    *,
    tol: Number,
    max_iter: Number,
    mesh: Mesh | None = None,
    parameters: Callable[[Array], Array] = count_edges,
) -> Tuned:
    """Solve at the penalties given, or choose the others by extended BIC.

    Args:
        pose: Turns the values of the penalties into the problem to solve.
        penalties: Their values at a level along a path; see `tuning.search`.
        paths: How many paths to search; 0 if every penalty was given.
        parameters: Counts each group's free parameters in a precision matrix.
    """

    def solve(values: Penalties, start: Array | None) -> tuple[Tuned, Array]:
        scaled, penalty = pose(values)
        solution = penalized_likelihood(
            scaled.covariance,
            penalty,
            weights=weights,
            start=start,
            mesh=mesh,
            tol=tol,
            max_iter=max_iter,
        )
        answer = solution._replace(precision=solution.precision / outer(scaled.scale))
        return Tuned(answer, values, None), solution.precision

    def evaluate(path: Array, level: Array, start: Array) -> tuple[Tuned, Array, Array]:
        tuned, precision = solve(penalties(path, level), start)
        scaled, penalty = pose(tuned.penalties)
        ratio = sample.scale / scaled.scale
        losses = refitted_losses(
            sample.correlation * outer(ratio), penalty, weights, precision, mesh
        )
        p = precision.shape[-1]
        losses -= 2 * jnp.log(ratio).sum(1) + p  # so that the empty graph scores zero
        score = information(losses, parameters(precision), sample.n, p, USUAL_GAMMA)
        return tuned, jnp.where(tuned.solution.status == 0, score, jnp.nan), precision

    if not paths:
        return solve(penalties(jnp.int32(0), jnp.float32(1)), None)[0]
    cold = inverse_diagonal(sample.correlation)
    choice = search(evaluate, cold, paths=paths, ratio=_RATIO, patience=_PATIENCE, margin=TIE)
    return choice.fit._replace(at_grid_end=choice.at_grid_end)
