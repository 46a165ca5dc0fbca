"""The outcomes of tests, and the tests that THP's and MatrixGraphs' results share."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxgraph._core.launch import is_traced, namespace, placed
from jaxgraph._core.numerics.derivatives import no_derivative
from jaxgraph._core.settings import COUNT, PROBABILITY, check_number, check_option
from jaxgraph._core.status import InputError
from jaxgraph._core.types import Array, HostArray, Number, record, replace, static
from jaxgraph.data.labels import chosen_variables
from jaxgraph.data.sample import Labels, Rows
from jaxgraph.data.trait import Origins, read_trait
from jaxgraph.inference.comparison import differences
from jaxgraph.inference.confounders import check_groups
from jaxgraph.inference.edge_tests import chi, p_values_on_host, rejections
from jaxgraph.inference.multiplicity import Correction, q_values_among
from jaxgraph.inference.permutation_tests import Statistic, compare_networks, compare_variables
from jaxgraph.inference.trend import trends
from jaxgraph.results import tables
from jaxgraph.results.base import refuse_batch
from jaxgraph.results.graph import GraphResult
from jaxgraph.solvers.nodewise.debiased import DebiasedEstimates

if TYPE_CHECKING:
    import pandas as pd

T = TypeVar("T")


@record
class PairTest:
    """What the tests of edges and of lagged links share."""

    _axes: ClassVar[int]  # those of one test's statistic
    statistic: Array
    p_value: Array
    estimate: Array | None = None
    slope: Array | None = None
    _labels: Labels = static(default=Labels())

    @property
    def variables(self) -> tuple[Hashable, ...]:
        """The variables' names, or else their positions."""
        return self._labels.variables or tuple(range(self.statistic.shape[-1]))

    @property
    def groups(self) -> tuple[Hashable, ...]:
        """The names of the groups in `estimate`, or else their positions."""
        count = 0 if self.estimate is None else self.estimate.shape[-1 - self._axes]
        return self._labels.groups or tuple(range(count))

    def _require_one_test(self, action: str) -> None:
        if is_traced(self) or self.statistic.ndim > self._axes:
            raise TypeError(
                f"{action} needs one finished test. Call it outside jit, and pick a replicate "
                "with jax.tree.map(lambda x: x[i], tests)."
            )

    def __repr__(self) -> str:
        return f"{type(self).__name__}(shape={np.shape(self.statistic)})"


@record
class EdgeTest(PairTest):
    """One test for each pair of variables.

    Attributes:
        statistic: Symmetric (p, p), zero on the diagonal.
        p_value: Symmetric (p, p), one on the diagonal.
        estimate: (k, p, p) the partial correlations that were tested, zero on the diagonal.
        slope: From `trait_test`: (p, p) their change for one unit of the trait.
    """

    _axes = 2
    # The statistic's law and degrees of freedom, from which tables take p-values in float64.
    _law: tuple[str, int] | None = static(default=None)

    def reject(self, alpha: Number = 0.05, correction: Correction = "none") -> Array:
        """The pairs that are rejected.

        Args:
            alpha: The level of the tests, or their false discovery rate.
            correction: `"fdr"` (Benjamini–Hochberg), `"by"` (Benjamini–Yekutieli), `"holm"` (for
                the chance of any false edge), `"support"` (level alpha/p², for recovering the graph
                exactly) or `"none"`.

        >>> import jax, numpy as np, jaxgraph as jg
        >>> groups = np.random.default_rng(0).normal(size=(2, 100, 6)).cumsum(2)
        >>> jg.THP().fit(groups).chi_test().reject(0.01, "fdr").shape
        (6, 6)
        """
        check_number("alpha", alpha, PROBABILITY)
        check_option("correction", correction, Correction)
        return rejections(self.p_value, alpha, correction)

    def edges(self, alpha: Number = 0.05, correction: Correction = "fdr") -> "pd.DataFrame":
        """A table of the rejected pairs, most significant first.

        It has each group's estimate as `partial_correlation_<group>`, then any `slope`,
        `statistic`, `p_value` and `q_value`.

        Args:
            alpha: The level of the tests, or their false discovery rate.
            correction: `"fdr"` (Benjamini–Hochberg), `"by"` (Benjamini–Yekutieli), `"holm"` (for
                the chance of any false edge), `"support"` (level alpha/p², for recovering the graph
                exactly) or `"none"`.

        >>> import jax, numpy as np, jaxgraph as jg
        >>> groups = np.random.default_rng(0).normal(size=(2, 100, 6)).cumsum(2)
        >>> len(jg.THP().fit(groups).chi_test().edges(0.001))
        5
        """
        self._require_one_test("edges()")
        i, j = np.nonzero(np.triu(np.asarray(self.reject(alpha, correction)), 1))
        estimates = (
            np.zeros((0, len(i))) if self.estimate is None else np.asarray(self.estimate)[:, i, j]
        )
        slopes = {} if self.slope is None else {"slope": np.asarray(self.slope, float)[i, j]}
        columns = slopes | self._columns(i, j, correction)
        return tables.test_table((i, j), estimates, columns, self._labels)

    def _columns(self, i: HostArray, j: HostArray, correction: str) -> dict[str, HostArray]:
        """The statistics, p-values and q-values of some pairs."""
        statistic, p_value = np.asarray(self.statistic, float), np.asarray(self.p_value, float)
        if self._law is not None:
            p_value = p_values_on_host(statistic, *self._law)
        every = p_value[~np.tri(len(p_value), dtype=bool)]
        q_value = q_values_among(p_value[i, j], every, len(every), correction)
        return {"statistic": statistic[i, j], "p_value": p_value[i, j], "q_value": q_value}


