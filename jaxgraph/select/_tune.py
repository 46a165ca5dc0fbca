"""Learn penalties by gradient descent on the held-out likelihood."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxgraph.core.compiled import compiled
from jaxgraph.core.driver import pick
from jaxgraph.core.linalg import average_with_transpose
from jaxgraph.core.records import record, replace
from jaxgraph.core.sample import Sample
from jaxgraph.core.types import Array
from jaxgraph.inputs.settings import COUNT, cast, check_number
from jaxgraph.inputs.summary import summarise
from jaxgraph.select._grid import read, settle
from jaxgraph.select._progress import progress


@record
class Tuning:
    """Learned penalties.

    Attributes:
        estimator: The estimator with the penalties that had the lowest loss.
        fit: Its fit to the training data.
        losses: The held-out negative log-likelihood of a row, at each step.
    """

    estimator: Any
    fit: Any
    losses: Array

    def __repr__(self) -> str:
        return f"Tuning(steps={len(self.losses)}, fit={self.fit})"


def _with_penalties(estimator: Any, logs: dict[str, Array]) -> Any:
    symmetric = {name: average_with_transpose(x) if x.ndim else x for name, x in logs.items()}
    return replace(estimator, **jax.tree.map(jnp.exp, symmetric))


@compiled()
@jax.value_and_grad
def _loss(logs: dict[str, Array], estimator: Any, sample: Sample, held_out: Array) -> Array:
    fit = _with_penalties(estimator, logs)._solve(sample)
    return jnp.where(fit.converged, -fit._log_likelihood(held_out).mean(), jnp.inf)


def tune(
    estimator: Any,
    training: Any,
    validation: Any,
    groups: Any = None,
    validation_groups: Any = None,
    *,
    optimizer: Any = None,
    steps: int = 100,
) -> Tuning:
    """Descend on the logarithm of every penalty, starting from the estimator's own.

    Give `GraphicalLasso` a penalty matrix to learn one for each pair. A penalty of zero stays
    zero. `optimizer` is from optax, by default `optax.adam(0.1)`. If `groups` names a column, it
    serves the validation data too.
    """
    import optax

    check_number("steps", steps, COUNT)
    dataset = read(estimator, training, groups)
    estimator = settle(estimator, dataset)
    first = estimator._fit(dataset)
    shared = groups if isinstance(groups, str) and validation_groups is None else validation_groups
    held_out = first._second_moments(validation, shared)
    sample, _ = summarise(dataset, estimator._needs)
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
    return Tuning(estimator=tuned, fit=tuned._fit(dataset), losses=jnp.stack(losses))
