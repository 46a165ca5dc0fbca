"""THP's result, and its tests for edges."""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np

from jaxgraph.backend.axes import Definite, Pairwise, PerVariable, Size
from jaxgraph.backend.records import record, static
from jaxgraph.backend.types import Array, HostArray, Number
from jaxgraph.inference import edge_tests
from jaxgraph.inference.edge_tests import Evidence
from jaxgraph.inference.neighbourhoods import add_second_neighbours
from jaxgraph.inputs.messages import warn
from jaxgraph.inputs.reading.frames import by_variables
from jaxgraph.inputs.reading.matching import by_name
from jaxgraph.inputs.settings import PROBABILITY, check_number, check_option
from jaxgraph.launch.concrete import is_traced, namespace
from jaxgraph.launch.padding import padded
from jaxgraph.launch.placement import placed
from jaxgraph.launch.program import compiled
from jaxgraph.numerics.derivatives import no_derivative
from jaxgraph.numerics.extent import count_of
from jaxgraph.numerics.linalg import outer, with_diagonal
from jaxgraph.results.graph import NodewiseResult
from jaxgraph.results.tests import EdgeTest, TestedResult
from jaxgraph.sample import Rows
from jaxgraph.stages.evidence import (
    chi,
    difference,
    interval,
    linear,
    refit_supports,
    rejections,
    robust_evidence,
    weigh_evidence,
)
from jaxgraph.status import InputWarning

T = TypeVar("T")

Alternative = Literal["two-sided", "greater", "less"]


class _Refining(NamedTuple):
    """How the regressions are enlarged for intervals."""

    # The false discovery rates at which edges join two refits. The first is generous, since a
    # missed neighbour hides others; with those in, the second can be stricter.
    rates: tuple[Number, Number]
    room: Number  # the share of its rows that a node may spend on further neighbours
    room_for_all: Number  # and the share if that takes in every variable, which leaves no bias


_USUAL = _Refining((0.1, 0.04), 1 / 8, 1 / 8)  # intervals widen by 7% at most
# With fewer subjects than this the tests miss most edges, so far more are let in.
_FEW_SUBJECTS, _GENEROUS = 50, _Refining((0.9, 0.6), 1 / 4, 2 / 3)


@padded
@compiled()
def precision_on_edges(
    estimate: Pairwise, inverse_variance: PerVariable, edges: Pairwise
) -> Definite:
    """The precision with these partial correlations on `edges`, and this diagonal."""
    entries = -estimate * outer(jnp.sqrt(inverse_variance))
    return with_diagonal(jnp.where(edges[..., None, :, :], entries, 0), inverse_variance)


def _edges_found(evidence: Evidence, rate: Number, size: Size) -> Array:
    return rejections(chi(evidence)[1], rate, "fdr", size)


def _refit_on(
    support: Array, correlation: Array, coefficients: Array, n: Array
) -> tuple[Array, Array]:
    start = jnp.where(coefficients == 0, 1e-12, coefficients)  # any nonzero marks the support
    return refit_supports(correlation, jnp.where(support, start, 0), n)[:2]


@padded
@compiled("finite_sample")
def _gaussian_evidence(
    finite_sample: bool,
    evidence: Evidence,
    correlation: Definite,
    coefficients: Pairwise,
    n: Array,
    size: Size = None,
) -> tuple[Evidence, Evidence]:
    """Evidence for intervals and for differences, after a refit that adds the edges found.

    The penalty misses weak neighbours, and leaving them out biases the estimates of true edges.
    """
    support = _edges_found(evidence, _USUAL.rates[0], size) | (coefficients != 0)
    coefficients, variance = _refit_on(support, correlation, coefficients, n)
    evidence = weigh_evidence(correlation, coefficients, variance, n, finite_sample)
    return evidence, edge_tests.from_slopes(evidence, coefficients, variance)


