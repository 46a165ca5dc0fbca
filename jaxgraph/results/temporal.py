"""A graph over time, and the tests of what its links depend on."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxgraph._core.launch import as_array, namespace, placed
from jaxgraph._core.settings import COUNT, PROBABILITY, check_number, check_option
from jaxgraph._core.status import InputError
from jaxgraph._core.types import AnyArray, Array, Number, PerRow, record, static
from jaxgraph.data.sample import Rows
from jaxgraph.data.series import Index
from jaxgraph.data.trait import Origins, read_trait
from jaxgraph.inference import moderation
from jaxgraph.inference.confounders import check_groups
from jaxgraph.inference.edge_tests import p_values_on_host
from jaxgraph.inference.lagged import student_interval
from jaxgraph.inference.moderation import Values
from jaxgraph.inference.multiplicity import q_values_within
from jaxgraph.results.base import refuse_batch, require_one_fit
from jaxgraph.results.graph import GraphResult
from jaxgraph.results.tables import ranked
from jaxgraph.results.tests import GlobalTest, PairTest
from jaxgraph.results.weighted import WeightedResult

if TYPE_CHECKING:
    import pandas as pd


def _lags(shape: tuple[int, ...]) -> Any:
    return np.broadcast_to(np.arange(1, shape[-3] + 1)[:, None, None], shape)


@record
class LaggedTest(PairTest):
    """One test for each link. Arrays are (lag, source, target).

    Attributes:
        statistic: χ²(k − 1) for k groups, or standard normal with the sign of a trait's slope.
        p_value: One where a link is forbidden.
        estimate: The average links, with a leading axis of groups.
        slope: From `trait_test`: a link's change for one unit of the trait.
    """

    _axes = 3

    def _columns(self, correction: str) -> dict[str, Any]:
        """Every link's statistic, p-value and q-value. A forbidden link is not counted."""
        check_option("correction", correction, ("fdr", "by", "holm", "none"))
        self._require_one_test("This")
        statistic = np.asarray(self.statistic, float)
        law = "chi-square" if self.slope is None else "two-sided"
        p_value = p_values_on_host(statistic, law, len(self.groups) - 1)
        q_value = q_values_within(p_value, statistic != 0, correction)
        return {"statistic": statistic, "p_value": p_value, "q_value": q_value}

    def reject(self, alpha: float = 0.05, correction: str = "none") -> Array:
        """The links that are rejected.

        Args:
            alpha: The level of the tests, or their false discovery rate.
            correction: `"fdr"` (Benjamini–Hochberg), `"by"` (Benjamini–Yekutieli), `"holm"` (for
                the chance of any false link) or `"none"`.
        """
        check_number("alpha", alpha, PROBABILITY)
        column = "p_value" if correction == "none" else "q_value"
        return as_array(self._columns(correction)[column] <= alpha)

    def edges(self, alpha: float = 0.05, correction: str = "fdr") -> "pd.DataFrame":
        """A table of the rejected links, most significant first.

        It has the `lag`, each group's `coefficient_<group>`, any `slope`, and then `statistic`,
        `p_value` and `q_value`.

        Args:
            alpha: The level of the tests, or their false discovery rate.
            correction: `"fdr"` (Benjamini–Hochberg), `"by"` (Benjamini–Yekutieli), `"holm"` (for
                the chance of any false link) or `"none"`.
        """
        found, tests = np.asarray(self.reject(alpha, correction)), self._columns(correction)
        each = zip(self.groups, np.asarray(self.estimate, float), strict=True)
        columns = {"lag": _lags(found.shape)} | {f"coefficient_{name}": x for name, x in each}
        columns |= {} if self.slope is None else {"slope": np.asarray(self.slope, float)}
        return ranked(found, columns | tests, tests["statistic"], self._labels)


