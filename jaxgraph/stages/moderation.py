"""Tests of whether lagged links differ between groups of subjects, or vary with a trait."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxgraph.backend.types import AnyArray, Array
from jaxgraph.inference.confounders import Confounders
from jaxgraph.inference.distributions import chi_square_tail
from jaxgraph.inference.moderation import Values, relabelled_statistics, test_terms
from jaxgraph.inference.trend import net_of_covariates
from jaxgraph.launch.concrete import namespace
from jaxgraph.launch.program import compiled
from jaxgraph.sample import Rows
from jaxgraph.stages.permutation_tests import Outcome, combined, judged
from jaxgraph.stages.relabelling import relabel

# The weights of the sum over all links, and of the largest one.
_WEIGHTS = 0.6, 0.4


def _design(rows: Rows) -> tuple[Array, Array, Any]:
    """For each subject: a dummy for each group, the covariates, and a number for the person."""
    group = np.repeat(np.arange(len(rows.scores)), rows.unit_counts)
    dummies = jnp.eye(len(rows.scores), dtype=rows.shortfall.dtype)[group]
    held = Confounders.between_units(rows)
    covariates = dummies[:, :0] if held is None else jnp.vstack(held.basis) + held.gaps[group]
    person = np.arange(len(group)) if rows.links is None else jnp.concatenate(rows.links)
    return dummies, covariates, person


@compiled()
def differences(values: Values, rows: Rows) -> tuple[Array, Array]:
    """For each link, a χ²(k − 1) statistic that the groups' averages are equal, and its p-value."""
    dummies, covariates, person = _design(rows)
    held = jnp.hstack([dummies.sum(1, keepdims=True), covariates])
    statistic = test_terms(values, held, dummies[:, 1:], person)[1]
    return statistic, chi_square_tail(statistic, len(rows.scores) - 1)


@compiled()
def trends(values: Values, rows: Rows, trait: Sequence[AnyArray]) -> tuple[Array, Array, Array]:
    """For each link, its slope on the trait within groups, a normal statistic and a p-value."""
    (dummies, covariates, person), known = _design(rows), jnp.isfinite(jnp.concatenate(trait))
    if rows.covariates is not None:
        trait, held = net_of_covariates(rows, trait)
        covariates = jnp.vstack(held.basis)
    values = Values(*(x * known[:, None] for x in values))
    tested = jnp.nan_to_num(jnp.concatenate(trait))[:, None]
    slope, squared = test_terms(values, jnp.hstack([dummies, covariates]), tested, person, True)
    slope = jnp.where(tested.any(), slope[:, 0], jnp.nan)
    return slope, jnp.sign(slope) * jnp.sqrt(squared), chi_square_tail(squared, 1)


@compiled()
def _draws(values: Values, rows: Rows, labels: AnyArray) -> Array:
    dummies, covariates, _ = _design(rows)
    held = jnp.hstack([dummies.sum(1, keepdims=True), covariates])
    return relabelled_statistics(values, held, labels, len(rows.scores))


def compare_all(values: Values, rows: Rows, key: Array | None, permutations: int) -> Outcome:
    """Test all the links at once, by relabelling the subjects."""
    cells, labels, _ = relabel(rows, key, permutations)
    draws = _draws(values, rows, labels[:, np.concatenate(cells)])
    return judged(combined(list(zip(_WEIGHTS, namespace(draws).asarray(draws), strict=True))))
