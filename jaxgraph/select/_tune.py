"""Learn penalties by gradient descent on the held-out likelihood."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxgraph._core.launch import compiled, placed, progress
from jaxgraph._core.numerics.driver import pick
from jaxgraph._core.numerics.linalg import average_with_transpose
from jaxgraph._core.settings import COUNT, cast, check_number
from jaxgraph._core.types import Array, replace
from jaxgraph.data.sample import Sample
from jaxgraph.data.table import About
from jaxgraph.results.graph import GraphResult, log_density
from jaxgraph.select.estimator import (
    GraphEstimator,
    compute,
    finish,
    prepare,
    require_gaussian,
)
from jaxgraph.select.outcomes import Tuning


def _moves(penalty: Array) -> Array:
    return (penalty > 0) & jnp.isfinite(penalty)


class _HeldOutLoss(NamedTuple):
    """The held-out loss, as a function of the logarithms of the penalties that can move."""

    estimator: GraphEstimator[GraphResult]
    given: dict[str, Array]
    sample: Sample
    held_out: Array

    def at(self, logs: dict[str, Array]) -> GraphEstimator[GraphResult]:
        symmetric = {name: average_with_transpose(x) if x.ndim else x for name, x in logs.items()}
        values = {
            name: jnp.where(_moves(own), jnp.exp(symmetric[name]), own)
            for name, own in self.given.items()
        }
        return replace(self.estimator, **values)

    def loss(self, logs: dict[str, Array]) -> Array:
        fit = compute(self.at(logs), self.sample)
        return jnp.where(fit.converged, -log_density(fit, self.held_out).mean(), jnp.inf)


_loss_and_gradient = compiled()(jax.value_and_grad(_HeldOutLoss.loss, 1))


@compiled("update")
def _step(
    update: Callable[..., Any],
    problem: _HeldOutLoss,
    logs: dict[str, Array],
    state: Any,
    loss: Array,
    gradient: dict[str, Array],
) -> tuple[dict[str, Array], Any]:
    """A line search calls the loss itself, so a step is compiled with it."""
    gradient = jax.tree.map(jnp.nan_to_num, gradient)
    updates, state = update(gradient, state, logs, value=loss, grad=gradient, value_fn=problem.loss)
    return jax.tree.map(jnp.add, logs, updates), state


@placed
def tune(
    estimator: GraphEstimator[GraphResult],
    training: Any,
    validation: Any,
    groups: Any = None,
    validation_groups: Any = None,
    *,
    subjects: Any = None,
    covariates: Any = None,
    sample_weight: Any = None,
    validation_subjects: Any = None,
    validation_covariates: Any = None,
    validation_sample_weight: Any = None,
    optimizer: Any = None,
    steps: int = 100,
) -> Tuning:
    """Descend on the logarithm of every penalty, starting from the estimator's own.

    Give a matrix of penalties to learn one for each pair. A penalty of zero or `inf` stays so.
    `optimizer` is from optax, by default `optax.adam(0.1)`; `optax.lbfgs()` needs far fewer steps.
    Where `groups`, `subjects`, `covariates` or `sample_weight` name columns, they serve the
    validation data too.

    Args:
        estimator: Any graph estimator, such as `jg.GraphicalLasso()`.
        training: The data to fit.
        validation: The data that judge each fit.
        groups, subjects, covariates, sample_weight: As for `fit`.
        validation_groups: As `groups`, for the validation data.
        validation_subjects: Likewise.
        validation_covariates: Likewise.
        validation_sample_weight: Likewise.
        optimizer: An optax optimizer.
        steps: How many it takes.

    >>> import jax, numpy as np, jaxgraph as jg
    >>> groups = np.random.default_rng(0).normal(size=(2, 100, 6)).cumsum(2)
    >>> tuned = jg.select.tune(jg.GraphicalLasso(penalty=0.2), groups[0], groups[1], steps=2)
    >>> tuned.fit.precision.shape
    (6, 6)
    """
    import optax

    check_number("steps", steps, COUNT)
    require_gaussian(estimator, "tune")
    estimator, summary = prepare(estimator, training, groups, subjects, covariates, sample_weight)
    estimator = estimator._settled(summary)
    first = finish(estimator, summary)
    shared = groups if isinstance(groups, str) and validation_groups is None else validation_groups
    about = About(shared, validation_subjects, validation_covariates, validation_sample_weight)
    held_out = first._second_moments(first._read_again(validation, about))
    sample = summary.sample._replace(rows=None)
    start = {name: value for name, value in vars(first).items() if name.endswith("penalty")}
    problem = _HeldOutLoss(cast(estimator, sample.n.dtype), start, sample, held_out)
    # An optimiser that looks at the parameters would spread an infinite logarithm to them all.
    logs = {name: jnp.log(jnp.where(_moves(value), value, 1)) for name, value in start.items()}
    optimizer = optax.with_extra_args_support(optax.adam(0.1) if optimizer is None else optimizer)
    state, best, losses = optimizer.init(logs), (jnp.array(jnp.inf), logs), []
    for _ in progress(range(steps), "Tuning"):
        loss, gradient = _loss_and_gradient(problem, logs)
        best = pick(loss < best[0], (loss, logs), best)
        losses.append(loss)
        logs, state = _step(optimizer.update, problem, logs, state, loss, gradient)
        # Where a fit fails there is no gradient, so go back to the best point.
        logs = pick(jnp.isfinite(loss), logs, best[1])
    tuned = problem._replace(estimator=estimator).at(best[1])
    return Tuning(estimator=tuned, fit=finish(tuned, summary), losses=jnp.stack(losses))