@record
class TemporalResult(WeightedResult):
    """What predicts what, some steps later.

    Arrays are (lag, source, target), from lag 1. With `groups=` they have a leading axis of groups.
    What concerns subjects is None for one series.

    Attributes:
        coefficients: Standardised and not shrunk. With several subjects they are the average
            subject's, for every link. For one series they are zero where there is no edge.
        standard_error: Of every link.
        statistic: Standard normal where there is no link.
        p_value: Two-sided, for every link.
        q_value: The least false discovery rate at which it is an edge. A variable's links to itself
            are one family of tests, and all the others another.
        spread: The standard deviation of a link between subjects.
        subject_coefficients: (subject, lag, source, target) each one's own links, drawn towards
            their group's average, in the order of `subjects`.
        subjects: Their labels, group by group. One who is in several groups is listed in each.
        same_time: The graph of the innovations.
        between: The graph of the subjects' means, if each group has ten or more and they differ.
        innovations: (rows paired, p) what the past leaves unexplained, in standard deviations.
        model: `"series"`, `"multilevel"`, `"panel"`, or `"cross-lagged"` for two waves.
        penalty: The square-root lasso's.
    """

    _weight_name = "coefficient"
    statistic: Array
    p_value: Array
    q_value: Array
    innovations: PerRow
    same_time: GraphResult = None  # type: ignore[assignment]
    between: GraphResult | None = None
    standard_error: Array | None = None
    spread: Array | None = None
    subject_coefficients: Array | None = None
    subjects: tuple[Hashable, ...] | None = static(default=None)
    model: str = static(default="series")
    _edges: Array | None = None  # unless they are the coefficients that are not zero
    _estimate: Array | None = None  # of every link
    _freedom: Array | None = None
    _index: Index | None = static(default=None)  # of the innovations
    # For the tests: the subjects' values in a fit to all groups together.
    _values: Values | None = None
    _rows: Rows | None = None
    _origins: Origins | None = None
    _owners: AnyArray | None = None  # the subject of each row that was kept

    @property
    def directed(self) -> bool:
        """Whether edges run from a source to a target."""
        return True

    def _on_edges(self) -> Any:
        values, edges = jax.device_get((self.coefficients, self._edges))
        return values if edges is None else values * edges

    def _strongest(self) -> Any:
        """Each pair's edge at the lag where it is largest."""
        high, low = self._on_edges().max(-3), self._on_edges().min(-3)
        return namespace(self).where(high > -low, high, low)

    def _links(self) -> Any:
        return namespace(self).where(np.eye(self._shape[-1], dtype=bool), 0, self._strongest())

    def _describe(self) -> str:
        return f"{self.model}, {super()._describe()}"

    def edges(self) -> "pd.DataFrame":
        """A table of the edges at each lag, a variable's own included, most significant first."""
        require_one_fit(self, "edges()")
        values = self._on_edges().astype(float)
        columns = {"lag": _lags(values.shape), "coefficient": values}
        names = ["p_value", "q_value"] + ["standard_error", "spread"] * (self.spread is not None)
        columns |= {x: np.asarray(getattr(self, x), float) for x in names}
        by, grouped = np.asarray(self.statistic), self.groups is not None
        return ranked(abs(values) > 0, columns, by, self._labels, grouped)

    @placed
    def confidence_interval(self, level: Number = 0.95) -> tuple[Array, Array]:
        """Lower and upper limits for every link, shaped like `coefficients`.

        Args:
            level: The confidence level, between 0 and 1.

        >>> import jax, numpy as np, jaxgraph as jg
        >>> rows = np.random.default_rng(0).normal(size=(100, 6)).cumsum(1)
        >>> lower, upper = jg.TemporalGraph().fit(rows).confidence_interval(0.9)
        """
        check_number("level", level, PROBABILITY)
        if self._estimate is None:
            raise InputError("This fit was stored by an earlier release. Fit the rows again.")
        return student_interval(self._estimate, self.standard_error, self._freedom, level)  # type: ignore[arg-type]

    def innovation_table(self) -> "pd.DataFrame":
        """The `innovations` under their names, indexed by any group, subject, series and time.

        >>> import jax, numpy as np, jaxgraph as jg
        >>> rows = np.random.default_rng(0).normal(size=(100, 6)).cumsum(1)
        >>> jg.TemporalGraph().fit(rows).innovation_table().index.names
        FrozenList(['time'])
        """
        import pandas as pd

        require_one_fit(self, "innovation_table()")
        index = None if self._index is None else self._index.labels
        return pd.DataFrame(np.asarray(self.innovations), index, list(self.variables))

    @placed
    def difference_test(self) -> LaggedTest:
        """Test that each link's average is equal in all groups, against χ²(k − 1)."""
        links, rows = self._of_subjects("difference_test()")
        check_groups(len(rows.scores), rows, "difference_test()")
        return self._test(*moderation.differences(links, rows))

    @placed
    def global_test(self, permutations: int = 999, key: Array | None = None) -> GlobalTest:
        """Test that the groups have the same average links, by relabelling their subjects.

        Args:
            permutations: How many to draw. The smallest p-value is 1 / (permutations + 1).
            key: Fixes the draws. By default they are the same in every call.
        """
        check_number("permutations", permutations, COUNT)
        links, rows = self._of_subjects("global_test()")
        check_groups(len(rows.scores), rows, "global_test()")
        return GlobalTest(**moderation.compare_all(links, rows, key, int(permutations))._asdict())

    @placed
    def trait_test(self, values: Any) -> LaggedTest:
        """Test that each link does not vary with a number that describes the subjects.

        The groups share one slope, measured within each and with the fit's other covariates held
        fixed.

        Args:
            values: One for each subject in order of first appearance, or for each row of the data.
                A Series or a dict is matched by label. Subjects with NaN are left out.
        """
        links, rows = self._of_subjects("trait_test()")
        trait = read_trait(values, self._origins or [], self.groups or (0,))
        found = moderation.trends(links, rows, trait, self._owners)  # type: ignore[arg-type]
        return self._test(found.statistic, found.p_value, found.slope)

    def _of_subjects(self, action: str) -> tuple[Values, Rows]:
        if self._values is None or self._rows is None:
            raise InputError(f"{action} needs a fit to several subjects.")
        refuse_batch(self, action)
        return self._values, self._rows

    def _test(self, statistic: Array, p_value: Array, slope: Array | None = None) -> LaggedTest:
        def by_link(values: Array, *groups: int) -> Array:
            return as_array(jax.device_get(values).reshape(*groups, *self.coefficients.shape[-3:]))

        return LaggedTest(
            statistic=by_link(statistic),
            p_value=by_link(p_value),
            estimate=by_link(self.coefficients, -1),
            slope=None if slope is None else by_link(slope),
            _labels=self._labels,
        )
