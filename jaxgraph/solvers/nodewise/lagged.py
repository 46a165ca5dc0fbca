"""Regress each variable on the lagged ones, and each lagged variable on the other lagged ones.

Tables are (columns, rows). Their columns are p present variables, then the same at each lag, and
then at one lag more, which is adjusted for and never tested.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jaxgraph._core.numerics.linalg import conjugate_gradients, with_diagonal
from jaxgraph._core.types import Array, Number, Route
from jaxgraph.data.correlations.pairwise import standardized
from jaxgraph.solvers.nodewise.least_squares import refit_supports
from jaxgraph.solvers.nodewise.sqrt_lasso import SqrtLassoSolution, regress_nodes


def select_sources(
    gram: Array, n: Array, p: int, penalty: Array, tol: Number, max_iter: Number, route: Route
) -> tuple[SqrtLassoSolution, Array]:
    """The square-root lassos and their refit, with a row of `penalty` for each column regressed."""
    nodes, d = jnp.arange(len(penalty)), len(gram)
    spread = jnp.sqrt(jnp.where(jnp.diagonal(gram) > 0, jnp.diagonal(gram), 1))
    correlation = with_diagonal(gram / spread / spread[:, None], 1)[None]
    found = regress_nodes(
        correlation,
        jnp.pad(penalty, ((0, d - len(penalty)), (p, 0)), constant_values=jnp.inf),
        nodes=nodes,
        tol=tol,
        max_iter=max_iter,
        route=route,
        directed=True,
    )
    refit = refit_supports(correlation, found.coefficients, n[None], nodes=nodes).coefficients
    return found, refit[0] * spread[: len(penalty), None] / spread


class Lagged(NamedTuple):
    """The lagged design matrix, standardised, with zeros for missing values."""

    values: Array
    seen: Array
    weights: Array
    p: int

    @classmethod
    def of(cls, table: Array, weights: Array, p: int) -> "Lagged":
        """From a table with NaN for missing values."""
        return cls(standardized(table.T, weights)[0].T, ~jnp.isnan(table), weights, p)

    def select(
        self, penalty: Array, tol: Number, max_iter: Number, route: Route
    ) -> tuple[SqrtLassoSolution, Array]:
        """`select_sources` for these rows."""
        n = self.weights.sum()
        gram = (self.values * self.weights) @ self.values.T / n
        return select_sources(gram, n, self.p, penalty, tol, max_iter, route)

    def regress(self, start: Array, used: Array) -> tuple[Array, Array, Array]:
        """Least squares of each present variable on those `used`, on the rows that have them all.

        Returns the coefficients, the residuals, and the weights of those rows.
        """
        p = self.p
        blanks = used[:, :-p].astype(start.dtype) @ ~self.seen[:-p]
        weights = self.weights * (self.seen[:p] & (blanks == 0))

        def covariance(rows: Array) -> Array:
            return used * ((rows * weights) @ self.values.T) / self.weights.sum()

        start = start * used
        target = covariance(self.values[:p] - start @ self.values)
        found = start + conjugate_gradients(
            lambda x: covariance(x @ self.values),
            target,
            tol=40 * jnp.finfo(start.dtype).eps,
            max_iter=200,  # it takes about as many steps as a node has neighbours
        )
        return found, self.values[:p] - found @ self.values, weights
