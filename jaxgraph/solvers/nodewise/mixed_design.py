"""A mixed table as regressions: the exponential family of each column, and the design.

A column is one term, or one for each level if it is nominal. Arrays are (terms, rows).

Terms and linear predictors are scaled so that, with no edges, every loss has unit curvature and its
gradient is the terms' correlations. So one step and one penalty mean the same for every kind.
"""

from collections.abc import Callable
from itertools import groupby
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logit

from jaxgraph._core.numerics.driver import only_if
from jaxgraph._core.numerics.linalg import diagonal, inner, outer
from jaxgraph._core.types import Array, HostArray, record, static
from jaxgraph.data.correlations.em import expected_moments
from jaxgraph.data.sample import Kind

# Stands for the mean of a level that a resample lacks.
_RARE = 1e-6


class _Family(NamedTuple):
    """Functions of (columns, terms of each, rows) arrays."""

    link: Callable[[Array], Array]
    mean: Callable[[Array], Array]
    slope: Callable[[Array], Array]  # of the mean, as a function of the mean
    loss: Callable[[Array, Array], Array]  # half the deviance, of values and linear predictors


def _logistic(x: Array) -> Array:
    return 0.5 + 0.5 * jnp.tanh(x / 2)


def _poisson(y: Array, x: Array) -> Array:
    """In a form whose terms do not cancel where a large count is near its mean."""
    ratio = x - jnp.log(y)
    return jnp.where(y > 0, y * (jnp.expm1(ratio) - ratio), jnp.exp(x) - y * x)


_FAMILIES = {
    "continuous": _Family(jnp.asarray, jnp.asarray, jnp.ones_like, lambda y, x: (y - x) ** 2 / 2),
    "binary": _Family(
        logit, _logistic, lambda m: m * (1 - m), lambda y, x: jax.nn.softplus(x) - y * x
    ),
    "nominal": _Family(
        jnp.log,
        lambda x: jax.nn.softmax(x, 1),
        jnp.asarray,
        lambda y, x: -y * jax.nn.log_softmax(x, 1),
    ),
    "count": _Family(jnp.log, jnp.exp, jnp.asarray, _poisson),
}


class Columns(NamedTuple):
    """Each column's kind and number of terms. Like terms lie side by side, for few kernels."""

    kinds: tuple[Kind, ...]
    widths: tuple[int, ...]

    @property
    def owner(self) -> HostArray:
        """The column of each term."""
        order = np.lexsort((self.widths, self.kinds))
        return np.repeat(order, np.take(self.widths, order))

    @property
    def level(self) -> HostArray:
        """The place of each term in its column."""
        return np.concatenate([np.arange(width) for _, width in sorted(zip(*self, strict=True))])

    @property
    def members(self) -> Array:
        """(columns, terms) true where the term is the column's."""
        return jnp.arange(len(self.widths))[:, None] == self.owner

    def are(self, *kinds: Kind) -> HostArray:
        """Which columns are of these kinds."""
        return np.isin(self.kinds, kinds)

    def terms(self, table: Array) -> Array:
        """From a (columns, rows) table whose nominal columns count their levels from 0."""
        values, nominal = table[self.owner], self.are("nominal")[self.owner, None]
        return jnp.where(nominal & ~jnp.isnan(values), values == self.level[:, None], values)

    def apply(self, function: str, *arrays: Array) -> Array:
        """Each family's `function`, on its own terms."""
        parts, first = [], 0
        for (kind, width), run in groupby(sorted(zip(*self, strict=True))):
            count = len(list(run))
            own = (x[first : first + count * width].reshape(count, width, -1) for x in arrays)
            parts.append(getattr(_FAMILIES[kind], function)(*own).reshape(count * width, -1))
            first += count * width
        return jnp.concatenate(parts)


