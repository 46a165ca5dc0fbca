"""Learn penalties by gradient descent on the held-out likelihood."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxgraph.core.compiled import compiled
from jaxgraph.core.driver import pick
from jaxgraph.core.linalg import average_with_transpose
from jaxgraph.core.records import replace
from jaxgraph.core.sample import Sample
from jaxgraph.core.types import Array
from jaxgraph.estimators import interface
from jaxgraph.estimators.base import GraphEstimator
from jaxgraph.inputs.settings import COUNT, cast, check_number
from jaxgraph.results.graph import GraphResult, log_density, moments_of_new_data
from jaxgraph.select._grid import settle
from jaxgraph.select.outcomes import Tuning
from jaxgraph.tuning.progress import progress


def _with_penalties(
    estimator: GraphEstimator[GraphResult], logs: dict[str, Array]
) -> GraphEstimator[GraphResult]:
    symmetric = {name: average_with_transpose(x) if x.ndim else x for name, x in logs.items()}
    return replace(estimator, **jax.tree.map(jnp.exp, symmetric))


@compiled()
@jax.value_and_grad
def _loss(
    logs: dict[str, Array], estimator: GraphEstimator[GraphResult], sample: Sample, held_out: Array
) -> Array:
    fit = interface.solve(_with_penalties(estimator, logs), sample)
    return jnp.where(fit.converged, -log_density(fit, held_out).mean(), jnp.inf)


def tune(
    estimator: GraphEstimator[GraphResult],
    training: Any,
    validation: Any,
    groups: Any = None,
    validation_groups: Any = None,
    *,
    subjects: Any = None,
    covariates: Any = None,
    validation_covariates: Any = None,
    optimizer: Any = None,
    steps: int = 100,
) -> Tuning:
    """Descend on the logarithm of every penalty, starting from the estimator's own.

    Give `GraphicalLasso` a penalty matrix to learn one for each pair. A penalty of zero stays
    zero. `optimizer` is from optax, by default `optax.adam(0.1)`. Where `groups`, `subjects` or
    `covariates` name columns, they serve the validation data too.
    """
    import optax

    check_number("steps", steps, COUNT)
    estimator, summary = interface.prepare(estimator, training, groups, subjects, covariates)
    estimator = settle(estimator, summary)
    first = interface.fit(estimator, summary)
    shared = groups if isinstance(groups, str) and validation_groups is None else validation_groups
    held_out = moments_of_new_data(first, validation, shared, validation_covariates)
    sample = summary.sample._replace(rows=None)
    names = [name for name in vars(first) if name.endswith("penalty")]
    logs = {name: jnp.log(getattr(first, name)) for name in names}
    optimizer = optax.adam(0.1) if optimizer is None else optimizer
    state, best, losses = optimizer.init(logs), (jnp.array(jnp.inf), logs), []
    for _ in progress(range(steps), "Tuning", sample, logs, held_out):
        loss, gradient = _loss(logs, cast(estimator, sample.n.dtype), sample, held_out)
        best = pick(loss < best[0], (loss, logs), best)
        losses.append(loss)
        updates, state = optimizer.update(jax.tree.map(jnp.nan_to_num, gradient), state, logs)
        # Where a fit fails there is no gradient, so go back to the best point.
        logs = pick(jnp.isfinite(loss), optax.apply_updates(logs, updates), best[1])
    tuned = _with_penalties(estimator, best[1])
    return Tuning(estimator=tuned, fit=interface.fit(tuned, summary), losses=jnp.stack(losses))