@compiled()
def _refit_around_edges(
    evidence: Evidence,
    correlation: Array,
    coefficients: Array,
    n: Array,
    rate: Number,
    plan: _Refining,
    size: Size,
) -> tuple[Array, Array]:
    """Refit each node on the neighbours found and on theirs, in place of the lasso's choice.

    A neighbour chosen for a chance correlation takes up noise, and so inflates other estimates.
    """
    # With few subjects, the test's caution about its variances would leave out even strong edges.
    found = _edges_found(evidence._replace(inflation_freedom=n[:, None, None]), rate, size)
    weights = jnp.where(found, jnp.abs(evidence.estimate).mean(0), 0)
    others = count_of(size, len(found), n.dtype) - 1
    room = n.min() * jnp.where(others <= plan.room_for_all * n.min(), 1, plan.room)
    support = add_second_neighbours(found, weights, room, size)
    return _refit_on(support, correlation, coefficients, n)


@padded
def _robust_evidence(
    plan: _Refining,
    finite_sample: bool,
    evidence: Evidence,
    correlation: Definite,
    coefficients: Pairwise,
    n: Array,
    rows: Rows,
) -> Evidence:
    """Evidence for robust intervals."""
    for rate in plan.rates:
        regressions = _refit_around_edges(
            evidence, correlation, coefficients, n, rate, plan, rows.size
        )
        evidence = robust_evidence(rows, n, *regressions, finite_sample=finite_sample)
    return evidence


@record
class THPResult(NodewiseResult, TestedResult):
    """k graphs on the edges that the chi test finds, with the evidence for further tests."""

    _evidence: Evidence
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
        tested = linear(self._weigh(), signs, alternative)
        return self._edge_test(self._evidence.estimate, *tested, (alternative, 0))

    @placed
    def confidence_interval(self, level: Number = 0.95) -> tuple[Array, Array]:
        """Lower and upper limits, each (k, p, p), for the partial correlation of every pair.

        >>> lower, upper = jg.THP().fit(groups).confidence_interval(0.9)
        """
        check_number("level", level, PROBABILITY)
        if self._evidence.inflation is None:
            refined = self._refine(_gaussian_evidence)[0]
        else:
            refined = self._refine(partial(_robust_evidence, self._plan()), self._rows)
        return interval(refined, level)

    def precision_on(self, edges: Array) -> Array:
        """The precision estimate on other (p, p) `edges`, such as another test's rejections.

        Args:
            edges: (p, p) booleans.

        >>> fit = jg.THP().fit(groups)
        >>> fit.precision_on(fit.linear_test().reject()).shape
        (2, 6, 6)
        """
        edges = by_variables(edges, self._labels.variables, "edges")
        own = namespace(self.precision).diagonal(
            namespace(self.precision).asarray(self.precision), 0, -2, -1
        )
        return precision_on_edges(self._evidence.estimate, own, edges)

    def _plan(self) -> _Refining:
        assert self._rows is not None
        subjects, p = min(self._rows.unit_counts), self.precision.shape[-1]
        if self._rows.units is None or subjects >= _FEW_SUBJECTS:
            return _USUAL
        if not is_traced(self._n) and p - 1 > _GENEROUS.room_for_all * np.min(self._n):
            warn(
                f"With {subjects} subjects in a group and {p} variables, these intervals can cover "
                "the true edges less often than their level says, and lie too close to zero. "
                f"Fit at most {int(_GENEROUS.room_for_all * np.min(self._n)) + 1} variables, or "
                "more subjects. The tests keep their level.",
                InputWarning,
            )
        return _GENEROUS

    def _refine(self, function: Callable[..., T], *more: Rows | None) -> T:
        fitted = self._weigh(), self._correlation, self.coefficients, self._n
        return self._each_replicate(partial(function, self._finite_sample), *fitted, *more)

    def _weigh(self) -> Evidence:
        return no_derivative(self._evidence, "a test") if is_traced(self) else self._evidence

    def _effective_sizes(self) -> Array:
        return self._n

    def _compare(self) -> tuple[Array, Array, Array]:
        if self._evidence.inflation is not None:
            return super()._compare()
        evidence = self._refine(_gaussian_evidence)[1]
        return evidence.estimate, *difference(evidence)

    def _test_columns(self, source: HostArray, target: HostArray) -> dict[str, HostArray]:
        return self.chi_test()._columns(source, target, self._correction)
