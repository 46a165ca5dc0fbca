"""Covariates that a test of groups or of a trait holds fixed.

Regressing a covariate out of the columns adjusts only their means. An edge can depend on it too, so
each pair's scores are regressed on it as well, as in an analysis of covariance. All groups share
that slope, which is measured within them.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxgraph._core.launch import compiled, is_traced, padded
from jaxgraph._core.numerics.factor import eigh
from jaxgraph._core.status import InputWarning, warn
from jaxgraph._core.types import Array
from jaxgraph.data.sample import Rows

# A combination of standardised covariates with less variance than this only repeats the others.
NEGLIGIBLE = 1e-4


def _unit_means(rows: Rows) -> tuple[list[Array], list[Array]]:
    """For each group, the (n_t, q) mean covariates of each row's unit; and the rows' weights."""
    weights = [rows.weights(t) for t in range(len(rows.scores))]

    def of_group(t: int, values: Array) -> Array:
        if rows.units is None:
            return values
        mass = jnp.maximum(rows.per_unit(t, weights[t]), 1e-30)[:, None]
        return rows.per_row(t, rows.per_unit(t, weights[t][:, None] * values) / mass)

    return [of_group(t, jnp.asarray(x).T) for t, x in enumerate(rows.covariates or ())], weights


class Confounders(NamedTuple):
    """The covariates, as q uncorrelated columns of variance 1. Redundant ones are zeros."""

    basis: list[Array]  # for each group (n_t, q), about its own mean
    weights: list[Array]  # each row's weight in the mean of all groups
    gaps: Array  # (k, q) the groups' means, about the mean of all

    @classmethod
    def of(cls, covariates: Sequence[Array], weights: Sequence[Array]) -> "Confounders":
        """From each group's (n_t, q) standardised covariates and the weights of its rows."""
        totals = jnp.stack([own.sum() for own in weights])
        weights = [own / totals.sum() for own in weights]
        means = jnp.stack(
            [w @ z / jnp.maximum(w.sum(), 1e-30) for z, w in zip(covariates, weights, strict=True)]
        )
        centred = [z - mean for z, mean in zip(covariates, means, strict=True)]
        whole = jnp.vstack(centred)
        values, vectors = eigh((whole.T * jnp.concatenate(weights)) @ whole)
        mix = vectors * jnp.where(values > NEGLIGIBLE, lax.rsqrt(values), 0)
        return cls(
            [z @ mix for z in centred], weights, (means - totals @ means / totals.sum()) @ mix
        )

    @classmethod
    def between_units(cls, rows: Rows) -> "Confounders | None":
        """Each unit's mean covariates, which alone can confound a comparison of groups."""
        if rows.covariates is None:
            return None
        held = cls.of(*_unit_means(rows))
        # With fewer than two degrees of freedom left, the covariates merely name the units.
        usable = sum(rows.sizes) - len(rows.scores) - held.rank >= 2
        return cls([usable * own for own in held.basis], held.weights, usable * held.gaps)

    @property
    def rank(self) -> Array:
        """How many of the columns are in use."""
        return jnp.round(self.slopes(lambda t, weights: weights @ self.basis[t]).trace())

    def slopes(self, mean: Callable[[int, Array], Array]) -> Array:
        """(q, ...) slopes of any values, given their sums under (q, n_t) weights in each group."""
        each = enumerate(zip(self.basis, self.weights, strict=True))
        return sum(mean(t, basis.T * weights) for t, (basis, weights) in each)  # type: ignore[return-value]


@padded
@compiled()
def _can_be_held(rows: Rows) -> Array:
    """Whether every way in which the covariates vary between units also varies within groups."""
    held, (means, weights) = Confounders.between_units(rows), _unit_means(rows)
    assert held is not None
    return held.rank == Confounders.of([jnp.vstack(means)], [jnp.concatenate(weights)]).rank


def check_groups(k: int, rows: Rows | None, action: str) -> None:
    """Raise unless there are groups to compare, and warn if covariates cannot be held fixed."""
    if k < 2:
        raise ValueError(f"{action} needs at least two groups.")
    if rows is None or rows.covariates is None:
        return
    one_fit = not is_traced(rows) and rows.variance_correction.ndim == 1
    if one_fit and not _can_be_held(rows):
        warn(
            "Some covariates determine the groups or the subjects, as a site with only one group "
            "does. The data cannot tell their effect on an edge from a difference between the "
            "groups, so this test does not hold them fixed.",
            InputWarning,
        )