@record
class Design:
    """Slopes are (terms, terms + 1), with the intercept last.

    Missing values hold their expectations under a Gaussian model of the terms, and the losses allow
    for their variance about those. That is EM exactly for a continuous column, and to second order
    for the others.
    """

    columns: Columns = static()
    terms: Array  # (terms, rows)
    scores: Array  # the same standardised, and a row of ones
    shares: Array  # each row's weight in a mean
    n: Array
    # These are (terms, 1).
    unit: Array  # by which the terms were divided
    mean: Array
    spread: Array
    baseline: Array  # the linear predictor with no edges
    link_scale: Array  # the factor that gives the loss unit curvature
    freedom: Array  # of each column
    imputed: Array | None  # the mean covariance of the scores about their expectations
    inflation: Array  # (columns, columns) n over the rows in which both are observed

    @classmethod
    def of(cls, columns: Columns, table: Array, weights: Array, blanks: bool) -> "Design":
        """From a (columns, rows) table, which may have NaN if there are `blanks`."""
        n, shares, seen = weights.sum(), weights / weights.sum(), ~jnp.isnan(table)
        terms, imputed, inflation = columns.terms(table), None, jnp.ones_like(table[:, :1])
        # Counts are divided by their mean, or their logarithms would round away their variation.
        unit = (jnp.nan_to_num(terms) @ shares)[:, None]
        unit = jnp.where(columns.are("count")[columns.owner, None] & (unit > 0), unit, 1)
        terms /= unit
        if blanks:
            inflation = 1 / jnp.maximum((seen * shares) @ seen.T.astype(n.dtype), 1 / n)

            def fill(given: tuple[Array, Array]) -> tuple[Array, Array]:
                # A nominal column's terms sum to one, so their covariance needs a prior.
                em = expected_moments(given[0].T, weights, n / inflation.mean(), least=0.01)
                return em.rows.T, em.uncertainty

            terms, imputed = only_if(~seen.all(), fill, (terms, 0 * outer(unit[:, 0])))
        mean = (terms @ shares)[:, None]
        variance = (terms - mean) ** 2 @ shares + (0 if imputed is None else diagonal(imputed))
        variance = variance[:, None]
        varies, nominal = variance > _RARE**2, columns.are("nominal")
        variance = jnp.where(nominal[columns.owner, None], mean, variance)
        spread = jnp.sqrt(jnp.where(varies, variance, jnp.inf))
        inside = jnp.where(varies, mean, mean.clip(_RARE, 1 - _RARE))
        if imputed is not None:
            imputed = jnp.pad(imputed / outer(spread[:, 0]), ((0, 0), (0, 1)))
        return cls(
            columns=columns,
            terms=terms,
            scores=jnp.vstack([(terms - mean) / spread, jnp.ones_like(shares)]) * (shares > 0),
            shares=shares,
            n=n,
            unit=unit,
            mean=mean,
            spread=spread,
            baseline=columns.apply("link", inside),
            link_scale=jnp.where(varies, spread / columns.apply("slope", inside), 0),
            freedom=jnp.maximum(columns.members @ varies[:, 0].astype(n.dtype) - nominal, 1),
            imputed=imputed,
            inflation=inflation,
        )

    def _predictor(self, slopes: Array) -> Array:
        return (self.link_scale * slopes).at[:, -1:].add(self.baseline) @ self.scores

    def _imputation_gradient(self, slopes: Array, fitted: Array) -> Array:
        """The gradient that the variance of the imputed predictors adds to the loss."""
        assert self.imputed is not None
        levels = self.columns.are("binary", "nominal")[self.columns.owner, None]
        curvature = 1 - levels * ((fitted - self.mean) ** 2 @ self.shares)[:, None] / self.spread**2
        return curvature.clip(0) * (slopes[:, :-1] @ self.imputed)

    def descent(self, slopes: Array) -> Array:
        """The negative gradient of each loss."""
        fitted = self.columns.apply("mean", self._predictor(slopes))
        found = (self.terms - fitted) * self.shares @ self.scores.T / self.spread
        if self.imputed is None:
            return found
        return found + self.imputed - self._imputation_gradient(slopes, fitted)

    def deviance(self, slopes: Array, shares: Array) -> Array:
        """Each column's mean deviance, in rows with these weights."""
        predictor = self._predictor(slopes)
        each = 2 * self.columns.apply("loss", self.terms, predictor) @ shares
        if self.imputed is not None:
            gradient = self._imputation_gradient(slopes, self.columns.apply("mean", predictor))
            extra = inner(slopes, gradient - 2 * self.imputed)[:, 0] + diagonal(self.imputed)
            each += extra * jnp.where(self.link_scale > 0, self.spread * self.link_scale, 0)[:, 0]
        return self.columns.members @ each

    def misfit(self, deviance: Array, null: Array) -> Array:
        """Each column's −2 log-likelihood of a row, up to a constant.

        Continuous columns and counts have a dispersion of their own, which is profiled out.
        """
        precision = jnp.where(self.link_scale > 0, 1 / (self.spread * self.link_scale), 0)[:, 0]
        profiled = jnp.log(jnp.maximum(deviance / (null + 1e-30), _RARE))
        profiled *= null * (self.columns.members @ precision)
        return jnp.where(self.columns.are("continuous", "count"), profiled, deviance)

    def natural(self, slopes: Array) -> Array:
        """The slopes and intercepts for the terms as they were given."""
        on_link = self.link_scale * slopes
        own = on_link[:, :-1] / self.spread.T
        intercepts = self.baseline + on_link[:, -1:] - own @ self.mean + jnp.log(self.unit)
        return jnp.hstack([own / self.unit.T, intercepts])

    def standardised(self, natural: Array) -> Array:
        """The inverse of `natural`."""
        own = natural[:, :-1] * self.unit.T
        intercepts = natural[:, -1:] - self.baseline + own @ self.mean - jnp.log(self.unit)
        slopes = jnp.hstack([own * jnp.where(self.link_scale > 0, self.spread, 0).T, intercepts])
        return jnp.where(self.link_scale > 0, slopes / self.link_scale, 0)