@record
class GlobalTest:
    """A test that all groups have the same network.

    Attributes:
        statistic: It grows with the differences, roughly as −log p does, but has no upper limit.
        p_value: The share of relabellings, the true one included, whose statistic is as large.
        estimate: (k,) each group's strength, if that was tested: the summed size of the partial
            correlations of its normal scores, over the pairs that the data show.
    """

    statistic: Array
    p_value: Array
    estimate: Array | None = None

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.p_value):
            return f"GlobalTest(shape={np.shape(self.p_value)})"
        return f"GlobalTest(statistic={self.statistic:.4g}, p_value={self.p_value:.3g})"


def testable(rows: Rows | None) -> Rows:
    """The rows that a result has kept, if a test can be made from them."""
    if rows is None:
        raise InputError(
            "This test needs the rows of the data, and this fit has none: it was made from "
            "Moments, or stored by an earlier release. Fit the rows again."
        )
    if min(rows.unit_counts) < 2:
        raise InputError("Tests need at least two subjects in every group.")
    return no_derivative(rows, "a test") if is_traced(rows) else rows


@record
class TestedResult(GraphResult, ABC):
    """k graphs that keep their standardised rows, so that their edges can be tested."""

    _rows: Rows | None = None
    _origins: Origins | None = None

    @abstractmethod
    def _debias(self) -> DebiasedEstimates:
        """The debiased estimate of each partial correlation, with its variance."""

    @abstractmethod
    def _effective_sizes(self) -> Array:
        """How many independent rows each group is worth."""

    @placed
    def chi_test(self) -> EdgeTest:
        """Test that no group has the edge. The statistic is chi-distributed with k degrees."""
        debiased = self._debias()
        return self._edge_test(debiased.estimate, *chi(debiased), ("chi", self._shape[0]))

    @placed
    def difference_test(self) -> EdgeTest:
        """Test that the partial correlation is equal in all groups, against χ²(k − 1)."""
        check_groups(self._shape[0], self._rows, "difference_test()")
        return self._edge_test(*self._on_rows(differences), ("chi-square", self._shape[0] - 1))

    @placed
    def trait_test(self, values: Any) -> EdgeTest:
        """Test that the partial correlation does not vary with a number, such as age or dose.

        The groups share one slope, measured within each and with the fit's other covariates held
        fixed. The trait may move the variables' means and spreads. The statistic is standard
        normal, and has the sign of the slope.

        Args:
            values: One for each row of the data, or for each subject in order of first appearance.
                A Series or a dict is matched by label. Groups that were given apart also take a
                list or a dict of their own values. Rows with NaN are left out.

        >>> import jax, numpy as np, jaxgraph as jg
        >>> groups = np.random.default_rng(0).normal(size=(2, 100, 6)).cumsum(2)
        >>> jg.THP().fit(groups).trait_test(np.arange(200)).slope.shape
        (6, 6)
        """
        refuse_batch(self, "trait_test")
        testable(self._rows if self._origins else None)
        trait = read_trait(values, self._origins or [], self.groups or ())
        found = self._on_rows(partial(trends, trait=trait))
        test = self._edge_test(found.estimate, found.statistic, found.p_value, ("two-sided", 0))
        return replace(test, slope=found.slope)

    @placed
    def global_test(
        self,
        permutations: int = 999,
        key: Array | None = None,
        *,
        variables: Any = None,
        statistic: Statistic = "structure",
    ) -> GlobalTest:
        """Test that the groups have the same dependence, whatever their means, scales and skews.

        Args:
            permutations: How many to draw. The smallest p-value is 1 / (permutations + 1).
            key: Fixes the draws. By default they are the same in every call.
            variables: Names or positions. Only the pairs among them are compared, still given all
                the other variables.
            statistic: `"structure"` for any difference, or `"strength"` for one in the summed size
                of the partial correlations.

        >>> import jax, numpy as np, jaxgraph as jg
        >>> groups = np.random.default_rng(0).normal(size=(2, 100, 6)).cumsum(2)
        >>> bool(jg.THP().fit(groups).global_test().p_value < 0.01)
        False
        """
        test = self._permuting("global_test()", compare_networks, permutations, key, statistic)
        chosen = None if variables is None else chosen_variables(variables, self.variables)
        return GlobalTest(**self._on_rows(test, chosen)._asdict())

    @placed
    def variable_test(
        self,
        permutations: int = 999,
        key: Array | None = None,
        *,
        statistic: Statistic = "structure",
    ) -> "pd.DataFrame | GlobalTest":
        """Test, for each variable, that its partial correlations are the same in all groups.

        The table has `variable`, `statistic`, `p_value` and `q_value`, most significant first. With
        `statistic="strength"` it tests their summed size, which it gives as `estimate_<group>`.
        Under a trace, or for a batch of fits, it returns a `GlobalTest` whose arrays have a last
        axis of variables.

        Args:
            permutations: How many to draw. The smallest p-value is 1 / (permutations + 1).
            key: A `jax.random` key or a whole number, which fixes the draws.
            statistic: `"structure"` for any difference, or `"strength"` for one in the summed size
                of the partial correlations.

        >>> import jax, numpy as np, jaxgraph as jg
        >>> groups = np.random.default_rng(0).normal(size=(2, 100, 6)).cumsum(2)
        >>> len(jg.THP().fit(groups).variable_test())
        6
        """
        test = self._permuting("variable_test()", compare_variables, permutations, key, statistic)
        found = self._on_rows(test)
        if is_traced(found) or np.ndim(self._code):
            return GlobalTest(**found._asdict())
        found = jax.tree.map(lambda x: np.asarray(x, float), found)
        each = () if found.estimate is None else zip(self.groups or (), found.estimate, strict=True)
        columns = {f"estimate_{group}": own for group, own in each}
        q_value = q_values_among(found.p_value, found.p_value, len(found.p_value), "fdr")
        columns |= {"statistic": found.statistic, "p_value": found.p_value, "q_value": q_value}
        table = tables.variable_table([columns], self.variables, None)
        return table.sort_values("statistic", ascending=False, kind="stable", ignore_index=True)

    def _permuting(
        self, action: str, test: Callable[..., T], permutations: int, key: Any, statistic: str
    ) -> Callable[..., T]:
        """A permutation `test` with its options, once they are checked."""
        check_groups(self._shape[0], self._rows, action)
        check_number("permutations", permutations, COUNT)
        check_option("statistic", statistic, Statistic)
        return partial(test, key=key, permutations=int(permutations), statistic=statistic)

    def _on_rows(self, function: Callable[..., T], chosen: HostArray | None = None) -> T:
        """`function(rows, n, chosen)` of each replicate. By default all variables are chosen."""
        chosen = np.ones(self.precision.shape[-1], bool) if chosen is None else chosen
        rows, n = testable(self._rows), self._effective_sizes()
        return self._each_replicate(lambda *own: function(*own, chosen), rows, n)

    def _edge_test(
        self, estimate: Array | None, statistic: Array, p_value: Array, law: tuple[str, int]
    ) -> EdgeTest:
        return EdgeTest(
            statistic=statistic, p_value=p_value, estimate=estimate, _labels=self._labels, _law=law
        )

    def _each_replicate(self, function: Callable[..., T], *arguments: Any) -> T:
        """Apply `function` along the leading axes that `vmap` gave this result.

        A replicate with faulty input gets NaN, as its precision did.
        """
        for _ in range(np.ndim(self._code)):
            function = jax.vmap(function)
        first = jax.device_get(self.precision)[..., 0, 0, 0]
        spoiled = namespace(first).isnan(first)
        if not is_traced(spoiled) and not spoiled.any():
            return function(*arguments)
        return jax.tree.map(lambda x: jnp.where(spoiled.T, jnp.nan, x.T).T, function(*arguments))
