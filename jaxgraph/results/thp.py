"""THP's result, and its tests for edges."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgraph.core.compiled import compiled
from jaxgraph.core.linalg import diagonal, outer, with_diagonal
from jaxgraph.core.records import record, replace, static
from jaxgraph.core.sample import Labels
from jaxgraph.core.types import Array, HostArray, Number, is_traced
from jaxgraph.inference import edge_tests
from jaxgraph.inference.multiplicity import CORRECTIONS, q_values, rejections
from jaxgraph.inputs.settings import (
    PROBABILITY,
    check_number,
    check_option,
)
from jaxgraph.results.graph import NodewiseResult
from jaxgraph.solvers import least_squares

# A false neighbour costs one degree of freedom and a missed one biases, so this is generous.
_REFINING_RATE = 0.1


@record
class EdgeTest:
    """One test for each pair of variables.

    Attributes:
        statistic: Symmetric (p, p), zero on the diagonal.
        p_value: Symmetric (p, p), one on the diagonal.
    """

    statistic: Array
    p_value: Array

    def reject(self, alpha: Number = 0.05, correction: str = "none") -> Array:
        """The pairs rejected at level `alpha`; see `THP` for the corrections."""
        check_number("alpha", alpha, PROBABILITY)
        check_option("correction", correction, CORRECTIONS)
        return rejections(self.p_value, alpha, correction)

    def __repr__(self) -> str:
        return f"EdgeTest(shape={np.shape(self.statistic)})"


@compiled()
def precision_on_edges(estimate: Array, inverse_variance: Array, edges: Array) -> Array:
    """The precision with these partial correlations on `edges`, and this diagonal."""
    entries = -estimate * outer(jnp.sqrt(inverse_variance))
    return with_diagonal(jnp.where(edges[..., None, :, :], entries, 0), inverse_variance)


@compiled()
def _refine(fit: "THPResult") -> tuple[edge_tests.Evidence, edge_tests.Evidence]:
    """Evidence for intervals and for differences, after a refit that adds the edges found.

    The penalty misses weak neighbours, and leaving them out biases the estimates of true edges.
    """
    if fit.precision.ndim > 3:
        return jax.vmap(_refine)(fit)
    found = rejections(edge_tests.chi(fit._evidence)[1], _REFINING_RATE, "fdr")
    start = jnp.where(found & (fit.coefficients == 0), 1e-12, fit.coefficients)
    coefficients, variance, _ = least_squares(fit._correlation, start, fit._n)
    evidence = edge_tests.weigh_evidence(
        fit._correlation, coefficients, variance, fit._n, fit._finite_sample
    )
    return evidence, edge_tests.from_slopes(evidence, coefficients, variance)


@record
class THPResult(NodewiseResult):
    """k graphs on the edges that the chi test finds, with the evidence for further tests."""

    _evidence: edge_tests.Evidence
    _correlation: Array
    _n: Array
    _correction: str = static()
    _finite_sample: bool = static()

    def chi_test(self) -> EdgeTest:
        """Test that no group has the edge. The statistic is chi-distributed with k degrees."""
        statistic, p_value = edge_tests.chi(self._evidence)
        return EdgeTest(statistic=statistic, p_value=p_value)

    def linear_test(self, signs: Any = None, alternative: str = "two-sided") -> EdgeTest:
        """Test that no group has the edge, with more power where the signs are as given.

        Args:
            signs: The signs of the precision entries, opposite to those of the partial
                correlations: (k,) or (k, p, p), all +1 by default.
            alternative: `"greater"` means Σ_t signs[t]·ω_t > 0; also `"less"`, `"two-sided"`.
        """
        check_option("alternative", alternative, ("two-sided", "greater", "less"))
        k, p, _ = self.precision.shape[-3:]
        signs = np.ones(k) if signs is None else signs
        signs = jnp.asarray(signs) if is_traced(signs) else np.asarray(signs, float)
        if signs.shape not in ((k,), (k, p, p)):
            raise ValueError(f"signs must have shape {(k,)} or {(k, p, p)}; got {signs.shape}.")
        signs = signs.reshape(k, 1, 1) if signs.ndim == 1 else signs
        if not is_traced(signs) and not ((abs(signs) == 1).all() and (signs == signs.mT).all()):
            raise ValueError("signs must be +1 or -1, and the same at (i, j) and (j, i).")
        statistic, p_value = edge_tests.linear(self._evidence, signs, alternative)
        return EdgeTest(statistic=statistic, p_value=p_value)

    def difference_test(self) -> EdgeTest:
        """Test that the partial correlation is equal in all groups, against χ²(k − 1)."""
        if self.precision.shape[-3] < 2:
            raise ValueError("difference_test() needs at least two groups.")
        statistic, p_value = edge_tests.difference(self._refined()[1])
        return EdgeTest(statistic=statistic, p_value=p_value)

    def confidence_interval(self, level: Number = 0.95) -> tuple[Array, Array]:
        """Lower and upper limits, each (k, p, p), for the partial correlation of every pair."""
        check_number("level", level, PROBABILITY)
        return edge_tests.interval(self._refined()[0], level)

    def precision_on(self, edges: Array) -> Array:
        """The precision estimate on other (p, p) `edges`, such as another test's rejections."""
        return precision_on_edges(self._evidence.estimate, diagonal(self.precision), edges)

    def _refined(self) -> tuple[edge_tests.Evidence, edge_tests.Evidence]:
        return _refine(replace(self, _labels=Labels(), _mean=None))

    def _test_columns(self, source: HostArray, target: HostArray) -> dict[str, HostArray]:
        from scipy.special import chdtrc

        statistic = np.asarray(self.chi_test().statistic, float)
        p_value = chdtrc(len(self.precision), statistic**2)  # float64 reaches 1e-308
        listed = p_value[source, target]
        return {
            "statistic": statistic[source, target],
            "p_value": listed,
            "q_value": q_values(listed, p_value, self._correction),
        }
