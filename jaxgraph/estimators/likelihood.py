"""What the graphical lassos share: scaling, and the choice of penalties by extended BIC."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.sharding import Mesh

from jaxgraph.core.linalg import outer, with_diagonal
from jaxgraph.core.sample import Sample
from jaxgraph.core.types import Array, Number
from jaxgraph.inputs.summary import Needs
from jaxgraph.select._criteria import count_edges, information, refitted_losses
from jaxgraph.select._search import search
from jaxgraph.solvers import penalized_likelihood
from jaxgraph.solvers.penalized_likelihood import LikelihoodSolution
from jaxgraph.solvers.penalties import BuiltInPenalty

LIKELIHOOD_NEEDS = Needs(distinct_columns=False, semidefinite=False, arrays=24)
Penalties = tuple[Array, ...]


class Scaled(NamedTuple):
    """A problem in units where variances are near 1, whatever units its penalty is in."""

    covariance: Array  # (k, p, p)
    per_unit: Array  # (p, p) turns a penalty into these units; zero on the diagonal
    scale: Array  # (k, p) turns these units into the data's

    @classmethod
    def of(cls, sample: Sample, standardize: bool, ridge: Array | None = None) -> "Scaled":
        """`ridge`, a penalty on the diagonal, is linear there and so joins the covariance."""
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
        """The arguments of a `GraphResult`, but for the precision."""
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
    """Search `paths` paths of `penalties(path, level)`; with none, solve at the penalties given."""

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
        score = information(losses, parameters(precision), sample.n, p, gamma=0.5)
        return tuned, jnp.where(tuned.solution.status == 0, score, jnp.nan), precision

    if not paths:
        return solve(penalties(jnp.int32(0), jnp.float32(1)), None)[0]
    cold = with_diagonal(jnp.zeros_like(sample.correlation), 1)
    choice = search(evaluate, cold, paths=paths, ratio=0.87, patience=4, margin=0.5)
    return choice.fit._replace(at_grid_end=choice.at_grid_end)
