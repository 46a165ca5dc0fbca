"""THP's result, and its tests for edges."""

from functools import partial
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from jaxgraph._core.launch import compiled, is_traced, padded, placed
from jaxgraph._core.numerics.derivatives import no_derivative
from jaxgraph._core.numerics.linalg import outer, with_diagonal
from jaxgraph._core.settings import PROBABILITY, check_number, check_option
from jaxgraph._core.types import (
    Array,
    Definite,
    HostArray,
    Number,
    Pairwise,
    PerVariable,
    record,
    static,
)
from jaxgraph.data.frames import by_variables
from jaxgraph.data.labels import by_name
from jaxgraph.data.sample import Rows
from jaxgraph.inference.confounders import check_groups
from jaxgraph.inference.edge_tests import gaussian_differences, interval, linear
from jaxgraph.results.graph import NodewiseResult
from jaxgraph.results.tests import EdgeTest, TestedResult
from jaxgraph.solvers.nodewise.debiased import DebiasedEstimates

Alternative = Literal["two-sided", "greater", "less"]


@padded
@compiled()
def precision_on_edges(
    estimate: Pairwise, inverse_variance: PerVariable, edges: Pairwise
) -> Definite:
    """The precision with these partial correlations on `edges`, and this diagonal."""
    entries = -estimate * outer(jnp.sqrt(inverse_variance))
    return with_diagonal(jnp.where(edges[..., None, :, :], entries, 0), inverse_variance)


@record
class THPResult(NodewiseResult, TestedResult):
    """k graphs on the edges that the chi test finds, with the estimates for further tests."""

    _debiased: DebiasedEstimates
    _reported: DebiasedEstimates | None = None  # those shown; an early release kept only the tested
    _correlation: Definite
    _n: Array
    _correction: str = static()
    _finite_sample: bool = static()

    def linear_test(self, signs: Any = None, alternative: Alternative = "two-sided") -> EdgeTest:
        """Test that no group has the edge, with more power where the signs are as given.

        Args:
            signs: The signs of the precision entries, opposite to those of the partial
                correlations: (k,) or (k, p, p), or a dict by group; all +1 by default.
            alternative: `"greater"` means Σ_t signs[t]·ω_t > 0; also `"less"`, `"two-sided"`.

        >>> import jax, numpy as np, jaxgraph as jg
        >>> groups = np.random.default_rng(0).normal(size=(2, 100, 6)).cumsum(2)
        >>> jg.THP().fit(groups).linear_test([1, 1], "less").p_value.shape
        (6, 6)
        """
        check_option("alternative", alternative, Alternative)
        k, p, _ = self.precision.shape[-3:]
        signs = (
            np.ones(k) if signs is None else by_name(signs, self.groups, "The signs", "the groups")
        )
        if isinstance(signs, list):
            signs = [by_variables(own, self._labels.variables, "signs") for own in signs]
        signs = jnp.asarray(signs) if is_traced(signs) else np.asarray(signs, float)
        if signs.shape not in ((k,), (k, p, p)):
            raise ValueError(f"signs must have shape {(k,)} or {(k, p, p)}; got {signs.shape}.")
        if not is_traced(signs) and not (
            (abs(signs) == 1).all() and (signs.ndim == 1 or (signs == signs.mT).all())
        ):
            raise ValueError("signs must be +1 or -1, and the same at (i, j) and (j, i).")
        tested = linear(self._debias(), signs, alternative)
        return self._edge_test(self._debiased.estimate, *tested, (alternative, 0))

    @placed
    def difference_test(self) -> EdgeTest:
        """Test that the partial correlation is equal in all groups, against χ²(k − 1)."""
        if self._debiased.inflation is not None or (self._rows and self._rows.covariates):
            return super().difference_test()
        check_groups(self._shape[0], self._rows, "difference_test()")
        fitted = self._debias(), self._correlation, self.coefficients, self._n
        found = self._each_replicate(partial(gaussian_differences, self._finite_sample), *fitted)
        return self._edge_test(*found, ("chi-square", self._shape[0] - 1))

    @placed
    def confidence_interval(self, level: Number = 0.95) -> tuple[Array, Array]:
        """Lower and upper limits, each (k, p, p), about the partial correlation of every pair.

        Args:
            level: The confidence level, between 0 and 1.

        >>> import jax, numpy as np, jaxgraph as jg
        >>> groups = np.random.default_rng(0).normal(size=(2, 100, 6)).cumsum(2)
        >>> lower, upper = jg.THP().fit(groups).confidence_interval(0.9)
        """
        check_number("level", level, PROBABILITY)
        debiased = self._debias()
        return interval(DebiasedEstimates(*self._estimates[:2], *debiased[2:]), level)

    def precision_on(self, edges: Array) -> Array:
        """The precision estimate on other (p, p) `edges`, such as another test's rejections.

        Args:
            edges: (p, p) booleans.

        >>> import jax, numpy as np, jaxgraph as jg
        >>> groups = np.random.default_rng(0).normal(size=(2, 100, 6)).cumsum(2)
        >>> fit = jg.THP().fit(groups)
        >>> fit.precision_on(fit.linear_test().reject()).shape
        (2, 6, 6)
        """
        edges = by_variables(edges, self._labels.variables, "edges")
        diagonal = jax.device_get(self.precision).diagonal(0, -2, -1)
        return precision_on_edges(self._estimates.estimate, diagonal, edges)

    @property
    def _estimates(self) -> DebiasedEstimates:
        return self._reported or self._debiased

    @property
    def _pruned_from(self) -> tuple[Array, Array, Rows | None] | None:
        return None if self._reported is None else (self._correlation, self._n, self._rows)

    def _edge_test(
        self, estimate: Array | None, statistic: Array, p_value: Array, law: tuple[str, int]
    ) -> EdgeTest:
        estimate = estimate if self._reported is None else self._reported.estimate
        return super()._edge_test(estimate, statistic, p_value, law)

    def _debias(self) -> DebiasedEstimates:
        return no_derivative(self._debiased, "a test") if is_traced(self) else self._debiased

    def _effective_sizes(self) -> Array:
        return self._n

    def _test_columns(self, source: HostArray, target: HostArray) -> dict[str, HostArray]:
        return self.chi_test()._columns(source, target, self._correction)
